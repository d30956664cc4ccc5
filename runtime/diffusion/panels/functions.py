"""Functions of the state as the diffusion method sees them: coefficients, rewards and conditions."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Protocol

import numpy as np

from sojourn.compiler.analysis.breakpoints import FAR, Search, breakpoints, has_steps, steps_taken
from sojourn.compiler.diffusion.coefficients import Coefficients
from sojourn.compiler.ir.arrays import values_at
from sojourn.compiler.ir.evaluation import Evaluator
from sojourn.compiler.ir.simplify import sum_of
from sojourn.compiler.ir.terms import ONE, RESTLESS, Term, walk
from sojourn.grammar.base.array_types import Flags, Floats
from sojourn.runtime.diffusion.panels.legendre import Panels, Samples, inwards
from sojourn.runtime.diffusion.panels.past import Past
from sojourn.runtime.diffusion.panels.precise import compensated, logarithmic, to_logs
from sojourn.runtime.diffusion.panels.tails import OCTAVES, Ladder
from sojourn.runtime.measures.requests import Request

FARTHEST = 2.0**1000
"""Stands in for an infinite end in a search, with room to add two such numbers."""
MOST_STEPS = 1_000_000
"""The most steps of a reward, or whole states, that get a panel each: some hundreds of megabytes' worth."""
_SEARCH_COST = 5
"""A step of a real state has to be searched for, so it counts as this many."""
_FEW_STATES = 64
"""Up to this many whole states, an edge between each two is cheaper than a search for jumps."""
_BESIDE = 2.0**-48
"""A point this near to an end, relatively, is 16 floats away: too near for a panel to lie between."""
_NARROW = 2.0**-7
"""In a panel this narrow beside its position, or beside 1, plain arithmetic may lose too many digits."""


class Reward(Protocol):
    """What quadrature needs to know of a function."""

    @property
    def jumps(self) -> Floats:
        """Where it may jump or have a kink, apart from its steps."""

    @property
    def marks(self) -> Floats:
        """The jumps, and enough other points that no feature can hide between samples."""

    @property
    def stepped(self) -> bool:
        """Whether it has too many jumps to list them before it is known where they matter."""

    @property
    def rounds(self) -> bool:
        """Whether it has steps besides those from one whole state to the next."""

    def step_counts(self, panels: Panels) -> Floats:
        """About how many steps each panel holds; 0 only if it has none."""

    def steps(self, panels: Panels) -> Floats:
        """The steps in these panels."""

    def sample(self, panels: Panels) -> Samples:
        """Its values."""

    def at(self, x: float) -> float:
        """Its value at one point, or NaN."""

    def past(self, ladder: Ladder) -> Past | None:
        """The same function past a ladder's last rung, if it can be followed there."""


def is_whole(model: Coefficients) -> bool:
    """Whether measures see the nearest whole state rather than x."""
    return model.instance.flat.variables[0].kind == "int"


def search(model: Coefficients, terms: Sequence[Term], constants: Evaluator) -> Search:
    """The special points of terms over the whole range, apart from their steps."""
    far = FAR if has_steps(terms) else FARTHEST
    points = Search(
        constants, max(model.instance.low[0], -far), min(model.instance.high[0], far), steps=False
    )
    points.visit(terms)
    return points


def values_on(term: Term, constants: Evaluator, panels: Panels) -> Floats:
    """A term at the Gauss points. It is NaN where it is undefined, and infinite where it overflows."""
    values = np.array(values_at(term, constants, panels.x))
    narrow = panels.half[:, 0] < _NARROW * np.maximum(np.abs(panels.left), 1)
    if narrow.any() and not term.is_constant:
        better = compensated(term, constants, panels.left[narrow, None], panels.offsets[narrow])
        values[narrow] = np.where(np.isfinite(better), better, values[narrow])
    lost = ~np.isfinite(values)
    if lost.any():
        logs, signs = logarithmic(term, constants, panels.x[lost])
        values[lost] = signs * np.exp(logs)
    return values


class TermReward:
    """A `Reward` that is a term of a measure, times the rates of its events if it has any."""

    def __init__(self, model: Coefficients, term: Term, constants: Evaluator, rate: Term = ONE) -> None:
        self._model = model
        self._whole = is_whole(model)
        self._factors = [(term, constants)]
        if rate is not ONE:
            self._factors.append((rate, model.instance.constants))
        self._pasts: dict[tuple[float, float], Past] = {}
        self.rounds = has_steps([term, rate])
        is_flat = rate.is_constant and (term.is_constant or term.kind == "bool")
        self.stepped = self.rounds or (self._whole and not is_flat)

    @classmethod
    def of(cls, model: Coefficients, request: Request) -> "TermReward":
        """What a request earns in a unit of time."""
        rate = ONE if request.events is None else sum_of([model.rates[event] for event in request.events])
        if request.x is None:
            return cls(model, ONE, model.instance.constants, rate)
        return cls(model, request.x.term, request.x.constants, rate)

    @cached_property
    def _special_points(self) -> tuple[Floats, Floats]:
        instance = self._model.instance
        if self._whole and instance.high[0] - instance.low[0] <= _FEW_STATES:
            return np.arange(instance.low[0] + 0.5, instance.high[0]), np.empty(0)
        searches = [search(self._model, [term], each) for term, each in self._factors if not term.is_constant]
        jumps = np.unique(np.concatenate([[], *(each.breakpoints for each in searches)]))
        landmarks = np.unique(np.concatenate([[], *(each.landmarks for each in searches)]))
        if self._whole:
            return _cell_edges(jumps), _cell_edges(landmarks)
        return jumps, landmarks

    @property
    def jumps(self) -> Floats:
        return self._special_points[0]

    @cached_property
    def marks(self) -> Floats:
        return np.union1d(*self._special_points)

    def step_counts(self, panels: Panels) -> Floats:
        if self._whole:
            return np.maximum(np.ceil(panels.right - np.floor(panels.left + 0.5) - 0.5), 0)
        counts = np.ones(len(panels))
        for term, constants in self._factors:
            for part in walk([term]):
                if part.op in RESTLESS and not part.is_constant:
                    counts += np.nan_to_num(np.ptp(values_at(steps_taken(part), constants, panels.x), axis=1))
        return counts * _SEARCH_COST

    def steps(self, panels: Panels) -> Floats:
        if not self._whole:
            gaps = panels.left[1:] != panels.right[:-1]
            runs = zip(panels.left[np.append(True, gaps)], panels.right[np.append(gaps, True)], strict=True)
            return np.concatenate(
                [breakpoints([term], each, *run) for run in runs for term, each in self._factors]
            )
        first = np.floor(panels.left + 0.5) + 0.5
        counts = self.step_counts(panels).astype(int)
        return np.asarray(np.repeat(first - (np.cumsum(counts) - counts), counts) + np.arange(counts.sum()))

    def sample(self, panels: Panels) -> Samples:
        logs = np.zeros(panels.x.shape)
        signs = np.ones(panels.x.shape)
        x = panels.x
        if self._whole:
            one_state = np.floor(panels.left + 0.5) + 0.5 >= panels.right
            x = np.floor(panels.left + 0.5)[:, None] if one_state.all() else np.round(x)
        for term, constants in self._factors:
            values = values_at(term, constants, x) if self._whole else values_on(term, constants, panels)
            size, sign = to_logs(values)
            lost = ~np.isfinite(values)
            if lost.any():
                size[lost], sign[lost] = logarithmic(term, constants, x[lost])
                # What is not finite even in logarithms is a fault of the model, which this raises.
                self._model.at(term, x[~(size < math.inf)], constants)
            logs = logs + size
            signs = signs * sign
        return Samples(logs, signs, np.zeros(len(panels)))

    def values(self, x: Floats) -> Floats:
        """At any points; NaN where it is undefined."""
        x = np.round(x) if self._whole else x
        return np.asarray(np.prod([values_at(term, each, x) for term, each in self._factors], axis=0))

    def at(self, x: float) -> float:
        return float(self.values(np.array([x]))[0])

    def past(self, ladder: Ladder) -> Past | None:
        if self._whole or self.rounds or all(term.is_constant for term, _ in self._factors):
            return None
        key = ladder.end, ladder.last
        if key not in self._pasts:
            self._pasts[key] = Past(self._factors, ladder, self.jumps, self.marks)
        return None if self._pasts[key].is_tied else self._pasts[key]

    def defined_at(self, x: float) -> float:
        """Its value at a point where it must have one."""
        point = np.array([float(round(x)) if self._whole else x])
        return math.prod(float(self._model.at(term, point, each)[0]) for term, each in self._factors)

    def closure(self, points: Floats) -> Flags:
        """For a condition that jumps only at these points: whether it holds at each, or just beside it.

        A diffusion that touches a region's border enters the region at once.
        """
        between = self.values((points[1:] + points[:-1]) / 2) == 1
        return np.asarray(np.append(between, False) | np.append(False, between) | (self.values(points) == 1))


def switches_past(reward: Reward, ladder: Ladder) -> bool:
    """Whether a reward jumps or begins where the ladder does not show it."""
    if past := reward.past(ladder):
        return past.switches
    jumps = reward.jumps
    return bool((np.sign(jumps - ladder.rungs[-OCTAVES - 1]) * np.sign(ladder.end - jumps) > 0).any())


def needs_ladder(reward: Reward, end: float, side: int) -> bool:
    """Whether a reward is singular at a finite end, or jumps too near to it for a panel to lie between."""
    there = reward.at(end)
    if not math.isfinite(there):
        return True
    beside = end + inwards(side) * abs(end) * _BESIDE
    if math.isclose(there, reward.at(beside)):
        return False
    past = reward.past(Ladder(side, end, np.array([beside])))
    return bool(past and past.jumps.size)


def _cell_edges(points: Floats) -> Floats:
    """The edges of the whole states on either side of each point."""
    return np.unique(np.round(points[np.abs(points) < FAR])[:, None] + [-1.5, -0.5, 0.5, 1.5])
