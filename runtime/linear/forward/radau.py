"""Implicit steps for stiff chains: collocation at Radau points (Hairer and Wanner, 1996).

The masses Y[i] at the fractions c[i] of a step solve Y[i] = p + h sum over j of A[i, j] Y[j] Q(c[j]), and the
last of them ends the step. The length of a step depends on how the solution bends, and not on the rates.

Each step is taken with two numbers of points. The finer is kept, and is given the whole difference as its
error, node by node and channel by channel. The two see the same polynomial rates. A mode that is too fast for
both is damped by both, but by factors of s / (h rate) for s points, so it shows in their difference.
"""

import math

import numpy as np

from sojourn.grammar.base import cost
from sojourn.grammar.base.array_types import Floats
from sojourn.runtime.linear.collocation import Rule, rule
from sojourn.runtime.linear.forward.course import Accuracy
from sojourn.runtime.linear.forward.resolvents import Unsolved
from sojourn.runtime.linear.forward.stages import Stages
from sojourn.runtime.linear.forward.step import Step, Task, activity
from sojourn.runtime.linear.forward.system import System
from sojourn.runtime.linear.vector import NEGLIGIBLE

_TINY_CHAIN = 12
_POINTS, _POINTS_IF_TINY = (9, 11), (14, 17)
"""More points give longer steps. They are free while calls cost more than arithmetic."""
_SAFETY, _LEAST_CHANGE, _MOST_CHANGE = 0.8, 0.2, 4.0
"""The next width is this share of the one that would just do, within these multiples of the last."""
_UNSETTLED_CHANGE = 0.4
"""The same, after an iteration that did not converge."""


class Radau:
    """Takes implicit steps, and proposes the width of the next."""

    def __init__(self, system: System) -> None:
        self._system = system
        self._points = _POINTS_IF_TINY if system.size <= _TINY_CHAIN else _POINTS
        self.stages = Stages(system)
        self.width = 0.0

    def seconds(self, rows: int) -> float:
        """The nominal cost of a step."""
        return sum(self.stages.seconds(points, rows) for points in self._points)

    def step(self, task: Task) -> Step | None:
        """The step, read at its end alone, or None if it was too long."""
        system, piece = self._system, task.piece
        rounding = self.stages.rounding
        cost.charge(self.seconds(len(task.rows)), activity(system.size))
        allowed = Accuracy(max(task.allowed.relative, rounding), task.allowed.absolute)
        if task.is_signed:
            allowed = Accuracy(allowed.relative, max(allowed))
        coarse_rule, fine_rule = (rule(points) for points in self._points)
        try:
            with np.errstate(all="ignore"):
                coarse = self.stages.solve(piece, coarse_rule, task.rows, allowed, None)
                guess = np.tensordot(coarse_rule.values(fine_rule.points), coarse, 1)
                fine = self.stages.solve(piece, fine_rule, task.rows, allowed, guess)
        except Unsolved:
            self.width = _UNSETTLED_CHANGE * piece.width
            return None
        means, plain, integrals = self._readings(task, fine_rule, fine)
        room = allowed.relative * np.abs(fine[-1]) + allowed.absolute / system.size
        excess = float(((np.abs(fine[-1] - coarse[-1]) - rounding * np.abs(fine[-1])) / room).max())
        room = allowed.relative * np.abs(plain) + allowed.absolute * piece.width * system.channels.peak
        misses = np.abs(integrals - self._readings(task, coarse_rule, coarse)[2])
        misses = misses / (piece.peaks[system.channels.factor] + NEGLIGIBLE) - rounding * np.abs(plain)
        excess = float((misses / (room + NEGLIGIBLE)).max(initial=max(excess, 0.0)))
        self._propose(piece.width, excess)
        if not excess <= 1:
            return None
        error = Accuracy(excess * allowed.relative + rounding, excess * allowed.absolute)
        return Step(fine[-1], error, means[None], plain[None], integrals[None])

    def _propose(self, width: float, excess: float) -> None:
        """In a stiff chain the local error is of the order of the points and one, not of twice as many."""
        change = _SAFETY * math.pow(excess + NEGLIGIBLE, -1 / (self._points[0] + 1))
        proposed = width * min(max(change, _LEAST_CHANGE), _MOST_CHANGE)
        # A step that was cut short, by a time that is asked for, says nothing against a longer one.
        is_cut_short = excess <= 1 and width < self.width / 2
        self.width = max(proposed, self.width) if is_cut_short else proposed

    def _readings(self, task: Task, by: Rule, stages: Floats) -> tuple[Floats, Floats, Floats]:
        means = self._system.by_channel(stages)
        parts = means * (task.piece.width * by.weights)[:, None, None]
        factors = task.piece.at(by.points)[self._system.channels.factor].T
        return means[-1], parts.sum(axis=0), (parts * factors[:, None]).sum(axis=0)
