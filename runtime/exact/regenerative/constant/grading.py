"""Ever finer meshes for a stretch of time in which a solution is smooth.

What a mesh leaves out is detail within a panel. Any such detail is made of exponential stages since the
stretch began, and k stages at rates up to q take a time x with a spread of at least x / sqrt(k) and
sqrt(x / q). The panels are graded to match.
"""

import math

import numpy as np

from sojourn.grammar.base.array_types import Floats

LEVELS = 6
"""The last has panels 81 times finer than the first."""
PANEL_MOVES = 4.0
"""The first panel spans this many moves at the fastest rate."""
_LEAST_ORDER = 3
_MOST_ORDER = 26
"""Points in a panel. Past this, a mesh gains more from finer panels, and adds only one point."""


def edges(moves: float, level: int) -> Floats:
    """The ends of the panels, from 0 to 1, for a stretch of so many moves at the fastest rate."""
    # The first meshes resolve only pulses of a few stages.
    growth = 3.0 ** -max(0, level - 1)
    ends = [0.0]
    while ends[-1] < moves or len(ends) < 2:
        ends.append(ends[-1] + max(PANEL_MOVES, 2 * math.sqrt(ends[-1]), growth * ends[-1]))
    return np.asarray(np.divide(ends, ends[-1]))


def order(moves: float, level: int, tolerance: float) -> int:
    """The points in a panel. At level 0, the Taylor remainder over the first is within the tolerance."""
    points = _LEAST_ORDER
    while (min(moves, PANEL_MOVES) / 4) ** points / math.factorial(points) > tolerance / 10:
        points += 1
    for coarser in range(level):
        points = min(points + max(2, points // 4), _MOST_ORDER + coarser)
    return points
