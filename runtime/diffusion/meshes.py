"""The meshes of one model, and what has been solved on them, kept for all its requests."""

import contextlib
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

from sojourn.compiler.diffusion.coefficients import Coefficients
from sojourn.grammar.base.diagnostics import SolveError
from sojourn.runtime.diffusion.panels.functions import Reward, TermReward, needs_ladder
from sojourn.runtime.diffusion.panels.mesh import refusal
from sojourn.runtime.diffusion.scale_speed.density import LongRun, reward_at_end
from sojourn.runtime.diffusion.scale_speed.moments import Moment
from sojourn.runtime.diffusion.scale_speed.passage import Interval, Passage
from sojourn.runtime.diffusion.scale_speed.regions import Regions
from sojourn.runtime.estimate import Estimate
from sojourn.runtime.measures.requests import BoundTerm

if TYPE_CHECKING:
    from sojourn.runtime.diffusion.transient.inversion import Inverse, Transient
    from sojourn.runtime.diffusion.transient.travel import Travel

HORIZONS = (64.0, 1024.0, 16384.0, 131072.0)
"""How far from the start the steps of a drift or variance are followed, in turn, until the rest is
negligible."""

Sized = tuple[Estimate, float]
"""An estimate, and the size of the terms that it is summed from."""


class Meshes:
    """Passages over parts of the range. All follow the coefficients' steps to the same horizon."""

    def __init__(self, model: Coefficients, tolerance: float) -> None:
        self.model = model
        self.start = model.instance.initial[0]
        self.horizon = HORIZONS[0]
        self.tolerance = tolerance
        self._known_regions: dict[tuple[BoundTerm | None, BoundTerm | None], Regions] = {}
        self._forget_meshes()

    def look_further(self) -> bool:
        """Move to the next horizon, and say so, if there is one and some steps were not followed."""
        if self.horizon == HORIZONS[-1] or not any(each.mesh.has_vague for each in self._passages.values()):
            return False
        self.horizon = HORIZONS[HORIZONS.index(self.horizon) + 1]
        self._forget_meshes()
        return True

    def _forget_meshes(self) -> None:
        self._passages: dict[tuple[Interval, tuple[float, ...]], Passage] = {}
        self._long_runs: dict[Passage, LongRun] = {}
        self._moments: dict[tuple[Passage, tuple[int, ...], int], Moment] = {}
        self._transients: dict[Passage, Transient] = {}
        self._travels: dict[tuple[Passage, float], Travel] = {}

    def passage(self, interval: Interval, reward: Reward | None = None) -> Passage:
        """A reward that is singular at an end needs a ladder there, and so a mesh of its own."""
        if interval.low == interval.high:
            raise refusal(self.model, "a diffusion needs a range of more than one point")
        ends = [(end, side) for side, end in enumerate((interval.low, interval.high)) if math.isfinite(end)]
        singular = tuple(end for end, side in ends if reward and needs_ladder(reward, end, side))
        if reward and reward.rounds:
            # Far enough out, floats have no fractions left to round.
            singular += (-math.inf, math.inf)
        return self.with_ladders(interval, singular)

    def with_ladders(self, interval: Interval, singular: tuple[float, ...]) -> Passage:
        """A passage whose mesh has ladders at these ends, whatever the coefficients do there."""
        if (interval, singular) not in self._passages:
            self._passages[interval, singular] = Passage(self.model, interval, self.horizon, singular)
        return self._passages[interval, singular]

    def regions(self, target: BoundTerm | None, avoid: BoundTerm | None) -> Regions:
        """Those in which the conditions hold."""
        if (target, avoid) not in self._known_regions:
            conditions = [
                TermReward(self.model, each.term, each.constants) if each else None
                for each in (target, avoid)
            ]
            self._known_regions[target, avoid] = Regions(self.model, *conditions)
        return self._known_regions[target, avoid]

    def long_run(self, passage: Passage) -> LongRun:
        """That of a passage over the whole range."""
        if passage not in self._long_runs:
            self._long_runs[passage] = LongRun(passage)
        return self._long_runs[passage]

    def moment(self, passage: Passage, sides: tuple[int, ...], order: int) -> Moment:
        """The points of a tail all ask for the same one."""
        if (passage, sides, order) not in self._moments:
            self._moments[passage, sides, order] = Moment(passage, sides, order)
        return self._moments[passage, sides, order]

    def timed(
        self,
        passage: Passage,
        reward: Reward | None,
        time: float,
        integrations: int = 0,
        ends: list[float] | None = None,
        beside: float = 0.0,
    ) -> Sized:
        """The mean reward at a time, or its integral. `ends` are the rewards after absorption at each end.

        With -1 `integrations`, it is the mean's slope in time.
        """
        from sojourn.runtime.diffusion.transient.survey import Quantity

        if passage.held_at and reward:
            there = reward_at_end(passage, passage.ends.index(passage.held_at), reward)
            return known(there * time**integrations)
        transient = self._transient(passage)
        parts = []
        if reward and integrations:
            parts.append((1.0, transient.invert(Quantity(reward, integrations=integrations), time)))
        elif reward:
            parts.append((1.0, self._at_time(passage, reward, time, beside)))
        for side, weight in _absorbed_rewards(passage, reward, ends):
            if weight:
                parts.append((weight, transient.invert(Quantity(None, side, integrations + 1), time, beside)))
        value = sum(weight * part.value for weight, part in parts)
        error = sum(abs(weight) * part.error for weight, part in parts)
        size = sum(abs(weight) * part.size for weight, part in parts)
        return Estimate(value, error, "backward equation by Laplace transform", earns=error > 0), size

    def _transient(self, passage: Passage) -> "Transient":
        from sojourn.runtime.diffusion.transient.inversion import Transient

        if passage not in self._transients:
            self._transients[passage] = Transient(passage, self.tolerance)
        return self._transients[passage]

    def _at_time(self, passage: Passage, reward: Reward, time: float, beside: float) -> "Inverse":
        """The mean reward inside the interval, without the part of the range that the mass has left."""
        from sojourn.runtime.diffusion.transient.survey import Quantity
        from sojourn.runtime.diffusion.transient.travel import Travel

        if (passage, time) not in self._travels:
            self._travels[passage, time] = Travel(passage, time)
        travel = self._travels[passage, time]
        ahead, left_out = travel.ahead(reward)
        inverse = self._transient(passage).invert(Quantity(ahead), time, beside).widened(left_out)
        is_inaccurate = inverse.error > self.tolerance * max(abs(inverse.value), beside)
        overtaken = travel.overtaken(reward) if is_inaccurate else None
        if overtaken:
            shorter, left_out = overtaken
            with contextlib.suppress(SolveError):
                transient = self._transient(self.passage(shorter, reward))
                again = transient.invert(Quantity(reward), time, beside, decayed=True).widened(left_out)
                inverse = min(inverse, again, key=lambda each: each.error)
        return inverse


def known(value: float, algorithm: str = "initial state") -> Sized:
    """A value that has no error."""
    return Estimate(value, 0.0, algorithm), abs(value)


def _absorbed_rewards(
    passage: Passage, reward: Reward | None, ends: list[float] | None
) -> Iterator[tuple[int, float]]:
    """Each side that can absorb the process, and the reward from then on. `ends` overrides the latter."""
    for side in (0, 1):
        if not (passage.takes(side) and passage.ends[side].reachable):
            continue
        if ends:
            yield side, ends[side]
        elif reward and not passage.interval.stops[side]:
            yield side, reward_at_end(passage, side, reward)
