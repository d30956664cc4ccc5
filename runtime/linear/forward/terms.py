"""The kernel that sums the series of `series.py`, and the arrays that it works on.

A term of a large chain takes as long as its arrays take to fetch. So all the work on a *chunk* of nodes is
done at once, and several terms are made in one sweep over the chunks, each a little behind the one before.
"""

from typing import NamedTuple

import numpy as np

from sojourn.grammar.base.array_types import Floats, Longs
from sojourn.runtime.linear.forward.bands import CHUNK, Bands, aligned_zeros
from sojourn.runtime.linear.forward.layout import SLICE, Inflows, Layout, Runs
from sojourn.runtime.linear.sums import sparse_dot

STRIDE = CHUNK + 8
"""An odd number of cache lines apart, the terms of one node do not compete for a place in the cache."""
_SHORT_RUN = 8
"""Below this length, setting up a vector loop takes longer than the loop."""
_CHECKED = 16
"""One term in so many is measured, to give up early."""
HOPELESS = 1e60
"""Terms that have grown to this norm will not be outweighed by the Poisson tail."""


class Recipe(NamedTuple):
    """The numbers of one step. Its tables have a row for each term k or factor f, of `width` powers j."""

    width: int
    degrees: Longs
    powers: Floats
    """c[f, j], times the length of the step."""
    scales: Floats
    """k (k - 1) ... (k - j + 1) / a^(j + 1)."""
    weights: Floats
    """The Poisson chances."""
    defects: Floats
    """By last term: the error for each unit of the largest norm among the last `width` terms."""
    fewest: int
    most: int
    allowed: float
    least: float
    """Smaller masses count as 0."""


class Terms(NamedTuple):
    """What the next term is made of."""

    starts: Floats
    """By row and node."""
    ring: Floats
    """By chunk, the last `width` terms, `STRIDE` apart."""
    generations: int
    flows: Floats
    """By outlet, the mixture of terms that its weights multiply, for the last `generations` terms.

    Before and after them is a chunk of zeros, for the bands.
    """


class Scratch(NamedTuple):
    """Room for the work on one chunk."""

    places: Longs
    """By power j, where the term k - j starts in the ring."""
    mixture: Floats
    change: Floats

    @classmethod
    def of(cls, recipe: Recipe) -> "Scratch":
        """Enough for that step."""
        return cls(np.zeros(recipe.width, np.int64), np.empty(recipe.width), aligned_zeros(CHUNK))


class Sums(NamedTuple):
    """The results, by row."""

    masses: Floats
    bulks: Floats
    """The same sums of the terms' absolute values."""
    channels: Floats
    """By row, term and channel."""
    defects: Floats
    norms: Floats
    """By row and term; 0 where it is not needed."""


def sum_series(
    layout: Layout, recipe: Recipe, rows: int, made: int, terms: Terms, scratch: Scratch, sums: Sums
) -> int:
    """A kernel: for each row, add terms until the defect is small, or they run out. It returns the most.

    So many have been made already.
    """
    longest = 0
    for row in range(rows):
        taken = made
        norms = sums.norms[row * recipe.most :]
        while taken < recipe.most and not sums.defects[row] <= recipe.allowed:
            end = min(taken + layout.depth, recipe.most if taken > recipe.fewest else recipe.fewest + 1)
            fronts = layout.size // CHUNK + 1 + (end - taken - 1) * layout.lag
            make_terms(layout, recipe, row, taken, end, 0, fronts, terms, scratch, sums)
            taken = end
            largest = 0.0
            for k in range(max(taken - recipe.width, 0), taken):
                if not norms[k] < HOPELESS:
                    return recipe.most
                largest = max(largest, norms[k])
            if taken > recipe.fewest:
                sums.defects[row] = largest * recipe.defects[taken - 1]
        longest = max(longest, taken)
    return longest


def make_terms(
    layout: Layout,
    recipe: Recipe,
    row: int,
    begin: int,
    end: int,
    first_front: int,
    end_front: int,
    terms: Terms,
    scratch: Scratch,
    sums: Sums,
) -> None:
    """A kernel: make the terms from `begin` to `end`, while the first of them moves through some chunks.

    Each stays so far behind the one before that its inflows are ready.
    """
    for front in range(first_front, end_front):
        for k in range(begin, end):
            chunk = front - (k - begin) * layout.lag
            if 0 <= chunk * CHUNK < layout.size:
                _make_chunk(layout, recipe, row, k, chunk, terms, scratch, sums)


def _make_chunk(
    layout: Layout, recipe: Recipe, row: int, k: int, chunk: int, terms: Terms, scratch: Scratch, sums: Sums
) -> None:
    """Make a part of term k from the flows of the one before, add it to the sums, and mix its own flows."""
    first = chunk * CHUNK
    size = min(CHUNK, layout.size - first)
    slot = k % recipe.width
    for j in range(min(recipe.width, k + 1)):
        scratch.places[j] = (slot - j if j <= slot else slot - j + recipe.width) * STRIDE
    ring = terms.ring[chunk * recipe.width * STRIDE :]
    term = ring[slot * STRIDE :]
    if k == 0:
        _keep(size, 0.0, terms.starts[row * layout.size + first :], term)
    else:
        last = CHUNK + (k - 1) % terms.generations * layout.outlets.entries
        if layout.bands.of_chunk[chunk] < layout.bands.of_chunk[chunk + 1]:
            _flow_along(layout.bands, chunk, terms.flows, last, scratch.change)
        else:
            _flow_in(layout.inflows, first, size, terms.flows[last:], scratch.change)
            _flow_out(layout.outlets, chunk, terms.flows[last:], scratch.change)
        _add(size, ring[(k - 1) % recipe.width * STRIDE :], scratch.change)
        _keep(size, recipe.least, scratch.change, term)
    if k + recipe.width > recipe.fewest or k % _CHECKED == 0:
        sums.norms[row * recipe.most + k] += _norm(size, term)
    if recipe.weights[k] > 0:
        place = row * layout.size + first
        _accumulate(size, recipe.weights[k], term, sums.masses[place:], sums.bulks[place:])
    means = sums.channels[(row * recipe.most + k) * layout.channel_count :]
    _read(layout.channels, chunk, term, scratch.change, means)
    flows = terms.flows[CHUNK + k % terms.generations * layout.outlets.entries :]
    _mix(layout.outlets, chunk, recipe, k, ring, scratch, flows)


def _flow_along(bands: Bands, chunk: int, flows: Floats, start: int, change: Floats) -> None:
    """Two bands a pass spare loads and stores. An odd one comes first."""
    begin, end = bands.of_chunk[chunk], bands.of_chunk[chunk + 1]
    odd = (end - begin) % 2
    a, u = bands.weights[bands.first_weight[begin] :], flows[start + bands.first_flow[begin] :]
    for i in range(CHUNK):
        change[i] = a[i] * u[i] if odd > 0 else 0.0
    for band in range(begin + odd, end, 2):
        a, u = bands.weights[bands.first_weight[band] :], flows[start + bands.first_flow[band] :]
        b, v = bands.weights[bands.first_weight[band + 1] :], flows[start + bands.first_flow[band + 1] :]
        for i in range(CHUNK):
            change[i] += a[i] * u[i] + b[i] * v[i]


def _flow_in(inflows: Inflows, first: int, size: int, flows: Floats, change: Floats) -> None:
    """The four sums of a slice do not wait for each other, and share the cost of their loop."""
    columns, entries = inflows.columns, inflows.entries
    for i in range(0, size, SLICE):
        begin = inflows.offsets[(first + i) // SLICE]
        end = inflows.offsets[(first + i) // SLICE + 1]
        a, b, c, d = 0.0, 0.0, 0.0, 0.0
        for entry in range(begin, end, SLICE):
            a += entries[entry] * flows[columns[entry]]
            b += entries[entry + 1] * flows[columns[entry + 1]]
            c += entries[entry + 2] * flows[columns[entry + 2]]
            d += entries[entry + 3] * flows[columns[entry + 3]]
        change[i], change[i + 1], change[i + 2], change[i + 3] = a, b, c, d
        if begin == end:
            for lane in range(i, i + SLICE):
                begin, end = inflows.row_offsets[first + lane], inflows.row_offsets[first + lane + 1]
                change[lane] = sparse_dot(inflows.row_entries, inflows.row_columns, flows, begin, end)


def _flow_out(outlets: Runs, chunk: int, flows: Floats, change: Floats) -> None:
    for run in range(outlets.of_chunk[chunk], outlets.of_chunk[chunk + 1]):
        entry = outlets.first_entry[run]
        nodes = change[outlets.first_node[run] :]
        _subtract(outlets.length[run], outlets.weights[entry:], flows[entry:], nodes)


def _subtract(length: int, weights: Floats, flows: Floats, change: Floats) -> None:
    for i in range(length):
        change[i] -= weights[i] * flows[i]


def _add(size: int, term: Floats, change: Floats) -> None:
    for i in range(size):
        change[i] += term[i]


def _keep(size: int, least: float, masses: Floats, term: Floats) -> None:
    for i in range(size):
        term[i] = 0.0 if abs(masses[i]) < least else masses[i]


def _norm(size: int, term: Floats) -> float:
    total = 0.0
    for i in range(size):
        total += abs(term[i])
    return total


def _accumulate(size: int, weight: float, term: Floats, masses: Floats, bulks: Floats) -> None:
    for i in range(size):
        part = weight * term[i]
        masses[i] += part
        bulks[i] += abs(part)


def _read(channels: Runs, chunk: int, term: Floats, spare: Floats, means: Floats) -> None:
    """A channel's part in the chunk is summed apart, so that no sum has very many terms."""
    end = channels.of_chunk[chunk + 1]
    part = 0.0
    for run in range(channels.of_chunk[chunk], end):
        amounts = channels.weights[channels.first_entry[run] :]
        part += _dot(channels.length[run], amounts, term[channels.first_node[run] :], spare)
        if run + 1 == end or channels.group[run + 1] != channels.group[run]:
            means[channels.group[run]] += part
            part = 0.0


def _dot(length: int, x: Floats, y: Floats, spare: Floats) -> float:
    """The four quarters are first laid over each other, which vector instructions can do."""
    quarter = length // 4
    for i in range(quarter):
        j, k, m = i + quarter, i + 2 * quarter, i + 3 * quarter
        spare[i] = (x[i] * y[i] + x[j] * y[j]) + (x[k] * y[k] + x[m] * y[m])
    total = 0.0
    for i in range(quarter):
        total += spare[i]
    for i in range(4 * quarter, length):
        total += x[i] * y[i]
    return total


def _mix(
    outlets: Runs, chunk: int, recipe: Recipe, k: int, ring: Floats, scratch: Scratch, flows: Floats
) -> None:
    for run in range(outlets.of_chunk[chunk], outlets.of_chunk[chunk + 1]):
        factor = outlets.group[run]
        count = min(recipe.degrees[factor], k) + 1
        for j in range(count):
            scratch.mixture[j] = (
                recipe.powers[factor * recipe.width + j] * recipe.scales[k * recipe.width + j]
            )
        length = outlets.length[run]
        nodes, mixed = ring[outlets.first_node[run] :], flows[outlets.first_entry[run] :]
        if length < _SHORT_RUN:
            _mix_few(length, count, scratch.mixture, scratch.places, nodes, mixed)
        else:
            _mix_many(length, count, scratch.mixture, scratch.places, nodes, mixed)


def _mix_few(length: int, count: int, mixture: Floats, places: Longs, ring: Floats, flows: Floats) -> None:
    for i in range(length):
        total = 0.0
        for j in range(count):
            total += mixture[j] * ring[places[j] + i]
        flows[i] = total


def _mix_many(length: int, count: int, mixture: Floats, places: Longs, ring: Floats, flows: Floats) -> None:
    """As `_mix_few`, in loops that become vector instructions. Three terms a pass spare loads and stores."""
    latest = ring[places[0] :]
    share = mixture[0]
    for i in range(length):
        flows[i] = share * latest[i]
    for j in range(1, count - 2, 3):
        u, v, w = ring[places[j] :], ring[places[j + 1] :], ring[places[j + 2] :]
        a, b, c = mixture[j], mixture[j + 1], mixture[j + 2]
        for i in range(length):
            flows[i] += a * u[i] + b * v[i] + c * w[i]
    for j in range(count - (count - 1) % 3, count):
        earlier = ring[places[j] :]
        share = mixture[j]
        for i in range(length):
            flows[i] += share * earlier[i]
