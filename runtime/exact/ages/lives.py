"""One constant time that is kept exact, while the others are fitted.

A constant needs a phase for each stretch of it that another clock could tell apart, which is too many if it
is a maintenance age among short repairs. So its life is taken as one step, as in `regenerative.lives`. If the
nodes move by Q during a life of length T, that step is exp(Q T) Δ + W L, where W is the integral of exp(Q t).
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sparse

from sojourn.compiler.markov.connectivity import reachable
from sojourn.compiler.markov.process import GeneralClock, Process, Reward
from sojourn.compiler.markov.vanishing import Indices
from sojourn.grammar.base import cost
from sojourn.grammar.base.array_types import Floats
from sojourn.runtime.exact.ages.evolution import exponential, generator_of, propagator

_SAME_TIME = 1e-12
"""Relative. A time so near to a multiple of the constant is that multiple, and sees its firing."""

Steps = Callable[[float], int]
"""Into how many steps a stretch of time is cut."""


class Usage(NamedTuple):
    """By node: the time that is spent there, and the number of times that the exact clock fires there."""

    spent: Floats
    fired: Floats

    def earned(self, reward: Reward) -> float:
        """What the reward comes to."""
        return float(self.spent @ reward.rate + sum(self.fired @ each for each in reward.per_firing.values()))


class Embedded:
    """The process as a chain, in which each life is one visit that lasts as long as the constant."""

    def __init__(self, process: Process) -> None:
        moves = process.graph.matrix()
        self.rates: Any = moves
        """Sparse, with no regard for the diagonal."""
        self._lives = []
        for clock in process.without_idle_clocks().clocks:
            nodes, length = np.flatnonzero(clock.started), _length(clock)
            reached, spent = exponential(generator_of(moves)[nodes][:, nodes], length)
            outside = sparse.diags_array(1.0 * ~clock.started)
            ends = sparse.vstack([clock.firing_chances(nodes), moves[nodes] @ outside], format="csc")
            targets = np.flatnonzero(np.diff(ends.indptr))
            cost.charge(4 * len(nodes) ** 2 * len(targets) / cost.DENSE_FLOPS, "following a constant time")
            steps = np.hstack([reached, spent]) @ ends[:, targets].toarray() / length
            self.rates = outside @ self.rates + placed(steps, nodes, targets, moves.shape[0])
            self._lives.append((nodes, spent / length, reached / length))

    def usage(self, visits: Floats) -> Usage:
        """That of the process, given the time in each node of the chain."""
        usage = Usage(visits.copy(), np.zeros(len(visits)))
        for nodes, spent, reached in self._lives:
            usage.spent[nodes] = visits[nodes] @ spent
            usage.fired[nodes] = visits[nodes] @ reached
        return usage


def placed(block: Floats, rows: Indices, columns: Indices, size: int) -> Any:
    """A square sparse matrix with this block in these rows and columns."""
    entries = sparse.coo_array(block)
    return sparse.csr_array((entries.data, (rows[entries.row], columns[entries.col])), (size, size))


def run(process: Process, start: Floats, time: float, steps: Steps) -> tuple[Floats, Usage]:
    """Where the process is at a time, and its usage until then. An exact clock must tick from 0 on."""
    nodes = reachable(process.steps(), start != 0)
    generator = generator_of(process.graph.matrix()[nodes][:, nodes])
    states = np.asarray(process.states)[nodes]
    reached = start.copy()
    usage = Usage(np.zeros(len(start)), np.zeros(len(start)))
    for clock in process.without_idle_clocks().clocks:
        length = _length(clock)
        ticks = math.floor(time / length * (1 + _SAME_TIME))
        time = max(time - ticks * length, 0.0)
        if ticks:
            advance = propagator(generator, length, steps(length), states, ticks)
            chances = clock.firing_chances(clock.started)
        for _ in range(ticks):
            reached[nodes], spent = advance(reached[nodes])
            usage.spent[nodes] += spent
            usage.fired[clock.started] += reached[clock.started]
            reached = reached * ~clock.started + reached[clock.started] @ chances
    if time:
        reached[nodes], spent = propagator(generator, time, steps(time), states)(reached[nodes])
        usage.spent[nodes] += spent
    return reached, usage


def _length(clock: GeneralClock) -> float:
    """Of a life, in real time."""
    return float(clock.law.mean / clock.speed.max())
