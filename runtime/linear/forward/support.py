"""Follows the mass: a step of a large chain works only on the nodes that hold some, and those near them.

This is the finite state projection of Munsky and Khammash (2006), chosen afresh for each step. Edges out of
the chosen nodes lead to a sink. All that is dropped, and all that reaches the sink, is absolute error.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from sojourn.compiler.jit.kernels import kernel
from sojourn.compiler.markov.graph import Graph
from sojourn.grammar.base.array_types import Floats, Ints, Longs
from sojourn.runtime.linear.forward.system import System
from sojourn.runtime.linear.forward.terms import Layout, Rows, Runs

_FEWEST_FOLLOWED = 1000
"""On fewer nodes, choosing some takes longer than it saves."""
_NEARLY_ALL = 0.9
"""From this share of the nodes, the layout of all serves."""
_LONGEST_RUN = 512
"""The flows of a run should stay in the fastest cache while its terms are mixed."""
_BINADES = 1100
"""More than a float below 1 can have."""


class Support(NamedTuple):
    """Some nodes, laid out in their order with the sink after them."""

    nodes: Longs
    layout: Layout


class Supports:
    """Chooses supports in one system."""

    def __init__(self, system: System) -> None:
        self._system = system
        graph = system.graph
        inflows = Graph.from_edges(graph.size, graph.targets, system.outlets.of_edge, graph.weights)
        self._inflows = _rows(inflows)

    def around(self, masses: Floats, dropped: float, reach: int) -> Support:
        """The nodes within `reach` edges of the heaviest, which leave out at most the mass `dropped`."""
        graph = self._system.graph
        if graph.size < _FEWEST_FOLLOWED:
            return self._whole
        heavy = _heaviest(masses, dropped)
        if len(heavy) >= _NEARLY_ALL * graph.size:
            return self._whole
        distances = np.full(graph.size, reach + 2, np.int32)
        distances[heavy] = 0
        queue = np.zeros(graph.size, np.int32)
        queue[: len(heavy)] = heavy
        spread = kernel(_spread, len(graph.targets))
        spread(graph.offsets, graph.targets, reach + 1, len(heavy), queue, distances)
        nodes = np.flatnonzero(distances <= reach)
        if len(nodes) >= _NEARLY_ALL * graph.size:
            return self._whole
        return self._laid_out(nodes, np.flatnonzero(distances == reach + 1))

    @cached_property
    def _whole(self) -> Support:
        return self._laid_out(np.arange(self._system.size), np.zeros(0, np.int64))

    def _laid_out(self, nodes: Longs, rim: Longs) -> Support:
        """`rim` holds the other nodes that an edge from these leads to. Their rows make the sink's."""
        system, outlets = self._system, self._system.outlets
        number = _numbers(nodes, system.size)
        kept = np.flatnonzero(number[outlets.node] >= 0)
        inflows = _part(self._inflows, np.append(nodes, rim), _numbers(kept, len(outlets.node)))
        offsets = np.append(inflows.offsets[: len(nodes) + 1], inflows.offsets[-1])
        amounts = system.channels.amounts
        layout = Layout(
            _runs(outlets.factor[kept], number[outlets.node[kept]].astype(np.int64), outlets.weight[kept]),
            inflows._replace(size=len(nodes) + 1, offsets=offsets),
            _part(_rows(amounts), np.arange(amounts.size), number),
        )
        return Support(nodes, layout)


def _heaviest(masses: Floats, dropped: float) -> Longs:
    """Whole binades of masses are left out, from the least upwards, which needs no sorting."""
    held = np.flatnonzero(masses)
    binades = np.frexp(masses[held])[1] + _BINADES
    first = np.searchsorted(np.cumsum(np.bincount(binades, masses[held])), dropped, side="right")
    return held[binades >= first]


def _rows(graph: Graph) -> Rows:
    return Rows(graph.size, graph.offsets, graph.targets, graph.weights)


def _numbers(chosen: Longs, size: int) -> Ints:
    """The place of each among the chosen, or -1."""
    numbers = np.full(size, -1, np.int32)
    numbers[chosen] = np.arange(len(chosen))
    return numbers


def _runs(factor: Longs, node: Longs, weights: Floats) -> Runs:
    is_new = (np.diff(factor, prepend=-1) != 0) | (np.diff(node, prepend=-1) != 1)
    firsts = np.flatnonzero(is_new | (node % _LONGEST_RUN == 0))
    return Runs(len(firsts), np.append(firsts, len(node)), factor[firsts], node[firsts], weights)


def _part(matrix: Rows, rows: Longs, numbers: Ints) -> Rows:
    """Those rows, with only the columns that have numbers."""
    most = int((matrix.offsets[rows + 1] - matrix.offsets[rows]).sum())
    part = Rows(len(rows), np.zeros(len(rows) + 1, np.int64), np.empty(most, np.int32), np.empty(most))
    kernel(_copy_part, most)(matrix, rows, numbers, part)
    return part


def _copy_part(matrix: Rows, rows: Longs, numbers: Ints, part: Rows) -> None:
    filled = 0
    for row in range(part.size):
        for entry in range(matrix.offsets[rows[row]], matrix.offsets[rows[row] + 1]):
            column = numbers[matrix.columns[entry]]
            if column >= 0:
                part.columns[filled] = column
                part.entries[filled] = matrix.entries[entry]
                filled += 1
        part.offsets[row + 1] = filled


def _spread(offsets: Longs, targets: Ints, reach: int, queued: int, queue: Ints, distances: Ints) -> None:
    """Breadth-first search as far as `reach`. Nodes that it has not seen have a greater distance."""
    done = 0
    while done < queued and distances[queue[done]] < reach:
        node = queue[done]
        done += 1
        for edge in range(offsets[node], offsets[node + 1]):
            if distances[targets[edge]] > reach:
                distances[targets[edge]] = distances[node] + 1
                queue[queued] = targets[edge]
                queued += 1
