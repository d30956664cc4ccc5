"""Kernels that let one period stand for many in which nothing happens.

After a period with no candidate and no firing, the next has the same windows and the same ceilings. So it is
known how many such periods the budget and the clocks will last. One period is then gone through with every
stay that many times as long, which gives the path that all of them would have given.
"""

import math
from math import inf

from sojourn.compiler.codegen.events import Code
from sojourn.runtime.simulation.kernel.clocks import Clocks
from sojourn.runtime.simulation.kernel.survey import Survey
from sojourn.runtime.simulation.kernel.tallies import Sums, Tallies
from sojourn.runtime.simulation.kernel.varying.course import (
    BUDGET,
    CHANGES,
    HAZARD,
    IS_STUCK,
    REPEATS,
    Course,
    Schedule,
)

_MOST_REPEATS = 2.0**40
"""So that the one period to spare is more than the round-off of the others."""


def disturb(course: Course) -> None:
    """Note that the present period is no pattern for the next."""
    course.time[CHANGES] = -1.0
    course.counts[IS_STUCK] = 0


def plan_period(
    code: Code, schedule: Schedule, tallies: Tallies, clocks: Clocks, sums: Sums, survey: Survey,
    course: Course, free: float,
) -> None:  # fmt: skip
    """At the start of a period, choose for how many it stands. No tally needs a stop for the time `free`."""
    count = changes(code, tallies, clocks, sums, survey)
    quiet = 0.0
    if schedule.can_repeat and count == course.time[CHANGES]:
        quiet = _quiet_periods(clocks, course)
    course.counts[IS_STUCK] = int(quiet == inf)
    repeats = min(quiet, max(0.0, free) / schedule.period, _MOST_REPEATS)
    course.time[REPEATS] = max(1.0, float(math.floor(repeats)) - 1.0)
    course.time[CHANGES] = count
    course.time[HAZARD] = 0.0
    for clock in range(clocks.size):
        course.work[clock] = 0.0


def changes(code: Code, tallies: Tallies, clocks: Clocks, sums: Sums, survey: Survey) -> float:
    """A count that rises whenever an event fires, a clock is drawn or a tally closes."""
    count = 0
    for event in range(code.events):
        count += survey.fired[event]
    for clock in range(clocks.size):
        count += clocks.started[clock]
    for tally in range(tallies.size):
        count += int(not sums.open[tally])
    return float(count)


def _quiet_periods(clocks: Clocks, course: Course) -> float:
    """For how many periods like the last there will be no candidate, and no clock will end."""
    periods: float = course.time[BUDGET] / course.time[HAZARD] if course.time[HAZARD] > 0.0 else inf
    for clock in range(clocks.size):
        if course.work[clock] > 0.0:
            for copy in range(clocks.held[clock]):
                periods = min(periods, clocks.remaining[clock * clocks.room + copy] / course.work[clock])
    return periods
