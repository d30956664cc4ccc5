"""What can happen along a route, whatever its chance: searches in a graph with a layer of nodes for each leg.

A rate that is positive somewhere in a leg is so almost everywhere in it, being analytic. So any walk along a
leg's edges has a positive chance, as has staying put, and the layers lose nothing but the numbers. Only a
rate with a pole forbids staying put, and then they show more than can happen.
"""

import numpy as np

from sojourn.compiler.markov.connectivity import can_reach, classes, reachable
from sojourn.compiler.markov.graph import Graph
from sojourn.compiler.markov.vanishing import Indices
from sojourn.grammar.base import cost
from sojourn.grammar.base.array_types import Flags
from sojourn.runtime.exact.varying.route import Leg, Route
from sojourn.runtime.linear.work import pass_seconds

_SEARCH_PASSES = 20
"""The cost of building a layer and of searching it a few times."""


class Paths:
    """A *site* is a node in a layer. Legs with the same edges and no jump between them share a layer."""

    def __init__(self, route: Route) -> None:
        self._route = route
        self._first_site: dict[Leg, int] = {}
        self._size = route.sinks + 1
        """The sinks come first, and then the one node before time 0."""
        self._edges: list[tuple[Indices, Indices]] = []
        origin = np.append(route.sinks, np.arange(route.sinks))
        end_of_opening = self._add(route.opening, origin)
        if route.cycle:
            end_of_cycle = self._add(route.cycle, end_of_opening)
            self._join(end_of_cycle, route.cycle[0])
            # The last leg's sites stand for the end of any period, the first one too.
            self._edges.append((end_of_opening, end_of_cycle))
        sources, targets = map(np.concatenate, zip(*self._edges, strict=True))
        self.graph = Graph.from_edges(self._size, sources, targets, np.ones(len(sources)))
        self._edges.clear()

    def sites(self, leg: Leg) -> Indices:
        """By node of the leg."""
        sinks = self._route.sinks
        return np.append(self._first_site[leg] + np.arange(leg.size - sinks), np.arange(sinks))

    def marked(self, leg: Leg, nodes: Flags) -> Flags:
        """By site: whether it is one of these nodes of the leg."""
        marks = np.zeros(self._size, bool)
        marks[self.sites(leg)[nodes]] = True
        return marks

    def sinks(self, *chosen: int) -> Flags:
        """By site: whether it is one of these sinks."""
        return np.isin(np.arange(self._size), np.add(chosen, self._route.sinks))

    def visited(self, seeds: Flags | None = None) -> Flags:
        """By site: whether a path can get there from the seeds, or else from the start."""
        return reachable(self.graph, np.arange(self._size) == self._route.sinks if seeds is None else seeds)

    def leading_to(self, goals: Flags) -> Flags:
        """By site: whether a path can get from there to a goal."""
        return can_reach(self.graph, goals)

    def closed_classes(self, inside: Flags) -> Indices:
        """By site: the number of its closed class, or -1, if steps that leave `inside` are not counted."""
        graph = self.graph
        targets = np.where(inside[graph.targets], graph.targets, graph.sources())
        partition = classes(Graph(graph.offsets, targets, graph.weights))
        return np.where(inside & partition.closed[partition.of_state], partition.of_state, -1)

    def _add(self, legs: list[Leg], before: Indices) -> Indices:
        """Adds the layers of legs that follow these sites, and returns the sites of the last."""
        previous = None
        for leg in legs:
            if previous and _goes_on(previous, leg):
                self._first_site[leg] = self._first_site[previous]
                continue
            graph = leg.stretch.moves.graph
            seconds = _SEARCH_PASSES * pass_seconds(graph.size, len(graph.targets))
            cost.charge(seconds, f"searching {graph.size:,} states")
            self._first_site[leg] = self._size
            self._size += leg.size - self._route.sinks
            self._join(before, leg)
            before = self.sites(leg)
            taken = leg.mean_rates > 0
            self._edges.append((before[graph.sources()[taken]], before[graph.targets[taken]]))
            previous = leg
        return before

    def _join(self, before: Indices, leg: Leg) -> None:
        sites = self.sites(leg)
        jump = leg.stretch.entry
        if jump is None:
            self._edges.append((before, sites))
        else:
            taken = jump.chances > 0
            self._edges.append((before[jump.sources[taken]], sites[jump.targets[taken]]))


def _goes_on(previous: Leg, leg: Leg) -> bool:
    """Whether the leg opens no new way, and closes none."""
    if leg.stretch.entry is not None:
        return False
    if leg.stretch.begin == leg.stretch.end:
        return True
    one, other = previous.stretch.moves.graph, leg.stretch.moves.graph
    return (
        np.array_equal(one.offsets, other.offsets)
        and np.array_equal(one.targets, other.targets)
        and np.array_equal(previous.mean_rates > 0, leg.mean_rates > 0)
    )
