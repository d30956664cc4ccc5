"""Moments of the time until a Markov renewal process is absorbed.

Let K_j be the kernel of one step weighted by the jth power of its length, and b_j the same for the first
stretch. The visits to each node, weighted by the kth power of the time so far, are

    z_k = (b_k + Σ C(k, j) z_j K_(k - j)) (I - K_0)^-1,    summed over j < k,

and their entries for the outcomes are the moments. Every term is positive, and GTH elimination solves for
them.
"""

import math
from typing import NamedTuple

import numpy as np

from sojourn.compiler.markov.connectivity import can_reach, reachable
from sojourn.compiler.markov.graph import Graph, add_up
from sojourn.grammar.base.array_types import Floats
from sojourn.grammar.base.refusals import NotCovered
from sojourn.runtime.exact.durations.regenerative.ends import OUTCOMES
from sojourn.runtime.exact.durations.regenerative.panels import chance_beyond
from sojourn.runtime.exact.durations.regenerative.steps import Steps
from sojourn.runtime.linear.stationary import time_spent
from sojourn.runtime.linear.vector import Goal

_TOLERANCE = 1e-12
"""For an iterative solver. Tails are found by subtraction from the moments, so they need all their digits."""
_FAINT_PARTS = 1e4
"""In one life, so many numbers of jumps or nodes may each lose a chance that is too faint to follow."""


class Moments(NamedTuple):
    """Arrays by order and outcome, over the durations whose outcome is open when they begin."""

    values: Floats
    errors: Floats
    """Apart from the error of the long run in which the durations are born."""
    steps: float = 0.0
    """The number of steps of all the durations together."""


def left_out(steps: float, depth: float) -> float:
    """A bound on the weight of the durations that meet, in so many steps, what this depth leaves out."""
    return _FAINT_PARTS * steps * chance_beyond(depth)


def tabled_moments(steps: Steps, fresh: Floats, order: int) -> Moments | None:
    """Up to this order, given the fresh births by node. None if some way out was too faint to be tabled."""
    kernels, firsts = zip(*(_weighted(steps, fresh, k) for k in range(order + 1)), strict=True)
    filled = kernels[0] > 0
    graph = Graph.from_edges(steps.width, steps.rows[filled], steps.columns[filled], kernels[0][filled])
    inside = np.arange(steps.width) < steps.size
    if (reachable(graph, firsts[0] > 0) & ~can_reach(graph, ~inside)).any():
        return None
    flows = [graph.flow_into(np.arange(steps.width) == steps.size + each) for each in range(OUTCOMES)]
    values, errors = np.zeros((2, order + 1, OUTCOMES))
    visits: list[Floats] = []
    relative = 0.0
    for k in range(order + 1):
        start = firsts[k].copy()
        for j, earlier in enumerate(visits):
            start += math.comb(k, j) * add_up(
                steps.columns, earlier[steps.rows] * kernels[k - j], steps.width
            )
        if not np.isfinite(start).all():
            raise NotCovered.at(None, f"a moment of order {k} is past the limit on number size")
        scale = start.max() or 1.0
        spent = time_spent(graph, start / scale, inside, Goal(flows, _TOLERANCE))
        visits.append(scale * spent.values)
        sums, sum_errors = scale * np.array([spent.dot(flow) for flow in flows]).real.T
        values[k] = sums + start[steps.size :]
        relative += steps.round_off
        errors[k] = sum_errors + relative * values[k]
        relative += float(spent.errors().sum() / (spent.values.sum() or 1.0))
    count = float(visits[0].sum() + firsts[0].sum())
    # What was left out is taken to last as long as the durations that were followed.
    lengths = values.sum(axis=1, keepdims=True) / (values[0].sum() or 1.0)
    return Moments(values, errors + left_out(count, steps.reach.depth) * lengths, count)


def _weighted(steps: Steps, fresh: Floats, power: int) -> tuple[Floats, Floats]:
    """K by cell and b by column, for this power."""
    exits = steps.exits[steps.moves.row]
    cells = [math.factorial(power) * (steps.moves.data / exits) / exits**power]
    first = steps.by_column(fresh) * (power == 0)
    for life in steps.lives:
        # Long after the moves have dropped every life, a power of the time might overflow to no purpose.
        times = np.where(life.is_felt, life.times, 0)
        weights = np.concatenate([[1], life.panels.weights, [1]]) * times**power
        cells.append(life.cells(weights[None])[0])
        if life.first is not None:
            first = first + weights @ life.first
    return np.concatenate(cells), first
