"""Merges the followed nodes that have the same future, by partition refinement.

Where a speed depends on the length of a queue only up to a threshold, so many jobs behind the followed one
are as good as any more. Merged nodes have the same clocks and speeds, and the same weights into each other
class, so the duration keeps its law exactly (Buchholz, 1994). The dense blocks of a life then stay small.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sparse
from numpy.typing import NDArray

from sojourn.compiler.markov.following.followed import Births, Followed
from sojourn.compiler.markov.graph import Graph, add_up
from sojourn.grammar.base import cost
from sojourn.grammar.base.array_types import Longs
from sojourn.runtime.exact.durations.regenerative.unsteady.origins import without_loops

_ROUND_SECONDS = 5e-4
_EDGE_SECONDS = 1e-7
_MOST_SECONDS = 2.0
"""Nominal. A refinement that takes longer is given up, and nothing is merged."""
_MULTIPLIERS = (0xBF58476D1CE4E5B9, 0x94D049BB133111EB)
"""Odd, and with well-mixed bits, as in the generator SplitMix64."""


def lumped(followed: Followed) -> Followed:
    """The same duration on as few nodes as its moves and firings allow."""
    classes = _coarsest(followed)
    if classes is None or classes.max() + 1 == len(classes):
        return followed
    firsts = np.unique(classes, return_index=True)[1]
    merging = _merging(classes)

    def moved(births: Births) -> Births:
        return replace(births, targets=classes[births.targets])

    clocks = [
        replace(
            clock,
            started=clock.started[firsts],
            firing=Graph.from_matrix(clock.firing.matrix()[firsts] @ merging),
            speed=clock.speed[firsts],
        )
        for clock in followed.clocks
    ]
    return replace(
        followed,
        graph=Graph.from_matrix(without_loops(followed.graph.matrix()[firsts] @ merging)),
        clocks=clocks,
        births=moved(followed.births),
        births_by_firing=[moved(births) for births in followed.births_by_firing],
        start=add_up(classes, followed.start, len(firsts)),
    )


def _coarsest(followed: Followed) -> Longs | None:
    """By node: its class. Classes are in the order of their first nodes, so the three ends stay last."""
    moves, firings = followed.graph.matrix(), [clock.firing.matrix() for clock in followed.clocks]
    ends = np.maximum(np.arange(followed.graph.size) - followed.live, -1)
    marks = [column for clock in followed.clocks for column in (clock.started, clock.speed)]
    classes = _numbered(np.unique(np.column_stack([ends, *marks]), axis=0, return_inverse=True)[1].ravel())
    seconds = sum(_ROUND_SECONDS + each.nnz * _EDGE_SECONDS for each in (moves, *firings))
    for _ in range(int(_MOST_SECONDS / seconds)):
        cost.charge(seconds, "merging the states that a duration cannot tell apart")
        merging = _merging(classes)
        leaving = moves @ merging
        # A move within its own class changes nothing.
        leaving = leaving - leaving.multiply(merging)
        keys = classes.astype(np.uint64)
        for weights in (leaving, *(firing @ merging for firing in firings)):
            keys = _mixed(keys) + _row_keys(weights)
        finer = _numbered(keys)
        if (finer == classes).all():
            return classes
        classes = finer
    return None


def _merging(classes: Longs) -> Any:
    return sparse.csr_array((np.ones(len(classes)), (np.arange(len(classes)), classes)))


def _numbered(keys: NDArray[Any]) -> Longs:
    _, firsts, inverse = np.unique(keys, return_index=True, return_inverse=True)
    return np.asarray(np.argsort(np.argsort(firsts))[inverse])


def _row_keys(weights: Any) -> NDArray[np.uint64]:
    """A hash of each row that reads every bit of its weights. Two rows collide with a chance of 5e-20."""
    rows = sparse.csr_array(weights)
    rows.eliminate_zeros()
    by_entry = _mixed(_mixed(rows.indices.astype(np.uint64) + np.uint64(1)) + rows.data.view(np.uint64))
    sums = np.append(np.zeros(1, np.uint64), np.cumsum(by_entry))
    return np.asarray(np.diff(sums[rows.indptr]))


def _mixed(keys: NDArray[np.uint64]) -> NDArray[np.uint64]:
    for multiplier in _MULTIPLIERS:
        keys = (keys ^ (keys >> np.uint64(30))) * np.uint64(multiplier)
    return keys ^ (keys >> np.uint64(31))
