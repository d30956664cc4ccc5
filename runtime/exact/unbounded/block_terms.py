"""A request's terms over the blocks of a QBD, of which only the first few were explored."""

import math

import numpy as np

from sojourn.compiler.analysis.asymptotics import turning_points
from sojourn.compiler.ir.arrays import evaluate_over
from sojourn.compiler.ir.terms import apply, constant
from sojourn.compiler.markov.vanishing import Indices
from sojourn.grammar.base import cost
from sojourn.grammar.base.array_types import Floats
from sojourn.runtime.exact.rewards import Rewards
from sojourn.runtime.exact.unbounded.beyond.exits import states_of
from sojourn.runtime.exact.unbounded.repetition import Repeating
from sojourn.runtime.measures.requests import Request

MOST_TERMS = 8_000_000
"""Nodes at which a reward is evaluated before its closed form takes over."""
_SECONDS_A_TERM = 1e-7
"""To evaluate a reward at one node, and to add it up with its error."""


class BlockTerms:
    """`first` has the nodes of the first block. `shape` may come from the same model with other phases."""

    def __init__(self, rewards: Rewards, shape: Repeating, first: Indices) -> None:
        self._rewards = rewards
        self._shape = shape
        self._first = first
        process = rewards.process
        self._states = states_of(process.space, np.arange(process.space.size)[process.states][first])

    def paces(self, request: Request) -> Floats | None:
        """By node of a block: what `x` is multiplied by. None if it is earned in states that take no time."""
        if request.events is None:
            return np.ones(len(self._first))
        events = self._rewards.process.space.instance.flat.events
        if request.x and any(events[event].rate is None for event in request.events):
            return None
        return self._rewards.of(Request("steady", None, request.events)).rate[self._first]

    def over_blocks(self, request: Request, count: int) -> Floats:
        """`x` at the nodes of so many blocks, one to a row."""
        shape, states = self._shape, self._states
        nodes = count * len(states)
        cost.charge(nodes * _SECONDS_A_TERM, f"summing a reward over {nodes:,} states")
        if request.x is None:
            return np.ones((count, len(states)))

        def column(position: int) -> Floats:
            rise = shape.height if position == shape.variable else 0
            return np.add.outer(rise * np.arange(count), states[:, position]).ravel()

        return evaluate_over(request.x.term, request.x.constants, column, nodes).reshape(count, -1)

    def values(self, request: Request) -> Floats | None:
        """Those of `x` up to the level at which it last passes `compared_with`."""
        assert request.x
        shape = self._shape
        paces = self.paces(request)
        passing = apply("lt", constant(request.compared_with), request.x.term)
        levels = turning_points([passing], request.x.constants, shape.phases, (shape.variable,), shape.base)
        count = math.ceil((levels.max(initial=shape.base) - shape.base) / shape.height) + 2
        if paces is None or count * len(paces) > MOST_TERMS:
            return None
        values = self.over_blocks(request, count)[:, paces != 0]
        return np.union1d(self._rewards.values(request), values[np.isfinite(values)])
