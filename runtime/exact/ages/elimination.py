"""Linear equations of a generator whose rates may be negative, by Gaussian elimination in dense blocks.

GTH elimination needs rates of one sign, and a single phase of a fit is no safe pivot. So each pivot is a
block, with all the phases of one or more states. As in GTH, its diagonal is rebuilt from its rows' other
rates, which lets a rare state keep its digits.
"""

from collections import defaultdict
from typing import Any

import numpy as np
import scipy.sparse as sparse

from sojourn.compiler.markov.graph import groups
from sojourn.compiler.markov.vanishing import Indices
from sojourn.grammar.base import cost
from sojourn.grammar.base.array_types import Floats
from sojourn.grammar.base.machine import check_memory

_LEAST_BLOCK = 24
"""States with fewer nodes share a block, since each block costs some calls into NumPy."""
_CALLS_A_PRODUCT = 10
"""To find, multiply and store two blocks."""
_UNDECIDED = 1e-17
"""Logarithmic reduction stops when the paths that have not come down yet have less weight than this."""
_PROPORTIONAL = 1e-12
"""Relative. Rates that are products of the same chances keep their proportions to within this."""
_DOUBLING_FLOPS = 17
"""Of one step of logarithmic reduction, over the cube of the phases."""
USUAL_REDUCTION_FLOPS = 7 * _DOUBLING_FLOPS
"""Of all its steps, at a load of 0.7. The work is not begun unless these can be paid for."""
_MOST_DOUBLINGS = 50
"""A stable queue comes down long before it has climbed 2^50 blocks."""


def with_diagonal(rates: Floats, leaving: Floats | float) -> Floats:
    """-T, for the generator T with these rates off its diagonal, whose rows lose `leaving`."""
    matrix = -rates
    np.fill_diagonal(matrix, 0.0)
    np.fill_diagonal(matrix, leaving - matrix.sum(axis=1))
    return matrix


def inverse(matrix: Floats) -> Floats:
    """The rows are scaled alike first, or the pivots would favour the fast phases and lose digits."""
    scales = np.abs(matrix).max(axis=1)
    inverted: Floats = np.linalg.inv(matrix / scales[:, None]) / scales
    return inverted


def time_spent(rates: Any, leaving: Floats, start: Floats, states: Indices) -> Floats:
    """z in z T = -start, where T has these sparse rates and loses `leaving`. `states` labels the nodes.

    If nothing leaves, z is a stationary vector, of any scale. The highest states are eliminated first: they
    are numbered from the start, so each block has a likely way into those that remain.
    """
    members = _blocks(states)
    rows, columns = _split(rates, members)
    _charge(rows, [len(each) for each in members])
    leaks = [leaving[each] for each in members]
    starts = [start[each] for each in members]
    entering: list[dict[int, Floats]] = [{} for _ in members]
    for k in reversed(range(len(members))):
        size = len(members[k])
        onward = {j: _dense(block) for j, block in rows.pop(k, {}).items()}
        own = onward.pop(k, np.zeros((size, size)))
        pivot = with_diagonal(own, leaks[k] + sum(block.sum(axis=1) for block in onward.values()))
        if k == 0 and not leaving.any():
            pivot[:, 0] = 1.0
            starts[0] = np.eye(size)[0]
        sojourns = inverse(pivot)
        starts[k] = starts[k] @ sojourns
        for j, block in onward.items():
            starts[j] = starts[j] + starts[k] @ block
        for i in (i for i in columns.pop(k, ()) if i < k):
            through = entering[k][i] = _dense(rows[i].pop(k)) @ sojourns
            leaks[i] = leaks[i] + through @ leaks[k]
            for j, block in onward.items():
                rows[i][j] = through @ block + _dense(rows[i].get(j, 0.0))
                columns[j].add(i)
    spent = np.zeros(len(start))
    for k, nodes in enumerate(members):
        spent[nodes] = starts[k] + sum(spent[members[i]] @ through for i, through in entering[k].items())
    return spent


def _dense(block: Any) -> Any:
    return block.toarray() if sparse.issparse(block) else block


def _blocks(states: Indices) -> list[Indices]:
    """The nodes of each block, in the order of the states."""
    blocks: list[Indices] = []
    for nodes in groups(states):
        if blocks and len(blocks[-1]) + len(nodes) <= _LEAST_BLOCK:
            blocks[-1] = np.append(blocks[-1], nodes)
        else:
            blocks.append(nodes)
    return blocks


def _split(rates: Any, members: list[Indices]) -> tuple[dict[int, dict[int, Any]], dict[int, set[int]]]:
    """The blocks that are not 0, by row and column; and for each column, the rows that have one."""
    block_of, place = np.zeros((2, rates.shape[0]), int)
    for number, nodes in enumerate(members):
        block_of[nodes] = number
        place[nodes] = np.arange(len(nodes))
    entries = rates.tocoo()
    rows: dict[int, dict[int, Any]] = defaultdict(dict)
    columns: dict[int, set[int]] = defaultdict(set)
    for part in groups(block_of[entries.row] * len(members) + block_of[entries.col]):
        sources, targets = entries.row[part], entries.col[part]
        i, j = int(block_of[sources[0]]), int(block_of[targets[0]])
        shape = (len(members[i]), len(members[j]))
        rows[i][j] = sparse.coo_array((entries.data[part], (place[sources], place[targets])), shape)
        columns[j].add(i)
    return rows, columns


def _charge(rows: dict[int, dict[int, Any]], sizes: list[int]) -> None:
    """Pay for the elimination, whose fill is found from the pattern of the blocks alone."""
    lower = [{j for j in rows.get(i, ()) if j < i} for i in range(len(sizes))]
    for i, row in rows.items():
        for j in (j for j in row if j > i):
            lower[j].add(i)
    step = f"eliminating {sum(sizes):,} states with the phases of their clocks"
    seconds = entries = 0.0
    for k in reversed(range(len(sizes))):
        front = sum(sizes[j] for j in lower[k])
        flops = 2 * sizes[k] * (2 * sizes[k] ** 2 + sizes[k] * front + front**2)
        seconds += flops / cost.DENSE_FLOPS + _CALLS_A_PRODUCT * cost.CALL_SECONDS * (3 + len(lower[k]) ** 2)
        entries += sizes[k] * front
        cost.foresee(seconds, step)
        if lower[k]:
            parent = max(lower[k])
            lower[parent] |= lower[k] - {parent}
    check_memory(8 * (entries + 4 * max(sizes) ** 2), "the model with its phases")
    cost.charge(seconds, step)


def returning_rates(down: Floats, local: Floats, up: Floats) -> Floats:
    """A0 G for a QBD, by logarithmic reduction (Latouche and Ramaswami, 1993).

    The notation is that of `unbounded.qbd`. If each step between blocks starts a clock, there are few ways to
    enter a block, and the doublings need only those. It raises `LinAlgError` if the level does not come down.
    """
    down, up, entries = _by_entries(down, up)
    size, few = down.shape
    step = f"solving a QBD with {size:,} phases"
    cost.foresee(USUAL_REDUCTION_FLOPS * few**3 / cost.DENSE_FLOPS, step)
    cost.charge((3 * size**3 + 8 * size**2 * few) / cost.DENSE_FLOPS, step)
    steps = np.hstack([down, up])
    falls, rises = np.hsplit(entries @ inverse(with_diagonal(local, steps.sum(axis=1))) @ steps, 2)
    descent, undecided = falls, rises
    for _ in range(_MOST_DOUBLINGS):
        if np.abs(undecided).max() < _UNDECIDED:
            returning: Floats = up @ descent @ entries
            return returning
        cost.charge(_DOUBLING_FLOPS * few**3 / cost.DENSE_FLOPS, step)
        twice = np.hstack([falls @ falls, rises @ rises])
        pivot = with_diagonal(falls @ rises + rises @ falls, twice.sum(axis=1))
        falls, rises = np.hsplit(np.linalg.solve(pivot, twice), 2)
        descent = descent + undecided @ falls
        undecided = undecided @ rises
    raise np.linalg.LinAlgError


def _by_entries(down: Floats, up: Floats) -> tuple[Floats, Floats, Floats]:
    """The rates down and up into each way of entering a block, and each way's chances of the phases."""
    from_above = _entries(down)
    entries = np.vstack([from_above, _entries(up)])
    if len(entries) >= len(down):
        return down, up, np.eye(len(down))
    is_from_above = np.arange(len(entries)) < len(from_above)
    members = entries.T != 0
    return down @ (members & is_from_above), up @ (members & ~is_from_above), entries


def _entries(rates: Floats) -> Floats:
    """Rows that add up to 1, over the sets of phases that are always entered in fixed proportions."""
    sets: dict[bytes, list[int]] = defaultdict(list)
    for column in np.flatnonzero(rates.any(axis=0)).tolist():
        sets[(rates[:, column] != 0).tobytes()].append(column)
    entries = np.zeros((len(sets), len(rates)))
    for entry, columns in zip(entries, sets.values(), strict=True):
        part = rates[:, columns]
        totals = part.sum(axis=1)
        likeliest = np.abs(totals).argmax()
        entry[columns] = part[likeliest] / totals[likeliest]
        if not np.allclose(np.outer(totals, entry[columns]), part, rtol=_PROPORTIONAL, atol=0):
            return np.eye(len(rates))
    return entries
