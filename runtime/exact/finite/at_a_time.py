"""Rewards at a time and up to a time: p exp(Q t) r, and its integral over t.

Targets absorb, so the chance of a passage by some time is the chance of being in its target then. The node
past the cut-offs absorbs too, and its chance bounds what they leave out: this is the finite state projection
of Munsky and Khammash (2006).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sojourn.compiler.markov.connectivity import reachable
from sojourn.compiler.markov.graph import Graph, Numbers
from sojourn.compiler.markov.process import Process, Reward
from sojourn.grammar.base.array_types import Flags
from sojourn.grammar.base.diagnostics import SojournError
from sojourn.grammar.base.refusals import NotCovered
from sojourn.runtime.estimate import Estimate
from sojourn.runtime.exact.finite.problem import FiniteProblem, Group, Passage, Truncated
from sojourn.runtime.exact.regenerative.embedding import may_keep_a_timetable, run_at_once
from sojourn.runtime.linear.lumping import with_ends_lumped
from sojourn.runtime.linear.transient import choice
from sojourn.runtime.linear.transient.timed import RewardAt, Timed
from sojourn.runtime.measures.requests import Request

_MOST_STEPS_FELT = 100
"""A slope's error grows with the moves that are made, until the chain has forgotten its start."""


class DelayedStart(NamedTuple):
    """The process at the time from which a target counts."""

    distribution: Numbers
    """Less the mass that has met a node to avoid."""
    failed: complex
    """That mass."""
    round_off: float
    """Relative."""


def delayed_start(process: Process, request: Request, avoid: Flags) -> DelayedStart:
    """Where the paths are at a request's `from` time, which is mostly 0."""
    if not request.start:
        return DelayedStart(process.start, 0.0, 0.0)
    if process.clocks:
        raise NotCovered.at(None, "`from` is exact only where every time has phases")
    graph = process.graph.without_rows(avoid)
    if request.in_slots:
        return _delayed_by_slots(graph, process.start, request.start, avoid)
    reached, error = choice.distribution(graph, process.start, request.start)
    return DelayedStart(np.where(avoid, 0, reached), reached[avoid].sum().item(), error)


def _delayed_by_slots(graph: Graph, start: Numbers, slots: float, avoid: Flags) -> DelayedStart:
    """A path that comes to `avoid` only in the last slot has not failed yet, since it may meet the target."""
    from sojourn.runtime.exact.slots.powers import distribution

    earlier, error = distribution(graph, start, slots - 1) if slots > 1 else (start, 0.0)
    reached, last_error = distribution(graph, np.where(avoid, 0, earlier), 1)
    return DelayedStart(reached, earlier[avoid].sum().item(), error + last_error)


def solve(problem: FiniteProblem, group: Group, passage: Passage) -> list[Truncated | SojournError]:
    """Each request's answer, from one pass for all the rewards and times."""
    process = problem.process
    rewards = list({id(reward): reward for _, reward in group}.values())
    row_of = {id(reward): row for row, reward in enumerate(rewards)}
    wanted = [
        RewardAt(row_of[id(reward)], request.time.real - request.start, request.kind == "total")
        for request, reward in group
    ]
    losses = []
    if process.beyond.any():
        rewards.append(Reward(process.beyond.astype(float), {}))
        losses = [RewardAt(len(rewards) - 1, each.time, False) for each in wanted]
    solved = _rewards_at(problem, passage, rewards, wanted + losses, group[0][0])
    answers: list[Truncated | SojournError] = []
    for i, (_, reward) in enumerate(group):
        answer = solved[i]
        if isinstance(answer, SojournError):
            answers.append(answer)
            continue
        at_stake = max(reward.largest, 1.0)
        if wanted[i].accumulated:
            answer = answer._replace(value=answer.value + reward.at_start)
            at_stake *= wanted[i].time
        lost = _chance_lost(process, solved[len(group) + i]) if losses else 0.0
        answers.append(Truncated(answer, lost, at_stake))
    return answers


def _chance_lost(process: Process, loss: Estimate | SojournError) -> float:
    if isinstance(loss, SojournError):
        return 1.0
    # A Markov chain's small chances keep their digits, but those under general clocks may come as 0.
    return float(abs(loss.value) + (loss.error if process.clocks else 0.0))


def _rewards_at(
    problem: FiniteProblem, passage: Passage, rewards: list[Reward], wanted: list[RewardAt], request: Request
) -> Sequence[Estimate | SojournError]:
    """`request` is any of the group. Its time matters only if it carries a slope."""
    process = problem.process
    stops = passage.target | passage.avoid
    stopped = process.stopped_at(stops) if stops.any() else process
    if process.clocks:
        return _under_general_clocks(problem, stopped, rewards, wanted)
    table = np.array([reward.rate for reward in rewards])
    ends = [passage.target, passage.avoid, process.beyond]
    graph, start, table = _without_stopped_nodes(stopped.graph, passage.start, table, ends)
    if np.iscomplexobj(graph.weights):
        return _with_slopes(graph, start, table, wanted, request.time, problem.tolerance)
    if request.in_slots:
        from sojourn.runtime.exact.slots.powers import Powers

        return Powers(Timed(graph, start, table, problem.tolerance)).solve(wanted)
    return choice.solve(Timed(graph, start, table, problem.tolerance), wanted)


def _under_general_clocks(
    problem: FiniteProblem, stopped: Process, rewards: list[Reward], wanted: list[RewardAt]
) -> Sequence[Estimate | SojournError]:
    losses = (len(rewards) - 1,) if stopped.beyond.any() else ()
    is_race = run_at_once(stopped.clocks)
    if not is_race or may_keep_a_timetable(stopped.clocks):
        from sojourn.runtime.exact.regenerative import transient

        try:
            return transient.solve(transient.Problem(stopped, rewards, wanted, problem.tolerance, losses))
        except NotCovered:
            if not is_race:
                raise
    from sojourn.runtime.exact.semi_markov.transient import solve

    return solve(stopped, rewards, wanted, problem.tolerance, losses)


def _without_stopped_nodes(
    graph: Graph, start: Numbers, table: Numbers, ends: list[Flags]
) -> tuple[Graph, Numbers, Numbers]:
    """The chain with one node for each set of absorbing ones, and without those that lie behind them."""
    stopped = np.logical_or.reduce(ends)
    if not stopped.any():
        return graph, start, table
    inside = ~stopped & reachable(graph, start != 0)
    return (
        with_ends_lumped(graph, inside, len(ends), np.argmax(ends, axis=0)),
        np.append(start[inside], [start[end].sum() for end in ends]),
        np.column_stack([table[:, inside], *(table[:, end.argmax()] * end.any() for end in ends)]),
    )


def _with_slopes(
    graph: Graph, start: Numbers, table: Numbers, wanted: list[RewardAt], time: complex, tolerance: float
) -> list[Estimate]:
    """For rates that carry slopes as imaginary parts. The errors are those of the slopes."""
    # Running for longer is the same as running faster, which turns a slope by the time into one by the rates.
    stretch = time / time.real if time.imag else 1
    graph = graph.reweighted(graph.weights * stretch)
    fastest = float(np.abs(graph.exit_rates()).max())
    sensitivity = max(
        np.abs(x.imag[x.real != 0] / x.real[x.real != 0]).max(initial=0)
        for x in (graph.weights, table, start)
    )
    estimates = choice.solve(Timed(graph, start.astype(complex), table.astype(complex), tolerance), wanted)
    return [
        Estimate(
            estimate.value * (stretch if each.accumulated else 1),
            estimate.error * _slope_gain(estimate.value, sensitivity, fastest * each.time, graph.size),
            estimate.algorithm,
        )
        for each, estimate in zip(wanted, estimates, strict=True)
    ]


def _slope_gain(value: complex, sensitivity: float, moves: float, states: int) -> float:
    """A slope's error over that of its value. Each move adds `sensitivity`, a rate's largest relative slope.

    The paths to a rare state make more than the usual number of `moves`, and at most one more for each
    state. The ratio of the slope to the value shows how many.
    """
    usual = sensitivity * (1 + min(moves, _MOST_STEPS_FELT))
    shown = abs(value.imag / value.real) if value.real else 0.0
    return max(usual, min(shown, usual + sensitivity * states))
