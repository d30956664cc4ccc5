"""The distribution that the runs' sketches give: see `kernel/jobs/sketches.py`."""

import math
from typing import NamedTuple

import numpy as np

from sojourn.grammar.base.array_types import Floats
from sojourn.runtime.estimate import Estimate
from sojourn.runtime.simulation import intervals
from sojourn.runtime.simulation.kernel.jobs.sketches import FINEST

_FEWEST_BINS = 4096
"""The pooled histogram may have so many bins, even if no run has."""


class Envelope(NamedTuple):
    """Two distributions between which the sample's lies: each bin's values are put at one of its ends."""

    lower: intervals.Distribution
    upper: intervals.Distribution
    size: float
    """The values in the sample."""

    def quantile(self, level: float, scatter: float, bias: float, ends: tuple[float, float]) -> Estimate:
        """As `Distribution.quantile`, with an interval that covers those of both."""
        low, value, _ = self.lower.crossings(level, scatter, bias, ends)
        _, other, high = self.upper.crossings(level, scatter, bias, ends)
        value = value / 2 + other / 2 if value != other else value
        if math.isinf(value):
            return Estimate(value, 0.0 if low == high else math.inf, intervals.ALGORITHM)
        return Estimate(value, max(value - low, high - value), intervals.ALGORITHM)


def envelope_of(histograms: list[Floats]) -> Envelope | None:
    """From each run's histogram, as `Roster.histograms` gives it; None if all are empty.

    A value that came more than once is an atom, and stays as it is. The others go in bins of one width.
    """
    values, counts, widths = np.hstack(histograms)
    if not len(values):
        return None
    most = max(_FEWEST_BINS, *(each.shape[1] for each in histograms))
    is_atom = np.isin(values, _atoms(values, counts, widths, most)) | np.isinf(values) | (values == 0)
    is_binned = (widths > 0) | ~is_atom
    signs, logarithms = np.sign(values[is_binned]), np.log(np.abs(values[is_binned]))
    width = max(float(widths.max()), 1 / FINEST)
    steps = np.unique(np.floor(logarithms / width))
    while len(steps) > most:
        steps = np.unique(steps // 2)
        width *= 2
    middles = (np.floor(logarithms / width) + 0.5) * width
    splits = np.cumsum([each.shape[1] for each in histograms])[:-1]
    sides = []
    for side in (-1, 1):
        values[is_binned] = signs * np.exp(middles + side * signs * width / 2)
        sides.append(intervals.distribution_of(np.split(np.array([values, counts]), splits, axis=1)))
    return Envelope(sides[0], sides[1], float(counts.sum()))


def _atoms(values: Floats, counts: Floats, widths: Floats, most: int) -> Floats:
    """The exact values that came more than once, or the commonest of them if there are too many."""
    distinct, places = np.unique(values[widths == 0], return_inverse=True)
    totals = np.bincount(places, counts[widths == 0], len(distinct))
    commonest = np.argsort(-totals, kind="stable")[:most]
    return np.asarray(distinct[commonest[totals[commonest] > 1]])
