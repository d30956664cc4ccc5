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
from sojourn.runtime.linear.forward.layout import Layout, entries_of, laid_out
from sojourn.runtime.linear.forward.system import Entries, System

FEWEST_FOLLOWED = 1000
"""On fewer nodes, choosing some takes longer than it saves."""
_FEWEST_ORDERED = 4000
"""Fewer nodes are left in the order in which they were found."""
_NEARLY_ALL = 0.75
"""From this share of the nodes, the layout of all serves. It is made only once, and may have bands."""
_BINADES = 1100
"""More than a float below 1 can have."""


class Support(NamedTuple):
    """The nodes that a step works on."""

    nodes: Longs
    layout: Layout
    outlets: Entries
    """Theirs, by the nodes' places."""

    def fastest(self, factors: Floats) -> float:
        """The largest rate of leaving a node, if the factors have these values."""
        factor, place, weight = self.outlets
        return float(np.bincount(place, weight * factors[factor]).max(initial=0))


class Supports:
    """Chooses supports in one system."""

    def __init__(self, system: System) -> None:
        self._system = system
        graph = system.graph
        self._into = Graph.from_edges(graph.size, graph.targets, system.outlet_of_edge, graph.weights)
        self._is_absorbing = np.diff(graph.offsets) == 0

    def around(self, masses: Floats, dropped: float, reach: int) -> Support:
        """The nodes within `reach` edges of the heaviest, which leave out at most the mass `dropped`."""
        graph = self._system.graph
        if graph.size < FEWEST_FOLLOWED:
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
        return self._laid_out(nodes, np.flatnonzero(distances == reach + 1), is_ordered=False)

    @cached_property
    def _whole(self) -> Support:
        nodes = np.arange(self._system.size)
        ordered = self._system.in_order() if len(nodes) >= _FEWEST_ORDERED else nodes[:0]
        nodes[: len(ordered)] = ordered
        return self._laid_out(nodes, np.zeros(0, np.int64), is_ordered=len(ordered) > 0)

    def _laid_out(self, nodes: Longs, rim: Longs, is_ordered: bool) -> Support:
        """Absorbing nodes go last, since edges from anywhere may lead to them."""
        is_absorbing = self._is_absorbing[nodes]
        nodes = np.append(nodes[~is_absorbing], nodes[is_absorbing])
        layout = laid_out(self._system, self._into, nodes, rim, is_ordered)
        return Support(nodes, layout, entries_of(layout.outlets))


def _heaviest(masses: Floats, dropped: float) -> Longs:
    """Whole binades of masses are left out, from the least upwards, which needs no sorting."""
    held = np.flatnonzero(masses)
    binades = np.frexp(masses[held])[1] + _BINADES
    first = np.searchsorted(np.cumsum(np.bincount(binades, masses[held])), dropped, side="right")
    return held[binades >= first]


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
