"""A transform on the real axis, roughly but over the whole range, to choose where and how to invert it."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sojourn.grammar.base.array_types import Floats
from sojourn.grammar.base.diagnostics import SolveError
from sojourn.runtime.diffusion.panels.functions import Reward, switches_past
from sojourn.runtime.diffusion.panels.legendre import POINTS, Panels, inwards, log_integrals, log_sum
from sojourn.runtime.diffusion.panels.tails import Ladder
from sojourn.runtime.diffusion.scale_speed.passage import Passage
from sojourn.runtime.diffusion.transient.bromwich import NEGLIGIBLE, Line
from sojourn.runtime.diffusion.transient.resolvent import Resolvent

TOO_FAST = "this measure is infinite, or grows too fast with time to be followed"
ROUGH = 1e-5
"""The misfit allowed to a sweep that only has to show sizes."""
_BLOCK = 16
"""Shifts are the powers of sqrt(2), surveyed so many at a time."""
_MOST_BLOCKS = 7
"""These reach 1e17 / t, past which s t has no digits left for the transform."""
_CLIMB = 45.0
"""The survey goes on until the bound is so many e-folds above its least."""
_NEAR_SADDLE = 1.5
"""The most e-folds between the least bound and its neighbours."""
_HOPELESS = -4 * NEGLIGIBLE
"""A least bound above this is that of a reward which outgrows the Green's function at every shift."""
_MOST_ZOOMS, _ZOOM_PARTS = 12, 17
"""The stretch about the least bound is cut into so many parts, so often: enough to reach rounding."""
_DESCENT = 16
"""Below 0, the shifts are this many doublings of -1 / t."""
_HIGHEST_FREQUENCY = 1e6
"""In units of the shift, or of 1 / t: far above any that the inversion could follow."""
_IRRELEVANT = 48.0
"""A panel so many e-folds below the whole is left out: more than in the inversion, since this is rough."""
_SPACINGS = np.diff(np.concatenate([[-1], POINTS, [1]]))


@dataclass(frozen=True)
class Quantity:
    """The mean of a reward while the process lasts or, without one, the density of absorption at an end."""

    reward: Reward | None
    side: int = 0
    integrations: int = 0
    """How many times that is integrated over time; -1 for the slope of a reward's mean."""


class Plan(NamedTuple):
    """How to invert a quantity."""

    line: Line | None
    """None if the quantity is negligible."""
    edges: Floats
    """A mesh for the part of the range that matters."""
    log_bound: float
    """The least exp(s t) F(s)."""


class _Reading(NamedTuple):
    shift: float
    bound: float
    resolvent: Resolvent
    column: int
    low: float
    """With `high`, the part of the range that adds to the transform."""
    high: float


class Survey:
    """Real Green's functions of one passage, kept for all its measures."""

    def __init__(self, passage: Passage) -> None:
        self._passage = passage
        self._blocks: dict[int, Resolvent] = {}

    def may_decay(self, quantity: Quantity) -> bool:
        """Whether the quantity may fall exponentially, so that its saddle point lies left of 0."""
        return not quantity.integrations and any(self._passage.takes(side) for side in (0, 1))

    def plan(self, quantity: Quantity, time: float, floor: float, decaying: bool) -> Plan | None:
        """A line and a mesh; with `decaying`, left of 0, or None if the transform does not reach there.

        A quantity whose logarithm is below `floor` is negligible.
        """
        readings = self._climb(quantity, time, floor)
        if decaying:
            readings += self._descend(quantity, time)
        for _ in range(_MOST_ZOOMS):
            readings = sorted({each.shift: each for each in readings}.values(), key=lambda each: each.shift)
            bounds = np.array([reading.bound for reading in readings])
            best = int(bounds.argmin())
            near = slice(max(best - 1, 0), best + 2)
            low, *_, high = (reading.shift for reading in readings[near])
            # At a branch point the bound falls right up to where the transform ends.
            close = bounds[near].max() < bounds[best] + _NEAR_SADDLE or (high - low) * time < _NEAR_SADDLE
            if close or _is_below(readings[best], time, floor):
                break
            readings += self._read(
                self._resolvent(np.linspace(low, high, _ZOOM_PARTS, endpoint=False)[1:]), quantity, time
            )
        else:
            if decaying:
                return None
            raise SolveError.at(None, TOO_FAST)
        if _is_below(readings[best], time, floor):
            return Plan(None, np.empty(0), float(bounds[best]))
        line = Line.through_saddle(np.array([reading.shift for reading in readings]), bounds, time)
        chosen = next(reading for reading in readings if reading.shift == line.shift)
        low, high = chosen.resolvent.window(chosen.column, chosen.low, chosen.high)
        mesh = self._passage.mesh
        edges = np.union1d(mesh.edges, [low, high])
        return Plan(line, edges[(low <= edges) & (edges <= high)], float(bounds[best]))

    def _resolvent(self, shifts: Floats) -> Resolvent:
        return Resolvent(self._passage, self._passage.mesh.edges, shifts, ROUGH)

    def _climb(self, quantity: Quantity, time: float, floor: float) -> list[_Reading]:
        """Shifts from about 1 / time up, until the bound has passed its least."""
        first = math.floor(-2 * math.log2(time)) - 1
        # Nearby times then share their blocks.
        first -= first % 4
        readings: list[_Reading] = []
        for block in range(first, first + _MOST_BLOCKS * _BLOCK, _BLOCK):
            if block not in self._blocks:
                self._blocks[block] = self._resolvent(2 ** (np.arange(block, block + _BLOCK) / 2))
            readings += self._read(self._blocks[block], quantity, time)
            best = min(readings, key=lambda reading: reading.bound)
            least = best.bound
            if _is_below(best, time, floor) or math.inf > readings[-1].bound > least + _CLIMB:
                return readings
            if least == math.inf and readings[-1].shift * time > _HOPELESS:
                break
        if least > _HOPELESS:
            raise SolveError.at(None, TOO_FAST)
        raise SolveError.at(None, "the noise is too small beside the drift for a measure at this time")

    def _descend(self, quantity: Quantity, time: float) -> list[_Reading]:
        """Shifts below 0. Those past the first eigenvalue, where the transform ends, have no bound."""
        return self._read(self._resolvent(-(2.0 ** np.arange(0, _DESCENT)) / time), quantity, time)

    def _read(self, resolvent: Resolvent, quantity: Quantity, time: float) -> list[_Reading]:
        """The Chernoff bound log(exp(s t) F(s)) at each of a resolvent's shifts."""
        shifts = resolvent.s
        start = self._passage.mesh.start
        if quantity.reward is None:
            logs = resolvent.log_exit(quantity.side)
            end = float(resolvent.edges[-quantity.side])
            spans = [(min(start, end), max(start, end))] * len(shifts)
        else:
            logs, spans = self._earned(resolvent, quantity.reward)
        bounds = logs + shifts * time - quantity.integrations * np.log(np.abs(shifts))
        bounds = np.where(np.isnan(bounds) | ~resolvent.positive, math.inf, bounds)
        return [
            _Reading(float(shift), float(bound), resolvent, column, *span)
            for column, (shift, bound, span) in enumerate(zip(shifts, bounds, spans, strict=True))
        ]

    def _earned(self, resolvent: Resolvent, reward: Reward) -> tuple[Floats, list[tuple[float, float]]]:
        """The transform of the reward's absolute value, taking logarithms to be straight between points."""
        edges = resolvent.edges
        marks = reward.marks
        start = self._passage.mesh.start
        panels = Panels.between(np.union1d(edges, marks[(edges[0] < marks) & (marks < edges[-1])]))
        sizes = reward.sample(panels).logs
        if reward.rounds:
            sizes = np.maximum(sizes.max(axis=1, keepdims=True), 0 * POINTS)
        rows = sizes.max(axis=1) > -math.inf
        exponents, factors = resolvent.at(panels[rows], with_edges=True)
        logs = exponents + np.log(np.abs(factors)) + np.pad(sizes[rows], ((0, 0), (1, 1)), "edge")[..., None]
        lengths = (panels.half[rows] * _SPACINGS)[..., None]
        parts = np.full((len(panels), len(resolvent.s)), -math.inf)
        parts[rows] = log_sum(log_integrals(logs, lengths, axis=1), axis=1)
        ladders = [ladder for ladder in self._passage.mesh.ladders if ladder]
        hidden = {ladder.side: _earned_past(resolvent, reward, ladder) for ladder in ladders}
        totals = log_sum(np.vstack([parts, *hidden.values()]), axis=0)
        spans = []
        for column, total in enumerate(totals.tolist()):
            matters = parts[:, column] > total - _IRRELEVANT
            for ladder in ladders:
                if hidden[ladder.side][column] > -math.inf:
                    matters[-ladder.side] |= hidden[ladder.side][column] > total - _IRRELEVANT
                elif matters[-ladder.side]:
                    tail = ladder.tail(panels, parts[:, column], ROUGH)
                    totals[column] = np.logaddexp(totals[column], tail.log_size)
            spans.append((panels.left[matters].min(initial=start), panels.right[matters].max(initial=start)))
        return totals, spans


def _earned_past(resolvent: Resolvent, reward: Reward, ladder: Ladder) -> Floats:
    """The transform past a ladder of a reward that switches there, with the Green's function as a power."""
    if not switches_past(reward, ladder):
        return np.full(len(resolvent.s), -math.inf)
    rungs = np.sort(ladder.rungs[-2:])
    exponents, factors = resolvent.at(Panels(rungs, rungs))
    at_rungs = (exponents + np.log(np.abs(factors)))[:, 0] + math.log(ladder.distance)
    last, before = at_rungs[:: inwards(ladder.side)]
    decays = (before - last) / math.log(2) + (1 if math.isfinite(ladder.end) else -1)
    past = reward.past(ladder)
    depths, logs = past.profile if past and past.is_defined else (np.zeros(1), np.zeros(1))
    parts = logs[:, None] - depths[:, None] * decays
    rest = parts[depths.argmax()] - np.log(decays.clip(0))
    rest[logs[depths.argmax()] == -math.inf] = -math.inf
    return np.asarray(last + log_sum(np.vstack([parts, rest]), axis=0))


def _is_below(reading: _Reading, time: float, floor: float) -> bool:
    """Whether the function is negligible: it is at most its integral times its highest frequency."""
    return reading.bound + math.log(_HIGHEST_FREQUENCY * max(abs(reading.shift), 1 / time)) < floor
