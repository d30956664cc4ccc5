"""Everything that can be found wrong with a model short of solving it."""

import contextlib
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sojourn.compiler.ir.evaluation import MissingValue
from sojourn.compiler.ir.instance import Instance
from sojourn.compiler.ir.measures import Query, horizon_of, underlying
from sojourn.compiler.lint.warnings import measure_warnings, process_warnings
from sojourn.compiler.markov.exploration import StateSpace, explore
from sojourn.compiler.markov.generator import first_cuts
from sojourn.compiler.markov.jobs.queues import check_queues
from sojourn.compiler.markov.races import DoubtfulFault
from sojourn.compiler.markov.vanishing import refuse_endless_loops
from sojourn.grammar.base.diagnostics import Diagnostic, SolveError, warning

CHECKED_STATES = 200_000
"""Few enough that a check answers within about a second."""
_LEVELS = 1000
"""Of one unbounded variable. Each of d such variables gets this to the power 1 / sqrt(d)."""
_LEVELS_IN_TIME = 64
"""The same if the model reads `time`, where each level may have switches of its own."""
_DIFFUSION_REACH, _DIFFUSION_PANELS = 1e4, 64
"""How far from the start a diffusion's coefficients are tried, and in how many panels besides their own."""


class Unchecked(SolveError):
    """The search for faults had to be given up."""


def check_events(instance: Instance, queries: list[Query], max_states: int) -> list[Diagnostic]:
    """Follow the events from the start. Faults are raised, and warnings returned."""
    plain = underlying(queries)
    try:
        space = first_states(instance, min(max_states, CHECKED_STATES), plain)
        if space:
            check_queues(space)
            for query in queries:
                _check_query(space, query)
    except DoubtfulFault as fault:
        return [replace(fault.diagnostics[0], severity="warning")]
    except Unchecked as error:
        return [warning(None, error.reason), *measure_warnings([instance], plain, None)[0]]
    warnings = process_warnings(space, plain) if space else []
    warnings += measure_warnings([instance], plain, space)[0]
    if space and not space.complete:
        warnings.append(warning(None, f"only the first {space.expanded:,} states were checked"))
    return warnings


def first_states(instance: Instance, count: int, queries: Sequence[Query]) -> StateSpace | None:
    """About so many states from the start, as far in time as the queries look. Faults are raised.

    None if rates vary in continuous time, for the states then differ from one moment to the next.
    """
    if instance.flat.is_discrete:
        from sojourn.compiler.views.in_slots import in_slots

        instance = in_slots(instance, queries)
    elif instance.flat.reads_time:
        _check_in_time(instance, count, horizon_of(queries, instance.constants))
        return None
    space = explore(instance, count, _cuts(instance, _LEVELS), excerpt=True)
    refuse_endless_loops(space)
    return space


def _cuts(instance: Instance, levels: int) -> dict[int, int]:
    return first_cuts(instance, round(levels ** (1 / max(1, len(instance.unbounded)) ** 0.5)))


def _check_in_time(instance: Instance, count: int, horizon: float) -> None:
    from sojourn.compiler.varying.checking import check_in_time

    if not check_in_time(instance, _cuts(instance, _LEVELS_IN_TIME), count, horizon):
        raise Unchecked.at(
            None, "the states were not checked, since there are too many in the course of time"
        )


def _check_query(space: StateSpace, query: Query) -> None:
    """Raise if one of the query's terms is undefined in a state where the measure would read it."""
    if query.reads_time:
        return
    constants = space.instance.constants
    needed = space.known_settled
    with contextlib.suppress(MissingValue):
        for term in filter(None, (query.avoid, query.end)):
            needed = needed & (space.evaluate(term, constants, needed) == 0)
        if query.given and query.events is None:
            needed = needed & (space.evaluate(query.given, constants, needed) != 0)
        if query.x and query.events is None and query.kind != "slope":
            space.evaluate(query.x, constants, needed)


def check_diffusion(instance: Instance, queries: list[Query]) -> list[Diagnostic]:
    """Try the coefficients across the range. Faults are raised, and warnings returned."""
    from sojourn.compiler.analysis.breakpoints import breakpoints
    from sojourn.compiler.diffusion.coefficients import coefficients_of

    model = coefficients_of(instance)
    low = max(instance.low[0], instance.initial[0] - _DIFFUSION_REACH)
    high = min(instance.high[0], instance.initial[0] + _DIFFUSION_REACH)
    edges = np.union1d(
        np.linspace(low, high, _DIFFUSION_PANELS + 1),
        breakpoints([model.drift, model.variance], instance.constants, low, high),
    )
    inside = (edges[1:] + edges[:-1]) / 2
    model.check_events(inside)
    model.at(model.drift, inside)
    model.check_variance(inside, model.at(model.variance, inside))
    return measure_warnings([instance], underlying(queries), None)[0]
