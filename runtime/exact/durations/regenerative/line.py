"""A duration's distribution from samples of its transform F along one line Re s = σ, by the Fourier series

    Σ exp(-2 σ L n) f(t + 2 L n) = (exp(σ t) / L) Re Σ F(σ + iπk / L) exp(iπk t / L) / s^j,

with the first term halved (Abate and Whitt, 1995). For j = 0, f is the density; for j = 1, the distribution
function; and so on. The samples serve every time t from about L / 12 to L / 2.5.

The line lies a little to the right of a tilt -θ at which F is finite. By the bound of Chernoff (1952), the
tail on that side of t is at most F(-θ) exp(-θ t). Both the other periods and the rounding are small against
that bound, so a far tail keeps its digits if θ is chosen to make the bound tight (Choudhury and Whitt, 1997).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sojourn.compiler.markov.graph import Numbers
from sojourn.grammar.base import cost
from sojourn.grammar.base.array_types import Floats
from sojourn.runtime.exact.durations.regenerative.fixed import FixedEnds
from sojourn.runtime.exact.durations.regenerative.panels import Reach
from sojourn.runtime.exact.durations.regenerative.transform import Transform
from sojourn.runtime.exact.regenerative.laplace import series
from sojourn.runtime.exact.regenerative.laplace.filon import DAMPED, POINT_SECONDS
from sojourn.runtime.exact.regenerative.laplace.spectrum import Contour, Terms
from sojourn.runtime.linear.vector import EPSILON

LEAST_STRETCH, MOST_STRETCH = 2.5, 12.0
"""Of L over t. With less, rounding is magnified over 900 times; with more, a new line needs fewer terms."""
_DAMPING = 34.0
"""Against the bound, each period is damped by so many e-folds: to 2e-15."""
_LATER_PERIODS = 1.01
"""All the periods add less than this times the first of them."""
_CLEAR = 4.0
"""Of -σ L. The period before t then counts 3,000 times less than t itself."""
_UNDERFLOW = 600.0
"""exp(-_UNDERFLOW) is near the end of the floats."""
_STEP_ROUNDINGS = 8
"""The noise of a duration of one step, in roundings of its transform."""
_MOST_TERMS = 60_000
_FURTHER_SECONDS = 2.0
"""Nominal seconds for the terms that only sharpen an answer."""


class Series(NamedTuple):
    """What is asked of a line."""

    time: float
    integrations: int
    """j."""
    least_frequency: float
    """Below this, a quiet band does not show that the higher ones are quiet."""
    may_break: bool
    atoms: FixedEnds
    """Those that are taken out of the transform."""


class Sum(NamedTuple):
    """The series' value."""

    value: float
    error: float
    """From the terms that were not summed, from rounding, and from the tables."""
    highest_frequency: float
    is_settled: bool = False
    """Whether the terms that were not summed add as little as was asked, or as rounding can show."""


def plain_damping(half_period: float) -> float:
    """σ for a line with no tilt."""
    return _DAMPING / (2 * half_period)


def is_clear_of_zero(half_period: float, tilt: float) -> bool:
    """Whether the line is so far left of 0 that the earlier periods are damped well."""
    return (tilt - plain_damping(half_period)) * half_period >= _CLEAR


def reach_of(half_period: float, tilt: float, depth: float) -> Reach:
    """The tables that a line needs.

    A life that ends after t changes nothing up to t. So unless the tail itself is bounded, lives are cut off
    where the discount has made the cut invisible, and no sooner than twice the latest time.
    """
    damping = plain_damping(half_period) - tilt
    if tilt > 0:
        return Reach(depth, max(tilt, damping))
    latest = half_period / LEAST_STRETCH
    return Reach(depth, damping, max(DAMPED / damping, min(2 * latest, _UNDERFLOW / damping)))


class Line:
    """The samples for one half-period L and one tilt θ, which are kept for later times."""

    def __init__(self, transform: Transform, half_period: float, tilt: float) -> None:
        self.half_period = half_period
        self.tilt = tilt
        self.reach = transform.reach
        self._transform = transform
        self.damping = plain_damping(half_period) - tilt
        """σ. It keeps clear of 0, where an integral has its pole."""
        if abs(self.damping) * half_period < 1:
            self.damping = 1 / half_period
        self.tilted = self._transform.real(-tilt)
        """F(-θ). The line is of no use unless this is finite."""
        self._values: Numbers = np.empty(0, complex)
        self._noise: Floats = np.empty(0)
        self._lost = 0.0
        self._round_off = transform.round_off

    def serves(self, time: float) -> bool:
        """Whether the time is in its range."""
        return LEAST_STRETCH <= self.half_period / time <= MOST_STRETCH and 2 * time <= self.reach.longest

    def log_bound(self, time: float) -> float:
        """The logarithm of Chernoff's bound."""
        return math.log(self.tilted) - self.tilt * time if self.tilted else -math.inf

    def other_periods(self, time: float) -> float:
        """What they add to a function that Chernoff's bound holds for."""
        return _LATER_PERIODS * math.exp(self.log_bound(time) - _DAMPING)

    def lost_by(self, time: float) -> float:
        """Chernoff's bound on the durations that have passed a cut-off by then. Call `summed` first."""
        return self._lost * math.exp(self.damping * time) if self.damping > 0 else math.inf

    def _relative_error(self) -> float:
        """What the tables' own errors, which are the same at every frequency, do to a value.

        They act as rounding does at frequency 0, but as a change of the model, which the sum does not
        magnify.
        """
        size = abs(self._values[0])
        return (
            self._round_off * max(1.0, float(self._noise[0] / (_STEP_ROUNDINGS * EPSILON * size)))
            if size
            else 0.0
        )

    def summed(self, wanted: Series, allowed: Callable[[float], float]) -> Sum:
        """Adds terms until their error is `allowed` for the value, or is rounding, or they cost too much."""
        contour = Contour(self.half_period / wanted.time, _DAMPING)
        needed = 2 * wanted.least_frequency * self.half_period / math.pi
        count = max(series.fewest_terms(contour), needed)
        most = min(_MOST_TERMS, max(series.GROWTH**2 * count, _FURTHER_SECONDS / self._transform.seconds))
        best = Sum(0.0, math.inf, 0.0)
        while count <= most and not best.is_settled:
            terms = self._terms(wanted, math.ceil(count))
            value, unsettled, rounding = (
                float(x[0]) for x in series.summed(terms, count, contour, wanted.may_break)
            )
            # A value that had settled stays so while it moves by no more than it was allowed to.
            moved = abs(value - best.value)
            if math.isinf(unsettled) and moved <= best.error:
                unsettled = best.error + moved
            error = unsettled + rounding + self._relative_error() * abs(value)
            is_settled = unsettled <= max(allowed(value), series.NOISE_FLOOR * rounding)
            best = Sum(value, error, math.pi * count / self.half_period, is_settled)
            count *= series.GROWTH
        return best

    def _terms(self, wanted: Series, count: int) -> Terms:
        numbers = np.arange(count)
        frequencies = numbers.astype(np.float64) * (math.pi / self.half_period)
        if count > len(self._values):
            samples = self._transform.at(self.damping, frequencies[len(self._values) :])
            if not len(self._values):
                self._lost = float(abs(samples.lost[0]))
            self._values = np.append(self._values, samples.values)
            self._noise = np.append(self._noise, samples.noise)
        s = self.damping + 1j * frequencies
        weights = np.exp(s * wanted.time) / self.half_period / s**wanted.integrations
        weights[0] /= 2
        atoms, atoms_noise = _transformed(wanted.atoms, s)
        values = (self._values[:count] - atoms) * weights
        noise = (self._noise[:count] + atoms_noise) * np.abs(weights)
        noise += EPSILON * np.abs(s * wanted.time * values)
        return Terms(numbers, values[:, None], noise[:, None], np.abs(values)[:, None], np.zeros(1))


def _transformed(atoms: FixedEnds, s: Numbers) -> tuple[Numbers, Floats]:
    """The atoms' transform along a line, and by how much it may differ from their part of the samples."""
    cost.charge(len(s) * len(atoms.times) * POINT_SECONDS, "taking the atoms out of a transform")
    values, noise = np.zeros(len(s), complex), np.zeros(len(s))
    for time, weight, error in zip(*atoms, strict=True):
        waves = np.exp(math.log(weight) - s * time)
        values += waves
        noise += np.abs(waves) * (error / weight + EPSILON * (np.abs(s) * time - math.log(min(weight, 1))))
    return values, noise
