"""The absorbing process whose lifetime is a duration, and the ways into it from the model's own process."""

from dataclasses import dataclass

from sojourn.compiler.markov.graph import Graph
from sojourn.compiler.markov.process import GeneralClock
from sojourn.compiler.markov.vanishing import Indices
from sojourn.grammar.base.array_types import Floats


@dataclass(frozen=True)
class Births:
    """Durations that begin on moves of the model's process. One move may begin several, as a batch does."""

    sources: Indices
    """The node of the model's process that the move leaves."""
    targets: Indices
    """The node in which the duration begins. One of length 0 begins in an absorbing node."""
    weights: Floats
    """The move's weight, times the mean number of such durations that it begins."""


@dataclass(frozen=True)
class Followed:
    """The model as one job, spell or passage sees it. The last three nodes absorb, and no clock runs in them.

    Only the durations that `begun_by` keeps are born. A general clock is the model's own. Its life goes on
    across a birth or an exponential move if it is `started` at both ends. Its own firing ends it.
    """

    graph: Graph
    """The exponential moves."""
    clocks: list[GeneralClock]
    """One for each of the model's process, in the same order, over these nodes."""
    births: Births
    """On exponential moves, by their rates. A passage has none."""
    births_by_firing: list[Births]
    """For each clock, on its firings, by speed times chance."""
    start: Floats
    """By node: the chance that a passage begins there, with new clocks. All 0 for a stay or a spell."""
    round_off: float = 0.0
    """The relative error of the weights, beyond that of single operations."""
    states: Indices | None = None
    """By node: a number that those share which differ only in the phases of their clocks."""

    @property
    def live(self) -> int:
        """The number of nodes in which the duration goes on. They come first."""
        return self.graph.size - 3

    @property
    def kept(self) -> int:
        """The node in which a duration ends if it counts."""
        return self.live

    @property
    def dropped(self) -> int:
        """The node in which it ends if `ended_by` leaves it out."""
        return self.live + 1

    @property
    def lost(self) -> int:
        """The node that it enters on a step past a cut-off, unless such steps are left undone."""
        return self.live + 2
