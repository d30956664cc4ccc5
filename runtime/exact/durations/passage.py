"""The cut-offs for a passage, and what they leave out. A passage needs no long run.

A path that passes a cut-off is lost. The chance of that bounds the error of any chance, as in the finite
state projection of Munsky and Khammash (2006). For a moment of order k, a lost path is taken to last as long
as a typical one, and a climb and a descent besides, as in `trips`. The time that paths spend past the
cut-offs is a total of the whole model, for which all levels are solved or probed. In it a level counts as its
height to the power 2 (k - 1), since without a drift it takes the square of the height to come down.

If only passages that end are kept, most lost paths may never do so. The weight of those that do is the whole
model's chance of an end, less that inside the cut-offs. Their lengths have no bound of their own, so the
change since the last round must speak for them.
"""

import copy
import math
from functools import cached_property

from sojourn.compiler.ir.terms import ONE
from sojourn.compiler.markov.following.follow import follow
from sojourn.grammar.base.diagnostics import SojournError
from sojourn.runtime.estimate import Estimate
from sojourn.runtime.exact.chain import TruncatedChain
from sojourn.runtime.exact.durations import levels
from sojourn.runtime.exact.durations.levels import ROUGH, ROUGH_SCALE, Ask
from sojourn.runtime.exact.durations.pace import Pace
from sojourn.runtime.exact.durations.problem import Cut, DurationProblem
from sojourn.runtime.exact.durations.rounds import Risk, Round, fastest_rate, label_of, may_be_infinite, stake
from sojourn.runtime.exact.finite.problem import FiniteProblem
from sojourn.runtime.exact.finite.solver import solve_finite
from sojourn.runtime.exact.unbounded import cuts
from sojourn.runtime.exact.unbounded.growth import DOUBLING
from sojourn.runtime.measures.requests import BoundDuration, BoundTerm, DurationRequest, Request

_SAFETY = 2.0
"""Rates go on growing past the cut-offs, and a lost path's length is only estimated."""
_DIFFERENCE_SHARE = 0.01
"""Of the tolerance, for each of two chances whose difference is wanted."""
_PATIENT_HEIGHT = 2**14
"""If a moment still grows with a cut-off this high, it may be infinite."""
_STILL_RETURNING = 1e-9
"""A share of the paths that is well above the error of the chance of an end."""


class _Exposure:
    """The bounds of this module's docstring."""

    def __init__(
        self, chain: TruncatedChain, bound: BoundDuration, problem: DurationProblem, ask: Ask
    ) -> None:
        self._ask = ask
        self._problem = problem
        self._chain = copy.copy(chain)
        self._bound = bound
        self._target = bound.condition
        self._constants = bound.constants
        self._levels = [levels.Level.of(chain, variable) for variable in chain.cuts]
        self._fastest = fastest_rate(chain.process)
        self._times: dict[int, list[float]] = {}
        self._note = ""

    def risk(self, request: DurationRequest, cut: Cut, typical: float) -> Risk | Estimate:
        """See `Exposure`."""
        if not cut.lost:
            return Risk(is_bound=True)
        if request.order:
            return self._of_a_moment(request, cut.lost, typical)
        if request.kind == "density":
            amount = _SAFETY * cut.lost * self._fastest
            return Risk(amount, amount)
        if self._problem.keeps_endless or request.kind not in ("moment", "above"):
            return Risk(cut.lost, cut.lost, is_bound=True)
        return self._of_a_later_end(cut)

    def _of_a_later_end(self, cut: Cut) -> Risk:
        """For a chance in which a lost path counts only if it ends, at whatever time."""
        allowed = self._problem.tolerance * cut.estimate.value
        if cut.lost <= _DIFFERENCE_SHARE * allowed:
            return Risk(cut.lost, cut.lost, is_bound=True)
        seen, doubt = self._returning
        is_too_fine = seen <= doubt < cut.lost and _SAFETY * (seen + doubt) > allowed
        if is_too_fine and not cut.estimate.earns and self._keeps_its_form:
            # No more paths can be seen to return, so a far tail has only the change to go by.
            return Risk(math.inf, note=self._note)
        returning = min(cut.lost, seen + doubt)
        return Risk(returning, returning, is_bound=True, note=self._note)

    def _of_a_moment(self, request: DurationRequest, lost: float, typical: float) -> Risk | Estimate:
        if self._mean.value == math.inf:
            return self._mean if self._problem.keeps_endless else self._if_it_ends(request, lost, typical)
        plain = self._time_past(0, lost)
        weighted = self._time_past(2 * (request.order - 1), lost)
        if math.inf in weighted:
            raise may_be_infinite(request)
        heights = [level.height for level in self._levels]
        length = typical + 2 * sum(h * time for h, time in zip(heights, plain, strict=True)) / lost
        amount = _SAFETY * lost * stake(request, self._fastest, length) * sum(weighted) / (sum(plain) or 1.0)
        return Risk(amount, amount / max(heights), note=self._note)

    def _if_it_ends(self, request: DurationRequest, lost: float, typical: float) -> Risk:
        returning = min(lost, sum(self._returning))
        if returning > _STILL_RETURNING and max(level.height for level in self._levels) >= _PATIENT_HEIGHT:
            raise may_be_infinite(request)
        return Risk(math.inf, returning * stake(request, self._fastest, typical), note=self._note)

    @cached_property
    def _mean(self) -> Estimate:
        time = Request("total", BoundTerm(ONE, (), self._constants), target=self._target)
        return self._noted(self._ask([time], ROUGH)[0])

    def _time_past(self, power: int, lost: float) -> list[float]:
        """By variable: a bound on the time past its cut-off, with levels weighed by a power of height."""
        if power not in self._times:
            least = ROUGH_SCALE * lost / self._fastest
            requests = [
                Request("total", level.past(power), target=self._target, compared_with=least)
                for level in self._levels
            ]
            self._times[power] = [
                levels.upper_bound(self._noted(each)) for each in self._ask(requests, ROUGH)
            ]
        return self._times[power]

    @cached_property
    def _keeps_its_form(self) -> bool:
        return levels.keeps_its_form(self._chain, self._bound)

    @cached_property
    def _returning(self) -> tuple[float, float]:
        """The chance of passing a cut-off and yet ending, and its error."""
        reach = Request("reach", target=self._target)
        tolerance = _DIFFERENCE_SHARE * self._problem.tolerance
        ((_, inside),) = solve_finite(
            FiniteProblem(self._chain.rewards, tolerance, self._problem.effort), [reach]
        )
        (whole,) = self._ask([reach], tolerance)
        if isinstance(inside, SojournError) or isinstance(whole, SojournError):
            return 1.0, 0.0
        self._noted(whole)
        return float(abs(whole.value - inside.estimate.value)), float(whole.error + inside.estimate.error)

    def _noted(self, answer: Estimate | SojournError) -> Estimate:
        if isinstance(answer, SojournError):
            raise answer
        self._note = self._note or answer.note
        return answer


class PassageCourse:
    """A `Course`. A passage is no larger than the model's own process, so its cut-offs simply double."""

    def __init__(self, chain: TruncatedChain, bound: BoundDuration, ask: Ask) -> None:
        self._chain = chain
        self._bound = bound
        self._ask = ask
        self._pace = Pace(chain)
        self._is_cut_off = False

    def next_round(self, shrink: float) -> Round:
        """See `Course`."""
        chain, bound = self._chain, self._bound
        if self._is_cut_off:
            self._pace.next_floors()
            chain.recut(self._pace.within_reach(self._doubled()))
        elif not self._pace.rounds and chain.space.beyond is not None:
            cuts.pass_thresholds(chain, [Request("reach", target=bound.condition)])
        effort = self._pace.begin()
        followed = follow(chain.process, bound.duration, bound.constants, chain.options.max_states, False)
        problem = DurationProblem(None, followed, bound.duration.keeps_endless, chain.tolerance, effort)
        moves = [followed.graph, *(clock.firing for clock in followed.clocks)]
        self._is_cut_off = bool(followed.start[followed.lost]) or any(
            followed.lost in each.targets for each in moves
        )
        if not self._is_cut_off:
            return self._pace.record(Round(problem, None))
        return self._pace.record(Round(problem, _Exposure(chain, bound, problem, self._ask), label_of(chain)))

    def shows_every_form(self) -> bool:
        """See `Course`. The chance of being lost is a bound, so nothing has to be taken on trust."""
        return False

    def _doubled(self) -> dict[int, int]:
        chain = self._chain
        stride = DOUBLING if len(chain.cuts) == 1 else cuts.stride_together(chain, len(chain.cuts))
        return {v: math.ceil(chain.instance.low[v] + stride * chain.height(v)) for v in chain.cuts}
