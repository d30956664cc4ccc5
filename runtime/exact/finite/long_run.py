"""Long-run rates of reward, from the stationary vector: pi Q = 0, and the rate is pi r / pi d.

Here r is the reward and d the duration of a unit of the embedded chain's time, which is 1 without general
clocks. The quotient is the renewal-reward theorem for a Markov regenerative process (Kulkarni (1995),
chapter 9).
"""

import functools

import numpy as np

from sojourn.compiler.markov.graph import Numbers
from sojourn.compiler.markov.process import Reward
from sojourn.grammar.base.array_types import Flags
from sojourn.grammar.base.refusals import NotCovered
from sojourn.runtime.exact.finite.crowding import Occupancy
from sojourn.runtime.exact.finite.problem import FiniteProblem, Group, Truncated
from sojourn.runtime.exact.finite.traps import Restarted, restarted
from sojourn.runtime.exact.regenerative.embedding import (
    embed,
    embed_within,
    may_keep_a_timetable,
    run_at_once,
)
from sojourn.runtime.linear.stationary import long_run, recurrent, time_spent
from sojourn.runtime.linear.vector import Goal

_LOSS_TOLERANCE = 0.01
"""The chance of passing a cut-off only goes into an error, so two digits of it are enough."""


def solve(problem: FiniteProblem, group: Group) -> list[Truncated]:
    """The long-run rate of each reward. Steps past a cut-off are undone, or lead back to the start."""
    process = problem.process
    # Clocks that overlap may keep to a timetable, which needs no quadrature and lets them start apart.
    is_timed_first = run_at_once(process.clocks)
    if is_timed_first and (answers := _by_timetable(problem, group)):
        return answers
    restart = restarted(process, problem.restarts)
    try:
        chain = embed_within(process, problem.effort, restart.process if restart else None)
    except NotCovered:
        if not is_timed_first and (answers := _by_timetable(problem, group)):
            return answers
        raise
    rewards = [chain.fold(reward) for _, reward in group]
    duration = chain.fold(Reward(np.ones(process.graph.size), {}))
    vector = long_run(chain.graph, process.start, duration, Goal(rewards, problem.tolerance))
    estimates = [chain.estimate(*vector.dot(reward), vector) for reward in rewards]
    if process.space.beyond is None:
        return [Truncated(estimate) for estimate in estimates]
    occupied = Occupancy(chain, vector.values.real)
    lasting = recurrent(chain.graph)
    crossings = functools.cache(lambda: problem.crossings(chain, vector, lasting))
    lost = _chance_lost(problem, restart, occupied, ~lasting)
    return [
        Truncated(
            estimate,
            lost,
            at_stake=np.abs(reward).max() if lost else 0.0,
            crossings=crossings,
            occupied=occupied,
            peak=_peak(reward, duration, lasting),
        )
        for estimate, reward in zip(estimates, rewards, strict=True)
    ]


def _by_timetable(problem: FiniteProblem, group: Group) -> list[Truncated]:
    """For constant clocks that run together. Empty if that does not apply."""
    if problem.process.beyond.any() or not may_keep_a_timetable(problem.process.clocks):
        return []
    from sojourn.runtime.exact.regenerative import transient

    estimates = transient.long_run(problem.process, [reward for _, reward in group], problem.tolerance)
    return [Truncated(estimate) for estimate in estimates or ()]


def _chance_lost(
    problem: FiniteProblem, restart: Restarted | None, occupied: Occupancy, transient: Flags
) -> float:
    """The chance of passing a cut-off before it is decided in which closed class the long run is spent."""
    process = problem.process
    lost = 0.0
    if restart:
        lost = occupied.time_in(restart.astray)
    elif transient[process.start != 0].any():
        graph = embed(process, problem.effort).graph
        leaving = graph.flow_into(process.beyond)
        spent = time_spent(graph, process.start, transient, Goal([leaving], _LOSS_TOLERANCE))
        lost = abs(spent.dot(leaving)[0])
    return float(lost + abs(process.start[process.beyond].sum()))


def _peak(reward: Numbers, duration: Numbers, nodes: Flags) -> float:
    """The most that any of these nodes earns in a unit of real time."""
    timed = nodes & (duration.real > 0)
    return float(np.abs(reward[timed] / duration[timed]).max(initial=0))
