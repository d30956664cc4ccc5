"""95% intervals from independent runs."""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sojourn.grammar.base.array_types import Floats
from sojourn.runtime.estimate import Estimate

ALGORITHM = "discrete-event simulation"
_NO_VARIATION = "no variation was seen, so the error is a 95% bound"
RULE_OF_THREE = 3.0
"""What n trials never showed has a chance below 3 / n, with 95% confidence."""
_ALIKE = 1e-11
"""Runs that agree this closely, relatively, differ only by rounding."""
_CHANCE_SKEWNESS = 0.6
"""As much skewness as 32 normal values often show."""
_TIE = 1e-12
"""A share this close below a quantile's level is equal to it, but for rounding."""
_OWN_AXES = 256
"""What is added to an error is independent of the runs, and of what is added to most other values."""


@functools.cache
def student(runs: int) -> float:
    """The 97.5% point of Student's t for the mean of so many runs."""
    from scipy.special import stdtrit

    return float(stdtrit(runs - 1, 0.975))


def mean_of(group: str, values: Floats, value: float) -> Estimate:
    """`values` has one entry for each run, and `value` is their mean. If all are alike, the error is 0.

    Skewed runs lengthen one side of the interval by the first term of the Cornish-Fisher expansion,
    skewness (2 t^2 + 1) / (6 sqrt(n)), and that side is used for both (Hall (1992), section 2.6).
    """
    if np.ptp(values) <= _ALIKE * abs(value):
        return Estimate(value, 0.0, ALGORITHM, _NO_VARIATION)
    runs = len(values)
    deviations = values - values.mean()
    scaled = deviations / np.abs(deviations).max()
    skewness = max(0.0, abs(np.mean(scaled**3)) / np.mean(scaled**2) ** 1.5 - _CHANCE_SKEWNESS)
    point = student(runs)
    point += skewness * (2 * point**2 + 1) / (6 * math.sqrt(runs))
    deviations *= point / math.sqrt(runs * (runs - 1))
    return Estimate(value, float(np.linalg.norm(deviations)), ALGORITHM, spread=(group, deviations))


def standard_error(weights: Floats, sums: Floats) -> float:
    """That of the ratio of the runs' sums to their weights."""
    return float(np.linalg.norm(sums - sums.sum() / weights.sum() * weights) / weights.sum())


def samples_for(variance: float, error: float, most: float) -> float:
    """How many independent values give this standard error, up to `most`; 0 if they do not vary."""
    if not variance:
        return 0.0
    return most if variance >= most * error * error else max(1.0, variance / error / error)


def widened(estimate: Estimate, error: float, number: int) -> Estimate:
    """The estimate with a larger error. The addition cancels against nothing in a measure's arithmetic."""
    if not estimate.spread:
        return estimate._replace(error=error)
    group, deviations = estimate.spread
    added = np.zeros(_OWN_AXES)
    added[number % _OWN_AXES] = math.sqrt(max(0.0, error - estimate.error)) * math.sqrt(
        error + estimate.error
    )
    return estimate._replace(error=error, spread=(group, np.concatenate([deviations, added])))


class Distribution(NamedTuple):
    """An empirical distribution function, pooled over the runs."""

    values: Floats
    shares: Floats
    """By value: the share at or below it."""
    errors: Floats
    """The standard errors of the shares."""
    runs: int

    def samples(self) -> float:
        """How many independent values would fix the middle share as well; 0 if there was one value."""
        middle = np.argmin(np.abs(self.shares - 0.5))
        share, error = self.shares[middle], self.errors[middle]
        return float(share * (1 - share) / max(error, _ALIKE) ** 2) if len(self.values) > 1 else 0.0

    def quantile(self, level: float, scatter: float, bias: float, ends: tuple[float, float]) -> Estimate:
        """The interval holds the values at which the distribution function may cross the level."""
        low, value, high = self.crossings(level, scatter, bias, ends)
        return Estimate(value, max(value - low, high - value), ALGORITHM)

    def crossings(
        self, level: float, scatter: float, bias: float, ends: tuple[float, float]
    ) -> tuple[float, float, float]:
        """The lowest value at which it may cross, that at which it does, and the highest.

        This is the inversion of its confidence band, as in Woodruff (1952).

        `scatter` and `bias` are further doubts about the shares. If they leave room for the level beyond
        the values that were seen, the interval reaches the `ends` of the range.
        """
        margin = np.hypot(student(self.runs) * self.errors, scatter) + bias
        low, value, high = (
            float(self.values[np.argmax(self.shares + side * margin >= level - _TIE)]) for side in (1, 0, -1)
        )
        if level < scatter + bias:
            low = min(ends[0], value)
        if not (self.shares - margin >= level - _TIE).any():
            high = max(ends[1], value)
        return low, value, high


def distribution_of(histograms: list[Floats]) -> Distribution:
    """From each run's values and their weights. The runs are taken one by one, so that memory stays flat."""
    values = np.unique(np.concatenate([histogram[0] for histogram in histograms]))

    def below() -> Iterator[Floats]:
        for each in histograms:
            yield np.bincount(np.searchsorted(values, each[0]), each[1], len(values)).cumsum(dtype=float)

    runs = len(histograms)
    pooled = sum(below(), np.zeros(len(values)))
    shares = pooled / pooled[-1]
    squares = sum(((each - shares * each[-1]) ** 2 for each in below()), np.zeros(len(values)))
    spread = np.sqrt(squares / (runs - 1)) / (pooled[-1] / runs)
    return Distribution(values, shares, spread / math.sqrt(runs), runs)
