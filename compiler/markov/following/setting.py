"""What every stage of following a duration reads: the firings, the clocks and the duration's terms."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from sojourn.compiler.analysis.influence import variables_in
from sojourn.compiler.codegen import faults
from sojourn.compiler.codegen.events import enabled_rate
from sojourn.compiler.ir.arrays import evaluate_over
from sojourn.compiler.ir.durations import Duration
from sojourn.compiler.ir.evaluation import Evaluator
from sojourn.compiler.ir.terms import Term, constant, substituted
from sojourn.compiler.markov.following.rows import numbered
from sojourn.compiler.markov.jobs.firings import SCATTERED, Firings
from sojourn.compiler.markov.jobs.queues import Holders, owning_queues
from sojourn.compiler.markov.process import Process
from sojourn.compiler.markov.vanishing import Indices
from sojourn.grammar.base.array_types import Flags, Floats
from sojourn.grammar.base.diagnostics import SpecError
from sojourn.grammar.base.refusals import NotCovered


class Pool(NamedTuple):
    """Several clocks of one event that belong to jobs in a queue of the stay, and are kept as a multiset."""

    queue: int
    """Its position among the queues of the stay."""
    holders: Holders
    """By site."""


class Setting:
    """Queues are numbered by their positions in the stay, and arrays are by site or by edge of `firings`."""

    def __init__(self, process: Process, duration: Duration, constants: Evaluator, undoes: bool) -> None:
        self.process = process
        self.space = process.space
        self.duration = duration
        self.undoes_steps_past_cut_offs = undoes
        self._constants = constants
        self.firings = process.firings or Firings.of(self.space, self.space.graph)
        self.moves = self.firings.moves
        self.size = len(self.moves.states)
        self.settled: Flags = self.space.settled[self.moves.states]
        self.counts = [self.firings.counts[queue] for queue in duration.queues]
        self.changes = [self.firings.changes[queue] for queue in duration.queues]
        if any((change.first == SCATTERED).any() for change in self.changes):
            raise NotCovered.at(
                duration.span, "batches are drawn from among jobs that have clocks of their own"
            )
        queues = owning_queues(self.space.instance.flat)
        self.pools = {
            event: Pool(duration.queues.index(queues[event]), holders.only(self.moves.states))
            for event, holders in self.firings.holders.items()
            if queues[event] in duration.queues and process.written[event].copies.most > 1
        }
        """By event. The followed job's clock is taken out of each, and runs as an event of its own."""

    def own_clock(self, event: int) -> int:
        """The number that stands for the firings of the followed job's clock from this event's pool."""
        return len(self.space.instance.flat.events) + event

    def events_of(self, labels: Indices) -> Indices:
        """The events that these labels stand for, if some are those of `own_clock`."""
        return np.where(labels >= self.own_clock(0), labels - self.own_clock(0), labels)

    @cached_property
    def speeds(self) -> dict[int, Floats]:
        """Of each clock whose progress is to be written into the nodes."""
        instance = self.space.instance
        return {
            event: self.space.evaluate(enabled_rate(instance.flat.events[event]), instance.constants)[
                self.moves.states
            ]
            for event in self.process.written
        }

    @cached_property
    def counting(self) -> set[int]:
        """The variables that count the jobs."""
        return variables_in(self.space.instance.flat.queues[queue].count for queue in self.duration.queues)

    @cached_property
    def variables(self) -> list[int]:
        """All of them, with those that count jobs first, since they are the best ones to do without."""
        return sorted(range(len(self.space.instance.low)), key=lambda variable: variable not in self.counting)

    @cached_property
    def columns(self) -> list[Indices]:
        """What tells the sites apart: the `variables`, and then the lines of clocks."""
        values = [self.space.column(variable)[self.moves.states] for variable in self.variables]
        return [*(column.astype(np.int64) for column in values), *self.moves.progress.values()]

    @cached_property
    def is_wholly_undone(self) -> Flags:
        """By edge: whether it is left undone, as are all other firings of its timed event in that site."""
        moves = self.moves
        passes = (
            self.firings.beyond[moves.targets] & self.settled[moves.sources] & self.undoes_steps_past_cut_offs
        )
        edges = np.flatnonzero(np.isin(moves.sources, moves.sources[passes]))
        kinds, _ = numbered([moves.sources[edges], moves.events[edges]])
        is_undone = np.zeros(len(passes), bool)
        is_undone[edges] = ~np.isin(kinds, kinds[~passes[edges]])
        return is_undone

    def begins(self, events: Indices) -> Flags:
        """Whether `begun_by` lets firings of these events begin a duration."""
        return _among(events, self.duration.begun_by)

    def ends(self, events: Indices) -> Flags:
        """Whether `ended_by` keeps a duration that firings of these events end."""
        return _among(events, self.duration.ended_by)

    def holds(self) -> Flags:
        """By site, the condition of a passage or a spell. It fails in all but settled sites."""
        assert self.duration.condition
        holds: Flags = self.space.evaluate(self.duration.condition, self._constants)[self.moves.states] != 0
        return holds

    def until(self, sites: Indices, places: Indices) -> Floats:
        """Whether a stay is over for jobs at these places, as 1 or 0, or NaN where that is undefined."""
        if self._until is None:
            return np.zeros(len(sites))
        states = self.moves.states[sites]

        def column(variable: int) -> Floats:
            return (
                self.space.column(variable)[states]
                if variable < len(self.variables)
                else places.astype(float)
            )

        return np.where(
            self.settled[sites], evaluate_over(self._until, self._constants, column, len(sites)), 0.0
        )

    def undefined_until(self, site: int, place: int) -> SpecError:
        """The error for a job at a place where `until` has no value."""
        assert self.duration.condition
        term = substituted(self.duration.condition, "place", constant(place))
        state = int(self.moves.states[site])
        space = self.space
        return faults.undefined_in_state(
            term, self._constants, space.instance, space.state(state), space.path_to(state)
        )

    @cached_property
    def _until(self) -> Term | None:
        """With one more variable for the place."""
        place = Term("var", kind="int", value=len(self.variables))
        return self.duration.condition and substituted(self.duration.condition, "place", place)


def _among(events: Indices, chosen: tuple[int, ...] | None) -> Flags:
    return np.ones(len(events), bool) if chosen is None else np.isin(events, chosen)
