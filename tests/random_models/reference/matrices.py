"""Matrices of balls, and the matrices of a graph."""

from dataclasses import dataclass

from flint import arb_mat

from ..case import Unsuitable


@dataclass
class Usage:
    """What a process has done, as lists by node."""

    time: list
    expiries: dict
    """For each general clock, how often it has run out in each node."""
    chances: list | None = None
    """Where the process is at the end."""


def identity(size):
    return diagonal([1] * size)


def diagonal(entries):
    matrix = arb_mat(len(entries), len(entries))
    for i, entry in enumerate(entries):
        matrix[i, i] = entry
    return matrix


def part(matrix, rows, columns):
    return arb_mat(len(rows), len(columns), [matrix[i, j] for i in rows for j in columns])


def blocks(layout, heights, widths):
    """The matrix with the blocks {(i, j): block}, and zeros elsewhere."""
    matrix = arb_mat(sum(heights), sum(widths))
    for (i, j), block in layout.items():
        top, left = sum(heights[:i]), sum(widths[:j])
        for row, entries in enumerate(block.tolist(), top):
            for column, entry in enumerate(entries, left):
                matrix[row, column] = entry
    return matrix


def inverse(matrix):
    try:
        return matrix.inv()
    except ZeroDivisionError:
        raise Unsuitable from None


def flow(generator, time, rows):
    """exp(Q t), and `rows` times its integral from 0 to t (Van Loan, 1978)."""
    sizes = [rows.nrows(), generator.nrows()]
    whole = (blocks({(0, 1): rows, (1, 1): generator}, sizes, sizes) * time).exp()
    inner = range(sizes[0], sum(sizes))
    return part(whole, inner, inner), part(whole, range(sizes[0]), inner)


def weights_of(rows_of_moves, size):
    matrix = arb_mat(len(rows_of_moves), size)
    for i, moves in enumerate(rows_of_moves):
        for move in moves:
            matrix[i, move.target] += move.weight
    return matrix


def start_of(graph):
    return weights_of([graph.start], len(graph.nodes))


def generator_of(graph):
    """The generator of the moves that have rates."""
    moves = [[move for move in node.moves if move.target != i] for i, node in enumerate(graph.nodes)]
    leaving = [sum(move.weight for move in row) for row in moves]
    return weights_of(moves, len(moves)) - diagonal(leaving)


def restarts_of(graph, clock):
    """The rates of the moves that restart a clock that has started, those from a node to itself included."""
    moves = [
        [move for move in node.moves if clock in move.restarts and clock in node.speeds]
        for node in graph.nodes
    ]
    return weights_of(moves, len(moves))


def expiry_of(graph, clock):
    """Where each node goes when the clock runs out. A node in which it does not run has a row of zeros."""
    return weights_of([node.expiries.get(clock, []) for node in graph.nodes], len(graph.nodes))
