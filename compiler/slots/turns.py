"""Writes a slot out as a chain of instant events, which one timed event, the tick, sets off.

The timed events are numbered from 0 in the file's order, and a further variable says whose turn it is:

    0           between slots
    i           event i is next
    -1 - i      event i fires now
    any higher  all have had their turns, and `time` is to move on

Each timed event becomes an instant one in its own position, so whatever names it keeps its meaning. The
events that are added come after all others, so they wait until the state has settled. They have no label.
Among them a *toss* serves a run of neighbouring events. The state does not change until one of those fires,
so the toss chooses the first that does: event i, with the chance p[i] (1 - p[i - 1]) (1 - p[i - 2]) ...
"""

import math
from dataclasses import replace
from typing import Literal, assert_never

from sojourn.compiler.analysis.slicing import StoppedBetweenSlots
from sojourn.compiler.ir.durations import Duration
from sojourn.compiler.ir.measures import Query
from sojourn.compiler.ir.model import Clock, Event, Flat, Outcome, Update, Variable
from sojourn.compiler.ir.rewriting import with_terms
from sojourn.compiler.ir.terms import FALSE, ONE, TIME, TRUE, ZERO, Term, apply, constant, substituted
from sojourn.compiler.slots.chances import Odds, counting_odds, most_counted, written_odds
from sojourn.compiler.slots.counter import Counter
from sojourn.grammar.base.source import Source, Span

Tick = Literal["constant", "exponential", "staged"]
"""How long a slot takes. Its mean is 1 in each case.

- constant: exactly 1, so that the model means just what it did
- exponential: the generator is then P - I, for the matrix P of one slot
- staged: each toss waits for an exponential time, so that P is kept as a product of sparse factors
"""

_RUN = 32
"""Events to a toss. More would save few steps, and nest its chances deeper."""
_STAGED_RUN = 4
"""The same for a factor of P, whose rows then have about 2^4 entries."""


class Turns:
    """The rewriting of one flat model, which serves all values of its parameters."""

    def __init__(self, source: Flat, tick: Tick, counter: Counter | None) -> None:
        self.source = source
        self.counter = counter
        self._timed = [position for position, event in enumerate(source.events) if event.rate]
        self._span = _some_span(source)
        self._variables = list(source.variables)
        self._counts = {
            position: self._added(f"{event.label}_count", ZERO, most_counted(event.clock))
            for position, event in enumerate(source.events)
            if event.clock
        }
        """By event: the slots that it has counted."""
        self.time = counter and self._added("time", ZERO, constant(counter.last))
        self._turn = self._added("turn", constant(-len(self._timed)), constant(len(self._timed) + 1))
        self.between = apply("eq", self._turn, ZERO)
        """The condition that no slot is under way."""
        self._queries: dict[Query, Query] = {}
        self._durations: dict[Duration, Duration] = {}
        length = _STAGED_RUN if tick == "staged" else _RUN
        self._runs = [
            range(i, min(i + length, len(self._timed))) for i in range(0, len(self._timed) or 1, length)
        ]
        self.stages = len(self._runs) if tick == "staged" else 1
        """The timed firings in a slot."""
        events = [*self._own_events(), *self._drops(), *self._tosses(tick), *self._closing()]
        parts = Flat(
            source.symbols,
            variables=self._variables,
            policies=source.policies,
            events=events,
            queues=source.queues,
        )
        self.flat = with_terms(parts, self.term) if self.time else parts

    def term(self, term: Term) -> Term:
        """A term of the source, with the counter in place of `time`."""
        return substituted(term, "time", self.time) if self.time else term

    def query(self, query: Query) -> Query:
        """A query on the source as one on the rewritten model."""
        if query not in self._queries:
            of = query.of_duration
            self._queries[query] = replace(
                query.with_state_terms(self.term),
                of_duration=of and of._replace(duration=self._duration(of.duration)),
            )
        return self._queries[query]

    def _duration(self, duration: Duration) -> Duration:
        if duration not in self._durations:
            condition = duration.condition and self.term(duration.condition)
            self._durations[duration] = replace(duration, condition=condition, in_slots=True)
        return self._durations[duration]

    def _added(self, label: str, low: Term, high: Term) -> Term:
        self._variables.append(Variable(label, "int", low, high, ZERO, self._span))
        return Term("var", kind="int", value=len(self._variables) - 1)

    def _set(self, variable: Term, value: Term) -> Update:
        return Update(variable.value, value, self._span)

    def _hidden(self, guard: Term, *outcomes: tuple[Term, list[Update]]) -> Event:
        """An instant event, given the chance and the updates of each outcome."""
        written = tuple(Outcome(chance, tuple(updates), (), (), self._span) for chance, updates in outcomes)
        return Event("", "", guard, None, None, written, self._span)

    def _pass_to(self, index: int) -> Update:
        """Give the turn to this timed event. After the last, the slot is over unless `time` must move on."""
        if index < len(self._timed):
            return self._set(self._turn, constant(index))
        return self._set(self._turn, constant(len(self._timed) + 1) if self.time else ZERO)

    def _own_events(self) -> list[Event]:
        index_of = {position: index for index, position in enumerate(self._timed)}
        events = []
        for position, event in enumerate(self.source.events):
            guard, onward = event.guard, []
            if position in index_of:
                guard = apply("eq", self._turn, constant(-1 - index_of[position]))
                onward = [self._pass_to(index_of[position] + 1)]
            outcomes = tuple(self._outcome(outcome, onward) for outcome in event.outcomes)
            events.append(replace(event, guard=guard, rate=None, clock=None, outcomes=outcomes))
        return events

    def _outcome(self, outcome: Outcome, onward: list[Update]) -> Outcome:
        restarted = sorted(self._counts.keys() & outcome.restarts)
        cleared = [self._set(self._counts[event], ZERO) for event in restarted]
        return replace(outcome, updates=(*outcome.updates, *cleared, *onward), restarts=())

    def _drops(self) -> list[Event]:
        """The events that clear the count of one that is disabled."""
        drops = []
        for position, count in self._counts.items():
            event = self.source.events[position]
            if event.clock and not event.clock.resume and event.guard is not TRUE:
                is_lost = apply("and", apply("lt", ZERO, count), apply("not", event.guard))
                drops.append(self._hidden(is_lost, (ONE, [self._set(count, ZERO)])))
        return drops

    def _tosses(self, tick: Tick) -> list[Event]:
        """Two for each run: one as its first event's turn comes, and one after a firing inside it."""
        tosses = []
        for run in self._runs:
            outcomes = self._first_to_fire(run)
            is_first = apply("eq", self._turn, constant(run.start))
            if run.start == 0:
                tosses.append(self._waiting(self._hidden(self._goes_on(tick), *outcomes), tick))
            elif tick == "staged":
                tosses.append(self._waiting(self._hidden(is_first, *outcomes), tick))
            else:
                tosses.append(self._hidden(is_first, *outcomes))
            if len(run) > 1:
                is_past_first = apply("lt", constant(run.start), self._turn)
                is_inside = apply("and", is_past_first, apply("lt", self._turn, constant(run.stop)))
                tosses.append(self._hidden(is_inside, *outcomes))
        return tosses

    def _waiting(self, toss: Event, tick: Tick) -> Event:
        match tick:
            case "constant":
                return replace(toss, rate=ONE, clock=Clock("constant", (ONE,), ONE, False, self._span))
            case "exponential" | "staged":
                return replace(toss, rate=constant(self.stages))
            case _:
                assert_never(tick)

    def _goes_on(self, tick: Tick) -> Term:
        """The condition under which a slot begins."""
        conditions = [self.between]
        if self.time and self.counter and not self.counter.cycle:
            conditions.append(apply("lt", self.time, constant(self.counter.last)))
        if isinstance(self.source, StoppedBetweenSlots):
            conditions.append(self.source.goes_on)
        # A path must be seen to end if it is simulated, or if it would count its slots for ever.
        ages = self.counter is not None and self.counter.last == math.inf
        if tick == "constant" or (tick == "exponential" and ages):
            conditions.append(self._may_change())
        return apply("and", *conditions)

    def _may_change(self) -> Term:
        """False only in a state that no later slot leaves, and in which nothing waits for a time."""
        source = self.source
        waiting = [each.guard for each in source.events]
        waiting += [term for policy in source.policies for term in (policy.on, policy.off)]
        if isinstance(source, StoppedBetweenSlots):
            waiting.append(source.goes_on)
        if (self.counter and self.counter.is_measured) or any(term.uses & TIME for term in waiting):
            return TRUE
        enabled = [
            each.guard if each.rate.uses & TIME else apply("and", each.guard, apply("ne", each.rate, ZERO))
            for each in source.events
            if each.rate
        ]
        return apply("or", *enabled) if enabled else FALSE

    def _first_to_fire(self, run: range) -> list[tuple[Term, list[Update]]]:
        """The outcomes of a toss. The last is that none of the events that are still to come fires."""
        outcomes = []
        none_yet = ONE
        counted: list[Update] = []
        for index in run:
            position = self._timed[index]
            is_to_come = apply("le", self._turn, constant(index)) if index < run[-1] else TRUE
            # An event whose turn cannot come in this state may have no guard or chance in it.
            is_enabled = apply("and", is_to_come, self.term(self.source.events[position].guard))
            odds = self._odds(position).where(is_enabled).where(apply("lt", ZERO, none_yet))
            updates = [*counted, self._set(self._turn, constant(-1 - index))]
            if count := self._counts.get(position):
                updates.append(self._set(count, ZERO))
                more = apply("min", apply("add", count, ONE), self._variables[count.value].high)
                counted.append(self._set(count, apply("if", is_enabled, more, count)))
            outcomes.append((apply("mul", none_yet, odds.fires), updates))
            none_yet = apply("mul", none_yet, odds.waits)
        return [*outcomes, (none_yet, [*counted, self._pass_to(run.stop)])]

    def _odds(self, position: int) -> Odds:
        event = self.source.events[position]
        if event.clock:
            return counting_odds(event.clock, self._counts[position])
        return written_odds(event)

    def _closing(self) -> list[Event]:
        """The event that moves `time` on."""
        if not (self.time and self.counter):
            return []
        later = apply("add", self.time, ONE)
        if self.counter.cycle and self.counter.last < math.inf:
            is_early = apply("lt", self.time, constant(self.counter.last))
            later = apply("if", is_early, later, constant(self.counter.first_repeated))
        is_over = apply("eq", self._turn, self._pass_to(len(self._timed)).value)
        return [self._hidden(is_over, (ONE, [self._set(self.time, later), self._set(self._turn, ZERO)]))]


def _some_span(flat: Flat) -> Span:
    """A place in the spec for what is added to it."""
    spans = [each.span for each in flat.events] + [each.span for each in flat.variables]
    return spans[0] if spans else Span(Source("", ""), 0, 0)
