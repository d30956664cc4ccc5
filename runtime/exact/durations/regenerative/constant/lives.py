"""Constant clocks, as lives of fixed lengths within which the nodes move as a Markov chain."""

import functools
import math
from dataclasses import dataclass
from typing import Any, assert_never

import numpy as np
import scipy.sparse as sparse

from sojourn.compiler.ir.distributions import Constant, Density, GeneralLaw, Pick
from sojourn.compiler.markov.graph import Graph
from sojourn.compiler.markov.process import GeneralClock
from sojourn.grammar.base import cost
from sojourn.grammar.base.array_types import Flags, Floats
from sojourn.grammar.base.cost import CALL_SECONDS, SPARSE_FLOPS
from sojourn.grammar.base.refusals import NotCovered
from sojourn.runtime.exact.regenerative import flow
from sojourn.runtime.exact.regenerative.jumps import check_jumps
from sojourn.runtime.exact.regenerative.polynomials import Powers
from sojourn.runtime.exact.regenerative.storage import compact
from sojourn.runtime.linear.transient import poisson, squaring
from sojourn.runtime.linear.vector import EPSILON, NEGLIGIBLE

_LEAST_IN_POWERS = 1e-150
"""`Powers` leaves out smaller chances."""
_WEIGHT_ROUNDINGS = 4
"""The Poisson weights round as much as this many jumps do."""
_DEVIATIONS, _SKEW = 38, 4
"""Poisson weights underflow about so many deviations out, each lengthened by the skew."""
_SAME_SPEED = 4 * EPSILON
"""Speeds this close, relatively, differ by rounding alone."""


def lengths_of(law: GeneralLaw) -> list[tuple[float, float]]:
    """The values of a time that has only a few, each with its chance. Any other time has none."""
    match law:
        case Constant():
            return [(law.mean, 1.0)]
        case Pick():
            return list(zip(law.values, law.chances, strict=True))
        case Density():
            return []
        case _:
            assert_never(law)


def are_alone(clocks: list[GeneralClock]) -> bool:
    """Whether no two of them ever hold progress at once."""
    return bool(np.sum([clock.started for clock in clocks], axis=0).max() <= 1)


@dataclass(frozen=True)
class Life:
    """The lives of one clock that have one length, because they have one value of its time and one speed."""

    clock: int
    """Its position among the general clocks."""
    value: int
    """Which of the time's values it has."""
    chance: float
    """That of the value."""
    length: float
    inside: Flags
    """By node: whether the clock runs there at this speed."""
    moves: Graph
    """The exponential moves among those nodes, and into one more for all that drop the clock."""
    firing: Any
    """Δ: the chances of where a firing leads, from those nodes to all."""

    @property
    def size(self) -> int:
        """The number of nodes in which it runs."""
        return self.moves.size - 1

    @functools.cached_property
    def fastest(self) -> float:
        """The highest rate of leaving one of its nodes by exponential moves."""
        return float(self.moves.exit_rates().max())

    @functools.cached_property
    def round_off(self) -> float:
        """The relative error of `aged` and of `lasting`."""
        jumps = self.fastest * self.length
        if not jumps:
            return 0.0
        if self._is_stiff(self.size):
            return squaring.relative_error(self.size, int(jumps + self.size).bit_length())
        return 4 * EPSILON * (jumps + _WEIGHT_ROUNDINGS)

    @property
    def left_out(self) -> float:
        """A bound on the chance of the paths through one life that `lasting` leaves out as too unlikely."""
        if not self.fastest or self._is_stiff(self.size):
            return self.size * NEGLIGIBLE
        return self.size * self._jumps * _LEAST_IN_POWERS

    @functools.cached_property
    def lasting(self) -> Any:
        """exp(T d), transposed: from the node where a life begins to that where the clock fires."""
        if not self.fastest:
            return sparse.eye_array(self.size, format="csr")
        if self._is_stiff(self.size):
            return compact(self.aged(np.eye(self.size), np.full(self.size, self.length)))
        weights = self._weights(np.array([self.length]))[:, 0]
        weights = weights[: np.flatnonzero(weights > _LEAST_IN_POWERS)[-1] + 1]
        powers = Powers(self._jump, len(weights))
        cost.charge(powers.seconds, self._activity)
        return compact(powers.sums(weights, weights)[0])

    def aged(self, columns: Floats, times: Floats) -> Floats:
        """Each column, as a row, times exp(T x) for its own positive time x. Nothing is subtracted.

        This is by squaring, or by uniformisation (Jensen, 1953) with all weights that do not underflow.
        """
        if not self.fastest:
            return columns
        if self._is_stiff(len(times)):
            rows = np.pad(columns.T, ((0, 0), (0, 1)))
            after, _, _ = squaring.propagate(self.moves, rows, times.tolist(), np.empty((self.size + 1, 0)))
            return after[:, :-1].T
        cost.charge(self._stepping_seconds(len(times)), self._activity)
        total = np.zeros(columns.shape)
        for weights in self._weights(times):
            total += weights * columns
            columns = self._jump @ columns
        return total

    @functools.cached_property
    def _jump(self) -> Any:
        """The transpose of I + T / q, for the fastest rate q."""
        jump = flow.generator(self.moves)[:-1, :-1] / self.fastest + sparse.eye_array(self.size)
        return jump.T.tocsr()

    @property
    def _activity(self) -> str:
        return f"following a constant clock through {self.size:,} states"

    def _weights(self, times: Floats) -> Floats:
        """Poisson probabilities, by the number of jumps and the time."""
        check_jumps(self.fastest * self.length)
        windows = [poisson.window(mean) for mean in (self.fastest * times).tolist()]
        weights = np.zeros((max(first + len(chances) for first, chances in windows), len(times)))
        for column, (first, chances) in enumerate(windows):
            weights[first : first + len(chances), column] = chances
        weights[weights < NEGLIGIBLE] = 0
        return weights[: np.flatnonzero(weights.any(axis=1))[-1] + 1]

    @property
    def _jumps(self) -> float:
        """About how many Poisson weights do not underflow."""
        mean = self.fastest * self.length
        return mean + _DEVIATIONS * (math.sqrt(mean) + _SKEW)

    def _stepping_seconds(self, columns: int) -> float:
        work = 2 * columns * (len(self.moves.targets) + 3 * self.size)
        return self._jumps * (2 * CALL_SECONDS + work / SPARSE_FLOPS)

    def _is_stiff(self, columns: int) -> bool:
        """Whether so many columns are aged more cheaply by squaring."""
        squared = 2 * squaring.seconds(self.size, self.fastest * self.length)
        return self.size <= flow.MOST_DENSE and squared < self._stepping_seconds(columns)


def lives_of(graph: Graph, clocks: list[GeneralClock]) -> list[Life]:
    """All kinds of life. Refuses clocks that run together, or whose lives have no fixed lengths."""
    if not are_alone(clocks):
        raise _declined("several general clocks hold progress at once")
    lives = []
    for number, clock in enumerate(clocks):
        if not clock.started.any():
            continue
        values = lengths_of(clock.law)
        if not values:
            raise _declined("a general time is not constant")
        for speed, inside in _speeds(graph, clock):
            moves = graph.lumped(inside, 1)
            firing = clock.firing_chances(inside)
            for value, (length, chance) in enumerate(values):
                lives.append(Life(number, value, chance, length / speed, inside, moves, firing))
    return lives


def _speeds(graph: Graph, clock: GeneralClock) -> list[tuple[float, Flags]]:
    """The clock's speeds, each with the nodes that have it. No move within a life may change the speed."""
    groups = []
    left = clock.started.copy()
    sources = graph.sources()
    while left.any():
        speed = float(clock.speed[left].max())
        inside = left & (clock.speed >= speed * (1 - _SAME_SPEED))
        left &= ~inside
        if not speed or (clock.started & ~inside)[graph.targets[inside[sources]]].any():
            raise _declined(
                "a constant clock changes its speed within a life, or both pauses and can be dropped"
            )
        groups.append((speed, inside))
    return groups


def _declined(reason: str) -> NotCovered:
    return NotCovered.at(None, f"the distribution of this duration has no exact method: {reason}")
