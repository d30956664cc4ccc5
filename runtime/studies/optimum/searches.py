"""Multistart search of the continuous ranges: space-filling samples, then descents from the best of them."""

import contextlib
import logging
import warnings
from collections.abc import Callable, Sequence
from typing import Literal, TypedDict

import numpy as np

from sojourn.grammar.base.array_types import Floats
from sojourn.runtime.studies.optimum import lines, steps
from sojourn.runtime.studies.optimum.boxes import Box
from sojourn.runtime.studies.optimum.designs import Design, Problem, Standing
from sojourn.runtime.studies.optimum.dips import Dips
from sojourn.runtime.studies.optimum.jumps import has_steps
from sojourn.runtime.studies.ranges import Point

_log = logging.getLogger(__name__)

_QUICK_SAMPLES, _THOROUGH_SAMPLES = 8, 24
"""For each dimension."""
_QUICK_STARTS, _THOROUGH_STARTS = 3, 6
_ITERATIONS, _STEPPED_ITERATIONS = 100, 15
"""Of SLSQP. Against a step it makes no headway, and would use them all."""
_COST_TOLERANCE = 1e-13
"""Relative. A minimum is flat, so six digits of its place need twelve of its cost."""
_DIFFERENCE_STEP = 2e-8
"""For SLSQP's slopes: near the root of the machine's precision, where round-off and curvature balance."""
_INSIDE = 1e-11
"""Aiming just inside a constraint makes the last step land on its feasible side."""
_CLEARANCE = 1.5
"""In errors: how far inside a constraint to aim, since the error itself varies a little."""
_FAILED = 1e6
"""Relative to the cost at the start: what the optimisers are given for an infinite one."""
_STALLED_STEPS, _STALLED_WITHIN = 6, 1e-8
"""So many iterates within less than the step of the differences have nothing more to learn from them."""
_POLL_STEP, _POLL_GAIN = 1e-4, 1e-8
"""A neighbour this near that is better by this part shows that a descent stopped short."""
_NOISY_SOLVES = 25
_NOISY_FIRST_STEP, _NOISY_LAST_STEP = 0.2, 0.01
"""COBYLA's steps, as shares of a range. Over a shorter one, noise would hide the change in cost."""
_NOISY_LINE = lines.Effort(intervals=4, resolution=0.004, splits=16, starts=0)


class _Bound(TypedDict):
    """A constraint as SciPy takes it: `fun` must be 0, or at least 0."""

    type: Literal["eq", "ineq"]
    fun: Callable[[Floats], float]


class _Stalled(Exception):
    """A descent keeps solving designs without getting anywhere."""


def search_box(problem: Problem, fixed: Point, thorough: bool) -> list[Design]:
    """Every design tried in search of the best continuous values, with the discrete ones `fixed`."""
    box = Box(problem, fixed)
    samples = box.samples((_THOROUGH_SAMPLES if thorough else _QUICK_SAMPLES) * box.dimensions)
    starts = box.apart(samples, _THOROUGH_STARTS if thorough else _QUICK_STARTS)
    if box(box.best()).is_simulated:
        _search_in_noise(box, starts)
    else:
        _search_without_noise(box, starts, lines.FINE if thorough else lines.ROUGH)
    _log.debug("tried %d designs from %d starts, with %s fixed", len(box.tried), len(starts), fixed)
    return list(box.tried.values())


def _search_without_noise(box: Box, starts: list[Floats], effort: lines.Effort) -> None:
    stepped = has_steps(box.problem, box(box.best()).values)
    # Along one range, a search by halving needs no help from slopes. With more, they find what is smooth.
    if not stepped and Dips.suit(box):
        dips = Dips(box)
        for start in starts:
            dips.descend(float(start[0]))
    elif not stepped or box.dimensions > 1:
        for start in starts:
            _descend(box, start, _STEPPED_ITERATIONS if stepped else _ITERATIONS)
    if stepped or _stopped_short(box):
        steps.search_steps(box, effort)
        if box.dimensions > 1:
            _descend(box, box.best(), _STEPPED_ITERATIONS)


def _search_in_noise(box: Box, starts: list[Floats]) -> None:
    """COBYLA (Powell (1994)), which takes long steps and needs no slopes; then halving up to the bounds."""
    bounds = [_noisy_bound(box, position) for position in range(len(box.problem.constraints))]
    options = {"maxiter": _NOISY_SOLVES, "rhobeg": _NOISY_FIRST_STEP, "tol": _NOISY_LAST_STEP}
    for start in starts:
        _minimize(box, start, "COBYLA", bounds, options)
    if bounds:
        for axis in range(box.dimensions):
            lines.Line(box, box.best(), axis, use_slopes=False).search(_NOISY_LINE)


def _noisy_bound(box: Box, position: int) -> _Bound:
    def room(shares: Floats) -> float:
        margin = box(shares).margins[position]
        return margin.room - _CLEARANCE * margin.error

    return _Bound(type="eq" if box.problem.constraints[position].is_equality else "ineq", fun=room)


def _descend(box: Box, start: Floats, iterations: int) -> None:
    """Sequential quadratic programming, as SLSQP (Kraft (1988)).

    If it ends within a constraint's error, it runs again from there and aims further inside.
    """
    options = {"maxiter": iterations, "ftol": _COST_TOLERANCE, "eps": _DIFFERENCE_STEP}
    for clearance in (0, _CLEARANCE):
        bounds = [_bound(box, position, start, clearance) for position in range(len(box.problem.constraints))]
        start = _minimize(box, start, "SLSQP", bounds, options)
        if box(start).standing != Standing.UNSURE:
            return


def _bound(box: Box, position: int, start: Floats, clearance: float) -> _Bound:
    """A constraint's margin as a function. An inequality is tightened by `clearance` errors."""
    first = box(start).margins[position]

    def room(shares: Floats) -> float:
        margin = box(shares).margins[position]
        if first.is_sign:
            # Relative to its own size the room would stay at 1 or -1, so the size at the start is used.
            return margin.room * (margin.size / first.size or 1)
        return margin.room

    if box.problem.constraints[position].is_equality:
        return _Bound(type="eq", fun=room)
    inside = _INSIDE + clearance * first.error
    return _Bound(type="ineq", fun=lambda shares: room(shares) - inside)


def _minimize(
    box: Box,
    start: Floats,
    method: Literal["SLSQP", "COBYLA"],
    bounds: Sequence[_Bound],
    options: dict[str, float],
) -> Floats:
    """Where the method ends. SLSQP is stopped if its iterates stay put, as against unsolved designs."""
    from scipy import optimize

    scale = abs(box(start).cost) or 1.0
    path = [start]

    def record(iterate: Floats) -> None:
        path.append(np.array(iterate))
        recent = path[-_STALLED_STEPS:]
        if len(path) > _STALLED_STEPS and np.ptp(recent, axis=0).max() < _STALLED_WITHIN:
            raise _Stalled

    with warnings.catch_warnings(), contextlib.suppress(_Stalled):
        warnings.simplefilter("ignore")
        outcome = optimize.minimize(
            lambda shares: np.clip(np.nan_to_num(box(shares).cost / scale), -_FAILED, _FAILED),
            start,
            method=method,
            bounds=[(0, 1)] * box.dimensions,
            constraints=bounds,
            options=options,
            callback=record if method == "SLSQP" else None,
        )
        path.append(outcome.x)
    return path[-1]


def _stopped_short(box: Box) -> bool:
    """Whether slopes led to no feasible design, or to one beside a better or an unsolved one."""
    centre = box.best()
    best = box(centre)
    if not best.feasible:
        return True
    for step in np.vstack([np.eye(box.dimensions), -np.eye(box.dimensions)]):
        near = box(centre + _POLL_STEP * step)
        if near.failure or (near.feasible and near.cost < best.cost - _POLL_GAIN * abs(best.cost)):
            return True
    return False
