"""Values of `time` that stand for a stretch of it, with weights: composite Gauss-Legendre rules."""

import math
from typing import NamedTuple

import numpy as np

from sojourn.compiler.varying.stretches import Factors
from sojourn.grammar.base.array_types import Floats

_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(16)
"""So many integrate one wave of a sine to the last digit."""
_MOST_PANELS = 16
"""A factor that is singular at an end is not resolved by any number, and its mean is then rough."""
_RESOLVED = 1e-12
"""The relative change in the factors' means at which a rule is fine enough."""
_ENDLESS_OFFSETS = 2.0 ** np.arange(-60, 61, 1.7)
"""Times into a stretch without end, at one of which any rate that is ever positive should be."""
_NEAR_AN_END = np.array([1e-6, 1e-12])
_POLE = 0.9
"""If a factor times its distance keeps this share between those distances, it has a pole."""


class Moments(NamedTuple):
    """The weights add up to the length of the stretch."""

    times: Floats
    widths: Floats


def moments_of(factors: Factors, begin: float, end: float, pieces: int = 1) -> Moments:
    """A rule that integrates the factors, with `pieces` times as many points as that takes."""
    if factors.is_constant or begin == end:
        width = (end - begin) / pieces
        return Moments(begin + width * (np.arange(pieces) + 0.5), np.full(pieces, width))
    panels = 1
    sums = _integrals(factors, _rule(begin, end, panels))
    while panels < _MOST_PANELS:
        finer = _integrals(factors, _rule(begin, end, 2 * panels))
        if np.allclose(sums, finer, rtol=_RESOLVED, atol=0):
            break
        panels *= 2
        sums = finer
    return _rule(begin, end, panels * pieces)


def sampled_factors(factors: Factors, begin: float, end: float) -> Floats:
    """A row for each factor, with its values at times all over the stretch; 0 where it has none."""
    times = begin + _ENDLESS_OFFSETS if end == math.inf else moments_of(factors, begin, end).times
    return np.nan_to_num(factors.at(times), posinf=0.0, neginf=0.0)


def mean_factors(factors: Factors, begin: float, end: float) -> Floats:
    """By factor: its mean. Without an end, a typical value, which is 0 only if the factor always is."""
    if begin == end:
        return np.zeros(factors.count)
    if end == math.inf:
        largest: Floats = sampled_factors(factors, begin, end).max(axis=1)
        return largest
    return _integrals(factors, moments_of(factors, begin, end)) / (end - begin)


def has_endless_integral(factors: Factors, begin: float, end: float) -> bool:
    """Whether a factor grows about as fast as 1 / distance towards a finite end, or faster."""
    if factors.is_constant or begin == end:
        return False
    distances = min(end - begin, max(begin, 1.0)) * _NEAR_AN_END
    sides = [begin + distances] + ([end - distances] if end < math.inf else [])
    shares = [factors.at(times) * distances for times in sides]
    return any(((each[:, 1] > _POLE * each[:, 0]) & (each[:, 0] > 0)).any() for each in shares)


def _rule(begin: float, end: float, panels: int) -> Moments:
    half = (end - begin) / (2 * panels)
    times = begin + half * (2 * np.arange(panels)[:, None] + 1 + _POINTS)
    return Moments(times.ravel(), np.tile(half * _WEIGHTS, panels))


def _integrals(factors: Factors, rule: Moments) -> Floats:
    return np.nan_to_num(factors.at(rule.times), posinf=0.0, neginf=0.0) @ rule.widths
