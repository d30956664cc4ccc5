"""Tells from the batches of long runs how much of each to drop, and whether the rest has settled."""

import math
from typing import NamedTuple

import numpy as np

from sojourn.grammar.base.array_types import Flags, Floats
from sojourn.runtime.simulation.kernel.engine import BATCHES, LEAST_WARM_UP

_DRIFT = 3.5
"""Standard errors by which the halves of the runs may differ. Chance alone gives more once in 700 times."""
_USUAL_RUNS, _FEW_RUNS_FACTOR = 32, 5.0
"""With fewer runs the bar rises by this factor over the degrees of freedom, as Student's quantile does."""
TABLE = 32
"""More tallies than this are taken for a table of a whole law."""
_FEW_TALLIES, _DRIFT_PER_E_FOLD = 8, 0.37
"""In a table the bar rises, so that chance passes it no more often for all the tallies than for these few
(Bonferroni's correction). Student's tail there falls by a factor of e in about this step."""
_APART = 3.0
"""Runs are apart if their means vary this many times as much as the batches within one of them."""
_ROUNDING = 1e-9
"""Sums of millions of stays can differ by this share through rounding alone."""
_RISE = 2.0
"""Standard errors by which a level must have risen from one round to the next."""
_NEARLY_BEST = 2.0
"""A warm-up whose MSER score is within this factor of the least is as good as the best."""


class Steadiness(NamedTuple):
    """What the batches of one round show."""

    warm_up: int
    """The batches to drop."""
    drifts: Flags
    """By tally: whether the second half of what is kept differs from the first."""
    are_apart: bool
    """Whether the runs differ by more than their own batches explain, as in different closed classes."""


def assess(batches: Floats, has_tails: bool) -> Steadiness:
    """`batches` is by run, batch and tally.

    If the tallies may be the tails of a law, those that most batches of every run lack are tested only for
    drift. The few hits of a far tail would otherwise look like a long warm-up, or like runs that are apart.
    """
    is_telling = 2 * np.count_nonzero(batches, axis=1).max(axis=0) > BATCHES
    if not (has_tails and is_telling.any()):
        is_telling[:] = True
    warm_up = _warm_up(batches[:, :, is_telling])
    kept = batches[:, warm_up:]
    half = kept.shape[1] // 2
    trend = kept[:, -half:].mean(axis=1) - kept[:, :half].mean(axis=1)
    rounding = _ROUNDING * np.abs(kept).mean(axis=(0, 1))
    bar = _DRIFT + _DRIFT_PER_E_FOLD * math.log(
        max(1.0, len(is_telling) / _FEW_TALLIES) if has_tails else 1.0
    )
    bar *= 1 + _FEW_RUNS_FACTOR * max(0.0, 1 / (len(batches) - 1) - 1 / (_USUAL_RUNS - 1))
    allowed = bar * trend.std(axis=0) / math.sqrt(len(batches)) + rounding
    apart = kept.mean(axis=1).std(axis=0) > _APART * kept.std(axis=1).mean(axis=0) + rounding
    return Steadiness(warm_up, np.abs(trend.mean(axis=0)) > allowed, bool(apart[is_telling].any()))


def has_risen(before: Floats, now: Floats, share: float) -> bool:
    """Whether a mean owes this share of itself to the lengthening of the runs. Both are by run."""
    noise = math.hypot(*(each.std() / math.sqrt(len(each)) for each in (before, now)))
    return bool(now.mean() - before.mean() > max(_RISE * noise, share * abs(now.mean())))


def _warm_up(batches: Floats) -> int:
    """The marginal standard error rule, MSER (White (1997)), on the means over the runs.

    For each tally it is the d, up to half of the n batches, that minimises var(batches after d) / (n - d).
    The median over the tallies is taken, or more if any one of them is still far from its own minimum there.
    """
    means = batches.mean(axis=0)
    scores = np.array([means[first:].var(axis=0) / (BATCHES - first) for first in range(BATCHES // 2 + 1)])
    unsettled = (scores > _NEARLY_BEST * scores.min(axis=0)).sum(axis=0).max()
    return int(max(LEAST_WARM_UP, np.median(scores.argmin(axis=0)), unsettled))
