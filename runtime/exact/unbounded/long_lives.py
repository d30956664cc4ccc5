"""Plans the cut-offs of a model in which a time has a power tail, P(X > t) ~ t^-α.

If the level does not climb while such a clock runs, its long lives pass no cut-off, and are followed in full.
If it does, a life of length x takes it to a height in step with x, and it is as long in coming down. A reward
of degree d earns about x^(d + 1) meanwhile, so its mean is infinite for α <= d + 1 (Kiefer and Wolfowitz,
1956). Otherwise what a cut-off leaves out falls only like a power of it, and no round would settle.

But where the moves repeat and the reward is a polynomial, what a life earns is a polynomial in x too, once
the level is past every threshold and the other variables have mixed. From such an x on, only the first d + 1
moments of the tail matter, so a few atoms with those moments stand in for it. Their tail is light. They begin
twice as late in each round, and the change between rounds shows what they still leave out.
"""

import math
from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sojourn.compiler.analysis.asymptotics import Polynomials
from sojourn.compiler.ir.distributions import GeneralLaw
from sojourn.compiler.markov.connectivity import can_reach
from sojourn.compiler.markov.frozen import distinct
from sojourn.compiler.markov.process import GeneralClock, Process
from sojourn.grammar.base import cost
from sojourn.grammar.base.array_types import Flags, Floats
from sojourn.grammar.base.diagnostics import SojournError
from sojourn.grammar.base.refusals import NotCovered
from sojourn.runtime.estimate import Estimate
from sojourn.runtime.exact.chain import Cuts, TruncatedChain
from sojourn.runtime.exact.regenerative.effort import StandIn
from sojourn.runtime.exact.regenerative.quadrature import tail_rule
from sojourn.runtime.exact.unbounded import cuts
from sojourn.runtime.exact.unbounded.beyond.exits import TOP_LEVELS, states_of
from sojourn.runtime.exact.unbounded.beyond.survey import Survey
from sojourn.runtime.exact.unbounded.growth import DOUBLING, Growth
from sojourn.runtime.exact.unbounded.homogeneity import moves_repeat
from sojourn.runtime.measures.requests import Request

_LIVES_TO_A_RANGE = 5
"""So many of the longest stand-in lives in a row would climb to the cut-off. Each is rare."""
_MOST_LOOKED_AT = 1000
"""States. Cut-offs are doubled up to this size to see whether a climb comes to an end."""
_HIGHEST = 20_000
"""Levels. Lives that climb a fifth of more would fill too large a matrix."""
_INSTANT = 1e-150
"""Stands for a time of 0 in a divisor."""
_UNHELD = "has a power tail, and no cut-off can hold what its longest times do to this measure"

_Answers = dict[Request, Estimate | SojournError]


class _Climb(NamedTuple):
    """How the level rises in a long life of one clock, in the clock's own time."""

    law: GeneralLaw
    fastest: float
    typical: float
    """The most that it rises in a unit of that time, and the mean over the phases."""
    is_sure: bool
    """Whether it rises wherever the clock runs, and nothing but its firing ends the life."""


class Plan(NamedTuple):
    """What stands in for the tails of the clocks under which a level climbs, for some requests."""

    climbs: dict[int, _Climb]
    """By event."""
    moments: int = 0

    @property
    def lacks_a_moment(self) -> bool:
        """Whether one that the requests rest on is infinite."""
        return not all(each.law.has_moment(self.moments) for each in self.climbs.values())

    def stand_ins(self, chain: TruncatedChain) -> dict[int, StandIn]:
        """For the present cut-off."""
        height = min(map(chain.height, chain.cuts))
        return {event: StandIn(height / self.pace(each), self.moments) for event, each in self.climbs.items()}

    def pace(self, climb: _Climb) -> float:
        """The levels that a range needs for each unit of the time at which the stand-in starts."""
        return _LIVES_TO_A_RANGE * climb.fastest * float(tail_rule(climb.law.tail_index, self.moments)[0][-1])

    def growth(self, chain: TruncatedChain, wanted: Growth) -> Growth:
        """With the same stand-in twice, two answers would agree whether or not they are right."""
        return dict.fromkeys(chain.cuts, DOUBLING) if self.climbs else wanted


Settle = Callable[[list[Request], Plan], _Answers]


def settle(chain: TruncatedChain, requests: list[Request], refine: Settle) -> _Answers:
    """Has `refine` answer the requests, in groups that suit one plan, or else declines them."""
    answers: _Answers = {}
    groups = defaultdict(list)
    plans: dict[object, tuple[Plan, Cuts]] = {}
    for request in requests:
        try:
            plan, start = plan_for(chain, request)
            if plan.lacks_a_moment:
                answers[request] = _infinite(chain, request, plan, refine)
                continue
        except SojournError as error:
            answers[request] = error
            continue
        except cost.TooCostly as error:
            answers[request] = error.refusal()
            continue
        key = (tuple(start.values()), plan.moments, tuple(plan.climbs))
        groups[key].append(request)
        plans.setdefault(key, (plan, start))
    # The cheapest come first, lest the others spend the whole allowance.
    for key in sorted(groups):
        plan, start = plans[key]
        try:
            chain.recut(start)
        except SojournError as error:
            answers |= dict.fromkeys(groups[key], error)
        except cost.TooCostly as error:
            answers |= dict.fromkeys(groups[key], error.refusal())
        else:
            answers |= refine(groups[key], plan)
    return answers


def plan_for(chain: TruncatedChain, request: Request) -> tuple[Plan, Cuts]:
    """The plan for one request, and the cut-offs from which it holds. It may lack a moment that it needs."""
    if request.time is not None or request.kind == "values":
        return Plan({}), chain.cuts
    chain.recut(chain.first_cuts)
    cuts.pass_thresholds(chain, [request])
    for clock in chain.process.clocks:
        if not clock.law.has_moment(1):
            raise _declined(chain, clock.event, "has an infinite mean")
    while climbs := _climbs(chain, request):
        if shape := _shape(chain, request):
            return _with_stand_ins(chain, request, Plan(climbs, shape.degree + 1), shape.threshold)
        # A fall that gains with the level, as abandonment does, may yet end the climb.
        if len(chain.cuts) > 1 or DOUBLING * chain.space.size > _MOST_LOOKED_AT:
            raise _declined(chain, min(climbs), _UNHELD)
        cuts.grow(chain, dict.fromkeys(chain.cuts, DOUBLING))
    for variable in chain.cuts:
        if _turns_past_the_cut_off(chain, request, variable):
            event = min(each.event for each in chain.process.clocks if each.law.tail_index < math.inf)
            raise _declined(chain, event, "has a power tail, and the model changes far out")
    return Plan({}), chain.cuts


def _turns_past_the_cut_off(chain: TruncatedChain, request: Request, variable: int) -> bool:
    """Whether the moves may change out there, so that a climb could begin. A reward cannot begin one."""
    return cuts.next_threshold(chain, request._replace(x=None), variable) < math.inf


def _with_stand_ins(
    chain: TruncatedChain, request: Request, plan: Plan, threshold: float
) -> tuple[Plan, Cuts]:
    """Raises the cut-off until each stand-in starts late enough, if the moments that it needs exist."""
    ((variable, cut),) = chain.cuts.items()
    if plan.lacks_a_moment:
        return plan, chain.cuts
    low = chain.instance.low[variable]
    mixing = Survey(chain, [request]).longest_wait
    height = cut - low
    for clock in chain.process.clocks:
        if climb := plan.climbs.get(clock.event):
            if not climb.typical:
                raise _declined(chain, clock.event, _UNHELD)
            start = max(*clock.law.breaks, (threshold - low) / climb.typical, mixing * clock.speed.max())
            if start * plan.pace(climb) > _HIGHEST:
                raise _declined(chain, clock.event, _UNHELD)
            while height < start * plan.pace(climb):
                height *= DOUBLING
    return plan, {variable: int(low + height)}


def climbs_in_long_lives(chain: TruncatedChain) -> bool:
    """Whether a level rises near its cut-off under a clock with any heavy tail."""
    return bool(_climbs(chain, Request("steady"), lambda law: law.is_heavy_tailed))


def _has_a_power_tail(law: GeneralLaw) -> bool:
    return law.tail_index < math.inf


def _climbs(
    chain: TruncatedChain, request: Request, is_long: Callable[[GeneralLaw], bool] = _has_a_power_tail
) -> dict[int, _Climb]:
    """By event, for the clocks with such a time under which a level rises near its cut-off."""
    rewards = chain.rewards
    process = chain.process.stopped_at(rewards.region(request.target) | rewards.region(request.avoid))
    survey = Survey(chain, [request])
    climbs: dict[int, _Climb] = {}
    for clock in process.clocks:
        if not is_long(clock.law):
            continue
        for variable in survey.variables:
            levels = chain.space.column(variable)[process.states]
            levels = np.where(process.beyond, survey.landing(variable), levels)
            if climb := _climb(process, clock, levels, chain.cuts[variable]):
                climbs[clock.event] = _steeper(climbs.get(clock.event, climb), climb)
    return climbs


def _steeper(one: _Climb, other: _Climb) -> _Climb:
    """What holds for both, if an event has two clocks that take turns."""
    fastest, typical = max(one.fastest, other.fastest), min(one.typical, other.typical)
    return _Climb(one.law, fastest, typical, one.is_sure and other.is_sure)


def _climb(process: Process, clock: GeneralClock, levels: Floats, cut: int) -> _Climb | None:
    """None if near the cut-off the level falls, or stays, in every node where the life must go on."""
    graph = process.graph
    top = clock.started & (levels >= cut - TOP_LEVELS)
    dropped = ~clock.started & ~process.beyond
    lasting = top & ~can_reach(graph.without_rows(~top), dropped)
    # The steps past the cut-off all count as landing as high as any, so the drift is read further down.
    inner = lasting & (levels <= levels[lasting].min(initial=math.inf) + 1)
    drift, rises = _drift(process, clock, levels)
    if not (inner & rises & (drift >= 0)).any():
        return None
    paces = np.maximum(drift, 0)[inner] / np.where(clock.speed > 0, clock.speed, clock.speed.max())[inner]
    may_drop = dropped[graph.targets[clock.started[graph.sources()]]].any()
    is_sure = bool((drift[clock.started] > 0).all() and not may_drop)
    return _Climb(clock.law, float(paces.max()), float(paces.mean()), is_sure)


def _drift(process: Process, clock: GeneralClock, levels: Floats) -> tuple[Floats, Flags]:
    """By node: the level's mean rate of change by all but this clock, and whether any of that raises it."""
    drift = np.zeros(len(levels))
    rises = np.zeros(len(levels), bool)
    others = [(each.firing, each.law.mean) for each in process.clocks if each is not clock]
    for steps, time in [(process.graph, 1.0), *others]:
        changes = steps.weights * (levels[steps.targets] - levels[steps.sources()])
        drift += steps.row_sums(changes) / max(time, _INSTANT)
        rises |= steps.row_sums(np.maximum(changes, 0)) > 0
    return drift, rises


class _Shape(NamedTuple):
    """A request's reward at high levels."""

    degree: int
    threshold: float
    """The level from which the reward is this polynomial, and the moves and stops repeat."""
    sign: float
    """That of the highest coefficient. It is 0 unless all phases agree on it."""


def _shape(chain: TruncatedChain, request: Request) -> _Shape | None:
    """None unless there is one unbounded variable, whose moves repeat, and the reward is a polynomial."""
    if len(chain.cuts) > 1:
        return None
    ((variable, cut),) = chain.cuts.items()
    space = chain.space
    is_high = (space.settled | space.vanishing) & (space.column(variable) >= cut - TOP_LEVELS)
    phases = states_of(space, np.flatnonzero(is_high))
    phases[:, variable] = 0.0
    polynomials = Polynomials(distinct(phases), variable, chain.instance.low[variable])
    stops = [
        polynomials.degree(each.term, each.constants) for each in (request.target, request.avoid) if each
    ]
    if not moves_repeat(chain.instance, polynomials, variable) or None in stops:
        return None
    if request.x is None:
        return _Shape(0, polynomials.threshold, 1.0)
    degree = polynomials.degree(request.x.term, request.x.constants)
    if degree is None:
        return None
    signs = np.sign(polynomials.of(request.x.term, request.x.constants)[:, degree])
    return _Shape(degree, polynomials.threshold, 0.0 if np.ptp(signs) else float(signs[0]))


def _infinite(chain: TruncatedChain, request: Request, plan: Plan, refine: Settle) -> Estimate | SojournError:
    """The answer where a time lacks a moment: infinite, if its lives surely come, climb, and earn."""
    event, climb = min(plan.climbs.items(), key=lambda each: each[1].law.tail_index)
    doubt = _declined(chain, event, f"has no moment of order {plan.moments}, so this mean may be infinite")
    shape = _shape(chain, request)
    assert shape
    clock, *others = (each for each in chain.process.clocks if each.event == event)
    if others:
        return doubt
    ((variable, cut),) = chain.cuts.items()
    top = clock.started & (chain.space.column(variable)[chain.process.states] >= cut - TOP_LEVELS)
    earning = chain.rewards.of(request._replace(x=None)).rate[top].all() if request.events else True
    earning |= request.events == (event,)
    if not (climb.is_sure and shape.sign and earning) or _turns_past_the_cut_off(chain, request, variable):
        return doubt
    # This needs only the mean, and is refused if the model is unstable.
    firings = request._replace(x=None, events=(event,), compared_with=0.0)
    lives = settle(chain, [firings], refine)[firings]
    if isinstance(lives, SojournError):
        return lives
    if not lives.value > lives.error:
        return doubt
    label = chain.instance.flat.events[event].label
    return Estimate(shape.sign * math.inf, 0.0, f"the power tail of the time of {label}")


def _declined(chain: TruncatedChain, position: int, reason: str) -> NotCovered:
    event = chain.instance.flat.events[position]
    return NotCovered.at(event.span, f"the time of `{event.label}` {reason}")
