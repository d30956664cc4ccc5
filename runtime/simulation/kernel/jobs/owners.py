"""Kernels for clocks that belong to jobs.

During a stay they run in `Clocks` like any others, with the copies in order of place. While a step moves the
jobs, and while they are paused, they lie in a list: that whose number is the owner's.
"""

from typing import NamedTuple

from sojourn.compiler.codegen.queues import QueueCode
from sojourn.compiler.codegen.step import Step
from sojourn.grammar.base.array_types import Longs
from sojourn.runtime.simulation.kernel.clocks import DUE_CLOCK, DUE_COPY, Clocks, Timing
from sojourn.runtime.simulation.kernel.jobs.lists import (
    LINE,
    ROUNDING,
    TIME,
    Lists,
    delete,
    entry_at,
    find,
    holds,
    insert,
    place_at,
)
from sojourn.runtime.simulation.kernel.jobs.queues import BAD_COPIES, Queues, stop
from sojourn.runtime.simulation.kernel.lines import Lines
from sojourn.runtime.simulation.kernel.sampling import draw_time


class Owners(NamedTuple):
    """The events whose clocks belong to jobs."""

    size: int
    clock: Longs
    queue: Longs
    first_running: Longs
    """By owner: the index in its list of the job that has the first copy."""
    queue_of: Longs
    """By event: the queue whose jobs have its clocks, or -1."""


def shelve_clocks(clocks: Clocks, lines: Lines, owners: Owners, lists: Lists) -> None:
    """Put the clocks back with their jobs at the end of a stay. The one that ran out is already dropped."""
    for owner in range(owners.size):
        clock = owners.clock[owner]
        if clocks.due[DUE_CLOCK] == clock:
            delete(lists, owner, owners.first_running[owner] + clocks.due[DUE_COPY])
        for copy in range(clocks.held[clock]):
            entry = lists.entries[entry_at(lists, owner, owners.first_running[owner] + copy) :]
            entry[TIME] = clocks.remaining[clock * clocks.room + copy]
            entry[ROUNDING] = clocks.rounding[clock * clocks.room + copy]
            entry[LINE] = float(lines.of_copy[clock * clocks.room + copy])


def adopt_clocks(
    code: QueueCode, step: Step, clocks: Clocks, owners: Owners, queues: Queues, lists: Lists, forced: int
) -> None:
    """Give the one copy that a witness holds to the first job in the range, unless it is forced to fire."""
    for owner in range(owners.size):
        clock, queue = owners.clock[owner], owners.queue[owner]
        event = clocks.event[clock]
        if clocks.held[clock] > 0 and event != forced:
            code.places(queues.takes[event * queues.size + queue], step.state, queues.constants, queues.ends)
            if 1.0 <= queues.ends[0] <= queues.length[queue]:
                insert(lists, owner, 0, queues.ends[0], clocks.remaining[clock * clocks.room], 0.0)


def deal_clocks(
    code: QueueCode, timing: Timing, step: Step, clocks: Clocks, lines: Lines, owners: Owners, queues: Queues,
    lists: Lists, random: Longs,
) -> bool:  # fmt: skip
    """Run the clocks of the jobs that are in range in a settled state; False on a fault or a full list."""
    for owner in range(owners.size):
        clock, queue = owners.clock[owner], owners.queue[owner]
        event = clocks.event[clock]
        copies = step.copies[event]
        first = 1.0
        if copies > 0.0:
            code.places(queues.takes[event * queues.size + queue], step.state, queues.constants, queues.ends)
            first = queues.ends[0]
            if not (first >= 1.0 and first + copies - 1.0 == queues.ends[1] <= queues.length[queue]):
                return stop(queues, BAD_COPIES, queue, event)
        if clocks.is_restarted[clock]:
            clocks.is_restarted[clock] = False
            lists.size[owner] = 0
        if not timing.resumes[clock]:
            _drop_outside(lists, owner, first, first + copies)
        owners.first_running[owner] = find(lists, owner, first)
        # If the copies have no room, `set_clocks` says so.
        clocks.held[clock] = min(int(copies), clocks.room)
        if not _run_copies(timing, clocks, lines, owners, lists, random, owner, first):
            return False
    return True


def _drop_outside(lists: Lists, owner: int, first: float, end: float) -> None:
    while lists.size[owner] > 0 and place_at(lists, owner, 0) < first:
        delete(lists, owner, 0)
    while lists.size[owner] > 0 and place_at(lists, owner, lists.size[owner] - 1) >= end:
        delete(lists, owner, lists.size[owner] - 1)


def _run_copies(
    timing: Timing, clocks: Clocks, lines: Lines, owners: Owners, lists: Lists, random: Longs, owner: int,
    first: float,
) -> bool:  # fmt: skip
    """Copy the clocks of the jobs from the place `first` on, and draw one for each job that has none."""
    clock = owners.clock[owner]
    for copy in range(clocks.held[clock]):
        index = owners.first_running[owner] + copy
        if not holds(lists, owner, index, first + copy):
            time = draw_time(random, timing.laws[timing.law_start[clock] :])
            if not insert(lists, owner, index, first + copy, time, 0.0):
                return False
            lists.entries[entry_at(lists, owner, index) + LINE] = float(lines.present[0])
            clocks.started[clock] += 1
        entry = lists.entries[entry_at(lists, owner, index) :]
        clocks.remaining[clock * clocks.room + copy] = entry[TIME]
        clocks.rounding[clock * clocks.room + copy] = entry[ROUNDING]
        lines.of_copy[clock * clocks.room + copy] = int(entry[LINE])
    return True
