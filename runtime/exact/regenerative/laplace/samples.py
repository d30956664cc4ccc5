"""Laplace transforms of the rewards of a Markov regenerative process, along a line Re s = a.

With K(s) the transform of one step from a regeneration to the next, and r(s) that of the reward meanwhile,

    F(s) = start (I - K(s))^-1 r(s)

(German, 2000).
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import linalg
from scipy.sparse.linalg import splu

from sojourn.compiler.markov.graph import Numbers
from sojourn.grammar.base.array_types import Floats
from sojourn.grammar.base.refusals import NotCovered
from sojourn.runtime.exact.regenerative.budget import Budget

FAINTEST = 1e-40
"""Numbers of moves within one life that are less likely than this are left out."""
BATCH_ENTRIES = 1e6
"""Frequencies are taken in batches whose matrices hold about so many numbers."""
_MOST_STACKED = 40
"""Up to this size, factorising a stack twice costs less than a loop that keeps the factors."""


class Samples(NamedTuple):
    """Transforms by frequency, with what is needed to judge their rounding."""

    values: Numbers
    """A column for each reward."""
    sizes: Floats
    """The same sums with every term made positive."""
    steps: Floats
    """The discounted number of steps, each of which rounds."""


class Transform(Protocol):
    """One way to compute F, for one damping a."""

    @property
    def seconds(self) -> float:
        """The least nominal cost of one frequency."""

    def at(self, frequencies: Floats, budget: Budget) -> Samples:
        """F(a + iω) for rising frequencies of 0 or more."""


def likely_terms(chances: Floats) -> int:
    """How many terms of a polynomial in the jumps to keep, given the weight of each number of jumps."""
    return int(np.flatnonzero(chances > FAINTEST * min(1, chances.max())).max(initial=0)) + 2


def dense_visits(balances: Numbers, start: Floats) -> Numbers:
    """The x with x B = start, for each matrix B = I - K(s) of a stack.

    Pivoting may spread the rounding of likely nodes into unlikely ones. One step of refinement takes it out
    again (Skeel, 1980).
    """
    systems = balances.transpose(0, 2, 1)
    right = np.broadcast_to(start.astype(complex)[:, None], (len(systems), len(start), 1))
    if len(start) <= _MOST_STACKED:
        try:
            first = np.linalg.solve(systems, right)
        except np.linalg.LinAlgError:
            raise NotCovered.at(None, "so many steps are made by this time that rounding hides it") from None
        return np.asarray(first + np.linalg.solve(systems, right - systems @ first))[:, :, 0]
    visits = []
    for system in systems:
        factors = linalg.lu_factor(system, check_finite=False)
        first = linalg.lu_solve(factors, right[0], check_finite=False)
        visits.append(first + linalg.lu_solve(factors, right[0] - system @ first, check_finite=False))
    return np.array(visits)[:, :, 0]


def sparse_visits(system: Any, start: Floats) -> Numbers:
    """The same for the transpose of one sparse B. Its diagonal dominates, so it needs no pivoting."""
    return np.asarray(splu(system, diag_pivot_thresh=0.0).solve(start.astype(complex)))


def summed(visits: Numbers, earned: Numbers, rounded: Floats) -> Samples:
    """From arrays by frequency and node. `earned` has a last axis of the rewards and then their sizes."""
    count = earned.shape[2] // 2
    values = np.einsum("fn,fnr->fr", visits, earned[:, :, :count])
    sizes = np.einsum("fn,fnr->fr", np.abs(visits), np.abs(earned[:, :, count:]))
    return Samples(values, sizes, (np.abs(visits) * rounded).sum(axis=1))


def in_batches(function: Callable[[Floats], Samples], frequencies: Floats, entries: int) -> Samples:
    """The function of all frequencies, where each needs so many entries."""
    batch = max(1, int(BATCH_ENTRIES / entries))
    parts = [function(frequencies[i : i + batch]) for i in range(0, len(frequencies), batch)]
    return Samples(*map(np.concatenate, zip(*parts, strict=True)))
