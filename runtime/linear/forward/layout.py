"""Lays out some of a system's nodes for the kernel in `terms.py`."""

from typing import NamedTuple

import numpy as np

from sojourn.compiler.jit.kernels import kernel
from sojourn.compiler.markov.graph import Graph
from sojourn.grammar.base.array_types import Floats, Ints, Longs
from sojourn.runtime.linear.forward.bands import CHUNK, Bands, aligned_zeros, bands_of
from sojourn.runtime.linear.forward.system import Entries, System
from sojourn.runtime.linear.sums import BLOCK

SLICE = 4
"""The nodes whose inflows it sums side by side."""
_CACHED_NODES = 24_576
"""The arrays of so many nodes take about 6 MB, which can be expected to stay in a cache."""
_DEEPEST = 8
"""More terms in a sweep save little fetching, and each needs room for its flows."""


class Runs(NamedTuple):
    """`Entries` in runs, each of which has one group, and consecutive nodes of one chunk."""

    entries: int
    weights: Floats
    of_chunk: Longs
    """The first run of each chunk, and then the number of runs."""
    group: Longs
    first_node: Longs
    """Within its chunk."""
    first_entry: Longs
    length: Longs


class Inflows(NamedTuple):
    """By node, the weights of the edges from each outlet.

    The rows of a slice are interleaved, and filled up with zeros. A slice that has a long row is left empty,
    and its rows are read from the compressed rows in the last three fields.
    """

    offsets: Longs
    columns: Ints
    entries: Floats
    row_offsets: Longs
    row_columns: Ints
    row_entries: Floats


class Layout(NamedTuple):
    """The chosen nodes in their order, then a sink for the edges that leave them, then filling."""

    size: int
    channel_count: int
    lag: int
    """No edge leads back by more than so many chunks."""
    depth: int
    """The terms that one sweep should make."""
    is_banded: bool
    """Whether a term has read a chunk's flows by the time that the next one reaches it."""
    outlets: Runs
    bands: Bands
    inflows: Inflows
    """For the chunks that have no bands."""
    channels: Runs


def laid_out(system: System, into: Graph, nodes: Longs, rim: Longs, is_ordered: bool) -> Layout:
    """`into` has the outlets of the edges into each node. `rim` is where edges from these nodes lead to.

    If they are ordered, it is by their states, and otherwise by their numbers.
    """
    size = (len(nodes) // SLICE + 1) * SLICE
    number = _numbers(nodes, system.size)
    kept = _kept(system.outlets, number, is_ordered)
    rows = _part(into, np.append(nodes, rim), _numbers(kept, len(system.outlets.node)))
    offsets = np.append(rows.offsets[: len(nodes) + 1], np.full(size - len(nodes), rows.offsets[-1]))
    amounts = system.channels.amounts
    lag, depth, is_banded = 0, 1, True
    if size > _CACHED_NODES:
        lag, onward = _spans(offsets, number[system.outlets.node[kept]][rows.targets[: offsets[-1]]])
        is_banded = onward <= lag + 1
        lag = max(lag, onward) if is_banded else lag
        depth = min(max(_CACHED_NODES // (CHUNK * max(lag, 1)), 1), _DEEPEST)
    outlets = _runs(system.outlets, kept, number, size)
    inflows = Graph(offsets, rows.targets, rows.weights)
    bands = bands_of(inflows, entries_of(outlets)) if is_ordered else Bands.none(size)
    return Layout(
        size,
        len(system.channels.factor),
        lag,
        depth,
        is_banded,
        outlets,
        bands,
        _sliced(offsets, rows.targets, rows.weights, bands),
        _runs(amounts, _kept(amounts, number, is_ordered), number, size),
    )


def entries_of(runs: Runs) -> Entries:
    """Written out again, with the nodes' places in the layout."""
    order = np.argsort(runs.first_entry)
    chunks = np.repeat(np.arange(len(runs.of_chunk) - 1), np.diff(runs.of_chunk))
    shifts = chunks * CHUNK + runs.first_node - runs.first_entry
    group, shift = (np.repeat(each[order], runs.length[order]) for each in (runs.group, shifts))
    return Entries(group, shift + np.arange(runs.entries), runs.weights)


def _kept(entries: Entries, number: Ints, is_ordered: bool) -> Longs:
    """The entries of the chosen nodes, by group and then in the nodes' order."""
    places = number[entries.node]
    kept = np.flatnonzero(places >= 0)
    return kept[np.argsort((entries.group * len(number) + places)[kept])] if is_ordered else kept


def _spans(offsets: Longs, sources: Ints) -> tuple[int, int]:
    """By how many chunks an edge leads back at most, and by how many it leads on."""
    firsts = offsets[:-1:CHUNK]
    filled = np.flatnonzero(np.diff(firsts, append=offsets[-1]))
    back = np.maximum.reduceat(sources, firsts[filled]) // CHUNK - filled
    onward = filled - np.minimum.reduceat(sources, firsts[filled]) // CHUNK
    return int(back.max(initial=0)), int(onward.max(initial=0))


def _numbers(chosen: Longs, size: int) -> Ints:
    """The place of each among the chosen, or -1."""
    numbers = np.full(size, -1, np.int32)
    numbers[chosen] = np.arange(len(chosen))
    return numbers


def _runs(entries: Entries, kept: Longs, number: Ints, size: int) -> Runs:
    group, node = entries.group[kept], number[entries.node[kept]].astype(np.int64)
    is_new = (np.diff(group, prepend=-1) != 0) | (np.diff(node, prepend=-1) != 1)
    firsts = np.flatnonzero(is_new | (node % CHUNK == 0))
    order = np.argsort(node[firsts] // CHUNK, kind="stable")
    lengths = np.diff(firsts, append=len(node))[order]
    firsts = firsts[order]
    of_chunk = np.searchsorted(node[firsts] // CHUNK, np.arange(size // CHUNK + 2))
    weights = entries.weight.take(kept, out=aligned_zeros(len(kept)), mode="clip")
    return Runs(len(kept), weights, of_chunk, group[firsts], node[firsts] % CHUNK, firsts, lengths)


def _part(matrix: Graph, rows: Longs, numbers: Ints) -> Graph:
    """Those rows, with only the columns that have numbers."""
    most = int((matrix.offsets[rows + 1] - matrix.offsets[rows]).sum())
    part = Graph(np.zeros(len(rows) + 1, np.int64), np.empty(most, np.int32), np.empty(most))
    whole = _Rows(matrix.offsets, matrix.targets, matrix.weights)
    kernel(_copy_part, most)(whole, len(rows), rows, numbers, _Rows(part.offsets, part.targets, part.weights))
    return part


class _Rows(NamedTuple):
    offsets: Longs
    columns: Ints
    entries: Floats


def _copy_part(whole: _Rows, count: int, rows: Longs, numbers: Ints, part: _Rows) -> None:
    filled = 0
    for row in range(count):
        for entry in range(whole.offsets[rows[row]], whole.offsets[rows[row] + 1]):
            column = numbers[whole.columns[entry]]
            if column >= 0:
                part.columns[filled] = column
                part.entries[filled] = whole.entries[entry]
                filled += 1
        part.offsets[row + 1] = filled


def _sliced(offsets: Longs, columns: Ints, entries: Floats, bands: Bands) -> Inflows:
    widths = np.diff(offsets).reshape(-1, SLICE).max(axis=1)
    has_no_bands = np.repeat(np.diff(bands.of_chunk) == 0, CHUNK // SLICE)[: len(widths)]
    starts = np.append(0, np.cumsum(SLICE * widths * (has_no_bands & (widths <= BLOCK))))
    inflows = Inflows(starts, np.zeros(starts[-1], np.int32), np.zeros(starts[-1]), offsets, columns, entries)
    kernel(_interleave, len(columns))(len(offsets) - 1, inflows)
    return inflows


def _interleave(size: int, inflows: Inflows) -> None:
    for row in range(size):
        place = inflows.offsets[row // SLICE] + row % SLICE
        if place < inflows.offsets[row // SLICE + 1]:
            for entry in range(inflows.row_offsets[row], inflows.row_offsets[row + 1]):
                inflows.columns[place] = inflows.row_columns[entry]
                inflows.entries[place] = inflows.row_entries[entry]
                place += SLICE
