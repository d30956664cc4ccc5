"""A model without `time`, whose process holds the nodes and edges of every stretch of one that reads it.

Stretches in which states settle alike and clocks run alike are one *regime*. The skeleton has the regime as a
further variable, and passing to the next as a further event. So the explorer, the elimination of vanishing
states and the phases of clocks serve the switches as they serve any firing.

A rate that reads `time` is 1 in the skeleton wherever it can be other than 0. The true rates are put on the
edges afterwards, so that they need no regimes of their own.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from sojourn.compiler.analysis.intervals import Interval
from sojourn.compiler.codegen.events import enabled_copies, enabled_rate
from sojourn.compiler.ir.distributions import Exponential
from sojourn.compiler.ir.instance import Instance
from sojourn.compiler.ir.model import Event, Flat, Outcome, Queue, Update, Variable
from sojourn.compiler.ir.operators import CHANCE_SLACK
from sojourn.compiler.ir.rewriting import with_terms
from sojourn.compiler.ir.terms import FALSE, ONE, TIME, TRUE, ZERO, Term, apply, constant, substituted
from sojourn.compiler.varying.switches import is_never_negative, sharpened
from sojourn.grammar.base.recursion import deep
from sojourn.grammar.base.refusals import NotCovered
from sojourn.grammar.base.source import Source, Span

_MOST_HELD = 2**20
"""Copies of one clock, which is far more than can have phases."""
_NOWHERE = Span(Source("", ""), 0, 0)
"""That of what the skeleton adds, which is never at fault."""


class Strand(NamedTuple):
    """An event of the skeleton. One whose chances read `time` has a strand for each outcome."""

    origin: int
    """The position of the model's event."""
    event: Event
    rate: Term | None
    """The true rate or speed, 0 where it is disabled, if that is to be put on the edges afterwards."""
    checked_rate: Term | None = None
    """The same, but negative if the event's chances do not add up. That test needs no switches of its own."""
    is_active: Term = TRUE
    """Holds wherever the checked rate is not 0."""


class Regime(NamedTuple):
    """One value of the skeleton's last variable."""

    time: float
    """What `time` is taken to be."""
    is_moment: bool
    """Whether the state only settles in it. Nothing is timed, and the clocks are held as they were."""
    successors: tuple[int, ...]


class Parts:
    """The terms of a model, sorted by what they decide."""

    def __init__(self, instance: Instance, ranges: Sequence[Interval]) -> None:
        self.instance = instance
        self.ranges = ranges
        flat = instance.flat
        self.phased = [
            position for position, law in instance.laws.items() if not isinstance(law, Exponential)
        ]
        """The events whose clocks have phases."""
        for position in self.phased:
            if not instance.laws[position].phases:
                event = flat.events[position]
                message = f"the model reads `time`, and the time of `{event.label}` has no phases"
                raise NotCovered.at(event.span, message)
        strands = [self._strands(position, event) for position, event in enumerate(flat.events)]
        self.strands = [each[0] for each in strands] + [strand for each in strands for strand in each[1:]]
        """The first of each event's has the event's own position."""
        self.queues = [queue for queue in map(self._owning, flat.queues) if queue.owns_clocks]
        instants = [event for event in flat.events if event.rate is None]
        self.settling = _timed([term for policy in flat.policies for term in (policy.on, policy.off)])
        """What decides where a state settles."""
        self.settling += _timed([term for event in instants for term in event.terms()])
        timed = [strand.event for strand in self.strands if strand.event.rate]
        self.running = _timed([enabled_copies(flat.events[position]) for position in self.phased])
        """What else decides the nodes and edges."""
        self.running += _timed([term for event in timed for term in odds(event)])
        self.running += _timed([term for queue in self.queues for term in queue.terms()])

    def _strands(self, position: int, event: Event) -> list[Strand]:
        if event.rate is None or not _timed(event.terms()):
            return [Strand(position, event, None)]
        if position in self.phased and not event.rate.uses & TIME:
            return [Strand(position, event, None)]
        if position in self.phased:
            return [self._strand(position, event, enabled_rate(event))]
        law = self.instance.laws.get(position)
        plain = without_clock(event, law.rate if isinstance(law, Exponential) else 1.0)
        rate = enabled_rate(plain)
        chances = [outcome.chance for outcome in event.outcomes]
        if not _timed(chances):
            return [self._strand(position, plain, rate)]
        excess = apply("abs", apply("sub", apply("add", *chances), ONE))
        adds_up = apply("le", excess, constant(CHANCE_SLACK)) if chances[-1].op != "rest" else TRUE
        fires = self._nonzero(rate)
        strands = []
        for outcome in event.outcomes:
            shares = outcome.chance, apply("if", adds_up, outcome.chance, constant(-1))
            whole, checked = (apply("if", fires, apply("mul", rate, share), ZERO) for share in shares)
            alone = replace(plain, outcomes=(replace(outcome, chance=ONE),))
            strands.append(Strand(position, alone, whole, checked, self._nonzero(checked)))
        return strands

    def _strand(self, position: int, event: Event, rate: Term) -> Strand:
        return Strand(position, event, rate, rate, self._nonzero(rate))

    @deep
    def _nonzero(self, term: Term) -> Term:
        """Whether the term is not 0. It is asked of each factor apart, which leaves few classes."""
        args = term.args
        if not term.uses & TIME:
            return apply("ne", term, ZERO)
        if term.op == "if":
            return apply("if", args[0], self._nonzero(args[1]), self._nonzero(args[2]))
        if term.op == "mul":
            return apply("and", *map(self._nonzero, args))
        if term.op in ("div", "neg"):
            return self._nonzero(args[0])
        if term.op == "add" and all(
            is_never_negative(arg, self.instance.constants, self.ranges) for arg in args
        ):
            return apply("or", *map(self._nonzero, args))
        return TRUE if term.op == "exp" else apply("ne", term, ZERO)

    def _owning(self, queue: Queue) -> Queue:
        """The queue with its clauses by strand. Only clocks with phases belong to its jobs."""
        origins = [(i, strand.origin) for i, strand in enumerate(self.strands)]
        takes = {i: queue.takes[origin] for i, origin in origins if origin in queue.takes}
        takes |= {
            i: replace(clause, owns_clocks=False) for i, clause in takes.items() if i not in self.phased
        }
        joins = {i: queue.joins[origin] for i, origin in origins if origin in queue.joins}
        return replace(queue, takes=takes, joins=joins)


def without_clock(event: Event, rate: float) -> Event:
    """A timed event with its guard in its rate, and any clock as an exponential time with this rate.

    The rate is negative where the copies are, so that it is still at fault there.
    """
    total = enabled_rate(event)
    if event.clock:
        copies = enabled_copies(event)
        total = apply("if", apply("lt", copies, ZERO), copies, apply("mul", total, copies, constant(rate)))
    return replace(event, guard=TRUE, rate=total, clock=None)


def odds(event: Event) -> list[Term]:
    """The chances of the event's outcomes, and the arguments of their draws."""
    arguments = [arg for outcome in event.outcomes for draw in outcome.draws for arg in draw.args]
    return [*(outcome.chance for outcome in event.outcomes), *arguments]


def _timed(terms: list[Term]) -> list[Term]:
    return [term for term in terms if term.uses & TIME]


class Skeleton(Instance):
    """Its events are the strands, and then one for each place in the regimes' lists of successors."""

    def __init__(
        self, parts: Parts, regimes: Sequence[Regime], witnesses: Sequence[Sequence[float]] | None
    ) -> None:
        """It starts in regime 0.

        By strand, the `witnesses` are times at one of which it is active wherever it ever is. Without them
        it is active just where it is at the regime's time, so that the skeleton has no path to spare.
        """
        self.model = parts.instance
        self.regimes = regimes
        self.regime = len(self.model.flat.variables)
        """The position of that variable."""
        self.first_passing = len(parts.strands)
        super().__init__(_Builder(parts, regimes).flat(witnesses), self.model.constants)

    def state_text(self, state: Sequence[float]) -> str:
        """As the model would show it."""
        return self.model.state_text(state[: self.regime])


class _Builder:
    def __init__(self, parts: Parts, regimes: Sequence[Regime]) -> None:
        self._parts = parts
        self._regimes = regimes
        self._model = parts.instance.flat
        self._variables = list(self._model.variables)
        self._regime = self._variable(len(regimes) - 1)
        self._time = self._by_regime([regime.time for regime in regimes])
        has_moments = any(regime.is_moment for regime in regimes)
        if has_moments and parts.queues:
            message = "the clocks of jobs are not followed where the state settles twice at one moment"
            raise NotCovered.at(parts.queues[0].span, message)
        is_moment = apply("eq", self._by_regime([regime.is_moment for regime in regimes]), ONE)
        self._is_moment = is_moment if has_moments else FALSE
        self._held = {position: self._variable(_MOST_HELD) for position in parts.phased if has_moments}
        """By event: in a moment, the copies of its clock that ran before."""

    def flat(self, witnesses: Sequence[Sequence[float]] | None) -> Flat:
        model = self._model
        events = [
            self._event(position, strand, witnesses[position] if witnesses is not None else None)
            for position, strand in enumerate(self._parts.strands)
        ]
        ways = max(len(regime.successors) for regime in self._regimes)
        events += [self._passing(way, events) for way in range(ways)]
        timeless = replace(model, variables=self._variables, events=events, queues=self._parts.queues)
        return with_terms(replace(timeless, period=None, measures={}), self._timeless)

    def _timeless(self, term: Term) -> Term:
        return substituted(sharpened(term), "time", self._time)

    def _variable(self, high: int) -> Term:
        self._variables.append(Variable("", "int", ZERO, constant(high), ZERO, _NOWHERE))
        return Term("var", (), "int", None, len(self._variables) - 1)

    def _by_regime(self, values: Sequence[float]) -> Term:
        """Generated code reads a list from its constants, so other values need no other code."""
        return Term("select", (self._regime, *(constant(float(value)) for value in values)), "real", None, 0)

    def _event(self, position: int, strand: Strand, witnesses: Sequence[float] | None) -> Event:
        event, rate = strand.event, strand.event.rate
        if rate is None:
            return event
        if strand.rate:
            cases = [strand.is_active]
            if witnesses is not None:
                cases = [substituted(strand.is_active, "time", _setting(time)) for time in witnesses]
            rate = apply("if", apply("or", *cases, FALSE), ONE, ZERO)
        event = replace(event, rate=apply("if", self._is_moment, ZERO, rate))
        if position not in self._held:
            return event
        assert event.clock
        copies = apply("if", self._is_moment, self._held[position], enabled_copies(event))
        return replace(event, guard=TRUE, clock=replace(event.clock, copies=copies))

    def _passing(self, way: int, events: list[Event]) -> Event:
        """The event that leads from each regime to the successor at this place in its list."""
        targets = [each.successors[way] if way < len(each.successors) else -1 for each in self._regimes]
        target = self._by_regime(targets)
        is_held = apply("eq", self._by_regime([self._regimes[each].is_moment for each in targets]), ONE)
        updates = [Update(self._regime.value, target, _NOWHERE)]
        for position, held in self._held.items():
            copies = self._timeless(enabled_copies(events[position]))
            updates.append(Update(held.value, apply("if", is_held, copies, ZERO), _NOWHERE))
        outcome = Outcome(ONE, tuple(updates), (), (), _NOWHERE)
        return Event("", "time passes", apply("le", ZERO, target), ONE, None, (outcome,), _NOWHERE)


def _setting(time: float) -> Term:
    """A time as a parameter that no spec can name, so that another time needs no other code."""
    assert math.isfinite(time)
    return Term("param", (constant(time),), "real", None, "<time>")
