"""95% intervals from independent runs."""

import math

import numpy as np

from sojourn.compiler.native.types import Floats
from sojourn.runtime.requests import Estimate

ALGORITHM = "discrete-event simulation"
UNSEEN = "no variation was seen, so the error is a 95% bound"


def student(runs: int) -> float:
    """The 97.5% point of Student's t, by its expansion in 1 / (runs - 1); good to 1e-4 from 16 runs."""
    z, inverse = 1.959963984540054, 1 / (runs - 1)
    return z + (z**3 + z) / 4 * inverse + (5 * z**5 + 16 * z**3 + 3 * z) / 96 * inverse**2 + 2.56 * inverse**3


def mean_of(group: str, values: Floats, bound: float, centre: float | None = None) -> Estimate:
    """`values` has one entry for each run; `bound` is the error to give if they are all alike."""
    mean = float(values.mean())
    value = mean if centre is None else centre
    if math.isinf(mean):
        return Estimate(math.inf, 0.0, ALGORITHM, "a path was seen that never ends")
    if np.ptp(values) <= 1e-11 * abs(value):
        return Estimate(value, bound, ALGORITHM, UNSEEN)
    runs = len(values)
    # When only a few runs differ from the rest, their count is Poisson and a symmetric interval is too short.
    differing = runs - np.unique(np.round(values / np.abs(values).max(), 11), return_counts=True)[1].max()
    widening = 1 + 1.5 / differing if differing < runs / 2 else 1
    deviations = (values - mean) * (widening * student(runs) / math.sqrt(runs * (runs - 1)))
    return Estimate(value, float(np.linalg.norm(deviations)), ALGORITHM, spread=(group, deviations))


def moments_of(group: str, weights: Floats, sums: list[Floats], bound: float) -> Estimate:
    """The mean, from the runs' weights and sums of x; or the variance, if their sums of x squared follow."""
    mean = sums[0].sum() / weights.sum()
    value, influence = mean, sums[0] - mean * weights
    if len(sums) == 2:
        square = sums[1].sum() / weights.sum()
        value, influence = max(0.0, square - mean**2), sums[1] - square * weights - 2 * mean * influence
    return mean_of(group, value + influence / weights.mean(), bound * max(1.0, abs(value)), float(value))


def quantile_of(histograms: list[Floats], level: float) -> Estimate:
    """The interval holds the values at which the distribution function may cross the level."""
    values = np.unique(np.concatenate([histogram[0] for histogram in histograms]))
    below = np.array(
        [np.bincount(np.searchsorted(values, each[0]), each[1], len(values)) for each in histograms]
    ).cumsum(axis=1)
    share = below.sum(axis=0) / below[:, -1].sum()
    spread = (below - share * below[:, -1:]).std(axis=0, ddof=1) / below[:, -1].mean()
    margin = student(len(below)) * spread / math.sqrt(len(below))
    low, value, high = (
        float(values[np.argmax(share + side * margin >= level - 1e-12)]) for side in (1, 0, -1)
    )
    return Estimate(value, max(value - low, high - value), ALGORITHM)
