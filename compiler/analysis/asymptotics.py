"""Terms of an unbounded variable: where they change form, and whether they end as polynomials."""

import functools
import itertools
from collections.abc import Iterable
from typing import Any, assert_never

import numpy as np

from sojourn.compiler.ir.arrays import evaluate_over, operate
from sojourn.compiler.ir.evaluation import Evaluator
from sojourn.compiler.ir.terms import COMPARISONS, DRAW, ZERO, Term, apply, walk
from sojourn.grammar.base.array_types import Floats

_LADDER = np.append(0, np.minimum(2.0 ** np.arange(54), 2.0**53 - 2.0**40))
"""Distances that double up to the limit on whole numbers, less room for the level that they start from."""
_MOST_CHANGES = 6
"""A test that changes more often along the ladder is periodic, like `n % 3 == 0`."""
_PARTS = 32
"""A search for the place of a change splits its range into so many."""
MOST_DEGREE = 4
"""A polynomial of a higher degree counts as none."""


def turning_points(
    terms: Iterable[Term],
    constants: Evaluator,
    samples: Floats,
    variables: tuple[int, ...],
    above: float,
    smooth: bool = False,
) -> Floats:
    """The levels past `above` at which a comparison, `min`, `max` or `abs` changes sides.

    The variables rise together, in states that are otherwise like the samples. With `smooth`, so do the
    levels at which a sum or difference changes sign: the peak of `exp(-(n - 5000)^2)` is one.
    """
    found = [np.zeros(0)]
    for gap, read in _gaps(tuple(terms), variables, smooth):
        rows = samples if read - set(variables) else samples[:1]
        ladder = np.broadcast_to(above + _LADDER, (len(rows), len(_LADDER)))
        changes = np.abs(np.diff(_signs(gap, constants, rows, variables, ladder))) > 0
        changes[changes.sum(axis=1) > _MOST_CHANGES] = False
        which, steps = np.nonzero(changes)
        low, high = ladder[which, steps], ladder[which, steps + 1]
        while (high - low).max(initial=0) > 1:
            points = np.floor(np.linspace(low, high, _PARTS + 1, axis=1))
            signs = _signs(gap, constants, rows[which], variables, points)
            first = (signs[:, 1:] != signs[:, :1]).argmax(axis=1)
            low, high = points[np.arange(len(low)), first], points[np.arange(len(low)), first + 1]
        found.append(high)
    return np.unique(np.concatenate(found))


def _signs(
    gap: Term, constants: Evaluator, rows: Floats, variables: tuple[int, ...], levels: Floats
) -> Floats:
    """`levels` has a row for each of the states in `rows`."""

    def column(position: int) -> Floats:
        return levels.ravel() if position in variables else rows[:, position].repeat(levels.shape[1])

    return np.sign(evaluate_over(gap, constants, column, levels.size)).reshape(levels.shape)


@functools.lru_cache(maxsize=256)
def _gaps(terms: tuple[Term, ...], variables: tuple[int, ...], smooth: bool) -> list[tuple[Term, set[int]]]:
    """The terms whose signs matter, each with the variables that it reads."""
    gaps: list[tuple[Term, set[int]]] = []
    reads: dict[Term, set[int]] = {}
    for term in walk(terms, lambda part: part.is_constant):
        read = {term.value} if term.op == "var" else set().union(*(reads.get(arg, ()) for arg in term.args))
        reads[term] = read
        if read.isdisjoint(variables) or term.uses & DRAW:
            continue
        if term.op in (*COMPARISONS, "min", "max", "abs"):
            gaps += [(apply("sub", term.args[0], other), read) for other in term.args[1:] or (ZERO,)]
        elif smooth and term.op in ("add", "sub", "log"):
            gaps.append((term, read))
    return gaps


class Polynomials:
    """Terms as polynomials in the level, valid from `threshold` up, for each row of `phases`.

    A polynomial is an array of coefficients with one row for each phase; a row of NaN is no polynomial.
    """

    def __init__(self, phases: Floats, variable: int, low: float) -> None:
        self._phases = phases
        self._variable = variable
        self.threshold = low

    def degree(self, term: Term, constants: Evaluator) -> int | None:
        """The highest degree in any phase, or None if in some phase the term is no polynomial."""
        coefficients = self.of(term, constants)
        if not np.isfinite(coefficients).all():
            return None
        return int(np.flatnonzero(coefficients.any(axis=0)).max(initial=0))

    def of(self, term: Term, constants: Evaluator) -> Floats:
        """The coefficients, lowest power first. Finding them may raise `threshold`."""
        known: dict[Term, Floats] = {}
        with np.errstate(all="ignore"):
            for part in walk([term], lambda each: each.is_constant):
                if part.is_constant:
                    known[part] = self._flat(constants.or_nan(part))
                elif part.op == "draw":
                    known[part] = self._flat(np.nan)
                elif part.op == "var" and part.value == self._variable:
                    known[part] = np.roll(self._flat(1.0), 1, axis=1)
                elif part.op == "var":
                    known[part] = self._flat(self._phases[:, part.value])
                else:
                    known[part] = self._operate(part, [known[arg] for arg in part.args])
        return known[term]

    def _flat(self, value: Any) -> Floats:
        """The polynomial of degree 0 with this value, or with one value for each phase."""
        result = np.zeros((len(self._phases), MOST_DEGREE + 1))
        result[:, 0] = value
        return result

    def _operate(self, term: Term, args: list[Floats]) -> Any:
        first = args[0]
        # Each argument's value in the phases where it does not depend on the level, and NaN in the others.
        fixed = [np.where(arg[:, 1:].any(axis=1), np.nan, arg[:, 0]) for arg in args]
        match term.op:
            case "add" | "sub" | "neg":
                return operate(term, args)
            case "mul":
                return functools.reduce(_product, args)
            case "div":
                return first / np.where(fixed[1] == 0, np.nan, fixed[1])[:, None]
            case "if" | "select":
                return operate(term, [fixed[0][:, None], *args[1:]])
            case "abs":
                return first * self._sign(first)[:, None]
            case "min" | "max":
                side = 1 if term.op == "max" else -1
                return functools.reduce(lambda a, b: self._extreme(a, b, side), args)
            case "lt" | "le" | "eq" | "ne":
                varying = self._flat(operate(term, [self._sign(first - args[1]), 0.0]))
            case "pow":
                powers = list(itertools.accumulate([first] * MOST_DEGREE, _product))
                varying = np.select(
                    [fixed[1][:, None] == k for k in range(1, MOST_DEGREE + 1)], powers, np.nan
                )
            case "whole" if term.args[0].kind == "int":
                varying = first
            case "whole" | "floor" | "ceil" | "mod" | "sqrt" | "exp" | "log" | "factorial" | "choose":
                return self._flat(operate(term, fixed))
            case "sin" | "cos" | "and" | "or" | "not" | "rest":
                return self._flat(operate(term, fixed))
            case "const" | "var" | "param" | "unless_set" | "draw" | "query" | "duration" | "place" | "fault":
                raise AssertionError(f"{term} is not an operation")
            case "time":
                raise AssertionError("the time must be fixed before the levels grow")
            case _:
                assert_never(term.op)
        plain = self._flat(operate(term, fixed))
        return np.where(np.isnan(plain[:, :1]), varying, plain)

    def _extreme(self, a: Floats, b: Floats, side: int) -> Floats:
        """The one that ends up larger (`side` 1) or smaller (-1)."""
        sign = side * self._sign(a - b)[:, None]
        return np.where(sign >= 0, a, np.where(sign < 0, b, np.nan))

    def _sign(self, polynomial: Floats) -> Any:
        """The sign for large levels, which is that of the leading coefficient a_n.

        The threshold moves past all roots, by Cauchy's bound: |root| <= 1 + max |a_k / a_n|.
        """
        polynomial = np.where(
            np.isinf(polynomial[:, :1]), np.sign(polynomial[:, :1]) * self._flat(1.0), polynomial
        )
        degree = MOST_DEGREE - np.argmax(polynomial[:, ::-1] != 0, axis=1)
        leading = polynomial[np.arange(len(degree)), degree]
        roots = 1 + np.abs(polynomial / leading[:, None]).max(axis=1)
        self.threshold = max(
            self.threshold, float(roots[(degree > 0) & np.isfinite(roots)].max(initial=-np.inf))
        )
        return np.where(np.isnan(polynomial).any(axis=1), np.nan, np.sign(leading))


def _product(a: Floats, b: Floats) -> Floats:
    full = np.zeros((len(a), 2 * MOST_DEGREE + 1))
    for power in range(MOST_DEGREE + 1):
        full[:, power : power + MOST_DEGREE + 1] += a[:, power, None] * b
    return np.where(full[:, MOST_DEGREE + 1 :].any(axis=1, keepdims=True), np.nan, full[:, : MOST_DEGREE + 1])
