"""The graph along which a duration is followed, before the phases of clocks are written in."""

from dataclasses import dataclass, replace

import numpy as np

from sojourn.compiler.markov.vanishing import Indices, Moves, bypassed
from sojourn.grammar.base.array_types import Flags, Floats

KEPT, DROPPED, LOST, ORIGIN = range(4)
"""The first nodes: the three that absorb, and one whose edges lead to where a passage starts."""
FIRST_SITE = 4
"""The model's own sites come next, and then the nodes in which a duration is under way."""


@dataclass(frozen=True)
class Trail:
    """Edges from the model's own sites are births. Those of a clock weigh copies times speed times chance."""

    moves: Moves
    """Their `states` are sites; the first four nodes have site 0, which means nothing."""
    first_live: int
    queues: Indices
    places: Indices
    """By node, for a stay. Both are 0 where there is no job."""
    running: dict[int, Indices]
    """By clock and node, the number of copies."""
    speeds: dict[int, Floats]
    """By clock and node."""
    doubtful: dict[int, Flags]
    """By clock and node: whether those two hold for only some of the sites that the node stands for."""
    round_off: float

    def only(self, kept: Flags) -> "Trail":
        """The trail on the kept nodes. They must include those before `first_live`, and all they lead to."""
        return replace(
            self,
            moves=self.moves.only(kept),
            queues=self.queues[kept],
            places=self.places[kept],
            running={clock: column[kept] for clock, column in self.running.items()},
            speeds={clock: column[kept] for clock, column in self.speeds.items()},
            doubtful={clock: column[kept] for clock, column in self.doubtful.items()},
        )


def whole_steps(
    moves: Moves, marks: Flags, stages: list[Flags], if_marked: Indices, if_unmarked: Indices
) -> tuple[Moves, float]:
    """Joins each timed firing to the instant ones after it. Gives the steps and their relative error.

    The vanishing nodes are summed out in `stages`. A step that comes to rest in a node leads to that node's
    entry in `if_marked` if any of its edges has a mark, and else to that in `if_unmarked`. To know which,
    each node has a twin, which is entered by a marked edge or from a twin.
    """
    size = len(moves.states)
    stages = [stage for stage in stages if stage.any()]
    if not stages:
        return replace(
            moves, targets=np.where(marks, if_marked[moves.targets], if_unmarked[moves.targets])
        ), 0.0
    if np.array_equal(if_marked, if_unmarked):
        marks = np.zeros(len(marks), bool)
    instant = np.flatnonzero(np.any(stages, axis=0)[moves.sources] & marks.any())
    edges = np.concatenate([np.arange(len(marks)), instant])
    sources = np.concatenate([moves.sources, moves.sources[instant] + size])
    targets = np.concatenate([moves.targets + size * marks, moves.targets[instant] + size])
    weights = moves.weights[edges]
    round_off = 0.0
    for stage in stages:
        kept, targets, weights, passing = bypassed(sources, targets, weights, np.tile(stage, 2))
        edges, sources = edges[kept], sources[kept]
        round_off += passing.round_off
    targets = np.concatenate([if_unmarked, if_marked])[targets]
    return replace(moves.chosen(edges), targets=targets, weights=weights), round_off
