"""Passages with no horizon: the chance of each ending, and what is earned on the way.

The legs that come once are integrated. What follows them repeats, or is constant, or goes on ageing.
"""

import math
from dataclasses import replace

import numpy as np

from sojourn.grammar.base.array_types import Flags, Floats
from sojourn.grammar.base.diagnostics import SojournError
from sojourn.grammar.base.refusals import NotCovered
from sojourn.runtime.estimate import Estimate
from sojourn.runtime.exact.varying import ageing
from sojourn.runtime.exact.varying.paths import Paths
from sojourn.runtime.exact.varying.period_map import PeriodMap
from sojourn.runtime.exact.varying.questions import ALGORITHM, Loss, Question, Rest, Solved, Window
from sojourn.runtime.exact.varying.route import HIT, Leg, Place, Route
from sojourn.runtime.exact.varying.sweep import Sweeper, weighed
from sojourn.runtime.exact.varying.tallies import (
    Arrival,
    Earning,
    Presence,
    Tally,
    peak_of,
    reward_of,
    sampled_rates,
)
from sojourn.runtime.exact.varying.timed import Outset, outset_of, travel
from sojourn.runtime.linear.forward.course import Accuracy, Masses
from sojourn.runtime.linear.stationary import time_spent
from sojourn.runtime.linear.vector import VANISHING, Goal

_SEARCH = "graph search"
_BY_RULE = "`until` may never hold, which makes a total infinite even if its reward dies out; use a late `by`"
_JUST_INSIDE = 1e-3
"""Of the time at which the last leg begins, or of a unit if that is more."""
_NEGLECTED = 1e-30
"""Of a total. Paths that could add no more by lasting as long again are not followed."""
_NOT_FOLLOWED = "the rates switch for ever, and the few paths that last longest were not followed"


class Unfinished(Exception):
    """The legs end at a horizon, by which too many paths have not stopped."""


class Prospects:
    """What the graph alone says of a passage from its outset. The flags are by site."""

    def __init__(self, route: Route, outset: Outset, is_complete: bool = False) -> None:
        """If the outset `is_complete`, only the nodes in which it has mass count, and not the start."""
        self._route = route
        self._last = (route.cycle or route.opening)[-1]
        self._paths = paths = Paths(route)
        self._visited = np.zeros(paths.graph.size, bool) if is_complete else paths.visited()
        if outset.place:
            leg = route.legs(outset.place.periods)[outset.place.leg]
            self._visited |= paths.visited(paths.marked(leg, outset.masses.rows[0] != 0))
        self._hopeful = paths.leading_to(paths.sinks(HIT, *route.losses.values()))
        self.may_fail = bool((self._visited & ~self._hopeful).any())
        self.is_cut_off = bool((self._visited & paths.sinks(*route.losses.values())).any())
        self.open: Flags = (self._visited & self._hopeful)[paths.sites(self._last)] & route.live(self._last)
        """By node of the last leg: whether a path can be there, with its ending undecided."""

    @property
    def is_stranded(self) -> bool:
        """See `Solved`. Nodes near a cut-off do not count, since it may be what strands them."""
        if not self.is_cut_off or not self.open.any():
            return False
        paths, route = self._paths, self._route
        stranded = self.open & ~paths.leading_to(paths.sinks(HIT))[paths.sites(self._last)]
        return bool((stranded[: -route.sinks] & (route.fullness(self._last.source).max(axis=0) < 0.5)).any())

    def endless(self, tally: Tally) -> Estimate | SojournError:
        """The total until a target that may be missed: `inf`, unless the paths that miss it only lose."""
        route, paths = self._route, self._paths
        trapped = paths.closed_classes(self._visited & ~self._hopeful) >= 0
        if not trapped.any():
            trapped = self._visited & ~paths.sinks(HIT)
        signs: set[float] = set()
        for leg in route.cycle or [self._last]:
            reward = reward_of(route, leg, tally)
            rates = np.array(sampled_rates(reward, leg.size, leg.stretch.begin, leg.stretch.end))
            signs |= set(np.sign(rates[:, trapped[paths.sites(leg)]]).ravel().tolist())
        if {-1.0, 1.0} <= signs:
            return NotCovered.at(
                None, "the target may be missed, and then the reward takes both signs for ever"
            )
        note = _BY_RULE if isinstance(tally, Earning) and not any(signs) else ""
        return Estimate(-math.inf if -1.0 in signs else math.inf, 0.0, _SEARCH, note)


def solve(
    route: Route, questions: list[Question], accuracy: Accuracy, horizon: float
) -> list[Solved | SojournError]:
    """For questions that share their stops and their time. `horizon` is that of the route's process."""
    first = questions[0]
    outset = outset_of(route, first.stops.start, accuracy)
    if first.time is not None:
        place = route.place(first.time)
        outset = Outset(travel(route, [], outset, [place], accuracy).masses, place)
    if horizon < math.inf:
        tallies = list(dict.fromkeys(each.tally for each in questions))
        rest = _to_the_horizon(route, outset, tallies, accuracy, horizon)
        return [_solved(route, each, rest, tallies) for each in questions]
    has_a_pole = any(leg.has_a_pole for leg in route.opening)
    if has_a_pole and not route.cycle:
        prospects = Prospects(route, _past_the_poles(route, outset, accuracy), is_complete=True)
    else:
        prospects = Prospects(route, outset)
    if has_a_pole and route.cycle and prospects.may_fail and any(each.must_hit for each in questions):
        raise NotCovered.at(
            None, "a rate has a pole in each period, so the graph cannot show that this is infinite"
        )
    last = (route.cycle or route.opening)[-1]
    lasting = None if route.cycle else ageing.Lasting(route, prospects.open)
    answers: dict[Question, Solved | SojournError] = {}
    for question in questions:
        if decided := _by_search(question, prospects, lasting):
            window = Window([last], last.stretch.begin, last.stretch.begin)
            answers[question] = Solved(decided, window, {}) if isinstance(decided, Estimate) else decided
    if tallies := list(dict.fromkeys(each.tally for each in questions if each not in answers)):
        if lasting:
            rest = _without_a_period(route, outset, tallies, accuracy, lasting)
        else:
            rest = by_periods(route, outset, tallies, accuracy, prospects.open)
        for each in questions:
            if each not in answers:
                answers[each] = _solved(route, each, rest, tallies)._replace(
                    is_stranded=prospects.is_stranded
                )
    return [answers[each] for each in questions]


def _past_the_poles(route: Route, outset: Outset, accuracy: Accuracy) -> Outset:
    """The masses just inside the last leg. A pole leaves exactly none in the nodes that it empties."""
    begin = route.opening[-1].stretch.begin
    place = Place(0, len(route.opening) - 1, begin + _JUST_INSIDE * max(begin, 1.0))
    place = max(place, outset.place or place)
    return Outset(travel(route, [], outset, [place], accuracy._replace(absolute=VANISHING)).masses, place)


def _by_search(
    question: Question, prospects: Prospects, lasting: ageing.Lasting | None
) -> Estimate | SojournError | None:
    tally = question.tally
    may_fail = prospects.may_fail or bool(lasting and lasting.may_stall)
    if question.must_hit and may_fail:
        return prospects.endless(tally)
    if question.must_hit and lasting and (sign := lasting.sign_if_infinite(tally)):
        return Estimate(sign * math.inf, 0.0, "the rates at late times", ageing.PROBED)
    is_sure = not (may_fail or prospects.is_cut_off or question.stops.start)
    if isinstance(tally, Presence) and is_sure and (lasting is None or lasting.is_decisive):
        return Estimate(float(not tally.is_inverted), 0.0, _SEARCH)
    return None


def _solved(route: Route, question: Question, rest: Rest, tallies: list[Tally]) -> Solved:
    def chance(tally: Presence) -> list[float]:
        column = tally.nodes(rest.ending.rows.shape[1]).astype(float)
        return list(weighed(rest.ending, column[:, None]).ravel().tolist())

    tally = question.tally
    value, error = chance(tally) if isinstance(tally, Presence) else rest.earned[:, 0, tallies.index(tally)]
    lost = {variable: Loss(*chance(Presence(sink))) for variable, sink in route.losses.items()}
    estimate = Estimate(float(value), float(error), rest.algorithm, rest.note)
    return Solved(estimate, rest.window, lost, memory=rest.memory)


def _from(origin: float, tallies: list[Tally]) -> list[Tally]:
    """With lengths counted from this value of `time`."""
    return [replace(each, origin=origin) if isinstance(each, Arrival) else each for each in tallies]


def _power(tally: Tally) -> int:
    return tally.power if isinstance(tally, Arrival) else 0


def _to_the_horizon(
    route: Route, outset: Outset, tallies: list[Tally], accuracy: Accuracy, horizon: float
) -> Rest:
    """For rates that never stop switching. The mass that is left bounds what a chance lacks."""
    place = route.place(horizon)
    if place.periods:
        raise NotCovered.at(None, "the rates switch for ever, and repeat only at first")
    legs = route.opening[: place.leg + 1]
    counted = _from(outset.place.time if outset.place else 0.0, tallies)
    masses, earned, _ = Sweeper(route, legs, counted).to([place], outset.masses, accuracy, outset.place)
    left = float(masses.rows[0, route.live(legs[-1])].sum())
    is_total = np.array([not isinstance(each, Presence) for each in tallies])
    stakes = np.array([peak_of(route, each, legs, horizon) * horizon for each in counted])
    allowed = np.where(is_total, _NEGLECTED * np.abs(earned[0, 0]) / stakes, accuracy.absolute)
    if left > masses.absolute and not (left <= allowed).all():
        raise Unfinished
    earned[1, 0] += (left + masses.absolute) * stakes * math.sqrt(1 / _NEGLECTED)
    ending = masses._replace(absolute=masses.absolute + left)
    return Rest(
        earned,
        ending,
        Window(legs, 0.0, horizon, is_lasting=False),
        horizon,
        ALGORITHM,
        _NOT_FOLLOWED if is_total.any() else "",
    )


def by_periods(route: Route, outset: Outset, tallies: list[Tally], accuracy: Accuracy, inside: Flags) -> Rest:
    """With x the mass as the outset's period ends, and N = (I - P)^-1 on the nodes inside.

    A length is j whole periods T and a part w, so its k-th power is the sum of C(k, m) (j T)^(k - m) w^m. And
    the sum of j^a x P^j is that of s(a, i) x P^i N^(i + 1), where s counts the maps of a things onto i.
    """
    period = route.cycle[-1].stretch.end
    place = outset.place or Place(0, 0, 0.0)
    sweeper = Sweeper(route, route.legs(place.periods), _from(place.time, tallies))
    masses, earned, _ = sweeper.through(outset.masses, accuracy, outset.place)
    window = Window(route.cycle, 0.0, period)
    if not inside.any():
        return Rest(earned, masses, window, period, ALGORITHM)
    parts = {
        (column, m): replace(each, power=m) if isinstance(each, Arrival) else each
        for column, each in enumerate(_from(place.time - period, tallies))
        for m in range(_power(each) + 1)
    }
    cycle = Sweeper(route, route.cycle, list(parts.values()))
    period_map = PeriodMap(route, accuracy)
    start = masses
    for i in range(max(map(_power, tallies)) + 1):
        visits = period_map.visits(start, inside)
        start, gained, _ = cycle.through(visits.masses, accuracy)
        for position, (column, m) in enumerate(parts):
            k = _power(tallies[column])
            weight = math.comb(k, m) * period ** (k - m) * _surjections(k - m, i)
            earned[:, :, column] += weight * gained[:, :, position]
        if not i:
            ending = start._replace(rows=(masses.rows + start.rows) * ~inside)
    return Rest(earned, ending, window, (1 + visits.memory) * period, visits.algorithm)


def _surjections(things: int, boxes: int) -> int:
    return int(sum((-1) ** (boxes - n) * math.comb(boxes, n) * n**things for n in range(boxes + 1)))


def _without_a_period(
    route: Route, outset: Outset, tallies: list[Tally], accuracy: Accuracy, lasting: ageing.Lasting
) -> Rest:
    last = route.opening[-1]
    counted = _from(outset.place.time if outset.place else 0.0, tallies)
    place = Place(0, len(route.opening) - 1, last.stretch.begin)
    place = max(place, outset.place or place)
    sweeper = Sweeper(route, route.opening, counted)
    masses, earned, _ = sweeper.to([place], outset.masses, accuracy, outset.place, are_read=False)
    plain = [replace(each, power=0) if isinstance(each, Arrival) else each for each in counted]
    is_constant = all(reward_of(route, last, each).factors.is_constant for each in plain)
    if is_constant and last.stretch.moves.factors.is_constant:
        rest = _at_constant_rates(route, Outset(masses, place), counted, accuracy, lasting.open)
    else:
        rest = lasting.follow(Outset(masses, place), counted, earned, accuracy)
    return rest._replace(earned=earned + rest.earned)


def _at_constant_rates(
    route: Route, outset: Outset, tallies: list[Tally], accuracy: Accuracy, inside: Flags
) -> Rest:
    """With N = (-Q)^-1, a reward r (w + t)^k earns the sum of k! / (k - m)! w^(k - m) x N^(m + 1) r."""
    masses, place = outset
    assert place
    leg = route.opening[-1]
    graph = ageing.frozen(leg, leg.mean_rates)
    columns = [_constant_rates(route, leg, each) for each in tallies]
    outflows = [
        graph.flow_into(~inside),
        *(graph.flow_into(Presence(s).nodes(leg.size)) for s in route.losses.values()),
    ]
    goal = Goal([*columns, *outflows], accuracy.relative)
    longest = float(time_spent(graph, inside.astype(float), inside, Goal([inside * 1.0], 0.01)).values.sum())
    earned = np.zeros((2, 1, len(tallies)))
    start, relative, absolute = masses.rows[0], masses.relative + route.process.round_off, masses.absolute
    algorithm = ALGORITHM
    for m in range(max(map(_power, tallies)) + 1):
        spent = time_spent(graph, start * inside, inside, goal)
        absolute *= longest
        for column, (tally, rates) in enumerate(zip(tallies, columns, strict=True)):
            k = _power(tally)
            lead = place.time - tally.origin if isinstance(tally, Arrival) else 0.0
            value, error = spent.dot(rates)
            error += relative * spent.dot(np.abs(rates))[0].real + absolute * float(np.abs(rates).max())
            earned[:, 0, column] += math.perm(k, m) * lead ** max(k - m, 0) * np.array([value.real, error])
        spread = float((spent.errors() / np.maximum(spent.values, VANISHING)).max())
        if not m:
            flows = np.bincount(graph.targets, spent.values[graph.sources()] * graph.weights, leg.size)
            ending = Masses(((start + flows) * ~inside)[None], relative + spread, masses.absolute)
            algorithm = f"{ALGORITHM}, and then {spent.algorithm}"
        start, relative = spent.values, relative + spread
    return Rest(
        earned, ending, Window([leg], place.time, place.time + 1), place.time + longest, algorithm, spent.note
    )


def _constant_rates(route: Route, leg: Leg, tally: Tally) -> Floats:
    plain = replace(tally, power=0) if isinstance(tally, Arrival) else tally
    return sampled_rates(reward_of(route, leg, plain), leg.size, leg.stretch.begin, leg.stretch.end)[1]
