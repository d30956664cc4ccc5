"""The stochastic process of a model: a Markov chain, and any general clocks that run beside it."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from sojourn.compiler.codegen.events import enabled_copies, enabled_rate
from sojourn.compiler.ir.distributions import Exponential, GeneralLaw, Law
from sojourn.compiler.markov.connectivity import reachable
from sojourn.compiler.markov.exploration import StateSpace
from sojourn.compiler.markov.graph import Graph, Numbers, add_up
from sojourn.compiler.markov.passing import Passing
from sojourn.compiler.markov.vanishing import Indices, Moves, settled_moves, without_vanishing
from sojourn.grammar.base.array_types import Flags, Floats, Longs

if TYPE_CHECKING:
    from sojourn.compiler.markov.copies import Copies
    from sojourn.compiler.markov.jobs.firings import Firings


class WrittenClock(NamedTuple):
    """How a clock's progress is written into the nodes, over and above their sites."""

    copies: "Copies"
    running: Indices
    """By site, the number of copies that run."""


@dataclass(frozen=True, eq=False)
class GeneralClock:
    """A clock whose time has no phases.

    Its life goes on along any step between two nodes where it has `started`, but its own firing. An event
    that can be restarted has two such clocks, which take turns: see `copies.Alternating`.
    """

    event: int
    """Its position among the model's events."""
    law: GeneralLaw
    started: Flags
    """By node: whether the clock holds progress there, running or suspended."""
    firing: Graph
    """Where a firing leads: speed times chance."""
    speed: Floats
    """By node, or 0 where it does not run. It is not summed from `firing`, whose rounding would build up."""
    copies: Indices | None = None
    """By node, how many run, if that is ever more than 1. `firing` and `speed` are those of one."""

    @classmethod
    def of(
        cls,
        event: int,
        law: GeneralLaw,
        started: Flags,
        firing: Graph,
        speeds: Floats,
        copies: Indices | None,
    ) -> "GeneralClock":
        """The clock that runs where `firing` has edges, whose weights are made to add up to the speeds."""
        totals = firing.row_sums(firing.weights)
        speed = np.where(totals > 0, speeds, 0.0)
        correction = speed / np.where(totals > 0, totals, 1)
        firing = firing.reweighted(firing.weights * correction[firing.sources()])
        return cls(event, law, started, firing, speed, None if copies is None else copies * started)

    @cached_property
    def has_one_speed(self) -> bool:
        """Whether it runs equally fast wherever it runs, up to rounding."""
        speeds = self.speed[self.speed > 0]
        return bool(np.ptp(speeds) <= 2 * np.spacing(speeds.max()))

    def firing_chances(self, running: Flags | Longs) -> Any:
        """A sparse matrix of where a firing leads, with a row for each of these nodes, in which it runs."""
        import scipy.sparse as sparse

        return sparse.diags_array(1 / self.speed[running]) @ self.firing.matrix()[running]

    @property
    def is_steady(self) -> bool:
        """Whether its own time is a fixed multiple of real time: it has one speed, and never pauses."""
        return self.has_one_speed and not (self.started & (self.speed == 0)).any()


@dataclass(frozen=True)
class Reward:
    """What a measure earns."""

    rate: Numbers
    """By node, per unit time."""
    per_firing: dict[int, Numbers]
    """For general clocks, by event and node."""
    at_start: complex = 0
    """What instant events earn at time 0."""

    @classmethod
    def of(cls, rate: Numbers, clocks: list[GeneralClock], amounts: list[Numbers]) -> "Reward":
        """With an amount by node for each clock's firings, which is 0 where that clock does not run."""
        per_firing: dict[int, Numbers] = {}
        for clock, amount in zip(clocks, amounts, strict=True):
            per_firing[clock.event] = per_firing.get(clock.event, 0) + amount
        return cls(rate, per_firing)

    @property
    def largest(self) -> float:
        """The largest rate, plus the most that one firing of each clock earns."""
        return float(np.abs(self.rate).max() + sum(np.abs(each).max() for each in self.per_firing.values()))


class Process:
    """Nodes are settled states with their clocks' progress. `graph` holds the exponential moves."""

    def __init__(
        self,
        space: StateSpace,
        max_states: int,
        weights: Numbers | None = None,
        phases: bool = True,
        copies_together: bool = False,
    ) -> None:
        """Without `phases` the clocks are left out of the nodes, which serves only to show the model.

        Several copies of a general time are refused, unless the caller says by `copies_together` that it will
        read `GeneralClock.copies`. Those that `resume` or belong to jobs always are.
        """
        self.space = space
        self._allows_copies = copies_together
        self._steps = self.graph = space.graph if weights is None else space.graph.reweighted(weights)
        self.states: Indices | slice = slice(None)
        """Picks the nodes' entries from an array over the state space."""
        self.progress: dict[int, Indices] = {}
        """By event and node: a number for the phases of its clock's copies, or 0 if none has started."""
        self.clocks: list[GeneralClock] = []
        self.firings: Firings | None = None
        """What the nodes are built from, if clocks belong to jobs. Otherwise the sites are the states."""
        self.sites: Indices | slice = slice(None)
        """Picks the nodes' entries from an array over the sites."""
        self.written: dict[int, WrittenClock] = {}
        self.codes: dict[int, Indices] = {}
        """By event and node, for the clocks that are `written`: the number that `Copies.codes` gives."""
        self._passing: Passing | None = None
        self._moves: Moves | None = None
        self._firing_rates: dict[int, Numbers] = {}
        laws = {event: law for event, law in space.instance.laws.items() if not isinstance(law, Exponential)}
        if space.instance.flat.queues:
            from sojourn.compiler.markov.jobs.queues import check_queues

            check_queues(space)
        if laws or space.vanishing.any():
            self._write_out(laws if phases else {}, max_states)

    def _write_out(self, laws: Mapping[int, Law], max_states: int) -> None:
        """Removes the vanishing states, and writes the progress of these clocks into the nodes."""
        space = self.space
        moves, self._passing = settled_moves(space, self._steps)
        if laws and any(queue.owns_clocks for queue in space.instance.flat.queues):
            from sojourn.compiler.markov.jobs.owners import with_owners

            self.firings = with_owners(space, self._steps, laws, max_states)
            numbered = replace(self.firings.moves, states=np.arange(len(self.firings.vanishing)), progress={})
            moves, _ = without_vanishing(numbered, self.firings.vanishing)
        for position, law in laws.items():
            moves = self._with_clock(moves, position, law, max_states)
        self.sites = moves.states
        self.codes = moves.progress
        if self.firings:
            by_place = {event: column[self.sites] for event, column in self.firings.moves.progress.items()}
            moves = replace(
                moves, states=self.firings.moves.states[self.sites], progress=self.codes | by_place
            )
        for position, law in laws.items():
            own = moves.events == position
            if law.phases:
                self._firing_rates[position] = add_up(
                    moves.sources[own], moves.weights[own], len(moves.states)
                )
            else:
                assert isinstance(law, GeneralLaw), "any other time is a rate or has phases"
                self.clocks += self._general_clocks(position, law, moves)
        self.graph = moves.graph(~np.isin(moves.events, [clock.event for clock in self.clocks]))
        self._moves = moves
        self.start = moves.start
        self.states = moves.states
        self.progress = moves.progress

    def _with_clock(self, moves: Moves, position: int, law: Law, max_states: int) -> Moves:
        """Writes one more clock into moves whose `states` are sites."""
        from sojourn.compiler.markov import phases

        event = self.space.instance.flat.events[position]
        assert event.clock
        running = self.space.evaluate(enabled_copies(event), self.space.instance.constants).astype(int)
        resume = event.clock.resume
        if self.firings:
            running = running[self.firings.moves.states]
            if position in self.firings.moves.progress:
                if law.phases:
                    return moves
                # The sites say who holds the general clock, so it only remains to mark its lives.
                running = ((self.firings.moves.progress[position] > 0) & ~self.firings.vanishing).astype(int)
                resume = False
        by_node = running[moves.states]
        if not law.phases and by_node.max() > 1 and (resume or not self._allows_copies):
            raise phases.several_general_copies(event)
        copies = phases.copies_for(moves, position, law.phases or phases.SINGLE_PHASE, resume, by_node)
        self.written[position] = WrittenClock(copies, running)
        speed = phases.speeds(moves, position, by_node)
        return phases.with_clock(moves, position, copies, by_node, speed, max_states)[0].pruned()

    def _general_clocks(self, event: int, law: GeneralLaw, moves: Moves) -> list[GeneralClock]:
        """One for each colour in which the event fires."""
        rate = enabled_rate(self.space.instance.flat.events[event])
        speeds = self.space.evaluate(rate, self.space.instance.constants)[moves.states]
        own = moves.events == event
        colours = self.codes[event]
        written = self.written[event]
        copies = written.running[self.sites] if written.copies.most > 1 else None
        clocks = []
        for colour in np.unique(colours[moves.sources[own]]):
            started = colours == colour
            firing = moves.graph(own & started[moves.sources])
            clocks.append(GeneralClock.of(event, law, started, firing, speeds, copies))
        return clocks

    def moves(self) -> Moves:
        """Every edge with its event, those of general clocks included."""
        return self._moves or settled_moves(self.space, self._steps)[0]

    @cached_property
    def start(self) -> Numbers:
        """By node: its chance at time 0."""
        start = np.zeros(self.graph.size)
        start[0] = 1
        return start

    @cached_property
    def beyond(self) -> Flags:
        """By node: whether it stands for the states past a cut-off."""
        return ~self.space.settled[self.states]

    @property
    def size(self) -> int:
        """The number of nodes within the cut-offs."""
        return self.graph.size - int(self.beyond.sum()) if self.space.beyond else self.graph.size

    @property
    def round_off(self) -> float:
        """The relative error of the weights, beyond that of single operations."""
        return self._passing.round_off if self._passing else 0.0

    def fires(self, events: tuple[int, ...]) -> Flags:
        """By state of the space: whether one of the events fires there."""
        return self._steps.row_sums(np.isin(self.space.events(), events).astype(float)) > 0

    def firing_reward(self, events: tuple[int, ...], amounts: Numbers) -> Reward:
        """Each firing of the events earns the entry of `amounts` for the state in which it fires."""
        steps = self._steps
        vanishing = self.space.vanishing
        labels = self.space.events()
        earned = np.where(np.isin(labels, events), amounts[steps.sources()], 0)
        # What the instant events earn from each vanishing state, until a settled one is reached.
        onward = np.zeros(steps.size, np.result_type(amounts, steps.weights))
        if self._passing:
            onward[vanishing] = self._passing.accumulated(steps.row_sums(earned * steps.weights)[vanishing])
        flow = steps.weights * (earned + onward[steps.targets])
        rate = steps.row_sums(np.where(np.isin(labels, list(self.progress)), 0, flow))[self.states]
        per_firing = {}
        for event in self.progress:
            total = steps.row_sums(np.where(labels == event, flow, 0))[self.states]
            weight = steps.row_sums(np.where(labels == event, steps.weights, 0))[self.states]
            per_firing[event] = total / np.where(weight == 0, 1, weight)
            if event in self._firing_rates:
                rate = rate + self._firing_rates[event] * per_firing.pop(event)
        return Reward(rate, per_firing, onward[0].item())

    def steps(self) -> Graph:
        """Every step that can be taken, by an exponential move or by a firing."""
        graphs = [self.graph, *(clock.firing for clock in self.clocks)]
        return Graph.from_matrix(sum(abs(graph.matrix()) for graph in graphs)) if self.clocks else self.graph

    def stopped_at(self, stops: Flags) -> "Process":
        """The process that stays in the first of these nodes that it enters."""
        if self.clocks:
            # A clock's life is costly, so it is not followed in nodes that lie behind a stop.
            stops = stops | ~reachable(self.steps().without_rows(stops), self.start != 0)
        other = copy.copy(self)
        other.graph = self.graph.without_rows(stops)
        other.clocks = [
            replace(
                c, started=c.started & ~stops, firing=c.firing.without_rows(stops), speed=c.speed * ~stops
            )
            for c in self.clocks
        ]
        return other

    def lumped(self, inside: Flags) -> "Process":
        """The moves, clocks and start on these nodes, followed by an absorbing one for all the others."""
        other = copy.copy(self)
        other.graph = self.graph.lumped(inside, 1)
        other.start = np.append(self.start[inside], self.start[~inside].sum())
        other.clocks = [
            replace(
                c,
                started=np.append(c.started[inside], False),
                firing=c.firing.lumped(inside, 1),
                speed=np.append(c.speed[inside], 0.0),
                copies=None if c.copies is None else np.append(c.copies[inside], 0),
            )
            for c in self.clocks
        ]
        return other

    def without_idle_clocks(self) -> "Process":
        """The same process, less the general clocks that run nowhere."""
        other = copy.copy(self)
        other.clocks = [clock for clock in self.clocks if clock.speed.any()]
        return other

    def entered(self, clock: GeneralClock) -> Flags:
        """By node: whether it is reached at time 0, by a firing, or from outside the clock's life."""
        entered: Flags = self.start != 0
        entered[self.graph.targets[~clock.started[self.graph.sources()]]] = True
        for each in self.clocks:
            entered[each.firing.targets] = True
        return entered

    def reflected(self) -> "Process":
        """The process in which a step past the cut-off stays where it is."""

        def turned(graph: Graph) -> Graph:
            targets = np.where(self.beyond[graph.targets], graph.sources(), graph.targets)
            return Graph(graph.offsets, targets, graph.weights)

        if self.space.beyond is None:
            return self
        other = copy.copy(self)
        other.graph = turned(self.graph)
        other.clocks = [replace(clock, firing=turned(clock.firing)) for clock in self.clocks]
        return other
