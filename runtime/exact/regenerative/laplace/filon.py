"""Integrals over a general time X with survival function S, discounted at s = a + iω:

    ending:  E[exp(-s X) g(X)],        spending:  ∫ exp(-s x) S(x) g(x) dx.

On each panel everything but exp(-iωx) is replaced by its Legendre series, whose integrals against that are
spherical Bessel functions. So one set of points serves every frequency (Filon, 1928; Bakhvalov and
Vasil'eva, 1968). The panels are fine enough for the law, for the damping, and for g(x) = exp(Q x).
"""

import copy
import math
from typing import NamedTuple, assert_never

import numpy as np
from numpy.polynomial import legendre
from scipy import special

from sojourn.compiler.ir.distributions import Constant, Density, GeneralLaw, Pick
from sojourn.compiler.markov.graph import Numbers
from sojourn.grammar.base.array_types import Floats, Longs
from sojourn.grammar.base.refusals import NotCovered
from sojourn.runtime.exact.regenerative.jumps import check_jumps

ORDER = 20
"""Points in a panel."""
FULL_TAIL = 13.0
"""A law is followed to this many normal deviations: a tail of 1e-38."""
SHORT_TAIL = 9.5
"""A tail of 1e-21, for where long times are costly."""
DAMPED = 42.0
"""exp(-DAMPED) counts as nothing in a transform."""
_PLAIN_ANGLE = 4.0
"""Up to this angle over half a panel, Gauss's rule is exact to rounding without Filon's weights."""
_LUMPED = 1e-21
"""Times near 0 are taken as 0 where their mass times their length, against the horizon, is below this."""
_NARROW = 1.0
"""A density is narrow if it is no wider than this, against the time at which it begins."""
_WIDE = 1e4
"""A density is wide if it ends this many times later than it begins. Only then is its start lumped at 0."""
_HALVINGS = 0.5 ** np.arange(1, 100)
_PANEL_MOVES = 3
"""The first panels span this many moves at the fastest rate."""
PANEL_DAMPING = 4
"""The damping falls by at most this many e-folds within a panel."""
_MOST_GROWTH = 0.7
"""No later panel is longer than this share of the time at which it starts."""
_PANEL_NODES = 6
"""That share is also at most this over the number of nodes, so that a panel holds under two radians."""
POINT_SECONDS = 1e-7
"""The nominal cost of one point's weights at one frequency."""
POINTS, WEIGHTS = legendre.leggauss(ORDER)
_DEGREES = np.arange(ORDER)
TO_SERIES = (_DEGREES[:, None] + 0.5) * legendre.legvander(POINTS, ORDER - 1).T * WEIGHTS
TO_RIGHT = -legendre.legval(POINTS, legendre.legint(TO_SERIES, lbnd=1))
"""From values at the points to the integrals from each point to the panel's right end."""


class DiscountedTime:
    """Quadrature points and weights for one law and one damping a."""

    def __init__(
        self, law: GeneralLaw, damping: float, rate: float, nodes: float = math.inf, tail: float = FULL_TAIL
    ) -> None:
        """Q has so many `nodes`, and leaves none faster than `rate`."""
        low, end = extent(law, damping, tail)
        edges = _edges(law, low, end, damping, rate, nodes)
        self._halves = np.diff(edges) / 2
        self._middles = edges[:-1] + self._halves
        times = self._middles[:, None] + self._halves[:, None] * POINTS
        match law:
            case Constant():
                density, survival = np.zeros_like(times), np.ones_like(times)
                self._atom = (end, float(end == law.mean))
            case Density():
                density, survival, head = _density_and_survival(law, times, self._halves, low, end)
                self._atom = (0.0, head)
            case Pick():
                raise NotCovered.at(None, "a transform is not inverted across the values that a time picks")
            case _:
                assert_never(law)
        scale = self._halves[:, None] * np.exp(-damping * times)
        self._integrands = (density * scale, survival * scale)
        self._damping = damping
        self.times: Floats = np.append(self._atom[0], times)
        """The first is that of an atom: a constant time, or the lump at 0."""
        self._early = int(np.searchsorted(self._middles, low)) if end - low < _NARROW * low else 0
        """The panels before a narrow law's density begins."""

    @property
    def seconds(self) -> float:
        """The nominal cost of one frequency."""
        return len(self.times) * POINT_SECONDS

    def pieces(self) -> list["Piece"]:
        """Parts whose sum is the whole. A narrow density is one of its own, with its delay taken out."""
        count = len(self._middles)
        if self._early in (0, count):
            return [Piece(self, np.arange(len(self.times)), 0.0)]
        centre = float(self._middles[self._early] + self._middles[-1]) / 2
        return [self._piece(0, self._early, 0.0), self._piece(self._early, count, centre)]

    def _piece(self, first: int, last: int, origin: float) -> "Piece":
        """The panels from `first` up to `last`. Only the first piece keeps the atom's mass."""
        part = copy.copy(self)
        points = np.append(0, np.arange(1 + first * ORDER, 1 + last * ORDER))
        part.times = self.times[points]
        part._halves = self._halves[first:last]
        part._middles = self._middles[first:last] - origin
        part._integrands = (self._integrands[0][first:last], self._integrands[1][first:last])
        part._atom = (0.0, 0.0) if first else self._atom
        return Piece(part, points, origin)

    def weights(self, frequencies: Floats) -> tuple[Numbers, Numbers]:
        """By frequency and point: the weights of g for ending, and for spending."""
        waves = wave_weights(frequencies, self._middles, self._halves)
        ending, spending = ((waves * each).reshape(len(frequencies), -1) for each in self._integrands)
        time, mass = self._atom
        atom = mass * np.exp(-(self._damping + 1j * frequencies) * time)
        return np.column_stack([atom, ending]), np.column_stack([np.zeros(len(atom)), spending])


class Piece(NamedTuple):
    """Some of the points. Their weights lack the factor exp(-iω `origin`), and so change slowly with ω."""

    time: DiscountedTime
    points: Longs
    origin: float


def wave_weights(frequencies: Floats, middles: Floats, halves: Floats) -> Numbers:
    """By frequency, panel and point: the weights for an integral against exp(-iωx), over the half-width."""
    angles = frequencies[:, None] * halves
    waves = np.empty((*angles.shape, ORDER), complex)
    plain = angles <= _PLAIN_ANGLE
    waves[plain] = WEIGHTS * np.exp(-1j * angles[plain, None] * POINTS)
    waves[~plain] = (2 * (-1j) ** (_DEGREES % 4) * _bessels(angles[~plain])) @ TO_SERIES
    waves *= np.exp(-1j * frequencies[:, None] * middles)[:, :, None]
    return waves


def _bessels(angles: Floats) -> Floats:
    """The spherical Bessel functions of each degree, by recurrence for the angles where that is stable."""
    values = np.empty((ORDER, len(angles)))
    values[0] = np.sin(angles) / angles
    values[1] = (values[0] - np.cos(angles)) / angles
    for n in range(1, ORDER - 1):
        values[n + 1] = (2 * n + 1) / angles * values[n] - values[n - 1]
    low = angles < ORDER
    values[:, low] = special.spherical_jn(_DEGREES[:, None], angles[low])
    return values.T


def extent(law: GeneralLaw, damping: float, tail: float) -> tuple[float, float]:
    """Where the density's panels begin and end, if it is followed to the normal score `tail`."""
    if not isinstance(law, Density):
        end = min(law.atoms[-1], DAMPED / damping)
        return end, end
    low, high = law.time_at(np.array([-FULL_TAIL, tail])).tolist()
    end = min(high, DAMPED / damping)
    # A narrow law keeps its whole lower tail, of which a tiny chance at an early time is made.
    if law.is_flat or law.support[0] > 0 or low > end / _WIDE:
        return min(low, end), end
    shorter = end * _HALVINGS
    lumped = special.ndtr(law.score_at(shorter)) * shorter < _LUMPED * min(law.mean, 1 / damping)
    return float(shorter[lumped.argmax()]), end


def _edges(law: GeneralLaw, low: float, end: float, damping: float, rate: float, nodes: float) -> Floats:
    """The ends of panels from 0 to `end`, on each of which the density, exp(-a x) and exp(Q x) are smooth."""
    marks = [low, end]
    if isinstance(law, Density) and not law.is_flat and low < end:
        marks += law.kinks
        marks += law.time_at(np.arange(-FULL_TAIL, FULL_TAIL)).tolist()
        marks += np.geomspace(low, end, 2 + int(math.log2(end / low))).tolist()
    growth = panel_growth(nodes)
    if not growth:
        check_jumps(rate * end)
    edges = [0.0]
    for mark in sorted(mark for mark in marks if low <= mark <= end):
        while edges[-1] < mark:
            x = edges[-1]
            edges.append(min(mark, x + min(panel_width(x, rate, growth), PANEL_DAMPING / damping)))
    return np.array(edges)


def panel_growth(nodes: float) -> float:
    """The share of its start that a late panel may span: n nodes turn by at most n / π radians per e-fold."""
    return min(_MOST_GROWTH, _PANEL_NODES / nodes)


def panel_width(start: float, rate: float, growth: float) -> float:
    """How far exp(Q x) is smooth from this time on. Its fronts are as wide as sqrt(x / rate)."""
    return max(_PANEL_MOVES / rate, 2 * math.sqrt(start / rate), growth * start) if rate else math.inf


def _density_and_survival(
    law: Density, times: Floats, halves: Floats, low: float, end: float
) -> tuple[Floats, Floats, float]:
    """Both at the points, and the mass below the panels.

    Survival is the density's own integral, so that no mass is lost.
    """
    inside = times[:, ORDER // 2] > low
    density = np.zeros_like(times)
    if not inside.any():
        return density, np.ones_like(times), 0.0
    with np.errstate(all="ignore"):
        first, last = law.score_at(np.array([low, end])).tolist()
        # A point may round to an end of the support, where the density can be 0.
        logs = law.log_density(times[inside])
    head = float(special.ndtr(first))
    tail = float(special.ndtr(-last))
    density[inside] = np.exp(logs - logs.max())
    body = float(special.ndtr(last)) - head
    density *= body / ((density @ WEIGHTS) @ halves)
    masses = (density @ WEIGHTS) * halves
    later = tail + np.append(np.cumsum(masses[:0:-1])[::-1], 0.0)
    return density, later[:, None] + halves[:, None] * (density @ TO_RIGHT), head
