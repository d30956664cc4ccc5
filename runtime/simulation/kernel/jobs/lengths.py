"""Kernels that count the length of a duration as it ends.

A function of the length that is constant between some *marks*, as every chance is, needs only the number of
lengths at each mark and in each gap. So any number of points of a tail cost one binary search. Other
functions are evaluated, and summed or put in a sketch.
"""

import math
from math import inf
from typing import NamedTuple, Protocol

from sojourn.compiler.codegen.queues import QueueCode
from sojourn.grammar.base.array_types import Floats, Longs
from sojourn.runtime.simulation.kernel.jobs.sketches import Sketches, add_value
from sojourn.runtime.simulation.kernel.tallies import HISTOGRAM_WARM_UP, SAME_TIME

ENDED, SUM, SQUARES, LONGEST, MOMENT_FIELDS = range(5)
"""For the finite lengths of one watch after the warm-up: their number, sum, sum of squares, and greatest."""
_LEAST_SLACK, _MOST_SLACK = 1e-13, 1e-9
"""A length is a sum of many rounded stays, so it may miss a constant by the first share of itself. Cycles of
constant clocks slip by a few ulps of the time, which is allowed for up to the second."""


class DurationCode(QueueCode, Protocol):
    """The generated code for the durations that a run watches."""

    is_long_run: bool
    has_owners: bool
    has_watches: bool
    has_stays: bool
    has_sketches: bool

    def ends(self, watch: int, place: float, s: Floats, p: Floats) -> float:
        """Whether the state ends the duration, for a job at this place: 1, 0 or NaN."""

    def last_place(self, watch: int, s: Floats, p: Floats) -> float:
        """A place behind which the state ends no stay. It may be NaN, which bounds nothing."""

    def weigh(self, watch: int, duration: float, p: Floats, values: Floats) -> None:
        """Fill in two values for each of the watch's terms: its own, and whether its `given` holds."""


class Lengths(NamedTuple):
    """What one run has counted of its durations."""

    first_mark: Longs
    """By watch, with one more entry to close the last. Likewise `first_term`."""
    marks: Floats
    """They rise within each watch."""
    cells: int
    counts: Floats
    """By batch and watch: for each mark the lengths in the gap below it and at it, and those above all."""
    unit_count: int
    units: Floats
    """The model's constant times."""
    terms: int
    first_term: Longs
    sketch: Longs
    """By term: the number of its sketch, or -1 if it is summed."""
    values: Floats
    sums: Floats
    """By batch, then by term."""
    undefined_at: Floats
    """By term: a length at which it had no value, or -1."""
    moments: Floats
    sketches: Sketches


def record_length(
    code: DurationCode, lengths: Lengths, constants: Floats, watch: int, batch: int, length: float, now: float
) -> None:
    """Count a duration that is kept. It is given the constant length that it has but for rounding, if any."""
    slack = 0.0
    if 0.0 < length < inf:
        slack = min(max(SAME_TIME * now, _LEAST_SLACK * length), _MOST_SLACK * length)
        for unit in range(lengths.unit_count):
            times = length / lengths.units[unit]
            if times * _MOST_SLACK < 1.0:
                multiple = math.floor(times + 0.5) * lengths.units[unit]
                length = multiple if abs(length - multiple) <= slack else length
    mark = _first_mark_from(lengths, watch, length - slack)
    is_at_mark = mark < lengths.first_mark[watch + 1] and lengths.marks[mark] <= length + slack
    if is_at_mark:
        length = lengths.marks[mark]
    lengths.counts[batch * lengths.cells + 2 * mark + watch + int(is_at_mark)] += 1.0
    is_warm = batch >= HISTOGRAM_WARM_UP or not code.is_long_run
    if is_warm and length < inf:
        moments = lengths.moments[watch * MOMENT_FIELDS :]
        moments[ENDED] += 1.0
        moments[SUM] += length
        moments[SQUARES] += length * length
        moments[LONGEST] = max(moments[LONGEST], length)
    _add_terms(code, lengths, constants, watch, batch, length, is_warm)


def _first_mark_from(lengths: Lengths, watch: int, length: float) -> int:
    low: int = lengths.first_mark[watch]
    high: int = lengths.first_mark[watch + 1]
    while low < high:
        middle = (low + high) // 2
        if lengths.marks[middle] < length:
            low = middle + 1
        else:
            high = middle
    return low


def _add_terms(
    code: DurationCode, lengths: Lengths, constants: Floats, watch: int, batch: int, length: float,
    is_warm: bool,
) -> None:  # fmt: skip
    code.weigh(watch, length, constants, lengths.values)
    for term in range(lengths.first_term[watch], lengths.first_term[watch + 1]):
        value, given = lengths.values[2 * term], lengths.values[2 * term + 1]
        if given == 0.0:
            continue
        if math.isnan(value + given) or (math.isinf(value) and length < inf):
            lengths.undefined_at[term] = length
        elif lengths.sketch[term] < 0:
            lengths.sums[batch * lengths.terms + term] += value
        elif code.has_sketches and is_warm:
            add_value(lengths.sketches, lengths.sketch[term], value)
