"""Samples of factors in windows that reach far ahead, and the trends that they show.

`ends` are those of the windows, which grow geometrically.
"""

import numpy as np

from sojourn.compiler.varying.stretches import Factors
from sojourn.grammar.base.array_types import Floats

LARGEST = 1e100
"""Probes end where a factor passes this, so that products of two stay in range."""
_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(24)
_BLOCKS = 8
"""Trends are taken between the last two of so many blocks of windows, in which waves average out."""
_UNFADED = 0.5
"""A factor times the time that kept this share of itself over a window was not on its way to 0."""


def samples(factors: Factors, ends: Floats) -> Floats:
    """By factor, window and Gauss point, in the windows before any value leaves the range."""
    values = _all_samples(factors, ends)
    in_range = np.logical_and.accumulate((np.abs(values) < LARGEST).all(axis=(0, 2)))
    return values[:, in_range]


def means(factors: Factors, ends: Floats) -> Floats:
    """By factor and window, as far as `samples` go."""
    return samples(factors, ends) @ _WEIGHTS / 2


def trends(factors: Factors, ends: Floats) -> Floats:
    """By factor: by how much its integral grows in a window, in the last ones in which it is in range."""
    integrals = _all_samples(factors, ends) @ _WEIGHTS * np.diff(ends)
    return np.array([_trend(each[np.logical_and.accumulate(np.isfinite(each))]) for each in integrals])


def block_of(windows: int) -> int:
    """How many of so many windows are taken together."""
    return max(windows // _BLOCKS, 1)


def _trend(integrals: Floats) -> float:
    if len(integrals) < 2:
        return np.inf
    if not integrals[-1]:
        return 0.0
    block = block_of(len(integrals))
    earlier, later = integrals[-2 * block :].reshape(2, block).sum(axis=1)
    return float((later / earlier) ** (1 / block))


def _all_samples(factors: Factors, ends: Floats) -> Floats:
    """A factor that drops to 0 without fading has overflowed, as t^19 / (1 + t^20) does. It is NaN there."""
    times = ends[:-1, None] + np.diff(ends)[:, None] * (1 + _POINTS) / 2
    values = np.array(factors.at(times.ravel()), dtype=float)
    for row, sizes in zip(values, np.abs(values) * times.ravel(), strict=True):
        last = int(np.flatnonzero(sizes > 0).max(initial=0))
        if last >= len(_POINTS) and sizes[last] > _UNFADED * sizes[last - len(_POINTS)]:
            row[last + 1 :] = np.nan
    return values.reshape(-1, *times.shape)
