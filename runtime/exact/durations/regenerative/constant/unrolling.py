"""Rewrites constant clocks that keep to a timetable as clocks that run one at a time.

On a timetable several clocks may run together, pause and change speed, but only at its ticks. Once the tick
and its branch are written into the nodes, a single clock times each wait, and its firing is the tick's jump.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sparse

from sojourn.compiler.ir.distributions import Constant
from sojourn.compiler.markov.following.followed import Births, Followed
from sojourn.compiler.markov.graph import Graph, add_up
from sojourn.compiler.markov.process import GeneralClock, Process
from sojourn.grammar.base.array_types import Floats, Longs
from sojourn.grammar.base.machine import check_memory
from sojourn.runtime.exact.durations.problem import DurationProblem
from sojourn.runtime.exact.durations.regenerative.constant.lives import are_alone
from sojourn.runtime.exact.durations.regenerative.joined import RARE, Assembled, joined
from sojourn.runtime.exact.regenerative.constant.timetable import Timetable

_FOR_EVER = 1e200
"""A horizon that a timetable can only cover by repeating, or by coming to a stop."""
_LISTING_SECONDS = 2.0
"""Nominal. A timetable that has not repeated by then has too many ticks to be written into nodes."""
_NODE_BYTES = 32
"""For each node and clock."""


class _Edges(NamedTuple):
    sources: Longs
    targets: Longs
    weights: Floats

    def among(self, first: int, size: int) -> Graph:
        """Those between so many nodes from the first, which becomes node 0."""
        sources, targets = self.sources - first, self.targets - first
        inside = (sources >= 0) & (targets < size)
        return Graph.from_edges(size, sources[inside], targets[inside], self.weights[inside])

    def births(self, first: int) -> Births:
        """Those from an earlier node to this one or a later one."""
        across = (self.sources < first) & (self.targets >= first)
        return Births(self.sources[across], self.targets[across] - first, self.weights[across] / RARE)


class _Unrolled(Assembled):
    """A model's process on other nodes, with the same weights."""

    def __init__(self, model: Process, graph: Graph, clocks: list[GeneralClock], start: Floats) -> None:
        super().__init__(graph, clocks, start)
        self.space = model.space
        self._round_off = model.round_off

    @property
    def round_off(self) -> float:
        """That of the model."""
        return self._round_off


def unrolled(problem: DurationProblem) -> DurationProblem:
    """The problem with plain constant clocks, if its own are not and keep to a timetable. Else itself."""
    model, followed = problem.process, problem.followed
    whole: Process = Assembled(followed.graph, followed.clocks, followed.start)
    if model is not None:
        whole = joined(model, whole, followed.births, followed.births_by_firing)
    whole = whole.without_idle_clocks()
    if are_alone(whole.clocks) and all(clock.is_steady for clock in whole.clocks):
        return problem
    table = Timetable.of(whole, _FOR_EVER, _LISTING_SECONDS)
    if table is None:
        return problem
    nodes = _Nodes(table)
    first = int(np.searchsorted(nodes.origins, 0 if model is None else model.graph.size))
    size = len(nodes.origins) - first
    moves, firings = nodes.moves(), nodes.firings()
    after = Followed(
        graph=moves.among(first, size),
        clocks=nodes.clocks(firings, first, size),
        births=moves.births(first),
        births_by_firing=[edges.births(first) for edges in firings],
        start=nodes.start[first:],
        round_off=followed.round_off,
    )
    if model is not None:
        model = _Unrolled(model, moves.among(0, first), nodes.clocks(firings, 0, first), nodes.start[:first])
    return replace(problem, process=model, followed=after)


class _Nodes:
    """A node for each tick, branch and node of a timetable, in the order of the last.

    Only a firing starts a clock, so a node where none is started is off the timetable for good. It keeps a
    single copy, and so the ends of a duration stay the last three nodes.
    """

    def __init__(self, table: Timetable) -> None:
        self._table = table
        process = table.process
        is_timed = np.any([clock.started for clock in process.clocks], axis=0)
        idle = np.flatnonzero(~is_timed)
        self._timed = [tick.support & is_timed for tick in table.ticks]
        origins = np.concatenate([idle, *(np.nonzero(timed)[1] for timed in self._timed)])
        order = np.argsort(origins, kind="stable")
        self.origins = origins[order]
        """By new node: the old one."""
        numbers = np.argsort(order)
        self._numbers: list[Longs] = []
        """By tick, branch and old node: the new one."""
        used = len(idle)
        for timed in self._timed:
            block = np.full(timed.shape, -1)
            block[:, idle] = numbers[: len(idle)]
            block[timed] = numbers[used : used + timed.sum()]
            used += timed.sum()
            self._numbers.append(block)
        # A timetable that does not repeat ends in a wait in which nothing runs.
        self._ending = range(len(table.ticks) - (table.loop is None))
        self._waits = sorted({table.ticks[tick].wait for tick in self._ending})
        check_memory(_NODE_BYTES * len(origins) * len(self._waits), "writing a timetable into the states")
        branches, seeds = np.nonzero(table.first)
        self.start = add_up(self._numbers[0][branches, seeds], process.start[seeds], len(origins))

    def moves(self) -> _Edges:
        """The exponential moves, which stay within a tick and its branch."""
        matrix = self._table.process.graph.matrix()
        is_idle = ~np.any([clock.started for clock in self._table.process.clocks], axis=0)
        copies = [(self._numbers[0][0], is_idle)]
        for numbers, timed in zip(self._numbers, self._timed, strict=True):
            copies += zip(numbers, timed, strict=True)
        parts = []
        for numbers, leaving in copies:
            rows = matrix[leaving].tocoo()
            parts.append((numbers[leaving][rows.row], numbers[rows.col], rows.data))
        return _Edges(*map(np.concatenate, zip(*parts, strict=True)))

    def firings(self) -> list[_Edges]:
        """For each different wait, the jumps of its ticks."""
        table = self._table
        parts: dict[int, list[_Edges]] = {wait: [] for wait in self._waits}
        for tick in self._ending:
            following = tick + 1 if tick + 1 < len(table.ticks) else table.loop or 0
            jump = sparse.coo_array(table.ticks[tick].jump)
            taken = self._timed[tick].ravel()[jump.col]
            sources = self._numbers[tick].ravel()[jump.col[taken]]
            targets = self._numbers[following].ravel()[jump.row[taken]]
            parts[table.ticks[tick].wait].append(_Edges(sources, targets, jump.data[taken]))
        return [_Edges(*map(np.concatenate, zip(*edges, strict=True))) for edges in parts.values()]

    def clocks(self, firings: list[_Edges], first: int, size: int) -> list[GeneralClock]:
        """One for each different wait, over so many nodes from the first."""
        clocks = []
        for number, (wait, edges) in enumerate(zip(self._waits, firings, strict=True)):
            firing = edges.among(first, size)
            started = np.diff(firing.offsets) > 0
            law = Constant(mean=float(wait * self._table.lattice.unit), scv=0.0)
            clocks.append(GeneralClock(number, law, started, firing, started.astype(float)))
        return clocks
