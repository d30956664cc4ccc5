"""A term over a duration's length T as a piecewise polynomial, on 0 <= T <= inf.

Sums, products, whole powers, comparisons, `if`, `min`, `max` and `abs` keep a term in that class, so its mean
follows from the duration's moments, tails and atoms.
"""

import functools
import math
import sys
from fractions import Fraction
from typing import NamedTuple

from sojourn.compiler.ir.evaluation import Evaluator
from sojourn.compiler.ir.operators import close
from sojourn.compiler.ir.simplify import rewritten
from sojourn.compiler.ir.terms import COMPARISONS, ZERO, Term, compute
from sojourn.grammar.base.diagnostics import SpecError
from sojourn.grammar.base.recursion import deep
from sojourn.grammar.base.refusals import NotCovered
from sojourn.runtime.measures import polynomials
from sojourn.runtime.measures.polynomials import Exact

Polynomial = tuple[float, ...]
"""Coefficients from the power 0 up. The last is not 0, unless it is the only one."""
_Form = Exact | float
"""A term on an interval: a polynomial of degree 1 or more, or else a number, which may be infinite."""

_HIGHEST_DEGREE = 100
"""The moments of most durations overflow not far past this order."""
_MOST_PIECES = 2000


class Piece(NamedTuple):
    """The term at the time `start`, and from there up to the next piece's start."""

    start: float
    at_start: float
    after: Polynomial
    exact: Exact = ()
    """`after` before it was rounded, if it is not constant."""

    def about(self, origin: float) -> Polynomial:
        """`after` in powers of T - origin, each coefficient right to its last digit."""
        return polynomials.rounded(polynomials.shifted(self.exact, origin)) if self.exact else self.after


class _Turns(Exception):
    """A comparison or a choice in the term changes inside the interval that was tried."""

    def __init__(self, time: float) -> None:
        self.time = time


def pieces_of(term: Term, constants: Evaluator) -> list[Piece]:
    """The term's pieces, rising from 0. The last starts at inf, and is NaN if the term has no value there."""
    pieces: list[Piece] = []
    ends = [math.inf]
    start = 0.0
    while ends:
        if len(pieces) + len(ends) > _MOST_PIECES:
            raise _not_polynomial(term)
        try:
            form = _Interval(constants, start, ends[-1]).form(term)
        except _Turns as turn:
            ends.append(turn.time)
            continue
        at_start = value_at(term, constants, start)
        if isinstance(form, tuple):
            pieces.append(Piece(start, at_start, polynomials.rounded(form), form))
        else:
            pieces.append(Piece(start, at_start, (form,)))
        start = ends.pop()
    try:
        at_infinity = value_at(term, constants, math.inf)
    except SpecError:
        at_infinity = math.nan
    return [*pieces, Piece(math.inf, at_infinity, (at_infinity,))]


def value_at(term: Term, constants: Evaluator, length: float) -> float:
    """The term's value if the duration has this length."""
    evaluate = constants.given(lambda leaf: length)

    def without_endless(part: Term, args: list[Term]) -> Term | None:
        """T * (T < inf) stands for the part of a mean that comes from the passages that end."""
        fails = part.op == "mul" and any(arg.kind == "bool" and evaluate.or_nan(arg) == 0 for arg in args)
        return ZERO if fails else None

    return evaluate(rewritten(term, without_endless) if length == math.inf else term)


def inside(low: float, high: float) -> float:
    """A length between the two, of which the second may be infinite."""
    return low / 2 + high / 2 if high < math.inf else min(2 * low + 1, sys.float_info.max)


class _Interval:
    """Terms as polynomials on low < T < high. Raises `_Turns` if they are not one polynomial there."""

    def __init__(self, constants: Evaluator, low: float, high: float) -> None:
        self._constants = constants
        self._low = low
        self._high = high
        self._known: dict[Term, _Form] = {}

    def form(self, term: Term) -> _Form:
        if term.is_constant:
            return self._constants(term)
        if term not in self._known:
            self._known[term] = self._work_out(term)
        return self._known[term]

    @deep
    def _work_out(self, term: Term) -> _Form:
        if term.op == "duration":
            return (Fraction(0), Fraction(1))
        if term.op == "if":
            condition, then, otherwise = term.args
            return self.form(then if self.form(condition) else otherwise)
        if term.op in ("and", "or"):
            fold = all if term.op == "and" else any
            return float(fold(self.form(arg) for arg in term.args))
        args = [self.form(arg) for arg in term.args]
        if not any(isinstance(arg, tuple) for arg in args):
            return value_at(term, self._constants, inside(self._low, self._high))
        if term.op in COMPARISONS:
            return compute(term.op, [self._order(args[0], args[1]), 0.0])
        if term.op in ("min", "max"):
            better = -1 if term.op == "min" else 1
            return functools.reduce(lambda a, b: a if self._order(a, b) == better else b, args)
        if any(map(_is_infinite, args)):
            if term.op not in ("add", "sub"):
                raise _not_polynomial(term)
            return value_at(term, self._constants, inside(self._low, self._high))
        result = self._arithmetic(term, [_exact(arg) for arg in args])
        return result if len(result) > 1 else polynomials.rounded(result)[0]

    def _arithmetic(self, term: Term, args: list[Exact]) -> Exact:
        first, last = args[0], args[-1]
        match term.op:
            case "add":
                return functools.reduce(polynomials.added, args)
            case "sub":
                return polynomials.added(first, polynomials.negated(last))
            case "neg":
                return polynomials.negated(first)
            case "abs":
                return first if self._order(first, 0.0) > 0 else polynomials.negated(first)
            case "mul":
                return _product(term, args)
            case "div" if len(last) == 1 and last[0]:
                return _product(term, [first, (1 / last[0],)])
            case "pow" if len(last) == 1 and last[0].denominator == 1 and 0 <= last[0] <= _HIGHEST_DEGREE:
                return _product(term, [first] * int(last[0]))
            case _:
                raise _not_polynomial(term)

    def _order(self, a: _Form, b: _Form) -> float:
        """The sign of a - b, which must be the same over the whole interval."""
        if _is_infinite(a) or _is_infinite(b):
            first, second = (0.0 if isinstance(each, tuple) else each for each in (a, b))
            return float(first > second) - float(first < second)
        low, high = self._low, self._high
        gap = polynomials.added(_exact(a), polynomials.negated(_exact(b)))
        # Where the gap turns it may touch 0, and the duration may have an atom there.
        for each in (gap, polynomials.derivative(gap)):
            for time in polynomials.crossings(each, low, high):
                if not (close(time, low) or close(time, high)):
                    raise _Turns(time)
        return float(polynomials.sign_at(gap, inside(low, high)))


def _product(term: Term, factors: list[Exact]) -> Exact:
    if sum(len(each) - 1 for each in factors) > _HIGHEST_DEGREE:
        raise _not_polynomial(term)
    return functools.reduce(polynomials.multiplied, factors, _exact(1.0))


def _exact(form: _Form) -> Exact:
    return form if isinstance(form, tuple) else (Fraction(form),)


def _is_infinite(form: _Form) -> bool:
    return not isinstance(form, tuple) and math.isinf(form)


def _not_polynomial(term: Term) -> NotCovered:
    return NotCovered.at(term.span, "this function of a duration is not made of polynomial pieces")
