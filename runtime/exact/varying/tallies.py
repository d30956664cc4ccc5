"""What is counted along a route, and the reward that counts it in each leg."""

import math
from dataclasses import dataclass
from typing import assert_never

import numpy as np

from sojourn.compiler.ir.terms import Term
from sojourn.compiler.markov.graph import add_up
from sojourn.compiler.varying.stretches import Factors, VaryingReward
from sojourn.grammar.base.array_types import Flags, Floats
from sojourn.runtime.exact.varying.moments import sampled_factors
from sojourn.runtime.exact.varying.paths import Paths
from sojourn.runtime.exact.varying.route import Leg, Route
from sojourn.runtime.measures.requests import BoundTerm


@dataclass(frozen=True)
class Earning:
    """The reward of a `Request`: `x` in a unit of time, or for each firing of the events."""

    x: BoundTerm | None
    events: tuple[int, ...] | None = None

    @property
    def term(self) -> Term | None:
        """That of `x`."""
        return self.x.term if self.x else None


@dataclass(frozen=True)
class Presence:
    """1 while a path is in a sink or, if `is_inverted`, while it is anywhere else."""

    sink: int
    is_inverted: bool = False

    def nodes(self, size: int) -> Flags:
        """Those that count, of so many."""
        counted: Flags = (np.arange(size) == size + self.sink) != self.is_inverted
        return counted


@dataclass(frozen=True)
class Arrival:
    """(time - origin)^power, as a path enters a sink."""

    sink: int
    power: int = 0
    origin: float = 0.0


Tally = Earning | Presence | Arrival


@dataclass(frozen=True)
class _Unit:
    """The one factor 1."""

    count = 1
    is_constant = True

    def at(self, times: Floats) -> Floats:
        return np.ones((1, len(times)))


@dataclass(frozen=True)
class _Aged:
    """The factor 1, and then each of `plain` times (time - origin)^power."""

    plain: Factors
    power: int
    origin: float

    @property
    def count(self) -> int:
        return self.plain.count + 1

    @property
    def is_constant(self) -> bool:
        return self.plain.is_constant and not self.power

    def at(self, times: Floats) -> Floats:
        return np.vstack([np.ones(len(times)), self.plain.at(times) * (times - self.origin) ** self.power])


def reward_of(route: Route, leg: Leg, tally: Tally) -> VaryingReward:
    """The tally over the leg's nodes."""
    match tally:
        case Earning(x, events):
            constants = x.constants if x else route.process.instance.constants
            reward = route.process.reward(leg.source, tally.term, constants, events)
            if reward.on_entry is None:
                return reward
            return reward._replace(on_entry=np.pad(reward.on_entry, (0, route.sinks)))
        case Presence():
            nodes = np.flatnonzero(tally.nodes(leg.size)).astype(np.int32)
            return VaryingReward(nodes, np.ones(len(nodes)), np.zeros_like(nodes), _Unit())
        case Arrival():
            return _arrivals(leg, tally, route.sinks)
        case _:
            assert_never(tally)


def _arrivals(leg: Leg, tally: Arrival, sinks: int) -> VaryingReward:
    graph, factor, factors = leg.stretch.moves
    sink = leg.size + tally.sink
    into = graph.targets == sink
    on_entry = None
    if jump := leg.stretch.entry:
        entering = add_up(jump.sources, jump.chances * (jump.targets == sink), 0)
        entering[-sinks:] = 0
        on_entry = entering * (leg.stretch.begin - tally.origin) ** tally.power
    aged = _Aged(factors, tally.power, tally.origin)
    return VaryingReward(graph.sources()[into], graph.weights[into], factor[into] + 1, aged, on_entry)


def sampled_rates(reward: VaryingReward, size: int, begin: float, end: float) -> tuple[Floats, Floats]:
    """By node: about the least and the greatest rate at which it earns between two values of `time`."""
    values = sampled_factors(reward.factors, begin, end)
    ends = reward.amounts * np.array([values.min(axis=1), values.max(axis=1)])[:, reward.factor]
    least, greatest = (np.bincount(reward.nodes, each, size) for each in np.sort(ends, axis=0))
    return least.astype(float), greatest.astype(float)


def peak_of(route: Route, tally: Tally, legs: list[Leg], until: float = math.inf) -> float:
    """About the most that a path can earn in a unit of time in these legs, with their jumps spread out."""
    rate = 0.0
    at_once = 0.0
    for leg in legs:
        reward = reward_of(route, leg, tally)
        ends = sampled_rates(reward, leg.size, leg.stretch.begin, min(leg.stretch.end, until))
        rate = max(rate, float(np.abs(ends).max()))
        if reward.on_entry is not None:
            at_once += float(np.abs(reward.on_entry).max())
    length = min(legs[-1].stretch.end, until) - legs[0].stretch.begin
    return rate + at_once / (length or 1.0)


def can_earn(route: Route, paths: Paths, tally: Tally, is_long_run: bool) -> bool:
    """Whether a path can come to a node that earns; for a long run, to one that it keeps coming to."""
    visited = paths.visited()
    if is_long_run and not route.cuts:
        visited = paths.closed_classes(visited) >= 0
    legs = route.cycle if is_long_run else route.opening + route.cycle
    for leg, before in zip(legs, [legs[-1] if is_long_run else None, *legs], strict=False):
        reward = reward_of(route, leg, tally)
        if reward.amounts[visited[paths.sites(leg)][reward.nodes]].any():
            return True
        sources = visited[paths.sites(before)] if before else slice(None)
        if reward.on_entry is not None and reward.on_entry[sources].any():
            return True
    return False
