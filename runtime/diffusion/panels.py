"""A diffusion's potential, the integral of 2a/b, on Gauss panels that are halved until it is resolved.

Everything is kept in logarithms, because the potential of a large model spans thousands of orders.
"""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre

from sojourn.compiler.diffusion import Coefficients
from sojourn.compiler.native.types import Flags, Floats, Longs
from sojourn.compiler.resources import TooLarge

ORDER = 12
POINTS, WEIGHTS = legendre.leggauss(ORDER)
TO_SERIES = np.linalg.inv(legendre.legvander(POINTS, ORDER - 1)).T
"""Values at the points, times this, give Legendre coefficients."""
_INTEGRATE = TO_SERIES @ legendre.legval(POINTS, legendre.legint(np.eye(ORDER), lbnd=-1))
_ENDS = TO_SERIES @ legendre.legvander(np.array([-1.0, 1.0]), ORDER - 1).T
_RESOLVED = 1e-9
"""Gauss's rule is exact to twice the degree, so the integral's error is far below the series' last terms."""
_STEEPEST = 3.0
_UNDERFLOW = 760.0
_MOST_PANELS = 3_000_000


@dataclass(frozen=True)
class Panels:
    edges: Floats
    x: Floats
    """The Gauss points: one row for each panel, as in the next three."""
    pull: Floats
    """2a/b."""
    variance: Floats
    potential: Floats
    unresolved: Flags
    """Panels at an end of the range where the variance vanishes."""
    round_off: float

    def log_weights(self) -> Floats:
        return np.log(np.diff(self.edges)[:, None] / 2 * WEIGHTS)

    def log_speed(self) -> Floats:
        """The stationary mass at each point, before scaling."""
        return self.log_weights() + self.potential - np.log(self.variance)


def resolve(model: Coefficients, edges: Floats, jumps: Floats, everywhere: bool = False) -> Panels:
    """`jumps` are the model's breakpoints. Unless `everywhere`, steep parts with no mass are left coarse."""
    label, finest = model.instance.flat.variables[0], 1e-13 * np.abs(edges).max()
    while True:
        half = np.diff(edges)[:, None] / 2
        x = edges[:-1, None] + half * (1 + POINTS)
        drift, variance = model.at(model.drift, x), model.at(model.variance, x)
        model.check_variance(x, variance)
        pull = 2 * drift / variance
        potential, round_off = _potential(
            pull * half, variance, np.isin(edges[1:-1], jumps) & model.continuous
        )
        height = potential - np.log(variance)
        rough = (
            _roughness(variance[:, :1] / variance)
            + _roughness(pull * half) / (1 + np.abs(pull * half).max(axis=1))
            > _RESOLVED
        )
        # A peak may hide between the points of a steep panel, so it counts as high as its slope allows.
        steep = np.abs(pull * half).max(axis=1)
        matters = everywhere | (height.max(axis=1) + steep > height.max() - _UNDERFLOW)
        coarse = rough | (matters & (2 * steep > _STEEPEST))
        tiny = half[:, 0] < np.where(np.abs(x[:, 0]) < finest, 1e-60, 1e-13 * np.abs(x[:, 0]))
        if not (coarse & ~tiny).any():
            break
        pieces = np.where(
            coarse & ~tiny, np.where(edges[:-1] * edges[1:] == 0, 2, np.clip(steep // 4, 2, 16)), 1
        ).astype(int)
        if pieces.sum() > _MOST_PANELS:
            raise TooLarge.at(label.span, f"the diffusion is past the limit of {_MOST_PANELS:,} panels")
        edges = subdivided(edges, pieces)
    stuck = coarse & tiny
    inside = stuck & (
        np.minimum(x[:, 0] - model.instance.low[0], model.instance.high[0] - x[:, 0]) > 1e3 * finest
    )
    model.check_variance(x[inside], np.where(variance < 1e-6 * variance.max(), 0, variance)[inside])
    model.check_events(x[:, [0, -1]])
    return Panels(edges, x, pull, variance, potential, stuck, round_off)


def subdivided(edges: Floats, pieces: Longs) -> Floats:
    """Each interval cut into so many equal pieces."""
    owner = np.repeat(np.arange(len(pieces)), pieces)
    within = np.arange(len(owner)) - (np.cumsum(pieces) - pieces)[owner]
    return np.append(edges[owner] + np.diff(edges)[owner] * within / pieces[owner], edges[-1])


def _roughness(values: Floats) -> Floats:
    result: Floats = np.abs(values @ TO_SERIES[:, -2:]).sum(axis=1)
    return result


def _potential(scaled_pull: Floats, variance: Floats, joined: Flags) -> tuple[Floats, float]:
    rises = scaled_pull @ WEIGHTS
    if joined.any():
        ends = np.abs(variance @ _ENDS)
        rises[:-1] += np.where(joined, np.log(ends[1:, 0] / ends[:-1, 1]), 0)
    # Summing outwards from the peak keeps rounding away from where the mass is.
    peak = int(np.argmax(np.cumsum(rises) - rises))
    starts = np.concatenate([-np.cumsum(rises[:peak][::-1])[::-1], [0], np.cumsum(rises[peak:-1])])
    travelled = np.abs(rises[starts > -_UNDERFLOW]).sum()
    return starts[:, None] + scaled_pull @ _INTEGRATE, 1e-13 + 2e-15 * float(travelled)
