"""Long-run measures of a chain that is a QBD from some level up: the matrix-geometric method (Neuts (1981)).

Above the boundary, block k holds pi[k] = pi[0] R^k, so a reward r earns pi[0] (sum of R^k r[k]) there. Block
0 takes over that sum as its own reward. The chain is then censored to the boundary and block 0, where a trip
above returns at the rates A0 G, and solved as a finite one. Nothing is cut off.
"""

import logging
import math
import sys
from typing import assert_never

import numpy as np

from sojourn.compiler.analysis.asymptotics import Polynomials
from sojourn.compiler.analysis.growth import Growth, growth_of
from sojourn.compiler.markov.connectivity import classes
from sojourn.compiler.markov.graph import Graph
from sojourn.compiler.markov.process import Process
from sojourn.compiler.markov.vanishing import Indices
from sojourn.grammar.base.array_types import Flags, Floats
from sojourn.grammar.base.diagnostics import SojournError
from sojourn.grammar.base.refusals import Unstable
from sojourn.runtime.estimate import Estimate
from sojourn.runtime.exact.chain import TruncatedChain
from sojourn.runtime.exact.finite.solver import Horizon, horizon_of
from sojourn.runtime.exact.unbounded import qbd
from sojourn.runtime.exact.unbounded.block_sums import BlockSums, Summed
from sojourn.runtime.exact.unbounded.block_terms import MOST_TERMS, BlockTerms
from sojourn.runtime.exact.unbounded.repetition import Repeating, find_repetition
from sojourn.runtime.linear.stationary import long_run, recurrent
from sojourn.runtime.linear.vector import EPSILON, Goal, Vector
from sojourn.runtime.measures.requests import Request, unstable

_log = logging.getLogger(__name__)

_WORST_LOSS = 1e3
"""A mean may have this many times the relative error of the total chance."""
_TINY = 1e-130
"""Errors below this come from chances that were dropped or underflowed."""
_ROUND_OFF_GAIN = 10
"""A relative error in the rates is taken to move an answer by this many times as much."""
_BALANCED = 1e-13
"""A rise and a fall that differ by less than this share are equal, but for the rounding of their rates."""
_DRIFT_TOLERANCE = 1e-12
"""Of the phases' stationary vector. They are so few that they are eliminated, which does better."""
_CONSTANT: Growth = {0.0: 0}


class MatrixGeometric:
    """The long run of a stable QBD. It keeps the process that it was found on, whatever the cut-off does."""

    def __init__(self, chain: TruncatedChain, shape: Repeating, rates: qbd.Rates) -> None:
        process = chain.process
        self._rewards = chain.rewards
        self._shape = shape
        self._first = shape.blocks[0]
        returning = rates.up @ qbd.g_matrix(rates)
        self._sums = BlockSums(qbd.r_matrix(rates, returning), shape.height)
        self._kept = np.zeros(process.graph.size, bool)
        self._kept[shape.below] = True
        self._kept[self._first] = True
        self._censored = _censored(process.graph, self._kept, self._first, returning)
        self._terms = BlockTerms(chain.rewards, shape, self._first)

    def solve(self, requests: list[Request], tolerance: float) -> dict[Request, Estimate | SojournError]:
        """The answers that this method can give, which may be none."""
        answers: dict[Request, Estimate | SojournError] = {}
        rewards: dict[Request, Summed] = {}
        for request in requests:
            try:
                match horizon := horizon_of(request):
                    case Horizon.LONG_RUN:
                        if folded := self._folded_reward(request):
                            rewards[request] = folded
                    case Horizon.NONE:
                        if (values := self._terms.values(request)) is not None:
                            answers[request] = Estimate(0.0, 0.0, "", values=values)
                    case Horizon.PASSAGE | Horizon.TIME:
                        pass
                    case _:
                        assert_never(horizon)
            except SojournError as fault:
                answers[request] = fault
        answers.update(self._long_run(rewards, tolerance))
        return answers

    def _long_run(self, rewards: dict[Request, Summed], tolerance: float) -> dict[Request, Estimate]:
        """The boundary equations, normalised by pi[0] (I - R)^-1 1 for the time in the blocks."""
        process = self._rewards.process
        time = self._folded(np.ones(len(self._kept)), np.ones((1, len(self._first))), _CONSTANT)
        if not rewards or time is None:
            return {}
        goal = Goal([each.values for each in rewards.values()], tolerance)
        pi = long_run(self._censored, process.start[self._kept], time.values, goal)
        relative = float(pi.values @ time.errors) + _ROUND_OFF_GAIN * process.round_off
        estimates = {request: self._mean(pi, each, relative, tolerance) for request, each in rewards.items()}
        return {request: estimate for request, estimate in estimates.items() if estimate}

    def _mean(self, pi: Vector, reward: Summed, relative: float, tolerance: float) -> Estimate | None:
        """None if the high differences of a steep reward have cancelled. A cut-off does without them."""
        value, error = pi.dot(reward.values)
        error += float(pi.values @ (reward.errors + relative * np.abs(reward.values)))
        attainable = max(tolerance, _WORST_LOSS * relative) * (pi.values @ np.abs(reward.values))
        if error > attainable + _TINY:
            return None
        earns = abs(value) <= error and bool(reward.errors[recurrent(self._censored)].any())
        error = max(float(error), sys.float_info.min if earns else 0.0)
        return Estimate(value, error, "matrix-geometric", earns=earns)

    def _folded_reward(self, request: Request) -> Summed | None:
        """None if the reward does not end as a sum of polynomials times exponentials, or not soon enough."""
        shape = self._shape
        polynomials = Polynomials(shape.phases, shape.variable, shape.base)
        growth = growth_of(request.x.term, request.x.constants, polynomials) if request.x else _CONSTANT
        if growth is None:
            return None
        roots = sum(degree + 1 for degree in growth.values())
        count = math.ceil((polynomials.threshold - shape.base) / shape.height) + roots
        paces = self._terms.paces(request)
        if paces is None:
            # These are known only as far as the chain was explored.
            if count > len(shape.blocks) - 1:
                return None
            rows = self._rewards.of(request).rate[np.array(shape.blocks[:count])]
        elif count * len(paces) > MOST_TERMS:
            return None
        else:
            rows = np.where(paces != 0, self._terms.over_blocks(request, count) * paces, 0.0)
        return self._folded(self._rewards.of(request).rate, rows, growth) if np.isfinite(rows).all() else None

    def _folded(self, reward: Floats, rows: Floats, growth: Growth) -> Summed | None:
        """By kept node: the reward, with the sum over all blocks in place of the first block's own."""
        above = self._sums.of(rows, growth)
        if above is None:
            return None
        values = reward.astype(float)
        values[self._first] = above.values
        errors = EPSILON * np.abs(reward)
        errors[self._first] = above.errors
        return Summed(values[self._kept], errors[self._kept])


def as_qbd(chain: TruncatedChain) -> MatrixGeometric | Unstable | None:
    """The solution, the refusal of an unstable QBD, or None if the chain is not shown to be a QBD.

    A QBD is positive recurrent just if its level falls faster than it rises, on average over the phases: the
    mean drift condition of Neuts (1981), theorem 3.1.1.
    """
    if len(chain.cuts) != 1 or chain.process.clocks or np.iscomplexobj(chain.process.graph.weights):
        return None
    shape = find_repetition(chain)
    if shape is None:
        return None
    process = chain.process
    rates = _block_rates(process.graph, shape.blocks[:3])
    later = _block_rates(process.graph, shape.blocks[1:4])
    if not all(np.allclose(a, b, atol=0) for a, b in zip(rates, later, strict=True)):
        return None
    drift = _mean_drift(process, shape, rates)
    if drift is None:
        return None
    rise, fall = drift
    _log.debug("a QBD from level %d: %d phases, rise %g, fall %g", shape.base, len(rates.up), rise, fall)
    if rise < fall * (1 - _BALANCED):
        return MatrixGeometric(chain, shape, rates)
    if rise <= fall * (1 + _BALANCED) and not recurrent(process.reflected().graph)[shape.blocks[0]].any():
        # A chain that is sure to come to rest below the blocks has a long run, however slow it is to.
        return None
    variable = chain.instance.flat.variables[shape.variable]
    return unstable(variable, f"rises at rate {rise:.6g} and falls at rate {fall:.6g}")


def _block_rates(graph: Graph, blocks: list[Indices]) -> qbd.Rates:
    """The rates out of the middle one of three blocks."""
    phases = len(blocks[1])
    place = np.full(graph.size, -1)
    place[np.concatenate(blocks)] = np.arange(3 * phases)
    rates = np.zeros((phases, 3 * phases))
    for row, node in enumerate(blocks[1]):
        edges = slice(graph.offsets[node], graph.offsets[node + 1])
        rates[row] = np.bincount(place[graph.targets[edges]], graph.weights[edges], 3 * phases)
    return qbd.Rates(*np.split(rates, 3, axis=1))


def _mean_drift(process: Process, shape: Repeating, rates: qbd.Rates) -> tuple[float, float] | None:
    """The rates of rising and of falling, in levels, under the stationary vector of A = A0 + A1 + A2.

    None unless the level moves in each closed class of the phases.
    """
    graph, block = process.graph, shape.blocks[1]
    a = rates.down + rates.local + rates.up
    sources, targets = np.nonzero(a)
    phases = Graph.from_edges(len(block), sources, targets, a[sources, targets])
    levels = process.space.column(shape.variable)[process.states]
    jumps = levels[graph.targets] - levels[graph.sources()]
    rising = graph.row_sums(graph.weights * np.maximum(jumps, 0))[block]
    falling = graph.row_sums(graph.weights * np.maximum(-jumps, 0))[block]
    components = classes(phases)
    drifts = []
    for closed in np.flatnonzero(components.closed):
        start = np.zeros(len(block))
        start[np.argmax(components.of_state == closed)] = 1.0
        shares = long_run(phases, start, np.ones(len(block)), Goal([], _DRIFT_TOLERANCE)).values
        drifts.append((float(shares @ rising), float(shares @ falling)))
    if not all(rise or fall for rise, fall in drifts):
        return None
    # Each class can be reached, so the one that rises most decides.
    return max(drifts, key=lambda drift: drift[0] - drift[1])


def _censored(graph: Graph, kept: Flags, top: Indices, returning: Floats) -> Graph:
    """The chain watched only in the kept nodes: a trip above the top block returns to it at once."""
    number = np.cumsum(kept) - 1
    sources = graph.sources()
    inside = kept[sources] & kept[graph.targets]
    rows, columns = np.nonzero(returning)
    return Graph.from_edges(
        int(kept.sum()),
        number[np.append(sources[inside], top[rows])],
        number[np.append(graph.targets[inside], top[columns])],
        np.append(graph.weights[inside], returning[rows, columns]),
    )
