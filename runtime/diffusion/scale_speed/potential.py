"""The scale density s = exp(-U), the speed density m = 2 exp(U) / b, and Feller's classification by them.

U is the potential: the integral of 2a/b. With S and M the measures that have these densities, an end attracts
if S is finite near it, and can be reached if the integral of S(y, end) m(y) is (Karlin and Taylor, 1981,
section 15.6).

Everything is kept in logarithms, and U only as differences, because it can span a hundred orders of
magnitude.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sojourn.compiler.ir.evaluation import number_text
from sojourn.grammar.base.array_types import Floats, Longs
from sojourn.runtime.diffusion.panels.legendre import (
    EPSILON,
    LAYER_ROOM,
    ORDER,
    TINY,
    TO_ENDS,
    TO_INTEGRAL,
    TO_INTEGRAL_SERIES,
    TO_SERIES,
    TO_SLOPE,
    WEIGHTS,
    Panels,
    cuts,
    inwards,
    log_sum,
    refined,
    roughness,
    series_at,
)
from sojourn.runtime.diffusion.panels.mesh import Mesh, misfit, refusal
from sojourn.runtime.diffusion.panels.precise import running_sums
from sojourn.runtime.diffusion.panels.tails import OCTAVES, Ladder, Tail

GENTLE, STEEP = 1.5, 12.0
"""The pull times half a panel's width. Up to the first, exp(U) is a polynomial to rounding. From the second,
Levin's equation is well conditioned. A panel in between is split."""
_RESOLVED = 1e-12
"""The last terms of a series that is exact to rounding, relative to its size."""
_AVERAGED, _UNFOLLOWED = 0.25, 1e-6
"""The relative error of a rise over steps that were averaged, and the least over any that were not
followed."""
_ROUGH_TIMES = 1e-3
"""The noise in the logarithm of a crossing time, of which only the trend is wanted."""
_LARGEST_RISE = 600
"""A rise is clipped to this, so that its exponential is a float. Only a steep panel has more."""
_MOST_HALVINGS = 40
"""Towards a mark in one round: enough for a layer of 1e-12 of the panel."""
_ROUNDING = 4 * EPSILON
"""The relative error of a rise in the potential."""


@dataclass(frozen=True)
class End:
    """What a diffusion does at one end of its range, or of a part of it."""

    position: float
    scale: Tail
    """The scale measure past the mesh, with the potential 0 at the mesh's edge; likewise `speed`."""
    speed: Tail
    log_time: float
    """The logarithm of the mean time from the mesh's edge to the end, for paths that go straight there."""

    @property
    def reachable(self) -> bool:
        """Whether the process may get here in finite time."""
        return self.log_time < math.inf

    @property
    def attracts(self) -> bool:
        """Whether the process may tend to this end, in finite time or not."""
        return self.scale.log_size < math.inf

    @property
    def reflects(self) -> bool:
        """Feller's regular end, which can be both reached and left. Infinity is never left."""
        return self.attracts and self.speed.log_size < math.inf and math.isfinite(self.position)

    @property
    def traps(self) -> bool:
        """Whether the process may end up here: absorbed, or drawing ever nearer."""
        return self.attracts and not self.reflects


class Potential:
    """The potential on a mesh that is graded towards every place where exp(U) may have a boundary layer."""

    def __init__(self, mesh: Mesh) -> None:
        self.mesh = mesh
        self.edges, (pull, inverse_variance) = _graded(mesh)
        self.panels = panels = Panels.between(self.edges)
        self.start = int(np.searchsorted(self.edges, mesh.start))
        self.slopes = pull * panels.half
        """The potential's slope at the Gauss points, in units of half a panel."""
        self.half_jumps = mesh.potential_jumps_at(self.edges) / 2
        """An edge has the potential midway between those on its two sides."""
        self.rises = self.slopes @ WEIGHTS + self.half_jumps[:-1] + self.half_jumps[1:]
        self._log_inverse_variance = np.log(inverse_variance)
        self._inverse_variance_series = inverse_variance @ TO_SERIES
        self._rise_series = self.slopes @ TO_INTEGRAL_SERIES
        rough = misfit(panels, pull, inverse_variance)
        rough = np.where(rough > _RESOLVED, rough, 0)
        vague = mesh.is_vague(panels)
        rough[vague] = np.where(np.ptp(pull[vague], axis=1) == 0, _AVERAGED, _UNFOLLOWED + rough[vague])
        self.noise = (_ROUNDING + rough) * (np.abs(self.slopes) @ WEIGHTS) + rough * vague
        """The error of each rise."""
        self.local_noise = rough
        """The relative error of the coefficients on each panel."""

    def levels(self, anchor: int) -> tuple[Floats, Floats]:
        """The potential at each panel's left edge, with 0 at the edge `anchor`, and each panel's error."""
        below, above = self.rises[:anchor][::-1], self.rises[anchor:]
        levels = np.concatenate([-running_sums(below)[::-1], [0], running_sums(above)])
        noise = np.concatenate([np.cumsum(self.noise[:anchor][::-1])[::-1], np.cumsum(self.noise[anchor:])])
        return levels[:-1] + self.half_jumps[:-1], noise + self.local_noise

    def log_speeds(self, levels: Floats) -> Floats:
        """Each panel's speed measure. It is only rough where the panel is steep."""
        logs = levels[:, None] + self.slopes @ TO_INTEGRAL + self._log_inverse_variance
        return np.asarray(log_sum(logs + self.panels.log_weights, axis=1))

    def rise_at(self, owner: Longs, places: Floats) -> Floats:
        """The potential above the left edge, at places from -1 to 1 in the given panels."""
        return series_at(self._rise_series[owner], places)

    def slope_at(self, owner: Longs, places: Floats) -> Floats:
        """`slopes` at such places."""
        return series_at(self.slopes[owner] @ TO_SERIES, places)

    def log_inverse_variance(self, owner: Longs, places: Floats) -> Floats:
        """The logarithm of 2/b."""
        return np.log(np.abs(series_at(self._inverse_variance_series[owner], places)))

    @cached_property
    def ends(self) -> tuple[End, End]:
        """Feller's test, at the low end and at the high one."""
        return self._end(0), self._end(1)

    def is_left(self, side: int) -> bool:
        """Whether a process that starts at an end moves off it: the integral of M(end, y) s(y) is finite."""
        ladder = self.mesh.ladders[side]
        end = self.ends[side]
        if ladder is None or end.attracts or end.speed.log_size == math.inf:
            return end.reflects
        # With the pull away from the end, that is the time to cross each octave, by drift or by noise.
        noise_times = np.log(self.panels.half) + self._log_inverse_variance + self.panels.log_weights
        widths = np.log(np.abs(self.panels.x - ladder.end).clip(ladder.distance) / self.panels.half)
        times = noise_times + widths - np.logaddexp(0, np.log(np.abs(self.slopes)) + widths)
        return ladder.tail(self.panels, log_sum(times, axis=1), _ROUGH_TIMES).log_size < math.inf

    def error_of_exit(self, side: int, rate: float) -> float:
        """The relative error in a transform from taking an end's last rung for the end itself."""
        return rate * math.exp(self.ends[side].log_time)

    def _end(self, side: int) -> End:
        ladder = self.mesh.ladders[side]
        position = self.mesh.high if side else self.mesh.low
        if ladder is None:
            return End(position, Tail(-math.inf), Tail(-math.inf), -math.inf)
        # Measured from the last rung, a potential as steep as exp(x) would lose its earlier octaves.
        levels, _ = self.levels(int(np.searchsorted(self.edges, ladder.rungs[-OCTAVES - 1])))
        last = float(levels[-1] + self.rises[-1] if side else levels[0])
        log_scales = log_sum(self.panels.log_weights - levels[:, None] - self.slopes @ TO_INTEGRAL, axis=1)
        scale = self._decided(ladder, log_scales)
        speed = self._decided(ladder, self.log_speeds(levels))
        scale = scale._replace(log_size=scale.log_size + last)
        speed = speed._replace(log_size=speed.log_size - last)
        if scale.log_size == math.inf:
            return End(position, scale, speed, math.inf)
        # The mean time to get there is the integral of S(y, end) m(y).
        distances, _ = ScaleFromEnd(self, side, scale).at(self.panels)
        times = log_sum(distances + self._log_inverse_variance + self.panels.log_weights, axis=1)
        return End(position, scale, speed, self._decided(ladder, times).log_size)

    def _decided(self, ladder: Ladder, logs: Floats) -> Tail:
        tail = ladder.tail(self.panels, logs)
        if math.isnan(tail.log_size):
            label = self.mesh.model.instance.flat.variables[0].label
            message = (
                f"Feller's test cannot tell what the diffusion does near {label} = {number_text(ladder.end)}"
            )
            raise refusal(self.mesh.model, message, "bound the range short of that end")
        return tail


class ScaleFromEnd:
    """K(y) = S(end, y) exp(U(y)): the scale measure from one end, in units of the scale density at y.

    It solves K' = 1 + K U', and stays moderate where both of its factors overflow. On a steep panel it is a
    multiple of exp(U) plus a slowly varying solution, which collocation finds (Levin, 1982).
    """

    def __init__(self, potential: Potential, side: int, tail: Tail) -> None:
        # All arrays run away from the end, so the high end is the low one in a mirror.
        self._potential = potential
        self._sign = inwards(side)
        order = slice(None, None, self._sign)
        slopes = self._sign * potential.slopes[order, order]
        half_jumps = self._sign * potential.half_jumps[order]
        self._log_half = np.log(potential.panels.half[order, 0])
        self._rise_series = slopes @ TO_INTEGRAL_SERIES
        self._steep = np.abs(slopes).min(axis=1) >= STEEP
        self._series = (
            np.exp(-(slopes @ TO_INTEGRAL).clip(-_LARGEST_RISE, _LARGEST_RISE)) @ TO_INTEGRAL_SERIES
        )
        matrices = TO_SLOPE.T - slopes[self._steep, :, None] * np.eye(ORDER)
        slow = np.linalg.solve(matrices, np.ones((len(matrices), ORDER, 1)))[:, :, 0]
        self._series[self._steep] = np.pad(slow @ TO_SERIES, ((0, 0), (0, 1)))
        self._slow_start = np.zeros(len(slopes))
        self._slow_start[self._steep] = slow @ TO_ENDS[:, 0]
        levels, errors = self._carry(tail, half_jumps, potential.noise[order])
        self._entries = np.array(levels[:-1]) + half_jumps[:-1]
        self._errors = np.maximum(errors[:-1], errors[1:])
        self.at_edges = np.array(levels)[order]
        """log K at the potential's edges."""
        self.edge_errors = np.array(errors)[order]

    def _carry(self, tail: Tail, half_jumps: Floats, noises: Floats) -> tuple[list[float], list[float]]:
        """log K and its error at each edge: over a panel, K becomes K exp(rise) + gain."""
        count = len(noises)
        rises, gains = self._across(np.arange(count), np.ones((count, 1)))
        level = tail.log_size
        error = tail.error
        if level > -math.inf and self._slow_start[0] > 0:
            # On a steep first panel, the slowly varying solution is better than the ladder's trend.
            level = math.log(self._slow_start[0]) + self._log_half[0]
            error = _RESOLVED
        levels = [level]
        errors = [error]
        steps = zip(
            (rises[:, 0] + half_jumps[:-1] + half_jumps[1:]).tolist(),
            (gains[:, 0] + half_jumps[1:]).tolist(),
            noises.tolist(),
            strict=True,
        )
        for rise, gain, noise in steps:
            carried = level + rise
            level = max(carried, gain) + math.log1p(math.exp(-abs(carried - gain)))
            # What is carried brings its error along, and so does a gain that is made against the pull.
            error = math.exp(carried - level) * (error + EPSILON * abs(level)) + noise / max(1.0, -rise)
            levels.append(level)
            errors.append(error)
        return levels, errors

    def at(self, panels: Panels) -> tuple[Floats, Floats]:
        """log K at the Gauss points of finer panels, and its error for each."""
        owner, places = panels.within(self._potential.edges)
        return self.at_places(owner, places)

    def at_places(self, owner: Longs, places: Floats) -> tuple[Floats, Floats]:
        """The same at places from -1 to 1 in the potential's panels."""
        owner = owner if self._sign > 0 else len(self._entries) - 1 - owner
        rises, gains = self._across(owner, self._sign * places)
        return np.logaddexp(self._entries[owner, None] + rises, gains), self._errors[owner]

    def _across(self, owner: Longs, places: Floats) -> tuple[Floats, Floats]:
        """From a panel's entry to places in it: the rise of U, and log K if K were 0 at the entry."""
        rises = series_at(self._rise_series[owner], places)
        values = series_at(self._series[owner], places)
        uphill = np.maximum(rises, 0)
        steep = values * np.exp(-uphill) - self._slow_start[owner, None] * np.exp(rises - uphill)
        gains = np.where(
            self._steep[owner, None], uphill + np.log(steep.clip(0)), rises + np.log(values.clip(TINY))
        )
        return rises, gains + self._log_half[owner, None]


def _graded(mesh: Mesh) -> tuple[Floats, list[Floats]]:
    """Split panels until each is gentle, or is steep with a smooth 1/U' and touches no jump, start or end."""
    edges = mesh.edges
    arrays = [mesh.pull, mesh.inverse_variance]
    closed = [end for end, ladder in zip((mesh.low, mesh.high), mesh.ladders, strict=True) if not ladder]
    marks = np.concatenate([mesh.jumps, closed, [mesh.start]])
    while True:
        panels = Panels.between(edges)
        slopes = arrays[0] * panels.half
        least, most = np.abs(slopes).min(axis=1), np.abs(slopes).max(axis=1)
        at_mark = np.isin(edges, marks)
        smooth = roughness(least[:, None] / slopes) <= _RESOLVED
        steep = (least >= STEEP) & smooth & ~at_mark[:-1] & ~at_mark[1:]
        split = (most > GENTLE) & ~steep & panels.divisible & ~mesh.is_vague(panels)
        if not split.any():
            return edges, arrays
        pieces = np.where(most < 2 * STEEP, np.ceil(most / GENTLE), 2)[split].astype(int)
        points = [cuts(panels[split], pieces)]
        # All the halvings towards a mark are made at once.
        for beside, edge, sign in ((at_mark[:-1], panels.left, 1), (at_mark[1:], panels.right, -1)):
            rows = split & beside & (most >= 2 * STEEP)
            shares = 0.5 ** np.arange(1, _MOST_HALVINGS)
            distances = panels.half[rows] * shares
            wanted = (most[rows, None] * shares > GENTLE) & (
                distances > LAYER_ROOM * np.abs(edge[rows, None])
            )
            points.append((edge[rows, None] + sign * distances)[wanted])
        edges, arrays = refined(edges, arrays, np.concatenate(points), mesh.coefficients)
