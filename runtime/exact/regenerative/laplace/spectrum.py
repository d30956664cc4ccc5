"""The terms of the Fourier series of a measure, and the bands of them that matter.

Where the transform is smooth from one term to the next, the alternating terms cancel, and a smooth window
can leave them out. A high difference of the samples at a spacing π / T is the part of the measure at time T
in that band. A band that is silent then stays silent, since nothing feeds it. So coarse samples find the
bands that are alive early, and only those are sampled more finely, for ever later times. The cost then grows
with the logarithm of the horizon, and not with the horizon.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from sojourn.compiler.markov.graph import Numbers
from sojourn.compiler.markov.process import Process, Reward
from sojourn.grammar.base.array_types import Floats, Longs
from sojourn.runtime.exact.regenerative.budget import Budget
from sojourn.runtime.exact.regenerative.laplace import rhythms
from sojourn.runtime.exact.regenerative.laplace.samples import Transform
from sojourn.runtime.exact.regenerative.laplace.tabled import Tabled
from sojourn.runtime.exact.regenerative.laplace.unsteady import Batched, Stepwise
from sojourn.runtime.exact.regenerative.problem import Problem
from sojourn.runtime.linear.vector import EPSILON

DEVIATIONS = 7.5
"""A Gaussian edge is followed this far: to 3e-14."""
_REACH = 16
"""The difference is of twice this order, so it passes only waves that alternate from sample to sample."""
_DIFFERENCE = np.array([(-1) ** k * math.comb(2 * _REACH, k) / 4**_REACH for k in range(2 * _REACH + 1)])
_ZOOM = 3
"""Each look has this many times the samples of the last, and is at a time this many times later."""
_LEAST_SAMPLES = 60
"""The first look has at least so many, or the difference would reach across all of them."""
_CYCLES_SEEN = 8
"""The first look is at least this many delays late, so that its window in time holds a whole cycle."""
_ALIVE = 30.0
"""A band is alive if it stands this far above rounding."""
_MOST_BATCHED = 30
"""Nodes, for stacks of dense matrices."""
_GOLDEN = (math.sqrt(5) - 1) / 2
"""The fractional parts of its multiples are all well apart."""
_ECHO = 30
"""The start, as echoed by the cut's edge, has fallen to exp(-_ECHO) by the time t."""
_FLAT_MARGIN = 6
"""A window stays at 1 around a live band, by reaching this many widths of its edge beyond it."""


class Contour(NamedTuple):
    """The series has period 2 `stretch` t, and is damped by exp(-`damping`) over one period."""

    stretch: float
    damping: float

    @property
    def edge(self) -> float:
        """The least width in terms of a Gaussian edge, whose echo of time 0 is then below rounding at t."""
        return self.stretch * math.sqrt(2 * (_ECHO + self.damping / (2 * self.stretch))) / math.pi


class Terms(NamedTuple):
    """Arrays by term and wanted value. The last column is the total chance, which should be 1."""

    numbers: Longs
    values: Numbers
    noise: Floats
    sizes: Floats
    skipped: Floats
    """By column: what was measured in the bands that were taken for silent."""


class Spectrum:
    """Term k is (exp(a t) / L) F(a + iπk / L) exp(iπk t / L), where L is half the period."""

    def __init__(self, problem: Problem, contour: Contour) -> None:
        """The problem has a single time."""
        process = problem.process
        self.contour = contour
        self.step = f"inverting a transform on {process.graph.size:,} states"
        """What this work is called when its cost is charged."""
        self._half_period = contour.stretch * problem.horizon
        self.spacing = math.pi / self._half_period
        self._damping = contour.damping / (2 * self._half_period)
        # A reward may rest while a wave passes other nodes. The probe sees all nodes, each differently.
        probe = (1 + np.arange(process.graph.size)) * _GOLDEN % 1
        rewards = [*problem.rewards, Reward(np.ones(process.graph.size), {}), Reward(probe, {})]
        self._transform = _transform(process, rewards, self._damping)
        self._channels = [
            *(reading.reward for reading in problem.readings),
            len(rewards) - 2,
            len(rewards) - 1,
        ]
        self._accumulated = np.array([*(reading.accumulated for reading in problem.readings), False, False])
        self._delay = min(rhythms.longest_delay(process), self._half_period)
        self._known = np.empty(0, np.int64)
        self._values = np.empty((0, len(self._channels)), complex)
        self._noise = self._sizes = np.empty((0, len(self._channels)))
        self._at_zero = self._transform.at(np.zeros(1), Budget(math.inf, self.step)).sizes[0]

    @property
    def term_seconds(self) -> float:
        """The nominal cost of one of the first terms."""
        return self._transform.seconds

    def terms(self, count: int, budget: Budget) -> Terms:
        """The first `count` terms, less those of silent bands, under a smooth window."""
        skipped = np.zeros(len(self._channels))
        numbers, window = self._bands(count, skipped, budget)
        kept = (numbers >= 0) & (numbers < count)
        numbers, window = numbers[kept], window[kept]
        window[numbers == 0] /= 2
        rows = self._rows(numbers, budget)
        scale = math.exp(self.contour.damping / (2 * self.contour.stretch)) / self._half_period
        turns = np.exp(1j * math.pi * (numbers % (2 * self.contour.stretch)) / self.contour.stretch)
        weights = scale * window[:, None]
        values = self._values[rows] * weights * turns[:, None]
        noise = self._noise[rows] * weights
        sizes = self._sizes[rows] * weights
        return Terms(numbers, values[:, :-1], noise[:, :-1], sizes[:, :-1], skipped[:-1])

    def _bands(self, count: int, skipped: Floats, budget: Budget) -> tuple[Longs, Floats]:
        """The numbers of the terms that are not silent, and the window over them."""
        stride = 1
        widest = self._half_period / (_CYCLES_SEEN * self._delay) if self._delay else math.inf
        while _ZOOM * stride <= min(count / _LEAST_SAMPLES, widest):
            stride *= _ZOOM
        budget.check((count // stride - len(self._known)) * self.term_seconds)
        # A look at a time after t could find a band silent that is still alive at t.
        finest = max(_ZOOM, self.contour.stretch)
        if stride <= finest:
            return np.arange(count), np.ones(count)
        live = np.arange(count // stride + 2)
        while stride >= finest:
            live = _widened(_ZOOM * self._alive(live, stride, skipped, budget), 1)
            stride //= _ZOOM
        return self._window(_widened(stride * live, stride // 2))

    def _alive(self, live: Longs, stride: int, skipped: Floats, budget: Budget) -> Longs:
        """Those of the samples, counted in strides, where a wave is left. The rest are added to `skipped`."""
        live = live[live >= 0]
        near = _widened(live, _REACH)
        rows = self._rows(np.abs(near) * stride, budget)
        values = np.where(near[:, None] < 0, self._values[rows].conj(), self._values[rows])
        noise = self._noise[rows]
        first = np.searchsorted(near, live - _REACH)
        waves = np.abs(sum(weight * values[first + k] for k, weight in enumerate(_DIFFERENCE)))
        floor = sum(abs(weight) * noise[first + k] for k, weight in enumerate(_DIFFERENCE))
        alive = (waves > _ALIVE * floor).any(axis=1)
        undamped = math.exp(self._damping * self._half_period / stride)
        skipped += np.sqrt((waves[~alive] ** 2).sum(axis=0)) * 4 * undamped * stride / self._half_period
        return np.asarray(live[alive])

    def _window(self, live: Longs) -> tuple[Longs, Floats]:
        """The live terms' indicator, smoothed by a Gaussian."""
        edge = self.contour.edge
        reach = math.ceil(DEVIATIONS * edge)
        core = _widened(np.concatenate([-live, live, [0]]), math.ceil(_FLAT_MARGIN * edge))
        numbers = _widened(core, reach)
        bell = np.diff(special.ndtr((np.arange(-reach, reach + 2) - 0.5) / edge))
        # Gaps between bands lie in the margins, where the indicator is 0, so they do not disturb the sum.
        return numbers, np.convolve(np.isin(numbers, core, assume_unique=True), bell / bell.sum(), "same")

    def _rows(self, numbers: Longs, budget: Budget) -> Longs:
        """Where these terms are stored, after computing those that are new."""
        new = np.setdiff1d(np.unique(numbers), self._known, assume_unique=True)
        if len(new):
            s = self._damping + 1j * new * self.spacing
            samples = self._transform.at(s.imag, budget)
            sizes = samples.sizes + self._at_zero * (self._damping / np.abs(s))[:, None]
            # Each step rounds its own weight, and the phase of its delay.
            roundings = 4 + (1 + samples.steps) * (1 + s.imag * self._delay)
            divisors = np.where(self._accumulated, s[:, None], 1)
            sizes = sizes[:, self._channels] / np.abs(divisors)
            order = np.argsort(np.append(self._known, new), kind="stable")
            self._known = np.append(self._known, new)[order]
            self._values = np.vstack([self._values, samples.values[:, self._channels] / divisors])[order]
            self._noise = np.vstack([self._noise, EPSILON * sizes * roundings[:, None]])[order]
            self._sizes = np.vstack([self._sizes, sizes])[order]
        return np.searchsorted(self._known, numbers)


def _transform(process: Process, rewards: list[Reward], damping: float) -> Transform:
    """The quickest way to compute the rewards' transforms."""
    if tabled := Tabled.of(process, rewards, damping):
        return tabled
    ways: list[Transform] = [Stepwise(process, rewards, damping)]
    if process.graph.size <= _MOST_BATCHED:
        ways.append(Batched(process, rewards, damping))
    return min(ways, key=lambda way: way.seconds)


def _widened(numbers: Longs, reach: int) -> Longs:
    """The whole numbers within reach of these, rising."""
    numbers = np.unique(numbers)
    if not len(numbers):
        return numbers
    breaks = np.flatnonzero(np.diff(numbers) > 2 * reach + 1)
    firsts = numbers[np.append(0, breaks + 1)]
    lasts = numbers[np.append(breaks, -1)]
    return np.concatenate([np.arange(a - reach, b + reach + 1) for a, b in zip(firsts, lasts, strict=True)])
