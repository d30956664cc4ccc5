"""Smooth functions of a duration's length on one interval, built so that they cannot hide a spike.

`exp`, `log` and powers are taken only of what is known to be monotone there. So they are monotone too, and
whatever they do between two points shows at those points. Ranges are found by interval arithmetic (Moore
(1966)).
"""

import itertools
import math
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal, assert_never

from sojourn.compiler.ir.operators import LARGEST_EXPONENT, close
from sojourn.grammar.base import cost
from sojourn.runtime.measures import polynomials
from sojourn.runtime.measures.polynomials import Exact

Range = tuple[float, float]

_ROUNDING = 2 * sys.float_info.epsilon
"""The most by which one operation is off, relatively."""
_STEP_SECONDS = 1e-5
"""To find the range of one operation."""


@dataclass(frozen=True, eq=False)
class Curve:
    """An operation on other curves. A `pow` has a constant exponent, and a base that is not negative."""

    op: Literal["polynomial", "add", "mul", "exp", "log", "pow"]
    direction: int | None
    """1 if it rises, -1 if it falls, 0 if it is constant, and None if none of these is known."""
    args: tuple["Curve", ...] = ()
    coefficients: Exact = ()
    turns: tuple[float, ...] = ()
    """Where a polynomial turns."""
    exponent: float = 1.0

    def at(self, time: float) -> float:
        """The value, or the limit if there is none."""
        return self.range(time, time)[0]

    def rounding(self, time: float) -> float:
        """A bound on the error of `at`."""
        least, most = self.range(time, time, _ROUNDING)
        return most - least

    def range(self, low: float, high: float, slack: float = 0.0) -> Range:
        """Bounds on the values from `low` to `high`, with each operation widened by the relative `slack`."""
        cost.charge(_STEP_SECONDS * (1 + len(self.coefficients)), "evaluating a function of a duration")
        values = self._extremes(low, high, [arg.range(low, high, slack) for arg in self.args])
        if any(map(math.isnan, values)):
            return -math.inf, math.inf
        least, most = min(values), max(values)
        return least * (1 - math.copysign(slack, least)), most * (1 + math.copysign(slack, most))

    def parts(self) -> Iterator["Curve"]:
        """Its exponentials, logarithms and powers."""
        if len(self.args) == 1:
            yield self
        for arg in self.args:
            yield from arg.parts()

    def _extremes(self, low: float, high: float, args: list[Range]) -> list[float]:
        match self.op:
            case "polynomial":
                times = {low, high, *(turn for turn in self.turns if low < turn < high)}
                return [polynomials.value_at(self.coefficients, time) for time in times]
            case "add":
                return [a + b for a, b in zip(*args, strict=True)]
            case "mul":
                return [a * b if a and b else 0.0 for a, b in itertools.product(*args)]
            case "exp":
                return [math.exp(x) if x < LARGEST_EXPONENT else math.inf for x in args[0]]
            case "log":
                return [math.log(x) if x > 0 else -math.inf for x in args[0]]
            case "pow":
                return [_power(max(x, 0.0), self.exponent) for x in args[0]]
            case _:
                assert_never(self.op)


def of_polynomial(coefficients: Exact, low: float, high: float) -> Curve:
    """The polynomial between these lengths."""
    slope = polynomials.derivative(coefficients)
    turns = tuple(polynomials.crossings(slope, low, high))
    direction = None if turns else polynomials.sign_at(slope, polynomials.inside(low, high))
    return Curve("polynomial", direction, coefficients=coefficients, turns=turns)


def added(a: Curve, b: Curve) -> Curve:
    """a + b."""
    return Curve("add", _joint(a.direction, b.direction), (a, b))


def multiplied(a: Curve, b: Curve, low: float, high: float) -> Curve:
    """a b between these lengths, where it moves as a' b + a b' does."""
    direction = _joint(_moves(a, b.range(low, high)), _moves(b, a.range(low, high)))
    return Curve("mul", direction, (a, b))


def crossing(a: Curve, b: Curve, direction: int, low: float, high: float) -> float:
    """Where a - b, which moves in this direction, is 0.

    Rounding can keep it at 0 over many floats. An atom there is most likely at the shortest decimal.
    """
    high = min(high, sys.float_info.max)
    first = polynomials.first_without(lambda time: direction * (a.at(time) - b.at(time)) < 0, low, high)
    last = polynomials.first_without(lambda time: direction * (a.at(time) - b.at(time)) <= 0, low, high)
    for end in (low, high):
        if close(a.at(end), b.at(end)):
            return end
    middle = polynomials.inside(first, last)
    decimals = (float(f"{middle:.{digits}g}") for digits in range(1, sys.float_info.dig))
    return next((time for time in decimals if low < time < high and close(a.at(time), b.at(time))), middle)


def _moves(curve: Curve, factor: Range) -> int | None:
    """The sign of the curve's slope times a factor in this range."""
    if not curve.direction or factor[0] >= 0:
        return curve.direction
    return -curve.direction if factor[1] <= 0 else None


def _joint(a: int | None, b: int | None) -> int | None:
    """The sign of a sum, from those of its terms."""
    return None if a is None or b is None or a * b < 0 else a or b


def _power(base: float, exponent: float) -> float:
    try:
        return math.pow(base, exponent)
    except (OverflowError, ValueError):
        return math.inf
