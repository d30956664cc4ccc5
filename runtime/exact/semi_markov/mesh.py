"""Panels over the age of an episode, and each timer's chances at their points.

Whatever can change is given marks at the pace at which it does: each density by its normal scores, out to
where chances underflow; all functions by the logarithm of the age, since a density may be singular at 0; and
the exponential moves from the start of each span, where an atom or a corner sets them off. A panel is nowhere
wider than the gap between any of those marks. So there is no age that a mesh does not look at, and the change
from one level to the next can speak for the error.
"""

import math
from functools import cache, cached_property

import numpy as np

from sojourn.compiler.ir.distributions import Density
from sojourn.compiler.ir.distributions.base import LAST_SCORE
from sojourn.compiler.markov.vanishing import Indices
from sojourn.grammar.base.array_types import Floats
from sojourn.grammar.base.machine import check_memory
from sojourn.grammar.base.refusals import NotCovered
from sojourn.runtime.exact.semi_markov.episodes import MOVE, Episodes
from sojourn.runtime.exact.semi_markov.timers import SAME_TIME, Span, Timer
from sojourn.runtime.linear import collocation
from sojourn.runtime.linear.vector import EPSILON

_FIRST_ORDER, _LAST_ORDER = 12, 20
"""Points in a panel. The first gives about twelve digits, and past the last only the panels are refined."""
_SCORES = np.arange(-37.0, 38.0)
"""The chances of further ones underflow."""
_BOUNDED_SCORES = np.arange(-2.0, 3.0)
"""A bounded time has a polynomial density, and needs marks only for the sake of many copies."""
_RATIO = 3.0
"""Of a panel's ends. Against a singularity at 0, each point then gains a factor of 14."""
_HEAD_ERROR, _HEAD_GAIN = 1e-16, 30.0
"""The share of an outcome's chance that the first panel may get wrong, and how that falls by level."""
_USUAL_HEAD = 36
"""So many panels before the shortest age do for any density that is bounded at 0, and are tried first."""
_YOUNGEST, _OLDEST = 1e-280, 1e250
"""Ages are held between these multiples of a typical one, so that products with rates stay in range."""
_MOVES_A_PANEL = 4.0
"""At the fastest rate, just after the start of a span."""
_MOVES_GROWTH = 0.3
"""Later panels are wider by this share of their age, which keeps the digits of a decay down to 1e-13."""
_PULSE_WIDTHS = 3.0
"""A panel may span so many. A pulse through n nodes is no narrower than its age over sqrt(n)."""
_FEW_COPIES = 3
"""With more clocks, the steps of their order statistics narrow as the root of their number."""
_ROUNDINGS = 2000
"""In a chance near the least that is held, which magnifies the rounding of its exponent."""
_NARROW_ROUNDINGS = 40
"""Of an age, over the coefficient of variation of a density: one rounding for each normal score."""


class Mesh:
    """Arrays over the ages have an axis for the panels, and then one for the points.

    An atom is a panel of no width, across which its timer's survival falls in a line. The mesh ends at the
    `horizon`, or else where no clock is left. It keeps the digits of chances by the age `soonest`.
    """

    def __init__(
        self, episodes: Episodes, level: int, horizon: float | None = None, soonest: float = math.inf
    ) -> None:
        self._episodes = episodes
        self.rule = collocation.rule(min(_FIRST_ORDER + 2 * level, _LAST_ORDER))
        self.stages = _stages(len(self.rule.points))
        """By point: the integrals up to it of the polynomials that are 1 at one point each."""
        running = np.flatnonzero(episodes.held[episodes.is_visited].any(axis=0))
        self._timers = [episodes.timers[number] for number in running]
        self.typical = [age for timer in self._timers if (age := timer.typical) > 0] or [1.0]
        """An age for each timer that runs."""
        self.fastest = float(episodes.exit_rates.max())
        self.end = self._last_age(_SCORES[-1]) if horizon is None else horizon
        self._horizon = horizon
        self._head = self._first_age(soonest, _HEAD_ERROR / _HEAD_GAIN**level)
        most = int(episodes.held.sum(axis=1).max())
        fineness = (1 + level**2 / 8) * math.sqrt(max(1, most / _FEW_COPIES))
        spans = [span for span in episodes.spans if self._covers(span)]
        edges = [self._edges(span, fineness) for span in spans]
        self._span_of: Indices = np.arange(len(spans)).repeat([len(each) - 1 for each in edges])
        self.widths: Floats = np.concatenate([np.diff(each) for each in edges])
        self.starts: Floats = np.concatenate(
            [span.start + each[:-1] for span, each in zip(spans, edges, strict=True)]
        )
        check_memory(16 * len(self.widths) * len(self.rule.points) * len(episodes.timers), "a mesh of ages")
        self.ages: Floats = self.starts[:, None] + self.widths[:, None] * self.rule.points
        self.lengths: Floats = self.widths[:, None] * self.rule.weights
        """The time for which each point stands."""
        self._products: dict[bytes, Floats] = {}

    @property
    def round_off(self) -> float:
        """The relative error of the timers' chances."""
        spreads = [timer.law.scv for timer in self._timers if isinstance(timer.law, Density)]
        return EPSILON * (_ROUNDINGS + _NARROW_ROUNDINGS / math.sqrt(min(spreads, default=1.0)))

    def outlasting(self, copies: Indices) -> Floats:
        """The chance that so many copies of each timer all last past each point."""
        key = copies.tobytes()
        if key not in self._products:
            product = np.ones_like(self.ages)
            for number in np.flatnonzero(copies):
                product *= self._chances[number][0] ** copies[number]
            self._products[key] = product
        return self._products[key]

    def masses(self, timer: int) -> Floats:
        """The chance that the timer runs out at each point, or for `MOVE` the points' `lengths`."""
        return self.lengths if timer == MOVE else self._chances[timer][1]

    def _covers(self, span: Span) -> bool:
        if span.is_instant:
            return span.start <= self.end * (1 + 2 * SAME_TIME)
        return not span.start or span.start * (1 + 2 * SAME_TIME) < self.end

    def _last_age(self, score: float) -> float:
        """The age by which, in every node, some clock is past this score."""
        episodes = self._episodes
        lasts = np.array([_last_age(timer, score) for timer in episodes.timers])
        held = episodes.held[episodes.is_visited & episodes.has_clocks]
        last = np.where(held > 0, lasts, math.inf).min(axis=1, initial=math.inf).max(initial=0.0)
        return min(float(last), _OLDEST * min(1.0, *self.typical))

    def _first_age(self, soonest: float, allowed: float) -> float:
        """The end of the first panel, in which a density need not be smooth.

        Each timer has its exact chance there. So what is wrong is only when it runs out, which is off by the
        panel's width, and whether another comes first. Both count against the chances by the `shortest` age.
        """
        spans = self._episodes.spans
        shortest = min(soonest, *self.typical, next(span.end for span in spans if not span.is_instant))
        shortest = min(shortest, 1 / self.fastest) if self.fastest else shortest
        shares = _RATIO ** -np.arange(math.log(_YOUNGEST) / -math.log(_RATIO))
        for count in (_USUAL_HEAD, len(shares)):
            chances = np.zeros(count)
            for timer in self._timers:
                if isinstance(timer.law, Density):
                    within = timer.law.cdf(shortest * timer.speed * shares[:count])
                    chances = np.maximum(chances, within / (within[0] or 1.0))
            is_early = chances * np.maximum(chances, shares[:count]) <= allowed
            if is_early.any():
                return float(shortest * shares[is_early.argmax()])
        raise NotCovered.at(None, "a general time is too often too short to be integrated over")

    def _edges(self, span: Span, fineness: float) -> Floats:
        """As distances from the span's start."""
        length = min(span.end, self.end) - span.start
        if length <= 0 or span.is_instant:
            return np.zeros(2)
        youngest = span.start or self._head
        count = math.ceil(max(math.log(span.start + length) - math.log(youngest), 0.0) / math.log(_RATIO))
        powers = np.exp(math.log(youngest) + math.log(_RATIO) * np.arange(count + 1))
        families = [powers - powers[0] if span.start else np.append(0.0, powers)]
        for number in span.firing:
            marks = self._marks[number]
            families.append(marks[marks >= self._head] - span.start)
        if self.fastest:
            # Past the usual last score, ages are so rare that coarse marks will do for the moves.
            calm = self._horizon or self._last_age(LAST_SCORE)
            families += self._marks_of_moves(length, min(length, calm - span.start))
        return _evenly(families, length, fineness)

    @cached_property
    def _marks(self) -> dict[int, Floats]:
        marks = {}
        for number, (_, law, speed) in enumerate(self._episodes.timers):
            if isinstance(law, Density):
                low, high = law.support
                scores = _SCORES if high == math.inf else _BOUNDED_SCORES
                ages = np.append(low, law.landmarks(scores[scores >= 0] if low else scores)) / speed
                marks[number] = np.unique(ages[np.isfinite(ages)])
        return marks

    def _marks_of_moves(self, length: float, lively: float) -> list[Floats]:
        """Coarse ones for the whole length, and fine ones for its `lively` part."""
        first = _MOVES_A_PANEL / self.fastest
        fine = min(_MOVES_GROWTH, _PULSE_WIDTHS / math.sqrt(self._episodes.size))
        families = []
        for growth, last in ((_RATIO - 1, length), (fine, max(lively, 0.0))):
            count = math.ceil(math.log1p(growth * last / first) / math.log1p(growth))
            families.append(first / growth * np.expm1(math.log1p(growth) * np.arange(count + 1)))
        return families

    @cached_property
    def _chances(self) -> list[tuple[Floats, Floats]]:
        """By timer: its survival function and its masses."""
        spans = self._episodes.spans
        chances = []
        for number, timer in enumerate(self._episodes.timers):
            if isinstance(timer.law, Density):
                chances.append(self._of_a_density(number, timer.law, timer.speed))
                continue
            atoms = np.array([span.firing.get(number, 0.0) for span in spans])
            later = np.append(np.cumsum(atoms[::-1])[-2::-1], 0.0)[self._span_of, None]
            atom = atoms[self._span_of, None]
            chances.append((later + atom * (1 - self.rule.points), atom * self.rule.weights))
        return chances

    def _of_a_density(self, number: int, law: Density, speed: float) -> tuple[Floats, Floats]:
        """A law gives its density up to a factor, which its chances in the first panel and the rest fix."""
        fires = np.array([number in span.firing for span in self._episodes.spans])
        is_over = self._span_of > np.flatnonzero(fires)[-1]
        times = self.ages * speed
        survival = law.survival(times.ravel()).reshape(times.shape) * ~is_over[:, None]
        masses = np.zeros_like(times)
        panels = np.flatnonzero(fires[self._span_of] & (self.widths > 0))
        before = 0.0
        for part in filter(len, np.split(panels, [0 if law.support[0] else 1])):
            logs = law.log_density(np.clip(times[part], *law.support)) + np.log(self.lengths[part])
            within = float(law.cdf(times[part[-1], -1:])[0])
            if within > before:
                shape = np.exp(logs - logs.max())
                masses[part] = shape * ((within - before) / shape.sum())
            before = within
        return survival, masses


@cache
def _stages(order: int) -> Floats:
    rule = collocation.rule(order)
    return np.vstack([rule.integrals(rule.points[:-1]), rule.weights])


def _last_age(timer: Timer, score: float) -> float:
    law = timer.law
    if not isinstance(law, Density):
        return law.atoms[-1] / timer.speed
    if law.support[1] < math.inf:
        return law.support[1] / timer.speed
    return float(law.landmarks(np.array([score]))[0]) / timer.speed


def _evenly(families: list[Floats], length: float, fineness: float) -> Floats:
    """Edges from 0 to the length, `fineness` panels to each gap of the family that is densest there."""
    places = np.unique(np.clip(np.concatenate([[0.0, length], *families]), 0.0, length))
    counts = [np.interp(places, marks, np.arange(len(marks))) for marks in families if len(marks)]
    gaps = np.append(0.0, np.cumsum(np.diff(counts, axis=1).max(axis=0)))
    panels = max(1, math.ceil(gaps[-1] * fineness))
    edges: Floats = np.interp(np.linspace(0.0, gaps[-1], panels + 1), gaps, places)
    edges[[0, -1]] = 0.0, length
    return edges
