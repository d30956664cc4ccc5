"""A stretch's edges and rewards in the form that the steps use, over one list of factors."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sojourn.compiler.markov.graph import Graph
from sojourn.compiler.varying.stretches import Factors, Stretch, VaryingReward
from sojourn.grammar.base.array_types import Floats, Ints, Longs
from sojourn.runtime.linear.sums import sums_by_index

_COMMON_SHARE = 1 / 8
"""A group with entries for this share of the nodes gets one for each, so that loops over it are long."""


class Entries(NamedTuple):
    """Weights by group and node, sorted in that order."""

    group: Longs
    node: Longs
    weight: Floats

    def peaks(self, groups: int) -> Floats:
        """The largest weight in each group."""
        peaks = np.zeros(groups)
        np.maximum.at(peaks, self.group, self.weight)
        return peaks


class Channels(NamedTuple):
    """Each is the entries of one reward that have the same factor and sign."""

    amounts: Entries
    """Their absolute values, grouped by channel."""
    factor: Longs
    reward: Longs
    sign: Floats
    peak: Floats
    """The most that a node earns, before the factor."""


class System:
    """The factors that are in use are numbered afresh: the first `moving` of them belong to edges."""

    def __init__(self, stretch: Stretch, rewards: Sequence[VaryingReward]) -> None:
        moves = stretch.moves
        graph = moves.graph
        self._begin = stretch.begin
        self.in_order = stretch.in_order
        weights, factor = self._folded(graph.weights, moves.factor, moves.factors)
        sources = graph.sources()
        kept = (graph.targets != sources) & (weights != 0)
        self.size = graph.size
        self.sources = sources[kept]
        self.graph = Graph.from_edges(graph.size, self.sources, graph.targets[kept], weights[kept])
        self._used: list[tuple[Factors, Longs]] = []
        self.count = 0
        """The number of factors."""
        self.factor = self._numbered(moves.factors, factor[kept])
        self.moving = self.count
        self.outlets, self.outlet_of_edge = _gathered(
            self.factor, self.sources, self.graph.weights, self.size
        )
        """An *outlet* is the edges that leave one node with one factor, which is its group."""
        self.strengths = self.outlets.peaks(self.moving)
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
        return np.bincount(outlets.node, outlets.weight * factors[outlets.group], self.size).astype(float)

    def by_channel(self, rows: Floats) -> Floats:
        """Masses along the last axis become what each channel earns, before its factor."""
        amounts = self.channels.amounts
        return _by_group(rows[..., amounts.node] * amounts.weight, amounts.group, len(self.channels.factor))

    def by_reward(self, channels: Floats) -> Floats:
        """Channels along the last axis are added up to rewards."""
        return _by_group(channels, self.channels.reward, self.rewards)

    def _folded(self, weights: Floats, factor: Ints, factors: Factors) -> tuple[Floats, Ints]:
        """Factors that are all constant go into the weights."""
        if not (factors.is_constant and factor.any()):
            return weights, factor
        values = factors.at(np.array([self._begin]))[factor, 0]
        return weights * np.where(weights == 0, 0.0, values), np.zeros_like(factor)

    def _numbered(self, factors: Factors, factor: Ints) -> Longs:
        is_used = np.bincount(factor, minlength=1) > 0
        numbers: Longs = (self.count + np.cumsum(is_used) - 1)[factor]
        self._used.append((factors, np.flatnonzero(is_used)))
        self.count += int(is_used.sum())
        return numbers

    def _channels(self, rewards: Sequence[VaryingReward]) -> Channels:
        keys, nodes, amounts = [np.zeros(0, np.int64)], [np.zeros(0, np.int32)], [np.zeros(0)]
        owners: list[int] = []
        for number, reward in enumerate(rewards):
            signed, own_factor = self._folded(reward.amounts, reward.factor, reward.factors)
            kept = signed != 0
            factor = self._numbered(reward.factors, own_factor[kept])
            owners += [number] * (self.count - self.moving - len(owners))
            keys.append(2 * factor + (signed[kept] < 0))
            nodes.append(reward.nodes[kept])
            amounts.append(np.abs(signed[kept]))
        distinct, channel = np.unique(np.concatenate(keys), return_inverse=True)
        entries, _ = _gathered(channel, np.concatenate(nodes), np.concatenate(amounts), self.size)
        factor = distinct // 2
        owner = np.array(owners, np.int64)[factor - self.moving]
        return Channels(entries, factor, owner, np.where(distinct % 2, -1.0, 1.0), entries.peaks(len(factor)))


def _gathered(group: Longs, node: Ints, weights: Floats, size: int) -> tuple[Entries, Longs]:
    """The sums of the weights that have the same group and node, and the place of each weight among them."""
    is_common = np.bincount(group, minlength=1) > _COMMON_SHARE * size
    keys = group * size + node
    everywhere = (np.flatnonzero(is_common)[:, None] * size + np.arange(size)).ravel()
    distinct = np.sort(np.append(everywhere, np.unique(keys[~is_common[group]])))
    places = np.searchsorted(distinct, keys)
    return Entries(distinct // size, distinct % size, sums_by_index(places, weights, len(distinct))), places


def _by_group(values: Floats, group: Longs, groups: int) -> Floats:
    """Sums along the last axis, whose places belong to rising groups."""
    totals = np.zeros((*values.shape[:-1], groups))
    if len(group):
        firsts = group.searchsorted(np.arange(groups))
        is_present = firsts < np.append(firsts[1:], len(group))
        totals[..., is_present] = np.add.reduceat(values, firsts[is_present], axis=-1)
    return totals
