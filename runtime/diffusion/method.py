"""The diffusion method: sorts requests, and widens an infinite range until the answers settle."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence

import numpy as np

from sojourn.compiler.arrays import values_at
from sojourn.compiler.diffusion import Coefficients, coefficients_of
from sojourn.compiler.instance import Instance
from sojourn.grammar.diagnostics import SojournError, SolveError
from sojourn.runtime.diffusion.density import Density
from sojourn.runtime.diffusion.domain import Domain, FarEnd, first_reach
from sojourn.runtime.options import Options
from sojourn.runtime.requests import Bound, Estimate, Request, unstable

APPROXIMATION = "the diffusion is an approximation of the model, and the error given is numerical only"
_MOST_WIDENINGS = 40

_Replies = Sequence[Estimate | SojournError]


class DiffusionMethod:
    def __init__(self, instance: Instance, options: Options) -> None:
        self.model, self._tolerance = coefficients_of(instance), options.numerical_tolerance
        span = instance.high[0] - instance.low[0]
        self.states = (
            int(span) + 1 if instance.flat.variables[0].kind == "int" and math.isfinite(span) else None
        )
        self._widest = 0.0

    def estimate(self, requests: list[Request]) -> list[Estimate | SojournError]:
        groups = defaultdict(list)
        for request in requests:
            # Times of one order share a grid; a much shorter one needs a finer grid over a narrower range.
            order = (
                request.kind
                if request.time is None and request.kind in ("steady", "values")
                else request.time and math.frexp(request.time)[1] // 4 + 0.5
            )
            groups[order, request.target, request.avoid, request.start].append(request)
        replies: dict[Request, Estimate | SojournError] = {}
        note = APPROXIMATION if self.model.rates else ""
        for group in groups.values():
            for request, reply in zip(group, self._solve(group), strict=True):
                replies[request] = reply._replace(note=note) if isinstance(reply, Estimate) else reply
        return [replies[request] for request in requests]

    def _solve(self, group: list[Request]) -> _Replies:
        first, bounds = group[0], list({bound: None for request in group for bound in request.bounds()})
        if first.kind == "values":
            domain = Domain.around_start(self.model, max(self._widest, self._reach(bounds)), bounds)
            return [
                Estimate(
                    0.0,
                    0.0,
                    "",
                    values=np.unique(domain.values(r.x, domain.states())) if domain.whole and r.x else None,
                )
                for r in group
            ]
        if first.kind == "steady":
            if failure := instability(self.model):
                return [failure] * len(group)
            return self._widened(bounds, self._reach(bounds), lambda domain: _steady(domain, group))
        from sojourn.runtime.diffusion import grid

        reach = self._reach(bounds)
        if first.time is not None:
            reach = self._spread(max(request.time for request in group), bounds if first.kind != "at" else [])
        return self._widened(bounds, reach, lambda domain: grid.solve(domain, group, self._tolerance))

    def _reach(self, bounds: list[Bound]) -> float:
        instance = self.model.instance
        return first_reach(self.model, bounds) if math.isinf(instance.high[0] - instance.low[0]) else math.inf

    def _spread(self, time: float, bounds: list[Bound]) -> float:
        """About as far as the process gets by a time, or as it ever goes if that is less."""
        instance = self.model.instance
        x = np.clip(instance.initial[0] + np.array([-0.5, 0.5]), instance.low[0], instance.high[0])
        drift, variance = (
            np.nan_to_num(np.abs(values_at(t, instance.constants, x))).max()
            for t in (self.model.drift, self.model.variance)
        )
        reach = float(drift * time + 8 * math.sqrt(variance * time)) or 1.0
        return reach if instability(self.model) else min(reach, 4 * self._reach(bounds))

    def _widened(self, bounds: list[Bound], reach: float, solve: Callable[[Domain], _Replies]) -> _Replies:
        earlier: _Replies = []
        for _ in range(_MOST_WIDENINGS):
            domain = Domain.around_start(self.model, reach, bounds)
            self._widest = max(self._widest, reach)
            replies = solve(domain)
            if domain.complete:
                return replies
            if earlier and all(
                settled := [self._settled(*pair) for pair in zip(replies, earlier, strict=True)]
            ):
                return [reply for reply in settled if reply]
            earlier, reach = replies, 2 * reach
        raise SolveError.at(
            None, "the answer does not settle as the range grows: its tail is too heavy", "bound the range"
        )

    def _settled(
        self, now: Estimate | SojournError, before: Estimate | SojournError
    ) -> Estimate | SojournError | None:
        if isinstance(now, SojournError) or isinstance(before, SojournError):
            return now if isinstance(now, SojournError) else None
        change = abs(now.value - before.value) if now.value != before.value else 0.0
        agreed = change <= self._tolerance * abs(now.value) + now.error + before.error
        return now._replace(error=now.error + change) if agreed else None


def _steady(domain: Domain, requests: list[Request]) -> _Replies:
    density = Density(domain)
    replies: list[Estimate | SojournError] = []
    for request in requests:
        try:
            replies.append(density.estimate(request))
        except SojournError as error:
            replies.append(error)
    return replies


def instability(model: Coefficients) -> SolveError | None:
    instance = model.instance
    for side, limit in ((-1, instance.low[0]), (1, instance.high[0])):
        if math.isinf(limit) and not FarEnd.of(model, side).settles:
            return unstable(instance.flat.variables[0], "has no drift that brings it back")
    return None


def stationary_density(model: Coefficients, reach: float) -> Density:
    """Over a range that holds all the mass, and reaches at least this far from the start."""
    if failure := instability(model):
        raise failure
    reach = max(reach, first_reach(model, []))
    for _ in range(_MOST_WIDENINGS):
        domain = Domain.around_start(model, reach, [])
        density = Density(domain)
        cut = [
            end
            for end, limit in ((domain.low, model.instance.low[0]), (domain.high, model.instance.high[0]))
            if end != limit
        ]
        if density.at(np.array(cut)).max(initial=0) * reach < 1e-15:
            return density
        reach *= 2
    raise SolveError.at(None, "the density's tail is too heavy to be normalised", "bound the range")
