"""The distributions v[k + 1] = v[k] P, at a cost that depends only on the states that v[k] occupies.

That is far fewer than all if the slots are counted, or if a slot is taken in stages. Nothing is subtracted
and every sum is compensated (Kahan, 1965), so each entry gains about one unit of rounding in a step.
"""

from typing import NamedTuple

import numpy as np

from sojourn.compiler.jit.kernels import kernel
from sojourn.compiler.markov.graph import Graph
from sojourn.grammar.base import cost
from sojourn.grammar.base.array_types import Flags, Floats, Ints, Longs
from sojourn.grammar.base.machine import check_memory
from sojourn.runtime.linear.vector import NEGLIGIBLE

_CHUNK = 20_000_000
"""Products after which the kernel returns, so that they are paid for and an interrupt is heard."""
_PRODUCT_SECONDS = 3e-9
_STEP_WORK = 8
"""What a step costs beside its states, in products."""
_OCCUPIED, _WORK = range(2)
"""Positions in `_Spread.status`."""


class _Rows(NamedTuple):
    """A matrix in compressed rows."""

    offsets: Longs
    columns: Ints
    entries: Floats


class _Spread(NamedTuple):
    """A distribution, and room for the next."""

    status: Longs
    """How many states are occupied, and the products so far."""
    occupied: Ints
    masses: Floats
    """By position in `occupied`."""
    reached: Ints
    is_reached: Flags
    sums: Floats
    """By state, a sum and what rounding has added to it, side by side."""
    means: Floats
    """The same by reward."""


class Stepper:
    """Keeps the latest distribution, and in `history` the mean of each reward before each step so far.

    The rows of `chances` may add up to less than 1. `rewards` has a row for each reward.
    """

    def __init__(self, chances: Graph, start: Floats, rewards: Floats) -> None:
        size = chances.size
        self.activity = f"stepping {size:,} states through the slots"
        self._chances = _Rows(chances.offsets, chances.targets, chances.weights)
        states, rows = np.nonzero(rewards.T)
        offsets = np.searchsorted(states, np.arange(size + 1))
        self._rewards = _Rows(offsets, rows.astype(np.int32), rewards[rows, states])
        first = np.flatnonzero(start)
        self._spread = _Spread(
            np.array([len(first), 0]),
            np.resize(first, size).astype(np.int32),
            np.resize(start[first], size),
            np.zeros(size, np.int32),
            np.zeros(size, bool),
            np.zeros(2 * size),
            np.zeros(2 * len(rewards)),
        )
        self.history = np.empty((0, len(rewards)))
        self._step_work = float(_STEP_WORK + len(first))
        """In the latest steps, on average."""

    @property
    def steps(self) -> int:
        """How many have been taken."""
        return len(self.history)

    @property
    def vector(self) -> Floats:
        """The distribution after them."""
        spread = self._spread
        count = spread.status[_OCCUPIED]
        vector = np.zeros(len(spread.occupied))
        vector[spread.occupied[:count]] = spread.masses[:count]
        return vector

    def seconds(self, steps: float) -> float:
        """The nominal cost of so many more, if they are like the latest."""
        return steps * self._step_work * _PRODUCT_SECONDS

    def advance(self, steps: int) -> None:
        """Take so many more."""
        cost.foresee(self.seconds(steps), self.activity)
        width = self.history.shape[1]
        check_memory(16 * width * (self.steps + steps), self.activity)
        records = np.empty((steps, width))
        done = 0
        try:
            while done < steps:
                take_steps = kernel(_take_steps, (steps - done) * self._step_work)
                rest = records[done:].ravel()
                taken = take_steps(self._chances, self._rewards, self._spread, steps - done, width, rest)
                done += taken
                # A chunk's size is known only afterwards, and is too small to matter to an allowance.
                self._step_work = float(self._spread.status[_WORK] / taken)
                cost.charge(self.seconds(taken), self.activity)
        finally:
            self.history = np.concatenate([self.history, records[:done]])


def _add(sums: Floats, place: int, amount: float) -> None:
    term = amount - sums[2 * place + 1]
    rounded = sums[2 * place] + term
    sums[2 * place + 1] = (rounded - sums[2 * place]) - term
    sums[2 * place] = rounded


def _taken(sums: Floats, place: int) -> float:
    """The sum, which is cleared."""
    total: float = sums[2 * place]
    sums[2 * place] = 0.0
    sums[2 * place + 1] = 0.0
    return total


def _step(chances: _Rows, rewards: _Rows, spread: _Spread) -> None:
    """Add up the rewards' means, and move the distribution on."""
    count = 0
    work = _STEP_WORK
    for i in range(spread.status[_OCCUPIED]):
        state = spread.occupied[i]
        mass = spread.masses[i]
        for entry in range(rewards.offsets[state], rewards.offsets[state + 1]):
            _add(spread.means, rewards.columns[entry], mass * rewards.entries[entry])
        for entry in range(chances.offsets[state], chances.offsets[state + 1]):
            target = chances.columns[entry]
            _add(spread.sums, target, mass * chances.entries[entry])
            if not spread.is_reached[target]:
                spread.is_reached[target] = True
                spread.reached[count] = target
                count += 1
        work += 1 + rewards.offsets[state + 1] - rewards.offsets[state]
        work += chances.offsets[state + 1] - chances.offsets[state]
    kept = 0
    for i in range(count):
        state = spread.reached[i]
        spread.is_reached[state] = False
        mass = _taken(spread.sums, state)
        if mass > NEGLIGIBLE:
            spread.occupied[kept] = state
            spread.masses[kept] = mass
            kept += 1
    spread.status[_OCCUPIED] = kept
    spread.status[_WORK] += work


def _take_steps(
    chances: _Rows, rewards: _Rows, spread: _Spread, most: int, width: int, records: Floats
) -> int:
    """Returns how many were taken."""
    spread.status[_WORK] = 0
    steps = 0
    while steps < most and spread.status[_WORK] < _CHUNK:
        _step(chances, rewards, spread)
        for reward in range(width):
            records[steps * width + reward] = _taken(spread.means, reward)
        steps += 1
    return steps
