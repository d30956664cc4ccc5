"""A model's reachable states up to a cut-off for each unbounded variable, with the rewards over them."""

import logging
import math
from collections.abc import Iterable

import numpy as np

from sojourn.compiler.ir.instance import Instance
from sojourn.compiler.ir.terms import Term
from sojourn.compiler.markov.exploration import StateSpace, explore, state_bound
from sojourn.compiler.markov.process import Process
from sojourn.grammar.base import cost
from sojourn.runtime.exact.regenerative.embedding import run_at_once
from sojourn.runtime.exact.rewards import Rewards
from sojourn.runtime.options import Options

_log = logging.getLogger(__name__)

Cuts = dict[int, int]
"""By the position of an unbounded variable: the highest value that is followed."""

_FIRST_HEIGHT = 32
"""Levels above the start. A queue with a load of up to a fifth needs no second cut-off then."""
_LOWER_HEIGHTS = (12, 8, 4)
"""For many variables. Each is a multiple of 4, since the decay is read from the quarters of a range."""
_HUGE = 200_000
"""States. Past this, a first solution takes too long for all that it is likely to show."""
_SMALL_BOX = 60_000
"""States. A lower first cut-off should give no more, so that two solutions show the trend in a second."""
LEAST_SECONDS_A_STATE = 2e-6
"""No chain with several unbounded variables is explored and solved for less."""


class TruncatedChain:
    """The finite process that the exact method solves. A model with no unbounded variable has no cut-offs.

    `earlier` is a space whose analyses may be reused. With `slope_by`, rates and rewards are complex.
    """

    def __init__(
        self,
        instance: Instance,
        options: Options,
        earlier: StateSpace | None = None,
        slope_by: Term | None = None,
    ) -> None:
        self.instance = instance
        self.options = options
        self.slope_by = slope_by
        self.tolerance = options.numerical_tolerance
        self._earlier = earlier
        self.first_cuts = _first_cuts(instance)
        self._build(self.first_cuts)

    @property
    def process(self) -> Process:
        """The states with the phases of their clocks."""
        return self.rewards.process

    @property
    def started_low(self) -> bool:
        """Whether the usual first cut-offs would have given too many states."""
        return self.first_cuts != _above_the_start(self.instance, _FIRST_HEIGHT)

    @property
    def cuts_off_a_race(self) -> bool:
        """Whether there is a cut-off, and general clocks race. Probes can only stand in for those."""
        return self.space.beyond is not None and run_at_once(self.process.clocks)

    def height(self, variable: int) -> float:
        """The levels from the bottom of a variable's range to its cut-off."""
        return self.cuts[variable] - self.instance.low[variable]

    def describe(self, variables: Iterable[int]) -> str:
        """These variables with their cut-offs, for a message."""
        declared = self.instance.flat.variables
        return ", ".join(f"`{declared[v].label}` up to {self.cuts[v]:,}" for v in variables)

    def recut(self, cuts: Cuts) -> None:
        """Explore again with other cut-offs. If that fails, the chain stays as it was."""
        if cuts != self.cuts:
            self._build(cuts)

    def _build(self, cuts: Cuts) -> None:
        space = explore(self.instance, self.options.max_states, cuts)
        if self._earlier:
            space.adopt(self._earlier)
        weights = None
        if self.slope_by:
            from sojourn.runtime.exact.differentiate import weights_with_slope

            weights = weights_with_slope(space, self.slope_by)
        process = Process(space, self.options.max_states, weights, copies_together=True)
        # Each request finds out whether clocks that overlap start together, or keep to a timetable.
        if not (run_at_once(process.clocks) or all(clock.law.atoms for clock in process.clocks)):
            from sojourn.runtime.exact.regenerative.lives import nesting_order

            nesting_order(process)
        _log.debug("%d states with the cut-offs %s", space.size, cuts)
        self.cuts: Cuts = cuts
        self.space: StateSpace = space
        self.rewards: Rewards = Rewards(process, self.slope_by)


def size_bound(instance: Instance) -> float:
    """The most states that the ranges allow, with unbounded variables at their usual first cut-offs."""
    return state_bound(instance, _above_the_start(instance, _FIRST_HEIGHT))


def size_text(instance: Instance, options: Options) -> str:
    """`size_bound` in words, as the basis of an offer."""
    states = size_bound(instance)
    count = f"{states:,.0f}" if states <= options.max_states else f"{states:.1e}"
    return f"the ranges allow {count} states" + (" below the first cut-offs" if instance.unbounded else "")


def _above_the_start(instance: Instance, height: int) -> Cuts:
    return {variable: int(instance.initial[variable]) + height for variable in instance.unbounded}


def _first_cuts(instance: Instance) -> Cuts:
    """The usual ones, unless so many variables grow that the box between them is huge."""
    usual = _above_the_start(instance, _FIRST_HEIGHT)
    if (_FIRST_HEIGHT + 1) ** len(usual) <= _HUGE:
        return usual
    sample = explore(instance, _HUGE, usual, excerpt=True)
    if sample.complete or not _population_grows(sample):
        return usual
    small = [height for height in _LOWER_HEIGHTS if (height + 1) ** len(usual) <= _SMALL_BOX]
    height = max(small, default=min(_LOWER_HEIGHTS))
    # An answer needs a second, higher cut-off to confirm it.
    states = math.prod([height + 2.0] * len(usual))
    cost.foresee(states * LEAST_SECONDS_A_STATE, f"listing the states of {len(usual)} unbounded variables")
    return _above_the_start(instance, height)


def _population_grows(sample: StateSpace) -> bool:
    """Whether the unbounded variables are more than the shares of a fixed population, as in a closed network.

    The search is breadth first, so a total that still grows sets its record after the first tenth of it.
    """
    total = np.zeros(sample.size)
    for variable in sample.instance.unbounded:
        total += sample.column(variable)
    return bool(total.max() > total[: sample.size // 10].max())
