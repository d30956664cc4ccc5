"""General times in real time, and the spans into which their atoms and corners cut the age."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from sojourn.compiler.ir.distributions import Density, GeneralLaw, Pick
from sojourn.runtime.linear.vector import EPSILON

SAME_TIME = 4 * EPSILON
"""Times this close, relatively, are one time."""


class Timer(NamedTuple):
    """An event's time at one speed."""

    event: int
    law: GeneralLaw
    speed: float

    @property
    def typical(self) -> float:
        """Its median, or its last atom."""
        if isinstance(self.law, Density):
            return float(self.law.landmarks(np.zeros(1))[0]) / self.speed
        return self.law.atoms[-1] / self.speed

    def hides_long_lives(self, fastest: float) -> bool:
        """Whether it has a power tail, or an atom that a cut-off would not show beside moves so fast."""
        if isinstance(self.law, Pick):
            from sojourn.runtime.exact.regenerative.counts import has_a_hidden_value

            return has_a_hidden_value(self.law, fastest / self.speed)
        return self.law.tail_index < math.inf


class Span(NamedTuple):
    """A stretch of ages in which every density is smooth, or the instant at which one timer has an atom."""

    start: float
    end: float
    firing: dict[int, float]
    """The timers that can run out in it, each with the chance of its atom, or 0 for a density."""

    @property
    def is_instant(self) -> bool:
        """Whether it is that of an atom."""
        return self.start == self.end


def spans_of(timers: list[Timer]) -> list[Span]:
    """In order from age 0 on. Atoms that tie are in the order of the timers, which is that of the file."""
    moments = _moments(timers)
    atoms: dict[float, list[Span]] = {moment: [] for moment in moments.values()}
    supports = {}
    for number, (_, law, speed) in enumerate(timers):
        if isinstance(law, Density):
            supports[number] = [moments[end / speed] for end in law.support]
            continue
        for value, chance in zip(law.atoms, law.chances if isinstance(law, Pick) else [1.0], strict=True):
            moment = moments[value / speed]
            atoms[moment].append(Span(moment, moment, {number: chance}))
    spans = []
    for start, end in itertools.pairwise(atoms):
        firing = {number: 0.0 for number, (low, high) in supports.items() if low <= start < high}
        spans += [*atoms[start], Span(start, end, firing)]
    return spans


def _moments(timers: list[Timer]) -> dict[float, float]:
    """The ages at which a law breaks, rising from 0 to infinity, each with the first that is the same."""
    ages = {0.0, math.inf, *(time / timer.speed for timer in timers for time in timer.law.breaks)}
    moments = {}
    first = 0.0
    for age in sorted(ages):
        if age > first * (1 + SAME_TIME):
            first = age
        moments[age] = first
    return moments
