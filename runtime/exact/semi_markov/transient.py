"""Measures at a time and up to a time, from ever finer solutions of the Markov renewal equation.

Each solution has a finer mesh of ages, a higher order and a tighter tolerance than the one before. The error
is the change between the last two, what the last was allowed to leave out, and rounding, which grows with the
number of episodes.
"""

import math
from enum import Enum, auto
from typing import NamedTuple, assert_never

import numpy as np

from sojourn.compiler.markov.process import Process, Reward
from sojourn.grammar.base import cost
from sojourn.grammar.base.array_types import Floats
from sojourn.grammar.base.refusals import NotCovered
from sojourn.runtime.estimate import Estimate
from sojourn.runtime.exact.semi_markov.episodes import episodes_of
from sojourn.runtime.exact.semi_markov.kernel import NUDGE, Column, Kernel
from sojourn.runtime.exact.semi_markov.mesh import Mesh
from sojourn.runtime.exact.semi_markov.renewal import Accuracy, Renewal
from sojourn.runtime.linear.transient.timed import RewardAt
from sojourn.runtime.linear.vector import EPSILON, VANISHING

ALGORITHM = "semi-Markov process, renewal equation"
_PASSES = ((0, 10, 1e-6), (1, 12, 1e-8), (2, 14, 1e-10), (3, 16, 1e-12), (5, 18, 1e-13), (8, 20, 1e-13))
"""The level of the mesh of ages, and the order and the tolerance of the equation."""
_FIRST_FLOOR = 1e-4
"""As a share of the most that a column comes to in one episode, while its answers are still unknown."""
_FLOOR_FALL, _DEAR_FLOOR_FALL = 1e-40, 1e-6
"""The most by which a floor falls from one solution to the next, after a quick one and after any other."""
_QUICK_SECONDS, _LONG_SECONDS = 0.1, 1.0
"""Nominal. After a long solution, an error that is `_FAINT` is not worth another."""
_FAINT = 1e-15
"""As a share of the reward's size."""
_MARGIN = 1.001
"""The mesh goes this far past the horizon, so that it has the limits from the right."""
_EPISODE_ROUNDINGS = 10
"""Of the mass that is carried through one episode."""
_LOOSEST = 1e-2
"""The relative error that a simulation aims for."""
_UNSEEN = 1e-7
"""An error below this share of the reward's size is finer than a simulation can see."""


class Aspect(Enum):
    """What is wanted of a column at a time."""

    VALUE = auto()
    VALUE_BEFORE = auto()
    """The limit from the left."""
    SLOPE = auto()
    """From the right."""


class Reading(NamedTuple):
    """One column at one time."""

    column: int
    time: float
    aspect: Aspect = Aspect.VALUE
    scale: float = 0.0
    """An answer far below this needs no digits of its own."""


class Evolution:
    """Columns of a process over time. It keeps its last two solutions, for further readings."""

    def __init__(self, process: Process, columns: list[Column], tolerance: float) -> None:
        self._episodes = episodes_of(process, through_idle=True)
        self._start = process.start[self._episodes.entries]
        # Each rate's total is solved for too, since a pulse shows in that.
        summed = {id(each.reward) for each in columns if each.is_total}
        self._columns = [
            *columns,
            *(Column(each.reward, True) for each in columns if id(each.reward) not in summed),
        ]
        self._tolerance = tolerance
        self._span = (math.inf, 0.0)
        """The earliest and the latest time that the solutions serve."""
        self._solutions: list[Renewal] = []
        self._passes = 0
        self._seconds = 0.0
        """The nominal cost of the last solution."""

    def estimate(self, readings: list[Reading]) -> list[Estimate | NotCovered]:
        """An answer for each reading. One that a simulation would beat is declined."""
        self.cover([reading.time for reading in readings])
        scales = np.array([reading.scale for reading in readings])
        while len(self._solutions) < 2:
            self._refine(readings)
        while True:
            before, values = (_read(solution, readings) for solution in self._solutions)
            unsettled = np.abs(values - before) + self._left_out(readings)
            rounding = self._rounding(readings, values)
            is_met = unsettled <= np.maximum(
                self._tolerance * np.maximum(np.abs(values), scales), 2 * rounding
            )
            is_met |= (values == 0) & (before == 0)
            if self._seconds > _LONG_SECONDS:
                is_met |= unsettled <= _FAINT * np.array([self._size(reading) for reading in readings])
            if is_met.all() or self._passes == len(_PASSES):
                break
            try:
                self._refine(readings)
            except cost.TooCostly:
                break
        return list(map(self._checked, readings, values.tolist(), (unsettled + rounding).tolist()))

    def jumps(self, column: int, latest: float) -> tuple[Floats, Floats, float]:
        """The times up to the latest at which a total jumps, the jumps, and their relative error.

        Several may fall at one time.
        """
        kernel = self._kernel(_PASSES[1][0], latest, latest)
        if not any(each[:, column].any() for each in kernel.prizes.values()):
            return np.empty(0), np.empty(0), 0.0
        times, chances = kernel.renewals(self._start, VANISHING)
        ages = np.add.outer(times, list(kernel.prizes))
        prizes = np.reshape([each[:, column] for each in kernel.prizes.values()], (-1, len(self._start)))
        sizes = chances @ prizes.T
        chosen = (sizes != 0) & (ages <= latest * (1 + NUDGE))
        return ages[chosen], sizes[chosen], kernel.round_off * len(times)

    def cover(self, times: list[float]) -> None:
        """Starts again unless the solutions serve these times. A search for a quantile is given room."""
        earliest, latest = self._span
        wanted = [time for time in times if time] or [latest or 1.0]
        if min(wanted) < earliest or max(wanted) > latest:
            room = 2 if self._solutions else 1
            self._span = (min(earliest, min(wanted) / room**4), max(latest, room * max(wanted)))
            self._solutions, self._passes = [], 0

    def _kernel(self, level: int, earliest: float, latest: float) -> Kernel:
        mesh = Mesh(self._episodes, level, _MARGIN * (latest or 1.0), earliest or math.inf)
        return Kernel(self._episodes, mesh, self._columns)

    def _refine(self, readings: list[Reading]) -> None:
        level, order, tolerance = _PASSES[self._passes]
        began = cost.spent()
        kernel = self._kernel(level, *self._span)
        if self._solutions:
            floors = self._floors(self._solutions[-1], readings)
        else:
            floors = _FIRST_FLOOR * np.abs(kernel.within.values).max(axis=(0, 1, 2))
        accuracy = Accuracy(order, tolerance, np.maximum(floors, VANISHING))
        self._solutions = [*self._solutions[-1:], Renewal(kernel, self._start, self._span[1], accuracy)]
        self._passes += 1
        self._seconds = cost.spent() - began

    def _floors(self, solution: Renewal, readings: list[Reading]) -> Floats:
        """Those of this solution, lowered to its least answers."""
        floors = solution.accuracy.floors.copy()
        values = _read(solution, [each._replace(aspect=Aspect.VALUE) for each in readings])
        for reading, value in zip(readings, np.abs(values), strict=True):
            floors[reading.column] = min(
                floors[reading.column], max(value, reading.scale) / self._start.sum()
            )
        fall = _FLOOR_FALL if self._seconds < _QUICK_SECONDS else _DEAR_FLOOR_FALL
        return np.maximum(floors, fall * solution.accuracy.floors)

    def _left_out(self, readings: list[Reading]) -> Floats:
        """What the last solution did not try to resolve."""
        accuracy = self._solutions[-1].accuracy
        allowed = accuracy.tolerance * accuracy.floors * self._start.sum()
        return np.array([allowed[each.column] / _per(each) for each in readings])

    def _rounding(self, readings: list[Reading], values: Floats) -> Floats:
        solution = self._solutions[-1]
        rounding = np.zeros(len(readings))
        for i, reading in enumerate(readings):
            row = solution.values(reading.time)
            relative = (
                solution.kernel.round_off + _EPISODE_ROUNDINGS * EPSILON * abs(row[-1]) / self._start.sum()
            )
            rounding[i] = relative * max(abs(values[i]), abs(row[reading.column]) / _per(reading))
        return rounding

    def _size(self, reading: Reading) -> float:
        """About what the answer would be if the reward were earned in full."""
        reward, is_total = self._columns[reading.column]
        rate = float(np.abs(reward.rate).max())
        size = rate * reading.time + reward.largest - rate if is_total else rate
        return size * float(self._start.sum()) / _per(reading)

    def _checked(self, reading: Reading, value: float, error: float) -> Estimate | NotCovered:
        reward = self._columns[reading.column].reward
        if not error <= max(_LOOSEST * abs(value), _UNSEEN * self._size(reading)):
            return NotCovered.at(None, "this measure cannot be had accurately at this time")
        is_positive = all((part >= 0).all() for part in (reward.rate, *reward.per_firing.values()))
        if is_positive and reading.aspect is not Aspect.SLOPE:
            value = max(value, 0.0)
        return Estimate(value, error, ALGORITHM)


def solve(
    process: Process, rewards: list[Reward], wanted: list[RewardAt], tolerance: float, losses: tuple[int, ...]
) -> list[Estimate | NotCovered]:
    """An answer for each reward and time. The `losses` are rewards that need no digits of their own."""
    kinds = list(dict.fromkeys((each.reward, each.accumulated) for each in wanted))
    readings = [
        Reading(kinds.index((row, is_total)), time, scale=tolerance if row in losses else 0.0)
        for row, time, is_total in wanted
    ]
    columns = [Column(rewards[row], is_total) for row, is_total in kinds]
    return Evolution(process, columns, tolerance).estimate(readings)


def _per(reading: Reading) -> float:
    """Turns the size of a value into that of what is read."""
    return (reading.time or 1.0) if reading.aspect is Aspect.SLOPE else 1.0


def _read(solution: Renewal, readings: list[Reading]) -> Floats:
    values = np.zeros(len(readings))
    for i, (column, time, aspect, _) in enumerate(readings):
        match aspect:
            case Aspect.VALUE:
                values[i] = solution.values(time)[column]
            case Aspect.VALUE_BEFORE:
                values[i] = solution.values(time, -1)[column]
            case Aspect.SLOPE:
                values[i] = solution.slopes(time)[column]
            case _:
                assert_never(aspect)
    return values
