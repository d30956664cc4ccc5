"""The law of a duration in which no general clock runs. It is of phase type (Neuts (1981), chapter 2).

Let a hold the weights with which it begins in each open node, A be the generator among those nodes, and b
their rates of ending so as to be kept. With z[k] = a (-A)^-k,

    the density at t is a exp(A t) b,    and    W[(T - t)^k; T > t] = k! z[k + 1] exp(A t) b.

A moment is the second at t = 0. If every duration is kept, then (-A)^-1 b is all ones, which saves a solve.
Each z[k] is a time spent, and nothing is ever subtracted, so both tails keep their relative digits.
"""

import math
import sys
from collections import defaultdict
from typing import NamedTuple, assert_never

import numpy as np

from sojourn.grammar.base.array_types import Floats
from sojourn.grammar.base.diagnostics import SojournError
from sojourn.runtime.estimate import Estimate
from sojourn.runtime.exact.durations.absorbing import (
    LEAST_RESOLVED,
    SOLVER_SHARE,
    AbsorbingChain,
    End,
    Evolution,
    Reading,
    past_the_largest_number,
    relative_rounding,
)
from sojourn.runtime.exact.durations.births import start_of
from sojourn.runtime.exact.durations.problem import Cut, DurationProblem
from sojourn.runtime.linear.vector import Vector
from sojourn.runtime.measures.requests import DurationRequest

_ZERO = Estimate(0.0, 0.0, "graph search")


class _Timed(NamedTuple):
    """An answer that is read from the evolution of z[`power`]."""

    power: int
    reading: Reading


class PhaseTypeLaw:
    """A `Law`. `start` holds the weights with which durations begin, if they have been found elsewhere."""

    def __init__(self, problem: DurationProblem, start: Vector | None = None) -> None:
        self._tolerance = SOLVER_SHARE * problem.tolerance
        self._problem = problem
        self._keeps_endless = problem.keeps_endless
        weights, possible = start_of(problem, self._tolerance, start)
        self._chain = chain = AbsorbingChain(problem.followed, possible, self._tolerance)
        self._powers = [chain.vector(weights)]
        """The vectors z[k] so far. The first also has the weights that begin in the absorbing nodes."""
        self._evolutions: dict[int, Evolution] = {}
        self._keeps_all = problem.keeps_endless or not chain.visited[End.DROPPED :].any()
        """If so, a duration that is lost counts for as long as it was followed."""

    def estimate(self, requests: list[DurationRequest]) -> list[Cut | SojournError]:
        """One answer for each request. Those at times share their passes."""
        wanted = defaultdict(list)
        for request in requests:
            if timed := self._timed(request):
                wanted[timed.power].append((timed.reading, request.time))
            if request.time and self._can_be_lost(request) and not self._looks_ahead(request):
                wanted[0].append((Reading.LOST, request.time))
        failures: dict[int, SojournError] = {}
        for power, readings in wanted.items():
            try:
                self._evolution(power).prepare(readings)
            except SojournError as failure:
                failures[power] = failure
        answers: list[Cut | SojournError] = []
        for request in requests:
            timed = self._timed(request)
            try:
                answers.append(
                    failures[timed.power] if timed and timed.power in failures else self._cut(request)
                )
            except SojournError as failure:
                answers.append(failure)
        return answers

    def _timed(self, request: DurationRequest) -> _Timed | None:
        """None if the request needs no evolution."""
        if not request.time or not self._can_be_positive(request) or self._is_infinite(request):
            return None
        match request.kind:
            case "below":
                return _Timed(0, Reading.KEPT)
            case "density":
                return _Timed(0, Reading.ENDING)
            case "above":
                return self._above(request.order)
            case "moment" | "atom" | "atoms":
                return None
            case _:
                assert_never(request.kind)

    def _above(self, order: int) -> _Timed:
        return _Timed(order, Reading.GOING_ON) if self._keeps_all else _Timed(order + 1, Reading.ENDING)

    def _is_infinite(self, request: DurationRequest) -> bool:
        return bool(request.order and self._keeps_endless and self._chain.visited[End.ENDLESS])

    def _can_be_positive(self, request: DurationRequest) -> bool:
        """By graph search, which tells a weight that is 0 from one that underflows."""
        chain = self._chain
        ending = chain.readings[Reading.ENDING] > 0
        goes_on = (
            chain.visited[chain.readings[Reading.GOING_ON] > 0].any() if self._keeps_all else ending.any()
        )
        match request.kind:
            case "below":
                return bool(request.time and chain.visited[End.KEPT])
            case "atom":
                return bool(not request.time and chain.possible[End.KEPT])
            case "density":
                return bool(ending.any() if request.time else ending[chain.possible].any())
            case "moment" if request.order == 0:
                return bool(goes_on or chain.possible[End.KEPT])
            case "moment" | "above":
                return bool(goes_on)
            case "atoms":
                return False
            case _:
                assert_never(request.kind)

    def _cut(self, request: DurationRequest) -> Cut:
        if request.kind == "atoms":
            return Cut(_ZERO._replace(values=np.zeros(1)))
        if self._is_infinite(request):
            return Cut(_ZERO._replace(value=math.inf))
        if self._keeps_endless and request.kind == "moment" and request.order == 0:
            return Cut(_ZERO._replace(value=1.0))
        if not self._can_be_positive(request):
            return Cut(_ZERO, self._lost(request))
        timed = self._timed(request)
        if timed:
            estimate = self._evolution(timed.power).read(timed.reading, request.time)
        else:
            estimate = self._at_the_start(request)
        return Cut(self._finished(estimate, request.order), self._lost(request))

    def _at_the_start(self, request: DurationRequest) -> Estimate:
        """An answer at t = 0, or a moment."""
        readings = self._chain.readings
        if request.kind == "atom":
            return self._dot(0, readings[Reading.KEPT])
        if request.kind == "density":
            return self._dot(0, readings[Reading.ENDING])
        power, reading = self._above(request.order)
        lasting = self._dot(power, readings[reading])
        if request.kind == "above" or request.order:
            return lasting
        atom = self._dot(0, readings[Reading.KEPT])
        return lasting._replace(value=lasting.value + atom.value, error=lasting.error + atom.error)

    def _finished(self, estimate: Estimate, order: int) -> Estimate:
        """Adds the factor k!, the rounding of the rates, and the chances that were too small to follow."""
        value = estimate.value
        relative = relative_rounding(self._problem, order, value / (self._weight or 1.0))
        dropped = max(LEAST_RESOLVED * self._weight, sys.float_info.min)
        error = estimate.error + relative * value + (0.0 if order and value else dropped)
        for factor in range(2, order + 1):
            value *= factor
            error *= factor
        if not math.isfinite(value):
            raise past_the_largest_number()
        algorithm = f"phase-type law, {estimate.algorithm}"
        return Estimate(float(value), float(error), algorithm, estimate.note, earns=bool(value <= error))

    @property
    def _weight(self) -> float:
        return float(self._powers[0].values.sum())

    def _can_be_lost(self, request: DurationRequest) -> bool:
        is_no_atom = request.kind == "atoms" or (request.kind == "atom" and request.time > 0)
        return bool(self._chain.visited[End.LOST]) and not is_no_atom

    def _looks_ahead(self, request: DurationRequest) -> bool:
        """Whether the answer depends on what happens after the request's time."""
        return request.kind == "moment" or (request.kind == "above" and self._above(request.order).power > 0)

    def _lost(self, request: DurationRequest) -> float:
        """See `Cut.lost`. A weight that is positive never comes out as 0."""
        chain = self._chain
        if not self._can_be_lost(request):
            return 0.0
        at_once = self._dot(0, chain.readings[Reading.LOST])
        if self._looks_ahead(request):
            later = self._dot(1, chain.reward(Reading.LOSING))
            return max(at_once.value + at_once.error + later.value + later.error, sys.float_info.min)
        if request.time:
            by_then = self._evolution(0).read(Reading.LOST, request.time)
            return max(by_then.value + by_then.error, sys.float_info.min)
        if request.kind == "density" and chain.rates_into(End.LOST)[chain.possible].any():
            # The first step may pass a cut-off and yet end the duration.
            return self._weight
        return float(at_once.value + at_once.error)

    def _dot(self, power: int, reward: Floats) -> Estimate:
        vector = self._power(power)
        value, error = vector.dot(reward)
        return Estimate(value.real, error, vector.algorithm, vector.note)

    def _power(self, power: int) -> Vector:
        while len(self._powers) <= power:
            self._powers.append(self._chain.time_spent(self._powers[-1]))
        return self._powers[power]

    def _evolution(self, power: int) -> Evolution:
        if power not in self._evolutions:
            self._evolutions[power] = Evolution(self._chain, self._power(power), self._tolerance)
        return self._evolutions[power]
