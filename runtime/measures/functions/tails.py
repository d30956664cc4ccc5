"""Chances and moments of parts of a duration's law, as sums of requests. W is as in `DurationRequest`."""

import functools
import math
import sys
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

from sojourn.compiler.ir.durations import Duration
from sojourn.compiler.ir.terms import ONE
from sojourn.grammar.base.diagnostics import SolveError
from sojourn.grammar.base.refusals import NotCovered, Unstable
from sojourn.runtime.estimate import Estimate
from sojourn.runtime.measures.quantities import Quantity, Steps
from sojourn.runtime.measures.requests import (
    BoundDuration,
    BoundTerm,
    DurationRequest,
    DurationRequestKind,
    Request,
)

Asked = Request | DurationRequest | None
"""None stands for the number 1."""
Sum = list[tuple[Asked, float]]
"""A linear combination of requests."""

_NO_DIGITS = 1e100
"""Compared with this, a moment moves no cut-off."""
_CERTAIN = Quantity(Estimate(1.0, 0.0, "the total chance"))


class Cut(NamedTuple):
    """A point between lengths: just before `time`, or just after it."""

    time: float
    is_after: bool


BOTTOM, TOP = Cut(0.0, False), Cut(math.inf, True)


class Tails:
    """Writes the sums for one duration, and keeps the answers to those that were asked."""

    def __init__(self, duration: BoundDuration) -> None:
        self._duration = duration
        self.span = duration.duration.span
        self.in_slots = duration.duration.in_slots
        self._target = duration.condition if duration.duration.keeps_endless else None
        """Set for a passage that is always kept, of which `reach`, `survive` and `time_to` say most."""
        self.known: dict[Asked, Quantity] = {None: _CERTAIN}

    def ask(self, sums: Iterable[Sum], compared_with: float = 0.0) -> Steps[None]:
        """Learn, in one round, what the sums need and is not known."""
        asked = {each: None for terms in sums for each, _ in terms if each and each not in self.known}
        if asked:
            answers = yield [each._replace(compared_with=compared_with) for each in asked]
            self.known.update(zip(asked, answers, strict=True))

    def value(self, terms: Sum) -> float:
        """Of a sum that has been asked."""
        return float(sum(factor * self.known[each].value for each, factor in terms))

    def doubt(self, terms: Sum) -> float:
        """The error of `value`, with its rounding."""
        operands = [(self.known[each], abs(factor)) for each, factor in terms]
        return float(sum(size * (x.error + sys.float_info.epsilon * abs(x.value)) for x, size in operands))

    def typical(self, order: int, must_end: bool) -> Steps[float]:
        """Roughly, the length whose power is the moment of this order; inf if that cannot be had."""
        sums = [self.excess(0.0, order, must_end), self.under(TOP)]
        # Rough answers must not stand in for later ones.
        rough = Tails(self._duration)
        try:
            yield from rough.ask(sums, _NO_DIGITS if self._duration.duration.is_long_run else 0.0)
        except Unstable:
            raise
        except SolveError:
            return math.inf
        moment, weight = map(rough.value, sums)
        return float(max(moment / weight, 0.0) ** (1 / order)) if weight > 0 else math.inf

    def atoms(self, low: float, high: float, order: int = 0) -> Steps[list[float]]:
        """Where an atom may lie in low < T <= high, rising; nowhere if the method cannot list the places.

        With the order 1: some of the places where the density may jump or bend.
        """
        try:
            [listing] = yield [DurationRequest("atoms", self._duration, high, order)]
        except NotCovered:
            return []
        times = listing.estimate.values
        return [] if times is None else [time for time in times.tolist() if low < time <= high]

    def between(self, low: Cut, high: Cut) -> list[Sum]:
        """Ways to find the chance of an interval. Only one with two inner ends needs a subtraction."""
        if low == BOTTOM:
            return [self.under(high)]
        if high == TOP:
            return [self.over(low)]
        if low.time == high.time:
            return [self.atom(low.time)]
        if high.time == math.inf and self._target:
            # Less the chance of never ending, a far tail would have no digits left.
            late = self.excess(low.time, 0, must_end=True)
            return [late if low.is_after else late + self.atom(low.time)]
        return [
            [*self.under(high), *times(self.under(low), -1.0)],
            [*self.over(low), *times(self.over(high), -1.0)],
        ]

    def under(self, cut: Cut) -> Sum:
        """The weight of the lengths below the cut."""
        if cut.time == math.inf and not self._target:
            return [(DurationRequest("moment", self._duration), 1.0)]
        if cut.time == math.inf:
            return [(None if cut.is_after else Request("reach", target=self._target), 1.0)]
        if cut.is_after and self._target:
            return [(Request("reach", target=self._target, time=cut.time), 1.0)]
        below: Sum = [(DurationRequest("below", self._duration, cut.time), 1.0)] if cut.time else []
        return below + self.atom(cut.time) if cut.is_after else below

    def over(self, cut: Cut) -> Sum:
        """The weight of the lengths above the cut."""
        if cut.time == math.inf:
            return [] if cut.is_after else self.atom(math.inf)
        above = self.excess(cut.time, 0)
        return above if cut.is_after else above + self.atom(cut.time)

    def one_of_many(self, cut: Cut, is_under: bool) -> Sum:
        """`under` or `over` a finite cut, by requests on the law itself, whose times share their work."""
        kind: DurationRequestKind = "below" if is_under else "above"
        side: Sum = (
            [(DurationRequest(kind, self._duration, cut.time), 1.0)] if cut.time or not is_under else []
        )
        return side + self.atom(cut.time) if cut.is_after == is_under else side

    def atom(self, time: float) -> Sum:
        """W[T = time], where the time may be inf."""
        if time < math.inf:
            return [(DurationRequest("atom", self._duration, time), 1.0)]
        return [(Request("survive", target=self._target), 1.0)] if self._target else []

    def excess(self, time: float, order: int, must_end: bool = False) -> Sum:
        """W[(T - time)^order; T > time], and with T < inf if it `must_end`."""
        duration, target = self._duration, self._target
        if target and must_end:
            duration = replace(duration, duration=_ending(duration.duration))
        elif target and order == 0:
            return [(Request("survive", target=target, time=time), 1.0)]
        elif target and order == 1 and time == 0:
            return [(Request("total", BoundTerm(ONE, target.key, target.constants), None, target), 1.0)]
        if order and time == 0:
            return [(DurationRequest("moment", duration, order=order), 1.0)]
        return [(DurationRequest("above", duration, time, order), 1.0)]


@functools.lru_cache(maxsize=256)
def _ending(passage: Duration) -> Duration:
    """Durations are compared by identity, so each passage must have one such copy."""
    return replace(passage, must_end=True)


def times(terms: Sum, factor: float) -> Sum:
    """A multiple of the sum."""
    return [(each, factor * own) for each, own in terms]


def collected(terms: Sum) -> Sum:
    """Each request once, and none with a factor of 0."""
    factors: dict[Asked, float] = defaultdict(float)
    for each, factor in terms:
        factors[each] += factor
    return [(each, factor) for each, factor in factors.items() if factor]
