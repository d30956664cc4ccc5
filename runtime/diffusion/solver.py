"""Answers each request by the scale and speed densities or by a transform, on meshes that requests share."""

import logging
import math
from collections.abc import Sequence
from typing import assert_never

import numpy as np

from sojourn.compiler.diffusion.coefficients import Coefficients, VarianceFault, coefficients_of
from sojourn.compiler.ir.instance import Instance
from sojourn.compiler.ir.terms import ONE
from sojourn.grammar.base.diagnostics import SojournError, SolveError, SpecError
from sojourn.runtime.diffusion.durations import of_duration
from sojourn.runtime.diffusion.meshes import HORIZONS, Meshes, Sized, known
from sojourn.runtime.diffusion.panels.functions import MOST_STEPS, TermReward, is_whole
from sojourn.runtime.diffusion.panels.mesh import refusal
from sojourn.runtime.diffusion.scale_speed.density import Density, LongRun
from sojourn.runtime.diffusion.scale_speed.passage import Interval, Passage
from sojourn.runtime.diffusion.scale_speed.totals import total_until
from sojourn.runtime.estimate import Estimate
from sojourn.runtime.measures.requests import DurationRequest, Request
from sojourn.runtime.options import Options

_log = logging.getLogger(__name__)

_APPROXIMATION = "the diffusion is an approximation of the model, and the error given is numerical only"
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


class DiffusionSolver:
    """Long-run measures by the speed density, passages by the scale function, the rest by transforms."""

    def __init__(self, instance: Instance, options: Options) -> None:
        self.model = coefficients_of(instance)
        self._tolerance = options.numerical_tolerance
        self._range = Interval(instance.low[0], instance.high[0])
        self._start = instance.initial[0]
        span = self._range.high - self._range.low
        self.states = int(span) + 1 if is_whole(self.model) and math.isfinite(span) else None
        self._meshes = Meshes(self.model, self._tolerance)

    def estimate(self, requests: Sequence[Request | DurationRequest]) -> list[Estimate | SojournError]:
        """One answer for each request. A fault in the drift or variance of a long run is raised."""
        with np.errstate(all="ignore"):
            if any(request.kind == "steady" for request in requests):
                self._meshes.passage(self._range)
            return [self._answer(request) for request in requests]

    def _answer(self, request: Request | DurationRequest) -> Estimate | SojournError:
        try:
            if request.kind == "values":
                return self._values(request)
            estimate, size = self._solve_to_tolerance(request)
            self._check_accuracy(estimate, max(size, request.compared_with))
        except SojournError as error:
            return error
        _log.debug("diffusion: %s by %s", request.kind, estimate.algorithm)
        notes = [_APPROXIMATION if self.model.rates else "", estimate.note]
        return estimate._replace(note="; ".join(filter(None, notes)))

    def _solve_to_tolerance(self, request: Request | DurationRequest) -> Sized:
        """While the error is too large and some steps of the coefficients were not followed, follow more."""
        while True:
            estimate, size = self._solve_near_start(request)
            wanted = self._tolerance * max(abs(estimate.value), _NEARLY_ZERO * size, _NOTHING)
            if estimate.error <= wanted or not self._meshes.look_further():
                return estimate, size

    def _check_accuracy(self, estimate: Estimate, size: float) -> None:
        allowed = max(_LOOSEST, self._tolerance) * abs(estimate.value)
        if estimate.error <= max(allowed, _NEARLY_ZERO * size, _NOTHING):
            return
        message = "the diffusion's equations cannot be solved accurately enough for this measure"
        advice = f"the best found is {estimate.value:.3g} with an error of {estimate.error:.2g}"
        if estimate.error < abs(estimate.value) / 10:
            advice += ": loosen --tolerance to accept it"
        raise SolveError.at(None, message, self.model.way_out(advice, "exact or --method simulate"))

    def _solve_near_start(self, request: Request | DurationRequest) -> Sized:
        """A fault in the model does not count if the process cannot get to it in the time."""
        try:
            return self._solve(request, self._range)
        except (SpecError, VarianceFault):
            deadline = None if request.kind == "above" else request.time
            walls = self._out_of_reach(deadline) if deadline else None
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
                left, _ = self._meshes.timed(
                    self._meshes.passage(walls), None, time, ends=[float(each) for each in stops]
                )
            except SojournError:
                return None
            if left.value + left.error < _NEVER:
                return Interval(low, high)
        return None

    def _solve(self, request: Request | DurationRequest, walls: Interval) -> Sized:
        """For the process that is reflected at the walls."""
        if isinstance(request, DurationRequest):
            return of_duration(self._meshes, request, walls)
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

    def _long_run_mean(self, reward: TermReward) -> Sized:
        return self._meshes.long_run(self._meshes.passage(self._range, reward)).mean(reward)

    def _earned(self, request: Request, walls: Interval, accumulated: bool) -> Sized:
        """A reward's mean at a time, or its total up to a time or a target."""
        regions = self._meshes.regions(request.target, request.avoid)
        interval = regions.around(self._start).inside(walls)
        reward = TermReward.of(self.model, request)
        if request.time == 0 and not accumulated:
            return known(reward.defined_at(self._start))
        if request.time == 0 or (request.target and regions.stop_at_start(interval)):
            return known(0.0)
        passage = self._meshes.passage(interval, reward)
        regions.check_ends(passage)
        if request.time is None:
            return total_until(passage, reward)
        return self._meshes.timed(
            passage, reward, request.time, int(accumulated), beside=request.compared_with
        )

    def _chance(self, request: Request, walls: Interval, reached: bool) -> Sized:
        """The chance of reaching the target, or of not reaching it. Neither is found as 1 less the other."""
        if request.start:
            return self._from_later(request, reached)
        regions = self._meshes.regions(request.target, request.avoid)
        interval = regions.around(self._start).inside(walls)
        time = request.time
        stop = regions.stop_at_start(interval)
        if stop or time == 0 or "target" not in interval.stops:
            return known(float((stop == "target") == reached))
        passage = self._meshes.passage(interval)
        regions.check_ends(passage)
        hits = passage.hits()
        if not hits:
            return known(float(not reached), "Feller's test")
        if time is None:
            chances = [passage.chance(side) for side in (0, 1) if (side in hits) == reached]
            value = sum(chance for chance, _ in chances)
            error = sum(error for _, error in chances)
            return Estimate(min(float(value), 1.0), float(error), "scale function"), value
        if reached:
            return _as_chance(
                self._meshes.timed(passage, None, time, ends=[float(side in hits) for side in (0, 1)])
            )
        one = TermReward(self.model, ONE, self.model.instance.constants)
        return _as_chance(
            self._meshes.timed(passage, one, time, ends=[float(side not in hits) for side in (0, 1)])
        )

    def _from_later(self, request: Request, reached: bool) -> Sized:
        """By the Markov property: the mean, at the time `from`, of the chance from there on."""
        from sojourn.runtime.diffusion.transient.later import LaterChance

        first = self._meshes.regions(None, request.avoid)
        interval = first.around(self._start)
        if first.stop_at_start(interval):
            return known(float(not reached))
        rest = None if request.time is None else request.time - request.start
        chance = LaterChance(
            self.model,
            self._meshes.regions(request.target, request.avoid),
            rest,
            reached,
            self._meshes.horizon,
        )
        passage = self._meshes.passage(interval)
        ends = [
            float(not reached) if interval.stops[side] else chance.at(passage.ends[side].position)
            for side in (0, 1)
        ]
        return _as_chance(self._meshes.timed(passage, chance, request.start, ends=ends))

    def _values(self, request: Request) -> Estimate:
        """The values of a whole state's term. On an infinite range, as far as states are told apart."""
        if not (is_whole(self.model) and request.x):
            return Estimate(0.0, 0.0, "")
        low = max(self._range.low, self._start - MOST_STEPS)
        high = min(self._range.high, self._start + MOST_STEPS)
        values = TermReward(self.model, request.x.term, request.x.constants).values(np.arange(low, high + 1))
        return Estimate(0.0, 0.0, "", values=np.unique(values[np.isfinite(values)]))


def _as_chance(sized: Sized) -> Sized:
    estimate, size = sized
    return estimate._replace(value=min(max(estimate.value, 0.0), 1.0)), size


def stationary_density(model: Coefficients, reach: float = 0.0) -> Density:
    """The long-run density, with the coefficients' steps followed at least this far from the start."""
    interval = Interval(model.instance.low[0], model.instance.high[0])
    with np.errstate(all="ignore"):
        for horizon in HORIZONS:
            density = LongRun(Passage(model, interval, max(horizon, reach))).density
            if density.error < _NEARLY_ZERO:
                return density
    raise refusal(model, "the density's tail is too heavy to be normalised", "bound the range")
