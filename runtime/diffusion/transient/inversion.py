"""Measures of a diffusion at a time: their Laplace transforms, inverted on a line that suits each.

A survey on the real axis, over the whole mesh, says where the saddle point lies and which part of the range
matters. Since |G(s)| <= G(Re s), what is negligible there is negligible on the whole line.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sojourn.grammar.base.array_types import Floats
from sojourn.grammar.base.diagnostics import SolveError
from sojourn.runtime.diffusion.panels.functions import Reward
from sojourn.runtime.diffusion.panels.integral import UNDERFLOW, Integral
from sojourn.runtime.diffusion.panels.legendre import EPSILON, LOG_LARGEST, ORDER, TINY, Panels, cuts
from sojourn.runtime.diffusion.panels.quadrature import integrate
from sojourn.runtime.diffusion.scale_speed.passage import Passage
from sojourn.runtime.diffusion.transient.bromwich import NEGLIGIBLE, Line
from sojourn.runtime.diffusion.transient.entries import Array
from sojourn.runtime.diffusion.transient.resolvent import Resolvent
from sojourn.runtime.diffusion.transient.survey import TOO_FAST, Quantity, Survey

RESOLVED = 4e-12
"""The misfit allowed to a sweep's panel. The error that it causes is far smaller."""
_ROUNDING = 3e-14
"""The error of one term, relative to the integral of its absolute value."""
_SMOOTH_ERRORS = 30
"""Errors that are analytic in s are inverted like the function itself, so cancellation magnifies them
less."""
_IRRELEVANT = 42.0
"""A panel so many e-folds below the whole is left out."""
_PHASE = 12.0
"""The change in a complex exponent that Gauss's rule still integrates to rounding."""
_BATCH = 256
"""Values of s in one sweep, which bounds its memory."""
_MOST_TERMS = 8192
"""A series that needs more has a jump in time, which no number of terms resolves."""
_MOST_WORK = 1.5e8
"""Values of the Green's function for one measure."""
_KEPT = 6
"""The latest resolvents are kept for other measures. Each may take tens of megabytes."""
_TOLERANCE_SHARE = 20
"""The two filters must agree this many times more closely than the tolerance."""
_MESH_PROBES, _PHASE_PROBES = 5, 12
"""The values of s that find a mesh for all the others, and that find how fast they oscillate."""
_CACHED_VALUES = 100_000
"""Of the Green's function at one time, so that they stay in the processor's cache."""


class Inverse(NamedTuple):
    """A value with its error, and the size of the terms that it is summed from."""

    value: float
    error: float
    size: float

    def widened(self, left_out: float) -> "Inverse":
        """With a bound on a further part added to the error."""
        return self._replace(error=self.error + left_out)


class _Series(NamedTuple):
    """The trapezoidal rule's sum, in the units of the transform and without the factor exp(shift t)."""

    value: float
    error: float
    """From rounding, and from the terms that were left out."""
    size: float
    misfit: float
    """The relative error of the sweeps."""
    terms: int


class Transient:
    """One passage's measures at any times. Sweeps are shared between them."""

    def __init__(self, passage: Passage, tolerance: float) -> None:
        self._passage = passage
        self._tolerance = tolerance
        self._survey = Survey(passage)
        self._resolvents: dict[tuple[Line, int, int], Resolvent] = {}

    def invert(self, quantity: Quantity, time: float, beside: float = 0.0, decayed: bool = False) -> Inverse:
        """The quantity at a positive time. Its error need only be small next to the size `beside`.

        Unless it is known to have `decayed`, a line left of 0 is tried only if the usual one loses it.
        """
        floor = math.log(beside * self._tolerance**2) if beside * self._tolerance**2 else NEGLIGIBLE
        inverse = self._on_line(quantity, time, floor, decayed)
        lost = inverse.error > self._tolerance * max(abs(inverse.value), beside)
        if lost and not decayed and self._survey.may_decay(quantity):
            again = self._on_line(quantity, time, floor, decaying=True)
            inverse = min(inverse, again, key=lambda each: each.error)
        return inverse

    def _on_line(self, quantity: Quantity, time: float, floor: float, decaying: bool) -> Inverse:
        plan = self._survey.plan(quantity, time, floor, decaying)
        if plan is None:
            return Inverse(0.0, math.inf, 0.0)
        line = plan.line
        if line is None:
            return Inverse(0.0, math.exp(floor) + UNDERFLOW if plan.log_bound > -math.inf else 0.0, 0.0)
        transform = _Transform(self._passage, quantity, self._resolvent(line, 0, 1, plan.edges))
        series = self._sum(transform, line, time)
        value = series.value
        log_unit = transform.log_unit + line.shift * time
        size = max(series.size, 1 / time / _SMOOTH_ERRORS) if line.period > time else series.size
        smooth = (transform.error + series.misfit) * max(size / _SMOOTH_ERRORS, abs(value))
        aliasing = line.aliasing(series.terms) * math.exp(min(plan.log_bound - log_unit, 0))
        if quantity.integrations < 0:
            # A slope is at most the highest frequency times the function, and the bound has only the shift.
            aliasing *= 1 + 2 * math.pi * series.terms / line.period / line.shift
        error = series.error + smooth + aliasing
        if not log_unit + math.log(size + error + TINY) < LOG_LARGEST - 1:
            raise SolveError.at(None, "this measure is infinite, or too large for floating point")
        scaled = np.array([value, error, size])
        return Inverse(*(np.sign(scaled) * np.exp(np.log(np.abs(scaled)) + log_unit)).tolist())

    def _sum(self, transform: "_Transform", line: Line, time: float) -> _Series:
        """Double the terms until the sums under the two filters agree."""
        terms = np.empty(0)
        roundings = np.empty(0)
        misfit = 0.0
        count = line.first_count(time)
        while True:
            for first in range(len(terms), count, _BATCH):
                last = min(first + _BATCH, count)
                resolvent = self._resolvent(line, first, last, transform.sweep_edges)
                values, absolute = transform.at(resolvent)
                terms = np.append(terms, (values * line.turns(first, last, time)).real)
                relative = _ROUNDING + 2 * EPSILON * np.abs(resolvent.s) * time
                roundings = np.append(roundings, absolute * relative)
                misfit = max(misfit, resolvent.misfit + _ROUNDING * len(resolvent.edges))
            weights = line.weights(count)
            value, narrower = (terms @ weights).tolist()
            rounding = float(roundings @ weights[:, 0])
            change = abs(value - narrower)
            if change <= max(self._tolerance * abs(value) / _TOLERANCE_SHARE, rounding):
                break
            if 2 * count > _MOST_TERMS or 3 * transform.work > _MOST_WORK:
                # The series has not settled, so its last change says little of the rest.
                change = max(4 * change, float(np.abs(terms[count // 2 :]).sum() * weights[1, 0]))
                break
            count *= 2
        return _Series(value, change + rounding, float(np.abs(terms) @ weights[:, 0]), misfit, count)

    def _resolvent(self, line: Line, first: int, last: int, edges: Floats) -> Resolvent:
        known = self._resolvents.pop((line, first, last), None)
        if known is None or known.edges[0] > edges[0] or known.edges[-1] < edges[-1]:
            edges = edges if known is None else np.union1d(edges, known.edges)
            s = line.points(first, last)
            if len(s) > 1:
                # A few of the points find nearly all of the mesh, at a small part of the cost.
                few = s[np.unique(np.linspace(0, len(s) - 1, _MESH_PROBES).astype(int))]
                edges = Resolvent(self._passage, edges, few, RESOLVED / 4).edges
            known = Resolvent(self._passage, edges, s, RESOLVED)
        self._resolvents[line, first, last] = known
        if len(self._resolvents) > _KEPT:
            del self._resolvents[next(iter(self._resolvents))]
        return known


@dataclass
class _Transform:
    """A quantity's transform on a line, in units of exp(log_unit).

    That unit is the transform of the quantity's absolute value at the line's real point.
    """

    passage: Passage
    quantity: Quantity
    real: Resolvent

    def __post_init__(self) -> None:
        self.work = 0
        self.sweep_edges = self.real.edges
        reward = self.quantity.reward
        side = self.quantity.side
        mesh = self.passage.mesh
        self._integral: Integral | None = None
        if reward is None:
            self.log_unit = float(self.real.log_exit(side)[0].real)
            self.error = self.passage.potential.error_of_exit(side, float(self.real.s[0].real))
        else:
            ladders = [each for each in mesh.ladders if each and each.last == self.real.edges[-each.side]]
            self._integral = integrate(self._weight, reward, self.real.edges, ladders, -math.inf)
            if self._integral.log_size == math.inf:
                raise SolveError.at(None, TOO_FAST)
            self.log_unit = self._integral.log_size
            self.error = self._integral.relative_error
        if self.quantity.integrations:
            self.log_unit -= self.quantity.integrations * math.log(self.real.s[0].real)

    def _weight(self, panels: Panels) -> tuple[Floats, Floats]:
        exponents, factors = self.real.at(panels)
        logs = exponents[..., 0].real + np.log(np.abs(factors[..., 0]))
        return logs, self.passage.mesh.is_vague(panels).astype(float)

    def at(self, resolvent: Resolvent) -> tuple[Array, Floats]:
        """The transform at the resolvent's points, and the integral of its integrand's absolute value."""
        if self.quantity.reward is None or self._integral is None:
            side = self.quantity.side
            values = np.exp(resolvent.log_exit(side) - self.real.log_exit(side).real)
            sizes = np.abs(values)
        else:
            values, sizes = self._earned(resolvent, self.quantity.reward, self._integral)
        factors = (self.real.s[0] / resolvent.s) ** self.quantity.integrations
        return values * factors, sizes * np.abs(factors)

    def _earned(self, resolvent: Resolvent, reward: Reward, integral: Integral) -> tuple[Array, Floats]:
        values = np.zeros(len(resolvent.s), complex)
        sizes = np.zeros(len(resolvent.s))
        if integral.log_size == -math.inf:
            return values, sizes
        for panels in _chunks(self._panels(resolvent, reward, integral), len(resolvent.s)):
            samples = reward.sample(panels)
            exponents, factors = resolvent.at(panels)
            exponents += (samples.logs + panels.log_weights - integral.log_size).clip(-1 / TINY)[..., None]
            parts = np.exp(exponents) * factors
            values += np.tensordot(samples.signs, parts, 2)
            sizes += np.abs(parts).sum(axis=(0, 1))
        for rest in integral.rests:
            if rest.tail.log_size > integral.log_size - _IRRELEVANT:
                # Past the last rung the weight is a power of the distance, which s changes as it does u'/u.
                side = rest.ladder.side
                powers = rest.ladder.distance * (resolvent.entry_slope(side) - self.real.entry_slope(side))
                level = resolvent.entry_level(side) - self.real.entry_level(side)
                unit = np.exp(rest.tail.log_size - integral.log_size + level)
                shares, absolute = rest.steeper(powers)
                values += unit * shares
                sizes += np.abs(unit) * absolute
        return values, sizes

    def _panels(self, resolvent: Resolvent, reward: Reward, integral: Integral) -> Panels:
        """Those of the real integral that matter, split until they resolve the oscillations too."""
        inside = (integral.edges[0] <= resolvent.edges) & (resolvent.edges <= integral.edges[-1])
        edges = np.union1d(integral.edges, resolvent.edges[inside])
        matters = integral.log_parts > integral.log_size - _IRRELEVANT
        probes = np.unique(np.linspace(0, len(resolvent.s) - 1, _PHASE_PROBES).astype(int))
        while True:
            panels = Panels.between(edges)
            panels = panels[matters[np.searchsorted(integral.edges, panels.left, "right") - 1]]
            if self.work + len(panels) * ORDER * len(resolvent.s) > _MOST_WORK:
                raise SolveError.at(
                    None,
                    "this measure at a time needs too fine a mesh",
                    self.passage.mesh.model.way_out("ask for an earlier time", "exact"),
                )
            exponents = resolvent.at(panels, with_edges=True, columns=probes)[0]
            rewards = reward.sample(panels).logs.max(axis=1) + np.log(panels.half[:, 0])
            felt = exponents.real.max(axis=1) + rewards[:, None] > integral.log_size - _IRRELEVANT
            phases = np.where(felt, np.abs(np.diff(exponents, axis=1)).sum(axis=1), 0).max(axis=1, initial=0)
            split = (phases > _PHASE) & panels.divisible
            if not split.any():
                self.work += len(panels) * ORDER * len(resolvent.s)
                return panels
            edges = np.union1d(
                edges, cuts(panels[split], np.ceil(phases[split] / _PHASE).clip(2, 4).astype(int))
            )


def _chunks(panels: Panels, terms: int) -> Iterator[Panels]:
    size = max(1, _CACHED_VALUES // (ORDER * terms))
    return (panels[first : first + size] for first in range(0, len(panels), size))
