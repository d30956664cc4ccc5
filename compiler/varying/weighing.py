"""Puts the true rates of a stretch on the edges of its regime."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from sojourn.compiler.ir.evaluation import Evaluator
from sojourn.compiler.ir.terms import Term
from sojourn.compiler.markov.graph import Graph, groups
from sojourn.compiler.markov.vanishing import Indices
from sojourn.compiler.varying.chain import Chain, Edges
from sojourn.compiler.varying.classes import Classes, present_classes
from sojourn.compiler.varying.factors import FactorTable, Layer
from sojourn.compiler.varying.schedule import Piece
from sojourn.compiler.varying.skeleton import Strand
from sojourn.compiler.varying.stretches import VaryingGraph
from sojourn.grammar.base import cost
from sojourn.grammar.base.array_types import Flags, Floats, Ints
from sojourn.grammar.base.machine import check_memory

_MOST_WEIGHTS = 30_000_000
"""In all stretches together, a quarter of a gigabyte. Past it they share weights, and have more factors."""
_PART_SECONDS, _CLASS_SECONDS = 2e-5, 1e-8
"""To separate one operator of a rate, and for each of its classes."""
_EDGE_SECONDS, _EDGE_BYTES = 1e-8, 12


class Weighed(NamedTuple):
    """The moves of one stretch."""

    moves: VaryingGraph
    origins: Indices
    """By edge, the regime's edge that it is, or is a part of."""
    faulty: Indices
    """The regime's edges whose rate is negative or undefined. They weigh 0."""


class Scales:
    """Weighs the edges of one regime. Each has a *slot*: its strand's class of the state that it leaves."""

    def __init__(
        self, chain: Chain, regime: int, edges: Edges, strands: Sequence[Strand], pieces: int
    ) -> None:
        """`pieces` is how many stretches the regime has."""
        self.edges = edges
        self._size = chain.size(regime)
        self._keeps_scales = pieces * len(edges.sources) > _MOST_WEIGHTS
        self._classes: list[Classes] = []
        self._slot = np.zeros(len(edges.sources), np.int32)
        """Slot 0 is for the edges whose weight is their rate already."""
        self._slots = 1
        states = chain.states(regime)[edges.sources]
        for own in groups(edges.timed_by):
            if rate := strands[edges.timed_by[own[0]]].checked_rate:
                classes, class_of = classes_in(chain, rate, chain.skeleton.constants, states[own])
                self._classes.append(classes)
                self._slot[own] = self._slots + class_of
                self._slots += classes.count
        self._shapes: dict[Hashable, tuple[Graph, Indices, Indices]] = {}
        self._graphs: dict[Hashable, tuple[Graph, Ints]] = {}

    def weighed(self, piece: Piece) -> Weighed:
        """Stretches with equal weights share their graph, and those with the same layers its structure."""
        work = sum(
            len(each.timed_parts) * (_PART_SECONDS + _CLASS_SECONDS * each.count) for each in self._classes
        )
        cost.charge(work, "finding the rates of each stretch of time")
        table = FactorTable(piece, are_rates=True, keeps_scales=self._keeps_scales)
        terms = [table.separated(classes) for classes in self._classes]
        weights, factor = self._by_slot([term.layers for term in terms])
        is_faulty = np.concatenate([[False], *(term.is_faulty for term in terms)])
        graph, origins, cells = self._shape(weights[1:] != 0)
        key = weights.tobytes(), factor.tobytes()
        if key not in self._graphs:
            cost.charge(_EDGE_SECONDS * len(cells), "finding the rates of each stretch of time")
            check_memory(
                _EDGE_BYTES * len(cells) * (len(self._graphs) + 1), "the rates of all stretches of time"
            )
            self._graphs[key] = (
                graph.reweighted(graph.weights * weights.ravel()[cells]),
                factor.ravel()[cells],
            )
        faulty = np.flatnonzero(is_faulty[self._slot]) if is_faulty.any() else np.zeros(0, int)
        return Weighed(VaryingGraph(*self._graphs[key], table), origins, faulty)

    def _by_slot(self, terms: list[list[Layer]]) -> tuple[Floats, Ints]:
        """The weights and the factors, with a row for each layer."""
        weights = np.zeros((max(map(len, terms), default=1), self._slots))
        factor = np.zeros(weights.shape, np.int32)
        weights[0, 0] = first = 1
        for layers, classes in zip(terms, self._classes, strict=True):
            own = slice(first, first + classes.count)
            for row, layer in enumerate(layers):
                weights[row, own], factor[row, own] = layer
            first = own.stop
        return weights, factor

    def _shape(self, has_more: Flags) -> tuple[Graph, Indices, Indices]:
        """The edges, again for each further layer of their slots; their origins; and their table cells."""
        key = has_more.tobytes()
        if key not in self._shapes:
            is_present = np.vstack([np.ones(self._slots, bool), has_more])
            origins, layer = np.nonzero(is_present.T[self._slot])
            edges = self.edges
            graph = Graph.from_edges(
                self._size, edges.sources[origins], edges.targets[origins], edges.weights[origins]
            )
            self._shapes[key] = graph, origins, layer * self._slots + self._slot[origins]
        return self._shapes[key]


def classes_in(chain: Chain, term: Term, constants: Evaluator, states: Indices) -> tuple[Classes, Indices]:
    """The term's classes among these states of the space, and the class of each."""
    return present_classes(term, constants, lambda i: chain.space.column(i)[states], len(states))
