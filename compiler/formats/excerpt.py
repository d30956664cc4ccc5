"""The part of a model's chain that is small enough to show."""

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sojourn.compiler.formats.values import value_text
from sojourn.compiler.ir.distributions import Exponential
from sojourn.compiler.ir.instance import Instance
from sojourn.compiler.ir.measures import horizon_of, queries_of
from sojourn.compiler.markov.exploration import StateSpace, explore
from sojourn.compiler.markov.generator import States, first_cuts
from sojourn.compiler.markov.process import Process
from sojourn.compiler.markov.vanishing import Moves
from sojourn.grammar.base.array_types import Flags
from sojourn.grammar.base.refusals import NotCovered

_LEVELS = 24
"""Of each unbounded variable: enough for the chain's repeating pattern to show."""
_NODES_PER_STATE = 10
"""How far the phases of clocks may multiply the states."""


class Transition(NamedTuple):
    """All the moves by one event from one node to another."""

    source: int
    target: int
    event: int
    """Its position among the model's events; negative for a clock's change of phase."""
    rate: float | None
    """None for a general clock, which has no rate."""


class Stretch(NamedTuple):
    """The values of `time` for which an excerpt shows the moves."""

    begin: float
    end: float
    time: float
    """That at which the rates are read."""
    switches: list[float]
    """Where other stretches begin."""


@dataclass(frozen=True)
class Excerpt:
    """The nodes nearest the start, which may be all of them, and the moves between them."""

    source: Instance
    """The model as it is written."""
    space: StateSpace
    """Its states or, if it has slots or reads `time`, those of a model that stands for it."""
    moves: Moves
    """In discrete time each is a whole slot, and weighs its chance."""
    states: States
    stretch: Stretch | None = None
    """For a model in continuous time that reads `time`."""

    @property
    def known(self) -> Flags:
        """By node: whether its outgoing moves are all here."""
        return self.moves.states < self.space.expanded

    @cached_property
    def beyond(self) -> Flags:
        """By node: whether it stands for the states past a cut-off."""
        return ~self.space.settled[self.moves.states]

    @property
    def weight_name(self) -> str:
        """What a transition's number is."""
        return "chance" if self.source.flat.is_discrete else "rate"

    @property
    def is_whole(self) -> bool:
        """Whether nothing is left out, by a cut-off or for want of room."""
        return bool(self.known.all())

    def event_name(self, event: int) -> str:
        """The label of a transition's event."""
        if self.source.flat.is_discrete:
            return "slot"
        return self.source.flat.events[event].label if event >= 0 else "phase change"

    def valuation_text(self, node: int) -> str:
        """Such as `n = 2, up = true`, or `higher` for the node that stands for all past a cut-off."""
        if self.beyond[node]:
            return "higher"
        return ", ".join(f"{name} = {value_text(value)}" for name, value in self.states[node].items())

    def state_text(self, node: int) -> str:
        """The valuation in brackets, as listings give it."""
        return f"({self.valuation_text(node)})"

    def transitions(self, sources: int) -> list[Transition]:
        """Those from the first so many nodes, in order."""
        moves = self.moves
        totals = defaultdict[tuple[int, int, int], float](float)
        columns = (moves.sources, moves.targets, moves.events, moves.weights)
        for source, target, event, weight in zip(
            *(x[moves.sources < sources].tolist() for x in columns), strict=True
        ):
            totals[source, target, event] += weight
        general = {
            event
            for event, law in self.space.instance.laws.items()
            if not isinstance(law, Exponential) and not (law.phases and event in moves.progress)
        }
        return [
            Transition(source, target, event, None if event in general else rate)
            for (source, target, event), rate in sorted(totals.items())
        ]


def excerpt_of(instance: Instance, most_states: int, phases: bool = True) -> Excerpt:
    """Explore about `most_states` states. With `phases`, clocks are expanded into them where they can be."""
    queries = queries_of(instance.flat.measures.values())
    width = len(instance.low)
    if instance.flat.is_discrete:
        from sojourn.compiler.views.in_slots import in_slots

        model = in_slots(instance, queries)
        process = _process(model, most_states, phases)
        # The counts and the time are shown, but not whose turn it is.
        return Excerpt(instance, process.space, process.moves(), States(process, len(model.low) - 1))
    if not instance.flat.reads_time:
        process = _process(instance, most_states, phases)
        return Excerpt(instance, process.space, process.moves(), States(process))
    from sojourn.compiler.views.tour import Tour

    tour = Tour(instance, horizon_of(queries, instance.constants), _LEVELS)
    process = _process(tour, most_states * len(tour.stops), phases)
    moves = process.moves()
    is_shown = (process.space.column(width)[moves.states] == 0) | process.beyond
    moves = moves.chosen(moves.events < len(instance.flat.events)).only(is_shown)
    stretch = Stretch(tour.first.begin, tour.first.end, tour.first.probe, tour.switches)
    return Excerpt(instance, process.space, moves, States(process, width, np.flatnonzero(is_shown)), stretch)


def _process(model: Instance, most_states: int, phases: bool) -> Process:
    space = explore(model, most_states, first_cuts(model, _LEVELS), excerpt=True)
    try:
        return Process(space, _NODES_PER_STATE * most_states, phases=phases)
    except NotCovered:
        return Process(space, _NODES_PER_STATE * most_states, phases=False)
