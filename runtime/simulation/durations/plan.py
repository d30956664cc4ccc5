"""Which queues and durations an experiment follows, laid out as the kernels read them."""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from sojourn.compiler.codegen.expressions import Source
from sojourn.compiler.codegen.queues import Bound, QueuePrinter
from sojourn.compiler.ir.evaluation import Evaluator
from sojourn.compiler.ir.terms import ONE, TRUE, Term, apply
from sojourn.grammar.base.array_types import Flags, Floats, Longs
from sojourn.runtime.measures.requests import BoundDuration, BoundTerm, LengthRequest
from sojourn.runtime.simulation.durations import shapes
from sojourn.runtime.simulation.durations.roster import Layout, Stretches, blank
from sojourn.runtime.simulation.kernel.engine import BATCHES
from sojourn.runtime.simulation.kernel.jobs.follower import Jobs
from sojourn.runtime.simulation.kernel.jobs.lengths import MOMENT_FIELDS, Lengths
from sojourn.runtime.simulation.kernel.jobs.lists import Lists
from sojourn.runtime.simulation.kernel.jobs.owners import Owners
from sojourn.runtime.simulation.kernel.jobs.queues import Queues
from sojourn.runtime.simulation.kernel.jobs.sketches import FINEST, Sketches
from sojourn.runtime.simulation.kernel.jobs.watches import PASSAGE, SPELL, STAY, Watches
from sojourn.runtime.simulation.readable import Readable

_KINDS = {"stay": STAY, "spell": SPELL, "passage": PASSAGE}
_SAME_MARK = 1e-13
"""Marks this close, relatively, are one: the kernel could not tell at which of them a length lies."""
_MOST_UNITS = 8
"""Each constant time costs a division for each duration, so only the first few are tried."""
_BINS_BY_TOLERANCE = 64.0
"""With this many bins over the tolerance, an exponential time's bins are under half the tolerance wide."""
_FEWEST_BINS, _MOST_BINS = 2**12, 2**14
"""The most give a quantile to about 0.1%, which is as much as the default limit on events can pay for."""


class Counted(NamedTuple):
    """A tally over the lengths of a duration."""

    request: LengthRequest
    is_histogram: bool


class Plan:
    """The queues whose jobs have clocks or are timed, and a watch for each duration."""

    def __init__(self, model: Readable, clock_events: Sequence[int], tallies: Sequence[Counted]) -> None:
        self.model = model
        self.instance = instance = model.instance
        self.tallies = tallies
        self._clock_events = clock_events
        self.watches = {each: i for i, each in enumerate({tally.request.duration: None for tally in tallies})}
        """By duration: the number of its watch."""
        self._owners = {
            event: position
            for position, queue in enumerate(instance.flat.queues)
            for event, clause in queue.takes.items()
            if clause.owns_clocks and event in clock_events
        }
        timed = [position for each in self.watches for position in each.duration.queues]
        self.queues = sorted({*timed, *self._owners.values()})
        """Their positions in the model. The kernels number them as they are listed here."""
        self._numbers = {position: number for number, position in enumerate(self.queues)}
        self._by_watch: list[list[int]] = [[] for _ in self.watches]
        for number, tally in enumerate(tallies):
            self._by_watch[self.watches[tally.request.duration]].append(number)
        self._terms = [
            [
                each
                for each in own
                if tallies[each].is_histogram or not shapes.is_stepped(tallies[each].request)
            ]
            for own in self._by_watch
        ]
        """By watch: the tallies that are evaluated for each length."""
        self._takes = np.full((len(instance.flat.events), len(self.queues)), -1)
        self._joins = self._takes.copy()
        self._clauses = self._number_clauses()

    def _number_clauses(self) -> list[tuple[Term, Term]]:
        clauses: list[tuple[Term, Term]] = []
        for number, position in enumerate(self.queues):
            queue = self.instance.flat.queues[position]
            for event, takes in queue.takes.items():
                self._takes[event, number] = len(clauses)
                clauses.append((takes.first, takes.last))
            for event, joins in queue.joins.items():
                self._joins[event, number] = len(clauses)
                clauses.append((joins.place, joins.place))
        return clauses

    def horizons(self) -> dict[BoundDuration, float]:
        """For each passage: how long its paths must go on."""
        times = [math.inf if each.request.time is None else each.request.time for each in self.tallies]
        return {
            duration: max(times[tally] for tally in own)
            for duration, own in zip(self.watches, self._by_watch, strict=True)
            if not duration.duration.is_long_run
        }

    def degrees(self) -> list[float]:
        """By tally: see `shapes.degree`."""
        return [shapes.degree(each.request) for each in self.tallies]

    def print_into(self, source: Source, bindings: list[Evaluator]) -> None:
        """Add what `DurationCode` describes, and the values of its parameters to the bindings."""

        def bound(term: Term, of: BoundTerm | None) -> Bound:
            bindings.append(of.constants if of else self.instance.constants)
            return self.model.read(term), len(bindings) - 1

        def ending(duration: BoundDuration) -> Bound | None:
            condition = duration.condition
            if condition and duration.duration.kind == "spell":
                return bound(apply("not", condition.term), condition)
            return bound(condition.term, condition) if condition else None

        def weights(request: LengthRequest) -> list[Bound]:
            x = apply("mul", *[request.x.term if request.x else ONE] * request.power)
            return [bound(x, request.x), bound(request.given.term if request.given else TRUE, request.given)]

        source.add(f"has_owners = {bool(self._owners)}", 0)
        source.add(f"has_watches = {bool(self.watches)}", 0)
        source.add(f"has_stays = {any(each.duration.queues for each in self.watches)}", 0)
        source.add(f"has_sketches = {any(each.is_histogram for each in self.tallies)}", 0)
        printer = QueuePrinter(source)
        _, source.binding = bound(ONE, None)
        printer.queues([self.instance.flat.queues[each].count for each in self.queues], self._clauses)
        printer.endings([ending(each) for each in self.watches])
        printer.weights(
            [[term for each in own for term in weights(self.tallies[each].request)] for own in self._terms]
        )

    def layout(self, constants: Floats, escorts: Mapping[BoundDuration, int], tolerance: float) -> Layout:
        """`constants` are those of the printed code, and `escorts` is as in `Watches.escort`."""
        marks = [self._marks(own) for own in self._by_watch]
        watches = self._watches(escorts)
        lists = len(watches.queue)
        has_clocks = np.isin(self.queues, list(self._owners.values()))
        jobs = Jobs(
            queues=self._queues(constants),
            lists=blank(Lists)._replace(
                head=_zeros(lists), size=_zeros(lists), offset=np.zeros(lists), status=_zeros(2)
            ),
            owners=self._owners_table(),
            watches=watches,
            lengths=self._lengths(marks, tolerance),
            is_followed=has_clocks,
            has_clocks=has_clocks,
            random=_zeros(0),
            is_fresh=np.ones(1, bool),
            is_probe=False,
        )
        return Layout(jobs, len(self.tallies), self._stretches(marks), _longs(itertools.chain(*self._terms)))

    def _queues(self, constants: Floats) -> Queues:
        size = len(self.queues)
        return Queues(
            size=size, constants=constants, takes=self._takes.ravel(), joins=self._joins.ravel(),
            length=np.zeros(size), change=np.zeros(size), first=np.zeros(size), listed=_zeros(size), room=0,
            leavers=np.zeros(0), ends=np.zeros(2), fault=_zeros(3),
        )  # fmt: skip

    def _owners_table(self) -> Owners:
        queues = {event: self._numbers[position] for event, position in self._owners.items()}
        return Owners(
            size=len(queues),
            clock=_longs(map(self._clock_events.index, queues)),
            queue=_longs(queues.values()),
            first_running=_zeros(len(queues)),
            queue_of=_longs(queues.get(event, -1) for event in range(len(self.instance.flat.events))),
        )

    def _watches(self, escorts: Mapping[BoundDuration, int]) -> Watches:
        durations = [each.duration for each in self.watches]
        size = len(durations)
        queues = [[self._numbers[position] for position in each.queues] or [-1] for each in durations]
        owned = [self._numbers[position] for position in self._owners.values()]
        horizons = self.horizons()
        return Watches(
            size=size,
            kind=_longs(_KINDS[each.kind] for each in durations),
            first_list=_longs(itertools.accumulate(map(len, queues), initial=len(owned))),
            queue=_longs(itertools.chain(owned, *queues)),
            begins=self._by_event([each.begun_by for each in durations]),
            ends=self._by_event([each.ended_by for each in durations]),
            escort=_longs(escorts.get(each, -1) for each in self.watches),
            # All lengths beyond the horizon count alike, and some functions have no value at infinity.
            endless=np.array([2 * horizons.get(each, 0.0) + 1 for each in self.watches], float),
            is_on=np.ones(size, bool),
            step_begins=np.zeros(size, bool),
            step_ends=np.zeros(size, bool),
            held=np.zeros(size, bool),
            carried=np.zeros(0),
            undefined=np.zeros(size * (self.model.state_size + 1)),
        )

    def _by_event(self, chosen: list[tuple[int, ...] | None]) -> Flags:
        table = np.zeros((1 + len(self.instance.flat.events), len(chosen)), bool)
        for watch, events in enumerate(chosen):
            table[slice(None) if events is None else 1 + _longs(events), watch] = True
        return table.ravel()

    def _marks(self, tallies: list[int]) -> Floats:
        marks = np.unique([mark for each in tallies for mark in shapes.marks(self.tallies[each].request)])
        return np.asarray(marks[np.append(True, marks[:-1] < marks[1:] * (1 - _SAME_MARK))])

    def _lengths(self, marks: list[Floats], tolerance: float) -> Lengths:
        is_sketched = np.array([self.tallies[each].is_histogram for own in self._terms for each in own], bool)
        terms, sketches = len(is_sketched), int(is_sketched.sum())
        bins = min(max(_BINS_BY_TOLERANCE / tolerance, _FEWEST_BINS), _MOST_BINS)
        room = 2 ** math.ceil(math.log2(bins)) if sketches else 0
        atoms = {atom: None for law in self.instance.laws.values() for atom in law.atoms if atom > 0}
        units = np.array(list(atoms)[:_MOST_UNITS], float)
        cells = sum(2 * len(own) + 1 for own in marks)
        return Lengths(
            first_mark=_longs(itertools.accumulate(map(len, marks), initial=0)),
            marks=np.concatenate([np.zeros(0), *marks]),
            cells=cells,
            counts=np.zeros(BATCHES * cells),
            unit_count=len(units),
            units=units,
            terms=terms,
            first_term=_longs(itertools.accumulate(map(len, self._terms), initial=0)),
            sketch=np.where(is_sketched, np.cumsum(is_sketched) - 1, -1),
            values=np.zeros(2 * terms),
            sums=np.zeros(BATCHES * terms),
            undefined_at=np.full(terms, -1.0),
            moments=np.zeros(len(marks) * MOMENT_FIELDS),
            sketches=Sketches(sketches, room, np.full(sketches, FINEST), _zeros(sketches), np.zeros(0)),
        )

    def _stretches(self, marks: list[Floats]) -> Stretches:
        rows: list[tuple[int, int, int, float]] = []
        first_cell = 0
        for own, tallies, terms in zip(marks, self._by_watch, self._terms, strict=True):
            for tally in sorted(set(tallies).difference(terms)):
                stretches = _stretches_of(self.tallies[tally].request, own)
                rows += [(tally, first_cell + low, first_cell + end, value) for low, end, value in stretches]
            first_cell += 2 * len(own) + 1
        columns = [_longs(row[column] for row in rows) for column in range(3)]
        return Stretches(columns[0], columns[1], columns[2], np.array([row[3] for row in rows], float))


def _stretches_of(request: LengthRequest, marks: Floats) -> list[tuple[int, int, float]]:
    """The first cell, the end and the value of each stretch on which a stepped function is not 0."""
    pieces = shapes.pieces(request)
    assert pieces
    cells = (2 * np.searchsorted(marks, [piece.start for piece in pieces], "right") - 1).tolist()
    stretches = []
    for piece, cell, end in zip(pieces, cells, cells[1:], strict=False):
        stretches += [(cell, cell + 1, piece.at_start), (cell + 1, max(end, cell + 1), piece.after[0])]
    endless = pieces[-1].at_start
    stretches.append((cells[-1], cells[-1] + 1, pieces[-2].after[0] if math.isnan(endless) else endless))
    return [(first, end, math.prod([value] * request.power)) for first, end, value in stretches if value]


def _longs(numbers: Iterable[float]) -> Longs:
    return np.array(list(numbers), np.int64)


def _zeros(size: int) -> Longs:
    return np.zeros(size, np.int64)
