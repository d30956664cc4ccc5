"""A diffusion that is conditioned to finish at one end, and the first-order equation that its moments obey.

If h is the chance of finishing there, conditioning adds 2 log h to the potential (Doob's h-transform; Karlin
and Taylor, 1981, section 15.9). Call the sum V. The equation is

    c' = g - V' c,  so that  c(y) = integral of g(z) exp(V(z) - V(y)) from the far end to y.

All arrays here run from the far end to the finish, which is the direction in which errors die away.
"""

import math
from typing import NamedTuple

import numpy as np

from sojourn.grammar.base.array_types import Flags, Floats, Longs
from sojourn.runtime.diffusion.panels.legendre import (
    EPSILON,
    LOG_LARGEST,
    ORDER,
    TINY,
    TO_ENDS,
    TO_INTEGRAL,
    TO_SLOPE,
    WEIGHTS,
    Panels,
    inwards,
    log_sum,
    roughness,
)
from sojourn.runtime.diffusion.panels.precise import running_sums
from sojourn.runtime.diffusion.panels.tails import Tail
from sojourn.runtime.diffusion.scale_speed.passage import Passage
from sojourn.runtime.diffusion.scale_speed.potential import GENTLE, STEEP

_RESOLVED = 1e-13
"""The last terms of a series, relative to its size, that call for no split."""
_ROUNDING = 16 * EPSILON
"""The relative error of one panel's sums or linear system."""
_MOST_PIECES = 16
"""A panel is cut into at most so many at once, since the rest may prove smooth."""
_SHOWN_NOISE = 8
"""Noise in a function's values may be this many times larger in the last terms of its series."""


class Profile(NamedTuple):
    """A positive function at the Gauss points: `values` of at most about 1, times exp(`log_units`)."""

    log_units: Floats
    values: Floats
    errors: Floats
    """For each panel, in its unit."""


class Conditioned:
    """The slope of V on panels that are at least as fine as the potential's."""

    def __init__(self, passage: Passage, side: int, edges: Floats) -> None:
        potential = passage.potential
        far = 1 - side
        sign = inwards(far)
        self._ladder = passage.mesh.ladders[far]
        self.panels = panels = Panels.between(edges)
        self.order = order = slice(None, None, sign)
        """Turns rising order into that of the arrays here, and back."""
        owner, places = panels.within(potential.edges, with_edges=True)
        places = places.clip(-1, 1)
        share = panels.half / potential.panels.half[owner]
        slopes = sign * share * potential.slope_at(owner, places[:, 1:-1])
        noise = potential.noise[owner] * share[:, 0]
        misfit = np.zeros(len(panels))
        if passage.takes(far):
            added, added_noise, misfit = _added_slopes(passage, far, panels, slopes @ WEIGHTS)
            slopes += 2 * added
            noise += 2 * added_noise
        self._log_half = np.log(panels.half[order, 0])
        self._slopes = slopes[order, order]
        self._least = self._slopes.min(axis=1)
        self._most = np.abs(self._slopes).max(axis=1)
        self._steep = self._least >= STEEP
        self._falls = self._slopes @ WEIGHTS
        self._jumps = sign * passage.mesh.potential_jumps_at(edges)[order][:-1]
        self._noise = (noise + 2 * misfit)[order]
        """The error of each fall."""
        local_noise = potential.local_noise[owner][order]
        self._floor = _RESOLVED + local_noise + _SHOWN_NOISE * noise[order] / (1 + self._most)
        self._is_rough = misfit[order] / (1 + self._most) > self._floor
        logs = potential.log_inverse_variance(owner, places[:, 1:-1])[order, order]
        units = logs.max(axis=1)
        errors = local_noise + EPSILON * np.abs(units)
        self.inverse_variance = Profile(units, np.exp(logs - units[:, None]), errors)
        self._start = int(np.flatnonzero(edges[order] == passage.mesh.start)[0])
        self.feels_tail = False
        """Whether what lies past the ladder has counted, in any solution so far."""
        self._floor += _SHOWN_NOISE * EPSILON * np.abs(units)

    def pieces(self) -> Longs:
        """Into how many each panel must be cut before the equation can be solved on it."""
        wanted = np.where(self._steep, 1, np.ceil(self._most / GENTLE))
        # A panel that is steep in part is only halved, so that as much as possible stays steep.
        wanted = np.where(self._slopes.max(axis=1) > 2 * STEEP, wanted.clip(1, 2), wanted)
        return np.asarray(np.maximum(wanted.clip(1, _MOST_PIECES), 1 + self._is_rough).astype(int))

    @property
    def is_solvable(self) -> bool:
        """Whether no panel has a slope that neither rule could follow even roughly."""
        return bool((self._steep | (self._most < 2 * STEEP)).all())

    def solve(self, source: Profile) -> tuple[Profile, Flags] | Tail:
        """c for a source g, and the panels that are too coarse for it; or a tail that is not finite."""
        gained, at_exit, slow_starts, misfit = self._from_zero(source.values)
        log_units = source.log_units + self._log_half
        log_gains = log_units + np.log(at_exit)
        gain_errors = source.errors + misfit + self._noise / np.maximum(self._falls, 1) + _ROUNDING
        if self._ladder and self._steep[0]:
            # All that lies past the ladder is forgotten within the first panel.
            tail = Tail(log_units[0] + math.log(max(slow_starts[0], TINY)), gain_errors[0])
        else:
            tail = self._tail(log_gains, float(gain_errors[0]))
        if not tail.log_size < math.inf:
            return tail
        entries, edge_errors = self._carry(tail, log_gains, gain_errors)
        self.feels_tail |= self._is_felt(tail, entries)
        carried = entries[:, None] - self._slopes @ TO_INTEGRAL
        units = np.maximum(carried.max(axis=1), log_units + np.log(gained.max(axis=1)))
        values = np.exp(carried - units[:, None]) + gained * np.exp(log_units - units)[:, None]
        # On a steep panel, what comes in may die away before the first Gauss point.
        gap = np.abs(np.exp(entries - units) - values @ TO_ENDS[:, 0])
        layer = np.where(self._steep, gap * (1 + gap) / self._least, 0)
        own_misfit = roughness(values) + layer
        errors = np.maximum.reduce([edge_errors[:-1], edge_errors[1:], gain_errors])
        errors += own_misfit + EPSILON * np.abs(units)
        floor = self._floor + _SHOWN_NOISE * EPSILON * np.abs(units)
        return Profile(units, values, errors), np.maximum(misfit, own_misfit) > floor

    def _from_zero(self, source: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """c if it were 0 at each panel's entry: at the points, and at the exit. Then two by-products.

        A gentle panel integrates g exp(V). On a steep one, c is a multiple of exp(-V) plus a slowly varying
        solution, which collocation finds (Levin, 1982). The by-products are the latter at the entry, and the
        relative misfit of whichever series was used.
        """
        steep = self._steep
        falls = self._slopes @ TO_INTEGRAL
        series = source * np.exp(np.where(steep[:, None], 0, falls))
        gained = series @ TO_INTEGRAL * np.exp(-falls)
        at_exit = series @ WEIGHTS * np.exp(-self._falls)
        misfit = roughness(series) / series.max(axis=1)
        matrices = TO_SLOPE.T + self._slopes[steep, :, None] * np.eye(ORDER)
        slow = np.linalg.solve(matrices, source[steep, :, None])[:, :, 0]
        slow_starts = np.zeros(len(source))
        slow_starts[steep] = slow @ TO_ENDS[:, 0]
        gained[steep] = slow - slow_starts[steep, None] * np.exp(-falls[steep])
        at_exit[steep] = slow @ TO_ENDS[:, 1] - slow_starts[steep] * np.exp(-self._falls[steep])
        return gained.clip(TINY), at_exit.clip(TINY), slow_starts, misfit

    def _tail(self, log_gains: Floats, error: float) -> Tail:
        """c at the far edge of the mesh, from the trend of g exp(V) on the ladder."""
        if self._ladder is None:
            return Tail(-math.inf)
        parts = log_gains + running_sums(self._falls + self._jumps)
        tail = self._ladder.tail(self.panels, parts[self.order], error)
        return tail._replace(error=tail.error + error)

    def _is_felt(self, tail: Tail, entries: Floats) -> bool:
        """Whether what is left of a tail counts, roughly, in the integral of c from the start on."""
        falls = np.append(0, np.cumsum(self._falls + self._jumps)[:-1])
        left = (tail.log_size - falls + self._log_half)[self._start :]
        return bool(log_sum(left) > log_sum((entries + self._log_half)[self._start :]) + math.log(_RESOLVED))

    def _carry(self, tail: Tail, log_gains: Floats, gain_errors: Floats) -> tuple[Floats, Floats]:
        """log c at each panel's entry, and its error at each edge. A panel makes c exp(-fall) + gain of c."""
        level = tail.log_size
        error = tail.error
        entries = []
        errors = [error]
        columns = (self._jumps, self._falls, self._noise, log_gains, gain_errors)
        for jump, fall, noise, gain, gain_error in np.column_stack(columns).tolist():
            entries.append(level - jump)
            carried = level - jump - fall
            level = max(carried, gain) + math.log1p(math.exp(-abs(carried - gain)))
            most_carried = math.exp(min(carried + noise - level, LOG_LARGEST / 2))
            error = most_carried * (error + min(noise, 1)) + math.exp(gain - level) * gain_error
            error += EPSILON * abs(level)
            errors.append(error)
        return np.array(entries), np.array(errors)


def _added_slopes(passage: Passage, far: int, panels: Panels, rises: Floats) -> tuple[Floats, Floats, Floats]:
    """The slope of log h, which is 1/K for the K of the far end; its integral's noise; and its misfit.

    K may turn from one of its two parts to the other outside the Gauss points. That shows in the integral,
    which must be the change in log K less the potential's rise.
    """
    potential = passage.potential
    owner, places = panels.within(potential.edges, with_edges=True)
    logs, errors = passage.scales[far].at_places(owner, places.clip(-1, 1))
    slopes = panels.half * np.exp(-logs[:, 1:-1])
    total = slopes @ WEIGHTS
    sizes = np.abs(logs[:, 1:-1]).max(axis=1)
    change = inwards(far) * (logs[:, -1] - logs[:, 0]) - rises
    rounding = _SHOWN_NOISE * _ROUNDING * (1 + sizes + np.abs(potential.rises[owner]))
    hidden = (np.abs(change - total) - rounding - potential.noise[owner]).clip(0)
    return slopes, total * (errors + EPSILON * (1 + sizes)), roughness(slopes) + hidden
