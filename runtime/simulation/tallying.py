"""Which tally answers a request, and what the runs' sums for it say."""

import math
from collections.abc import Mapping
from typing import NamedTuple, assert_never

import numpy as np

from sojourn.grammar.base.array_types import Floats
from sojourn.runtime.estimate import Estimate
from sojourn.runtime.measures.requests import (
    DensityRequest,
    LengthQuantileRequest,
    LengthRequest,
    LinearRequest,
    QuantileRequest,
    Request,
    SampledRequest,
)
from sojourn.runtime.simulation import intervals
from sojourn.runtime.simulation.kernel.tallies import AT, COUNT, FIRINGS, LENGTH, REACH, TIME_AVERAGE, TOTAL
from sojourn.runtime.simulation.tally import Tally

_WINDOWS = 16
"""Of a density. The narrowest then holds too few lengths to matter in any affordable run."""


def tally_of(request: SampledRequest) -> Tally:
    """A quantile takes the mean's tally, kept as a histogram. A density takes that of its widest window."""
    match request:
        case Request():
            return _tally_of_state(request)
        case QuantileRequest(x, events, time, _, given):
            mean = Request("steady" if time is None else "at", x, events, time=time)
            return tally_of(mean)._replace(histogram=True, given=given)
        case LengthRequest():
            return Tally(LENGTH, time=math.inf if request.time is None else request.time, length=request)
        case LengthQuantileRequest():
            return tally_of(request.of)._replace(histogram=True)
        case DensityRequest():
            return tally_of(windows_of(request)[0])
        case _:
            assert_never(request)


def windows_of(request: DensityRequest) -> list[LengthRequest]:
    """The counts from which a density is estimated, the widest first."""
    duration, at, widest, _ = request
    time = at + widest if duration.duration.keeps_endless else None
    return [LengthRequest(duration, time=time, between=(at, at + widest / 2**i)) for i in range(_WINDOWS)]


def _tally_of_state(request: Request) -> Tally:
    match request.kind:
        case "steady":
            kind = TIME_AVERAGE if request.events is None else FIRINGS
        case "at":
            kind = AT
        case "total":
            kind = TOTAL if request.events is None else COUNT
        case "reach" | "survive":
            kind = REACH
        case "values":
            raise ValueError("runs cannot list all of a term's values: a definition asks them for quantiles")
        case _:
            assert_never(request.kind)
    time = math.inf if request.time is None else float(request.time)
    return Tally(kind, request.x, request.events, request.target, request.avoid, time, request.start)


def tallies_for(request: SampledRequest) -> list[Tally]:
    """The request's own tallies and, if it is over firings in the long run or is a quantile, their number."""
    if isinstance(request, DensityRequest):
        return list(map(tally_of, windows_of(request)))
    if isinstance(request, LengthQuantileRequest):
        return [tally_of(request), tally_of(LengthRequest(request.of.duration, time=request.of.time))]
    tally = tally_of(request)
    return [tally, Tally(FIRINGS, None, tally.events)] if tally.kind == FIRINGS else [tally]


def is_long_run(request: SampledRequest) -> bool:
    """Whether it is answered from long runs, rather than from paths."""
    return tally_of(request).is_long_run


class Tangent(NamedTuple):
    """A smooth function of requests, to first order: all that the delta method needs to know of it."""

    value: float
    slopes: dict[LinearRequest, float]
    bias: float = 0.0
    """A bound on how far the function is from the value that it stands for."""


class Sample(NamedTuple):
    """The sums of independent runs of equal size."""

    group: str
    """Names these runs in an estimate's `spread`."""
    sums: Floats
    """By tally and run."""
    size: float
    """The time, or the number of paths, in one run."""
    positions: Mapping[Tally, int]

    @property
    def sizes(self) -> Floats:
        """By run."""
        return np.full(self.sums.shape[1], self.size)

    @property
    def extent(self) -> float:
        """The time, or the number of paths, in all runs."""
        return float(self.size * self.sums.shape[1])

    def earned(self, request: LinearRequest) -> Floats:
        """By run: the sum of the request's reward. The paths that survive are those that do not reach."""
        sums: Floats = self.sums[self.positions[tally_of(request)]]
        return self.size - sums if _is_opposite(request) else sums

    def mean(self, request: LinearRequest) -> float:
        """The point estimate. It is infinite if a path never ends, and NaN if some do so with each sign."""
        with np.errstate(invalid="ignore"):
            return float(self.earned(request).sum()) / self.extent

    def standard_error(self, request: LinearRequest) -> float:
        """That of `mean`."""
        return intervals.standard_error(self.sizes, self.earned(request))

    def interval(self, tangent: Tangent) -> Estimate:
        """The delta method: run j stands for f + sum_i (df/dr_i) (r_ij - r_i), and their spread is f's."""
        values = np.full(self.sums.shape[1], tangent.value)
        for request, slope in tangent.slopes.items():
            values += slope * (self.earned(request) / self.size - self.mean(request))
        return intervals.mean_of(self.group, values, tangent.value)

    def gradient(self, tangent: Tangent) -> dict[int, float]:
        """By the position of a tally: the derivative of the value by that tally's sum over all runs."""
        gradient: dict[int, float] = {}
        for request, slope in tangent.slopes.items():
            position = self.positions[tally_of(request)]
            sign = -1 if _is_opposite(request) else 1
            gradient[position] = gradient.get(position, 0.0) + sign * slope / self.extent
        return gradient


def _is_opposite(request: LinearRequest) -> bool:
    return isinstance(request, Request) and request.kind == "survive"
