"""Composite Gauss-Legendre panels over a clock's own time, and the edges on which its law is smooth."""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from scipy import special

from sojourn.compiler.ir.distributions import Density
from sojourn.compiler.markov.graph import Numbers
from sojourn.compiler.markov.process import GeneralClock
from sojourn.grammar.base.array_types import Floats
from sojourn.runtime.exact.regenerative.laplace import filon
from sojourn.runtime.exact.regenerative.laplace.filon import ORDER, POINTS, TO_RIGHT, TO_SERIES, WEIGHTS
from sojourn.runtime.linear.vector import EPSILON

_E_FOLDS = 5.0
"""A tail falls by about so many within one panel, which leaves its Legendre series exact to rounding."""
_CENTRAL_SCORES = (0.0, 1.0, 2.0)
_LUMPED = 1e-17
"""Times near 0 are taken as 0 if their mass times their length is this share of the same for `scale`."""
_EARLY = 1e-4
"""Below this share of `scale` nothing but the density changes, and each panel may be four times the last."""
_QUARTERINGS = 0.25 ** np.arange(60)
_SMOOTH = 1e-13
"""A piece of a density is one panel if its last Legendre coefficients are this share of the first."""
_LONGEST = 1e100
"""Times the mean. No tail is followed further, so that products of a few times stay within the floats."""
_DENSITY_ROUNDINGS = 4
"""A narrow density is evaluated at rounded times, and is off by so many roundings over its relative width."""


class Reach(NamedTuple):
    """How far lives are followed, and for which discounts."""

    depth: float
    """Whatever is less likely in one life than a normal score above this is left out."""
    damping: float = 0.0
    """The panels resolve exp(-a y) and exp(a y) up to this a."""
    longest: float = math.inf
    """A life that lasts longer is cut off."""


def chance_beyond(depth: float) -> float:
    """The chance of a normal score above `depth`. Nothing less likely than that is followed."""
    return float(special.ndtr(-depth))


class Panels:
    """The points and weights of a rule with `ORDER` points between each two edges."""

    def __init__(self, edges: Floats) -> None:
        self.edges = edges
        self.halves = np.diff(edges) / 2
        self.middles = edges[:-1] + self.halves
        self.times: Floats = (self.middles[:, None] + self.halves[:, None] * POINTS).ravel()
        self.weights: Floats = (self.halves[:, None] * WEIGHTS).ravel()

    def with_ends(self) -> Floats:
        """The points, between the first edge and the last."""
        return np.concatenate([self.edges[:1], self.times, self.edges[-1:]])

    def waves(self, frequencies: Floats) -> Numbers:
        """By frequency and point: the weights for an integral against exp(-iωx), by Filon's method."""
        weights = filon.wave_weights(frequencies, self.middles, self.halves) * self.halves[:, None]
        return weights.reshape(len(frequencies), -1)

    def to_the_end(self, values: Floats) -> Floats:
        """From a row of values at each point to their integrals from that point to the last edge."""
        by_panel = values.reshape(len(self.halves), ORDER, -1) * self.halves[:, None, None]
        masses = WEIGHTS @ by_panel
        later = np.zeros_like(masses)
        later[:-1] = np.cumsum(masses[:0:-1], axis=0)[::-1]
        return np.asarray(later[:, None] + TO_RIGHT.T @ by_panel).reshape(values.shape)


def lagrange_weights(places: Floats, weights: Floats) -> Floats:
    """Turns each row's rule, at places within [-1, 1], into one at the Gauss points by interpolation."""
    return np.asarray(np.einsum("rp,rpd->rd", weights, legendre.legvander(places, ORDER - 1)) @ TO_SERIES)


class ResolvedDensity:
    """A density between the normal scores -`depth` and `depth`, with edges between which it is smooth.

    Its survival function is its own integral, so that no mass is lost between the two.
    """

    def __init__(self, law: Density, depth: float, scale: float) -> None:
        """`scale` is the shortest time that is of interest for its own sake."""
        self.law = law
        self._log_factor = 0.0
        with np.errstate(all="ignore"):
            self.edges = _edges(law, depth, min(scale, law.mean))
            self.head = float(special.ndtr(law.score_at(self.edges[:1]))[0])
            """The chance of a time before the first edge, which is taken as 0."""
            panels = Panels(self.edges)
            self._log_factor = -float(law.log_density(panels.times).max())
        masses = (self.density(panels.times) * panels.weights).reshape(-1, ORDER).sum(axis=1)
        factor = (1 - self.head) / masses.sum()
        self._log_factor += math.log(factor)
        self._later = np.append(np.cumsum(factor * masses[::-1])[::-1], 0.0)

    def density(self, times: Floats) -> Floats:
        """It is 0 outside the edges."""
        inside = (self.edges[0] < times) & (times < self.edges[-1])
        values = np.zeros(times.shape)
        with np.errstate(divide="ignore"):
            values[inside] = np.exp(self.law.log_density(times[inside]) + self._log_factor)
        return values

    def survival(self, times: Floats) -> Floats:
        """The integral of `density` from each time on."""
        times = np.clip(times, self.edges[0], self.edges[-1])
        following = np.searchsorted(self.edges, times)
        halves = (self.edges[following] - times) / 2
        within = self.density((times + halves)[..., None] + halves[..., None] * POINTS) @ WEIGHTS
        return np.asarray(self._later[following] + halves * within)

    def excess(self, time: float) -> float:
        """The integral of `survival` from this time on."""
        panels = Panels(np.append(time, self.edges[self.edges > time]))
        return float(panels.weights @ ((panels.times - time) * self.density(panels.times)))


class FollowedTime:
    """A clock's time, as far as it is followed, in the clock's own units."""

    def __init__(self, clock: GeneralClock, reach: Reach) -> None:
        law, speed = clock.law, float(clock.speed.max())
        self._damping = reach.damping / speed
        self.resolved = None
        self._edges = np.array([law.mean])
        self.round_off = 0.0
        if isinstance(law, Density):
            self.resolved = ResolvedDensity(
                law, reach.depth, 1 / self._damping if self._damping else math.inf
            )
            self._edges = self.resolved.edges
            self.round_off = _DENSITY_ROUNDINGS * EPSILON / math.sqrt(law.scv)
        self.last = float(self._edges[-1])
        self.end = min(self.last, reach.longest * speed)
        """Where a life is cut off, if that is before the `last` time of the law."""

    def panels(self, *marks: Floats) -> Panels:
        """From 0 to the end. They resolve the law and the discount, and also end at the marks."""
        even = np.linspace(0, self.end, 2 + int(self.end * self._damping / filon.PANEL_DAMPING))
        return Panels(np.unique(np.clip(np.concatenate([even, self._edges, *marks]), 0, self.end)))

    def measures(self, panels: Panels) -> tuple[Floats, Floats, float]:
        """g and S at the points, where g has an atom at each end of the panels; and S at the end."""
        if self.resolved is None:
            is_whole = float(self.end == self.last)
            ending = np.append(np.zeros(len(panels.times) + 1), is_whole)
            return ending, np.pad(np.ones(len(panels.times)), 1), 1 - is_whole
        ending = np.concatenate([[self.resolved.head], self.resolved.density(panels.times), [0]])
        surviving = self.resolved.survival(np.append(panels.times, self.end))
        return ending, np.pad(surviving[:-1], 1), float(surviving[-1])


def _edges(law: Density, depth: float, scale: float) -> Floats:
    """Rising, from the first time that is followed to the last."""
    if law.support[1] < math.inf:
        pieces = np.unique([*law.support, *law.kinks])
        if _is_smooth_between(law, pieces):
            return pieces
    far = np.sqrt(2 * _E_FOLDS * np.arange(1, depth**2 / (2 * _E_FOLDS)))
    scores = np.concatenate([_CENTRAL_SCORES, far, [depth]])
    times = law.time_at(np.append(-scores, scores))
    low = law.support[0] or max(float(times.min()), _lumped_until(law, scale))
    high = min(float(times.max()), _LONGEST * law.mean)
    early = min(max(low, _EARLY * scale), high)
    # A tail that is a power of the time is resolved by its ratios alone, which take fewer panels.
    marks = [times[times > early], np.array(law.kinks), _geometric(low, early, 4), _geometric(early, high, 2)]
    if law.cdf(np.array([early]))[0] > law.cdf(np.array([early / 4]))[0] * math.exp(_E_FOLDS):
        marks.append(times)
    return np.unique(np.clip(np.concatenate(marks), low, high))


def _geometric(low: float, high: float, ratio: float) -> Floats:
    return np.geomspace(low, high, 1 + math.ceil(math.log(high / low, ratio)))


def _lumped_until(law: Density, scale: float) -> float:
    """Moving a mass by a length changes a transform by their product, times its argument."""
    times = scale * _QUARTERINGS
    moved = special.ndtr(law.score_at(times)) * times
    return float(times[np.argmax(moved <= _LUMPED * moved[0])]) if moved[0] else 0.0


def _is_smooth_between(law: Density, edges: Floats) -> bool:
    logs = law.log_density(Panels(edges).times).reshape(-1, ORDER)
    series = np.abs(np.exp(logs - logs.max()) @ TO_SERIES.T)
    return bool((series[:, ORDER // 2 :] <= _SMOOTH * series[:, :1]).all())
