"""How much an answer at a time can lack, for the paths that pass a cut-off.

By the supermartingale of `decay`, for any discount s, a path climbs from level k to j within time T with a
chance of at most exp(s T - the integral of t(s) from k to j). That is the bound of Chernoff (1952), with the
best s for each level. The mean of the largest reward met is at most the sum of its rises times these chances.
"""

import math

import numpy as np

from sojourn.compiler.analysis.intervals import bounds_of
from sojourn.grammar.base.array_types import Floats
from sojourn.grammar.base.diagnostics import SojournError, SolveError
from sojourn.runtime.exact.finite.problem import Truncated
from sojourn.runtime.exact.unbounded.beyond.ladder import Ladder
from sojourn.runtime.exact.unbounded.beyond.left_out import SAFETY, UNSEEN, LeftOut, from_log
from sojourn.runtime.exact.unbounded.beyond.survey import Survey
from sojourn.runtime.exact.unbounded.beyond.tail import Tail, integral
from sojourn.runtime.measures.requests import Request

_FEW_DISCOUNTS = 4.0 ** np.arange(3)
_MANY_DISCOUNTS = 2.0 ** np.arange(-1, 60)
"""In units of 1 / T. The few suffice for a modest reward on a chain that climbs at a steady pace."""
_MODEST = 5.0
"""The logarithm of a factor by which a bound may be loose without pushing a cut-off far."""
_NO_TIME = 1e-100
"""Stands in for a time of 0, which the discounts are divided by."""
_NOTABLE_LOSS = 1e-6
"""With more chance than this of passing a cut-off, the probes are asked whether such paths come back."""
_LEAST_POWER = 0.01
"""A reward that ends like a lower power of the level than this is taken to be bounded."""


def left_out(survey: Survey, request: Request, solved: Truncated) -> LeftOut | SojournError:
    """The chance of passing a cut-off times the reward that a path could then reach."""
    # At time 0 only instant events can have passed a cut-off.
    if not survey.variables or not (request.time or solved.lost):
        return LeftOut()
    time = max(request.time.real, _NO_TIME)
    log_span = math.log(time) if request.kind == "total" else 0.0
    log_lost = math.log(max(solved.lost, UNSEEN))
    log_amount = log_lost + _log_bound(survey, request)
    is_loose = log_amount + log_span > math.log(max(solved.lost * solved.at_stake, UNSEEN)) + _MODEST
    left = LeftOut()
    if is_loose or solved.lost > _NOTABLE_LOSS:
        axes = list(filter(None, (survey.ladder((v,), request) for v in survey.variables)))
        log_amount = min(log_amount, _log_probed(survey, request, axes, log_lost, time))
        left.is_probed = not all(ladder.is_uniform for ladder in axes)
        left.comes_back = len(survey.variables) > 1 or not all(ladder.only_rises for ladder in axes)
        left.ceiling = {
            each.direction.variables[0]: each.ceiling(each.reward(request).largest) for each in axes
        }
    if log_amount == np.inf:
        declared = survey.instance.flat.variables[survey.variables[0]]
        message = f"this mean may be infinite: `{declared.label}` rises too fast for this reward"
        return SolveError.at(declared.span, message, "bound the range or the reward")
    left.amounts = dict.fromkeys(survey.variables, from_log(log_amount + log_span) / len(survey.variables))
    return left


def explosion(survey: Survey, request: Request) -> SojournError | None:
    """The refusal, if a variable can become infinite in a finite time."""
    for variable in survey.variables:
        ladder = survey.ladder((variable,), request)
        if ladder and explodes(ladder):
            declared = survey.instance.flat.variables[variable]
            message = f"`{declared.label}` rises so fast that it may be infinite by that time"
            return SolveError.at(declared.span, message, "bound the range")
    return None


def explodes(ladder: Ladder) -> bool:
    """Whether the level drifts up so fast that the times to climb each level have a sum."""
    decay = ladder.decay
    if decay.rate[-1] >= 0 or ladder.reach(0) < len(ladder.levels):
        return False
    return Tail(ladder.heights, -np.log(np.abs(decay.rise - decay.fall))).converges


def _log_bound(survey: Survey, request: Request) -> float:
    """Of the reward's size in any state, by intervals."""
    if request.x is None or request.events is not None:
        return math.inf
    ranges = list(zip(survey.instance.low, survey.instance.high, strict=True))
    largest = np.abs(bounds_of(request.x.term, request.x.constants.or_nan, ranges.__getitem__)).max()
    return math.inf if np.isnan(largest) else float(np.log(largest))


def _log_probed(survey: Survey, request: Request, axes: list[Ladder], log_lost: float, time: float) -> float:
    """Of the reward that lost paths could reach, times their chance, in the worst of the directions."""
    directions = [([ladder], ladder) for ladder in axes]
    diagonal = survey.ladder(tuple(survey.variables), request) if len(axes) > 1 else None
    if diagonal:
        directions.append((axes, diagonal))
    amounts = [-math.inf]
    for climbing, asked in directions:
        reward = asked.reward(request).largest
        landing = max(map(survey.landing, asked.direction.variables))
        stake = log_largest(climbing, asked, reward, landing, time)
        amounts.append(log_lost + stake)
        is_plain = len(survey.cuts) == 1 and len(asked.frozen.phases) == 1 and asked.decay_is_exact
        start = survey.instance.initial[survey.variables[0]]
        is_steep = reward[0] + _MODEST < stake < np.inf
        whole = survey.ladder_from(start, request) if is_plain and is_steep else None
        if whole:
            # The bound above gave the whole horizon to a path that has used most of it to reach the cut-off.
            reward = np.where(whole.levels > asked.cut, whole.reward(request).largest, -np.inf)
            amounts[-1] = min(amounts[-1], log_largest([whole], whole, reward, whole.cut, time))
    return max(amounts) + SAFETY


def log_largest(
    ladders: list[Ladder], asked: Ladder, log_reward: Floats, landing: float, time: float
) -> float:
    """Of a bound on the mean of the largest reward that a path meets within the time.

    `log_reward` is by rung of `asked`, in whose direction the variables of `ladders` rise together.
    """
    count = asked.reach(landing)
    first = min(int(np.searchsorted(asked.levels, landing)), count - 1)
    envelope = np.maximum.accumulate(log_reward[:count])[first:]
    levels = asked.levels[first:count]
    heights = asked.heights[first:count]
    if envelope[-1] <= envelope[0] + _MODEST or envelope[-1] == -np.inf:
        return float(envelope[-1])
    if len(ladders) == 1 and explodes(asked) and Tail(heights, envelope).power > _LEAST_POWER:
        return math.inf
    # Between rungs the reward grows smoothly, unless it starts from 0 or steps up from one level to the next:
    # then all of it comes at the lower one.
    smooth = envelope[:-1] + np.log(np.minimum(np.diff(envelope) / np.diff(heights), 1.0))
    is_a_step = (np.diff(levels) <= 1) & (np.diff(envelope) > _MODEST)
    rises = np.where((envelope[:-1] > -np.inf) & ~is_a_step, smooth, envelope[1:])
    rises[np.isnan(rises)] = -np.inf
    for discounts in (_FEW_DISCOUNTS, _MANY_DISCOUNTS):
        tilts = np.zeros((len(discounts), len(levels)))
        for each in ladders:
            tilts += [np.interp(levels, each.levels, row) for row in each.discounted(discounts / time)]
        chances = (discounts[:, None] - integral(heights, tilts)).min(axis=0).clip(max=0)
        tail = Tail(heights[:-1], rises + chances[:-1], count == len(asked.levels))
        bound = min(np.logaddexp(envelope[0], tail.sums[0]), envelope[-1] if tail.converges else np.inf)
        if bound <= envelope[0] + _MODEST:
            break
    return float(bound)
