"""Which variables and events can have any effect on a query: its cone of influence."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from sojourn.compiler.ir.measures import Query
from sojourn.compiler.ir.model import Flat
from sojourn.compiler.ir.terms import Term, walk


class Cone(NamedTuple):
    """Positions in `Flat.variables`, `Flat.events` and `Flat.queues`."""

    variables: frozenset[int]
    events: frozenset[int]
    queues: frozenset[int] = frozenset()

    def contains(self, other: "Cone") -> bool:
        """Whether all of the other cone is in this one."""
        return (
            other.variables <= self.variables and other.events <= self.events and other.queues <= self.queues
        )


def union_of(cones: Iterable[Cone]) -> Cone:
    """The smallest cone that contains them all."""
    variables, events, queues = set[int](), set[int](), set[int]()
    for cone in cones:
        variables |= cone.variables
        events |= cone.events
        queues |= cone.queues
    return Cone(frozenset(variables), frozenset(events), frozenset(queues))


class Influence:
    """The dependencies of a model. Nothing outside a query's cone changes the law of what is inside."""

    def __init__(self, flat: Flat) -> None:
        self._writers: dict[int, set[int]] = defaultdict(set)
        self._sources: dict[int, set[int]] = defaultdict(set)
        """By variable: the variables from which its new values are computed."""
        self._triggers: list[set[int]] = []
        """By event: the variables that decide when it fires, and with which outcome and sizes."""
        self._restarters: dict[int, set[int]] = defaultdict(set)
        """By event: those that draw its clock afresh."""
        self._cones: dict[Query, Cone] = {}
        for position, event in enumerate(flat.events):
            terms = [event.guard, event.rate, event.clock.copies if event.clock else None]
            for outcome in event.outcomes:
                terms += [outcome.chance, *(arg for draw in outcome.draws for arg in draw.args)]
                for restarted in outcome.restarts:
                    self._restarters[restarted].add(position)
                for update in outcome.updates:
                    self._writers[update.variable].add(position)
                    self._sources[update.variable] |= variables_in([update.value])
            self._triggers.append(variables_in(filter(None, terms)))
        for policy in flat.policies:
            self._sources[policy.variable] |= variables_in([policy.on, policy.off])
        self._lines = [variables_in(queue.terms()) for queue in flat.queues]
        """By queue: the variables that say who is at which place."""
        self._owner: dict[int, int] = {}
        """By event: the queue whose jobs hold its clocks."""
        for position, queue in enumerate(flat.queues):
            for owned in (event for event, clause in queue.takes.items() if clause.owns_clocks):
                self._owner[owned] = position
                self._triggers[owned] |= self._lines[position]

    def cone(self, query: Query) -> Cone:
        """All that the query's value may depend on."""
        if query not in self._cones:
            events = set(query.events or ())
            queues: tuple[int, ...] = ()
            if duration := query.duration:
                events.update(duration.begun_by or (), duration.ended_by or ())
                queues = duration.queues
            self._cones[query] = self._closure(events, variables_in(query.state_terms()), queues)
        return self._cones[query]

    def cone_of_event(self, event: int) -> Cone:
        """All that the event's firings may depend on."""
        return self._closure({event}, set())

    def _closure(self, events: set[int], read: set[int], queues: Sequence[int] = ()) -> Cone:
        variables = set[int]()
        events = self._with_restarters(events)
        pending = read.union(
            *(self._triggers[each] for each in events), *(self._lines[each] for each in queues)
        )
        while pending:
            variable = pending.pop()
            variables.add(variable)
            writers = self._with_restarters(self._writers[variable]) - events
            events |= writers
            pending |= self._sources[variable].union(*(self._triggers[e] for e in writers)) - variables
        owners = {queue for event, queue in self._owner.items() if event in events}
        return Cone(frozenset(variables), frozenset(events), frozenset({*queues, *owners}))

    def _with_restarters(self, events: set[int]) -> set[int]:
        """These events, those that restart them, and so on."""
        found = set(events)
        pending = list(events)
        while pending:
            more = self._restarters[pending.pop()] - found
            found |= more
            pending += more
        return found


def variables_in(terms: Iterable[Term]) -> set[int]:
    """The positions of the variables that the terms read."""
    return {part.value for part in walk(terms, lambda part: part.is_constant) if part.op == "var"}
