"""Descends along one continuous range where the cost is smooth and nothing is constrained.

A descent steps down through the designs that have been tried, to one that is no worse than its neighbours.
They bracket a minimum, which is found by parabolas and golden sections, after Brent (1973). So descents into
one dip share their solves.
"""

import math

import numpy as np

from sojourn.runtime.studies.optimum.boxes import Box

_SLOPE_STEP = 1e-6
"""As a share of the range. A design this near a start shows a dip that lies between two samples."""
_RESOLUTION = 1e-8
"""As a share of the range: the root of the machine's precision, below which a minimum is flat."""
_COST_TOLERANCE = 1e-14
"""Relative. Six digits of a minimum's place need twelve of its cost."""
_GOLDEN = (3 - math.sqrt(5)) / 2


class Dips:
    """The descents in one box."""

    def __init__(self, box: Box) -> None:
        self._box = box
        self._bottoms: set[float] = set()

    @staticmethod
    def suit(box: Box) -> bool:
        """Whether the box is such a line, and every design so far has a cost without noise."""
        if box.dimensions > 1 or box.problem.constraints:
            return False
        return all(math.isfinite(each.cost) and not each.is_simulated for each in box.tried.values())

    def descend(self, start: float) -> None:
        """The box keeps the designs."""
        self._look_beside(start, _SLOPE_STEP)
        low, best, high = self._bracket(start)
        if best in (0, 1):
            self._look_beside(best, _RESOLUTION)
            low, best, high = self._bracket(best)
        if best not in self._bottoms and low < best < high:
            self._bottoms.add(self._bottom(low, best, high))

    def _cost(self, share: float) -> float:
        return self._box(np.array([share])).cost

    def _look_beside(self, share: float, step: float) -> None:
        self._cost(share + math.copysign(step, 0.5 - share))

    def _bracket(self, start: float) -> list[float]:
        """Where stepping down from the start ends, between its neighbours. An end is its own neighbour."""
        shares = [0.0, *sorted(share for (share,) in self._box.tried), 1.0]
        place = shares.index(start, 1)
        while True:
            lowest = min(place, place - 1, place + 1, key=lambda each: self._cost(shares[each]))
            if lowest == place:
                return shares[place - 1 : place + 2]
            place = lowest

    def _bottom(self, low: float, best: float, high: float) -> float:
        """A parabola's vertex is trusted if it is inside, and the steps halve at least every second time."""
        lowest = [best, low, high]
        steps = [math.inf, math.inf]
        while high - low > 4 * _RESOLUTION and not self._are_level(low, best, high):
            room = max(low - best, high - best, key=abs)
            step = self._to_vertex(*lowest)
            is_trusted = low + _RESOLUTION < best + step < high - _RESOLUTION and abs(step) < steps[-2] / 2
            steps.append(abs(step if is_trusted else room))
            if not is_trusted:
                step = _GOLDEN * room
            trial = best + (step if abs(step) > _RESOLUTION else math.copysign(_RESOLUTION, room))
            is_done = is_trusted and self._are_level(best, trial)
            best, worse = sorted([best, trial], key=self._cost)
            if is_done:
                break
            low, high = (worse, high) if worse < best else (low, worse)
            lowest = sorted([*lowest, trial], key=self._cost)[:3]
        return best

    def _are_level(self, *shares: float) -> bool:
        costs = list(map(self._cost, shares))
        return max(costs) - min(costs) <= _COST_TOLERANCE * abs(min(costs))

    def _to_vertex(self, best: float, second: float, third: float) -> float:
        """The step from the first point to the least of the parabola through all; infinite if it has none."""
        one, other = ((self._cost(each) - self._cost(best)) / (each - best) for each in (second, third))
        curvature = (one - other) / (second - third)
        return (second - best - one / curvature) / 2 if 0 < curvature < math.inf else math.inf
