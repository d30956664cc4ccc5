"""Decides whether the answers to one request, at growing cut-offs and efforts, have settled.

An answer's error has three parts: the solver's own, the change since the round before, and what is at risk in
the levels past the cut-offs. Two rounds that agree know nothing of levels that neither reached, so the last
part comes from probes of those levels. An answer is accepted when each of the last two is within half the
tolerance.
"""

import math

import numpy as np

from sojourn.grammar.base.diagnostics import SojournError, SolveError
from sojourn.grammar.base.refusals import NotCovered, TooLarge
from sojourn.runtime.estimate import Estimate
from sojourn.runtime.exact.chain import TruncatedChain
from sojourn.runtime.exact.finite import traps
from sojourn.runtime.exact.finite.crowding import CROWDED, Crowding
from sojourn.runtime.exact.finite.problem import Truncated
from sojourn.runtime.exact.unbounded import extrapolation, growth, structure
from sojourn.runtime.exact.unbounded.beyond import horizon
from sojourn.runtime.exact.unbounded.beyond.left_out import PROBED, LeftOut
from sojourn.runtime.exact.unbounded.beyond.outlook import Outlook
from sojourn.runtime.exact.unbounded.beyond.survey import Survey
from sojourn.runtime.exact.unbounded.evidence import Evidence
from sojourn.runtime.exact.unbounded.growth import DOUBLING, Growth
from sojourn.runtime.exact.unbounded.history import LOOSEST, History, Round
from sojourn.runtime.measures.requests import Request

_LEAST_ERROR = 1e-280
"""Chances are not followed below this, so no smaller error is asked for."""


class Verdict:
    """Judges one request round by round. Until it gives an answer, its fields say what to change."""

    def __init__(self, chain: TruncatedChain, request: Request) -> None:
        self._chain = chain
        self.request = request
        self.history = History(request)
        self.growth: Growth = {}
        self.restarts = False
        """Whether steps past the cut-offs should lead back to the start from here on."""
        self.extrapolates = False
        """Whether the tail falls like a power, so that the answer needs a whole series of cut-offs."""
        self._best: Estimate | None = None
        """An answer short of the tolerance, to fall back on."""
        self._hidden: dict[int, float] = {}
        self._limit_errors: list[float] = []

    def after(self, solved: Truncated, survey: Survey) -> Estimate | SojournError | None:
        """The final answer, or None to go on."""
        answer = self._judged(solved, survey)
        is_by_probes = answer is not solved.estimate and (
            isinstance(answer, SojournError) or (answer and abs(answer.value) == math.inf)
        )
        if is_by_probes and self._chain.cuts_off_a_race:
            message = "the far levels may matter, and cannot be judged where general clocks race"
            return NotCovered.at(None, message, "bound the range, or use --method simulate")
        return answer

    def _judged(self, solved: Truncated, survey: Survey) -> Estimate | SojournError | None:
        if self.request.kind == "values" or abs(solved.estimate.value) == math.inf:
            return solved.estimate
        chain, history = self._chain, self.history
        evidence = self._record(solved, survey)
        felt = growth.felt_cuts(evidence)
        self.growth = dict.fromkeys(felt, DOUBLING)
        if final := structure.answer_of(evidence):
            return final
        # A finite horizon bounds its own loss and has no tail to cut, so it needs no second opinion.
        stands_alone = self.request.time is not None or not (chain.process.clocks or felt)
        change = 0.0 if stands_alone else history.change()
        at_risk = solved.lost * solved.at_stake
        if self.request.kind in ("reach", "survive") and structure.lost_for_good(evidence):
            at_risk = 0.0
        allowed = max(chain.tolerance / 2 * history.scale, 2 * solved.estimate.error, _LEAST_ERROR)
        if max(change, at_risk * history.share) > allowed and not history.is_long:
            if growth.doubling_falls_short(evidence, at_risk, allowed):
                self.growth = dict.fromkeys(felt, DOUBLING**2)
            return None
        if self._may_be_held_back(evidence.crowding):
            self.restarts = True
            self.growth = dict.fromkeys(chain.cuts, DOUBLING)
            return None
        left = evidence.outlook.left_out()
        if not isinstance(left, LeftOut):
            return left
        self._hidden = left.hidden
        change = self._change_to_come(evidence, left, change, allowed)
        at_risk = ((at_risk if left.comes_back else 0.0) + self._with_descents(left)) * history.share
        return self._weigh(evidence, left, change, at_risk, allowed)

    def best_so_far(self, failure: SojournError) -> Estimate | SojournError:
        """Past a limit, a plainly converging answer is given with its larger error."""
        if self._best:
            return self._best
        if self._hidden and isinstance(failure, TooLarge | NotCovered):
            return self._hidden_from_simulation(failure)
        return failure

    def _hidden_from_simulation(self, failure: SojournError) -> SolveError:
        """Want of room is not the only trouble: runs would never get to the levels that matter either."""
        variable, level = next(iter(self._hidden.items()))
        declared = self._chain.instance.flat.variables[variable]
        reason = f"the model changes near `{declared.label}` = {level:.2g}, which is rarely reached"
        message = f"{failure.diagnostics[0].message}; {reason}"
        return SolveError.at(
            declared.span, message, "bound the range, or use --method exact with more --max-states"
        )

    def _record(self, solved: Truncated, survey: Survey) -> Evidence:
        chain = self._chain
        if self.request.kind == "total" and len(chain.cuts) == 1:
            # A passage is over once it has passed the cut-off, so it passes at most once.
            flows = dict.fromkeys(chain.cuts, solved.lost)
        else:
            flows = survey.flows(solved.crossings())
        crowding = Crowding(chain, solved.occupied)
        self.history.rounds.append(
            Round(
                chain.cuts,
                # These two would keep the whole chain in memory.
                solved._replace(occupied=None, crossings=tuple),
                flows,
                near_cut={v: crowding.near_cut(v) for v in chain.cuts},
                decay={v: crowding.decay(v) for v in chain.cuts},
                piled=crowding.piled(),
            )
        )
        outlook = Outlook(survey, self.request, solved, crowding, chain.tolerance, LOOSEST)
        return Evidence(chain, self.request, self.history, crowding, survey, outlook)

    def _may_be_held_back(self, crowding: Crowding) -> bool:
        """Whether answers draw apart with little time near the cut-offs, as undone steps can make them."""
        chain = self._chain
        if self.restarts or self.request.kind != "steady" or len(chain.cuts) < 2:
            return False
        is_sparse = all(crowding.near_cut(variable) < CROWDED for variable in chain.cuts)
        return self.history.draws_apart() and is_sparse and traps.holds_back(chain.process)

    def _change_to_come(self, evidence: Evidence, left: LeftOut, change: float, allowed: float) -> float:
        """How far the answer may yet move for what happens inside the cut-offs, given its last change.

        A trip can end in another state than it left, and the reward may be far greater on the way down from
        there than on the trip: a long first queue is the likeliest way to a long second one. At worst all the
        time that is disturbed earns the peak reward. Where that is too much, the witness is the change since
        this very cut-off was lower, for the growth of the others says nothing about it.
        """
        history = self.history
        if left.is_complete and self.request.kind == "steady" and not history.solved.lost:
            return 0.0
        if evidence.is_doubtful:
            change = max(change, math.inf if self.request.kind == "total" else 2 * allowed)
        if left.is_complete:
            return change
        peak = history.solved.peak * history.share
        for variable, time in left.disturbed.items():
            witness = history.witness(variable) if evidence.survey.lands_near(variable) else math.inf
            aftermath = min(time * peak, witness)
            change = max(change, aftermath)
            if aftermath > allowed:
                self.growth[variable] = DOUBLING
        return change

    def _with_descents(self, left: LeftOut) -> float:
        """What trips earn. A passage that is cut off also lacks the way down from the end of its trip.

        Under a tail that falls like a power, each level of that way earns up to as much as the trip did.
        """
        if self.request.kind != "total" or self.request.time is not None or left.irregularity == math.inf:
            return left.amount
        return sum(amount * self._chain.height(variable) for variable, amount in left.amounts.items())

    def _weigh(
        self, evidence: Evidence, left: LeftOut, change: float, at_risk: float, allowed: float
    ) -> Estimate | SojournError | None:
        """Accept the answer, or extrapolate it, or aim the cut-offs at what it still lacks."""
        history = self.history
        estimate = history.solved.estimate
        error = estimate.error + change + at_risk
        if change <= allowed and at_risk <= allowed:
            return self._labelled(estimate._replace(error=error), left)
        if error < LOOSEST * history.scale and history.converges():
            self._best = self._labelled(estimate._replace(error=estimate.error + 2 * change + at_risk), left)
        if left.irregularity < math.inf and not isinstance(estimate.value, complex):
            self.extrapolates = True
            self.growth = dict.fromkeys(left.amounts, DOUBLING)
            return self._extrapolated(left, at_risk, allowed)
        refusal = structure.overload(evidence) or self._explosion(evidence.survey)
        refusal = refusal or growth.out_of_reach(self._chain, left)
        if refusal:
            return self.best_so_far(refusal)
        self.growth = growth.aimed(evidence, self.growth, left, at_risk <= allowed, allowed)
        return None

    def _explosion(self, survey: Survey) -> SojournError | None:
        """The refusal of a measure at a time, if higher cut-offs lose as many paths, and probes show why."""
        history = self.history
        if self.request.time and history.is_long and history.solved.lost > history.rounds[-2].solved.lost / 2:
            return horizon.explosion(survey, self.request)
        return None

    def _labelled(self, estimate: Estimate, left: LeftOut) -> Estimate:
        chain = self._chain
        if chain.space.beyond is None:
            return estimate
        declared = chain.instance.flat.variables
        levels = ", ".join(f"{declared[v].label} at {cut:,}" for v, cut in chain.cuts.items())
        note = "; ".join(filter(None, [estimate.note, PROBED if left.is_probed else ""]))
        return estimate._replace(algorithm=f"{estimate.algorithm}, cutting off {levels}", note=note)

    def _extrapolated(self, left: LeftOut, at_risk: float, allowed: float) -> Estimate | None:
        """For a tail that falls like a power, from the latest answers between which the cut-off doubled."""
        (variable,) = left.amounts
        rounds = self.history.rounds
        heights = np.array([each.cuts[variable] for each in rounds]) - self._chain.instance.low[variable]
        first = np.flatnonzero(np.append(True, heights[1:] != 2 * heights[:-1]))[-1]
        limit = extrapolation.limit([each.solved.estimate.value for each in rounds[first:]])
        last = self.history.solved.estimate
        # The probes say how much is left out. A limit that disagrees with them is not to be trusted.
        if limit is None or abs(limit.value - last.value) > at_risk + allowed:
            return None
        error = limit.error + last.error + left.irregularity * left.amount
        estimate = self._labelled(last._replace(value=limit.value, error=error), left)
        estimate = estimate._replace(algorithm=f"{estimate.algorithm}, extrapolated")
        if error < min(LOOSEST * self.history.scale, self._best.error if self._best else math.inf):
            self._best = estimate
        if error <= allowed:
            return estimate
        self._limit_errors.append(error)
        # In the end rounding outweighs what a higher cut-off gains.
        has_stalled = min(self._limit_errors[-2:]) > min(self._limit_errors) or last.error > error / 2
        return self._best if has_stalled else None
