"""Kernels that record what a simulated path does."""

from math import inf
from typing import NamedTuple

from sojourn.grammar.base.array_types import Flags, Floats, Longs

TIME_AVERAGE, FIRINGS, AT, TOTAL, COUNT, REACH, LENGTH = range(7)
"""The first two are long-run tallies, summed by batch; the next four are summed over paths. The last is over
the lengths of a duration, and is kept by the kernels in `jobs`."""
ALWAYS, NEVER = 0, 1
"""The first two observed values are 1 and 0."""
SAME_TIME = 2e-15
"""Times this close, relatively, are the same. It is a few ulps: 0.1 three times over must meet 0.3."""
BINS = 8192
"""A histogram is a hash table of this many distinct values, with linear probing."""
HISTOGRAM_WARM_UP = 4
"""In batches: a quarter of a long run. A histogram is not kept by batch, so its warm-up is fixed."""
_HASH_FACTOR, _LARGEST_HASHED = 4099.0, 1e15
"""A prime spreads whole and fractional values alike over the bins. The bound keeps the product in 64 bits."""


class Tallies(NamedTuple):
    """One entry for each tally. The four fields after `kind` are positions among the observed values."""

    size: int
    kind: Longs
    value: Longs
    target: Longs
    avoid: Longs
    given: Longs
    """The condition under which a histogram counts a value."""
    time: Floats
    start: Floats
    histogram: Longs
    """Where its bins start, or -1."""
    counts_event: Flags
    """By event, then by tally."""
    constants: Floats


class Sums(NamedTuple):
    """What one run has counted so far."""

    observed: Floats
    """The terms' values in the present state."""
    sums: Floats
    """By batch, then by tally."""
    open: Flags
    """By tally: whether it is still counting."""
    row: int
    """The length of a state, with its slots for the time if it has any."""
    faulty: Floats
    """By tally: 1 and then the first state in which its term was undefined; -1 if its bins ran out."""
    bin_values: Floats
    bin_weights: Floats
    found_at: Floats
    """By variable: its lowest value at any time that was asked about; then, by variable, its highest."""


def record(tallies: Tallies, sums: Sums, tally: int, batch: int, weight: float, state: Floats) -> None:
    """Add the tally's present value, with this weight, to its sum or to its histogram."""
    value = sums.observed[tallies.value[tally]]
    if tallies.histogram[tally] >= 0:
        given = sums.observed[tallies.given[tally]]
        if given == 0.0:
            return
        # An undefined condition makes the value undefined.
        value *= given
    if not abs(value) < inf:
        mark_faulty(sums, tally, state)
    elif tallies.histogram[tally] < 0:
        if value != 0.0:
            sums.sums[batch * tallies.size + tally] += weight * value
    elif batch >= HISTOGRAM_WARM_UP or tallies.kind[tally] == AT:
        first = tallies.histogram[tally]
        slot = int(min(abs(value), _LARGEST_HASHED) * _HASH_FACTOR) % BINS
        for _ in range(BINS):
            if sums.bin_weights[first + slot] == 0.0 or sums.bin_values[first + slot] == value:
                sums.bin_values[first + slot] = value
                sums.bin_weights[first + slot] += weight
                return
            slot = (slot + 1) % BINS
        sums.faulty[tally * (sums.row + 1)] = -1.0
        sums.open[tally] = False


def mark_faulty(sums: Sums, tally: int, state: Floats) -> None:
    """Close a tally whose term is undefined, and keep the first such state for the message."""
    sums.open[tally] = False
    if sums.faulty[tally * (sums.row + 1)] == 0.0:
        sums.faulty[tally * (sums.row + 1)] = 1.0
        for i in range(sums.row):
            sums.faulty[tally * (sums.row + 1) + 1 + i] = state[i]


def record_firing(tallies: Tallies, sums: Sums, event: int, batch: int, state: Floats) -> None:
    """Count a firing, in the state just before it."""
    for tally in range(tallies.size):
        if tallies.counts_event[event * tallies.size + tally] and sums.open[tally]:
            record(tallies, sums, tally, batch, 1.0, state)


def record_stay(tallies: Tallies, sums: Sums, batch: int, length: float, state: Floats) -> None:
    """Add a stay of this length to the time averages of a long run."""
    for tally in range(tallies.size):
        if tallies.kind[tally] == TIME_AVERAGE and sums.open[tally]:
            record(tallies, sums, tally, batch, length, state)


def end_never(tallies: Tallies, sums: Sums, tally: int) -> None:
    """Record that a total never ends. It takes the reward's sign, and is NaN once it has taken both."""
    sums.sums[tally] += -inf if sums.observed[tallies.value[tally]] < 0.0 else inf


def path_end(tallies: Tallies, sums: Sums, now: float, following: Flags) -> float:
    """Mark the tallies that will follow the path through its present stay; returns until when."""
    end = now
    for tally in range(tallies.size):
        stopped = sums.observed[tallies.target[tally]] + sums.observed[tallies.avoid[tally]] > 0.0
        following[tally] = sums.open[tally] and not (stopped and tallies.start[tally] <= now)
        if following[tally]:
            end = max(end, tallies.start[tally] if stopped else tallies.time[tally])
    return end


def follow_moment(tallies: Tallies, sums: Sums, now: float, state: Floats) -> None:
    """Read the targets in a state that lasts no time, but is settled at this very moment."""
    for tally in range(tallies.size):
        if not sums.open[tally]:
            continue
        hit, barred = sums.observed[tallies.target[tally]], sums.observed[tallies.avoid[tally]]
        if hit + barred != hit + barred:
            mark_faulty(sums, tally, state)
        elif hit == 1.0 and tallies.start[tally] <= now * (1.0 + SAME_TIME):
            sums.sums[tally] += float(tallies.kind[tally] == REACH)
            sums.open[tally] = False
        elif barred == 1.0:
            sums.open[tally] = False


def follow_path(tallies: Tallies, sums: Sums, now: float, until: float, state: Floats, width: int) -> bool:
    """Record a stay from `now` to `until`; returns whether any tally is still open."""
    any_open = False
    for tally in range(tallies.size):
        if not sums.open[tally]:
            continue
        kind, time, start = tallies.kind[tally], tallies.time[tally], tallies.start[tally]
        hit, barred = sums.observed[tallies.target[tally]], sums.observed[tallies.avoid[tally]]
        over = until == inf or time < until * (1.0 - SAME_TIME)
        if hit + barred != hit + barred:
            # One of the two conditions is undefined, which is NaN.
            mark_faulty(sums, tally, state)
        elif kind == REACH:
            counts = hit == 1.0 and start < until * (1.0 - SAME_TIME) + float(start == 0.0)
            if counts and not (barred == 1.0 and now < start * (1.0 - SAME_TIME)):
                sums.sums[tally] += 1.0
            over = over or counts or barred == 1.0
        elif (kind == TOTAL or kind == COUNT) and hit == 1.0:
            over = True
        elif kind == TOTAL and min(until, time) == inf:
            end_never(tallies, sums, tally)
        elif kind == TOTAL:
            record(tallies, sums, tally, 0, max(0.0, min(until, time) - now), state)
        elif kind == AT and over:
            record(tallies, sums, tally, 0, 1.0, state)
            for i in range(width):
                sums.found_at[i] = min(sums.found_at[i], state[i])
                sums.found_at[width + i] = max(sums.found_at[width + i], state[i])
        if over:
            sums.open[tally] = False
        any_open = any_open or sums.open[tally]
    return any_open
