"""The life of a general clock by uniformisation: how many jumps of a Poisson process fall within its time.

With P = I + Q / q for the moves while it runs, and the mixed Poisson weights a_k = E[Poisson(k; q X)],

    E[exp(Q X)] = Σ a_k P^k,        E[∫ exp(Q x) dx up to X] = Σ (a_(k+1) + a_(k+2) + ...) P^k / q.

These are the alpha factors of German (2000).
"""

import math
from typing import Any

import numpy as np
import scipy.sparse as sparse

from sojourn.compiler.ir.distributions import GeneralLaw
from sojourn.compiler.markov.graph import Numbers
from sojourn.grammar.base.array_types import Floats
from sojourn.grammar.base.refusals import NotCovered
from sojourn.runtime.exact.regenerative.effort import Effort, StandIn
from sojourn.runtime.exact.regenerative.polynomials import Powers
from sojourn.runtime.exact.regenerative.quadrature import longest_time, points, span_of, tail_rule
from sojourn.runtime.linear.transient import poisson
from sojourn.runtime.linear.vector import EPSILON

_FORGOTTEN = 55.0
"""Points with less than exp(-_FORGOTTEN) of the largest share are left out."""
_MOST_JUMPS = 2e6
"""Within one time. Each is a term of a polynomial in a matrix."""
_DEVIATIONS = 13
"""Poisson probabilities are kept this far from their mean, which matches the tails of the quadrature."""
_SMALL_MEAN = 25
"""Below this, Poisson probabilities are computed for all means together."""
_SMALL_MEAN_JUMPS = _SMALL_MEAN + 11 * _DEVIATIONS
"""So many are computed for each of them."""
_NEGLIGIBLE = 1e-160
"""Smaller probabilities would only be slow, subnormal factors."""
_TINY = 1e-300
"""Stands for 0 under a logarithm."""
_NO_SPREAD = 1e-8
"""A deviation below this share of the mean is rounding, since the variance is a sum of squares."""
_FARTHEST_ATOM = 4
"""In multiples of the time at which the tail starts. A later atom would need too many terms."""


class PoissonCounts:
    """A general time, measured in the jumps of a Poisson process. Subclasses give the coefficients."""

    def __init__(self, law: GeneralLaw, rate: float) -> None:
        """Where nothing moves the rate is 0, and any other will do."""
        self.rate = rate or 1 / (span_of(law) or 1.0)
        self._span = span_of(law)

    @property
    def round_off(self) -> float:
        """The relative error of a polynomial in P: a few roundings a jump, and those of the weights."""
        return EPSILON * (100 + 4 * self.rate * self._span)

    def powers(self, jump: Any, leaving: Floats, terms: int) -> Powers:
        """The powers of P. What leaves is already missing from its rows."""
        return Powers(jump, terms)


class JumpCounts(PoissonCounts):
    """The undiscounted weights a_k of a clock that runs in so many `nodes`."""

    def __init__(
        self, law: GeneralLaw, rate: float, nodes: int, effort: Effort, stand_in: StandIn | None = None
    ) -> None:
        super().__init__(law, rate)
        if stand_in:
            times, weights, longest = self._with_stand_in(law, stand_in, effort)
        else:
            times, weights, longest = self._with_lumped_tail(law, nodes, effort)
        chances = jump_chances(self.rate * times, self.rate * max(longest, times.max(initial=0.0)))
        self._ending = chances.T @ weights

    def _points(self, law: GeneralLaw, end: float, effort: Effort) -> tuple[Floats, Floats]:
        # A Poisson probability of mean m is sqrt(m) wide, so panels end where m is a square.
        squares = np.arange(1, math.sqrt(self.rate * end)) ** 2
        return points(law, np.append(squares / self.rate, end), effort.order)

    def _with_lumped_tail(self, law: GeneralLaw, nodes: int, effort: Effort) -> tuple[Floats, Floats, float]:
        """Times, their weights, and the time up to which the law is followed in full."""
        # No atom is left to the tail: two efforts that both stop short of it would agree.
        tail = max(effort.steps / self.rate, self._span * 2 ** (effort.level + 1))
        times, weights = self._points(law, min(tail, _MOST_JUMPS / self.rate, longest_time(law)), effort)
        needed = _needed(times, weights, nodes + 2)
        times, weights = times[:needed], weights[:needed]
        inside = times <= tail
        longest = float(times[inside].max(initial=0.0) if inside.all() else tail)
        atoms, masses = _moment_atoms(times[~inside], weights[~inside], tail)
        return np.append(times[inside], atoms), np.append(weights[inside], masses), longest

    def _with_stand_in(
        self, law: GeneralLaw, stand_in: StandIn, effort: Effort
    ) -> tuple[Floats, Floats, float]:
        """The same for a power tail, which from any time on is a Pareto time of that scale."""
        check_jumps(self.rate * stand_in.start)
        times, weights = self._points(law, stand_in.start, effort)
        inside = times <= stand_in.start
        atoms, chances = tail_rule(law.tail_index, stand_in.moments)
        mass = law.chance_beyond(np.array([stand_in.start]))
        times = np.append(times[inside], stand_in.start * atoms)
        return times, np.append(weights[inside], mass * chances), stand_in.start

    def coefficients(self, s: complex) -> tuple[Numbers, Numbers]:
        """By jumps so far: the chance that the time ends, and the time spent. Nothing is discounted."""
        return self._ending, poisson.exceeding(self._ending) / self.rate


def check_jumps(mean: float) -> None:
    """Refuses a time in which so many jumps would have to be counted."""
    if mean > _MOST_JUMPS:
        raise NotCovered.at(None, f"a general time spans more than {_MOST_JUMPS:.0e} exponential moves")


def jump_chances(means: Floats, largest: float) -> Any:
    """A sparse matrix with the Poisson probabilities of each mean as a row, wide enough for the largest."""
    check_jumps(largest)
    first, last = poisson.window(largest, _DEVIATIONS)
    width = first + len(last)
    small = means < _SMALL_MEAN
    ratios = means[small, None] / np.arange(1, min(width, _SMALL_MEAN_JUMPS))
    block = np.cumprod(np.column_stack([np.exp(-means[small]), ratios]), axis=1)
    large = [poisson.window(mean, _DEVIATIONS) for mean in means[~small].tolist()]
    values = np.concatenate([block.ravel(), *(chances for _, chances in large)])
    columns = [np.tile(np.arange(block.shape[1]), len(block))]
    columns += [np.arange(first, first + len(chances)) for first, chances in large]
    lengths = [block.shape[1]] * len(block) + [len(chances) for _, chances in large]
    rows = sparse.csr_array((values, np.concatenate(columns), np.cumsum([0, *lengths])), (len(means), width))
    rows.data[rows.data < _NEGLIGIBLE] = 0
    rows.eliminate_zeros()
    # The rows of the small means came first.
    return rows[np.argsort(np.argsort(~small, kind="stable"))]


def _needed(times: Floats, weights: Floats, power: int) -> int:
    """How many points matter to anything that grows no faster than this power of the time.

    The chance of a path through n nodes grows at most like the nth power.
    """
    logs = np.log(np.maximum(weights, _TINY)) + power * np.log(np.maximum(times, _TINY))
    return int(np.flatnonzero(logs > logs.max() - _FORGOTTEN)[-1]) + 1


def _moment_atoms(times: Floats, weights: Floats, tail: float) -> tuple[list[float], list[float]]:
    """Two times and their weights with the tail's mass and first three moments: its two-point Gauss rule.

    Mean queue lengths depend on a heavy tail almost only through those, so they settle long before the
    tail itself could be followed to its end.
    """
    mass = weights.sum()
    if not mass:
        return [], []
    excess = times - tail
    mean = weights @ excess / mass
    variance, third = (weights @ (excess - mean) ** power / mass for power in (2, 3))
    if variance <= (_NO_SPREAD * mean) ** 2:
        return [tail + mean], [mass]
    far = third / (2 * variance) + math.hypot(third / (2 * variance), math.sqrt(variance))
    # The third moment is given up where it would put the far atom out of reach.
    far = max(variance / mean, min(far, _FARTHEST_ATOM * tail))
    near = variance / far
    return [tail + mean - near, tail + mean + far], [mass * far / (far + near), mass * near / (far + near)]
