"""Sorts the requests on one finite process into groups that share a solution, and answers each group."""

import math
import sys
from collections import defaultdict
from collections.abc import Iterator, Sequence
from enum import Enum, auto
from typing import assert_never

import numpy as np

from sojourn.compiler.markov.connectivity import reachable
from sojourn.compiler.markov.graph import Graph
from sojourn.compiler.markov.process import Process, Reward
from sojourn.grammar.base.array_types import Flags
from sojourn.grammar.base.diagnostics import SojournError
from sojourn.grammar.base.refusals import NotCovered
from sojourn.runtime.estimate import Estimate
from sojourn.runtime.exact.finite import at_a_time, long_run, passages
from sojourn.runtime.exact.finite.problem import UNDERFLOW, FiniteProblem, Group, Passage, Truncated
from sojourn.runtime.exact.regenerative.embedding import run_at_once
from sojourn.runtime.linear.stationary import recurrent
from sojourn.runtime.measures.requests import Request, significant

_ROUND_OFF_GAIN = 10
"""A relative error in the rates or in the start is taken to move an answer by this many times as much."""

_Answers = dict[Request, Truncated | SojournError]


class Horizon(Enum):
    """How far a request looks, which decides the algorithm."""

    NONE = auto()
    """Only the values that a term takes are wanted."""
    LONG_RUN = auto()
    PASSAGE = auto()
    """Until a target is met, however long that takes."""
    TIME = auto()


def horizon_of(request: Request) -> Horizon:
    """The one place where the exact method tells the kinds of request apart."""
    match request.kind:
        case "values":
            return Horizon.NONE
        case "steady":
            return Horizon.LONG_RUN
        case "at" | "total" | "reach" | "survive":
            return Horizon.PASSAGE if request.time is None else Horizon.TIME
        case _:
            assert_never(request.kind)


def solve_finite(
    problem: FiniteProblem, requests: list[Request]
) -> Iterator[tuple[Request, Truncated | SojournError]]:
    """Each request with its answer. They come group by group, so that a costly group loses no earlier one."""
    groups = defaultdict(list)
    for request in requests:
        # A slope by the time is taken by changing the rates, so it needs a solution of its own.
        stretch = request.time if isinstance(request.time, complex) else None
        groups[horizon_of(request), request.target, request.avoid, request.start, stretch].append(request)
    for (horizon, *_), members in groups.items():
        answers: _Answers = {}
        try:
            _solve_group(problem, horizon, members, answers)
        except SojournError as error:
            answers |= {request: error for request in members if request not in answers}
        yield from answers.items()


def _solve_group(
    problem: FiniteProblem, horizon: Horizon, requests: list[Request], answers: _Answers
) -> None:
    """Fill in `answers`. A fault in one reward is that request's answer; a fault of them all is raised."""
    rewards, process = problem.rewards, problem.process
    if horizon is Horizon.NONE:
        answers |= {each: Truncated(Estimate(0.0, 0.0, "", values=rewards.values(each))) for each in requests}
        return
    first = requests[0]
    target, avoid = rewards.region(first.target), rewards.region(first.avoid)
    group: Group = []
    for request in requests:
        try:
            group.append((request, rewards.of(request, target)))
        except SojournError as error:
            answers[request] = error
    if not group:
        return
    start = at_a_time.delayed_start(process, first, avoid)
    solved: Sequence[Truncated | SojournError]
    match horizon:
        case Horizon.LONG_RUN:
            solved = long_run.solve(problem, group)
        case Horizon.PASSAGE:
            solved = passages.solve(problem, group, _passage(start, target, avoid))
        case Horizon.TIME:
            solved = at_a_time.solve(problem, group, _passage(start, target, avoid))
        case _:
            assert_never(horizon)
    for (request, reward), answer in zip(group, solved, strict=True):
        if isinstance(answer, Truncated):
            estimate = _with_the_start(process, request, answer.estimate, start)
            estimate = _unless_underflowed(process, request, reward, estimate, target, avoid)
            if estimate is not answer.estimate:
                answer = answer._replace(estimate=estimate)
        answers[request] = answer


def _passage(start: at_a_time.DelayedStart, target: Flags, avoid: Flags) -> Passage:
    """A node that is both a target and to be avoided counts as a target."""
    return Passage(start.distribution, target, avoid & ~target)


def _with_the_start(
    process: Process, request: Request, estimate: Estimate, start: at_a_time.DelayedStart
) -> Estimate:
    """Adds the paths that failed before the target counted, and the rounding in the start and the rates."""
    if request.kind == "survive":
        estimate = estimate._replace(value=estimate.value + start.failed)
    relative = start.round_off + process.round_off
    if relative and abs(estimate.value) < math.inf:
        rounding = _ROUND_OFF_GAIN * relative * abs(significant(estimate.value))
        estimate = estimate._replace(error=estimate.error + rounding)
    return estimate


def _unless_underflowed(
    process: Process, request: Request, reward: Reward, estimate: Estimate, target: Flags, avoid: Flags
) -> Estimate:
    """Tells a value that underflowed from one that is 0, by the nodes that can be visited."""
    if isinstance(estimate.value, complex) or not abs(estimate.value) <= max(estimate.error, UNDERFLOW):
        return estimate
    # A node that can be visited may be out of reach in a given number of slots, which their solver sees.
    if request.in_slots:
        return estimate
    if request.time == 0 or request.start or (request.kind == "survive" and request.time is None):
        return estimate
    graph = process.steps()
    stops = target | avoid
    visited = reachable(graph.without_rows(stops), process.start != 0) & ~process.beyond
    if request.kind == "steady":
        # A class that is left only past a cut-off may be entered again.
        inside = np.where(process.beyond[graph.targets], graph.sources(), graph.targets)
        visited &= recurrent(Graph(graph.offsets, inside, graph.weights))
    elif request.kind == "total":
        visited &= ~stops
    if not any(part[visited].any() for part in (reward.rate, *reward.per_firing.values())):
        return estimate
    if run_at_once(process.clocks) and _is_ruled_out(process.stopped_at(stops), reward, visited):
        return estimate
    # Under general clocks, a node that can be visited may be out of reach at a given time.
    earns = request.time is None or not process.clocks
    error = max(estimate.error, sys.float_info.min * max(reward.largest, 1.0))
    return estimate._replace(error=error, earns=earns)


def _is_ruled_out(process: Process, reward: Reward, nodes: Flags) -> bool:
    """Whether the supports of times that race keep every path from earning in these nodes."""
    from sojourn.runtime.exact.semi_markov.episodes import episodes_of

    try:
        episodes = episodes_of(process, through_idle=False)
    except NotCovered:
        return False
    return not episodes.may_earn(reward, nodes)
