"""A homogeneous model that stands in for a varying one at levels too far out to be solved.

`time` becomes a table that a further variable, the tick, goes round. The tick stays at each of the
quadrature's moments for an exponential time whose mean is that moment's weight. So mean rates are kept to the
quadrature's accuracy, and the swings are if anything longer than the model's own. If other variables follow
the time with a lag, the mean drift is right only to first order in the weights, which two refinements show.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sojourn.compiler.ir.instance import Instance
from sojourn.compiler.ir.model import Event, Flat, Outcome, Update, Variable
from sojourn.compiler.ir.rewriting import with_terms
from sojourn.compiler.ir.terms import ONE, TRUE, ZERO, Term, apply, constant, substituted
from sojourn.compiler.markov.frozen import Direction, Edges, Frozen, distinct, numbered
from sojourn.compiler.markov.graph import add_up
from sojourn.compiler.markov.steps import first_instant, steps_from
from sojourn.compiler.markov.vanishing import Indices
from sojourn.grammar.base.array_types import Floats
from sojourn.runtime.exact.unbounded.beyond.exits import TOP_LEVELS, spread_over
from sojourn.runtime.exact.varying.moments import moments_of
from sojourn.runtime.exact.varying.questions import Window
from sojourn.runtime.exact.varying.route import Leg, Route
from sojourn.runtime.measures.requests import BoundTerm

_FEWEST_TICKS = 16
"""No tick of a constant leg is longer than one such part of the window."""
_INSTANT = 1e-15
"""Of the window: the stay at a moment, which takes no time but may fire an instant event."""
_MOST_INSTANTS = 8
"""Firings that are followed after a step, to see where it lands."""
_MOST_SOURCES = 40
"""States of each leg from which the steps past a cut-off are tried, at each of its ticks."""


class StandIn:
    """For the rates of one window. `fineness` multiplies the ticks."""

    def __init__(self, route: Route, window: Window, fineness: int = 1) -> None:
        self._route = route
        self.length = window.end - window.begin or 1.0
        times: list[float] = []
        widths: list[float] = []
        self._ticks: dict[Leg, Floats] = {}
        for leg in window.legs:
            begin, end = max(leg.stretch.begin, window.begin), min(leg.stretch.end, window.end)
            factors = leg.stretch.moves.factors
            pieces = math.ceil(_FEWEST_TICKS * (end - begin) / self.length) if factors.is_constant else 1
            moments = moments_of(factors, begin, end, max(pieces * fineness, 1) if end > begin else 1)
            self._ticks[leg] = len(times) + np.arange(len(moments.times), dtype=float)
            times += moments.times.tolist()
            widths += np.maximum(moments.widths, _INSTANT * self.length).tolist()
        self.shares = np.array(widths) / sum(widths)
        """Of the time, by tick."""
        original = route.process.instance
        self.tick = len(original.low)
        """The position of the variable."""
        self._time = self._by_tick(times)
        timeless = with_terms(original.flat, self._timeless)
        self.instance = Instance(self._with_ticks(timeless, widths), original.constants)

    def bound(self, bound: BoundTerm) -> BoundTerm:
        """A measure's term, over the stand-in's states."""
        return replace(bound, term=self._timeless(bound.term))

    def direction(self, variables: tuple[int, ...]) -> Direction:
        """That in which these variables go far out, with the route's stops."""
        route = self._route
        stops = [self.bound(each) for each in (route.target, route.avoid) if each]
        ends = tuple((each.term, each.constants) for each in stops)
        return _Averaging(self.instance, variables, route.cuts, ends, tuple(self.shares.tolist()))

    @cached_property
    def landings(self) -> Floats:
        """States past the cut-offs that steps lead to, one to a row."""
        route = self._route
        sources = [np.zeros((0, self.tick + 1))]
        for leg, before in zip(self._ticks, [*self._ticks][-1:] + [*self._ticks], strict=False):
            graph, jump = leg.stretch.moves.graph, leg.stretch.entry
            sinks = leg.size + np.array(list(route.losses.values()))
            sources.append(self._states(leg, leg, graph.sources()[np.isin(graph.targets, sinks)]))
            if jump and jump.sources.max() == before.size - 1:
                leaping = jump.sources[np.isin(jump.targets, sinks)]
                sources.append(self._states(before, leg, leaping[leaping < before.size - route.sinks]))
        states = np.concatenate([*sources, [[*route.process.instance.initial, 0.0]]])
        landed = []
        for _ in range(_MOST_INSTANTS):
            states = distinct(steps_from(self.instance, states).after)
            landed.append(states[np.any([states[:, v] > cut for v, cut in route.cuts.items()], axis=0)])
            states = states[first_instant(self.instance, states) >= 0]
            if not len(states):
                break
        return np.concatenate(landed)

    def seeds(self, direction: Direction) -> Floats:
        """The phases that are met near the cut-offs of a direction, or on landing past them."""
        process, cuts = self._route.process, self._route.cuts
        passes = np.any([self.landings[:, v] > cuts[v] for v in direction.variables], axis=0)
        parts = [direction.phases_of(self.landings[passes])]
        for leg, ticks in self._ticks.items():
            source = leg.source
            near = np.any(
                [process.column(source, v) > cuts[v] - TOP_LEVELS for v in direction.variables], axis=0
            )
            going = leg.fates[: len(near)] == np.arange(len(near))
            nodes = np.flatnonzero(near & going & process.reached(source) & ~process.beyond(source))
            parts.append(_at_each(distinct(direction.phases_of(self._values(leg, nodes))), ticks))
        return distinct(np.concatenate(parts))

    def _values(self, leg: Leg, nodes: Indices) -> Floats:
        return np.column_stack([self._route.process.column(leg.source, v)[nodes] for v in range(self.tick)])

    def _states(self, leg: Leg, ticks_of: Leg, nodes: Indices) -> Floats:
        nodes = np.unique(nodes)
        return _at_each(
            self._values(leg, nodes[spread_over(len(nodes), _MOST_SOURCES)]), self._ticks[ticks_of]
        )

    def _timeless(self, term: Term) -> Term:
        return substituted(term, "time", self._time)

    def _by_tick(self, values: list[float]) -> Term:
        items = (Term("const", value=value) for value in values)
        return Term("select", (Term("var", kind="int", value=self.tick), *items), value=0)

    def _with_ticks(self, flat: Flat, widths: list[float]) -> Flat:
        span = flat.variables[0].span
        following = apply(
            "mod", apply("add", Term("var", kind="int", value=self.tick), ONE), constant(len(widths))
        )
        outcome = Outcome(ONE, (Update(self.tick, following, span),), (), (), span)
        event = Event(
            "time", "time", TRUE, self._by_tick([1 / each for each in widths]), None, (outcome,), span
        )
        variable = Variable("time", "int", ZERO, constant(len(widths) - 1), ZERO, span)
        return replace(flat, variables=[*flat.variables, variable], events=[*flat.events, event], period=None)


def _at_each(states: Floats, ticks: Floats) -> Floats:
    return np.column_stack([np.tile(states, (len(ticks), 1)), ticks.repeat(len(states))])


@dataclass(frozen=True)
class _Averaging(Direction):
    """Where the tick is the only phase, the level's increments are independent, and their rates just average.

    The exponent of Cramér and Lundberg is then that of the averaged rates, however they vary.
    """

    shares: tuple[float, ...] = ()

    def freeze(self, levels: Floats, seeds: Floats, *rounds: int, **named: int) -> Frozen:
        frozen = super().freeze(levels, seeds, *rounds, **named)
        phases, edges = frozen.phases, frozen.edges
        is_alone = len(phases) == len(self.shares) and len(distinct(phases[:, :-1])) == 1
        live = frozen.live[:, :1]
        if not is_alone or not ((frozen.settled == frozen.live) & (frozen.live == live)).all():
            return frozen
        moves = edges.only(edges.outcome < sum(len(each.outcomes) for each in self.instance.flat.events[:-1]))
        rates = moves.rate * np.array(self.shares)[phases[moves.source, -1].astype(int)]
        rows = np.column_stack([moves.rung, moves.outcome, moves.jumps, moves.ends, moves.clipped])
        kinds, _ = numbered(rows, rows[:0])
        merged: Edges = moves.only(np.unique(kinds, return_index=True)[1])
        alone = np.zeros(len(merged.rate), int)
        merged = merged._replace(source=alone, target=alone, rate=add_up(kinds, rates, 0))
        return Frozen(phases[:1], live, live, merged, frozen.disturbed)
