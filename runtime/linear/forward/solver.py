"""Marches through one stretch, and chooses the length and the kind of each step by nominal cost."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sojourn.compiler.varying.stretches import Stretch, VaryingReward
from sojourn.grammar.base import cost
from sojourn.grammar.base.array_types import Floats
from sojourn.grammar.base.refusals import TooLarge
from sojourn.runtime.linear.forward import constant
from sojourn.runtime.linear.forward.course import Accuracy, Course, Masses
from sojourn.runtime.linear.forward.ends import Sliver, sliver_at
from sojourn.runtime.linear.forward.pieces import DEGREE, Fitter, Piece, not_smooth
from sojourn.runtime.linear.forward.radau import Radau
from sojourn.runtime.linear.forward.record import Record
from sojourn.runtime.linear.forward.series import Series
from sojourn.runtime.linear.forward.step import Step, Task, activity
from sojourn.runtime.linear.forward.system import System

_LEAST_ABSOLUTE = 1e-280
"""Its shares must still be normal floats."""
_END_SHARE = 1 / 8
"""Of the absolute error, for a singular end, and for the blur of one piece."""
_USUAL_STEPS = 30
"""Half of the error is shared out by time. Of the other half, so many steps get half, however short."""
_NARROWEST, _LEAST_WIDTH = 2.0**-50, 1e-290
"""A step that is this share of the time, or this long, has too few floats in it."""
_REGROWTH = 0.25
"""The width that an implicit step would try grows by that of each explicit one; after a failure, by this
share of it. So a try is made once explicit steps have cost more than it will."""
_BOUND = 0.4
"""An explicit step of this share of what it could take was bound by the rates, and not by the fit."""
_WATCHED, _STALLED_GROWTH, _STALLED_SHARE = 500, 4.0, 1e-10
"""Steps have stalled, as in the waves of sin(1 / time), if so many more of them do not multiply the time
covered by the second number, and it is still the third of all. Away from a pole it grows geometrically."""
_MOST_SECONDS = 1000.0
_FORESEEN_SHARE, _FORESEEN_STEPS = 0.1, 10
"""What is left costs at least this share of going on at the explicit pace, or so many implicit steps."""


class Forward:
    """One stretch with its rewards. It keeps what it learns, so one object should serve every period."""

    def __init__(self, stretch: Stretch, rewards: Sequence[VaryingReward] = ()) -> None:
        graph = stretch.moves.graph
        cost.charge(100 * (graph.size + len(graph.targets)) / cost.SPARSE_FLOPS, activity(graph.size))
        self._system = System(stretch, rewards)
        self._series = Series(self._system)
        self._radau = Radau(self._system)

    def advance(self, start: Masses, begin: float, times: Sequence[float], accuracy: Accuracy) -> Course:
        """From `begin` through the rising `times`, all of them values of `time` within the stretch."""
        system = self._system
        record = Record(system, start, np.array(times, float))
        record.reach(begin)
        end = times[-1]
        if end > begin:
            accuracy = Accuracy(accuracy.relative, max(accuracy.absolute, _LEAST_ABSOLUTE))
            march = _March(system, self._series, self._radau, record, accuracy)
            march.across(begin, end)
        return record.course()


class _Frozen(NamedTuple):
    """Stands in for a `Fitter` where the factors have fixed values."""

    values: Floats
    seconds: float = 0.0

    def fit(self, begin: float, end: float, allowed: float) -> Piece:
        return Piece.constant(end - begin, self.values)


class _March:
    """One call of `Forward.advance`."""

    def __init__(
        self, system: System, series: Series, radau: Radau, record: Record, accuracy: Accuracy
    ) -> None:
        self._system = system
        self._series = series
        self._radau = radau
        self._record = record
        self._accuracy = accuracy
        self._steps = 0
        self._regrowth = 1.0
        self._seconds = 0.0
        self._fitter: Fitter | _Frozen
        self._times: Floats
        self._span = 0.0
        self._width = 0.0
        """Of the next piece to be tried."""

    def across(self, begin: float, end: float) -> None:
        """Take the record from one time to the other."""
        system, record = self._system, self._record
        if system.is_constant:
            self._through(_Frozen(np.ones(system.count)), begin, end, record.times)
            return
        allowed = _END_SHARE * self._accuracy.absolute
        inner = record.times[(record.times > begin) & (record.times < end)]
        middle = (begin + end) / 2
        left = sliver_at(system, begin, inner.min(initial=middle) - begin, allowed)
        right = sliver_at(system, end, inner.max(initial=middle) - end, allowed)
        if left:
            self._through_sliver(left)
            begin += left.width
            record.reach(begin)
        last = end - right.width if right else end
        self._through(Fitter(system, begin, last, record.times), begin, last, record.times)
        if right:
            self._through_sliver(right)
            record.reach(end)

    def _through_sliver(self, sliver: Sliver) -> None:
        if not np.isfinite(sliver.integrals).all():
            raise not_smooth()
        self._through(_Frozen(sliver.integrals), 0.0, 1.0, np.zeros(0))
        self._record.add_doubts(sliver)

    def _through(self, fitter: Fitter | _Frozen, now: float, end: float, times: Floats) -> None:
        self._fitter, self._times = fitter, times
        self._span = self._width = end - now
        # The mass has to settle after whatever came before, which explicit steps do best.
        self._radau.width = 0.0
        begin, covered = now, 0.0
        for attempts in itertools.count(1):
            if now >= end:
                return
            if attempts % _WATCHED == 0:
                if now - begin < min(_STALLED_GROWTH * covered, _STALLED_SHARE * self._span):
                    raise not_smooth()
                covered = now - begin
            now = self._attempt(now, end)
            if len(times):
                self._record.reach(now)

    def _attempt(self, now: float, end: float) -> float:
        """Try the cheapest kind of step, and return the time that has been reached."""
        system, series, rows = self._system, self._series, self._record.rows
        series.focus(rows, self._allowed(0.0).absolute)
        piece, until = self._longest_piece(now, end)
        load = series.load(piece)
        explicit = series.seconds(piece, load, len(rows))
        if constant.seconds(system, piece, load.jumps) < explicit:
            return self._taken(now, until, piece, constant.step(system, self._task(now, until, piece)))
        pace = explicit / piece.width
        if load.steps > 1:
            implicit = self._radau.seconds(len(rows))
            self._foresee(min(_FORESEEN_SHARE * pace * (end - now), _FORESEEN_STEPS * implicit))
            if self._implicit_pays(pace, min(piece.width, self._next_time(now) - now), end - now):
                return self._implicitly(now, until, piece, end)
        while load.steps > 1:
            piece, until = self._piece(now, _even_end(now, end, piece.width * series.fitting(load)))
            load = series.load(piece)
        self._seconds += series.seconds(piece, load, len(rows))
        step = series.step(self._task(now, until, piece), load)
        self._radau.width += self._regrowth * piece.width
        if load.steps > _BOUND and not self._implicit_pays(pace, self._next_time(until) - until, end - now):
            # No implicit step is in sight, so the next piece need be no longer than an explicit one.
            self._width = min(self._width, piece.width * series.fitting(series.load(piece)))
        return self._taken(now, until, piece, step)

    def _implicit_pays(self, pace: float, width: float, left: float) -> bool:
        """Whether an implicit step of at most that width beats explicit ones, which cost `pace` a unit."""
        radau = self._radau
        is_cheaper = radau.seconds(len(self._record.rows)) < pace * min(radau.width, width, left)
        return is_cheaper and radau.stages.resolvents.setup_seconds < pace * left

    def _implicitly(self, now: float, until: float, piece: Piece, end: float) -> float:
        radau = self._radau
        shorter = min(_even_end(now, end, radau.width), self._next_time(now))
        if shorter < until:
            piece, until = self._piece(now, shorter)
        self._seconds += radau.seconds(len(self._record.rows))
        step = radau.step(self._task(now, until, piece))
        self._width = min(self._width, radau.width)
        if step is None:
            self._regrowth = _REGROWTH
        return self._taken(now, until, piece, step)

    def _longest_piece(self, now: float, end: float) -> tuple[Piece, float]:
        piece, until = self._piece(now, _even_end(now, end, self._width))
        # Doubling the width costs a smooth factor about three degrees.
        spare = DEGREE - int(piece.degrees.max(initial=0))
        self._width = piece.width * min(1.02 + spare**2 / 40, 4.0)
        return piece, until

    def _piece(self, now: float, until: float) -> tuple[Piece, float]:
        """The piece up to that time, or as far towards it as the factors allow, and its end."""
        shrinking = 0.6
        while until - now > max(_NARROWEST * abs(now), _LEAST_WIDTH) or shrinking == 0.6:
            cost.charge(self._fitter.seconds, activity(self._system.size))
            self._seconds += self._fitter.seconds
            if until > now and (piece := self._fitter.fit(now, until, _END_SHARE * self._accuracy.absolute)):
                return piece, until
            until = now + (until - now) * shrinking
            shrinking = max(shrinking * 0.8, 0.1)
        raise not_smooth()

    def _task(self, now: float, until: float, piece: Piece) -> Task:
        inside = self._times[self._record.read : self._times.searchsorted(until)]
        fractions = np.append((inside - now) / piece.width, 1.0)
        return Task(piece, self._record.rows, self._record.is_signed, fractions, self._allowed(piece.width))

    def _taken(self, now: float, until: float, piece: Piece, step: Step | None) -> float:
        self._foresee(0.0)
        if step is None:
            return now
        self._record.add(piece, step)
        self._steps += 1
        return until

    def _allowed(self, width: float) -> Accuracy:
        later = self._steps + _USUAL_STEPS
        share = (width / self._span + _USUAL_STEPS / (later * (later + 1))) / 2
        return Accuracy(share * self._accuracy.relative, share * self._accuracy.absolute)

    def _next_time(self, now: float) -> float:
        place = self._times.searchsorted(now, side="right")
        return float(self._times[place]) if place < len(self._times) else math.inf

    def _foresee(self, seconds: float) -> None:
        cost.foresee(seconds, activity(self._system.size))
        if self._seconds + seconds > _MOST_SECONDS:
            raise TooLarge.at(
                None,
                "the horizon is too long for a chain this large and stiff",
                "use the long-run measure, or a looser --tolerance",
            )


def _even_end(now: float, end: float, width: float) -> float:
    """The end of the first of the fewest equal steps, none longer than the width, that lead to `end`."""
    steps = (end - now) / width
    if steps <= 1:
        return end
    return now + (width if steps > _USUAL_STEPS else (end - now) / math.ceil(steps))
