"""How a chance P(x <= v) that has an error compares with a quantile's level, for the searches for one."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sojourn.grammar.base.array_types import Floats
from sojourn.runtime.estimate import Estimate
from sojourn.runtime.measures.bracketing import Probe, normal_score
from sojourn.runtime.measures.quantities import Steps

_PROBES = 15
"""Points in one round of the bisection. Many rewards cost a method little more than one."""
_TIE, _TIE_ERROR = 1e-13, 1e-10
"""A chance this close to the level, relatively, and with no more error, counts as equal to it."""
IN_THE_ERROR = "this quantile lies where the tail is below its own error"


class Comparison(NamedTuple):
    """How P(x <= v) compares with the level, allowing for its error."""

    may_be_enough: bool
    is_enough: bool
    tail: Estimate
    """The chance on the side of v that the level makes the smaller."""


def compared(tail: Estimate, level: float) -> Comparison:
    """`tail` is P(x > v) for a level above a half, and P(x <= v) for any other."""
    size = min(level, 1 - level)
    margin = size - tail.value if level > 0.5 else tail.value - size
    is_tie = abs(margin) <= _TIE * size and tail.error <= _TIE_ERROR * size
    # However small it is, a tail that is not empty is too much for the level 1.
    may_be_enough = margin + tail.error >= 0 and not (level == 1 and tail.earns)
    return Comparison(may_be_enough, may_be_enough and (is_tie or margin >= tail.error), tail)


def first_of(
    compare: Callable[[list[float]], Steps[list[Comparison]]],
    values: Floats,
    last: Comparison,
    holds: Callable[[Comparison], bool],
) -> Steps[tuple[float, Comparison]]:
    """The first of the rising values whose comparison `holds`, as `last`, that of the last one, does."""
    while len(values) > 1:
        cuts = np.unique(np.linspace(0, len(values) - 2, _PROBES).astype(int))
        comparisons = [*(yield from compare(values[cuts].tolist())), last]
        position = list(map(holds, comparisons)).index(True)
        values = np.split(values, cuts + 1)[position]
        last = comparisons[position]
    return float(values[0]), last


def probe_at(x: float, comparison: Comparison, level: float) -> Probe:
    """What a comparison tells the search over an interval of values."""
    if level == 1:
        return Probe(x, 1 if comparison.may_be_enough else -1, math.nan)
    tail = comparison.tail
    size = min(level, 1 - level)
    side = int(comparison.may_be_enough) - int(not comparison.is_enough)
    if tail.error and abs(tail.value - size) <= tail.error:
        # A tie settles the matter between separate values, but here it leaves a stretch of x open.
        side = 0
    score = normal_score(tail.value)
    doubt = normal_score(tail.value + tail.error) - score
    direction = -1 if level > 0.5 else 1
    return Probe(x, side, direction * (score - normal_score(size)), doubt)
