"""An absorbing Markov chain, and the two things that are done to a row vector x over its open nodes.

With A for the generator among those nodes, they are x (-A)^-1, the time spent in each, and x exp(A t). Both
matrices are non-negative. So a relative error in x stays as it is, and an absolute one is carried by the same
operation as x itself.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from enum import IntEnum
from functools import cached_property
from typing import Protocol

import numpy as np

from sojourn.compiler.markov.connectivity import can_reach, reachable
from sojourn.compiler.markov.following.followed import Followed
from sojourn.grammar.base.array_types import Flags, Floats
from sojourn.grammar.base.diagnostics import SolveError
from sojourn.runtime.estimate import Estimate
from sojourn.runtime.exact.durations.problem import DurationProblem
from sojourn.runtime.linear.lumping import with_ends_lumped
from sojourn.runtime.linear.stationary import time_spent
from sojourn.runtime.linear.sums import sums_by_index
from sojourn.runtime.linear.transient.choice import Resumable
from sojourn.runtime.linear.transient.timed import RewardAt, Timed
from sojourn.runtime.linear.vector import EPSILON, NEGLIGIBLE, Goal, Vector

SOLVER_SHARE = 0.25
"""Of the tolerance, for each of the stationary vector, the times spent and the evolution."""
LEAST_RESOLVED = 1e6 * NEGLIGIBLE
"""As a share of the weight of all durations. Solvers drop chances that could add up to about this."""
_ROUND_OFF_GAIN = 10
"""A relative error in the rates is taken to move an answer by this many times as much."""
_ERROR_TOLERANCE = 0.01
"""What only goes into an error needs no more than two digits."""


class End(IntEnum):
    """The absorbing nodes, by their positions from the back. The first three are those of `Followed`."""

    KEPT = -4
    DROPPED = -3
    LOST = -2
    ENDLESS = -1
    """It stands for the live nodes from which no way leads to an end."""


class Reading(IntEnum):
    """The rewards that are read at a time."""

    GOING_ON = 0
    """The weight of the durations that have not ended."""
    ENDING = 1
    """The rate at which they end and are kept."""
    KEPT = 2
    LOST = 3
    LOSING = 4
    """The rate at which they are lost. This one is read only at the start."""


class Transient(Protocol):
    """A solver of rewards at times on one chain, which keeps its work for later calls."""

    def solve(self, wanted: list[RewardAt]) -> list[Estimate]:
        """One estimate for each."""


class AbsorbingChain:
    """The nodes that can be reached from `possible` ones and can still end, followed by each `End`."""

    def __init__(self, followed: Followed, possible: Flags, tolerance: float) -> None:
        graph = followed.graph
        self.tolerance = tolerance
        is_live = np.arange(graph.size) < followed.live
        visited = reachable(graph, possible)
        is_open = visited & is_live & can_reach(graph, ~is_live)
        end_of = np.where(is_live, len(End) - 1, np.arange(graph.size) - followed.live)
        self.graph = with_ends_lumped(graph, is_open, len(End), end_of)
        count = self.graph.size - len(End)
        self._number = np.where(is_open, np.cumsum(is_open) - 1, count + end_of)
        self.open: Flags = np.arange(self.graph.size) < count
        self.possible: Flags = self._gathered(possible) > 0
        self.visited: Flags = self._gathered(visited) > 0

    def _gathered(self, by_followed_node: Floats | Flags) -> Floats:
        return sums_by_index(self._number, by_followed_node, self.graph.size)

    def vector(self, followed: Vector) -> Vector:
        """The same weights over this chain's nodes."""
        absolute = None if followed.absolute is None else self._gathered(followed.absolute)
        return replace(followed, values=self._gathered(followed.values), absolute=absolute)

    def at(self, end: End) -> Flags:
        """By node: whether it is this one."""
        return np.asarray(np.arange(self.graph.size) == self.graph.size + end)

    def rates_into(self, end: End) -> Floats:
        """By node."""
        return self.graph.flow_into(self.at(end))

    @cached_property
    def readings(self) -> Floats:
        """A row for each `Reading` that is read at later times."""
        going_on = self.open | self.at(End.ENDLESS)
        return np.array([going_on, self.rates_into(End.KEPT), self.at(End.KEPT), self.at(End.LOST)], float)

    def reward(self, reading: Reading) -> Floats:
        """By node."""
        return self.rates_into(End.LOST) if reading is Reading.LOSING else np.asarray(self.readings[reading])

    def time_spent(self, start: Vector) -> Vector:
        """x (-A)^-1, for x in `start`."""
        start = _mostly_relative(start, self.tolerance)
        spent = self._spent(start.values * self.open, self.tolerance)
        absolute = spent.absolute
        if start.absolute is not None:
            carried = self._spent(start.absolute * self.open, _ERROR_TOLERANCE)
            absolute = carried.values + carried.errors() + (0.0 if absolute is None else absolute)
        relative = start.relative + spent.relative
        return Vector(spent.values, relative, absolute, spent.algorithm, spent.note or start.note)

    def _spent(self, start: Floats, tolerance: float) -> Vector:
        total = start.sum()
        watched = [self.open.astype(float), self.rates_into(End.KEPT)]
        spent = time_spent(self.graph, start / (total or 1.0), self.open, Goal(watched, tolerance))
        values = total * spent.values
        if not np.isfinite(values.sum()):
            raise past_the_largest_number()
        absolute = None if spent.absolute is None else total * spent.absolute
        return replace(spent, values=values, relative=spent.relative + 2 * EPSILON, absolute=absolute)


class Evolution:
    """x exp(Q t) for one x, or in slots x P^t. The work for one time serves the others, later ones too."""

    def __init__(
        self,
        chain: AbsorbingChain,
        start: Vector,
        tolerance: float,
        solver: Callable[[Timed], Transient] = Resumable,
    ) -> None:
        self._chain = chain
        self._new_solver = solver
        self._start = _mostly_relative(start, tolerance)
        self._tolerance = tolerance
        self._total = float(start.values.sum())
        scaled = start.values / (self._total or 1.0)
        self._solver = solver(Timed(chain.graph, scaled, chain.readings, tolerance))
        self._known: dict[tuple[Reading, float], Estimate] = {}

    def prepare(self, wanted: list[tuple[Reading, float]]) -> None:
        """Work out these readings at these times together."""
        missing = [each for each in dict.fromkeys(wanted) if each not in self._known]
        if not missing:
            return
        estimates = [Estimate(0.0, 0.0, "graph search")] * len(missing)
        if self._total:
            estimates = self._solver.solve([RewardAt(reading, time, False) for reading, time in missing])
        values = [self._total * estimate.value for estimate in estimates]
        carried = self._carried(missing, values)
        relative = self._start.relative + 2 * EPSILON
        for each, estimate, value, further in zip(missing, estimates, values, carried, strict=True):
            error = self._total * estimate.error + relative * abs(value) + further
            self._known[each] = Estimate(value, error, estimate.algorithm, self._start.note)

    def read(self, reading: Reading, time: float) -> Estimate:
        """One reading. Many are quicker if they are prepared first."""
        self.prepare([(reading, time)])
        return self._known[reading, time]

    def _carried(self, wanted: list[tuple[Reading, float]], values: list[float]) -> list[float]:
        """What the absolute errors of x come to. They are evolved too, unless their sum is small enough."""
        if self._start.absolute is None:
            return [0.0] * len(wanted)
        largest = self._start.absolute.sum() * self._chain.readings.max(axis=1)
        bounds = [float(largest[reading]) for reading, _ in wanted]
        if all(bound <= self._tolerance * value for bound, value in zip(bounds, values, strict=True)):
            return bounds
        self._of_errors.prepare(wanted)
        return [each.value + each.error for each in (self._of_errors.read(*pair) for pair in wanted)]

    @cached_property
    def _of_errors(self) -> "Evolution":
        assert self._start.absolute is not None
        errors = Vector(self._start.absolute, 0.0, None, "")
        return Evolution(self._chain, errors, _ERROR_TOLERANCE, self._new_solver)


def relative_rounding(problem: DurationProblem, order: int, share: float) -> float:
    """What the rounding of the rates does to an answer of this order, which is this share of the weight."""
    round_off = problem.followed.round_off + (problem.process.round_off if problem.process else 0.0)
    # A small result has decayed through many e-folds, each of which feels an error in the rates.
    e_folds = -math.log(share) if 0 < share < 1 else 0.0
    return (_ROUND_OFF_GAIN * round_off + EPSILON) * (1 + order) + (round_off + EPSILON) * e_folds


def past_the_largest_number() -> SolveError:
    """The refusal of a moment that is finite but overflows."""
    return SolveError.at(None, "a moment of this duration is past the limit on number size, 1e295")


def _mostly_relative(vector: Vector, most: float) -> Vector:
    """The same bound, with absolute errors counted as relative ones up to the share `most` of each entry."""
    if vector.absolute is None:
        return vector
    is_small = vector.absolute <= most * vector.values
    shares = vector.absolute[is_small] / np.where(vector.values > 0, vector.values, 1.0)[is_small]
    absolute = None if is_small.all() else np.where(is_small, 0.0, vector.absolute)
    return replace(vector, relative=vector.relative + float(shares.max(initial=0.0)), absolute=absolute)
