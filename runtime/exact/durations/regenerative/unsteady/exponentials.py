"""Integrals ∫ f(x) exp(A x) dx for stacks of complex matrices A, by Filon's method with a matrix exponent.

On each panel f is replaced by its polynomial through the Gauss points, which is integrated exactly. So the
panels need only resolve f, however fast exp(A x) turns or falls. The integrals of the Lagrange polynomials
over a width 2h follow from those over h and from exp(A h), as in scaling and squaring (Moler and Van Loan,
2003). Panels are made by halving, so that a few such doublings serve them all.
"""

import itertools
import math

import numpy as np
from scipy import special

from sojourn.compiler.markov.graph import Numbers
from sojourn.grammar.base import cost
from sojourn.grammar.base.array_types import Floats
from sojourn.runtime.exact.durations.regenerative.panels import Panels, lagrange_weights
from sojourn.runtime.exact.regenerative.laplace.filon import ORDER, POINTS, WEIGHTS

_DEGREES = np.arange(25)
"""Of the Taylor series, which leaves out 1e-25 for a matrix of norm 1."""
_FACTORIALS = special.factorial(_DEGREES)
_SLIVER = 0.05
"""Two marks count as one if their gap is below this share of the gaps on both sides."""
_FINEST = 1e-13
"""A panel is not halved below this share of its start, where its points would run together."""
_PRODUCT_SECONDS = 1e-7
"""Of the smallest product within a stack."""
_ENTRY_SECONDS = 5e-9
_LEFT, _RIGHT = (lagrange_weights((POINTS[:, None] + side) / 2, np.ones((ORDER, 1))).T for side in (-1, 1))
"""Each Lagrange polynomial of a panel, at the points of its two halves."""
_TAYLOR = (WEIGHTS / 2)[:, None] * ((1 + POINTS[:, None]) / 2) ** _DEGREES / _FACTORIALS
"""By point: its integrals over [0, 1] against the terms. Gauss's rule errs by less than 1e-23 in them."""


class HalvedPanels(Panels):
    """Panels whose widths are the distances between the breaks, halved some number of times."""

    def __init__(self, breaks: Floats, marks: Floats) -> None:
        """The function is smooth across any mark but a break, on the scale of the gaps between marks."""
        marks = _without_slivers(np.unique(np.clip(np.append(marks, breaks), breaks[0], breaks[-1])))
        starts, self.widths = [], []
        pending = [(low, high - low) for low, high in itertools.pairwise(breaks.tolist())][::-1]
        while pending:
            start, width = pending.pop()
            if width <= _FINEST * start or _is_resolved(marks, start, width):
                starts.append(start)
                self.widths.append(width)
            else:
                pending += [(start + width / 2, width / 2), (start, width / 2)]
        super().__init__(np.append(starts, breaks[-1]))


def _without_slivers(marks: Floats) -> Floats:
    gaps = np.diff(marks)
    beside = np.minimum(np.append(np.inf, gaps[:-1]), np.append(gaps[1:], np.inf))
    is_sliver = (gaps < _SLIVER * beside) & (gaps < _SLIVER * marks[:-1]) & (marks[1:] < marks[-1])
    return np.asarray(marks[np.append(True, ~is_sliver)])


def _is_resolved(marks: Floats, start: float, width: float) -> bool:
    """Whether the panel meets at most two gaps between marks, and is no wider than one of them."""
    first = np.searchsorted(marks, start, "right") - 1
    last = np.searchsorted(marks, start + width * (1 - _FINEST))
    gaps = np.diff(marks[first : last + 1])
    return len(gaps) <= 1 or (len(gaps) == 2 and width <= gaps.max())


class Exponentials:
    """For one stack of matrices, whose last two axes are those of each matrix."""

    def __init__(self, matrices: Numbers, panels: HalvedPanels, step: float) -> None:
        """`step` is the longest time for one Taylor series. Times the matrices, its norm is at most 1."""
        self._matrices, self._panels, self._step = matrices, panels, step
        self._early = int(np.searchsorted(panels.edges[1:], step, "right"))
        """So many panels lie within the first step."""
        self._by_width: dict[float, tuple[Numbers, Numbers]] = {}

    def seconds(self, functions: int) -> float:
        """The nominal cost of `integrals`."""
        size = self._matrices.shape[-1]
        late = self._panels.widths[self._early :]
        products = len(_DEGREES) + (min(functions, ORDER) + 1) * len(late) + (ORDER + 1) * self.doublings
        product = _PRODUCT_SECONDS + size**2 * _ENTRY_SECONDS + 8 * size**3 / cost.DENSE_FLOPS
        terms = functions * (ORDER * len(late) + len(_DEGREES)) + 2 * ORDER**2 * self.doublings
        summing = 4 * terms * size**2 / cost.DENSE_FLOPS
        return float(math.prod(self._matrices.shape[:-2]) * (products * product + summing))

    @property
    def doublings(self) -> int:
        """The number of widths whose integrals are kept."""
        widths = set()
        for width in self._panels.widths[self._early :]:
            widths.add(width)
            while width > self._step:
                width /= 2
                widths.add(width)
        return len(widths)

    def integrals(self, functions: Floats) -> Numbers:
        """For each row of values at the points, which begins and ends with atoms at the two ends.

        The rows become the axis before each matrix's own, as do all the lists of matrices below.
        """
        panels, values = self._panels, functions[:, 1:-1]
        powers = self._powers()
        early = slice(ORDER * self._early)
        terms = values[:, early] @ (panels.weights[early, None] * self._terms(panels.times[early]))
        terms[:, 0] += functions[:, 0]
        total = _combined(terms, powers)
        reached = _combined(self._terms(panels.edges[[self._early]]), powers)
        for number in range(self._early, len(panels.widths)):
            by_point, across = self._over(panels.widths[number], powers)
            own = values[:, ORDER * number : ORDER * (number + 1)]
            if len(own) < ORDER:
                total += _product(_combined(own, by_point), reached)
            else:
                total += _combined(own, _product(by_point, reached))
            reached = _product(across, reached)
        return total + _combined(functions[:, -1:], reached)

    def _powers(self) -> Numbers:
        first = self._matrices[..., None, :, :] * self._step
        powers = [np.broadcast_to(np.eye(first.shape[-1]), first.shape)]
        for _ in _DEGREES[1:]:
            powers.append(_product(powers[-1], first))
        return np.concatenate(powers, axis=-3)

    def _terms(self, times: Floats) -> Floats:
        """By time: the coefficients of the powers in exp(A x)."""
        return np.asarray((times[:, None] / self._step) ** _DEGREES / _FACTORIALS)

    def _over(self, width: float, powers: Numbers) -> tuple[Numbers, Numbers]:
        """The integral of each Lagrange polynomial times exp(A x) over the width, and exp(A x) at its end."""
        if width not in self._by_width:
            if width <= self._step:
                by_point = _combined(width * _TAYLOR * (width / self._step) ** _DEGREES, powers)
                across = _combined(self._terms(np.array([width])), powers)
            else:
                half, half_way = self._over(width / 2, powers)
                by_point = _combined(_LEFT, half) + _product(_combined(_RIGHT, half), half_way)
                across = _product(half_way, half_way)
            self._by_width[width] = by_point, across
        return self._by_width[width]


def _product(several: Numbers, one: Numbers) -> Numbers:
    """Each of several matrices times one. They are all functions of A, so the order does not matter."""
    size = one.shape[-1]
    if size == 1:
        return several * one
    return (several.reshape(*several.shape[:-3], -1, size) @ one[..., 0, :, :]).reshape(several.shape)


def _combined(coefficients: Floats, several: Numbers) -> Numbers:
    """A sum of the complex matrices for each row of real coefficients."""
    parts = np.ascontiguousarray(several).reshape(*several.shape[:-2], -1).view(float)
    sums = (coefficients @ parts).view(complex)
    return np.asarray(sums.reshape(*sums.shape[:-1], *several.shape[-2:]))
