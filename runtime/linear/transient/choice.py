"""Chooses the transient solver from the chain's size, its stiffness and the horizon.

*Work* here is a number of multiplications in uniformisation.
"""

import logging
from functools import cached_property

import numpy as np

from sojourn.compiler.markov.connectivity import reachable
from sojourn.compiler.markov.graph import Graph, Numbers
from sojourn.grammar.base.diagnostics import SolveError
from sojourn.runtime.estimate import Estimate
from sojourn.runtime.linear.stationary import long_run
from sojourn.runtime.linear.transient import squaring
from sojourn.runtime.linear.transient.timed import Estimates, RewardAt, Timed
from sojourn.runtime.linear.transient.uniformisation import Uniformisation
from sojourn.runtime.linear.vector import EPSILON, Goal

_log = logging.getLogger(__name__)

_ALWAYS_SQUARED, _MOST_SQUARED = 200, 3000
"""Squaring takes milliseconds up to the first number of states, and more than a minute past the second."""
_STEPPING_SETUP_SECONDS, _SECONDS_A_MULTIPLICATION = 0.05, 1.2e-9
"""The cost of uniformisation, which has a kernel to load, for comparison with that of squaring."""
_QUICK_WORK = 5e8
"""Half a second's worth, which is tried before anything dearer in case a steady state comes early."""
_STIFF_WORK = _QUICK_WORK / 8
"""The same, when the next thing to try is a Krylov space."""
_MOST_WORK = 1e12
"""A quarter of an hour's worth."""
_STIFF_STEPS = 6000
"""From about here, a Krylov space costs less than the steps."""
_BUDGET_GROWTH, _FEWEST_MORE_STEPS = 1.5, 100
"""A long pass stops this often to see whether the long-run limit can finish it."""
_DISTANT = 100
"""A time that is this many times further than the steps taken is worth a solution for the long run."""
_LIMIT_MARGIN = 100
"""The limit is found this many times more accurately, which leaves the tolerance to the distance from it."""
_PATIENT_STEPS = 20_000
"""A settled shape that is not at the limit after this many steps is drifting too slowly to get there."""
_FIRST_PREFIX, _PREFIX_GROWTH = 2048, 4
"""The states of the first projection, and the factor from each to the next, and from the last to all."""
_PREFIX_STEPS = 100
"""A projection may always cost as much as this many steps of the whole chain."""
_LOSS_SHARE = 0.25
"""The part of the tolerance that the mass which leaves a projection may take."""
_DISTRIBUTION_ROUNDING = 100 * EPSILON
"""The relative error of a whole distribution by squaring, for each product and each state."""


def solve(problem: Timed, wanted: list[RewardAt]) -> list[Estimate]:
    """An estimate for each of the wanted rewards, in their order."""
    later = [each for each in dict.fromkeys(wanted) if each.time > 0]
    estimates = _on_prefixes(problem, later)
    if len(estimates) < len(later):
        estimates |= _on_all_states(problem, _missing(later, estimates))
    if len(estimates) < len(later):
        raise _too_long()
    if _log.isEnabledFor(logging.DEBUG):
        algorithms = sorted({estimate.algorithm for estimate in estimates.values()})
        _log.debug("%s rewards at times on %s states by %s", len(later), problem.graph.size, algorithms)
    return [estimates.get(each) or _at_start(problem, each) for each in wanted]


class Resumable:
    """Solves one problem for times that come in several calls, as those of a search do.

    The means that uniformisation has recorded serve all later calls, and so do the powers that squaring has
    kept. On a small chain squaring is mostly calls, so it gives way to stepping once it has cost as much.
    """

    def __init__(self, problem: Timed) -> None:
        self._problem = problem
        self._squared_seconds = 0.0
        self._memory = squaring.Memory()

    @cached_property
    def _stepper(self) -> Uniformisation:
        return Uniformisation(self._problem)

    def solve(self, wanted: list[RewardAt]) -> list[Estimate]:
        """An estimate for each of the wanted rewards, in their order."""
        later = [each for each in dict.fromkeys(wanted) if each.time > 0]
        estimates = self._at_later_times(later) if later else {}
        if len(estimates) < len(later):
            raise _too_long()
        return [estimates.get(each) or _at_start(self._problem, each) for each in wanted]

    def _at_later_times(self, wanted: list[RewardAt]) -> Estimates:
        if self._memory.powers and self._problem.graph.size > _ALWAYS_SQUARED:
            return squaring.solve(self._problem, wanted, self._memory)
        problem, stepper = self._problem, self._stepper
        size = problem.graph.size
        steps = stepper.steps_for(_horizon(wanted))
        done = stepper.chain.steps * stepper.chain.step_work
        ahead = max(0.0, stepper.work_for(_horizon(wanted)) - done)
        stepping_seconds = ahead * _SECONDS_A_MULTIPLICATION + (0.0 if done else _STEPPING_SETUP_SECONDS)
        squared_seconds = self._squared_seconds + squaring.seconds(size, steps)
        if squared_seconds < stepping_seconds and _squaring_is_cheaper(size, steps, min(ahead, _QUICK_WORK)):
            self._squared_seconds = squared_seconds
            return squaring.solve(problem, wanted, self._memory)
        return _by_stepping(problem, stepper, wanted, self._memory)


def distribution(graph: Graph, start: Numbers, time: float) -> tuple[Numbers, float]:
    """The distribution at a positive time, and its relative error."""
    stepper = Uniformisation(Timed(graph, start, np.empty((0, graph.size)), 0))
    steps = stepper.steps_for(time)
    if _squaring_is_cheaper(graph.size, steps, stepper.work_for(time)):
        rows, _, squarings = squaring.propagate(graph, start, [time], np.empty((graph.size, 0)))
        return rows[0], _DISTRIBUTION_ROUNDING * (squarings + graph.size)
    if stepper.work_for(time) > _MOST_WORK:
        raise _too_long()
    return stepper.distribution(time), stepper.chain.rounding(steps)


def _missing(wanted: list[RewardAt], estimates: Estimates) -> list[RewardAt]:
    return [each for each in wanted if each not in estimates]


def _horizon(wanted: list[RewardAt]) -> float:
    return max(each.time for each in wanted)


def _too_long() -> SolveError:
    return SolveError.at(
        None,
        "the horizon is too long for a chain this large and stiff",
        "use the long-run measure, or a looser --tolerance",
    )


def _squaring_is_cheaper(size: int, steps: float, work: float) -> bool:
    if size <= _ALWAYS_SQUARED:
        return True
    stepping_seconds = _STEPPING_SETUP_SECONDS + work * _SECONDS_A_MULTIPLICATION
    return size <= _MOST_SQUARED and squaring.seconds(size, steps) < stepping_seconds


def _at_start(problem: Timed, reward_at: RewardAt) -> Estimate:
    mean = (problem.start @ problem.rewards[reward_at.reward]).item()
    value = 0 * mean if reward_at.accumulated else mean
    is_certain = np.count_nonzero(problem.start) == 1
    return Estimate(value, 0.0 if is_certain else 8 * EPSILON * abs(value), "initial state")


def _on_all_states(problem: Timed, wanted: list[RewardAt]) -> Estimates:
    """A quick try of uniformisation, then a Krylov space if stiff, then squaring or more steps."""
    size = problem.graph.size
    if size <= _ALWAYS_SQUARED:
        return squaring.solve(problem, wanted)
    stepper = Uniformisation(problem)
    steps = stepper.steps_for(_horizon(wanted))
    work = stepper.work_for(_horizon(wanted))
    if _squaring_is_cheaper(size, steps, min(work, _QUICK_WORK)):
        return squaring.solve(problem, wanted)
    return _by_stepping(problem, stepper, wanted)


def _by_stepping(
    problem: Timed, stepper: Uniformisation, wanted: list[RewardAt], memory: squaring.Memory | None = None
) -> Estimates:
    """The course once squaring is not the first choice. The stepper may have taken steps already."""
    size = problem.graph.size
    steps = stepper.steps_for(_horizon(wanted))
    done = stepper.chain.steps * stepper.chain.step_work
    work = stepper.work_for(_horizon(wanted)) - done
    is_stiff = work > _QUICK_WORK and steps > _STIFF_STEPS and not np.iscomplexobj(problem.graph.weights)
    estimates = stepper.solve(wanted, done + (_STIFF_WORK if is_stiff else _QUICK_WORK))
    if is_stiff and len(estimates) < len(wanted):
        from sojourn.runtime.linear.transient import krylov

        estimates |= krylov.solve(problem, _missing(wanted, estimates))
    if len(estimates) == len(wanted):
        return estimates
    if _squaring_is_cheaper(size, steps, work):
        return squaring.solve(problem, wanted, memory)
    return estimates | _finish_stepping(problem, stepper, _missing(wanted, estimates))


def _finish_stepping(problem: Timed, stepper: Uniformisation, wanted: list[RewardAt]) -> Estimates:
    """Step on with a growing budget. Once the shape has settled, distant times take the long-run limit."""
    chain = stepper.chain
    estimates: Estimates = {}
    budget = _QUICK_WORK
    limit = None
    while wanted and budget < _MOST_WORK:
        stepper.foresee(_horizon(wanted))
        budget = min(_MOST_WORK, max(_BUDGET_GROWTH * budget, budget + _FEWEST_MORE_STEPS * chain.step_work))
        estimates |= stepper.solve(wanted, budget)
        wanted = _missing(wanted, estimates)
        distant = [each for each in wanted if each.time * chain.rate > _DISTANT * chain.steps]
        if not (distant and stepper.steady_state.has_settled):
            continue
        if limit is None:
            goal = Goal(list(np.abs(problem.rewards)), problem.tolerance / _LIMIT_MARGIN)
            limit = long_run(problem.graph, problem.start, np.ones(problem.graph.size), goal)
        for each in distant:
            estimate = stepper.from_limit(each, limit)
            if problem.accepts(estimate):
                estimates[each] = estimate
        wanted = _missing(wanted, estimates)
        if chain.steps > _PATIENT_STEPS and all(stepper.work_for(each.time) > _MOST_WORK for each in wanted):
            break
    return estimates


def _on_prefixes(problem: Timed, wanted: list[RewardAt]) -> Estimates:
    """States are numbered by distance from the start, so in a large chain the first few may be enough."""
    estimates: Estimates = {}
    if np.iscomplexobj(problem.graph.weights):
        return estimates
    prefix = _FIRST_PREFIX
    while _PREFIX_GROWTH * prefix < problem.graph.size and len(estimates) < len(wanted):
        accepted = _on_prefix(problem, _missing(wanted, estimates), prefix)
        if accepted is None:
            break
        estimates |= accepted
        prefix *= _PREFIX_GROWTH
    return estimates


def _on_prefix(problem: Timed, wanted: list[RewardAt], prefix: int) -> Estimates | None:
    """Finite state projection (Munsky and Khammash, 2006): the mass that leaves the prefix counts as error.

    None if the horizon is too long for that to be quick.
    """
    projected = _projected(problem, prefix)
    stepper = Uniformisation(projected)
    loss = RewardAt(len(problem.rewards), _horizon(wanted), accumulated=False)
    if stepper.work_for(loss.time) > max(_QUICK_WORK / 2, _PREFIX_STEPS * len(problem.graph.targets)):
        return None
    estimates = stepper.solve([*wanted, loss], _MOST_WORK)
    lost = estimates.pop(loss, None)
    most_lost = lost.value.real + lost.error if lost else 1.0
    accepted = {}
    for each, estimate in estimates.items():
        bound = most_lost * problem.ceiling(each)
        if bound <= _LOSS_SHARE * problem.tolerance * abs(estimate.value):
            algorithm = f"{estimate.algorithm} on the {projected.graph.size - 1:,} nearest states"
            accepted[each] = Estimate(estimate.value, estimate.error + bound, algorithm)
    return accepted


def _projected(problem: Timed, prefix: int) -> Timed:
    """The first states and the absorbing ones that they lead to, and one last state for all the others.

    That state earns only a further reward, whose mean is therefore the mass that has left.
    """
    graph = problem.graph
    is_absorbing = graph.offsets[1:] == graph.offsets[:-1]
    inside = (np.arange(graph.size) < prefix) | is_absorbing
    inside &= reachable(graph.without_rows(~inside), problem.start != 0)
    count = int(inside.sum())
    start = np.append(problem.start[inside], problem.start[~inside].sum())
    rewards = np.pad(problem.rewards[:, inside], ((0, 0), (0, 1)))
    has_left = np.eye(1, count + 1, count)
    return Timed(graph.lumped(inside, 1), start, np.vstack([rewards, has_left]), problem.tolerance)
