"""The warnings of a result, from whatever states its plan happened to list."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace

from sojourn.compiler.ir.instance import Instance
from sojourn.compiler.ir.measures import Query, underlying
from sojourn.compiler.ir.terms import Term
from sojourn.compiler.lint.warnings import absorption_warnings, measure_warnings, process_warnings
from sojourn.compiler.markov.races import DoubtfulFault
from sojourn.grammar.base.diagnostics import Diagnostic, SojournError, SpecError, Topic, warning
from sojourn.runtime.measures.combine import written_queries
from sojourn.runtime.options import NUMERICAL_TOLERANCE, SIMULATION_TOLERANCE, MethodKind, Options
from sojourn.runtime.planner.planner import Outcome
from sojourn.runtime.results import Measure

_HARMLESS = "the measures were computed without meeting this fault"


def model_warnings(
    instances: list[Instance], measures: Iterable[Term], outcome: Outcome, kind: MethodKind
) -> list[list[Diagnostic]]:
    """For each of some points that share a process."""
    queries = underlying(query for term in measures for query in written_queries(term))
    if kind == "diffusion":
        # A diffusion has other states than those that the events reach.
        return measure_warnings(instances, queries, None)
    space = next((each.space for each in outcome.explored if each.problem.is_whole), None)
    if space:
        shared = process_warnings(space, queries)
    else:
        glimpse = outcome.glimpse.widened() if outcome.explored else outcome.glimpse
        space = glimpse.space
        shared = process_warnings(space, queries) if space else _unmet_fault(glimpse.fault, queries, outcome)
    if not (space and space.complete):
        shared = list(dict.fromkeys([*shared, *_absorbed_parts(outcome)]))
    return [[*shared, *own] for own in measure_warnings(instances, queries, space)]


def _unmet_fault(fault: SojournError | None, queries: list[Query], outcome: Outcome) -> list[Diagnostic]:
    """A fault past a target, or where no simulated run went, is a warning. Any other is raised."""
    if not isinstance(fault, SpecError | DoubtfulFault):
        return []
    if isinstance(fault, SpecError) and outcome.is_sliced and not all(query.end for query in queries):
        raise fault
    first = fault.diagnostics[0]
    return [replace(first, notes=(*first.notes, _HARMLESS), severity="warning")]


def _absorbed_parts(outcome: Outcome) -> Iterator[Diagnostic]:
    for problem, space, queries in outcome.explored:
        if not problem.is_stopped:
            long_run = tuple(query for query in queries if query.is_long_run)
            yield from absorption_warnings(space, long_run)


def missed_tolerances(measures: Mapping[str, Measure], options: Options) -> Iterator[Diagnostic]:
    """A warning for each value that is less accurate than was asked for."""
    for name, measure in measures.items():
        is_simulated = measure.method == "simulate"
        wanted = options.tolerance or (SIMULATION_TOLERANCE if is_simulated else NUMERICAL_TOLERANCE)
        size = abs(measure.value or 0)
        error = measure.error or 0
        if not 0 < wanted * size < error:
            continue
        # A value that is 0 within a tiny error, such as a symmetric mean, has no relative error.
        if is_simulated or not size < error < wanted:
            message = f"`{name}` has a relative error of {error / size:.1e}, above the tolerance {wanted:g}"
            notes = ["allow more with --max-events"] if is_simulated else []
            yield warning(None, message, *notes, topic=Topic("tolerance", name))
