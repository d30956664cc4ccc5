"""Kernels that note what a run could have done, whether or not it did.

A *branch* is one way in which a step can go: an event fires, an outcome is taken, or a size is drawn. Its
*exposure* is the sum of its chances over the steps, which is the mean number of times that it is taken (the
compensator of its count). A *witness* is a moment at which it could have been taken. A *cell* is a branch at
one order of magnitude of its rate or chance, so that being common in some states does not hide being rare in
others.

Only a sample of the steps is surveyed, with weights to match. The survey has a random stream of its own, and
never changes the path.
"""

import math
from math import inf
from typing import NamedTuple

import numpy as np

from sojourn.compiler.codegen.draws import (
    chance_above_least,
    chance_below_largest,
    far_size,
    has_bound,
    is_listed,
    largest_size,
    least_size,
)
from sojourn.compiler.codegen.events import Code, Tables
from sojourn.compiler.codegen.step import Step
from sojourn.grammar.base.array_types import Flags, Floats, Longs
from sojourn.runtime.simulation.kernel.clocks import NOW, UNTIL, Clocks, Timing
from sojourn.runtime.simulation.kernel.variates import uniform

BANDS = 8
"""Cells for each branch. A band spans a factor of 16, and they wrap around."""
EARLY, LATE, VISITS, REPLACE_AT, CELL_FIELDS = range(5)
"""For a cell: its exposure before and after `SETTLED`, its steps, and the exposure for a new witness."""
SETTLED, MIDDLE, END = range(3)
"""Positions in `Survey.times`. The two halves of a run lie between them."""
WANTED, PLANNED, GAP, WITNESSES = range(4)
"""Positions in `Survey.plan`: the next step to survey, the next in the sample, its weight, the rows used."""
FIRST_HALF, SECOND_HALF, SUM, SQUARES, LOWEST, HIGHEST, LEVEL_FIELDS = range(7)
"""For a variable or an observed value: its integral over each half, from the sample alone; and from
all surveyed stays, its integral, that of its square, and its range."""
ABOVE_LEAST, FAR_OUT, BELOW_MOST = range(3)
"""The branches of a `Counted` draw. Those of a `Listed` one are its sizes."""

_BAND_RATIO = 16.0
_LEAST_RATE = 1e-300
"""Smaller rates share its band."""
_BAND_OFFSET = 256.5
"""Makes the logarithm of even the least rate positive. Its half puts a rate of 1 in the middle of a band."""
_WITNESS_TIME, _WITNESS_SIZE, _WITNESS_STATE = range(3)
"""Positions in a row of `Survey.witnesses`. After the state come the clocks, and then the tallies."""
_WIDEST_GAP = 256.0
"""In steps. Gaps are random up to this, so that the survey is cheap and falls in step with no cycle."""
_GAP_GROWTH = 1.0 / 8.0
"""The gaps between surveyed steps widen from 1, so that short runs and the start are seen in full."""
_FIRINGS_FOLLOWED = 4
"""The state after each of an event's first few firings is surveyed, since the sample may never meet it."""
_FIRINGS_IN_FULL = 32
_FIRING_GAP = 64
"""The outcomes and draws of an event's first firings are all surveyed, and after that one in so many."""
_GOLDEN, _CIRCLE = 40503, 65536
"""Firing k is sampled if k times the golden ratio, modulo 1, is small: no short cycle keeps that step."""


class Survey(NamedTuple):
    """What the survey of one run has found so far."""

    random: Longs
    plan: Longs
    times: Floats
    keeps_first: bool
    """Whether a witness is the first, rather than one drawn in proportion to the exposure."""
    fired: Longs
    """By event: the number of its firings."""
    first_size: Longs
    """By draw: see `first_sizes`."""
    cells: Floats
    """By cell, `CELL_FIELDS` entries. The branches are the events, then the outcomes, then the sizes."""
    row: Longs
    """By cell: one more than the row of its witness, or 0."""
    rows: int
    """How many witnesses there is room for."""
    state_size: int
    """The length of a state, with its slots for the time if it has any."""
    witnesses: Floats
    """By row: the fields of a `Witness`, end to end."""
    tallies: int
    following: Flags
    """By tally: whether it is open at the moment being surveyed."""
    observed: int
    levels: Floats
    """By variable and then by observed value, `LEVEL_FIELDS` entries."""


def count_firing(survey: Survey, event: int) -> float:
    """Count a firing; returns its weight in the sample of firings, which is mostly 0."""
    survey.fired[event] += 1
    count = survey.fired[event]
    if count <= _FIRINGS_IN_FULL:
        if count <= _FIRINGS_FOLLOWED:
            survey.plan[WANTED] = 0
        return 1.0
    is_sampled = count * _GOLDEN % _CIRCLE < _CIRCLE // _FIRING_GAP
    return float(_FIRING_GAP) if is_sampled else 0.0


def _plan_next(survey: Survey, steps: int) -> float:
    """Choose the next step to survey; returns the present one's weight in the sample, or 0 if it is extra."""
    sampled = 0.0
    if steps >= survey.plan[PLANNED]:
        sampled = float(survey.plan[GAP])
        survey.plan[GAP] = 1 + int(uniform(survey.random) * min(_WIDEST_GAP, _GAP_GROWTH * steps))
        survey.plan[PLANNED] = steps + survey.plan[GAP]
    survey.plan[WANTED] = survey.plan[PLANNED]
    return sampled


def survey_stay(
    code: Code, timing: Timing, step: Step, clocks: Clocks, survey: Survey, observed: Floats, steps: int
) -> None:
    """Add the present stay to the exposures of the events, and to the levels."""
    sampled = _plan_next(survey, steps)
    now = clocks.time[NOW]
    until = min(clocks.time[UNTIL], survey.times[END])
    if not now < until < inf:
        return
    late = max(0.0, until - max(now, survey.times[SETTLED]))
    weight = max(1.0, sampled)
    # A witness is at a uniformly random moment of its stay.
    delay = uniform(survey.random) * (until - now)
    if late > 0.0:
        second_half = sampled * max(0.0, until - max(now, survey.times[MIDDLE]))
        first_half = sampled * late - second_half
        for i in range(code.width + survey.observed):
            value = step.state[i] if i < code.width else observed[i - code.width]
            _add_level(survey.levels[i * LEVEL_FIELDS :], value, first_half, second_half, weight * late)
    for event in range(code.events):
        if step.rate[event] > 0.0:
            if timing.scale[event] > 0.0:
                rate = clocks.weights[event]
                cell = _cell(event, rate)
            else:
                # A clock's exposure is the work that it does, and it has one cell.
                rate = step.rate[event] * step.copies[event]
                cell = event * BANDS
            if _expose(survey, cell, rate * (until - now - late), rate * late, weight):
                _witness(step, clocks, survey, cell, delay, 0.0)


def survey_outcomes(
    code: Code, tables: Tables, step: Step, clocks: Clocks, survey: Survey, event: int, weight: float
) -> None:
    """Add a firing to the exposures of the event's outcomes."""
    for outcome in range(tables.first_outcome[event], tables.first_outcome[event + 1]):
        _add_chance(step, clocks, survey, code.events + outcome, step.chance[outcome], 0.0, weight)


def survey_draw(
    code: Code, tables: Tables, step: Step, clocks: Clocks, survey: Survey, draw: int, weight: float
) -> None:
    """Add a draw to the exposures of its sizes."""
    law = tables.draw_law[draw]
    first = tables.first_argument[draw]
    argument = step.argument[first:]
    branch = code.events + tables.first_outcome[code.events] + survey.first_size[draw]
    if is_listed(law):
        count = (tables.first_argument[draw + 1] - first) // 2
        for i in range(count):
            chance = min(1.0, argument[count + i])
            _add_chance(step, clocks, survey, branch + i, chance, argument[i], weight)
        return
    # One call in a loop is inlined once, where three calls would be inlined three times.
    for i in range(BELOW_MOST + 1 if has_bound(law) else BELOW_MOST):
        if i == ABOVE_LEAST:
            chance = chance_above_least(law, argument)
            size = least_size(law, argument) + 1.0
        elif i == FAR_OUT:
            # Only a size that is put to a test can have an effect out of proportion to itself.
            chance = 0.0 if tables.monotone[draw] else 1.0
            size = far_size(law, argument)
        else:
            chance = chance_below_largest(law, argument)
            size = largest_size(law, argument) - 1.0
        _add_chance(step, clocks, survey, branch + i, min(1.0, chance), size, weight)


def first_sizes(tables: Tables) -> Longs:
    """By draw, with one more entry to close the last: its first branch, counted from the first draw's.

    A draw has room for two branches for each argument, which holds any list, or for three if it needs them.
    """
    needed = [BELOW_MOST + 1 if has_bound(law) else BELOW_MOST for law in tables.draw_law.tolist()]
    rooms = np.maximum(2 * np.diff(tables.first_argument), np.array(needed, np.int64))
    return np.concatenate([np.zeros(1, np.int64), np.cumsum(rooms)])


def _add_chance(
    step: Step, clocks: Clocks, survey: Survey, branch: int, chance: float, size: float, weight: float
) -> None:
    """Expose an outcome or a size at one firing."""
    if chance > 0.0:
        cell = _cell(branch, chance)
        late = chance if clocks.time[NOW] >= survey.times[SETTLED] else 0.0
        if _expose(survey, cell, chance - late, late, weight):
            _witness(step, clocks, survey, cell, 0.0, size)


def _add_level(level: Floats, value: float, first: float, second: float, whole: float) -> None:
    """Add a value that lasts so long in the first half, in the second, and in all the surveyed stays."""
    if abs(value) < inf:
        level[FIRST_HALF] += first * value
        level[SECOND_HALF] += second * value
        level[SUM] += whole * value
        level[SQUARES] += whole * value * value
        level[LOWEST] = min(level[LOWEST], value)
        level[HIGHEST] = max(level[HIGHEST], value)


def _cell(branch: int, rate: float) -> int:
    band = int(math.log(max(rate, _LEAST_RATE)) / math.log(_BAND_RATIO) + _BAND_OFFSET)
    return branch * BANDS + band % BANDS


def _expose(survey: Survey, cell: int, early: float, late: float, weight: float) -> bool:
    """Add to a cell's exposure; returns whether this moment is to be its witness.

    This is weighted reservoir sampling of one item (Chao, 1982), with one draw for each replacement: a
    witness taken at exposure W lasts until W / U, for a uniform U, and so to W' with chance W / W'.
    """
    entry = survey.cells[cell * CELL_FIELDS :]
    entry[EARLY] += weight * early
    entry[LATE] += weight * late
    entry[VISITS] += weight
    if not entry[EARLY] + entry[LATE] > entry[REPLACE_AT]:
        return False
    entry[REPLACE_AT] = inf if survey.keeps_first else (entry[EARLY] + entry[LATE]) / uniform(survey.random)
    return True


def _witness(step: Step, clocks: Clocks, survey: Survey, cell: int, delay: float, size: float) -> None:
    """Keep the moment `delay` into the stay as the cell's witness, if there is room."""
    if survey.row[cell] == 0:
        if survey.plan[WITNESSES] == survey.rows:
            return
        survey.plan[WITNESSES] += 1
        survey.row[cell] = survey.plan[WITNESSES]
    first_clock = _WITNESS_STATE + survey.state_size
    first_tally = first_clock + clocks.size
    row = survey.witnesses[(survey.row[cell] - 1) * (first_tally + survey.tallies) :]
    row[_WITNESS_TIME] = clocks.time[NOW] + delay
    row[_WITNESS_SIZE] = size
    for i in range(survey.state_size):
        row[_WITNESS_STATE + i] = step.state[i]
    for clock in range(clocks.size):
        left = max(0.0, clocks.remaining[clock * clocks.room] - step.rate[clocks.event[clock]] * delay)
        row[first_clock + clock] = left if clocks.held[clock] > 0 else -1.0
    for tally in range(survey.tallies):
        row[first_tally + tally] = float(survey.following[tally])
