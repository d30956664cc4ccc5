"""Settles the requests on one duration, in rounds of growing cut-offs and effort.

An answer's error has three parts: the law's own, what is at risk past the cut-offs, and under general clocks
the change since the round before. A risk that is only estimated is put to a test: that of the round before
must cover the change since then. If it does not, the change is added. Where the risk falls fast and the model
keeps its form past the cut-offs, the change can also stand for all but the direct part of the risk.
"""

import math
from typing import NamedTuple

from sojourn.grammar.base import cost
from sojourn.grammar.base.diagnostics import SojournError
from sojourn.grammar.base.refusals import NotCovered, TooLarge
from sojourn.runtime.estimate import Estimate
from sojourn.runtime.exact.durations.rounds import Course, Risk, Round
from sojourn.runtime.measures.requests import DurationRequest

_MOST_ROUNDS = 24
"""A cut-off that doubles this often is past any limit on states."""
_LOOSEST = 1e-4
"""The relative error past which an answer that has not settled is left to a simulation."""
_LOOSENED = ((0.2, 1e-8), (0.6, 1e-6))
"""The relative error that will do, once this share of the allowance is spent. A round costs about as much as
all before it, and a quantile's search as much again."""
_LEAST_ERROR = 1e-280
"""As a share of the weight of all durations. Chances are not followed below this."""
_AIM = 0.02
"""Cut-offs are aimed at this share of the error that is allowed, since a risk grows with their height."""
_BOLDEST = 3
"""While an answer is below its risk its size is unknown, so the risk shrinks by at most this power."""
_FALLING = 4.0
"""If the direct risk falls by this factor between two rounds, what is left is less than the change."""

Answers = dict[DurationRequest, Estimate | SojournError]


class _Weighed(NamedTuple):
    """One round's answer to a request."""

    estimate: Estimate
    risk: Risk
    unit: float
    """About what the answer would be if every duration counted in it."""


class _Judged(NamedTuple):
    """An answer with its whole error."""

    estimate: Estimate
    shrink: float | None = None
    """None if the answer is final. Otherwise, the factor by which the risk should fall."""
    is_usable: bool = True
    """Whether it is worth giving if no further round can be had."""


class Settler:
    """The last two rounds of one duration, which serve later calls until those ask for more."""

    def __init__(self, course: Course, tolerance: float) -> None:
        self._course = course
        self._tolerance = tolerance
        self._rounds: list[Round] = []
        self._failure: SojournError | None = None
        """Why no further round can be had."""
        self.states = 0

    def settle(self, requests: list[DurationRequest]) -> Answers:
        """An answer for each request. Once room or time runs out, the open ones get their best so far."""
        answers: Answers = {}
        best: dict[DurationRequest, Estimate] = {}
        pending = requests
        shrink = 1.0
        failure: SojournError = TooLarge.at(
            None, "the answer does not settle as the cut-off and the effort grow"
        )
        try:
            for attempt in range(_MOST_ROUNDS):
                if attempt or not self._rounds:
                    self._advance(shrink)
                shrink = self._review(pending, answers, best)
                pending = [request for request in pending if request not in answers]
                if not pending:
                    break
        except (TooLarge, NotCovered) as error:
            failure = error
        except cost.TooCostly as error:
            failure = error.refusal()
        except SojournError as error:
            failure = error
            best.clear()
        return {request: answers.get(request) or best.get(request) or failure for request in requests}

    def _advance(self, shrink: float) -> None:
        if self._failure:
            raise self._failure
        try:
            latest = self._course.next_round(shrink)
        except SojournError as error:
            self._failure = error
            raise
        self._rounds = [*self._rounds[-1:], latest]
        self.states = max(self.states, latest.problem.followed.live)

    def _review(
        self, requests: list[DurationRequest], answers: Answers, best: dict[DurationRequest, Estimate]
    ) -> float:
        """Sort the present answers into final and usable ones. Returns the shrink that the others want."""
        for each in self._rounds:
            is_refined = each.exposure is not None or each.has_clocks
            moments = [_moment(r, order) for r in requests for order in (0, r.order)] if is_refined else []
            each.solve([*moments, *requests])
        shrink = 1.0
        for request in requests:
            try:
                judged = self._judged(request)
            except SojournError as error:
                is_a_limit = isinstance(error, TooLarge | NotCovered)
                answers[request] = best[request] if is_a_limit and request in best else error
                continue
            if judged.shrink is None:
                answers[request] = judged.estimate
                continue
            shrink = min(shrink, judged.shrink)
            if judged.is_usable and (request not in best or judged.estimate.error < best[request].error):
                best[request] = judged.estimate
        return shrink

    def _judged(self, request: DurationRequest) -> _Judged:
        last = self._rounds[-1]
        if request.kind == "atoms" or not (last.exposure or last.has_clocks):
            return _Judged(last.cut(request).estimate)
        now = _weighed(last, request)
        estimate, risk = now.estimate, now.risk
        if estimate.value == math.inf or self._is_surely_zero(request, now):
            return _Judged(estimate)
        left_out = self._left_out(request, now)
        scale = max(abs(estimate.value), request.compared_with, self._scale_of_zero(request, now))
        allowed = max(self._wanted() / 2 * scale, 2 * estimate.error, _LEAST_ERROR * (now.unit or 1.0))
        whole = estimate._replace(
            error=estimate.error + left_out,
            algorithm=estimate.algorithm + last.label,
            note=estimate.note or risk.note,
        )
        if left_out <= allowed:
            return _Judged(whole)
        shrink = 1.0
        if risk.amount > allowed / 2:
            shrink = _AIM * allowed / risk.amount
            if risk.amount > scale:
                shrink = max(shrink, min(risk.amount / (now.unit or 1.0), _LOOSEST) ** _BOLDEST)
        # While moments stand in for the tail of a time, two rounds can agree that a far tail is nothing.
        negligible = 0.0 if last.has_long_times else self._tolerance * now.unit
        return _Judged(whole, shrink, whole.error <= max(_LOOSEST * scale, negligible))

    def _wanted(self) -> float:
        """The tolerance. It is loosened as the allowance runs out, to leave some for later requests."""
        spent = cost.spent() / (cost.spent() + cost.remaining() or 1.0)
        return max([self._tolerance, *(loose for share, loose in _LOOSENED if spent > share)])

    def _scale_of_zero(self, request: DurationRequest, now: _Weighed) -> float:
        """Where stays or spells last past the request's time and none ends there, no digits are to be had."""
        last = self._rounds[-1]
        if now.estimate.value or now.estimate.earns or last.problem.process is None:
            return 0.0
        if request.kind in ("atom", "below"):
            return self._tolerance * now.unit
        if request.kind != "density" or not request.time:
            return 0.0
        later = request._replace(kind="above", compared_with=now.unit)
        last.solve([later])
        return float(self._tolerance * last.cut(later).estimate.value / request.time)

    def _is_surely_zero(self, request: DurationRequest, now: _Weighed) -> bool:
        last = self._rounds[-1]
        if now.estimate.value or now.estimate.error:
            return False
        # Under a general clock or in slots, it may take a higher level to last until the request's time.
        is_by_search = not (request.time and (last.has_clocks or request.duration.duration.in_slots))
        return (request.kind == "below" and not request.time) or (is_by_search and self._shows_every_form())

    def _shows_every_form(self) -> bool:
        last = self._rounds[-1]
        if last.shows_every_form is None:
            last.shows_every_form = self._course.shows_every_form()
        return last.shows_every_form

    def _left_out(self, request: DurationRequest, now: _Weighed) -> float:
        """What the cut-offs and the effort add to the error. It is infinite until they have been tested."""
        has_clocks = self._rounds[-1].has_clocks
        if now.risk.is_bound and not has_clocks:
            return now.risk.amount
        if len(self._rounds) < 2:
            return math.inf
        before = _weighed(self._rounds[-2], request)
        change = abs(now.estimate.value - before.estimate.value)
        is_covered = change <= before.risk.amount + before.estimate.error + now.estimate.error
        by_risk = now.risk.amount + (0.0 if is_covered and not has_clocks else change)
        by_change = change + now.risk.direct
        if by_change >= by_risk or change > _LOOSEST * abs(now.estimate.value):
            return float(by_risk)
        is_falling = _FALLING * now.risk.direct <= before.risk.direct
        has_witness = now.risk.amount == math.inf or (is_falling and self._shows_every_form())
        return float(by_change if has_witness else by_risk)


def _moment(request: DurationRequest, order: int) -> DurationRequest:
    return DurationRequest("moment", request.duration, order=order)


def _weighed(solved: Round, request: DurationRequest) -> _Weighed:
    cut = solved.cut(request)
    weight = float(solved.cut(_moment(request, 0)).estimate.value)
    moment = float(solved.cut(_moment(request, request.order)).estimate.value)
    if solved.exposure is None or cut.estimate.value == math.inf:
        return _Weighed(cut.estimate, Risk(is_bound=True), moment)
    typical = (moment / weight) ** (1 / request.order) if request.order and weight else 0.0
    risk = solved.exposure.risk(request, cut, typical)
    return (
        _Weighed(risk, Risk(), moment) if isinstance(risk, Estimate) else _Weighed(cut.estimate, risk, moment)
    )
