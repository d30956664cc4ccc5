"""The stretches of a varying chain, with sinks that take the paths which stop or pass a cut-off."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sojourn.compiler.markov.graph import Graph
from sojourn.compiler.markov.vanishing import Indices
from sojourn.compiler.varying.process import VaryingProcess
from sojourn.compiler.varying.stretches import Jump, Stretch, VaryingGraph
from sojourn.grammar.base.array_types import Flags, Floats
from sojourn.runtime.exact.chain import Cuts
from sojourn.runtime.exact.varying.moments import has_endless_integral, mean_factors
from sojourn.runtime.linear.forward.course import Masses
from sojourn.runtime.measures.requests import BoundTerm

HIT, MISSED = -1, -2
"""The sinks of the target and of `avoid`, counted from the last node. One for each cut-off precedes them."""


class Place(NamedTuple):
    """A point on the way, after the entry of its leg."""

    periods: int
    leg: int
    time: float
    """The value of `time`."""


@dataclass(frozen=True, eq=False)
class Leg:
    """A stretch whose nodes are those of `source`, followed by the sinks."""

    source: Stretch
    stretch: Stretch
    fates: Indices
    """By node: where a path that comes to it is put, which is the node itself unless it is a stop."""

    @property
    def size(self) -> int:
        """With the sinks."""
        return len(self.fates)

    @cached_property
    def mean_rates(self) -> Floats:
        """By edge, over the leg. It is 0 only for an edge that is never taken."""
        graph, factor, factors = self.stretch.moves
        rates: Floats = graph.weights * mean_factors(factors, self.stretch.begin, self.stretch.end)[factor]
        return rates

    @property
    def has_a_pole(self) -> bool:
        """Whether a rate has no finite integral, so that some nodes are surely left."""
        return has_endless_integral(self.stretch.moves.factors, self.stretch.begin, self.stretch.end)

    def entered(self, masses: Masses) -> Masses:
        """The masses at the end of the leg before, once they have made the jump into this one."""
        jump = self.stretch.entry
        if jump is None:
            return masses
        count = len(masses.rows)
        places = np.arange(count)[:, None] * self.size + jump.targets
        moved = masses.rows[:, jump.sources] * jump.chances
        rows = np.bincount(places.ravel(), moved.ravel(), count * self.size).astype(float)
        return masses._replace(rows=rows.reshape(count, self.size))


class Route:
    """The legs of the first period, or up to the horizon, and those of every later period.

    A node that is both a target and to be avoided counts as a target.
    """

    def __init__(
        self,
        process: VaryingProcess,
        cuts: Cuts,
        target: BoundTerm | None = None,
        avoid: BoundTerm | None = None,
    ) -> None:
        self.process = process
        self.cuts = cuts
        self.target = target
        self.avoid = avoid
        self.losses = {variable: MISSED - 1 - rank for rank, variable in enumerate(cuts)}
        """By unbounded variable: the sink of the paths that pass a cut-off while it is the fullest."""
        self.sinks = 2 + len(cuts)
        self._graphs: dict[tuple[Graph, bytes], tuple[Graph, Flags | slice]] = {}
        self.opening = self._legs(process.opening, None)
        self.cycle = self._legs(process.cycle, process.opening[-1])

    @property
    def start(self) -> Masses:
        """Before time 0."""
        return Masses(np.append(self.process.start, np.zeros(self.sinks))[None])

    def legs(self, periods: int) -> list[Leg]:
        """Those that follow so many whole periods."""
        return self.cycle if periods else self.opening

    def place(self, time: float, is_settled: bool = True) -> Place:
        """Where a time since the start lies. At a switch, that is after both settlings or between them."""
        periods, value = self.process.place(time)
        begins = [leg.stretch.begin for leg in self.legs(periods)]
        last = int(np.searchsorted(begins, value, "right")) - 1
        first = int(np.searchsorted(begins, value))
        return Place(periods, last if is_settled else min(first, last), value)

    def before_entry(self, place: Place) -> Place | None:
        """The end of the leg before the place's own, if there is one."""
        periods = place.periods if place.leg else place.periods - 1
        if periods < 0:
            return None
        legs = self.legs(periods)
        number = (place.leg - 1) % len(legs)
        return Place(periods, number, legs[number].stretch.end)

    def live(self, leg: Leg) -> Flags:
        """By node: whether it is no sink."""
        return np.arange(leg.size) < leg.size - self.sinks

    def fullness(self, stretch: Stretch) -> Floats:
        """By cut-off and node: the share of the variable's range that lies below the node's level."""
        low = self.process.instance.low
        return np.array(
            [(self.process.column(stretch, v) - low[v]) / (cut - low[v]) for v, cut in self.cuts.items()]
        )

    def _legs(self, stretches: list[Stretch], before: Stretch | None) -> list[Leg]:
        legs: list[Leg] = []
        for stretch in stretches:
            fates = self._fates(stretch)
            is_as_before = stretch.entry is None and bool(legs) and np.array_equal(fates, legs[-1].fates)
            entry = None if is_as_before else self._entry(before, stretch, fates)
            legs.append(Leg(stretch, replace(stretch, moves=self._moves(stretch, fates), entry=entry), fates))
            before = stretch
        return legs

    def _fates(self, stretch: Stretch) -> Indices:
        size = stretch.moves.graph.size + self.sinks
        fates = np.arange(size, dtype=np.int32)
        for condition, sink in ((self.avoid, MISSED), (self.target, HIT)):
            if condition:
                stops = self.process.region(stretch, condition.term, condition.constants)
                fates[np.flatnonzero(stops)] = size + sink
        return fates

    def _redirected(
        self, left: Stretch | None, sources: Indices, entered: Stretch, targets: Indices, fates: Indices
    ) -> Indices:
        """The targets of steps from the nodes of one stretch to those of another, with the sinks put in."""
        redirected: Indices = fates[targets]
        passes = np.flatnonzero(self.process.beyond(entered)[targets])
        if len(passes):
            ranks = self.fullness(left)[:, sources[passes]].argmax(axis=0) if left else 0
            redirected[passes] = len(fates) + MISSED - 1 - ranks
        return redirected

    def _moves(self, stretch: Stretch, fates: Indices) -> VaryingGraph:
        graph, factor, factors = stretch.moves
        key = (graph, fates.tobytes())
        if key not in self._graphs:
            stops = fates[: graph.size] != np.arange(graph.size)
            going = graph.without_rows(stops) if stops.any() else graph
            targets = self._redirected(stretch, going.sources(), stretch, going.targets, fates)
            offsets = np.pad(going.offsets, (0, self.sinks), "edge")
            kept = ~stops[graph.sources()] if stops.any() else slice(None)
            self._graphs[key] = Graph(offsets, targets, going.weights), kept
        stopped, kept = self._graphs[key]
        return VaryingGraph(stopped, factor[kept], factors)

    def _entry(self, before: Stretch | None, stretch: Stretch, fates: Indices) -> Jump:
        size = before.moves.graph.size if before else 1
        same = np.arange(size, dtype=np.int32)
        sources, targets, chances = stretch.entry or Jump(same, same, np.ones(size))
        targets = self._redirected(before, sources, stretch, targets, fates)
        sinks = np.arange(self.sinks, dtype=np.int32)
        return Jump(
            np.append(sources, size + sinks),
            np.append(targets, len(fates) - self.sinks + sinks),
            np.append(chances, np.ones(self.sinks)),
        )
