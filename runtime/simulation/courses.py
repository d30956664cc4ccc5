"""What one run of a model that reads `time` needs besides the arrays of any run."""

import math
from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import numpy as np

from sojourn.compiler.codegen.enclosures import READING
from sojourn.compiler.codegen.expressions import module_of
from sojourn.compiler.jit.kernels import kernel
from sojourn.runtime.simulation.census import Witness
from sojourn.runtime.simulation.kernel.jobs.follower import Follower
from sojourn.runtime.simulation.kernel.varying import engine
from sojourn.runtime.simulation.kernel.varying.course import (
    BUDGET,
    COUNT_FIELDS,
    TIME_FIELDS,
    Course,
    Schedule,
)

_CALENDAR_ROOM = 2**14
"""Moments that a run keeps: two a day for twenty years. Later ones are found anew each time."""


class Timetable(NamedTuple):
    """The part of a job that is about `time`."""

    windows: str
    """The source of its `WindowCode`."""
    schedule: Schedule

    def advance(
        self, code: ModuleType, observer: ModuleType, follower: Follower, events: int, clocks: int
    ) -> tuple[Callable[..., int], Course]:
        """A kernel that is called as `engine.advance` is, for one run, and the course that it keeps."""
        windows, integrands = module_of(self.windows), self.schedule.integrands
        compiled: Callable[..., int] = kernel(engine.advance, np.inf, code, observer, follower, windows)
        course = Course(
            np.zeros(TIME_FIELDS), np.zeros(COUNT_FIELDS, np.int64), _CALENDAR_ROOM,
            np.zeros(2 * _CALENDAR_ROOM), np.zeros(events), np.zeros(events), np.zeros(events, np.int64),
            np.zeros(clocks), np.zeros(integrands), np.zeros(integrands), np.zeros(integrands),
            np.zeros(integrands),
        )  # fmt: skip
        course.time[BUDGET] = -1.0
        return (lambda *usual: compiled(*usual, windows, self.schedule, course)), course

    def time_of(self, witness: Witness, width: int) -> float:
        """The time nearest to the witness's own at which `time` has the value that it holds."""
        phase, period = float(witness.state[width + READING]), self.schedule.period
        return phase if period == math.inf else phase + period * round((witness.time - phase) / period)
