"""What a way of stepping is given and gives."""

from typing import NamedTuple

from sojourn.grammar.base.array_types import Floats
from sojourn.runtime.linear.forward.course import Accuracy
from sojourn.runtime.linear.forward.pieces import Piece


class Task(NamedTuple):
    """To carry rows, whose absolute values sum to at most 1, across a piece."""

    piece: Piece
    rows: Floats
    is_signed: bool
    fractions: Floats
    """Of the piece, at which the channels are read. They rise, and the last is 1."""
    allowed: Accuracy


class Step(NamedTuple):
    """The rows at the end, and the channels by fraction, row and channel."""

    rows: Floats
    error: Accuracy
    """What the step has added. It holds for the rows at all times in it, as far as the channels can tell."""
    means: Floats
    """Before the factor."""
    plain: Floats
    """The integrals of the means."""
    integrals: Floats
    """The same with the factor."""


def activity(size: int) -> str:
    """The phrase under which steps are charged."""
    return f"following {size:,} states through rates that vary"
