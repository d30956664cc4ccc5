"""Steady-state simulation by replication and deletion (Law (2015), section 9.5).

The runs are independent and all begin at the start, so several closed classes are weighed rightly. A warm-up
is dropped from each. A round starts longer runs afresh or, once they are amply long, adds more of them.

Only what can affect an open query has to settle. A variable that rises for ever refuses the queries whose
cone of influence holds it, and the others go on without it.
"""

import logging
import math

import numpy as np

from sojourn.compiler.analysis.influence import Cone
from sojourn.compiler.ir.instance import Instance
from sojourn.compiler.ir.terms import Term
from sojourn.grammar.base.array_types import Floats
from sojourn.grammar.base.diagnostics import SojournError, SolveError
from sojourn.runtime.estimate import Estimate
from sojourn.runtime.measures.requests import (
    BoundQuery,
    BoundTerm,
    LengthQuantileRequest,
    LengthRequest,
    QuantileRequest,
    Request,
    SampledRequest,
    unstable,
)
from sojourn.runtime.options import Options
from sojourn.runtime.simulation import intervals, steadiness
from sojourn.runtime.simulation.census import Levels
from sojourn.runtime.simulation.job import ENDLESS_HORIZON, Outcome
from sojourn.runtime.simulation.kernel import engine
from sojourn.runtime.simulation.kernel.engine import BATCHES
from sojourn.runtime.simulation.kernel.tallies import TIME_AVERAGE
from sojourn.runtime.simulation.study import RUNS, AnyQuantile, Study, Wanted, nothing_counted
from sojourn.runtime.simulation.tally import Tally
from sojourn.runtime.simulation.tallying import Sample, Tangent, is_long_run, tally_of
from sojourn.runtime.simulation.unseen import far_states, instability, ranges
from sojourn.runtime.simulation.unseen.cycles import Cycles
from sojourn.runtime.simulation.unseen.dephasing import Dephasing
from sojourn.runtime.simulation.unseen.doubts import Quantile, Reading, Summary
from sojourn.runtime.simulation.unseen.probes import Effect
from sojourn.runtime.simulation.unseen.regimes import RunProber, recurs
from sojourn.runtime.simulation.unseen.states import UnseenInRuns

_log = logging.getLogger(__name__)

_PILOT_KEY, _ROUND_KEY = 1, 2
"""The first numbers of the keys of the random streams."""
_PERIOD_KEY = 2**20 + 3
"""That of the run through one period, which no probe has either."""
_FEWEST_RUNS, _PERIOD_SHARE = 8, 0.6
"""For a long period. The first starts empty and may be the cheapest, so this share of the cap is planned."""
_PILOT_RUNS, _PILOT_EVENTS = 8, 2000
"""The first horizon is the median time that so many events take."""
_PAST_ABSORPTION = 4
"""An absorbed pilot's time is taken this many times over, so that the warm-up holds the transient."""
_USABLE_SHARE = 0.9
"""Of the events left. The cost of a round is a forecast, and a round that meets the cap is lost."""
_LEAST_GAIN = 1.5
"""A round replaces the one before, so it is worth doing only if it is this many times larger."""
_MOST_ROUNDS, _MOST_RUNS = 60, 16_384
"""Absorbed runs cost no more for being longer, so the cap on events alone would not end the rounds."""
_UNSETTLED_GROWTH = 4.0
"""The least by which runs that are still drifting are lengthened."""
_TRIAL_GROWTH = 3.0
"""Runs that differ may be in different closed classes. A short round shows whether they still differ."""
_PHASE_RUNS = 256
"""Each run with delayed cycles has one relative phase, and what matters may happen at few of them."""
_AMPLE_SAMPLES = 32
"""Effective samples in a run. The least warm-up is then 8 relaxation times, so no bias is left to lower."""
_MOST_POOLED = 256
"""Beyond this many runs, the cost of starting each one would begin to show."""
_MOST_SKETCHED, _MOST_SKETCHED_RUNS = 64, 1024
"""In place of `_MOST_POOLED` and `_MOST_RUNS`, for runs that each keep a sketch of up to 300 kB."""
_POOLED_SPARE, _LEAST_ADDED = 1.1, 1.25
"""Added runs waste nothing, so they aim only a little past the need, and may be few."""
_LEAST_RISE = 0.1
"""A variable is rising if it owes this share of its mean to the last lengthening of the runs."""
_VARIABLE_DRIFT = 5.0
"""Standard errors by which a variable's halves may differ: more than a tally's, as there can be many."""


class LongRuns(Study):
    """The runs that answer all long-run requests."""

    def __init__(self, instance: Instance, wanted: Wanted, options: Options) -> None:
        self._level_tallies = {
            variable: Tally(
                TIME_AVERAGE, BoundTerm(Term("var", kind="int", value=variable), (), instance.constants)
            )
            for variable in instance.unbounded
        }
        super().__init__(instance, wanted, options, [])
        self._horizon = 0.0
        self._lengthening = 1.0
        """The last round's horizon over that of the one before."""
        self._warm_up = 0
        self._drifting_variables: set[int] = set()
        self._drifting_cones: set[Cone] = set()
        """Those of the queries with a tally that drifts."""
        self._apart = 0
        """For how many rounds the runs have differed by more than their own batches explain."""
        self._means: list[dict[int, Floats]] = []
        """By round, unbounded variable and run."""
        self._blocks: list[tuple[int, int]] = []
        """The rounds that make up the present runs: the number of each, and how many runs it added."""
        self._dephasing: Dephasing | None = None
        self._delayed: list[frozenset[int]] = []
        """The cycles that start after random delays."""

    def suits(self, request: SampledRequest) -> bool:
        return is_long_run(request)

    def needed_tallies(self) -> list[Tally]:
        """The queries' own, and the level of each unbounded variable that can affect them."""
        return [*self._levels_in(self.cone()).values(), *super().needed_tallies()]

    def _levels_in(self, cone: Cone) -> dict[int, Tally]:
        return {
            variable: tally for variable, tally in self._level_tallies.items() if variable in cone.variables
        }

    @property
    def _cost(self) -> int:
        """The events of the last round."""
        return sum(outcome.events for outcome in self.outcomes)

    @property
    def _is_absorbed(self) -> bool:
        return all(outcome.absorbed for outcome in self.outcomes)

    @property
    def _has_sketches(self) -> bool:
        return any(tally.length and tally.histogram for tally in self.experiment.tallies)

    def room_to_grow(self) -> float:
        return (self.experiment.options.max_events - self.experiment.events) / self._cost

    def growth(self, shortfall: float) -> float:
        if not self.open_queries():
            return 0.0
        if self._dephasing and self._dephasing.growth:
            return self._dephasing.growth
        usual = super().growth(shortfall)
        if self._unsettled():
            # To follow a queue that grows without end can cost the square of the events, so no leap is made.
            return _UNSETTLED_GROWTH if self.experiment.plan else max(_UNSETTLED_GROWTH, usual)
        if self._outlasted():
            return max(_UNSETTLED_GROWTH, usual)
        if self.wants_more:
            return usual
        if self._is_absorbed and shortfall <= 1 and self.rounds > 1:
            return 0.0
        pooled = max(_LEAST_ADDED, _POOLED_SPARE * self.forecast(shortfall))
        if shortfall > 1 and self._can_pool(pooled):
            return pooled
        return min(usual, _TRIAL_GROWTH) if self._apart == 1 else usual

    def extend(self, factor: float, events: int) -> bool:
        if not self.rounds:
            self._horizon = self._first_horizon(events)
            return self._replace(self._first_runs(events), self._horizon, events)
        runs = len(self.outcomes)
        affordable = _USABLE_SHARE * events / self._cost
        if self._can_pool(factor) and factor - 1 <= affordable:
            return self._add(math.ceil(runs * (factor - 1)), events)
        if affordable < _LEAST_GAIN or self.rounds > _MOST_ROUNDS:
            return self._give_up()
        factor = min(factor, affordable)
        if self._dephasing and self._dephasing.parts:
            self._delayed = self._dephasing.parts
            self.experiment.delay(self._delayed)
            runs = max(runs, int(min(_PHASE_RUNS, runs * events / (2 * self._cost))))
            return self._replace(runs, self._horizon, events)
        if not self._needs_more_runs():
            return self._replace(runs, self._in_periods(self._horizon * factor, self._horizon), events)
        most = _MOST_SKETCHED_RUNS if self._has_sketches else _MOST_RUNS
        return runs < most and self._replace(min(most, int(runs * factor)), self._horizon, events)

    def repeat(self) -> None:
        self.experiment.delay(self._delayed)
        longest = max(outcome.events for outcome in self.outcomes)
        self.outcomes = [
            outcome
            for number, runs in self._blocks
            for outcome in self._run(number, runs, self._horizon, runs * longest)
        ]
        self._add_up()

    def _replace(self, runs: int, horizon: float, events: int) -> bool:
        """A round whose runs take the place of the present ones."""
        outcomes = self._run(self.rounds, runs, horizon, events)
        if any(outcome.status != engine.FINISHED for outcome in outcomes):
            return self._give_up()
        self._blocks = [(self.rounds, runs)]
        self._lengthening = horizon / self._horizon
        self._horizon = horizon
        self._analyse(outcomes)
        return True

    def _add(self, runs: int, events: int) -> bool:
        """A round whose runs join the present ones."""
        outcomes = self._run(self.rounds, runs, self._horizon, events)
        if any(outcome.status != engine.FINISHED for outcome in outcomes):
            return self._give_up()
        self._blocks.append((self.rounds, runs))
        self._analyse(self.outcomes + outcomes)
        return True

    def _can_pool(self, factor: float) -> bool:
        """Whether the runs have settled so well that more of them would do as well as longer ones."""
        runs = len(self.outcomes)
        has_doubts = self.wants_more or self.chief or self._apart or self._needs_longer_runs()
        has_doubts = has_doubts or any(each.timed and each.timed.stragglers.any() for each in self.outcomes)
        if (
            self.rounds < 2
            or has_doubts
            or runs * factor > (_MOST_SKETCHED if self._has_sketches else _MOST_POOLED)
        ):
            return False
        return self._levels.fewest_samples(self.cone().variables) >= _AMPLE_SAMPLES * runs

    def _first_horizon(self, events: int) -> float:
        length = max(2, min(_PILOT_EVENTS, events // (_PILOT_RUNS * RUNS)))
        pilot = self.experiment.run((_PILOT_KEY,), _PILOT_RUNS, ENDLESS_HORIZON, 1, length)
        times = [each.time * _PAST_ABSORPTION if each.absorbed else each.time for each in pilot]
        return self._in_periods(float(np.median(times)) or 1.0, 0.0)

    def _in_periods(self, horizon: float, earlier: float) -> float:
        """The nearest horizon that is longer than the earlier one, and whose batches are whole periods."""
        if self.experiment.period is None:
            return horizon
        unit = BATCHES * self.experiment.period
        return unit * max(round(horizon / unit), round(earlier / unit) + 1)

    def _first_runs(self, events: int) -> int:
        """Fewer than usual, if a period holds so many events that the shortest runs would pass the cap."""
        period = self.experiment.period
        if period is None or self._horizon > BATCHES * period:
            return RUNS
        most = max(1, events // (_FEWEST_RUNS * BATCHES))
        [one] = self.experiment.run((_PERIOD_KEY,), 1, period, 1, most)
        return int(np.clip(_PERIOD_SHARE * events / (BATCHES * one.events), _FEWEST_RUNS, RUNS))

    def _run(self, number: int, runs: int, horizon: float, events: int) -> list[Outcome]:
        """The round with this number. A run may take twice its share of the events."""
        return self.experiment.run((_ROUND_KEY, number), runs, horizon, 1, max(1, 2 * events // runs))

    def _needs_longer_runs(self) -> bool:
        return bool((self._dephasing and self._dephasing.growth) or self._unsettled() or self._outlasted())

    def _needs_more_runs(self) -> bool:
        """Whether the runs' fates are decided near the start, so that longer runs would tell no more."""
        if self._needs_longer_runs():
            return False
        if self.chief and self.chief.lasts:
            return not recurs(self.chief.branch)
        return self._apart >= 2 or self._is_absorbed or bool(self._delayed)

    def _analyse(self, outcomes: list[Outcome]) -> None:
        """Judge a new round: its warm-up, what has not settled, and cycles that are still in phase."""
        self.finish_round(outcomes)
        self._means.append({})
        are_apart = self._assess()
        if self._refuse_unstable(is_last_chance=False) and self.open_queries():
            # The variables that rise for ever have no more say in the warm-up.
            are_apart = self._assess()
        self._apart = self._apart + 1 if are_apart else 0
        self._dephasing = self._find_cycles()
        _log.debug(
            "%d runs to time %.3g, with a warm-up of %d batches", len(outcomes), self._horizon, self._warm_up
        )

    def _assess(self) -> bool:
        """Drop the warm-up that the open queries need and note what drifts; True if the runs are apart."""
        watched = self.needed_tallies()
        positions = self.positions()
        batches = np.array([outcome.sums for outcome in self.outcomes])
        batches = batches[:, :, [positions[tally] for tally in watched]]
        has_tails = len(watched) > steadiness.TABLE or any(tally.length for tally in watched)
        self._warm_up, drifts, are_apart = steadiness.assess(batches, has_tails)
        self._add_up()
        drifting = {tally for tally, does_drift in zip(watched, drifts, strict=True) if does_drift}
        self._drifting_cones = {
            self.cone_of(query)
            for query in self.open_queries()
            if drifting.intersection(self.tallies_of(query))
        }
        # A variable that is still on its way may change everything when it arrives, whatever the tallies do.
        cone = self.cone()
        self._drifting_variables = {
            variable
            for variable in cone.variables
            if self._levels.drifts(variable, _VARIABLE_DRIFT) or self._level_tallies.get(variable) in drifting
        }
        self._means[-1] = {
            variable: self.sample.sums[positions[tally]] / self.sample.size
            for variable, tally in self._levels_in(cone).items()
        }
        return are_apart

    def _add_up(self) -> None:
        kept = np.array([outcome.sums[self._warm_up :] for outcome in self.outcomes])
        time = self._horizon * (BATCHES - self._warm_up) / BATCHES
        sample = Sample(f"runs {self.rounds}", kept.sum(axis=1).T, time, self.positions())
        self.take_sample(sample, [[outcome] for outcome in self.outcomes])
        self._levels = Levels(self.experiment.census(self.outcomes))

    def _rising(self, share: float = _LEAST_RISE) -> set[int]:
        """The unbounded variables that owe this share of their means to the last lengthening of the runs."""
        if len(self._means) < 2:
            return set()
        before, now = self._means[-2:]
        watched = before.keys() & now.keys() & self.cone().variables
        return {each for each in watched if steadiness.has_risen(before[each], now[each], share)}

    def _unsettled(self, share: float = _LEAST_RISE) -> set[BoundQuery]:
        """The open queries that can be affected by something that rises or drifts."""
        moving = self._rising(share) | self._drifting_variables
        return {
            query
            for query in self.open_queries()
            if self.cone_of(query).variables & moving
            or any(map(self.cone_of(query).contains, self._drifting_cones))
        }

    def _outlasted(self) -> list[BoundQuery]:
        """The open queries in which durations that are too long for the runs would count for much."""
        return [
            query
            for query in self.open_queries()
            for request in self.wanted[query]
            if isinstance(request, LengthRequest) and self.durations.unseen(request.duration).outlast(request)
        ]

    def _refuse_unstable(self, is_last_chance: bool) -> bool:
        """Refuse what depends on a variable that is shown to rise for ever; returns whether any is."""
        shown = instability.rising_for_ever(
            self.experiment,
            self.influence,
            self.outcomes,
            self._rising(),
            self._drifting_variables,
            is_last_chance,
        )
        for variable in shown:
            failure = unstable(self.instance.flat.variables[variable], "keeps rising in the simulated runs")
            self._refuse_dependents(variable, failure)
        return bool(shown)

    def _refuse_dependents(self, variable: int, failure: SolveError) -> None:
        self.refuse(failure, lambda query: variable in self.cone_of(query).variables)

    def _give_up(self) -> bool:
        """At the cap, refuse the queries that have not settled; the others keep the last round's values."""
        unsettled = self.past_cap("the simulation did not reach a steady state")
        if not self.rounds:
            self.refuse(unsettled)
            return False
        self._refuse_unstable(is_last_chance=True)
        # Even a queue at the edge of stability grows as the square root of the time. Half that pace, with no
        # trend within the runs, only shows that the earlier runs were too short.
        share = max(_LEAST_RISE, 1 - self._lengthening**-0.25)
        self.refuse(unsettled, self._unsettled(share).__contains__)
        outlasted = self.past_cap("some of these durations outlast the runs, and did not end")
        self.refuse(outlasted, self._outlasted().__contains__)
        return False

    def _find_cycles(self) -> Dephasing | None:
        cones = {self.cone_of(query): None for query in self.open_queries()}
        if not self.experiment.keeps_phase or self._delayed or self._is_absorbed or not cones:
            return None
        cycles = Cycles(self.experiment, self.influence, self.experiment.census(self.outcomes), self._horizon)
        return Dephasing(cycles, list(cones), self.cone(), self.room_to_grow())

    def estimate(self, query: BoundQuery, request: SampledRequest) -> Estimate | SojournError:
        answer = super().estimate(query, request)
        if isinstance(answer, Estimate) and self._dephasing:
            return self._dephasing.refusal(self.cone_of(query), self.experiment, self._cost) or answer
        return answer

    def _unseen(self, query: BoundQuery) -> UnseenInRuns:
        return UnseenInRuns(
            self.experiment, self.sample, self._levels, self.cone_of(query), self._cost, bool(self._delayed)
        )

    def read_tangent(self, query: BoundQuery, tangent: Tangent) -> Reading:
        interval, gradient = self.sample.interval(tangent), self.sample.gradient(tangent)
        if not query.of_duration:
            return Summary(interval, gradient, self._unseen(query).allowance(tangent))
        lengths = self.durations.unseen(query.of_duration.duration)
        unseen = lengths.in_runs(tangent, self._unseen(query).slowest(None))
        return Summary(interval, gradient, unseen, bias=tangent.bias + lengths.bias(tangent))

    def read_quantile(self, query: BoundQuery, request: AnyQuantile) -> Reading:
        if isinstance(request, LengthQuantileRequest):
            return self.durations.quantile(request, self._unseen(query).slowest(None))
        position = self.sample.positions[tally_of(request)]
        histograms = [outcome.histograms[position] for outcome in self.outcomes]
        if not any(histogram.size for histogram in histograms):
            return nothing_counted(query)
        distribution = intervals.distribution_of(histograms)
        share = self._share_given(request)
        samples = self._unseen(query).samples_in(distribution, request.events, share)
        ends = ranges.whole_range(self.instance, request.x.term, request.x.constants)
        return Quantile(distribution, request.level, ends, samples, share * self.sample.extent)

    def _share_given(self, request: QuantileRequest) -> float:
        """The share of the time, or of the firings, in which a quantile's `given` holds."""
        if not request.given:
            return 1.0
        whole = self.sample.mean(Request("steady", events=request.events)) if request.events else 1.0
        holds = self.sample.mean(Request("steady", request.given, request.events))
        return min(1.0, holds / whole) if holds else 1 / self._cost

    def find_effects(self) -> list[Effect]:
        for variable in far_states.candidates(self.instance, self.cone()):
            if variable in self.cone().variables:
                self._refuse_if_runaway(variable)
        if not self.open_queries():
            return []
        return RunProber(
            self.experiment, self.cone(), self.outcomes, self._horizon, self.sample.size
        ).all_effects()

    def _refuse_if_runaway(self, variable: int) -> None:
        level = far_states.runaway_level(self.experiment, self.outcomes, self._levels, variable)
        if level is None:
            return
        declared = self.instance.flat.variables[variable]
        failure = SolveError.at(
            declared.span,
            f"from {declared.label} = {level:.0f} the model does not come back to where the simulated runs "
            "stayed, so they may not show its long run",
            "use `at = t`",
        )
        self._refuse_dependents(variable, failure)
