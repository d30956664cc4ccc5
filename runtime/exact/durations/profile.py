"""How the long run of a process that was cut off falls with each level, from which cut-offs are aimed.

The tails only aim them, and go into no error.
"""

import math
from typing import NamedTuple

import numpy as np

from sojourn.compiler.markov.graph import add_up
from sojourn.compiler.markov.process import Process, Reward
from sojourn.grammar.base.array_types import Floats
from sojourn.grammar.base.refusals import NotCovered
from sojourn.runtime.exact.chain import TruncatedChain
from sojourn.runtime.exact.durations import levels
from sojourn.runtime.exact.durations.levels import ROUGH
from sojourn.runtime.exact.finite import long_run, traps
from sojourn.runtime.exact.finite.problem import FiniteProblem
from sojourn.runtime.exact.regenerative.effort import Effort
from sojourn.runtime.measures.requests import Request

_BANDS = 8
"""A range is read in so many bands. The cut-off bends the top one, so the three below it give the decay."""
_STEADY = 0.05
"""Two rates of decay that differ by less than this share are those of one geometric tail."""
_LONGEST_STRIDE, _BLIND_STRIDE = 64.0, 2.0
"""The most that a range is stretched by at once, if its tail is geometric and if it is not."""
_MARGIN, _BLIND_MARGIN = 1.02, 1.25
"""Likewise, the factor by which it is stretched past the height that seems to be needed."""
_RESOLVED = 1e-290
"""Smaller shares of the time may have lost their digits."""


class _Tail(NamedTuple):
    """The share of the time above each height, continued geometrically past those that can be read."""

    above: Floats
    decay: float
    """Its logarithm falls by this much for each further level. It is 0 if no fall is seen."""
    is_geometric: bool


class Profile:
    """The long run of the chain at its present cut-offs, as `with_no_step_past` has it."""

    def __init__(self, chain: TruncatedChain, effort: Effort) -> None:
        process = chain.process
        mark = Request("steady", levels.fingerprint(chain))
        group = [(Request("steady"), _steps_past(process)), (mark, chain.rewards.of(mark))]
        undone, marked = long_run.solve(FiniteProblem(chain.rewards, ROUGH, effort), group)
        self.undone = levels.upper_bound(undone.estimate)
        """The rate of the steps that are undone."""
        self.undecided = undone.lost
        """The chance of such a step before it is decided in which closed class the long run is spent."""
        self.fingerprint = marked.estimate
        """The mean of `levels.fingerprint`."""
        time = undone.occupied.time_from() if undone.occupied else np.zeros(process.graph.size)
        self._low = chain.instance.low
        self.cuts = chain.cuts
        self._tails = {}
        for variable in chain.cuts:
            heights = process.space.column(variable)[process.states] - self._low[variable]
            self._tails[variable] = _tail(add_up(heights.astype(int), time, int(chain.height(variable)) + 1))

    def share_past(self, variable: int, cut: int) -> float:
        """About the share of the time that the whole model spends above this level."""
        above, decay, _ = self._tails[variable]
        height = int(cut - self._low[variable])
        last = len(above) - 1
        return float(above[min(height, last)] * math.exp(-decay * max(height - last, 0)))

    def cut_for(self, variable: int, share: float) -> int:
        """About the level above which this share of the time is spent. If that is unclear, one to try."""
        above, decay, is_geometric = self._tails[variable]
        low = self._low[variable]
        if above[-1] <= share:
            return int(low + np.argmax(above <= share))
        height = self.cuts[variable] - low
        needed = len(above) - 1 + math.log(above[-1] / share) / decay if decay else math.inf
        if needed <= height:
            return math.ceil(low + needed)
        if is_geometric:
            return math.ceil(low + min(_MARGIN * needed, _LONGEST_STRIDE * height))
        return math.ceil(low + min(_BLIND_MARGIN * needed, _BLIND_STRIDE * height))


def with_no_step_past(process: Process) -> Process:
    """Steps past the cut-offs are undone, or lead to the start if that would make a trap.

    A job that is followed into such a trap never leaves, so it is not kept. It is one of those that were
    under way at such a step, which count in the error.
    """
    restart = traps.restarted(process, always=False)
    if restart and process.clocks:
        raise NotCovered.at(None, "the process is trapped at a cut-off, so a duration cannot be followed")
    return restart.process if restart else process.reflected()


def _steps_past(process: Process) -> Reward:
    """Earns 1 for each step past a cut-off."""
    by_firing = [
        clock.firing.flow_into(process.beyond) / np.where(clock.speed > 0, clock.speed, 1.0)
        for clock in process.clocks
    ]
    return Reward.of(process.graph.flow_into(process.beyond), process.clocks, by_firing)


def _tail(shares: Floats) -> _Tail:
    """From the share of the time at each height."""
    width = max(len(shares) // _BANDS, 1)
    end = len(shares) - width
    first, second, third = shares[end - 3 * width : end].reshape(3, width).sum(axis=1)
    top = float(shares[end:].sum())
    decay = 0.0
    is_geometric = False
    if second > third > _RESOLVED:
        decay = math.log(second / third) / width
        is_geometric = abs(math.log(max(first, _RESOLVED) / second) / width - decay) < _STEADY * decay
        top = max(top, third / math.expm1(min(decay * width, -math.log(_RESOLVED))))
    above = top + np.append(np.cumsum(shares[end - 1 : 0 : -1])[::-1], 0.0)
    return _Tail(above, decay, is_geometric)
