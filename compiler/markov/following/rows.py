"""Tables that are given column by column: numbering their rows, and comparing their weights."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sojourn.compiler.markov.vanishing import Indices
from sojourn.grammar.base.array_types import Flags, Floats

SAME_RATE = 32 * float(np.finfo(float).eps)
"""Rates this close count as equal: one formula gives the same rate in two states only up to its rounding."""
_LARGEST_KEY = 2**62


def numbered(columns: Sequence[Indices]) -> tuple[Indices, Indices]:
    """For each row, its rank among the distinct rows; and for each of those, its last position."""
    keys = np.zeros(len(columns[0]), np.int64)
    if not len(keys):
        return keys, keys
    span = 1
    for column in columns:
        values = column.astype(np.int64)
        values -= values.min()
        if span * (int(values.max()) + 1) > _LARGEST_KEY:
            keys, values = (np.unique(each, return_inverse=True)[1] for each in (keys, values))
            span = int(keys.max()) + 1
        width = int(values.max()) + 1
        keys = keys * width + values
        span *= width
    order = np.argsort(keys, kind="stable")
    is_last = np.append(np.diff(keys[order]) != 0, True)
    ranks = np.empty(len(keys), np.int64)
    ranks[order] = np.cumsum(is_last) - is_last
    return ranks, order[is_last]


class Weighted(NamedTuple):
    """Entries that each belong to a node, and are told apart by the values in `kind`."""

    nodes: Indices
    kind: list[Indices]
    weights: Floats


def differences(one: Weighted, other: Weighted, size: int) -> tuple[Flags, float]:
    """Which nodes have unequal totals of some kind, and the largest relative gap that counted as equal."""
    nodes = np.concatenate([one.nodes, other.nodes])
    kind = [np.concatenate(pair) for pair in zip(one.kind, other.kind, strict=True)]
    ranks, lasts = numbered([nodes, *kind])
    left = np.bincount(ranks[: len(one.nodes)], one.weights, len(lasts))
    right = np.bincount(ranks[len(one.nodes) :], other.weights, len(lasts))
    gaps = np.abs(left - right) / np.maximum(np.maximum(abs(left), abs(right)), np.finfo(float).tiny)
    differs = np.zeros(size, bool)
    differs[nodes[lasts[gaps > SAME_RATE]]] = True
    return differs, float(gaps[gaps <= SAME_RATE].max(initial=0))


def telling_apart(columns: Sequence[Indices], rows: Indices, partners: Indices) -> list[int]:
    """Few of the columns, in one of which each row differs from its partner. Later columns are preferred."""
    differs = [column[rows] != column[partners] for column in columns]
    spare = np.sum(differs, axis=0)
    needed = []
    for position, flags in enumerate(differs):
        if (spare[flags] == 1).any():
            needed.append(position)
        else:
            spare = spare - flags
    return needed
