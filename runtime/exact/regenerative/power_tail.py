"""The life of a clock with a Pareto time, whose tail is too long to be followed move by move.

Past its scale s, such a time is an exponential one whose rate λ is gamma, with the same shape and the scale
1 / s (Feldmann and Whitt, 1998). So with the resolvent R(λ) = (λ I - Q)^-1,

    E[exp(Q X)] = exp(Q s) E[λ R(λ)],
    E[∫ exp(Q x) dx up to X] = ∫ exp(Q x) dx up to s + exp(Q s) E[R(λ)].

The means over λ are taken by the trapezoidal rule in log λ. Since λ R(λ) is bounded wherever Re λ > 0, that
converges geometrically for every Q (Trefethen and Weideman, 2014), however far apart its time scales lie.
"""

import math
from typing import Any

import numpy as np
import scipy.sparse as sparse
from scipy.sparse import linalg

from sojourn.compiler.ir.distributions import Pareto
from sojourn.compiler.markov.connectivity import classes
from sojourn.compiler.markov.graph import Graph, Numbers
from sojourn.grammar.base import cost
from sojourn.grammar.base.array_types import Floats, Longs
from sojourn.grammar.base.machine import check_memory
from sojourn.grammar.base.refusals import NotCovered
from sojourn.runtime.exact.regenerative.effort import Effort
from sojourn.runtime.exact.regenerative.lives import Counts, Sums
from sojourn.runtime.exact.unbounded.qbd import sojourns
from sojourn.runtime.linear.vector import EPSILON

_DIGITS = 33.0
"""At the least effort, each part of the rule leaves out about exp(-_DIGITS). Each effort adds to this."""
_MORE_DIGITS = 3.0
_ANGLES = np.geomspace(1e-9, 1.55, 200)
"""Half-widths of a strip about the axis of log λ. Each bounds the rule's error, and the best is taken."""
_FORGOTTEN = 600.0
"""A weight below exp(-_FORGOTTEN) is about to underflow."""
_SLOWEST = 1e-100
"""Of the time's own pace and of the fastest move. Nothing in a life is taken to be slower than this."""
_ANALYTIC = 0.1
"""Below this share of the slowest rate of settling, R(λ) is close to the first terms of its series."""
_PIVOT_SECONDS = 2 * cost.CALL_SECONDS
_SUBSTITUTION_SECONDS = 1.5e-8
"""For each column of a resolvent and each entry of the sparse matrix."""
_FEW_NODES = 60
"""Up to this size a dense elimination takes less than the calls for a sparse one."""
_MATRICES = 8
"""So many dense matrices are held at once."""


class ParetoLife:
    """A `lives.Counts` for a Pareto time, given that of a constant time of its scale. It cannot discount."""

    def __init__(self, law: Pareto, head: Counts, nodes: int, effort: Effort) -> None:
        self.rate = head.rate
        # Each sum adds a few hundred terms, each of them from an elimination without subtraction.
        self.round_off = head.round_off + EPSILON * (100 + 4 * nodes)
        self._law = law
        self._head = head
        self._digits = _DIGITS + _MORE_DIGITS * effort.level

    def coefficients(self, s: complex) -> tuple[Numbers, Numbers]:
        """Those of the life up to the scale."""
        return self._head.coefficients(s)

    def powers(self, jump: Any, leaving: Floats, terms: int) -> "_Resolvents":
        """The life up to the scale, and the resolvents for the rest. Those count time in jumps."""
        size = len(leaving)
        check_memory(8 * _MATRICES * size**2, f"following a Pareto time through {size:,} states")
        moves = jump - sparse.diags_array(jump.diagonal())
        ending = leaving / self.rate
        roots = _closed_classes(moves, ending)
        if roots and not self._law.has_moment(1):
            raise NotCovered.at(None, "a time has an infinite mean, and nothing need cut it short")
        cost.charge(2 * _solving_seconds(size), f"following a Pareto time through {size:,} states")
        scale = self._law.scale * self.rate
        settling = _settling_time(moves.toarray(), ending, roots)
        rule = _mixing_rule(self._law.shape, scale, max(settling, scale), self._digits)
        return _Resolvents(self._head.powers(jump, leaving, terms), moves, ending, rule, self.rate)


class _Resolvents:
    """The `lives.Sums` of a whole life."""

    def __init__(
        self, head: Sums, moves: Any, ending: Floats, rule: tuple[Floats, Floats], pace: float
    ) -> None:
        """`moves`, `ending` and the rates of the `rule` are per jump, and there are `pace` jumps a unit."""
        self._head = head
        self._moves = moves
        self._ending = ending
        self._rule = rule
        self._pace = pace
        size = len(ending)
        self._is_one_way = size > _FEW_NODES and _is_acyclic(moves)
        substituting = size * (size + moves.nnz) * _SUBSTITUTION_SECONDS
        each = substituting if self._is_one_way else _solving_seconds(size)
        self.seconds = head.seconds + len(rule[0]) * each + 2 * _solving_seconds(size)
        self.entries = float(size**2)

    def sums(self, first: Numbers, second: Numbers) -> tuple[Any, Any]:
        """Where a life ends and where it is spent, given the coefficients for its part up to the scale."""
        ended, waited = np.zeros(self._moves.shape), np.zeros(self._moves.shape)
        for rate, weight in zip(*self._rule, strict=True):
            times = self._resolvent(rate)
            ended += weight * rate * times
            waited += weight * times
        at_scale, spent = self._head.sums(first, second)
        return at_scale @ ended, np.asarray(spent + at_scale @ waited / self._pace)

    def _resolvent(self, rate: float) -> Floats:
        """Without cycles no pivot is ever updated, so a sparse factorisation subtracts nothing either."""
        if not self._is_one_way:
            return sojourns(self._moves.toarray(), self._ending + rate)
        balance = sparse.diags_array(self._moves.sum(axis=1) + self._ending + rate) - self._moves
        factors = linalg.splu(balance.tocsc(), permc_spec="NATURAL", diag_pivot_thresh=0.0)
        return np.asarray(factors.solve(np.eye(len(self._ending))))


def _is_acyclic(moves: Any) -> bool:
    return len(np.unique(classes(Graph.from_matrix(moves)).of_state)) == int(moves.shape[0])


def _solving_seconds(size: int) -> float:
    return size * _PIVOT_SECONDS + 3 * size**3 / cost.DENSE_FLOPS + 20 * size**2 / cost.SPARSE_FLOPS


def _closed_classes(moves: Any, ending: Floats) -> list[Longs]:
    """The nodes of each class that only the clock's own firing leaves."""
    size = len(ending)
    steps = sparse.vstack([sparse.hstack([moves, ending[:, None]]), sparse.csr_array((1, size + 1))], "csr")
    steps.eliminate_zeros()
    found = classes(Graph.from_matrix(steps))
    of_node = found.of_state[:size]
    return [np.flatnonzero(of_node == each) for each in np.unique(of_node[found.closed[of_node]])]


def _settling_time(moves: Floats, ending: Floats, closed: list[Longs]) -> float:
    """The longest mean time until a life is cut short, or meets the likeliest node of a closed class.

    Apart from its pole at 0, R(λ) has a power series out to about the inverse of this.
    """
    visits = sojourns(moves, ending + _SLOWEST).diagonal()
    others = np.ones(len(ending), bool)
    others[[nodes[visits[nodes].argmax()] for nodes in closed]] = False
    if not others.any():
        return 0.0
    stopping = ending[others] + moves[others][:, ~others].sum(axis=1) + _SLOWEST
    return float(sojourns(moves[others][:, others], stopping).sum(axis=1).max())


def _mixing_rule(shape: float, scale: float, settling: float, digits: float) -> tuple[Floats, Floats]:
    """Rates λ and their weights, for a life in which nothing takes longer than `settling`.

    The lowest rates are lumped into one with their mass and their mean time. That is exact for the first two
    terms of R(λ) = Π / λ + D + O(λ), and so leaves out a share (λ settling)^(shape + 1).
    """
    # At θ off the axis the gamma density grows by cos(θ)^-shape, and the rule damps by exp(-2πθ / step).
    step = float(np.max(2 * math.pi * _ANGLES / (digits - (shape + 2) * np.log(np.cos(_ANGLES)))))
    upper = (digits + _DIGITS) / shape
    lower = _FORGOTTEN / shape
    lowest = max(math.log(_SLOWEST * min(1.0, scale) / shape), -lower - math.sqrt(2 * lower))
    logs = np.arange(math.log1p(upper + math.sqrt(2 * upper)), lowest, -step)
    log_weights = shape * (logs - np.expm1(logs))
    rates = np.exp(logs[log_weights > -_FORGOTTEN]) * shape / scale
    weights = np.exp(log_weights[log_weights > -_FORGOTTEN])
    kept = np.count_nonzero(rates[:-1] * settling > min(_ANALYTIC, math.exp(-digits / (shape + 1))))
    mass = _sum_for_ever(weights[kept:], shape * step)
    time = _sum_for_ever((weights / rates)[kept:], (shape - 1) * step)
    weights = np.append(weights[:kept], mass)
    return np.append(rates[:kept], mass / time), weights / weights.sum()


def _sum_for_ever(terms: Floats, decay: float) -> float:
    """The sum of a series that goes on from these terms, by the factor exp(-decay) each time."""
    return float(terms[:-1].sum() - terms[-1] / math.expm1(-decay)) if decay > 0 else math.inf
