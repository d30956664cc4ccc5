"""Kernels for lists of jobs in order of place.

A list has an entry only for the jobs of which it knows something, so that a job that is no longer followed,
or has no clock, costs nothing however long the queue is. The entries lie in a ring, and their places are
counted from an offset. A change moves the entries on its shorter side, so one at either end takes O(1).
"""

from typing import NamedTuple

from sojourn.grammar.base.array_types import Floats, Longs

PLACE, TIME, ROUNDING, LINE, FIELDS = range(5)
"""For an entry: its place less the offset, a time, what rounding took from that, and a clock's line."""
MOVES, LACKING = range(2)
"""Positions in `Lists.status`: the entries moved so far, and one more than a list that lacked room."""


class Lists(NamedTuple):
    """All the lists of one run. The arrays are by list, but for the last two."""

    first: Longs
    """Where its ring starts among the entries."""
    room: Longs
    """A power of two."""
    head: Longs
    size: Longs
    offset: Floats
    entries: Floats
    status: Longs


def entry_at(lists: Lists, which: int, index: int) -> int:
    """Where in `entries` the fields of an entry start. The index is 0 at the front."""
    return int(lists.first[which] + ((lists.head[which] + index) & (lists.room[which] - 1))) * FIELDS


def place_at(lists: Lists, which: int, index: int) -> float:
    """The place in the queue of the entry's job."""
    return float(lists.entries[entry_at(lists, which, index) + PLACE] + lists.offset[which])


def find(lists: Lists, which: int, place: float) -> int:
    """The index of the first entry at this place or behind it; the size if there is none."""
    size: int = lists.size[which]
    if size == 0 or place <= place_at(lists, which, 0):
        return 0
    behind = place_at(lists, which, size - 1) - place
    if behind < 0.0:
        return size
    # Places are distinct, which bounds the index on both sides, and fixes it if no job between is missing.
    low = max(0, size - 1 - int(behind))
    high = min(size - 1, int(place - place_at(lists, which, 0)))
    while low < high:
        middle = (low + high) // 2
        if place_at(lists, which, middle) < place:
            low = middle + 1
        else:
            high = middle
    return low


def holds(lists: Lists, which: int, index: int, place: float) -> bool:
    """Whether the index, as `find` gave it, is that of the job at this place."""
    return index < lists.size[which] and place_at(lists, which, index) == place


def shift(lists: Lists, which: int, index: int, by: float) -> None:
    """Add to the places of the entries from this index on."""
    first, end, change = index, lists.size[which], by
    if index < end - index:
        lists.offset[which] += by
        first, end, change = 0, index, -by
    for each in range(first, end):
        lists.entries[entry_at(lists, which, each) + PLACE] += change
    lists.status[MOVES] += end - first


def delete(lists: Lists, which: int, index: int) -> None:
    """Forget a job. The others keep their places."""
    lists.size[which] -= 1
    if index < lists.size[which] - index:
        _slide(lists, which, index, index, -1)
        lists.head[which] += 1
    else:
        _slide(lists, which, index, lists.size[which] - index, 1)


def insert(lists: Lists, which: int, index: int, place: float, time: float, rounding: float) -> bool:
    """Make an entry for the job at a place that has none; False if there is no room."""
    size = lists.size[which]
    if size == lists.room[which]:
        lists.status[LACKING] = which + 1
        return False
    if index < size - index:
        lists.head[which] -= 1
        _slide(lists, which, 0, index, 1)
    else:
        _slide(lists, which, size, size - index, -1)
    lists.size[which] += 1
    entry = lists.entries[entry_at(lists, which, index) :]
    entry[PLACE] = place - lists.offset[which]
    entry[TIME] = time
    entry[ROUNDING] = rounding
    return True


def _slide(lists: Lists, which: int, hole: int, count: int, side: int) -> None:
    """Fill a hole from its neighbour on one side, so many times over."""
    for done in range(count):
        target = entry_at(lists, which, hole + side * done)
        source = entry_at(lists, which, hole + side * (done + 1))
        for field in range(FIELDS):
            lists.entries[target + field] = lists.entries[source + field]
    lists.status[MOVES] += count
