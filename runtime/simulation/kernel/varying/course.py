"""What a run knows of `time`, and how it lets the generated code read it."""

import math
from typing import NamedTuple

from sojourn.compiler.codegen.enclosures import EARLY, LATE, READING
from sojourn.compiler.codegen.events import Code
from sojourn.compiler.codegen.step import Step
from sojourn.grammar.base.array_types import Flags, Floats, Longs

FAR = 1e300
"""A path that gets this far never ends."""
LAST_MOMENT = 1e30
"""No switch is looked for beyond this, where the powers of a time may overflow."""
_BLUR, _LEAST_BLUR = 2.0**-45, 1e-40
"""Times within this share of each other, over a hundred ulps, are one moment. The second holds at 0."""
_QUADRATURE = 1e-7
"""The relative error of a panel, with a factor of five to spare."""
_HIDDEN = 10.0
"""A pole of order up to 0.9 has less than this many times the `unresolved` integral within its blur."""

TIME_FIELDS = 10
PHASE, PHASE_ROUNDING, READ, NEXT_MOMENT, STAY_END, BUDGET, PANEL, REPEATS, HAZARD, CHANGES = range(10)
"""Positions in `Course.time`:

- the value of `time`, and what rounding took from it
- the value that terms read, which keeps a blur away from the moments on either side
- the next moment that depends on no state, and the next of any kind that the present stay knows of
- what is left of the exponential time to the next candidate, in units of the rates' ceiling; or -1
- the width to try for the next panel
- for how many periods the present one stands, its integral of the ceiling, and `periods.changes` at its start
"""
PASSED, LOOKS, STAYS, IS_STUCK, COUNT_FIELDS = range(5)
"""Positions in `Course.counts`: the moments passed in this period or path; the windows looked at and not yet
paid for; the stays so far; and whether nothing can ever happen again."""


class Schedule(NamedTuple):
    """How a model and its tallies read `time`. It does not change during a run."""

    period: float
    """Infinite if there is none."""
    can_repeat: bool
    """Whether a period in which nothing fires leaves nothing changed, and no duration begun or ended."""
    constants: Floats
    """Those of the `WindowCode`."""
    moving: int
    moving_event: Longs
    """The events whose rate or speed moves."""
    is_thinned: Flags
    """By event: whether it is exponential, and its rate moves."""
    speeds: int
    integrands: int
    """The speeds come first among the integrands, and then the rewards."""
    source: Longs
    """By integrand: its clock, or its place among the observed values."""
    integrand_of: Longs
    """By tally: the integrand of its reward, or -1."""


class Course(NamedTuple):
    """Where one run is in time, and room for its work."""

    time: Floats
    counts: Longs
    room: int
    calendar: Floats
    """For so many moments in order: a time from which it is known to be the next, and the moment."""
    low: Floats
    high: Floats
    """By event: see `WindowCode.bounds`."""
    met: Longs
    """By event: the stays in which it could fire."""
    work: Floats
    """By clock: what a copy could have done in the present period."""
    values: Floats
    """By integrand, as are the rest."""
    means: Floats
    """Over the present stay."""
    whole: Floats
    """The integral of its size over all stays."""
    unresolved: Floats
    """The same over those stays that were within a few blurs."""

    def imprecision(self) -> float:
        """The relative error of the moments and of the integrals, with what the blur hid near any pole."""
        shares = self.unresolved[self.whole > 0] / self.whole[self.whole > 0]
        return float(_QUADRATURE + _HIDDEN * shares.max()) if shares.size else _BLUR


def blur(time: float) -> float:
    """How near to this time another is the same."""
    return max(_BLUR * time, _LEAST_BLUR)


def narrowed(width: float, time: float) -> float:
    """The next window to try from this time. One of astronomical width loses half of its digits."""
    return min(width / 2.0, math.sqrt(width) * math.sqrt(max(time, 1.0)))


def look(code: Code, step: Step, course: Course, early: float, late: float) -> None:
    """Let the generated code see this window, and read the time at its start."""
    course.counts[LOOKS] += 1
    step.state[code.width + READING] = early
    step.state[code.width + EARLY] = early
    step.state[code.width + LATE] = late


def read_at(code: Code, step: Step, time: float, margin: float) -> None:
    """Let a whole step read this time. A switch that changes within the margin has the value of its tie."""
    step.state[code.width + READING] = time
    step.state[code.width + EARLY] = max(0.0, time - margin)
    step.state[code.width + LATE] = time + margin
    for slot in range(code.width, code.width + LATE + 1):
        step.next[slot] = step.state[slot]


def before(course: Course, end: float) -> float:
    """The last time that is read in a stay which ends at this phase."""
    return float(max(course.time[READ], end - blur(end)))
