"""Terminating simulation, for requests that look at the process from its start.

Each run adds up many independent paths, and a round adds further paths to each run.
"""

import math
import sys
from collections import defaultdict

import numpy as np

from sojourn.compiler.ir.instance import Instance
from sojourn.runtime.estimate import Estimate
from sojourn.runtime.measures.requests import (
    BoundQuery,
    LengthQuantileRequest,
    LengthRequest,
    LinearRequest,
    SampledRequest,
)
from sojourn.runtime.options import Options
from sojourn.runtime.simulation import intervals
from sojourn.runtime.simulation.census import Census, Levels
from sojourn.runtime.simulation.intervals import ALGORITHM
from sojourn.runtime.simulation.job import Outcome
from sojourn.runtime.simulation.kernel import engine
from sojourn.runtime.simulation.kernel.tallies import COUNT, LENGTH, TOTAL
from sojourn.runtime.simulation.study import RUNS, AnyQuantile, Study, Wanted, nothing_counted
from sojourn.runtime.simulation.tally import Tally
from sojourn.runtime.simulation.tallying import Sample, Tangent, is_long_run, tally_of
from sojourn.runtime.simulation.unseen import ranges
from sojourn.runtime.simulation.unseen.doubts import Quantile, Reading, Summary
from sojourn.runtime.simulation.unseen.probes import Effect, PathProber
from sojourn.runtime.simulation.unseen.states import UnseenOnPaths

_PILOT_PATHS = 8
"""In each run of the first round."""
_USABLE_SHARE = 0.8
"""Of the events left. The cost of a round is a forecast, and a round that meets the cap is lost."""
_LEAST_ADDITION = 4
"""A round is worth doing if it adds more than one path for this many."""
_HORIZON_RATIO = 16.0
"""Horizons further apart get paths of their own: what is common within one may be rare within the other."""
_FIRST_KEY = 3
"""Streams with a lower first number are those of the longest paths and of the long runs."""
_CERTAIN = "nothing is random, so one path gives the answer"


def path_studies(instance: Instance, wanted: Wanted, options: Options, earlier: int) -> list[Study]:
    """One study for each group of similar horizons, the longest first, after so many earlier ones."""
    asked = [(query, request) for query, requests in wanted.items() for request in requests]
    groups: dict[float, Wanted] = defaultdict(dict)
    longest = math.inf
    for query, request in sorted(asked, key=lambda pair: -_horizon(pair[1])):
        if 0 < _horizon(request) < longest / _HORIZON_RATIO:
            longest = _horizon(request)
        groups[longest].setdefault(query, []).append(request)
    every = [tally_of(request) for _, request in asked]
    return [
        Paths(instance, group, options, every, _FIRST_KEY + number if number else 0)
        for number, group in enumerate(groups.values(), earlier)
    ]


class Paths(Study):
    """Paths that go on for as long as any of their tallies needs."""

    def __init__(
        self, instance: Instance, wanted: Wanted, options: Options, others: list[Tally], key: int
    ) -> None:
        super().__init__(instance, wanted, options, others)
        self._key = key
        """The first number of the keys of its random streams."""
        self._longest = max(tally.time for tally in self.experiment.tallies)
        self._by_round: list[list[Outcome]] = []
        self._added: list[int] = []
        """By round: the paths that it added to each run."""
        self._is_certain = False
        """Whether a path draws no random number, and so is the only one that there is."""

    def suits(self, request: SampledRequest) -> bool:
        """Those with a horizon of about the same length do."""
        low, high = self._longest / _HORIZON_RATIO, self._longest * _HORIZON_RATIO
        return not is_long_run(request) and low <= _horizon(request) <= high

    def extend(self, factor: float, events: int) -> bool:
        if self._is_certain:
            return False
        so_far = sum(self._added)
        if self.rounds:
            paths = int(so_far * min(factor - 1, _USABLE_SHARE * events / self.experiment.events))
        else:
            first = self._one_path(events)
            if self._is_certain:
                return False
            events -= first.events
            paths = min(_PILOT_PATHS, events // (2 * RUNS * first.events))
        outcomes = self._run(self.rounds, paths, events) if paths > so_far // _LEAST_ADDITION else None
        if outcomes is None:
            if not self.rounds:
                self.refuse(self.past_cap("the paths did not end"))
            return False
        self._by_round.append(outcomes)
        self._added.append(paths)
        self.finish_round(outcomes)
        self._add_up()
        return True

    def repeat(self) -> None:
        events = self.experiment.options.max_events
        if self._is_certain:
            self._one_path(events)
            if not self._is_certain:
                # The new tallies take the path on to where it is random.
                self.extend(0.0, events)
            return
        rounds = [self._run(number, paths, events) for number, paths in enumerate(self._added)]
        self._by_round = [outcomes for outcomes in rounds if outcomes]
        if not rounds or not all(rounds):
            self.refuse(self.past_cap("the paths did not end"))
            return
        self.outcomes = self._by_round[-1]
        self._add_up()

    def _one_path(self, events: int) -> Outcome:
        """Run a first path, which shows what one costs, and keep it if it is the only one."""
        [path] = self.experiment.run((self._key,), 1, 0.0, 1, max(1, events))
        self._is_certain = path.status == engine.FINISHED and not path.is_random
        if self._is_certain:
            self.outcomes = [path]
            self.take_sample(Sample(f"paths {self._key}", path.sums[:1].T, 1.0, self.positions()), [[path]])
            self._levels = Levels(self.experiment.census([path]))
        return path

    def _run(self, number: int, paths: int, events: int) -> list[Outcome] | None:
        """The round with this number; None if its paths did not end within the events."""
        outcomes = self.experiment.run((self._key, number), RUNS, 0.0, paths, max(1, events // RUNS))
        return outcomes if all(outcome.status == engine.FINISHED for outcome in outcomes) else None

    def _add_up(self) -> None:
        by_round = np.array([[each.sums[0] for each in outcomes] for outcomes in self._by_round])
        with np.errstate(invalid="ignore"):
            sums = by_round.sum(axis=0).T
        sample = Sample(f"paths {self._key}", sums, float(sum(self._added)), self.positions())
        self.take_sample(sample, [list(run) for run in zip(*self._by_round, strict=True)])
        self._levels = Levels(self._census())

    def _census(self) -> Census:
        return self.experiment.census([each for outcomes in reversed(self._by_round) for each in outcomes])

    def read_tangent(self, query: BoundQuery, tangent: Tangent) -> Reading:
        finite = {
            each: slope for each, slope in tangent.slopes.items() if math.isfinite(self.sample.mean(each))
        }
        if not math.isfinite(tangent.value):
            note = "a path was seen that never ends" if len(finite) < len(tangent.slopes) else ""
            return Estimate(tangent.value, 0.0, ALGORITHM, note)
        # An infinite total is known for certain, so it adds no error to a value that is finite.
        tangent = tangent._replace(slopes=finite)
        if self._is_certain:
            error = sum(abs(slope) * self._rounding(request) for request, slope in finite.items())
            return Estimate(tangent.value, error, ALGORITHM, _CERTAIN)
        if query.of_duration:
            typical = self._levels.time / self.sample.extent
            unseen = self.durations.unseen(query.of_duration.duration).on_paths(tangent, typical)
        else:
            unseen = UnseenOnPaths(self.experiment, self.sample, self._levels).allowance(tangent)
        interval, gradient = self.sample.interval(tangent), self.sample.gradient(tangent)
        return Summary(interval, gradient, unseen, self._total(tangent), tangent.bias)

    def _total(self, tangent: Tangent) -> int | None:
        """The position of the tally, if the value is just a sum that a path without end can make infinite."""
        match list(tangent.slopes.items()):
            case [(request, 1.0)] if tally_of(request).kind in (TOTAL, COUNT, LENGTH):
                return self.sample.positions[tally_of(request)]
        return None

    def _rounding(self, request: LinearRequest) -> float:
        """On the only path. Each stay is a difference of two rounded times, added with one more rounding."""
        if isinstance(request, LengthRequest):
            return self._precision * abs(self.sample.mean(request))
        if tally_of(request).kind != TOTAL:
            return 0.0
        [path] = self.outcomes
        time = min(path.time, _horizon(request))
        if self.experiment.varying and _horizon(request) < math.inf:
            time = _horizon(request)
        x, box = request.x, self._levels.box()
        ends = ranges.range_of(x.term, x.constants, box, None, time) if x else (1.0,)
        return self._precision * (abs(self.sample.mean(request)) + time * max(map(abs, ends)))

    @property
    def _precision(self) -> float:
        """The relative error of a sum along the only path."""
        [path] = self.outcomes
        return sys.float_info.epsilon * path.events + path.imprecision

    def read_quantile(self, query: BoundQuery, request: AnyQuantile) -> Reading:
        position = self.sample.positions[tally_of(request)]
        if self._is_certain and self.outcomes[0].histograms[position].size:
            value = float(self.outcomes[0].histograms[position][0, 0])
            is_sum = isinstance(request, LengthQuantileRequest) and math.isfinite(value)
            rounding = self._precision * abs(value) if is_sum else 0.0
            return Estimate(value, rounding, ALGORITHM, _CERTAIN)
        if isinstance(request, LengthQuantileRequest):
            return self.durations.quantile(request, None)
        by_run = zip(*self._by_round, strict=True)
        histograms = [np.hstack([each.histograms[position] for each in run]) for run in by_run]
        paths = float(sum(histogram[1].sum() for histogram in histograms))
        if not paths:
            return nothing_counted(query)
        ends = ranges.whole_range(self.instance, request.x.term, request.x.constants)
        return Quantile(intervals.distribution_of(histograms), request.level, ends, paths, paths)

    def find_effects(self) -> list[Effect]:
        typical = self._levels.time / self.sample.extent
        return PathProber(self.experiment, self.cone(), self._census(), self._longest, typical).all_effects()

    def room_to_grow(self) -> float:
        return self.experiment.options.max_events / self.experiment.events


def _horizon(request: SampledRequest) -> float:
    return tally_of(request).time
