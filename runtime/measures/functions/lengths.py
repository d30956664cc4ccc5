"""Means of functions of a duration's length T, from its moments, tails and atoms.

W[f] is as in `DurationRequest`. Where f is constant it weighs the chance of an interval, which is taken from
the nearer tail. Where it is a polynomial p on (a, b), Taylor's formula at both ends gives

    W[p(T); a < T < b] = sum_k p_k(a) W[(T - a)^k; T > a] - sum_k p_k(b) W[(T - b)^k; T > b] - p(b) W[T = b].

That takes few requests, but it is a difference of moments, which may be far larger than it, or infinite. A
`Window` is used then, and for any piece that is no polynomial.
"""

import itertools
import math
import sys
from collections.abc import Iterator, Mapping, Sequence

from sojourn.compiler.ir.terms import ONE, Term
from sojourn.grammar.base.diagnostics import SolveError
from sojourn.grammar.base.refusals import NotCovered, TooLarge
from sojourn.runtime.estimate import Estimate
from sojourn.runtime.measures import curves
from sojourn.runtime.measures.functions.given import no_chance, where
from sojourn.runtime.measures.functions.tails import TOP, Asked, Cut, Sum, Tails, collected, times
from sojourn.runtime.measures.piecewise import Piece, pieces_of, value_at
from sojourn.runtime.measures.quantities import Quantity, Steps, derived, ratio
from sojourn.runtime.measures.requests import BoundLength, DurationRequest

_Plan = list[list[Sum]]
"""Parts that add up to W[f], each with the ways in which it can be computed."""

_ALL = [Piece(0.0, 1.0, (1.0,)), Piece(math.inf, 1.0, (1.0,))]
"""The pieces of 1, which each point of a sweep would work out again."""
_MOST_CANCELLED = 1e3
"""Moments are not tried for a stretch whose end, raised to the degree, is this many times below them."""
_SHARP, _CANCELLED = 1e-9, 10.0
"""Windows are tried too if the relative error is above the first, and terms cancel by the second."""


class Lengths:
    """Means under the law of one query's duration, conditional on its `given`."""

    def __init__(self, of: BoundLength) -> None:
        self._duration = of.duration
        self._constants = of.x.constants
        self._given = of.given.term if of.given else None
        self._span = of.duration.duration.span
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
        """W[f] for each term. All that needs no window is asked in one round."""
        tails = Tails(self._duration)
        shapes = [
            _ALL if term is ONE else pieces_of(term, self._constants, with_curves=True) for term in terms
        ]
        for term, pieces in zip(terms, shapes, strict=True):
            yield from self._check_defined(tails, term, pieces)
        by_moments = yield from _suits_moments(tails, shapes)
        plans = [_plan(tails, pieces, by_moments) for pieces in shapes]
        try:
            yield from tails.ask([way for plan in plans for ways in plan for way in ways], compared_with)
        except (NotCovered, TooLarge):
            if not (by_moments and any(map(_bounded, shapes))):
                raise
            by_moments = False
        sums = []
        for pieces, plan in zip(shapes, plans, strict=True):
            if by_moments and not any(piece.curve for piece in pieces):
                sums.append((yield from self._from_moments(tails, pieces, plan)))
            else:
                sums.append((yield from self._from_windows(tails, pieces)))
        return sums

    def _check_defined(self, tails: Tails, term: Term, pieces: list[Piece]) -> Steps[None]:
        """A single length at which the term has no value is a fault only if the duration can have it."""
        for time in (piece.start for piece in pieces[:-1] if math.isnan(piece.at_start)):
            yield from tails.ask([tails.atom(time)])
            if tails.value(tails.atom(time)) > 0:
                value_at(term, self._constants, time)

    def _from_moments(self, tails: Tails, pieces: list[Piece], plan: _Plan) -> Steps[Quantity]:
        """Or from windows after all, if the moments have cancelled and windows do better."""
        chosen = _best(tails, plan)
        total = self._total(chosen, tails.known)
        if math.isinf(total.value) and _bounded(pieces):
            return (yield from self._from_windows(tails, pieces))
        if total.error <= _SHARP * abs(total.value) or not _bounded(pieces):
            return total
        if sum(abs(tails.value([term])) for term in chosen) <= _CANCELLED * abs(total.value):
            return total
        try:
            other = yield from self._from_windows(tails, pieces)
        except (NotCovered, TooLarge):
            return total
        return min(total, other, key=lambda each: each.error)

    def _from_windows(self, tails: Tails, pieces: list[Piece]) -> Steps[Quantity]:
        """Only a polynomial that goes on for ever is left to the moments."""
        from sojourn.runtime.measures.functions.windows import Window, integral

        plan = _plan(tails, pieces, by_moments=False)
        yield from tails.ask([way for ways in plan for way in ways])
        left_out = 0.0
        for piece, following in itertools.pairwise(pieces):
            low, high = piece.start, following.start
            if piece.curve or (piece.exact and high < math.inf):
                curve = piece.curve or curves.of_polynomial(piece.exact, low, high)
                part = yield from integral(tails, Window(curve, low, high, not _grows_for_ever(pieces)))
                plan.append([part.terms])
                left_out += part.left_out
        total = self._total(_best(tails, plan), tails.known)
        return derived(total.value, (total, 1.0), remainder=left_out) if math.isfinite(total.value) else total

    def _total(self, chosen: Sum, known: Mapping[Asked, Quantity]) -> Quantity:
        operands = [(known[each], factor) for each, factor in chosen]
        if not operands:
            return Quantity(Estimate(0.0, 0.0, "the function is 0"))
        if not all(math.isfinite(factor) for _, factor in operands):
            raise NotCovered.at(self._span, "this function of the duration is infinite for some lengths")
        if any(math.isinf(each.value) for each, _ in operands):
            return _infinite(chosen, known)
        terms = [factor * each.value for each, factor in operands]
        rounding = sys.float_info.epsilon * sum(map(abs, terms)) if len(terms) > 1 else 0.0
        # The algorithm and the note are the first operand's, so the one that matters most goes first.
        operands.sort(key=lambda operand: -abs(operand[1] * operand[0].value))
        return derived(math.fsum(terms), *operands, remainder=rounding)


def _suits_moments(tails: Tails, shapes: Sequence[list[Piece]]) -> Steps[bool]:
    """Whether the moments that bounded polynomial pieces would need are finite, and not far above them."""
    stretches = [stretch for pieces in shapes for stretch in _bounded(pieces)]
    if any(piece.curve for pieces in shapes for piece in pieces):
        return False
    if not stretches:
        return True
    degree = max(len(piece.after) - 1 for piece, _ in stretches)
    typical = yield from tails.typical(degree, must_end=not any(map(_grows_for_ever, shapes)))
    return typical <= max(end for _, end in stretches) * math.pow(_MOST_CANCELLED, 1 / degree)


def _bounded(pieces: list[Piece]) -> list[tuple[Piece, float]]:
    """The polynomial pieces that are not constant and that end, each with its end."""
    return [(piece, following.start) for piece, following in itertools.pairwise(pieces[:-1]) if piece.exact]


def _plan(tails: Tails, pieces: list[Piece], by_moments: bool) -> _Plan:
    """For the constant stretches and an endless polynomial, and `by_moments` for the other polynomials."""
    parts = [
        [times(way, value) for way in tails.between(low, high)]
        for low, high, value in _level_stretches(pieces)
        if value
    ]
    must_end = not _grows_for_ever(pieces)
    curved = _beyond(tails, pieces[-2], pieces[-2].start, must_end) if pieces[-2].exact else []
    for piece, end in _bounded(pieces) if by_moments else []:
        curved += _beyond(tails, piece, piece.start, must_end)
        curved += times(_beyond(tails, piece, end, must_end), -1.0)
        curved += times(tails.atom(end), -piece.about(end)[0])
    return [*parts, [collected(curved)]]


def _beyond(tails: Tails, piece: Piece, time: float, must_end: bool) -> Sum:
    """W[p(T); T > time] for the piece's polynomial p, and with T < inf if it `must_end`."""
    powers = enumerate(piece.about(time))
    return [term for order, each in powers for term in times(tails.excess(time, order, must_end), each)]


def _best(tails: Tails, plan: _Plan) -> Sum:
    """The sum of the parts, each computed in the way that has the least error."""
    return collected(
        [term for ways in plan for term in (min(ways, key=tails.doubt) if ways[1:] else ways[0])]
    )


def _infinite(chosen: Sum, known: Mapping[Asked, Quantity]) -> Quantity:
    """The highest power decides."""
    infinite = [(each, factor) for each, factor in chosen if math.isinf(known[each].value)]
    each, factor = max(
        infinite, key=lambda term: term[0].order if isinstance(term[0], DurationRequest) else 1
    )
    return Quantity(known[each].estimate._replace(value=math.copysign(math.inf, factor)))


def _grows_for_ever(pieces: list[Piece]) -> bool:
    """Whether the last piece also gives the function's value at inf."""
    return not pieces[-2].is_level and not math.isfinite(pieces[-1].at_start)


def _level_stretches(pieces: list[Piece]) -> Iterator[tuple[Cut, Cut, float]]:
    """The longest stretches, single points among them, on which the function has one value."""
    cells: list[tuple[Cut, Cut, float]] = []
    for piece, following in itertools.pairwise(pieces):
        level = piece.after[0] if piece.is_level else 0.0
        at_start = level if math.isnan(piece.at_start) else piece.at_start
        cells.append((Cut(piece.start, False), Cut(piece.start, True), at_start))
        cells.append((Cut(piece.start, True), Cut(following.start, False), level))
    # The moments of a piece that grows for ever already count the durations that never end.
    is_own = not _grows_for_ever(pieces) and not math.isnan(pieces[-1].at_start)
    cells.append((Cut(math.inf, False), TOP, pieces[-1].at_start if is_own else cells[-1][2]))
    for value, group in itertools.groupby(cells, lambda cell: cell[2]):
        alike = list(group)
        yield alike[0][0], alike[-1][1], value
