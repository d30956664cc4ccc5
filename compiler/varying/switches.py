"""The times at which terms jump, bend, change their sign or have a narrow feature, in any state.

Terms are searched from the inside out. Between the switches of its arguments, what decides a part's own form
is smooth, so `roots` finds where that meets its levels.
"""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from sojourn.compiler.analysis.intervals import Interval, bounds_of
from sojourn.compiler.ir.evaluation import Evaluator
from sojourn.compiler.ir.simplify import rewritten
from sojourn.compiler.ir.terms import COMPARISONS, ONE, TIME, ZERO, Term, apply, constant, substituted, walk
from sojourn.compiler.varying.classes import possible_classes
from sojourn.compiler.varying.eventual import calming_time, eventual
from sojourn.compiler.varying.roots import MOST_INTERVALS, EndlessSwitches, Level, Points, roots, turns
from sojourn.compiler.varying.smooth import Smooth, drifts, smoothed
from sojourn.grammar.base.array_types import Flags, Floats

Cuts = tuple[Floats, Floats]
"""The switches; and the cuts at narrow features and changes of sign, which need not be exact."""

SAME_TIME = 2e-14
"""Times this close, relatively, are one. A root moves by some floats with how its term is written."""
FOR_EVER = 1e100
"""Where a search with no end stops."""
_FIRST_MOMENT = 1e-15
"""Of the range, or of 1 if that is less. A root before it is that of `sin(time + pi)` at 0, rounded."""
_PROBE_SHARE = (3 - math.sqrt(5)) / 2
"""Where in a stretch its form is read: at no simple fraction, where a term might happen to be 0."""
_SHORT_DIGITS, _SHORT_SLACK = 12, 5e-16
"""A root within two floats of a decimal with so few digits is that decimal."""
_LEAST_JUMP = 1e-6
"""A term that changes by more within one time, up to round-off, jumps there."""
_GENTLE = 8.0
"""A power up to this, an exponent that ranges over no more, or a divisor that changes by no greater a factor,
makes nothing much narrower than it is itself."""
_NARROW = 64
"""A feature is cut out if there is room for it so many times. A wider one shows in any fair sample."""
_RUNGS = 8.0 ** np.arange(4)
"""The cuts around a feature, in units of its width. At the last an exponential has all but underflowed."""
_LARGE_EXPONENT = 10.0
"""No cut lies where an exponent is past this. Its growth shows by then, and a hazard has ended all paths."""
_VANISHED_EXPONENT = -746.0
"""The exponential of less is 0."""
_WIDTHS = 8.0 ** np.arange(-20, 21)
"""The widths that a feature is tried for."""
_NONE = np.empty(0)


def probes(begins: Floats, ends: Floats) -> Floats:
    """A time inside each stretch. It is early in a long one, whose terms may overflow later."""
    return begins + _PROBE_SHARE * np.minimum(ends - begins, np.maximum(begins, 1.0))


def merged(exact: Floats, loose: Floats = _NONE) -> Floats:
    """The times in order, with one for each cluster: a short decimal, or else one that is `exact`."""
    times = np.concatenate([exact, loose])
    if not len(times):
        return times
    with np.errstate(all="ignore"):
        scale = 10.0 ** (_SHORT_DIGITS - np.ceil(np.log10(times)))
        short = np.round(times * scale) / scale
    slack = np.where(np.arange(len(times)) < len(exact), _SHORT_SLACK, SAME_TIME)
    is_short = np.abs(short - times) <= slack * times
    times = np.where(is_short, short, times)
    rank = 2 * (np.arange(len(times)) >= len(exact)) + ~is_short
    order = np.argsort(times)
    cluster = np.cumsum(np.diff(times[order], prepend=-np.inf) > SAME_TIME * times[order])
    best = np.lexsort((rank[order], cluster))
    chosen: Floats = times[order][best[np.diff(cluster[best], prepend=0) > 0]]
    return chosen


def sharpened(term: Term) -> Term:
    """The term, with each equality true at any time that is its root up to round-off.

    Its sides may differ there by more than a comparison forgives, as `sin(time)` and 0 do at pi.
    """

    def replace(part: Term, args: list[Term]) -> Term | None:
        if part.op not in ("eq", "ne") or not any(map(drifts, args)):
            return None
        time = Term("time")
        before, after = (
            substituted(apply("sub", *args), "time", apply("mul", constant(1 + shift), time))
            for shift in (-SAME_TIME, SAME_TIME)
        )
        is_continuous = apply("lt", apply("abs", apply("sub", after, before)), constant(_LEAST_JUMP))
        crosses = apply("and", apply("lt", apply("mul", before, after), ZERO), is_continuous)
        equal = apply("or", apply("eq", *args, span=part.span), crosses)
        return equal if part.op == "eq" else apply("not", equal)

    return rewritten(term, replace) if term.uses & TIME else term


def cuts_of(
    terms: Sequence[Term], rates: Sequence[Term], constants: Evaluator, ranges: Sequence[Interval], end: float
) -> Cuts:
    """The special times of the terms up to the end, and those at which the `rates` change their signs.

    The variables are taken to be anywhere within their `ranges`.
    """
    first, end = _FIRST_MOMENT * min(end, 1.0), min(end, FOR_EVER)

    def bounds(term: Term) -> Interval:
        return bounds_of(term, constants.or_nan, ranges.__getitem__)

    calm = calming_time([*terms, *rates], bounds, end)
    found = [_Search(constants, ranges, first, calm or end).cuts(terms, rates)]
    if calm:
        later = ([eventual(term, bounds, calm) for term in each] for each in (terms, rates))
        found.append(_Search(constants, ranges, calm, end).cuts(*later))
    switches, others = _joined(found)
    return switches[switches > 2 * first], others[others > 2 * first]


class _Search:
    """The special times of terms between a positive time and a finite one."""

    def __init__(self, constants: Evaluator, ranges: Sequence[Interval], first: float, end: float) -> None:
        self._constants = constants
        self._ranges = ranges
        self._first, self._end = first, end
        self._found: dict[Term, Cuts] = {}
        """For each part, those of itself and of all that is inside it."""

    def cuts(self, terms: Iterable[Term], rates: Iterable[Term]) -> Cuts:
        found = [self._visit(term) for term in terms]
        return _joined(found + [(_NONE, self._roots(part, "sign")) for part in self._signed_parts(rates)])

    def _visit(self, term: Term) -> Cuts:
        for part in walk([term], lambda each: not each.uses & TIME or each in self._found):
            if part.uses & TIME and part not in self._found:
                found = self._found[part] = self._inner(part)
                switches = [self._roots(inner, level) for inner, level in self._indicators(part)]
                features = [self._features(*each) for each in self._sensitive_arguments(part)]
                own = [(each, _NONE) for each in switches] + [(_NONE, each) for each in features]
                self._found[part] = _joined([found, *own])
        return self._found.get(term, (_NONE, _NONE))

    def _inner(self, part: Term) -> Cuts:
        return _joined([self._found[arg] for arg in part.args if arg.uses & TIME])

    def _indicators(self, term: Term) -> Iterator[tuple[Term, Level]]:
        """The terms that meet a level wherever this one changes its form, or stops being defined."""
        args = term.args
        if term.op in (*COMPARISONS, "min", "max"):
            for a, b in itertools.combinations(args, 2):
                yield apply("sub", a, b), "zero"
        elif term.op in ("floor", "ceil"):
            yield args[0], "whole"
        elif term.op == "mod":
            yield apply("div", *args), "whole"
        if term.op in ("abs", "sqrt", "log", "div", "mod"):
            yield args[-1], "zero"
        elif term.op == "pow" and not self._is_polynomial(term):
            yield args[0], "zero"

    def _is_polynomial(self, power: Term) -> bool:
        exponent = self._constants.or_nan(power.args[1]) if power.args[1].is_constant else math.nan
        return exponent >= 0 and exponent.is_integer()

    def _signed_parts(self, rates: Iterable[Term]) -> Iterator[Term]:
        """Parts that keep their signs between cuts, so that the rates and their factors do too."""
        pending = list(rates)
        seen = set()
        while pending:
            term = pending.pop()
            if term in seen or not drifts(term) or is_never_negative(term, self._constants, self._ranges):
                continue
            seen.add(term)
            if term.op in ("if", "select"):
                pending += term.args[1:]
            elif term.op in ("mul", "div", "neg", "min", "max"):
                pending += term.args
            else:
                yield term

    def _bounds(self, term: Term) -> Interval:
        return bounds_of(term, self._constants.or_nan, self._ranges.__getitem__)

    def _roots(self, term: Term, level: Level) -> Floats:
        if not drifts(term):
            return _NONE
        low, high = self._bounds(term)
        if level == "zero" and min(-low, high) < -SAME_TIME * max(-low, high):
            return _NONE
        return roots(*self._between_cuts(term), level).times

    def _between_cuts(self, term: Term) -> tuple[Smooth, Floats, Floats]:
        """A row for each class and each interval between the term's own cuts, if it is defined there."""
        cuts = merged(*self._visit(term))
        edges = np.concatenate([[self._first], cuts[(self._first < cuts) & (cuts < self._end)], [self._end]])
        classes = possible_classes(term, self._constants, self._ranges)
        if classes.count * len(edges) > MOST_INTERVALS:
            raise EndlessSwitches.refusal()
        rows = np.arange(classes.count).repeat(len(edges) - 1)
        left, right = np.tile(edges[:-1], classes.count), np.tile(edges[1:], classes.count)
        known = classes.known(probes(left, right), rows)
        is_defined: Flags = np.broadcast_to(~np.isnan(known[term]), left.shape)
        return smoothed(classes, known).rows(is_defined), left[is_defined], right[is_defined]

    def _sensitive_arguments(self, term: Term) -> Iterator[tuple[Term, Term | None]]:
        """What can make the term far narrower than itself: exponents, and bases with their powers."""
        args = term.args
        if term.op == "exp":
            yield args[0], None
        elif term.op == "pow" and drifts(args[1]):
            yield apply("mul", args[1], apply("log", args[0])), None
        elif term.op == "pow" and not (self._is_polynomial(term) and self._bounds(args[1])[1] <= _GENTLE):
            yield args[0], args[1]
        elif term.op in ("div", "log", "sqrt"):
            yield args[-1], ONE

    def _features(self, inner: Term, power: Term | None) -> Floats:
        """Cuts that close in on each place where an exponent or a base turns, is 0 or begins a new form.

        The feature's width is the distance within which the exponent moves by 1, or the power by a factor e.
        """
        if not drifts(inner):
            return _NONE
        low, high = self._bounds(inner)
        steepness = 1.0 if power is None else max(1.0, *map(abs, self._bounds(power)))
        if power is None and high - low <= _GENTLE:
            return _NONE
        if power and low > 0 and steepness * math.log(high / low) <= math.log(_GENTLE):
            return _NONE
        smooth, left, right = self._between_cuts(inner)
        centres = [turns(smooth, left, right), roots(smooth, left, right, "zero")]
        rows, times = map(np.concatenate, zip(*centres, strict=True))
        order = np.lexsort((times, rows))
        times = np.where(times <= _FIRST_MOMENT * min(self._end, 1.0), 0.0, times)
        return _ladders(smooth, Points(rows[order], times[order]), None if power is None else steepness)


def _ladders(smooth: Smooth, centres: Points, power: float | None) -> Floats:
    """Cuts on both sides of each centre, as far as it is narrow beside the gap to its neighbour."""
    gaps = np.flatnonzero(np.diff(centres.rows) == 0)
    here = np.concatenate([centres.times[gaps], centres.times[gaps + 1]])
    room = np.concatenate([centres.times[gaps + 1], centres.times[gaps]]) - here
    if len(here) * len(_WIDTHS) > MOST_INTERVALS * _GENTLE:
        raise EndlessSwitches.refusal()
    smooth = smooth.rows(np.tile(centres.rows[gaps], 2))
    fits = (_WIDTHS[:, None] * _NARROW < np.abs(room)) & (_WIDTHS[:, None] > SAME_TIME * here)
    with np.errstate(all="ignore"):
        near, centre = smooth.at(here + np.sign(room) * _WIDTHS[:, None]), smooth.at(here)
        change = near - centre if power is None else power * np.log(near / centre)
    if power is None:
        fits &= centre > _VANISHED_EXPONENT
    has_moved = fits & ~(np.abs(change) < 1)
    # One that has moved at every distance is singular, or lost in rounding, and only its centre is cut.
    is_narrow = has_moved.any(axis=0)
    has_width = is_narrow & (has_moved.argmax(axis=0) > fits.argmax(axis=0))
    steps = _WIDTHS[has_moved.argmax(axis=0)] * _RUNGS[:, None]
    rungs = here + np.sign(room) * steps
    is_rung = has_width & (steps * _NARROW < np.abs(room))
    if power is None:
        is_rung &= smooth.at(rungs) < _LARGE_EXPONENT
    return np.concatenate([here[is_narrow & (here > 0) & (here < FOR_EVER)], rungs[is_rung]])


def is_never_negative(term: Term, constants: Evaluator, ranges: Sequence[Interval]) -> bool:
    """Whether intervals show it."""
    return bounds_of(term, constants.or_nan, ranges.__getitem__)[0] >= 0


def _joined(found: Sequence[Cuts]) -> Cuts:
    if len(found) == 1:
        return found[0]
    switches, others = zip((_NONE, _NONE), *found, strict=True)
    return np.unique(np.concatenate(switches)), np.unique(np.concatenate(others))
