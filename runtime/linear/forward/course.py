"""What a solution of the forward equation consists of, and what its errors mean."""

from typing import NamedTuple

from sojourn.grammar.base.array_types import Floats


class Masses(NamedTuple):
    """Rows of mass by node. The error of a row x is at most `relative` x + d, where d sums to `absolute`.

    A stochastic matrix increases neither part, so each adds up over steps, stretches and periods. For a row
    with both signs, x stands for what its absolute value would have become.
    """

    rows: Floats
    relative: float = 0.0
    absolute: float = 0.0


class Accuracy(NamedTuple):
    """How much one call may add to the two parts of the error. Rounding may add more."""

    relative: float
    absolute: float
    """For a row whose absolute values sum to 1. A chance keeps its digits if it is far above this, and the
    work grows about as the logarithm."""


class Readings(NamedTuple):
    """Numbers by time, row of the start, and reward. The errors include those that the start came with."""

    values: Floats
    errors: Floats


class Course(NamedTuple):
    """The masses at the last time, and the rewards at each."""

    end: Masses
    means: Readings
    """The rate at which each reward is earned."""
    integrals: Readings
    """What each has earned since the beginning, without its `on_entry`."""
