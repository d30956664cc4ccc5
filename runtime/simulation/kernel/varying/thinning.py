"""Kernels that bound the rates over a window, for the thinning of Lewis and Shedler (1979).

Candidates come at the rate of a ceiling, and one at time t fires with the chance rate(t) / ceiling. That is
exact for any window, so the window is chosen only to waste few candidates.
"""

from math import inf

from sojourn.compiler.codegen.events import Code
from sojourn.compiler.codegen.step import Step, find_rates
from sojourn.compiler.codegen.windows import WindowCode
from sojourn.runtime.simulation.kernel.clocks import Clocks, Timing
from sojourn.runtime.simulation.kernel.varying.course import (
    READ,
    Course,
    Schedule,
    before,
    blur,
    look,
    narrowed,
    read_at,
)

CANDIDATES = 4.0
"""A window is first tried for this many at the present rate, and kept if its ceiling gives twice as many."""
_HIDDEN_DIP = 1e-12
"""The integral of a rate's negative part that a window may hide."""
_MOST_UNRESOLVED = 1.5e-5
"""Firings by which the rates at the ends of half a blur may differ over it. A pole of order up to 0.9 then
hides under 1e-3 of a firing."""
_BISECTIONS = 200
"""Enough to come within an ulp of any time above the least blur."""


def total_rate(code: Code, timing: Timing, step: Step, clocks: Clocks) -> float:
    """Fill in the weights of the exponential events from `step.rate`; returns their sum."""
    total = 0.0
    for event in range(code.events):
        clocks.weights[event] = step.rate[event] * step.copies[event] * timing.scale[event]
        total += clocks.weights[event]
    return total


def bound_rates(
    code: Code,
    windows: WindowCode,
    timing: Timing,
    schedule: Schedule,
    step: Step,
    course: Course,
    end: float,
) -> float:
    """Put ceilings in place of the rates that move; returns the phase up to which they hold.

    Where even the narrowest window has none, it holds a pole or a fault, and the rates at its start serve.
    """
    reading: float = course.time[READ]
    while True:
        width = end - reading
        look(code, step, course, reading, before(course, end))
        windows.bounds(step.state, schedule.constants, course.low, course.high)
        if width * _ceiling(timing, schedule, step, course, width) <= 2.0 * CANDIDATES:
            break
        if width <= 2.0 * blur(reading):
            return end
        end = reading + max(blur(reading), narrowed(width, reading))
    for i in range(schedule.moving):
        event = schedule.moving_event[i]
        if schedule.is_thinned[event]:
            step.rate[event] = max(0.0, course.high[event])
    return end


def _ceiling(timing: Timing, schedule: Schedule, step: Step, course: Course, width: float) -> float:
    """On the sum of the rates that move; infinite if one, or a speed, may be negative or undefined."""
    total = 0.0
    for i in range(schedule.moving):
        event = schedule.moving_event[i]
        if not (course.low[event] * width >= -_HIDDEN_DIP and course.high[event] < inf):
            return inf
        total += course.high[event] * step.copies[event] * timing.scale[event]
    return total


def is_resolved(
    code: Code,
    windows: WindowCode,
    timing: Timing,
    schedule: Schedule,
    step: Step,
    course: Course,
    total: float,
) -> bool:
    """Whether the rates, whose sum is `total`, are so far from a pole that a blur holds next to no firing."""
    reading = course.time[READ]
    width = blur(reading) / 2.0
    if total * width <= _MOST_UNRESOLVED:
        return True
    look(code, step, course, reading + width, reading + width)
    windows.bounds(step.state, schedule.constants, course.low, course.high)
    for i in range(schedule.moving):
        event = schedule.moving_event[i]
        change = abs(course.high[event] - step.rate[event]) * step.copies[event] * timing.scale[event]
        if change * width > _MOST_UNRESOLVED:
            return False
    return True


def find_first_fault(code: Code, step: Step, valid: float, faulty: float) -> None:
    """Leave in `step` the fault of a rate at the time where it sets in, between these two."""
    for _ in range(_BISECTIONS):
        middle = (valid + faulty) / 2.0
        read_at(code, step, middle, 0.0)
        if find_rates(code, step):
            valid = middle
        else:
            faulty = middle
    read_at(code, step, faulty, 0.0)
    find_rates(code, step)
