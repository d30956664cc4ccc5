"""The moves between settled states, with the instant events in between summed out.

This is the elimination of vanishing markings of Ajmone Marsan, Conte and Balbo (1984). With S the settled
states, V the vanishing ones, R the rates and P the chances, the rates between settled states are

    R_SS + R_SV (I - P_VV)^-1 P_VS.
"""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sojourn.compiler.codegen import faults
from sojourn.compiler.codegen.events import program_of
from sojourn.compiler.codegen.step import Fault, fail, new_step
from sojourn.compiler.ir.distributions import Exponential
from sojourn.compiler.ir.instance import Instance
from sojourn.compiler.markov.connectivity import can_reach, classes, reachable
from sojourn.compiler.markov.exploration import StateSpace
from sojourn.compiler.markov.graph import Graph, Numbers
from sojourn.compiler.markov.passing import Passing
from sojourn.grammar.base.array_types import Flags
from sojourn.grammar.base.machine import check_memory

Indices = NDArray[Any]
PHASE_CHANGE = -1
"""The event of a move that only advances a clock."""
_TWIN_BYTES = 100
"""For each edge, while restarts are followed through instant events."""


@dataclass(frozen=True)
class Moves:
    """Edges between nodes. A node is a settled state together with the progress of its clocks."""

    sources: Indices
    targets: Indices
    events: Indices
    weights: Numbers
    start: Numbers
    """By node, the chance of starting there."""
    states: Indices
    """By node, its number in the state space."""
    progress: dict[int, Indices]
    """For each clock written out so far, by node: a number for its copies' phases, or 0 if it holds none."""
    lost: dict[int, Indices] = field(default_factory=dict)
    """For some clocks, by edge: how many copies it drops, drawn evenly from those that do not fire."""
    restarts: dict[int, Flags] = field(default_factory=dict)
    """For the clocks that some event restarts, by edge: whether it draws all their copies afresh."""

    def chosen(self, edges: Indices) -> "Moves":
        """The same nodes with these edges, given by their positions or by flags."""
        return replace(
            self,
            sources=self.sources[edges],
            targets=self.targets[edges],
            events=self.events[edges],
            weights=self.weights[edges],
            lost={event: column[edges] for event, column in self.lost.items()},
            restarts={event: column[edges] for event, column in self.restarts.items()},
        )

    def setbacks(self) -> list[Indices]:
        """The columns, by edge, that are not 0 where a clock that is still enabled loses its progress."""
        return [*self.lost.values(), *self.restarts.values()]

    def graph(self, chosen: Flags | slice = slice(None)) -> Graph:
        """The chosen moves, by default all, in compressed rows."""
        return Graph.from_edges(
            len(self.states), self.sources[chosen], self.targets[chosen], self.weights[chosen]
        )

    def only(self, kept: Flags) -> "Moves":
        """The moves of the kept nodes, which must lead to kept nodes."""
        number = np.cumsum(kept) - 1
        edges = kept[self.sources]
        return Moves(
            number[self.sources[edges]],
            number[self.targets[edges]],
            self.events[edges],
            self.weights[edges],
            self.start[kept],
            self.states[kept],
            {event: column[kept] for event, column in self.progress.items()},
            {event: column[edges] for event, column in self.lost.items()},
            {event: column[edges] for event, column in self.restarts.items()},
        )

    def pruned(self) -> "Moves":
        """Without the nodes that the start does not lead to."""
        return self.only(reachable(self.graph(), self.start != 0))


def joined(parts: list[Moves]) -> Moves:
    """The edges of all the parts, on the nodes of the first."""
    return replace(
        parts[0],
        sources=np.concatenate([part.sources for part in parts]),
        targets=np.concatenate([part.targets for part in parts]),
        events=np.concatenate([part.events for part in parts]),
        weights=np.concatenate([part.weights for part in parts]),
        lost={event: np.concatenate([part.lost[event] for part in parts]) for event in parts[0].lost},
        restarts={
            event: np.concatenate([part.restarts[event] for part in parts]) for event in parts[0].restarts
        },
    )


class Bypass(NamedTuple):
    """The edges of a graph once some of its nodes are summed out."""

    edges: Indices
    """The edge with which each begins."""
    targets: Indices
    weights: Numbers
    passing: Passing


def bypassed(sources: Indices, targets: Indices, weights: Numbers, through: Flags) -> Bypass:
    """Sums out the nodes `through`, whose edges weigh chances. The others keep their numbers."""
    import scipy.sparse

    inner = through[sources]
    chances = Graph.from_edges(len(through), sources[inner], targets[inner], weights[inner]).matrix()[through]
    passing = Passing(chances[:, through], chances @ scipy.sparse.diags_array((~through).astype(float)))
    passing.exits.eliminate_zeros()
    direct = np.flatnonzero(~inner & ~through[targets])
    onward = np.flatnonzero(~inner & through[targets])
    ends = passing.exits[(np.cumsum(through) - 1)[targets[onward]]].tocoo()
    edges = np.concatenate([direct, onward[ends.row]])
    factors = np.concatenate([np.ones(len(direct)), ends.data])
    return Bypass(edges, np.concatenate([targets[direct], ends.col]), weights[edges] * factors, passing)


def bypassed_moves(moves: Moves, through: Flags) -> tuple[Moves, Passing]:
    """The moves with the nodes `through` summed out. Each restarts all that the edges along its way do."""
    edges, targets, weights, passing = bypassed(moves.sources, moves.targets, moves.weights, through)
    is_inner = through[moves.sources]
    marks = {clock: column & is_inner for clock, column in moves.restarts.items() if column[is_inner].any()}
    if not marks:
        return replace(moves.chosen(edges), targets=targets, weights=weights), passing
    twins = _with_twins(moves, through, marks)
    edges, targets, weights, _ = bypassed(
        twins.sources, twins.targets, moves.weights[twins.edges], through[twins.nodes]
    )
    steps = moves.chosen(twins.edges[edges])
    on_the_way = {clock: steps.restarts[clock] | flags[targets] for clock, flags in twins.is_marked.items()}
    restarts = steps.restarts | on_the_way
    return replace(steps, targets=twins.nodes[targets], weights=weights, restarts=restarts), passing


class _Twins(NamedTuple):
    """A graph whose nodes remember which marks have been passed since the last timed firing."""

    sources: Indices
    targets: Indices
    edges: Indices
    nodes: Indices
    """The old edge and the old node that each stands for."""
    is_marked: dict[int, Flags]
    """By kind of mark and node."""


def _with_twins(moves: Moves, through: Flags, marks: dict[int, Flags]) -> _Twins:
    """For each kind of mark, copies all that a marked edge leads to by way of the nodes `through`."""
    sources, targets = moves.sources, moves.targets
    edges, nodes = np.arange(len(sources)), np.arange(len(through))
    is_marked: dict[int, Flags] = {}
    for kind, column in marks.items():
        size = len(nodes)
        inner = np.flatnonzero(through[nodes[sources]])
        seeds = np.zeros(size, bool)
        seeds[targets[column[edges]]] = True
        has_twin = reachable(Graph.from_edges(size, sources[inner], targets[inner], inner), seeds)
        twin = size + np.cumsum(has_twin) - 1
        copied = inner[has_twin[sources[inner]]]
        check_memory(_TWIN_BYTES * (len(edges) + len(copied)), "following restarts through instant events")
        sources = np.concatenate([sources, twin[sources[copied]]])
        targets = np.concatenate([np.where(column[edges], twin[targets], targets), twin[targets[copied]]])
        edges = np.concatenate([edges, edges[copied]])
        nodes = np.concatenate([nodes, nodes[has_twin]])
        is_marked = {other: np.concatenate([flags, flags[has_twin]]) for other, flags in is_marked.items()}
        is_marked[kind] = np.arange(len(nodes)) >= size
    return _Twins(sources, targets, edges, nodes, is_marked)


def all_moves(space: StateSpace, graph: Graph) -> Moves:
    """Every firing, between all states. `graph` is the space's, perhaps with other weights."""
    start = np.zeros(space.size, graph.weights.dtype)
    start[0] = 1
    restarts = {clock: flags[space.outcomes] for clock, flags in restarting_outcomes(space.instance).items()}
    return Moves(
        graph.sources(),
        graph.targets,
        space.events(),
        graph.weights,
        start,
        np.arange(space.size),
        progress={},
        restarts=restarts,
    )


def restarting_outcomes(instance: Instance) -> dict[int, Flags]:
    """For each restarted clock that has a memory, whether each of the model's outcomes restarts it."""
    outcomes = program_of(instance.flat).outcomes
    clocks = {clock for outcome in outcomes for clock in outcome.restarts}
    return {
        clock: np.array([clock in outcome.restarts for outcome in outcomes])
        for clock in sorted(clocks)
        if clock in instance.laws and not isinstance(instance.laws[clock], Exponential)
    }


def settled_moves(space: StateSpace, graph: Graph) -> tuple[Moves, Passing | None]:
    """`graph` is the space's, perhaps with other weights. The `Passing` is through the vanishing states."""
    if space.vanishing.any():
        refuse_endless_loops(space)
    return without_vanishing(all_moves(space, graph), space.vanishing)


def without_vanishing(moves: Moves, vanishing: Flags) -> tuple[Moves, Passing | None]:
    """The moves between the other nodes, labelled as their timed firings. A vanishing start is node 0."""
    if not vanishing.any():
        return moves, None
    steps, passing = bypassed_moves(moves, vanishing)
    start = passing.exits[[0]].toarray()[0] if vanishing[0] else moves.start
    return replace(steps, start=start).only(~vanishing), passing


def refuse_endless_loops(space: StateSpace) -> None:
    """Raise a located error if instant events can go on for ever."""
    instants = space.graph.without_rows(~space.vanishing)
    if can_reach(instants, ~space.vanishing).all():
        return
    of_state, closed = classes(instants)
    number = int(np.argmax(space.vanishing & closed[of_state]))
    step = new_step(space.program, space.instance)
    step.state[:] = space.state(number)
    fail(step, Fault.ENDLESS, int(space.events()[space.graph.offsets[number]]))
    raise space.judged(faults.explain(space.program, space.instance, step, space.path_to(number)), number)
