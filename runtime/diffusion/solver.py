"""Answers each request by the scale and speed densities or by a transform, on meshes that requests share."""

import contextlib
import logging
import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, assert_never

import numpy as np

from sojourn.compiler.diffusion.coefficients import Coefficients, VarianceFault, coefficients_of
from sojourn.compiler.ir.instance import Instance
from sojourn.compiler.ir.terms import ONE
from sojourn.grammar.base.diagnostics import SojournError, SolveError, SpecError
from sojourn.grammar.base.refusals import NotCovered
from sojourn.runtime.diffusion.panels.functions import MOST_STEPS, Reward, TermReward, is_whole, needs_ladder
from sojourn.runtime.diffusion.panels.mesh import refusal
from sojourn.runtime.diffusion.scale_speed.density import Density, LongRun, reward_at_end
from sojourn.runtime.diffusion.scale_speed.passage import Interval, Passage
from sojourn.runtime.diffusion.scale_speed.regions import Regions
from sojourn.runtime.diffusion.scale_speed.totals import total_until
from sojourn.runtime.estimate import Estimate
from sojourn.runtime.measures.requests import BoundTerm, DurationRequest, Request
from sojourn.runtime.options import Options

if TYPE_CHECKING:
    from sojourn.runtime.diffusion.transient.inversion import Inverse, Transient
    from sojourn.runtime.diffusion.transient.travel import Travel

_log = logging.getLogger(__name__)

_APPROXIMATION = "the diffusion is an approximation of the model, and the error given is numerical only"
_HORIZONS = (64.0, 1024.0, 16384.0, 131072.0)
"""How far from the start the steps of a drift or variance are followed, in turn, until the rest is
negligible."""
_LOOSEST = 1e-3
"""An answer with a larger relative error is refused, unless it is as good as 0 beside its own terms."""
_NEARLY_ZERO = 1e-9
"""A sum that is this small beside its terms is 0 but for their errors."""
_NOTHING = 1e-25
"""An absolute error that is accepted whatever the value."""
_NEVER = 1e-30
"""The chance of getting to a fault in the model, below which the fault does not count."""
_REACH_DEVIATIONS, _REACH_GROWTH, _REACH_TRIES = 10, 1.5, 8
"""That chance is tried at so many standard deviations from the start, and then at growing distances."""

_Sized = tuple[Estimate, float]
"""An estimate, and the size of the terms that it is summed from."""


class DiffusionSolver:
    """Long-run measures by the speed density, passages by the scale function, the rest by transforms."""

    def __init__(self, instance: Instance, options: Options) -> None:
        self.model = coefficients_of(instance)
        self._tolerance = options.numerical_tolerance
        self._range = Interval(instance.low[0], instance.high[0])
        self._start = instance.initial[0]
        span = self._range.high - self._range.low
        self.states = int(span) + 1 if is_whole(self.model) and math.isfinite(span) else None
        self._horizon = _HORIZONS[0]
        self._known_regions: dict[tuple[BoundTerm | None, BoundTerm | None], Regions] = {}
        self._forget_meshes()

    def estimate(self, requests: Sequence[Request | DurationRequest]) -> list[Estimate | SojournError]:
        """One answer for each request. A fault in the drift or variance of a long run is raised."""
        with np.errstate(all="ignore"):
            if any(request.kind == "steady" for request in requests):
                self._passage(self._range)
            return [self._answer(request) for request in requests]

    def _answer(self, request: Request | DurationRequest) -> Estimate | SojournError:
        try:
            if isinstance(request, DurationRequest):
                estimate, size = self._of_duration(request)
            elif request.kind == "values":
                return self._values(request)
            else:
                estimate, size = self._solve_to_tolerance(request)
            self._check_accuracy(estimate, max(size, request.compared_with))
        except SojournError as error:
            return error
        _log.debug("diffusion: %s by %s", request.kind, estimate.algorithm)
        notes = [_APPROXIMATION if self.model.rates else "", estimate.note]
        return estimate._replace(note="; ".join(filter(None, notes)))

    def _of_duration(self, request: DurationRequest) -> _Sized:
        """A passage has no atom, unless it is over at the start."""
        duration = request.duration.duration
        if not duration.keeps_endless:
            message = "a diffusion has no jobs, spells or single firings to follow"
            raise NotCovered.at(duration.span, message, self.model.way_out("use `passage`", "exact"))
        target = request.duration.condition
        regions = self._regions(target, None)
        interval = regions.around(self._start).inside(self._range)
        is_over = bool(regions.stop_at_start(interval))
        if request.kind == "atoms":
            return Estimate(0.0, 0.0, "", values=np.zeros(1)), 0.0
        if request.kind == "atom":
            return _known(float(is_over and request.time == 0))
        if request.kind == "below":
            return self._solve_to_tolerance(Request("reach", target=target, time=request.time))
        if is_over or (request.kind == "density" and (request.time == 0 or "target" not in interval.stops)):
            return _known(0.0)
        if request.kind == "density":
            passage = self._passage(interval)
            regions.check_ends(passage)
            hits = [float(passage.outcome(side) == "target") for side in (0, 1)]
            return self._timed(passage, None, request.time, integrations=-1, ends=hits)
        raise NotCovered.at(duration.span, "the higher moments of a diffusion's passage are not computed")

    def _solve_to_tolerance(self, request: Request) -> _Sized:
        """While the error is too large and some steps of the coefficients were not followed, follow more."""
        while True:
            estimate, size = self._solve_near_start(request)
            wanted = self._tolerance * max(abs(estimate.value), _NEARLY_ZERO * size, _NOTHING)
            if estimate.error <= wanted or self._horizon == _HORIZONS[-1]:
                return estimate, size
            if not any(passage.mesh.has_vague for passage in self._passages.values()):
                return estimate, size
            self._horizon = _HORIZONS[_HORIZONS.index(self._horizon) + 1]
            self._forget_meshes()

    def _check_accuracy(self, estimate: Estimate, size: float) -> None:
        allowed = max(_LOOSEST, self._tolerance) * abs(estimate.value)
        if estimate.error <= max(allowed, _NEARLY_ZERO * size, _NOTHING):
            return
        message = "the diffusion's equations cannot be solved accurately enough for this measure"
        advice = f"the best found is {estimate.value:.3g} with an error of {estimate.error:.2g}"
        if estimate.error < abs(estimate.value) / 10:
            advice += ": loosen --tolerance to accept it"
        raise SolveError.at(None, message, self.model.way_out(advice, "exact or --method simulate"))

    def _forget_meshes(self) -> None:
        self._passages: dict[tuple[Interval, tuple[float, ...]], Passage] = {}
        self._long_runs: dict[Passage, LongRun] = {}
        self._transients: dict[Passage, Transient] = {}
        self._travels: dict[tuple[Passage, float], Travel] = {}

    def _passage(self, interval: Interval, reward: Reward | None = None) -> Passage:
        """A reward that is singular at an end needs a ladder there, and so a mesh of its own."""
        if interval.low == interval.high:
            raise refusal(self.model, "a diffusion needs a range of more than one point")
        ends = [(end, side) for side, end in enumerate((interval.low, interval.high)) if math.isfinite(end)]
        singular = tuple(end for end, side in ends if reward and needs_ladder(reward, end, side))
        if reward and reward.rounds:
            # Far enough out, floats have no fractions left to round.
            singular += (-math.inf, math.inf)
        if (interval, singular) not in self._passages:
            self._passages[interval, singular] = Passage(self.model, interval, self._horizon, singular)
        return self._passages[interval, singular]

    def _regions(self, target: BoundTerm | None, avoid: BoundTerm | None) -> Regions:
        if (target, avoid) not in self._known_regions:
            conditions = [
                TermReward(self.model, each.term, each.constants) if each else None
                for each in (target, avoid)
            ]
            self._known_regions[target, avoid] = Regions(self.model, *conditions)
        return self._known_regions[target, avoid]

    def _solve_near_start(self, request: Request) -> _Sized:
        """A fault in the model does not count if the process cannot get to it in the time."""
        try:
            return self._solve(request, self._range)
        except (SpecError, VarianceFault):
            walls = self._out_of_reach(request.time) if request.time else None
            if walls is None:
                raise
        estimate, size = self._solve(request, walls)
        return estimate._replace(error=estimate.error + _NOTHING * (1 + size)), size

    def _out_of_reach(self, time: float) -> Interval | None:
        """A sound part of the range that the process is all but sure to stay in until a time."""
        start = np.array([self._start])
        drift, variance = (abs(self.model.at(t, start)[0]) for t in (self.model.drift, self.model.variance))
        first_guess = float(drift * time + _REACH_DEVIATIONS * math.sqrt(variance * time))
        for reach in first_guess * _REACH_GROWTH ** np.arange(_REACH_TRIES):
            low = max(self._range.low, self._start - reach)
            high = min(self._range.high, self._start + reach)
            stops = [low > self._range.low, high < self._range.high]
            walls = Interval(low, high, ("avoid" if stops[0] else None, "avoid" if stops[1] else None))
            try:
                left, _ = self._timed(self._passage(walls), None, time, ends=[float(each) for each in stops])
            except SojournError:
                return None
            if left.value + left.error < _NEVER:
                return Interval(low, high)
        return None

    def _solve(self, request: Request, walls: Interval) -> _Sized:
        """For the process that is reflected at the walls."""
        match request.kind:
            case "steady":
                return self._long_run_mean(TermReward.of(self.model, request))
            case "at":
                return self._earned(request, walls, accumulated=False)
            case "total":
                return self._earned(request, walls, accumulated=True)
            case "reach":
                return self._chance(request, walls, reached=True)
            case "survive":
                return self._chance(request, walls, reached=False)
            case "values":
                return self._values(request), 0.0
            case _:
                assert_never(request.kind)

    def _long_run_mean(self, reward: TermReward) -> _Sized:
        passage = self._passage(self._range, reward)
        if passage not in self._long_runs:
            self._long_runs[passage] = LongRun(passage)
        return self._long_runs[passage].mean(reward)

    def _earned(self, request: Request, walls: Interval, accumulated: bool) -> _Sized:
        """A reward's mean at a time, or its total up to a time or a target."""
        regions = self._regions(request.target, request.avoid)
        interval = regions.around(self._start).inside(walls)
        reward = TermReward.of(self.model, request)
        if request.time == 0 and not accumulated:
            return _known(reward.defined_at(self._start))
        if request.time == 0 or (request.target and regions.stop_at_start(interval)):
            return _known(0.0)
        passage = self._passage(interval, reward)
        regions.check_ends(passage)
        if request.time is None:
            return total_until(passage, reward)
        return self._timed(passage, reward, request.time, int(accumulated), beside=request.compared_with)

    def _chance(self, request: Request, walls: Interval, reached: bool) -> _Sized:
        """The chance of reaching the target, or of not reaching it. Neither is found as 1 less the other."""
        if request.start:
            return self._from_later(request, reached)
        regions = self._regions(request.target, request.avoid)
        interval = regions.around(self._start).inside(walls)
        time = request.time
        stop = regions.stop_at_start(interval)
        if stop or time == 0 or "target" not in interval.stops:
            return _known(float((stop == "target") == reached))
        passage = self._passage(interval)
        regions.check_ends(passage)
        hits = [side for side in (0, 1) if passage.takes(side) and passage.outcome(side) == "target"]
        if passage.held_at or not hits:
            return _known(float(not reached), "Feller's test")
        if time is None:
            chances = [passage.chance(side) for side in (0, 1) if (side in hits) == reached]
            value = sum(chance for chance, _ in chances)
            error = sum(error for _, error in chances)
            return Estimate(min(float(value), 1.0), float(error), "scale function"), value
        if reached:
            return _as_chance(self._timed(passage, None, time, ends=[float(side in hits) for side in (0, 1)]))
        one = TermReward(self.model, ONE, self.model.instance.constants)
        return _as_chance(self._timed(passage, one, time, ends=[float(side not in hits) for side in (0, 1)]))

    def _from_later(self, request: Request, reached: bool) -> _Sized:
        """By the Markov property: the mean, at the time `from`, of the chance from there on."""
        from sojourn.runtime.diffusion.transient.later import LaterChance

        first = self._regions(None, request.avoid)
        interval = first.around(self._start)
        if first.stop_at_start(interval):
            return _known(float(not reached))
        rest = None if request.time is None else request.time - request.start
        chance = LaterChance(
            self.model, self._regions(request.target, request.avoid), rest, reached, self._horizon
        )
        passage = self._passage(interval)
        ends = [
            float(not reached) if interval.stops[side] else chance.at(passage.ends[side].position)
            for side in (0, 1)
        ]
        return _as_chance(self._timed(passage, chance, request.start, ends=ends))

    def _timed(
        self,
        passage: Passage,
        reward: Reward | None,
        time: float,
        integrations: int = 0,
        ends: list[float] | None = None,
        beside: float = 0.0,
    ) -> _Sized:
        """The mean reward at a time, or its integral. `ends` are the rewards after absorption at each end."""
        from sojourn.runtime.diffusion.transient.survey import Quantity

        if passage.held_at and reward:
            there = reward_at_end(passage, passage.ends.index(passage.held_at), reward)
            return _known(there * time**integrations)
        transient = self._transient(passage)
        parts = []
        if reward and integrations:
            parts.append((1.0, transient.invert(Quantity(reward, integrations=integrations), time)))
        elif reward:
            parts.append((1.0, self._at_time(passage, reward, time, beside)))
        for side, weight in _absorbed_rewards(passage, reward, ends):
            if weight:
                parts.append((weight, transient.invert(Quantity(None, side, integrations + 1), time, beside)))
        value = sum(weight * part.value for weight, part in parts)
        error = sum(abs(weight) * part.error for weight, part in parts)
        size = sum(abs(weight) * part.size for weight, part in parts)
        return Estimate(value, error, "backward equation by Laplace transform", earns=error > 0), size

    def _transient(self, passage: Passage) -> "Transient":
        from sojourn.runtime.diffusion.transient.inversion import Transient

        if passage not in self._transients:
            self._transients[passage] = Transient(passage, self._tolerance)
        return self._transients[passage]

    def _at_time(self, passage: Passage, reward: Reward, time: float, beside: float) -> "Inverse":
        """The mean reward inside the interval, without the part of the range that the mass has left."""
        from sojourn.runtime.diffusion.transient.survey import Quantity
        from sojourn.runtime.diffusion.transient.travel import Travel

        if (passage, time) not in self._travels:
            self._travels[passage, time] = Travel(passage, time)
        travel = self._travels[passage, time]
        ahead, left_out = travel.ahead(reward)
        inverse = self._transient(passage).invert(Quantity(ahead), time, beside).widened(left_out)
        is_inaccurate = inverse.error > self._tolerance * max(abs(inverse.value), beside)
        overtaken = travel.overtaken(reward) if is_inaccurate else None
        if overtaken:
            shorter, left_out = overtaken
            with contextlib.suppress(SolveError):
                transient = self._transient(self._passage(shorter, reward))
                again = transient.invert(Quantity(reward), time, beside, decayed=True).widened(left_out)
                inverse = min(inverse, again, key=lambda each: each.error)
        return inverse

    def _values(self, request: Request) -> Estimate:
        """The values of a whole state's term. On an infinite range, as far as states are told apart."""
        if not (is_whole(self.model) and request.x):
            return Estimate(0.0, 0.0, "")
        low = max(self._range.low, self._start - MOST_STEPS)
        high = min(self._range.high, self._start + MOST_STEPS)
        values = TermReward(self.model, request.x.term, request.x.constants).values(np.arange(low, high + 1))
        return Estimate(0.0, 0.0, "", values=np.unique(values[np.isfinite(values)]))


def _known(value: float, algorithm: str = "initial state") -> _Sized:
    return Estimate(value, 0.0, algorithm), abs(value)


def _as_chance(sized: _Sized) -> _Sized:
    estimate, size = sized
    return estimate._replace(value=min(max(estimate.value, 0.0), 1.0)), size


def _absorbed_rewards(
    passage: Passage, reward: Reward | None, ends: list[float] | None
) -> Iterator[tuple[int, float]]:
    """Each side that can absorb the process, and the reward from then on. `ends` overrides the latter."""
    for side in (0, 1):
        if not (passage.takes(side) and passage.ends[side].reachable):
            continue
        if ends:
            yield side, ends[side]
        elif reward and not passage.interval.stops[side]:
            yield side, reward_at_end(passage, side, reward)


def stationary_density(model: Coefficients, reach: float = 0.0) -> Density:
    """The long-run density, with the coefficients' steps followed at least this far from the start."""
    interval = Interval(model.instance.low[0], model.instance.high[0])
    with np.errstate(all="ignore"):
        for horizon in _HORIZONS:
            density = LongRun(Passage(model, interval, max(horizon, reach))).density
            if density.error < _NEARLY_ZERO:
                return density
    raise refusal(model, "the density's tail is too heavy to be normalised", "bound the range")
