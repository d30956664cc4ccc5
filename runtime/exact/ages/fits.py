"""Matrix-exponential times, P(X > t) = a exp(A t) b, that draw nearer to a general time as their order grows.

They obey the algebra of phase-type times, but their "rates" may be negative (Asmussen and Bladt, 1997). That
is what lets a few phases do the work of thousands. Both families project the flow of a clock's age on a few
functions: polynomials if the time is bounded, and otherwise the functions that matter most to that time.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, assert_never

import numpy as np
from numpy.polynomial import legendre

from sojourn.compiler.ir.distributions import Constant, Density, GeneralLaw, Law, Phases, Pick
from sojourn.grammar.base import cost
from sojourn.grammar.base.array_types import Floats

_MISFIT_POWER = 5
"""A bounded time has the misfit (2 / p)^5 at the order p. The answers gain from p^-1 to far more than that.
The 2 keeps every order clear of `FINEST_MISFIT`, near which a window would ask for no further gain."""
_DEGREE_POWER = 7
"""At degree d, an unbounded time is fitted to d^-7. Each of its phases gains more, so it leads."""
_RARE = 0.01
"""A time with less chance of beating the fastest move is fitted more finely, in proportion: rare failures
turn on its very shortest values."""
FINEST_MISFIT = 1e-12
"""The smaller eigenvalues of a Hankel operator are rounding."""
_PANEL_POINTS = 10
"""Of Gauss's rule, on panels over which the survival function changes little or is a smooth power."""
_EARLY_PANELS, _EARLY_RATIO = 14, 4.0
"""Panels shrink to 4^-14 of the bulk's towards 0, where the density may be singular."""
_BULK_DEVIATIONS = 6.0
"""So far past the mean, panels are a standard deviation wide. From there on, each is half as long again."""
_LAST_SCORE = 9.0
"""The tail that is left out has a chance of 1e-19. Its share of the mean counts towards the misfit."""
_MOST_PANELS = 120
"""A time that needs more is so narrow or so long-tailed that no affordable order would fit it."""
_KERNEL_ENTRY_SECONDS = 4e-7
"""For the survival function and density at one pair of points, and its share of the eigenvalues."""


class Fit(NamedTuple):
    """A stand-in for a general time, with the same mean."""

    phases: Phases
    misfit: float
    """How far it is from the time. It only ranks the fits of one time, and says what gain to expect."""


@dataclass(frozen=True)
class Polynomial:
    """A time of at most `length`, whose remainder is carried by polynomials on [0, length].

    This is the discontinuous Galerkin method of Lesaint and Raviart (1974) on one element. A fit of order p
    has the first p moments of the time. For a constant it is the Padé approximant [p - 1 / p] of exp(-s).
    """

    law: GeneralLaw
    length: float
    finest = range(0)
    """No order is beyond improvement."""

    def order_at(self, degree: int) -> int:
        """The number of phases at this step of the refinement."""
        return degree

    def fit(self, order: int) -> Fit:
        """In the orthonormal Legendre basis, A is minus the derivative, less the outflow at 0."""
        degrees = np.arange(order)
        norms = np.sqrt(2 * degrees + 1)
        gaps = degrees - degrees[:, None]
        derivative = 2 * np.outer(norms, norms) * ((gaps > 0) & (gaps % 2 == 1))
        at_zero = norms * (-1.0) ** degrees
        flow = -(derivative + np.outer(at_zero, at_zero)) / self.length
        times, chances = self._rule(order)
        start = chances @ legendre.legvander(2 * times / self.length - 1, order - 1) * norms
        # The phases are the values at Gauss's points, to which this orthogonal matrix leads.
        points, weights = legendre.leggauss(order)
        rotation = np.sqrt(weights / 2)[:, None] * legendre.legvander(points, order - 1) * norms
        phases = _as_phases(rotation @ start, rotation @ flow @ rotation.T, np.sqrt(weights / 2))
        return Fit(phases, (2 / order) ** _MISFIT_POWER)

    def _rule(self, order: int) -> tuple[Floats, Floats]:
        """Times and chances that integrate polynomials of this order against the law."""
        match law := self.law:
            case Constant():
                return np.array([law.mean]), np.ones(1)
            case Pick():
                return np.array(law.values), np.array(law.chances)
            case Density():
                times, weights = _gauss(np.unique([*law.support, *law.kinks]), order + _PANEL_POINTS)
                weights = weights * np.exp(law.log_density(times))
                return times, weights / weights.sum()
            case _:
                assert_never(law)


class Balanced:
    """An unbounded time with a smooth density, by balanced truncation (Moore, 1981).

    With S for the survival function, the Hankel operator has the kernel S(x + y). A fit of order p keeps its
    p largest eigenvalues. It is stable, and the transform of S is off by at most twice the sum of the others,
    at every frequency (Glover, 1984). So no narrow peak, singular density or long tail goes unseen.

    A race against a far quicker move turns on the very shortest times, which weigh little in that bound. So
    the misfit also counts the error in the chance of beating the `fastest` rate of the model.
    """

    def __init__(self, law: Density, edges: Floats, fastest: float) -> None:
        self._law = law
        self._fastest = fastest
        times, weights = _gauss(edges, _PANEL_POINTS)
        cost.charge(_KERNEL_ENTRY_SECONDS * len(times) ** 2, "fitting phases to a general time")
        roots = np.sqrt(weights)
        sums = np.add.outer(times, times)
        kernel = law.survival(sums.ravel()).reshape(sums.shape)
        values, vectors = np.linalg.eigh(kernel * np.outer(roots, roots))
        ranks = np.argsort(-np.abs(values))
        values = values[ranks]
        survival = law.survival(times)
        unresolved = abs(float(weights @ survival) / law.mean - 1)
        floor = max(unresolved, FINEST_MISFIT)
        values = values[np.abs(values) > floor * law.mean / 100]
        self._sizes = np.abs(values)
        self._misfits = np.maximum(np.append(np.cumsum(self._sizes[::-1])[::-1], 0) / law.mean, floor)
        """By order, from 0."""
        self.finest = range(max(2, int(self._misfits.argmin())), len(values) + 1)
        """The orders whose misfits are no more than the rounding in making them."""
        basis = vectors[:, ranks[: len(values)]] * roots[:, None] / np.sqrt(self._sizes)
        signs = np.sign(values)
        self._flow = -(basis.T @ _density(law, sums.ravel()).reshape(sums.shape) @ basis) * signs
        self._ones = survival @ basis
        self._start = self._ones * signs
        self._best_chance = self._chance_to_win(len(values))

    def order_at(self, degree: int) -> int:
        """The number of phases at this step of the refinement."""
        rarity = min(1.0, abs(self._best_chance) / _RARE)
        wanted = max(rarity * float(degree) ** -_DEGREE_POWER, self._misfits[-1])
        return max(2, int(np.argmax(self._misfits <= wanted)))

    def fit(self, order: int) -> Fit:
        """The start is moved as little as gives a total chance of 1, and the right mean and variance."""
        flow, ones, start = self._flow[:order, :order], self._ones[:order], self._start[:order]
        law = self._law
        moments = [ones]
        for _ in range(min(2, order - 1)):
            moments.append(np.linalg.solve(-flow * law.mean, moments[-1]))
        wanted = np.array([1, 1, (1 + law.scv) / 2])[: len(moments)]
        # In these units, the length of a change is the root mean square of what it does to S.
        units = 1 / np.sqrt(self._sizes[:order])
        conditions = np.array(moments)
        start = start + units * np.linalg.lstsq(conditions * units, wanted - conditions @ start)[0]
        race = abs(self._chance_to_win(order) - self._best_chance)
        return Fit(_as_phases(start, flow, ones), max(float(self._misfits[order]), race))

    def _chance_to_win(self, order: int) -> float:
        """E[exp(-s X)] = 1 - s a (s I - A)^-1 b, at the fastest rate."""
        shifted = np.eye(order) - self._flow[:order, :order] / self._fastest
        return float(1 - self._start[:order] @ np.linalg.solve(shifted, self._ones[:order]))


Family = Polynomial | Balanced


def family_of(law: Law, fastest: float) -> Family | None:
    """None for a time that no few phases fit: one with a power tail, or that is extremely narrow or wide."""
    assert isinstance(law, GeneralLaw)
    if not isinstance(law, Density):
        return Polynomial(law, law.atoms[-1])
    if law.support[1] < math.inf:
        return Polynomial(law, law.support[1])
    if law.breaks or law.tail_index < math.inf:
        return None
    edges = _panel_edges(law)
    if edges is None:
        return None
    family = Balanced(law, edges, fastest)
    return family if family.finest else None


def _panel_edges(law: Density) -> Floats | None:
    """Panels on which S(x + y) is smooth in x for every y, or None if they would be too many."""
    deviation = law.mean * math.sqrt(law.scv)
    width = min(deviation, law.mean)
    last = float(law.time_at(np.array([_LAST_SCORE]))[0])
    edges = [0.0, *(width * _EARLY_RATIO ** np.arange(-_EARLY_PANELS, 1))]
    while edges[-1] < last:
        if len(edges) > _MOST_PANELS:
            return None
        edges.append(edges[-1] + max(width, (edges[-1] - law.mean - _BULK_DEVIATIONS * width) / 2))
    return np.array(edges)


def _gauss(edges: Floats, points: int) -> tuple[Floats, Floats]:
    """The points and weights of Gauss's rule on each panel."""
    nodes, weights = legendre.leggauss(points)
    halves = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + halves * (1 + nodes)).ravel(), (halves * weights).ravel()


def _density(law: Density, times: Floats) -> Floats:
    """`log_density` lacks a constant, which is found from the chance of a stretch around the median."""
    edges = law.time_at(np.linspace(0, 1, _PANEL_POINTS))
    points, weights = _gauss(edges, 2 * _PANEL_POINTS)
    peak = law.log_density(edges[:1])
    scale = -np.diff(law.survival(edges[[0, -1]])) / (weights @ np.exp(law.log_density(points) - peak))
    density: Floats = scale * np.exp(law.log_density(times) - peak)
    return density


def _as_phases(start: Floats, flow: Floats, ones: Floats) -> Phases:
    """The time a exp(A t) b, with its basis scaled so that b is a column of ones.

    A basis that mixed the phases would lose the digits of the slow ones to the fast.
    """
    generator = flow * ones / ones[:, None]
    return Phases(start * ones, generator - np.diag(generator.diagonal()), -generator.sum(axis=1))
