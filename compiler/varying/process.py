"""The chain of a model that reads `time`, as stretches, with the rewards and regions of its measures."""

import bisect
import functools
import itertools
import math
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from sojourn.compiler.codegen import faults
from sojourn.compiler.ir.evaluation import Evaluator
from sojourn.compiler.ir.instance import Instance
from sojourn.compiler.ir.terms import ONE, TIME, Term
from sojourn.compiler.markov.connectivity import reachable
from sojourn.compiler.markov.exploration import too_many_states
from sojourn.compiler.markov.graph import Graph
from sojourn.compiler.markov.vanishing import Indices
from sojourn.compiler.varying.building import Builder
from sojourn.compiler.varying.drift import DRIFT_ERROR, Drift
from sojourn.compiler.varying.factors import FactorTable, multiplied
from sojourn.compiler.varying.rewards import Place, Rewards
from sojourn.compiler.varying.roots import EndlessSwitches
from sojourn.compiler.varying.schedule import BoundTerms, Piece, Schedule
from sojourn.compiler.varying.skeleton import Parts
from sojourn.compiler.varying.stretches import Stretch, VaryingGraph, VaryingReward
from sojourn.compiler.varying.switches import SAME_TIME
from sojourn.compiler.varying.weighing import Scales, Weighed
from sojourn.grammar.base import cost
from sojourn.grammar.base.array_types import Flags, Floats
from sojourn.grammar.base.refusals import NotCovered

__all__ = ["EndlessSwitches", "VaryingProcess"]

_STRETCH_SECONDS = 5e-5
"""Besides its rates."""
_SEARCH_SECONDS = 2e-8
"""For each edge, to find the nodes that can be reached in one stretch."""


class VaryingProcess:
    """Making one raises any fault that a path can meet by the horizon, with its time.

    There are more nodes and edges than a path can use, since stretches share them; see `reached`.
    """

    def __init__(
        self,
        instance: Instance,
        cuts: Mapping[int, int] | None,
        terms: BoundTerms,
        max_states: int,
        horizon: float,
    ) -> None:
        """Measures will read the `terms`, up to the time `horizon` since the start.

        If that is infinite and there is no period, the last stretch has no end, or `EndlessSwitches` is
        raised.
        """
        self.instance = instance
        self._has_measures_cuts = any(term.uses & TIME and term.kind != "bool" for term, _ in terms)
        highs = [(cuts or {}).get(position, high) for position, high in enumerate(instance.high)]
        self._parts = Parts(instance, list(zip(instance.low, highs, strict=True)))
        self._schedule = schedule = Schedule(self._parts, terms, horizon)
        cost.charge(
            _STRETCH_SECONDS * len(schedule.pieces), f"building {len(schedule.pieces):,} stretches of time"
        )
        builder = Builder(self._parts, schedule, cuts, max_states)
        self._chain = chain = builder.chain
        self._drift = self._drift_of(builder)
        self.period = schedule.period
        """The spec's, or one that shows in the terms and is short of the horizon."""
        self.size = max(chain.size(piece.regime) for piece in builder.pieces) - chain.has_beyond
        """The most nodes that a stretch has within the cut-offs."""
        if self.size > max_states:
            raise too_many_states(max_states)
        self.round_off = chain.process.round_off + DRIFT_ERROR * bool(self._drift)
        """The relative error of the weights, beyond that of single operations."""
        self.start: Floats = np.ones(1)
        """There is one node before time 0, from which the first stretch is entered."""
        self._places: dict[Stretch, Place] = {}
        self.opening = self._stretches(builder.pieces)
        """From time 0 through the first period, or to the horizon if that is sooner."""
        self.cycle = [self._first_again(), *self.opening[1:]] if schedule.repeats else []
        """Those of each later period."""
        self._rewards = Rewards(chain, self._parts.strands, self._drift)
        self._refuse_faulty_rates()

    def _drift_of(self, builder: Builder) -> Drift | None:
        return Drift(builder.chain, builder.pieces, builder.chain_at) if self._schedule.drifting else None

    def _stretches(self, pieces: list[Piece]) -> list[Stretch]:
        chain = self._chain
        counts = Counter(piece.regime for piece in pieces if piece.end > piece.begin)
        scales = {
            regime: Scales(chain, regime, chain.edges(regime), self._parts.strands, count)
            for regime, count in counts.items()
        }
        jump, ordered = functools.cache(chain.jump), functools.cache(chain.in_order)
        stretches = []
        for before, piece in zip([None, *(each.regime for each in pieces)], pieces, strict=False):
            if piece.end > piece.begin:
                edges, weighed = scales[piece.regime].edges, self._weighed(scales[piece.regime], piece)
            else:
                edges, weighed = None, _still(piece, chain.size(piece.regime))
            entry = None if before == piece.regime else jump(before, piece.regime)
            in_order = functools.partial(ordered, piece.regime)
            stretches.append(Stretch(piece.begin, piece.end, weighed.moves, entry, in_order))
            self._places[stretches[-1]] = Place(piece, before, edges, weighed)
        return stretches

    def _weighed(self, scales: Scales, piece: Piece) -> Weighed:
        weighed = scales.weighed(piece)
        if not self._drift:
            return weighed
        graph, of_rate, rates = weighed.moves
        shares, of_share, chances = self._drift.shares(piece, scales.edges)
        factor, factors = multiplied(rates, of_rate, chances, of_share[weighed.origins])
        graph = graph.reweighted(graph.weights * shares[weighed.origins])
        return weighed._replace(moves=VaryingGraph(graph, factor, factors))

    def _first_again(self) -> Stretch:
        """The first stretch, as it is entered from the last."""
        first = self._places[self.opening[0]]
        before, after = self._places[self.opening[-1]].piece.regime, first.piece.regime
        again = replace(self.opening[0], entry=None if before == after else self._chain.jump(before, after))
        self._places[again] = first._replace(before=before)
        return again

    def timeline(self) -> Iterator[tuple[float, Stretch]]:
        """The stretches in order, each with the time since the start at which its period began."""
        yield from ((0.0, stretch) for stretch in self.opening)
        for turn in itertools.count(1) if self.cycle else ():
            yield from ((turn * self.cycle[-1].end, stretch) for stretch in self.cycle)

    def place(self, time: float) -> tuple[int, float]:
        """The whole periods before a time since the start, and the value that `time` then has.

        That is exactly the beginning of a stretch if it is one up to round-off. The state at the time is that
        in the last stretch to have begun.
        """
        slack = SAME_TIME * time
        turns = math.floor((time + slack) / self.cycle[-1].end) if self.cycle else 0
        within = max(time - turns * self.cycle[-1].end, 0.0) if turns else time
        last = bisect.bisect_right(self.opening, within + slack, key=lambda stretch: stretch.begin) - 1
        begin = self.opening[last].begin
        return turns, begin if within - begin <= slack else within

    def beyond(self, stretch: Stretch) -> Flags:
        """By node: whether it stands for the states past the cut-offs. If any stretch has one, all have."""
        beyond = np.zeros(stretch.moves.graph.size, bool)
        beyond[-1:] = self._chain.has_beyond
        return beyond

    def column(self, stretch: Stretch, variable: int) -> Floats:
        """The variable's value in every node."""
        return self._chain.space.column(variable)[self._states(stretch)]

    def names(self, stretch: Stretch) -> Indices:
        """By node: a number from 0 that stands for its state and phases in every stretch."""
        return self._chain.names[self._places[stretch].piece.regime]

    def _states(self, stretch: Stretch) -> Indices:
        return self._chain.states(self._places[stretch].piece.regime)

    def reached(self, stretch: Stretch) -> Flags:
        """By node: whether a path can be there during the stretch, in any period up to the horizon."""
        return self._reached.get(self._places[stretch].piece, np.zeros(stretch.moves.graph.size, bool))

    @functools.cached_property
    def _reached(self) -> dict[Piece, Flags]:
        reached: dict[Piece, Flags] = {}
        for _, stretch, nodes in self._reach():
            piece = self._places[stretch].piece
            reached[piece] = reached.get(piece, nodes) | nodes
        return reached

    def _reach(self) -> Iterator[tuple[float, Stretch, Flags]]:
        """The timeline with the nodes that a path can be in, until the horizon or a period that adds none."""
        nodes = np.ones(1, bool)
        earlier = np.zeros(self.opening[-1].moves.graph.size, bool)
        for offset, stretch in self.timeline():
            if offset + stretch.begin > self._schedule.horizon * (1 + SAME_TIME):
                return
            if self.cycle and stretch is self.cycle[0]:
                if not (nodes & ~earlier).any():
                    return
                earlier |= nodes
            graph = stretch.moves.graph
            if stretch.entry:
                nodes = np.bincount(stretch.entry.targets, nodes[stretch.entry.sources], graph.size) > 0
            if not self._is_past(offset + stretch.begin):
                nodes = _spread(stretch.moves, self._places[stretch].piece, nodes)
            yield offset, stretch, nodes

    def _is_past(self, time: float) -> bool:
        return time >= self._schedule.horizon * (1 - SAME_TIME)

    def _refuse_faulty_rates(self) -> None:
        if not any(len(place.weighed.faulty) for place in self._places.values()):
            return
        for offset, stretch, nodes in self._reach():
            piece, _, edges, weighed = self._places[stretch]
            if edges and not self._is_past(offset + piece.begin):
                for edge in weighed.faulty[nodes[edges.sources[weighed.faulty]]][:1]:
                    event = self._parts.strands[edges.timed_by[edge]].origin
                    state = self._state(self._states(stretch)[edges.sources[edge]])
                    error = faults.bad_timing(self.instance, event, state, piece.probe)
                    fault = faults.from_time(error, offset + piece.begin, offset + piece.probe)
                    if piece.end == math.inf and self._has_measures_cuts:
                        # A measure's own cuts can put the last stretch where a rising hazard overflows.
                        raise NotCovered.at(None, f"a rate has no value at time {piece.probe:g}")
                    raise fault

    def _state(self, number: int) -> list[float]:
        return self._chain.space.state(number)[: len(self.instance.flat.variables)]

    def values(
        self, stretch: Stretch, term: Term, constants: Evaluator, time: float, needed: Flags | None = None
    ) -> Floats:
        """The term in every node, with `time` read exactly; 0 past the cut-offs.

        It is a fault if it is undefined in a node that is reached and, if that is given, `needed`.
        """
        values = self._rewards.values(self._places[stretch].piece.regime, term, constants, time)
        is_undefined = ~np.isfinite(values)
        self._refuse_undefined(stretch, term, constants, time, is_undefined, needed)
        return np.where(is_undefined, 0.0, values)

    def region(
        self, stretch: Stretch, term: Term, constants: Evaluator, needed: Flags | None = None
    ) -> Flags:
        """By node: whether a condition, which is one of the `terms`, holds through the stretch."""
        holds: Flags = self.values(stretch, term, constants, self._places[stretch].piece.probe, needed) != 0
        return holds

    def reward(
        self,
        stretch: Stretch,
        x: Term | None,
        constants: Evaluator,
        events: tuple[int, ...] | None = None,
        needed: Flags | None = None,
    ) -> VaryingReward:
        """`x` in a unit of time or, with `events`, for each of their firings. None stands for 1."""
        place, term = self._places[stretch], x or ONE
        if events is None:
            reward, is_undefined = self._rewards.of_time(place, term, constants)
        else:
            reward, is_undefined = self._rewards.of_firings(place, term, constants, events)
        self._refuse_undefined(stretch, term, constants, place.piece.probe, is_undefined, needed)
        return reward

    def seen(self, stretch: Stretch, term: Term, constants: Evaluator, events: tuple[int, ...]) -> Floats:
        """The values of a term where the events may fire, in the stretch or as it is entered."""
        return self._rewards.seen(self._places[stretch], term, constants, events)

    def _refuse_undefined(
        self,
        stretch: Stretch,
        term: Term,
        constants: Evaluator,
        time: float,
        undefined: Flags,
        needed: Flags | None,
    ) -> None:
        if needed is not None:
            undefined = undefined & needed
        for node in np.flatnonzero(undefined & self.reached(stretch))[:1] if undefined.any() else ():
            state = self._state(self._states(stretch)[node])
            error = faults.undefined_in_state(term, constants, self.instance, state, None, time)
            is_throughout = time == self._places[stretch].piece.probe
            raise faults.from_time(error, stretch.begin if is_throughout else time, time)


def _still(piece: Piece, size: int) -> Weighed:
    """The moves of a moment, which are none."""
    none = np.zeros(0, np.int32)
    graph = Graph(np.zeros(size + 1, np.int64), none, np.zeros(0))
    return Weighed(VaryingGraph(graph, none, FactorTable(piece, are_rates=True)), none, none)


def _spread(moves: VaryingGraph, piece: Piece, nodes: Flags) -> Flags:
    """The nodes that these lead to, by the edges whose rates are not 0 throughout."""
    graph = moves.graph
    cost.charge(
        cost.CALL_SECONDS + _SEARCH_SECONDS * len(graph.targets), "finding the states that can be reached"
    )
    times = np.array([piece.begin, piece.probe, min(piece.end, 2 * piece.probe)])
    is_open = (graph.weights > 0) & (moves.factors.at(times) != 0).any(axis=1)[moves.factor]
    return reachable(
        Graph(graph.offsets, np.where(is_open, graph.targets, graph.sources()), graph.weights), nodes
    )
