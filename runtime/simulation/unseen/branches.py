"""Finds the branches that were open to the runs and seldom or never taken. kernel/survey.py has the terms."""

import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from sojourn.compiler.codegen.draws import is_listed
from sojourn.grammar.base.array_types import Floats
from sojourn.runtime.simulation.census import Census, Witness
from sojourn.runtime.simulation.experiment import Experiment
from sojourn.runtime.simulation.intervals import RULE_OF_THREE
from sojourn.runtime.simulation.job import Start
from sojourn.runtime.simulation.kernel.survey import BANDS, EARLY, FAR_OUT, LATE, VISITS, first_sizes
from sojourn.runtime.simulation.unseen import ranges, tails
from sojourn.runtime.simulation.unseen.restarts import is_cut_short

_UNLIKELY = 0.01
"""A branch that is common overall is rare in a cell only if its chance at a step there is below this."""
_USUAL = 0.9
"""An outcome or size with this chance is what happens anyway."""
_SHAPE_DIGITS = 9
"""Times whose scvs agree to so many decimals have one shape."""


class Branch(NamedTuple):
    """An event, or one of its outcomes or drawn sizes, within one cell of the survey."""

    cell: int
    event: int
    due: float
    """How often it was due, over all runs."""
    late_share: float
    """The part of `due` that fell after the warm-up."""
    outcome: int = -1
    draw: int = -1
    """These two are -1 where the branch is the whole event, or the whole outcome."""
    overdue: float = 0.0
    """For a clock or a far size, whose chance is not known: how many may have been missed altogether."""
    is_certain: bool = True
    """Whether its chance is known to be above 0."""
    tail: tuple[Floats, Floats] | None = None
    """If the branch is that a clock is drawn very long: those times, and how many of each were due."""

    def starts(self, experiment: Experiment, witness: Witness, length: float) -> tuple[Start, Start]:
        """A start that takes the branch at the witness, and one that leaves it to chance."""
        if self.outcome >= 0:
            return Start(witness, self.event, self.outcome, self.draw), Start(witness, self.event)
        remaining = witness.remaining.copy()
        if self.event in experiment.clock_events:
            remaining[experiment.clock_events.index(self.event)] = length if self.tail else -1.0
        return Start(witness._replace(remaining=remaining), -1 if self.tail else self.event), Start(witness)

    def describe(self, experiment: Experiment) -> str:
        """The branch as a noun phrase."""
        label = experiment.instance.flat.events[self.event].label
        # The events that write a slot out have no label.
        name = f"`{label}`" if label else "a slot"
        if self.tail:
            return f"a very long time for {name}"
        if self.draw >= 0:
            return f"a rare size drawn by {name}"
        return f"a rare outcome of {name}" if self.outcome >= 0 else f"the event {name}"


def seldom_taken(
    experiment: Experiment, census: Census, enough: float, length: float, runs: int
) -> list[Branch]:
    """The branches that were due fewer than `enough` times, the rarest first.

    `length` is that of a run or the longest of a path, and `runs` is the number of long runs, or 0.
    """
    by_branch: dict[int, dict[int, Floats]] = defaultdict(dict)
    for cell, exposure in census.exposures().items():
        if exposure[EARLY] + exposure[LATE] > 0:
            by_branch[cell // BANDS][cell] = exposure
    fired = census.fired()
    started = dict(zip(experiment.clock_events, census.started(), strict=True))
    branches = []
    for number, cells in by_branch.items():
        if number in started:
            if fired[number] < enough:
                exposure = cells[number * BANDS]
                branches.append(
                    _clock(experiment, number, exposure, fired[number], started[number], length, runs)
                )
        elif number < len(fired):
            branches += _exponential(number, cells, fired[number], enough)
        else:
            branches += _chances(experiment, number - len(fired), cells, enough)
    return sorted((each for each in branches if each.due + each.overdue > 0), key=lambda each: each.due)


def long_tails(experiment: Experiment, census: Census) -> list[Branch]:
    """For each clock with a heavy tail: the times that are longer than any likely to have been drawn.

    Members of a family whose times have one shape sample its tail together.
    """
    instance = experiment.instance
    branches = []
    families: dict[object, dict[int, float]] = defaultdict(dict)
    for event, draws in zip(experiment.clock_events, census.started(), strict=True):
        if draws:
            families[instance.flat.events[event].span, round(instance.laws[event].scv, _SHAPE_DIGITS)][
                event
            ] = draws
    for family in families.values():
        total = sum(family.values())
        for event, draws in family.items():
            tail = tails.unseen_tail(instance.laws[event], total)
            if tail and not is_cut_short(instance, event):
                times, counts = tail
                share = draws / total
                branches.append(
                    Branch(event * BANDS, event, 0.0, 1.0, overdue=share, tail=(times, share * counts))
                )
    return branches


def _late_share(exposure: Floats) -> float:
    return float(exposure[LATE] / (exposure[EARLY] + exposure[LATE]))


def _exponential(event: int, cells: dict[int, Floats], fired: float, enough: float) -> list[Branch]:
    """The rare cells of an exponential event.

    The exposures come from a sample of the stays, so they are held to within two deviations of the firings.
    """
    sampled = sum(each[EARLY] + each[LATE] for each in cells.values())
    total = min(max(sampled, fired - 2 * math.sqrt(fired)), fired + 2 * math.sqrt(fired) + RULE_OF_THREE)
    branches = []
    for cell, exposure in cells.items():
        count = (exposure[EARLY] + exposure[LATE]) / sampled * total
        if count < enough and (total < enough or count < _UNLIKELY * exposure[VISITS]):
            branches.append(Branch(cell, event, count, _late_share(exposure)))
    return branches


def _clock(
    experiment: Experiment,
    event: int,
    exposure: Floats,
    fired: float,
    started: float,
    length: float,
    runs: int,
) -> Branch:
    """The branch of a clock that seldom fired. It has no rate to add up, so two bounds serve instead.

    Each time drawn runs out only if it is shorter than the work that a run can do. And a clock that is never
    dropped fires once for each mean time of work, even if no run has lasted that long.
    """
    instance = experiment.instance
    law = instance.laws[event]
    speed = instance.flat.events[event].rate
    assert speed
    fastest = ranges.whole_range(instance, speed, instance.constants)[1]
    due = min(RULE_OF_THREE, max(1.0, started) * tails.chance_within(law, fastest * length))
    if runs and law.mean > 0:
        due = max(due, min(runs, (exposure[EARLY] + exposure[LATE]) / law.mean))
    overdue = max(0.0, due - fired)
    return Branch(event * BANDS, event, fired, _late_share(exposure), overdue=overdue, is_certain=fired > 0)


def _chances(experiment: Experiment, number: int, cells: dict[int, Floats], enough: float) -> list[Branch]:
    """The rare cells of an outcome or a size; `number` counts from the first outcome."""
    program = experiment.program
    outcome = number
    draw = -1
    is_far = False
    if number >= len(program.outcomes):
        slot = number - len(program.outcomes)
        first_slots = first_sizes(program.tables)
        draw = int(np.searchsorted(first_slots, slot, "right")) - 1
        outcome = int(np.searchsorted(program.tables.first_draw, draw, "right")) - 1
        is_far = not is_listed(program.tables.draw_law[draw]) and slot - first_slots[draw] == FAR_OUT
    total = sum(each[EARLY] + each[LATE] for each in cells.values())
    branches = []
    for cell, exposure in cells.items():
        count = exposure[EARLY] + exposure[LATE]
        branch = Branch(cell, int(program.event_of[outcome]), count, _late_share(exposure), outcome, draw)
        if is_far:
            branches.append(branch._replace(due=0.0, overdue=min(count, RULE_OF_THREE), is_certain=False))
        elif count < min(enough, (_USUAL if total < enough else _UNLIKELY) * exposure[VISITS]):
            branches.append(branch)
    return branches
