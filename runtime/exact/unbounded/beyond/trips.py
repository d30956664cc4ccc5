"""What a trip past a cut-off earns before it comes back.

In a chain of births b and deaths d, a trip that starts at level k spends (1 / d[j]) * prod(b[i] / d[i]) at
level j >= k, with i from k to j - 1, before it first reaches k - 1. With the decay rate t and the dwell of
`decay` in the places of log(d / b) and 1 / d, the same sum serves as an estimate for any chain:

    time(k, j) = dwell[j] * exp(barrier[k] - barrier[j]),    barrier = the integral of t.

A trip that lands at level m makes one such descent from each level up to m.
"""

from functools import cached_property

import numpy as np

from sojourn.grammar.base.array_types import Floats
from sojourn.runtime.exact.unbounded.beyond.ladder import Ladder
from sojourn.runtime.exact.unbounded.beyond.tail import Tail, integral

NO_DECAY = 1e-12
"""At the last rung, a rate below this is that of a tail that falls like a power, or not at all."""
_CAUTION = 3.0
"""A second mode weighs the difference of two large integrals. Each is moved in its favour by this factor."""
_CAUTION_IF_EXACT = 1.1
"""The same where the decay is the model's own, so that only the spacing of the rungs makes an error."""
_LEAST_SHARE = 0.05
_MOST_SHARE = 4.0
"""The range of the factor by which probes are corrected to fit the solved distribution."""
_SAME_DRIFT = 1e-9
"""Ratios of fall to rise that differ by less than this share differ only by the solver's error."""
_LEAST_HAZARD = 0.01
"""Of a decay rate times its level. At the last rung, the search for the rate stops a little below this."""
_HARMONIC = 1e-6
"""Rates that end like level^p, with p this close to -1, are those of the harmonic series."""
_STAND_IN_ERROR = 0.05
"""The share by which the drift may be wrong when stages stand in for a clock."""
_STRIDES_TO_A_TREND = 8
"""A distribution shows its trend over a range that is this many typical jumps long."""


class Trips:
    """The trips along one ladder, up to the first wall above their `landing`.

    `observed` is the decay of the solved distribution half way up to the cut-off, if it has one there. `rate`
    replaces the ladder's own rates of decay.
    """

    def __init__(
        self, ladder: Ladder, landing: float, observed: float | None, rate: Floats | None = None
    ) -> None:
        self.ladder = ladder
        count = ladder.reach(landing)
        self.endless = count == len(ladder.levels)
        """Whether there is no wall."""
        self.levels = ladder.levels[:count]
        self.heights = ladder.heights[:count]
        probed = ladder.decay.rate
        log_dwell = ladder.decay.log_dwell
        if rate is None:
            rate = probed if ladder.decay_is_exact or observed is None else _fitted(ladder, observed)
        if rate is not probed:
            # The drift, where it is known, fixes the dwell by the decay.
            rescaled = log_dwell + np.log(np.expm1(-rate) / np.expm1(-probed))
            log_dwell = np.where(rate * probed > 0, rescaled, -np.log(ladder.decay.fall + ladder.decay.rise))
        self.rate = rate[:count]
        self._log_dwell = log_dwell[:count]

    @cached_property
    def barrier(self) -> Floats:
        """By rung: the integral of the decay rate, leaning towards any second mode."""
        caution = _CAUTION_IF_EXACT if self.ladder.decay_is_exact else _CAUTION
        before_a_rise = np.logical_or.accumulate(self.rate[::-1] < 0)[::-1]
        factor = np.where(self.rate < 0, caution, 1 / caution) ** before_a_rise
        return integral(self.heights, self.rate * factor)

    def weighted(self, log_reward: Floats | None = None, steeper: float = 1.0) -> Tail:
        """What a trip from the first rung earns at each level: time, if no reward is given."""
        logs = self._log_dwell - steeper * self.barrier
        if log_reward is not None:
            logs = np.where(log_reward[: len(logs)] > -np.inf, logs + log_reward[: len(logs)], -np.inf)
        return Tail(self.heights, logs, self.endless)

    @property
    def second_mode(self) -> float:
        """The first level at which the drift turns upwards after it has pulled back, or infinity."""
        turned = (self.rate < 0) & np.logical_or.accumulate(self.rate > 0)
        turned &= ~self.ladder.decay.crowded[: len(turned)]
        return float(self.levels[turned].min(initial=np.inf))

    def rung_of(self, level: float) -> int:
        """The first at or above a level, or else the last."""
        return min(int(np.searchsorted(self.levels, level)), len(self.levels) - 1)

    def log_earned(self, tail: Tail, landing: float) -> float:
        """The logarithm of what a trip earns, if it lands at this level."""
        count = self.rung_of(landing) + 1
        descents = (tail.sums + self.barrier)[:count]
        between = np.maximum(descents[1:], descents[:-1]) + np.log(np.diff(self.levels[:count]))
        return float(np.logaddexp.reduce(np.append(between, descents[0])))

    def level_for(self, tail: Tail, landing: float, log_allowed: float) -> float:
        """A level above which such a trip earns less than is allowed."""
        if self.log_earned(tail, landing) <= log_allowed:
            return 0.0
        first = self.rung_of(landing)
        matters = np.flatnonzero(tail.sums[first:] + self.barrier[first] > log_allowed)
        return float(self.levels[min(first + matters.max(initial=-1) + 1, len(self.levels) - 1)])

    @property
    def escapes(self) -> bool:
        """Whether a trip may never come back, which it may if the sum of exp(barrier) converges."""
        return self.endless and not self.ladder.decay.ends[-1] and Tail(self.heights, self.barrier).converges

    def take_for_ever(self, recur: bool) -> bool:
        """Whether, by probes that give the true drift, a trip may never end or has no finite mean length.

        The mean matters only if trips `recur`: those that end in a state of rest may take as long as they
        like.
        """
        decay = self.ladder.decay
        if not self.ladder.drift_is_exact or decay.crowded[-1] or decay.ends[-1] or not self.endless:
            return False
        return self.escapes or bool(recur and self.rate[-1] < NO_DECAY and self.weighted().diverges)

    @property
    def surely_returns(self) -> bool:
        """Whether every trip is shown to end, however long that takes."""
        decay = self.ladder.decay
        is_known = self.ladder.drift_is_exact and not decay.crowded.any() and not decay.stuck.any()
        if not is_known or not self.endless:
            return False
        if decay.ends[-1]:
            # The chance of climbing without a leap back is exp(-barrier), so the rates must have no sum.
            is_felt = self.rate[-1] * self.heights[-1] > _LEAST_HAZARD
            return bool(is_felt and Tail(self.heights, np.log(self.rate)).power > -1 - _HARMONIC)
        return Tail(self.heights, self.barrier).diverges

    @property
    def leaves(self) -> bool:
        """Given that the level rises steadily up to the cut-off: whether it goes on to rise for ever."""
        ladder = self.ladder
        if ladder.decay.ends.any():
            return False
        if ladder.drift_is_exact and not ladder.decay.crowded.any():
            return self.escapes and self.barrier.max() <= 0
        # With several variables, the steady loss may be that of another.
        return len(ladder.direction.cuts) == 1 and self.is_no_better(np.inf)

    @property
    def is_too_near_to_tell(self) -> bool:
        """Whether the pull back fades, far out, to less than a stand-in for a clock may be wrong by."""
        ladder = self.ladder
        if ladder.clocks_are_exact or ladder.is_uniform or ladder.decay.ends[-1] or not self.endless:
            return False
        margin = ladder.decay.fall[-1] / ladder.decay.rise[-1] - 1
        return bool(margin < min(_STAND_IN_ERROR, (ladder.inner.fall / ladder.inner.rise - 1) / 2))

    def is_no_better(self, width: float) -> bool:
        """Whether a drift that is seen over so many levels inside the cut-off is one that goes on past it."""
        decay, inner = self.ladder.decay, self.ladder.inner
        if self.ladder.drift_is_exact and self.weighted().converges:
            return False
        if self.ladder.direction.skips_remainders and self.ladder.direction.full_period > width:
            return False
        if decay.ends.any() or _STRIDES_TO_A_TREND * inner.stride > width:
            return False
        return self.endless and bool(
            (decay.fall * inner.rise <= inner.fall * decay.rise * (1 + _SAME_DRIFT)).all()
        )


def _fitted(ladder: Ladder, observed: float) -> Floats:
    """Where clocks, draws or phases were stood in for, the probes tell only how the decay changes."""
    rate = ladder.decay.rate
    inner = float(ladder.inner.rate)
    if inner > 0:
        share = np.clip(observed / inner, _LEAST_SHARE, _MOST_SHARE if ladder.is_uniform else 1.0)
        return np.where(rate > 0, share * rate, rate)
    return rate if ladder.drift_is_exact else rate + max(observed - inner, 0.0)
