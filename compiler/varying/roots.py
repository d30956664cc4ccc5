"""Every time at which smooth functions meet a level or turn, for many functions at once.

Intervals are split until their enclosures show the function to be monotone there, or clear of the level. A
monotone run holds each level between its ends just once, so no root is missed, however narrow its window.
"""

from typing import Literal, NamedTuple, assert_never

import numpy as np

from sojourn.compiler.markov.graph import runs
from sojourn.compiler.markov.vanishing import Indices
from sojourn.compiler.varying.enclosures import enclosure
from sojourn.compiler.varying.smooth import Smooth, parts_of
from sojourn.grammar.base import cost
from sojourn.grammar.base.array_types import Flags, Floats
from sojourn.grammar.base.refusals import NotCovered

Level = Literal["zero", "whole", "sign"]
"""What a function meets: 0, or any whole number, be it only by touching; or a value that is below 0 by more
than round-off."""

MOST_INTERVALS = 2_000_000
"""That are searched at once, and roots that are found."""
_PARTS = 8
"""Into which an interval is split. It has as many floats in each, so 21 rounds reach any one of them."""
_FEWEST_FLOATS = 8
"""An interval that holds no more is a point."""
_SHARES = np.array([0.0, 0.1381966, 0.4142136, 0.7320508, 1.0])
"""Places in an interval that no simple period fits."""
_RISING, _FALLING, _CLEAR, _POINT = range(4)
_ENCLOSURE_SECONDS = 1e-7
"""For one operator on one interval."""
_ENCLOSURE_CALLS = 5
"""For one operator, in units of `cost.CALL_SECONDS`."""


class EndlessSwitches(NotCovered):
    """A term switches more often than can be followed. A shorter horizon may do."""

    @classmethod
    def refusal(cls) -> "EndlessSwitches":
        """With its message."""
        return cls.at(None, "the terms that read `time` switch too often to be followed")


class Points(NamedTuple):
    """Times, each with the row of its function. They are sorted by row, and then by time."""

    rows: Indices
    times: Floats


def roots(smooth: Smooth, left: Floats, right: Floats, level: Level) -> Points:
    """Where the function of each row meets the level, between its `left` and `right`, which are positive."""
    rows = np.flatnonzero(~_stays_at_level(smooth, left, right, level))
    knots = _knots(smooth, rows, left[rows], right[rows], level)
    values = _heights(smooth.rows(knots.rows), knots.times, level)
    is_last = np.diff(knots.rows, append=-1) != 0
    is_inner = ~is_last & ~np.roll(is_last, 1)
    touches = is_inner & (values == _nearest_level(values, level))
    spans = np.flatnonzero(~is_last)
    lower, upper = np.sort([values[spans], values[spans + 1]], axis=0)
    with np.errstate(invalid="ignore"):
        first, last = _levels_between(np.nextafter(lower, np.inf), np.nextafter(upper, -np.inf), level)
        counts = np.nan_to_num(np.maximum(last - first + 1, 0), posinf=np.inf)
    if counts.sum() > MOST_INTERVALS:
        raise EndlessSwitches.refusal()
    span, step = runs(counts.astype(int))
    start = spans[span]
    crossings = _crossings(
        smooth.rows(knots.rows[start]), knots.times[start], knots.times[start + 1], first[span] + step, level
    )
    return _sorted(
        np.append(knots.rows[touches], knots.rows[start]), np.append(knots.times[touches], crossings)
    )


def turns(smooth: Smooth, left: Floats, right: Floats) -> Points:
    """The ends of each row's interval, and the times between at which its function turns."""
    return _knots(smooth, np.arange(len(left)), left, right, None)


def _knots(smooth: Smooth, rows: Indices, left: Floats, right: Floats, level: Level | None) -> Points:
    """Times between which each function is monotone, or is clear of the level."""
    ends = rows, right
    done = [(rows[:0], left[:0], rows[:0])]
    while len(rows):
        if len(rows) > MOST_INTERVALS:
            raise EndlessSwitches.refusal()
        work = _ENCLOSURE_SECONDS * len(rows) + _ENCLOSURE_CALLS * cost.CALL_SECONDS
        cost.charge(work * len(parts_of(smooth.term)), "finding where the model switches")
        course = _course(smooth.rows(rows), left, right, level)
        floats = right.view(np.int64) - left.view(np.int64)
        is_open = (course == _POINT) & (floats > _FEWEST_FLOATS)
        done.append((rows[~is_open], left[~is_open], course[~is_open]))
        steps = floats[is_open, None] // _PARTS * np.arange(_PARTS)
        grid = np.column_stack([(left.view(np.int64)[is_open, None] + steps).view(float), right[is_open]])
        rows, left, right = rows[is_open].repeat(_PARTS), grid[:, :-1].ravel(), grid[:, 1:].ravel()
    rows, left, course = map(np.concatenate, zip(*done, strict=True))
    order = np.lexsort((left, rows))
    changes = order[np.diff((rows * (_POINT + 1) + course)[order], prepend=-1) != 0]
    return _sorted(np.append(rows[changes], ends[0]), np.append(left[changes], ends[1]))


def _course(smooth: Smooth, left: Floats, right: Floats, level: Level | None) -> Indices:
    """What is known of each function on its interval; `_POINT` if nothing is."""
    (low, high), (least, most) = enclosure(smooth, left, right)
    course = np.full(len(left), _POINT)
    if level:
        middle = (left + right) / 2
        value, noise = smooth.with_noise(middle)
        with np.errstate(all="ignore"):
            # The mean value form, which is the tighter on a short interval.
            reach = np.maximum(-least, most) * (right - middle)
            low, high = np.fmax(low, value - reach), np.fmin(high, value + reach)
            shift = 2 * noise if level == "sign" else 0
            first, last = _levels_between(low + shift - noise, high + shift + noise, level)
        course[(first > last) | ((low >= 0) & (level == "sign"))] = _CLEAR
    course[np.broadcast_to(most <= 0, course.shape)] = _FALLING
    course[np.broadcast_to(least >= 0, course.shape)] = _RISING
    return course


def _levels_between(low: Floats, high: Floats, level: Level) -> tuple[Floats, Floats]:
    """The first and the last level in each range. There is none if the first is the greater."""
    match level:
        case "whole":
            return np.ceil(low), np.floor(high)
        case "zero" | "sign":
            return np.where(low > 0, 1.0, 0.0), np.where(high >= 0, 0.0, -1.0)
        case _:
            assert_never(level)


def _nearest_level(values: Floats, level: Level) -> Floats:
    return np.round(values) if level == "whole" else np.zeros_like(values)


def _heights(smooth: Smooth, times: Floats, level: Level) -> Floats:
    """The values, with those that only round-off keeps from a level put on it or, for a sign, above it."""
    values, noise = np.broadcast_arrays(*smooth.with_noise(times), times)[:2]
    if level == "sign":
        return np.where(values < -2 * noise, values, np.maximum(values, np.finfo(float).tiny))
    nearest = _nearest_level(values, level)
    with np.errstate(invalid="ignore"):
        return np.where(np.abs(values - nearest) <= noise, nearest, values)


def _stays_at_level(smooth: Smooth, left: Floats, right: Floats, level: Level) -> Flags:
    """Whether each function is the level itself, as `x - x` is, whose enclosures would never be decided."""
    times = left + (right - left) * _SHARES[:, None]
    values = _heights(smooth, times, "zero" if level == "sign" else level)
    stays: Flags = (values == _nearest_level(values[0], level)).all(axis=0)
    return stays


def _crossings(smooth: Smooth, left: Floats, right: Floats, levels: Floats, level: Level) -> Floats:
    """The root in each bracket: by the secant if that meets it, as on a line, or else by bisection."""
    with np.errstate(all="ignore"):
        before, after = smooth.at(left) - levels, smooth.at(right) - levels
        times: Floats = left - before * ((right - left) / (after - before))
        # A second step mends the rounding of the first.
        times -= (smooth.at(times) - levels) * ((right - left) / (after - before))
        beside = [smooth.at(np.nextafter(times, end)) - levels for end in (left, right)]
        is_met = (beside[0] * beside[1] <= 0) & (beside[0] != beside[1]) & (left <= times) & (times <= right)
    rest = np.flatnonzero(~is_met)
    smooth, levels = smooth.rows(rest), levels[rest]

    def is_below(floats: Indices) -> Flags:
        moments = floats.view(float)
        values = _heights(smooth, moments, level) if level == "sign" else smooth.at(moments)
        below: Flags = values < levels
        return below

    low, high = left[rest].view(np.int64), right[rest].view(np.int64)
    rises = is_below(low)
    while (high - low > 1).any():
        cost.charge(cost.CALL_SECONDS + _ENCLOSURE_SECONDS * len(low), "finding where the model switches")
        middle = low + (high - low) // 2
        is_early = is_below(middle) == rises
        low, high = np.where(is_early, middle, low), np.where(is_early, high, middle)
    times[rest] = np.where(rises, high, low).view(float)
    return times


def _sorted(rows: Indices, times: Floats) -> Points:
    order = np.lexsort((times, rows))
    return Points(rows[order], times[order])
