"""Finds a period that is not declared, as that of `time % 24` or of `sin(2 * pi * time / 24)`.

Each part is shown to be a multiple of `time` plus a function that repeats, or the search gives up.
"""

import math
from collections.abc import Iterable
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from sojourn.compiler.ir.evaluation import Evaluator
from sojourn.compiler.ir.operators import ROUND_OFF
from sojourn.compiler.ir.terms import TIME, Term, walk
from sojourn.compiler.varying.switches import merged

_MOST_TURNS = 1000
"""Of the shorter of two periods in their common one. More would be a coincidence of round-off."""


class _Trend(NamedTuple):
    """That of a term which is `slope * time` plus a function with this period, or 0 if it is constant."""

    slope: float
    period: float


_STEADY = _Trend(0.0, 0.0)
_UNKNOWN = _Trend(math.nan, math.nan)


def hidden_period(terms: Iterable[tuple[Term, Evaluator]]) -> float | None:
    """A time after which all the terms repeat in every state, if one shows in how they are written."""
    trends = [_trend(term, constants) for term, constants in terms]
    period = _common(trend.period for trend in trends)
    if any(trend.slope != 0 for trend in trends) or not period > 0:
        return None
    return float(merged(np.array([period]))[0])


def _trend(term: Term, constants: Evaluator) -> _Trend:
    trends: dict[Term, _Trend] = {}
    for part in walk([term], lambda each: not each.uses & TIME):
        args = [trends[arg] for arg in part.args] if part.uses & TIME else []
        trends[part] = _operate(part, args, constants) if part.uses & TIME else _STEADY
    return trends[term]


def _operate(term: Term, args: list[_Trend], constants: Evaluator) -> _Trend:
    if term.op == "time":
        return _Trend(1.0, 0.0)
    slopes = [arg.slope for arg in args]
    period = _common(arg.period for arg in args)
    if not any(slopes):
        return _Trend(0.0, period)
    numbers = [constants.or_nan(arg) for arg in term.args if arg.is_constant]
    is_scaled = len(numbers) == len(args) - 1 and all(numbers)
    match term.op:
        case "add":
            return _Trend(_cancelled(slopes), period)
        case "sub":
            return _Trend(_cancelled([slopes[0], -slopes[1]]), period)
        case "neg":
            return _Trend(-slopes[0], period)
        case "whole":
            return args[0]
        case "mul" if is_scaled:
            return _Trend(sum(slopes) * math.prod(numbers), period)
        case "div" if is_scaled and slopes[0]:
            return _Trend(slopes[0] / numbers[0], period)
        case "mod" if is_scaled and slopes[0]:
            return _Trend(0.0, _common([period, abs(numbers[0] / slopes[0])]))
        case "floor" | "ceil":
            return _Trend(slopes[0], _common([period, abs(1 / slopes[0])]))
        case "sin" | "cos":
            return _Trend(0.0, _common([period, abs(2 * math.pi / slopes[0])]))
    return _UNKNOWN


def _cancelled(slopes: list[float]) -> float:
    total = sum(slopes)
    return 0.0 if abs(total) <= ROUND_OFF * max(map(abs, slopes)) else total


def _common(periods: Iterable[float]) -> float:
    """The least common multiple of those that are not 0, up to round-off; NaN if there is none."""
    common = 0.0
    for period in filter(None, periods):
        if not math.isfinite(period):
            return math.nan
        short, long = sorted([common or period, period])
        ratio = Fraction(long / short).limit_denominator(_MOST_TURNS)
        if abs(ratio - long / short) > ROUND_OFF * ratio:
            return math.nan
        common = long * ratio.denominator
    return common
