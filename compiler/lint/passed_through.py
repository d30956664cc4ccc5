"""Conditions that change only in vanishing states, which neither measures nor clocks see."""

import math
from collections.abc import Iterator

import numpy as np

from sojourn.compiler.analysis.influence import variables_in
from sojourn.compiler.codegen.events import enabled_copies
from sojourn.compiler.ir.arrays import evaluate_over
from sojourn.compiler.ir.distributions import Exponential
from sojourn.compiler.ir.instance import Instance
from sojourn.compiler.ir.terms import ZERO, Term, apply
from sojourn.compiler.markov.connectivity import reachable, reverse
from sojourn.compiler.markov.exploration import StateSpace
from sojourn.grammar.base.array_types import Flags, Floats
from sojourn.grammar.base.diagnostics import Diagnostic, warning
from sojourn.grammar.base.source import Span

_LISTED_VALUES, _MOST_COMBINATIONS = 1000, 1_000_000
"""How far `_implies_an_instant` goes: the values of one variable, and the combinations of them all."""


def unseen_targets(
    space: StateSpace, span: Span, conditions: list[Term], instance: Instance
) -> Iterator[Diagnostic]:
    """A warning for each condition that has one truth value in every settled state, but not in between.

    `instance` holds the measure's parameters, which need not be those of the space.
    """
    for condition in conditions:
        values = evaluate_over(condition, instance.constants, space.column, space.size)
        for truth, verb, term in ((1, "holds", condition), (0, "fails", apply("not", condition))):
            passing = space.vanishing & (values == truth)
            if not passing.any() or (space.known_settled & (values == truth)).any():
                continue
            if _shows_all_of(space, [condition]) or _implies_an_instant(instance, term):
                edge = space.graph.offsets[int(np.argmax(passing))]
                event = instance.flat.events[space.events()[edge]].label
                yield warning(
                    span,
                    f"a condition of this measure {verb} only in states that the instant event `{event}` "
                    "leaves at once, so the measure never sees it change",
                    f"give `{event}` a rate, or test a flag that stays set",
                )


def unrestarted_clocks(space: StateSpace) -> Iterator[Diagnostic]:
    """A warning for each clock that runs on although its guard fails for an instant.

    That can be meant, as when a spare is sometimes at hand. So there is a warning only if the event that
    breaks the guard never does so for longer, or if the instant event that mends it is the one that also
    starts the clock's next run.
    """
    instance = space.instance
    warned = set()
    for position, law in instance.laws.items():
        event = instance.flat.events[position]
        # Restarting changes nothing for a time without memory, nor for a clock that only pauses.
        if isinstance(law, Exponential) or (event.clock and event.clock.resume) or event.span in warned:
            continue
        if culprits := _hidden_break(space, position):
            trigger, mender = (instance.flat.events[each].label for each in culprits)
            warned.add(event.span)
            yield warning(
                event.span,
                f"the clock of `{event.label}` does not restart after `{trigger}`: its guard fails only "
                f"in states that the instant event `{mender}` leaves at once",
                f"to restart it, give `{mender}` a rate or a time",
            )


def _hidden_break(space: StateSpace, clock: int) -> tuple[int, int] | None:
    """A timed event that breaks the clock's guard unseen, and the instant event that mends it."""
    instance = space.instance
    graph = space.graph
    enabled = enabled_copies(instance.flat.events[clock])
    copies = evaluate_over(enabled, instance.constants, space.column, space.size)
    running = copies > 0
    stopped = copies == 0
    settled = space.known_settled
    if not (space.vanishing & stopped).any():
        return None
    onward = graph.without_rows(~space.vanishing)
    backward = reverse(onward)
    # Vanishing states where the guard fails, from which the clock may be running again once they settle.
    breaks = space.vanishing & stopped & reachable(backward, settled & running)
    sources = graph.sources()
    events = space.events()
    # Edges on which the guard may fail for an instant, and those after which it may fail for longer.
    while_running = (settled & running)[sources]
    breaking = while_running & reachable(backward, breaks)[graph.targets]
    stopping = while_running & reachable(backward, settled & stopped)[graph.targets]

    def menders(trigger: int) -> set[int]:
        """The instant events that restore the guard after the trigger has broken it."""
        entered = np.zeros(space.size, bool)
        entered[graph.targets[breaking & (events == trigger)]] = True
        passed = reachable(onward, entered) & breaks
        return set(events[passed[sources] & running[graph.targets]].tolist())

    starters = menders(clock)
    for trigger in sorted(set(events[breaking].tolist()) - {clock}):
        suspects = menders(trigger)
        always_unseen = not (stopping & (events == trigger)).any() and (
            _shows_all_of(space, []) or _implies_an_instant(instance, apply("eq", enabled, ZERO))
        )
        if not always_unseen:
            suspects &= starters
        if suspects:
            return trigger, min(suspects)
    return None


def _instant_guards(instance: Instance) -> list[Term]:
    return [event.guard for event in instance.flat.events if event.rate is None]


def _shows_all_of(space: StateSpace, terms: list[Term]) -> bool:
    """Whether the space holds all states, or lacks only levels that neither the terms nor instants read."""
    if space.beyond is None or not space.complete:
        return space.complete
    read = variables_in([*terms, *_instant_guards(space.instance)])
    return read.isdisjoint(space.instance.unbounded)


def _implies_an_instant(instance: Instance, condition: Term) -> bool:
    """Whether an instant event is enabled wherever the condition holds, reachable or not.

    The variables that the condition does not read are NaN, so a guard that needs them does not count.
    """
    read = sorted(variables_in([condition]))
    axes = [_values_of(instance.low[variable], instance.high[variable]) for variable in read]
    size = math.prod(map(len, axes))
    if size > _MOST_COMBINATIONS:
        return False
    columns = {variable: grid.ravel() for variable, grid in zip(read, np.meshgrid(*axes), strict=True)}
    unknown = np.full(size, np.nan)

    def holds(term: Term) -> Flags:
        values = evaluate_over(term, instance.constants, lambda each: columns.get(each, unknown), size)
        return np.equal(values, 1)

    uncovered = holds(condition)
    for guard in _instant_guards(instance):
        uncovered &= ~holds(guard)
    return not uncovered.any()


def _values_of(low: float, high: float) -> Floats:
    """All of a short range; of a long one, the first values and then doubling distances."""
    distances = np.concatenate([np.arange(_LISTED_VALUES), 2.0 ** np.arange(53)])
    return np.unique(np.minimum(low + distances, high))
