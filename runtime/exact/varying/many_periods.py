"""Skips whole periods: by powers of the period's map, or by stepping until the mass keeps its shape."""

import math
from functools import cached_property

import numpy as np

from sojourn.grammar.base.array_types import Flags, Floats
from sojourn.runtime.exact.varying.paths import Paths
from sojourn.runtime.exact.varying.period_map import ALWAYS_DENSE, MOST_DENSE, PeriodMap
from sojourn.runtime.exact.varying.sweep import Amounts, Sweeper, Swept
from sojourn.runtime.linear.forward.course import Accuracy, Masses
from sojourn.runtime.linear.transient import squaring
from sojourn.runtime.linear.vector import EPSILON, NEGLIGIBLE

_OVERHEAD_NODES = 2000
"""The overhead of carrying rows through a period is about the arithmetic for one row of so many nodes."""
_MOST_STEPS_SHARED = 1000
"""The accuracy is shared among at most so many steps, after which rounding is the larger error."""
_WORTH_A_FIXED_POINT = 100
"""Periods that cost about what a fixed point does."""


class Skipper:
    """Carries one row through `periods` whole periods in all, over one or more calls."""

    def __init__(self, period_map: PeriodMap, sweeper: Sweeper, periods: int) -> None:
        self._map = period_map
        self._route = period_map.route
        self._sweeper = sweeper
        self._periods = periods
        steps = min(max(periods, 1), _MOST_STEPS_SHARED)
        self.accuracy = Accuracy(*(each / steps for each in period_map.accuracy))
        """For one period."""
        self._live = self._route.live(self._route.cycle[-1])
        self._steps = 0
        self._next_test = 0
        self._nodes: Flags | None = None
        self._powers: list[Floats] = []
        self.algorithm = ""
        """What was done besides stepping."""

    def skip(self, masses: Masses, earned: Amounts, count: int) -> tuple[Masses, Amounts]:
        """The masses so many periods later, and `earned` with what they earn meanwhile."""
        for left in range(count, 0, -1):
            if self._is_worth_powers(masses):
                later, gained = self._by_powers(masses, left)
                return later, earned + gained
            swept = self._sweeper.through(masses, self.accuracy)
            self._steps += 1
            if left > 1 and (repeated := self._if_repeating(masses, swept, left - 1)):
                return repeated[0], earned + swept.earned + repeated[1]
            if left > _WORTH_A_FIXED_POINT and (settled := self._if_settled(masses, swept.masses, left)):
                return settled[0], earned + settled[1]
            masses, earned = swept.masses, earned + swept.earned
        return masses, earned

    @cached_property
    def _paths(self) -> Paths:
        return Paths(self._route)

    def _visited(self, masses: Masses) -> Flags:
        """The sinks, and the nodes in which any later period can end."""
        if self._nodes is None:
            last = self._route.cycle[-1]
            seeds = self._paths.marked(last, masses.rows[0] != 0)
            self._nodes = self._paths.visited(seeds)[self._paths.sites(last)] | ~self._live
        return self._nodes

    def _is_worth_powers(self, masses: Masses) -> bool:
        """A larger map is written out only once the steps have cost as much, for they may settle first."""
        if self._periods <= 2 + min(self._map.size, ALWAYS_DENSE) ** 2 / _OVERHEAD_NODES:
            return False
        size = int(self._visited(masses).sum())
        steps = size * min(1.0, size / _OVERHEAD_NODES)
        return size <= ALWAYS_DENSE or (size <= MOST_DENSE and steps <= min(self._steps, self._periods / 2))

    @cached_property
    def _dense(self) -> tuple[Masses, Floats]:
        assert self._nodes is not None
        matrix, (values, errors) = self._map.dense(self._nodes, self._sweeper)
        return matrix._replace(rows=matrix.rows[:, self._nodes]), np.hstack([values, errors, np.abs(values)])

    def _by_powers(self, masses: Masses, count: int) -> tuple[Masses, Amounts]:
        """The rows are kept stochastic, so an error acts as a relative change in the chances of moving.

        That is felt once for each move, until the chain has forgotten its start: then at most twice for each
        node, as in a stationary vector, and again for each e-fold by which the live mass has fallen.
        """
        self.algorithm = "powers of one period's map"
        nodes = self._visited(masses)
        matrix, gains = self._dense
        rows = np.zeros_like(masses.rows)
        rows[:, nodes], gained = squaring.repeat(
            masses.rows[:, nodes], matrix.rows, gains, [count], powers=self._powers
        )
        size = len(gains)
        left = max(float(rows[0, self._live].sum()), matrix.absolute, NEGLIGIBLE)
        felt = min(count, 2 * min(size, self._forgetting(matrix)) * (1 + abs(math.log(left))))
        rounding = squaring.relative_error(size, count.bit_length()) * squaring.magnification(left)
        relative = masses.relative + felt * (matrix.relative + self._route.process.round_off) + rounding
        absolute = masses.absolute + count * matrix.absolute
        values, errors, sizes = np.split(gained, 3, axis=1)
        largest = np.split(gains, 3, axis=1)[2].max(axis=0)
        errors = errors + relative * sizes + absolute * count * largest
        return Masses(rows, relative, absolute), np.array([values, errors])

    def _forgetting(self, matrix: Masses) -> float:
        """Twice the periods after which the start changes no resolved share of the live mass twofold.

        Ratios between rows then shrink threefold in each such span, by the contraction of Birkhoff (1957).
        """
        assert self._nodes is not None
        live = self._live[self._nodes]
        for bit, power in enumerate(self._powers if live.any() else []):
            shapes = power[np.ix_(live, live)]
            shapes = shapes / shapes.sum(axis=1, keepdims=True)
            if (shapes.max(axis=0) <= 2 * shapes.min(axis=0) + matrix.absolute).all():
                return 2.0 ** (bit + 1)
        return math.inf

    def _if_repeating(self, masses: Masses, swept: Swept, count: int) -> tuple[Masses, Amounts] | None:
        """So many periods after a sweep, if it has changed the masses by no more than a period's error.

        If P moves x by at most e x + d, each further period adds at most that again, since P is stochastic.
        The errors of what is earned are linear in those of the masses, so they grow by no larger a factor.
        """
        before, after = masses.rows[0], swept.masses
        if count > _WORTH_A_FIXED_POINT or not (masses.relative and masses.absolute):
            return None
        change = min(masses.relative, self.accuracy.relative / 2)
        excess = float(np.maximum(np.abs(after.rows[0] - before) - change * before, 0).sum())
        if excess > min(masses.absolute, self.accuracy.absolute / 2):
            return None
        self.algorithm = "periods that repeat within their error"
        relative = after.relative + count * (change + after.relative - masses.relative)
        absolute = after.absolute + count * (excess + after.absolute - masses.absolute)
        growth = max(relative / masses.relative, absolute / masses.absolute)
        values, errors = count * swept.earned
        return Masses(after.rows, relative, absolute), np.array([values, growth * errors])

    def _if_settled(self, masses: Masses, after: Masses, count: int) -> tuple[Masses, Amounts] | None:
        """The end of the skip, if the live mass is shown to have the shape that P leaves as it is.

        That is the quasi-stationary distribution q, which is the fixed point if what leaves is put back as q.
        P is not negative, so mass within (1 + e) q + d of it stays within that for ever, and falls as q does.
        """
        live = self._live
        mass, later = (float(each.rows[0, live].sum()) for each in (masses, after))
        if self._steps < self._next_test:
            return None
        if min(mass, later) <= masses.absolute:
            return self._spent(masses, mass, count)
        shape = masses.rows[0] * live / mass
        if self._excess(after.rows[0] * live / later, shape) > self._allowed(masses) / mass:
            return None
        self._next_test = 2 * self._steps
        inside = self._visited(masses) & live
        if not self._has_one_class(inside):
            return None
        fixed = self._map.fixed_point(inside, shape)
        excess = self._excess(fixed.masses.rows[0], shape)
        if excess > self._allowed(masses) / mass + fixed.masses.absolute:
            return None
        self.algorithm = f"a contraction to a fixed point by {fixed.algorithm}"
        relative = masses.relative + self._map.accuracy.relative + fixed.masses.relative
        absolute = excess + fixed.masses.absolute + masses.absolute / mass
        return self._decayed(masses, Masses(fixed.masses.rows, relative, absolute), mass, count)

    def _excess(self, shape: Floats, other: Floats) -> float:
        """The mass by which two shapes differ past the relative accuracy."""
        return float(np.maximum(np.abs(shape - other) - self._map.accuracy.relative * shape, 0).sum())

    def _allowed(self, masses: Masses) -> float:
        return self._map.accuracy.absolute + masses.absolute

    def _has_one_class(self, inside: Flags) -> bool:
        paths, last = self._paths, self._route.cycle[-1]
        numbers = paths.closed_classes(paths.visited(paths.marked(last, inside)))[paths.sites(last)][inside]
        return len(np.unique(numbers[numbers >= 0])) <= 1

    def _spent(self, masses: Masses, mass: float, count: int) -> tuple[Masses, Amounts]:
        """For a live mass that is within its error of 0. The sinks go on earning as they do."""
        sinks = Masses(masses.rows * ~self._live, masses.relative, masses.absolute + mass)
        return sinks, count * self._sweeper.through(sinks, self.accuracy).earned

    def _decayed(self, masses: Masses, shape: Masses, mass: float, count: int) -> tuple[Masses, Amounts]:
        """The mass falls by the same share in each period, so what it earns is a geometric series."""
        swept = self._sweeper.through(shape, self.accuracy)
        after = swept.masses
        leaving = after.rows * ~self._live
        share = min(float(leaving.sum()), 1 - EPSILON)
        e_folds = -count * math.log1p(-share)
        periods = -math.expm1(-e_folds) / share if share else float(count)
        rows = masses.rows * ~self._live + mass * (math.exp(-e_folds) * shape.rows + periods * leaving)
        felt = min(e_folds, -math.log(NEGLIGIBLE)) / (1 - share)
        absolute = masses.absolute + mass * after.absolute * (1 + periods)
        values, errors = mass * periods * swept.earned
        errors = errors + np.abs(values) * (after.relative + after.absolute * periods)
        return Masses(rows, after.relative * (1 + felt), absolute), np.array([values, errors])
