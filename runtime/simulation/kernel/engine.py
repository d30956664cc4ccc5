"""The discrete-event kernel. All its state lives in arrays, so that it can stop and go on.

`advance` is the usual next-event loop: choose the event that ends the present stay, record the stay, move the
clocks on, fire the event and any instant ones that follow, and start the clocks that the new state needs.

`follower` and the flags of `code` and `observer` are known at compile time, so a model pays nothing for what
they rule out.
"""

import math
from typing import NamedTuple, Protocol

from sojourn.compiler.codegen.events import NONE_ENABLED, UNDEFINED, Code, Tables
from sojourn.compiler.codegen.step import Fault, Step, fail, find_chances, find_rates, take_outcome
from sojourn.grammar.base.array_types import Floats, Longs
from sojourn.runtime.simulation.kernel.clocks import (
    NOW,
    ROUNDING,
    UNTIL,
    Clocks,
    Timing,
    move_clocks,
    move_time,
    next_event,
    restart_clocks,
    set_clocks,
)
from sojourn.runtime.simulation.kernel.jobs.follower import Follower, Jobs
from sojourn.runtime.simulation.kernel.jobs.lengths import DurationCode
from sojourn.runtime.simulation.kernel.lines import Lines, hand_on_line, name_lines, take_line
from sojourn.runtime.simulation.kernel.sampling import draw_size
from sojourn.runtime.simulation.kernel.survey import (
    END,
    WANTED,
    Survey,
    count_firing,
    survey_draw,
    survey_outcomes,
    survey_stay,
)
from sojourn.runtime.simulation.kernel.tallies import (
    Sums,
    Tallies,
    follow_path,
    path_end,
    record_firing,
    record_stay,
)
from sojourn.runtime.simulation.kernel.variates import pick

BATCHES = 16
"""A long run is recorded in so many stretches of equal length, from which its warm-up is judged."""
LEAST_WARM_UP = 2
"""In batches."""
FINISHED, PAUSED, FAULT, NEEDS_ROOM, LONG_PATH, UNRESOLVED = range(6)
"""Why `advance` returned: all paths are done; the events that it was allowed are spent; the model has a
fault, which `Step.fault` names, or its jobs cannot go on; a clock has more copies than `Clocks.room`; the
path may never end; or something that moves with `time` is too near a pole to be followed."""
EVENTS, PATHS, PATH_EVENTS, BATCH, STAGE, ABSORBED = range(6)
"""Positions in `Run.status`: the events so far, the finished paths, the events of the present path, its batch
and its stage, and whether the last path ended in a state where no event was enabled."""
AT_START, AT_WITNESS, UNDER_WAY = range(3)
"""The stages of a path. A probe begins at a witness, for which the caller has filled everything in."""
EVENT, OUTCOME, DRAW, SIZE = range(4)
"""Positions in `Run.forced`."""
_MOST_INSTANTS = 20_000_000
"""So many instant events in a row are taken to go on for ever."""
_FIRST_LONG_PATH = 256
"""A path is reported after so many events and at each doubling, so that reports cost next to nothing."""


class Observer(DurationCode, Protocol):
    """A generated module. Its flags are known when compiling, so what they rule out costs nothing.

    Of `DurationCode` it has only `is_long_run`, unless its jobs are followed.
    """

    has_clocks: bool
    has_restarts: bool
    traces_lines: bool
    """Whether the runs are long ones with a regular clock."""
    has_choices: bool
    """Whether any event has several outcomes."""

    def observe(self, s: Floats, p: Floats, values: Floats) -> None:
        """Evaluate the measures' terms in a state."""


class Run(NamedTuple):
    """How far a run has got."""

    random: Longs
    """The state of its random stream."""
    status: Longs
    offset: float
    """How much longer than the others the first batch is."""
    forced: Floats
    """What a probe does first; a negative event, outcome or draw is not forced."""


def _choose_outcome(tables: Tables, step: Step, run: Run, event: int) -> int:
    """One of the event's outcomes, by the chances in `step`, unless a probe forces one."""
    first: int = tables.first_outcome[event]
    outcome = first + pick(run.random, step.chance[first:], tables.first_outcome[event + 1] - first, 1.0)
    if run.forced[OUTCOME] >= 0.0:
        outcome = int(run.forced[OUTCOME])
        run.forced[OUTCOME] = -1.0
    return outcome


def _draw_sizes(
    code: Code, tables: Tables, step: Step, run: Run, clocks: Clocks, survey: Survey, outcome: int,
    weight: float,
) -> None:  # fmt: skip
    """Fill in `step.drawn` for the outcome. A draw whose arguments are out of range gives NaN."""
    code.draw_arguments(outcome, step.state, step.constants, step.argument)
    for draw in range(tables.first_draw[outcome], tables.first_draw[outcome + 1]):
        first = tables.first_argument[draw]
        count = tables.first_argument[draw + 1] - first
        step.drawn[draw] = draw_size(run.random, tables.draw_law[draw], step.argument[first:], count)
        if weight > 0.0 and not math.isnan(step.drawn[draw]):
            survey_draw(code, tables, step, clocks, survey, draw, weight)
        if run.forced[DRAW] == float(draw):
            step.drawn[draw] = run.forced[SIZE]
            run.forced[DRAW] = -1.0


def _fire(
    code: Code, observer: Observer, tables: Tables, step: Step, run: Run, clocks: Clocks, survey: Survey,
    event: int, weight: float,
) -> bool:  # fmt: skip
    """Fill in `step.next` for an outcome; False on a fault. A negative event only switches the policies.

    `weight` is that of this firing in the survey.
    """
    outcome = -1
    if event >= 0:
        if not find_chances(code, tables, step, event):
            return False
        outcome = tables.first_outcome[event]
        if observer.has_choices and tables.first_outcome[event + 1] > outcome + 1:
            if weight > 0.0:
                survey_outcomes(code, tables, step, clocks, survey, event, weight)
            outcome = _choose_outcome(tables, step, run, event)
        if code.draws:
            _draw_sizes(code, tables, step, run, clocks, survey, outcome, weight)
        if observer.has_restarts:
            restart_clocks(clocks, outcome)
    return take_outcome(code, step, outcome)


def fire_and_settle(
    code: Code, observer: Observer, follower: Follower, tables: Tables, tallies: Tallies, step: Step,
    run: Run, clocks: Clocks, sums: Sums, survey: Survey, jobs: Jobs, event: int,
) -> bool:  # fmt: skip
    """Fire the event, and then instant ones until none is enabled; False on a fault."""
    for _ in range(_MOST_INSTANTS):
        weight = 0.0
        if event >= 0:
            record_firing(tallies, sums, event, run.status[BATCH], step.state)
            weight = count_firing(survey, event)
        if (observer.has_choices or code.draws) and weight > 0.0:
            for tally in range(tallies.size):
                survey.following[tally] = sums.open[tally]
        if not _fire(code, observer, tables, step, run, clocks, survey, event, weight):
            return False
        if not follower.follow_firing(
            observer, step, clocks, jobs, sums.open, run.random, run.status[BATCH], event
        ):
            return False
        for i in range(code.width):
            step.state[i] = step.next[i]
        observer.observe(step.state, tallies.constants, sums.observed)
        event = code.instant(step.state, step.constants)
        if event == NONE_ENABLED:
            return True
        if event == UNDEFINED:
            return fail(step, Fault.GUARD, 0)
    return fail(step, Fault.ENDLESS, event)


def batch_end(run: Run, horizon: float) -> float:
    """The time at which the present batch of a long run ends."""
    return float(run.offset + horizon * (run.status[BATCH] + 1) / BATCHES)


def _stay_in_batches(
    tallies: Tallies, step: Step, run: Run, clocks: Clocks, sums: Sums, horizon: float
) -> bool:
    """Record the stay, split at the batches' ends; returns whether the run goes on."""
    now, until = clocks.time[NOW], clocks.time[UNTIL]
    while run.status[BATCH] < BATCHES:
        end = batch_end(run, horizon)
        record_stay(tallies, sums, run.status[BATCH], min(end, until) - now, step.state)
        if until <= end:
            return True
        now = end
        run.status[BATCH] += 1
    return False


def start_path(code: Code, timing: Timing, tallies: Tallies, step: Step, clocks: Clocks, sums: Sums) -> None:
    """Go back to time 0 and the initial state, and reopen each tally that has met no fault."""
    clocks.time[NOW] = 0.0
    clocks.time[ROUNDING] = 0.0
    for i in range(code.width):
        step.state[i] = timing.initial[i]
    for clock in range(clocks.size):
        clocks.held[clock] = 0
    for tally in range(tallies.size):
        sums.open[tally] = sums.faulty[tally * (sums.row + 1)] == 0.0


def record_stay_of(
    code: Code, observer: Observer, timing: Timing, tallies: Tallies, step: Step, run: Run, clocks: Clocks,
    sums: Sums, survey: Survey, horizon: float, event: int, steps: int,
) -> bool:  # fmt: skip
    """Survey and tally the stay that `event` ends, after so many steps; returns whether the path goes on."""
    is_first_firing = event >= 0 and survey.fired[event] == 0
    if is_first_firing or steps >= survey.plan[WANTED]:
        if not observer.is_long_run:
            survey.times[END] = path_end(tallies, sums, clocks.time[NOW], survey.following)
        survey_stay(code, timing, step, clocks, survey, sums.observed, steps)
    if observer.is_long_run:
        return _stay_in_batches(tallies, step, run, clocks, sums, horizon)
    return follow_path(tallies, sums, clocks.time[NOW], clocks.time[UNTIL], step.state, code.width)


def end_stay(
    code: Code, observer: Observer, timing: Timing, step: Step, run: Run, clocks: Clocks, lines: Lines,
    event: int,
) -> None:  # fmt: skip
    """Move the time and the clocks on to the moment at which the event fires."""
    move_time(clocks)
    if observer.traces_lines and run.status[BATCH] >= LEAST_WARM_UP:
        if lines.present[0] == 0:
            name_lines(code, clocks, lines)
        take_line(timing, clocks, lines, event)
    if observer.has_clocks:
        move_clocks(timing, step, clocks)


def is_reported(run: Run) -> bool:
    """Whether the path has just reached a length at which it is worth asking if it can end."""
    length: int = run.status[PATH_EVENTS]
    return length >= _FIRST_LONG_PATH and length & (length - 1) == 0


def advance(
    code: Code, observer: Observer, follower: Follower, tables: Tables, timing: Timing, tallies: Tallies,
    step: Step, run: Run, clocks: Clocks, lines: Lines, sums: Sums, survey: Survey, jobs: Jobs,
    horizon: float, paths: int, until_events: int, report_long: bool,
) -> int:  # fmt: skip
    """Simulate one long run to the horizon, or so many paths; returns why it stopped, such as `FINISHED`.

    After `PAUSED` or `LONG_PATH`, a call with the same arrays goes on from there.
    """
    while run.status[PATHS] < paths:
        if run.status[EVENTS] >= until_events:
            return PAUSED
        if run.status[STAGE] == UNDER_WAY:
            event = next_event(code, timing, step, clocks, run.random)
            goes_on = record_stay_of(
                code, observer, timing, tallies, step, run, clocks, sums, survey, horizon, event,
                run.status[EVENTS],
            )  # fmt: skip
            if not goes_on or event < 0:
                run.status[STAGE] = AT_START
                run.status[ABSORBED] = int(event < 0)
                run.status[PATHS] += 1
                follower.follow_path_end(observer, jobs, min(run.status[BATCH], BATCHES - 1), horizon)
                continue
            end_stay(code, observer, timing, step, run, clocks, lines, event)
            follower.follow_stay_end(observer, clocks, lines, jobs)
        elif run.status[STAGE] == AT_WITNESS:
            event = int(run.forced[EVENT])
        else:
            event = -1
            run.status[PATH_EVENTS] = 0
            start_path(code, timing, tallies, step, clocks, sums)
        run.status[STAGE] = UNDER_WAY
        if not fire_and_settle(
            code, observer, follower, tables, tallies, step, run, clocks, sums, survey, jobs, event
        ):
            return FAULT
        if not find_rates(code, step):
            return FAULT
        if observer.traces_lines:
            hand_on_line(code, step, clocks, lines)
        if not follower.follow_settling(
            observer, timing, step, clocks, lines, jobs, run.random, code.width, run.status[BATCH]
        ):
            return FAULT
        if observer.has_clocks and not set_clocks(timing, step, clocks, run.random):
            return NEEDS_ROOM
        run.status[EVENTS] += 1
        run.status[PATH_EVENTS] += 1
        if report_long and is_reported(run):
            return LONG_PATH
    return FINISHED
