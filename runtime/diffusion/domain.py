"""The finite part of a diffusion's range that is worked on, and rewards over it."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sojourn.compiler.arrays import values_at
from sojourn.compiler.breakpoints import FAR, breakpoints
from sojourn.compiler.diffusion import Coefficients
from sojourn.compiler.native.types import Flags, Floats
from sojourn.compiler.resources import TooLarge
from sojourn.compiler.rewriting import sum_of
from sojourn.compiler.terms import apply
from sojourn.runtime.requests import Bound, Request

_MOST_STATES = 2_500_000


@dataclass(frozen=True)
class Domain:
    model: Coefficients
    low: float
    high: float
    bounds: tuple[Bound, ...]
    """The terms that measures will evaluate."""

    @classmethod
    def around_start(cls, model: Coefficients, reach: float, bounds: Iterable[Bound]) -> "Domain":
        instance = model.instance
        start = instance.initial[0]
        return cls(
            model, max(instance.low[0], start - reach), min(instance.high[0], start + reach), tuple(bounds)
        )

    @property
    def whole(self) -> bool:
        """Whether measures see the nearest whole state rather than x."""
        return self.model.instance.flat.variables[0].kind == "int"

    @property
    def complete(self) -> bool:
        return (self.low, self.high) == (self.model.instance.low[0], self.model.instance.high[0])

    @cached_property
    def jumps(self) -> Floats:
        return breakpoints(
            [self.model.drift, self.model.variance], self.model.instance.constants, self.low, self.high
        )

    def states(self) -> Floats:
        if self.high - self.low > _MOST_STATES:
            raise TooLarge.at(
                None,
                f"the diffusion is past the limit of {_MOST_STATES:,} whole states",
                "declare the state `real`",
            )
        return np.arange(math.ceil(self.low - 0.5), math.floor(self.high + 0.5) + 1.0)

    def marks(self) -> Floats:
        """The ends, and every point between at which the coefficients or a measure may jump."""
        if self.whole:
            inner = [self.states() + 0.5]
        else:
            inner = [breakpoints([bound.term], bound.constants, self.low, self.high) for bound in self.bounds]
        points = np.unique(np.concatenate([[self.low, self.high], self.jumps, *inner]))
        return points[(self.low <= points) & (points <= self.high)]

    def values(self, bound: Bound, x: Floats) -> Floats:
        return self.model.at(bound.term, np.round(x) if self.whole else x, bound.constants)

    def holds(self, bound: Bound | None, x: Floats) -> Flags:
        return self.values(bound, x) != 0 if bound else np.zeros(x.shape, bool)

    def reward(self, request: Request, x: Floats) -> Floats:
        """At the Gauss points of panels that lie between marks."""
        x = np.round(x.mean(axis=1, keepdims=True)) if self.whole else x
        reward = self.values(request.x, x) if request.x else np.ones(x.shape)
        if request.events is not None:
            reward = reward * self.model.at(sum_of([self.model.rates[event] for event in request.events]), x)
        return reward


@dataclass(frozen=True)
class FarEnd:
    """What a diffusion does towards an infinite end of its range."""

    escapes: bool
    """Whether it may never come back."""
    settles: bool
    """Whether it comes back in finite mean time."""

    @classmethod
    def of(cls, model: Coefficients, side: int) -> "FarEnd":
        x = side * np.array([FAR, 2 * FAR])
        drift, variance = (
            values_at(term, model.instance.constants, x) for term in (model.drift, model.variance)
        )
        with np.errstate(all="ignore"):
            # Far out the density goes as x to the power `pull - spread`.
            pull, spread = 2 * drift[0] * x[0] / variance[0], np.log2(variance[1] / variance[0])
        return cls(bool(pull > 1.01), not pull - spread >= -1.01)


def first_reach(model: Coefficients, bounds: Iterable[Bound]) -> float:
    """A distance from the start that takes in every switch of form and every change in the drift's sign."""
    instance = model.instance
    low, high, start = instance.low[0], instance.high[0], instance.initial[0]
    groups = [
        ([apply("abs", model.drift), model.variance], instance.constants),
        *(([b.term], b.constants) for b in bounds),
    ]
    points = np.concatenate(
        [
            [start, low, high],
            *(breakpoints(terms, constants, low, high, steps=False) for terms, constants in groups),
        ]
    )
    farthest = float(np.abs(points[np.abs(points) < FAR / 2] - start).max(initial=0))
    x = np.array([min(start + farthest + 1, high) if high > start else start - 1])
    drift, variance = (
        abs(float(values_at(term, instance.constants, x)[0])) for term in (model.drift, model.variance)
    )
    return 1.5 * farthest + (min(8 * variance / drift, 1000.0) if drift > 0 and variance > 0 else 8.0)
