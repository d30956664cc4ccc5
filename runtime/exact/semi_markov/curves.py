"""Piecewise polynomials that may jump at the edges of their panels."""

import functools
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev, legendre

from sojourn.compiler.markov.vanishing import Indices
from sojourn.grammar.base.array_types import Floats
from sojourn.runtime.linear import collocation


@functools.cache
def closed_rule(order: int) -> collocation.Rule:
    """A panel's start, and then so many Radau points, of which the last is its end."""
    return collocation.rule_at(np.append(-1.0, 2 * collocation.rule(order).points - 1))


def basis(rule: collocation.Rule, places: Floats) -> Floats:
    """`rule.values` for many places, by the recurrence of Chebyshev polynomials, which needs no division."""
    degree = len(rule.points) - 1
    series = np.linalg.inv(chebyshev.chebvander(2 * rule.points - 1, degree))
    return np.reshape(
        chebyshev.chebvander(2 * places.ravel() - 1, degree) @ series, (*places.shape, degree + 1)
    )


class Curve(NamedTuple):
    """A function from 0 on, whose values are arrays. It is 0 before."""

    rule: collocation.Rule
    edges: Floats
    """One more than there are panels."""
    values: Floats
    """By panel and point, and then the function's own axes."""

    def located(self, times: Floats, nudges: Floats) -> tuple[Indices, Floats]:
        """Each time's panel, or -1 before 0, and the weights of its points, which are 0 then.

        The panel is that of the time plus its nudge, which thus picks the side of a jump.
        """
        panels = np.minimum(np.searchsorted(self.edges, times + nudges, "right"), len(self.edges) - 1) - 1
        starts = self.edges[np.maximum(panels, 0)]
        shares = (times - starts) / (self.edges[np.maximum(panels, 0) + 1] - starts)
        shares[np.abs(times - starts) <= np.abs(nudges)] = 0
        return panels, self.rule.values(np.clip(shares, 0, 1)) * (panels >= 0)[:, None]

    def at(self, times: Floats, nudges: Floats) -> Floats:
        """By time. See `located`."""
        panels, weights = self.located(times, nudges)
        return np.asarray(np.einsum("tp,tp...->t...", weights, self.values[panels]))

    def slope(self) -> "Curve":
        """The derivative within the panels."""
        rule = self.rule
        derivatives = 2 * legendre.legval(2 * rule.points - 1, legendre.legder(rule.coefficients))
        rises = (self.values - self.values[:, :1]).reshape(*self.values.shape[:2], -1)
        slopes = derivatives.T @ rises / np.diff(self.edges)[:, None, None]
        return self._replace(values=slopes.reshape(self.values.shape))

    def jumps(self) -> Floats:
        """By panel, at its start."""
        jumps = self.values[:, 0].copy()
        jumps[1:] -= self.values[:-1, -1]
        return jumps
