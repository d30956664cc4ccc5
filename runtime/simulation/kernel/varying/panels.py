"""Kernels that integrate the speeds and rewards that move, by Gauss's rule with five points.

A stay is cut short until it is one *panel*, on which the rule is good to some eight digits (see
codegen/roughness.py). With their means in place of their values, clocks and tallies work as they always do.
"""

import math
from math import inf

from sojourn.compiler.codegen.events import Code
from sojourn.compiler.codegen.step import Step
from sojourn.compiler.codegen.windows import WindowCode
from sojourn.runtime.simulation.kernel.clocks import Clocks
from sojourn.runtime.simulation.kernel.tallies import Sums, Tallies
from sojourn.runtime.simulation.kernel.varying.course import (
    PANEL,
    READ,
    REPEATS,
    Course,
    Schedule,
    blur,
    look,
    narrowed,
)

_INNER, _OUTER = (math.sqrt(5 + sign * 2 * math.sqrt(10 / 7)) / 6 for sign in (-1, 1))
"""The points other than the middle, by their distance from it as a share of the panel."""
_INNER_WEIGHT, _OUTER_WEIGHT = ((322 + sign * 13 * math.sqrt(70)) / 1800 for sign in (1, -1))
_MIDDLE_WEIGHT = 64 / 225
_MOST_STEPS = 64
"""Of Newton's method, which falls back on bisection."""
_AMPLE = 16.0
"""That search starts from a wait that does no more than this many times the work."""
_LEAST_WORK = 1e-100
"""A clock with none left is given a wait in which it can be seen to end."""
_WORK_LEFT = 1e-13
"""The share of its work by which a clock may miss its end in that search."""
_OVERSHOOT = 1e-12
"""A stay is let run this much past the end that was found, so that the clock is seen to end within it."""
_FEW_BLURS = 4.0
"""The integral over a panel this narrow is about as large as the one that the blur before it hides."""


def smooth_wait(
    code: Code, windows: WindowCode, schedule: Schedule, tallies: Tallies, step: Step, sums: Sums,
    course: Course, wait: float, last: float,
) -> float:  # fmt: skip
    """As much of the wait as can be one panel. No time after `last` is read."""
    reading = course.time[READ]
    least = blur(reading)
    width: float = min(wait, course.time[PANEL])
    while True:
        look(code, step, course, reading, min(last, reading + width))
        windows.roughness(step.state, schedule.constants, course.values)
        roughness = _roughest(schedule, tallies, sums, course)
        if roughness <= 1.0 or width <= least:
            course.time[PANEL] = 2.0 * max(width, least) / min(1.0, roughness) if roughness > 0.0 else inf
            return width
        width = max(least, narrowed(width, reading))


def _roughest(schedule: Schedule, tallies: Tallies, sums: Sums, course: Course) -> float:
    """Among the speeds, and the rewards that are still being counted."""
    roughest = 0.0
    for i in range(schedule.speeds + tallies.size):
        integrand = i
        if i >= schedule.speeds:
            integrand = schedule.integrand_of[i - schedule.speeds] if sums.open[i - schedule.speeds] else -1
        if integrand >= 0:
            roughest = (
                inf if math.isnan(course.values[integrand]) else max(roughest, course.values[integrand])
            )
    return roughest


def find_means(
    code: Code, windows: WindowCode, schedule: Schedule, step: Step, course: Course, wait: float, last: float
) -> None:
    """Fill in `course.means` for so long a stay."""
    for integrand in range(schedule.integrands):
        course.means[integrand] = 0.0
    for point in range(-2, 3):
        offset, weight = 0.0, _MIDDLE_WEIGHT
        if abs(point) == 1:
            offset, weight = _INNER, _INNER_WEIGHT
        elif abs(point) == 2:
            offset, weight = _OUTER, _OUTER_WEIGHT
        share = 0.5 + offset if point > 0 else 0.5 - offset
        _find_values(code, windows, schedule, step, course, min(last, course.time[READ] + share * wait))
        for integrand in range(schedule.integrands):
            course.means[integrand] += weight * course.values[integrand]


def _find_values(
    code: Code, windows: WindowCode, schedule: Schedule, step: Step, course: Course, time: float
) -> None:
    look(code, step, course, time, time)
    windows.integrands(step.state, schedule.constants, course.values)


def wait_for_clocks(
    code: Code, windows: WindowCode, schedule: Schedule, step: Step, clocks: Clocks, course: Course,
    wait: float, last: float,
) -> float:  # fmt: skip
    """The wait, cut at the first end of a clock whose speed moves. It leaves the mean speeds over that."""
    if schedule.speeds == 0:
        return wait
    find_means(code, windows, schedule, step, course, wait, last)
    for speed in range(schedule.speeds):
        clock = schedule.source[speed]
        work = inf
        for copy in range(int(step.copies[clocks.event[clock]])):
            work = min(work, max(_LEAST_WORK, clocks.remaining[clock * clocks.room + copy]))
        while _AMPLE * work < course.means[speed] * wait:
            # Newton's method would only halve a wait that is astronomically too long.
            enough = math.sqrt(wait) * math.sqrt(2.0 * work / course.means[speed])
            wait = enough if course.means[speed] < inf else narrowed(wait, course.time[READ])
            find_means(code, windows, schedule, step, course, wait, last)
        if work < course.means[speed] * wait:
            end = _time_for(code, windows, schedule, step, course, speed, work, wait, last)
            wait = min(wait, end * (1.0 + _OVERSHOOT))
    for speed in range(schedule.speeds):
        step.rate[clocks.event[schedule.source[speed]]] = max(0.0, course.means[speed])
    return wait


def _time_for(
    code: Code, windows: WindowCode, schedule: Schedule, step: Step, course: Course, speed: int, work: float,
    wait: float, last: float,
) -> float:  # fmt: skip
    """The time in which the speed's integral reaches `work`, which it does within the wait."""
    low, high = 0.0, wait
    time: float = work / course.means[speed]
    for _ in range(_MOST_STEPS):
        find_means(code, windows, schedule, step, course, time, last)
        excess = course.means[speed] * time - work
        if abs(excess) <= _WORK_LEFT * work:
            break
        if excess < 0.0:
            low = time
        else:
            high = time
        _find_values(code, windows, schedule, step, course, min(last, course.time[READ] + time))
        newton = time - excess / course.values[speed] if course.values[speed] > 0.0 else inf
        time = newton if low < newton < high else (low + high) / 2.0
    return time


def take_means(
    schedule: Schedule, step: Step, clocks: Clocks, sums: Sums, course: Course, wait: float
) -> None:
    """Put the means in place of the speeds and the observed rewards, for a stay of this much of the phase."""
    for integrand in range(schedule.integrands):
        mean = course.means[integrand]
        if integrand < schedule.speeds:
            step.rate[clocks.event[schedule.source[integrand]]] = max(0.0, mean)
        else:
            sums.observed[schedule.source[integrand]] = mean
        size = abs(mean) * wait * course.time[REPEATS]
        if size < inf:
            course.whole[integrand] += size
            if wait <= _FEW_BLURS * blur(course.time[READ]):
                course.unresolved[integrand] += size
