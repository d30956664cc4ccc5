"""Chooses the transient solver from the chain's size, its stiffness and the horizon."""

from dataclasses import replace

import numpy as np

from sojourn.compiler.markov.connectivity import reachable
from sojourn.compiler.markov.graph import Graph, Numbers
from sojourn.grammar.diagnostics import SolveError
from sojourn.runtime.linear import squaring
from sojourn.runtime.linear.stationary import long_run
from sojourn.runtime.linear.timed import Ask, Reply, Timed
from sojourn.runtime.linear.uniformisation import Uniformisation
from sojourn.runtime.linear.vector import EPSILON, Goal

_ALWAYS_SQUARED, _MOST_SQUARED = 200, 3000
_QUICK_WORK, _MOST_WORK = 5e8, 1e12
_SECONDS_PER_WORK = 1.2e-9
_FIRST_PREFIX = 2048


def solve(problem: Timed, asks: list[Ask]) -> list[Reply]:
    later = list({ask: None for ask in asks if ask.time > 0})
    replies: dict[Ask, Reply] = {}
    # States are numbered by distance from the start, so in a large chain a prefix may hold all that matters.
    prefix = _FIRST_PREFIX
    while 4 * prefix < problem.graph.size and len(replies) < len(later) and not np.iscomplexobj(problem.graph.weights):
        replies.update(_on_prefix(problem, [ask for ask in later if ask not in replies], prefix))
        prefix *= 4
    if pending := [ask for ask in later if ask not in replies]:
        replies.update(_on_all(problem, pending, _MOST_WORK))
    if len(replies) < len(later):
        raise _too_long()
    return [replies.get(ask) or _at_start(problem, ask) for ask in asks]


def distribution(graph: Graph, start: Numbers, time: float) -> tuple[Numbers, float]:
    """The distribution at a positive time, and its relative error."""
    stepper = Uniformisation(Timed(graph, start, np.empty((0, graph.size)), 0))
    steps = stepper.steps_for(time)
    if _squares(graph.size, steps, steps * stepper.step_work):
        at, _, squarings = squaring.propagate(graph, start, [time], np.empty((graph.size, 0)))
        return at[0], 100 * EPSILON * (squarings + graph.size)
    if steps * stepper.step_work > _MOST_WORK:
        raise _too_long()
    return stepper.distribution(time), EPSILON * (steps + 100)


def _too_long() -> SolveError:
    return SolveError.at(None, "the horizon is too long for a chain this large and stiff", "use the long-run measure, or a looser --tolerance")


def _squares(size: int, steps: float, work: float) -> bool:
    return size <= _ALWAYS_SQUARED or (size <= _MOST_SQUARED and squaring.seconds(size, steps) < 0.05 + work * _SECONDS_PER_WORK)


def _at_start(problem: Timed, ask: Ask) -> Reply:
    value = (problem.start @ problem.rewards[ask.reward]).item() * (not ask.accumulated)
    return Reply(value, 0.0 if np.count_nonzero(problem.start) == 1 else 8 * EPSILON * abs(value), "initial state")


def _on_all(problem: Timed, asks: list[Ask], budget: float) -> dict[Ask, Reply]:
    size = problem.graph.size
    replies: dict[Ask, Reply] = {}
    if size > _ALWAYS_SQUARED:
        stepper = Uniformisation(problem)
        steps = stepper.steps_for(max(ask.time for ask in asks))
        work = steps * stepper.step_work
        if not _squares(size, steps, min(work, _QUICK_WORK)):
            stepper.solve(asks, replies, _QUICK_WORK)
            if len(replies) < len(asks) and work > 4 * _QUICK_WORK and not np.iscomplexobj(problem.graph.weights):
                from sojourn.runtime.linear import krylov

                krylov.solve(problem, asks, replies)
            if len(replies) < len(asks) and not _squares(size, steps, work):
                _finish_stepping(problem, stepper, asks, replies, budget)
        if len(replies) == len(asks) or not _squares(size, steps, work):
            return replies
    return dict(zip(asks, squaring.solve(problem, asks), strict=True))


def _finish_stepping(problem: Timed, stepper: Uniformisation, asks: list[Ask], replies: dict[Ask, Reply], budget: float) -> None:
    spent, limit = _QUICK_WORK, None
    while len(replies) < len(asks) and spent < budget:
        spent = min(budget, max(1.5 * spent, spent + 100 * stepper.step_work))
        stepper.solve(asks, replies, spent)
        distant = [ask for ask in asks if ask not in replies and ask.time * stepper.rate > 100 * stepper.steps]
        if distant and stepper.shape_has_settled:
            # A distribution that is near the limit stays as near for ever.
            goal = Goal(list(np.abs(problem.rewards)), problem.tolerance / 100)
            limit = limit or long_run(problem.graph, problem.start, np.ones(problem.graph.size), goal)
            for ask in distant:
                if problem.accepts(reply := stepper.from_limit(ask, limit)):
                    replies[ask] = reply
            if stepper.steps > 20_000 and all(stepper.steps_for(ask.time) * stepper.step_work > budget for ask in asks if ask not in replies):
                return


def _on_prefix(problem: Timed, asks: list[Ask], prefix: int) -> dict[Ask, Reply]:
    """Solve on the first states alone (Munsky and Khammash, 2006); what leaves them counts as error."""
    graph = problem.graph
    inside = (np.arange(graph.size) < prefix) | (graph.offsets[1:] == graph.offsets[:-1])
    inside &= reachable(graph.without_rows(~inside), problem.start != 0)
    count = int(inside.sum())
    rewards = np.pad(problem.rewards[:, inside], ((0, 0), (0, 1)))
    start = np.append(problem.start[inside], problem.start[~inside].sum())
    smaller = replace(problem, graph=graph.lumped(inside, 1), start=start, rewards=rewards)
    # The loss needs only its size, which a loose tolerance finds sooner.
    loss = Ask(0, max(ask.time for ask in asks), False)
    lost = _on_all(replace(smaller, rewards=np.eye(1, count + 1, count), tolerance=0.1), [loss], _QUICK_WORK).get(loss)
    if lost is None or lost.value.real > problem.tolerance:
        return {}
    accepted = {}
    for ask, reply in _on_all(smaller, asks, _MOST_WORK).items():
        bound = (lost.value.real + lost.error) * problem.ceiling(ask)
        if bound <= problem.tolerance * abs(reply.value) / 4:
            accepted[ask] = Reply(reply.value, reply.error + bound, f"{reply.algorithm} on the {count:,} nearest states")
    return accepted
