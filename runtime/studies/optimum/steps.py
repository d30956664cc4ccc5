"""Searches for objectives and constraints that jump, where slopes show nothing of the jumps."""

import math

import numpy as np

from sojourn.grammar.base.array_types import Floats
from sojourn.runtime.studies.optimum.boxes import Box
from sojourn.runtime.studies.optimum.designs import Design
from sojourn.runtime.studies.optimum.lines import ROUGH, Effort, Line

_INFEASIBLE = 1e200
"""Above any cost. The simplex method only compares values, so their size does no harm."""
_FIRST_RESOLUTION = 1e-4
"""Enough to tell which start leads to the best step. Only the winner is refined further."""
_LARGEST_SIMPLEX = 0.05
"""As a share of each range: about the distance between the first samples."""
_RESTART_PER_MOVE = 3
_RESTART_PER_RESOLUTION = 100
"""A restarted simplex is so many times the last move, or the resolution: either way it has room to shrink."""
_SOLVES_PER_DIMENSION = 60
"""For one run of the simplex method, at the least effort."""
_NEAR_BEST = (1e-3, 1e-4, 1e-5, 1e-6)
"""Relative, in turn: the designs that cost at most this much more than the best show the edge of a step."""


def search_steps(box: Box, effort: Effort) -> None:
    """Improve on the box's designs without relying on smoothness."""
    if box.dimensions == 1:
        Line(box, box.best(), 0).search(effort)
        return
    starts = box.apart(list(map(np.array, box.tried)), effort.starts) or [box.best()]
    for start in starts:
        _descend_by_simplex(box, start, effort._replace(resolution=max(effort.resolution, _FIRST_RESOLUTION)))
    # A line crosses many steps, and the simplex then follows the edge of each of the best.
    for _ in range(effort.starts):
        centre = box.best()
        for axis in range(box.dimensions):
            line = Line(box, centre, axis)
            line.search(ROUGH._replace(intervals=effort.intervals))
            for start in line.dips()[1 : effort.starts + 1]:
                _descend_by_simplex(box, start, ROUGH)
        _descend_by_simplex(box, box.best(), effort)
        if not _gains(box(box.best()), box(centre), ROUGH.resolution):
            break
    for nearness in _NEAR_BEST:
        if nearness > effort.resolution:
            _follow_edge(box, nearness, effort)


def _descend_by_simplex(box: Box, start: Floats, effort: Effort) -> None:
    """A simplex collapses against a step, so a new one, turned at random, starts there while that gains."""
    turns = np.random.default_rng(box.problem.options.seed)
    size = _LARGEST_SIMPLEX
    for _ in range(2 * effort.starts):
        directions = np.linalg.qr(turns.normal(size=(box.dimensions, box.dimensions)))[0]
        end = _nelder_mead(box, start, size * directions, effort)
        if not _gains(box(end), box(start), effort.resolution):
            return
        move = np.abs(end - start).max()
        size = max(_RESTART_PER_MOVE * move, _RESTART_PER_RESOLUTION * effort.resolution)
        size = min(size, _LARGEST_SIMPLEX)
        start = end


def _follow_edge(box: Box, nearness: float, effort: Effort) -> None:
    """Descend from the best design with a simplex that is long along a step's edge and thin across it.

    Near an optimum on an edge, the directions that gain form a wedge too thin to be hit at random. The
    designs that are nearly the best lie along that wedge, so their principal axes give the simplex its shape.
    """
    centre = box.best()
    best = box(centre)
    ceiling = best.cost + nearness * abs(best.cost)
    near = [shares for shares, design in box.tried.items() if design.feasible and design.cost < ceiling]
    if len(near) > box.dimensions:
        _, spreads, axes = np.linalg.svd(np.array(near) - centre, full_matrices=False)
        _nelder_mead(box, centre, spreads[:, None] * axes / math.sqrt(len(near)), effort)


def _nelder_mead(box: Box, start: Floats, edges: Floats, effort: Effort) -> Floats:
    """Where the method of Nelder and Mead (1965) ends, from the simplex with these edges at `start`."""
    from scipy import optimize

    corners = 1 - np.abs(1 - np.abs(start + edges))  # Mirrored into the cube.
    outcome = optimize.minimize(
        lambda shares: _merit(box(shares)),
        start,
        method="Nelder-Mead",
        bounds=[(0, 1)] * box.dimensions,
        options={
            "initial_simplex": [start, *corners],
            "xatol": effort.resolution,
            "fatol": math.inf,
            "maxfev": _SOLVES_PER_DIMENSION * box.dimensions * effort.starts,
        },
    )
    return np.asarray(outcome.x)


def _merit(design: Design) -> float:
    """One number that orders designs as their ranks do: an extreme barrier for the constraints."""
    if design.feasible:
        return max(-_INFEASIBLE, min(design.cost, _INFEASIBLE))
    return _INFEASIBLE * 10.0**design.standing * (1 + design.miss)


def _gains(new: Design, old: Design, resolution: float) -> bool:
    if new.feasible and old.feasible:
        return new.cost < old.cost - resolution * abs(old.cost)
    return new.rank < old.rank
