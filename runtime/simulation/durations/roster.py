"""The jobs of one run: room for their lists, and what was counted of their durations."""

import functools
import typing
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from sojourn.grammar.base.array_types import Flags, Floats, Longs
from sojourn.runtime.simulation.kernel.engine import BATCHES, LEAST_WARM_UP
from sojourn.runtime.simulation.kernel.jobs import lists, queues, sketches
from sojourn.runtime.simulation.kernel.jobs.follower import Jobs
from sojourn.runtime.simulation.kernel.jobs.lengths import MOMENT_FIELDS
from sojourn.runtime.simulation.kernel.jobs.watches import STAY

MOST_JOBS = 2**20
"""In one list, or moved by one firing. A list of so many takes 32 MB."""
_MOST_ENTRIES = 4 * MOST_JOBS
"""In all the lists of a run."""
_FIRST_ENTRIES, _LEAST_ROOM, _GROWTH = 2**11, 16, 8
"""The lists share so many entries at first, and one that lacks room is given so many times more."""
_FIRST_BATCH = 2**8
"""Jobs in one firing that a run has room for at first."""
MOST_MOVES = 2048
"""Entries moved or looked at in an average step. At more, the default limit on events would take an hour."""
_SPARE_STEPS = 2**12
"""Added to a run's steps in that average, so that a long queue at the start is not held against it."""

_Record = TypeVar("_Record", bound=NamedTuple)


class Stretches(NamedTuple):
    """The tallies that are constant between marks, as the stretches of cells on which each has one value."""

    tally: Longs
    first: Longs
    end: Longs
    value: Floats


@dataclass(frozen=True)
class Layout:
    """What the runs of an experiment have in common. Tallies are numbered among those of lengths alone."""

    jobs: Jobs
    """As they are at the start, but with no room in their lists and sketches."""
    tallies: int
    stretches: Stretches
    tally_of_term: Longs
    crowded: frozenset[int] = frozenset()
    """The watches that earlier runs had to give up."""


class Timed(NamedTuple):
    """What one run found of its durations, besides their tallies."""

    moments: Floats
    """By watch: `MOMENT_FIELDS` numbers."""
    stragglers: Floats
    """By watch: how many durations were under way at the end and older than the warm-up, and the top age."""
    undefined: Floats
    """By watch: see `Watches.undefined`."""
    undefined_at: Floats
    """By tally: a length at which it had no value, or -1."""
    crowded: frozenset[int]
    """The watches that were given up, since their queues were too long."""
    fault: tuple[int, int, int, int]
    """The fields of `Queues.fault`, and the change in that queue's count."""
    is_complete: bool
    """Whether nothing was undefined or given up."""


def blank(record: type[_Record]) -> _Record:
    """A record of zeros and empty arrays, for a kernel that will not read it."""
    arrays: dict[object, type] = {Floats: float, Longs: np.int64, Flags: bool}
    fields: list[object] = []
    for kind in typing.get_type_hints(record, include_extras=True).values():
        if kind in arrays:
            fields.append(np.zeros(0, arrays[kind]))
        else:
            fields.append(blank(kind) if issubclass(kind, tuple) else kind())
    return record._make(fields)


@functools.cache
def no_jobs() -> Jobs:
    """What the kernel is given for a model of which nothing is followed."""
    return blank(Jobs)


class Roster:
    """Makes the jobs for a run, and again with more room if the run lacked it."""

    def __init__(self, layout: Layout, is_probe: bool, is_tallied: bool) -> None:
        self._layout = layout
        self._is_probe = is_probe
        self._is_tallied = is_tallied
        self._crowded = set(layout.crowded)
        count = len(layout.jobs.watches.queue)
        self._rooms = np.full(count, max(_LEAST_ROOM, _FIRST_ENTRIES >> count.bit_length()))
        self._batch = _FIRST_BATCH
        self._is_slow = False
        self.jobs = layout.jobs

    def start(self, random: Longs) -> Jobs:
        """Empty lists, and nothing counted."""
        jobs = _copied(self._layout.jobs)
        watches, sketched = jobs.watches, jobs.lengths.sketches
        watches.is_on[:] = self._is_tallied
        watches.is_on[list(self._crowded)] = False
        jobs.is_followed[:] = jobs.has_clocks
        for watch in np.flatnonzero(watches.is_on & (watches.kind == STAY)).tolist():
            jobs.is_followed[watches.queue[self._lists_of(watch)]] = True
        bins = np.zeros((sketched.size + 1) * sketched.room * sketches.BIN_FIELDS)
        self._is_slow = False
        self.jobs = jobs._replace(
            queues=jobs.queues._replace(room=self._batch, leavers=np.zeros(self._batch)),
            lists=jobs.lists._replace(
                first=np.cumsum(self._rooms) - self._rooms,
                room=self._rooms,
                entries=np.zeros(self._rooms.sum() * lists.FIELDS),
            ),
            watches=watches._replace(carried=np.zeros(2 * self._batch)),
            lengths=jobs.lengths._replace(sketches=sketched._replace(bins=bins)),
            random=random,
            is_probe=self._is_probe,
        )
        return self.jobs

    def _lists_of(self, watch: int) -> slice:
        return slice(*self._layout.jobs.watches.first_list[watch : watch + 2])

    @property
    def work(self) -> int:
        """The most operations that the lists are likely to take in a step."""
        return min(MOST_MOVES, int(self._rooms.sum()) // _GROWTH)

    def is_too_slow(self, steps: int) -> bool:
        """Whether the stays take so much work in each step that the run must stop."""
        waiting = self.jobs.lists.size[self.jobs.owners.size :].sum()
        moves = self.jobs.lists.status[lists.MOVES]
        self._is_slow = bool(waiting > MOST_MOVES and moves > MOST_MOVES * (steps + _SPARE_STEPS))
        return self._is_slow

    @property
    def lacks_room(self) -> bool:
        """Whether the last run stopped for a reason that lies in the lists, and not in the model."""
        is_full = self.jobs.lists.status[lists.LACKING] > 0
        return bool(self._is_slow or is_full or self.jobs.queues.fault[queues.KIND] == queues.LONG_BATCH)

    def grow(self) -> bool:
        """Give the next run more of the room that the last one lacked; False at the limit."""
        if self._is_slow:
            return False
        if self.jobs.lists.status[lists.LACKING] == 0:
            self._batch *= _GROWTH
            return self._batch <= MOST_JOBS
        # Other lists that are well filled would soon cost a fresh start each.
        is_filled = _GROWTH * self.jobs.lists.size >= self._rooms
        rooms = np.where(is_filled, np.minimum(_GROWTH * self._rooms, MOST_JOBS), self._rooms)
        full = self.jobs.lists.status[lists.LACKING] - 1
        if rooms[full] == self._rooms[full] or rooms.sum() > _MOST_ENTRIES:
            return False
        self._rooms = rooms
        return True

    @property
    def longest_queue(self) -> int:
        """The one that the last run lacked room for."""
        if self.jobs.queues.fault[queues.KIND] == queues.LONG_BATCH:
            return int(self.jobs.queues.fault[queues.QUEUE])
        return int(self.jobs.watches.queue[self.jobs.lists.size.argmax()])

    def give_up_stays(self) -> bool:
        """Stop timing the stays in that queue, so that the runs can go on; False if there are none."""
        watches, queue = self.jobs.watches, self.longest_queue
        running = np.flatnonzero(watches.is_on).tolist()
        chosen = [watch for watch in running if queue in watches.queue[self._lists_of(watch)]]
        self._crowded.update(chosen)
        self._batch = min(self._batch, MOST_JOBS)
        self._rooms = self._rooms.copy()
        for watch in chosen:
            self._rooms[self._lists_of(watch)] = _LEAST_ROOM
        return bool(chosen)

    def sums(self) -> Floats:
        """By batch and tally."""
        lengths, stretches = self.jobs.lengths, self._layout.stretches
        sums = np.zeros((self._layout.tallies, BATCHES))
        sums[self._layout.tally_of_term] = lengths.sums.reshape(BATCHES, lengths.terms).T
        below = np.zeros((lengths.cells + 1, BATCHES))
        below[1:] = lengths.counts.reshape(BATCHES, lengths.cells).T.cumsum(axis=0)
        counts = below[stretches.end] - below[stretches.first]
        np.add.at(sums, stretches.tally, counts * np.where(counts > 0, stretches.value[:, np.newaxis], 0.0))
        return sums.T

    def histograms(self) -> dict[int, Floats]:
        """By tally: values, their counts, and the width in log |value| of the bin that each stands for."""
        lengths = self.jobs.lengths
        tables = lengths.sketches.bins.reshape(-1, max(1, lengths.sketches.room), sketches.BIN_FIELDS)
        return {
            int(tally): histogram_of(tables[sketch], 1 / lengths.sketches.fineness[sketch])
            for tally, sketch in zip(self._layout.tally_of_term, lengths.sketch, strict=True)
            if sketch >= 0
        }

    def timed(self, end: float, horizon: float) -> Timed:
        """`end` is the time at which a long run ended, or 0 if what is under way then does not matter."""
        jobs = self.jobs
        watches = jobs.watches
        stragglers = np.zeros((watches.size, 2))
        for watch in range(watches.size if end else 0):
            own = range(len(watches.queue))[self._lists_of(watch)]
            ages = end - np.concatenate([self._starts(which) for which in own])
            ages = ages[ages > horizon * LEAST_WARM_UP / BATCHES]
            stragglers[watch] = len(ages), ages.max(initial=0.0)
        undefined_at = np.full(self._layout.tallies, -1.0)
        undefined_at[self._layout.tally_of_term] = jobs.lengths.undefined_at
        kind, queue, event = jobs.queues.fault.tolist()
        queue = self.longest_queue if self.lacks_room else queue
        change = int(jobs.queues.change[queue]) if kind == queues.BAD_PLACES else 0
        is_complete = not (self._crowded or watches.undefined.any() or (undefined_at >= 0).any())
        return Timed(
            jobs.lengths.moments.reshape(-1, MOMENT_FIELDS), stragglers, watches.undefined, undefined_at,
            frozenset(self._crowded), (kind, queue, event, change), is_complete,
        )  # fmt: skip

    def _starts(self, which: int) -> Floats:
        kept = self.jobs.lists
        slots = kept.first[which] + (kept.head[which] + np.arange(kept.size[which])) % kept.room[which]
        starts: Floats = kept.entries[slots * lists.FIELDS + lists.TIME]
        return starts


def _copied(record: _Record) -> _Record:
    """With its own copy of each array."""
    fields: list[object] = []
    for field in record:
        if isinstance(field, tuple):
            fields.append(_copied(typing.cast(NamedTuple, field)))
        else:
            fields.append(field.copy() if isinstance(field, np.ndarray) else field)
    return record._make(fields)


def histogram_of(table: Floats, width: float) -> Floats:
    """One sketch as in `Roster.histograms`. Pivots are exact, and other values go to their bins' middles."""
    keys, others, pivots, hits = table[table[:, sketches.HITS] > 0].T
    is_exact = (hits > 1) | (others == 0)
    others = np.where(is_exact, others, others + hits)
    steps, is_negative = np.divmod(keys[others > 0], 2)
    middles = (1 - 2 * is_negative) * np.exp((steps + 0.5) * width)
    exact = [pivots[is_exact], hits[is_exact], np.zeros(is_exact.sum())]
    return np.hstack([exact, [middles, others[others > 0], np.full(len(middles), width)]])
