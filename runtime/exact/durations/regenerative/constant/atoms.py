"""Where a duration under constant clocks can have atoms: at sums of whole lives that follow each other."""

import math

import numpy as np
import scipy.sparse as sparse

from sojourn.compiler.markov.connectivity import can_reach, reachable
from sojourn.compiler.markov.graph import Graph
from sojourn.grammar.base.array_types import Floats
from sojourn.grammar.base.refusals import NotCovered
from sojourn.runtime.exact.durations.regenerative.constant.system import System
from sojourn.runtime.exact.regenerative.ticks import SAME_TIME

_MOST_ATOMS = 1e7
"""In one list."""
_MOST_SEARCHED = 1e4
"""A list of so many costs less than a few steps of the delay equation."""
_REACH = 3 * float(SAME_TIME)
"""That of a request's time, and the rounding of a sum."""


class Atoms:
    """A duration ends at an atom only if it begins with new clocks, and each life ends in a firing.

    Any other way has an exponential time, or a part of a life, in its sum.
    """

    def __init__(self, system: System, anew: Floats) -> None:
        """`anew` is positive in the followed nodes where durations begin with new clocks."""
        followed = system.followed
        nodes = sparse.eye_array(followed.graph.size, format="csr")
        steps = sparse.csr_array(nodes.shape)
        for delay in system.delays:
            inside = nodes[delay.life.inside]
            within = delay.life.moves.matrix()[:-1, :-1] @ inside
            steps = steps + inside.T @ (within + delay.life.firing @ system.passing.T)
        graph = Graph.from_matrix(steps)
        on_the_way = reachable(graph, anew > 0) & can_reach(graph, np.arange(graph.size) == followed.kept)
        self._at_0 = bool(anew[followed.kept] > 0)
        self._lengths = {delay.length for delay in system.delays if on_the_way[delay.life.inside].any()}

    def may_lie_at(self, time: float) -> bool:
        """False only if none can."""
        if not time or not self._lengths:
            return not time and self._at_0
        if math.prod(time / length + 1 for length in self._lengths) > _MOST_SEARCHED:
            return True
        return bool((self.up_to(time) >= time * (1 - _REACH)).any())

    def up_to(self, time: float) -> Floats:
        """The times at which one may lie, rising. A sum within rounding of the time is among them."""
        latest = time * (1 + _REACH)
        sums = np.zeros(1)
        for length in self._lengths:
            count = math.floor(latest / length) + 1
            if count * len(sums) > _MOST_ATOMS:
                raise NotCovered.at(None, "the duration has too many atoms up to this time")
            multiples = np.arange(count) * float(length.numerator) / float(length.denominator)
            sums = np.unique(sums[:, None] + multiples)
            sums = sums[np.append(True, np.diff(sums) > float(SAME_TIME) * sums[1:]) & (sums <= latest)]
        return sums if self._at_0 else sums[1:]
