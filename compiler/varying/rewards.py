"""What a measure's term earns in a stretch: for the time that is spent, or for the firings of events."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sojourn.compiler.ir.evaluation import Evaluator
from sojourn.compiler.ir.terms import Term
from sojourn.compiler.markov.graph import Numbers
from sojourn.compiler.markov.vanishing import Indices
from sojourn.compiler.varying.chain import Chain, Edges
from sojourn.compiler.varying.classes import Classes
from sojourn.compiler.varying.drift import Drift
from sojourn.compiler.varying.factors import FactorTable, Layer, multiplied
from sojourn.compiler.varying.schedule import Piece
from sojourn.compiler.varying.skeleton import Strand
from sojourn.compiler.varying.stretches import Factors, VaryingReward
from sojourn.compiler.varying.switches import sharpened
from sojourn.compiler.varying.weighing import Weighed, classes_in
from sojourn.grammar.base import cost
from sojourn.grammar.base.array_types import Flags, Floats
from sojourn.grammar.base.refusals import NotCovered

_EDGE_SECONDS = 5e-8
"""To carry what instant events earn back to the timed firings."""
_KEPT = 64
"""Terms in regimes whose classes are remembered."""


class Place(NamedTuple):
    """Where a stretch lies in the chain of the skeleton."""

    piece: Piece
    before: int | None
    """The regime of the stretch before, or None at the start."""
    edges: Edges | None
    """None in a moment."""
    weighed: Weighed


class _PerFiring(NamedTuple):
    """A firing along edge `edges[j]` of a stretch earns `amounts[j]` times the factor `factor[j]`."""

    edges: Indices
    amounts: Floats
    factor: Indices


class Rewards:
    """Each reward comes with the nodes in which it is undefined, and counts as 0 there."""

    def __init__(self, chain: Chain, strands: Sequence[Strand], drift: Drift | None) -> None:
        self._chain = chain
        self._origins = np.array([strand.origin for strand in strands], int)
        self._drift = drift
        self._classes = functools.lru_cache(_KEPT)(self._find_classes)

    def _find_classes(self, regime: int, term: Term, constants: Evaluator) -> tuple[Classes, Indices]:
        return classes_in(self._chain, sharpened(term), constants, self._chain.states(regime))

    def _without_beyond(self, values: Numbers) -> Numbers:
        values[len(values) - self._chain.has_beyond :] = 0
        return values

    def values(self, regime: int, term: Term, constants: Evaluator, time: float) -> Floats:
        """By node. It is NaN where the term is undefined."""
        classes, class_of = self._classes(regime, term, constants)
        return self._without_beyond(classes.at(np.array([time]))[0][class_of])

    def _by_node(
        self, piece: Piece, term: Term, constants: Evaluator, table: FactorTable
    ) -> tuple[list[Layer], Flags]:
        classes, class_of = self._classes(piece.regime, term, constants)
        layers, is_faulty = table.separated(classes)
        by_node = [
            Layer(self._without_beyond(each.weights[class_of]), each.factor[class_of]) for each in layers
        ]
        return by_node, self._without_beyond(is_faulty[class_of])

    def of_time(self, place: Place, term: Term, constants: Evaluator) -> tuple[VaryingReward, Flags]:
        """The term in each unit of time."""
        table = FactorTable(place.piece, are_rates=False)
        layers, is_undefined = self._by_node(place.piece, term, constants, table)
        amounts, factor = map(np.concatenate, zip(*layers, strict=True))
        entries = np.flatnonzero(amounts)
        nodes = (entries % max(len(is_undefined), 1)).astype(np.int32)
        return VaryingReward(nodes, amounts[entries], factor[entries], table), is_undefined & bool(
            place.edges
        )

    def of_firings(
        self, place: Place, term: Term, constants: Evaluator, events: tuple[int, ...]
    ) -> tuple[VaryingReward, Flags]:
        """The term, in the state where one of the events fires, for each firing."""
        strands = np.flatnonzero(np.isin(self._origins, events))
        graph, of_rate, rates = place.weighed.moves
        sources = graph.sources()
        fired = place.edges.events[place.weighed.origins] if place.edges else np.zeros(0, int)
        table = FactorTable(place.piece, are_rates=False)
        layers, is_undefined = self._by_node(place.piece, term, constants, table)
        own = np.flatnonzero(np.isin(fired, strands) & (graph.weights > 0))
        parts = [_PerFiring(own, each.weights[sources[own]], each.factor[sources[own]]) for each in layers]
        instants = self._instant_amounts(place.piece, term, constants, strands, table)
        on_entry = self._on_entry(place, instants, table)
        factors: Factors = table
        if instants and place.edges:
            states = self._chain.states(place.piece.regime)[sources]
            parts, factors = self._with_instants(place.piece, parts, instants, table, states, fired)
        edges, amounts, factor = map(np.concatenate, zip(*parts, strict=True))
        factor, factors = multiplied(rates, of_rate[edges], factors, factor)
        reward = VaryingReward(sources[edges], graph.weights[edges] * amounts, factor, factors, on_entry)
        return reward, is_undefined & (np.bincount(sources[own], minlength=graph.size) > 0)

    def _instant_amounts(
        self, piece: Piece, term: Term, constants: Evaluator, strands: Indices, table: FactorTable
    ) -> dict[int, Floats]:
        """By factor and by state of the space: what the instant firing there earns."""
        chain = self._chain
        states = chain.vanishing(piece.regime)
        states = states[chain.fires(strands)[states]] if len(states) else states
        if not len(states):
            return {}
        classes, class_of = classes_in(chain, term, constants, states)
        layers, is_undefined = table.separated(classes)
        if is_undefined.any():
            raise NotCovered.at(term.span, "this may be undefined where an instant event fires")
        numbers = np.unique([layer.factor for layer in layers]).tolist()
        cost.charge(_EDGE_SECONDS * len(numbers) * len(chain.space.outcomes), "counting instant firings")
        amounts = {number: np.zeros(chain.space.size) for number in numbers}
        for number, by_state in amounts.items():
            by_state[states] = np.sum([each.weights * (each.factor == number) for each in layers], 0)[
                class_of
            ]
        return amounts

    def _on_entry(self, place: Place, instants: dict[int, Floats], table: FactorTable) -> Floats | None:
        chain, piece = self._chain, place.piece
        if not instants or place.before == piece.regime:
            return None
        at_once = table.at(np.array([piece.begin]))[:, 0]
        onward = chain.earnings(np.sum([at_once[number] * each for number, each in instants.items()], axis=0))
        if place.before is None:
            return onward[:1]
        states = chain.states(place.before)
        return chain.after_firing(
            onward, states, np.full(len(states), chain.passing_event(place.before, piece.regime))
        )

    def _with_instants(
        self,
        piece: Piece,
        parts: list[_PerFiring],
        instants: dict[int, Floats],
        table: FactorTable,
        states: Indices,
        fired: Indices,
    ) -> tuple[list[_PerFiring], Factors]:
        """Adds what the instant events earn after each edge, on which an event is `fired` in a state."""
        signed = [
            (number, sign, np.maximum(sign * each, 0))
            for number, each in instants.items()
            for sign in (1, -1)
        ]
        signed = [each for each in signed if each[2].any()]
        if not signed:
            return parts, table

        def read(chain: Chain) -> Floats:
            return np.concatenate(
                [chain.after_firing(chain.earnings(each), states, fired) for _, _, each in signed]
            )

        edges = np.tile(np.arange(len(states)), len(signed))
        numbers, signs = (np.repeat([each[i] for each in signed], len(states)) for i in (0, 1))
        if not self._drift:
            amounts = read(self._chain)
            kept = np.flatnonzero(amounts)
            return [*parts, _PerFiring(edges[kept], (signs * amounts)[kept], numbers[kept])], table
        amounts, of_chance, chances = self._drift.interpolated(piece, read)
        edges, amounts, numbers = map(
            np.concatenate, zip(*parts, (edges, signs * amounts, numbers), strict=True)
        )
        of_chance = np.pad(of_chance, (len(edges) - len(of_chance), 0))
        factor, factors = multiplied(table, numbers, chances, of_chance)
        return [_PerFiring(edges, amounts, factor)], factors

    def seen(self, place: Place, term: Term, constants: Evaluator, events: tuple[int, ...]) -> Floats:
        """The term's values at the probe, in the states of the regime where the events fire."""
        chain, regime = self._chain, place.piece.regime
        states = np.append(chain.states(regime), chain.vanishing(regime))
        states = states[chain.fires(np.flatnonzero(np.isin(self._origins, events)))[states]]
        values = classes_in(chain, term, constants, states)[0].at(np.array([place.piece.probe]))[0]
        return np.unique(values[np.isfinite(values)]) if len(states) else np.zeros(0)
