"""Means of functions of a duration's length T, from its moments, tails and atoms.

W[f] is as in `DurationRequest`. Where f is constant it weighs the chance of an interval, which is taken from
the nearer tail. Where it is a polynomial p on (a, b), Taylor's formula at both ends gives

    W[p(T); a < T < b] = sum_k p_k(a) W[(T - a)^k; T > a] - sum_k p_k(b) W[(T - b)^k; T > b] - p(b) W[T = b].
"""

import functools
import itertools
import math
import sys
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

from sojourn.compiler.ir.durations import Duration
from sojourn.compiler.ir.terms import ONE, Term
from sojourn.grammar.base.diagnostics import SolveError
from sojourn.grammar.base.refusals import NotCovered
from sojourn.runtime.estimate import Estimate
from sojourn.runtime.measures.functions.given import no_chance, where
from sojourn.runtime.measures.piecewise import Piece, pieces_of
from sojourn.runtime.measures.quantities import Quantity, Steps, derived, ratio
from sojourn.runtime.measures.requests import BoundDuration, BoundLength, BoundTerm, DurationRequest, Request

_Asked = Request | DurationRequest | None
"""None stands for the number 1."""
_Sum = list[tuple[_Asked, float]]
"""A linear combination of requests."""


class _Cut(NamedTuple):
    """A point between lengths: just before `time`, or just after it."""

    time: float
    is_after: bool


_BOTTOM, _TOP = _Cut(0.0, False), _Cut(math.inf, True)


class Lengths:
    """Means under the law of one query's duration, conditional on its `given`."""

    def __init__(self, of: BoundLength) -> None:
        self._duration = of.duration
        self._constants = of.x.constants
        self._given = of.given.term if of.given else None
        duration = of.duration.duration
        self._span = duration.span
        self._target = of.duration.condition if duration.keeps_endless else None
        """Set for a passage that is always kept, of which `reach`, `survive` and `time_to` say most."""
        self._weight: Quantity | None = None

    def means(self, terms: list[Term], compared_with: float = 0.0) -> Steps[list[Quantity]]:
        """E[f(T) | given] for each term f. A mean far below `compared_with` needs no digits of its own."""
        if self._given:
            terms = [where(self._given, term) for term in terms]
        if self._weight is None and not compared_with:
            # In one round, a method can suit its cut-offs to all that is asked.
            weight, *sums = yield from self._weighed([self._given or ONE, *terms], 0.0)
            yield from self._accept(weight)
        else:
            weight = yield from self.weight()
            sums = yield from self._weighed(terms, compared_with * weight.value)
        return [each if math.isinf(each.value) else ratio(each, weight) for each in sums]

    def weight(self) -> Steps[Quantity]:
        """W[given]."""
        if self._weight is None:
            yield from self.means([])
        assert self._weight
        return self._weight

    def _accept(self, weight: Quantity) -> Steps[None]:
        """Keep the weight, or refuse one that may be 0."""
        if weight.value > weight.error:
            self._weight = weight
            return
        if self._given:
            [whole] = yield from self._weighed([ONE], 0.0)
            if whole.value > whole.error:
                raise no_chance(self._given, weight)
        raise self._none_kept(weight)

    def _none_kept(self, weight: Quantity) -> SolveError:
        duration = self._duration.duration
        if weight.estimate.earns or weight.value:
            return SolveError.at(self._span, f"such a {duration.kind} is too rare for its law to be computed")
        if duration.kind == "passage":
            return SolveError.at(self._span, "no event of `ended_by` ever ends this passage")
        if duration.begun_by is not None or duration.ended_by is not None:
            message = f"in the long run, no {duration.kind} is begun and ended as this one asks"
            return SolveError.at(self._span, message, "check the events of `begun_by` and `ended_by`")
        if duration.kind == "spell":
            message = "no such spell begins in the long run: its condition then always holds, or never"
            return SolveError.at(self._span, message, "for a time from the start, use `passage`")
        return SolveError.at(self._span, "no job joins this queue in the long run, so it has no stay")

    def _weighed(self, terms: list[Term], compared_with: float) -> Steps[list[Quantity]]:
        """W[f] for each term, in one round."""
        plans = [self._plan(pieces_of(term, self._constants)) for term in terms]
        asked = {each: None for plan in plans for ways in plan for way in ways for each, _ in way if each}
        known: dict[_Asked, Quantity] = {None: Quantity(Estimate(1.0, 0.0, "the total chance"))}
        if asked:
            answers = yield [each._replace(compared_with=compared_with) for each in asked]
            known.update(zip(asked, answers, strict=True))
        return [self._total(plan, known) for plan in plans]

    def _plan(self, pieces: list[Piece]) -> list[list[_Sum]]:
        """Parts that add up to W[f], each with the ways in which it can be computed."""
        parts = [
            [_times(way, value) for way in self._between(low, high)]
            for low, high, value in _level_stretches(pieces)
            if value
        ]
        curved: _Sum = []
        must_end = not _grows_for_ever(pieces)
        for piece, following in itertools.pairwise(pieces):
            if len(piece.after) > 1:
                curved += self._beyond(piece, piece.start, must_end)
                if following.start < math.inf:
                    at_end = piece.about(following.start)[0]
                    curved += _times(self._beyond(piece, following.start, must_end), -1.0)
                    curved += _times(self._atom(following.start), -at_end)
        return [*parts, [_collected(curved)]]

    def _between(self, low: _Cut, high: _Cut) -> list[_Sum]:
        """The chance of an interval. Only one with two inner ends needs a subtraction."""
        if low == _BOTTOM:
            return [self._under(high)]
        if high == _TOP:
            return [self._over(low)]
        if low.time == high.time:
            return [self._atom(low.time)]
        if high.time == math.inf and self._target:
            # Less the chance of never ending, a far tail would have no digits left.
            late: _Sum = [(_excess_of(self._if_it_ends, low.time, 0), 1.0)]
            return [late if low.is_after else late + self._atom(low.time)]
        return [
            [*self._under(high), *_times(self._under(low), -1.0)],
            [*self._over(low), *_times(self._over(high), -1.0)],
        ]

    def _under(self, cut: _Cut) -> _Sum:
        """The weight of the lengths below the cut."""
        if cut.time == math.inf and not self._target:
            return [(DurationRequest("moment", self._duration), 1.0)]
        if cut.time == math.inf:
            return [(None if cut.is_after else Request("reach", target=self._target), 1.0)]
        if cut.is_after and self._target:
            return [(Request("reach", target=self._target, time=cut.time), 1.0)]
        below: _Sum = [(DurationRequest("below", self._duration, cut.time), 1.0)] if cut.time else []
        return below + self._atom(cut.time) if cut.is_after else below

    def _over(self, cut: _Cut) -> _Sum:
        """The weight of the lengths above the cut."""
        if cut.time == math.inf:
            return [] if cut.is_after else self._atom(math.inf)
        above: _Sum = [(self._excess(cut.time, 0), 1.0)]
        return above if cut.is_after else above + self._atom(cut.time)

    def _atom(self, time: float) -> _Sum:
        if time < math.inf:
            return [(DurationRequest("atom", self._duration, time), 1.0)]
        return [(Request("survive", target=self._target), 1.0)] if self._target else []

    def _beyond(self, piece: Piece, time: float, must_end: bool) -> _Sum:
        """W[p(T); T > time] for the piece's polynomial p, and with T < inf if it `must_end`."""
        terms = enumerate(piece.about(time))
        if self._target and must_end:
            return [(_excess_of(self._if_it_ends, time, order), each) for order, each in terms]
        return [(self._excess(time, order), each) for order, each in terms]

    @property
    def _if_it_ends(self) -> BoundDuration:
        """The passage without the paths on which it never ends."""
        return replace(self._duration, duration=_ending(self._duration.duration))

    def _excess(self, time: float, order: int) -> Request | DurationRequest:
        """W[(T - time)^order; T > time]."""
        if self._target and order == 0:
            return Request("survive", target=self._target, time=time)
        if self._target and order == 1 and time == 0:
            return Request(
                "total", BoundTerm(ONE, self._target.key, self._target.constants), None, self._target
            )
        return _excess_of(self._duration, time, order)

    def _total(self, plan: list[list[_Sum]], known: Mapping[_Asked, Quantity]) -> Quantity:
        """The sum of the parts, each computed in the way that has the least error."""

        def error_of(way: _Sum) -> float:
            return sum(abs(factor) * _doubt(known[each]) for each, factor in way)

        chosen = _collected([term for ways in plan for term in min(ways, key=error_of)])
        operands = [(known[each], factor) for each, factor in chosen]
        if not operands:
            return Quantity(Estimate(0.0, 0.0, "the function is 0"))
        if not all(math.isfinite(factor) for _, factor in operands):
            raise NotCovered.at(self._span, "this function of the duration is infinite for some lengths")
        if any(math.isinf(each.value) for each, _ in operands):
            return self._infinite(chosen, known)
        terms = [factor * each.value for each, factor in operands]
        rounding = sys.float_info.epsilon * sum(map(abs, terms)) if len(terms) > 1 else 0.0
        # The algorithm and the note are the first operand's, so the one that matters most goes first.
        operands.sort(key=lambda operand: -abs(operand[1] * operand[0].value))
        return derived(math.fsum(terms), *operands, remainder=rounding)

    def _infinite(self, chosen: _Sum, known: Mapping[_Asked, Quantity]) -> Quantity:
        """The highest power decides, unless the infinite parts of two pieces would have to cancel."""
        infinite = [(each, factor) for each, factor in chosen if math.isinf(known[each].value)]
        orders = [each.order if isinstance(each, DurationRequest) else 1 for each, _ in infinite]
        highest = [term for term, order in zip(infinite, orders, strict=True) if order == max(orders)]
        growth = math.fsum(factor for _, factor in highest)
        if abs(growth) <= sys.float_info.epsilon * sum(abs(factor) for _, factor in highest):
            raise NotCovered.at(
                self._span, "this function is bounded, but the duration's moments are infinite"
            )
        estimate = known[highest[0][0]].estimate
        return Quantity(estimate._replace(value=math.copysign(math.inf, growth)))


def _excess_of(duration: BoundDuration, time: float, order: int) -> DurationRequest:
    if order and time == 0:
        return DurationRequest("moment", duration, order=order)
    return DurationRequest("above", duration, time, order)


@functools.lru_cache(maxsize=256)
def _ending(passage: Duration) -> Duration:
    """Durations are compared by identity, so each passage must have one such copy."""
    return replace(passage, must_end=True)


def _grows_for_ever(pieces: list[Piece]) -> bool:
    """Whether the last polynomial also gives the function's value at inf."""
    return len(pieces[-2].after) > 1 and not math.isfinite(pieces[-1].at_start)


def _doubt(quantity: Quantity) -> float:
    return float(quantity.error + sys.float_info.epsilon * abs(quantity.value))


def _level_stretches(pieces: list[Piece]) -> Iterator[tuple[_Cut, _Cut, float]]:
    """The longest stretches, single points among them, on which the function has one value."""
    cells: list[tuple[_Cut, _Cut, float]] = []
    for piece, following in itertools.pairwise(pieces):
        cells.append((_Cut(piece.start, False), _Cut(piece.start, True), piece.at_start))
        level = piece.after[0] if len(piece.after) == 1 else 0.0
        cells.append((_Cut(piece.start, True), _Cut(following.start, False), level))
    # The moments of a piece that grows for ever already count the durations that never end.
    is_own = not _grows_for_ever(pieces) and not math.isnan(pieces[-1].at_start)
    cells.append((_Cut(math.inf, False), _TOP, pieces[-1].at_start if is_own else cells[-1][2]))
    for value, group in itertools.groupby(cells, lambda cell: cell[2]):
        alike = list(group)
        yield alike[0][0], alike[-1][1], value


def _times(terms: _Sum, factor: float) -> _Sum:
    return [(each, factor * own) for each, own in terms]


def _collected(terms: _Sum) -> _Sum:
    """Each request once, and none with a factor of 0."""
    factors: dict[_Asked, float] = defaultdict(float)
    for each, factor in terms:
        factors[each] += factor
    return [(each, factor) for each, factor in factors.items() if factor]
