"""The atoms of a duration in which constant times stand among times that vary.

A duration ends at a fixed time only if it begins with a new constant clock, and passes through whole lives
alone, each at one speed and with no pause. Any other way has a time with a density in its sum. So the atoms
are found by following such lives in the order of their ends.
"""

import functools
import heapq
from typing import Any, NamedTuple

import numpy as np

from sojourn.compiler.ir.distributions import Constant, Density
from sojourn.compiler.markov.process import GeneralClock
from sojourn.grammar.base import cost
from sojourn.grammar.base.array_types import Flags, Floats
from sojourn.grammar.base.refusals import NotCovered
from sojourn.runtime.exact.durations.problem import DurationProblem
from sojourn.runtime.exact.durations.regenerative.births import BirthRates
from sojourn.runtime.exact.durations.regenerative.ends import KEPT, Ends
from sojourn.runtime.exact.regenerative.flow import Flow
from sojourn.runtime.exact.regenerative.ticks import SAME_TIME
from sojourn.runtime.linear.vector import EPSILON

_REACH = 3 * float(SAME_TIME)
"""Times this close, relatively, are one: that of a request, and the rounding of a sum."""
_MOST_SUMS = 2000
"""Each is taken out of every sample of the transform."""


class FixedEnds(NamedTuple):
    """Atoms at positive times, rising."""

    times: Floats
    weights: Floats
    errors: Floats

    def sides(self, time: float) -> Floats:
        """By atom: -1 if it is before the time, 0 if it is there up to rounding, and 1 if it is after it."""
        return np.asarray(np.sign(self.times - time) * (np.abs(self.times - time) > _REACH * time))

    def summed(self, factors: Any) -> tuple[float, float]:
        """Of the weights times a factor for each, and its error."""
        return float(self.weights @ factors), float(self.errors @ np.abs(factors))


class _Life(NamedTuple):
    """A constant clock at one of its speeds."""

    nodes: Flags
    length: float
    flow: Flow
    firing: Any


class FixedTimes:
    """Lists the atoms as far as they are asked for."""

    def __init__(self, problem: DurationProblem, ends: Ends, rates: BirthRates) -> None:
        self._ends = ends
        self._clocks = [c for c in ends.clocks if c.started.any() and not isinstance(c.law, Density)]
        anew, self._doubtful = _new_lives(problem, ends, rates)
        self._may_lie = ends.may_have_atoms((anew > 0) | self._doubtful)
        self._pending: dict[tuple[int, ...], Floats] = {}
        """By the number of lives of each kind so far: where the next one begins."""
        self._queue: list[tuple[float, tuple[int, ...]]] = []
        self._found: list[tuple[float, float, float]] = []
        self._anew: Floats | None = anew * ends.open
        self._taken = 0

    def up_to(self, time: float) -> FixedEnds:
        """Those up to this time. Declines if there may be some that cannot be listed."""
        latest = time * (1 + _REACH)
        if self._may_lie:
            self._follow(latest)
        found = np.array([each for each in self._found if each[0] <= latest]).reshape(-1, 3)
        return FixedEnds(*found.T)

    def _follow(self, latest: float) -> None:
        lives = self._lives
        if self._anew is not None:
            self._add((0,) * len(lives), self._anew)
            self._anew = None
        while self._queue and self._queue[0][0] <= latest:
            if self._taken == _MOST_SUMS:
                raise NotCovered.at(None, "the duration has too many atoms up to this time")
            time, counts = self._queue[0]
            weights = self._pending[counts]
            begun = [(k, life) for k, life in enumerate(lives) if weights[life.nodes].any()]
            cost.charge(sum(life.flow.seconds(life.length) for _, life in begun), "listing the atoms")
            heapq.heappop(self._queue)
            del self._pending[counts]
            self._taken += 1
            self._record(time, sum(counts), float(weights[self._ends.nodes(KEPT)].sum()))
            for k, life in begun:
                after = life.flow.advance(np.append(weights[life.nodes], 0)[None], life.length)[0]
                self._add((*counts[:k], counts[k] + 1, *counts[k + 1 :]), after[0, :-1] @ life.firing)

    def _add(self, counts: tuple[int, ...], weights: Floats) -> None:
        if counts not in self._pending:
            time = sum(count * life.length for count, life in zip(counts, self._lives, strict=True))
            heapq.heappush(self._queue, (time, counts))
        self._pending[counts] = self._pending.get(counts, 0) + weights

    def _record(self, time: float, lives: int, weight: float) -> None:
        if not weight:
            return
        error = weight * lives * max(EPSILON, *(life.flow.round_off for life in self._lives))
        if self._found and time <= self._found[-1][0] * (1 + _REACH):
            time, earlier, earlier_error = self._found.pop()
            weight, error = weight + earlier, error + earlier_error
        self._found.append((time, weight, error))

    @functools.cached_property
    def _lives(self) -> list[_Life]:
        overlap = np.sum([clock.started for clock in self._clocks], axis=0).max() > 1
        are_constant = all(isinstance(clock.law, Constant) and clock.law.mean for clock in self._clocks)
        if overlap or not are_constant or self._ends.may_have_atoms(self._doubtful):
            cause = "constant times that it picks, or that hold progress together, among times that vary"
            raise NotCovered.at(None, f"this duration can be a sum of {cause}")
        return [self._life(clock, speed) for clock in self._clocks for speed in _speeds(clock)]

    def _life(self, clock: GeneralClock, speed: float) -> _Life:
        nodes = np.abs(clock.speed - speed) <= _REACH * speed
        graph = self._ends.graph.lumped(nodes, 1)
        flow = Flow(graph, np.empty((graph.size, 0)), 1)
        return _Life(nodes, clock.law.mean / speed, flow, clock.firing_chances(nodes))


def _speeds(clock: GeneralClock) -> list[float]:
    """Those that differ by more than rounding."""
    speeds = np.unique(clock.speed[clock.speed > 0])
    return list(speeds[np.diff(speeds, prepend=0) > 2 * _REACH * speeds].tolist())


def _new_lives(problem: DurationProblem, ends: Ends, rates: BirthRates) -> tuple[Floats, Flags]:
    """By followed node: the births that find its running clock new, and whether those are not known.

    `fresh` lacks the births that find another clock paused, or this one paused before any progress.
    """
    anew = rates.born.values * np.any([clock.speed > 0 for clock in ends.clocks], axis=0)
    doubtful = np.zeros(ends.graph.size, bool)
    model, followed = problem.process, problem.followed
    if model is None or rates.lives is None:
        return anew, doubtful
    is_nested = np.sum([clock.started for clock in ends.clocks], axis=0) > 1
    for position, (own, other) in enumerate(zip(model.clocks, ends.clocks, strict=True)):
        under_way, new = np.zeros((2, ends.graph.size), bool)
        for firing, births in [(None, followed.births), *enumerate(followed.births_by_firing)]:
            goes_on = own.started[births.sources] & (firing != position)
            under_way[births.targets[goes_on]] = new[births.targets[~goes_on]] = True
        under_way &= other.speed > 0
        anew[under_way] = rates.fresh[under_way]
        begins_paused = rates.lives.values[own.started & (own.speed == 0)].any()
        doubtful |= under_way & ((new & is_nested) | begins_paused)
    return anew, doubtful
