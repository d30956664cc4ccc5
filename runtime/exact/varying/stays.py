"""Stays and spells in a periodic chain: one is tagged as it begins, and followed while no other is.

With b(s) the rates at which they begin at the time s of the limiting period T, by node,

    W[f] = the integral over the period of b(s) E[f(length) | it begins at s] ds / T.

Their number and their total length come from one period in which the tags are handed out, and the passage
that follows it. The chance of a length needs that integral, which has a kink wherever s or s + length is a
switch.
"""

import copy
import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from sojourn.compiler.ir.terms import Term, apply, constant
from sojourn.compiler.markov.graph import add_up
from sojourn.compiler.varying.process import VaryingProcess
from sojourn.grammar.base import cost
from sojourn.grammar.base.array_types import Flags, Floats
from sojourn.grammar.base.refusals import NotCovered
from sojourn.runtime.estimate import Estimate
from sojourn.runtime.exact.varying import passages, tagging
from sojourn.runtime.exact.varying.long_run import LongRun
from sojourn.runtime.exact.varying.route import HIT, Leg, Place, Route
from sojourn.runtime.exact.varying.sweep import Sweeper
from sojourn.runtime.exact.varying.tagging import TAGGED
from sojourn.runtime.exact.varying.tallies import Arrival, Earning, Presence, Tally
from sojourn.runtime.exact.varying.timed import Outset
from sojourn.runtime.linear.forward.course import Accuracy, Masses
from sojourn.runtime.measures.requests import BoundDuration, BoundTerm, DurationRequest

ALGORITHM = "the forward equations of one that is tagged"
_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(12)
_TO_SERIES = np.linalg.inv(np.polynomial.legendre.legvander(_POINTS, len(_POINTS) - 1))
"""From values at the points to the coefficients of their Legendre series."""
_MOST_MOVES_AT_A_KINK = 100.0
"""In the panel beside a kink. Its first point is then one move away, and shows any layer that forms there."""
_MOST_HALVINGS = 30
_LEAST_CALL_SECONDS = 1e-3
"""Of one integration, however short."""


class Tagged:
    """One stay or spell, in the model of a route, with that route's cut-offs."""

    def __init__(self, plain: Route, bound: BoundDuration, max_states: int, accuracy: Accuracy) -> None:
        instance, self._tag = tagging.with_a_tag(plain.process.instance, bound)
        self._bound = bound
        self._accuracy = accuracy
        process = VaryingProcess(instance, plain.cuts, [], max_states, math.inf)
        for stretch in process.opening:
            if (
                process.column(stretch, self._tag.value)[process.reached(stretch)] == tagging.UNFOLLOWED
            ).any():
                raise tagging.unfollowed(bound.duration)
        ends = (
            self._bound_term(apply("eq", self._tag, constant(each)))
            for each in (tagging.KEPT, tagging.DROPPED)
        )
        self._tagging = Route(process, plain.cuts, *ends)
        self._route = copy.copy(self._tagging)
        """That in which no duration is tagged."""
        self._route.opening = self._without_births(self._tagging.opening, None)
        self._route.cycle = self._without_births(self._tagging.cycle, self._tagging.opening[-1])
        self._limit = LongRun(self._route, accuracy).fixed.masses
        self._period = self._route.cycle[-1].stretch.end
        self._carrier = Sweeper(self._route, self._route.cycle)
        self._follower = Sweeper(
            self._route, self._route.cycle, [Arrival(HIT), Presence(HIT, is_inverted=True)]
        )
        self._by_length: dict[float, Floats] = {}

    def estimate(self, request: DurationRequest) -> Estimate:
        """For a request that `check` lets through."""
        if request.kind == "moment":
            value, error = self._totals[:, request.order].tolist()
            return Estimate(value, error, ALGORITHM)
        if request.time not in self._by_length:
            self._by_length[request.time] = self._chances(request.time)
        below, atom, above = self._by_length[request.time].T
        if self._bound.duration.ended_by is not None and request.kind == "above":
            above = self._totals[:, 0] + (below + atom) * [-1, 1]
        value, error = {"below": below, "atom": atom, "above": above}[request.kind].tolist()
        return Estimate(max(value, 0.0), error, ALGORITHM)

    def _bound_term(self, term: Term) -> BoundTerm:
        return BoundTerm(term, (), self._bound.constants)

    def _is_untagged(self, leg: Leg | None) -> Flags:
        """By node, with the sinks past the cut-offs. With no leg, before time 0."""
        tags = self._tagging.process.column(leg.source, self._tag.value) if leg else np.zeros(1)
        sinks = np.arange(self._tagging.sinks) < len(self._tagging.cuts)
        return np.append((tags == 0) | (tags == tagging.PASSED_OVER), sinks)

    def _without_births(self, legs: list[Leg], before: Leg | None) -> list[Leg]:
        plain = []
        for leg in legs:
            moves, jump = leg.stretch.moves, leg.stretch.entry
            graph, untagged = moves.graph, self._is_untagged(leg)
            moves = moves._replace(
                graph=graph.reweighted(graph.weights * (untagged[graph.sources()] <= untagged[graph.targets]))
            )
            if jump:
                jump = jump._replace(
                    chances=jump.chances * (self._is_untagged(before)[jump.sources] <= untagged[jump.targets])
                )
            plain.append(replace(leg, stretch=replace(leg.stretch, moves=moves, entry=jump)))
            before = leg
        return plain

    @cached_property
    def _totals(self) -> Floats:
        """Values and errors of the rate of those that are kept, and of the time that all of them take."""
        route, accuracy = self._route, self._accuracy
        tallies: list[Tally] = [Arrival(HIT), Earning(self._bound_term(apply("lt", constant(0), self._tag)))]
        fine = accuracy._replace(absolute=accuracy.absolute * TAGGED)
        start = self._limit._replace(absolute=0.0)
        masses, earned, _ = Sweeper(self._tagging, self._tagging.cycle, tallies).through(start, fine)
        is_followed = route.live(route.cycle[-1]) & ~self._is_untagged(route.cycle[-1])
        tagged = masses.rows * is_followed
        end = Place(1, len(route.cycle) - 1, self._period)
        outset = Outset(Masses(tagged / TAGGED, masses.relative, masses.absolute / TAGGED), end)
        inside = passages.Prospects(route, outset).open & is_followed
        rest = passages.by_periods(route, outset, tallies, accuracy, inside)
        if self._bound.duration.ended_by is None and rest.ending.rows[0, route.live(route.cycle[-1])].any():
            raise NotCovered.at(self._bound.duration.span, "some of these durations never end")
        totals: Floats = (earned[:, 0] / TAGGED + rest.earned[:, 0]) / self._period
        totals[1] += self._limit.absolute * self._fastest * np.array([1.0, rest.memory])
        return totals

    @cached_property
    def _fastest(self) -> float:
        """About the highest rate out of any node, with the entry of a leg as one more move in a period."""
        graphs = [(leg.stretch.moves.graph, leg.mean_rates) for leg in self._route.cycle]
        return max(float(graph.row_sums(rates).max()) for graph, rates in graphs) + len(graphs) / self._period

    def _chances(self, length: float) -> Floats:
        """Values and errors of W[T < length], W[T = length] and, if all are kept, W[T > length]."""
        cycle = self._route.cycle
        begins = np.array([leg.stretch.begin for leg in cycle])
        kinks = np.unique(np.mod(begins - length, self._period))
        cost.foresee(
            _LEAST_CALL_SECONDS * len(_POINTS) * len(begins) * (1 + length / self._period), "following a job"
        )
        sums = np.zeros((2, 3))
        masses = self._limit
        for number, leg in enumerate(cycle):
            begin, end = leg.stretch.begin, leg.stretch.end
            if leg.stretch.entry:
                born = self._tagging.cycle[number].entered(masses._replace(absolute=0.0))
                sums += self._followed(born, Place(1, number, begin), length)
            masses = leg.entered(masses)
            inner = [each for each in kinks.tolist() if begin < self._route.place(each).time and each < end]
            for left, right in zip([begin, *inner], [*inner, end], strict=True):
                for panel in self._graded(left, right):
                    masses, part = self._integral(masses, number, panel, length, _MOST_HALVINGS)
                    sums += part
        sums[1] += (
            masses.absolute
            * self._fastest
            * self._period
            * np.array([length > 0, not length or sums[0, 1] > 0, 1])
        )
        return sums / self._period

    def _graded(self, left: float, right: float) -> Iterator[tuple[float, float]]:
        """Panels that grow away from both ends."""
        if right > left:
            half = (right - left) / 2
            count = max(math.ceil(math.log(2 * half * self._fastest / _MOST_MOVES_AT_A_KINK, 4)), 0)
            offsets = (2 * half / 4.0 ** np.arange(count, 0, -1)).tolist()
            ends = [
                left,
                *(left + each for each in offsets),
                *(right - each for each in offsets[::-1]),
                right,
            ]
            yield from zip(ends, ends[1:], strict=False)

    def _integral(
        self, masses: Masses, number: int, panel: tuple[float, float], length: float, halvings: int
    ) -> tuple[Masses, Floats]:
        """The masses at the panel's end, and the integral over it by Gauss's rule.

        The rule is exact to twice the degree of the points' Legendre series. Its error is the series' last
        terms, times the factor by which they are below its middle ones.
        """
        left, right = panel
        half = (right - left) / 2
        later, since = masses, Place(1, number, left)
        values = []
        for time in (left + half * (1 + _POINTS)).tolist():
            place = since._replace(time=time)
            later, since = self._carried(later, since, place), place
            values.append(self._followed(self._births(later, place), place, length))
        sums = half * np.tensordot(_WEIGHTS, values, 1)
        series = np.abs(_TO_SERIES @ np.array(values)[:, 0])
        middle, last = series[len(series) // 2 - 1 :][:2].sum(axis=0), series[-2:].sum(axis=0)
        errors = 2 * half * last * np.minimum(1, np.nan_to_num(last / middle))
        if not halvings or (errors <= np.maximum(self._accuracy.relative * sums[0], sums[1])).all():
            sums[1] += errors
            return self._carried(later, since, since._replace(time=right)), sums
        later, first = self._integral(masses, number, (left, left + half), length, halvings - 1)
        later, second = self._integral(later, number, (left + half, right), length, halvings - 1)
        return later, first + second

    def _carried(self, masses: Masses, since: Place, place: Place) -> Masses:
        share = (place.time - since.time) / self._period
        accuracy = Accuracy(*(each * share for each in self._accuracy))
        return self._carrier.to([place], masses, accuracy, since, are_read=False).masses

    def _births(self, masses: Masses, place: Place) -> Masses:
        """The rates at which the moves out of these masses lead to each node."""
        graph, factor, factors = self._tagging.cycle[place.leg].stretch.moves
        rates = graph.weights * factors.at(np.array([place.time]))[factor, 0]
        flows = add_up(graph.targets, masses.rows[0, graph.sources()] * rates, graph.size)
        return Masses(flows[None], masses.relative)

    def _followed(self, flows: Masses, place: Place, length: float) -> Floats:
        """The parts of `_chances` for the tagged among these flows, which begin at the place."""
        born = flows.rows * ~self._is_untagged(self._route.cycle[place.leg]) / TAGGED
        weight = float(born.sum())
        if not weight:
            return np.zeros((2, 3))
        end = self._route.place(place.time + length)
        end = max(end._replace(periods=end.periods + 1), place)
        masses = Masses(born / weight, flows.relative)
        since: Place | None = place
        at_once = masses.rows[0, HIT] * np.array([1.0, flows.relative])
        earlier = np.zeros((2, 1, 2))
        for _ in range(end.periods - 1):
            masses, earned, _ = self._follower.through(masses, self._accuracy, since)
            earlier, since = earlier + earned, None
        (reading,) = self._follower.to([end], masses, self._accuracy, since).readings
        below, atom = (earlier + reading.before)[:, 0, 0], reading.jumped[:, 0, 0]
        parts = [below + at_once * (length > 0), atom + at_once * (length == 0), reading.rate[:, 0, 1]]
        return weight * np.array(parts).T


def check(request: DurationRequest) -> None:
    """Refuse what is left to simulation: higher moments, densities, and whatever needs the whole law."""
    duration = request.duration.duration
    highest = int(request.kind == "moment" and duration.ended_by is None)
    if request.kind in ("density", "atoms") or request.order > highest:
        message = "where rates vary, only the mean and the chances of a stay or a spell are solved"
        raise NotCovered.at(duration.span, message, "use --method simulate")
