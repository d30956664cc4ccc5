"""A term over a duration's length T as a piecewise polynomial, on 0 <= T <= inf.

Sums, products, whole powers, comparisons, `if`, `min`, `max` and `abs` keep a term in that class, so its mean
follows from the duration's moments, tails and atoms.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial

from sojourn.compiler.ir.evaluation import Evaluator
from sojourn.compiler.ir.operators import close
from sojourn.compiler.ir.terms import COMPARISONS, Term, compute
from sojourn.grammar.base.diagnostics import SpecError
from sojourn.grammar.base.recursion import deep
from sojourn.grammar.base.refusals import NotCovered

Polynomial = tuple[float, ...]
"""Coefficients from the power 0 up. The last is not 0, unless it is the only one."""

_HIGHEST_DEGREE = 100
"""The moments of most durations overflow not far past this order."""
_MOST_PIECES = 2000
_NEARLY_REAL = 1e-7
"""A double root comes out with an imaginary part of about the square root of the rounding."""


class Piece(NamedTuple):
    """The term at the time `start`, and from there up to the next piece's start."""

    start: float
    at_start: float
    after: Polynomial


class _Turns(Exception):
    """A comparison or a choice in the term changes inside the interval that was tried."""

    def __init__(self, time: float) -> None:
        self.time = time


def pieces_of(term: Term, constants: Evaluator) -> list[Piece]:
    """They rise from 0, and the last starts at inf. Its `at_start` is NaN if the term has no value there."""
    pieces: list[Piece] = []
    ends = [math.inf]
    start = 0.0
    while ends:
        if len(pieces) + len(ends) > _MOST_PIECES:
            raise _not_polynomial(term)
        try:
            after = _Interval(constants, start, ends[-1]).polynomial(term)
        except _Turns as turn:
            ends.append(turn.time)
            continue
        pieces.append(Piece(start, value_at(term, constants, start), after))
        start = ends.pop()
    try:
        at_infinity = value_at(term, constants, math.inf)
    except SpecError:
        at_infinity = math.nan
    return [*pieces, Piece(math.inf, at_infinity, (at_infinity,))]


def value_at(term: Term, constants: Evaluator, length: float) -> float:
    """The term's value if the duration has this length."""
    return constants.given(lambda leaf: length)(term)


def shifted(coefficients: Polynomial, origin: float) -> Polynomial:
    """The same polynomial in powers of T - origin, by Taylor's formula."""
    return tuple(
        math.fsum(
            math.comb(power, order) * each * origin ** (power - order)
            for power, each in enumerate(coefficients)
            if power >= order
        )
        for order in range(len(coefficients))
    )


def roots_between(coefficients: Polynomial, low: float, high: float) -> list[float]:
    """The real zeros that lie inside by more than round-off, rising."""
    if len(coefficients) == 1 or not all(map(math.isfinite, coefficients)):
        return []
    if len(coefficients) == 2:
        roots = [-coefficients[0] / coefficients[1]]
    else:
        found = polynomial.polyroots(coefficients)
        roots = sorted(float(root.real) for root in found if abs(root.imag) <= _NEARLY_REAL * abs(root))
    return [root for root in roots if low < root < high and not (close(root, low) or close(root, high))]


class _Interval:
    """Terms as polynomials on low < T < high. Raises `_Turns` if they are not one polynomial there."""

    def __init__(self, constants: Evaluator, low: float, high: float) -> None:
        self._constants = constants
        self._low = low
        self._high = high
        self._known: dict[Term, Polynomial] = {}

    def polynomial(self, term: Term) -> Polynomial:
        if term.is_constant:
            return (self._constants(term),)
        if term not in self._known:
            self._known[term] = self._work_out(term)
        return self._known[term]

    @deep
    def _work_out(self, term: Term) -> Polynomial:
        if term.op == "duration":
            return (0.0, 1.0)
        if term.op == "if":
            condition, then, otherwise = term.args
            return self.polynomial(then if self.polynomial(condition)[0] else otherwise)
        if term.op in ("and", "or"):
            fold = all if term.op == "and" else any
            return (float(fold(self.polynomial(arg)[0] for arg in term.args)),)
        args = [self.polynomial(arg) for arg in term.args]
        if all(len(arg) == 1 for arg in args):
            return (value_at(term, self._constants, self._inside),)
        result = self._operation(term, args)
        if len(result) > _HIGHEST_DEGREE + 1 or any(map(math.isnan, result)):
            raise _not_polynomial(term)
        return result

    def _operation(self, term: Term, args: list[Polynomial]) -> Polynomial:
        first, last = args[0], args[-1]
        if term.op in COMPARISONS:
            return (compute(term.op, [self._sign(_difference(first, last)), 0.0]),)
        match term.op:
            case "add":
                return _trimmed(functools.reduce(polynomial.polyadd, map(np.array, args)))
            case "mul":
                return _trimmed(functools.reduce(np.convolve, map(np.array, args)))
            case "sub":
                return _difference(first, last)
            case "neg":
                return _difference((0.0,), first)
            case "abs":
                return first if self._sign(first) > 0 else _difference((0.0,), first)
            case "min":
                return functools.reduce(lambda a, b: a if self._sign(_difference(a, b)) < 0 else b, args)
            case "max":
                return functools.reduce(lambda a, b: a if self._sign(_difference(a, b)) > 0 else b, args)
            case "div" if len(last) == 1 and last[0]:
                return _trimmed(np.array(first) / last[0])
            case "pow" if len(last) == 1 and last[0].is_integer() and 0 <= last[0] <= _HIGHEST_DEGREE:
                return _trimmed(polynomial.polypow(first, int(last[0]), _HIGHEST_DEGREE))
            case _:
                raise _not_polynomial(term)

    @property
    def _inside(self) -> float:
        return (self._low + self._high) / 2 if self._high < math.inf else 2 * self._low + 1

    def _sign(self, coefficients: Polynomial) -> float:
        """Of a polynomial that keeps it over the whole interval."""
        if roots := roots_between(coefficients, self._low, self._high):
            raise _Turns(roots[0])
        return float(np.sign(polynomial.polyval(self._inside, coefficients)))


def _difference(a: Polynomial, b: Polynomial) -> Polynomial:
    return _trimmed(polynomial.polysub(a, b))


def _trimmed(coefficients: np.typing.ArrayLike) -> Polynomial:
    return tuple(np.trim_zeros(np.asarray(coefficients, float), "b").tolist()) or (0.0,)


def _not_polynomial(term: Term) -> NotCovered:
    return NotCovered.at(term.span, "this function of a duration is not made of polynomial pieces")
