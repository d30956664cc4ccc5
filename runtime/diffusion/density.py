"""The stationary density of a reflected diffusion, p(x) = C / b(x) * exp(2 * integral of a / b)."""

import numpy as np
from numpy.polynomial import legendre

from sojourn.compiler.native.types import Floats
from sojourn.grammar.diagnostics import SolveError
from sojourn.runtime.diffusion.domain import Domain
from sojourn.runtime.diffusion.panels import ORDER, POINTS, TO_SERIES, resolve
from sojourn.runtime.requests import Estimate, Request

_LEAST_PANELS = 16
_MOST_UNRESOLVED = 1e-6


class Density:
    def __init__(self, domain: Domain) -> None:
        self._domain, model = domain, domain.model
        if domain.low == domain.high:
            raise SolveError.at(
                model.instance.flat.variables[0].span, "a diffusion needs a range of more than one point"
            )
        edges = np.union1d(domain.marks(), np.linspace(domain.low, domain.high, _LEAST_PANELS + 1))
        self._panels = panels = resolve(model, edges, domain.jumps)
        heights = panels.log_speed()
        self._log_total = heights.max() + np.log(np.exp(heights - heights.max()).sum())
        self.masses = np.exp(heights - self._log_total)
        self._unresolved = 100 * float(self.masses[panels.unresolved].sum())
        if self._unresolved > _MOST_UNRESOLVED:
            message = (
                "the variance vanishes at an end of the range, "
                "and the density there is too singular to integrate"
            )
            raise SolveError.at(
                model.instance.flat.variables[0].span, message, "move that end inwards, or use --method exact"
            )

    def estimate(self, request: Request) -> Estimate:
        rewards = self._domain.reward(request, self._panels.x)
        value, size = float((self.masses * rewards).sum()), float((self.masses * np.abs(rewards)).sum())
        error = self._panels.round_off * size + self._unresolved * float(np.abs(rewards).max())
        if not self._domain.whole:
            # A reward that the panels do not resolve shows in the last terms of its series.
            error += 1e-3 * float(np.abs(rewards @ TO_SERIES[:, -2:]).sum(axis=1) @ self.masses.sum(axis=1))
        return Estimate(value, error, "stationary density")

    def at(self, x: Floats) -> Floats:
        panels, model = self._panels, self._domain.model
        inside = (panels.edges[0] <= x) & (x <= panels.edges[-1])
        panel = np.clip(np.searchsorted(panels.edges, x[inside], "right") - 1, 0, len(panels.x) - 1)
        left, width = panels.edges[panel], np.diff(panels.edges)[panel]
        place = 2 * (x[inside] - left) / width - 1
        series = legendre.legint((panels.pull[panel] @ TO_SERIES).T, lbnd=POINTS[0])
        potential = panels.potential[panel, 0] + width / 2 * (
            legendre.legvander(place, ORDER) * series.T
        ).sum(axis=1)
        # At an end of the range a guard is off at that one point; the density is the limit from inside.
        margin = 1e-13 * (panels.edges[-1] - panels.edges[0] + np.abs(x[inside]))
        variance = model.at(
            model.variance, np.clip(x[inside], panels.edges[0] + margin, panels.edges[-1] - margin)
        )
        result = np.zeros(x.shape)
        result[inside] = np.exp(potential - self._log_total) / variance
        return result
