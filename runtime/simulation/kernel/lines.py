"""Kernels that trace each running clock back through the events that started one another.

A *line* is a line of descent. After the least warm-up every clock gets one of its own, and from then on the
event that starts a clock, or enables an exponential event, hands on its line. The services of a queue are
soon all on the line of its arrivals. Two cycles that never restart each other keep a line each to the end,
which warns that a long-run mean may depend on their relative phase.
"""

from typing import NamedTuple

from sojourn.compiler.codegen.events import Code
from sojourn.compiler.codegen.step import Step
from sojourn.grammar.base.array_types import Floats, Longs
from sojourn.runtime.simulation.kernel.clocks import DUE_CLOCK, DUE_COPY, NOW, Clocks, Timing

RANDOM = 1
"""A line is an even number, to which this bit is added once a random time has passed on it."""
OF_MOMENTS = RANDOM
"""The line of what a condition on `time` starts. It is no cycle of its own."""


class Lines(NamedTuple):
    """The line that each pending event is on."""

    of_copy: Longs
    """For each entry of `Clocks.remaining`."""
    of_event: Longs
    """By event, if it is exponential."""
    present: Longs
    """The line of the event that fired last; 0 until the lines are named."""
    last_fired: Floats
    """By event: the time of its last firing."""


def name_lines(code: Code, clocks: Clocks, lines: Lines) -> None:
    """Give every event and every copy of a clock a line of its own."""
    for event in range(code.events):
        lines.of_event[event] = 2 * (1 + event)
    for copy in range(clocks.size * clocks.room):
        lines.of_copy[copy] = 2 * (1 + code.events + copy)


def take_line(timing: Timing, clocks: Clocks, lines: Lines, event: int) -> None:
    """Take up the line of the event that ends the stay, before its copy is dropped."""
    lines.last_fired[event] = clocks.time[NOW]
    due = clocks.due[DUE_CLOCK]
    if due < 0:
        lines.present[0] = lines.of_event[event] | RANDOM
        return
    first = due * clocks.room
    ended = first + clocks.due[DUE_COPY]
    lines.present[0] = lines.of_copy[ended] | (0 if timing.is_constant[due] else RANDOM)
    for copy in range(ended, first + clocks.held[due] - 1):
        lines.of_copy[copy] = lines.of_copy[copy + 1]


def hand_on_line(code: Code, step: Step, clocks: Clocks, lines: Lines) -> None:
    """Hand the present line to the copies that are about to start, and to events that were not enabled."""
    for event in range(code.events):
        if clocks.weights[event] == 0.0:
            lines.of_event[event] = lines.present[0]
    for clock in range(clocks.size):
        wanted = min(clocks.room, int(step.copies[clocks.event[clock]]))
        for copy in range(clocks.held[clock], wanted):
            lines.of_copy[clock * clocks.room + copy] = lines.present[0]
