"""The single firings of a model, instant ones too, with what each does to the queues."""

from dataclasses import dataclass, replace

from sojourn.compiler.markov.exploration import StateSpace
from sojourn.compiler.markov.graph import Graph, Numbers
from sojourn.compiler.markov.jobs.queues import Changes, Holders, changes_of, counts_of
from sojourn.compiler.markov.vanishing import Indices, Moves, all_moves
from sojourn.grammar.base.array_types import Flags

SCATTERED = -1
"""Stands for both ends of the places of leavers who are fixed, and are no neighbours."""


@dataclass(frozen=True)
class Firings:
    """A graph of *sites*: states, settled or not, with the phases of the clocks that are kept place by place.

    Without such clocks, the sites are the states.
    """

    moves: Moves
    """In the order of their sources. Their `lost` has the clocks of jobs that are kept as a multiset."""
    vanishing: Flags
    beyond: Flags
    """By site: whether it stands for the states past a cut-off."""
    counts: dict[int, Indices]
    """By queue and site."""
    changes: dict[int, Changes]
    """By queue and edge."""
    holders: dict[int, Holders]
    """By event and state, for the clocks in `moves.lost`."""

    @classmethod
    def of(cls, space: StateSpace, graph: Graph) -> "Firings":
        """Those of the space, whose graph may have other weights. Raises the faults of its queues."""
        queues = space.instance.flat.queues
        counts = {number: counts_of(space, queue) for number, queue in enumerate(queues)}
        changes = {number: changes_of(space, queues[number], counts[number]) for number in counts}
        beyond = ~space.settled & ~space.vanishing
        return cls(all_moves(space, graph), space.vanishing, beyond, counts, changes, {})

    def split(self, queue: int, edges: Indices, first: Indices, last: Indices, shares: Numbers) -> "Firings":
        """With a share of each of these edges, in which the queue's leavers come from narrower places."""
        moves = self.moves.chosen(edges)
        changes = {number: each.only(edges) for number, each in self.changes.items()}
        changes[queue] = changes[queue]._replace(first=first, last=last)
        return replace(self, moves=replace(moves, weights=moves.weights * shares), changes=changes)
