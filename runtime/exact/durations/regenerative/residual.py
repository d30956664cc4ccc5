"""The rest of the life that a duration finds under way.

Let ν be the rates at which a clock's lives begin, Q the model's moves within a life, and B the births that
the life outlasts. At the age a, births come at the rates m(a) = ν exp(Q a) B. If the clock's time has the
density g, those that find a rest of length y have the density

    v(y) = ∫ g(a + y) m(a) da,

which is the equilibrium law of renewal theory where m is constant (Asmussen (2003), chapter V).
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from sojourn.grammar.base import cost
from sojourn.grammar.base.array_types import Floats
from sojourn.grammar.base.machine import check_memory
from sojourn.runtime.exact.durations.regenerative.course import Course
from sojourn.runtime.exact.durations.regenerative.panels import Panels, ResolvedDensity, lagrange_weights
from sojourn.runtime.exact.regenerative.laplace.filon import ORDER, POINT_SECONDS, POINTS, WEIGHTS

_RESTS_AT_ONCE = 128
"""Keeps the arrays over pairs of a rest and an age small."""
_PEAKED = 0.3
"""A law with a smaller squared variation may have a peak that is narrower than the panels before it."""
_PAIR_SECONDS = 3e-8
"""To evaluate a density at one rest and one age."""
_STEP = "following the lives that durations find under way"


class ConstantResidual:
    """For a constant time D, v(y) = m(D - y)."""

    def __init__(self, length: float, course: Course, lives: Floats, births: Any) -> None:
        """`births` is B, a sparse matrix from the model's running nodes to the followed ones."""
        self._length = length
        self._course = course
        self._lives = lives
        self._births = births
        self.edges: Floats = length - course.edges(length)
        """Between these, v is smooth."""

    def density(self, rests: Floats) -> Floats:
        """v, with a row for each rest."""
        return np.asarray(self._course.from_one(self._lives, self._length - rests) @ self._births)

    def beyond(self, rest: float) -> Floats:
        """The integral of v from this rest on."""
        panels = Panels(np.append(rest, np.unique(self.edges[self.edges > rest])))
        if not len(panels.times):
            return np.zeros(self._births.shape[1])
        return np.asarray(panels.weights @ self.density(panels.times))


class VaryingResidual:
    """For a time with a density, v is integrated over panels of ages, up to that at which m is constant."""

    def __init__(self, time: ResolvedDensity, course: Course, lives: Floats, births: Any) -> None:
        """`births` is B, a sparse matrix from the model's running nodes to the followed ones."""
        self._time = time
        law = time.law
        self._oldest = min(float(time.edges[-1]), course.settled)
        smooth = course.edges(self._oldest)
        self._ages = Panels(np.union1d(smooth, np.minimum(time.edges, self._oldest)))
        rates = course.from_one(lives, np.append(self._ages.times, self._oldest)) @ births
        self._rates: Floats = rates[:-1]
        self._first_rates: Floats = lives @ births
        self._late_rates: Floats = rates[-1]
        # A break or a narrow peak of g shows m in v, mirrored.
        mirrors = np.array([*law.breaks, *(law.time_at(np.zeros(1)) if law.scv < _PEAKED else ())])
        self.edges: Floats = (mirrors[:, None] - smooth).ravel()
        """Between these and the law's own, v is smooth."""

    def density(self, rests: Floats) -> Floats:
        """v, with a row for each rest."""
        pairs = len(rests) * len(self._ages.times)
        check_memory(32 * len(rests) * len(self._late_rates), _STEP)
        cost.charge(pairs * (_PAIR_SECONDS + 2 * len(self._late_rates) / cost.DENSE_FLOPS), _STEP)
        parts = np.array_split(rests, 1 + len(rests) // _RESTS_AT_ONCE)
        young = np.vstack([self._weights(self._time.density, part) @ self._rates for part in parts])
        old = np.outer(self._time.survival(self._oldest + rests), self._late_rates)
        lumped = np.outer(self._time.head * (rests == 0), self._first_rates)
        return np.maximum(young + old + lumped, 0)

    def beyond(self, rest: float) -> Floats:
        """The integral of v from this rest on, which has the survival function in place of g."""
        young = self._weights(self._time.survival, np.array([rest]))[0] @ self._rates
        return np.asarray(np.maximum(young + self._time.excess(self._oldest + rest) * self._late_rates, 0))

    def _weights(self, function: Callable[[Floats], Floats], rests: Floats) -> Floats:
        """By rest y and age: the weights of m in ∫ f(a + y) m(a) da, for an f that is smooth where g is.

        Gauss's rule is exact across one plain edge of g. A panel of ages that spans more, or a break, is
        divided at them, and m is interpolated within it.
        """
        ages, edges = self._ages, self._time.edges
        weights = function(rests[:, None] + ages.times) * ages.weights
        passed = np.searchsorted(edges, rests[:, None] + ages.edges)
        broken = np.searchsorted(
            np.union1d(self._time.law.breaks, edges[[0, -1]]), rests[:, None] + ages.edges
        )
        rows, panels = np.nonzero((np.diff(passed) > 1) | (np.diff(broken) > 0))
        if not len(rows):
            return weights
        counts = np.diff(passed)[rows, panels] + 1
        firsts = np.cumsum(counts) - counts
        pair = np.repeat(np.arange(len(rows)), counts)
        cost.charge(len(pair) * ORDER * 3 * POINT_SECONDS, _STEP)
        piece = passed[rows, panels][pair] + np.arange(len(pair)) - firsts[pair]
        rest, panel = rests[rows][pair], panels[pair]
        bounds = np.concatenate([[-np.inf], edges, [np.inf]])
        low, high = (
            np.clip(bounds[piece + k] - rest, ages.edges[panel], ages.edges[panel + 1]) for k in (0, 1)
        )
        halves = (high - low)[:, None] / 2
        points = low[:, None] + halves * (1 + POINTS)
        places = (points - ages.middles[panel, None]) / ages.halves[panel, None]
        divided = lagrange_weights(
            np.clip(places, -1, 1), function(points + rest[:, None]) * halves * WEIGHTS
        )
        weights.reshape(len(rests), -1, ORDER)[rows, panels] = np.add.reduceat(divided, firsts)
        return weights
