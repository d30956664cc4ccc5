"""What the solvers of a varying chain are asked, and what they give back while it is cut off."""

from collections.abc import Mapping
from typing import Literal, NamedTuple

from sojourn.runtime.estimate import Estimate
from sojourn.runtime.exact.varying.route import Leg
from sojourn.runtime.exact.varying.sweep import Amounts
from sojourn.runtime.exact.varying.tallies import Earning, Tally
from sojourn.runtime.linear.forward.course import Masses
from sojourn.runtime.measures.requests import BoundTerm, DurationRequest

ALGORITHM = "the forward equations"

Part = Literal["rate", "total", "before", "jumped", "steady", "ever"]
"""What is wanted of a tally.

- rate, before, jumped: that field of its `Reading` at the question's time
- total: the sum of the last two
- steady: its rate in the long run
- ever: its total after the question's time, if that has one; for a `Presence`, its last value
"""


class Stops(NamedTuple):
    """Where paths end. The target counts from the time `start` on."""

    target: BoundTerm | None = None
    avoid: BoundTerm | None = None
    start: float = 0.0


class Question(NamedTuple):
    """A request, or one on a passage's length, in the terms of a route."""

    tally: Tally
    part: Part
    time: float | None = None
    stops: Stops = Stops()
    compared_with: float = 0.0
    must_hit: bool = False
    """Whether the answer is infinite if the target may be missed."""
    length: DurationRequest | None = None
    """What is really asked, of a stay or a spell. The tally then only bounds it, to weigh the cut-offs."""

    @property
    def has_horizon(self) -> bool:
        """Whether nothing after its time matters."""
        return self.part not in ("steady", "ever")

    def bounds(self) -> list[BoundTerm]:
        """Its terms over the state and the time."""
        x = self.tally.x if isinstance(self.tally, Earning) else None
        return [bound for bound in (x, self.stops.target, self.stops.avoid) if bound]


class Window(NamedTuple):
    """The legs whose rates a path meets once it has passed a cut-off, between two values of `time`."""

    legs: list[Leg]
    begin: float
    end: float
    is_lasting: bool = True
    """Whether its rates hold, or come again, for as long as the question looks."""
    late: tuple[float, float] | None = None
    """If not: two values of `time` in the last leg whose rates stand for all later ones, if any do."""


class Loss(NamedTuple):
    """A chance or a rate of passing one cut-off."""

    value: float
    error: float


class Solved(NamedTuple):
    """An answer on the chain that is cut off, with what is needed to judge the cut-offs."""

    estimate: Estimate
    window: Window
    lost: Mapping[int, Loss]
    """By variable: the chance of passing its cut-off before the answer, or the closed class, is decided."""
    flows: Mapping[int, Loss] = {}
    """By variable: the rate of doing so in the long run."""
    memory: float = 0.0
    """Without a horizon: about the longest time for which it matters where a path is."""
    is_stranded: bool = False
    """Whether a passage can come to nodes from which the only way to the target leads past a cut-off."""


class Rest(NamedTuple):
    """What becomes of a passage from some place on."""

    earned: Amounts
    ending: Masses
    """Where the paths are once it is decided whether they meet the target."""
    window: Window
    memory: float
    algorithm: str
    note: str = ""
