"""Checks that a process's general clocks start together, and lists the steps that its paths can take.

A step either keeps the age, if it starts no clock, or renews it, if it leaves no clock with progress. One
that does neither is outside the class, unless no path takes it. That depends on the supports of the times, so
the search is over pairs of a node and a span of ages.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sojourn.compiler.markov.connectivity import reachable
from sojourn.compiler.markov.graph import Graph
from sojourn.compiler.markov.process import GeneralClock, Process, Reward
from sojourn.compiler.markov.vanishing import Indices
from sojourn.grammar.base import cost
from sojourn.grammar.base.array_types import Flags, Floats
from sojourn.grammar.base.machine import check_memory
from sojourn.grammar.base.refusals import NotCovered
from sojourn.runtime.exact.semi_markov.timers import Span, Timer, spans_of

MOVE = -1
"""In place of a timer's number, for an exponential move."""
_WAY_OUT = "use --method simulate, or make one of them `erlang` or `phase_type`"
_PAIR_SECONDS = 1e-7
"""Of one step or node, with one span or clock."""
_PAIR_BYTES = 40
"""What each of those holds."""


class Steps(NamedTuple):
    """Exponential moves and firings, as columns."""

    sources: Indices
    targets: Indices
    weights: Floats
    """The rate of a move, or the chance that a firing leads this way."""
    timers: Indices
    """The one that fires, or `MOVE`."""
    renews: Flags
    """Whether the step ends the episode."""

    def chosen(self, which: Flags | Indices) -> "Steps":
        """Some of them."""
        return Steps._make(column[which] for column in self)

    def graph(self, size: int) -> Graph:
        """Over so many nodes."""
        return Graph.from_edges(size, self.sources, self.targets, self.weights)


@dataclass(frozen=True)
class Episodes:
    """A process as its paths see it."""

    timers: list[Timer]
    spans: list[Span]
    held: Indices
    """By node and timer: how many copies run."""
    steps: Steps
    """Those that some path takes."""
    entries: Indices
    """The nodes in which some path begins an episode, rising."""
    pairs: Graph
    """The ways between pairs of a node and a span, which are numbered node by node."""

    @property
    def size(self) -> int:
        """The number of nodes."""
        return len(self.held)

    @property
    def has_clocks(self) -> Flags:
        """By node: whether any general clock runs."""
        return np.asarray(self.held.any(axis=1))

    @cached_property
    def is_visited(self) -> Flags:
        """By node: whether some path enters it."""
        visited = np.zeros(self.size, bool)
        visited[self.entries] = visited[self.steps.targets] = True
        return visited

    @cached_property
    def exit_rates(self) -> Floats:
        """By node: the total rate of its exponential moves."""
        moves = self.steps.chosen(self.steps.timers == MOVE)
        return np.bincount(moves.sources, moves.weights, self.size).astype(float)

    def may_earn(self, reward: Reward, nodes: Flags) -> bool:
        """Whether some path earns the reward in one of these nodes."""
        firings = self.steps.chosen((self.steps.timers != MOVE) & nodes[self.steps.sources])
        events = np.array([timer.event for timer in self.timers])[firings.timers]
        by_firing = (
            each[firings.sources[events == event]].any() for event, each in reward.per_firing.items()
        )
        return bool(reward.rate[nodes & self.is_visited].any()) or any(by_firing)

    def ways(self, barred: Flags) -> tuple[Graph, Indices]:
        """`pairs` with the ways into these nodes turned back, and by node its pair at age 0."""
        pairs, count = self.pairs, len(self.spans)
        targets = np.where(barred[pairs.targets // count], pairs.sources(), pairs.targets)
        return Graph(pairs.offsets, targets, pairs.weights), np.arange(self.size) * count

    def check_cut_offs(self) -> None:
        """Declines episodes so long and so rare that the cut-offs of unbounded variables could hide them."""
        fastest = self.exit_rates.max()
        hides = np.array([timer.hides_long_lives(fastest) for timer in self.timers])
        held = self.held[self.is_visited] > 0
        if (held.any(axis=1) & ~held[:, ~hides].any(axis=1)).any():
            raise NotCovered.at(None, "a time has rare lives so long that no cut-off may hold them")


def episodes_of(process: Process, *, through_idle: bool) -> Episodes:
    """Declines a process that is outside the class.

    A step to a node without clocks ends an episode, unless `through_idle`: then only a clock's start does.
    """
    clocks = process.clocks
    edges = len(process.graph.targets) + sum(len(clock.firing.targets) for clock in clocks)
    _charge((process.graph.size + edges) * len(clocks))
    timers, timer_of = _timers(clocks, process.graph.size)
    _charge((process.graph.size + edges) * (len(timers) + sum(len(t.law.breaks) + 1 for t in timers)))
    copies = np.column_stack([_copies(clock) for clock in clocks])
    held = np.zeros((process.graph.size, len(timers)), int)
    nodes, positions = np.nonzero(timer_of != MOVE)
    held[nodes, timer_of[nodes, positions]] = copies[nodes, positions]

    sources, targets, weights, fired = _all_steps(process)
    unfired = copies[sources] - (fired[:, None] == np.arange(len(clocks)))
    kept = np.minimum(unfired, copies[targets])
    begun = copies[targets] > kept
    changes_speed = (kept > 0) & (timer_of[sources] != timer_of[targets])
    renews = begun.any(axis=1) if through_idle else ~kept.any(axis=1)
    by_timer = np.where(fired == MOVE, MOVE, timer_of[sources, fired])
    steps = Steps(sources, targets, weights, by_timer, renews)

    spans = spans_of(timers)
    is_outside = (kept.any(axis=1) & begun.any(axis=1)) | changes_speed.any(axis=1)
    taken, pairs = _taken(steps, ~is_outside, held, spans, process.start != 0)
    for step in np.flatnonzero(taken & is_outside)[:1]:
        raise _refusal(process, kept[step] > 0, begun[step], changes_speed[step])
    entries = np.union1d(np.flatnonzero(process.start), targets[taken & renews])
    return Episodes(timers, spans, held, steps.chosen(taken), entries, pairs)


def _charge(pairs: int) -> None:
    step = "finding where general clocks start"
    cost.charge(pairs * _PAIR_SECONDS, step)
    check_memory(pairs * _PAIR_BYTES, step)


def _copies(clock: GeneralClock) -> Indices:
    return clock.started * (1 if clock.copies is None else clock.copies)


def _timers(clocks: list[GeneralClock], size: int) -> tuple[list[Timer], Indices]:
    """Those of the clocks in the file's order, and by node and clock the one that runs, or else `MOVE`."""
    numbers: dict[Timer, int] = {}
    timer_of = np.full((size, len(clocks)), MOVE)
    for position, clock in enumerate(clocks):
        running = clock.speed > 0
        if running.any():
            speeds = np.where(running, clock.speed.max(), 0.0) if clock.has_one_speed else clock.speed
            for speed in np.unique(speeds[running]).tolist():
                timer = Timer(clock.event, clock.law, speed)
                timer_of[speeds == speed, position] = numbers.setdefault(timer, len(numbers))
    timers = sorted(numbers, key=lambda timer: timer.event)
    ranks = {timer: rank for rank, timer in enumerate(timers)}
    return timers, np.array([*(ranks[timer] for timer in numbers), MOVE])[timer_of]


def _all_steps(process: Process) -> tuple[Indices, Indices, Floats, Indices]:
    """The first four columns of `Steps`, with a clock's position in place of its timer."""
    graph = process.graph
    moves = graph.sources() != graph.targets
    parts = [(graph.sources()[moves], graph.targets[moves], graph.weights[moves], np.full(moves.sum(), MOVE))]
    for position, clock in enumerate(process.clocks):
        sources = clock.firing.sources()
        chances = clock.firing.weights / clock.speed[sources]
        parts.append((sources, clock.firing.targets, chances, np.full(len(sources), position)))
    sources, targets, weights, fired = map(np.concatenate, zip(*parts, strict=True))
    return sources.astype(int), targets.astype(int), weights, fired


def _taken(
    steps: Steps, followed: Flags, held: Indices, spans: list[Span], start: Flags
) -> tuple[Flags, Graph]:
    """By step: whether it can be taken after some of the `followed` ones. And `Episodes.pairs`."""
    count = len(spans)
    is_possible = np.zeros((held.shape[1] + 1, count), bool)
    for number, span in enumerate(spans):
        is_possible[list(span.firing), number] = True
        is_possible[MOVE, number] = not span.is_instant
    last = count - 1 - np.argmax(is_possible[:MOVE, ::-1], axis=1)
    deadlines = np.where(held > 0, last, count - 1).min(axis=1, initial=count - 1)
    waiting = np.flatnonzero(np.arange(count) < deadlines[:, None])
    step, during = np.nonzero(is_possible[steps.timers])
    before = steps.sources[step] * count + during
    after = steps.targets[step] * count + np.where(steps.renews[step], 0, during)
    # Without clocks the age makes no difference, so the last span leads back to the first.
    idle = np.flatnonzero(~held.any(axis=1)) * count
    sources = np.concatenate([waiting, idle + count - 1, before[followed[step]]])
    targets = np.concatenate([waiting + 1, idle, after[followed[step]]])
    pairs = Graph.from_edges(len(held) * count, sources, targets, np.ones(len(sources)))
    reached = reachable(pairs, np.outer(start, np.arange(count) == 0).ravel())
    return np.bincount(step[reached[before]], minlength=len(followed)) > 0, pairs


def _refusal(process: Process, kept: Flags, begun: Flags, changes_speed: Flags) -> NotCovered:
    """The flags are by clock, for a step that is outside the class."""
    if not hasattr(process, "space"):
        # A process that was assembled from parts cannot name its events.
        return NotCovered.at(None, "several general clocks hold progress at once during this duration")
    events = process.space.instance.flat.events
    if changes_speed.any():
        event = events[process.clocks[changes_speed.argmax()].event]
        message = f"`{event.label}` pauses or changes its speed, and several times without phases run at once"
        return NotCovered.at(event.span, message, _WAY_OUT)
    first, second = sorted(process.clocks[flags.argmax()].event for flags in (kept, begun))
    one, other = events[first], events[second]
    if one is other:
        message = f"several copies of `{one.label}` run at once, and its time has no phases"
        return NotCovered.at(one.span, message)
    message = f"`{one.label}` and `{other.label}` run at the same time, and neither time has phases"
    return NotCovered.at(other.span, message, _WAY_OUT)
