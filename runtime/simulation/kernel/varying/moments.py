"""Kernels that find the next moment at which a switch changes.

A window is passed only if interval arithmetic shows that nothing switches in it, so no brief condition is
stepped over. A moment at which nothing turns out to switch does no harm.
"""

import math
from math import inf

from sojourn.compiler.codegen.events import Code
from sojourn.compiler.codegen.step import Step
from sojourn.compiler.codegen.windows import MAY_SWITCH, WindowCode
from sojourn.runtime.simulation.kernel.varying.course import (
    FAR,
    LAST_MOMENT,
    NEXT_MOMENT,
    PASSED,
    READ,
    Course,
    Schedule,
    before,
    blur,
    look,
    narrowed,
    read_at,
)

_MOST_WINDOWS = 1024
"""A search that has not ended by then gives the time that it has reached, so that the run can be stopped."""
_SPACING = 2.0**-53
"""A window of this share of the time lies between neighbouring numbers."""
_DIGITS = 9
"""A moment that is within round-off of a decimal with so many digits is that decimal."""
_SMALLEST_DECIMAL = 1e-12
"""Below this the power of ten that makes it whole is not exact."""


def find_next_moment(code: Code, windows: WindowCode, schedule: Schedule, step: Step, course: Course) -> None:
    """Fill in `NEXT_MOMENT`. Each path and each period meets the same ones, so they are kept."""
    reading = course.time[READ]
    entry = course.calendar[2 * min(course.counts[PASSED], course.room - 1) :]
    if not entry[0] <= reading < entry[1]:
        last = min(schedule.period, FAR)
        entry[0] = reading
        entry[1] = min(last, first_switch(code, windows, schedule, step, course, False, before(course, last)))
        read_at(code, step, reading, 0.0)
    course.time[NEXT_MOMENT] = entry[1]
    course.counts[PASSED] += 1


def first_switch(
    code: Code,
    windows: WindowCode,
    schedule: Schedule,
    step: Step,
    course: Course,
    of_state: bool,
    end: float,
) -> float:
    """The first moment up to `end`, of the crossings or of the calendar; infinite if there is none.

    The window narrows while it may hold one, and widens after two in a row that do not.
    """
    clear: float = course.time[READ]
    last = min(end, LAST_MOMENT)
    width = last - clear
    growth = 1.0
    for _ in range(_MOST_WINDOWS):
        if clear >= last:
            return inf
        late = min(last, clear + width)
        if not _may_switch(code, windows, schedule, step, course, of_state, clear, late):
            clear = late
            width *= growth
            growth = 2.0
        elif late - clear <= 2.0 * _SPACING * late:
            return _decimal_near(late)
        else:
            width = narrowed(late - clear, clear)
            growth = 1.0
    return clear


def _may_switch(
    code: Code, windows: WindowCode, schedule: Schedule, step: Step, course: Course, of_state: bool,
    early: float, late: float,
) -> bool:  # fmt: skip
    """A switch that is undefined at both ends is not needed here, or else is a fault at once."""
    undefined = 0.0
    for trial in range(3):
        look(code, step, course, late if trial == 2 else early, early if trial == 1 else late)
        if of_state:
            found = windows.crossings(step.state, schedule.constants)
        else:
            found = windows.calendar(step.state, schedule.constants)
        if trial == 0 and found <= 0.0:
            return found == MAY_SWITCH
        if trial > 0 and found != undefined:
            return True
        undefined = found
    return False


def _decimal_near(time: float) -> float:
    """The time, without the round-off of the search or of the spec's arithmetic if it is a short decimal."""
    if time < _SMALLEST_DECIMAL:
        return time
    scale = math.pow(10.0, max(0, _DIGITS - 1 - math.floor(math.log(time) / math.log(10.0))))
    decimal = float(math.floor(time * scale + 0.5)) / scale
    return decimal if abs(decimal - time) <= blur(time) / 4.0 else time
