"""Solves the Markov renewal equation V(t) = R(t) + ∫ K(da) V(t - a) (Kulkarni (1995), chapter 9).

V is by entry and column. It is found panel by panel, by collocation at a panel's start and its Radau points.
Over a panel of many episodes that tends to the Radau method for a differential equation, so a late time costs
little once the clocks' rhythm has died out. A panel is narrowed until its polynomial's last terms are small.
A pulse between two points would not show in those, but it is a step in the reward's total, which does.

With A for the atoms of the renewal measure and k for the density in K, an answer is then

    Σ A(x) [R(t - x) + ∫ k(a) V(t - x - a) da].

So the jumps are exact, and the errors of V count only on average.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from sojourn.compiler.markov.vanishing import Indices
from sojourn.grammar.base import cost
from sojourn.grammar.base.array_types import Floats
from sojourn.runtime.exact.semi_markov.curves import Curve, basis, closed_rule
from sojourn.runtime.exact.semi_markov.kernel import NUDGE, Kernel
from sojourn.runtime.linear.vector import EPSILON, VANISHING

_UNFELT = 1e-4
"""Of the error that is allowed: paths that could add less than this are left out."""
_NARROWEST = 100 * NUDGE
"""As a share of its time. Such a panel is taken as it is."""
_SURE_CORNER = 1e-4
"""A panel always ends at a corner of this size, and at a fainter one only if it must."""
_MOST_GROWTH = 4.0
"""Of a panel's width, from one to the next."""
_CORNER_POWER, _LEAST_SHARE = 4, 1e-3
"""Past a corner, the error falls as about this power of the width. No panel is cut to a smaller share."""
_NOISE, _MOST_NOISE = 20 * EPSILON, 1e-3
"""In a panel's last terms, for each episode that it spans, and in all."""
_BATCH = 16
"""Times whose integrals are taken at once."""
_STEP = "solving a renewal equation"
_CALLS = 60
"""Into NumPy, for one batch of integrals."""


class Accuracy(NamedTuple):
    """How finely to solve."""

    order: int
    tolerance: float
    """Relative."""
    floors: Floats
    """By column: a smaller value needs no digits of its own."""


class _Pieces(NamedTuple):
    """The stretches of a on which k(a) and V(t - a) are both polynomials, for some times t."""

    times: Indices
    kernel_panels: Indices
    panels: Indices
    products: Floats
    """The integral of the product of each two polynomials that are 1 at a point: those of k, then of V."""


class Renewal:
    """The solution up to the horizon, from a start by entry."""

    def __init__(self, kernel: Kernel, start: Floats, horizon: float, accuracy: Accuracy) -> None:
        self.kernel = kernel
        self.accuracy = accuracy
        self._rule = closed_rule(accuracy.order)
        self._known: dict[tuple[float, int], Floats] = {}
        self._gauss = legendre.leggauss(accuracy.order)
        sizes = np.abs(kernel.within.values).max(axis=(0, 1, 2))
        least = (
            _UNFELT * accuracy.tolerance * float((accuracy.floors / np.maximum(sizes, accuracy.floors)).min())
        )
        # A rare way on may lead to a far greater value, so each pair of entries keeps its own digits.
        later = np.cumsum(kernel.masses[::-1], axis=0)[::-1]
        felt = int((later > np.maximum(least * later[0], VANISHING)).any(axis=(1, 2)).sum())
        density = kernel.density
        self._density = Curve(density.rule, density.edges[: felt + 1], density.values[:felt])
        self._curve = Curve(self._rule, np.zeros(1), np.zeros((0, len(self._rule.points), *sizes.shape)))
        # With one constant time and no density, A is a single row of atoms, which is cheap to follow far.
        faintest = least if felt or len(kernel.atoms) > 1 else VANISHING
        self.times, self.chances = kernel.renewals(start, faintest * start.sum())
        """A."""
        if felt:
            self._march(horizon)

    def values(self, time: float, side: int = 1) -> Floats:
        """By column: the limit from the right or, with a side of -1, from the left."""
        if (time, side) not in self._known:
            self._known[time, side] = self._summed(time, side, self.kernel.within, self._curve)
        return self._known[time, side]

    def slopes(self, time: float) -> Floats:
        """By column, from the right. Where V jumps, the integral gains the jump times k."""
        if not len(self._curve.values):
            return self._summed(time, 1, self.kernel.within.slope(), self._curve)
        slopes = self._summed(time, 1, self.kernel.within.slope(), self._curve.slope())
        jumps = self._curve.jumps()
        for start, chances in zip(self.times, self.chances, strict=True):
            ages = time - start - self._curve.edges[:-1]
            near = (ages >= -NUDGE * time) & (ages < self._density.edges[-1] - NUDGE * time)
            densities = self._density.at(ages[near], np.full(near.sum(), NUDGE * time))
            slopes += np.einsum("i,eij,ejc->c", chances, densities, jumps[near])
        return slopes

    def _summed(self, time: float, side: int, within: Curve, curve: Curve) -> Floats:
        is_begun = self.times <= time * (1 + NUDGE)
        ages = np.maximum(time - self.times[is_begun], 0.0)
        values = within.at(ages, np.full(len(ages), side * NUDGE * time))
        for first in range(0, len(ages) if len(curve.values) else 0, _BATCH):
            batch = ages[first : first + _BATCH]
            pieces = self._pieces(np.subtract.outer(batch, curve.edges), np.diff(curve.edges))
            values[first : first + _BATCH] += self._integrals(pieces, curve.values, len(batch))
        return np.asarray(np.tensordot(self.chances[is_begun], values))

    def _march(self, horizon: float) -> None:
        """A corner is much like the one before, so the panel after it is tried at the width that did then."""
        corners, sizes = self.kernel.corners()
        sure = np.append(corners[sizes >= _SURE_CORNER], math.inf)
        edges = [0.0]
        values = np.zeros((1, len(self._rule.points), *self.kernel.within.values.shape[2:]))
        width = after_a_corner = self._typical_age()
        is_at_a_corner = True
        while edges[-1] < horizon:
            start = edges[-1]
            corner = sure[np.searchsorted(sure, start * (1 + _NARROWEST), "right")]
            end = min(corner, start + width)
            edges.append(horizon if end > horizon * (1 - _NARROWEST) else float(end))
            if len(edges) - 1 > len(values):
                values = np.concatenate([values, np.zeros_like(values)])
            while True:
                self._curve = Curve(self._rule, np.array(edges), values[: len(edges) - 1])
                excess = self._collocate(self._curve)
                if excess <= 1 or edges[-1] - start <= _NARROWEST * start:
                    break
                edges[-1] = self._earlier_end(start, edges[-1], excess, corners, sizes)
            growth = min(_MOST_GROWTH, (excess + EPSILON) ** (-1 / self.accuracy.order))
            width = max((edges[-1] - start) * growth, _NARROWEST * edges[-1])
            if is_at_a_corner:
                after_a_corner = width / 2 if excess > _UNFELT else width
            is_at_a_corner = edges[-1] == corner
            if is_at_a_corner:
                width = max(after_a_corner, _NARROWEST * edges[-1])

    def _earlier_end(self, start: float, end: float, excess: float, corners: Floats, sizes: Floats) -> float:
        """For a panel that was too wide: the greatest corner inside it, if there is one."""
        is_inside = (corners > start * (1 + _NARROWEST)) & (corners < end * (1 - _NARROWEST))
        if sizes[is_inside].max(initial=0.0) > self.accuracy.tolerance:
            return float(corners[is_inside][sizes[is_inside].argmax()])
        share = min(0.5, max(excess ** (-1 / _CORNER_POWER), _LEAST_SHARE))
        return start + (end - start) * share

    def _typical_age(self) -> float:
        """The end of the panel that holds most of k."""
        return float(self.kernel.density.edges[1 + self.kernel.masses.sum(axis=(1, 2)).argmax()])

    def _collocate(self, trial: Curve) -> float:
        """Fills in the last panel's values, and gives their error as a multiple of what is allowed."""
        points, entries, columns = trial.values.shape[1:]
        last = len(trial.values) - 1
        start, width = trial.edges[-2], trial.edges[-1] - trial.edges[-2]
        offsets = width * self._rule.points
        times = start + offsets
        nudges = NUDGE * times * np.where(offsets < width, 1, -1)
        first = max(int(np.searchsorted(trial.edges, start - self._density.edges[-1])) - 1, 0)
        edges = trial.edges[first:]
        pieces = self._pieces(np.add.outer(offsets, start - edges), np.diff(edges))
        trial.values[last] = 0
        known = self.kernel.within.at(times, nudges) + self._integrals(pieces, trial.values[first:], points)
        # By point and entry, twice: how V in this panel depends on itself.
        own = pieces.panels == last - first
        by_point = np.zeros((points, *self._density.values.shape[:2], points))
        by_point[pieces.times[own], pieces.kernel_panels[own]] = pieces.products[own]
        matrix = np.tensordot(by_point, self._density.values, ((1, 2), (0, 1))).transpose(0, 2, 1, 3)
        for age, chances in self.kernel.atoms.items():
            panels, weights = trial.located(times - age, nudges)
            known += chances @ np.einsum("tp,tpjc->tjc", weights, trial.values[panels])
            matrix += np.einsum("tp,ij->tipj", weights * (panels == last)[:, None], chances)
        size = points * entries
        work = 2 * by_point.size * entries**2 + size**3
        cost.charge(
            work / cost.DENSE_FLOPS + _CALLS * (1 + len(self.kernel.atoms)) * cost.CALL_SECONDS, _STEP
        )
        system = np.eye(size) - matrix.reshape(size, size)
        right = known.reshape(size, columns)
        solved = np.linalg.solve(system, right)
        solved += np.linalg.solve(system, right - system @ solved)
        trial.values[last] = solved.reshape(points, entries, columns)
        return self._excess(trial.values[last], width)

    def _excess(self, values: Floats, width: float) -> float:
        """An error counts by the chance that an episode ends within the panel's width of any given time."""
        last_terms = np.abs(np.tensordot(self._rule.coefficients[-2:], values, 1)).max(axis=0)
        masses = self.kernel.masses.sum(axis=2)
        shares = np.minimum(1, width / np.diff(self.kernel.density.edges))[:, None]
        chance = float((masses * shares / np.maximum(masses.max(axis=0), VANISHING)).max())
        episodes = 1 + abs(values[-1, :, -1] - values[0, :, -1]).max()
        allowed = self.accuracy.tolerance / chance + min(_NOISE * episodes, _MOST_NOISE)
        excess = float((last_terms / np.maximum(np.abs(values).max(axis=0), self.accuracy.floors)).max())
        return excess / allowed if math.isfinite(excess) else math.inf

    def _pieces(self, distances: Floats, widths: Floats) -> _Pieces:
        """`distances` has by time how long ago each edge of V's panels was, which have these widths."""
        density = self._density
        own = np.broadcast_to(density.edges, (len(distances), len(density.edges)))
        cuts = np.hstack([own, distances])
        order = np.argsort(cuts, axis=1, kind="stable")
        cuts = np.take_along_axis(cuts, order, axis=1)
        kernel_panels = np.cumsum(order < own.shape[1], axis=1)[:, :-1] - 1
        panels = len(widths) - np.cumsum(order >= own.shape[1], axis=1)[:, :-1]
        is_inside = (kernel_panels >= 0) & (kernel_panels < len(density.values))
        is_inside &= (panels >= 0) & (panels < len(widths)) & (np.diff(cuts) > 0)
        times = np.nonzero(is_inside)[0]
        kernel_panels, panels = kernel_panels[is_inside], panels[is_inside]
        points, weights = self._gauss
        work = len(times) * len(points) * (len(points) + len(density.rule.points))
        cost.charge(10 * work / cost.SPARSE_FLOPS + _CALLS * cost.CALL_SECONDS, _STEP)
        lows, halves = cuts[:, :-1][is_inside, None], np.diff(cuts)[is_inside, None] / 2
        offsets = halves * (1 + points)
        ages = lows - density.edges[kernel_panels, None] + offsets
        of_kernel = basis(density.rule, ages / np.diff(density.edges)[kernel_panels, None])
        of_curve = basis(self._rule, (distances[times, panels, None] - lows - offsets) / widths[panels, None])
        of_curve *= (halves * weights)[:, :, None]
        return _Pieces(times, kernel_panels, panels, of_kernel.transpose(0, 2, 1) @ of_curve)

    def _integrals(self, pieces: _Pieces, values: Floats, count: int) -> Floats:
        """∫ k(a) V(t - a) da for so many times, by time, entry and column, from V's values."""
        density = self._density.values
        entries, columns = values.shape[2:]
        work = 2 * (pieces.products.size * entries + count * density.size) * columns
        cost.charge(4 * work / cost.DENSE_FLOPS, _STEP)
        moments = np.zeros((count * len(density), density.shape[1], entries * columns))
        if len(pieces.times):
            parts = pieces.products @ values.reshape(*values.shape[:2], -1)[pieces.panels]
            places, firsts = np.unique(pieces.times * len(density) + pieces.kernel_panels, return_index=True)
            moments[places] = np.add.reduceat(parts, firsts)
        moments = moments.reshape(count, *density.shape[:2], entries, columns)
        return np.tensordot(moments, density, ((1, 2, 3), (0, 1, 3))).transpose(0, 2, 1)
