"""The integral of f dF over one panel, from both functions' values at its Chebyshev points and ends."""

import sys

import numpy as np
from numpy.polynomial import chebyshev, legendre

from sojourn.grammar.base.array_types import Floats

DEGREE = 16
POINTS = chebyshev.chebpts2(DEGREE + 1)
ROUNDING = 4 * DEGREE * sys.float_info.epsilon
"""Of the weights together, as a share of the variation of f."""
SAFETY, _LAST_TERMS = 4.0, 4
"""The first, times so many last terms of a series, comes to about the height of a step, wherever it lies."""
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(POINTS, DEGREE))


def _rule() -> Floats:
    """The integrals of L_i L_j' for the Lagrange polynomials L, by a Gauss rule that is exact for them."""
    nodes, weights = legendre.leggauss(DEGREE)
    values = chebyshev.chebval(nodes, _TO_SERIES)
    slopes = chebyshev.chebval(nodes, chebyshev.chebder(_TO_SERIES))
    return np.asarray((values * weights) @ slopes.T)


_RULE = _rule()


def weights_for(f: Floats) -> Floats:
    """Those of the values of F. The level of f at the start is taken apart, so that it adds no rounding."""
    weights: Floats = (f - f[0]) @ _RULE
    weights[[0, -1]] += -f[0], f[0]
    return weights


def misfit(values: Floats) -> float:
    """About the most by which a function with these values at the points differs from their interpolant."""
    return SAFETY * float(np.abs(_TO_SERIES[-_LAST_TERMS:] @ (values - values[0])).sum())
