"""The continuous ranges of a problem as the unit cube, and the designs tried in it."""

import functools
import itertools
import math
import sys
from collections.abc import Iterable

import numpy as np

from sojourn.compiler.jit.kernels import repeated
from sojourn.grammar.base.array_types import Floats
from sojourn.grammar.base.diagnostics import SpecError
from sojourn.runtime.studies import ranges
from sojourn.runtime.studies.optimum.designs import Design, Problem
from sojourn.runtime.studies.ranges import Point

_EXPECTED_SOLVES = 200
"""About as many as one search makes, so that kernels are compiled if that pays over all of them."""
_AT_AN_END = 1e-12
"""A share this near 0 or 1 is an optimiser's round-off, and stands for the end itself."""
_APART = 0.12
"""Starts nearer than this share would mostly descend to one place."""
_WIDE = 100
"""A range whose ends are further apart than this factor is searched on a logarithmic scale."""


class Box:
    """A point of the cube has a share of each range. `fixed` holds the discrete parameters."""

    def __init__(self, problem: Problem, fixed: Point) -> None:
        self.problem = problem
        self.fixed = fixed
        self.ends = {
            each.name: ranges.ends_of(problem.model, each, problem.settings.base | fixed)
            for each in problem.continuous
        }
        for each in problem.continuous:
            if self.ends[each.name][0] > self.ends[each.name][1]:
                raise SpecError.at(each.span, f"the range of `{each.name}` is empty")
        self.dimensions = len(self.ends)
        self.tried: dict[tuple[float, ...], Design] = {}

    def __call__(self, shares: Floats) -> Design:
        """The design at a point, which is solved once."""
        key = tuple(np.clip(np.nan_to_num(shares), 0, 1).tolist())
        if key not in self.tried:
            with repeated(_EXPECTED_SOLVES):
                self.tried[key] = self.problem.evaluate(self.fixed | self.values_at(key))
        return self.tried[key]

    def values_at(self, shares: Iterable[float]) -> Point:
        """The continuous parameters' values."""
        pairs = zip(self.ends.items(), shares, strict=True)
        return {name: _value_at(ends, share) for (name, ends), share in pairs}

    def shares_of(self, values: Point) -> Floats:
        """The inverse of `values_at`."""
        return np.array([_share_of(ends, values[name]) for name, ends in self.ends.items()])

    def best(self) -> Floats:
        """The point of the best design so far."""
        return np.array(min(self.tried, key=lambda key: self.tried[key].rank))

    def apart(self, points: list[Floats], count: int) -> list[Floats]:
        """The best of the points that have a cost and are not near a better one."""
        chosen: list[Floats] = []
        for point in sorted(points, key=lambda each: self(each).rank):
            is_apart = all(np.abs(point - other).max() > _APART for other in chosen)
            if len(chosen) < count and is_apart and math.isfinite(self(point).cost):
                chosen.append(point)
        return chosen

    def samples(self, count: int) -> list[Floats]:
        """`count` points that fill the cube evenly, its centre first; and two opposite corners."""
        spread = _halton(self.dimensions, count - 1, self.problem.options.seed)
        centre, lowest, highest = (np.full(self.dimensions, share) for share in (0.5, 0.0, 1.0))
        return [centre, *spread, lowest, highest]


@functools.lru_cache(maxsize=8)
def _halton(dimensions: int, count: int, seed: int) -> Floats:
    """The low-discrepancy sequence of Halton (1960), with the random digits of Owen (2017).

    Unscrambled, its points are round fractions, which could all fall on the teeth of a periodic cost.
    SciPy has it too, but importing `scipy.stats` takes longer than a small search.
    """
    rng = np.random.default_rng(seed)
    primes = (n for n in itertools.count(2) if all(n % k for k in range(2, math.isqrt(n) + 1)))
    points = np.zeros((count, dimensions))
    for column, base in zip(points.T, primes, strict=False):
        rest = np.arange(count)
        for place in range(1, math.ceil(sys.float_info.mant_dig / math.log2(base))):
            rest, digits = np.divmod(rest, base)
            column += rng.permutation(base)[digits] / base**place
    return points


def _is_wide(low: float, high: float) -> bool:
    return 0 < _WIDE * low < high


def _value_at(ends: list[float], share: float) -> float:
    low, high = ends
    if not _AT_AN_END < share < 1 - _AT_AN_END:
        return float(low if share < 0.5 else high)
    if _is_wide(low, high):
        return float(low * (high / low) ** share)
    return float(low + (high - low) * share)


def _share_of(ends: list[float], value: float) -> float:
    low, high = ends
    if _is_wide(low, high):
        return float(np.log(value / low) / np.log(high / low))
    return (value - low) / (high - low) if high > low else 0.0
