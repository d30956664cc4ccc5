"""What is asked of a process with general clocks."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from sojourn.compiler.ir.distributions import GeneralLaw, Pareto
from sojourn.compiler.markov.process import Process, Reward
from sojourn.grammar.base.array_types import Floats
from sojourn.runtime.linear.transient.timed import RewardAt

SLACK = 4
"""The caller keeps three quarters of its tolerance for cut-offs. An error within the whole of it is no reason
to try another algorithm."""


@dataclass(frozen=True)
class Problem:
    """Rewards of a process, and the times at which they are wanted to within a relative tolerance."""

    process: Process
    rewards: list[Reward]
    readings: list[RewardAt]
    tolerance: float
    losses: tuple[int, ...] = ()
    """The rewards that mark the nodes past a cut-off. They need no digits of their own."""
    is_invertible: bool = True
    """False if the inversion of a transform might pass over jumps of the values without seeing them."""

    def steps(self, time: float) -> float:
        """A bound on the mean number of moves and firings by then."""
        count = time * float(self.process.graph.exit_rates().max())
        for clock in self.process.clocks:
            count += _firings(clock.law, time * float(clock.speed.max()))
        return count

    def ceiling(self, reading: RewardAt, time: float) -> float:
        """A bound on the size of this value, were it wanted at this time."""
        reward = self.rewards[reading.reward]
        rate = float(np.abs(reward.rate).max())
        return rate * time + (reward.largest - rate) * self.steps(time) if reading.accumulated else rate

    @property
    def horizon(self) -> float:
        """The latest time at which anything is wanted."""
        return max(reading.time for reading in self.readings)

    def wanted(self, values: Floats) -> Floats:
        """For each value, the error that would do."""
        losses = np.array([reading.reward in self.losses for reading in self.readings])
        return np.where(losses, np.inf, self.tolerance * np.abs(values))

    def is_met(self, values: Floats, errors: Any) -> bool:
        """Whether these errors would do."""
        return bool((errors <= self.wanted(values)).all())


def _firings(law: GeneralLaw, work: float) -> float:
    """A bound on the renewals in so much of a clock's own time, by the inequality of Lorden (1970)."""
    if isinstance(law, Pareto):
        # That needs a variance, but no such time is shorter than its scale.
        return work / law.scale + 1
    return work / (law.mean or math.inf) + 1 + law.scv
