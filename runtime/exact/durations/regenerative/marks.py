"""Moments under any speeds and pauses, by the method of collective marks.

Marks fall on the duration at a rate ε, so the chance that it ends with k of them is

    E[exp(-ε T) (ε T)^k] / k!.

With a copy of the followed nodes for each count of marks, that is a chance of absorption, which the embedded
chain gives without subtraction. Since 1 - ε T <= exp(-ε T), the factor takes away at most ε E[T^(k + 1)],
which one more mark measures. The rate is so low that this is rounding.
"""

import math
from dataclasses import replace

import numpy as np

from sojourn.compiler.markov.connectivity import can_reach, reachable
from sojourn.compiler.markov.following.followed import Births
from sojourn.compiler.markov.graph import Graph
from sojourn.compiler.markov.process import GeneralClock
from sojourn.grammar.base.array_types import Floats
from sojourn.grammar.base.refusals import NotCovered
from sojourn.runtime.exact.durations.problem import DurationProblem
from sojourn.runtime.exact.durations.regenerative.births import BirthRates, flow_beside
from sojourn.runtime.exact.durations.regenerative.ends import OUTCOMES, Ends
from sojourn.runtime.exact.durations.regenerative.joined import Assembled, joined
from sojourn.runtime.exact.durations.regenerative.sums import Moments
from sojourn.runtime.exact.regenerative.embedding import embed, run_at_once
from sojourn.runtime.exact.regenerative.quadrature import span_of
from sojourn.runtime.linear.stationary import time_spent
from sojourn.runtime.linear.vector import Goal

_FEW_MARKS = 1e-15
"""The mean number of marks that is aimed for."""
_TOO_MANY_MARKS = 1e-13
"""With more, the rate is lowered and the chain solved again."""
_HIGHEST_ORDER = 6
"""The chance of more marks than this comes near those that the sums over a life flush to 0."""


def marked_moments(problem: DurationProblem, ends: Ends, rates: BirthRates, order: int) -> Moments:
    """The moments up to this order. The tail of a general time is followed as far as the effort says."""
    if order > _HIGHEST_ORDER:
        message = f"moments above order {_HIGHEST_ORDER} need general clocks that keep one speed"
        raise NotCovered.at(None, message)
    if problem.process is None and not run_at_once(ends.clocks):
        ends.innermost_first()  # The embedded chain could not name the clocks that it refuses.
    lives = [clock.law.mean / clock.speed.max() for clock in ends.clocks if clock.speed.any()]
    rate = _FEW_MARKS / (max(filter(math.isfinite, lives), default=0.0) or 1.0)
    moments, marks = _at_rate(problem, ends, rates, order, rate)
    while marks > _TOO_MANY_MARKS:
        rate *= _FEW_MARKS / marks
        moments, marks = _at_rate(problem, ends, rates, order, rate)
    return moments


def _at_rate(
    problem: DurationProblem, ends: Ends, rates: BirthRates, order: int, rate: float
) -> tuple[Moments, float]:
    """The moments, and the largest share of one of them that further marks take away."""
    copies = order + 2
    marked = _marked(ends, copies, rate, problem.followed.start)
    if problem.process:
        marked.space = problem.process.space
    is_open = np.tile(ends.open, copies)
    start = marked.start * is_open
    round_off = problem.followed.round_off
    if problem.process is not None and rates.lives is not None:
        births = _lasting(problem.followed.births, ends)
        by_firing = [_lasting(each, ends) for each in problem.followed.births_by_firing]
        both = joined(problem.process, marked, births, by_firing)
        start, first_round_off = flow_beside(both, problem.effort, rates.lives.values)
        round_off += first_round_off
        marked.start = start
    chain = embed(marked, problem.effort)
    graph = chain.graph
    round_off += chain.round_off
    if run_at_once(ends.clocks) and (reachable(graph, start != 0) & ~can_reach(graph, ~is_open)).any():
        raise NotCovered.at(None, "the supports of times that race may keep this duration from ending")
    copy_of = np.repeat(np.arange(copies), ends.graph.size)
    regions = [
        np.tile(ends.nodes(each), copies) & (copy_of == k) for k in range(copies) for each in range(OUTCOMES)
    ]
    flows = [graph.flow_into(region) for region in regions]
    spent = time_spent(graph, start, is_open, Goal(flows, problem.tolerance))
    chances, errors = np.array([spent.dot(flow) for flow in flows]).real.T.reshape(2, copies, OUTCOMES)
    # Some end within the step of their birth.
    chances += np.reshape([start[region].sum() for region in regions], chances.shape)
    # The last copy takes no further marks, so it holds all that has more than `order`.
    taken = np.arange(1, copies)[:, None] * chances[1:]
    errors = errors[:-1] + 2 * taken + copies * round_off * chances[:-1]
    scales = np.array([[math.factorial(k) / rate**k] for k in range(order + 1)])
    marks = float((taken / np.where(chances[:-1] > 0, chances[:-1], np.inf)).max())
    # Each step of the chain is a life or a move, and a life holds pauses in which further lives may begin.
    nested = math.prod(1 + _pauses_in_a_life(ends.graph, clock) for clock in ends.clocks if clock.speed.any())
    steps = nested * float(spent.values @ graph.row_sums(graph.weights) + start.sum())
    return Moments(scales * chances[:-1], scales * errors, steps), marks


def _pauses_in_a_life(graph: Graph, clock: GeneralClock) -> float:
    """At most so many pauses begin in a life of the usual length."""
    running = clock.speed > 0
    pausing = graph.flow_into(clock.started & ~running)[running] / clock.speed[running]
    return float(pausing.max()) * span_of(clock.law)


def _lasting(births: Births, ends: Ends) -> Births:
    """Those whose outcome is still open."""
    chosen = ends.open[births.targets]
    return Births(births.sources[chosen], births.targets[chosen], births.weights[chosen])


def _marked(ends: Ends, copies: int, rate: float, start: Floats) -> Assembled:
    """Copies of the followed process, each of which leads to the next at this rate."""
    size = ends.graph.size
    moves = _repeated(ends.graph, copies)
    marking = np.flatnonzero(np.tile(ends.open, copies - 1))
    graph = Graph.from_edges(
        moves.size,
        np.append(moves.sources(), marking),
        np.append(moves.targets, marking + size),
        np.append(moves.weights, np.full(len(marking), rate)),
    )
    clocks = [
        replace(
            clock,
            started=np.tile(clock.started, copies),
            firing=_repeated(clock.firing, copies),
            speed=np.tile(clock.speed, copies),
            copies=None if clock.copies is None else np.tile(clock.copies, copies),
        )
        for clock in ends.clocks
    ]
    return Assembled(graph, clocks, np.pad(start, (0, moves.size - size)))


def _repeated(graph: Graph, copies: int) -> Graph:
    shifts = graph.size * np.arange(copies)[:, None]
    sources, targets = (shifts + graph.sources()).ravel(), (shifts + graph.targets).ravel()
    return Graph.from_edges(graph.size * copies, sources, targets, np.tile(graph.weights, copies))
