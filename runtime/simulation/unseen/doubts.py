"""Puts a value's error together from the runs' spread, the states never met, and the probes' effects.

    error = sqrt(spread^2 + unseen^2 + sum of (scatter x effect)^2) + 2 sum of (missed x effect)

`unseen` is the rule of three times the reward's range. It is all that is left if nothing varied, it makes the
interval of a few hits as long as the Poisson one, and it fades as 1/n where the spread fades as 1/sqrt(n).
"""

import math
from typing import NamedTuple, Protocol

import numpy as np

from sojourn.grammar.base.diagnostics import SojournError
from sojourn.runtime.estimate import Estimate
from sojourn.runtime.simulation import intervals
from sojourn.runtime.simulation.unseen.probes import MARGIN, Effect

_CANCELLED = 1e-14
"""Changes to several tallies that cancel to this share of their size leave only rounding."""


class Doubt(NamedTuple):
    """What one effect adds to the error of a value, or of a distribution function."""

    effect: Effect
    scatter: float
    bias: float
    is_noise: bool = False
    """Whether it may be the probes' own noise, which longer runs would lower."""


class Summary(NamedTuple):
    """A smooth function of means, as the runs alone give it."""

    estimate: Estimate
    gradient: dict[int, float]
    """By tally: the derivative of the value by its sum over all runs."""
    unseen: float
    total: int | None = None
    """If the value is just a total, its tally. One path that never ends would make it infinite."""
    bias: float = 0.0
    """A bound on what the runs' way of counting leaves out."""

    @property
    def has_varied(self) -> bool:
        """Whether the runs differ by more than rounding."""
        return self.estimate.spread is not None

    def with_doubts(self, doubts: list[Doubt], number: int = 0) -> Estimate:
        """The estimate with its whole error. `number` tells it from the others of the same runs."""
        scatter, bias = _added_up(self.unseen, doubts)
        return intervals.widened(
            self.estimate, math.hypot(self.estimate.error, scatter) + bias + self.bias, number
        )

    def doubt_of(self, effect: Effect) -> Doubt:
        """From the root mean square of what one occurrence does to the value, or a bound on a steady mean."""
        terms = effect.changes[:, list(self.gradient)] * np.array(list(self.gradient.values()))
        changes = terms.sum(axis=1)
        changes[np.abs(changes) < _CANCELLED * np.abs(terms).sum(axis=1)] = 0.0
        if effect.is_steady:
            shift = abs(float(changes.mean()))
            noise = 2 * float(changes.std()) / math.sqrt(len(changes))
            return Doubt(effect, 0.0, effect.missed * (shift + noise), is_noise=shift < 2 * noise)
        size = math.hypot(*changes) / math.sqrt(len(changes))
        return Doubt(effect, effect.scatter * size, MARGIN * effect.missed * size)


class Invertible(Protocol):
    """An empirical distribution."""

    def quantile(self, level: float, scatter: float, bias: float, ends: tuple[float, float]) -> Estimate:
        """See `intervals.Distribution.quantile`."""


class Quantile(NamedTuple):
    """A quantile, with the distribution that the runs alone give."""

    distribution: Invertible
    level: float
    ends: tuple[float, float]
    """The range of the value over all states."""
    samples: float
    """The effective sample size."""
    extent: float
    """The time or paths in all."""
    bias: float = 0.0
    """The share of the values that the runs' way of counting may have left out."""

    def with_doubts(self, doubts: list[Doubt], number: int = 0) -> Estimate:
        """The estimate with its whole error. The doubts are about the distribution function."""
        scatter, bias = _added_up(intervals.RULE_OF_THREE / self.samples, doubts)
        return self.distribution.quantile(self.level, scatter, bias + self.bias, self.ends)

    def doubt_of(self, effect: Effect) -> Doubt:
        """From the most by which one occurrence can move the distribution function."""
        size = effect.extent / self.extent
        return Doubt(effect, effect.scatter * size, MARGIN * effect.missed * size)


Reading = Summary | Quantile | Estimate | SojournError
"""An `Estimate` is one that nothing unseen could change."""


def doubts_of(reading: Summary | Quantile, effects: list[Effect]) -> list[Doubt]:
    """What each effect adds to the error, the largest first."""
    return sorted(map(reading.doubt_of, effects), key=lambda doubt: -(doubt.scatter + doubt.bias))


def _added_up(unseen: float, doubts: list[Doubt]) -> tuple[float, float]:
    """The scatter and the bias."""
    return math.hypot(unseen, *(each.scatter for each in doubts)), math.fsum(each.bias for each in doubts)
