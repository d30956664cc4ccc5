"""`mean`, `prob`, `var` and `density` of a duration, by a numerical method."""

import math
import sys

from sojourn.compiler.ir.terms import apply
from sojourn.grammar.base.diagnostics import SolveError
from sojourn.runtime.measures.functions.lengths import Lengths
from sojourn.runtime.measures.piecewise import pieces_of
from sojourn.runtime.measures.quantities import Quantity, Steps, derived, ratio
from sojourn.runtime.measures.requests import BoundQuery, DurationRequest


def mean(query: BoundQuery, is_sampled: bool) -> Steps[Quantity]:
    """E[x], for a function x of the length."""
    x = query.length.x.term
    [value] = yield from Lengths(query.length).means([x])
    return _within(value, 0.0, 1.0) if x.kind == "bool" else value


def variance(query: BoundQuery, is_sampled: bool) -> Steps[Quantity]:
    """E[x^2] - E[x]^2."""
    x = query.length.x.term
    first, second = yield from Lengths(query.length).means([x, apply("mul", x, x)])
    if second.value == math.inf:
        return second
    value = second.value - first.value**2
    remainder = first.error**2 + sys.float_info.epsilon * second.value
    return _within(
        derived(value, (second, 1.0), (first, -2 * first.value), remainder=remainder), 0.0, math.inf
    )


def density(query: BoundQuery, is_sampled: bool) -> Steps[Quantity]:
    """Of x = b + a T with a > 0, which is that of T at (t - b) / a, over a."""
    of = query.length
    offset, scale = scale_of(query)
    weight = yield from Lengths(of).weight()
    length = math.inf if query.time is None else (query.time - offset) / scale
    if not 0 <= length < math.inf:
        return derived(0.0, (weight, 0.0))
    [rate] = yield [DurationRequest("density", of.duration, length)]
    if math.isinf(rate.value):
        return rate
    return _within(ratio(derived(rate.value / scale, (rate, 1 / scale)), weight), 0.0, math.inf)


def scale_of(query: BoundQuery) -> tuple[float, float]:
    """b and a, for the density of x = b + a T. Any other x is refused."""
    first, *others = pieces_of(query.length.x.term, query.length.x.constants)
    if len(others) > 1 or len(first.after) != 2 or first.after[1] < 0:
        message = "a density is taken of a duration, which may be scaled or shifted but no more"
        raise SolveError.at(query.query.span, message)
    return first.after[0], first.after[1]


def _within(quantity: Quantity, low: float, high: float) -> Quantity:
    """Rounding may carry a value just past the range that it must lie in."""
    return quantity._replace(estimate=quantity.estimate._replace(value=min(max(quantity.value, low), high)))
