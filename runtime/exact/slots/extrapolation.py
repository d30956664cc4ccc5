"""Rewards after any number of steps, from the steps that have been taken.

Only the states that do not absorb are stepped. A reward's mean over them is g[k], and f[k] is what the mass
that step k absorbs will earn in each later step. With a for what the mass that starts absorbed earns,

    the mean after n steps is g[n] + a + sum(f[i]),  and its total is sum(g[i] + a + (n - 1 - i) f[i]),

over i < n. Suppose that a *stride* of steps, which is a multiple of the chain's period, multiplies each entry
of the distribution by the same factor, up to a relative `drift`. P has no negative entry, so every later
stride does so too, up to the same drift again. Then g and f repeat with that factor, and
the sums are geometric. This is steady-state detection (Malhotra, Muppala and Trivedi, 1994), with a period.
"""

import math
from typing import NamedTuple

import numpy as np

from sojourn.compiler.markov.connectivity import classes
from sojourn.compiler.markov.graph import Graph
from sojourn.grammar.base.array_types import Floats
from sojourn.runtime.linear.transient.squaring import repeat
from sojourn.runtime.linear.vector import EPSILON, VANISHING

_IRRELEVANT = 1e-4
"""States that together hold this share of the tolerance, of any reward, need not settle."""


class Series(NamedTuple):
    """g, f and a for one reward."""

    moving: Floats
    absorbing: Floats
    absorbed: float

    def after(self, steps: int, accumulated: bool) -> float:
        """The mean or the total. The series must be longer than `steps`, or for a total as long."""
        absorbing = self.absorbing[:steps]
        if not accumulated:
            return float(self.moving[steps] + self.absorbed + absorbing.sum())
        later = np.arange(steps)[::-1]
        return float(self.moving[:steps].sum() + steps * self.absorbed + (later * absorbing).sum())


class Repetition(NamedTuple):
    """How the last stride of a series goes on."""

    stride: int
    kept: float
    """The share of the moving mass that a stride leaves."""
    lost: float
    """1 less that, with digits of its own."""
    drift: float

    def relative_error(self, steps: int) -> float:
        """Of a value after so many steps."""
        return self.drift * steps / self.stride

    def after(self, series: Series, steps: int, accumulated: bool) -> float:
        """As `Series.after`, for steps past the end of the series."""
        first = len(series.moving) - self.stride
        strides, rest = divmod(steps - first, self.stride)
        stride = Series(series.moving[first:], series.absorbing[first:], 0.0)
        # In a chain of two states, these are kept^j, the sum of the earlier powers, and that of 1 less each.
        two_states = np.array([[self.kept, self.lost], [0.0, 1.0]])
        ((factor, _),), ((factors, losses),) = repeat(np.eye(1, 2), two_states, np.eye(2), [strides])
        each = float(stride.absorbing.sum())
        absorbed = series.absorbed + series.absorbing[:first].sum()
        if not accumulated:
            return float(absorbed + factors * each + factor * stride.after(rest, False))
        whole = factors * stride.after(self.stride, True) + (
            self.stride * each * losses / self.lost if each else 0
        )
        last = rest * factors * each + factor * stride.after(rest, True)
        return float(series.after(first, True) + (steps - first) * absorbed + whole + last)


def repetition(
    before: Floats, after: Floats, absorbed: float, stride: int, rewards: Floats, tolerance: float
) -> Repetition | None:
    """From the distributions around a stride, and the mass that it absorbed. None if too little is left."""
    mass, left = float(before.sum()), float(after.sum())
    if not mass:
        return Repetition(stride, 0.0, 1.0, 0.0)
    if left < VANISHING:
        return None
    shape = after / left
    sizes = np.abs(rewards[rewards.any(axis=1)])
    least_share = (sizes @ shape / sizes.max(axis=1)).min(initial=1.0)
    least_relevant = max(_IRRELEVANT * tolerance * least_share / len(shape), VANISHING)
    change = np.abs(shape - before / mass) / np.maximum(shape, least_relevant)
    whole = left + absorbed
    return Repetition(stride, left / whole, absorbed / whole, max(float(change.max()), EPSILON))


def period_of(graph: Graph) -> int:
    """The least common multiple of the periods of its communicating classes.

    That of a class is the greatest common divisor, over its edges, of the step by which each falls short of
    leading one further from some root.
    """
    from scipy.sparse.csgraph import dijkstra

    of_state = classes(graph).of_state
    sources = graph.sources()
    is_inside = of_state[sources] == of_state[graph.targets]
    sources, targets = sources[is_inside], graph.targets[is_inside]
    roots = np.unique(of_state, return_index=True)[1]
    inner = Graph.from_edges(graph.size, sources, targets, np.ones(len(sources))).matrix()
    distances = dijkstra(inner, indices=roots, unweighted=True, min_only=True).astype(np.int64)
    periods = np.zeros(len(roots), np.int64)
    np.gcd.at(periods, of_state[sources], distances[sources] + 1 - distances[targets])
    return math.lcm(*np.unique(periods[periods > 0]).tolist())
