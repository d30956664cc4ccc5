"""A stretch's edges and rewards in the form that the steps use, over one list of factors."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sojourn.compiler.markov.graph import Graph
from sojourn.compiler.varying.stretches import Factors, VaryingGraph, VaryingReward
from sojourn.grammar.base.array_types import Floats, Longs
from sojourn.runtime.linear.sums import sums_by_index

_COMMON_SHARE = 1 / 8
"""A factor that leads out of this share of the nodes gets an outlet in each, so that its loops are long."""


class Outlets(NamedTuple):
    """Each is the edges that leave one node with one factor. They are sorted by factor, and then by node."""

    factor: Longs
    node: Longs
    weight: Floats
    of_edge: Longs


class Channels(NamedTuple):
    """Each is the entries of one reward that have the same factor and sign."""

    amounts: Graph
    """A row for each channel, with nodes for targets and the entries' absolute values for weights."""
    factor: Longs
    reward: Longs
    sign: Floats
    peak: Floats
    """The most that a node earns, before the factor."""


class System:
    """The factors that are in use are numbered afresh: the first `moving` of them belong to edges."""

    def __init__(self, moves: VaryingGraph, rewards: Sequence[VaryingReward]) -> None:
        graph = moves.graph
        sources = graph.sources()
        kept = (graph.targets != sources) & (graph.weights != 0)
        self.size = graph.size
        self.sources = sources[kept]
        self.graph = Graph.from_edges(graph.size, self.sources, graph.targets[kept], graph.weights[kept])
        self._used: list[tuple[Factors, Longs]] = []
        self.count = 0
        """The number of factors."""
        self.factor = self._numbered(moves.factors, moves.factor[kept])
        self.moving = self.count
        self.outlets = self._outlets()
        self.rewards = len(rewards)
        self.channels = self._channels(rewards)

    @property
    def is_constant(self) -> bool:
        """Whether no edge or reward varies."""
        return not any(rows.any() for _, rows in self._used)

    def at(self, times: Floats) -> Floats:
        """A row for each factor and a column for each time."""
        with np.errstate(all="ignore"):
            tables = {id(factors): factors for factors, rows in self._used if len(rows)}
            values = {key: factors.at(times) for key, factors in tables.items()}
        blocks = [values[id(factors)][rows] for factors, rows in self._used if len(rows)]
        return np.concatenate([np.empty((0, len(times))), *blocks])

    def exits(self, factors: Floats) -> Floats:
        """By node, the rate of leaving if the factors have these values."""
        outlets = self.outlets
        return np.bincount(outlets.node, outlets.weight * factors[outlets.factor], self.size).astype(float)

    @cached_property
    def strengths(self) -> Floats:
        """By factor of the edges, the largest weight of an outlet."""
        strengths = np.zeros(self.moving)
        np.maximum.at(strengths, self.outlets.factor, self.outlets.weight)
        return strengths

    def by_channel(self, rows: Floats) -> Floats:
        """Masses along the last axis become what each channel earns, before its factor."""
        amounts = self.channels.amounts
        if not amounts.size:
            return np.zeros((*rows.shape[:-1], 0))
        return np.add.reduceat(rows[..., amounts.targets] * amounts.weights, amounts.offsets[:-1], axis=-1)

    def by_reward(self, channels: Floats) -> Floats:
        """Channels along the last axis are added up to rewards."""
        totals = np.zeros((*channels.shape[:-1], self.rewards))
        if len(self._first_channels):
            sums = np.add.reduceat(channels, self._first_channels, axis=-1)
            totals[..., self.channels.reward[self._first_channels]] = sums
        return totals

    @cached_property
    def _first_channels(self) -> Longs:
        return np.flatnonzero(np.diff(self.channels.reward, prepend=-1))

    def _numbered(self, factors: Factors, factor: np.ndarray) -> Longs:
        is_used = np.bincount(factor, minlength=1) > 0
        numbers: Longs = (self.count + np.cumsum(is_used) - 1)[factor]
        self._used.append((factors, np.flatnonzero(is_used)))
        self.count += int(is_used.sum())
        return numbers

    def _outlets(self) -> Outlets:
        size = self.size
        common = np.flatnonzero(np.bincount(self.factor, minlength=1) > _COMMON_SHARE * size)
        keys = self.factor * size + self.sources
        everywhere = (common[:, None] * size + np.arange(size)).ravel()
        distinct = np.sort(np.append(everywhere, np.unique(keys[~np.isin(self.factor, common)])))
        of_edge = np.searchsorted(distinct, keys)
        weights = sums_by_index(of_edge, self.graph.weights, len(distinct))
        return Outlets(distinct // size, distinct % size, weights, of_edge)

    def _channels(self, rewards: Sequence[VaryingReward]) -> Channels:
        keys, nodes, amounts = [np.zeros(0, np.int64)], [np.zeros(0, np.int32)], [np.zeros(0)]
        owners: list[int] = []
        for number, reward in enumerate(rewards):
            kept = reward.amounts != 0
            factor = self._numbered(reward.factors, reward.factor[kept])
            owners += [number] * (self.count - self.moving - len(owners))
            keys.append(2 * factor + (reward.amounts[kept] < 0))
            nodes.append(reward.nodes[kept])
            amounts.append(np.abs(reward.amounts[kept]))
        distinct, channel = np.unique(np.concatenate(keys), return_inverse=True)
        # Entries of one node are added up, so that the largest is the most that a node earns.
        places, place = np.unique(channel * self.size + np.concatenate(nodes), return_inverse=True)
        added = np.bincount(place, np.concatenate(amounts), len(places)).astype(float)
        table = Graph.from_edges(len(distinct), places // self.size, places % self.size, added)
        peaks = np.zeros(table.size)
        np.maximum.at(peaks, table.sources(), added)
        factor = distinct // 2
        owner = np.array(owners, np.int64)[factor - self.moving]
        return Channels(table, factor, owner, np.where(distinct % 2, -1.0, 1.0), peaks)
