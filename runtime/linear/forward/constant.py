"""A piece of a small chain on which nothing varies is crossed in one step, by squaring."""

import numpy as np

from sojourn.runtime.linear.forward.course import Accuracy
from sojourn.runtime.linear.forward.pieces import Piece
from sojourn.runtime.linear.forward.step import Step, Task
from sojourn.runtime.linear.forward.system import System
from sojourn.runtime.linear.transient import squaring
from sojourn.runtime.linear.vector import NEGLIGIBLE

_MOST_SQUARED = 3000
"""Past this many nodes, the matrices take too much memory."""


def seconds(system: System, piece: Piece, jumps: float) -> float:
    """The nominal cost, which is infinite unless the piece is constant."""
    if piece.degrees.any() or system.size > _MOST_SQUARED:
        return np.inf
    return squaring.seconds(system.size, jumps)


def step(system: System, task: Task) -> Step:
    """All terms are positive, so the error is relative, as far down as the absolute error allowed."""
    graph, channels = system.graph, system.channels
    factors = task.piece.series[:, 0]
    scaled = graph.reweighted(graph.weights * np.maximum(factors[system.factor], 0) * task.piece.width)
    shape = len(task.fractions), len(task.rows), -1
    times = np.repeat(task.fractions, len(task.rows)).tolist()
    starts = np.tile(task.rows, (len(task.fractions), 1))
    columns = np.zeros((system.size, len(channels.factor)))
    columns[channels.amounts.node, channels.amounts.group] = channels.amounts.weight
    rows, plain, squarings = squaring.propagate(scaled, starts, times, columns * task.piece.width)
    rows = rows.reshape(shape)
    plain = plain.reshape(*shape[:2], len(channels.factor))
    least = max(task.allowed.absolute, float(np.abs(rows[rows != 0]).min(initial=1.0)))
    relative = squaring.error_down_to(system.size, squarings, least)
    error = Accuracy(relative, system.size * (relative * task.allowed.absolute + NEGLIGIBLE))
    return Step(rows[-1], error, system.by_channel(rows), plain, plain * factors[channels.factor])
