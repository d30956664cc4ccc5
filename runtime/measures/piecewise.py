"""A term over a duration's length T as a piecewise polynomial, on 0 <= T <= inf.

Sums, products, whole powers, comparisons, `if`, `min`, `max` and `abs` keep a term in that class, so its mean
follows from the duration's moments, tails and atoms. On request, a piece may also be a `Curve`.
"""

import functools
import math
from fractions import Fraction
from typing import NamedTuple

from sojourn.compiler.ir.evaluation import Evaluator
from sojourn.compiler.ir.operators import close
from sojourn.compiler.ir.simplify import rewritten
from sojourn.compiler.ir.terms import COMPARISONS, ZERO, Term, compute
from sojourn.grammar.base.diagnostics import SpecError
from sojourn.grammar.base.recursion import deep
from sojourn.grammar.base.refusals import NotCovered
from sojourn.runtime.measures import curves, polynomials
from sojourn.runtime.measures.curves import Curve
from sojourn.runtime.measures.polynomials import Exact, inside

Polynomial = tuple[float, ...]
"""Coefficients from the power 0 up. The last is not 0, unless it is the only one."""
_Form = Exact | Curve | float
"""A term on an interval: a polynomial of degree 1 or more, a curve, or a number, which may be infinite."""

_HIGHEST_DEGREE = 100
"""The moments of most durations overflow not far past this order."""
_MOST_PIECES = 2000
_DEEPEST_CURVE = 100
"""A curve is evaluated by recursion. One that is nested more deeply is left to a simulation."""


class Piece(NamedTuple):
    """The term at the time `start`, and from there up to the next piece's start."""

    start: float
    at_start: float
    after: Polynomial
    exact: Exact = ()
    """`after` before it was rounded, if it is not constant."""
    curve: Curve | None = None
    """Set if the term is no polynomial here. `after` is then 0."""

    @property
    def is_level(self) -> bool:
        """Whether the term is constant after `start`."""
        return len(self.after) == 1 and not self.curve

    def about(self, origin: float) -> Polynomial:
        """`after` in powers of T - origin, each coefficient right to its last digit."""
        return polynomials.rounded(polynomials.shifted(self.exact, origin)) if self.exact else self.after


class _Turns(Exception):
    """A comparison or a choice in the term changes inside the interval that was tried."""

    def __init__(self, time: float) -> None:
        self.time = time


def pieces_of(term: Term, constants: Evaluator, with_curves: bool = False) -> list[Piece]:
    """The term's pieces, rising from 0. The last starts at inf, and is NaN if the term has no value there.

    With curves, any piece may be NaN at its start, as `log(T)` is at 0.
    """
    pieces: list[Piece] = []
    ends = [math.inf]
    start = 0.0
    while ends:
        if len(pieces) + len(ends) > _MOST_PIECES:
            raise _not_polynomial(term)
        try:
            form = (_CurvedInterval if with_curves else _Interval)(constants, start, ends[-1]).form(term)
        except _Turns as turn:
            ends.append(turn.time)
            continue
        at_start = (_value_or_nan if with_curves else value_at)(term, constants, start)
        if isinstance(form, Curve):
            pieces.append(Piece(start, at_start, (0.0,), curve=form))
        elif isinstance(form, tuple):
            pieces.append(Piece(start, at_start, polynomials.rounded(form), form))
        else:
            pieces.append(Piece(start, at_start, (form,)))
        start = ends.pop()
    at_infinity = _value_or_nan(term, constants, math.inf)
    return [*pieces, Piece(math.inf, at_infinity, (at_infinity,))]


def value_at(term: Term, constants: Evaluator, length: float) -> float:
    """The term's value if the duration has this length."""
    evaluate = constants.given(lambda leaf: length)

    def without_endless(part: Term, args: list[Term]) -> Term | None:
        """T * (T < inf) stands for the part of a mean that comes from the passages that end."""
        fails = part.op == "mul" and any(arg.kind == "bool" and evaluate.or_nan(arg) == 0 for arg in args)
        return ZERO if fails else None

    return evaluate(rewritten(term, without_endless) if length == math.inf else term)


def _value_or_nan(term: Term, constants: Evaluator, length: float) -> float:
    try:
        return value_at(term, constants, length)
    except SpecError:
        return math.nan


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
        if not any(map(_varies, args)):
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
        return self._combined(term, args)

    def _combined(self, term: Term, args: list[_Form]) -> _Form:
        result = self._arithmetic(term, [_exact(arg) for arg in args])
        if result is None:
            return self._curved(term, args)
        return result if len(result) > 1 else polynomials.rounded(result)[0]

    def _curved(self, term: Term, args: list[_Form]) -> _Form:
        raise _not_polynomial(term)

    def _arithmetic(self, term: Term, args: list[Exact]) -> Exact | None:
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
                return None

    def _order(self, a: _Form, b: _Form) -> float:
        """The sign of a - b, which must be the same over the whole interval."""
        if _is_infinite(a) or _is_infinite(b):
            first, second = (each if isinstance(each, float | int) else 0.0 for each in (a, b))
            return float(first > second) - float(first < second)
        return self._finite_order(a, b)

    def _finite_order(self, a: _Form, b: _Form) -> float:
        low, high = self._low, self._high
        gap = polynomials.added(_exact(a), polynomials.negated(_exact(b)))
        # Where the gap turns it may touch 0, and the duration may have an atom there.
        for each in (gap, polynomials.derivative(gap)):
            for time in polynomials.crossings(each, low, high):
                self._split_at(time)
        return float(polynomials.sign_at(gap, inside(low, high)))

    def _split_at(self, time: float) -> None:
        if not (close(time, self._low) or close(time, self._high)):
            raise _Turns(time)


class _CurvedInterval(_Interval):
    """Terms that are no polynomials as curves. Those are compared only if their difference is monotone."""

    def _combined(self, term: Term, args: list[_Form]) -> _Form:
        if any(isinstance(arg, Curve) for arg in args):
            return self._curved(term, args)
        return super()._combined(term, args)

    def _curved(self, term: Term, args: list[_Form]) -> _Form:
        first, last = args[0], args[-1]
        if term.depth > _DEEPEST_CURVE:
            raise _not_smooth(term)
        match term.op:
            case "add":
                return functools.reduce(curves.added, map(self._curve, args))
            case "sub":
                return curves.added(self._curve(first), self._times(last, -1.0))
            case "neg":
                return self._times(first, -1.0)
            case "abs":
                return self._times(first, self._order(first, 0.0))
            case "mul":
                return functools.reduce(self._times, args)
            case "div" if not isinstance(last, tuple | Curve) and last:
                return self._times(first, (1 / Fraction(last),))
            case "div" if _varies(last):
                return self._times(first, self._power(term, last, -1.0))
            case "sqrt":
                return self._power(term, first, 0.5)
            case "pow" if not isinstance(last, tuple | Curve):
                return self._power(term, first, last)
            case "pow" if not isinstance(first, tuple | Curve) and first > 0:
                exponent = self._monotone(term, self._times(last, math.log(first)))
                return Curve("exp", exponent.direction, (exponent,))
            case "exp" | "log" if term.op == "exp" or self._order(first, 0.0) > 0:
                inner = self._monotone(term, first)
                return Curve(term.op, inner.direction, (inner,))
            case _:
                raise _not_smooth(term)

    def _curve(self, form: _Form) -> Curve:
        """A polynomial is cut where it turns or changes its sign, so that more is known to be monotone."""
        if isinstance(form, Curve):
            return form
        super()._finite_order(form, 0.0)
        direction = super()._finite_order(polynomials.derivative(_exact(form)), 0.0)
        return Curve("polynomial", int(direction), coefficients=_exact(form))

    def _times(self, a: _Form, b: _Form) -> Curve:
        return curves.multiplied(self._curve(a), self._curve(b), self._low, self._high)

    def _monotone(self, term: Term, form: _Form) -> Curve:
        curve = self._curve(form)
        if curve.direction is None:
            raise _not_smooth(term)
        return curve

    def _power(self, term: Term, base: _Form, exponent: float) -> Curve:
        sign = self._order(self._monotone(term, base), 0.0)
        if not sign or (sign < 0 and exponent % 1):
            raise _not_smooth(term)
        size = self._times(base, sign)
        direction = (size.direction or 0) * int(math.copysign(1, exponent))
        return self._times(Curve("pow", direction, (size,), exponent=exponent), sign**exponent)

    def _finite_order(self, a: _Form, b: _Form) -> float:
        if not (isinstance(a, Curve) or isinstance(b, Curve)):
            return super()._finite_order(a, b)
        low, high = self._low, self._high
        left, right = self._curve(a), self._curve(b)
        gap = curves.added(left, self._times(right, -1.0))
        least, most = gap.range(low, high)
        if least >= 0 or most <= 0:
            return float(most > 0) - float(least < 0)
        if gap.direction is None:
            raise NotCovered.at(None, "these functions of a duration may cross more than once")
        self._split_at(curves.crossing(left, right, gap.direction, low, high))
        return math.copysign(1.0, gap.at(inside(low, high)))


def _product(term: Term, factors: list[Exact]) -> Exact:
    if sum(len(each) - 1 for each in factors) > _HIGHEST_DEGREE:
        raise _not_polynomial(term)
    return functools.reduce(polynomials.multiplied, factors, _exact(1.0))


def _exact(form: _Form) -> Exact:
    assert not isinstance(form, Curve)
    return form if isinstance(form, tuple) else (Fraction(form),)


def _varies(form: _Form) -> bool:
    return isinstance(form, tuple | Curve)


def _is_infinite(form: _Form) -> bool:
    return not isinstance(form, tuple | Curve) and math.isinf(form)


def _not_smooth(term: Term) -> NotCovered:
    return NotCovered.at(term.span, "this function of a duration is not made of smooth, monotone parts")


def _not_polynomial(term: Term) -> NotCovered:
    return NotCovered.at(term.span, "this function of a duration is not made of polynomial pieces")
