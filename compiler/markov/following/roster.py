"""Numbers the positions that a followed job can be in: a queue, a class of sites and a place."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sojourn.compiler.markov.graph import runs
from sojourn.compiler.markov.vanishing import Indices
from sojourn.grammar.base import cost
from sojourn.grammar.base.array_types import Flags
from sojourn.grammar.base.machine import check_memory

_POSITION_SECONDS, _POSITION_BYTES = 5e-8, 80
"""To list a position and see whether the stay is over there."""


class View(NamedTuple):
    """The classes of sites that look alike to a job in one queue."""

    classes: Indices
    """By site."""
    leaders: Indices
    """By class, the site that stands for it: the fullest in which no event is cut off, if there is one."""
    led: Indices
    """By class, the number of the places for which the leader stands, which is that of its jobs."""
    tallest: Indices
    """By class, the fullest site of all. It stands for any further places."""
    heights: Indices
    """By class, the number of places that are listed."""
    has_places: bool = True
    """If not, the job's place makes no difference, and it is taken to be 1."""
    doubts: dict[int, Indices] | None = None
    """By clock and class: up to this place, the clock need not run as in the site that stands for it."""

    @classmethod
    def in_full(cls, counts: Indices, has_places: bool) -> "View":
        """The view in which no two sites are alike."""
        sites = np.arange(len(counts))
        heights = counts if has_places else np.minimum(counts, 1)
        return cls(sites, sites, heights, sites, heights, has_places)

    @property
    def size(self) -> int:
        """The number of positions."""
        return int(self.heights.sum())


class Roster:
    """The positions of each queue in turn, class by class from the front."""

    def __init__(self, views: Sequence[View]) -> None:
        self.views = views
        self.size = sum(view.size for view in views)
        check_memory(_POSITION_BYTES * self.size, "following a job through its places")
        cost.charge(_POSITION_SECONDS * self.size, f"following a job through {self.size:,} places and states")
        self._firsts = []
        parts = []
        listed = 0
        for queue, view in enumerate(views):
            self._firsts.append(listed + np.cumsum(view.heights) - view.heights)
            classes, ahead = runs(view.heights)
            sites = np.where(ahead < view.led[classes], view.leaders[classes], view.tallest[classes])
            parts.append((np.full(len(classes), queue), sites, ahead + 1))
            listed += len(classes)
        self.queues, self.sites, self.places = map(np.concatenate, zip(*parts, strict=True))

    def positions(self, queues: Indices, sites: Indices, places: Indices) -> Indices:
        """The numbers of these positions, or 0 for a job that is in none of the queues."""
        numbers = np.zeros(len(sites), int)
        for queue, view in enumerate(self.views):
            rows = np.flatnonzero(queues == queue)
            numbers[rows] = (
                self._firsts[queue][view.classes[sites[rows]]] + (places[rows] - 1) * view.has_places
            )
        return numbers

    def is_doubtful(self, clock: int) -> Flags:
        """By position: whether the sites that it stands for may differ in how this clock runs."""
        doubtful = np.zeros(self.size, bool)
        for queue, view in enumerate(self.views):
            if view.doubts and clock in view.doubts:
                rows = np.flatnonzero(self.queues == queue)
                doubtful[rows] = self.places[rows] <= view.doubts[clock][view.classes[self.sites[rows]]]
        return doubtful
