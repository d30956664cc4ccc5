"""How the effort grows from round to round, and how far the cut-offs can grow within the limits."""

import math

from sojourn.compiler.markov.following.followed import Followed
from sojourn.grammar.base import cost
from sojourn.grammar.base.refusals import TooLarge
from sojourn.runtime.exact.chain import Cuts, TruncatedChain
from sojourn.runtime.exact.regenerative.effort import Effort
from sojourn.runtime.exact.unbounded import cuts

_SECONDS_A_NODE = 1e-5
"""To follow a job into a node, and to solve for it a few times."""
_LONGEST_STRIDE = 16
"""A round's cut-offs are at most this many times as high as the last, so that one of them can be paid for."""
_BACKING_OFF = 0.97
"""A rise of the cut-offs that is out of reach is shortened by this factor until it is not."""


class Pace:
    """Follows the rounds of one duration on a chain."""

    def __init__(self, chain: TruncatedChain) -> None:
        self._chain = chain
        self.rounds = 0
        self._steps = 0.0
        self._cuts: Cuts = {}
        """Those of the last round."""
        self._floors: Cuts = {}
        self._most_nodes = math.inf
        """For the coming round, as are the floors."""
        self._nodes = 0
        self._dimensions = 0.0
        """The followed process has about the height to this power times as many nodes as the model's own."""

    def effort(self) -> Effort:
        """For the coming round. It spans more steps, for with the same tail twice two answers would agree."""
        return Effort(self.rounds, max(2 * self._steps, cuts.steps_within_cut(self._chain, self.rounds)))

    def begin(self) -> Effort:
        """The same, once the cut-offs are fixed."""
        effort = self.effort()
        self._steps = effort.steps
        return effort

    def record(self, followed: Followed) -> None:
        """Count a round at the present cut-offs."""
        chain = self._chain
        self.rounds += 1
        self._cuts = chain.cuts
        self._nodes = followed.graph.size
        if chain.cuts:
            # One place for each of n jobs at each level n makes half the square, not all of it.
            more = math.log(2 * self._nodes / chain.process.graph.size) / math.log(
                max(map(chain.height, chain.cuts))
            )
            self._dimensions = min(float(round(more)), 1.0) if more > 0 else 0.0

    def next_floors(self) -> Cuts:
        """The lowest cut-offs that would tell something new. If they are out of reach, that is raised."""
        low = self._chain.instance.low
        floors = {
            v: math.ceil(low[v] + cuts.SHORTEST_STRIDE * (cut - low[v])) for v, cut in self._cuts.items()
        }
        nodes = self._nodes_at(floors)
        cost.foresee(
            nodes * _SECONDS_A_NODE, f"following a duration through {float(f'{nodes:.2g}'):,.0f} states"
        )
        if nodes > cuts.most_states(self._chain):
            reached = self._chain.describe(floors)
            message = (
                f"the answer has not settled with {reached}, which is as far as the limit on states allows"
            )
            raise TooLarge.at(None, message, "to go further, raise --max-states")
        self._floors = floors
        self._most_nodes = min(cuts.most_states(self._chain), cost.remaining() / _SECONDS_A_NODE)
        return dict(floors)

    def within_reach(self, wanted: Cuts) -> Cuts:
        """These cut-offs, or as far from `next_floors` towards them as the limits allow."""
        if not self.rounds:
            return wanted
        low = self._chain.instance.low
        wanted = {
            v: min(wanted[v], int(low[v] + _LONGEST_STRIDE * (cut - low[v]))) for v, cut in self._cuts.items()
        }
        reached, share = wanted, 1.0
        while self._nodes_at(reached) > self._most_nodes and reached != self._floors:
            share *= _BACKING_OFF
            reached = {v: floor + int(share * (wanted[v] - floor)) for v, floor in self._floors.items()}
        return reached

    def _nodes_at(self, other: Cuts) -> float:
        low = self._chain.instance.low
        strides = [(other[v] - low[v]) / (cut - low[v]) for v, cut in self._cuts.items()]
        return float(self._nodes * math.prod(strides) * max(strides) ** self._dimensions)
