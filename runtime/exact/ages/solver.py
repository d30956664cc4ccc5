"""Answers requests by climbing the ladder of fits, until they meet the tolerance or cost too much."""

import contextlib
import logging
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from sojourn.compiler.ir.terms import ZERO, apply
from sojourn.compiler.markov.connectivity import classes
from sojourn.compiler.markov.graph import Graph
from sojourn.grammar.base import cost
from sojourn.grammar.base.diagnostics import SojournError
from sojourn.grammar.base.machine import blas_threads_for
from sojourn.grammar.base.refusals import NotCovered
from sojourn.runtime.estimate import Estimate
from sojourn.runtime.exact.ages.convergence import Limit, Reading, limit
from sojourn.runtime.exact.ages.durations import Outline
from sojourn.runtime.exact.ages.ladder import Ladder, Rung, is_better_exact
from sojourn.runtime.exact.ages.levels import values_of
from sojourn.runtime.exact.ages.sketch import Sketch
from sojourn.runtime.exact.ages.stage import Stage
from sojourn.runtime.exact.chain import Cuts
from sojourn.runtime.exact.durations.levels import Level
from sojourn.runtime.exact.solver import Exact
from sojourn.runtime.exact.unbounded.repetition import Repeating
from sojourn.runtime.measures.requests import BoundDuration, BoundTerm, DurationRequest, Request
from sojourn.runtime.options import SIMULATION_TOLERANCE, Options

_log = logging.getLogger(__name__)

_ALGORITHM = "matrix-exponential fits"
_NOTE = "the error is the change over the last fits of phases to the general times"
_MOST_SECONDS = 60.0
"""Where the planner sets no limit. Each further digit would cost several times as much again."""
_ENOUGH = ((1e-7, 1.0), (1e-5, 2.0), (1e-3, 4.0))
"""Relative errors, and the seconds after which each is good enough, unless a tolerance was given."""
_CUT_OFF_SHARE = 0.1
"""Of the error that is aimed at, for the levels past the cut-offs."""
_CUT_OFF_ERROR = 1e-8
"""Relative. Rounding hides smaller chances at the cut-offs, so they are not raised for those."""
_FRUITLESS_RUNGS, _WORST_ROUNDING = 3, 1e-6
"""After so many with no lower error, a relative error below this is put down to rounding."""
_HOPELESS_RUNGS, _HOPELESS_SECONDS = 5, 2.5
"""An answer that has not one digit after so many is likely to be 0 or infinite, and is worth only this."""
_MOST_RAISES = 4
"""Of the cut-offs, by half each, beyond those that serve the sketch."""
_MOST_RAISES_FROM_LOW = 11
"""For a duration in a QBD, whose cut-off begins just past its thresholds."""
_FIRST_DIGITS = 1e-2
"""Relative. The coarsest fits are no nearer than this."""
_FAR_TAIL = 1e-5
"""Of the whole moment. A tail below this is often a negligible term of a mean, and no simulation sees it."""
_LIKELY = 1e-3
"""Of the flow into the busiest state: one with more belongs to the bulk of the long run."""
_FLOW_SPREAD = 0.2
"""Relative. A flow that only the misfit lets through changes by more than this over a window."""


@dataclass
class _Series:
    """One request's answers so far."""

    request: Request | DurationRequest
    ladder: Ladder
    readings: list[Reading] = field(default_factory=list)
    misfits: list[list[float]] = field(default_factory=list)
    stages: list[Stage] = field(default_factory=list)
    best: Limit | None = None
    failure: SojournError | None = None
    floor: float = 0.0
    """A value below this needs no digits of its own."""

    def size(self, value: float) -> float:
        """What an error in this value is compared with."""
        return max(abs(value), self.request.compared_with, self.floor)

    def limit(self) -> Limit | None:
        """A far tail on whose first digits the fits disagree may lie past all their phases, unseen."""
        is_even = self.ladder.is_even and not self.request.time
        best = limit(self.readings, self.misfits, is_even)
        if best is None or abs(best.value) >= self.floor or best.error < _FIRST_DIGITS * abs(best.value):
            return best
        unseen = [max(misfits) * self.floor / _FAR_TAIL for misfits in self.misfits]
        readings = [r._replace(lost=r.lost + more) for r, more in zip(self.readings, unseen, strict=True)]
        return limit(readings, self.misfits, is_even)

    @property
    def relative_error(self) -> float:
        """Infinite until the answers converge. A value of 0 counts only if no fit earned anything."""
        if self.best is None:
            return math.inf
        size = self.size(self.best.value)
        if not size:
            return math.inf if self.best.error else 0.0
        return self.best.error / size

    @property
    def is_long_run(self) -> bool:
        """Whether it rests on the stationary vector."""
        request = self.request
        if isinstance(request, DurationRequest):
            return request.duration.duration.is_long_run
        return request.kind == "steady"

    @property
    def has_stalled(self) -> bool:
        """Whether rounding has overtaken what finer fits gain."""
        if self.best is None or self.relative_error > _WORST_ROUNDING:
            return False
        return len(self.readings) - 1 - self.best.last >= _FRUITLESS_RUNGS


class Ages:
    """The `Estimator` for one model."""

    def __init__(self, sketch: Sketch, options: Options) -> None:
        self._sketch = sketch
        self._options = options
        self._left = min(cost.remaining(), _MOST_SECONDS)
        self._spent = 0.0
        self._ladders: dict[tuple[int | None, bool, bool], Ladder] = {}
        self._outlines: dict[BoundDuration, Outline] = {}
        self.states: int | None = None
        """The size of the largest process that was solved."""

    def estimate(self, requests: Sequence[Request | DurationRequest]) -> list[Estimate | SojournError]:
        """One answer for each request, in order."""
        answers: dict[Request | DurationRequest, Estimate | SojournError] = {}
        series = {}
        with blas_threads_for(0), np.errstate(all="ignore"):
            for request in requests:
                try:
                    with self._paying():
                        begun = self._begin(request)
                except SojournError as error:
                    answers[request] = self._sketch.refusal(error.diagnostics[0].message)
                    continue
                if isinstance(begun, Estimate):
                    answers[request] = begun
                else:
                    series[request] = begun
            self._climb(list(series.values()))
            answers |= {request: self._answer(each) for request, each in series.items()}
        return [answers[request] for request in requests]

    @contextlib.contextmanager
    def _paying(self, most: float = math.inf) -> Iterator[None]:
        """Work within what is left. Running out is no reason for the planner to come back with more time."""
        try:
            with cost.allowance(min(self._left, most) - self._spent) as account:
                yield
        except cost.TooCostly as error:
            raise error.refusal() from None
        finally:
            self._spent += account.spent
            cost.charge(min(account.spent, cost.remaining()), "fitting phases")

    def _values(self, request: Request) -> Estimate:
        shape = self._sketch.shape
        if shape is None:
            return self._by_the_sketch(request)[0]
        return Estimate(0.0, 0.0, "", values=values_of(self._sketch.chain.rewards, shape, request))

    def _begin(self, request: Request | DurationRequest) -> _Series | Estimate:
        """Choose the request's ladder, or answer it without one, or decline it."""
        if isinstance(request, DurationRequest):
            return self._begin_on_a_duration(request)
        if request.kind == "values":
            return self._values(request)
        sketch = self._sketch
        exact = self._exact_clock(request)
        sketch.check_jumps(request, exact)
        shape = sketch.shape if request.kind == "steady" else None
        ladder = self._ladder(exact, shape, request.time is not None or bool(request.start))
        if shape is None and sketch.process.space.beyond is not None:
            ladder.recut(self._by_the_sketch(request)[1])
        return _Series(request, ladder)

    def _begin_on_a_duration(self, request: DurationRequest) -> _Series | Estimate:
        bound = request.duration
        outline = self._outlines.get(bound) or self._outline(bound)
        if plain := outline.by_littles_law(request):
            return self._begin(plain._replace(compared_with=request.compared_with))
        outline.check_jumps(request)
        if request.kind == "atoms" or (request.kind == "atom" and request.time):
            return Estimate(0.0, 0.0, _ALGORITHM, values=np.zeros(1))
        exact = self._exact_clock(Request("steady")) if bound.duration.is_long_run else None
        is_timed = request.kind != "moment" and not outline.felt.isdisjoint(self._sketch.sharp)
        ladder = self._ladder(None if exact in outline.felt else exact, None, is_timed)
        ladder.recut(outline.cuts)
        return _Series(request, ladder)

    def _outline(self, bound: BoundDuration) -> Outline:
        """The sketch speaks for the far levels. A QBD has nothing new there, so its cut-off starts low."""
        sketch = self._sketch
        outline = Outline(sketch, bound)
        if sketch.process.space.beyond is not None:
            request = Request("reach", target=bound.condition)
            if bound.duration.is_long_run:
                heights = [Level.of(sketch.chain, variable).term for variable in outline.cuts]
                request = Request("steady", BoundTerm(apply("add", ZERO, *heights), (), bound.constants))
            cuts = self._by_the_sketch(request)[1]
            if sketch.shape is None:
                outline.cuts = {v: max(cut, cuts[v]) for v, cut in outline.cuts.items()}
        self._outlines[bound] = outline
        return outline

    def _ladder(self, exact: int | None, shape: Repeating | None, is_timed: bool) -> Ladder:
        key = (exact, shape is not None, is_timed)
        if key not in self._ladders:
            self._ladders[key] = Ladder(self._sketch, exact, shape, is_timed)
        return self._ladders[key]

    def _exact_clock(self, request: Request) -> int | None:
        """The event whose constant time needs no fit for this request, if there is one."""
        sketch = self._sketch
        events = [] if request.start else sketch.steady_constants()
        if request.time is not None:
            return next(filter(sketch.always_ticks, events), None)
        if events and sketch.process.space.beyond is None and is_better_exact(sketch, events[0]):
            return events[0]
        return None

    def _by_the_sketch(self, request: Request) -> tuple[Estimate, Cuts]:
        """The answer with exponential times, and its cut-offs. Its probes speak for the far levels."""
        exact = Exact(self._sketch.chain.instance, self._sketch.options)
        (answer,) = exact.estimate([request])
        if isinstance(answer, SojournError) or not math.isfinite(answer.value):
            raise NotCovered.at(None, "the levels past the cut-offs may matter")
        return answer, {v: int(exact.space.column(v).max()) for v in self._sketch.instance.unbounded}

    def _climb(self, series: list[_Series]) -> None:
        """The requests take each step together, so that a costly one starves no other."""
        for step in range(max((len(each.ladder.rungs) for each in series), default=0)):
            for each in series:
                is_done = each.has_stalled or each.relative_error <= self._options.numerical_tolerance
                if each.failure or is_done or step >= len(each.ladder.rungs):
                    continue
                rung = each.ladder.rungs[step]
                try:
                    with self._paying(self._worth(each, rung)):
                        self._extend(each, rung)
                except np.linalg.LinAlgError:
                    _log.debug("the fits of degree %d have no solution", rung.degree)
                except SojournError as error:
                    each.failure = error

    def _worth(self, series: _Series, rung: Rung) -> float:
        """The seconds, all told, after which this request is refined no further."""
        if self._options.tolerance or (series.request.kind == "steady" and series.ladder.has_stage(rung)):
            return math.inf
        if series.relative_error > 1 and len(series.readings) >= _HOPELESS_RUNGS:
            return _HOPELESS_SECONDS
        return next((seconds for error, seconds in _ENOUGH if series.relative_error < error), math.inf)

    def _extend(self, series: _Series, rung: Rung) -> None:
        """Add the rung's answer, from cut-offs that are high enough for it."""
        request, ladder = series.request, series.ladder
        while True:
            stage = ladder.stage(rung)
            reading = stage.read(request)
            if not np.isfinite(reading).all():
                raise np.linalg.LinAlgError
            if isinstance(request, DurationRequest) and request.time:
                series.floor = _FAR_TAIL * abs(stage.read(_as_a_whole(request)).value)
            if self._is_high_enough(series, reading):
                break
            ladder.heighten(rung)
        _log.debug("orders %s, %d nodes: %r", dict(rung.orders), stage.process.size, reading)
        self.states = max(self.states or 0, stage.process.size)
        series.readings.append(reading._replace(is_at_a_kink=ladder.is_at_a_kink(rung, request.time)))
        series.misfits.append(ladder.misfits(rung))
        series.stages.append(stage)
        series.best = best = series.limit()
        if best and series.is_long_run and self._sketch.has_bounded_times:
            is_connected = _is_connected(series.stages[best.last - 2 : best.last + 1])
            series.best = best if is_connected else None

    def _is_high_enough(self, series: _Series, reading: Reading) -> bool:
        """For a duration, the cut-offs need only keep up with the fits. A heavy tail allows no more."""
        size = series.size(reading.value)
        allowed = size * max(_CUT_OFF_SHARE * self._options.numerical_tolerance, _CUT_OFF_ERROR)
        most_raises = _MOST_RAISES
        if isinstance(series.request, DurationRequest):
            changes = [abs(reading.value - each.value) for each in series.readings[-2:]]
            allowed = max(allowed, min(max(changes, default=math.inf), _FIRST_DIGITS * size))
            most_raises = _MOST_RAISES_FROM_LOW if self._sketch.shape else _MOST_RAISES
        return reading.lost <= allowed or series.ladder.raises >= most_raises

    def _answer(self, series: _Series) -> Estimate | SojournError:
        """An answer that is worse than a simulation's is left to the simulator."""
        best = series.best
        if best is None or series.relative_error > max(
            SIMULATION_TOLERANCE, self._options.numerical_tolerance
        ):
            reason = "the answers do not settle"
            if series.failure and len(series.readings) < _HOPELESS_RUNGS:
                reason = series.failure.diagnostics[0].message
            return self._sketch.refusal(reason)
        return Estimate(best.value, best.error, _ALGORITHM, _NOTE)


def _as_a_whole(request: DurationRequest) -> DurationRequest:
    """The moment of which a tail is a part. A density is part of none, and stays as it is."""
    return request if request.kind == "density" else request._replace(kind="moment", time=0.0)


def _is_connected(stages: list[Stage]) -> bool:
    """Whether the likely states of each closed class are joined by flows on which these stages agree.

    Bounded times may split the states into parts that fits join by leaks. If those are alike both ways, every
    fit shares the time out in the same wrong way.
    """
    *earlier, flows = (stage.long_run.flows for stage in stages)
    firm = flows > 0
    for each in earlier:
        if each.shape == flows.shape:
            firm = firm.multiply(_FLOW_SPREAD * flows > abs(each - flows))
    traffic = flows.sum(axis=0)
    likely = traffic > _LIKELY * traffic.max()
    parts, wholes = (classes(Graph.from_matrix(1.0 * each)).of_state[likely] for each in (firm, flows != 0))
    return len(np.unique(parts)) == len(np.unique(wholes))
