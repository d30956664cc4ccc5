"""Kernels that work out which places a firing empties and fills, and keep a list in step with that."""

from typing import NamedTuple

from sojourn.compiler.codegen.queues import QueueCode
from sojourn.compiler.codegen.step import Step
from sojourn.grammar.base.array_types import Floats, Longs
from sojourn.runtime.simulation.kernel.jobs.lists import Lists, delete, find, place_at, shift
from sojourn.runtime.simulation.kernel.variates import uniform

BAD_COUNT, BAD_PLACES, BAD_COPIES, LONG_BATCH = range(1, 5)
"""What can stop the jobs: three faults of the model, and more jobs in one firing than there is room for."""
KIND, QUEUE, EVENT = range(3)
"""Positions in `Queues.fault`."""
IN_A_ROW = -1
"""In `Queues.listed`: the jobs that leave are neighbours."""


class Queues(NamedTuple):
    """The queues that a run follows, and what the present firing does to each."""

    size: int
    constants: Floats
    takes: Longs
    """By event, then by queue: the number of the clause, or -1. Likewise `joins`."""
    joins: Longs
    length: Floats
    """By queue: its jobs before the firing."""
    change: Floats
    first: Floats
    """By queue: the first place that is filled, or is emptied if the leavers are neighbours."""
    listed: Longs
    """By queue: where its leavers start in `leavers`."""
    room: int
    leavers: Floats
    """Their places, which rise within each queue."""
    ends: Floats
    """Those of the clause that was read last."""
    fault: Longs


def stop(queues: Queues, kind: int, queue: int, event: int) -> bool:
    """Record why the jobs cannot go on, and return False."""
    queues.fault[KIND] = kind
    queues.fault[QUEUE] = queue
    queues.fault[EVENT] = event
    return False


def find_changes(code: QueueCode, queues: Queues, state: Floats, event: int) -> bool:
    """Fill in `change`, from the counts before the firing to those of this state; False on a fault."""
    code.counts(state, queues.constants, queues.change)
    for queue in range(queues.size):
        if not queues.change[queue] >= 0.0:
            return stop(queues, BAD_COUNT, queue, event)
        queues.change[queue] -= queues.length[queue]
    return True


def find_range(code: QueueCode, queues: Queues, step: Step, queue: int, event: int) -> bool:
    """Put in `ends` the places from which the leavers are drawn, or where the first joiner goes."""
    count, change = queues.length[queue], queues.change[queue]
    if change > 0.0:
        clause = queues.joins[event * queues.size + queue] if event >= 0 else -1
        last = count + 1.0
        needed = 1.0
        queues.ends[0] = last
        queues.ends[1] = last
    else:
        clause = queues.takes[event * queues.size + queue] if event >= 0 else -1
        last = count
        needed = -change
        queues.ends[0] = 1.0
        queues.ends[1] = needed
    if clause >= 0:
        code.places(clause, step.state, queues.constants, queues.ends)
    if queues.ends[0] >= 1.0 and queues.ends[0] + needed - 1.0 <= queues.ends[1] <= last:
        return True
    return stop(queues, BAD_PLACES, queue, event)


def draw_leavers(queues: Queues, random: Longs, queue: int, used: int, due: int) -> int:
    """Draw the leavers evenly from `ends`; returns how much of `leavers` is then used, or -1 if too much.

    The job that is `due` places into the range is among them, unless that is negative.
    """
    leaving = int(-queues.change[queue])
    width = queues.ends[1] - queues.ends[0] + 1.0
    if float(leaving) == width:
        return used
    if used + leaving > queues.room:
        return -1
    queues.listed[queue] = used
    places = queues.leavers[used:]
    for drawn in range(leaving):
        is_due = drawn == 0 and due >= 0
        place = queues.ends[0] + float(due if is_due else int(uniform(random) * (width - drawn)))
        # The draw counts only the jobs that are left, so it steps over those that were taken.
        index = 0
        while index < drawn and places[index] <= place:
            index += 1
            place += 1.0
        for later in range(drawn, index, -1):
            places[later] = places[later - 1]
        places[index] = place
    return used + leaving


def leaver(queues: Queues, queue: int, number: int) -> float:
    """The place that a leaver had. They are numbered from 0 at the front."""
    if queues.listed[queue] == IN_A_ROW:
        return float(queues.first[queue] + number)
    return float(queues.leavers[queues.listed[queue] + number])


def keep_step(queues: Queues, lists: Lists, which: int, queue: int) -> None:
    """Take the leavers out of a list of this queue, and give the other jobs their new places."""
    change = queues.change[queue]
    stretches = 1
    if change < 0.0 and queues.listed[queue] != IN_A_ROW:
        stretches = int(-change)
        change = -1.0
    for number in range(stretches - 1, -1, -1):
        place = leaver(queues, queue, number)
        index = find(lists, which, place)
        while index < lists.size[which] and place_at(lists, which, index) < place - change:
            delete(lists, which, index)
        shift(lists, which, index, change)
