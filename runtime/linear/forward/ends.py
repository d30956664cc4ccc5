"""An end of a stretch at which a factor is infinite, as a Weibull hazard is at 0.

Steps close in on it, and a last *sliver* is crossed with each factor replaced by its mean. That is exact
while only the edges of one factor fire, since it merely changes the clock. So the error is at most the chance
that another edge fires in the sliver, and some second edge too.

A mean comes from the law b + c x^e through the values at three distances x from the end, and its error from
the same law further out. If e <= -1 the integral is endless, and the factor acts until no mass is left.
"""

import math
from typing import NamedTuple

import numpy as np

from sojourn.grammar.base.array_types import Flags, Floats
from sojourn.runtime.linear.forward.system import System
from sojourn.runtime.linear.vector import EPSILON, NEGLIGIBLE

_WIDEST, _NARROWEST = 2.0**-20, 2.0**-44
"""A sliver's share of the room that there is, at most; and of the time, at least, to hold some floats."""
_LEAST_WIDTH = 1e-250
_NARROWING = 16
_FURTHER = 256
"""The second law is fitted so many times further out."""
_BORDERLINE = 1e-9
"""An exponent within this of -1, or within its own error, counts as -1."""
_MARGIN = 4
"""On a difference between the two laws."""
_SAME_LAW = 1e-3
"""Two endless factors whose ratio changes by less than this are the same but for a multiple."""
_E_FOLDS = 100
"""An endless factor acts for so many mean stays in its slowest node, and two more for each node."""


class Sliver(NamedTuple):
    """The part of a stretch next to a singular end."""

    width: float
    integrals: Floats
    """By factor."""
    doubts: Floats
    """By factor, the error of the integral for the purpose of a reward."""
    is_endless: Flags
    error: float
    """In mass."""


def sliver_at(system: System, end: float, room: float, allowed: float) -> Sliver | None:
    """None if the end is regular. `room` leads from it into the stretch, and is negative at a right end."""
    if np.isfinite(system.at(np.array([end]))).all():
        return None
    least = max(_NARROWEST * abs(end), _LEAST_WIDTH)
    # At a power of two, the distance from the end is exact.
    width = 2.0 ** math.floor(math.log2(min(max(_WIDEST * abs(room), least), abs(room))))
    best = None
    while best is None or (width >= least and _badness(best, system) > allowed):
        with np.errstate(all="ignore"):
            sliver = _sliver(system, end, math.copysign(width, room))
        if best is None or _badness(sliver, system) < _badness(best, system):
            best = sliver
        width /= _NARROWING
    return best


def _badness(sliver: Sliver, system: System) -> float:
    doubts = sliver.doubts[system.moving :]
    badness = sliver.error + float(doubts[np.isfinite(doubts)].sum())
    return math.inf if math.isnan(badness) else badness


def _sliver(system: System, end: float, reach: float) -> Sliver:
    width = abs(reach)
    distances = np.array([1, 2, 4, _FURTHER, 2 * _FURTHER, 4 * _FURTHER])
    values = system.at(end + reach * distances)
    exponents, means = _law(values[:, :3], 1.0)
    far_exponents, far_means = _law(values[:, 3:], 1 / _FURTHER)
    uncertainty = np.clip(_MARGIN * np.abs(exponents - far_exponents), _BORDERLINE, 0.1)
    is_endless = (far_exponents + 1 <= uncertainty) & ~np.isfinite(system.at(np.array([end]))[:, 0])
    # Times are rounded, so the steps next to the sliver see the factor a little to one side.
    noises = _MARGIN * EPSILON * abs(end) * np.abs(values[:, 0] - values[:, 1])
    doubts = np.where(is_endless, 0.0, _MARGIN * width * np.abs(means - far_means) + noises)
    integrals = np.where(
        is_endless, values[:, 0] * _endless_time(system, values[:, 0], is_endless), width * means
    )
    if not system.moving:
        return Sliver(width, integrals, np.where(is_endless, np.inf, doubts), is_endless, 0.0)

    main = int(np.argmax(system.strengths * integrals[: system.moving]))
    any_firing = min(float(system.exits(integrals).max()), 1.0)
    other_firing = float(system.exits(np.where(np.arange(system.count) == main, 0, integrals)).max())
    error = _MARGIN * other_firing * any_firing + 2 * float(system.exits(doubts).max())
    # A reward is misplaced in time only if mass moves, and as far as it drifts from the main factor.
    ratios = values[:, [0, 3]] / values[main, [0, 3]]
    drifts = np.nan_to_num(np.abs(ratios[:, 1] / ratios[:, 0] - 1), nan=1.0)
    doubts += np.abs(integrals) * np.minimum(2 * any_firing, _MARGIN * drifts)
    doubts[is_endless & ~((drifts < _SAME_LAW) & is_endless[main])] = np.inf
    return Sliver(width, integrals, doubts, is_endless, min(error, 2.0))


def _law(values: Floats, distance: float) -> tuple[Floats, Floats]:
    """From values at x = 1, 2 and 4: the exponent, and the mean up to x = `distance`."""
    near, far = values[:, 1] - values[:, 0], values[:, 2] - values[:, 1]
    exponents = np.log2(far / near)
    # A factor that hardly changes has no law but its slope, and a logarithm is the limit as e goes to 0.
    is_flat = ~np.isfinite(exponents) | (np.abs(near) <= _BORDERLINE * np.abs(values[:, 0]))
    exponents = np.where(is_flat, 1.0, exponents)
    exponents[exponents == 0] = NEGLIGIBLE
    rise = (np.expm1(exponents * math.log(distance)) - exponents) / (1 + exponents)
    return exponents, values[:, 0] + near * rise / np.expm1(exponents * math.log(2))


def _endless_time(system: System, values: Floats, is_endless: Flags) -> float:
    """For how long the endless factors act, at these values."""
    exits = system.exits(np.where(is_endless, values, 0.0))
    return (_E_FOLDS + 2 * system.size) / float(exits[exits > 0].min(initial=math.inf))
