"""Bounds on smooth terms and their slopes over many intervals of time at once.

This is the interval arithmetic of Moore (1966), with slopes by the chain rule and without outward rounding.
"""

import functools
from typing import Any

import numpy as np

from sojourn.compiler.ir.terms import TIME, Term
from sojourn.compiler.varying.smooth import Smooth, parts_of
from sojourn.grammar.base.array_types import Floats

Bounds = tuple[Any, Any]
"""The lowest and the highest, each a number or an array."""
_Enclosure = tuple[Bounds, Bounds]
_ZERO: Bounds = (0.0, 0.0)


def enclosure(smooth: Smooth, left: Floats | float, right: Floats | float) -> _Enclosure:
    """Bounds on the value and on the slope, for each row between its `left` and its `right`."""
    found: dict[Term, _Enclosure] = {}
    with np.errstate(all="ignore"):
        for part in parts_of(smooth.term):
            if part.op == "time":
                found[part] = (left, right), (1.0, 1.0)
            elif not part.args:
                found[part] = (smooth.leaf(part),) * 2, _ZERO
            else:
                value, slope = _operate(part, [found[arg] for arg in part.args])
                found[part] = _widened(value), _widened(slope)
    return found[smooth.term]


def _operate(term: Term, args: list[_Enclosure]) -> _Enclosure:
    value, slope = args[0]
    match term.op:
        case "add":
            return functools.reduce(lambda a, b: (_plus(a[0], b[0]), _plus(a[1], b[1])), args)
        case "sub":
            return _plus(value, _minus(args[1][0])), _plus(slope, _minus(args[1][1]))
        case "neg":
            return _minus(value), _minus(slope)
        case "mul":
            return functools.reduce(_product, args)
        case "div":
            return _product(args[0], _power(args[1], -1.0))
        case "sqrt":
            return _power(args[0], 0.5)
        case "pow" if not term.args[1].uses & TIME:
            return _power(args[0], args[1][0][0])
        case "pow":
            return _exponential(_product(args[1], _logarithm(args[0])))
        case "exp":
            return _exponential(args[0])
        case "log":
            return _logarithm(args[0])
        case "sin":
            return _wave(value, np.sin, np.pi / 2), _times(_wave(value, np.cos, 0.0), slope)
        case "cos":
            return _wave(value, np.cos, 0.0), _times(_minus(_wave(value, np.sin, np.pi / 2)), slope)
    assert term.op == "if", f"{term} is not smooth"
    return _chosen(value[0], args[1][0], args[2][0]), _chosen(value[0], args[1][1], args[2][1])


def _widened(bounds: Bounds) -> Bounds:
    """An end that is undefined, as infinity less infinity is, says nothing."""
    return np.fmax(bounds[0], -np.inf), np.fmin(bounds[1], np.inf)


def _chosen(condition: Any, then: Bounds, otherwise: Bounds) -> Bounds:
    return np.where(condition, then[0], otherwise[0]), np.where(condition, then[1], otherwise[1])


def _plus(a: Bounds, b: Bounds) -> Bounds:
    return a[0] + b[0], a[1] + b[1]


def _minus(a: Bounds) -> Bounds:
    return -a[1], -a[0]


def _times(a: Bounds, b: Bounds) -> Bounds:
    """The extremes lie at corners. An end of 0 times an infinite end counts as 0."""
    corners = [np.where((x == 0) | (y == 0), 0.0, x * y) for x in a for y in b]
    return functools.reduce(np.minimum, corners), functools.reduce(np.maximum, corners)


def _product(a: _Enclosure, b: _Enclosure) -> _Enclosure:
    return _times(a[0], b[0]), _plus(_times(a[0], b[1]), _times(a[1], b[0]))


def _power(base: _Enclosure, exponent: Any) -> _Enclosure:
    value, slope = base
    outer = _times((exponent, exponent), _raised(value, exponent - 1))
    return _raised(value, exponent), _times(outer, slope)


def _raised(base: Bounds, exponent: Any) -> Bounds:
    """A power is monotone on either side of 0, and is defined below 0 only if its exponent is whole."""
    is_whole = exponent == np.round(exponent)
    low: Any = np.where(is_whole, base[0], np.maximum(base[0], 0))
    high: Any = np.where(is_whole, base[1], np.maximum(base[1], 0))
    # The sign of a zero says from which side a pole is met.
    low = np.where(low == 0, 0.0, low)
    high = np.where((high == 0) & (low < 0), -0.0, high)
    has_zero = (low < 0) & (high > 0)
    points = [low, high, np.where(has_zero, 0.0, low), np.where(has_zero, -0.0, low)]
    values = [np.power(point, exponent) for point in points]
    return functools.reduce(np.minimum, values), functools.reduce(np.maximum, values)


def _exponential(argument: _Enclosure) -> _Enclosure:
    (low, high), slope = argument
    value = np.exp(low), np.exp(high)
    return value, _times(value, slope)


def _logarithm(argument: _Enclosure) -> _Enclosure:
    (low, high), slope = argument
    low, high = np.maximum(low, 0), np.maximum(high, 0)
    return (np.log(low), np.log(high)), _times((1 / high, 1 / low), slope)


def _wave(angle: Bounds, function: np.ufunc, crest: float) -> Bounds:
    """Of a sine or cosine, which is 1 at the angle `crest`."""
    low, high = angle

    def passes(phase: float) -> Any:
        first = np.ceil((low - phase) / (2 * np.pi))
        return first <= np.floor((high - phase) / (2 * np.pi))

    ends = function(low), function(high)
    return np.where(passes(crest + np.pi), -1.0, np.minimum(*ends)), np.where(
        passes(crest), 1.0, np.maximum(*ends)
    )
