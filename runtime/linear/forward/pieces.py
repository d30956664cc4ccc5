"""Replaces the factors over a short time by polynomials, which are all that a step sees of them.

A factor is interpolated at Chebyshev points, and is *resolved* if the upper half of its coefficients is down
to rounding (Trefethen, 2013). The polynomial must also agree with the *scouts*, which are values from all
over the stretch and ever closer to its ends, so that a long piece does not pass over a pulse.
"""

import functools
from typing import NamedTuple

import numpy as np

from sojourn.grammar.base import cost
from sojourn.grammar.base.array_types import Flags, Floats, Longs
from sojourn.grammar.base.refusals import NotCovered
from sojourn.runtime.linear.forward.system import System
from sojourn.runtime.linear.vector import EPSILON, NEGLIGIBLE

DEGREE = 16
_POINTS = 2 * DEGREE
_SCOUTS, _MOST_SCOUTED = 1024, 4_000_000
"""The scouts that are evenly spread. There are fewer if their values would be more than the second number."""
_HALVINGS = 40
"""Scouts near an end halve their distance from it so many times."""
_ROUNDING = 4 * EPSILON
"""A coefficient below this share of the factor is rounding."""
_NOISE = 16 * EPSILON
"""The rounding in a factor, as a share of the terms in its formula, which may cancel."""
_LOUDEST_NOISE = 1e-6
"""Coefficients that level off above this share of the factor are not taken for rounding."""
_LEVEL = 8
"""Coefficients have levelled off if the third quarter is within this factor of the fourth."""
_VALUES_A_COEFFICIENT = 32
"""A polynomial may miss a scout by this many times the last coefficient that was dropped."""
_UNEVEN = 1e3
"""A factor that falls this far below its peak is not matched there to its own digits. That counts at the
beginning and at the times asked for, where a small result may come from that part of the piece alone."""
_SHORT, _TINY = 2.0**-4, 2.0**-30
"""A piece that is the first share of the time is not cut for a blur that rounding in the formula explains.
One that is the second is not cut for being uneven."""
_LARGEST = 1e250
"""A factor can still be multiplied by a weight and a time."""
_SECONDS_A_VALUE, _CALLS = 2e-8, 12


class Piece(NamedTuple):
    """The factors from one time to another, as polynomials in the fraction of the way."""

    width: float
    series: Floats
    """A row of Chebyshev coefficients for each factor."""
    degrees: Longs
    peaks: Floats
    """By factor, the largest absolute value."""
    blurs: Floats
    """By factor, how far the polynomial may be off. It is 0 where that is rounding in the factor's value."""

    @classmethod
    def constant(cls, width: float, values: Floats) -> "Piece":
        """The piece on which the factors have these values."""
        count = len(values)
        return cls(width, values[:, None], np.zeros(count, np.int64), np.abs(values), np.zeros(count))

    def at(self, fractions: Floats) -> Floats:
        """A row for each factor and a column for each fraction."""
        return self.series @ _chebyshev(fractions, self.series.shape[1])

    def powers(self) -> Floats:
        """A row for each factor, with the coefficients of the powers of the fraction."""
        terms = self.series.shape[1]
        return self.series @ _to_powers()[:terms, :terms]


class Fitter:
    """Makes the pieces between two times."""

    def __init__(self, system: System, begin: float, end: float, asked: Floats) -> None:
        self._system = system
        self._asked = np.append(begin, asked[asked > begin])
        span = end - begin
        count = int(np.clip(_MOST_SCOUTED // max(system.count, 1), _POINTS, _SCOUTS))
        near = span * 0.5 ** np.arange(1, _HALVINGS)
        even = begin + span * (np.arange(count) + 0.5) / count
        times = np.concatenate([even, begin + near, end - near, [begin, end]])
        cost.charge(len(times) * system.count * _SECONDS_A_VALUE, "evaluating rates that vary")
        values = system.at(times)
        sizes = np.abs(values[:, :count])
        if not (sizes < _LARGEST).all():
            raise not_smooth()
        self._terms = np.maximum(1.0, np.median(sizes, axis=1))
        """By factor, a guess at the size of the terms in its formula."""
        totals = span * sizes[system.moving :].mean(axis=1)
        self._strengths = np.append(2 * system.strengths, 1 / (totals + NEGLIGIBLE))
        """By factor, the error for a unit of error in its integral: in mass, or as a share of a reward."""
        order = np.argsort(times)
        self._times, self._scouts = times[order], values[:, order]
        self.seconds = _CALLS * cost.CALL_SECONDS + _POINTS * system.count * _SECONDS_A_VALUE
        """The nominal cost of one fit."""

    def fit(self, begin: float, end: float, allowed: float) -> Piece | None:
        """The piece, or None if it is too long. The blur of a factor may cause an error of `allowed`."""
        width = end - begin
        values = self._system.at(begin + width * _fractions())
        if not (np.abs(values) < _LARGEST).all():
            return None
        peaks = np.abs(values).max(axis=1)
        # Without the first value, a constant has no other coefficient than its own, not even by rounding.
        series = (values - values[:, :1]) @ _to_series()
        series[:, 0] += values[:, 0]
        sizes = np.abs(series)
        misses = self._misses(begin, end, series)
        tails = np.maximum(sizes[:, DEGREE + 1 :].max(axis=1), misses / _VALUES_A_COEFFICIENT)
        coarseness = max(abs(begin), abs(end)) / width
        noises = _NOISE * np.maximum(peaks, self._terms) * (1 + coarseness)
        is_level = tails <= _LEVEL * sizes[:, -DEGREE // 2 :].max(axis=1)
        is_quiet = tails <= np.minimum(noises, max(_LOUDEST_NOISE, _NOISE * coarseness) * peaks)
        is_resolved: Flags = (tails <= _ROUNDING * peaks + NEGLIGIBLE) | (is_level & is_quiet)

        # A factor that is not resolved is replaced by its mean, and all the rest of it is blur.
        dropped = np.where(is_resolved, np.maximum(_ROUNDING * peaks, _LEVEL / 2 * tails), np.inf)
        degrees = ((sizes > dropped[:, None]) * np.arange(_POINTS)).max(axis=1)
        asked = _within(self._asked, begin, end)
        lows = np.abs(series @ _chebyshev((self._asked[asked] - begin) / width, _POINTS))
        is_uneven = _UNEVEN * lows.min(axis=1, initial=np.inf) < peaks
        blurs = np.where(is_resolved, is_uneven * _ROUNDING * peaks, sizes[:, 1:].sum(axis=1) + misses)
        if blurs.any():
            is_faint = blurs * width * self._strengths <= allowed
            is_noise = (blurs <= noises) & (coarseness * np.where(is_resolved, _TINY, _SHORT) >= 1)
            if not (is_faint | is_noise).all():
                return None
        terms = degrees.max(initial=0) + 1
        kept = series[:, :terms] * (np.arange(terms) <= degrees[:, None])
        return Piece(width, kept, degrees, peaks, blurs)

    def _misses(self, begin: float, end: float, series: Floats) -> Floats:
        """By factor, how far the interpolant is from the scouts."""
        inside = _within(self._times, begin, end)
        fitted = series @ _chebyshev((self._times[inside] - begin) / (end - begin), _POINTS)
        misses: Floats = np.abs(fitted - self._scouts[:, inside]).max(axis=1, initial=0)
        return np.where(np.isnan(misses), np.inf, misses)


def not_smooth() -> NotCovered:
    """The refusal for factors that no piece can follow."""
    return NotCovered.at(
        None, "a rate or reward grows past the limit on number size, or is not smooth in time"
    )


def _within(times: Floats, begin: float, end: float) -> slice:
    return slice(times.searchsorted(begin), times.searchsorted(end, side="right"))


def _chebyshev(fractions: Floats, terms: int) -> Floats:
    """A row for each Chebyshev polynomial of the interval from 0 to 1, at these points."""
    return np.cos(np.arange(terms)[:, None] * np.arccos(2 * fractions - 1))


@functools.cache
def _fractions() -> Floats:
    return np.cos(np.pi * (np.arange(_POINTS) + 0.5) / (2 * _POINTS)) ** 2


@functools.cache
def _to_series() -> Floats:
    """The discrete cosine transform. Its angles are reduced as whole numbers, which keeps their digits."""
    multiples = np.outer(2 * np.arange(_POINTS) + 1, np.arange(_POINTS)) % (4 * _POINTS)
    transform: Floats = np.cos(np.pi * multiples / (2 * _POINTS)) * 2 / _POINTS
    transform[:, 0] /= 2
    return transform


@functools.cache
def _to_powers() -> Floats:
    """Row k holds the coefficients of the k-th Chebyshev polynomial, by its recurrence."""
    table = np.zeros((DEGREE + 1, DEGREE + 1))
    table[0, 0] = 1
    table[1, :2] = -1, 2
    for k in range(2, DEGREE + 1):
        table[k] = 4 * np.roll(table[k - 1], 1) - 2 * table[k - 1] - table[k - 2]
    return table
