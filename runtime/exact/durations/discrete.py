"""The law of a duration that is counted in slots. It is of discrete phase type (Neuts (1981), chapter 2).

Let a hold the weights with which it begins in each open node, P the chances of a slot among those nodes, and
b their chances of ending so as to be kept. With N = (I - P)^-1, W[T = k + 1] is a P^k b, and

    W[choose(T - k - 1, j); T > k] = a (P N)^j N P^k b.

Newton's series gives a power of T - t as a sum of these binomial coefficients, with no negative factor. So
nothing is subtracted, and both tails keep their digits. If every duration is kept, then N b is all ones.
"""

import itertools
import math
import sys
from collections import defaultdict
from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple, assert_never

from sojourn.compiler.ir import operators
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
from sojourn.runtime.exact.slots.powers import Powers, stochastic
from sojourn.runtime.linear.sums import sums_by_index
from sojourn.runtime.linear.vector import EPSILON, Vector
from sojourn.runtime.measures.requests import DurationRequest

_ZERO = Estimate(0.0, 0.0, "graph search")


class _Origin(NamedTuple):
    """The vector a (P N)^order, times N once more if it `looks_ahead` to how the durations end."""

    order: int = 0
    looks_ahead: bool = False


class _Part(NamedTuple):
    """A multiple of what is read from a vector so many slots on."""

    origin: _Origin
    reading: Reading
    slots: float
    factor: float = 1.0


class DiscreteLaw:
    """A `Law`, for a process whose every step is a slot."""

    def __init__(self, problem: DurationProblem) -> None:
        self._tolerance = SOLVER_SHARE * problem.tolerance
        self._problem = problem
        weights, possible = start_of(problem, self._tolerance)
        self._chain = chain = AbsorbingChain(problem.followed, possible, self._tolerance)
        start = chain.vector(weights)
        self._vectors = {_Origin(): start}
        self._evolutions: dict[_Origin, Evolution] = {}
        self._keeps_all = problem.keeps_endless or not chain.visited[End.DROPPED :].any()
        """If so, a duration that is lost counts for as long as it was followed."""
        self._weight = float(start.values.sum())
        least = max(LEAST_RESOLVED * self._weight, sys.float_info.min)
        self._unresolved = least if (start.values[chain.possible] < least).any() else 0.0

    def estimate(self, requests: list[DurationRequest]) -> list[Cut | SojournError]:
        """One answer for each request. Those that read one vector share its steps."""
        wanted = defaultdict(list)
        for request in requests:
            for part in (*self._parts(request), *self._lost_parts(request)):
                if part.slots:
                    wanted[part.origin].append((part.reading, part.slots))
        failures: dict[_Origin, SojournError] = {}
        for origin, readings in wanted.items():
            try:
                self._evolution(origin).prepare(readings)
            except SojournError as failure:
                failures[origin] = failure
        answers: list[Cut | SojournError] = []
        for request in requests:
            failed = [
                failures[part.origin]
                for part in self._parts(request)
                if part.slots and part.origin in failures
            ]
            try:
                answers.append(failed[0] if failed else self._cut(request))
            except SojournError as failure:
                answers.append(failure)
        return answers

    def _parts(self, request: DurationRequest) -> list[_Part]:
        """What adds up to the answer."""
        slots = operators.floor(request.time)
        at_once = _Part(_Origin(), Reading.KEPT, 0)
        match request.kind:
            case "below":
                return [at_once._replace(slots=operators.ceil(request.time) - 1)] if request.time else []
            case "atom" if not request.time:
                return [at_once]
            case "atom":
                return (
                    [_Part(_Origin(), Reading.ENDING, slots - 1)]
                    if operators.close(request.time, slots)
                    else []
                )
            case "moment" if not request.order:
                return [at_once, *self._excess(request)]
            case "moment" | "above":
                return self._excess(request)
            case "density" | "atoms":
                raise ValueError("these need no law")
            case _:
                assert_never(request.kind)

    def _excess(self, request: DurationRequest) -> list[_Part]:
        """W[(T - t)^order; T > t]."""
        if self._is_infinite(request):
            return []
        slots = operators.floor(request.time)
        least = 1 - Fraction(max(request.time - slots, 0.0))
        reading = Reading.GOING_ON if self._keeps_all else Reading.ENDING
        return [
            _Part(_Origin(order, not self._keeps_all), reading, slots, factor)
            for order, factor in enumerate(_differences(least, request.order))
        ]

    def _is_infinite(self, request: DurationRequest) -> bool:
        return bool(request.order and self._problem.keeps_endless and self._chain.visited[End.ENDLESS])

    def _lost_parts(self, request: DurationRequest) -> list[_Part]:
        """What adds up to `Cut.lost`."""
        if not self._chain.visited[End.LOST]:
            return []
        if request.kind == "moment" or any(part.origin != _Origin() for part in self._parts(request)):
            return [_Part(_Origin(), Reading.LOST, 0), _Part(_Origin(looks_ahead=True), Reading.LOSING, 0)]
        return [_Part(_Origin(), Reading.LOST, operators.floor(request.time))]

    def _cut(self, request: DurationRequest) -> Cut:
        if self._is_infinite(request):
            return Cut(_ZERO._replace(value=math.inf))
        if self._problem.keeps_endless and request.kind == "moment" and request.order == 0:
            return Cut(_ZERO._replace(value=1.0))
        total, lost = self._sum(self._parts(request)), self._sum(self._lost_parts(request))
        if not math.isfinite(total.value):
            raise past_the_largest_number()
        relative = relative_rounding(self._problem, request.order, total.value / (self._weight or 1.0))
        error = total.error + relative * total.value + self._unresolved
        algorithm = f"discrete phase-type law, {total.algorithm}"
        estimate = Estimate(total.value, error, algorithm, total.note, earns=0 < total.value <= error)
        may_be_lost_later = self._chain.visited[End.LOST] and len(self._lost_parts(request)) > 1
        return Cut(estimate, max(lost.value + lost.error, sys.float_info.min if may_be_lost_later else 0.0))

    def _sum(self, parts: list[_Part]) -> Estimate:
        terms = [(self._read(part), part.factor) for part in parts]
        value = math.fsum(factor * each.value for each, factor in terms)
        error = math.fsum(factor * each.error for each, factor in terms)
        return (terms[-1][0] if terms else _ZERO)._replace(value=value, error=error)

    def _read(self, part: _Part) -> Estimate:
        if part.slots:
            return self._evolution(part.origin).read(part.reading, part.slots)
        vector = self._vector(part.origin)
        value, error = vector.dot(self._chain.reward(part.reading))
        return Estimate(value.real, error, vector.algorithm, vector.note)

    def _vector(self, origin: _Origin) -> Vector:
        if origin not in self._vectors:
            if origin.looks_ahead:
                earlier = self._vector(_Origin(origin.order))
            else:
                earlier = self._one_slot_on(self._vector(_Origin(origin.order - 1)))
            self._vectors[origin] = self._chain.time_spent(earlier)
        return self._vectors[origin]

    def _one_slot_on(self, vector: Vector) -> Vector:
        """x P."""
        graph, _ = stochastic(self._chain.graph)

        def moved(values: Floats) -> Floats:
            return (
                sums_by_index(graph.targets, values[graph.sources()] * graph.weights, graph.size)
                * self._chain.open
            )

        absolute = None if vector.absolute is None else moved(vector.absolute)
        return replace(
            vector, values=moved(vector.values), relative=vector.relative + 2 * EPSILON, absolute=absolute
        )

    def _evolution(self, origin: _Origin) -> Evolution:
        if origin not in self._evolutions:
            self._evolutions[origin] = Evolution(self._chain, self._vector(origin), self._tolerance, Powers)
        return self._evolutions[origin]


def _differences(least: Fraction, order: int) -> list[float]:
    """The factors of choose(m, j) in (m + least)^order, for j from 0: its forward differences at m = 0."""
    values = [(least + m) ** order for m in range(order + 1)]
    factors = []
    while values:
        factors.append(float(values[0]))
        values = [after - before for before, after in itertools.pairwise(values)]
    return factors
