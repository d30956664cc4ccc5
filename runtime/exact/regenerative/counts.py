"""Chooses how the life of a general clock is summed, by the kind of its time."""

from sojourn.compiler.ir.distributions import Constant, GeneralLaw, Pareto, Pick
from sojourn.compiler.markov.process import GeneralClock, Process
from sojourn.grammar.base.refusals import NotCovered
from sojourn.runtime.exact.regenerative.effort import Effort
from sojourn.runtime.exact.regenerative.jumps import JumpCounts
from sojourn.runtime.exact.regenerative.lives import Counts
from sojourn.runtime.exact.regenerative.power_tail import ParetoLife
from sojourn.runtime.exact.regenerative.stiff import SquaredLife

_FAR_MOVES = 500
"""A life of more moves may carry a level further past a cut-off than the margin of its probes allows."""
_UNFELT = 1e-4
"""A value with less than this share of a time's mean may move an answer too little to raise a cut-off."""


def counts_of(process: Process, effort: Effort, clock: GeneralClock, rate: float) -> Counts:
    """For one of the process's clocks, given the fastest rate of moves in its own time.

    Declines a time whose longest lives the cut-offs of unbounded variables could hide.
    """
    nodes = int((clock.speed > 0).sum())

    def plain(law: GeneralLaw) -> Counts:
        return SquaredLife.of(law, rate, nodes, effort) or JumpCounts(law, rate, nodes, effort)

    law = clock.law
    if isinstance(law, Pick) and has_a_hidden_value(law, rate) and _is_cut_off(process):
        raise NotCovered.at(None, "a time picks a value so long and so rare that no cut-off would show it")
    if not isinstance(law, Pareto):
        return plain(law)
    if effort.stand_ins is None and _is_cut_off(process):
        raise NotCovered.at(None, "a time has a power tail, whose long lives no cut-off may hold")
    if stand_in := (effort.stand_ins or {}).get(clock.event):
        return JumpCounts(law, rate, nodes, effort, stand_in)
    return ParetoLife(law, plain(Constant(law.scale, 0.0)), nodes, effort)


def has_a_hidden_value(law: Pick, rate: float) -> bool:
    """Whether the longest value spans very many moves, and yet takes up little of the time."""
    longest = law.values[-1]
    return rate * longest > _FAR_MOVES and law.chances[-1] * longest < _UNFELT * law.mean


def _is_cut_off(process: Process) -> bool:
    """A process that was assembled from parts may have no state space, and then has no cut-off either."""
    return hasattr(process, "space") and process.space.beyond is not None
