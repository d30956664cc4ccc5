"""Makes smaller problems with the same answers, and decides which queries share one.

A slice drops the variables that a query cannot depend on. A stop makes a passage's target absorbing, so that
nothing past it is explored. Both leave every answer as it is, so none has to be mapped back.
"""

import functools
import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

from sojourn.compiler.analysis.influence import Cone, Influence, union_of
from sojourn.compiler.analysis.slicing import Slice, stopped_at
from sojourn.compiler.ir.evaluation import Evaluator
from sojourn.compiler.ir.instance import Instance
from sojourn.compiler.ir.measures import Query
from sojourn.compiler.ir.model import Flat
from sojourn.compiler.ir.terms import walk
from sojourn.grammar.base.source import Span
from sojourn.runtime.measures.requests import BoundQuery, BoundTerm, bind

_KEPT = 256
"""Reduced models are kept, so that the points of a sweep share their generated code."""


class Scope(NamedTuple):
    """The part of a model that a query needs."""

    variables: frozenset[int]
    stops: tuple[BoundTerm, ...]
    """The query is decided as soon as one of these conditions holds."""

    def is_within(self, other: "Scope") -> bool:
        """Whether a problem made for the other scope can answer for this one too."""
        return self.variables <= other.variables and other.stops in ((), self.stops)

    def has_in_stops(self, span: Span | None) -> bool:
        """Whether this place in the spec is a part of some stop."""
        return span is not None and any(part.span == span for part in walk(each.term for each in self.stops))


@dataclass(frozen=True)
class Problem:
    """A model to solve, which is the whole one or stands for it."""

    instance: Instance
    slice: Slice | None = None
    dropped: tuple[str, ...] = ()
    """The labels of the variables that the slice lacks."""
    is_stopped: bool = False

    @property
    def is_whole(self) -> bool:
        """Whether no reduction was made."""
        return self.slice is None and not self.is_stopped

    def call(self, call: Query) -> Query:
        """A call of a measure function on the whole model as one on this."""
        return self.slice.query(call) if self.slice else call

    def restated(self, query: BoundQuery, constants: Evaluator) -> BoundQuery:
        """A query on the whole model as one on this. `constants` are those that it was bound with."""
        return bind(self.slice.query(query.query), constants) if self.slice else query


def whole_scope(instance: Instance) -> Scope:
    """The scope of the model as written."""
    return Scope(frozenset(range(len(instance.flat.variables))), ())


def scope_of(instance: Instance, query: BoundQuery) -> Scope:
    """The least that must be solved for the query."""
    # With `from`, the target counts only later, so paths go on through it.
    ends = (None if query.start else query.target, query.avoid)
    if query.of_duration and not query.query.is_long_run:
        ends = (query.of_duration.duration.condition, None)
    # A parameter without a value is the query's own fault, which must not become one of the events.
    stops = tuple(each for each in ends if each and not any(map(math.isnan, each.key)))
    return Scope(_cone(instance.flat, query).variables, stops)


def problem_for(instance: Instance, queries: Iterable[BoundQuery], stops: tuple[BoundTerm, ...]) -> Problem:
    """The smallest model that answers all the queries, if each of them is decided at the stops."""
    whole = instance.flat
    cone = union_of(_cone(whole, query) for query in queries)
    dropped = tuple(each.label for i, each in enumerate(whole.variables) if i not in cone.variables)
    drops_clock = any(event not in cone.events for event in instance.laws)
    part = _slice(whole, cone) if dropped or drops_clock else None
    if not part and not stops:
        return Problem(instance)
    flat, constants = part.flat if part else whole, instance.constants
    if stops:
        flat = _stopped(flat, tuple(part.term(each.term) if part else each.term for each in stops))
        # The points that share a process may differ in their targets' parameters.
        constants = stops[0].constants
    return Problem(Instance(flat, constants), part, dropped, bool(stops))


def by_scope(instance: Instance, queries: Iterable[BoundQuery]) -> dict[Scope, list[BoundQuery]]:
    """The queries by what each needs, the smallest scope first."""
    groups: dict[Scope, list[BoundQuery]] = {}
    for query in queries:
        groups.setdefault(scope_of(instance, query), []).append(query)
    return dict(sorted(groups.items(), key=lambda group: (len(group[0].variables), not group[0].stops)))


def shared_scopes(instance: Instance, queries: Iterable[BoundQuery]) -> dict[Scope, list[BoundQuery]]:
    """As `by_scope`, but a query joins a larger problem that is solved anyway, if that answers it cheaply."""
    hosts: dict[Scope, list[BoundQuery]] = {}
    for scope, members in reversed(by_scope(instance, queries).items()):
        larger = [
            host
            for host in hosts
            if scope.is_within(host) and not (host.variables - scope.variables) & set(instance.unbounded)
        ]
        # One stationary vector serves every long-run query, and one list of states every passage.
        same_states = next((host for host in larger if host.variables == scope.variables), None)
        same_vector = next((host for host in larger if any(map(_is_long_run, hosts[host]))), None)
        for query in members:
            host = same_states or (same_vector if _is_long_run(query) else None)
            hosts.setdefault(host or scope, []).append(query)
    return dict(reversed(hosts.items()))


def needs_all_unbounded(instance: Instance, query: BoundQuery) -> bool:
    """If not, the whole model may be unstable for a reason that has nothing to do with the query."""
    return not instance.unbounded or _cone(instance.flat, query).variables.issuperset(instance.unbounded)


def _is_long_run(query: BoundQuery) -> bool:
    return query.query.is_long_run


def _cone(flat: Flat, query: BoundQuery) -> Cone:
    return _influence(flat).cone(query.query)


_influence = functools.lru_cache(maxsize=16)(Influence)
_slice = functools.lru_cache(maxsize=_KEPT)(Slice)
_stopped = functools.lru_cache(maxsize=_KEPT)(stopped_at)
