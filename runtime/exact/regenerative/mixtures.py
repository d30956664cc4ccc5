"""Rewrites clocks that pick one of several values as constant clocks, one for each value.

The value is picked as the clock starts, and is then part of the node until the clock fires or is dropped.
So the algorithms for constant clocks apply, and they keep the jumps that the atoms make.
"""

import copy
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sparse

from sojourn.compiler.ir.distributions import Constant, Pick
from sojourn.compiler.markov.graph import Graph
from sojourn.compiler.markov.process import GeneralClock, Process, Reward
from sojourn.grammar.base import cost
from sojourn.grammar.base.machine import check_memory

_FEW_ATOMS = 8
"""The transform of so many falls at worst like cos(ω)^7, which over a band is still above 1e-4."""
_ENTRY_SECONDS = 1e-7
"""Of one node of one new clock, or one new edge."""
_ENTRY_BYTES = 40
"""What each of those holds."""


class Mixture:
    """`process` has constant clocks in place of each `Pick`. They keep its place in the order of ties.

    Rewards are keyed by `event`, so the kth of them has the clock's own plus k times the number of events.
    `origins` gives the old node of each new one. Of a process, only the moves, clocks and start are kept up.
    """

    def __init__(self, process: Process) -> None:
        self.process = process
        self.origins = np.arange(process.graph.size)
        self._events = len(process.space.instance.flat.events)
        for position in reversed(range(len(process.clocks))):
            law = process.clocks[position].law
            if isinstance(law, Pick):
                self._split(position, law)

    def reward(self, reward: Reward) -> Reward:
        """The same reward over the new nodes."""
        amounts = {event: each[self.origins] for event, each in reward.per_firing.items()}
        events = {clock.event: clock.event % self._events for clock in self.process.clocks}
        per_firing = {own: amounts[event] for own, event in events.items() if event in amounts}
        return replace(reward, rate=reward.rate[self.origins], per_firing=per_firing)

    def _split(self, position: int, law: Pick) -> None:
        old = self.process
        clock = old.clocks[position]
        _charge(old, len(law.values))
        copies = np.where(clock.started, len(law.values), 1)
        origins = np.arange(len(copies)).repeat(copies)
        nodes = np.arange(len(origins))
        picked = nodes - (np.cumsum(copies) - copies)[origins]
        started = clock.started[origins]
        chances = np.where(started, np.array(law.chances)[picked], 1.0)
        # From an old node to its copies, with a value picked afresh.
        picking = sparse.csr_array((chances, (origins, nodes)), (len(copies), len(nodes)))

        def carried(graph: Graph) -> Graph:
            """Steps that are not the clock's own keep its value, unless they start or drop it."""
            steps = graph.matrix()[origins].tocoo()
            keeps = started[steps.row] & clock.started[steps.col]
            targets = picking.indptr[steps.col[keeps]] + picked[steps.row[keeps]]
            kept = sparse.csr_array((steps.data[keeps], (steps.row[keeps], targets)), (len(nodes),) * 2)
            return Graph.from_matrix(kept + _only(steps, ~keeps) @ picking)

        firing = clock.firing.matrix()[origins] @ picking
        constants = []
        for number, value in enumerate(law.values):
            own = started & (picked == number)
            steps = Graph.from_matrix(sparse.diags_array(own.astype(float)) @ firing)
            speed = clock.speed[origins] * own
            event = clock.event + number * self._events
            constants.append(GeneralClock(event, Constant(value, 0.0), own, steps, speed))
        others = [
            replace(
                each, started=each.started[origins], firing=carried(each.firing), speed=each.speed[origins]
            )
            for each in old.clocks
            if each is not clock
        ]
        self.process = copy.copy(old)
        self.process.graph = carried(old.graph)
        self.process.start = old.start[origins] * chances
        self.process.clocks = [*others[:position], *constants, *others[position:]]
        self.origins = self.origins[origins]


def keeps_jumps_apart(process: Process) -> bool:
    """Whether a transform can be inverted across the jumps that the picked values make.

    An inversion stops at the first wide band of frequencies that is silent. The transform of a sum of many
    picked values, or of one of very many, has such a band, and then rises again at their common unit. That of
    a few atoms is nowhere silent for long. So no such clock may hand over to a clock with atoms.
    """
    atomic = [clock for clock in process.clocks if clock.law.atoms]
    follows = np.any([clock.started for clock in atomic], axis=0)
    return all(
        len(clock.law.atoms) <= _FEW_ATOMS and not follows[clock.firing.targets].any()
        for clock in atomic
        if isinstance(clock.law, Pick)
    )


def may_fire_at_once(process: Process) -> bool:
    """Whether a clock that runs from the start may have the time 0."""
    return any(0 in clock.law.atoms and clock.speed[process.start != 0].any() for clock in process.clocks)


def _charge(process: Process, values: int) -> None:
    """Each node may get a copy for each value, and each clock holds arrays over all the nodes."""
    edges = len(process.graph.targets) + sum(len(clock.firing.targets) for clock in process.clocks)
    entries = values * (values + len(process.clocks)) * (process.graph.size + edges)
    step = f"following {values:,} values of a time through {process.graph.size:,} states"
    cost.charge(entries * _ENTRY_SECONDS, step)
    check_memory(entries * _ENTRY_BYTES, step)


def _only(steps: Any, chosen: Any) -> Any:
    """The chosen entries of a matrix in coordinate form."""
    return sparse.csr_array((steps.data[chosen], (steps.row[chosen], steps.col[chosen])), steps.shape)
