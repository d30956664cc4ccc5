"""Things that are legal and probably not meant."""

import functools
import zlib
from collections.abc import Hashable, Iterable, Iterator, Sequence

import numpy as np

from sojourn.compiler.frontend.checked import CheckedModel
from sojourn.compiler.frontend.names import free_names
from sojourn.compiler.ir.arrays import evaluate_over
from sojourn.compiler.ir.instance import Instance
from sojourn.compiler.ir.measures import Query
from sojourn.compiler.ir.terms import COMPARISONS, TIME, Term, apply, walk
from sojourn.compiler.lint.horizons import overlaps, stands_for_time
from sojourn.compiler.lint.traps import trap_of
from sojourn.compiler.markov.exploration import StateSpace
from sojourn.compiler.markov.graph import Graph
from sojourn.grammar.base.diagnostics import Diagnostic, Topic, warning
from sojourn.grammar.base.source import Span
from sojourn.grammar.spec import syntax as s

_FAR = 2.0 ** np.arange(53) - 1
"""Distances past a cut-off, from none to the limit on whole numbers."""


@functools.lru_cache(maxsize=16)
def static_warnings(model: CheckedModel) -> tuple[Diagnostic, ...]:
    """What the text alone shows."""
    uses = {
        use.name
        for each in model.spec.declarations
        if not isinstance(each, s.Require)
        for use in free_names(each)
    }
    unused = [each for each in model.declarations(s.Param) if each.name not in uses and each.default]
    warnings = list(model.warnings)
    warnings += [warning(each.span, f"the parameter `{each.name}` is never used") for each in unused]
    if not (model.names.measures or model.refused or model.declarations(s.Distribution)):
        fix = "give --props FILE" if model.is_imported else "add a line such as `measure L = mean(n)`"
        warnings.append(warning(None, "there is no measure to compute", fix))
    return tuple(warnings)


def process_warnings(space: StateSpace, queries: Iterable[Query]) -> list[Diagnostic]:
    """What the reachable states show, whatever values the measures' own parameters have."""
    warnings: list[Diagnostic] = []
    if space.instance.laws and space.vanishing.any():
        from sojourn.compiler.lint.passed_through import unrestarted_clocks

        warnings += unrestarted_clocks(space)
    if _has_copies(space.instance):
        from sojourn.compiler.lint.copies import unowned_copies

        warnings += unowned_copies(space)
    if not space.complete:
        return warnings
    long_run = tuple(query for query in queries if query.is_long_run)
    # The points of a sweep share their graph's analyses for as long as only the rates differ.
    known = space.graph.analysis(_known_warnings)
    key = (space.instance.flat, long_run, zlib.crc32(space.outcomes.data))
    if key not in known:
        known[key] = _idle_events(space), absorption_warnings(space, long_run)
    idle, absorption = known[key]
    if idle and not _changes_beyond_cut(space):
        warnings += idle
    return warnings + absorption


def _has_copies(instance: Instance) -> bool:
    clocks = (instance.flat.events[position].clock for position in instance.laws)
    return any(clock and not clock.copies.is_constant for clock in clocks)


def measure_warnings(
    instances: Sequence[Instance], queries: Sequence[Query], space: StateSpace | None
) -> list[list[Diagnostic]]:
    """For each of some points with one process, what is doubtful in how the measures are asked.

    `space` holds some of that process's states.
    """
    warnings: list[list[Diagnostic]] = [[] for _ in instances]
    # The members of a family share a span, and one warning speaks for them all.
    said: set[tuple[int, Span | None]] = set()
    for query in queries:
        for position, each in _query_warnings(instances, query, space):
            if (position, each.span) not in said:
                said.add((position, each.span))
                warnings[position].append(each)
    first = instances[0]
    if first.period or first.flat.reads_time or any(query.reads_time for query in queries):
        from sojourn.compiler.lint.times_of_day import time_warnings

        for own, instance in zip(warnings, instances, strict=True):
            own += time_warnings(instance, queries)
    return warnings


def _query_warnings(
    instances: Sequence[Instance], query: Query, space: StateSpace | None
) -> Iterator[tuple[int, Diagnostic]]:
    for overlap in overlaps(instances[0].flat, query):
        for position, instance in enumerate(instances):
            if stands_for_time(overlap, instance.constants):
                yield position, overlap.warning
    # In slots every event passes for an instant one.
    if space and not instances[0].flat.is_discrete and _watched(query) and space.vanishing.any():
        from sojourn.compiler.lint.passed_through import unseen_targets

        by_values: dict[tuple[float, ...], list[Diagnostic]] = {}
        for position, instance in enumerate(instances):
            values = tuple(map(instance.constants.or_nan, query.constants))
            if values not in by_values:
                by_values[values] = list(unseen_targets(space, query.span, _watched(query), instance))
            yield from ((position, each) for each in by_values[values])


def _watched(query: Query) -> list[Term]:
    """The conditions of the state whose changes begin or end what the query measures."""
    duration = query.duration
    changing = duration.condition if duration and duration.kind != "stay" else query.target
    return [term for term in (changing, query.avoid) if term and not term.uses & TIME]


def _known_warnings(graph: Graph) -> dict[Hashable, tuple[list[Diagnostic], list[Diagnostic]]]:
    """An empty table, which `Graph.analysis` keeps for as long as the edges stay the same."""
    return {}


def _changes_beyond_cut(space: StateSpace) -> bool:
    """Whether one of the process's comparisons turns past the cut-off, where an idle event may then fire."""
    if space.beyond is None:
        return False
    instance = space.instance
    comparisons = [term for term in walk(instance.flat.dynamic_terms()) if term.op in COMPARISONS]
    for variable in instance.unbounded:
        highest = space.state(int(np.argmax(space.column(variable))))
        states = np.repeat(np.array(highest)[:, None], len(_FAR), axis=1)
        states[variable] += _FAR
        for term in comparisons:
            # The difference of the sides also shows an equality that no probe hits.
            gaps = evaluate_over(apply("sub", *term.args), instance.constants, states.__getitem__, len(_FAR))
            if np.ptp(np.sign(gaps)) > 0:
                return True
    return False


def _idle_events(space: StateSpace) -> list[Diagnostic]:
    events = space.instance.flat.events
    taken = np.zeros(len(space.program.outcomes), bool)
    taken[space.outcomes] = True
    # The members of a family share a span, and it is usual for some of them never to fire.
    # Those that a stand-in adds have no name.
    fired = {events[event].span for event in space.program.event_of[taken] if events[event].name}
    idle = {event.span: event.name for event in events if event.name and event.span not in fired}
    return [
        warning(span, f"the event `{name}` never fires with these parameters") for span, name in idle.items()
    ]


def absorption_warnings(space: StateSpace, long_run: tuple[Query, ...]) -> list[Diagnostic]:
    """One, if these long-run queries would describe a trap and not the model at work."""
    trap = trap_of(space, long_run) if long_run and space.settled.sum() > 1 else None
    if trap is None:
        return []
    message = f"this is a long-run measure, but the chain gets absorbed in {trap}"
    fix = "use `at = t` for a time before that, or add a way back"
    return [warning(long_run[0].span, message, fix, topic=Topic("absorption"))]
