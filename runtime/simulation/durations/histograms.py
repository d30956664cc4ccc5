"""The distribution that the runs' sketches give: see `kernel/jobs/sketches.py`."""

import math
from typing import NamedTuple

import numpy as np

from sojourn.grammar.base.array_types import Flags, Floats
from sojourn.runtime.estimate import Estimate
from sojourn.runtime.simulation import intervals
from sojourn.runtime.simulation.kernel.jobs.sketches import FINEST

_MOST_BINS = 2**15
"""Of the pooled histogram: more than any run has, since the runs fill different bins in the tails."""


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

    An exact value that came more than once in a run is an atom, and stays as it is. So do 0 and infinity.
    The others go in bins of one width.
    """
    size = float(sum(counts.sum() for _, counts, _ in histograms))
    if not size:
        return None
    repeated = [values[(widths == 0) & (counts > 1)] for values, counts, widths in histograms]
    atoms = np.unique(np.concatenate([[-math.inf, 0.0, math.inf], *repeated]))
    binned = [(widths > 0) | ~np.isin(values, atoms) for values, _, widths in histograms]
    width = _common_width(histograms, binned)
    lower, upper = (
        intervals.distribution_of(
            [_at_ends(*run, width, side) for run in zip(histograms, binned, strict=True)]
        )
        for side in (-1, 1)
    )
    return Envelope(lower, upper, size)


def _common_width(histograms: list[Floats], binned: list[Flags]) -> float:
    """The narrowest, in log |value|, that holds each run's bins whole and makes no more than `_MOST_BINS`."""
    width = max(float(each[2].max(initial=1 / FINEST)) for each in histograms)
    steps = np.zeros(0)
    for histogram, is_binned in zip(histograms, binned, strict=True):
        steps = np.union1d(steps, np.floor(np.log(np.abs(histogram[0, is_binned])) / width))
        while len(steps) > _MOST_BINS:
            steps = np.unique(steps // 2)
            width *= 2
    return width


def _at_ends(histogram: Floats, is_binned: Flags, width: float, side: int) -> Floats:
    """The values and their counts, with those in bins moved down to their ends, or up if `side` is 1."""
    moved = histogram[:2].copy()
    values = moved[0, is_binned]
    middles = (np.floor(np.log(np.abs(values)) / width) + 0.5) * width
    moved[0, is_binned] = np.sign(values) * np.exp(middles + side * np.sign(values) * width / 2)
    return moved
