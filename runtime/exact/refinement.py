"""Raises the cut-offs of unbounded variables, and the effort spent on general times, until answers settle."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from sojourn.compiler.resources import NeedsSimulation, TooLarge
from sojourn.grammar import limits
from sojourn.grammar.diagnostics import SojournError, SolveError
from sojourn.runtime.exact import far_levels, geometric
from sojourn.runtime.exact.embedding import Effort
from sojourn.runtime.exact.finite import Finite, Found
from sojourn.runtime.requests import Estimate, Request, significant

if TYPE_CHECKING:
    from sojourn.runtime.exact.method import Exact

_MOST_LEVELS = 24
_MOST_STATES = 4_500_000
"""Cut-offs stop growing here, unless --max-states was raised."""
_UNFELT = 1e-6
_LOOSEST_UNSETTLED, _LOOSEST_INVERTED = 1e-6, 1e-2

_Replies = dict[Request, Estimate | SojournError]


def refine(exact: Exact, requests: list[Request]) -> _Replies:
    settled: _Replies = {}
    history: dict[Request, list[Found]] = {request: [] for request in requests}
    try:
        if exact.space.beyond is not None and requests:
            far_levels.pass_thresholds(exact, [bound for request in requests for bound in request.bounds()])
            settled.update(
                geometric.solve(exact, [request for request in requests if request.kind == "steady"])
            )
        piled_before, steps = False, 0.0
        for level in range(_MOST_LEVELS):
            pending = [request for request in requests if request not in settled]
            if not pending:
                return settled
            # With the same tail twice, two answers would agree whether or not they are right.
            steps = max(2 * steps, far_levels.steps_within_cut(exact, level))
            finite = Finite(exact.rewards, exact.tolerance / 4, Effort(level, steps))
            replies = finite.solve(pending)
            crowding = far_levels.Crowding(exact, finite.occupied)
            for request, reply in replies.items():
                if isinstance(reply, SojournError):
                    settled[request] = _best_so_far(history[request], reply)
                elif request.kind == "steady" and crowding.piled is not None and piled_before:
                    settled[request] = crowding.unstable()
                else:
                    history[request].append(reply._replace(cuts=tuple(exact.cuts.values())))
                    if verdict := _verdict(exact, request, history[request], crowding):
                        settled[request] = verdict
            piled_before = crowding.piled is not None
            if unsettled := [request for request in requests if request not in settled]:
                felt = {
                    v
                    for request in unsettled
                    for v in _felt_cuts(exact, request, history[request][-1], crowding)
                }
                _grow(exact, sorted(felt))
        failure: SolveError = SolveError.at(
            None, "the answer does not settle as the cut-off and the effort grow"
        )
    except (TooLarge, NeedsSimulation) as error:
        failure = error
    return {request: settled.get(request) or _best_so_far(history[request], failure) for request in requests}


def _felt_cuts(exact: Exact, request: Request, found: Found, crowding: far_levels.Crowding) -> list[int]:
    """The variables whose cut-offs are not far beyond mattering to an answer."""
    size = max(abs(found.estimate.value), request.compared_with)
    if found.lost * found.at_stake > _UNFELT * exact.tolerance * size or (
        request.kind == "steady" and not crowding.clear
    ):
        return [
            v
            for v in exact.cuts
            if crowding.near_cut[v] >= 1e-6 * max(crowding.near_cut.values()) or found.lost
        ]
    return [
        v
        for v in exact.cuts
        if request.kind == "steady" and crowding.near_cut[v] > _UNFELT * exact.tolerance * min(1.0, size)
    ]


def _grow(exact: Exact, growing: list[int]) -> None:
    if not growing:
        return
    factor = 2 if len(growing) == 1 else 1.5
    if exact.space.size * factor ** len(growing) > (
        _MOST_STATES if exact.options.max_states == limits.STATES else math.inf
    ):
        names = ", ".join(
            f"`{exact.instance.flat.variables[v].label}` up to {exact.cuts[v]:,}" for v in growing
        )
        message = f"the answer has not settled with {names}, so the model is unstable or very nearly so"
        raise TooLarge.at(None, message, "to go further, raise --max-states")
    low = exact.instance.low
    exact.recut(exact.cuts | {v: int(low[v] + factor * (exact.cuts[v] - low[v])) for v in growing})


def _verdict(
    exact: Exact, request: Request, history: list[Found], crowding: far_levels.Crowding
) -> Estimate | SojournError | None:
    """The final reply, or None to go on."""
    last, now = history[-1], history[-1].estimate
    if request.kind == "values" or now.value == math.inf:
        return now
    # A finite horizon bounds its own loss and has no tail to cut, so it needs no second opinion.
    alone = request.time is not None or not (
        exact.rewards.process.clocks or _felt_cuts(exact, request, last, crowding)
    )
    if len(history) < 2 and not alone:
        return None
    before = last if alone else history[-2]
    size = abs(significant(now.value))
    scale = max(size, request.compared_with)
    allowed = max(exact.tolerance / 2 * scale, 2 * now.error)
    change = abs(significant(now.value - before.estimate.value))
    at_risk = last.lost * last.at_stake * (size / abs(now.value) if now.value else 1)
    steadily_lost = (
        last.lost > 1e-100
        and before.cuts != last.cuts
        and abs(last.lost - before.lost) <= exact.tolerance * last.lost
    )
    if (
        steadily_lost
        and request.time is None
        and abs(last.arrives - before.arrives) <= exact.tolerance * last.arrives
        and crowding.as_far_out
    ):
        # The same share is lost at any cut-off: those paths drift away for ever.
        if request.kind == "steady":
            return crowding.unstable()
        if request.kind == "total":
            return Estimate(math.inf, 0.0, "the chain may drift away for ever")
        at_risk = 0.0
    if change > allowed or at_risk > allowed or (request.kind == "steady" and not crowding.clear):
        return None
    if "inversion" in now.algorithm and now.error > _LOOSEST_INVERTED * scale + 1e-12:
        return NeedsSimulation.at(
            None,
            "the transform cannot be inverted accurately here: the measure is tiny, or jumps at this time",
        )
    cuts = ", ".join(f"{exact.instance.flat.variables[v].label} at {cut:,}" for v, cut in exact.cuts.items())
    algorithm = now.algorithm + (f", cutting off {cuts}" if exact.space.beyond is not None else "")
    return now._replace(error=now.error + change + at_risk, algorithm=algorithm)


def _best_so_far(history: list[Found], failure: SojournError) -> Estimate | SojournError:
    """Past the reach of general clocks, a plainly converging answer is given with its larger error."""
    if isinstance(failure, NeedsSimulation) and len(history) >= 3:
        last = history[-1]
        earlier, latest = np.abs(np.diff([found.estimate.value for found in history[-3:]]))
        error = float(2 * latest + last.estimate.error + last.lost * last.at_stake)
        if latest < earlier / 3 and error < _LOOSEST_UNSETTLED * abs(last.estimate.value):
            return last.estimate._replace(error=error)
    return failure
