"""Kernels that begin and end durations.

A *watch* times one duration. It has a list for each queue of a stay, whose entries hold the times at which
the stays under way began. A spell or a passage has one list, with one entry while it is under way.
"""

import math
from math import nan
from typing import NamedTuple

from sojourn.grammar.base.array_types import Flags, Floats, Longs
from sojourn.runtime.simulation.kernel import clocks
from sojourn.runtime.simulation.kernel.jobs.lengths import DurationCode, Lengths, record_length
from sojourn.runtime.simulation.kernel.jobs.lists import (
    MOVES,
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
from sojourn.runtime.simulation.kernel.jobs.queues import LONG_BATCH, Queues, keep_step, leaver, stop
from sojourn.runtime.simulation.kernel.variates import uniform

STAY, SPELL, PASSAGE = range(3)


class Watches(NamedTuple):
    """The durations that a run times. The arrays are by watch, unless they say otherwise."""

    size: int
    kind: Longs
    first_list: Longs
    """With one more entry to close the last."""
    queue: Longs
    """By list."""
    begins: Flags
    """By event, then by watch: whether a duration that it begins is kept. Likewise `ends`. Row 0 is for the
    start, and the events follow."""
    ends: Flags
    escort: Longs
    """For a passage: the tally that keeps a path going for as long as the watch needs it."""
    endless: Floats
    """For a passage: the length that it is given if it outlasts its path."""
    is_on: Flags
    step_begins: Flags
    """Whether any firing of the present step `begins` one that is kept. Likewise `step_ends`."""
    step_ends: Flags
    held: Flags
    """For a spell: whether its condition held in the last settled state."""
    carried: Floats
    """For each job that moves between queues: the two parts of the time at which it began, or NaN."""
    undefined: Floats
    """The place, or 0, for which its condition was undefined, and then the state."""


def watch_firing(watches: Watches, event: int) -> None:
    """Note a firing of the present step, or with -1 the start."""
    for watch in range(watches.size):
        watches.step_begins[watch] |= watches.begins[(event + 1) * watches.size + watch]
        watches.step_ends[watch] |= watches.ends[(event + 1) * watches.size + watch]


def begin_all(watches: Watches, queues: Queues, lists: Lists, following: Flags) -> bool:
    """Begin the passages, and the stays of the jobs that are there at the start; False if a list is full."""
    for watch in range(watches.size):
        watches.held[watch] = False
        for which in range(watches.first_list[watch], watches.first_list[watch + 1]):
            present = 0.0
            if watches.kind[watch] == STAY:
                present = queues.length[watches.queue[which]]
            elif watches.kind[watch] == PASSAGE:
                present = float(following[watches.escort[watch]])
            for index in range(int(present) if watches.is_on[watch] else 0):
                if not insert(lists, which, index, index + 1.0, 0.0, 0.0):
                    return False
    return True


def move_stays(
    code: DurationCode, watches: Watches, queues: Queues, lists: Lists, lengths: Lengths, random: Longs,
    time: Floats, batch: int, watch: int, event: int,
) -> bool:  # fmt: skip
    """End, move and begin the stays of one watch in a firing; False if there is no room."""
    leaving, joining = 0, 0
    for which in range(watches.first_list[watch], watches.first_list[watch + 1]):
        change = int(queues.change[watches.queue[which]])
        leaving += max(0, -change)
        joining += max(0, change)
    if max(leaving, joining) > queues.room:
        return stop(queues, LONG_BATCH, watches.queue[watches.first_list[watch]], event)
    moving = min(leaving, joining)
    is_kept = watches.ends[(event + 1) * watches.size + watch]
    moved = 0
    for which in range(watches.first_list[watch], watches.first_list[watch + 1]):
        queue = watches.queue[which]
        for number in range(int(-queues.change[queue])):
            place = leaver(queues, queue, number)
            index = find(lists, which, place)
            entry = lists.entries[entry_at(lists, which, index) :]
            start = entry[TIME] if holds(lists, which, index, place) else nan
            if _is_chosen(random, moving - moved, leaving):
                watches.carried[2 * moved] = start
                watches.carried[2 * moved + 1] = entry[ROUNDING]
                moved += 1
            elif is_kept and not math.isnan(start):
                length = _since(time, start, entry[ROUNDING])
                record_length(code, lengths, queues.constants, watch, batch, length, time[clocks.NOW])
            leaving -= 1
        if queues.change[queue] != 0.0:
            keep_step(queues, lists, which, queue)
    return _join(watches, queues, lists, random, time, watch, event, joining, moving)


def _join(
    watches: Watches, queues: Queues, lists: Lists, random: Longs, time: Floats, watch: int, event: int,
    joining: int, moving: int,
) -> bool:  # fmt: skip
    """Fill the new places with the jobs that move, in their order, and with new ones."""
    is_kept = watches.begins[(event + 1) * watches.size + watch]
    moved = 0
    for which in range(watches.first_list[watch], watches.first_list[watch + 1]):
        queue = watches.queue[which]
        for number in range(int(queues.change[queue])):
            start = time[clocks.NOW] if is_kept else nan
            rounding = time[clocks.ROUNDING]
            if _is_chosen(random, moving - moved, joining):
                start, rounding = watches.carried[2 * moved], watches.carried[2 * moved + 1]
                moved += 1
            joining -= 1
            place = queues.first[queue] + number
            if math.isnan(start):
                continue
            if not insert(lists, which, find(lists, which, place), place, start, rounding):
                return False
    return True


def _is_chosen(random: Longs, wanted: int, left: int) -> bool:
    """Whether the next of those left is in an evenly drawn subset: selection sampling (Knuth, 1997)."""
    return wanted == left or (wanted > 0 and uniform(random) * left < wanted)


def _since(time: Floats, start: float, rounding: float) -> float:
    """Both times carry what rounding took from them, so a short length keeps its digits late in a run."""
    return float(max(0.0, (time[clocks.NOW] - start) + (time[clocks.ROUNDING] - rounding)))


def end_on_conditions(
    code: DurationCode, watches: Watches, lists: Lists, lengths: Lengths, constants: Floats, state: Floats,
    width: int, time: Floats, batch: int, watch: int,
) -> None:  # fmt: skip
    """Begin and end the watch's durations as its condition says, in a settled state."""
    if watches.kind[watch] == SPELL:
        has_ended = code.ends(watch, 1.0, state, constants)
        if math.isnan(has_ended):
            _mark_undefined(watches, state, width, watch, 1.0)
        elif has_ended == 0.0 and not watches.held[watch] and watches.step_begins[watch]:
            insert(lists, watches.first_list[watch], 0, 1.0, time[clocks.NOW], time[clocks.ROUNDING])
        watches.held[watch] = has_ended == 0.0
    last = code.last_place(watch, state, constants)
    for which in range(watches.first_list[watch], watches.first_list[watch + 1]):
        index = 0
        while index < lists.size[which] and not place_at(lists, which, index) > last:
            has_ended = code.ends(watch, place_at(lists, which, index), state, constants)
            if has_ended == 0.0:
                index += 1
                continue
            if math.isnan(has_ended):
                _mark_undefined(watches, state, width, watch, place_at(lists, which, index))
            elif watches.step_ends[watch]:
                entry = lists.entries[entry_at(lists, which, index) :]
                length = _since(time, entry[TIME], entry[ROUNDING])
                record_length(code, lengths, constants, watch, batch, length, time[clocks.NOW])
            delete(lists, which, index)
        lists.status[MOVES] += index


def _mark_undefined(watches: Watches, state: Floats, width: int, watch: int, place: float) -> None:
    watches.is_on[watch] = False
    row = watches.undefined[watch * (width + 1) :]
    row[0] = place
    for i in range(width):
        row[1 + i] = state[i]


def end_unfinished(
    code: DurationCode, watches: Watches, lists: Lists, lengths: Lengths, constants: Floats, batch: int,
    end: float,
) -> None:  # fmt: skip
    """Count what is still under way: a passage as endless, and another duration as ending at this time."""
    for watch in range(watches.size):
        is_passage = watches.kind[watch] == PASSAGE
        # Only `ended_by` leaves the start out, and it keeps no passage that never ends.
        if is_passage and not watches.ends[watch]:
            continue
        for which in range(watches.first_list[watch], watches.first_list[watch + 1]):
            for index in range(lists.size[which]):
                age = end - lists.entries[entry_at(lists, which, index) + TIME]
                length = watches.endless[watch] if is_passage else max(0.0, age)
                record_length(code, lengths, constants, watch, batch, length, end)
