"""The levels above the boundary of a QBD whose rates may be negative, in the notation of `unbounded.qbd`."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from sojourn.compiler.analysis.asymptotics import Polynomials
from sojourn.compiler.analysis.growth import growth_of
from sojourn.compiler.markov.process import Process
from sojourn.compiler.markov.vanishing import Indices
from sojourn.grammar.base import cost
from sojourn.grammar.base.array_types import Floats
from sojourn.grammar.base.refusals import NotCovered
from sojourn.runtime.exact.ages.elimination import inverse, returning_rates, with_diagonal
from sojourn.runtime.exact.ages.lives import placed
from sojourn.runtime.exact.rewards import Rewards
from sojourn.runtime.exact.unbounded.beyond.exits import states_of
from sojourn.runtime.exact.unbounded.block_terms import MOST_TERMS, BlockTerms
from sojourn.runtime.exact.unbounded.repetition import Repeating
from sojourn.runtime.measures.requests import Request


def cut_for(shape: Repeating) -> dict[int, int]:
    """A cut-off that holds the first two blocks, and every step from them."""
    return {shape.variable: int(shape.base) + 3 * shape.height + 1}


def values_of(rewards: Rewards, shape: Repeating, request: Request) -> Floats:
    """Those of `x`, up to the level at which it last passes `compared_with`."""
    values = BlockTerms(rewards, shape, _first_blocks(rewards.process, shape)[0]).values(request)
    if values is None:
        raise NotCovered.at(None, "the values of the reward cannot be listed")
    return values


class Levels:
    """Censors a process to its boundary and first block, and sums rewards over all the blocks.

    It raises `LinAlgError` if the fits are unstable.
    """

    def __init__(self, rewards: Rewards, shape: Repeating) -> None:
        process = rewards.process
        first, second = _first_blocks(process, shape)
        self._shape = shape
        self._terms = BlockTerms(rewards, shape, first)
        self.first = first
        self.kept = ~process.beyond & (process.space.column(shape.variable)[process.states] < shape.base)
        self.kept[first] = True
        rates = process.graph.matrix()
        down, local, up = (
            rates[rows][:, columns].toarray()
            for rows, columns in ((second, first), (first, first), (first, second))
        )
        returning = returning_rates(down, local, up)
        pivot = with_diagonal(local + returning, down.sum(axis=1))
        cost.charge(4 * len(first) ** 3 / cost.DENSE_FLOPS, f"solving a QBD with {len(first):,} phases")
        self._pivot = pivot
        self._series = inverse(pivot - up)
        self._up = up
        self.returns: Any = placed(returning, first, first, rates.shape[0])
        """The rates at which trips above the first block return to it, which close the `kept` nodes."""

    @cached_property
    def _r(self) -> Floats:
        """R = A0 (-U)^-1, which only a reward that changes its form above the first block needs."""
        cost.charge(5 * len(self.first) ** 3 / cost.DENSE_FLOPS, "summing a reward over many levels")
        r: Floats = self._up @ inverse(self._pivot)
        return r

    def time_above(self, spent: Floats) -> Floats:
        """By phase, the time in all later blocks: pi R (I - R)^-1 = pi A0 (-U - A0)^-1."""
        above: Floats = spent @ self._up @ self._series
        return above

    def earned_above(self, request: Request, spent: Floats) -> float:
        """The sum of pi R^k r[k] from k = 1. For a polynomial r it is Newton's series in differences."""
        head, tail = self._rows(request)
        cost.charge(2 * len(head) * self._up.size / cost.SPARSE_FLOPS, "summing a reward over many levels")
        earned = 0.0
        for row in head[1:]:
            spent = spent @ self._r
            earned += spent @ row
        for order in range(len(tail)):
            spent = self.time_above(spent)
            earned += spent @ np.diff(tail, order, axis=0)[0]
        return float(earned)

    def _rows(self, request: Request) -> tuple[Floats, Floats]:
        """The reward in the blocks before it becomes a polynomial, and in enough others to fix that one."""
        shape, paces = self._shape, self._terms.paces(request)
        if paces is None:
            raise NotCovered.at(None, "the reward is earned in states that take no time")
        if request.x is None:
            return paces[None], paces[None]
        polynomials = Polynomials(shape.phases, shape.variable, shape.base)
        growth = growth_of(request.x.term, request.x.constants, polynomials)
        if growth is None or any(growth):
            raise NotCovered.at(None, "the reward does not end as a polynomial in the level")
        head = max(1, math.ceil((polynomials.threshold - shape.base) / shape.height))
        count = head + growth[0.0] + 1
        if count * len(paces) > MOST_TERMS:
            raise NotCovered.at(None, "the reward changes its form at too high a level")
        rows = np.where(paces != 0, self._terms.over_blocks(request, count) * paces, 0.0)
        return rows[:head], rows[head:]


def _first_blocks(process: Process, shape: Repeating) -> tuple[Indices, Indices]:
    """The nodes of two blocks, in matching order."""
    states = states_of(process.space, np.asarray(process.states))
    numbers, levels = np.divmod(states[:, shape.variable] - shape.base, shape.height)
    states[:, shape.variable] = levels
    forms = np.column_stack([states, *process.progress.values()])
    order = np.lexsort(forms.T)
    first, second = (order[((numbers == number) & ~process.beyond)[order]] for number in (0, 1))
    is_cut_into = process.graph.flow_into(process.beyond)[(numbers <= 1) & ~process.beyond].any()
    if is_cut_into or not np.array_equal(forms[first], forms[second]):
        raise NotCovered.at(None, "their phases do not repeat from level to level")
    return first, second
