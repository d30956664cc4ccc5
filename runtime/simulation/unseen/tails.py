"""The chances of a clock's shortest and longest times, which a sample of it may lack."""

import math

import numpy as np

from sojourn.compiler.ir.distributions import Law, Pareto, Pick
from sojourn.grammar.base.array_types import Floats
from sojourn.runtime.simulation.intervals import RULE_OF_THREE

_DOUBLINGS = 120
"""A tail is followed to 2^120 times the mean, far past any time that a run could reach."""
_HEAVY_SHARE = 0.01
"""A tail counts as heavy if the times too rare to be drawn hold this share of the mean square. A lighter one
is covered by the spread of the long times that were drawn."""
_LARGEST_LOG = 300.0
"""Of a time whose square is still a number."""


def chance_within(law: Law, time: float) -> float:
    """An upper bound on the chance that the clock runs out by this time, which may be infinite."""
    if time == math.inf:
        return 1.0
    return law.chance_within(time) if time >= 0 else 0.0


def unseen_tail(law: Law, draws: float) -> tuple[Floats, Floats] | None:
    """The times beyond the likely longest of so many draws, and how many of each are due; None if light.

    The times double from one to the next, and each stands for those within a factor of sqrt(2).
    """
    if law.ages:
        return None
    if isinstance(law, Pick):
        return _unseen_atoms(law, draws)
    if isinstance(law, Pareto):
        return _unseen_power_tail(law, draws)
    edges = law.mean * 2.0 ** np.arange(_DOUBLINGS)
    beyond = draws * law.chance_beyond(edges)
    counts = -np.diff(np.minimum(beyond, 1.0))
    times = edges[:-1] * math.sqrt(2)
    if beyond[0] < 1 or counts @ (times / law.mean) ** 2 < _HEAVY_SHARE * draws * (1 + law.scv):
        return None
    return times[counts > 0], counts[counts > 0]


def _unseen_atoms(law: Pick, draws: float) -> tuple[Floats, Floats] | None:
    """The long values that may never have been picked."""
    times, counts = np.array(law.values), draws * np.array(law.chances)
    unseen = (counts < RULE_OF_THREE) & (times > law.mean)
    return (times[unseen], counts[unseen]) if unseen.any() else None


def _unseen_power_tail(law: Pareto, draws: float) -> tuple[Floats, Floats]:
    """The longest of the draws is about scale * draws^(1 / shape), and no tail past it is light."""
    log_longest = math.log(law.scale) + math.log(max(draws, 1.0)) / law.shape
    doublings = np.arange(_DOUBLINGS)
    times = np.exp(np.minimum(log_longest + (doublings[:-1] + 0.5) * math.log(2), _LARGEST_LOG))
    counts = -np.diff(2.0 ** (-law.shape * doublings))
    return times[counts > 0], counts[counts > 0]
