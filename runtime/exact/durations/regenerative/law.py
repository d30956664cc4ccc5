"""The law of a duration on one finite process with general clocks, and which algorithm answers what."""

import functools
import math
import sys
from dataclasses import replace
from typing import assert_never

import numpy as np

from sojourn.compiler.markov.connectivity import can_reach, reachable
from sojourn.compiler.markov.process import GeneralClock
from sojourn.grammar.base.array_types import Floats
from sojourn.grammar.base.diagnostics import SojournError
from sojourn.grammar.base.refusals import NotCovered
from sojourn.runtime.estimate import Estimate
from sojourn.runtime.exact.durations.phase_type import PhaseTypeLaw
from sojourn.runtime.exact.durations.problem import Cut, DurationProblem, Law
from sojourn.runtime.exact.durations.regenerative.births import BirthRates, birth_rates
from sojourn.runtime.exact.durations.regenerative.constant.law import ConstantLaw, has_constant_clocks
from sojourn.runtime.exact.durations.regenerative.constant.unrolling import unrolled
from sojourn.runtime.exact.durations.regenerative.ends import ENDLESS, KEPT, LOST, Ends, all_steps
from sojourn.runtime.exact.durations.regenerative.fixed import FixedTimes
from sojourn.runtime.exact.durations.regenerative.inversion import Inversion, Value
from sojourn.runtime.exact.durations.regenerative.moments import DEPTHS, MomentSolver, Tables, tables
from sojourn.runtime.exact.durations.regenerative.onset import density_at_zero, density_by_limit
from sojourn.runtime.exact.durations.regenerative.panels import Reach
from sojourn.runtime.exact.durations.regenerative.transform import Kernels, TabledKernels
from sojourn.runtime.exact.durations.regenerative.unsteady.kernel import UnsteadyKernels
from sojourn.runtime.exact.durations.regenerative.unsteady.lumping import lumped
from sojourn.runtime.exact.regenerative.embedding import has_copies, run_at_once
from sojourn.runtime.measures.requests import DurationRequest

_MOMENTS = "Markov regenerative process, GTH elimination"
_INVERSION = "Markov regenerative process, transform inversion"
_FIXED = "Markov regenerative process, sums of constant times"
_SEARCH = "graph search"
_INFINITE = Cut(Estimate(math.inf, 0.0, _SEARCH))
_LOOSEST = 1e-2
"""The relative error that a simulation aims for."""
_UNSEEN = 1e-7
"""An error below this share of all the durations is finer than a simulation can see."""
_ONSET_ERROR = 1e-12
"""Relative. The density at 0 is one quadrature, or a ratio of two small numbers."""


class RegenerativeLaw:
    """A `Law`. Nothing is worked out until it is asked for."""

    def __init__(self, problem: DurationProblem) -> None:
        self._problem = problem

    def estimate(self, requests: list[DurationRequest]) -> list[Cut | SojournError]:
        """One answer for each request."""
        try:
            law = self._law
        except SojournError as failure:
            return [failure] * len(requests)
        return law.estimate(requests)

    @functools.cached_property
    def _law(self) -> Law:
        problem = self._problem if any(map(has_copies, _clocks(self._problem))) else unrolled(self._problem)
        if any(map(run_at_once, _clocks(problem))) and any(c.speed.any() for c in problem.followed.clocks):
            from sojourn.runtime.exact.semi_markov.durations import RaceLaw

            return RaceLaw(problem, birth_rates(problem))
        if not all(clock.is_steady for clock in problem.followed.clocks if clock.speed.any()):
            problem = replace(problem, followed=lumped(problem.followed))
        rates = birth_rates(problem)
        if not any(clock.speed.any() for clock in problem.followed.clocks):
            return PhaseTypeLaw(problem, rates.born)
        ends = Ends(problem.followed)
        renewal = _RenewalLaw(problem, ends, rates, tables(problem, ends, rates))
        if not has_constant_clocks(problem):
            return renewal
        try:
            return _FirstThatCovers(ConstantLaw(problem, rates.lives, _Onward(problem, ends)), renewal)
        except NotCovered as refusal:
            return _Instead(renewal, refusal)


def _clocks(problem: DurationProblem) -> list[list[GeneralClock]]:
    """Those of the followed process, and those of the model if the duration begins in its long run."""
    return [problem.followed.clocks, problem.process.clocks if problem.process else []]


class _Instead:
    """Where the delay equations decline a whole duration, the transform may serve."""

    def __init__(self, renewal: Law, refusal: NotCovered) -> None:
        self._renewal, self._refusal = renewal, refusal

    def estimate(self, requests: list[DurationRequest]) -> list[Cut | SojournError]:
        """If it declines too, the reason is theirs, unless they were never meant to answer."""
        answers = zip(requests, self._renewal.estimate(requests), strict=True)
        return [
            self._refusal if isinstance(answer, NotCovered) and request.kind != "moment" else answer
            for request, answer in answers
        ]


class _FirstThatCovers:
    """Under constant clocks, the transform serves only where the delay equations decline."""

    def __init__(self, constant: Law, renewal: "_RenewalLaw") -> None:
        self._constant, self._renewal = constant, renewal

    def estimate(self, requests: list[DurationRequest]) -> list[Cut | SojournError]:
        """If both decline, the reason is that of the first."""
        timed = [i for i, request in enumerate(requests) if request.kind != "moment"]
        answers = dict(zip(timed, self._constant.estimate([requests[i] for i in timed]), strict=True))
        rest = [i for i in range(len(requests)) if i not in answers or isinstance(answers[i], NotCovered)]
        for i, answer in zip(rest, self._renewal.estimate([requests[i] for i in rest]), strict=True):
            if i not in answers or isinstance(answer, Cut):
                answers[i] = answer
        return [self._with_later_losses(request, answers[i]) for i, request in enumerate(requests)]

    def _with_later_losses(self, request: DurationRequest, answer: Cut | SojournError) -> Cut | SojournError:
        """The delay equations count only what passes a cut-off by the request's time."""
        if request.kind != "above" or isinstance(answer, SojournError):
            return answer
        try:
            return answer._replace(lost=max(answer.lost, self._renewal.weight(LOST)))
        except SojournError as failure:
            return failure


class _Onward:
    """Moments of the durations that begin with new clocks, for any weights by followed node."""

    def __init__(self, problem: DurationProblem, ends: Ends) -> None:
        self._problem, self._ends = problem, ends
        anywhere = self._from(ends.open.astype(float))
        self._tables = tables(anywhere, ends, birth_rates(anywhere))

    def __call__(self, weights: Floats, order: int) -> Cut:
        problem = self._from(weights)
        return _RenewalLaw(problem, self._ends, birth_rates(problem), self._tables).moment(order)

    def _from(self, weights: Floats) -> DurationProblem:
        return replace(self._problem, process=None, followed=replace(self._problem.followed, start=weights))


class _RenewalLaw:
    """Where a general clock runs during the duration."""

    def __init__(self, problem: DurationProblem, ends: Ends, rates: BirthRates, steps: Tables) -> None:
        self._problem, self._ends, self._rates = problem, ends, rates
        self._moments = MomentSolver(problem, ends, rates, steps)
        self._fixed = FixedTimes(problem, ends, rates)
        self._inversion = Inversion(problem, ends, self._moments, self._fixed, self._kernels)
        self._at_once = float(rates.born.values[problem.followed.kept])
        """The weight of the durations of length 0."""
        graph = all_steps(problem.followed)
        self._visited = reachable(graph, rates.born.values > 0)
        self._can_last = bool((self._visited & ends.open & can_reach(graph, ends.nodes(KEPT))).any())
        """Whether one that is kept can end after 0."""
        self._has_endless = problem.keeps_endless and self._can_meet(ENDLESS)

    def estimate(self, requests: list[DurationRequest]) -> list[Cut | SojournError]:
        """The highest orders and the latest times go first, since their work serves the others."""
        answers: dict[int, Cut | SojournError] = {}
        for number in sorted(range(len(requests)), key=lambda i: (-requests[i].order, -requests[i].time)):
            try:
                answers[number] = self._cut(requests[number])
            except SojournError as failure:
                answers[number] = failure
        return [answers[number] for number in range(len(requests))]

    def moment(self, order: int) -> Cut:
        """W[T^k]. Raises a refusal."""
        if self._is_infinite(order):
            return _INFINITE
        at_once = 0.0 if order else self._at_once
        return self._finished(self._moment(order), _MOMENTS, at_once + self.weight(ENDLESS))

    def _is_infinite(self, order: int) -> bool:
        return order > 0 and (self._has_endless or self._moments.is_infinite(order))

    def _cut(self, request: DurationRequest) -> Cut:
        time, order = request.time, request.order
        match request.kind:
            case "moment":
                return self.moment(order)
            case "above" if self._is_infinite(order):
                return _INFINITE
            case "above":
                found = self._with_unborn(request) if time else self._moment(order)
                return self._finished(found, _INVERSION if time else _MOMENTS, self.weight(ENDLESS))
            case "below" if time:
                return self._finished(self._inverted(request), _INVERSION, self._at_once)
            case "below":
                return Cut(Estimate(0.0, 0.0, _SEARCH))
            case "density":
                return self._finished(self._inverted(request) if time else self._onset(), _INVERSION)
            case "atom" if not time:
                lost = float(self._rates.born.values[self._problem.followed.lost])
                return self._finished(Value(0.0, 0.0, lost), self._rates.born.algorithm, self._at_once)
            case "atom":
                atoms = self._fixed.up_to(time)
                weight, error = atoms.summed(atoms.sides(time) == 0)
                if not weight:
                    return Cut(Estimate(0.0, 0.0, _SEARCH))
                return self._finished(Value(weight, error), _FIXED)
            case "atoms":
                return Cut(Estimate(0.0, 0.0, _SEARCH, values=np.append(0.0, self._fixed.up_to(time).times)))
            case _:
                assert_never(request.kind)

    def _moment(self, order: int) -> Value:
        """Over the durations that end after 0."""
        if not self._can_last:
            return Value(0.0, 0.0)
        moments = self._moments.whole(order)
        return Value(float(moments.values[order, KEPT]), float(moments.errors[order, KEPT]))

    def _inverted(self, request: DurationRequest) -> Value:
        """The same durations' part of an answer at a positive time. Declines what a simulation would beat."""
        if not self._can_last:
            return Value(0.0, 0.0)
        time, scale = request.time, self._moment(request.order).value
        if not scale:
            raise NotCovered.at(None, "a duration ends by a chance within a general time that is too small")
        if request.kind == "above":
            found = self._inversion.above(time, request.order, request.compared_with)
        elif request.kind == "below":
            found = self._inversion.below(time, max(request.compared_with, self._at_once))
        else:
            found = self._inversion.density(time, request.compared_with)
            scale /= time
        if not found.error <= max(_LOOSEST * found.value, _UNSEEN * scale):
            cause = "its pulses are too sharp, or the model too large, for the transform to be inverted"
            raise NotCovered.at(None, f"this duration cannot be had accurately at this time: {cause}")
        if found.value <= found.error:
            # It has no digits, and may well be 0.
            return found._replace(value=0.0, error=found.error + max(found.value, 0.0))
        return found

    def _kernels(self, reach: Reach) -> Kernels:
        if self._moments.is_tabled:
            return TabledKernels(self._moments.steps(reach))
        return UnsteadyKernels(self._problem, self._ends, self._rates, reach)

    def _with_unborn(self, request: DurationRequest) -> Value:
        """A tail, with the durations that the tables lose since a long life has reached the cut-off.

        The rest of such a life is long too, so they count as late. Where they are not, the answer is off by
        no more than it would be without them, and the change between cut-offs shows it as well.
        """
        found = self._inverted(request)
        if request.order or not (self._can_last and self._moments.is_tabled):
            return found
        whole, tabled = self._moments.whole(0), self._moments.up_to(0)
        unborn = float(whole.values[0, KEPT] - tabled.values[0, KEPT])
        doubt = float(whole.errors[0, KEPT] + tabled.errors[0, KEPT])
        if unborn <= doubt:
            return found
        return found._replace(value=found.value + unborn, error=found.error + doubt)

    def _onset(self) -> Value:
        if not self._moments.is_tabled:
            return Value(*density_by_limit(self._kernels, self._ends))
        density = density_at_zero(self._ends, self._rates, self._moments.steps(Reach(DEPTHS[0])))
        return Value(density, _ONSET_ERROR * density)

    def _finished(self, found: Value, algorithm: str, besides: float = 0.0) -> Cut:
        """Adds the weight of the durations that are known `besides`, and the error of the births."""
        value = max(found.value, 0.0) + besides
        if math.isinf(value):
            return Cut(Estimate(value, 0.0, algorithm))
        error = found.error + self._rates.error_in(value)
        lost = found.lost if self._can_meet(LOST) else 0.0
        if math.isinf(lost):
            lost = self.weight(LOST)
        # A heavy tail reaches every time, so under it a value that is lost in its error is not 0.
        earns = error > 0 and value <= error and self._inversion.has_heavy_tail
        return Cut(Estimate(value, error, algorithm, self._rates.born.note, earns=earns), lost)

    def weight(self, outcome: int) -> float:
        """Of the durations that are lost, which is a bound; or of those that are endless, if they count."""
        if not (self._has_endless if outcome == ENDLESS else self._can_meet(outcome)):
            return 0.0
        at_once = self._rates.born.values[self._ends.nodes(outcome)].sum()
        moments = self._moments.up_to(0)
        margin = moments.errors[0, outcome] if outcome == LOST else 0.0
        return max(float(at_once + moments.values[0, outcome] + margin), sys.float_info.min)

    def _can_meet(self, outcome: int) -> bool:
        return bool(self._visited[self._ends.nodes(outcome)].any())
