"""The error of a series of answers from ever better fits.

The answers approach their limit from both sides and in uneven steps, so two that agree show nothing. One is
instead compared with all those of a *window*, which reaches back until every fit was many times worse. If the
answers of its later half lie much closer than those of the whole, they are gaining as the fits predict, and
the whole spread is taken for the error. That is about the error of the window's first answer, not its last.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sojourn.runtime.exact.ages.fits import FINEST_MISFIT

_GAIN = 30.0
"""Of each fit over a window. For a bounded time that is a doubling of the order."""
_LEAST_STEPS = 3
"""In a window, so that a chance agreement would have to happen several times."""
_LATER_SHARE = 0.45
"""Of the spread, for the later half. An error like 1 / order, as at a kink, gives 0.41, and a drift 0.5."""
_MARGIN = 2.0
"""An error like 1 / order is as large as the spread itself."""
_KINK_MARGIN = 6.0
"""Beside a kink the error ripples, and a window may span only a crest. It is then up to five spreads."""
_LATER_MARGIN, _LEAST_MARGIN = 2.5, 0.5
"""For bounded times, whose fits gain evenly, and answers that all move one way. An error like 1 / order is
2.41 times the later half's spread. A share of the whole spread is kept, for a term that gains more slowly."""
_ROUNDING = 1e-10
"""Relative. Signed rates cancel, and all the fits of a time share the rounding in making them."""
_WAIT_SPREAD = 0.1
"""Relative. A wait that only the misfit ends changes by far more than this over a window."""


class Reading(NamedTuple):
    """A request's answer under one choice of fits."""

    value: float
    wait: float = 0.0
    """The mean time until the outcome is decided. Fits let through what bounded times forbid, and such a leak
    decides in the end however small it is. The value may then hold still, but this time does not."""
    lost: float = 0.0
    """How much the cut-offs, or the end of a fit's tail, may have changed the value."""
    is_at_a_kink: bool = False
    """Whether it may be read at one moment, which these fits cannot tell from a kink of a bounded time."""


class Limit(NamedTuple):
    """The best of the answers, with its position."""

    value: float
    error: float
    last: int


def window_start(misfits: Sequence[Sequence[float]]) -> int | None:
    """The first step of the window that ends at the last one. `misfits` is by step and by time."""
    last = np.array(misfits[-1])
    for first in reversed(range(len(misfits) - _LEAST_STEPS)):
        if ((np.array(misfits[first]) >= _GAIN * last) | (last <= _GAIN * FINEST_MISFIT)).all():
            return first
    return None


def limit(readings: Sequence[Reading], misfits: Sequence[Sequence[float]], is_even: bool) -> Limit | None:
    """The answer with the least error, or None if no window shows convergence.

    `is_even` if all the fits are of bounded times.
    """
    limits = [_limit_at(readings, misfits[: last + 1], is_even) for last in range(len(readings))]
    return min(filter(None, limits), key=lambda each: each.error, default=None)


def _limit_at(readings: Sequence[Reading], misfits: Sequence[Sequence[float]], is_even: bool) -> Limit | None:
    """For the window that ends with `misfits`. Later readings count too, so that none can contradict it."""
    first, last = window_start(misfits), len(misfits) - 1
    if first is None:
        return None
    value, wait, lost, _ = readings[last]
    values, waits, *_ = np.array(readings[first:]).T
    distances = np.abs(values - value)
    spread = distances.max()
    rounding = _ROUNDING * abs(value)
    later = distances[(last - first + 1) // 2 :].max()
    if later > max(_LATER_SHARE * spread, rounding) or np.abs(waits - wait).max() > _WAIT_SPREAD * wait:
        return None
    error = _MARGIN * spread
    if readings[first].is_at_a_kink:
        error = _KINK_MARGIN * spread
    elif is_even and len(np.unique(np.sign(np.diff(values)))) == 1:
        error = max(_LATER_MARGIN * later, _LEAST_MARGIN * spread)
    return Limit(value, float(error + rounding + lost), last)
