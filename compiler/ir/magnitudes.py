"""Evaluates terms at levels so high that their parts overflow, by carrying logarithms beside the values."""

import functools
import math
from typing import Any, NamedTuple, assert_never

import numpy as np

from sojourn.compiler.ir.arrays import evaluate_over, operate
from sojourn.compiler.ir.evaluation import Evaluator
from sojourn.compiler.ir.terms import Operator, Term, is_operator, walk
from sojourn.grammar.base.array_types import Floats

_LARGEST_LOG = 690.0
"""Floating point holds exp(x) and exp(-x) with all their digits up to here."""
_LARGEST_FOR_LGAMMA = 1e300
"""`math.lgamma` raises an overflow not far past this."""


class Magnitude(NamedTuple):
    """A number that is `sign * exp(log)`. All three are NaN where it is undefined."""

    value: Any
    """Infinite or 0 where the number is out of range."""
    sign: Any
    log: Any


def magnitudes(term: Term, constants: Evaluator, states: Floats) -> Magnitude:
    """The term in each of the states, which are given one to a row."""
    with np.errstate(all="ignore"):
        plain = evaluate_over(term, constants, states.T.__getitem__, len(states))
        if np.isfinite(plain).all():
            return _of(plain)
        known: dict[Term, Magnitude] = {}
        for part in walk([term], lambda each: each.is_constant):
            if part.is_constant:
                known[part] = _of(np.full(len(states), constants.or_nan(part)))
            elif part.op == "var":
                known[part] = _of(states[:, part.value])
            else:
                known[part] = _operate(part, [known[arg] for arg in part.args])
    return known[term]


def values_in(term: Term, constants: Evaluator, states: Floats) -> Floats:
    """Like `evaluate_over`, but a result such as `exp(n) / (1 + exp(n))` survives its parts' overflow."""
    plain = evaluate_over(term, constants, states.T.__getitem__, len(states))
    return plain if np.isfinite(plain).all() else magnitudes(term, constants, states).value


def _of(value: Any) -> Magnitude:
    return Magnitude(value, np.sign(value), np.log(np.abs(value)))


def _from_log(sign: Any, log: Any) -> Magnitude:
    return Magnitude(sign * np.exp(log), sign, log)


def _either(condition: Any, one: Magnitude, other: Magnitude) -> Magnitude:
    return Magnitude(*(np.where(condition, a, b) for a, b in zip(one, other, strict=True)))


def _operate(term: Term, args: list[Magnitude]) -> Magnitude:
    """The plain result where it and all its arguments are in range, and elsewhere that from logarithms."""
    if term.op in ("if", "select"):
        branches = zip(*args[1:], strict=True)
        return Magnitude(*(operate(term, [args[0].value, *parts]) for parts in branches))
    plain = _of(operate(term, [arg.value for arg in args]))
    assert is_operator(term.op)
    wide = _in_logarithms(term.op, term, args)
    if wide is None:
        return plain
    in_range = [(np.abs(each.log) < _LARGEST_LOG) | (each.sign == 0) for each in (*args, wide)]
    return _either(np.logical_and.reduce(in_range), plain, wide)


def _in_logarithms(op: Operator, term: Term, args: list[Magnitude]) -> Magnitude | None:
    """The result from the arguments' signs and logarithms; None for an operator that they do not help."""
    a, b = args[0], args[-1]
    match op:
        case "add":
            return functools.reduce(_sum, args)
        case "sub":
            return _sum(a, _negated(b))
        case "mul":
            return functools.reduce(_product, args)
        case "div":
            return _from_log(a.sign / b.sign, a.log - b.log)
        case "pow":
            return _from_log(np.power(a.sign, b.value), np.where(b.sign == 0, 0, a.log * b.value))
        case "neg":
            return _negated(a)
        case "abs":
            return Magnitude(np.abs(a.value), np.abs(a.sign), a.log)
        case "min":
            return functools.reduce(_smaller, args)
        case "max":
            return functools.reduce(_larger, args)
        case "lt" | "le" | "eq" | "ne":
            return _of(operate(term, [_sum(a, _negated(b)).sign, 0.0]))
        case "floor" | "ceil":
            rounded = np.floor(a.value) if op == "floor" else np.ceil(a.value)
            return _either(a.log > _LARGEST_LOG, a, _of(rounded))
        case "sqrt":
            return _from_log(np.sqrt(a.sign), a.log / 2)
        case "exp":
            return _from_log(np.where(np.isnan(a.sign), np.nan, 1.0), a.value)
        case "log":
            return _of(np.where(a.sign > 0, a.log, np.nan))
        case "factorial":
            return _from_log(np.ones_like(a.value), _log_factorial(a.value))
        case "choose":
            return _choose(a, b)
        case "mod" | "and" | "or" | "not" | "if" | "whole" | "rest" | "sin" | "cos":
            return None
        case _:
            assert_never(op)


def _negated(a: Magnitude) -> Magnitude:
    return Magnitude(-a.value, -a.sign, a.log)


def _sum(a: Magnitude, b: Magnitude) -> Magnitude:
    """The log-sum-exp rule: both are scaled by the larger, so that neither overflows."""
    top = np.maximum(a.log, b.log)
    scaled = sum(each.sign * np.where(each.log == top, 1, np.exp(each.log - top)) for each in (a, b))
    return _from_log(np.sign(scaled), top + np.log(np.abs(scaled)))


def _product(a: Magnitude, b: Magnitude) -> Magnitude:
    return _from_log(a.sign * b.sign, a.log + b.log)


def _larger(a: Magnitude, b: Magnitude) -> Magnitude:
    return _either(np.isnan(a.sign) | (_sum(a, _negated(b)).sign >= 0), a, b)


def _smaller(a: Magnitude, b: Magnitude) -> Magnitude:
    return _negated(_larger(_negated(a), _negated(b)))


def _log_factorial(n: Any) -> Any:
    return np.array([math.lgamma(x + 1) if 0 <= x < _LARGEST_FOR_LGAMMA else math.nan for x in n.tolist()])


def _choose(n: Magnitude, k: Magnitude) -> Magnitude:
    log = _log_factorial(n.value) - _log_factorial(k.value) - _log_factorial(n.value - k.value)
    impossible = (k.value < 0) | (k.value > n.value)
    return _from_log(np.where(impossible, 0.0, 1.0), np.where(impossible, -np.inf, log))
