"""Looks beyond the runs for levels from which a variable does not come back.

A queue whose service slows as it grows may look settled for any affordable time, and yet be unstable or have
a second mode. So short runs are started at growing distances above and below what was seen, and each should
fall back (the drift criterion of Foster (1953), tested by simulation).
"""

import math
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from sojourn.compiler.analysis.influence import Cone
from sojourn.compiler.codegen.events import enabled_copies
from sojourn.compiler.ir.instance import Instance
from sojourn.grammar.base.array_types import Floats
from sojourn.runtime.simulation.census import Levels, Witness
from sojourn.runtime.simulation.experiment import Experiment
from sojourn.runtime.simulation.job import ENDLESS_HORIZON, Outcome, Start
from sojourn.runtime.simulation.kernel import engine
from sojourn.runtime.simulation.unseen import ranges

_STREAMS = 2**20 + 1
"""The first number of these runs' keys, which no other run has."""
_DISTANCES = [4.0**power for power in range(11)]
"""In widths of the range that was seen."""
_STEPS = (1024, 16_384, 262_144)
"""Short runs come first, since nearly every level is cleared by the first of them."""
TRIES = 8
"""All must end further out than they began, after each number of steps."""
_WALL_DEVIATIONS = 3.0
"""A range that ends this near the mean ends at a wall, and what lies behind may not be reachable at all."""
_MOST_MEMBERS = 8
"""Of a larger family of variables, this many are tried, evenly spaced."""
_BUSIER = 4
"""A period may hold so many times more events at a far level than in the runs."""
_MOST_COPIES = 256
"""A start with more clocks than this would cost more than the runs."""


def candidates(instance: Instance, cone: Cone) -> list[int]:
    """The variables to try: all those in the cone, but only some members of a large family."""
    families = defaultdict(list)
    for variable in sorted(cone.variables):
        families[instance.flat.variables[variable].span].append(variable)
    return [
        each for family in families.values() for each in family[:: math.ceil(len(family) / _MOST_MEMBERS)]
    ]


def runaway_level(
    experiment: Experiment, outcomes: list[Outcome], levels: Levels, variable: int
) -> float | None:
    """A level from which the variable moves on, away from where the runs were; None if there is none."""
    for side, level in _far_levels(experiment, levels, variable):
        states = np.array([outcome.step.state for outcome in outcomes[:TRIES]])
        states[:, variable] = level
        if is_affordable(experiment, states) and _moves_on(experiment, states, variable, side):
            return level
    return None


def is_affordable(experiment: Experiment, states: Floats) -> bool:
    """Whether few enough clocks run in these states for runs to be started there."""
    instance = experiment.instance
    box = (states.min(axis=0), states.max(axis=0))
    copies = (enabled_copies(instance.flat.events[event]) for event in experiment.clock_events)
    return all(ranges.range_of(each, instance.constants, box)[1] <= _MOST_COPIES for each in copies)


def run_from(experiment: Experiment, state: Floats, number: int, steps: int) -> Outcome:
    """So many steps from any state, with fresh clocks, on the stream with this number. Nothing is tallied.

    Under a period it goes on to the end of whole periods, since a rush hour says nothing of the drift. If
    those hold far more events than the runs' own, it is given up, and its status says that it failed.
    """
    no_clocks = np.full(len(experiment.clock_events), -1.0)
    no_tallies = np.zeros(experiment.state_tallies)
    start = Start(Witness(0.0, 0.0, state, no_clocks, no_tallies), is_tallied=False)
    outcome = experiment.probe((_STREAMS, number), start, ENDLESS_HORIZON, steps)
    if experiment.period is None or outcome.status != engine.PAUSED:
        return outcome
    periods = math.floor(outcome.time / experiment.period) + 1
    most = _BUSIER * (steps + int(experiment.events / experiment.time * experiment.period))
    outcome = experiment.probe((_STREAMS, number), start, periods * experiment.period, most)
    return outcome if outcome.status == engine.FINISHED else outcome._replace(status=engine.FAULT)


def _far_levels(experiment: Experiment, levels: Levels, variable: int) -> Iterator[tuple[int, float]]:
    """Each with its side: 1 above the range that was seen, and -1 below."""
    instance = experiment.instance
    lowest, highest = levels.lowest[variable], levels.highest[variable]
    if instance.flat.variables[variable].kind != "int" or not levels.variance[variable]:
        return
    for side, end in ((1, highest), (-1, lowest)):
        if abs(end - levels.mean[variable]) > _WALL_DEVIATIONS * np.sqrt(levels.variance[variable]):
            for distance in _DISTANCES:
                level = float(end + side * distance * (highest - lowest))
                if instance.low[variable] < level < instance.high[variable]:
                    yield side, level


def _moves_on(experiment: Experiment, states: Floats, variable: int, side: int) -> bool:
    for steps in _STEPS:
        for number, state in enumerate(states):
            outcome = run_from(experiment, state, number, steps)
            if outcome.status == engine.FAULT or side * (outcome.step.state[variable] - state[variable]) <= 0:
                return False
    return True
