"""The slope of a measure by a parameter: exact where the chain allows, else by checked differences."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING

from sojourn.compiler.derivative import derivative
from sojourn.compiler.evaluation import Evaluator
from sojourn.compiler.flat import Query
from sojourn.compiler.instance import Instance
from sojourn.compiler.terms import Term
from sojourn.grammar.diagnostics import SojournError, SolveError
from sojourn.runtime import plans
from sojourn.runtime.combine import Answer
from sojourn.runtime.exact.differentiate import depends_on, switches_with
from sojourn.runtime.exact.method import Exact
from sojourn.runtime.exact.rewards import SLOPE_STEP
from sojourn.runtime.options import Options
from sojourn.runtime.requests import Estimate, question_of
from sojourn.runtime.results import Measure

if TYPE_CHECKING:
    from sojourn.runtime.solving import Solver

_FIRST_STEP, _MOST_STEPS = 0.02, 7
_SIMULATED_STEP = 0.1
_LOOSEST = 1e-4


def slope(solver: Solver, instance: Instance, query: Query) -> Answer:
    assert query.x and query.parameter
    measure, parameter = query.x, query.parameter

    def at(value: float) -> Measure:
        moved = Instance(instance.flat, Evaluator({**instance.constants.inputs, parameter.value: value}))
        return solver.measure(moved, measure)

    centre = at(instance.constants(parameter))
    if math.isinf(float(centre)):
        raise SolveError.at(query.span, "an infinite measure has no slope")
    if centre.method == "exact" and (
        estimate := _exact_slope(instance, measure.value, parameter, solver.options)
    ):
        return "exact", estimate
    return centre.method, _by_differences(
        at, centre, instance.constants(parameter), query, solver.options.numerical_tolerance
    )


def _exact_slope(instance: Instance, query: Query, parameter: Term, options: Options) -> Estimate | None:
    if query.kind in ("slope", "quantile") or switches_with(query.state_terms(), parameter):
        return None
    question = question_of(query, instance.constants)
    if query.time and question.time is not None and depends_on([query.time], parameter):
        if not question.time or query.start:
            return None
        pace = instance.constants(derivative(query.time, parameter))
        question = question._replace(time=complex(question.time, SLOPE_STEP * pace))
    if query.start and depends_on([query.start], parameter):
        return None
    try:
        reply = plans.answer(Exact(instance, options, slope_by=parameter), [question])[question]
    except SojournError:
        return None
    if isinstance(reply, SojournError) or not math.isfinite(abs(reply.value)):
        return None
    value, error = complex(reply.value).imag / SLOPE_STEP, reply.error / SLOPE_STEP
    if not error <= max(1e-7, 10 * options.numerical_tolerance) * (
        abs(value) + abs(reply.value) / (abs(instance.constants(parameter)) or 1)
    ):
        return None
    return Estimate(value, error, f"differentiated {reply.algorithm}")


def _by_differences(
    at: Callable[[float], Measure], centre: Measure, point: float, query: Query, tolerance: float
) -> Estimate:
    scale = abs(point) or 1.0
    if centre.method == "simulate":
        step = _SIMULATED_STEP * scale
        above, below = at(point + step), at(point - step)
        noise = math.hypot(above.error or 0, below.error or 0) / (2 * step)
        bend = abs(float(above) - 2 * float(centre) + float(below)) / step
        return Estimate(
            (float(above) - float(below)) / (2 * step),
            noise + _SIMULATED_STEP * bend,
            "central differences",
            centre.note,
        )
    sides = [_extrapolated(at, centre, point, side * _FIRST_STEP * scale, tolerance) for side in (1, -1)]
    found = [side for side in sides if side]
    if not found:
        raise SolveError.at(query.span, "the measure cannot be computed on either side of this value")
    value, error = min(found, key=lambda side: side[1])
    gap, size = abs(found[0][0] - found[-1][0]), abs(value) + abs(float(centre)) / scale
    if error > max(_LOOSEST, 10 * tolerance) * size or gap > 4 * (found[0][1] + found[-1][1]) + 1e-9 * size:
        raise SolveError.at(query.span, "the measure has no slope here: it has a kink or a jump")
    return Estimate(
        value,
        max(error, gap / 2),
        "extrapolated differences" + (" on one side" * (len(found) == 1)),
        centre.note,
    )


def _extrapolated(
    at: Callable[[float], Measure], centre: Measure, point: float, step: float, tolerance: float
) -> tuple[float, float] | None:
    """The entry of Richardson's table, over halving one-sided steps, that best fits its neighbours."""
    best: tuple[float, float] | None = None
    row: list[float] = []
    for _ in range(3 * _MOST_STEPS):
        step /= 2
        try:
            moved = at(point + step)
            new = [(float(moved) - float(centre)) / step]
        except SojournError:
            row = []
            continue
        if not math.isfinite(new[0]):
            return None
        for order, earlier in enumerate(row[:_MOST_STEPS], 1):
            new.append(new[-1] + (new[-1] - earlier) / (2**order - 1))
        noise = 4 * min((moved.error or 0) + (centre.error or 0), 1e-13 * abs(float(centre))) / abs(step)
        if len(row) > 1:
            error = 2 * max(abs(new[-1] - new[-2]), abs(new[-1] - row[-1])) + noise
            if best is None or error < best[1]:
                best = new[-1], error
            if best[1] <= max(3 * noise, tolerance * abs(best[0])) or error > 2 * best[1]:
                break
        row = new
    return best
