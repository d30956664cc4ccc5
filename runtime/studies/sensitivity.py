"""Which parameters a measure depends on most."""

import math
from dataclasses import dataclass, replace

from sojourn.compiler.frontend.checked import CheckedModel
from sojourn.compiler.frontend.declarations import labelled
from sojourn.compiler.ir.derivative import derivative
from sojourn.compiler.ir.instance import Instance
from sojourn.compiler.ir.measures import Query
from sojourn.compiler.ir.terms import Term, walk
from sojourn.grammar.base.diagnostics import SolveError
from sojourn.runtime.measures.combine import written_queries
from sojourn.runtime.options import Options
from sojourn.runtime.planner.solver import Solver
from sojourn.runtime.results import Measure, Result
from sojourn.runtime.studies.ranges import Point

_RANKED_DIGITS = 9
"""Elasticities that agree to so many digits keep the spec's order, rather than that of their round-off."""


@dataclass(frozen=True)
class Sensitivity:
    """How a measure responds to one parameter, at that parameter's `value`."""

    parameter: str
    value: float
    slope: Measure
    elasticity: Measure
    """The percentage change in the measure for a change of one per cent in the parameter."""


@dataclass(frozen=True)
class Sensitivities:
    """How one measure responds to each of the parameters."""

    measure: str
    value: Measure
    rows: tuple[Sensitivity, ...]
    """The largest elasticity first. Real parameters that the measure cannot depend on are left out."""
    result: Result
    """The measure itself, with its warnings."""


def sensitivities(model: CheckedModel, name: str, overrides: Point, options: Options) -> Sensitivities:
    """The slope and the elasticity of the measure `name` in every real parameter that it may depend on."""
    solver = Solver(model, [name], options)
    instance = model.bind(overrides)
    flat = instance.flat
    if name not in flat.measures:
        raise SolveError.at(
            None, f"`{name}` is not a single measure", "name one member of a family, as in `load[1]`"
        )
    term = flat.measures[name]
    (result,) = solver.solve_alike([instance])
    centre = result[name]
    if not math.isfinite(float(centre)):
        raise SolveError.at(None, f"`{name}` is infinite here, so it has no slopes")
    rows = []
    for label, parameter in _real_parameters(instance, term).items():
        slope = solver.measure(instance, derivative(term, parameter))
        value = instance.constants(parameter)
        rows.append(Sensitivity(label, value, slope, _elasticity(slope, value, centre)))
    rows.sort(key=lambda row: -float(f"{abs(row.elasticity.value or 0):.{_RANKED_DIGITS}g}"))
    return Sensitivities(name, centre, tuple(rows), result)


def _real_parameters(instance: Instance, measure: Term) -> dict[str, Term]:
    """By label, those that appear in the measure or in the model's dynamics."""
    flat = instance.flat
    in_queries = [part for query in written_queries(measure) for part in _terms_of(query)]
    involved = set(walk([measure, *flat.dynamic_constants, *in_queries]))
    return {
        label: parameter
        for name, value in flat.parameters.items()
        for label, parameter in labelled(name, value).items()
        if parameter.kind == "real" and parameter in involved
    }


def _terms_of(query: Query) -> list[Term]:
    fields = [*vars(query).values(), *(query.of_duration or ())]
    terms = [*query.state_terms(), *(term for term in fields if isinstance(term, Term))]
    return terms + [part for term in terms for inner in written_queries(term) for part in _terms_of(inner)]


def _elasticity(slope: Measure, parameter: float, centre: Measure) -> Measure:
    """(p / f) df/dp, with the errors of the slope and of the measure f carried to first order."""
    if slope.value is None or not centre.value:
        failure = slope.failure or SolveError.at(None, "the measure is 0 here")
        return replace(slope, value=None, error=None, failure=failure)
    value = slope.value * parameter / centre.value + 0.0  # Adding 0.0 turns -0.0 into 0.0.
    error = ((slope.error or 0) * abs(parameter) + abs(value) * (centre.error or 0)) / abs(centre.value)
    return replace(slope, value=value, error=error)
