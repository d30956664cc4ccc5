"""The graph along which a duration is followed, before the phases of clocks are written in."""

from dataclasses import dataclass, replace

import numpy as np

from sojourn.compiler.markov.vanishing import Indices, Moves, bypassed_moves
from sojourn.grammar.base import cost
from sojourn.grammar.base.array_types import Flags, Floats
from sojourn.grammar.base.machine import check_memory

KEPT, DROPPED, LOST, ORIGIN = range(4)
"""The first nodes: the three that absorb, and one whose edges lead to where a passage starts."""
FIRST_SITE = 4
"""The model's own sites come next, and then the nodes in which a duration is under way."""
ALL_COPIES = 2**30
"""More copies than any clock has."""
EDGE_SECONDS, EDGE_BYTES = 4e-7, 250
"""To follow a duration along one edge, until the trail is lumped."""


@dataclass(frozen=True)
class Trail:
    """Edges from the model's own sites are births. Those of a clock weigh copies times speed times chance."""

    moves: Moves
    """Their `states` are sites, which mean nothing in the first four nodes. Restarts count as `lost`."""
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
        targets = np.where(marks, if_marked[moves.targets], if_unmarked[moves.targets])
        return _restarts_as_losses(replace(moves, targets=targets)), 0.0
    if np.array_equal(if_marked, if_unmarked):
        marks = np.zeros(len(marks), bool)
    instant = np.flatnonzero(np.any(stages, axis=0)[moves.sources] & marks.any())
    steps = replace(
        moves.chosen(np.concatenate([np.arange(len(marks)), instant])),
        sources=np.concatenate([moves.sources, moves.sources[instant] + size]),
        targets=np.concatenate([moves.targets + size * marks, moves.targets[instant] + size]),
    )
    round_off = 0.0
    for stage in stages:
        paid = len(steps.sources)
        steps, passing = bypassed_moves(steps, np.tile(stage, 2))
        edges = len(steps.sources)
        check_memory(EDGE_BYTES * edges, "following a duration through instant events")
        cost.charge(EDGE_SECONDS * max(edges - paid, 0), f"following a duration along {edges:,} steps")
        round_off += passing.round_off
    targets = np.concatenate([if_unmarked, if_marked])[steps.targets]
    return _restarts_as_losses(replace(steps, targets=targets)), round_off


def _restarts_as_losses(steps: Moves) -> Moves:
    """Once a step is whole, its restart of a clock is the same as the loss of every copy."""
    losses = {
        clock: np.where(flags, ALL_COPIES, steps.lost.get(clock, 0))
        for clock, flags in steps.restarts.items()
    }
    return replace(steps, lost=steps.lost | losses, restarts={})
