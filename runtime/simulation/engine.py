"""The discrete-event kernel. All its state lives in arrays, so that it can stop and go on."""

from math import inf
from typing import NamedTuple

from sojourn.compiler.native.types import Flags, Floats, Longs
from sojourn.compiler.program import NONE_ENABLED, UNDEFINED, Code, Tables
from sojourn.compiler.stepping import (
    ENDLESS_FAULT,
    GUARD_FAULT,
    Step,
    fail,
    find_chances,
    find_rates,
    take_outcome,
)
from sojourn.runtime.simulation.sampling import draw_size, draw_time, exponential, pick
from sojourn.runtime.simulation.tallies import (
    SAME_TIME,
    Observer,
    Sums,
    Tallies,
    follow_path,
    record_firing,
    record_stay,
)

BATCHES = 16
FINISHED, PAUSED, FAULT, NEEDS_ROOM, LONG_PATH = range(5)
EVENTS, PATHS, PATH_EVENTS, BATCH, STARTED, ABSORBED = range(6)
"""Positions in `Run.status`."""
_MOST_INSTANTS = 20_000_000


class Timing(NamedTuple):
    initial: Floats
    scale: Floats
    """By event: what turns its speed into a rate; 0 if it has a clock that must be drawn."""
    clocks: int
    clock_event: Longs
    resumes: Flags
    law_start: Longs
    laws: Floats


class Run(NamedTuple):
    random: Longs
    status: Longs
    now: Floats
    room: int
    held: Longs
    remaining: Floats
    """By clock, `room` entries: the work left in each copy, oldest first."""
    weights: Floats


def _fire(code: Code, tables: Tables, step: Step, run: Run, event: int) -> bool:
    """Take one of the event's outcomes; a negative event only switches the policies."""
    outcome = -1
    if event >= 0:
        if not find_chances(code, tables, step, event):
            return False
        outcome = tables.first_outcome[event]
        if tables.first_outcome[event + 1] > outcome + 1:
            outcome += pick(run.random, step.chance[outcome:], tables.first_outcome[event + 1] - outcome, 1.0)
        code.draw_arguments(outcome, step.state, step.constants, step.argument)
        for draw in range(tables.first_draw[outcome], tables.first_draw[outcome + 1]):
            first = tables.first_argument[draw]
            step.drawn[draw] = draw_size(
                run.random,
                tables.draw_law[draw],
                step.argument[first:],
                tables.first_argument[draw + 1] - first,
            )
    if not take_outcome(code, step, outcome):
        return False
    for i in range(code.width):
        step.state[i] = step.next[i]
    return True


def _fire_and_settle(
    code: Code,
    observer: Observer,
    tables: Tables,
    tallies: Tallies,
    step: Step,
    run: Run,
    sums: Sums,
    event: int,
) -> bool:
    for _ in range(_MOST_INSTANTS):
        if event >= 0:
            record_firing(tallies, sums, event, run.status[BATCH], step.state, code.width)
        if not _fire(code, tables, step, run, event):
            return False
        observer.observe(step.state, tallies.constants, sums.observed)
        event = code.instant(step.state, step.constants)
        if event == NONE_ENABLED:
            return find_rates(code, step)
        if event == UNDEFINED:
            return fail(step, GUARD_FAULT, 0)
    return fail(step, ENDLESS_FAULT, event)


def _set_clocks(timing: Timing, step: Step, run: Run) -> bool:
    """Start and drop copies to match the state; False if there is no room for them."""
    for clock in range(timing.clocks):
        wanted = int(step.copies[timing.clock_event[clock]])
        if wanted > run.room:
            return False
        for copy in range(run.held[clock], wanted):
            run.remaining[clock * run.room + copy] = draw_time(
                run.random, timing.laws[timing.law_start[clock] :]
            )
        run.held[clock] = max(run.held[clock], wanted) if timing.resumes[clock] else wanted
    return True


def _next_event(code: Code, timing: Timing, step: Step, run: Run) -> int:
    """Choose the next event (-1 if none), put its time in `now[1]`, and move the clocks on to then."""
    total = 0.0
    for each in range(code.events):
        run.weights[each] = step.rate[each] * step.copies[each] * timing.scale[each]
        total += run.weights[each]
    wait = exponential(run.random) / total if total > 0.0 else inf
    due, due_copy, slack = -1, 0, 0.0
    for clock in range(timing.clocks):
        speed = step.rate[timing.clock_event[clock]]
        for copy in range(int(step.copies[timing.clock_event[clock]]) if speed > 0.0 else 0):
            # Clocks that end together fire in the order of the file.
            if run.remaining[clock * run.room + copy] < (wait - slack) * speed:
                wait = max(0.0, run.remaining[clock * run.room + copy] / speed)
                due, due_copy, slack = clock, copy, SAME_TIME * wait + 1e-15 * run.now[0]
    run.now[1] = run.now[0] + wait
    if wait == inf:
        return -1
    for clock in range(timing.clocks):
        progress = step.rate[timing.clock_event[clock]] * wait
        for copy in range(int(step.copies[timing.clock_event[clock]])):
            left = run.remaining[clock * run.room + copy] - progress
            run.remaining[clock * run.room + copy] = left if left > SAME_TIME * progress else 0.0
    if due < 0:
        return pick(run.random, run.weights, code.events, total)
    run.held[due] -= 1
    for copy in range(due * run.room + due_copy, due * run.room + run.held[due]):
        run.remaining[copy] = run.remaining[copy + 1]
    return int(timing.clock_event[due])


def _stay_in_batches(tallies: Tallies, step: Step, run: Run, sums: Sums, horizon: float, width: int) -> bool:
    """Record the stay, split at the batches' ends; returns whether the run goes on."""
    now = run.now[0]
    while run.status[BATCH] < BATCHES:
        end = horizon * (run.status[BATCH] + 1) / BATCHES
        record_stay(tallies, sums, run.status[BATCH], min(end, run.now[1]) - now, step.state, width)
        if run.now[1] <= end:
            return True
        now = end
        run.status[BATCH] += 1
    return False


def advance(
    code: Code, observer: Observer, tables: Tables, timing: Timing, tallies: Tallies, step: Step, run: Run,
    sums: Sums, horizon: float, paths: int, until_events: int, report_long: bool,
) -> int:  # fmt: skip
    """Simulate one long run to the horizon or, if that is 0, so many paths."""
    while run.status[PATHS] < paths:
        if run.status[EVENTS] >= until_events:
            return PAUSED
        event = -1
        if run.status[STARTED] == 0:
            run.status[STARTED], run.status[PATH_EVENTS], run.now[0] = 1, 0, 0.0
            for i in range(code.width):
                step.state[i] = timing.initial[i]
            for clock in range(timing.clocks):
                run.held[clock] = 0
            for tally in range(tallies.size):
                sums.open[tally] = sums.faulty[tally * (code.width + 1)] == 0.0
        else:
            event = _next_event(code, timing, step, run)
            if horizon > 0.0:
                goes_on = _stay_in_batches(tallies, step, run, sums, horizon, code.width)
            else:
                goes_on = follow_path(tallies, sums, run.now[0], run.now[1], step.state, code.width)
            if not goes_on or event < 0:
                run.status[STARTED], run.status[ABSORBED] = 0, int(event < 0)
                run.status[PATHS] += 1
                continue
            run.now[0] = run.now[1]
        if not _fire_and_settle(code, observer, tables, tallies, step, run, sums, event):
            return FAULT
        if not _set_clocks(timing, step, run):
            return NEEDS_ROOM
        run.status[EVENTS] += 1
        run.status[PATH_EVENTS] += 1
        length = run.status[PATH_EVENTS]
        if report_long and length >= 256 and length & (length - 1) == 0:
            return LONG_PATH
    return FINISHED
