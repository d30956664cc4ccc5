"""What can be read from the followed graph alone: where a duration can end, and whether at a fixed time."""

from dataclasses import replace

import numpy as np

from sojourn.compiler.ir.distributions import Density
from sojourn.compiler.markov.connectivity import can_reach, reachable
from sojourn.compiler.markov.following.followed import Followed
from sojourn.compiler.markov.graph import Graph
from sojourn.compiler.markov.process import GeneralClock
from sojourn.grammar.base.array_types import Flags
from sojourn.grammar.base.refusals import NotCovered
from sojourn.runtime.exact.durations.regenerative.joined import Assembled
from sojourn.runtime.exact.regenerative.lives import nesting_order

KEPT, DROPPED, LOST, ENDLESS = range(4)
"""The outcomes of a duration, as places in an array."""
OUTCOMES = 4


def _stopped(clock: GeneralClock, stops: Flags) -> GeneralClock:
    """The clock that holds no progress in these nodes."""
    firing = clock.firing.without_rows(stops)
    return replace(clock, started=clock.started & ~stops, firing=firing, speed=clock.speed * ~stops)


def all_steps(followed: Followed) -> Graph:
    """Every step that can be taken, by an exponential move or by a firing."""
    return Assembled(followed.graph, followed.clocks, followed.start).steps()


class Ends:
    """The followed nodes, sorted into the open ones and those in which the outcome is known."""

    def __init__(self, followed: Followed) -> None:
        absorbing = np.arange(followed.graph.size) >= followed.live
        self.open: Flags = can_reach(all_steps(followed), absorbing) & ~absorbing
        self.outcome = np.full(followed.graph.size, ENDLESS)
        """By node, for those that are not open."""
        self.outcome[[followed.kept, followed.dropped, followed.lost]] = KEPT, DROPPED, LOST
        self.graph = followed.graph.without_rows(~self.open)
        self.clocks = [_stopped(clock, ~self.open) for clock in followed.clocks]
        """With `graph`: the followed process, stopped as soon as it is sure never to end."""

    def nodes(self, outcome: int) -> Flags:
        """Where this outcome is known."""
        return np.asarray(~self.open & (self.outcome == outcome))

    def innermost_first(self) -> list[GeneralClock]:
        """The clocks in that order. Declines unless any that hold progress together are nested."""
        message = "several general clocks hold progress at once during this duration"
        process = Assembled(self.graph, self.clocks, np.zeros(self.graph.size))
        return nesting_order(process, NotCovered.at(None, message))

    def may_have_atoms(self, fresh: Flags) -> bool:
        """Whether a duration that starts afresh in these nodes can be kept at one of a few positive times.

        It must then pass through whole lives of fixed lengths alone, of which the last ends by firing.
        """
        sources, targets = self.graph.sources(), self.graph.targets
        edges = [(sources[:0], targets[:0])]
        for clock in self.clocks:
            if not isinstance(clock.law, Density):
                within = clock.started[sources] & clock.started[targets]
                edges += [(sources[within], targets[within]), (clock.firing.sources(), clock.firing.targets)]
        starts, ends = map(np.concatenate, zip(*edges, strict=True))
        graph = Graph.from_edges(self.graph.size, starts, ends, np.ones(len(starts)))
        return bool(reachable(graph, fresh & self.open)[self.nodes(KEPT)].any())
