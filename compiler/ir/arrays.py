"""Evaluates terms over many states at once with NumPy. Undefined values are NaN, as in operators.py."""

import functools
from collections.abc import Callable
from typing import Any, assert_never

import numpy as np

from sojourn.compiler.ir.evaluation import Evaluator
from sojourn.compiler.ir.operators import MOST_ROUND_OFF, ROUND_OFF
from sojourn.compiler.ir.terms import OPERATORS, VARIADIC, Comparison, Operator, Term, is_operator, walk
from sojourn.grammar.base.array_types import Floats
from sojourn.grammar.base.limits import WHOLE_NUMBER


def evaluate_over(
    term: Term, constants: Evaluator, column: Callable[[int], Floats], size: int, time: Floats | None = None
) -> Floats:
    """The term's value in each of `size` states, where `column(i)` holds their values of variable `i`.

    A term that reads `time` needs it, as an array that broadcasts with the columns.
    """
    order = _order(term)
    # An array is dropped after its last use, so that a long formula holds few at a time.
    last_use = {arg: part for part in order for arg in part.args}
    values: dict[Term, Any] = {}
    with np.errstate(all="ignore"):
        for part in order:
            if part.is_constant:
                values[part] = np.float64(constants.or_nan(part))
            elif part.op == "var":
                values[part] = column(part.value)
            elif part.op == "time":
                assert time is not None, f"{term} needs a time"
                values[part] = time
            else:
                values[part] = operate(part, [values[arg] for arg in part.args])
                for arg in part.args:
                    if last_use[arg] is part:
                        values.pop(arg, None)
    result: Floats = values[term]
    return result if result.ndim else np.full(size, result)


def values_at(term: Term, constants: Evaluator, x: Floats) -> Floats:
    """The term of a model with one variable, at each of its values."""
    return evaluate_over(term, constants, lambda _: x.ravel(), x.size).reshape(x.shape)


@functools.lru_cache(maxsize=256)
def _order(term: Term) -> list[Term]:
    return walk([term], lambda part: part.is_constant)


def operate(term: Term, args: list[Any]) -> Any:
    """One operator or `select`, on arguments that are arrays or numbers and that broadcast together."""
    if term.op == "select" and all(isinstance(item, float) for item in args[1:]):
        place = args[0] - term.value
        is_inside = (place >= 0) & (place < len(args) - 1)
        return np.array([*args[1:], np.nan])[np.where(is_inside, place, -1).astype(int)]
    if term.op == "select":
        result = np.full(np.broadcast_shapes(*set(map(np.shape, args))), np.nan)
        for index, item in enumerate(args[1:], term.value):
            np.copyto(result, item, where=args[0] == index)
        return result
    assert is_operator(term.op), f"{term} has no value in a state"
    function = _elementwise(term.op)
    return functools.reduce(function, args) if term.op in VARIADIC else function(*args)


@functools.cache
def _elementwise(op: Operator) -> Callable[..., Any]:
    """The twin for arrays of the operator's function in operators.py."""
    match op:
        case "add":
            return np.add
        case "sub":
            return np.subtract
        case "mul":
            return np.multiply
        case "div":
            return lambda a, b: np.where(b == 0, np.nan, a / b)
        case "pow":
            return _power
        case "neg":
            return np.negative
        case "abs":
            return np.abs
        case "min":
            return np.minimum
        case "max":
            return np.maximum
        case "lt" | "le" | "eq" | "ne":
            return functools.partial(_compare, op)
        case "and":
            return lambda a, b: np.where(a == 1, b, a)
        case "or":
            return lambda a, b: np.where(a == 0, b, a)
        case "not":
            return lambda a: 1.0 - a
        case "if":
            return lambda c, a, b: np.where(c == 1, a, np.where(c == 0, b, np.nan))
        case "floor":
            return _floor
        case "ceil":
            return lambda a: 0.0 - _floor(-a)
        case "whole":
            return _whole
        case "sqrt":
            return np.sqrt
        case "exp":
            return lambda a: np.where(np.isinf(np.exp(a)) & np.isfinite(a), np.nan, np.exp(a))
        case "log":
            return lambda a: np.where(a > 0, np.log(a), np.nan)
        case "sin":
            return np.sin
        case "cos":
            return np.cos
        case "mod":
            return _modulo
        case "factorial" | "choose" | "rest":
            return functools.partial(_by_distinct_values, OPERATORS[op].function)
        case _:
            assert_never(op)


def _close(a: Any, b: Any) -> Any:
    return (a == b) | (np.abs(a - b) < np.minimum(ROUND_OFF * np.abs(b), MOST_ROUND_OFF))


def _compare(op: Comparison, a: Any, b: Any) -> Any:
    same = _close(a, b)
    match op:
        case "eq":
            holds = same
        case "ne":
            holds = ~same
        case "le":
            holds = (a < b) | same
        case "lt":
            holds = (a < b) & ~same
        case _:
            assert_never(op)
    return np.where(np.isnan(a) | np.isnan(b), np.nan, holds)


def _floor(a: Any) -> Any:
    below = np.floor(a)
    return below + _close(a, below + 1)


def _whole(a: Any) -> Any:
    below = _floor(a)
    return np.where(_close(a, below) & (np.abs(a) < WHOLE_NUMBER), below, np.nan)


def _modulo(a: Any, b: Any) -> Any:
    taken = _floor(a / b) * b
    is_defined = (b != 0) & (np.abs(a) < WHOLE_NUMBER) & np.isfinite(b)
    return np.where(is_defined, np.where(_close(a, taken), 0.0, a - taken), np.nan)


def _power(a: Any, b: Any) -> Any:
    result = np.power(a, np.where(a < 0, _whole(b), b))
    undefined = np.isnan(a) | np.isnan(b) | (np.isinf(result) & np.isfinite(a) & np.isfinite(b))
    return np.where(undefined, np.nan, result)


def _by_distinct_values(function: Callable[..., float], *args: Any) -> Any:
    """Call a function of one or two numbers once for each distinct input.

    A pair is packed into a complex number, which `np.unique` sorts far faster than rows.
    """
    packed = np.empty(np.broadcast_shapes(*map(np.shape, args)), complex)
    packed.real, packed.imag = args[0], args[-1]
    distinct, position = np.unique(packed, return_inverse=True)
    return np.array([function(*(pair.real, pair.imag)[: len(args)]) for pair in distinct.tolist()])[position]
