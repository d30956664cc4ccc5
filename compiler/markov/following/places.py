"""Where one job is after a firing, given its place before it.

If d leavers are drawn evenly from the u jobs ahead of it and the v behind it, then j of them are ahead with
the hypergeometric chance C(u, j) C(v, d - j) / C(u + v, d).
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sojourn.compiler.markov.graph import add_up, runs
from sojourn.compiler.markov.jobs.queues import Changes
from sojourn.compiler.markov.vanishing import Indices
from sojourn.grammar.base import cost
from sojourn.grammar.base.array_types import Flags, Floats
from sojourn.grammar.base.machine import check_memory

GONE = -1
"""In place of a queue, for a job that has left them all."""
ROUND_OFF = 16 * float(np.finfo(float).eps)
"""Of a chance in a batch, which is made of nine factorials, or of twice as many if the job moves."""
_KEPT_BITS = 120
"""Of a factorial, which leaves its rounding to a float exact but for ties."""
_ENTRY_SECONDS, _ENTRY_BYTES = 3e-7, 200
"""For one outcome of a firing, from here until its edge is summed with its like."""


class Outcomes(NamedTuple):
    """What may become of a job, for each of several pairs of a job and a firing."""

    pairs: Indices
    queues: Indices
    """A position among the queues of the stay, or `GONE`."""
    places: Indices
    chances: Floats
    leaves: Flags
    """Whether the job is one of the leavers, even if it only moves."""


def outcomes(changes: Sequence[Changes], queue: int, edges: Indices, places: Indices) -> Outcomes:
    """For jobs at these places of one queue, as these edges fire. `changes` has each queue of the stay."""
    change = changes[queue].only(edges)
    is_at_risk = (change.leavers > 0) & (change.first <= places) & (places <= change.last)
    safe = np.flatnonzero(~is_at_risk)
    shifted = places + (change.first <= places) * (change.joiners - change.leavers)
    parts = [_staying(safe, queue, shifted[safe], np.ones(len(safe)))]

    at_risk = np.flatnonzero(is_at_risk)
    leavers, width = change.leavers[at_risk], change.width[at_risk]
    ahead, behind = (places - change.first)[at_risk], (change.last - places)[at_risk]
    rows, passed, chances = _splits(ahead, behind, leavers)
    pairs = at_risk[rows]
    parts.append(_staying(pairs, queue, places[pairs] - passed, chances * ((width - leavers) / width)[rows]))

    rows, ranks, chances = _splits(ahead, behind, leavers - 1)
    pairs = at_risk[rows]
    ranks = ranks + sum(earlier.leavers[edges[pairs]] for earlier in changes[:queue])
    moved = _leaving(changes, edges[pairs], ranks)
    chances = moved.chances * (chances * (leavers / width)[rows])[moved.pairs]
    parts.append(moved._replace(pairs=pairs[moved.pairs], chances=chances))
    return Outcomes(*map(np.concatenate, zip(*parts, strict=True)))


def newcomers(changes: Sequence[Changes]) -> Floats:
    """By edge, the chance that a place which it fills gets a job from outside the queues."""
    leavers, joiners = _totals(changes, np.arange(len(changes[0].leavers)))
    chances: Floats = np.maximum(joiners - leavers, 0) / np.maximum(joiners, 1)
    return chances


def filled(kinds: Indices, sizes: Indices, weights: Floats) -> tuple[Indices, Indices, Floats]:
    """Takes batches, numbered by kind. For each kind and each j, the weight of those with more than j jobs.

    So batches of many sizes cost as much as the largest alone. It gives three arrays: kind, j and weight.
    """
    largest = np.zeros(kinds.max(initial=-1) + 1, int)
    np.maximum.at(largest, kinds, sizes)
    rows, ahead = _entries(largest)
    first = np.cumsum(largest) - largest
    totals = add_up(first[kinds] + sizes - 1, weights, len(rows))
    # The sums run from the largest size down, by doubling, so that a rare size keeps its digits.
    behind = largest[rows] - 1 - ahead
    reach = 1
    while len(near := np.flatnonzero(behind >= reach)):
        totals[near] += totals[near + reach]
        reach *= 2
    return rows, ahead, totals


def _staying(pairs: Indices, queue: int, places: Indices, chances: Floats) -> Outcomes:
    return Outcomes(pairs, np.full(len(pairs), queue), places, chances, np.zeros(len(pairs), bool))


def _leaving(changes: Sequence[Changes], edges: Indices, ranks: Indices) -> Outcomes:
    """For leavers with so many leavers before them. The longer list is thinned evenly to the shorter."""
    leavers, joiners = _totals(changes, edges)
    gone = np.flatnonzero(leavers > joiners)
    parts = [(gone, np.full(len(gone), GONE), 0 * gone, (leavers - joiners)[gone] / leavers[gone])]

    chosen = np.flatnonzero((leavers >= joiners) & (joiners > 0))
    rows, new_ranks, chances = _splits(ranks[chosen], (leavers - 1 - ranks)[chosen], joiners[chosen] - 1)
    pairs = chosen[rows]
    parts.append(
        (pairs, *_new_places(changes, edges[pairs], new_ranks), chances * joiners[pairs] / leavers[pairs])
    )

    rows, skipped = _entries(np.where(joiners > leavers, joiners - leavers + 1, 0))
    new_ranks = ranks[rows] + skipped
    chances = _hypergeometric(ranks[rows], new_ranks, joiners[rows] - 1 - new_ranks, leavers[rows] - 1)
    parts.append(
        (rows, *_new_places(changes, edges[rows], new_ranks), chances * leavers[rows] / joiners[rows])
    )
    pairs, queues, places, chances = map(np.concatenate, zip(*parts, strict=True))
    return Outcomes(pairs, queues, places, chances, np.ones(len(pairs), bool))


def _totals(changes: Sequence[Changes], edges: Indices) -> tuple[Indices, Indices]:
    """The leavers and the joiners of each edge, over all the queues."""
    leavers = np.sum([change.leavers[edges] for change in changes], axis=0)
    return leavers, np.sum([change.joiners[edges] for change in changes], axis=0)


def _new_places(changes: Sequence[Changes], edges: Indices, ranks: Indices) -> tuple[Indices, Indices]:
    """The queue and the place of the joiner with so many joiners before it."""
    queues, places = np.zeros(len(edges), int), np.zeros(len(edges), int)
    for queue, change in enumerate(changes):
        # The last queue to pass this test is the one whose joiners include it.
        is_reached = ranks >= 0
        queues[is_reached] = queue
        places[is_reached] = (change.first[edges] + ranks)[is_reached]
        ranks = ranks - change.joiners[edges]
    return queues, places


def _entries(lengths: Indices) -> tuple[Indices, Indices]:
    """`runs`, paid for."""
    total = float(lengths.sum())
    check_memory(_ENTRY_BYTES * total, "following a job through its batches")
    cost.charge(_ENTRY_SECONDS * total, "following a job through its batches")
    return runs(lengths)


def _splits(ahead: Indices, behind: Indices, drawn: Indices) -> tuple[Indices, Indices, Floats]:
    """For each row, every number of the drawn that can be ahead: the row, that number and its chance."""
    fewest = np.maximum(drawn - behind, 0)
    rows, steps = _entries(np.maximum(np.minimum(ahead, drawn) - fewest + 1, 0))
    passed = fewest[rows] + steps
    return rows, passed, _hypergeometric(passed, ahead[rows], behind[rows], drawn[rows])


def _hypergeometric(passed: Indices, ahead: Indices, behind: Indices, drawn: Indices) -> Floats:
    total = ahead + behind
    chances: Floats = np.where(drawn == 1, np.where(passed == 1, ahead, behind) / np.maximum(total, 1), 1.0)
    rows = np.flatnonzero((drawn > 1) & (drawn < total))
    if len(rows):
        j, u, v, d = passed[rows], ahead[rows], behind[rows], drawn[rows]
        fractions, exponents = _factorials(1 << int(total.max()).bit_length())
        above, below = np.array([u, v, d, u + v - d]), np.array([j, u - j, d - j, v - d + j, u + v])
        ratio = fractions[above].prod(axis=0) / fractions[below].prod(axis=0)
        chances[rows] = np.ldexp(ratio, exponents[above].sum(axis=0) - exponents[below].sum(axis=0))
    return chances


@functools.lru_cache(maxsize=4)
def _factorials(count: int) -> tuple[Floats, Indices]:
    """0!, 1!, ... as fractions and powers of 2, so that neither overflow nor logarithms cost digits."""
    leading, shifts = [1], [0]
    for n in range(1, count):
        product = leading[-1] * n
        excess = max(product.bit_length() - _KEPT_BITS, 0)
        leading.append(product >> excess)
        shifts.append(shifts[-1] + excess)
    fractions, exponents = np.frexp(np.array([float(each) for each in leading]))
    return fractions, exponents + np.array(shifts)
