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

    def are_possible_at(self, time: float) -> bool:
        """False if no atom can lie there, whatever the time's place against the clocks."""
        return bool(self._lengths) if time else self._at_0

    def up_to(self, time: float) -> Floats:
        """The times at which one may lie, rising. A sum within rounding of the time is among them."""
        latest = time * (1 + 2 * float(SAME_TIME))
        sums = np.zeros(1)
        for length in self._lengths:
            count = math.floor(latest / length) + 1
            if count * len(sums) > _MOST_ATOMS:
                raise NotCovered.at(None, "the duration has too many atoms up to this time")
            multiples = np.arange(count) * float(length.numerator) / float(length.denominator)
            sums = np.unique(sums[:, None] + multiples)
            sums = sums[np.append(True, np.diff(sums) > float(SAME_TIME) * sums[1:]) & (sums <= latest)]
        return sums if self._at_0 else sums[1:]
