"""Where a diffusion ends up, and what it earns on the way, from its scale and speed measures S and m.

From x it leaves (l, r) at l with chance S(x, r) / S(l, r), and the time that it spends near y has the density
S(l, min(x, y)) S(max(x, y), r) m(y) / S(l, r) (Karlin and Taylor, 1981, section 15.3). An end that sends
the process back counts as infinitely far.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from sojourn.compiler.diffusion.coefficients import Coefficients
from sojourn.grammar.base.array_types import Floats, Longs
from sojourn.runtime.diffusion.panels.functions import Reward
from sojourn.runtime.diffusion.panels.integral import UNDERFLOW, Integral
from sojourn.runtime.diffusion.panels.legendre import EPSILON, QUADRATURE_ROUNDING, Panels
from sojourn.runtime.diffusion.panels.mesh import Mesh, refusal
from sojourn.runtime.diffusion.panels.quadrature import integrate
from sojourn.runtime.diffusion.scale_speed.potential import End, Potential, ScaleFromEnd

Stop = Literal["target", "avoid"] | None
"""What ends a passage at a point, if anything does."""
_THIN = 24.0
"""A fall in the potential over one panel that Gauss's rule no longer integrates."""


@dataclass(frozen=True)
class Interval:
    """A part of the range, and what stops the process at its low and its high end."""

    low: float
    high: float
    stops: tuple[Stop, Stop] = (None, None)

    def inside(self, walls: "Interval") -> "Interval":
        """The part between the ends of another, which reflect."""
        stops = (
            self.stops[0] if self.low >= walls.low else None,
            self.stops[1] if self.high <= walls.high else None,
        )
        return Interval(max(self.low, walls.low), min(self.high, walls.high), stops)


class Passage:
    """A diffusion on an interval, until it is stopped or trapped at an end."""

    def __init__(
        self, model: Coefficients, interval: Interval, horizon: float, singular: Collection[float] = ()
    ) -> None:
        self.interval = interval
        self.mesh = Mesh(model, interval.low, interval.high, horizon, singular)
        self.potential = Potential(self.mesh)
        self.ends = self.potential.ends

    def takes(self, side: int) -> bool:
        """Whether the process may finish at this end, or on an endless way towards it."""
        end = self.ends[side]
        return end.traps or (end.attracts and self.interval.stops[side] is not None)

    def outcome(self, side: int) -> Stop:
        """What has happened if it does."""
        return self.interval.stops[side] if self.ends[side].reachable else None

    def hits(self) -> list[int]:
        """The sides at which the process may meet the target, from its start."""
        sides = [side for side in (0, 1) if self.takes(side) and self.outcome(side) == "target"]
        return [] if self.held_at else sides

    @cached_property
    def held_at(self) -> End | None:
        """The end that the process starts at and never leaves, if there is one."""
        start = self.mesh.model.instance.initial[0]
        for side, end in enumerate(self.ends):
            beyond = start > self.mesh.start if side else start < self.mesh.start
            if beyond and not self.potential.is_left(side):
                if start != end.position:
                    raise refusal(
                        self.mesh.model, "the start is too near to an end of the range to tell them apart"
                    )
                return end
        return None

    @cached_property
    def scales(self) -> dict[int, ScaleFromEnd]:
        """The scale measure from each end that takes the process."""
        sides = [side for side in (0, 1) if self.takes(side)]
        return {side: ScaleFromEnd(self.potential, side, self.ends[side].scale) for side in sides}

    def log_chance(self, side: int) -> tuple[float, float]:
        """The logarithm of the chance of finishing at an end, and its error."""
        if len(self.scales) < 2:
            return (0.0 if self.takes(side) else -math.inf), 0.0
        start = self.potential.start
        own, other = (float(self.scales[each].at_edges[start]) for each in (side, 1 - side))
        log_chance = -float(np.logaddexp(0, own - other))
        error = sum(float(scale.edge_errors[start]) for scale in self.scales.values())
        return log_chance, (error + QUADRATURE_ROUNDING) * -math.expm1(log_chance) + EPSILON * (
            2 - log_chance
        )

    def chance(self, side: int) -> tuple[float, float]:
        """The chance of finishing at an end, and its error."""
        log_chance, error = self.log_chance(side)
        chance = math.exp(log_chance)
        return chance, (chance * error + UNDERFLOW if error else 0.0)

    def chances_from(self, side: int, owner: Longs, places: Floats) -> tuple[Floats, Floats]:
        """`log_chance` from other starts: places from -1 to 1 in the potential's panels."""
        if len(self.scales) < 2:
            return np.full(places.shape, self.log_chance(side)[0]), np.zeros(len(owner))
        own, own_error = self.scales[side].at_places(owner, places)
        other, other_error = self.scales[1 - side].at_places(owner, places)
        logs = -np.logaddexp(0, own - other)
        return logs, (own_error + other_error) * -np.expm1(logs.min(axis=1))

    def total(self, reward: Reward) -> Integral:
        """The mean reward until the finish. At least one end must take the process."""
        potential = self.potential
        start = potential.start
        levels, level_errors = potential.levels(start)
        # A boundary layer too thin for floats is taken at its highest value, with a relative error of 1.
        outward_rises = np.where(np.arange(len(levels)) < start, -potential.rises, potential.rises)
        layers = ~potential.panels.divisible & (outward_rises < -_THIN)
        tops = levels + np.maximum(potential.rises, 0)
        level_errors = np.where(layers, level_errors - potential.noise + 1, level_errors)

        def green(panels: Panels) -> tuple[Floats, Floats]:
            """The logarithm of the Green's function: the density of the time spent near each point."""
            owner, places = panels.within(potential.edges)
            logs = potential.log_inverse_variance(owner, places)
            errors = np.zeros(len(panels))
            for side, rows in enumerate((owner < start, owner >= start)):
                if self.takes(side):
                    scale, scale_errors = self.scales[side].at_places(owner[rows], places[rows])
                    factor, error = self.log_chance(side)
                else:
                    scale = levels[owner[rows], None] + potential.rise_at(owner[rows], places[rows])
                    scale_errors = level_errors[owner[rows]]
                    thin = layers[owner[rows]]
                    scale[thin] = tops[owner[rows][thin], None]
                    other = self.scales[1 - side]
                    factor, error = other.at_edges[start], other.edge_errors[start]
                logs[rows] += scale + factor
                errors[rows] = scale_errors + error
            return logs, errors

        return integrate(green, reward, potential.edges, self.mesh.ladders)
