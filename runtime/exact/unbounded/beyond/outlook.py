"""Judges an answer by what the levels past the cut-offs could add to it.

The process is the cut-off one with trips past the cut-offs put in. So a long-run answer lacks the rate of
those trips times what each earns and lasts, a passage lacks their number times what each earns, and an answer
at a time lacks the chance of one times the reward that it could reach.
"""

import math
from typing import NamedTuple

import numpy as np

from sojourn.compiler.ir.model import Variable
from sojourn.grammar.base.array_types import Floats
from sojourn.grammar.base.diagnostics import SojournError, SolveError
from sojourn.runtime.estimate import Estimate
from sojourn.runtime.exact.finite.crowding import CLEAR, Crowding
from sojourn.runtime.exact.finite.problem import Truncated
from sojourn.runtime.exact.unbounded import lumping
from sojourn.runtime.exact.unbounded.beyond import corner, horizon, returns, stability
from sojourn.runtime.exact.unbounded.beyond.ladder import Ladder, RewardSizes
from sojourn.runtime.exact.unbounded.beyond.left_out import SAFETY, UNSEEN, LeftOut, from_log
from sojourn.runtime.exact.unbounded.beyond.survey import Survey
from sojourn.runtime.exact.unbounded.beyond.tail import STEEPEST_POWER, Tail
from sojourn.runtime.exact.unbounded.beyond.trips import NO_DECAY, Trips
from sojourn.runtime.measures.requests import Request

_SURELY_INFINITE = 1.02
"""A mean is called infinite if it would be with a decay this many times as steep."""
_LARGEST_RATE_SHOWN = 1e9
"""Larger rates are those of a level near 2^53, and would tell the reader nothing."""
_LEAST_FALL_SHOWN = 1e-9
"""As a share of the rise. A fall that fades like this is on its way to 0."""


class _Flow(NamedTuple):
    """The steps that take one exit."""

    log_rate: float
    """Of how often they are taken, with the margin of safety."""
    landing: float


class Outlook:
    """Weighs the far levels for one answer.

    `tolerance` is relative, as is `loosest`, the error past which an answer is not worth giving.
    """

    def __init__(
        self,
        survey: Survey,
        request: Request,
        solved: Truncated,
        crowding: Crowding,
        tolerance: float,
        loosest: float,
    ) -> None:
        self._survey = survey
        self._request = request
        self._solved = solved
        self._crowding = crowding
        self._tolerance = tolerance
        self._loosest = loosest
        self._trips: dict[int, Trips] = {}
        self._value = abs(solved.estimate.value)

    def trips(self) -> dict[int, Trips]:
        """By variable that can pass its cut-off before the answer is decided."""
        survey = self._survey
        if self._trips:
            return self._trips
        for variable in survey.variables:
            if ladder := survey.ladder((variable,), self._request):
                observed = self._crowding.decay(variable)
                self._trips[variable] = Trips(ladder, survey.landing(variable), observed, self._eased(ladder))
        return self._trips

    def left_out(self) -> LeftOut | Estimate | SojournError:
        """The part left out, or the final answer if that part is not finite."""
        request, solved = self._request, self._solved
        if request.x is None and request.events is None:
            # The chance of passing a cut-off is all that a chance can lack.
            is_many = solved.lost > self._tolerance * self._value
            return returns.left_out(self._survey, request, solved.lost) if is_many else LeftOut()
        if request.time is not None:
            return horizon.left_out(self._survey, request, solved)
        if not solved.lost and not any(solved.crossings()):
            return LeftOut()
        left = LeftOut(is_complete=len(self._survey.variables) == 1)
        for variable, trips in self.trips().items():
            if final := self._endless(variable, trips) or self._add(left, variable, trips):
                return final
        diagonal = self._diagonal()
        if diagonal and len(self.trips()) > 1:
            corner.add(left, self._survey, request, solved, self._crowding, self.trips(), diagonal)
        return left

    def _variable(self, position: int) -> Variable:
        return self._survey.instance.flat.variables[position]

    def _diagonal(self) -> Ladder | None:
        variables = tuple(self._survey.variables)
        return self._survey.ladder(variables, self._request) if len(variables) > 1 else None

    def _eased(self, ladder: Ladder) -> Floats | None:
        """Other rates of decay, if a variable rises only because another one is held at its cut-off."""
        decay = ladder.decay
        (variable,) = ladder.direction.variables
        doubtful = decay.crowded & (decay.rate <= 0)
        diagonal = self._diagonal() if doubtful.any() else None
        if diagonal is None:
            return None
        rises = diagonal.rises(diagonal.direction.variables.index(variable))
        falls = np.interp(ladder.levels, diagonal.levels, rises) < 0.5
        return np.where(doubtful & falls, self._crowding.decay(variable) or 0.0, decay.rate)

    def _endless(self, variable: int, trips: Trips) -> Estimate | SojournError | None:
        """The answer if, by the probes, trips take for ever."""
        if self._request.kind != "steady":
            return self.drifted_away() if trips.take_for_ever(recur=False) else None
        if not trips.take_for_ever(recur=any(self._solved.crossings())):
            return None
        decay = trips.ladder.decay
        behaviour = pace(decay.rise[-1], decay.fall[-1])
        flow = self._survey.flows(self._solved.crossings()).get(variable, 0.0)
        return stability.refusal(self._survey, self._crowding, variable, flow, trips, behaviour)

    def drifted_away(self) -> Estimate | SojournError:
        """The total of a passage that may never end, because the level may rise for ever."""
        signs = set()
        for trips in self.trips().values():
            reward = trips.ladder.reward(self._request)
            if trips.rate[-1] <= 0 and reward.largest[-1] > -np.inf:
                signs.add(reward.sign)
        if 0 in signs or len(signs) > 1:
            return SolveError.at(
                None, "the target may be missed, and then the reward takes both signs for ever"
            )
        return Estimate(math.inf * (signs.pop() if signs else 1), 0.0, "the chain may drift away for ever")

    def _add(self, left: LeftOut, variable: int, trips: Trips) -> Estimate | SojournError | None:
        """Add one variable's part. Returns the final answer if it has no bound."""
        ladder = trips.ladder
        is_long_run = self._request.kind == "steady"
        left.amounts[variable] = 0.0
        exact_from = self._exact_from(ladder)
        if exact_from <= ladder.cut:
            # The cut-off level stands for all above it, in time and in reward.
            return None
        flows = self._flows(variable)
        reward = ladder.reward(self._request, self._crowding.rarity(variable, ladder.frozen.phases))
        earning = trips.weighted(reward.largest)
        lasting = trips.weighted()
        left.ceiling[variable] = ladder.ceiling(reward.largest)
        left.is_probed |= not ladder.is_uniform
        if flows or ladder.inner.stuck:
            if is_long_run and (not lasting.converges or trips.is_too_near_to_tell):
                return self._unbounded(left, variable, trips, None)
            if not earning.converges or (
                self._survey.has_long_times and _grows_exponentially(ladder, reward)
            ):
                steeper = _SURELY_INFINITE if trips.rate[-1] > NO_DECAY else 1.0
                is_infinite = flows and trips.weighted(reward.least, steeper).diverges
                return self._unbounded(left, variable, trips, reward.sign if is_infinite else 0.0)
        size = max(self._value, self._request.compared_with)
        left.amounts[variable] += from_log(self._sum(left, trips, flows, earning, size))
        if is_long_run:
            # The time that trips take dilutes the answer in proportion.
            log_time = self._sum(left, trips, flows, lasting, 1.0)
            left.amounts[variable] += from_log(log_time + np.log(self._value)) if self._value else 0.0
            left.disturbed[variable] = from_log(log_time)
        left.wanted[variable] = min(left.wanted[variable], exact_from + 1)
        left.needed[variable] = min(left.needed[variable], exact_from + 1)
        self._add_lasting_changes(left, trips, flows, earning, lasting)
        self._describe_tail(left, trips, [earning, lasting] if is_long_run else [earning])
        return None

    def _flows(self, variable: int) -> list[_Flow]:
        survey = self._survey
        return [
            _Flow(math.log(crossings) + SAFETY, survey.landing(variable, [each]))
            for each, crossings in zip(survey.exits, self._solved.crossings(), strict=True)
            if crossings and variable in each.variables
        ]

    def _sum(self, left: LeftOut, trips: Trips, flows: list[_Flow], tail: Tail, size: float) -> float:
        """The logarithm of what all the trips earn. Raises the levels in `left` to where that is small.

        `size` is what the same reward comes to inside the cut-offs.
        """
        (variable,) = trips.ladder.direction.variables
        earned = [flow.log_rate + trips.log_earned(tail, flow.landing) for flow in flows]
        total = float(np.logaddexp.reduce(earned, initial=-np.inf))
        whole = float(np.logaddexp(np.log(max(size, UNSEEN)), total - SAFETY))
        for levels, share in ((left.wanted, self._tolerance / 4), (left.needed, self._loosest)):
            allowed = whole + math.log(share)
            enough = [self._level(trips, tail, flow.landing, allowed - flow.log_rate) for flow in flows]
            levels[variable] = max([levels.get(variable, 0.0), *enough])
        return total

    def _add_lasting_changes(
        self, left: LeftOut, trips: Trips, flows: list[_Flow], earning: Tail, lasting: Tail
    ) -> None:
        """Add the effects that outlast a trip."""
        survey, ladder = self._survey, trips.ladder
        (variable,) = ladder.direction.variables
        if len(survey.instance.low) > 1 and (not ladder.is_uniform or ladder.decay.ends.any()):
            # A change that comes with far levels, or with a leap back from them, lasts until it is undone.
            lingering = sum(from_log(flow.log_rate) for flow in flows) * survey.longest_wait
            left.disturbed[variable] = max(left.disturbed.get(variable, 0.0), lingering)
        if self._request.kind == "steady" and ladder.inner.stuck:
            # Paths that come to rest out there keep the reward that they find.
            landing = survey.landing(variable)
            mean = trips.log_earned(earning, landing) - trips.log_earned(lasting, landing)
            left.amounts[variable] += from_log(math.log(max(self._solved.lost, UNSEEN)) + SAFETY + mean)

    def _describe_tail(self, left: LeftOut, trips: Trips, tails: list[Tail]) -> None:
        """Note a new regime, a second mode, or a tail that falls like a power."""
        survey, ladder = self._survey, trips.ladder
        (variable,) = ladder.direction.variables
        if trips.second_mode <= left.needed[variable]:
            left.hidden[variable] = trips.second_mode
        if regime := survey.new_regime(ladder):
            left.amounts[variable] = math.inf
            left.wanted[variable] = left.needed[variable] = max(regime, left.needed[variable])
            if self._crowding.near_cut(variable) < CLEAR:
                left.hidden[variable] = regime
        elif len(survey.variables) == 1 and not ladder.marks and survey.lands_near(variable):
            powers = [tail for tail in tails if tail.is_a_power]
            # Without a drift, the chance of passing a cut-off falls like a power of it too.
            if powers or ladder.decay.balanced.all():
                left.irregularity = sum((tail.irregularity() for tail in powers), 0.0)
        left.is_complete &= ladder.decay_is_exact and len(ladder.frozen.phases) == 1 and ladder.falls_by_one

    def _exact_from(self, ladder: Ladder) -> float:
        """See `lumping.exact_from`. Slopes are left out, since a term that is 0 may still have one."""
        request = self._request
        if request.kind != "steady" or request.events is not None or request.x is None:
            return math.inf
        if isinstance(self._solved.estimate.value, complex):
            return math.inf
        return lumping.exact_from(self._survey.space, ladder.cut, request.x)

    def _level(self, trips: Trips, tail: Tail, landing: float, log_allowed: float) -> float:
        level = trips.level_for(tail, landing, log_allowed)
        ladder = trips.ladder
        # A rare long jump sets the decay, though hardly any of the trips that step over the cut-off make one.
        is_rough = ladder.longest_rise > landing - ladder.low or not (
            ladder.decay_is_exact or self._crowding.clear
        )
        if is_rough:
            uphill = trips.levels[(trips.rate < 0) & ladder.drift_is_exact]
            return min(level, max(landing, uphill.max(initial=0.0)))
        return level

    def _unbounded(
        self, left: LeftOut, variable: int, trips: Trips, sign: float | None
    ) -> Estimate | SojournError | None:
        """Where the time (no `sign`) or the reward has no finite sum. A sign of 0 is an unknown one."""
        ladder, declared = trips.ladder, self._variable(variable)
        direction = ladder.direction
        if direction.skips_remainders and ladder.cut - ladder.low <= direction.full_period:
            # A level that the probes missed may turn every trip back, and one period would show it.
            left.amounts[variable] = math.inf
            left.wanted[variable] = left.needed[variable] = ladder.low + direction.full_period + 1
            return None
        is_known = ladder.decay_is_exact and not direction.skips_remainders
        if not ladder.decay_is_exact and not self._crowding.clear:
            # The decay is fitted to the solved distribution, which has yet to settle.
            left.amounts[variable] = math.inf
            return None
        if sign is None:
            message = (
                f"at high levels `{declared.label}` seems not to be drawn back, so there may be no long run"
            )
            return SolveError.at(declared.span, message, "bound the range, or use `at = t`")
        if sign and is_known and not ladder.rises_by_factors and not self._survey.new_regime(ladder):
            return Estimate(sign * math.inf, 0.0, f"the drift at high levels of {declared.label}")
        message = (
            f"this mean may be infinite: the reward grows about as fast as `{declared.label}` becomes rare"
        )
        return SolveError.at(declared.span, message, "bound the range or the reward")


def _grows_exponentially(ladder: Ladder, reward: RewardSizes) -> bool:
    return Tail(ladder.heights, reward.largest).power > STEEPEST_POWER


def pace(rise: float, fall: float) -> str:
    """What a variable does at high levels, for a refusal."""
    if max(rise, fall) < _LARGEST_RATE_SHOWN:
        return (
            f"rises at rate {rise:.6g} and falls at rate {fall if fall > _LEAST_FALL_SHOWN * rise else 0:.6g}"
        )
    return "is not drawn back fast enough"
