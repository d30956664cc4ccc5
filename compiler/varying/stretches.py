"""A Markov chain whose rates vary, as stretches of time in each of which nothing jumps or bends.

Within a stretch the row vector p of the nodes' chances obeys the forward equation p' = p Q(t). As a stretch
is entered, instant events may move the mass: p becomes p J.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from sojourn.compiler.markov.graph import Graph
from sojourn.grammar.base.array_types import Floats, Ints, Longs


class Factors(Protocol):
    """The functions of time that rates or rewards are multiples of. Factor 0 is the constant 1.

    They are analytic inside their stretch, but may be singular at its ends, as a Weibull hazard is at 0.
    Most models have a few. One whose rates do not separate into state and time has up to one for each edge.
    A narrow pulse or cliff has stretches of its own, which are no wider than a few times its scale.
    """

    @property
    def count(self) -> int:
        """How many there are."""

    @property
    def is_constant(self) -> bool:
        """Whether none of them changes within the stretch. They need not be 1."""

    def at(self, times: Floats) -> Floats:
        """A row for each factor and a column for each value of `time`; at an end, the limit from inside."""


class VaryingGraph(NamedTuple):
    """Edge e has the rate `graph.weights[e]` times factor `factor[e]`. Neither is negative.

    Either may be 0 throughout, since stretches share their edges where they can, and even their `graph`.
    """

    graph: Graph
    factor: Ints
    factors: Factors


class VaryingReward(NamedTuple):
    """Entry j earns `amounts[j]` times factor `factor[j]` in a unit of time spent in node `nodes[j]`.

    The entries of one node add up, and may have either sign.
    """

    nodes: Ints
    amounts: Floats
    factor: Ints
    factors: Factors
    on_entry: Floats | None = None
    """By node of the stretch before: what is earned at once as this one is entered."""


class Jump(NamedTuple):
    """A stochastic matrix from the nodes of one stretch to those of the next."""

    sources: Ints
    targets: Ints
    chances: Floats


@dataclass(frozen=True, eq=False)
class Stretch:
    """The chain from `begin` to `end`, which are values of `time`, and so lie within the period if any.

    One with `begin == end` is a moment. No time passes in it, so its `moves` have no edges, but a target may
    be met there. It lies between the two settlings at a switch, or at the horizon.
    """

    begin: float
    end: float
    moves: VaryingGraph
    entry: Jump | None
    """None if the nodes are those of the stretch before, and each keeps its mass."""
    in_order: Callable[[], Longs] = lambda: np.zeros(0, np.int64)
    """The first nodes, if their states fill a box, in an order in which each event moves by one distance."""
