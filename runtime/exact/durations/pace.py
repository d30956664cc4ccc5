"""How the effort grows from round to round, and how far the cut-offs can grow within the limits."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import TYPE_CHECKING

from sojourn.grammar.base import cost
from sojourn.grammar.base.refusals import TooLarge
from sojourn.runtime.exact.chain import Cuts, TruncatedChain
from sojourn.runtime.exact.durations.rounds import Round, has_long_times
from sojourn.runtime.exact.regenerative.effort import Effort
from sojourn.runtime.exact.unbounded import cuts
from sojourn.runtime.exact.unbounded.growth import DOUBLING

if TYPE_CHECKING:
    from sojourn.runtime.exact.unbounded.long_lives import Plan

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
_LONGEST_HEAVY_STRIDE = 3
"""Under a heavy tail the bound on a cut-off is far too high, and it is the change that settles an answer."""
_SHARE_UNDER_CLOCKS = 0.5
"""Of the allowance, for a round that is aimed far out. It is of no use unless a dearer one confirms it."""
_FURTHER, _FURTHER_STEPS = 4, 96
"""For a tail, lives are followed so many times as far as for a mean; but at first for no more steps."""
_LATER = 2
"""Likewise, the factor on the time from which atoms stand in for a power tail."""
_TAIL_MOMENTS = 2
"""A tail needs no more of those atoms. With fewer moments they end sooner, and so can start later."""
_SPARE_ROOM = 0.98
"""The states at other cut-offs are only estimated, so they are aimed this far short of the limit."""
_BACKING_OFF = 0.97
"""A rise of the cut-offs that is out of reach is shortened by this factor until it is not."""


class Pace:
    """Follows the rounds of one duration on a chain, and foresees the size and cost of the next."""

    def __init__(self, chain: TruncatedChain) -> None:
        self._chain = chain
        self.climbs = False
        """Whether in the last round a life with a heavy tail could take a level past its cut-off."""
        self.plan: Plan | None = None
        """What stands in for the power tails, if there are any."""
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
        # Cut-offs take more rounds here than for a mean, so with those the steps grow half as fast.
        steps = cuts.steps_within_cut(self._chain, self.rounds / (2 if self._chain.cuts else 1))
        steps = max(steps, (_HEAVY_STRIDE if self.climbs else 2) * self._steps)
        return Effort(self.rounds, steps, self.plan.stand_ins(self._chain) if self.plan else None)

    def begin(self) -> Effort:
        """The same, once the cut-offs are fixed and the duration is about to be followed."""
        chain = self._chain
        effort = self.effort()
        if chain.space.beyond is not None and has_long_times(chain.process):
            from sojourn.runtime.exact.unbounded.long_lives import climbs_in_long_lives

            self.climbs = climbs_in_long_lives(chain)
            if not self.climbs:
                # No cut-off has to hold a long life, so the tail is followed as in a finite model.
                effort = replace(effort, steps=max(effort.steps, cuts.FIRST_STEPS))
        self._steps = effort.steps
        self._began = cost.spent()
        return effort

    def further(self, effort: Effort) -> Effort:
        """For the tail of a stay or a spell, which at the time t needs the lives up to a few times t."""
        steps = max(effort.steps, min(_FURTHER * effort.steps, _FURTHER_STEPS * _HEAVY_STRIDE**effort.level))
        if not self.plan:
            return Effort(effort.level, steps)
        plain = self.plan._replace(moments=_TAIL_MOMENTS).stand_ins(self._chain)
        later = {event: each._replace(start=_LATER * each.start) for event, each in plain.items()}
        return Effort(effort.level, steps, later)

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
        self._floors = self._stretched(self._shortest_stride)
        nodes, seconds = self._foreseen(self._floors)
        cost.foresee(seconds, f"following a duration through about {float(f'{nodes:.2g}'):,.0f} states")
        if nodes > cuts.most_states(self._chain):
            reached = self._chain.describe(self._floors)
            message = (
                f"the answer has not settled with {reached}, which is as far as the limit on states allows"
            )
            raise TooLarge.at(None, message, "to go further, raise --max-states")
        self._allowed = cost.remaining() * (_SHARE_UNDER_CLOCKS if self._chain.process.clocks else 1.0)
        return dict(self._floors)

    def within_reach(self, wanted: Cuts) -> Cuts:
        """These cut-offs, or as far from `next_floors` towards them as the limits allow."""
        if not self.rounds:
            return wanted
        highest = self._stretched(_LONGEST_HEAVY_STRIDE if self.climbs else _LONGEST_STRIDE)
        wanted = {v: min(wanted[v], cut) for v, cut in highest.items()}
        reached, share = wanted, 1.0
        while not self._is_within_reach(reached) and reached != self._floors:
            share *= _BACKING_OFF
            reached = {v: floor + int(share * (wanted[v] - floor)) for v, floor in self._floors.items()}
        return reached

    def is_cheap(self, other: Cuts) -> bool:
        """Whether a round at these cut-offs is worth its cost as a mere precaution."""
        return self._foreseen(other)[1] <= _CHEAP_SECONDS and self._is_within_reach(other)

    @property
    def _shortest_stride(self) -> float:
        if self.plan and self.plan.climbs:
            return DOUBLING
        return _HEAVY_STRIDE if self.climbs else cuts.SHORTEST_STRIDE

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
        if self._chain.space.program.code.draws:
            # A drawn batch joins each level to many others.
            growth *= longest
        elif self._last.has_clocks:
            # So does the life of a general clock, but the tables of its time grow far less.
            growth *= math.sqrt(longest)
        seconds = max(self._following_seconds + self._last.seconds - _SMALL_SECONDS, 0.0) * growth
        return nodes, max(seconds, nodes * _SECONDS_A_NODE)
