"""What the surveys of several runs found, put together."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sojourn.compiler.ir.terms import Term
from sojourn.grammar.base.array_types import Floats, Longs
from sojourn.runtime.simulation.kernel import survey
from sojourn.runtime.simulation.kernel.tallies import ALWAYS

_ROUNDING = 1e-11
"""A long sum can be off by this share through rounding alone."""
_SAMPLING_DEVIATIONS = 5.0
"""Standard errors by which the mean of the sampled stays may differ from that of all."""
_LEAST_SHAPE, _STEEPEST_SHAPE = 1.15, 2.0
"""The most that a geometric tail often shows by chance, and the shape of a normal tail."""
_LEAST_DEVIATIONS = 2.0
"""A range that ends nearer the mean has no tail to fit."""
_OUTLIER_CHANCE = 1e-3
"""A tail's shape is rejected if it gives the furthest value seen a lower chance than this."""
_FEWEST_RUNS = 8
"""Fewer runs say too little of their own spread for a trend to be tested."""


class Findings(NamedTuple):
    """The survey of one run, without its empty cells."""

    fired: Longs
    started: Longs
    cells: Longs
    exposures: Floats
    """For each of `cells`: `EARLY`, `LATE` and `VISITS`."""
    rows: Longs
    """For each of `cells`: its row in `witnesses`, or -1."""
    witnesses: Floats
    levels: Floats
    found_at: Floats
    last_fired: Floats
    lines: Longs
    """For each copy of a clock that was running at the end: its event and its line."""


class Witness(NamedTuple):
    """A moment of a run at which a branch could have been taken, with all that is needed to go on from it."""

    time: float
    size: float
    """If the branch is a draw, the size to be drawn."""
    state: Floats
    remaining: Floats
    """By clock: the work left in its oldest copy, or -1."""
    following: Floats
    """By tally: 1 if it is open."""


@dataclass(frozen=True)
class Census:
    """The surveys of a round of runs, on a model with `width` variables."""

    runs: list[Findings]
    width: int
    state_size: int
    """The length of a state, with its slots for the time if it has any."""
    scale: float = 1.0
    """How many runs each of these stands for."""

    def fired(self) -> Floats:
        """By event: its firings."""
        return np.asarray(self.scale * np.sum([run.fired for run in self.runs], axis=0))

    def started(self) -> Floats:
        """By clock: the times drawn."""
        return np.asarray(self.scale * np.sum([run.started for run in self.runs], axis=0))

    def exposures(self) -> dict[int, Floats]:
        """By cell: `EARLY`, `LATE` and `VISITS`."""
        cells, places = np.unique(np.concatenate([run.cells for run in self.runs]), return_inverse=True)
        sums = np.zeros((len(cells), 3))
        np.add.at(sums, places, np.concatenate([run.exposures for run in self.runs]))
        return dict(zip(cells.tolist(), self.scale * sums, strict=True))

    def witnesses(self, cell: int, most: int) -> list[Witness]:
        """Moments at which the cell's branch could have been taken, each from a run of its own."""
        found: list[Witness] = []
        for run in self.runs:
            place = np.searchsorted(run.cells, cell)
            if len(found) < most and cell in run.cells[place : place + 1] and run.rows[place] >= 0:
                row = run.witnesses[run.rows[place]]
                parts = np.split(row[2:], [self.state_size, self.state_size + len(run.started)])
                found.append(Witness(row[0], row[1], *parts))
        return found


class Levels:
    """Time averages and ranges, by variable and then by observed value, from the sampled stays."""

    def __init__(self, census: Census) -> None:
        levels = np.array([run.levels for run in census.runs])
        halves = levels[:, :, [survey.FIRST_HALF, survey.SECOND_HALF]]
        times = halves[:, census.width + ALWAYS, np.newaxis]
        self._width = census.width
        self.time = census.scale * float(times.sum())
        self.lowest: Floats = levels[:, :, survey.LOWEST].min(axis=0)
        self.highest: Floats = levels[:, :, survey.HIGHEST].max(axis=0)
        found_at = np.array([run.found_at for run in census.runs]).reshape(len(levels), 2, census.width)
        self.found_at: tuple[Floats, Floats] = found_at[:, 0].min(axis=0), found_at[:, 1].max(axis=0)
        """The range of each variable at the times that were asked about."""
        with np.errstate(all="ignore"):
            sums, squares = (levels[:, :, field].sum(axis=0) for field in (survey.SUM, survey.SQUARES))
            self.mean: Floats = sums / sums[census.width + ALWAYS]
            variance = squares / sums[census.width + ALWAYS] - self.mean**2
            self.variance: Floats = np.where((self.lowest < self.highest) & (variance > 0), variance, 0.0)
            sampled = halves.sum(axis=(0, 2)) / times.sum()
            influence = (halves - sampled[:, np.newaxis] * times).sum(axis=2) / times.sum()
            self.samples: Floats = census.scale * self.variance / (influence**2).sum(axis=0)
            """How many independent values would give as good a mean; NaN for what did not vary."""
            trends = np.diff(halves / times, axis=2)[(times > 0).all(axis=(1, 2)), :, 0]
        self._reaches = np.maximum(
            levels[:, :, survey.HIGHEST] - self.mean, self.mean - levels[:, :, survey.LOWEST]
        )
        """By run: how far from the mean each went."""
        self._trends = np.where(self.variance > 0, trends, 0.0)

    def box(self) -> tuple[Floats, Floats]:
        """The lowest and the highest value of each variable."""
        return self.lowest[: self._width], self.highest[: self._width]

    def fewest_samples(self, variables: Iterable[int]) -> float:
        """The least effective sample size among these variables and the observed values; 0 if none varied."""
        samples = np.concatenate([self.samples[list(variables)], self.samples[self._width :]])
        return float(min(samples[samples > 0], default=0.0))

    def mean_of(self, observed: int) -> float:
        """The time average of an observed value."""
        return float(self.mean[self._width + observed])

    def reach_of(self, observed: int, centre: float) -> float:
        """How far from `centre` an observed value was seen; infinite if it was never sampled."""
        place = self._width + observed
        return float(max(abs(self.highest[place] - centre), abs(self.lowest[place] - centre)))

    def width_of(self, observed: int) -> float:
        """The width of the range in which an observed value was seen."""
        place = self._width + observed
        return max(0.0, float(self.highest[place] - self.lowest[place]))

    def variance_of(self, observed: int, mean: float, span: float, term: Term) -> float:
        """The variance over time of an observed value, given its mean from all the stays.

        If the sample missed its changes, they were rare excursions, which are taken to be as large as `span`.
        """
        place = self._width + observed
        if term.kind == "bool":
            return max(0.0, mean * (1 - mean)) if mean < 1 - _ROUNDING else 0.0
        if self.variance[place] or self.lowest[place] > self.highest[place]:
            return float(self.variance[place])
        departure = abs(mean - self.lowest[place])
        return float(departure * span) if departure > _ROUNDING * abs(mean) else 0.0

    def missed_excess(self, observed: int, mean: float) -> float:
        """The part of an observed value's mean that is due to large excursions which the sample missed."""
        place = self._width + observed
        if not self.variance[place]:
            return 0.0
        excess = abs(mean - float(self.mean[place]))
        is_missed = excess**2 * self.samples[place] > _SAMPLING_DEVIATIONS**2 * self.variance[place]
        return excess if is_missed else 0.0

    def falloff(self, variable: int, extension: float) -> float:
        """The power f for which a level so many widths beyond n samples is n^-f times as rare as the last.

        The tail is taken as exp(-z^shape) at z deviations from the mean, so the farthest of m samples has
        z^shape = log m + Euler's constant on average (Gumbel (1958)). The runs' own extremes then give the
        shape: 1 for a geometric tail, more for a Poisson or normal one. f is 0 unless it is clearly above 1.
        """
        samples = float(self.samples[variable])
        runs = len(self._reaches)
        if not (self.variance[variable] and math.e * runs < samples < math.inf):
            return 0.0
        reaches = self._reaches[:, variable]
        deviations = np.maximum(reaches / math.sqrt(self.variance[variable]), _LEAST_DEVIATIONS)
        shape = math.log(math.log(samples / runs) + np.euler_gamma) / math.log(deviations.mean())
        # A run that went much further than this shape allows has met a slower tail.
        allowed = math.log(math.log(samples / _OUTLIER_CHANCE)) / math.log(deviations.max())
        shape = min(shape, allowed, _STEEPEST_SHAPE)
        if shape < _LEAST_SHAPE:
            return 0.0
        width = self.highest[variable] - self.lowest[variable] + 1
        return float((1 + extension * width / reaches.max()) ** shape - 1)

    def drifts(self, place: int, deviations: float) -> bool:
        """Whether the runs' second halves differ from their first by so many standard errors."""
        trend = self._trends[:, place]
        if len(trend) < _FEWEST_RUNS:
            return False
        return bool(abs(trend.mean()) > deviations * trend.std() / math.sqrt(len(trend)))
