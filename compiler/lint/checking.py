"""Everything that can be found wrong with a model short of solving it."""

import contextlib

import numpy as np

from sojourn.compiler.ir.evaluation import MissingValue
from sojourn.compiler.ir.instance import Instance
from sojourn.compiler.ir.measures import Query
from sojourn.compiler.lint.warnings import measure_warnings, process_warnings, underlying
from sojourn.compiler.markov.exploration import StateSpace, explore
from sojourn.compiler.markov.generator import first_cuts
from sojourn.compiler.markov.jobs.queues import check_queues
from sojourn.compiler.markov.vanishing import refuse_endless_loops
from sojourn.grammar.base.diagnostics import Diagnostic, warning

CHECKED_STATES = 200_000
"""Few enough that a check answers within about a second."""
_LEVELS = 1000
"""Of one unbounded variable. Each of d such variables gets this to the power 1 / sqrt(d)."""
_DIFFUSION_REACH, _DIFFUSION_PANELS = 1e4, 64
"""How far from the start a diffusion's coefficients are tried, and in how many panels besides their own."""


def check_events(instance: Instance, queries: list[Query], max_states: int) -> list[Diagnostic]:
    """Follow the events from the start. Faults are raised, and warnings returned."""
    space = first_states(instance, min(max_states, CHECKED_STATES))
    check_queues(space)
    for query in queries:
        _check_query(space, query)
    plain = underlying(queries)
    warnings = process_warnings(space, plain) + measure_warnings([instance], plain, space)[0]
    if not space.complete:
        warnings.append(warning(None, f"only the first {space.expanded:,} states were checked"))
    return warnings


def first_states(instance: Instance, count: int) -> StateSpace:
    """About so many states from the start. Faults among them are raised."""
    cuts = first_cuts(instance, round(_LEVELS ** (1 / max(1, len(instance.unbounded)) ** 0.5)))
    space = explore(instance, count, cuts, excerpt=True)
    refuse_endless_loops(space)
    return space


def _check_query(space: StateSpace, query: Query) -> None:
    """Raise if one of the query's terms is undefined in a state where the measure would read it."""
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
