"""The chance of each node at each age of an episode, which is a supplementary variable (German, 2000).

The clocks that run in a node have lasted since age 0, so its chance is u(a) times their survival functions.
That takes the hazard rates out of the forward equation, and leaves

    u' = u Q + Σ u(source) f(a) S(a),

where Q holds the exponential moves that drop no clock, and the sum is over the other steps into the node: f
is a move's rate or a firing's density, and S the survival of the clocks that the step drops. Clocks only get
fewer, so this is solved block by block, with nothing subtracted but within a block.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sojourn.compiler.markov.connectivity import classes
from sojourn.compiler.markov.graph import Graph, groups
from sojourn.compiler.markov.vanishing import Indices
from sojourn.grammar.base import cost
from sojourn.grammar.base.array_types import Floats
from sojourn.grammar.base.machine import check_memory
from sojourn.runtime.exact.semi_markov.blocks import Block
from sojourn.runtime.exact.semi_markov.episodes import MOVE, Episodes, Steps
from sojourn.runtime.exact.semi_markov.mesh import Mesh
from sojourn.runtime.linear.vector import NEGLIGIBLE

_STEP_CALLS = 6
"""Into NumPy, for each step and each node."""
_COPIES_HELD = 6
"""Of a block's solution, while it is found."""


class Flow(NamedTuple):
    """The ways along one step."""

    target: int
    timer: int
    renews: bool
    masses: Floats
    """By panel and point. Times u of the source, this is the chance of the step, if it renews."""
    chances: Floats
    """The same for any step: `masses`, times the survival of the clocks that go on."""


class Occupied(NamedTuple):
    """One node's part of the solution."""

    node: int
    entries: Indices
    """Those from which it is reached, as positions among the entries that were asked for."""
    u: Floats
    """By panel, point and entry."""
    survival: Floats
    """Of its clocks, by panel and point."""
    flows: list[Flow]


class Occupation:
    """Iterates over the nodes that the entries lead to. A node's solution is held only while it is needed."""

    def __init__(self, episodes: Episodes, mesh: Mesh, entries: Indices) -> None:
        self._episodes = episodes
        self._mesh = mesh
        self._position = {node: position for position, node in enumerate(entries.tolist())}
        self._blocks: dict[bytes, Block] = {}
        self.round_off = mesh.round_off
        """The relative error of what has been found so far."""

    def __iter__(self) -> Iterator[Occupied]:
        episodes = self._episodes
        steps = episodes.steps
        block_of = classes(steps.chosen(~steps.renews).graph(episodes.size)).of_state
        steps_of = {int(block_of[steps.sources[each[0]]]): each for each in groups(block_of[steps.sources])}
        inflows: dict[int, list[tuple[Occupied, Flow]]] = defaultdict(list)
        # Tarjan's algorithm numbers a class after all those that it leads to.
        for nodes in reversed(groups(block_of)):
            if not any(node in inflows or node in self._position for node in nodes.tolist()):
                continue
            number = int(block_of[nodes[0]])
            own = steps.chosen(steps_of.get(number, np.empty(0, int)))
            for occupied in self._solved(nodes, own, [inflows.pop(node, []) for node in nodes.tolist()]):
                for flow in occupied.flows:
                    if not flow.renews and block_of[flow.target] != number:
                        inflows[flow.target].append((occupied, flow))
                yield occupied

    def _solved(
        self, nodes: Indices, steps: Steps, inflows: list[list[tuple[Occupied, Flow]]]
    ) -> Iterator[Occupied]:
        """One block, given its steps and by node what flows into it."""
        mesh = self._mesh
        begun = {i: self._position[node] for i, node in enumerate(nodes.tolist()) if node in self._position}
        earlier = [source.entries for each in inflows for source, _ in each]
        entries = np.unique(np.concatenate([np.array(list(begun.values()), int), *earlier]))
        block = self._block(nodes, steps)
        shape = (*mesh.ages.shape, len(nodes), len(entries))
        self._charge(block, shape, len(steps.sources))
        start = np.zeros(shape[2:])
        start[list(begun), np.searchsorted(entries, list(begun.values()))] = 1
        masses = np.zeros(shape)
        for i, each in enumerate(inflows):
            for source, flow in each:
                masses[:, :, i, _among(entries, source.entries)] += source.u * flow.masses[:, :, None]
        solution = block.solve(start, masses)
        solution[np.abs(solution) < NEGLIGIBLE] = 0
        for i, node in enumerate(nodes.tolist()):
            is_reached = solution[:, :, i].any(axis=(0, 1))
            if is_reached.any():
                u = solution[:, :, i] if is_reached.all() else solution[:, :, i, is_reached]
                flows = [self._flow(*step) for step in zip(*steps.chosen(steps.sources == node), strict=True)]
                yield Occupied(
                    node, entries[is_reached], u, mesh.outlasting(self._episodes.held[node]), flows
                )

    def _block(self, nodes: Indices, steps: Steps) -> Block:
        """Blocks with the same rates share their factors, as the levels of a queue do."""
        moves = steps.chosen(steps.timers == MOVE)
        sources = np.searchsorted(nodes, moves.sources)
        stays = ~moves.renews & np.isin(moves.targets, nodes)
        leaks = np.bincount(sources[~stays], moves.weights[~stays], len(nodes)).astype(float)
        edges = (sources[stays], np.searchsorted(nodes, moves.targets[stays]), moves.weights[stays])
        key = b"".join(part.tobytes() for part in (leaks, *edges))
        if key not in self._blocks:
            self._blocks = {key: Block(self._mesh, Graph.from_edges(len(nodes), *edges), leaks)}
            self.round_off = max(self.round_off, self._mesh.round_off + self._blocks[key].round_off)
        return self._blocks[key]

    def _flow(self, source: int, target: int, weight: float, timer: int, renews: bool) -> Flow:
        mesh, held = self._mesh, self._episodes.held
        others = held[source].copy()
        if timer != MOVE:
            weight *= others[timer]
            others[timer] -= 1
        rates = weight * mesh.masses(timer)
        chances = rates * mesh.outlasting(others)
        masses = chances if renews else rates * mesh.outlasting(others - held[target])
        return Flow(int(target), int(timer), bool(renews), masses, chances)

    def _charge(self, block: Block, shape: tuple[int, ...], steps: int) -> None:
        what = f"following general clocks through {self._episodes.size:,} states"
        panels, order, nodes, entries = shape
        check_memory(8 * _COPIES_HELD * panels * order * nodes * entries, what)
        each = _STEP_CALLS * (cost.CALL_SECONDS + panels * order * entries / cost.SPARSE_FLOPS)
        cost.charge(block.seconds(entries) + each * (steps + nodes), what)


def _among(whole: Indices, part: Indices) -> Indices | slice:
    """Where a sorted part lies in the whole; as a slice if it can, which NumPy adds to far faster."""
    places = np.searchsorted(whole, part)
    return slice(places[0], places[-1] + 1) if places[-1] - places[0] < len(places) else places
