"""The moments of a passage from every start, by way of its cumulants.

A passage from y to an end is the sum of independent passages over the stretches between, so its nth cumulant
is the integral of a density c_n from that end to y. Put the cumulants' series into the backward equation for
the mean of exp(s T), and compare powers of s. With V as in `Conditioned`, that gives

    c_1' = 2/b - V' c_1,    c_n' = sum over 0 < j < n of C(n, j) c_j c_(n-j) - V' c_n.

This is Kac's recursion for the moments, in a form that has only positive terms. A moment is infinite exactly
where the integral for a density diverges at the far end.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from sojourn.grammar.base import cost
from sojourn.grammar.base.array_types import Flags, Floats, Longs
from sojourn.runtime.diffusion.panels.integral import RESOLVED
from sojourn.runtime.diffusion.panels.legendre import (
    EPSILON,
    QUADRATURE_ROUNDING,
    TINY,
    TO_INTEGRAL_SERIES,
    WEIGHTS,
    Panels,
    Samples,
    cuts,
    inwards,
    log_sum,
    series_at,
)
from sojourn.runtime.diffusion.panels.mesh import refusal
from sojourn.runtime.diffusion.panels.tails import Ladder, Tail
from sojourn.runtime.diffusion.scale_speed.conditioned import Conditioned, Profile
from sojourn.runtime.diffusion.scale_speed.passage import Passage

_MOST_ROUNDS = 40
"""Of halving: enough for a layer of 1e-12 of a panel. What is still rough then counts in the error."""
_MOST_PANELS = 40_000
"""Beyond those of the potential. They follow a density up and down through some 10,000 e-folds."""
_PANEL_SECONDS, _PRODUCT_SECONDS = 8e-6, 2e-7
"""For one panel: of solving for a density, and of one product in its source."""
_UNDECIDED = "this moment is infinite, or converges too slowly to tell"

_Logs = tuple[Floats, Floats]
"""The logarithms of positive numbers, and their relative errors."""


class Moment:
    """A `Reward`: from each start, the mean of T^order over the paths that finish at one of `sides`.

    An end that takes the process and is not the only such must have a ladder, since h vanishes there.
    """

    stepped = rounds = False

    def __init__(self, passage: Passage, sides: Sequence[int], order: int) -> None:
        self._passage = passage
        self._cumulants = {side: _Cumulants(passage, side, order) for side in sides}
        self.is_finite = all(each.count == order for each in self._cumulants.values())
        self.rests_on_trend = any(each.rests_on_trend for each in self._cumulants.values())

    def from_start(self) -> tuple[float, float]:
        """Its logarithm, and its relative error."""
        parts = []
        for side, cumulants in self._cumulants.items():
            logs, errors = _moment(cumulants.at_start, (1,))
            log_chance, error = self._passage.log_chance(side)
            parts.append((logs + log_chance, errors + error))
        logs, errors = _sum(parts)
        return float(logs[0]), float(errors[0]) + QUADRATURE_ROUNDING

    @property
    def jumps(self) -> Floats:
        return np.empty(0)

    @cached_property
    def marks(self) -> Floats:
        return np.unique(np.concatenate([each.edges for each in self._cumulants.values()]))

    def step_counts(self, panels: Panels) -> Floats:
        return np.zeros(len(panels))

    def steps(self, panels: Panels) -> Floats:
        return np.empty(0)

    def sample(self, panels: Panels) -> Samples:
        owner, places = panels.within(self._passage.potential.edges)
        parts = []
        for side, cumulants in self._cumulants.items():
            logs, errors = _moment(cumulants.at(panels), places.shape)
            log_chances, chance_errors = self._passage.chances_from(side, owner, places.clip(-1, 1))
            parts.append((logs + log_chances, errors + chance_errors[:, None]))
        logs, errors = _sum(parts)
        return Samples(logs, np.ones(logs.shape), errors.max(axis=1))

    def at(self, x: float) -> float:
        point = np.array([x])
        return float(np.exp(self.sample(Panels(point, point)).logs[0, 0]))

    def past(self, ladder: Ladder) -> None:
        """The moment is known only on the mesh."""


class _Cumulants:
    """Of the passage to one end, given that it finishes there: the first `count`, which are finite."""

    def __init__(self, passage: Passage, side: int, order: int) -> None:
        self._passage = passage
        self._side = side
        self.edges = passage.potential.edges
        self.rests_on_trend = False
        """Whether what lies past a ladder may count."""
        densities = self._resolved_densities(order) if order else []
        self.count = len(densities)
        # From here on, arrays run from the finish outwards.
        self._outwards = slice(None, None, inwards(side))
        self._log_half = np.log(Panels.between(self.edges).half[self._outwards, 0])
        self._densities = [Profile(*(np.flip(array) for array in each)) for each in densities]
        self._at_edges = [self._running_integral(each) for each in self._densities]
        self.at_start = [self._from_start(row) for row in range(self.count)]

    def at(self, panels: Panels) -> list[_Logs]:
        """Each cumulant from the Gauss points of finer panels."""
        owner, places = panels.within(self.edges)
        owner = len(self.edges) - 2 - owner if self._side else owner
        places = inwards(self._side) * places.clip(-1, 1)
        cumulants = []
        for density, (logs, errors) in zip(self._densities, self._at_edges, strict=True):
            inside = series_at(density.values[owner] @ TO_INTEGRAL_SERIES, places).clip(TINY)
            log_inside = np.log(inside) + (density.log_units + self._log_half)[owner, None]
            parts = [(logs[owner, None], errors[owner, None]), (log_inside, density.errors[owner, None])]
            cumulants.append(_sum(parts))
        return cumulants

    def _resolved_densities(self, order: int) -> list[Profile]:
        """Split panels until V, the sources and the densities are all polynomials on each."""
        model = self._passage.mesh.model
        most = len(self.edges) + _MOST_PANELS
        rounds = 0
        while len(self.edges) <= most:
            seconds = order * (_PANEL_SECONDS + order * _PRODUCT_SECONDS)
            cost.charge(len(self.edges) * seconds, "the moments of a passage")
            process = Conditioned(self._passage, self._side, self.edges)
            if self._split(process, process.pieces()):
                continue
            if not process.is_solvable:
                break
            densities, rough, is_decided = _densities(process, order)
            rounds += 1
            if rounds < _MOST_ROUNDS and self._split(process, 1 + rough.astype(int)):
                continue
            if not is_decided:
                raise refusal(model, _UNDECIDED)
            self.rests_on_trend = process.feels_tail
            return densities
        raise refusal(model, "the noise is too small beside the drift for this moment of a passage")

    def _split(self, process: Conditioned, pieces: Longs) -> bool:
        """Whether any panel had room for the further edges."""
        pieces = pieces[process.order]
        rows = (pieces > 1) & process.panels.divisible
        count = len(self.edges)
        self.edges = np.union1d(self.edges, cuts(process.panels[rows], pieces[rows]))
        return len(self.edges) > count

    def _running_integral(self, density: Profile) -> _Logs:
        """From the finish to each edge."""
        units = density.log_units + self._log_half
        parts = units + np.log(density.values @ WEIGHTS)
        tail = self._past(density, self._side)
        logs = np.logaddexp.accumulate(np.append(tail.log_size, parts))
        rounding = logs[1:] + np.log(EPSILON * (1 + np.abs(logs[1:])))
        added = np.logaddexp(units + np.log(WEIGHTS.sum() * density.errors), rounding)
        errors = np.exp(np.logaddexp.accumulate(np.append(tail.log_size + np.log(tail.error), added)) - logs)
        return logs, np.where(logs == -math.inf, 0, errors)

    def _from_start(self, row: int) -> _Logs:
        """One cumulant. A start at the far end itself lies past that end's ladder."""
        mesh = self._passage.mesh
        logs, errors = self._at_edges[row]
        at_start = self.edges[self._outwards] == mesh.start
        beyond = Tail(-math.inf)
        if mesh.start != mesh.model.instance.initial[0]:
            beyond = self._past(self._densities[row], 1 - self._side)
        self.rests_on_trend |= bool(max(logs[0], beyond.log_size) > logs[at_start][0] + math.log(RESOLVED))
        return _sum([(logs[at_start], errors[at_start]), (np.r_[beyond.log_size], np.r_[beyond.error])])

    def _past(self, density: Profile, side: int) -> Tail:
        """A density's integral between an end and the mesh."""
        ladder = self._passage.mesh.ladders[side]
        if ladder is None:
            return Tail(-math.inf)
        parts = density.log_units + self._log_half + np.log(density.values @ WEIGHTS)
        error = float(density.errors[self._outwards][-side])
        tail = ladder.tail(Panels.between(self.edges), parts[self._outwards])
        if not tail.log_size < math.inf:
            raise refusal(self._passage.mesh.model, _UNDECIDED)
        return tail._replace(error=tail.error + error)


def _densities(process: Conditioned, order: int) -> tuple[list[Profile], Flags, bool]:
    """Those that are finite, the panels that are too coarse, and whether the next is sure to be infinite."""
    densities: list[Profile] = []
    rough = np.zeros(len(process.panels), bool)
    while len(densities) < order:
        solved = process.solve(_source(densities) if densities else process.inverse_variance)
        if isinstance(solved, Tail):
            return densities, rough, solved.log_size == math.inf
        densities.append(solved[0])
        rough |= solved[1]
    return densities, rough, True


def _source(densities: list[Profile]) -> Profile:
    """That of the next density."""
    order = len(densities) + 1
    pairs = list(zip(densities, reversed(densities), strict=True))
    binomials = [math.log(math.comb(order, j)) for j in range(1, order)]
    logs = np.array([one.log_units + other.log_units for one, other in pairs]) + np.c_[binomials]
    units = log_sum(logs, axis=0)
    shares = np.exp(logs - units)
    values = np.einsum("jp,jpx->px", shares, [one.values * other.values for one, other in pairs])
    errors = np.array([one.errors + other.errors + one.errors * other.errors for one, other in pairs])
    tops = values.max(axis=1)
    relative = (shares * errors).sum(axis=0) / tops + EPSILON * np.abs(units)
    return Profile(units + np.log(tops), values / tops[:, None], relative)


def _moment(cumulants: list[_Logs], shape: tuple[int, ...]) -> _Logs:
    """The highest that they give: m_n is the sum over j of C(n - 1, j) k_(j+1) m_(n-1-j)."""
    moments: list[_Logs] = [(np.zeros(shape), np.zeros(shape))]
    for order in range(len(cumulants)):
        terms = []
        for j, (logs, errors) in enumerate(cumulants[: order + 1]):
            lower, lower_errors = moments[order - j]
            terms.append((math.log(math.comb(order, j)) + logs + lower, errors + lower_errors * (1 + errors)))
        moments.append(_sum(terms))
    return moments[-1]


def _sum(terms: list[_Logs]) -> _Logs:
    total = log_sum(np.array(np.broadcast_arrays(*(logs for logs, _ in terms))), axis=0)
    level = np.where(total == -math.inf, 0, total)
    errors = sum(np.exp(logs - level) * each for logs, each in terms)
    return total, errors + EPSILON * np.abs(level)
