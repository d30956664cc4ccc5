"""Kernels that choose how a stay ends, and move the phase on to there."""

from math import inf

from sojourn.compiler.codegen.events import Code
from sojourn.compiler.codegen.step import Step
from sojourn.compiler.codegen.windows import WindowCode
from sojourn.grammar.base.array_types import Longs
from sojourn.runtime.simulation.kernel.clocks import (
    DUE_CLOCK,
    NOW,
    ROUNDING,
    UNTIL,
    WAIT,
    Clocks,
    Timing,
    race_clocks,
)
from sojourn.runtime.simulation.kernel.tallies import SAME_TIME, Sums, Tallies
from sojourn.runtime.simulation.kernel.variates import exponential, pick
from sojourn.runtime.simulation.kernel.varying.course import (
    BUDGET,
    FAR,
    HAZARD,
    IS_STUCK,
    LAST_MOMENT,
    NEXT_MOMENT,
    PHASE,
    PHASE_ROUNDING,
    READ,
    REPEATS,
    STAY_END,
    Course,
    Schedule,
    before,
    blur,
    read_at,
)
from sojourn.runtime.simulation.kernel.varying.moments import first_switch
from sojourn.runtime.simulation.kernel.varying.panels import (
    find_means,
    smooth_wait,
    take_means,
    wait_for_clocks,
)
from sojourn.runtime.simulation.kernel.varying.periods import disturb
from sojourn.runtime.simulation.kernel.varying.thinning import (
    CANDIDATES,
    bound_rates,
    is_resolved,
    total_rate,
)

NEVER, MOMENT, NOTHING, POLE = -1, -2, -3, -4
"""How a stay can end other than by an event or a candidate: not at all; at a moment; with nothing, as a
window or a panel does; or at once, since a rate is too near a pole to be followed."""
JUST_PAST = 1.0 + 4.0 * SAME_TIME
"""A stay that ends at this multiple of a tally's time has passed it."""
_CANDIDATE = -5
_FADED = 1e-12
"""A rate past the last moment has died out if it would fire less often than this in all the time so far."""


def time_to_stop(tallies: Tallies, sums: Sums, clocks: Clocks) -> float:
    """How long it is until just past the next time that an open tally names."""
    now = clocks.time[NOW]
    first = inf
    for tally in range(tallies.size):
        if sums.open[tally]:
            time = tallies.start[tally] if tallies.start[tally] > now else tallies.time[tally]
            first = min(first, time * JUST_PAST)
    return float(first - now)


def next_ending(
    code: Code, windows: WindowCode, timing: Timing, schedule: Schedule, tallies: Tallies, step: Step,
    clocks: Clocks, sums: Sums, course: Course, random: Longs, free: float,
) -> int:  # fmt: skip
    """Choose the event, candidate or other ending of the stay, which lasts for `free` at most.

    `step.rate` holds the rates and speeds at its start, and is left with their ceilings and means.
    """
    total = total_rate(code, timing, step, clocks)
    if windows.has_bounds and not is_resolved(code, windows, timing, schedule, step, course, total):
        return POLE
    end = _window_end(code, windows, timing, schedule, step, course, total, free)
    if windows.has_bounds:
        total = total_rate(code, timing, step, clocks)
    ending = MOMENT if end == course.time[STAY_END] else NOTHING
    wait = max(0.0, (end - course.time[PHASE]) - course.time[PHASE_ROUNDING])
    last = before(course, end)
    # The ceilings change where the stay is cut, so that must be settled before the candidate is known.
    if windows.has_integrands:
        panel = smooth_wait(code, windows, schedule, tallies, step, sums, course, wait, last)
        panel = wait_for_clocks(code, windows, schedule, step, clocks, course, panel, last)
        if panel < wait:
            wait, ending = panel, NOTHING
    candidate = _wait_for_candidate(course, random, total)
    if candidate < wait:
        wait, ending = candidate, _CANDIDATE
    # A clock that runs out at a moment, but for round-off, does so exactly then, and comes first.
    tie = max(blur(end), SAME_TIME * clocks.time[NOW]) if ending == MOMENT else 0.0
    raced = race_clocks(timing, step, clocks, wait + tie)
    if raced < wait - tie:
        wait = raced
    if windows.has_integrands:
        find_means(code, windows, schedule, step, course, wait, last)
        take_means(schedule, step, clocks, sums, course, wait)
    read_at(code, step, course.time[READ], 0.0)
    return _set_ending(code, step, clocks, course, random, ending, wait, total, free)


def _wait_for_candidate(course: Course, random: Longs, total: float) -> float:
    """In terms of the phase. One exponential draw serves until it is spent, over any number of stays."""
    if total == 0.0:
        return inf
    if course.time[BUDGET] < 0.0:
        course.time[BUDGET] = exponential(random)
    return float(course.time[BUDGET] / (total * course.time[REPEATS]))


def _window_end(
    code: Code, windows: WindowCode, timing: Timing, schedule: Schedule, step: Step, course: Course,
    total: float, free: float,
) -> float:  # fmt: skip
    """The end of a window in which nothing switches and the rates have ceilings. It fills in `STAY_END`."""
    reading = course.time[READ]
    moment = course.time[NEXT_MOMENT]
    end: float = min(moment, course.time[PHASE] + max(free, blur(reading)))
    if (windows.has_bounds or windows.has_crossings) and total > 0.0:
        end = min(end, reading + max(CANDIDATES / total, blur(reading)))
    if windows.has_crossings:
        crossing = first_switch(code, windows, schedule, step, course, True, min(end, before(course, moment)))
        if crossing < moment:
            moment = crossing
            end = crossing
    course.time[STAY_END] = moment
    if windows.has_bounds:
        end = bound_rates(code, windows, timing, schedule, step, course, end)
    return end


def _set_ending(
    code: Code, step: Step, clocks: Clocks, course: Course, random: Longs, ending: int, wait: float,
    total: float, free: float,
) -> int:  # fmt: skip
    """Fill in the stay's length and spend the budget on it; returns its event, or else its ending."""
    length = wait * course.time[REPEATS]
    clocks.time[WAIT] = length
    clocks.time[UNTIL] = clocks.time[NOW] + (length + clocks.time[ROUNDING])
    if total > 0.0:
        course.time[BUDGET] = max(0.0, course.time[BUDGET] - total * length)
        course.time[HAZARD] += total * wait
    for clock in range(clocks.size):
        course.work[clock] += step.rate[clocks.event[clock]] * wait
    if clocks.due[DUE_CLOCK] >= 0:
        return int(clocks.event[clocks.due[DUE_CLOCK]])
    if ending == _CANDIDATE:
        course.time[BUDGET] = -1.0
        disturb(course)
        return pick(random, clocks.weights, code.events, total)
    if _is_endless(code, step, course, ending, free):
        clocks.time[UNTIL] = inf
        return NEVER
    if ending == NOTHING and 2.0 * length >= free:
        disturb(course)
    return ending


def _is_endless(code: Code, step: Step, course: Course, ending: int, free: float) -> bool:
    """Whether nothing is left to wait for."""
    if ending == MOMENT and course.time[STAY_END] == FAR:
        return True
    if course.counts[IS_STUCK] == 1:
        return free >= FAR / 2.0
    if course.time[READ] < LAST_MOMENT:
        return False
    for event in range(code.events):
        if step.rate[event] * course.time[READ] > _FADED:
            return False
    return True


def move_phase(clocks: Clocks, course: Course) -> None:
    """Move the phase and the reading on to the end of the stay, with compensation as for the time."""
    change = clocks.time[WAIT] / course.time[REPEATS] + course.time[PHASE_ROUNDING]
    phase = course.time[PHASE] + change
    course.time[PHASE_ROUNDING] = change - (phase - course.time[PHASE])
    course.time[PHASE] = phase
    course.time[READ] = min(max(course.time[READ], phase), before(course, course.time[STAY_END]))
