"""Rewrites constant clocks that pause, so that each life has a fixed length.

If no move drops the clock, only the sum of a life's running time and its pauses matters, and not their order.
So the clock first runs without a break, and only counts the jumps of the uniformised chain that fall in its
running time (Jensen, 1953). As it fires, those jumps are made, and take no time, but the pauses that they
lead to are spent in full. The firing's own step comes last.

Before a birth no time is measured, so the model's pauses are simply passed over, with the births in them.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sparse

from sojourn.compiler.markov.connectivity import can_reach
from sojourn.compiler.markov.following.followed import Births, Followed
from sojourn.compiler.markov.graph import Graph
from sojourn.compiler.markov.passing import Passing
from sojourn.compiler.markov.process import GeneralClock
from sojourn.grammar.base import cost
from sojourn.grammar.base.array_types import Flags
from sojourn.grammar.base.cost import SPARSE_FLOPS
from sojourn.grammar.base.refusals import NotCovered
from sojourn.runtime.exact.durations.problem import DurationProblem
from sojourn.runtime.exact.durations.regenerative.constant.lives import are_alone, lengths_of
from sojourn.runtime.exact.durations.regenerative.joined import Assembled
from sojourn.runtime.exact.regenerative import flow
from sojourn.runtime.linear.transient import poisson

UNCOUNTED = 1e-45
"""At most this chance of a life has more jumps than are counted. Those jumps are left out."""
_MOST_JUMPS = 100.0
"""The mean number in one life. Each count is a copy of the clock's nodes."""
_MOST_ENTRIES = 5e6
"""In the steps that make the jumps."""
_ENTRY_OPERATIONS = 200
"""For making and sorting one of those."""


class Unpaused(NamedTuple):
    """A problem whose clocks do not pause. Its model keeps its nodes, and the lives that begin in them."""

    problem: DurationProblem
    is_reordered: bool
    """Whether the followed nodes are new ones."""


def without_pauses(problem: DurationProblem) -> Unpaused:
    """A pause that this does not cover is left as it is."""
    model, followed = problem.process, problem.followed
    if not are_alone(followed.clocks) or not are_alone(model.clocks if model else []):
        return Unpaused(problem, is_reordered=False)
    for number in range(len(followed.clocks)):
        problem = _passed_over(problem, number)
    is_reordered = False
    for number in range(len(followed.clocks)):
        if _can_reorder(problem.followed, number):
            problem = replace(problem, followed=_Reordering(problem.followed, number).followed())
            is_reordered = True
    return Unpaused(problem, is_reordered)


def _passed_over(problem: DurationProblem, number: int) -> DurationProblem:
    """Takes the pauses of one clock out of the model's process, as the embedded chain does.

    A pause before any progress, or one that never resumes, is in that chain like a node without a clock.
    """
    model, followed = problem.process, problem.followed
    if model is None:
        return problem
    clock = model.clocks[number]
    running = clock.speed > 0
    if (clock.started == running).all():
        return problem
    size = model.graph.size
    paused = clock.started & ~running
    paused &= can_reach(model.graph.without_rows(~paused), running)
    moves = _moves(model.graph)
    births = followed.births
    born = sparse.csr_array((births.weights, (births.sources, births.targets)), (size, followed.graph.size))
    round_off = followed.round_off
    if paused.any():
        per_rate = sparse.diags_array(1 / model.graph.exit_rates()[paused])
        ways_out = sparse.hstack([moves[paused] @ _only(~paused), born[paused]])
        passing = Passing(per_rate @ moves[paused][:, paused], per_rate @ ways_out)
        onward = _only(running) @ moves[:, paused] @ passing.exits
        moves = moves @ _only(~paused) + onward[:, :size]
        born = born + onward[:, size:]
        round_off += passing.round_off
    clocks = [replace(each, started=running) if each is clock else each for each in model.clocks]
    edges = born.tocoo()
    return replace(
        problem,
        process=Assembled(Graph.from_matrix(moves), clocks, model.start),
        followed=replace(followed, births=Births(edges.row, edges.col, edges.data), round_off=round_off),
    )


def _can_reorder(followed: Followed, number: int) -> bool:
    """Whether the clock is constant, pauses, has one speed otherwise, and is never dropped."""
    clock = followed.clocks[number]
    if not (lengths_of(clock.law) and clock.speed.any()) or clock.is_steady or not clock.has_one_speed:
        return False
    return not followed.graph.flow_into(~clock.started)[clock.started].any()


class _Reordering:
    """The new nodes are the old ones, with two further sets before the ends.

    The clock's old nodes stand for a count of 0, and the first set has a copy of them for each higher count.
    The second has a copy of the paused nodes for each number of jumps that are still to be made.
    """

    def __init__(self, followed: Followed, number: int) -> None:
        self._old = followed
        self._clock = clock = followed.clocks[number]
        self._running = clock.speed > 0
        self._paused = clock.started & ~self._running
        self._rate = float(followed.graph.exit_rates()[self._running].max())
        self._most = _most_jumps(clock, self._rate)
        self._copies = int(clock.started.sum())
        self._first_pause = followed.live + self._most * self._copies
        self._added = self._most * self._copies + (self._most + 1) * int(self._paused.sum())
        self._size = followed.graph.size + self._added
        nodes = np.arange(followed.graph.size)
        self._numbers = np.where(nodes < followed.live, nodes, nodes + self._added)
        """By old node: the new one."""
        self._kept = self._placing(np.ones(len(nodes), bool), self._numbers)

    def followed(self) -> Followed:
        """The same duration on the new nodes."""
        old, clock = self._old, self._clock
        moves = _moves(old.graph)
        graph = self._kept.T @ _only(~clock.started) @ moves @ self._kept
        firing = sparse.csr_array((self._size, self._size))
        jump = _only(self._running) @ (flow.generator(old.graph) / (self._rate or 1.0) + _only(self._running))
        # By old node: where it leads at once, with `count` jumps still to be made.
        onward = clock.firing.matrix() @ self._kept / clock.speed.max()
        for count in range(self._most + 1):
            pausing = self._pausing(count)
            onward = (jump @ onward if count else onward) + pausing
            cost.charge(
                _ENTRY_OPERATIONS * onward.nnz / SPARSE_FLOPS, "putting off the pauses of a constant clock"
            )
            graph = graph + pausing.T @ moves @ onward
            firing = firing + self._counting(count).T @ onward
            if count:
                graph = graph + self._rate * self._counting(count - 1).T @ self._counting(count)
            if firing.nnz > _MOST_ENTRIES:
                raise _too_many()
        started = np.diff(firing.tocsr().indptr) > 0
        speed = float(clock.speed.max())
        steady = GeneralClock(
            clock.event, clock.law, started, Graph.from_matrix(speed * firing), speed * started
        )
        return Followed(
            graph=Graph.from_matrix(graph),
            clocks=[steady if each is clock else self._renumbered(each) for each in old.clocks],
            births=self._moved(old.births),
            births_by_firing=[self._moved(births) for births in old.births_by_firing],
            start=old.start @ self._kept,
            round_off=old.round_off,
        )

    def _placing(self, which: Flags, numbers: Any) -> Any:
        """The matrix that takes these old nodes to new ones."""
        entries = (np.ones(len(numbers)), (np.flatnonzero(which), numbers))
        return sparse.csr_array(entries, (len(which), self._size))

    def _counting(self, count: int) -> Any:
        started = self._clock.started
        if not count:
            return self._placing(started, self._numbers[started])
        return self._placing(started, self._old.live + (count - 1) * self._copies + np.arange(self._copies))

    def _pausing(self, count: int) -> Any:
        size = int(self._paused.sum())
        return self._placing(self._paused, self._first_pause + count * size + np.arange(size))

    def _renumbered(self, clock: GeneralClock) -> GeneralClock:
        firing = Graph.from_matrix(self._kept.T @ clock.firing.matrix() @ self._kept)
        started = clock.started.astype(float) @ self._kept > 0
        return replace(clock, started=started, firing=firing, speed=clock.speed @ self._kept)

    def _moved(self, births: Births) -> Births:
        return replace(births, targets=self._numbers[births.targets])


def _most_jumps(clock: GeneralClock, rate: float) -> int:
    """How many are counted."""
    mean = rate * max(length for length, _ in lengths_of(clock.law)) / float(clock.speed.max())
    if mean > _MOST_JUMPS:
        raise _too_many()
    first, chances = poisson.window(mean)
    return first + int(np.argmax(poisson.exceeding(chances) <= UNCOUNTED))


def _moves(graph: Graph) -> Any:
    """The rates between different nodes."""
    moves = graph.matrix()
    moves.setdiag(0)
    return moves


def _only(nodes: Flags) -> Any:
    return sparse.diags_array(nodes.astype(float))


def _too_many() -> NotCovered:
    return NotCovered.at(None, "a constant clock that pauses spans too many moves for the exact method")
