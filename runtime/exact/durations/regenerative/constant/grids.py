"""Collocation points for the stretches between two times at which the solution may jump or kink."""

import functools
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from sojourn.grammar.base.array_types import Floats
from sojourn.runtime.exact.regenerative.constant import grading
from sojourn.runtime.linear import collocation

_KEPT_GRIDS = 64
"""Stretches of few different lengths alternate, even where the constants have no common measure."""


class Grid(NamedTuple):
    """Panels on one stretch, in times from its beginning."""

    edges: Floats
    rule: collocation.Rule
    widths: Floats
    points: Floats
    weights: Floats

    def interpolation(self, places: Floats) -> Floats:
        """The matrix that takes values at the points to values at these places."""
        panels = np.clip(np.searchsorted(self.edges, places) - 1, 0, len(self.widths) - 1)
        matrix = np.zeros((len(places), len(self.widths), len(self.rule.points)))
        shares = (places - self.edges[panels]) / self.widths[panels]
        matrix[np.arange(len(places)), panels] = self.rule.values(shares)
        return matrix.reshape(len(places), -1)


def grid_on(edges: Floats, rule: collocation.Rule) -> Grid:
    """The rule, scaled to each of these panels."""
    widths = np.diff(edges)
    points = edges[:-1, None] + np.outer(widths, rule.points)
    return Grid(edges, rule, widths, points.ravel(), np.outer(widths, rule.weights).ravel())


class Grids:
    """The grids of one level of refinement.

    A birth at a time r before the clock fires has the model's own stages before it, so its density is sharp
    near r = d as well as near 0. With such births, the panels are graded from both ends.
    """

    def __init__(self, fastest: float, level: int, tolerance: float, from_both_ends: bool) -> None:
        self._fastest = fastest
        self._level = level
        self._from_both_ends = from_both_ends
        # A far tail is made of lives with many moves, however slow those are, so no panel counts as short.
        self.rule = collocation.rule(grading.order(grading.PANEL_MOVES, level, tolerance))
        self.of = functools.lru_cache(_KEPT_GRIDS)(self._grid)
        """The grid for a stretch of some length."""
        self.restriction = functools.lru_cache(_KEPT_GRIDS)(self._restriction)
        """From a stretch's values to those of a part, given its length and the part's offset and length."""

    def _grid(self, length: Fraction) -> Grid:
        moves = self._fastest * float(length)
        if self._from_both_ends and moves > grading.PANEL_MOVES:
            half = grading.edges(moves / 2, self._level) / 2
            edges = np.append(half[:-1], 1 - half[::-1])
        else:
            edges = grading.edges(moves, self._level)
        return grid_on(edges * float(length), self.rule)

    def _restriction(self, whole: Fraction, offset: Fraction, length: Fraction) -> Floats:
        return self.of(whole).interpolation(float(offset) + self.of(length).points)
