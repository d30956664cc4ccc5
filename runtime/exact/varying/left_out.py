"""Weighs what the cut-offs leave out of one answer.

A path that passes a cut-off can change a chance by 1, and a reward up to a time by the most that it could
meet. Without a horizon it earns what a trip past the cut-off does, and then the peak reward inside for as
long as the chain remembers where it was.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from sojourn.compiler.analysis.intervals import bounds_of
from sojourn.compiler.ir.terms import TIME, constant, substituted
from sojourn.grammar.base.diagnostics import SolveError
from sojourn.grammar.base.refusals import NotCovered
from sojourn.runtime.estimate import Estimate
from sojourn.runtime.exact.unbounded.beyond import horizon
from sojourn.runtime.exact.unbounded.beyond.left_out import SAFETY, from_log
from sojourn.runtime.exact.unbounded.beyond.trips import Trips
from sojourn.runtime.exact.unbounded.history import LOOSEST
from sojourn.runtime.exact.varying.far_levels import Axis, FarLevels
from sojourn.runtime.exact.varying.questions import Question, Solved
from sojourn.runtime.exact.varying.route import Route
from sojourn.runtime.exact.varying.tallies import Arrival, Earning, Presence

_SURELY_INFINITE = 1.02
"""A mean is called infinite if it would be with a decay this many times as steep."""
_NO_TIME = 1e-100
"""Stands in for a time of 0, which Chernoff's discounts are divided by."""


@dataclass
class Stakes:
    """By variable: how much the answer could change for each unit of its `lost`, and of its `flows`."""

    lost: dict[int, float]
    flows: dict[int, float] = field(default_factory=dict)
    needed: dict[int, float] = field(default_factory=dict)
    """By variable: a level that its cut-off must pass."""
    hidden: dict[int, float] = field(default_factory=dict)
    """By variable: where a second mode or a new regime begins, which simulation would miss too."""
    is_probed: bool = False
    """Whether the model changes past the cut-offs, so that the stakes rest on probes."""


class Appraisal:
    """`observed` is, by variable, the decay that the losses showed as its cut-off last grew."""

    def __init__(
        self, route: Route, far: FarLevels, question: Question, solved: Solved, observed: dict[int, float]
    ) -> None:
        self._route = route
        self._far = far
        self._question = question
        self._solved = solved
        self._observed = observed
        self._usual = abs(solved.estimate.value) if question.part == "ever" else 0.0
        """What a whole passage earns. No less is at stake in one that is lost."""

    def stakes(self) -> Stakes | Estimate:
        """Or the final answer, if that is infinite. A refusal is raised."""
        question = self._question
        tally = question.tally
        is_density = isinstance(tally, Arrival) and question.part == "rate"
        if isinstance(tally, Presence) or (isinstance(tally, Arrival) and not tally.power and not is_density):
            return self._for_all(1.0)
        if question.must_hit and self._may_never_return():
            return self.drifted_away()
        if not question.has_horizon:
            return self._of_trips()
        assert question.time is not None
        if isinstance(tally, Earning):
            return self._of_a_reward(tally, question.time)
        return self._for_all(math.exp(SAFETY) * self._fastest_arrival())

    def is_lost_for_good(self) -> bool:
        """For a passage whose losses do not fall: whether the probes show that those paths never arrive."""
        far = self._far.lasting
        if far is None or not far.axes:
            return False
        ladders = [*(axis.ladder for axis in far.axes), *filter(None, [far.diagonal])]
        if not all(each.keeps_its_form and not each.decay.ends.any() for each in ladders):
            return False
        return not any(map(far.new_regime, far.axes)) and (self._solved.is_stranded or far.drifts_away())

    def drifted_away(self) -> Estimate:
        """The total of a passage that may never end."""
        tally = self._question.tally
        signs = {1.0}
        if isinstance(tally, Earning):
            sizes = [self._far.reward(axis.ladder, tally) for axis in self._far.axes]
            signs = {each.sign if each.largest[-1] > -np.inf else 1.0 for each in sizes}
        if len(signs) > 1 or 0 in signs:
            raise NotCovered.at(
                None, "the target may be missed, and then the reward takes both signs for ever"
            )
        return Estimate(math.inf * signs.pop(), 0.0, "the chain may drift away for ever")

    def check_for_explosion(self) -> None:
        """Refuse a measure at a time, by which a variable may be infinite."""
        for axis in self._far.axes:
            if horizon.explodes(axis.ladder):
                declared = self._route.process.instance.flat.variables[axis.variable]
                message = f"`{declared.label}` rises so fast that it may be infinite by that time"
                raise SolveError.at(declared.span, message, "bound the range")

    def _may_never_return(self) -> bool:
        far = self._far.lasting
        if far is None or not any(map(self._is_passed, self._route.cuts)):
            return False
        return far.drifts_away() and not any(map(far.new_regime, far.axes))

    def _for_all(self, stake: float) -> Stakes:
        return Stakes(dict.fromkeys(self._route.cuts, stake))

    def _peak(self) -> float:
        return self._far.peak(self._question.tally)

    def _fastest_arrival(self) -> float:
        """A density is at most the highest rate into the target, which the far levels are taken to share."""
        leg = max(self._solved.window.legs, key=lambda each: each.mean_rates.max(initial=0))
        return max(self._peak(), float(leg.mean_rates.max(initial=0)))

    def _of_a_reward(self, tally: Earning, time: float) -> Stakes:
        instance, far = self._route.process.instance, self._far.from_the_start
        span = 1.0 if self._question.part == "rate" else time
        if tally.x and tally.events is None:
            ranges = list(zip(instance.low, instance.high, strict=True))
            bound = float(np.abs(bounds_of(tally.x.term, tally.x.constants.or_nan, ranges.__getitem__)).max())
            if bound <= math.exp(SAFETY) * max(far.peak(tally), 1.0):
                return self._for_all(bound * span)
        log_largest = far.log_largest(
            as_it_is_read(self._route, self._question) or tally, max(time, _NO_TIME)
        )
        if log_largest == math.inf:
            declared = instance.flat.variables[far.axes[0].variable]
            message = f"this mean may be infinite: `{declared.label}` rises too fast for this reward"
            raise SolveError.at(declared.span, message, "bound the range or the reward")
        stakes = self._for_all(max(from_log(log_largest + SAFETY), far.peak(tally)) * max(span, _NO_TIME))
        stakes.is_probed = not all(axis.ladder.is_uniform for axis in far.axes)
        return stakes

    def _of_trips(self) -> Stakes | Estimate:
        tally, memory = self._question.tally, self._solved.memory
        peak = 2 * self._peak() if isinstance(tally, Earning) else 0.0
        is_long_run = self._question.part == "steady"
        stakes = self._for_all(self._stake(peak, memory, 0.0))
        if self._far.diagonal and self._far.diagonal.all_rise()[-1] and is_long_run:
            raise NotCovered.at(
                None, "the unbounded variables can rise together, so there may be no long run"
            )
        for axis in self._far.axes:
            trips = self._far.trips(axis, self._observed.get(axis.variable))
            if regime := self._far.new_regime(axis):
                stakes.needed[axis.variable] = stakes.hidden[axis.variable] = regime
            if trips.second_mode < math.inf:
                stakes.hidden[axis.variable] = trips.second_mode
                self._demand_the_mode(axis, trips, stakes)
            earned = self._trip(axis, trips, stakes)
            if isinstance(earned, Estimate):
                return earned
            stakes.lost[axis.variable] = self._stake(peak, memory + earned[0], earned[1])
            stakes.is_probed |= not axis.ladder.is_uniform
        if isinstance(tally, Earning) and self._solved.window.begin:
            # A path may have passed the cut-off at any time before the window, under other rates and rewards.
            earlier = self._of_a_reward(tally, self._solved.window.end).lost
            stakes.lost = {v: stake + earlier[v] for v, stake in stakes.lost.items()}
        if is_long_run:
            stakes.flows = stakes.lost
            stakes.lost = {v: stake / memory for v, stake in stakes.flows.items()}
        return stakes

    def _demand_the_mode(self, axis: Axis, trips: Trips, stakes: Stakes) -> None:
        """Adds a level for the cut-off to pass, if a notable share of the time is spent in a second mode."""
        solved, variable = self._solved, axis.variable
        flow, error = solved.flows.get(variable) or solved.lost[variable]
        lasting = trips.weighted()
        if flow > error and lasting.converges:
            allowed = LOOSEST / flow * (1.0 if solved.flows else solved.memory)
            level = trips.level_for(lasting, axis.landing, math.log(allowed))
            if level > trips.second_mode:
                stakes.needed[variable] = max(level, stakes.needed.get(variable, 0.0))

    def _stake(self, peak: float, time: float, earned: float) -> float:
        """Of a path that is astray for so long, and earns so much past the cut-off."""
        tally = self._question.tally
        if isinstance(tally, Arrival):
            return math.factorial(tally.power) * float(np.power(time, tally.power))
        return max((peak * time if peak else 0.0) + earned, self._usual)

    def _trip(self, axis: Axis, trips: Trips, stakes: Stakes) -> tuple[float, float] | Estimate:
        """What a trip lasts and earns, with the margin of safety."""
        ladder, tally = axis.ladder, self._question.tally
        lasting = trips.weighted()
        if not lasting.converges:
            is_seen = self._question.part == "steady" and self._is_passed(axis.variable) and not stakes.needed
            if is_seen and trips.take_for_ever(recur=True) and self._far.surely_rises(axis):
                raise self._far.no_long_run(axis)
            return math.inf, math.inf
        time = from_log(trips.log_earned(lasting, axis.landing) + SAFETY)
        if not isinstance(tally, Earning):
            return time, 0.0
        reward = self._far.reward(ladder, tally)
        earning = trips.weighted(reward.largest)
        if earning.converges:
            return time, from_log(trips.log_earned(earning, axis.landing) + SAFETY)
        is_known = ladder.decay_is_exact and len(ladder.frozen.phases) == 1 and not ladder.rises_by_factors
        is_known &= self._is_passed(axis.variable) and not stakes.needed and reward.sign != 0
        is_known &= self._solved.window.is_lasting
        if is_known and trips.weighted(reward.least, _SURELY_INFINITE).diverges:
            label = self._route.process.instance.flat.variables[axis.variable].label
            return Estimate(reward.sign * math.inf, 0.0, f"the drift at high levels of {label}")
        declared = self._route.process.instance.flat.variables[axis.variable]
        message = (
            f"this mean may be infinite: the reward grows about as fast as `{declared.label}` becomes rare"
        )
        raise (SolveError if is_known else NotCovered).at(
            declared.span, message, "bound the range or the reward"
        )

    def _is_passed(self, variable: int) -> bool:
        """Whether paths are seen to pass the variable's cut-off."""
        losses = [self._solved.lost.get(variable), self._solved.flows.get(variable)]
        return any(loss and loss.value > 0 for loss in losses)


def as_it_is_read(route: Route, question: Question) -> Earning | None:
    """The reward of a mean at a time, with `time` put in, since no tick of the stand-in need fall there."""
    tally = question.tally
    if not (question.part == "rate" and isinstance(tally, Earning) and tally.x and tally.x.term.uses & TIME):
        return None
    place = route.place(question.time or 0.0)
    term = substituted(tally.x.term, "time", constant(place.time))
    return replace(tally, x=replace(tally.x, term=term))
