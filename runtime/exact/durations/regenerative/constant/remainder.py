"""The durations that outlast a record, where it matters how they go on: for a moment, or whether they count.

Each is followed until it next has new clocks. With s for the record's end, U for the time from s until then,
and V for the rest, the binomial theorem sums the moments of T - t = (s - t) + U + V from terms of one sign.
"""

import math
from collections.abc import Callable
from fractions import Fraction

import numpy as np

from sojourn.grammar.base.array_types import Floats
from sojourn.runtime.exact.durations.problem import Cut
from sojourn.runtime.exact.durations.regenerative.constant.sweep import Scheme, Sweep

Onward = Callable[[Floats, int], Cut]
"""W[T^k] for durations that begin with new clocks, given their weights by followed node and the order k."""


class Remainder:
    """What is going on in a sweep as it stands."""

    def __init__(self, sweep: Sweep, draining: Scheme, onward: Onward) -> None:
        """The scheme drains, and watches every followed node."""
        drained = sweep.draining(draining)
        while not drained.is_over and drained.now < sweep.now + draining.system.longest:
            drained.step()
        self._record = drained.record
        self._since = sweep.now
        self._onward = onward
        self._terms: dict[tuple[int, int], Floats] = {}

    def moment(self, time: Fraction, order: int) -> Floats:
        """W[(T - time)^order; T > s], and a bound on its error."""
        lead = float(self._since - time)
        total = np.zeros(2)
        for waiting in range(order + 1):
            for onward in range(order + 1 - waiting):
                ways = math.comb(order, waiting) * math.comb(order - waiting, onward)
                total += ways * lead ** (order - waiting - onward) * self._term(waiting, onward)[:2]
        return total

    @property
    def lost(self) -> float:
        """The weight of those that will pass a cut-off."""
        return float(self._term(0, 0)[2])

    def _term(self, waiting: int, onward: int) -> Floats:
        """W[U^waiting V^onward; T > s], a bound on its error, and the weight that is lost."""
        if (waiting, onward) not in self._terms:
            weights, doubts = self._record.moment(waiting).T
            term = self._weighed(np.maximum(weights, 0), onward)
            term[1] += self._record.relative[-1] * term[0] + self._weighed(np.abs(doubts), onward)[:2].sum()
            self._terms[waiting, onward] = term
        return self._terms[waiting, onward]

    def _weighed(self, weights: Floats, order: int) -> Floats:
        """The weights are scaled to sum to 1, since those of a far tail would underflow."""
        scale = float(weights.sum())
        if not scale:
            return np.zeros(3)
        estimate, lost = self._onward(weights / scale, order)
        return np.array([scale * part for part in (estimate.value, estimate.error, lost)])
