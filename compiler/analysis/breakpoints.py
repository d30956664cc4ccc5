"""Where terms of one real variable change their form, and where they may have narrow features.

Samples alone would miss a spike or a short interval. But either comes from an inner term that is itself
broad: `exp(-((x - 3) / 1e-9)^2)` from a parabola, and that from a line. So terms are searched from the inside
out, and the zeros and turning points of each are among the samples for those built on it.
"""

from collections.abc import Iterable

import numpy as np

from sojourn.compiler.ir.arrays import values_at
from sojourn.compiler.ir.evaluation import Evaluator
from sojourn.compiler.ir.terms import COMPARISONS, RESTLESS, WAVES, ZERO, Term, apply, constant, walk
from sojourn.grammar.base.array_types import Floats
from sojourn.grammar.base.diagnostics import SolveError

FAR = 2.0**40
"""The usual limit of a search. Beyond it, rounding gives `x + 1 > x` a breakpoint of its own."""
_SWITCHES = (*COMPARISONS, "min", "max", "abs")
_PIECEWISE_LINEAR = (
    *_SWITCHES, *(RESTLESS - WAVES), "var", "add", "sub", "neg", "if", "select", "and", "or", "not", "whole",
)  # fmt: skip
_SAMPLES = 1025
"""The evenly spaced samples that a search starts with."""
_LADDER = 2.0 ** np.concatenate([np.arange(-1000, -10, 3), np.arange(-10, 40, 0.125), np.arange(40, 1001, 3)])
"""Further samples lie at these distances from 0 and from the ends, most densely at everyday scales."""
_MOST_BREAKPOINTS = 1_000_000
_MOST_CHANGES = 200
"""A term that turns or changes its sign more often is periodic, or is rounding noise."""
_SAME = 4e-15
"""Points this close, relatively, are one: comparisons themselves have a slack of 1e-15."""
_FLAT = 1e-12
"""A relative change below this is no evidence of a turning point."""
_GENTLE_POWER = 8
"""A higher power can be as narrow as an exponential, and is searched like one."""
_MOST_RIVALS = 7
"""Each argument of a long `min` or `max` is compared with only so many of the following ones."""
_ZOOMS, _ZOOM_PARTS = 8, 256
"""Each zoom on a turning point narrows it 128 times, so that eight of them pass a float's 53 bits."""
_ALL_BITS = 56
"""After so many halvings the ends of an interval are neighbouring floats."""
_FEW_INTERVALS, _BITS_AT_ONCE = 16, 8
"""A few intervals are cut into 2^8 parts at once, since each evaluation has a fixed cost."""
_UNDEFINED = 0.5
"""Stands for NaN among signs and whole numbers, where it differs from all but itself."""


def breakpoints(
    terms: Iterable[Term],
    constants: Evaluator,
    low: float,
    high: float,
    steps: bool = True,
    far: float = FAR,
) -> Floats:
    """Where a comparison, `min`, `max`, `abs` or, with `steps`, a rounding switches inside the range."""
    search = Search(constants, max(low, -far), min(high, far), steps)
    search.visit(terms)
    return search.breakpoints


def has_steps(terms: Iterable[Term]) -> bool:
    """Whether the state is rounded or makes a wave, so that there may be no end of breakpoints."""
    return any(part.op in RESTLESS and not part.is_constant for part in walk(terms))


def steps_taken(term: Term) -> Term:
    """What passes a whole number at each step of a rounding, or at each quarter of a wave."""
    if term.op in WAVES:
        return apply("div", term.args[0], constant(np.pi / 2))
    return apply("div", *term.args) if term.op == "mod" else term.args[0]


class Search:
    """The special points of terms in a finite range."""

    def __init__(self, constants: Evaluator, low: float, high: float, steps: bool) -> None:
        self._constants = constants
        self._low, self._high = low, high
        self._steps = steps
        self._samples = np.linspace(low, high, _SAMPLES)
        self._add_samples(np.concatenate([[0.0], _LADDER, -_LADDER, low + _LADDER, high - _LADDER]))
        self._switches = self._landmarks = np.empty(0)

    @property
    def breakpoints(self) -> Floats:
        """Where a term may have a jump or a kink."""
        found = self._inside(self._switches)
        return found[np.diff(found, prepend=-np.inf) > _SAME * np.abs(found)]

    @property
    def landmarks(self) -> Floats:
        """Points that close in on each possible spike or cliff, until they are as dense as it is narrow."""
        return self._inside(self._landmarks)

    def visit(self, terms: Iterable[Term]) -> None:
        """Search the terms and all their parts."""
        curved: set[Term] = set()
        for term in walk(terms, lambda part: part.is_constant):
            if term.is_constant:
                continue
            if _bends(term) or curved.intersection(term.args):
                curved.add(term)
            for indicator in self._indicators(term):
                if term in curved:
                    self._add_samples(self._turning_points(indicator))
                changes = None if term in curved else self._crossings(indicator)
                if changes is None:
                    changes = self._changes(indicator, self._steps)
                self._switches = np.union1d(self._switches, changes)
                self._add_samples(changes)
            for inner, is_exponent in self._sensitive_arguments(term):
                self._close_in(inner, is_exponent)
            if term.op in ("mul", "pow") and _bends(term):
                # Factors may have zeros so close together that their product hides them.
                for factor in term.args:
                    if factor.op != "var" and not factor.is_constant:
                        self._add_samples(self._changes(factor, steps=False))

    def _indicators(self, term: Term) -> list[Term]:
        """Terms whose sign, or whose value if they are a `floor`, says which form the term takes."""
        if term.op in _SWITCHES:
            args = term.args if len(term.args) > 1 else (term.args[0], ZERO)
            return [apply("sub", a, b) for i, a in enumerate(args) for b in args[i + 1 :][:_MOST_RIVALS]]
        if self._steps and term.op in RESTLESS:
            return [apply("floor", steps_taken(term))]
        return []

    def _sensitive_arguments(self, term: Term) -> list[tuple[Term, bool]]:
        """The arguments that can make a term far narrower than they are, and whether each is an exponent."""
        found = []
        if term.op == "exp":
            found = [(term.args[0], True)]
        elif term.op in ("div", "log", "sqrt"):
            found = [(term.args[-1], False)]
        elif term.op == "pow":
            base, power = term.args
            size = self._constants.or_nan(power) if power.is_constant else np.inf
            if not abs(size) <= _GENTLE_POWER:
                found = [(apply("mul", power, apply("log", apply("abs", base))), True)]
            if size not in range(_GENTLE_POWER + 1):
                found.append((base, False))
        return [(inner, is_exponent) for inner, is_exponent in found if not inner.is_constant]

    def _close_in(self, inner: Term, is_exponent: bool) -> None:
        """Add points at doubling distances from each place where an argument turns, is 0 or has a kink."""
        turns = self._turning_points(inner)
        self._add_samples(turns)
        ends = [end for end in (self._low, self._high) if abs(end) < FAR]
        kinks = self._switches if len(self._switches) <= _MOST_CHANGES else np.empty(0)
        centres = np.unique(np.concatenate([turns, self._changes(inner, steps=False), kinks, ends]))
        distances = 2.0 ** np.arange(-200, 200)
        for centre in centres.tolist():
            here = float(self._at(inner, np.array([centre]))[0])
            reach = max(abs(centre), 1.0)
            near = distances[(distances > _SAME * abs(centre)) & (distances <= reach)]
            found = [np.array([centre])]
            for points in (centre - near, centre + near):
                with np.errstate(all="ignore"):
                    moved = np.abs(self._at(inner, points) - here) > (1 if is_exponent else abs(here)) / 2
                # A term that has moved at every distance is singular here, which samples do show.
                if moved.any() and not moved[0]:
                    found.append(points[np.argmax(moved) :])
            self._landmarks = np.union1d(self._landmarks, np.concatenate(found))
        self._add_samples(self._landmarks)

    def _turning_points(self, term: Term) -> Floats:
        """Zoom in on each place where the samples stop rising or falling."""
        values = self._at(term, self._samples)
        with np.errstate(all="ignore"):
            rises = np.diff(values)
            moving = np.flatnonzero(np.abs(rises) > _FLAT * np.abs(values[1:]))
        signs = np.sign(rises[moving])
        turns = np.flatnonzero(signs[1:] != signs[:-1])
        if not 0 < len(turns) <= _MOST_CHANGES:
            return np.empty(0)
        left, right = self._samples[moving[turns]], self._samples[moving[turns + 1] + 1]
        rows = np.arange(len(turns))
        for _ in range(_ZOOMS):
            grid = np.linspace(left, right, _ZOOM_PARTS + 1, axis=1)
            best = np.nan_to_num(signs[turns, None] * self._at(term, grid), nan=-np.inf).argmax(axis=1)
            left, right = grid[rows, np.maximum(best - 1, 0)], grid[rows, np.minimum(best + 1, _ZOOM_PARTS)]
        return _shortest(grid[rows, best])

    def _crossings(self, indicator: Term) -> Floats | None:
        """The zeros of a term that is straight between samples, by the secant; None if it is not."""
        if has_steps([indicator]):
            return None
        x = self._samples
        values = self._at(indicator, x)
        rows = np.flatnonzero(np.diff(np.sign(values)))
        with np.errstate(all="ignore"):
            shares = values[rows] / (values[rows] - values[rows + 1])
            zeros = _shortest(x[rows] + shares * (x[rows + 1] - x[rows]))
            around = np.sign(
                self._at(indicator, zeros[:, None] + np.abs(zeros[:, None]) * [-_SAME, 0, _SAME])
            )
        found = (around[:, 1] == 0) | (around[:, 0] * around[:, 2] < 0)
        return zeros if len(rows) <= _MOST_CHANGES and found.all() else None

    def _changes(self, indicator: Term, steps: bool) -> Floats:
        """Where an indicator changes, by bisection of every interval whose ends differ."""

        def side(x: Floats) -> Floats:
            values = self._at(indicator, x)
            return np.nan_to_num(values if indicator.op == "floor" else np.sign(values), nan=_UNDEFINED)

        sides = side(self._samples)
        if not steps and np.count_nonzero(np.diff(sides)) > _MOST_CHANGES:
            return np.empty(0)
        grid, sides = self._samples[None], sides[None]
        bits = 0
        while True:
            rows, columns = np.nonzero(sides[:, 1:] != sides[:, :-1])
            if bits and not steps:
                # Around a double zero the sign flickers with rounding, and one change stands for them all.
                kept = (np.bincount(rows)[rows] <= 2) | (np.diff(rows, prepend=-1) > 0)
                rows, columns = rows[kept], columns[kept]
            left, right = grid[rows, columns], grid[rows, columns + 1]
            if len(left) > _MOST_BREAKPOINTS:
                raise SolveError.at(
                    indicator.span, f"the drift and variance have more than {_MOST_BREAKPOINTS:,} pieces"
                )
            if bits >= _ALL_BITS or not len(left):
                break
            step = _BITS_AT_ONCE if len(left) < _FEW_INTERVALS else 1
            grid = np.linspace(left, right, 2**step + 1, axis=1)
            bits += step
            sides = side(grid)
        return _shortest(np.where(sides[rows, columns] == 0, left, right))

    def _at(self, term: Term, x: Floats) -> Floats:
        return values_at(term, self._constants, x)

    def _add_samples(self, points: Floats) -> None:
        if len(points):
            self._samples = np.union1d(self._samples, self._inside(points))

    def _inside(self, points: Floats) -> Floats:
        return points[(self._low < points) & (points < self._high)]


def _bends(term: Term) -> bool:
    """Whether the operation can make a curve out of straight lines."""
    if term.op == "mul":
        return sum(not arg.is_constant for arg in term.args) > 1
    if term.op == "div":
        return not term.args[1].is_constant
    return term.op not in _PIECEWISE_LINEAR


def _shortest(points: Floats) -> Floats:
    """Each point, or the short decimal that it differs from only by rounding."""
    short = np.array([float(f"{x:.13g}") for x in points.tolist()])
    snapped = np.where(np.abs(short - points) <= _SAME * np.abs(points), short, points)
    return np.where(np.abs(points) < _LADDER[0], 0.0, snapped)
