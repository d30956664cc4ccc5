"""The law of a duration where general clocks race.

Moments come from the marks that fall on it, through the embedded chain. If it begins with an episode, as a
passage does, then its distribution is that of a measure at a time in the followed process.
"""

import functools
import math
from typing import assert_never

import numpy as np

from sojourn.compiler.markov.connectivity import reachable
from sojourn.compiler.markov.process import Reward
from sojourn.grammar.base.diagnostics import SojournError
from sojourn.grammar.base.refusals import NotCovered
from sojourn.runtime.estimate import Estimate
from sojourn.runtime.exact.durations.problem import Cut, DurationProblem
from sojourn.runtime.exact.durations.regenerative.births import BirthRates
from sojourn.runtime.exact.durations.regenerative.ends import DROPPED, ENDLESS, KEPT, LOST, Ends, all_steps
from sojourn.runtime.exact.durations.regenerative.joined import Assembled
from sojourn.runtime.exact.durations.regenerative.marks import marked_moments
from sojourn.runtime.exact.durations.regenerative.sums import Moments
from sojourn.runtime.exact.regenerative.embedding import run_at_once
from sojourn.runtime.exact.semi_markov.kernel import NUDGE, Column
from sojourn.runtime.exact.semi_markov.transient import ALGORITHM, Aspect, Evolution, Reading
from sojourn.runtime.measures.requests import DurationRequest

_MOMENTS = "semi-Markov process, GTH elimination"
_SEARCH = "graph search"
_ENDED, _LASTING, _LASTED, _LOST = range(4)
"""The columns: the weight of those kept by a time, of those that last past it, its integral, and the lost."""
_SOLVER_SHARE = 0.25
"""Of the tolerance. The rest is for the change between rounds and for the cut-offs."""
_SPARE_INDEX = 0.5
"""A power tail must have so much more than a moment needs, or marks could not be made rare enough."""
_LOOSEST = 1e-3
"""A difference with a larger relative error is left to other methods."""


class RaceLaw:
    """A `Law`. Nothing is worked out until it is asked for."""

    def __init__(self, problem: DurationProblem, rates: BirthRates) -> None:
        self._problem = problem
        self._rates = rates
        self._ends = Ends(problem.followed)
        self._born = rates.born.values
        self._at_once = float(self._born[problem.followed.kept])
        """The weight of the durations of length 0."""
        visited = reachable(all_steps(problem.followed), self._born > 0)
        self._open = visited & self._ends.open
        self._outcomes = set(self._ends.outcome[visited & ~self._ends.open].tolist())
        """Those that the graph allows. The supports of the times may yet forbid them."""
        self._keeps_all = DROPPED not in self._outcomes and (
            problem.keeps_endless or ENDLESS not in self._outcomes
        )
        self._known: Moments | None = None

    def estimate(self, requests: list[DurationRequest]) -> list[Cut | SojournError]:
        """The highest orders and the latest times go first, since their work serves the others."""
        answers: dict[DurationRequest, Cut | SojournError] = {}
        times = [request.time for request in requests if request.time]
        for request in sorted(requests, key=lambda each: (-each.order, -each.time)):
            try:
                if request.time:
                    self._evolution.cover(times)
                estimate, lost = self._cut(request)
                error = estimate.error + self._rates.error_in(estimate.value) if estimate.error else 0.0
                answers[request] = Cut(estimate._replace(error=error, note=self._rates.born.note), lost)
            except SojournError as failure:
                answers[request] = failure
        return [answers[request] for request in requests]

    def _cut(self, request: DurationRequest) -> Cut:
        time = request.time
        match request.kind:
            case "moment":
                return self._moment(request.order, self._at_once)
            case "above":
                return self._above(request) if time else self._moment(request.order, 0.0)
            case "below" if time:
                ended = self._read(_ENDED, request, Aspect.VALUE_BEFORE)
                return Cut(ended._replace(value=ended.value + self._at_once), self._lost_by(request))
            case "below":
                return Cut(Estimate(0.0, 0.0, _SEARCH))
            case "density":
                return Cut(self._density(request), self._lost_by(request))
            case "atom":
                return self._atom(request)
            case "atoms":
                times = np.unique(np.append(0.0, self._evolution.jumps(_ENDED, time)[0]))
                return Cut(
                    Estimate(0.0, 0.0, _SEARCH, values=times[np.diff(times, prepend=-1) > NUDGE * times])
                )
            case _:
                assert_never(request.kind)

    def _moment(self, order: int, at_once: float) -> Cut:
        """`at_once` is the weight of the durations of length 0, if they count."""
        endless = self._weight(ENDLESS) if self._problem.keeps_endless else 0.0
        if order and endless:
            return Cut(Estimate(math.inf, 0.0, _SEARCH))
        moments = self._moments(order)
        value = moments.values[order, KEPT] + (0.0 if order else at_once + endless)
        error = moments.errors[order, KEPT] + (moments.errors[0, ENDLESS] if endless else 0.0)
        return Cut(Estimate(float(value), float(error), _MOMENTS), self._weight(LOST))

    def _weight(self, outcome: int) -> float:
        if outcome not in self._outcomes:
            return 0.0
        return float(self._born[self._ends.nodes(outcome)].sum() + self._moments(0).values[0, outcome])

    def _moments(self, order: int) -> Moments:
        if self._known is None or len(self._known.values) <= order:
            self._check_tails(order)
            self._known = marked_moments(self._problem, self._ends, self._rates, order)
        return self._known

    def _check_tails(self, order: int) -> None:
        """Declines unless, in each node, the clocks together have a tail that is light enough."""
        clocks = self._ends.clocks
        indexes = np.zeros(len(self._open))
        for clock in clocks:
            copies = 1 if clock.copies is None else clock.copies[clock.started]
            indexes[clock.started] += copies * clock.law.tail_index
        # The embedded chain of single clocks keeps only the first moments of a power tail.
        least = order + _SPARE_INDEX if run_at_once(clocks) else math.inf
        if (self._open & (indexes > 0) & (indexes < least)).any():
            raise NotCovered.at(None, f"a general time has too heavy a tail for a moment of order {order}")

    def _above(self, request: DurationRequest) -> Cut:
        if self._keeps_all and not request.order:
            return Cut(self._read(_LASTING, request), self._lost_by(request))
        whole, lost = self._moment(request.order, 0.0)
        if whole.value == math.inf:
            return Cut(whole)
        if request.order > int(self._keeps_all):
            raise NotCovered.at(None, "this moment of a duration's tail needs clocks that run one at a time")
        earlier = self._read(_LASTED if request.order else _ENDED, request)
        value, error = whole.value - earlier.value, whole.error + earlier.error
        if error > _LOOSEST * max(value, request.compared_with):
            raise NotCovered.at(None, "this tail of a duration is lost in the rounding of the whole")
        return Cut(Estimate(max(value, 0.0), error, ALGORITHM), lost)

    def _density(self, request: DurationRequest) -> Estimate:
        """From the smaller tail, which has the digits."""
        rough = request._replace(compared_with=float(self._born.sum()))
        has_one_end = self._keeps_all and LOST not in self._outcomes
        if has_one_end and self._read(_LASTING, rough).value < self._read(_ENDED, rough).value:
            falling = self._read(_LASTING, request, Aspect.SLOPE)
            return falling._replace(value=max(-falling.value, 0.0))
        rising = self._read(_ENDED, request, Aspect.SLOPE)
        return rising._replace(value=max(rising.value, 0.0))

    def _atom(self, request: DurationRequest) -> Cut:
        time = request.time
        if not time and all(0 not in clock.law.atoms for clock in self._ends.clocks):
            return Cut(Estimate(self._at_once, self._rates.error_in(self._at_once), _MOMENTS))
        times, weights, round_off = self._evolution.jumps(_ENDED, time)
        weight = float(weights[times >= time * (1 - NUDGE)].sum()) + (0.0 if time else self._at_once)
        return Cut(Estimate(weight, round_off * weight, ALGORITHM), self._lost_by(request))

    def _lost_by(self, request: DurationRequest) -> float:
        if LOST not in self._outcomes:
            return 0.0
        lost = self._read(_LOST, request._replace(compared_with=self._problem.tolerance * self._born.sum()))
        return float(lost.value + lost.error)

    def _read(self, column: int, request: DurationRequest, aspect: Aspect = Aspect.VALUE) -> Estimate:
        (answer,) = self._evolution.estimate([Reading(column, request.time, aspect, request.compared_with)])
        if isinstance(answer, SojournError):
            raise answer
        return answer

    @functools.cached_property
    def _evolution(self) -> Evolution:
        ends = self._ends
        if (self._rates.fresh < self._born)[ends.open].any():
            raise NotCovered.at(None, "this duration can begin while general clocks that race are under way")
        kept = ends.nodes(KEPT)
        chances = [c.firing.flow_into(kept) / np.where(c.speed > 0, c.speed, 1) for c in ends.clocks]
        lasting = Reward((ends.open | (ends.nodes(ENDLESS) & self._problem.keeps_endless)).astype(float), {})
        columns = [
            Column(Reward.of(ends.graph.flow_into(kept), ends.clocks, chances), True),
            Column(lasting, False),
            Column(lasting, True),
            Column(Reward(ends.nodes(LOST).astype(float), {}), False),
        ]
        process = Assembled(ends.graph, ends.clocks, self._born)
        return Evolution(process, columns, _SOLVER_SHARE * self._problem.tolerance)
