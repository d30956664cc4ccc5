"""What the long runs do about cycles that are still in their starting phase: wait, delay them, or refuse."""

from sojourn.compiler.analysis.influence import Cone
from sojourn.grammar.base.diagnostics import SolveError
from sojourn.runtime.simulation.experiment import Experiment
from sojourn.runtime.simulation.unseen.cycles import PERIOD, Cycles

_CHEAP_SHARE = 0.05
"""Cycles are left to drift apart by themselves, rather than delayed, if that takes this share of the cap."""
_LAG_MARGIN = 1.5
"""The spread of a phase is measured from few runs."""
_LEAST_GROWTH = 2.0
"""A round that is less than this many times longer is not worth its cost."""


class Dephasing:
    """The plan for one round's cycles. `room` is how many times larger the cap lets the runs become."""

    def __init__(self, cycles: Cycles, cones: list[Cone], union: Cone, room: float) -> None:
        self._lags = {cone: cycles.lag(cone) for cone in cones}
        factors = [lag.factor for lag in self._lags.values()]
        is_cheap = max(factors) <= max(1.0, _CHEAP_SHARE * room)
        parts = [] if is_cheap else cycles.independent_parts(union)
        if parts:
            lag = max(1.0, cycles.too_few(union))
        else:
            lag = next((factor for factor in factors if 1 < factor < room / _LAG_MARGIN), 0.0)
        self.parts = parts if lag == 1 else []
        """The cycles that are to start after random delays in the next round."""
        self.growth = max(_LEAST_GROWTH, _LAG_MARGIN * lag) if lag else 0.0
        """How many times larger the next round is to be for the cycles' sake, or 0."""

    def refusal(self, cone: Cone, experiment: Experiment, events: int) -> SolveError | None:
        """For a query whose cycles are in phase in a round of so many events."""
        lag = self._lags.get(cone)
        if lag is None or lag.factor <= 1:
            return None
        clocks = [experiment.instance.flat.events[event] for event in sorted(set(lag.events) - {PERIOD})]
        needed = float(f"{2 * _LAG_MARGIN * lag.factor * events:.0e}")
        names = " and ".join(f"`{event.label}`" for event in clocks)
        if PERIOD in lag.events:
            names += " and the period"
        return SolveError.at(
            clocks[0].span,
            f"the cycles of {names} are so regular that they do not drift out of their starting phase "
            f"within the limit on simulated events, {experiment.options.max_events:,}",
            f"raise it to about {needed:,.0f} with --max-events, or use `at = t`",
        )
