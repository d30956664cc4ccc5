"""Carries rows of mass through the legs of one period, and reads the tallies on the way."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sojourn.compiler.varying.stretches import VaryingReward
from sojourn.grammar.base.array_types import Floats
from sojourn.runtime.exact.varying.route import Leg, Place, Route
from sojourn.runtime.exact.varying.tallies import Earning, Tally, reward_of
from sojourn.runtime.linear.forward.course import Accuracy, Masses
from sojourn.runtime.linear.forward.solver import Forward
from sojourn.runtime.linear.vector import EPSILON

Amounts = Floats
"""The values and then their errors, each by row and tally. Sums and positive multiples keep that form."""


class Reading(NamedTuple):
    """The tallies at one place."""

    rate: Amounts
    before: Amounts
    """What was earned earlier."""
    jumped: Amounts
    """What was earned at that very time."""


class Swept(NamedTuple):
    """The masses where a sweep ended, what they had earned by then, and a reading for each place asked."""

    masses: Masses
    earned: Amounts
    readings: list[Reading]


def weighed(masses: Masses, columns: Floats) -> Amounts:
    """The rows times a column for each tally."""
    sizes = np.abs(columns)
    errors = (masses.relative + EPSILON) * (np.abs(masses.rows) @ sizes) + masses.absolute * sizes.max(axis=0)
    return np.array([masses.rows @ columns, errors])


class Sweeper:
    """For one list of legs and one of tallies. What the integrator learns in a leg serves every period."""

    def __init__(self, route: Route, legs: list[Leg], tallies: Sequence[Tally] = ()) -> None:
        self._route = route
        self._legs = legs
        self._tallies = tallies
        self._prepared: dict[int, tuple[Forward, list[VaryingReward]]] = {}

    def through(self, masses: Masses, accuracy: Accuracy, since: Place | None = None) -> Swept:
        """To the end of the last leg, from a place or else from before the entry of the first."""
        last = Place(0, len(self._legs) - 1, self._legs[-1].stretch.end)
        return self.to([last], masses, accuracy, since, are_read=False)

    def to(
        self,
        places: list[Place],
        masses: Masses,
        accuracy: Accuracy,
        since: Place | None = None,
        are_read: bool = True,
    ) -> Swept:
        """Through rising places, as far as the last."""
        numbers = range(since.leg if since else 0, places[-1].leg + 1)
        share = Accuracy(accuracy.relative / len(numbers), accuracy.absolute / len(numbers))
        before = jumped = self._nothing(masses)
        readings: list[Reading] = []
        for number in numbers:
            leg = self._legs[number]
            begin = leg.stretch.begin
            if since and number == since.leg:
                begin = since.time
            else:
                jumped = jumped + self._on_entry(number, masses)
                masses = leg.entered(masses)
            times = [place.time for place in places if place.leg == number]
            end = times[-1] if number == numbers[-1] else leg.stretch.end
            if not are_read:
                times = []
            if not times and end == begin:
                continue
            course = self._of(number)[0].advance(masses, begin, [*times, end], share)
            rates, integrals = np.array(course.means), np.array(course.integrals)
            for position, time in enumerate(times):
                if time == begin:
                    readings.append(
                        Reading(self._exactly(leg, time, masses, rates[:, position]), before, jumped)
                    )
                else:
                    rate = rates[:, position]
                    if time == leg.stretch.end:
                        # A switch at the horizon that only a reward feels has no leg of its own.
                        rate = self._exactly(leg, time, course.end, rate)
                    earned = before + jumped + integrals[:, position]
                    readings.append(Reading(rate, earned, self._nothing(masses)))
            if end > begin:
                before, jumped = before + jumped + integrals[:, -1], self._nothing(masses)
            masses = course.end
        return Swept(masses, before + jumped, readings)

    def _nothing(self, masses: Masses) -> Amounts:
        return np.zeros((2, len(masses.rows), len(self._tallies)))

    def _of(self, number: int) -> tuple[Forward, list[VaryingReward]]:
        if number not in self._prepared:
            leg = self._legs[number]
            rewards = [reward_of(self._route, leg, tally) for tally in self._tallies]
            self._prepared[number] = Forward(leg.stretch, rewards), rewards
        return self._prepared[number]

    def _on_entry(self, number: int, masses: Masses) -> Amounts:
        earned = self._nothing(masses)
        for column, reward in enumerate(self._of(number)[1]):
            if reward.on_entry is not None:
                earned[:, :, [column]] = weighed(masses, reward.on_entry[:, None])
        return earned

    def _exactly(self, leg: Leg, time: float, masses: Masses, rates: Amounts) -> Amounts:
        """At a switch a term has a value of its own, which need not be its limit from inside the leg."""
        rates = rates.copy()
        for column, tally in enumerate(self._tallies):
            if isinstance(tally, Earning) and tally.x and tally.events is None:
                values = self._route.process.values(leg.source, tally.x.term, tally.x.constants, time)
                rates[:, :, [column]] = weighed(masses, np.pad(values, (0, self._route.sinks))[:, None])
        return rates
