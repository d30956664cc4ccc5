"""A flat model as kernels: the one definition of what its events do, for exploration and simulation alike."""

import functools
import itertools
from typing import NamedTuple, Protocol

import numpy as np

from sojourn.compiler.codegen.draws import LAW_NUMBERS
from sojourn.compiler.codegen.expressions import Source, module_of
from sojourn.compiler.codegen.families import Body, Member, families
from sojourn.compiler.codegen.printer import Printer, fill
from sojourn.compiler.ir.instance import Instance
from sojourn.compiler.ir.model import Event, Flat, Outcome
from sojourn.compiler.ir.terms import DRAW, ONE, ZERO, Term, apply
from sojourn.grammar.base.array_types import Flags, Floats, Longs
from sojourn.grammar.base.limits import WHOLE_NUMBER

NONE_ENABLED, UNDEFINED = -1, -2
"""What the code returns in place of an event or a count."""


class Code(Protocol):
    """The generated module. `s` is a state and `p` the constants; outcomes are numbered across all events."""

    width: int
    events: int
    draws: bool

    def rates(self, s: Floats, p: Floats, rate: Floats, copies: Floats) -> None:
        """Each timed event's rate or speed, and each clock's copies; 0 where it is disabled."""

    def chances(self, event: int, s: Floats, p: Floats, chance: Floats) -> bool:
        """Fill in the chances of the event's outcomes; False if it has a single, certain one."""

    def draw_arguments(self, outcome: int, s: Floats, p: Floats, argument: Floats) -> None:
        """Fill in the arguments of the outcome's draws."""

    def update(self, outcome: int, s: Floats, p: Floats, d: Floats, t: Floats) -> bool:
        """Write the changed variables to `t`, given the drawn sizes `d`; False on a fault."""

    def rekey(
        self, outcome: int, s: Floats, p: Floats, t: Floats, word: Longs, unit: Longs, cut: Floats, key: Longs
    ) -> bool:
        """Turn the packed form of `s` into that of `t`; False if a variable has passed its cut-off."""

    def switch(self, s: Floats, p: Floats) -> int:
        """Switch all policies once: 1 if any changed, else 0, or UNDEFINED."""

    def instant(self, s: Floats, p: Floats) -> int:
        """The first enabled instant event, NONE_ENABLED or UNDEFINED."""


class Tables(NamedTuple):
    """The nesting of events, outcomes, draws and their arguments, each numbered across the whole model."""

    first_outcome: Longs
    """By event, with one more entry to close the last."""
    first_draw: Longs
    """By outcome."""
    first_argument: Longs
    """By draw."""
    draw_law: Longs
    """By draw: the number by which the kernels of draws.py know its law."""
    monotone: Flags
    """By draw: whether two sizes with one result imply that result for every size between them."""


class Program:
    """A flat model's generated code, with the tables that go with it."""

    def __init__(self, flat: Flat) -> None:
        self.flat = flat
        self.outcomes = [outcome for event in flat.events for outcome in event.outcomes]
        self.event_of = np.repeat(
            np.arange(len(flat.events), dtype=np.int32), [len(event.outcomes) for event in flat.events]
        )
        """By outcome."""
        draws = [(outcome, draw) for outcome in self.outcomes for draw in outcome.draws]
        self.tables = Tables(
            _starts([len(event.outcomes) for event in flat.events]),
            _starts([len(outcome.draws) for outcome in self.outcomes]),
            _starts([len(draw.args) for _, draw in draws]),
            np.array([LAW_NUMBERS[draw.law.name] for _, draw in draws], np.int64),
            np.array(
                [all(_is_monotone(each.value) for each in outcome.updates) for outcome, _ in draws], bool
            ),
        )
        printer = _Printer(flat, self.outcomes, self.tables)
        self._source = printer.source
        self.text = self._source.text()
        self.code: Code = module_of(self.text)
        self.lines_per_state = printer.lines_per_state
        """How many lines of the code run to find what is enabled in one state."""

    def constants(self, instance: Instance) -> Floats:
        """The array `p`: the variables' lowest values, their highest, and the other constants."""
        return self._source.values(
            [instance.constants], instance.low + [min(x, WHOLE_NUMBER) for x in instance.high]
        )


class _Printer(Printer):
    """Prints the module that `Code` describes, with one method for each of its functions."""

    def __init__(self, flat: Flat, outcomes: list[Outcome], tables: Tables) -> None:
        self._flat = flat
        self._outcomes = outcomes
        self._tables = tables
        super().__init__(Source(reserved=2 * len(flat.variables)))
        self.source.add(f"width = {len(flat.variables)}", 0)
        self.source.add(f"events = {len(flat.events)}", 0)
        self.source.add(f"draws = {len(tables.draw_law) > 0}", 0)
        self._rates()
        self._chances()
        self._draw_arguments()
        self._update()
        self._rekey()
        self._switch()
        self._instant()

    def _rates(self) -> None:
        def write(body: Body) -> None:
            for array, value in zip(("rate", "copies"), body.values, strict=False):
                body.block.add(f"{array}[{body.places[0]}] = {value.number}")

        members = []
        for number, event in enumerate(self._flat.events):
            if event.rate:
                copies = (enabled_copies(event),) if event.clock else ()
                members.append(Member(number, (enabled_rate(event), *copies), (number,)))
        block = self._open("rates(s: Floats, p: Floats, rate: Floats, copies: Floats) -> None")
        self._for_each(block, families(members), write)
        block.add("pass")

    def _chances(self) -> None:
        def write(body: Body) -> None:
            fill("chance", body)
            body.block.add("return True")

        members = []
        for number, event in enumerate(self._flat.events):
            chances = tuple(outcome.chance for outcome in event.outcomes)
            if chances != (ONE,):
                members.append(Member(number, chances, _span(self._tables.first_outcome, number)))
        block = self._open("chances(event: int, s: Floats, p: Floats, chance: Floats) -> bool")
        self._dispatch("event", len(self._flat.events), members, write)
        block.add("return False")

    def _draw_arguments(self) -> None:
        first_argument = self._tables.first_argument[self._tables.first_draw]
        members = []
        for number, outcome in enumerate(self._outcomes):
            if outcome.draws:
                args = tuple(arg for draw in outcome.draws for arg in draw.args)
                members.append(Member(number, args, _span(first_argument, number)))
        block = self._open("draw_arguments(outcome: int, s: Floats, p: Floats, argument: Floats) -> None")
        self._dispatch("outcome", len(self._outcomes), members, functools.partial(fill, "argument"))
        block.add("pass")

    def _update(self) -> None:
        def write(body: Body) -> None:
            updates = len(body.places)
            for i, value, is_real in zip(body.places, body.values[:updates], body.form, strict=True):
                body.block.add(f"t[{i}] = whole({value.number})" if is_real else f"t[{i}] = {value.number}")
                body.block.add(f"if not p[{i}] <= t[{i}] <= p[width + {i}]: return False")
            for check in body.values[updates:]:
                body.block.add(f"if not {check.number} >= -inf: return False")

        members = [
            Member(
                number,
                terms=(*(update.value for update in outcome.updates), *outcome.checks),
                places=tuple(update.variable for update in outcome.updates),
                form=tuple(update.value.kind == "real" for update in outcome.updates),
                draws=dict(zip(outcome.draws, _span(self._tables.first_draw, number), strict=True)),
            )
            for number, outcome in enumerate(self._outcomes)
            if outcome.updates or outcome.checks
        ]
        block = self._open("update(outcome: int, s: Floats, p: Floats, d: Floats, t: Floats) -> bool")
        self._dispatch("outcome", len(self._outcomes), members, write)
        block.add("return True")

    def _rekey(self) -> None:
        def write(body: Body) -> None:
            for i in body.places:
                body.block.add(f"if t[{i}] > cut[{i}]: return False")
                body.block.add(f"key[word[{i}]] += int(t[{i}] - s[{i}]) * unit[{i}]")

        members = [
            Member(number, places=tuple(update.variable for update in outcome.updates))
            for number, outcome in enumerate(self._outcomes)
            if outcome.updates
        ]
        block = self._open(
            "rekey(outcome: int, s: Floats, p: Floats, t: Floats, word: Longs, unit: Longs, cut: Floats, "
            "key: Longs) -> bool"
        )
        self._dispatch("outcome", len(self._outcomes), members, write)
        write(Body(block, [], [str(policy.variable) for policy in self._flat.policies], ()))
        block.add("return True")

    def _switch(self) -> None:
        block = self._open("switch(s: Floats, p: Floats) -> int")
        tests = [(policy.variable, block(policy.on), block(policy.off)) for policy in self._flat.policies]
        for _, on, off in tests:
            block.add(f"if not {on.number} + {off.number} <= 1.0: return {UNDEFINED}")
        block.add("changed = 0")
        for variable, on, off in tests:
            block.add(f"if ({off.truth} if s[{variable}] == 1.0 else {on.truth}):")
            block.add(f"    s[{variable}] = 1.0 - s[{variable}]")
            block.add("    changed = 1")
        block.add("return changed")

    def _instant(self) -> None:
        def write(body: Body) -> None:
            (guard,), (event,) = body.values, body.places
            body.block.add(f"if {guard.number} != 0.0: return {event} if {guard.truth} else {UNDEFINED}")

        members = [
            Member(number, (event.guard,), (number,))
            for number, event in enumerate(self._flat.events)
            if event.rate is None
        ]
        block = self._open("instant(s: Floats, p: Floats) -> int")
        self._for_each(block, families(members, keep_order=True), write)
        block.add(f"return {NONE_ENABLED}")


def _span(starts: Longs, item: int) -> tuple[int, ...]:
    return tuple(range(starts[item], starts[item + 1]))


@functools.lru_cache(maxsize=64)
def program_of(flat: Flat) -> Program:
    """The model's program, printed once for all the points of a sweep."""
    return Program(flat)


def enabled_copies(event: Event) -> Term:
    """How many of the event's clocks run: 0 where it is disabled, and 1 for a plain enabled event."""
    return apply("if", event.guard, event.clock.copies if event.clock else ONE, ZERO)


def enabled_rate(event: Event) -> Term:
    """The rate or speed where the event is enabled, and 0 elsewhere."""
    assert event.rate
    enabled = event.guard
    if event.clock and event.clock.copies is not ONE:
        enabled = apply("and", enabled, apply("lt", ZERO, event.clock.copies))
    return apply("if", enabled, event.rate, ZERO)


def _starts(sizes: list[int]) -> Longs:
    return np.array([0, *itertools.accumulate(sizes)], np.int64)


def _is_monotone(term: Term) -> bool:
    """True if the term holds at most one draw, once, under operations that keep or reverse order."""
    while term.uses & DRAW and term.op != "draw":
        inner = [arg for arg in term.args if arg.uses & DRAW]
        keeps_order = term.op in ("add", "sub", "mul", "neg", "min", "max", "floor", "ceil", "if")
        if len(inner) > 1 or not keeps_order or (term.op == "if" and term.args[0] is inner[0]):
            return False
        term = inner[0]
    return True
