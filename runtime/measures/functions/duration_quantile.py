"""`quantile` of a duration, by a numerical method: the least t with P(T <= t) >= p.

The search begins where an exponential time with the same mean would have its quantile, since a late time is
costly to ask about. Once the quantile is bracketed, the atoms inside are tried, so that it can land on one.
In slots only whole numbers are tried.
A function of T that never falls, and is continuous from the left, maps T's quantiles to its own.
"""

import itertools
import math
from collections.abc import Callable

import numpy as np

from sojourn.compiler.ir.operators import close
from sojourn.compiler.ir.terms import Term, apply, constant
from sojourn.grammar.base.diagnostics import SolveError
from sojourn.grammar.base.limits import WHOLE_NUMBER
from sojourn.grammar.base.refusals import NotCovered, Unstable
from sojourn.runtime.estimate import Estimate
from sojourn.runtime.measures import polynomials
from sojourn.runtime.measures.bracketing import Bracket
from sojourn.runtime.measures.functions.lengths import Lengths
from sojourn.runtime.measures.functions.levels import IN_THE_ERROR, Comparison, compared, first_of, probe_at
from sojourn.runtime.measures.functions.tails import Tails
from sojourn.runtime.measures.piecewise import Piece, pieces_of, value_at
from sojourn.runtime.measures.polynomials import inside
from sojourn.runtime.measures.quantities import Quantity, Steps
from sojourn.runtime.measures.requests import BoundQuery

_FIRST_STEP = 1.5
"""The most by which the search leaves its first guess. It is squared for each further step."""
_SHORTEST_STEP = 1.02
"""The least. Times that are close share their work, so a good guess is left by a short step."""
_LONGEST_STEP_UP = 16.0
"""A time far past the quantile could cost much more than all the others together."""
_WIDE, _NARROWINGS, _PROBES = 1e-3, 2, 15
"""A bracket that is left wider than this share of its value gets so many rounds of so many probes."""
_PAST_THE_MEAN = (2.0, 16.0, 256.0, 1e6)
"""A longest length is looked for up to these multiples of the mean."""
_ENDLESS = 1e-9
"""A tail that has fallen below this, but not to 0, is taken to go on: later times are costly."""
_JUST_AFTER = 1e-8
"""If the chance rises on after an atom, it is sure by this share of its time later."""
_UNDERFLOW = 1e-290
"""A chance of 0 with less error than this allows only for underflow."""
_SHORTEST, _LONGEST = 1e-300, 1e300
_NO_DIGITS = 1e100
"""Compared with this, a mean moves no cut-off."""


def quantile(query: BoundQuery, is_sampled: bool) -> Steps[Quantity]:
    """The generalised inverse of the distribution function."""
    x = query.length.x
    if not _never_falls(pieces_of(x.term, x.constants, with_curves=True)):
        raise NotCovered.at(
            query.query.span, "this function of a duration falls or jumps as the duration grows"
        )
    length = yield from _Search(query).run()
    ends = (length.value, max(length.value - length.error, 0.0), length.value + length.error)
    value, low, high = (value_at(x.term, x.constants, each) for each in ends)
    error = max(value - low, high - value) if length.error else 0.0
    return Quantity(length._replace(value=value, error=error, earns=False))


def _never_falls(pieces: list[Piece]) -> bool:
    """Whether the function never falls, and is continuous from the left."""
    for piece, following in itertools.pairwise(pieces):
        if not _rises(piece, following.start):
            return False
        just_after = _limit(piece, piece.start)
        if just_after < piece.at_start and not close(just_after, piece.at_start):
            return False
        if following.start < math.inf and not close(_limit(piece, following.start), following.at_start):
            return False
    return True


def _rises(piece: Piece, end: float) -> bool:
    """Or stays level."""
    if piece.curve:
        return piece.curve.direction in (0, 1)
    slope = polynomials.derivative(piece.exact)
    stretches = itertools.pairwise([piece.start, *polynomials.crossings(slope, piece.start, end), end])
    return all(
        close(low, high) or polynomials.sign_at(slope, inside(low, high)) >= 0 for low, high in stretches
    )


def _limit(piece: Piece, time: float) -> float:
    return piece.curve.at(time) if piece.curve else piece.about(time)[0]


def _without_underflow(tail: Estimate) -> Estimate:
    return tail._replace(error=0.0) if not (tail.value or tail.earns) and tail.error < _UNDERFLOW else tail


class _Search:
    """Each round asks for the smaller tail, which is the one that keeps its digits."""

    def __init__(self, query: BoundQuery) -> None:
        self._duration = query.length.duration
        self._length = Term("duration", value=self._duration.duration)
        self._lengths = Lengths(query.length)
        self._tails = Tails(self._duration)
        self._level = query.level
        self._span = query.query.span
        self._bracket = Bracket()
        self._just_before: dict[float, Comparison] = {}
        self._tried: dict[float, Comparison] = {}

    def run(self) -> Steps[Estimate]:
        [at_zero] = yield from self._compare([0.0])
        if at_zero.is_enough:
            return at_zero.tail._replace(value=0.0, error=0.0)
        if self._level == 1:
            return (yield from self._longest())
        self._bracket.add(probe_at(0.0, at_zero, self._level)._replace(side=-1))
        mean = yield from self._mean()
        if not mean < math.inf:
            [ever] = yield from self._compare([math.inf], is_strict=True)
            if not ever.may_be_enough:
                return ever.tail._replace(value=math.inf, error=0.0)
            if probe_at(math.inf, ever, self._level).side == 0:
                raise SolveError.at(self._span, IN_THE_ERROR)
        if self._duration.duration.in_slots:
            return (yield from self._in_slots(self._guess(mean)))
        yield from self._enclose(self._guess(mean))
        if atom := (yield from self._at_an_atom()):
            return atom
        while (time := self._bracket.next_point()) is not None:
            yield from self._probe(time)
        if self._bracket.error == math.inf:
            raise SolveError.at(self._span, IN_THE_ERROR)
        yield from self._narrow()
        nearest = self._tried[self._bracket.value].tail
        return nearest._replace(value=self._bracket.value, error=self._bracket.error)

    def _in_slots(self, guess: float) -> Steps[Estimate]:
        """The error reaches from the first whole number that may be enough to the first that surely is."""
        slots = math.ceil(min(guess, WHOLE_NUMBER))
        while not (yield from self._compare([slots]))[0].is_enough:
            slots = math.ceil(_FIRST_STEP * slots)
            if slots >= WHOLE_NUMBER:
                raise SolveError.at(self._span, IN_THE_ERROR)
        least = yield from self._first_whole(lambda each: each.may_be_enough)
        most = yield from self._first_whole(lambda each: each.is_enough)
        return self._tried[least].tail._replace(value=float(least), error=float(most - least))

    def _first_whole(self, holds: Callable[[Comparison], bool]) -> Steps[float]:
        """By a many-way bisection between the times that have been tried, of which one `holds`."""
        while True:
            high = min(time for time, each in self._tried.items() if holds(each))
            low = max((time for time in self._tried if time < high), default=high)
            if high - low <= 1:
                return high
            yield from self._compare(np.unique(np.linspace(low, high, _PROBES + 2).round()).tolist())

    def _longest(self) -> Steps[Estimate]:
        """The quantile at 1, if it is an atom with no chance at all beyond it."""
        mean = yield from self._mean()
        for factor in _PAST_THE_MEAN if 0 < mean < math.inf else ():
            if atoms := (yield from self._tails.atoms(0.0, factor * mean)):
                [last] = yield from self._compare(atoms[-1:])
                if last.is_enough and (atom := (yield from self._first_enough(atoms))):
                    return atom
                if last.tail.value < _ENDLESS:
                    break
        message = "a duration's quantile at 1 is its longest length, which may be infinite"
        raise SolveError.at(self._span, message, "ask for a probability below 1")

    def _mean(self) -> Steps[float]:
        """Roughly; NaN if it cannot be had, as with a heavy tail."""
        is_long_run = self._duration.duration.is_long_run
        try:
            [mean] = yield from self._lengths.means([self._length], _NO_DIGITS if is_long_run else 0.0)
        except Unstable:
            raise
        except SolveError:
            return math.nan
        return float(mean.value)

    def _guess(self, mean: float) -> float:
        positive = self._lasting(0.0)
        if not (0 < mean < math.inf and positive > 0):
            return 1.0
        # An exponential time beside the atom at 0. The logarithms are apart so that a tiny level counts.
        guess = mean / positive * (math.log(positive) - math.log1p(-self._level))
        return guess if guess > 0 else mean

    def _lasting(self, time: float) -> float:
        """P(T > t), for a time that was tried."""
        tail = self._tried[time].tail.value
        return float(tail if self._level > 0.5 else 1 - tail)

    def _first_step(self, time: float) -> float:
        """The square of the factor by which an exponential tail through this time would miss the level."""
        positive, lasting = self._lasting(0.0), self._lasting(time)
        if not 0 < lasting < positive or positive <= 1 - self._level:
            return _FIRST_STEP
        ratio = math.log(lasting / positive) / math.log((1 - self._level) / positive)
        return min(max(ratio * ratio, 1 / (ratio * ratio), _SHORTEST_STEP), _FIRST_STEP)

    def _enclose(self, time: float) -> Steps[None]:
        """Step away from the guess until the quantile lies between two times above 0."""
        bracket = self._bracket
        step = 0.0
        while _SHORTEST < time < _LONGEST:
            side = yield from self._probe(time)
            if bracket.low.x > 0 and bracket.high.x < math.inf:
                return
            # If the chance is level up to here, the atom at which it became so is the quantile.
            if side == 0 and (self._tried[time].is_enough or bracket.high.x < math.inf):
                return
            if side == 0 and not (yield from self._tails.atoms(0.0, time)):
                return
            step = min(max(step * step, _FIRST_STEP), _LONGEST) if step else self._first_step(time)
            time = time / step if side > 0 else time * min(step, _LONGEST_STEP_UP)

    def _at_an_atom(self) -> Steps[Estimate | None]:
        """The quantile, if the chance reaches the level at an atom. If not, the atoms narrow the bracket."""
        high = min((time for time, each in self._tried.items() if each.is_enough), default=math.inf)
        # Where the atoms cannot be listed, the bracket closes on one too, in more steps.
        atoms = (yield from self._tails.atoms(self._bracket.low.x, high)) if high < math.inf else []
        if not atoms:
            return None
        candidates = sorted({*atoms, high})
        if atom := (yield from self._first_enough(candidates)):
            return atom
        first, _ = yield from first_of(
            self._compare, np.array(candidates), self._tried[high], lambda each: each.may_be_enough
        )
        [before] = yield from self._compare([first], is_strict=True)
        if before.may_be_enough:
            self._add(list(self._tried))
            return None
        # The error leaves open whether the level is reached at this atom, or only by the next sure point.
        sure = min(time for time, each in self._tried.items() if each.is_enough)
        [just_after] = yield from self._compare([first * (1 + _JUST_AFTER)])
        sure = first * (1 + _JUST_AFTER) if just_after.is_enough else sure
        return self._tried[first].tail._replace(value=first, error=sure - first)

    def _first_enough(self, times: list[float]) -> Steps[Estimate | None]:
        """The first of these whose chance is enough, as that of the last is, if just before it none is."""
        time, _ = yield from first_of(
            self._compare, np.array(times), self._tried[times[-1]], lambda each: each.is_enough
        )
        [before] = yield from self._compare([time], is_strict=True)
        if not before.may_be_enough:
            return before.tail._replace(value=time, error=0.0)
        if time < self._bracket.high.x and probe_at(time, before, self._level).side > 0:
            self._bracket.add(probe_at(time, before, self._level))
        return None

    def _narrow(self) -> Steps[None]:
        """The steps out of a stretch on which the chance is level overshoot it."""
        bracket = self._bracket
        for _ in range(_NARROWINGS):
            if bracket.error > _WIDE * bracket.value:
                times = np.linspace(bracket.low.x, bracket.high.x, _PROBES + 2)[1:-1].tolist()
                yield from self._compare(times)
                self._add(times)

    def _add(self, times: list[float]) -> None:
        """Tell the bracket of times that have been compared."""
        for time in sorted(times):
            if self._bracket.low.x < time < self._bracket.high.x:
                self._bracket.add(probe_at(time, self._tried[time], self._level))

    def _probe(self, time: float) -> Steps[int]:
        [comparison] = yield from self._compare([time])
        probe = probe_at(time, comparison, self._level)
        self._bracket.add(probe)
        return probe.side

    def _compare(self, times: list[float], is_strict: bool = False) -> Steps[list[Comparison]]:
        """P(T <= t) against the level, or P(T < t) if `is_strict`."""
        level = self._level
        known = self._just_before if is_strict else self._tried
        new = [time for time in times if time not in known]
        terms = [apply("lt" if is_strict else "le", self._length, constant(time)) for time in new]
        if level > 0.5:
            terms = [apply("not", term) for term in terms]
        tails = yield from self._lengths.means(terms, compared_with=min(level, 1 - level))
        for time, tail in zip(new, tails, strict=True):
            known[time] = compared(_without_underflow(tail.estimate), level)
        return [known[time] for time in times]
