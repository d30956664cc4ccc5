"""The law of a duration on one level of grids, and the part of its error that no finer grid would remove."""

import functools
import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np
import scipy.sparse as sparse

from sojourn.grammar.base import cost, progress
from sojourn.grammar.base.refusals import NotCovered
from sojourn.runtime.exact.durations.regenerative.constant.births import Origins
from sojourn.runtime.exact.durations.regenerative.constant.grids import Grids
from sojourn.runtime.exact.durations.regenerative.constant.periods import Periods
from sojourn.runtime.exact.durations.regenerative.constant.record import Place
from sojourn.runtime.exact.durations.regenerative.constant.remainder import Onward, Remainder
from sojourn.runtime.exact.durations.regenerative.constant.sweep import Scheme, Sweep
from sojourn.runtime.exact.durations.regenerative.constant.system import Instant, System
from sojourn.runtime.linear.vector import EPSILON
from sojourn.runtime.measures.requests import DurationRequest

_KEPT, _LOST = 0, 2
"""Among the three ends, which are the watched rates."""
_READING_ROUNDINGS = 64
"""Of a panel's polynomial at one place, relative to its largest value."""
_STEEPEST = 16
"""A polynomial that its panel resolves changes by at most so many times its range in the panel's width."""
_TRIAL_SECONDS = 1.0
"""Steps that cost this much show what the rest will cost. Many durations have all ended by then."""
_MOST_SECONDS = 60.0
"""Nominal seconds for the steps on one level of grids."""


class Reading(NamedTuple):
    """One request's answer on one level of grids."""

    value: float
    """A grid that is too coarse may make it negative."""
    floor: float
    """The error from rounding and from the errors of the births."""
    lost: float
    """As in a `Cut`."""


class Solution:
    """Reads requests from a sweep, which it carries on as far as they need, or from leaps over periods."""

    def __init__(
        self, system: System, origins: Origins, grids: Grids, onward: Onward, marks: list[Fraction]
    ) -> None:
        """Time is also cut at the `marks`, which rise."""
        self._system = system
        self._origins = origins
        self._onward = onward
        self._marks = marks
        followed = system.followed
        self._scheme = Scheme(system, grids, np.eye(3, followed.graph.size, followed.live))
        self._periods = Periods(self._scheme, origins.have_density)
        self._sweep = self._begun(marks)
        self._remainder = functools.lru_cache(1)(self._remainder_at)

    @property
    def seconds(self) -> float:
        """The nominal cost of its steps and leaps so far."""
        return self._scheme.spent

    def read(self, requests: list[DurationRequest], all_count: bool) -> list[Reading]:
        """The requests' times must rise. With `all_count`, no live duration can turn out not to be kept."""
        instants = [self._system.instant(request.time) for request in requests]
        self._try_steps(instants[-1])
        stepped = self._worth_stepping(instants)
        if stepped:
            self._advance(self._sweep, instants[stepped - 1])
        readings = []
        for number, (request, instant) in enumerate(zip(requests, instants, strict=True)):
            sweep = self._sweep if number < stepped else self._leap(instant)
            readings.append(self._reading(sweep, request, instant, all_count))
        return readings

    def _begun(self, marks: list[Fraction]) -> Sweep:
        sweep = Sweep(self._scheme, Fraction(0), None, marks)
        self._origins.place(sweep, self._scheme.grids, marks)
        return sweep

    def _try_steps(self, latest: Instant) -> None:
        """Before a costly leap, a few steps show whether all durations end long before it."""
        sweep, periods = self._sweep, self._periods
        if latest.time > sweep.now and periods.seconds(int(latest.time / periods.period), 1) > _TRIAL_SECONDS:
            while self.seconds < _TRIAL_SECONDS and sweep.now <= latest.time and not sweep.is_over:
                sweep.step()

    def _worth_stepping(self, instants: list[Instant]) -> int:
        """How many of the times to reach by steps, so that those and leaps to the others cost least."""
        periods = self._periods
        ahead = [each for each in instants if each.time > max(self._sweep.now, 3 * periods.period)]
        if not ahead or self._sweep.is_over:
            return len(instants)
        latest = int(ahead[-1].time / periods.period)
        stepping = [0.0, *(periods.stepping_seconds(each.time - self._sweep.now) for each in ahead)]
        leaping = [periods.seconds(latest, len(ahead) - done) for done in range(len(ahead))]
        if math.isinf(leaping[0]):
            return len(instants)
        return len(instants) - len(ahead) + int(np.argmin(np.add(stepping, [*leaping, 0.0])))

    @functools.cached_property
    def _after_one_period(self) -> Sweep:
        sweep = self._begun([])
        while sweep.now < self._periods.period:
            sweep.step()
        return sweep

    def _leap(self, instant: Instant) -> Sweep:
        """A sweep whose record holds this time, and no more than the period around it."""
        periods = math.ceil((instant.time - instant.reach) / self._periods.period) - 1
        sweep = self._periods.leap(self._after_one_period, periods - 1, self._marks)
        self._advance(sweep, instant)
        return sweep

    def _advance(self, sweep: Sweep, instant: Instant) -> None:
        """Steps past the time, unless all durations end sooner."""
        began, spent = sweep.now, self.seconds
        with progress.task("Following constant clocks") as update:
            while sweep.now <= instant.time + instant.reach and not sweep.is_over:
                sweep.step()
                update(float(sweep.now), float(instant.time))
                if self.seconds - spent > _TRIAL_SECONDS:
                    rest = (self.seconds - spent) * float(instant.time - sweep.now) / float(sweep.now - began)
                    if self.seconds - spent + rest > _MOST_SECONDS:
                        raise NotCovered.at(None, "this time spans too many lives of the constant clocks")
                    cost.foresee(rest, self._scheme.activity)

    def _reading(self, sweep: Sweep, request: DurationRequest, instant: Instant, all_count: bool) -> Reading:
        record = sweep.record
        place = record.place(instant.time, instant.reach)
        lost = abs((record.before(place) + record.at(place))[_LOST, 0]) if record.total[_LOST, 0] else 0.0
        relative = record.relative[min(place.stretch + 1, len(record.cuts) - 1)]
        if request.kind == "above":
            later = record.after(place, request.order)
            relative = record.relative[-1]
            if all_count and not request.order:
                # One that passes a cut-off after the time has outlasted it all the same.
                found = later[_KEPT] + later[_LOST] + sweep.mass.sum(axis=0)
            else:
                remainder = self._remainder(sweep, sweep.now)
                found = later[_KEPT] + remainder.moment(instant.time, request.order)
                lost += abs(record.after(place, 0)[_LOST, 0]) + remainder.lost
        elif request.kind == "density":
            found = record.rate(place)[_KEPT]
        elif request.kind == "below":
            found = record.before(place)[_KEPT]
        else:
            found = record.at(place)[_KEPT]
        value, shadow = found.tolist()
        floor = abs(shadow) + (relative + _READING_ROUNDINGS * EPSILON) * abs(value)
        if request.kind != "atom":
            floor += _panel_error(sweep, place, request, instant.blur)
        return Reading(value, float(floor), float(lost))

    def _remainder_at(self, sweep: Sweep, now: Fraction) -> Remainder:
        """The time only tells a sweep from itself as it stood before."""
        return Remainder(sweep, self._draining, self._onward)

    @functools.cached_property
    def _draining(self) -> Scheme:
        nodes = sparse.eye_array(self._system.followed.graph.size, format="csr")
        return Scheme(self._system, self._scheme.grids, nodes, drains=True)


def _panel_error(sweep: Sweep, place: Place, request: DurationRequest, blur: float) -> float:
    """The rounding of the polynomial that is read at the place, and the effect of the time's own."""
    rates, before, after = sweep.record.panel(place)
    kept = rates[_KEPT, :, 0]
    rounding = _READING_ROUNDINGS * EPSILON * float(np.abs(kept).max())
    if request.kind == "density":
        return rounding + (
            min(1.0, _STEEPEST * blur / (before + after)) * float(np.ptp(kept)) if blur and after else 0.0
        )
    span = before if request.kind == "below" else after
    moved = blur * abs(float(sweep.record.rate(place)[_KEPT, 0]))
    return (moved if place.cuts else moved + rounding * span) * span**request.order
