"""The law of a diffusion's passage T: its atom at 0, its density, its moments, and those of its excess.

By the Markov property, E[(T - t)^k; T > t] is the mean at the time t of the kth moment from where the process
then is. So it is a reward at a time, and a far tail keeps its digits.
"""

import math
from typing import assert_never

import numpy as np

from sojourn.grammar.base.diagnostics import SolveError
from sojourn.grammar.base.refusals import NotCovered
from sojourn.runtime.diffusion.meshes import Meshes, Sized, known
from sojourn.runtime.diffusion.panels.integral import EXTRAPOLATED, Integral
from sojourn.runtime.diffusion.panels.mesh import refusal
from sojourn.runtime.diffusion.scale_speed.moments import Moment
from sojourn.runtime.diffusion.scale_speed.passage import Interval, Passage
from sojourn.runtime.estimate import Estimate
from sojourn.runtime.measures.requests import DurationRequest

_BY_CUMULANTS = "cumulants from the scale and speed densities"


def of_duration(meshes: Meshes, request: DurationRequest, walls: Interval) -> Sized:
    """For the process that is reflected at the walls."""
    _check_covered(meshes, request)
    regions = meshes.regions(request.duration.condition, None)
    interval = regions.around(meshes.start).inside(walls)
    if request.kind == "atoms":
        return Estimate(0.0, 0.0, "", values=np.zeros(1)), 0.0
    if regions.stop_at_start(interval):
        return known(float(_holds_for_zero(request)))
    if request.kind == "atom" or (request.kind in ("below", "density") and request.time == 0):
        return known(0.0)
    if "target" not in interval.stops:
        return known(_if_endless(request))
    passage = meshes.passage(interval)
    regions.check_ends(passage)
    if not passage.hits():
        return known(_if_endless(request), "Feller's test")
    match request.kind:
        case "below":
            return meshes.timed(passage, None, request.time, 0, _at_hits(passage), request.compared_with)
        case "density":
            return _density(meshes, passage, request.time)
        case "moment" | "above":
            return _excess(meshes, passage, request)
        case _:
            assert_never(request.kind)


def _check_covered(meshes: Meshes, request: DurationRequest) -> None:
    duration = request.duration.duration
    if duration.kind == "stay":
        message = "a diffusion has no single jobs, so it has no `stay`"
        advice = "for the time until a level is reached, use `passage`"
    elif duration.kind == "spell":
        message = "a diffusion has no `spell`: it crosses a border endlessly often whenever it touches it"
        advice = "use `passage`, from a start inside the region"
    elif duration.ended_by is not None:
        message = "a diffusion has no single firings, so no event ends its passage"
        advice = "leave out `ended_by`"
    else:
        return
    raise NotCovered.at(duration.span, message, meshes.model.way_out(advice, "exact or --method simulate"))


def _holds_for_zero(request: DurationRequest) -> bool:
    """Whether the answer is 1 for a passage that is over at the start. If not, it is 0."""
    if request.kind == "moment":
        return request.order == 0
    if request.kind == "atom":
        return request.time == 0
    return request.kind == "below" and request.time > 0


def _if_endless(request: DurationRequest) -> float:
    """The answer for a passage that never ends."""
    if request.kind in ("moment", "above") and request.duration.duration.keeps_endless:
        return math.inf if request.order else 1.0
    return 0.0


def _at_hits(passage: Passage) -> list[float]:
    return [float(side in passage.hits()) for side in (0, 1)]


def _density(meshes: Meshes, passage: Passage, time: float) -> Sized:
    """The slope of P(T <= t), or else that of P(t < T < inf), negated.

    In a power tail, the first is what is left when the paths that ended early have cancelled.
    """
    early = meshes.timed(passage, None, time, -1, _at_hits(passage))
    if early[0].error <= meshes.tolerance * early[0].value:
        return early
    try:
        to_come = meshes.moment(passage, tuple(passage.hits()), 0)
        slope, size = meshes.timed(passage, to_come, time, -1, [0.0, 0.0])
    except SolveError:
        return early
    return (slope._replace(value=-slope.value), size) if slope.error < early[0].error else early


def _excess(meshes: Meshes, passage: Passage, request: DurationRequest) -> Sized:
    """E[(T - t)^k; T > t], which is a moment if t is 0."""
    hits = passage.hits()
    takers = [side for side in (0, 1) if passage.takes(side)]
    if_lost = _if_endless(request) if hits != takers else 0.0
    if if_lost == math.inf:
        return known(math.inf, "Feller's test")
    moment = _moment(meshes, passage, takers if if_lost else hits, request.order)
    if not moment.is_finite:
        return Estimate(math.inf, 0.0, _BY_CUMULANTS, EXTRAPOLATED), math.inf
    if request.kind == "above" and request.time:
        ends = [0.0 if side in hits else if_lost for side in (0, 1)]
        return meshes.timed(passage, moment, request.time, ends=ends, beside=request.compared_with)
    log_size, error = moment.from_start()
    whole = Integral(log_size, 1.0, error, np.empty(0), np.empty(0))
    note = EXTRAPOLATED if moment.rests_on_trend else ""
    return Estimate(whole.value, whole.error, _BY_CUMULANTS, note, earns=True), whole.size


def _moment(meshes: Meshes, passage: Passage, sides: list[int], order: int) -> Moment:
    """Between two targets, the chance of each vanishes at the other, so both need a ladder."""
    interval = passage.interval
    if order and len(sides) == 2:
        passage = meshes.with_ladders(interval, (interval.low, interval.high))
    is_off_mesh = passage.mesh.start != meshes.start and meshes.start not in (interval.low, interval.high)
    if is_off_mesh or (order and len(sides) == 2 and None in passage.mesh.ladders):
        raise refusal(meshes.model, "the start is too near to an end of this passage to tell them apart")
    return meshes.moment(passage, tuple(sides), order)
