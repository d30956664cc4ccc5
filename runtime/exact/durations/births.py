"""The rates at which stays or spells begin in each node, in the long run of a Markov chain.

A move from i begins durations at the rate pi[i] times its weight, so the law of the first node is the Palm
distribution of those moves (Baccelli and Brémaud (2003), chapter 1).
"""

from typing import NamedTuple

import numpy as np

from sojourn.compiler.markov.connectivity import reachable
from sojourn.compiler.markov.following.followed import Followed
from sojourn.compiler.markov.graph import add_up
from sojourn.compiler.markov.process import Process
from sojourn.grammar.base.array_types import Flags
from sojourn.runtime.exact.durations.problem import DurationProblem
from sojourn.runtime.linear.stationary import long_run, recurrent
from sojourn.runtime.linear.sums import sums_by_index
from sojourn.runtime.linear.vector import EPSILON, Goal, Vector


class Start(NamedTuple):
    """Where durations begin, by node of the followed process."""

    weights: Vector
    possible: Flags
    """Whether one can begin there, though its weight may have underflowed."""


def start_of(problem: DurationProblem, tolerance: float, given: Vector | None = None) -> Start:
    """For a duration of any kind. `given` holds the weights, if they have been found elsewhere."""
    followed = problem.followed
    if given is not None:
        return Start(given, (given.values != 0) | (given.errors() > 0))
    if problem.process is None:
        return Start(Vector(followed.start, 0.0, None, "initial state"), followed.start != 0)
    return long_run_start(problem.process, followed, tolerance)


def long_run_start(process: Process, followed: Followed, tolerance: float) -> Start:
    """For a process without general clocks. An iteration goes on until each way to begin has its digits."""
    births, size = followed.births, followed.graph.size
    ways = [births.targets < followed.live, births.targets == followed.kept]
    watched = [add_up(births.sources, births.weights * way, process.graph.size) for way in ways]
    pi = long_run(process.graph, process.start, np.ones(process.graph.size), Goal(watched, tolerance))
    rates = sums_by_index(births.targets, pi.values[births.sources] * births.weights, size)
    errors = None
    if pi.absolute is not None:
        errors = add_up(births.targets, pi.absolute[births.sources] * births.weights, size)
    lasting = recurrent(process.graph) & reachable(process.graph, process.start != 0)
    possible = np.zeros(size, bool)
    possible[births.targets[lasting[births.sources]]] = True
    return Start(Vector(rates, pi.relative + 2 * EPSILON, errors, pi.algorithm, pi.note), possible)
