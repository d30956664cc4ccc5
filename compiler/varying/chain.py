"""The process of a skeleton, taken apart into the nodes and edges of each regime, and the jumps."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sojourn.compiler.markov.exploration import explore
from sojourn.compiler.markov.graph import add_up, groups
from sojourn.compiler.markov.passing import Passing
from sojourn.compiler.markov.process import Process
from sojourn.compiler.markov.vanishing import PHASE_CHANGE, Indices, settled_moves
from sojourn.compiler.varying.classes import distinct_rows
from sojourn.compiler.varying.skeleton import Skeleton
from sojourn.compiler.varying.stretches import Jump
from sojourn.grammar.base.array_types import Flags, Floats, Longs


class Edges(NamedTuple):
    """Moves out of the nodes of one regime, in the order of their sources."""

    sources: Indices
    targets: Indices
    weights: Floats
    events: Indices
    """The skeleton's event that fires, or `PHASE_CHANGE`."""
    timed_by: Indices
    """The event whose rate or speed it goes at."""


class Chain:
    """Nodes are numbered within their regime. If a step passes a cut-off, each has a last one for that."""

    def __init__(self, skeleton: Skeleton, cuts: Mapping[int, int] | None, max_states: int) -> None:
        self.skeleton = skeleton
        # The limit is on the states of one stretch. Memory and cost are limited apart.
        room = max_states * len(skeleton.regimes)
        self.space = explore(skeleton, room, cuts)
        self.process = Process(self.space, room)
        self._moves = self.process.moves()
        self.has_beyond = self.space.beyond is not None
        self._regime_of_state = self.space.column(skeleton.regime).astype(int)
        if self.has_beyond:
            self._regime_of_state[self.space.beyond] = len(skeleton.regimes)
        regime_of = self._regime_of_state[self._moves.states]
        self._nodes = self._by_regime(regime_of)
        self._local = np.full(len(regime_of), -1, np.int32)
        for nodes in self._nodes:
            self._local[nodes] = np.arange(len(nodes))
        self._edges = self._by_regime(regime_of[self._moves.sources])

    def _by_regime(self, regimes: Indices) -> list[Indices]:
        found = {int(regimes[each[0]]): each for each in groups(regimes)}
        return [found.get(regime, np.zeros(0, int)) for regime in range(len(self.skeleton.regimes))]

    def size(self, regime: int) -> int:
        """The number of its nodes, with that past the cut-offs."""
        return len(self._nodes[regime]) + self.has_beyond

    def states(self, regime: int) -> Indices:
        """By node, its number in the state space."""
        states = self._moves.states[self._nodes[regime]]
        return states if self.space.beyond is None else np.append(states, self.space.beyond)

    def in_order(self, regime: int) -> Longs:
        """Its nodes in lexicographic order if they fill a box, and else none.

        The widest range changes last, which keeps neighbours closest.
        """
        nodes = self._nodes[regime]
        columns = [self.space.column(i)[self._moves.states[nodes]] for i in range(self.skeleton.regime)]
        columns += [progress[nodes] for progress in self._moves.progress.values()]
        if not (len(nodes) and columns) or math.prod(int(np.ptp(each)) + 1 for each in columns) != len(nodes):
            return np.zeros(0, np.int64)
        return np.lexsort(sorted(columns, key=np.ptp))

    def vanishing(self, regime: int) -> Indices:
        """The states of the space that instant events leave in this regime."""
        return np.flatnonzero(self.space.vanishing & (self._regime_of_state == regime))

    @cached_property
    def names(self) -> list[Indices]:
        """By regime and node: a number that stands for its state and phases in all regimes."""
        columns = [self.space.column(i)[self._moves.states] for i in range(self.skeleton.regime)]
        name = distinct_rows([*columns, *self._moves.progress.values(), self._local < 0])[1]
        beyond = name[self._local < 0][:1]
        return [np.append(name[nodes], beyond) for nodes in self._nodes]

    def has_nodes_of(self, other: "Chain") -> bool:
        """Whether the two have the same nodes, in the same order."""

        def table(chain: Chain) -> list[Indices]:
            columns = [chain.space.column(i) for i in range(len(chain.skeleton.flat.variables))]
            return [*columns, chain._moves.states, *chain._moves.progress.values()]

        return all(map(np.array_equal, table(self), table(other)))

    def edges(self, regime: int) -> Edges:
        """The moves that take time."""
        chosen = self._edges[regime]
        return self._chosen(chosen[self._moves.events[chosen] < self.skeleton.first_passing], regime)

    def _chosen(self, edges: Indices, into: int) -> Edges:
        moves = self._moves
        edges = edges[np.argsort(moves.sources[edges], kind="stable")]
        sources, targets, events = moves.sources[edges], moves.targets[edges], moves.events[edges]
        timed_by = events.copy()
        for event, progress in moves.progress.items():
            timed_by[(events == PHASE_CHANGE) & (progress[sources] != progress[targets])] = event
        return Edges(
            self._local[sources], self._numbers(targets, into), moves.weights[edges], events, timed_by
        )

    def _numbers(self, nodes: Indices, regime: int) -> Indices:
        return np.where(self._local[nodes] < 0, np.int32(self.size(regime) - 1), self._local[nodes])

    def passing_event(self, before: int, after: int) -> int:
        """The skeleton's event that leads from one regime to the other."""
        return self.skeleton.first_passing + self.skeleton.regimes[before].successors.index(after)

    def jump(self, before: int | None, after: int) -> Jump:
        """Into a regime from another, or from the one node that there is before time 0."""
        if before is None:
            nodes = np.flatnonzero(self._moves.start)
            return Jump(np.zeros(len(nodes), np.int32), self._numbers(nodes, after), self._moves.start[nodes])
        own = self._edges[before]
        edges = self._chosen(own[self._moves.events[own] == self.passing_event(before, after)], after)
        stays = int(self.has_beyond)
        return Jump(
            np.append(edges.sources, np.full(stays, self.size(before) - 1, np.int32)),
            np.append(edges.targets, np.full(stays, self.size(after) - 1, np.int32)),
            np.append(edges.weights, np.ones(stays)),
        )

    def fires(self, events: Indices) -> Flags:
        """By state of the space: whether one of the events fires there."""
        return self.process.fires(tuple(events.tolist()))

    def earnings(self, amounts: Floats) -> Floats:
        """By state of the space: the expected sum of the vanishing states' `amounts`, until it settles."""
        onward = np.zeros(self.space.size)
        if self._passing:
            onward[self.space.vanishing] = self._passing.accumulated(amounts[self.space.vanishing])
        return onward

    def after_firing(self, onward: Floats, states: Indices, events: Indices) -> Floats:
        """The mean of `onward` over where a firing of each event leads, from each state; 0 for none."""
        keys, group = self._firings
        graph = self.space.graph
        means = add_up(group, graph.weights * onward[graph.targets], len(keys))
        means /= add_up(group, graph.weights, len(keys))
        wanted = self._key(states, events)
        place = np.searchsorted(keys, wanted).clip(max=len(keys) - 1)
        return np.where(keys[place] == wanted, means[place], 0.0) if len(keys) else np.zeros(len(wanted))

    def _key(self, states: Indices, events: Indices) -> Indices:
        keys: Indices = states.astype(int) * (len(self.skeleton.flat.events) + 1) + events
        return keys

    @cached_property
    def _firings(self) -> tuple[Indices, Indices]:
        """The distinct pairs of a state and an event that fires there, and the pair of each edge."""
        keys, group = np.unique(
            self._key(self.space.graph.sources(), self.space.events()), return_inverse=True
        )
        return keys, group

    @cached_property
    def _passing(self) -> Passing | None:
        return settled_moves(self.space, self.space.graph)[1]
