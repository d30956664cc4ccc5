"""Interpolatory rules, and that of Radau (Hairer and Wanner, 1996, section IV.5)."""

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
