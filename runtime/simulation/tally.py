"""What the runs are asked to count."""

import math
from typing import NamedTuple

from sojourn.runtime.measures.requests import BoundTerm, LengthRequest
from sojourn.runtime.simulation.kernel.tallies import (
    FIRINGS,
    TIME_AVERAGE,
)


class Tally(NamedTuple):
    """One sum that the runs keep: of `x` over time or at the firings of `events`, or of a `length`."""

    kind: int
    x: BoundTerm | None = None
    events: tuple[int, ...] | None = None
    target: BoundTerm | None = None
    avoid: BoundTerm | None = None
    time: float = math.inf
    start: float = 0.0
    histogram: bool = False
    given: BoundTerm | None = None
    length: LengthRequest | None = None

    @property
    def is_long_run(self) -> bool:
        """Whether long runs keep it, rather than paths."""
        if self.length:
            return self.length.duration.duration.is_long_run
        return self.kind in (TIME_AVERAGE, FIRINGS)

    def bounds(self) -> list[BoundTerm]:
        """Its terms over the state."""
        return [bound for bound in (self.x, self.target, self.avoid, self.given) if bound]

    def condition(self) -> BoundTerm | None:
        """That of its duration, if it is over lengths."""
        return self.length.duration.condition if self.length else None
