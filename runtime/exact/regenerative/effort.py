"""How hard the long-run method works at integrating over general times."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

_FIRST_ORDER = 10
_LAST_ORDER = 26
"""The rule is exact to rounding by then, and only the tail is followed further."""


class StandIn(NamedTuple):
    """A few atoms that take the place of a power tail."""

    start: float
    """The time past which they do."""
    moments: int
    """How many of the tail's moments they have."""


@dataclass(frozen=True)
class Effort:
    """How finely to integrate over general times. The caller raises it until answers agree."""

    level: int
    steps: float
    """Times that span more exponential moves than this are in the tail, which is replaced by its moments."""
    stand_ins: Mapping[int, StandIn] | None = None
    """By event, for the power tails that are not followed in full. Under a cut-off it must be given if there
    is such a tail, since only a caller that has weighed the long lives can judge its cut-offs."""

    @property
    def order(self) -> int:
        """The number of points in a panel."""
        return min(_FIRST_ORDER + 2 * self.level, _LAST_ORDER)
