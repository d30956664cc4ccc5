"""Smaller models with the same answers: the slice on a cone of influence, and the model stopped at a target.

See Clarke, Grumberg and Peled (1999), chapter 13, for the cone of influence reduction.
"""

from collections.abc import Iterable
from dataclasses import dataclass, fields, replace

from sojourn.compiler.analysis.influence import Cone, variables_in
from sojourn.compiler.ir.durations import Duration
from sojourn.compiler.ir.measures import Query
from sojourn.compiler.ir.model import Draw, Event, Flat, Outcome, Policy, Queue
from sojourn.compiler.ir.terms import TRUE, ZERO, Term, apply, walk


class Slice:
    """The variables and events of a cone, as a model of their own.

    Nothing in a cone reads what is outside it, so its variables move in the slice as they do in the whole.
    """

    def __init__(self, whole: Flat, cone: Cone) -> None:
        self._variables = {old: new for new, old in enumerate(sorted(cone.variables))}
        self._events = {old: new for new, old in enumerate(sorted(cone.events))}
        self._queues = {old: new for new, old in enumerate(sorted(cone.queues))}
        self._terms: dict[Term, Term] = {}
        """Shared terms stay shared, so that generated code computes each once."""
        self._draws: dict[Draw, Draw] = {}
        self._queries: dict[Query, Query] = {}
        self._durations: dict[Duration, Duration] = {}
        self.flat = replace(
            whole,
            variables=[whole.variables[old] for old in self._variables],
            policies=[self._policy(each) for each in whole.policies if each.variable in cone.variables],
            events=[self._event(whole.events[old]) for old in self._events],
            queues=[self._queue(whole.queues[old]) for old in self._queues],
            thresholds={},
            measures={},
        )

    def term(self, term: Term) -> Term:
        """A term over the cone's variables, as the slice numbers them."""
        for part in walk([term], lambda each: each.is_constant or each in self._terms):
            if part not in self._terms:
                self._terms[part] = self._renumbered(part)
        return self._terms[term]

    def query(self, query: Query) -> Query:
        """A query whose cone lies within this one, as the slice numbers its variables and events."""
        if query not in self._queries:
            of = query.of_duration
            self._queries[query] = replace(
                query.with_state_terms(self.term),
                events=self._positions(query.events),
                of_duration=of and of._replace(duration=self._duration(of.duration)),
            )
        return self._queries[query]

    def _positions(self, events: tuple[int, ...] | None) -> tuple[int, ...] | None:
        return events and tuple(self._events[old] for old in events)

    def _duration(self, duration: Duration) -> Duration:
        if duration not in self._durations:
            self._durations[duration] = replace(
                duration,
                condition=duration.condition and self.term(duration.condition),
                queues=tuple(self._queues[old] for old in duration.queues),
                begun_by=self._positions(duration.begun_by),
                ended_by=self._positions(duration.ended_by),
            )
        return self._durations[duration]

    def _queue(self, queue: Queue) -> Queue:
        """An event outside the cone does not change the count, so its clauses never apply."""
        takes = {
            self._events[old]: replace(clause, first=self.term(clause.first), last=self.term(clause.last))
            for old, clause in queue.takes.items()
            if old in self._events
        }
        joins = {
            self._events[old]: replace(clause, place=self.term(clause.place))
            for old, clause in queue.joins.items()
            if old in self._events
        }
        return replace(queue, count=self.term(queue.count), takes=takes, joins=joins)

    def _renumbered(self, part: Term) -> Term:
        """A copy of a term whose arguments have been copied."""
        if part.is_constant:
            return part
        value = part.value
        if part.op == "var":
            value = self._variables[value]
        elif part.op == "draw":
            value = self._draw(value)
        args = tuple(self._terms[arg] for arg in part.args)
        return Term(part.op, args, part.kind, part.span, value, part.symbols)

    def _draw(self, draw: Draw) -> Draw:
        if draw not in self._draws:
            self._draws[draw] = replace(draw, args=tuple(map(self.term, draw.args)))
        return self._draws[draw]

    def _policy(self, policy: Policy) -> Policy:
        return Policy(self._variables[policy.variable], self.term(policy.on), self.term(policy.off))

    def _event(self, event: Event) -> Event:
        return replace(
            event,
            guard=self.term(event.guard),
            rate=event.rate and self.term(event.rate),
            clock=event.clock and replace(event.clock, copies=self.term(event.clock.copies)),
            outcomes=tuple(map(self._outcome, event.outcomes)),
        )

    def _outcome(self, outcome: Outcome) -> Outcome:
        updates = [each for each in outcome.updates if each.variable in self._variables]
        draws = _draws_in(each.value for each in updates)
        return replace(
            outcome,
            chance=self.term(outcome.chance),
            updates=tuple(
                replace(each, variable=self._variables[each.variable], value=self.term(each.value))
                for each in updates
            ),
            draws=tuple(self._draw(each) for each in outcome.draws if each in draws),
            checks=tuple(self._index_check(check, draws) for check in outcome.checks),
            restarts=tuple(self._events[old] for old in outcome.restarts if old in self._events),
        )

    def _index_check(self, member: Term, draws: set[Draw]) -> Term:
        """A term that is undefined where a kept index of this member of a family is out of range."""
        if member.is_constant:
            return member
        if member.op != "select":
            return ZERO
        index, *choices = member.args
        if not (variables_in([index]) <= self._variables.keys() and _draws_in([index]) <= draws):
            return ZERO
        args = (self.term(index), *(self._index_check(choice, draws) for choice in choices))
        return Term("select", args, "real", member.span, member.value)


def _draws_in(terms: Iterable[Term]) -> set[Draw]:
    """The draws in the terms, and in the arguments of those draws."""
    draws = {part.value for part in walk(terms, lambda each: each.is_constant) if part.op == "draw"}
    return draws.union(*(_draws_in(draw.args) for draw in draws))


@dataclass(eq=False)
class StoppedBetweenSlots(Flat):
    """A model in discrete time in which a slot begins only while a condition holds, and is then completed."""

    goes_on: Term = TRUE

    def dynamic_terms(self) -> list[Term]:
        return [*super().dynamic_terms(), self.goes_on]


def stopped_at(flat: Flat, conditions: Iterable[Term]) -> Flat:
    """The model in which a settled state is absorbing if any of the conditions holds in it.

    Instant events still fire, since measures do not see the states between them.
    """
    goes_on = apply("not", apply("or", *conditions))
    if flat.is_discrete:
        parts = {each.name: getattr(flat, each.name) for each in fields(Flat)}
        return StoppedBetweenSlots(**parts, goes_on=goes_on)
    events = [
        event if event.rate is None else replace(event, guard=apply("and", goes_on, event.guard))
        for event in flat.events
    ]
    return replace(flat, events=events)
