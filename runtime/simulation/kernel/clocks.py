"""Kernels that keep the time and the running clocks, and choose the next event.

The process is a generalised semi-Markov process with speeds (Glynn, 1989). A *stay* is the time between two
events. The exponential events share one draw for it, by the direct method of Gillespie (1977); every other
event has a *clock*, whose remaining work runs down at the event's speed, and the first to end wins.

The time and the constant clocks carry their rounding errors along (compensated summation; Kahan, 1965), so
that after any number of steps they still meet each other, and the time asked about, to within a few ulps.
"""

from math import inf
from typing import NamedTuple

from sojourn.compiler.codegen.events import Code
from sojourn.compiler.codegen.step import Step
from sojourn.grammar.base.array_types import Flags, Floats, Longs
from sojourn.runtime.simulation.kernel.sampling import draw_time
from sojourn.runtime.simulation.kernel.tallies import SAME_TIME
from sojourn.runtime.simulation.kernel.variates import exponential, pick

NOW, UNTIL, WAIT, ROUNDING = range(4)
"""Positions in `Clocks.time`: the ends of the present stay, its length, and what rounding took from `NOW`."""
DUE_CLOCK, DUE_COPY = range(2)
"""Positions in `Clocks.due`."""
_LARGEST_TIE = 1e-6
"""A constant clock with only a few ulps of the time left is taken to have ended. Late in a run a few ulps can
be longer than a short clock, so what is dropped is also kept below this share of the stay."""


class Timing(NamedTuple):
    """How a model's events are timed. It does not change during a run."""

    initial: Floats
    """The state in which a path starts."""
    scale: Floats
    """By event: what turns its speed into a rate; 0 if it has a clock that must be drawn."""
    resumes: Flags
    """By clock: whether a copy that is interrupted keeps its remaining work."""
    is_constant: Flags
    """By clock."""
    has_atoms: Flags
    """By clock: whether its times can tie, as constant and picked ones do."""
    law_start: Longs
    """By clock: where its time starts in `laws`."""
    laws: Floats
    """The clocks' times, end to end, in the form that `draw_time` reads."""


class Clocks(NamedTuple):
    """The time and the running clocks of one run."""

    time: Floats
    size: int
    """The number of clocks."""
    event: Longs
    """By clock: the event that it times."""
    room: int
    """The most copies of one clock that can be held."""
    held: Longs
    """By clock: how many copies are running or paused."""
    started: Longs
    """By clock: how many times have been drawn."""
    remaining: Floats
    """By clock, `room` entries: the work left in each copy, oldest first."""
    rounding: Floats
    """What rounding took from each entry of `remaining`."""
    due: Longs
    """The clock that ends the present stay, or -1, and its copy."""
    weights: Floats
    """By event: its rate, if it is exponential."""
    first_restart: Longs
    """By outcome, with one more entry to close the last: where its clocks start in `restarts`."""
    restarts: Longs
    is_restarted: Flags
    """By clock: whether the copies that jobs hold have yet to be dropped."""


def restart_clocks(clocks: Clocks, outcome: int) -> None:
    """Drop every copy of the clocks that the outcome restarts. None is drawn until the step has settled."""
    for entry in range(clocks.first_restart[outcome], clocks.first_restart[outcome + 1]):
        clocks.held[clocks.restarts[entry]] = 0
        clocks.is_restarted[clocks.restarts[entry]] = True


def set_clocks(timing: Timing, step: Step, clocks: Clocks, random: Longs) -> bool:
    """Start and drop copies to match the state; False if there is no room for them."""
    for clock in range(clocks.size):
        wanted = int(step.copies[clocks.event[clock]])
        if wanted > clocks.room:
            return False
        first = clock * clocks.room
        for copy in range(first + clocks.held[clock], first + wanted):
            clocks.remaining[copy] = draw_time(random, timing.laws[timing.law_start[clock] :])
            clocks.rounding[copy] = 0.0
            clocks.started[clock] += 1
        clocks.held[clock] = max(clocks.held[clock], wanted) if timing.resumes[clock] else wanted
    return True


def next_event(code: Code, timing: Timing, step: Step, clocks: Clocks, random: Longs) -> int:
    """Choose the next event (-1 if none), and fill in the time at which it ends the stay."""
    total_rate = 0.0
    for event in range(code.events):
        clocks.weights[event] = step.rate[event] * step.copies[event] * timing.scale[event]
        total_rate += clocks.weights[event]
    exponential_wait = exponential(random) / total_rate if total_rate > 0.0 else inf
    wait = race_clocks(timing, step, clocks, exponential_wait)
    clocks.time[WAIT] = wait
    clocks.time[UNTIL] = clocks.time[NOW] + (wait + clocks.time[ROUNDING])
    if clocks.due[DUE_CLOCK] >= 0:
        return int(clocks.event[clocks.due[DUE_CLOCK]])
    if wait == inf:
        return -1
    return pick(random, clocks.weights, code.events, total_rate)


def race_clocks(timing: Timing, step: Step, clocks: Clocks, wait: float) -> float:
    """Note in `due` the first copy to end within `wait`, if any does; returns the length of the stay."""
    due, due_copy = -1, 0
    # A clock must beat a constant one by more than round-off, so that ties fire in the order of the file.
    margin = 0.0
    for clock in range(clocks.size):
        event = clocks.event[clock]
        speed = step.rate[event]
        running = int(step.copies[event]) if speed > 0.0 else 0
        for copy in range(running):
            remaining = clocks.remaining[clock * clocks.room + copy]
            if remaining < (wait - margin) * speed:
                wait = max(0.0, remaining / speed)
                due, due_copy = clock, copy
                margin = SAME_TIME * (clocks.time[NOW] + wait) if timing.has_atoms[clock] else 0.0
    clocks.due[DUE_CLOCK] = due
    clocks.due[DUE_COPY] = due_copy
    return wait


def move_time(clocks: Clocks) -> None:
    """Move the time on to the end of the stay, and keep what rounding took from it for the next step."""
    until = clocks.time[UNTIL]
    clocks.time[ROUNDING] = (clocks.time[WAIT] + clocks.time[ROUNDING]) - (until - clocks.time[NOW])
    clocks.time[NOW] = until


def move_clocks(timing: Timing, step: Step, clocks: Clocks) -> None:
    """Move the clocks on to the end of the stay, and drop the copy that ran out."""
    wait = clocks.time[WAIT]
    for clock in range(clocks.size):
        event = clocks.event[clock]
        speed = step.rate[event]
        first = clock * clocks.room
        end = first + int(step.copies[event])
        if timing.has_atoms[clock]:
            tie = speed * min(SAME_TIME * clocks.time[UNTIL], _LARGEST_TIE * wait)
            for copy in range(first, end):
                change = clocks.rounding[copy] - speed * wait
                left = clocks.remaining[copy] + change
                clocks.rounding[copy] = change - (left - clocks.remaining[copy])
                clocks.remaining[copy] = left if left > tie else 0.0
        else:
            for copy in range(first, end):
                clocks.remaining[copy] -= speed * wait
    if clocks.due[DUE_CLOCK] >= 0:
        _drop_copy(clocks, clocks.due[DUE_CLOCK], clocks.due[DUE_COPY])


def _drop_copy(clocks: Clocks, clock: int, dropped: int) -> None:
    """Close the gap, so that the copies stay in order of age."""
    clocks.held[clock] -= 1
    first = clock * clocks.room
    for copy in range(first + dropped, first + clocks.held[clock]):
        clocks.remaining[copy] = clocks.remaining[copy + 1]
        clocks.rounding[copy] = clocks.rounding[copy + 1]
