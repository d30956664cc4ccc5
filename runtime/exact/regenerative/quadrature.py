"""Quadrature over a general time: E[g(X)] is about the sum of the weights times g at the times.

The variable of integration is the time's normal score, in which every density is the same bell and both
tails are within reach. The rule is composite Gauss-Legendre.
"""

from typing import assert_never

import numpy as np
from scipy import linalg

from sojourn.compiler.ir.distributions import Constant, Density, GeneralLaw, Pick
from sojourn.compiler.ir.distributions.base import LAST_SCORE
from sojourn.grammar.base.array_types import Floats
from sojourn.grammar.base.refusals import NotCovered

_WIDEST_PANEL = 0.5
"""In normal deviations."""
_GRADING = 3.0 ** -np.arange(36)
"""Panels also end at these shares of the last mark, down to rounding: g may change on any time scale."""


def longest_time(law: GeneralLaw) -> float:
    """The time up to which a law is followed."""
    match law:
        case Constant() | Pick():
            return law.atoms[-1]
        case Density():
            return float(law.time_at(np.array([_last_score(law)]))[0])
        case _:
            assert_never(law)


def span_of(law: GeneralLaw) -> float:
    """A finite time that sizes the work on a law: its last atom, its mean, or failing that its median."""
    if isinstance(law, Density):
        return law.mean if law.has_moment(1) else float(law.time_at(np.zeros(1))[0])
    return law.atoms[-1]


def points(law: GeneralLaw, marks: Floats, order: int) -> tuple[Floats, Floats]:
    """Rising times and their weights, `order` to a panel. Panels suit the law, and also end at the marks."""
    match law:
        case Constant():
            return np.array([law.mean]), np.ones(1)
        case Pick():
            return np.array(law.values), np.array(law.chances)
        case Density():
            return _gauss_legendre(law, _edges(law, marks), order)
        case _:
            assert_never(law)


def _last_score(law: Density) -> float:
    score = law.last_score()
    if score is None:
        raise NotCovered.at(None, "a general time has too heavy a tail to be integrated over")
    return score


def _edges(law: Density, marks: Floats) -> Floats:
    """The scores at which panels end."""
    last = _last_score(law)
    times = np.concatenate([marks, marks.max() * _GRADING, law.kinks])
    with np.errstate(all="ignore"):
        scores = np.concatenate([np.arange(-LAST_SCORE, last, _WIDEST_PANEL), [last], law.score_at(times)])
    return np.unique(np.clip(scores, -LAST_SCORE, last))


def _gauss_legendre(law: Density, edges: Floats, order: int) -> tuple[Floats, Floats]:
    abscissas, sizes = np.polynomial.legendre.leggauss(order)
    halves = np.diff(edges)[:, None] / 2
    scores = (edges[:-1, None] + halves * (1 + abscissas)).ravel()
    weights = (halves * sizes).ravel() * np.exp(law.log_score_density(scores))
    return law.time_at(scores), weights / weights.sum()


def tail_rule(shape: float, moments: int) -> tuple[Floats, Floats]:
    """Rising times and their chances, with so many moments of the Pareto time of scale 1.

    It is the Gauss rule for an odd number, and for an even one the Radau rule with a point at 1, both from
    Hankel matrices of the moments (Golub and Welsch, 1969). Of all rules, these end soonest.
    """
    orders = np.arange(1, moments + 1)
    # The moments of (X - 1) times the shape, which tend to those of an exponential time.
    excess = np.cumprod(np.append(1.0, orders * shape / (shape - orders)))
    fixed = 1 - moments % 2
    size = (moments + 1) // 2
    hankel = fixed + np.add.outer(np.arange(size), np.arange(size))
    atoms = np.append(np.zeros(fixed), linalg.eigvalsh(excess[hankel + 1], excess[hankel]))
    chances = np.linalg.solve(np.vander(atoms, increasing=True).T, excess[: len(atoms)])
    return 1 + atoms / shape, chances
