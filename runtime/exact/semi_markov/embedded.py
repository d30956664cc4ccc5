"""The chain of the entries of episodes, with what a reward earns in each (Kulkarni (1995), chapter 9)."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from sojourn.compiler.ir.distributions import Density
from sojourn.compiler.markov.graph import Graph, Numbers
from sojourn.compiler.markov.process import Process, Reward
from sojourn.compiler.markov.vanishing import Indices
from sojourn.grammar.base.array_types import Flags, Floats
from sojourn.grammar.base.refusals import NotCovered
from sojourn.runtime.exact.semi_markov.episodes import MOVE, Episodes, episodes_of
from sojourn.runtime.exact.semi_markov.mesh import Mesh
from sojourn.runtime.exact.semi_markov.occupation import Occupation, Occupied
from sojourn.runtime.linear.vector import VANISHING

_TAIL_SHARE = 1e-15
"""The most of a node's time that its chance at the last age, times that age, may come to. The time left out
is that over (index - 1) for a power tail, and no index within 0.05 of 1 gets so far."""


@dataclass(frozen=True)
class EntryChain:
    """An entry with clocks is left at rate 1, for the end of its episode. A node without keeps its moves."""

    episodes: Episodes
    graph: Graph
    is_folded: Flags
    """By node: whether it is an entry with clocks."""
    spent: Graph
    """From each such entry: the mean time in each node."""
    fired: dict[int, Graph]
    """By event, likewise: its mean firings in each node."""
    round_off: float

    def fold(self, rate: Numbers, reward: Reward) -> Numbers:
        """The rates by node, with what the reward earns in a whole episode in place of an entry's."""
        earned = _times(self.spent, rate)
        for event in self.fired.keys() & reward.per_firing.keys():
            earned = earned + _times(self.fired[event], reward.per_firing[event])
        return np.where(self.is_folded, earned, rate)


def entry_chain(process: Process, level: int) -> EntryChain:
    """On the mesh of this level. The change from one level to the next is the caller's to judge."""
    episodes = episodes_of(process, through_idle=False)
    has_clocks = episodes.has_clocks
    entries = episodes.entries[has_clocks[episodes.entries]]
    mesh = Mesh(episodes, level)
    occupation = Occupation(episodes, mesh, entries)
    ends, spent = _Edges(), _Edges()
    fired: dict[int, _Edges] = defaultdict(_Edges)
    for occupied in occupation:
        sources = entries[occupied.entries]
        times = _total(occupied, mesh.lengths * occupied.survival)
        _check_tail(episodes, mesh, occupied, times)
        spent.add(sources, occupied.node, times)
        for flow in occupied.flows:
            chances = _total(occupied, flow.chances)
            if flow.renews:
                ends.add(sources, flow.target, chances)
            if flow.timer != MOVE:
                fired[episodes.timers[flow.timer].event].add(sources, occupied.node, chances)
    size = episodes.size
    is_folded = np.isin(np.arange(size), entries)
    whole = ends.graph(size)
    defect = float(np.abs(whole.row_sums(whole.weights)[entries] - 1).max(initial=0.0))
    idle = process.graph.without_rows(has_clocks)
    ends.add(idle.sources(), idle.targets, idle.weights)
    # No path begins an episode in the other nodes. A step to the start keeps them from looking like traps.
    unused = np.flatnonzero(has_clocks & ~is_folded)
    ends.add(unused, int(process.start.argmax()), np.ones(len(unused)))
    firings = {event: edges.graph(size) for event, edges in fired.items()}
    round_off = occupation.round_off + defect
    return EntryChain(episodes, ends.graph(size), is_folded, spent.graph(size), firings, round_off)


def _total(occupied: Occupied, weights: Floats) -> Floats:
    """By entry. One that the mesh does not resolve may be negative; its size then shows the next level so."""
    return np.abs(weights.ravel() @ occupied.u.reshape(weights.size, -1))


def _check_tail(episodes: Episodes, mesh: Mesh, occupied: Occupied, times: Floats) -> None:
    """Declines if time is still spent in the node at the last age that can be held."""
    laws = [episodes.timers[number].law for number in np.flatnonzero(episodes.held[occupied.node])]
    if all(isinstance(law, Density) and law.is_heavy_tailed for law in laws):
        left = np.abs(occupied.u[-1, -1]) * occupied.survival[-1, -1] * mesh.end
        if (left > np.maximum(_TAIL_SHARE * times, VANISHING)).any():
            raise NotCovered.at(None, "a general time has too heavy a tail to be integrated over")


def _times(matrix: Graph, column: Numbers) -> Numbers:
    return matrix.row_sums(matrix.weights * column[matrix.targets])


class _Edges:
    """Gathers a graph."""

    def __init__(self) -> None:
        self._parts: list[tuple[Indices, Indices, Floats]] = [
            (np.empty(0, int), np.empty(0, int), np.empty(0))
        ]

    def add(self, sources: Indices, targets: Indices | int, weights: Floats) -> None:
        """Edges to one target, or to one each."""
        self._parts.append((sources, np.full(len(sources), targets), weights))

    def graph(self, size: int) -> Graph:
        """Over so many nodes, without the edges of weight 0."""
        sources, targets, weights = map(np.concatenate, zip(*self._parts, strict=True))
        kept = weights != 0
        return Graph.from_edges(size, sources[kept], targets[kept], weights[kept])
