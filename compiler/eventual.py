"""Terms of an unbounded variable: where they last change, and whether they end as polynomials."""

import functools
import itertools
from collections.abc import Iterable
from typing import Any

import numpy as np

from sojourn.compiler.arrays import evaluate_over, operate
from sojourn.compiler.evaluation import Evaluator
from sojourn.compiler.native.types import Floats
from sojourn.compiler.terms import COMPARISONS, DRAW, ZERO, Term, apply, walk

_LADDER = np.append(0, 2.0 ** np.arange(44))
_MOST_CHANGES = 6
"""A test that changes more often along the ladder is periodic, like `n % 3 == 0`."""
MOST_DEGREE = 4


def last_change(
    terms: Iterable[Term], constants: Evaluator, samples: Floats, variable: int, low: float
) -> float:
    """A level past which no comparison, `min`, `max` or `abs` changes sides, in states like the samples."""
    levels = np.repeat(low + _LADDER, len(samples))

    def column(position: int) -> Floats:
        return levels if position == variable else np.tile(samples[:, position], len(_LADDER))

    last = 0
    for gap in _gaps(tuple(terms), variable):
        signs = np.sign(evaluate_over(gap, constants, column, len(levels))).reshape(len(_LADDER), -1)
        changes = np.abs(np.diff(signs, axis=0)) > 0
        steps = np.flatnonzero(changes[:, changes.sum(axis=0) <= _MOST_CHANGES].any(axis=1))
        last = max(last, steps.max(initial=-1) + 1)
    return float(low + _LADDER[last])


@functools.lru_cache(maxsize=256)
def _gaps(terms: tuple[Term, ...], variable: int) -> list[Term]:
    gaps: list[Term] = []
    dependent: set[Term] = set()
    for term in walk(terms, lambda part: part.is_constant):
        if (term.op == "var" and term.value == variable) or any(arg in dependent for arg in term.args):
            dependent.add(term)
            if term.op in (*COMPARISONS, "min", "max", "abs") and not term.uses & DRAW:
                others = term.args[1:] or (ZERO,)
                gaps += [apply("sub", term.args[0], other) for other in others]
    return gaps


class Polynomials:
    """Terms as polynomials in the level, valid from `threshold` up, for each row of `phases`.

    A polynomial is an array of coefficients with one row for each phase; a row of NaN is no polynomial.
    """

    def __init__(self, phases: Floats, variable: int, low: float) -> None:
        self._phases, self._variable = phases, variable
        self.threshold = low

    def degree(self, term: Term, constants: Evaluator) -> int | None:
        found = self.of(term, constants)
        return int(np.flatnonzero(found.any(axis=0)).max(initial=0)) if np.isfinite(found).all() else None

    def of(self, term: Term, constants: Evaluator) -> Floats:
        found: dict[Term, Floats] = {}
        with np.errstate(all="ignore"):
            for part in walk([term], lambda each: each.is_constant):
                if part.is_constant or part.op == "draw":
                    found[part] = self._flat(constants.or_nan(part) if part.is_constant else np.nan)
                elif part.op == "var":
                    level = part.value == self._variable
                    found[part] = (
                        np.roll(self._flat(1.0), 1, axis=1)
                        if level
                        else self._flat(self._phases[:, part.value])
                    )
                else:
                    found[part] = self._operate(part, [found[arg] for arg in part.args])
        return found[term]

    def _flat(self, value: Any) -> Floats:
        result = np.zeros((len(self._phases), MOST_DEGREE + 1))
        result[:, 0] = value
        return result

    def _operate(self, term: Term, args: list[Floats]) -> Any:
        op, first = term.op, args[0]
        fixed = [np.where(arg[:, 1:].any(axis=1), np.nan, arg[:, 0]) for arg in args]
        if op in ("add", "sub", "neg"):
            return operate(term, args)
        if op == "mul":
            return functools.reduce(_product, args)
        if op == "div":
            return first / np.where(fixed[1] == 0, np.nan, fixed[1])[:, None]
        if op in ("if", "select"):
            return operate(term, [fixed[0][:, None], *args[1:]])
        if op == "abs":
            return first * self._sign(first)[:, None]
        if op in ("min", "max"):
            return functools.reduce(lambda a, b: self._extreme(a, b, 1 if op == "max" else -1), args)
        plain = self._flat(operate(term, fixed))
        if op in COMPARISONS:
            varying = self._flat(operate(term, [self._sign(first - args[1]), 0.0]))
        elif op == "pow":
            powers = list(itertools.accumulate([first] * MOST_DEGREE, _product))
            varying = np.select([fixed[1][:, None] == k for k in range(1, MOST_DEGREE + 1)], powers, np.nan)
        elif op == "whole" and term.args[0].kind == "int":
            varying = first
        else:
            return plain
        return np.where(np.isnan(plain[:, :1]), varying, plain)

    def _extreme(self, a: Floats, b: Floats, side: int) -> Floats:
        sign = side * self._sign(a - b)[:, None]
        return np.where(sign >= 0, a, np.where(sign < 0, b, np.nan))

    def _sign(self, polynomial: Floats) -> Any:
        """The sign for large levels; the threshold moves past the roots by Cauchy's bound."""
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
