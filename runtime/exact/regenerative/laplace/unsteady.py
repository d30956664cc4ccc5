"""Transforms where clocks pause or change speed, so that the moves within a life depend on the frequency.

In a clock's own time its nodes move by A(s) = (Q - s I + what the pauses return) / speed. A life then ends by
E[exp(A X)], and earns by the mean of its integral.
"""

import abc
import math
from typing import Any

import numpy as np
import scipy.sparse as sparse
from scipy import special

from sojourn.compiler.ir.distributions import Density
from sojourn.compiler.markov.graph import Numbers
from sojourn.compiler.markov.process import GeneralClock, Process, Reward
from sojourn.grammar.base.array_types import Floats, Longs
from sojourn.grammar.base.cost import DENSE_FLOPS, SPARSE_FLOPS
from sojourn.runtime.exact.regenerative.budget import Budget
from sojourn.runtime.exact.regenerative.earnings import Earnings
from sojourn.runtime.exact.regenerative.embedding import Embedded
from sojourn.runtime.exact.regenerative.jumps import PoissonCounts, jump_chances
from sojourn.runtime.exact.regenerative.laplace.filon import FULL_TAIL, SHORT_TAIL, DiscountedTime, extent
from sojourn.runtime.exact.regenerative.laplace.samples import (
    Samples,
    dense_visits,
    in_batches,
    likely_terms,
    sparse_visits,
    summed,
)
from sojourn.runtime.exact.regenerative.lives import Lives, nesting_order
from sojourn.runtime.exact.regenerative.quadrature import span_of

_MOST_DENSE = 800
"""Nodes, for a dense solve at each frequency."""
_TAYLOR_TERMS = 16
"""These reach rounding for a matrix of norm 1/2."""
_USUAL_SQUARINGS = 30
_STEP_SECONDS = 2.5e-3
"""The nominal cost of the calls for one clock at one frequency."""
_PRODUCT_SECONDS = 3e-7
"""Of the smallest product within a stack."""
_STEP_ROUND_OFF = 2e-13
"""The relative error of a life's polynomials that counts as one more rounded step."""
_TRIED_SHARES = np.geomspace(1e-3, 1, 30)
"""Of the longest time: where the growth of rounding is looked at."""


class _DiscountedCounts(PoissonCounts):
    """The `Counts` of a clock whose speeds may differ, for frequencies up to the highest."""

    def __init__(self, clock: GeneralClock, rate: float, damping: float, highest: float) -> None:
        speeds = clock.speed[clock.speed > 0]
        damping /= speeds.max()
        tail = FULL_TAIL
        if not clock.has_one_speed:
            tail = SHORT_TAIL
            rate += _rate_for_speeds(clock, complex(damping * speeds.max(), highest))
        super().__init__(clock.law, rate)
        self._time = DiscountedTime(clock.law, damping, self.rate, tail=tail)
        self.points = len(self._time.times)
        means = self.rate * self._time.times
        self._chances = jump_chances(means, means.max()).T.tocsr()
        likely = self._chances @ np.abs(self._time.weights(np.zeros(1))).sum(axis=(0, 1))
        self._chances = self._chances[: likely_terms(likely)]

    @property
    def terms(self) -> int:
        """Of each polynomial."""
        return int(self._chances.shape[0])

    @property
    def seconds(self) -> float:
        """The nominal cost of one frequency's coefficients."""
        return float(self._time.seconds + 8 * self._chances.nnz / SPARSE_FLOPS)

    def coefficients(self, s: Any) -> tuple[Numbers, Numbers]:
        """Those of ending and of spending, by number of jumps. An array of arguments adds a last axis."""
        ending, spending = self._time.weights(np.atleast_1d(s).imag)
        shape = (self.terms, *np.shape(s))
        return self._mixed(ending).reshape(shape), self._mixed(spending).reshape(shape)

    def _mixed(self, weights: Numbers) -> Numbers:
        parts = np.ascontiguousarray(weights.T).view(float)
        return np.asarray(self._chances @ parts).view(complex)


def _rate_for_speeds(clock: GeneralClock, s: complex) -> float:
    """The discount at the top speed is a scalar factor. The rest, b, is uniformised along with the moves.

    At a rate q, rounding then grows like |1 - b / q|^(q x) = exp(|b|² x / 2q) with the time x. This is the
    rate at which that is offset by the discount, or by the square root of the chance of so long a time.
    """
    speeds = clock.speed[clock.speed > 0]
    rest = s * float(1 / speeds.min() - 1 / speeds.max())
    longest = extent(clock.law, s.real / speeds.max(), SHORT_TAIL)[1]
    times = longest * _TRIED_SHARES
    offsets = np.ones(len(times))
    if isinstance(clock.law, Density) and clock.law.support[1] == math.inf:
        offsets -= special.log_ndtr(-clock.law.score_at(times)) / 2
    return abs(rest) + abs(rest) ** 2 / 2 * float(np.max(times / (offsets + s.real / speeds.min() * times)))


class _Unsteady(abc.ABC):
    """A `Transform` by uniformisation. If a clock's speeds differ, the rate grows with the frequency."""

    def __init__(self, process: Process, damping: float) -> None:
        self._process = process
        self._damping = damping
        self.seconds = self._prepare(0.0)
        """The nominal cost of one frequency."""
        self._highest = math.inf if all(clock.has_one_speed for clock in process.clocks) else 0.0

    def at(self, frequencies: Floats, budget: Budget) -> Samples:
        """The transforms at these rising frequencies."""
        if frequencies[-1] > self._highest:
            self._highest = float(frequencies[-1])
            self.seconds = self._prepare(self._highest)
        budget.spend(len(frequencies) * self.seconds)
        return self._samples(frequencies)

    @abc.abstractmethod
    def _prepare(self, highest: float) -> float:
        """Uniformises for frequencies up to this, and returns the nominal cost of one."""

    @abc.abstractmethod
    def _samples(self, frequencies: Floats) -> Samples:
        """The transforms at frequencies that have been prepared for."""


class Batched(_Unsteady):
    """Many frequencies at once, with dense matrices. It is `Lives` for a model with few nodes."""

    def __init__(self, process: Process, rewards: list[Reward], damping: float) -> None:
        self._clocks = nesting_order(process)
        earnings = Earnings(process, rewards)
        moves = process.graph.matrix().toarray()
        np.fill_diagonal(moves, 0)
        self._exits = moves.sum(axis=1)
        self._steps = np.hstack([moves, earnings.rates])
        """Rewards are further columns, so that they are folded along with the steps."""
        self._firings = {
            clock: np.hstack([clock.firing.matrix().toarray(), clock.speed[:, None] * earned])
            for clock, earned in zip(process.clocks, earnings.per_firing, strict=True)
        }
        super().__init__(process, damping)

    def _samples(self, frequencies: Floats) -> Samples:
        entries = max([self._steps.size, *(counts.points + counts.terms for counts in self._counts.values())])
        return in_batches(self._batch, frequencies, entries)

    def _prepare(self, highest: float) -> float:
        self._counts: dict[GeneralClock, _DiscountedCounts] = {}
        seconds = 6 * _product_seconds(len(self._exits))
        for clock in self._clocks:
            running = clock.speed > 0
            products = _TAYLOR_TERMS + _USUAL_SQUARINGS
            if isinstance(clock.law, Density):
                rate = float((self._exits[running] / clock.speed[running]).max())
                counts = self._counts[clock] = _DiscountedCounts(clock, rate, self._damping, highest)
                seconds += counts.seconds
                products = 2 * counts.terms
            seconds += products * _product_seconds(int(running.sum()))
        return seconds

    def _batch(self, frequencies: Floats) -> Samples:
        size = len(self._exits)
        s = self._damping + 1j * frequencies
        steps = np.tile(self._steps.astype(complex), (len(s), 1, 1))
        diagonal = self._exits + s[:, None]
        moves = 1.0
        for clock in self._clocks:
            running = np.flatnonzero(clock.speed > 0)
            speed = clock.speed[running, None]
            paused = np.flatnonzero(clock.started & (clock.speed == 0))
            rows = _without_pauses(steps, diagonal, running, paused)
            within = (rows[:, :, running] - _diagonal_matrices(diagonal[:, running])) / speed
            rows[:, :, running] = 0
            if clock in self._counts:
                at_firing, spent = _by_counts(within, s / speed.max(), self._counts[clock])
            else:
                at_firing, spent = _exponential(within, clock.law.mean)
            firing = self._firings[clock][running] / speed
            steps[:, running] = at_firing @ firing + spent @ (rows / speed)
            diagonal[:, running] = 1
            moves += span_of(clock.law) * float((self._exits[running, None] / speed).max())
        balance = _diagonal_matrices(diagonal) - steps[:, :, :size]
        visits = dense_visits(balance, self._process.start)
        return summed(visits, steps[:, :, size:], moves * np.abs(diagonal))


def _product_seconds(size: int) -> float:
    return _PRODUCT_SECONDS + 20 * size**2 / SPARSE_FLOPS / 4 + 16 * size**3 / DENSE_FLOPS


def _diagonal_matrices(diagonals: Numbers) -> Numbers:
    return np.asarray(diagonals[:, :, None] * np.eye(diagonals.shape[1]))


def _without_pauses(steps: Numbers, diagonal: Numbers, running: Longs, paused: Longs) -> Numbers:
    """The running nodes' rows, with each step into a pause replaced by where it leads and what it earns."""
    rows, onward = steps[:, running], steps[:, paused]
    pausing = rows[:, :, paused]
    balance = _diagonal_matrices(diagonal[:, paused]) - onward[:, :, paused]
    rows[:, :, paused] = onward[:, :, paused] = 0
    return np.asarray(rows + pausing @ np.linalg.solve(balance, onward))


def _exponential(matrices: Numbers, length: float) -> tuple[Numbers, Numbers]:
    """exp(A x) and its integral from 0, by a Taylor series over a short step, and then squaring."""
    norm = float(np.abs(matrices).sum(axis=2).max()) * length
    squarings = max(0, math.frexp(2 * norm)[1])
    step = length / 2**squarings
    identity = np.eye(matrices.shape[1])
    integral = np.zeros_like(matrices)
    for k in range(_TAYLOR_TERMS, 0, -1):
        integral = (identity + matrices @ integral) * (step / k)
    power = identity + matrices @ integral
    for _ in range(squarings):
        integral = integral + power @ integral
        power = power @ power
    return power, integral


def _by_counts(matrices: Numbers, discounts: Numbers, counts: _DiscountedCounts) -> tuple[Numbers, Numbers]:
    """E[exp(A X)] and the mean of its integral, as polynomials in I + (A + discount) / q."""
    identity = np.eye(matrices.shape[1])
    jump = identity + (matrices + discounts[:, None, None] * identity) / counts.rate
    power = np.broadcast_to(identity.astype(complex), jump.shape)
    at_firing, spent = np.zeros_like(jump), np.zeros_like(jump)
    for ending, spending in zip(*counts.coefficients(discounts), strict=True):
        at_firing += ending[:, None, None] * power
        spent += spending[:, None, None] * power
        power = power @ jump
    return at_firing, spent


class Stepwise(_Unsteady):
    """One frequency at a time, with sparse matrices."""

    def __init__(self, process: Process, rewards: list[Reward], damping: float) -> None:
        self._rewards = rewards
        self._sizes = [
            Reward(np.abs(each.rate), {event: np.abs(x) for event, x in each.per_firing.items()})
            for each in rewards
        ]
        super().__init__(process, damping)

    def _samples(self, frequencies: Floats) -> Samples:
        samples = [self._one(frequency) for frequency in frequencies.tolist()]
        return Samples(*map(np.array, zip(*samples, strict=True)))

    def _prepare(self, highest: float) -> float:
        made: list[_DiscountedCounts] = []

        def counts(clock: GeneralClock, rate: float) -> _DiscountedCounts:
            made.append(_DiscountedCounts(clock, rate, self._damping, highest))
            return made[-1]

        self._lives = Lives(self._process, counts)
        # The cost of the polynomials is known once they have been made. Complex ones cost twice as much.
        self._lives.at(complex(self._damping))
        return sum(_STEP_SECONDS + each.seconds for each in made) + 2 * self._lives.seconds

    def _one(self, frequency: float) -> tuple[Numbers, Floats, float]:
        process = self._process
        steps, diagonal, folds = self._lives.at(complex(self._damping, frequency))
        balance = (sparse.diags_array(diagonal) - steps).astype(complex)
        if len(diagonal) < _MOST_DENSE:
            visits = dense_visits(balance.toarray()[None], process.start)[0]
        else:
            visits = sparse_visits(balance.T.tocsc(), process.start)
        chain = Embedded(process.graph, folds)
        values = np.array([visits @ chain.fold(reward) for reward in self._rewards])
        sizes = np.array([np.abs(visits) @ np.abs(chain.fold(size)) for size in self._sizes])
        # A life rounds once for each move that it is uniformised into.
        moves = 1 + self._lives.round_off / _STEP_ROUND_OFF
        return values, sizes, float(np.abs(visits * diagonal).sum() * moves)
