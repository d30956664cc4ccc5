"""Affine arithmetic: numbers that know their error, and which sources it comes from.

A number is x = centre + sum(parts[s] * e_s) + rest * e, where each e is unknown and lies in -1..1. Errors
from one source cancel as they should, and whatever an operation leaves out of its linear part is bounded and
added to `rest`. See de Figueiredo and Stolfi (2004).

Centres are decimals at the precision of the current context, so 1 - (1 - 1e-40) can keep its digits.
"""

import decimal
from collections.abc import Callable, Hashable, Iterable, Sequence
from decimal import Decimal
from typing import NamedTuple

_ZERO, _ONE = Decimal(0), Decimal(1)
_FLOAT_ROUND_OFF = Decimal(2) ** -52


class Affine(NamedTuple):
    """A number with its error."""

    centre: Decimal
    parts: dict[Hashable, Decimal]
    rest: Decimal = _ZERO
    is_estimate: bool = False
    """Whether a solver's error is in it, as opposed to round-off alone."""

    @property
    def radius(self) -> Decimal:
        """The most by which the true value can differ from the centre."""
        return sum(map(abs, self.parts.values()), self.rest)

    @property
    def ends(self) -> tuple[Decimal, Decimal]:
        """The least and the greatest value that it may have."""
        radius = self.radius
        return self.centre - radius, self.centre + radius

    @property
    def may_be_zero(self) -> bool:
        """Whether 0 lies within its error."""
        return abs(self.centre) <= self.radius


def exactly(value: Decimal | float) -> Affine:
    """A number with no error."""
    return Affine(Decimal(value), {})


def total(numbers: Sequence[Affine]) -> Affine:
    """The sum, in which errors from one source cancel."""
    centre = sum((each.centre for each in numbers), _ZERO)
    size = max(abs(each.centre) for each in numbers) * len(numbers)
    return _linearised(centre, [(each, _ONE) for each in numbers], _round_off(size))


def negative(x: Affine) -> Affine:
    """The number with its sign changed."""
    return x._replace(centre=x.centre.copy_negate(), parts={s: -part for s, part in x.parts.items()})


def difference(x: Affine, y: Affine) -> Affine:
    """x - y; exactly 0 if they are one object."""
    return exactly(0) if x is y else total([x, negative(y)])


def product(x: Affine, y: Affine) -> Affine:
    """(a + dx)(b + dy) = ab + b dx + a dy, which leaves out dx dy."""
    centre = x.centre * y.centre
    return _linearised(centre, [(x, y.centre), (y, x.centre)], x.radius * y.radius + _round_off(centre))


def quotient(x: Affine, y: Affine) -> Affine:
    """(a + dx) / (b + dy) = q + d - d dy / (b + dy), where q = a / b and d = (dx - q dy) / b.

    The divisor's interval must not hold 0.
    """
    centre = x.centre / y.centre
    linear = _linearised(centre, [(x, 1 / y.centre), (y, -centre / y.centre)], _round_off(centre))
    left_out = linear.radius * y.radius / (abs(y.centre) - y.radius)
    return linear._replace(rest=linear.rest + left_out)


def curved(x: Affine, function: Callable[[Decimal], Decimal], slope: Callable[[Decimal], Decimal]) -> Affine:
    """A function that is convex or concave over x's interval, so furthest from its tangent at an end."""
    centre = function(x.centre)
    if not x.radius:
        return Affine(centre, {}, _round_off(centre), x.is_estimate)
    tangent = slope(x.centre)
    left_out = max(abs(function(end) - centre - tangent * (end - x.centre)) for end in x.ends)
    return _linearised(centre, [(x, tangent)], left_out + _round_off(centre))


def waved(x: Affine, value: float, slope: float) -> Affine:
    """The sine or cosine, from its `value` and `slope` at x's centre. Its curvature is at most 1."""
    # The centre was rounded to a float, and so was the result.
    rounding = (abs(x.centre * Decimal(slope)) + abs(Decimal(value))) * _FLOAT_ROUND_OFF
    left_out = (x.radius + abs(x.centre) * _FLOAT_ROUND_OFF) ** 2 / 2
    return _linearised(Decimal(value), [(x, Decimal(slope))], left_out + rounding)


def spanning(centre: Decimal, values: Iterable[Decimal]) -> Affine:
    """A number at `centre` that may be any of the values, or anything between them."""
    return Affine(centre, {}, max(abs(value - centre) for value in values), True)


def _linearised(centre: Decimal, slopes: list[tuple[Affine, Decimal]], left_out: Decimal) -> Affine:
    parts: dict[Hashable, Decimal] = {}
    rest = left_out
    for operand, slope in slopes:
        rest += abs(slope) * operand.rest
        for source, part in operand.parts.items():
            parts[source] = parts.get(source, _ZERO) + slope * part
    return Affine(centre, parts, rest, any(operand.is_estimate for operand, _ in slopes))


def _round_off(size: Decimal) -> Decimal:
    """A bound on the rounding of a result of this size. It is 0 for as long as nothing has been rounded."""
    context = decimal.getcontext()
    return abs(size).scaleb(2 - context.prec) if context.flags[decimal.Inexact] else _ZERO
