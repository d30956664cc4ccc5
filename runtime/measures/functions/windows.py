"""W[f(T); a < T < b] for a smooth f, from chances inside that window alone.

It is the Stieltjes integral of f against F(t) = W[T <= t], or against -W[T > t] where that is the smaller. On
each panel, both are replaced by their interpolants p and P at Chebyshev points, as in Clenshaw-Curtis
quadrature (Trefethen (2013), chapter 19). The points include the panel's ends, so by parts

    |int f dF - int p dP| <= max |f - p| (the panel's mass) + max |F - P| (the variation of p).

The last terms of each series stand for those maxima. F is monotone, so an atom or a pulse between two points
shows as a step, and a step keeps the last terms large. So it is with the parts of f, which are monotone too.
Where they are not yet smooth, the bound that needs no smoothness is used: the range of f times the mass.

A duration in slots has all its mass in atoms, so it needs no panels.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from sojourn.compiler.ir.operators import ceil, floor
from sojourn.grammar.base.array_types import Floats
from sojourn.grammar.base.refusals import NotCovered, TooLarge
from sojourn.runtime.measures.curves import Curve
from sojourn.runtime.measures.functions.tails import TOP, Cut, Sum, Tails, collected, times
from sojourn.runtime.measures.quantities import Steps
from sojourn.runtime.measures.stieltjes import DEGREE, POINTS, ROUNDING, SAFETY, misfit, weights_for

_SPLIT_AT = (0, 4, 8, 12, DEGREE)
"""A panel is split at these of its points, so that the masses of the parts are known."""
_BY_HALVING = 1e5
"""A smooth panel gains about this factor by being halved. One that needs no more is only halved."""
_SMOOTH = 1e-3
"""A part of f whose interpolant is off by more than this share of its size may be hiding something."""
_AIM = 1e-10
"""The error that one panel may leave, as a share of W[|f|]."""
_LOOSEST = 1e-5
"""A result that is left with a larger share than this is declined."""
_SHARP, _WORTH_AGAIN = 2e-9, 1e-2
"""A result is found again if its relative error is above the first, and it is below the second share of
what f at its largest would give."""
_MOST_ROUNDS, _MOST_CHANCES = 30, 6000
_MOST_SLOTS = 100_000
"""Atoms that are added up one by one, which takes some seconds."""
_NARROWEST = 1e-11
"""In a panel narrower than this share of its place, the points would count as equal."""
_REACH = 3.0
"""The factor by which an endless window is followed further. A far time may cost more than all before it."""
_FARTHEST = 2.0**125
"""f is taken to grow for ever as it does up to this length, whose eighth power is still a float."""
_STEEPEST = 6
"""The highest moment that bounds a far tail. Every method has those up to this order."""


class Part(NamedTuple):
    """An integral as a sum of requests."""

    terms: Sum
    left_out: float = 0.0
    """A bound on its error if they were all exact."""
    curable: float = 0.0
    """How much of that is not the noise of the chances, so that more of them could remove it."""


class _Panel(NamedTuple):
    low: Cut
    high: Cut
    is_early: bool
    """Whether F is the weight below a point. If not, it is that above, negated."""
    is_sampled: bool = False
    """If not, F is known at the ends only."""

    @property
    def cuts(self) -> list[Cut]:
        if not self.is_sampled:
            return [self.low, self.high]
        inner = self.low.time + (self.high.time - self.low.time) * (1 + POINTS[1:-1]) / 2
        return [self.low, *(Cut(time, True) for time in inner.tolist()), self.high]


class Window(NamedTuple):
    """A curve on low < T < high. A `high` of inf counts too, unless the durations `must_end`."""

    curve: Curve
    low: float
    high: float
    must_end: bool


def integral(tails: Tails, window: Window) -> Steps[Part]:
    """W[f] over the window, in requests whose answers `tails` then has.

    A chance near 0 can cost far more than its part is worth. So at first only the upper tail is asked for,
    and with no digits of its own.
    """
    yield from tails.ask([tails.under(TOP)])
    weight, before = tails.value(tails.under(TOP)), dict(tails.known)
    rough = _Quadrature(tails, window, weight, from_both_sides=False)
    part = yield from rough.run()
    size, doubt = abs(tails.value(part.terms)), tails.doubt(part.terms) + part.left_out
    largest = max(map(abs, window.curve.range(window.low, rough.reached)))
    if doubt <= _SHARP * size or size >= _WORTH_AGAIN * largest * weight:
        return part
    first_answers, tails.known = tails.known, before
    try:
        return (
            yield from _Quadrature(
                tails, window, max(size - doubt, 0.0) / largest, from_both_sides=True
            ).run()
        )
    except (NotCovered, TooLarge):
        if doubt > _LOOSEST * size:
            raise
    tails.known = first_answers
    return part


class _Quadrature:
    """The panels of one window. A chance far below `compared_with` needs no digits of its own."""

    def __init__(self, tails: Tails, window: Window, compared_with: float, from_both_sides: bool) -> None:
        self._tails = tails
        self._curve, self._low, self._high, self._must_end = window
        self._compared_with = compared_with
        self._from_both_sides = from_both_sides
        self._panels: dict[_Panel, Part | None] = {}
        self._atoms: Sum = []
        self.reached = window.low
        """The panels end here."""
        self._order = 0
        """The power of the length that bounds f from there on."""

    def run(self) -> Steps[Part]:
        """All panels that are not good enough are refined in one round."""
        tails = self._tails
        yield from self._extend((yield from self._first_end()))
        for rounds in itertools.count():
            parts = {panel: part or self._part(panel) for panel, part in self._panels.items()}
            self._panels = dict(parts)
            rest = self._rest()
            whole = [*parts.values(), rest, *(Part([atom]) for atom in self._atoms)]
            size = sum(max(abs(tails.value(part.terms)) - part.left_out, 0.0) for part in whole)
            blunt = {panel: part.curable for panel, part in parts.items() if part.curable > _AIM * size}
            is_short = rest.curable > _AIM * size
            coming = 0 if tails.in_slots else len(tails.known) + DEGREE * len(blunt)
            if not (blunt or is_short) or rounds == _MOST_ROUNDS or coming > _MOST_CHANCES:
                break
            yield from self._refine(blunt, _AIM * size)
            if is_short:
                yield from self._extend(_REACH * self.reached)
        if not sum(part.curable for part in whole) <= _LOOSEST * size:
            raise NotCovered.at(tails.span, "the mean of this function of a duration does not settle")
        terms = collected([term for part in whole for term in part.terms])
        return Part(terms, sum(part.left_out for part in whole))

    def _first_end(self) -> Steps[float]:
        """For an endless window: about the mean length, or less if f has all but vanished by then."""
        if not math.isfinite(self._curve.at(self._low) + self._curve.at(min(self._high, 2 * self._low + 1))):
            raise self._unbounded()
        if self._high < math.inf:
            return self._high
        self._order = self._growth()
        typical = yield from self._tails.typical(self._order or 1, self._must_end)
        if typical == math.inf and self._order:
            raise self._unbounded()
        step = typical if 0 < typical < math.inf else 1.0
        least, most = self._curve.range(self._low, math.inf)
        while step > _NARROWEST * self._low and 0 < most - least < math.inf:
            far = self._curve.range(self._low + step / _REACH, math.inf)
            if far[1] - far[0] >= _AIM * (most - least):
                break
            step /= _REACH
        return self._low + max(step, _NARROWEST * self._low)

    def _extend(self, end: float) -> Steps[None]:
        """Add panels up to `end`, cut where the law is known not to be smooth."""
        tails, start = self._tails, self.reached
        if tails.in_slots:
            return (yield from self._add_slots(end))
        marks = [*(yield from tails.atoms(start, end)), *(yield from tails.atoms(start, end, order=1))]
        atoms = _apart(marks, start, end)[: _MOST_CHANCES // DEGREE]
        edges = [start, *atoms, end]
        ends = [(Cut(low, True), Cut(high, False)) for low, high in itertools.pairwise(edges)]
        self.reached = end
        points = edges[1:] if end < self._high else atoms
        self._atoms += [term for time in points for term in times(tails.atom(time), self._curve.at(time))]
        sides = [False, True] if self._from_both_sides else [False]
        sums = [tails.one_of_many(cut, side) for pair in ends for cut in pair for side in sides]
        if end < self._high:
            sums += [self._late(), self._moment_bound()]
        yield from tails.ask([*sums, self._atoms], self._compared_with)
        for low, high in ends:
            under, over = tails.one_of_many(high, True), tails.one_of_many(low, False)
            is_early = self._from_both_sides and tails.value(under) < tails.value(over)
            self._panels[_Panel(low, high, is_early)] = None

    def _add_slots(self, end: float) -> Steps[None]:
        """Add the atom at each whole number up to `end`."""
        tails = self._tails
        last = floor(end) if end < self._high else ceil(end) - 1
        if last - self._low > _MOST_SLOTS:
            raise NotCovered.at(tails.span, "this function of a duration would be summed over too many slots")
        for time in map(float, range(int(floor(self.reached)) + 1, int(last) + 1)):
            self._atoms += times(tails.atom(time), self._curve.at(time))
        self.reached = end
        rest = [self._late(), self._moment_bound()] if end < self._high else []
        yield from tails.ask([*rest, self._atoms], self._compared_with)

    def _refine(self, blunt: dict[_Panel, float], allowed: float) -> Steps[None]:
        """Sample the panels that are known at their ends only, and split the others."""
        finer = []
        for panel, excess in blunt.items():
            del self._panels[panel]
            for each in self._split(panel, excess <= _BY_HALVING * allowed) if panel.is_sampled else [panel]:
                if each is panel or self._by_range(each).curable > allowed:
                    finer.append(each._replace(is_early=self._is_early(each), is_sampled=True))
                else:
                    self._panels[each] = None
        self._panels.update(dict.fromkeys(finer))
        yield from self._tails.ask(
            [terms for each in finer for terms in self._sums(each)], self._compared_with
        )

    def _split(self, panel: _Panel, in_halves: bool) -> list[_Panel]:
        places = {0, DEGREE // 2, DEGREE} if in_halves else set(_SPLIT_AT)
        if panel.low.time == self._low and not in_halves:
            # Fast rates and roots leave their mark just after the start.
            places.add(1)
        cuts = [cut for place, cut in enumerate(panel.cuts) if place in places]
        return [_Panel(low, high, panel.is_early) for low, high in itertools.pairwise(cuts)]

    def _is_early(self, panel: _Panel) -> bool:
        """Whether the weight below the panel's middle is the smaller, going by its ends."""
        middle = abs(sum(map(self._tails.value, self._sums(panel)))) / 2
        is_smaller = middle <= self._tails.value(self._tails.under(TOP)) / 2
        return self._from_both_sides and panel.is_early == is_smaller

    def _sums(self, panel: _Panel) -> list[Sum]:
        """F at the panel's points."""
        sign = 1.0 if panel.is_early else -1.0
        return [times(self._tails.one_of_many(cut, panel.is_early), sign) for cut in panel.cuts]

    def _part(self, panel: _Panel) -> Part:
        """By the rule that leaves out less."""
        part = self._by_range(panel)
        if panel.is_sampled:
            part = min(part, self._by_series(panel), key=lambda each: each.left_out)
        is_narrow = panel.high.time - panel.low.time < _NARROWEST * panel.high.time
        return part._replace(curable=0.0) if is_narrow else part

    def _by_range(self, panel: _Panel) -> Part:
        first, *_, last = self._sums(panel)
        return self._within(last + times(first, -1.0), *self._curve.range(panel.low.time, panel.high.time))

    def _within(self, mass: Sum, least: float, most: float) -> Part:
        """For a mass on which f lies in this range."""
        if not math.isfinite(most - least):
            raise self._unbounded()
        value, doubt = abs(self._tails.value(mass)), self._tails.doubt(mass)
        radius = (most - least) / 2
        rounding = self._curve.rounding(self.reached) if not radius else 0.0
        left_out = (radius + rounding) * (value + doubt)
        return Part(times(mass, least + radius), left_out, radius * max(value - doubt, 0.0))

    def _by_series(self, panel: _Panel) -> Part:
        tails, sums = self._tails, self._sums(panel)
        points = [cut.time for cut in panel.cuts]
        for part in self._curve.parts():
            values = np.array([part.at(time) for time in points])
            if not (np.isfinite(values).all() and misfit(values) <= _SMOOTH * np.abs(values).max()):
                return Part([], math.inf)
        f = np.array([self._curve.at(time) for time in points])
        chances = np.array([tails.value(terms) for terms in sums])
        f_noise, noise = max(map(self._curve.rounding, points)), max(map(tails.doubt, sums))
        mass, variation = abs(chances[-1] - chances[0]) + 2 * noise, np.abs(np.diff(f)).sum()
        factors = weights_for(f)
        terms = [
            term for each, factor in zip(sums, factors.tolist(), strict=True) for term in times(each, factor)
        ]
        left_out = (misfit(f) + f_noise) * mass
        left_out += (misfit(chances) + ROUNDING * np.abs(chances).max()) * variation
        curable = max(misfit(f) - SAFETY * f_noise, 0.0) * mass
        curable += max(misfit(chances) - SAFETY * noise, 0.0) * variation
        return Part(terms, float(left_out), float(curable))

    def _rest(self) -> Part:
        """Past the panels, f is bounded, or |f(T)| <= C T^k and a moment of the excess bounds the rest."""
        if self.reached == self._high:
            return Part([])
        ends, least, most = self._far_ranges(self.reached)
        if not self._order:
            return self._within(self._late(), float(least.min()), float(most.max()))
        factor = float((np.maximum(-least, most) / ends**self._order).max())
        value, doubt = self._tails.value(self._moment_bound()), self._tails.doubt(self._moment_bound())
        return Part([], factor * (value + doubt), factor * max(value - doubt, 0.0))

    def _late(self) -> Sum:
        """The weight past the panels."""
        endless = self._tails.atom(math.inf) if self._must_end else []
        return self._tails.one_of_many(Cut(self.reached, True), False) + times(endless, -1.0)

    def _moment_bound(self) -> Sum:
        """On W[T^k; T > c], since T^k <= 2^(k - 1) ((T - c)^k + c^k) by convexity."""
        order, end = self._order, self.reached
        if not order:
            return []
        excess, chance = (self._tails.excess(end, each, self._must_end) for each in (order, 0))
        return times(excess + times(chance, end**order), 2.0 ** (order - 1))

    def _far_ranges(self, start: float) -> tuple[Floats, Floats, Floats]:
        """Stretches that double from `start`: where each begins, and the least and the most of f on it."""
        ends = start * 2.0 ** np.arange(max(math.log2(_FARTHEST / start), 3))
        least, most = np.array([self._curve.range(time, 2 * time) for time in ends.tolist()]).T
        return ends, least, most

    def _growth(self) -> int:
        """The least k for which |f(T)| / T^k has stopped rising by the farthest length."""
        _, least, most = self._far_ranges(max(_FARTHEST / 8, self._low))
        before, last = np.maximum(-least, most)[-2:].tolist()
        for order in range(_STEEPEST + 1):
            if last <= before * 2**order * (1 + _NARROWEST) < math.inf:
                return order
        raise self._unbounded()

    def _unbounded(self) -> NotCovered:
        message = "this function of a duration is bounded neither by a constant nor by a finite moment"
        return NotCovered.at(self._tails.span, message)


def _apart(marks: list[float], low: float, high: float) -> list[float]:
    """Those between the ends, rising, without any that is all but equal to the one before or to an end."""
    inner = sorted(time for time in marks if time < high * (1 - _NARROWEST))
    return [time for before, time in itertools.pairwise([low, *inner]) if time > before * (1 + _NARROWEST)]
