"""Whether a problem's objective or constraints may jump, and how to round a design beside a jump."""

import itertools
from collections.abc import Iterator
from decimal import ROUND_CEILING, ROUND_FLOOR, Context

from sojourn.compiler.frontend.names import free_names
from sojourn.compiler.ir.measures import Query, underlying
from sojourn.compiler.ir.terms import COMPARISONS, Term, walk
from sojourn.grammar.base.diagnostics import SojournError
from sojourn.runtime.studies.optimum.designs import Design, Problem
from sojourn.runtime.studies.ranges import Point

_JUMPING = COMPARISONS | {"floor", "ceil", "mod"}
DESIGN_DIGITS = 6
"""A continuous optimum is flat, so its place is known to fewer digits than its value."""
_ROUNDING_LOSS = 1e-3
"""Relative; if rounding a design costs more than this, it has crossed a step."""
_MOST_ROUNDINGS = 16
"""Each costs a solve. This is every way of rounding four parameters up or down."""


def has_steps(problem: Problem, values: Point) -> bool:
    """Whether a comparison, a rounding or a quantile may move with the continuous parameters.

    `values` give the families their sizes. If the model does not take them, no step is known.
    """
    varied = {each.name.partition("[")[0] for each in problem.continuous}
    # A study's own `with` is not part of the model's terms, so it may hide a step.
    if any(use.name in varied for setting in problem.study.settings for use in free_names(setting)):
        return True
    try:
        flat = problem.model.bind(problem.settings.at(values)).flat
    except SojournError:
        return False
    roots = [flat.measures[name] for name in _deciding_measures(problem) if name in flat.measures]
    queries = list(_queries_under(roots))
    if any(not query.function.is_smooth for query in underlying(queries)):
        return True
    roots += [term for query in queries for term in vars(query).values() if isinstance(term, Term)]
    # A chance jumps as its time passes an atom.
    lengths = [query.of_duration for query in underlying(queries) if query.of_duration]
    roots += [term for each in lengths for term in (each.x, each.given, each.duration.condition) if term]
    moving = _moving_terms([*roots, *flat.dynamic_terms(), *flat.dynamic_constants], varied)
    return any(term.op in _JUMPING for term in moving)


def _deciding_measures(problem: Problem) -> list[str]:
    names = [problem.objective]
    for each in problem.constraints:
        # Only a plain comparison has a smooth margin.
        names += [each.sides[side] for side in each.compared] or [each.condition]
    return names


def _moving_terms(roots: list[Term], varied: set[str]) -> set[Term]:
    """The terms that depend on a varied parameter, or on a query, which any parameter may move."""
    moving: set[Term] = set()
    for term in walk(roots):
        is_source = term.op == "query" or (term.op == "param" and term.value.partition("[")[0] in varied)
        if is_source or not moving.isdisjoint(term.args):
            moving.add(term)
    return moving


def _queries_under(roots: list[Term]) -> Iterator[Query]:
    for term in walk(roots):
        if term.op == "query":
            yield term.value
            yield from _queries_under(term.value.state_terms())


def rounded_beside_step(problem: Problem, best: Design) -> Point:
    """The continuous values to `DESIGN_DIGITS`, each rounded up or down so that the design stays as good.

    The nearest short number may lie on the far side of a step. The result is empty if no rounding will do.
    """
    names = [each.name for each in problem.continuous]
    options = [_up_and_down(best.values[name]) for name in names]
    for values in itertools.islice(itertools.product(*options), _MOST_ROUNDINGS):
        rounded = dict(zip(names, values, strict=True))
        design = problem.evaluate(best.values | rounded)
        if design.feasible and design.cost <= best.cost + _ROUNDING_LOSS * abs(best.cost):
            return rounded
    return {}


def _up_and_down(value: float) -> list[float]:
    """The short numbers on both sides, the nearer first."""
    ways = (ROUND_FLOOR, ROUND_CEILING)
    both = {float(Context(DESIGN_DIGITS, way).create_decimal(repr(value))) for way in ways}
    return sorted(both, key=lambda each: abs(each - value))
