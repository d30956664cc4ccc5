"""A request's terms as arrays over the nodes of a process."""

import numpy as np

from sojourn.compiler.ir.derivative import derivative
from sojourn.compiler.ir.terms import Term
from sojourn.compiler.markov.graph import Numbers
from sojourn.compiler.markov.process import Process, Reward
from sojourn.grammar.base.array_types import Flags, Floats
from sojourn.runtime.measures.requests import BoundTerm, Request

SLOPE_STEP = 2.0**-100
"""While a slope is taken, each number x travels as x + i * SLOPE_STEP * x', and arithmetic carries x' along.

This is the complex-step derivative of Squire and Trapp (1998). The step is so small that its square is lost.
"""


class Rewards:
    """Evaluates requests over one process, and keeps the results. With `slope_by`, rewards are complex."""

    def __init__(self, process: Process, slope_by: Term | None = None) -> None:
        self.process = process
        self._slope_by = slope_by
        self._known: dict[Request, Reward] = {}

    def region(self, condition: BoundTerm | None) -> Flags:
        """By node: whether the condition holds. With no condition, it holds nowhere."""
        if condition is None:
            return np.zeros(self.process.graph.size, bool)
        values = self.process.space.evaluate(condition.term, condition.constants)
        return values[self.process.states].astype(bool)

    def of(self, request: Request, target: Flags | None = None) -> Reward:
        """What a request earns. Those that differ only in their time get the same object.

        The chance of a passage has no term of its own, and needs the `region` of its target.
        """
        key = request if request.time is None else request._replace(time=None)
        reward = self._known.get(key)
        if reward is None:
            reward = self._known[key] = self._reward(request, target)
        return reward

    def values(self, request: Request) -> Floats:
        """The distinct values of `x`, rising: in the settled states, or in those where its events fire."""
        assert request.x
        needed = self.process.space.settled if request.events is None else self.process.fires(request.events)
        return np.unique(self._evaluate(request.x, needed)[needed].real if needed.any() else np.zeros(1))

    def _reward(self, request: Request, target: Flags | None) -> Reward:
        process = self.process
        if request.events is not None:
            amounts = (
                self._evaluate(request.x, process.fires(request.events))
                if request.x
                else np.ones(process.space.size)
            )
            reward = process.firing_reward(request.events, amounts)
            return _until(reward, self.region(request.target)) if request.target else reward
        if request.x is None:
            assert target is not None
            return Reward((target if request.kind == "reach" else ~target).astype(float), {})
        needed = process.space.settled
        if request.target:
            needed = needed & (process.space.evaluate(request.target.term, request.target.constants) == 0)
        return Reward(self._evaluate(request.x, needed)[process.states], {})

    def _evaluate(self, x: BoundTerm, needed: Flags) -> Numbers:
        values = self.process.space.evaluate(x.term, x.constants, needed)
        if self._slope_by is None:
            return values
        slopes = self.process.space.evaluate(derivative(x.term, self._slope_by), x.constants, needed)
        return values + 1j * SLOPE_STEP * slopes


def _until(reward: Reward, target: Flags) -> Reward:
    """The step that reaches the target earns in full, and no later one does."""
    per_firing = {event: np.where(target, 0, each) for event, each in reward.per_firing.items()}
    return Reward(np.where(target, 0, reward.rate), per_firing, reward.at_start)
