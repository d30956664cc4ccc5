"""How the effort grows from round to round, and how far the cut-offs can grow within the limits."""

import math

from sojourn.grammar.base import cost
from sojourn.grammar.base.refusals import TooLarge
from sojourn.runtime.exact.chain import Cuts, TruncatedChain
from sojourn.runtime.exact.durations.rounds import Round, has_long_times
from sojourn.runtime.exact.regenerative.effort import Effort
from sojourn.runtime.exact.unbounded import cuts

_SECONDS_A_NODE = 1e-5
"""To follow a job into a node, and to solve for it a few times."""
_SMALL_SECONDS = 0.02
"""So much of a round's cost is taken not to grow with its size."""
_CHEAP_SECONDS = 1.0
"""A round that takes no longer is hardly noticed."""
_LONGEST_STRIDE = 16
"""A round's cut-offs are at most this many times as high as the last, so that one of them can be paid for."""
_HEAVY_STRIDE = 1.5
"""Under a heavy tail, what is left out falls like a power of the cut-off. Only after so long a stride is
it less than the change."""
_CLIMBS_TO_A_RANGE = 8
"""A life is followed in full while the level climbs one such part of its range. A tail at the time t needs
the lives up to about 2 t, so this is further than for a mean."""
_SPARE_ROOM = 0.98
"""The states at other cut-offs are only estimated, so they are aimed this far short of the limit."""
_BACKING_OFF = 0.97
"""A rise of the cut-offs that is out of reach is shortened by this factor until it is not."""


class Pace:
    """Follows the rounds of one duration on a chain, and foresees the size and cost of the next."""

    def __init__(self, chain: TruncatedChain) -> None:
        self._chain = chain
        self._is_heavy = has_long_times(chain.process) and chain.space.beyond is not None
        self.rounds = 0
        self._steps = 0.0
        self._began = 0.0
        self._last: Round | None = None
        self._cuts: Cuts = {}
        """Those of the last round."""
        self._following_seconds = 0.0
        self._has_places = False
        """Whether a job has about as many nodes for each of the model's as the cut-off is high."""
        self._floors: Cuts = {}
        self._allowed = math.inf
        """Nominal seconds, for the coming round."""

    def effort(self) -> Effort:
        """For the coming round. It spans more steps, for with the same tail twice two answers would agree."""
        steps = cuts.steps_within_cut(self._chain, self.rounds, _CLIMBS_TO_A_RANGE)
        return Effort(self.rounds, max((_HEAVY_STRIDE if self._is_heavy else 2) * self._steps, steps))

    def begin(self) -> Effort:
        """The same, once the cut-offs are fixed and the duration is about to be followed."""
        effort = self.effort()
        self._steps = effort.steps
        self._began = cost.spent()
        return effort

    def record(self, latest: Round) -> Round:
        """Count a round at the present cut-offs, and hand it back."""
        chain = self._chain
        self.rounds += 1
        self._last = latest
        self._cuts = chain.cuts
        self._following_seconds = cost.spent() - self._began
        height = max(map(chain.height, chain.cuts), default=math.inf)
        self._has_places = latest.problem.followed.live > chain.process.graph.size * math.sqrt(height) / 2
        return latest

    def next_floors(self) -> Cuts:
        """The lowest cut-offs that would tell something new. If they are out of reach, that is raised."""
        self._floors = self._stretched(_HEAVY_STRIDE if self._is_heavy else cuts.SHORTEST_STRIDE)
        nodes, seconds = self._foreseen(self._floors)
        cost.foresee(seconds, f"following a duration through about {float(f'{nodes:.2g}'):,.0f} states")
        if nodes > cuts.most_states(self._chain):
            reached = self._chain.describe(self._floors)
            message = (
                f"the answer has not settled with {reached}, which is as far as the limit on states allows"
            )
            raise TooLarge.at(None, message, "to go further, raise --max-states")
        self._allowed = cost.remaining()
        return dict(self._floors)

    def within_reach(self, wanted: Cuts) -> Cuts:
        """These cut-offs, or as far from `next_floors` towards them as the limits allow."""
        if not self.rounds:
            return wanted
        wanted = {v: min(wanted[v], highest) for v, highest in self._stretched(_LONGEST_STRIDE).items()}
        reached, share = wanted, 1.0
        while not self._is_within_reach(reached) and reached != self._floors:
            share *= _BACKING_OFF
            reached = {v: floor + int(share * (wanted[v] - floor)) for v, floor in self._floors.items()}
        return reached

    def is_cheap(self, other: Cuts) -> bool:
        """Whether a round at these cut-offs is worth its cost as a mere precaution."""
        return self._foreseen(other)[1] <= _CHEAP_SECONDS and self._is_within_reach(other)

    def _stretched(self, stride: float) -> Cuts:
        low = self._chain.instance.low
        return {v: math.ceil(low[v] + stride * (cut - low[v])) for v, cut in self._cuts.items()}

    def _is_within_reach(self, other: Cuts) -> bool:
        nodes, seconds = self._foreseen(other)
        states = max(nodes, cuts.states_at(self._chain, other) / _SPARE_ROOM)
        return states <= cuts.most_states(self._chain) and seconds <= self._allowed

    def _foreseen(self, other: Cuts) -> tuple[float, float]:
        """The nodes and the nominal seconds of a round at other cut-offs."""
        assert self._last
        low = self._chain.instance.low
        strides = [(other[v] - low[v]) / (cut - low[v]) for v, cut in self._cuts.items()]
        longest = max(strides, default=1.0)
        growth = math.prod(strides) * (longest if self._has_places else 1.0)
        nodes = self._last.problem.followed.graph.size * growth
        if self._last.has_clocks or self._chain.space.program.code.draws:
            # The life of a general clock, or a drawn batch, joins each level to many others.
            growth *= longest
        seconds = max(self._following_seconds + self._last.seconds - _SMALL_SECONDS, 0.0) * growth
        return nodes, max(seconds, nodes * _SECONDS_A_NODE)
