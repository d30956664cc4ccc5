"""Measures at a time under general clocks. A process, rewards and times go in; values with errors come out.

Three algorithms are tried in turn, each where it applies and is worth its cost:

- `cycles`: constant clocks that keep to a timetable, by powers of one cycle's matrix.
- `collocation`: constant clocks that random events start, from their delay equation.
- `inversion`: any law, speed or pause, from the Laplace transform.

A clock that picks one of several values is first rewritten as constant clocks (`mixtures`).
"""

import contextlib
import logging
import math
from dataclasses import replace

import numpy as np

from sojourn.compiler.markov.process import Process, Reward
from sojourn.grammar.base.refusals import NotCovered
from sojourn.runtime.estimate import Estimate
from sojourn.runtime.exact.regenerative import mixtures, nearest
from sojourn.runtime.exact.regenerative.constant import collocation, cycles
from sojourn.runtime.exact.regenerative.constant.delays import Delays
from sojourn.runtime.exact.regenerative.constant.timetable import Timetable
from sojourn.runtime.exact.regenerative.laplace import inversion
from sojourn.runtime.exact.regenerative.lives import nesting_order
from sojourn.runtime.exact.regenerative.problem import SLACK, Problem
from sojourn.runtime.linear.transient import choice
from sojourn.runtime.linear.transient.timed import RewardAt, Timed

__all__ = ["Problem", "long_run", "solve"]

_log = logging.getLogger(__name__)

_QUICK_SECONDS = 2.0
"""An algorithm whose nominal cost is below this is used without a look at the next."""
_MOST_SECONDS = 120.0
"""Nominal seconds that a first answer may cost, where nothing cheaper applies."""
_MOST_DELAY_SECONDS = 60.0
"""The delay equation is not tried if its first two meshes cost more."""
_COLLOCATION_SECONDS = 15.0
"""Finer meshes may always cost this much."""
_INVERSION_SECONDS = 10.0
"""Further terms of a transform may cost this much, for each time."""
_SHORT_LISTING = 0.5
"""Nominal seconds for listing a timetable where the delay equation would be quick."""
_LONGEST_LISTING = 5.0
"""The same elsewhere."""
_FOR_EVER = 1e200
"""A horizon that a timetable can only cover by repeating."""
_LOOSEST = 1e-2
"""The relative error that a simulation aims for."""
_UNSEEN = 1e-7
"""An error below this share of the reward's size is finer than a simulation can see."""


def solve(problem: Problem) -> list[Estimate | NotCovered]:
    """An answer for each reward and time, in order. One that a simulation would beat is declined."""
    process = problem.process.without_idle_clocks()
    if problem.losses and not all(clock.law.has_moment(1) for clock in process.clocks):
        # The levels past a cut-off are probed with each clock at its mean rate, which here is 0.
        raise NotCovered.at(None, "a time has an infinite mean, and a variable has no bound")
    mixture = mixtures.Mixture(process)
    rewritten = replace(
        problem,
        process=mixture.process,
        rewards=[mixture.reward(reward) for reward in problem.rewards],
        is_invertible=mixtures.keeps_jumps_apart(process),
    )
    estimates = nearest.solve(rewritten, _solve_all)
    return [
        _checked(problem, reading, estimate)
        for reading, estimate in zip(problem.readings, estimates, strict=True)
    ]


def long_run(process: Process, rewards: list[Reward], tolerance: float) -> list[Estimate] | None:
    """The long-run rate of each reward if the clocks keep to a timetable, which lets several run together."""
    if not all(clock.law.atoms for clock in process.clocks):
        return None
    mixture = mixtures.Mixture(process)
    timetable = Timetable.of(mixture.process, _FOR_EVER, _LONGEST_LISTING)
    return cycles.long_run(timetable, list(map(mixture.reward, rewards)), tolerance) if timetable else None


def _solve_all(problem: Problem) -> list[Estimate]:
    """At time 0, or where no general clock runs, the process is a plain Markov chain."""
    process = problem.process
    rates = np.array([reward.rate for reward in problem.rewards])
    chain = Timed(process.graph, process.start, rates, problem.tolerance)
    plain = [reading for reading in problem.readings if not (reading.time > 0 and process.clocks)]
    estimates = dict(zip(plain, choice.solve(chain, plain), strict=True))
    if timed := [reading for reading in problem.readings if reading not in estimates]:
        estimates.update(zip(timed, _best(replace(problem, readings=timed)), strict=True))
    return [estimates[reading] for reading in problem.readings]


def _checked(problem: Problem, reading: RewardAt, estimate: Estimate) -> Estimate | NotCovered:
    """Declines what a simulation would do better, and keeps rounding from making a chance negative."""
    if not reading.time and mixtures.may_fire_at_once(problem.process):
        return NotCovered.at(None, "a time that may be 0 runs from the start, and the measure is at time 0")
    if not estimate.error <= max(
        _LOOSEST * abs(estimate.value), _UNSEEN * problem.ceiling(reading, reading.time)
    ):
        cause = "its pulses are too sharp, or the model too large, for the transform to be inverted"
        return NotCovered.at(None, f"this measure cannot be had accurately at this time: {cause}")
    reward = problem.rewards[reading.reward]
    if estimate.value.real < 0 and all(
        (part >= 0).all() for part in (reward.rate, *reward.per_firing.values())
    ):
        return estimate._replace(value=0.0)
    return estimate


def _best(problem: Problem) -> list[Estimate]:
    """Chooses among the three algorithms by their nominal costs."""
    process = problem.process
    delays = Delays.of(process)
    delay_seconds = collocation.seconds(delays, problem) if delays else math.inf
    listing = _SHORT_LISTING if delay_seconds < _QUICK_SECONDS else _LONGEST_LISTING
    timetable = Timetable.of(process, problem.horizon, listing)
    cycle_seconds = cycles.seconds(timetable, problem.horizon) if timetable else math.inf
    _log.debug("nominal seconds: %.3g by a timetable, %.3g by collocation", cycle_seconds, delay_seconds)
    if timetable and cycle_seconds < min(max(delay_seconds, _QUICK_SECONDS), _MOST_SECONDS):
        return cycles.solve(timetable, problem.rewards, problem.readings)
    # Only a timetable lets clocks overlap, and this refuses those that do.
    nesting_order(process)
    if not delays or delay_seconds > _MOST_DELAY_SECONDS:
        if not problem.is_invertible:
            raise NotCovered.at(None, "the sums of the values that a time picks are too many to follow")
        return inversion.solve(problem, _INVERSION_SECONDS, _MOST_SECONDS)
    return _sharper_of_two(problem, delays, delay_seconds)


def _sharper_of_two(problem: Problem, delays: Delays, delay_seconds: float) -> list[Estimate]:
    """By collocation or inversion, whichever is cheaper, and by the other too if that is not enough."""
    times = len({reading.time for reading in problem.readings})

    def by_collocation() -> list[Estimate]:
        return collocation.solve(delays, problem, max(2 * delay_seconds, _COLLOCATION_SECONDS))

    def by_inversion() -> list[Estimate]:
        if problem.is_invertible:
            with contextlib.suppress(NotCovered):
                return inversion.solve(problem, max(delay_seconds, _QUICK_SECONDS) / (2 * times), 0.0)
        return [Estimate(0.0, math.inf, "")] * len(problem.readings)

    # The delay equation rounds in each slot, and the transform only in each firing, so either may be sharper.
    first, second = by_collocation, by_inversion
    if delay_seconds > _QUICK_SECONDS * math.sqrt(times):
        first, second = second, first
    estimates = first()
    values = np.array([estimate.value for estimate in estimates])
    errors = np.array([estimate.error for estimate in estimates])
    if problem.is_met(values, errors / SLACK):
        return estimates
    return [min(pair, key=lambda estimate: estimate.error) for pair in zip(estimates, second(), strict=True)]
