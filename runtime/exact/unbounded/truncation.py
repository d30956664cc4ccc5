"""Raises the cut-offs of unbounded variables, and the effort spent on general times, until answers settle.

Closed forms that cut nothing off are tried first. Then each round solves the truncated chain, and a `Verdict`
for each request either accepts the answer or says which cut-offs must grow.
"""

from __future__ import annotations

import logging
import math
from typing import TYPE_CHECKING

from sojourn.grammar.base import cost
from sojourn.grammar.base.diagnostics import SojournError
from sojourn.grammar.base.refusals import NotCovered, TooLarge
from sojourn.runtime.estimate import Estimate
from sojourn.runtime.exact.chain import TruncatedChain
from sojourn.runtime.exact.finite.problem import FiniteProblem
from sojourn.runtime.exact.finite.solver import solve_finite
from sojourn.runtime.exact.regenerative.effort import Effort
from sojourn.runtime.exact.unbounded import cuts, leaps, matrix_geometric
from sojourn.runtime.exact.unbounded.beyond.survey import Survey
from sojourn.runtime.exact.unbounded.forecast import Forecast
from sojourn.runtime.exact.unbounded.verdict import Verdict
from sojourn.runtime.measures.requests import Request

if TYPE_CHECKING:
    from sojourn.runtime.exact.unbounded.long_lives import Plan

_log = logging.getLogger(__name__)

_MOST_ROUNDS = 24
"""A cut-off that doubles this often is past any limit on states."""
_SOLVER_SHARE = 0.25
"""Of the tolerance. The rest is for the change between rounds and for the levels that are left out."""

_Answers = dict[Request, Estimate | SojournError]


class Refinement:
    """Settles requests on a chain, whose cut-offs it moves. What it learns is kept for later requests."""

    def __init__(self, chain: TruncatedChain) -> None:
        self._chain = chain
        self._qbd: matrix_geometric.MatrixGeometric | None = None
        """The matrix-geometric solution, once it has been found."""
        self._has_extrapolated = False

    @property
    def is_matrix_geometric(self) -> bool:
        """Whether long runs are answered with no cut-off."""
        return self._qbd is not None

    def prepare(self, requests: list[Request]) -> None:
        """Go back to the first cut-offs if these requests may need a whole series to extrapolate from."""
        if self._has_extrapolated and any(request.kind != "values" for request in requests):
            self._chain.recut(self._chain.first_cuts)

    def settle(self, requests: list[Request]) -> _Answers:
        """An answer for each request. Once room or time runs out, the open ones get their best so far."""
        chain = self._chain
        has_power_tails = any(each.law.tail_index < math.inf for each in chain.process.clocks)
        if chain.space.beyond is None or chain.cuts_off_a_race or not has_power_tails:
            return self._settle(requests, None)
        from sojourn.runtime.exact.unbounded import long_lives

        return long_lives.settle(chain, requests, self._settle)

    def _settle(self, requests: list[Request], plan: Plan | None) -> _Answers:
        """`plan` is for the times with power tails, if there are any."""
        answers: _Answers = {}
        verdicts = {request: Verdict(self._chain, request) for request in requests}
        failure: SojournError
        try:
            if self._chain.space.beyond is not None and requests:
                answers |= leaps.solve(self._chain, requests)
                answers |= self._by_qbd(_open(verdicts, answers))
                if pending := _open(verdicts, answers):
                    cuts.pass_thresholds(self._chain, pending)
            self._refine(verdicts, answers, plan)
            failure = TooLarge.at(None, "the answer does not settle as the cut-off and the effort grow")
        except (TooLarge, NotCovered) as error:
            failure = error
        except cost.TooCostly as error:
            failure = _too_long(error)
        self._has_extrapolated |= any(verdict.extrapolates for verdict in verdicts.values())
        return {
            request: answers.get(request) or verdicts[request].best_so_far(failure) for request in requests
        }

    def _by_qbd(self, requests: list[Request]) -> _Answers:
        long_runs = [request for request in requests if request.kind == "steady"]
        if self._qbd is None and long_runs:
            solution = matrix_geometric.as_qbd(self._chain)
            if isinstance(solution, SojournError):
                return dict.fromkeys(long_runs, solution)
            self._qbd = solution
        return self._qbd.solve(requests, self._chain.tolerance) if self._qbd else {}

    def _refine(self, verdicts: dict[Request, Verdict], answers: _Answers, plan: Plan | None) -> None:
        """Fill in `answers` round by round, so that those found are kept if a later step is refused."""
        chain = self._chain
        forecast = Forecast(chain)
        steps = 0.0
        for round_number in range(_MOST_ROUNDS):
            pending = _open(verdicts, answers)
            if not pending:
                return
            # With the same tail twice, two answers would agree whether or not they are right.
            steps = max(2 * steps, cuts.steps_within_cut(chain, round_number))
            survey = Survey(chain, pending)
            restarts = any(verdict.restarts for verdict in verdicts.values())
            effort = Effort(round_number, steps, plan.stand_ins(chain) if plan else None)
            problem = FiniteProblem(
                chain.rewards, _SOLVER_SHARE * chain.tolerance, effort, survey.exit_counts, restarts
            )
            growth: dict[int, float] = {}
            for request, solved in solve_finite(problem, pending):
                verdict = verdicts[request]
                if isinstance(solved, SojournError):
                    answers[request] = verdict.best_so_far(solved)
                elif answer := verdict.after(solved, survey) or _if_hopeless(forecast, verdict):
                    answers[request] = answer
                else:
                    for variable, factor in verdict.growth.items():
                        growth[variable] = max(growth.get(variable, 1), factor)
            forecast.begin_round()
            if plan and _open(verdicts, answers):
                growth = plan.growth(chain, growth)
            cuts.grow(chain, growth)


def _open(verdicts: dict[Request, Verdict], answers: _Answers) -> list[Request]:
    return [request for request in verdicts if request not in answers]


def _if_hopeless(forecast: Forecast, verdict: Verdict) -> Estimate | SojournError | None:
    """The last word on a request, if the rounds that it still needs could not be paid for."""
    try:
        forecast.check(verdict.request, verdict.history, verdict.growth)
    except cost.TooCostly as error:
        return verdict.best_so_far(_too_long(error))
    return None


def _too_long(error: cost.TooCostly) -> TooLarge:
    _log.debug("giving up: %s would bring the cost to %.3g s", error.step, error.seconds)
    return error.refusal()
