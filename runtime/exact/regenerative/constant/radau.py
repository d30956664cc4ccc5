"""Collocation at Radau points for y' = y Q + g, where y is a row.

The method is Radau IIA (Hairer and Wanner, 1996, section IV.5). With p points it has order 2p - 1 at a
panel's end, damps stiff modes, and conserves mass.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import legendre

from sojourn.grammar.base.array_types import Floats

_AT_A_POINT = 1e-100
"""Stands for a distance of 0, and gives that point all the weight."""


class Rule(NamedTuple):
    """Points on (0, 1]. The last of Radau's is 1."""

    points: Floats
    weights: Floats
    coefficients: Floats
    """Column j holds the Legendre series of the polynomial that is 1 at point j and 0 at the others."""
    barycentric: Floats
    """For each point, 1 over the product of its distances to the others."""

    def integrals(self, upto: Any) -> Floats:
        """Each point's polynomial integrated from 0, as the last axis."""
        series = legendre.legint(self.coefficients, lbnd=-1) / 2
        return np.asarray(legendre.legval(2 * upto - 1, series).T)

    def values(self, at: Any) -> Floats:
        """Each point's polynomial at some places, as the last axis, by the barycentric formula."""
        gaps = np.subtract.outer(at, self.points)
        terms = self.barycentric / np.where(np.abs(gaps) < _AT_A_POINT, _AT_A_POINT, gaps)
        return np.asarray(terms / terms.sum(axis=-1, keepdims=True))


@functools.cache
def rule(order: int) -> Rule:
    """The rule with so many points: the roots of P_n - P_(n-1), polished by one step of Newton's method."""
    series = np.append(np.zeros(order - 1), [-1.0, 1.0])
    nodes = np.sort(legendre.legroots(series).real)
    nodes -= legendre.legval(nodes, series) / legendre.legval(nodes, legendre.legder(series))
    nodes[-1] = 1.0
    return rule_at(nodes)


def rule_at(nodes: Floats) -> Rule:
    """The interpolatory rule whose points are these, once [-1, 1] is mapped to [0, 1]."""
    order = len(nodes)
    coefficients = np.asarray(np.linalg.inv(legendre.legvander(nodes, order - 1)), np.float64)
    points = (nodes + 1) / 2
    distances = np.subtract.outer(points, points) + np.eye(order)
    return Rule(points, coefficients[0] / coefficients[0].sum(), coefficients, 1 / distances.prod(axis=1))


class Panel:
    """One step of a given width. The input g is given as mass: its value at each point times the weight."""

    def __init__(self, generator: Any, width: float, points: Rule) -> None:
        # The rules alone are also used where SciPy is not otherwise loaded.
        import scipy.sparse as sparse
        from scipy.sparse.linalg import splu

        stages = points.integrals(points.points)
        stages[-1] = points.weights
        self._spread = stages / points.weights
        self._shape = (generator.shape[0], len(points.points))
        identity = sparse.eye_array(self._shape[0] * self._shape[1])
        self._system = (identity - sparse.kron(generator.T, width * stages)).tocsc()
        self._factors = splu(self._system)

    def solve(self, start: Floats, masses: Floats | None) -> Floats:
        """y by node, point and case, from its start by node and case, and the input shaped like y."""
        right = np.broadcast_to(start[:, None, :], (*self._shape, start.shape[1]))
        if masses is not None:
            right = right + self._spread @ masses
        return self._solved(right.reshape(-1, start.shape[1]), transposed=False).reshape(right.shape)

    def responses(self, ends: Floats) -> tuple[Floats, Floats]:
        """How y at the panel's end, times each column of `ends`, depends on the start and on the masses."""
        right = np.zeros((*self._shape, ends.shape[1]))
        right[:, -1] = ends
        adjoint = self._solved(right.reshape(-1, ends.shape[1]), transposed=True).reshape(right.shape)
        return adjoint.sum(axis=1), self._spread.T @ adjoint

    def _solved(self, right: Floats, transposed: bool) -> Floats:
        """With one step of iterative refinement, which keeps the digits of unlikely nodes (Skeel, 1980)."""
        system = self._system.T if transposed else self._system
        mode = "T" if transposed else "N"
        solution = self._factors.solve(right, mode)
        return np.asarray(solution + self._factors.solve(right - system @ solution, mode))
