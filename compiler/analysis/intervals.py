"""Interval arithmetic on terms: the natural interval extension of Moore (1966), without outward rounding."""

import math
from collections.abc import Callable
from typing import assert_never

from sojourn.compiler.ir.operators import LARGEST_EXPONENT
from sojourn.compiler.ir.terms import Term, walk

Interval = tuple[float, float]
_ANYTHING = (-math.inf, math.inf)


def bounds_of(term: Term, constant: Callable[[Term], float], range_of: Callable[[int], Interval]) -> Interval:
    """An interval that holds every value of the term while the variables stay in their ranges."""
    bounds: dict[Term, Interval] = {}
    for part in walk([term], lambda each: each.is_constant):
        if part.is_constant:
            bounds[part] = _ANYTHING if part.op == "fault" and part is not term else (constant(part),) * 2
        elif part.op == "var":
            bounds[part] = range_of(part.value)
        else:
            low, high = _operate(part, [bounds[arg] for arg in part.args])
            bounds[part] = (low, high) if low <= high else _ANYTHING
    return bounds[term]


def _operate(term: Term, args: list[Interval]) -> Interval:
    if term.kind == "bool":
        return 0.0, 1.0
    lows = [low for low, _ in args]
    highs = [high for _, high in args]
    match term.op:
        case "lt" | "le" | "eq" | "ne" | "and" | "or" | "not":
            return 0.0, 1.0
        case "add":
            return sum(lows), sum(highs)
        case "sub":
            return lows[0] - highs[1], highs[0] - lows[1]
        case "neg":
            return -highs[0], -lows[0]
        case "abs":
            return 0.0, max(-lows[0], highs[0])
        case "min":
            return min(lows), min(highs)
        case "max":
            return max(lows), max(highs)
        case "if" | "select":
            return min(lows[1:]), max(highs[1:])
        case "whole":
            return args[0]
        case "floor" | "ceil":
            return lows[0] - 1, highs[0] + 1
        case "mod":
            return min(lows[1], 0.0), max(highs[1], 0.0)
        case "mul":
            return _product(args)
        case "div":
            return _product([args[0], (1 / highs[1], 1 / lows[1])]) if lows[1] > 0 else _ANYTHING
        case "sin" | "cos":
            return -1.0, 1.0
        case "time":
            return 0.0, math.inf
        case "exp":
            return _exponential(lows[0]), _exponential(highs[0])
        case "sqrt":
            return math.sqrt(max(lows[0], 0)), math.sqrt(max(highs[0], 0))
        case "pow" if lows[0] >= 0 or (lows[1] == highs[1] and lows[1] % 2 == 0):
            return 0.0, math.inf
        case "pow" | "log" | "factorial" | "choose" | "rest":
            return _ANYTHING
        case "const" | "var" | "param" | "unless_set" | "draw" | "query" | "duration" | "place" | "fault":
            return _ANYTHING
        case _:
            assert_never(term.op)


def _exponential(x: float) -> float:
    return math.exp(x) if x <= LARGEST_EXPONENT else math.inf


def _product(factors: list[Interval]) -> Interval:
    """The extremes lie at corners. An end of 0 times an infinite end counts as 0."""
    result = factors[0]
    for factor in factors[1:]:
        corners = [a * b if a and b else 0.0 for a in result for b in factor]
        result = min(corners), max(corners)
    return result
