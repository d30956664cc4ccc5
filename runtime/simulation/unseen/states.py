"""The allowance for states that the runs never met: the rule of three, times the range of the reward.

What n independent samples never showed has a chance below 3 / n, with 95% confidence (Hanley and
Lippman-Hand (1983)). It can then move a mean by at most 3 span / n, where the span is how far from its mean
the reward could be. For a tangent the reward is sum_i (df/dr_i) x_i, the influence function of its value.
"""

import math
from collections import defaultdict
from dataclasses import dataclass
from typing import assert_never

from sojourn.compiler.analysis.influence import Cone
from sojourn.grammar.base.array_types import Floats
from sojourn.runtime.measures.requests import BoundTerm, Request
from sojourn.runtime.simulation import intervals
from sojourn.runtime.simulation.census import Levels
from sojourn.runtime.simulation.experiment import Experiment
from sojourn.runtime.simulation.intervals import RULE_OF_THREE, Distribution
from sojourn.runtime.simulation.kernel.engine import BATCHES, LEAST_WARM_UP
from sojourn.runtime.simulation.tallying import Sample, Tangent, tally_of
from sojourn.runtime.simulation.unseen import ranges
from sojourn.runtime.simulation.unseen.ranges import Reward

_FEW_EXCURSIONS = 10.0
"""Fewer excursions than this are likely to be short ones, and say little of how long the others last."""
_LONG_SUM = 8
"""Fewer summands may well be at their extremes together, and allowing for that costs little."""

_Slopes = dict[Request, float]
_Events = tuple[int, ...]


@dataclass(frozen=True)
class UnseenInRuns:
    """For long runs, in which successive states are correlated, so that n is an effective sample size."""

    experiment: Experiment
    sample: Sample
    levels: Levels
    cone: Cone
    events: int
    """Those that the runs took."""
    is_delayed: bool
    """Whether each run has one relative phase of its cycles, drawn at random."""

    def allowance(self, tangent: Tangent) -> float:
        """The 95% bound on what unmet states could add to the value."""
        groups: dict[_Events | None, _Slopes] = defaultdict(dict)
        for request, slope in _of_states(tangent).items():
            groups[request.events][request] = slope
        return RULE_OF_THREE * sum(
            self._per_sample(slopes, None) if events is None else self._of_firings(slopes, events)
            for events, slopes in groups.items()
        )

    def samples_in(self, distribution: Distribution, events: _Events | None, share: float) -> float:
        """The effective sample size of a distribution over this share of the time, or of the firings."""
        return min(share * self._most(events), distribution.samples() or share * self.slowest(events))

    def _weights(self, events: _Events | None) -> Floats:
        """By run: the time, or the number of the events' firings."""
        return self.sample.sizes if events is None else self.sample.earned(Request("steady", events=events))

    def _most(self, events: _Events | None) -> float:
        """There are no more independent samples than there are stays, or firings."""
        return float(self.events if events is None else self._weights(events).sum())

    def slowest(self, events: _Events | None) -> float:
        """The sample size if an unmet state lasted as long as the slowest variable takes to change."""
        known = self.levels.samples[list(self.cone.variables)]
        batches = len(self.sample.sizes) * (BATCHES - LEAST_WARM_UP)
        return min(self._most(events), max(batches, min(known[known > 0], default=0.0)))

    def _of_firings(self, slopes: _Slopes, events: _Events) -> float:
        """A rate of earning is a frequency times a mean for each firing, and either may be off."""
        frequency = self.sample.mean(Request("steady", events=events))
        if frequency:
            each_firing = (
                sum(slope * self.sample.mean(request) for request, slope in slopes.items()) / frequency
            )
            return abs(each_firing) * self._of_frequency(events) + frequency * self._per_sample(
                slopes, events
            )
        largest = sum(
            abs(slope) * _size(self.experiment, self.levels, each) for each, slope in slopes.items()
        )
        return largest * self._of_frequency(events)

    def _of_frequency(self, events: _Events) -> float:
        """How far the frequency would move with one more burst of firings."""
        request = Request("steady", events=events)
        frequency = self.sample.mean(request)
        if frequency:
            # The size of a burst is the variance of the count over its mean.
            return max(1 / self.sample.extent, self.sample.standard_error(request) ** 2 / frequency)
        rate = ranges.highest_rate(self.experiment.instance, events, self.levels.box())
        return max(1 / self.sample.extent, rate / self.slowest(None))

    def _per_sample(self, slopes: _Slopes, events: _Events | None) -> float:
        """span / n, for the mean of a reward over time or over the events' firings."""
        weights = self._weights(events)
        earned = {request.x: self.sample.earned(request) for request in slopes if request.x}
        reward = _reward(slopes)
        if not reward:
            return 0.0
        mean = sum(slope * float(earned[x].sum()) for x, slope in reward.items()) / float(weights.sum())
        samples = min(self._samples(x, earned[x], events) for x in ranges.operands_of(reward))
        return self._span(reward, mean, events) / samples

    def _span(self, reward: Reward, mean: float, events: _Events | None) -> float:
        """How far from its mean the reward could be.

        The box of the variables' ranges overstates that for a long sum, such as the jobs at fifty stations,
        since its far corner has them all at their highest at once. Such a sum is treated as a variable is:
        by the range in which it was itself seen, and beyond that by any one summand's whole span.
        """
        span = self._span_in_box(reward, mean, events)
        (x, weight), *others = reward.items()
        summands = ranges.summands_of(x)
        if others or events is not None or not weight or len(summands) < _LONG_SUM:
            return span
        seen = self.levels.reach_of(self.experiment.places[x], mean / weight)
        beyond = max(self._width_in_box(each) * abs(factor) for each, factor in summands.items())
        return min(span, abs(weight) * (seen + beyond))

    def _span_in_box(self, reward: Reward, centre: float, events: _Events | None) -> float:
        instance, box = self.experiment.instance, self.levels.box()
        return ranges.unseen_span(instance, reward, box, centre, self.slowest(events), self.levels.falloff)

    def _width_in_box(self, x: BoundTerm) -> float:
        low, _ = ranges.range_of(x.term, x.constants, self.levels.box())
        return self._span_in_box({x: 1.0}, low, None)

    def _samples(self, x: BoundTerm, earned: Floats, events: _Events | None) -> float:
        """The effective sample size of x: its variance over the squared standard error of its mean."""
        weights = self._weights(events)
        mean = float(earned.sum() / weights.sum())
        span = self._span({x: 1.0}, mean, events)
        place = self.experiment.places[x]
        variance = self.levels.variance_of(place, mean, span, x.term)
        width = self.levels.width_of(place)
        if excess := self.levels.missed_excess(place, mean):
            variance += excess * span
            width = span
        slowest = self.slowest(events)
        if self.is_delayed and not variance:
            slowest = min(slowest, len(weights))
        error = intervals.standard_error(weights, earned)
        samples = intervals.samples_for(variance, error, self._most(events)) or slowest
        return allowing_for_few(samples, slowest, math.sqrt(variance) / (width or span or math.inf))


def allowing_for_few(samples: float, slowest: float, deviation: float) -> float:
    """An effective sample size, lowered towards `slowest` if it rests on few excursions.

    `deviation` is the standard deviation of what was sampled, as a share of its range.
    """
    if samples <= slowest:
        return samples
    excursions = samples * deviation**2
    return float(samples * (slowest / samples) ** math.exp(-excursions / _FEW_EXCURSIONS))


@dataclass(frozen=True)
class UnseenOnPaths:
    """For independent paths from the start."""

    experiment: Experiment
    sample: Sample
    levels: Levels

    def allowance(self, tangent: Tangent) -> float:
        """The 95% bound on what paths of a kind never met could add to the value."""
        by_time: dict[float, _Slopes] = defaultdict(dict)
        shift = 0.0
        for request, slope in _of_states(tangent).items():
            match request.kind:
                case "at":
                    by_time[request.time][request] = slope
                case "reach" | "survive":
                    shift += abs(slope) / self.sample.extent
                case "total" if request.events is not None:
                    shift += abs(slope) * self._of_count(request, request.events)
                case "total":
                    shift += abs(slope) * self._of_total(request)
                case "steady" | "values":
                    raise ValueError(f"paths do not answer a `{request.kind}` request")
                case _:
                    assert_never(request.kind)
        return RULE_OF_THREE * (shift + sum(map(self._at_a_time, by_time.values())))

    def _at_a_time(self, slopes: _Slopes) -> float:
        mean = sum(slope * self.sample.mean(request) for request, slope in slopes.items() if request.x)
        paths = self.sample.extent
        return (
            ranges.unseen_span(self.experiment.instance, _reward(slopes), self.levels.found_at, mean, paths)
            / paths
        )

    def _of_count(self, request: Request, events: _Events) -> float:
        """How far the mean would move with one more burst of firings."""
        mean = self.sample.mean(request)
        one_firing = _size(self.experiment, self.levels, request, self._length(request)) / self.sample.extent
        if mean:
            # The size of a burst is the variance of the count over its mean.
            return max(one_firing, self.sample.standard_error(request) ** 2 / abs(mean))
        rate = ranges.highest_rate(self.experiment.instance, events, self.levels.box(), self._length(request))
        return max(1.0, self._length(request) * rate) * one_firing

    def _of_total(self, request: Request) -> float:
        """A total is a time average times a time, and a long path holds many excursions of the reward."""
        paths, mean, time = self.sample.extent, self.sample.mean(request), self._length(request)
        ending = abs(mean) / paths if request.target else 0.0
        if not request.x or not time:
            return ending
        place = self.experiment.places[request.x]
        level = self.levels.mean_of(place) if request.target else mean / time
        span = ranges.unseen_span(
            self.experiment.instance, {request.x: 1.0}, self.levels.box(), level, paths, None, time
        )
        variance = self.levels.variance_of(place, level, span, request.x.term)
        error = self.sample.standard_error(request) / time
        samples = max(paths, intervals.samples_for(variance, error, self.experiment.events))
        return max(ending, span * time / samples)

    def _length(self, request: Request) -> float:
        """For how long a path typically earns."""
        horizon = tally_of(request).time
        return min(horizon, self.levels.time / self.sample.extent) if request.target else horizon


def _of_states(tangent: Tangent) -> _Slopes:
    return {request: slope for request, slope in tangent.slopes.items() if isinstance(request, Request)}


def _reward(slopes: _Slopes) -> Reward:
    """The part of the influence function that varies with the state."""
    reward: Reward = defaultdict(float)
    for request, slope in slopes.items():
        if request.x:
            reward[request.x] += slope
    return reward


def _size(experiment: Experiment, levels: Levels, request: Request, horizon: float = math.inf) -> float:
    """The most that one firing could earn, near the states that were seen."""
    if request.x is None:
        return 1.0
    return ranges.unseen_span(experiment.instance, {request.x: 1.0}, levels.box(), 0.0, 1.0, None, horizon)
