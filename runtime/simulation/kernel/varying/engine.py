"""The next-event loop of kernel/engine.py, with stays that can also end at a moment or with nothing.

At a moment the state settles twice: with `time` at the moment itself, and then just after it. The measures'
conditions are read after each, and the clocks see only the second. A path starts with such a moment.
"""

from math import inf

from sojourn.compiler.codegen.enclosures import EARLY, LATE, READING
from sojourn.compiler.codegen.events import Code, Tables
from sojourn.compiler.codegen.step import Step, find_rates
from sojourn.compiler.codegen.windows import WindowCode
from sojourn.runtime.simulation.kernel.clocks import (
    NOW,
    WAIT,
    Clocks,
    Timing,
    move_clocks,
    move_time,
    set_clocks,
)
from sojourn.runtime.simulation.kernel.engine import (
    ABSORBED,
    AT_START,
    AT_WITNESS,
    BATCH,
    BATCHES,
    EVENT,
    EVENTS,
    FAULT,
    FINISHED,
    LONG_PATH,
    NEEDS_ROOM,
    PATH_EVENTS,
    PATHS,
    PAUSED,
    STAGE,
    UNDER_WAY,
    UNRESOLVED,
    Observer,
    Run,
    batch_end,
    end_stay,
    fire_and_settle,
    is_reported,
    record_stay_of,
    start_path,
)
from sojourn.runtime.simulation.kernel.jobs.follower import Follower, Jobs
from sojourn.runtime.simulation.kernel.lines import OF_MOMENTS, Lines, hand_on_line
from sojourn.runtime.simulation.kernel.survey import WANTED, Survey
from sojourn.runtime.simulation.kernel.tallies import Sums, Tallies, follow_moment, follow_path
from sojourn.runtime.simulation.kernel.variates import uniform
from sojourn.runtime.simulation.kernel.varying.course import (
    IS_STUCK,
    LOOKS,
    NEXT_MOMENT,
    PANEL,
    PASSED,
    PHASE,
    PHASE_ROUNDING,
    READ,
    REPEATS,
    STAY_END,
    STAYS,
    Course,
    Schedule,
    before,
    blur,
    read_at,
)
from sojourn.runtime.simulation.kernel.varying.moments import find_next_moment
from sojourn.runtime.simulation.kernel.varying.periods import disturb, plan_period
from sojourn.runtime.simulation.kernel.varying.stays import (
    JUST_PAST,
    MOMENT,
    NEVER,
    NOTHING,
    POLE,
    move_phase,
    next_ending,
    time_to_stop,
)
from sojourn.runtime.simulation.kernel.varying.thinning import find_first_fault

_GOES_ON = -1
_LOOKS_PER_EVENT = 8
"""So many windows cost as much as an event, and count as one, so that the limit on events ends any search."""
_STAYS_IN_FULL = 16
"""The first stays in which an event can fire are all surveyed, since the sample may miss a brief window."""


def _free_time(
    observer: Observer, tallies: Tallies, run: Run, clocks: Clocks, sums: Sums, horizon: float
) -> float:
    """How long it is until the batch ends, or until a tally of paths needs a stop."""
    if observer.is_long_run:
        return float(batch_end(run, horizon) * JUST_PAST - clocks.time[NOW])
    return time_to_stop(tallies, sums, clocks)


def _record(
    code: Code, observer: Observer, timing: Timing, tallies: Tallies, step: Step, run: Run, clocks: Clocks,
    sums: Sums, survey: Survey, course: Course, horizon: float, ending: int,
) -> bool:  # fmt: skip
    """Survey and tally the stay; returns whether the path goes on. Exposures are those of the ceilings."""
    for event in range(code.events):
        if step.rate[event] > 0.0 and course.met[event] < _STAYS_IN_FULL:
            course.met[event] += 1
            survey.plan[WANTED] = 0
    if course.counts[STAYS] >= survey.plan[WANTED] and ending != NEVER:
        # A witness is at a random moment of the stay.
        later = course.time[READ] + uniform(survey.random) * clocks.time[WAIT] / course.time[REPEATS]
        read_at(code, step, min(later, before(course, course.time[STAY_END])), 0.0)
    course.counts[STAYS] += 1
    return record_stay_of(
        code,
        observer,
        timing,
        tallies,
        step,
        run,
        clocks,
        sums,
        survey,
        horizon,
        -1,
        course.counts[STAYS] - 1,
    )


def _pass_stay(
    code: Code, observer: Observer, timing: Timing, schedule: Schedule, tallies: Tallies, step: Step,
    run: Run, clocks: Clocks, lines: Lines, sums: Sums, course: Course, ending: int,
) -> int:  # fmt: skip
    """Move on to the end of the stay; returns its ending, or `NOTHING` if a candidate is turned down."""
    if ending >= 0:
        end_stay(code, observer, timing, step, run, clocks, lines, ending)
    else:
        move_time(clocks)
        move_clocks(timing, step, clocks)
    start = course.time[READ]
    move_phase(clocks, course)
    if ending == MOMENT:
        return ending
    read_at(code, step, course.time[READ], 0.0)
    observer.observe(step.state, tallies.constants, sums.observed)
    if ending >= 0 and not schedule.is_thinned[ending]:
        return ending
    ceiling = step.rate[ending] if ending >= 0 else 0.0
    if not find_rates(code, step):
        find_first_fault(code, step, start, course.time[READ])
        return NOTHING
    return ending if ending >= 0 and uniform(run.random) * ceiling < step.rate[ending] else NOTHING


def _set_phase(course: Course, phase: float) -> None:
    course.time[PHASE] = phase
    course.time[PHASE_ROUNDING] = 0.0
    course.time[READ] = phase
    course.time[PANEL] = inf


def _begin(
    code: Code, timing: Timing, tallies: Tallies, step: Step, run: Run, clocks: Clocks, sums: Sums,
    course: Course,
) -> int:  # fmt: skip
    """Start a path at time 0, or a probe at its witness; returns the event that it fires first, or -1."""
    event, phase, is_moment = -1, 0.0, True
    if run.status[STAGE] == AT_WITNESS:
        event = int(run.forced[EVENT])
        phase = step.state[code.width + READING]
        is_moment = step.state[code.width + EARLY] < step.state[code.width + LATE]
    else:
        run.status[PATH_EVENTS] = 0
        start_path(code, timing, tallies, step, clocks, sums)
    run.status[STAGE] = UNDER_WAY
    _set_phase(course, phase)
    read_at(code, step, phase, blur(phase) if is_moment else 0.0)
    disturb(course)
    course.time[NEXT_MOMENT] = phase
    course.time[REPEATS] = 1.0
    course.counts[PASSED] = 0
    return event


def _reach_moment(code: Code, schedule: Schedule, step: Step, lines: Lines, course: Course) -> bool:
    """Read the time at the moment that ends the stay; returns whether that starts a period."""
    is_wrapped: bool = course.time[STAY_END] == schedule.period
    _set_phase(course, 0.0 if is_wrapped else course.time[STAY_END])
    read_at(code, step, course.time[PHASE], blur(course.time[PHASE]))
    if is_wrapped:
        course.time[NEXT_MOMENT] = 0.0
        course.counts[PASSED] = 0
    if lines.present[0] != 0:
        lines.present[0] = OF_MOMENTS
    return is_wrapped


def _settle(
    code: Code, observer: Observer, follower: Follower, tables: Tables, tallies: Tallies, step: Step,
    run: Run, clocks: Clocks, sums: Sums, survey: Survey, jobs: Jobs, course: Course, event: int,
) -> bool:  # fmt: skip
    """Fire the event, if any, and settle: twice if the time is read at a moment. False on a fault."""
    is_moment = step.state[code.width + EARLY] < step.state[code.width + LATE]
    # One call in a loop is inlined once.
    while fire_and_settle(
        code, observer, follower, tables, tallies, step, run, clocks, sums, survey, jobs, event
    ):
        if not is_moment:
            return True
        follower.follow_conditions(observer, step, clocks, jobs, sums.row, run.status[BATCH])
        if not observer.is_long_run:
            follow_moment(tallies, sums, clocks.time[NOW], step.state)
        course.time[READ] = course.time[PHASE] + blur(course.time[PHASE])
        read_at(code, step, course.time[READ], 0.0)
        event, is_moment = -1, False
    return False


def _is_over(
    code: Code, observer: Observer, tallies: Tallies, step: Step, clocks: Clocks, sums: Sums
) -> bool:
    """Whether no tally of a path looks past the present, so that the rates from here on are never needed."""
    if observer.is_long_run:
        return False
    now = clocks.time[NOW]
    return not follow_path(tallies, sums, now, max(now * JUST_PAST, blur(0.0)), step.state, code.width)


def _start_stay(
    code: Code, observer: Observer, follower: Follower, timing: Timing, tallies: Tallies, step: Step,
    run: Run, clocks: Clocks, lines: Lines, sums: Sums, jobs: Jobs,
) -> int:  # fmt: skip
    """Find the rates and set the clocks of a settled state; returns `_GOES_ON`, or why the path does not."""
    if not find_rates(code, step):
        if not _is_over(code, observer, tallies, step, clocks, sums):
            return FAULT
        step.fault[0] = 0
        follower.follow_conditions(observer, step, clocks, jobs, sums.row, run.status[BATCH])
        return FINISHED
    if observer.traces_lines:
        hand_on_line(code, step, clocks, lines)
    if not follower.follow_settling(
        observer, timing, step, clocks, lines, jobs, run.random, sums.row, run.status[BATCH]
    ):
        return FAULT
    if observer.has_clocks and not set_clocks(timing, step, clocks, run.random):
        return NEEDS_ROOM
    return _GOES_ON


def _end_path(
    observer: Observer, follower: Follower, run: Run, jobs: Jobs, horizon: float, is_absorbed: bool
) -> None:
    run.status[STAGE] = AT_START
    run.status[ABSORBED] = int(is_absorbed)
    run.status[PATHS] += 1
    follower.follow_path_end(observer, jobs, min(run.status[BATCH], BATCHES - 1), horizon)


def advance(
    code: Code, observer: Observer, follower: Follower, tables: Tables, timing: Timing, tallies: Tallies,
    step: Step, run: Run, clocks: Clocks, lines: Lines, sums: Sums, survey: Survey, jobs: Jobs,
    horizon: float, paths: int, until_events: int, report_long: bool, windows: WindowCode,
    schedule: Schedule, course: Course,
) -> int:  # fmt: skip
    """As `engine.advance`. Every stay counts as an event, however it ends."""
    while run.status[PATHS] < paths:
        if run.status[EVENTS] >= until_events:
            return PAUSED
        run.status[EVENTS] += 1 + course.counts[LOOKS] // _LOOKS_PER_EVENT
        course.counts[LOOKS] %= _LOOKS_PER_EVENT
        is_wrapped = False
        if run.status[STAGE] == UNDER_WAY:
            free = _free_time(observer, tallies, run, clocks, sums, horizon)
            is_stuck = course.counts[IS_STUCK] == 1
            event = next_ending(
                code, windows, timing, schedule, tallies, step, clocks, sums, course, run.random, free
            )
            if event == POLE:
                return UNRESOLVED
            goes_on = _record(
                code, observer, timing, tallies, step, run, clocks, sums, survey, course, horizon, event
            )
            if not goes_on or event == NEVER:
                _end_path(observer, follower, run, jobs, horizon, event == NEVER or is_stuck)
                continue
            event = _pass_stay(
                code, observer, timing, schedule, tallies, step, run, clocks, lines, sums, course, event
            )
            if step.fault[0] != 0:
                return FAULT
            if event != NOTHING:
                follower.follow_stay_end(observer, clocks, lines, jobs)
            if event == MOMENT:
                event = -1
                is_wrapped = _reach_moment(code, schedule, step, lines, course)
        else:
            event = _begin(code, timing, tallies, step, run, clocks, sums, course)
        if event != NOTHING:
            if not _settle(
                code, observer, follower, tables, tallies, step, run, clocks, sums, survey, jobs, course,
                event,
            ):  # fmt: skip
                return FAULT
            status = _start_stay(
                code, observer, follower, timing, tallies, step, run, clocks, lines, sums, jobs
            )
            if status == FINISHED:
                _end_path(observer, follower, run, jobs, horizon, False)
                continue
            if status != _GOES_ON:
                return status
        if course.time[READ] >= course.time[NEXT_MOMENT]:
            find_next_moment(code, windows, schedule, step, course)
        if is_wrapped:
            free = _free_time(observer, tallies, run, clocks, sums, horizon)
            plan_period(code, schedule, tallies, clocks, sums, survey, course, free)
        run.status[PATH_EVENTS] += 1
        if report_long and is_reported(run):
            return LONG_PATH
    return FINISHED
