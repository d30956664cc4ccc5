"""What long runs and paths have in common: rounds of runs, then probes, then an error for each value."""

import abc
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

from sojourn.compiler.analysis.influence import Cone, Influence, union_of
from sojourn.compiler.ir.instance import Instance
from sojourn.grammar.base.diagnostics import SojournError, SolveError
from sojourn.runtime.estimate import Estimate
from sojourn.runtime.measures.requests import (
    BoundQuery,
    DensityRequest,
    LengthQuantileRequest,
    LinearRequest,
    NeverSeen,
    QuantileRequest,
    SampledRequest,
)
from sojourn.runtime.options import Options
from sojourn.runtime.simulation.experiment import Experiment
from sojourn.runtime.simulation.intervals import ALGORITHM, RULE_OF_THREE
from sojourn.runtime.simulation.job import Outcome
from sojourn.runtime.simulation.tally import Tally
from sojourn.runtime.simulation.tallying import Sample, Tangent, tallies_for, tally_of
from sojourn.runtime.simulation.unseen.doubts import Doubt, Quantile, Reading, Summary, doubts_of
from sojourn.runtime.simulation.unseen.probes import MARGIN, Effect

if TYPE_CHECKING:
    from sojourn.runtime.simulation.durations.readings import Readings

RUNS = 32
"""Enough for the mean of the runs to be nearly normal, and for Student's t to be within 4% of its limit."""
_LEAST_GROWTH, _MOST_GROWTH = 2.0, 64.0
"""Of the work, from one round to the next. An early interval is too rough to justify a longer leap."""
_SPARE_GROWTH = 1.3
"""A round aims this far past the work that seems needed, so that it seldom just misses the tolerance."""
_GROWTH_IF_REFUSED = 16.0
"""When more runs might lift a refusal, there is no interval to say how many."""
_SEARCH_GROWTH, _SEARCH_ROUNDS, _SEARCH_SHARE = 8.0, 5, 0.05
"""What has never been seen is looked for at this pace, for so many rounds and this part of the cap."""
_WORTH_WAITING = 16.0
"""A branch is worth running on for if it would be due this often within the cap."""
_NOTED = 0.25
"""A branch is named if it makes up this share of the error."""
_SWAMPED = 0.25
"""A value is refused if a regime that the runs did not weigh could change it by this share."""

Wanted = dict[BoundQuery, list[SampledRequest]]
"""Requests, by the query that makes them."""
AnyQuantile = QuantileRequest | LengthQuantileRequest


@dataclass(frozen=True, eq=False)
class Part:
    """Something in a query's value that one study gives an interval for."""

    query: BoundQuery
    statistic: Tangent | AnyQuantile


class Appraisal(NamedTuple):
    """A study's last word on a part, for the present runs."""

    answer: Estimate | SojournError
    reducible: Estimate | None = None
    """The same with only the error that more runs are meant to lower, if that is not all of it."""


class Study(abc.ABC):
    """Requests that are answered from the same runs."""

    sample: Sample
    """The runs' sums, once there has been a round."""
    durations: "Readings"
    """The same for durations, if the runs time any."""

    def __init__(self, instance: Instance, wanted: Wanted, options: Options, others: list[Tally]) -> None:
        """The terms of `others` are observed too, so that studies of one model can share machine code."""
        self.instance = instance
        self.influence = Influence(instance.flat)
        self.wanted = wanted
        self.refusals: dict[BoundQuery, SojournError] = {}
        """The queries on which no more work is to be spent."""
        self.experiment = Experiment(instance, self.needed_tallies(), others, options)
        self.rounds = 0
        self.outcomes: list[Outcome] = []
        """The last round's."""
        self.appraisals: dict[Part, Appraisal] = {}
        self.wants_more = False
        """Whether a refusal could be lifted by more runs."""
        self.lacks_condition = False
        """Whether a value is conditional on something that has yet to be seen."""
        self.chief: Effect | None = None
        """An effect that makes up much of some error."""
        self._readings: dict[Part, Reading] = {}
        self._effects: list[Effect] | None = None
        """None until the present runs are probed."""

    @abc.abstractmethod
    def suits(self, request: SampledRequest) -> bool:
        """Whether these runs could answer the request too."""

    @abc.abstractmethod
    def extend(self, factor: float, events: int) -> bool:
        """Do about `factor` times the work so far, within `events`; False if no more can be done."""

    @abc.abstractmethod
    def repeat(self) -> None:
        """Do the present runs again, on the same random streams, for an experiment with other tallies."""

    @abc.abstractmethod
    def read_tangent(self, query: BoundQuery, tangent: Tangent) -> Reading:
        """What the runs alone say of a value."""

    @abc.abstractmethod
    def read_quantile(self, query: BoundQuery, request: AnyQuantile) -> Reading:
        """What the runs alone say of a quantile."""

    @abc.abstractmethod
    def find_effects(self) -> list[Effect]:
        """Probe what the runs seldom or never did."""

    @abc.abstractmethod
    def room_to_grow(self) -> float:
        """How many times larger the cap lets the runs become."""

    def open_queries(self) -> list[BoundQuery]:
        """Those that are not refused."""
        return [query for query in self.wanted if query not in self.refusals]

    def cone_of(self, query: BoundQuery) -> Cone:
        """All that the query's requests may depend on."""
        return self.influence.cone(query.query)

    def cone(self) -> Cone:
        """All that the open queries may depend on. The rest of the model is free to do anything."""
        return union_of({self.cone_of(query) for query in self.open_queries()})

    def tallies_of(self, query: BoundQuery) -> list[Tally]:
        """Those that the query's requests need."""
        return [tally for request in self.wanted[query] for tally in tallies_for(request)]

    def needed_tallies(self) -> list[Tally]:
        """Those of all the open queries, each once."""
        return list({tally: None for query in self.open_queries() for tally in self.tallies_of(query)})

    def positions(self) -> dict[Tally, int]:
        """Where each tally lies in the runs' sums."""
        return {tally: position for position, tally in enumerate(self.experiment.tallies)}

    def cover(self, wanted: Wanted) -> None:
        """Answer these requests from now on. The runs are repeated only if a tally is missing."""
        self.wanted = wanted
        if not self.outcomes:
            self.refuse(self.past_cap("no run ended"))
        needed = self.needed_tallies()
        if set(needed) <= set(self.experiment.tallies):
            return
        spent = self.experiment.events
        self.experiment = Experiment(self.instance, needed, [], self.experiment.options)
        self.experiment.events = spent
        self._effects = None
        self.repeat()

    def estimate(self, query: BoundQuery, request: SampledRequest) -> Estimate | SojournError:
        """The request's value, with the error that the spread of the runs shows."""
        if query in self.refusals:
            return self.refusals[query]
        if fault := self.experiment.fault(self.sample.positions[tally_of(request)], self.outcomes):
            return fault
        if isinstance(request, AnyQuantile):
            reading = self.read_quantile(query, request)
            estimate = reading.with_doubts([]) if isinstance(reading, Quantile | Summary) else reading
            return estimate._replace(note="") if isinstance(estimate, Estimate) else estimate
        if isinstance(request, DensityRequest):
            from sojourn.runtime.simulation.durations import density

            refusal = density.refusal(self.instance, request, query.query.span)
            return refusal or self.sample.interval(self.linear_form(request))._replace(note="")
        mean = self.sample.mean(request)
        if math.isnan(mean):
            return SolveError.at(query.query.span, "this total has no value: paths gain and lose without end")
        if math.isinf(mean):
            return Estimate(mean, 0.0, ALGORITHM)
        return self.sample.interval(Tangent(mean, {request: 1.0}))._replace(note="")

    def linear_form(self, request: LinearRequest | DensityRequest) -> Tangent:
        """The request as a combination of means."""
        if isinstance(request, DensityRequest):
            from sojourn.runtime.simulation.durations import density

            return density.tangent_of(request, self.sample)
        return Tangent(self.sample.mean(request), {request: 1.0})

    def take_sample(self, sample: Sample, runs: list[list[Outcome]]) -> None:
        """Read from these sums from now on. `runs` holds, for each run, what its rounds gave."""
        self.sample = sample
        if self.experiment.plan:
            from sojourn.runtime.simulation.durations.readings import Readings

            self.durations = Readings(self.experiment.plan, sample, runs)

    def appraise(self, parts: list[Part]) -> None:
        """Give each part an error, allowing for the probes' effects if these runs have been probed."""
        self._readings = {part: self._read(part) for part in parts if part.query not in self.refusals}
        self._appraise_readings()

    def probe(self) -> None:
        """Appraise the parts again, allowing for what the runs seldom or never did."""
        has_doubts = any(isinstance(reading, Summary | Quantile) for reading in self._readings.values())
        if self._effects is None and has_doubts:
            self._effects = self.find_effects()
            self._appraise_readings()

    def growth(self, shortfall: float) -> float:
        """How many times more work is wanted; 0 for none. The first round is only ever a pilot."""
        if not self.open_queries():
            return 0.0
        if self.wants_more:
            return _GROWTH_IF_REFUSED
        if shortfall > 1 or self.rounds < 2:
            return min(_MOST_GROWTH, max(_LEAST_GROWTH, _SPARE_GROWTH * self.forecast(shortfall)))
        is_unseen = self.lacks_condition or any(map(self._never_varied, self.appraisals))
        is_cheap = (
            _SEARCH_GROWTH * self.experiment.events < _SEARCH_SHARE * self.experiment.options.max_events
        )
        return _SEARCH_GROWTH if is_unseen and is_cheap and self.rounds < _SEARCH_ROUNDS else 0.0

    def forecast(self, shortfall: float) -> float:
        """The factor f on the work that would narrow the widest interval `shortfall` times.

        Its square falls as 1 / f, except for the share w that allows for unmet states, which falls as
        1 / f^2. So f solves shortfall^2 ((1 - w) / f + w / f^2) = 1.
        """
        widths = [(0.0, 0.0)]
        for part, (answer, _) in self.appraisals.items():
            reading = self._readings[part]
            if isinstance(answer, Estimate) and answer.value and answer.error:
                unseen = reading.unseen if isinstance(reading, Summary) else 0.0
                widths.append((answer.error / abs(answer.value), (unseen / answer.error) ** 2))
        _, share = max(widths)
        half = (1 - min(1.0, share)) * shortfall / 2
        return shortfall * (half + math.sqrt(half * half + share)) if shortfall < math.inf else math.inf

    def finish_round(self, outcomes: list[Outcome]) -> None:
        """Take in a new round of runs, which is not yet probed."""
        self.rounds += 1
        self.outcomes = outcomes
        self._effects = None

    def refuse(self, failure: SojournError, chosen: Callable[[BoundQuery], bool] = lambda _: True) -> None:
        """Give up every open query, or the chosen ones."""
        self.refusals |= dict.fromkeys(filter(chosen, self.open_queries()), failure)

    def past_cap(self, what: str) -> SolveError:
        """The refusal of something that more events might achieve."""
        return SolveError.at(
            None,
            f"{what} within the limit on simulated events, {self.experiment.options.max_events:,}",
            "raise it with --max-events",
        )

    def _read(self, part: Part) -> Reading:
        if isinstance(part.statistic, AnyQuantile):
            return self.read_quantile(part.query, part.statistic)
        return self.read_tangent(part.query, part.statistic)

    def _never_varied(self, part: Part) -> bool:
        reading, answer = self._readings[part], self.appraisals[part].answer
        is_finite = isinstance(answer, Estimate) and math.isfinite(answer.value)
        return is_finite and isinstance(reading, Summary) and not reading.has_varied

    def _appraise_readings(self) -> None:
        self.wants_more = False
        self.chief = None
        self.appraisals = {}
        for number, (part, reading) in enumerate(self._readings.items()):
            if part.query in self.refusals:
                continue
            if isinstance(reading, Summary | Quantile):
                events = self.cone_of(part.query).events
                effects = [effect for effect in self._effects or () if effect.branch.event in events]
                self.appraisals[part] = self._appraisal(reading, effects, number)
            else:
                self.appraisals[part] = Appraisal(reading)

    def _appraisal(self, reading: Summary | Quantile, effects: list[Effect], number: int) -> Appraisal:
        """Widen the interval by the effects, or refuse if one of them cannot be bounded."""
        doubts = doubts_of(reading, [effect for effect in effects if effect.is_known])
        if endless := self._endless(reading, doubts):
            return Appraisal(endless)
        unknown = [effect for effect in effects if not effect.is_known]
        unknown += [doubt.effect for doubt in doubts if not math.isfinite(doubt.bias)]
        if unknown:
            return Appraisal(self._too_rare(unknown[0]))
        estimate = reading.with_doubts(doubts, number)
        plain = reading.with_doubts([])
        if estimate.error - plain.error > _NOTED * estimate.error or estimate.error == math.inf > plain.error:
            self.chief = doubts[0].effect
            if self._swamps(self.chief, estimate):
                self.wants_more |= doubts[0].is_noise
                return Appraisal(self._too_rare(self.chief))
            cause = self.chief.branch.describe(self.experiment)
            estimate = _with_note(estimate, f"the error allows for {cause}, which the runs seldom met")
        elif isinstance(reading, Summary) and reading.unseen > reading.estimate.error > 0:
            estimate = _with_note(estimate, "the error allows for states that the runs seldom met")
        if estimate.error == math.inf:
            self.wants_more |= self._can_reach(reading)
            return Appraisal(self.past_cap("the runs did not reach this far into the tail"))
        return Appraisal(estimate, self._reducible(reading, doubts, number))

    def _reducible(self, reading: Summary | Quantile, doubts: list[Doubt], number: int) -> Estimate:
        """Leaves out the error that no affordable run would lower, lest it drive the runs to the cap."""
        hopeful = [
            each for each in doubts if each.is_noise or not each.effect.lasts or self._is_hopeful(each.effect)
        ]
        estimate = reading.with_doubts(hopeful, number)
        if isinstance(reading, Summary) and not reading.has_varied:
            # The bound on what never varied is lowered by the search in `growth`, not by the tolerance.
            return estimate._replace(error=estimate.error - reading.with_doubts([]).error)
        return estimate if self._can_reach(reading) else estimate._replace(error=0.0)

    def _endless(self, reading: Summary | Quantile, doubts: list[Doubt]) -> Estimate | None:
        """A total is infinite if a branch with any chance at all leads to a path that never ends."""
        if not isinstance(reading, Summary) or reading.total is None:
            return None
        for doubt in doubts:
            for change in doubt.effect.changes[:, reading.total].tolist():
                if math.isinf(change):
                    note = f"a path can take {doubt.effect.branch.describe(self.experiment)} and never end"
                    return Estimate(change, 0.0, ALGORITHM, note)
        return None

    def _swamps(self, effect: Effect, estimate: Estimate) -> bool:
        """Whether the effect leaves too little of the value standing for it to be given."""
        is_unweighed = effect.lasts and effect.extent * effect.missed > MARGIN * _SWAMPED * self.sample.extent
        return estimate.error == math.inf or (
            is_unweighed and estimate.error > _SWAMPED * abs(estimate.value)
        )

    def _can_reach(self, reading: Summary | Quantile) -> bool:
        """Whether the cap allows enough samples for a quantile this far out."""
        if isinstance(reading, Summary):
            return True
        tail = min(reading.level, 1 - reading.level)
        return tail * reading.samples * max(1.0, self.room_to_grow()) > RULE_OF_THREE

    def _is_hopeful(self, effect: Effect) -> bool:
        return (effect.branch.due + effect.branch.overdue) * self.room_to_grow() >= _WORTH_WAITING

    def _too_rare(self, effect: Effect) -> SolveError:
        self.chief = effect
        self.wants_more |= self._is_hopeful(effect)
        return SolveError.at(
            self.instance.flat.events[effect.branch.event].span,
            f"{effect.branch.describe(self.experiment)} could change the answer, and is too rare to weigh "
            f"within the limit on simulated events, {self.experiment.options.max_events:,}",
            "raise it with --max-events",
        )


def nothing_counted(query: BoundQuery) -> NeverSeen:
    """The refusal of a quantile of the state whose histogram is empty."""
    if query.given:
        return NeverSeen.at(query.given.term.span, "this `given` was not seen to hold")
    return NeverSeen.at(query.query.span, "the event of `seen_by` was not seen to fire in the long run")


def _with_note(estimate: Estimate, note: str) -> Estimate:
    return estimate._replace(note="; ".join(filter(None, [estimate.note, note])))
