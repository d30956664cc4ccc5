"""Rewards after k slots and up to then: v P^k r, and the sum of its earlier values.

The chain is stepped for as long as that promises to be cheapest. A late time is otherwise reached by squaring
P, if the chain is small, or by extrapolation once the steps repeat. None of these subtracts, so tiny chances
keep their digits.

The problems are those of continuous time, on a graph that has its self-loops. If a slot is taken in s stages,
the weights of each row add up to s, and each stage is a step that lasts 1 / s.
"""

import math
from functools import cached_property

import numpy as np

from sojourn.compiler.markov.graph import Graph
from sojourn.grammar.base import cost
from sojourn.grammar.base.array_types import Floats
from sojourn.grammar.base.machine import check_memory
from sojourn.runtime.estimate import Estimate
from sojourn.runtime.exact.slots.extrapolation import Repetition, Series, period_of, repetition
from sojourn.runtime.exact.slots.stepping import Stepper
from sojourn.runtime.linear.transient import squaring
from sojourn.runtime.linear.transient.timed import RewardAt, Timed
from sojourn.runtime.linear.vector import EPSILON, NEGLIGIBLE

_FIRST_STEPS = 64
"""These show what a step costs."""
_WORTH_WATCHING = 0.2
"""Seconds of stepping, below which it does not pay to find the period and to look for a repetition."""
_WORTH_TRYING = 0.25
"""Steps may soon repeat, so they are taken until they have cost this share of what squaring would."""
_ROW_SLACK = 1e-9
"""A row that lacks less than this lacks it by rounding, or by the slack in a spec's own chances."""
_FINAL_ROUNDING = 30
"""The units of rounding in the sums over the states and the steps."""
_DROPPED = 1e3 * NEGLIGIBLE
"""Stands for the chances that were too small to follow."""
_SQUARED_BYTES = 32
"""For each entry of P: the matrix, a power, its square, and a mask."""


def distribution(graph: Graph, start: Floats, time: float) -> tuple[Floats, float]:
    """The distribution after so many slots, and its relative error."""
    chances, stages = stochastic(graph)
    steps = int(time) * stages
    stepper = Stepper(chances, start, np.zeros((0, graph.size)))
    while stepper.steps < steps:
        if _squaring_seconds(graph.size, steps) < stepper.seconds(steps - stepper.steps):
            rows, _ = squaring.repeat(start[None], _dense(chances), np.zeros((graph.size, 0)), [steps])
            return rows[0], squaring.relative_error(graph.size, steps.bit_length())
        stepper.advance(min(steps - stepper.steps, max(stepper.steps, _FIRST_STEPS)))
    return stepper.vector, _rounding(steps)


class Powers:
    """Answers on one chain. The work for one time serves the others, in later calls too."""

    def __init__(self, problem: Timed) -> None:
        self._problem = problem
        self._chances, self._stages = stochastic(problem.graph)
        # Rounding is relative to the mean of a reward's absolute value, so that is found too.
        signed = np.flatnonzero((problem.rewards < 0).any(axis=1))
        self._rewards = np.concatenate([problem.rewards, np.abs(problem.rewards[signed])])
        self._size_row = dict(
            zip(signed.tolist(), range(len(problem.rewards), len(self._rewards)), strict=True)
        )
        self._moves = self._chances.exit_rates() > 0
        self._repetition: Repetition | None = None
        """That of the steps so far, if it has been looked for."""
        self._squares: list[Floats] = []

    def solve(self, wanted: list[RewardAt]) -> list[Estimate]:
        """An estimate for each of the wanted rewards, whose times are whole."""
        self._step_towards(max(map(self._steps, wanted)))
        late = [each for each in wanted if not self._is_in_reach(self._steps(each))]
        squared = self._by_squaring(late) if late else {}
        return [self._finished(each, squared.get(each) or self._from_steps(each)) for each in wanted]

    def _steps(self, wanted: RewardAt) -> int:
        return int(wanted.time) * self._stages

    @cached_property
    def _moving(self) -> Graph:
        """P among the states that do not absorb."""
        chances = self._chances
        sources = chances.sources()
        kept = self._moves[sources] & self._moves[chances.targets]
        return Graph.from_edges(chances.size, sources[kept], chances.targets[kept], chances.weights[kept])

    @cached_property
    def _recorded(self) -> Floats:
        """What gives g for each reward, then f for each, and last the mass that a step absorbs."""
        chances = self._chances
        absorbed = np.vstack([self._rewards, np.ones(chances.size)]) * ~self._moves
        absorbing = [
            chances.row_sums(chances.weights * row[chances.targets]) if row.any() else row for row in absorbed
        ]
        return np.where(self._moves, np.vstack([self._rewards, *absorbing]), 0.0)

    @cached_property
    def _stepper(self) -> Stepper:
        return Stepper(self._moving, self._problem.start * self._moves, self._recorded)

    @cached_property
    def _period(self) -> int:
        return period_of(self._moving)

    def _is_in_reach(self, steps: int) -> bool:
        if steps < self._stepper.steps:
            return True
        repeats = self._repetition
        return repeats is not None and repeats.relative_error(steps) <= self._problem.attainable_tolerance / 2

    def _step_towards(self, steps: int) -> None:
        """Double the steps until these are in reach, or until squaring is the better way there."""
        stepper = self._stepper
        while not self._is_in_reach(steps):
            left = steps + 1 - stepper.steps
            stride = min(left, max(stepper.steps, _FIRST_STEPS))
            if self._is_squaring_better(steps, stride):
                return
            self._repetition = None
            if stepper.seconds(left) > _WORTH_WATCHING and self._period <= stride < left:
                self._watch(stride - stride % self._period)
            else:
                stepper.advance(stride)

    def _is_squaring_better(self, steps: int, stride: int) -> bool:
        """It is if it costs less than the steps that are left, or if their rounding would add up too far."""
        stepper = self._stepper
        seconds = _squaring_seconds(self._chances.size, steps >> len(self._squares))
        if seconds > _WORTH_WATCHING and stepper.seconds(stepper.steps + stride) < _WORTH_TRYING * seconds:
            return False
        is_too_blunt = _rounding(steps) > self._problem.attainable_tolerance
        return seconds < (cost.remaining() if is_too_blunt else stepper.seconds(steps - stepper.steps))

    def _watch(self, stride: int) -> None:
        stepper = self._stepper
        before = stepper.vector
        stepper.advance(stride)
        absorbed = float(stepper.history[-stride:, -1].sum())
        tolerance = self._problem.tolerance
        self._repetition = repetition(before, stepper.vector, absorbed, stride, self._recorded, tolerance)

    def _from_steps(self, wanted: RewardAt) -> Estimate:
        steps, taken = self._steps(wanted), self._stepper.steps
        series = [self._series(row) for row in self._rows(wanted)]
        if steps < taken:
            values = [each.after(steps, wanted.accumulated) for each in series]
            return Estimate(values[0], _rounding(steps) * values[-1], "powers of the slot's matrix")
        assert self._repetition
        values = [self._repetition.after(each, steps, wanted.accumulated) for each in series]
        # An error in the share that a stride absorbs grows with the exponent of the decay.
        relative = _rounding(taken) * squaring.magnification(values[-1]) + self._repetition.relative_error(
            steps
        )
        return Estimate(values[0], relative * values[-1], "powers of the slot's matrix, until they repeat")

    def _rows(self, wanted: RewardAt) -> list[int]:
        """That of the reward, and that of its absolute value if it is another."""
        return list(dict.fromkeys([wanted.reward, self._size_row.get(wanted.reward, wanted.reward)]))

    def _series(self, row: int) -> Series:
        history = self._stepper.history
        return Series(history[:, row], history[:, len(self._rewards) + row], self._absorbed[row])

    @cached_property
    def _absorbed(self) -> list[float]:
        return list((self._rewards @ (self._problem.start * ~self._moves)).tolist())

    def _by_squaring(self, wanted: list[RewardAt]) -> dict[RewardAt, Estimate]:
        counts = sorted(set(map(self._steps, wanted)))
        starts = np.tile(self._problem.start, (len(counts), 1))
        rewards = self._rewards.T
        rows, totals = squaring.repeat(starts, _dense(self._chances), rewards, counts, powers=self._squares)
        tables = {
            False: dict(zip(counts, rows @ rewards, strict=True)),
            True: dict(zip(counts, totals, strict=True)),
        }
        relative = squaring.relative_error(self._chances.size, counts[-1].bit_length())
        estimates = {}
        for each in wanted:
            values = tables[each.accumulated][self._steps(each)][self._rows(each)].tolist()
            error = values[-1] * relative * squaring.magnification(values[-1])
            estimates[each] = Estimate(values[0], error, "squaring the slot's matrix")
        return estimates

    def _finished(self, wanted: RewardAt, estimate: Estimate) -> Estimate:
        """In units of a slot. Unless a path could be too unlikely to follow, a value of 0 is exact."""
        scale = self._stages if wanted.accumulated else 1
        may_underflow = self._least_start + self._steps(wanted) * self._least_step < math.log(NEGLIGIBLE)
        dropped = _DROPPED * self._ceilings[wanted.reward] if may_underflow else 0.0
        return estimate._replace(value=estimate.value / scale, error=estimate.error / scale + dropped)

    @cached_property
    def _ceilings(self) -> list[float]:
        return list(np.abs(self._rewards).max(axis=1).tolist())

    @cached_property
    def _least_start(self) -> float:
        return _least_logarithm(self._problem.start)

    @cached_property
    def _least_step(self) -> float:
        return _least_logarithm(self._chances.weights)


def stochastic(graph: Graph) -> tuple[Graph, int]:
    """P for one stage, and the stages in a slot. What a row lacks is the chance of staying."""
    totals = graph.row_sums(graph.weights)
    stages = max(1, round(float(totals.max())))
    lacking = np.flatnonzero(totals < stages * (1 - _ROW_SLACK))
    sources = graph.sources()
    stays = stages - totals[lacking]
    totals[lacking] = stages
    weights = np.append(graph.weights / totals[sources], stays / stages)
    return Graph.from_edges(
        graph.size, np.append(sources, lacking), np.append(graph.targets, lacking), weights
    ), stages


def _dense(chances: Graph) -> Floats:
    check_memory(_SQUARED_BYTES * chances.size**2, f"squaring a matrix of {chances.size:,} states")
    matrix = np.zeros((chances.size, chances.size))
    np.add.at(matrix, (chances.sources(), chances.targets), chances.weights)
    return matrix


def _squaring_seconds(size: int, steps: int) -> float:
    return steps.bit_length() * (2 * size**3 / cost.DENSE_FLOPS + 4 * cost.CALL_SECONDS)


def _rounding(steps: int) -> float:
    """The relative error of a reward after so many steps."""
    return EPSILON * (_FINAL_ROUNDING + steps)


def _least_logarithm(chances: Floats) -> float:
    return math.log(chances.min(initial=1.0, where=chances > 0))
