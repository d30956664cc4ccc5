"""The long-run rates at which the lives of general clocks begin, and at which durations do.

The stationary vector of the embedded chain, over the mean length of its step, is the rate of its steps from
each node (Kulkarni (1995), chapter 9). Times what one step gives birth to, that is the rate of births.
"""

import functools
from dataclasses import dataclass, replace

import numpy as np

from sojourn.compiler.markov.following.followed import Births
from sojourn.compiler.markov.graph import Graph, add_up
from sojourn.compiler.markov.process import Process, Reward
from sojourn.grammar.base.array_types import Flags, Floats
from sojourn.runtime.exact.durations.problem import DurationProblem
from sojourn.runtime.exact.durations.regenerative.joined import RARE, Assembled, joined
from sojourn.runtime.exact.regenerative.counts import counts_of
from sojourn.runtime.exact.regenerative.effort import Effort
from sojourn.runtime.exact.regenerative.embedding import embed, run_at_once
from sojourn.runtime.exact.regenerative.lives import Lives
from sojourn.runtime.linear.stationary import long_run
from sojourn.runtime.linear.vector import Goal, Vector

_TOLERANCE_SHARE = 0.01
"""Of the error that is allowed, for an iterative solver of the long run."""


@dataclass(frozen=True)
class BirthRates:
    """How the durations begin. For a passage, the rates are chances."""

    lives: Vector | None
    """By node of the model: the rate at which lives begin there, or its share of time if no clock runs."""
    born: Vector
    """By followed node: the rate of births."""
    fresh: Floats
    """The part of that which finds no life under way, so that the followed process starts afresh."""

    def error_in(self, value: float) -> float:
        """What the rates' errors do to an answer. An iteration's are taken to fall evenly on all births."""
        return value * float(self.born.errors().sum() / (self.born.values.sum() or 1.0))


def birth_rates(problem: DurationProblem) -> BirthRates:
    """The rates in the long run of the problem's process. Refuses clocks that overlap."""
    model, followed = problem.process, problem.followed
    if model is None:
        return BirthRates(
            None, Vector(followed.start, 0.0, None, "Markov regenerative process"), followed.start
        )
    chain = embed(model, problem.effort)
    duration = chain.fold(Reward(np.ones(model.graph.size), {}))
    goal = Goal([chain.fold(_all_births(problem, model))], _TOLERANCE_SHARE * problem.tolerance)
    lives = long_run(chain.graph, model.start, duration, goal)
    algorithm = f"Markov regenerative process, {lives.algorithm}"
    lives = replace(lives, relative=lives.relative + chain.round_off + model.round_off, algorithm=algorithm)
    counted = _with_counters(problem, model)
    flows, round_off = flow_beside(counted, problem.effort, lives.values)
    fresh, continuing = flows.reshape(2, -1)
    absolute = None
    if lives.absolute is not None:
        absolute = flow_beside(counted, problem.effort, lives.absolute)[0].reshape(2, -1).sum(axis=0)
    relative = lives.relative + round_off + followed.round_off
    return BirthRates(lives, Vector(fresh + continuing, relative, absolute, algorithm, lives.note), fresh)


def flow_beside(both: Process, effort: Effort, lives: Floats) -> tuple[Floats, float]:
    """For a `joined` process: the rate at which the model's steps end in each node beside it.

    The relative error of those steps comes with it.
    """
    rates = np.pad(lives / RARE, (0, both.graph.size - len(lives)))
    if run_at_once(both.clocks):
        chain = embed(both, effort)
        return (rates @ chain.graph.matrix())[len(lives) :], chain.round_off
    steps = Lives(both, functools.partial(counts_of, both, effort))
    return steps.flows(rates)[len(lives) :], steps.round_off


def _all_births(problem: DurationProblem, model: Process) -> Reward:
    """Earns 1 for each duration that begins."""

    def by_node(births: Births) -> Floats:
        return add_up(births.sources, births.weights, model.graph.size)

    by_firing = [by_node(each) for each in problem.followed.births_by_firing]
    return Reward.of(by_node(problem.followed.births), model.clocks, by_firing)


def _with_counters(problem: DurationProblem, model: Process) -> Process:
    """The model with two absorbing nodes for each followed one: for fresh births, and for the others."""
    followed = problem.followed
    size = followed.graph.size

    def sorted_out(births: Births, firing: int | None) -> Births:
        goes_on: Flags = np.zeros(len(births.sources), bool)
        for own, other in zip(model.clocks, followed.clocks, strict=True):
            if own.event != firing or own.copies is not None:
                goes_on |= own.started[births.sources] & other.started[births.targets]
        return replace(births, targets=births.targets + size * goes_on)

    nothing = np.zeros(2 * size)
    still = Graph(np.zeros(2 * size + 1, np.int64), np.empty(0, np.int32), np.empty(0))
    idle = [
        replace(clock, started=nothing > 0, firing=still, speed=nothing, copies=nothing.astype(int))
        for clock in model.clocks
    ]
    by_firing = zip(followed.births_by_firing, model.clocks, strict=True)
    return joined(
        model,
        Assembled(still, idle, nothing),
        sorted_out(followed.births, None),
        [sorted_out(births, clock.event) for births, clock in by_firing],
    )
