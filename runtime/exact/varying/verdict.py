"""Decides whether an answer is within the tolerance, or else how the cut-offs and the accuracy should change.

An answer's error is the integrator's, and each loss past a cut-off times what is at stake there.
"""

import math
from dataclasses import dataclass, field

from sojourn.grammar.base.diagnostics import SojournError, SolveError
from sojourn.grammar.base.refusals import NotCovered, TooLarge
from sojourn.runtime.estimate import Estimate
from sojourn.runtime.exact.chain import Cuts
from sojourn.runtime.exact.unbounded.beyond.left_out import PROBED
from sojourn.runtime.exact.unbounded.history import LOOSEST
from sojourn.runtime.exact.varying.far_levels import FarLevels
from sojourn.runtime.exact.varying.left_out import Appraisal, Stakes, as_it_is_read
from sojourn.runtime.exact.varying.questions import Question, Solved
from sojourn.runtime.exact.varying.route import Route

FINEST = 1e-280
"""Chances are not followed below this, so no smaller error is asked for."""
_LEAST_ERROR = 1e-260
"""That, times room for what is at stake."""
_MARGIN = 0.01
"""The absolute accuracy is lowered this much further than an error that is in step with it would need."""
_IMPROVING = 0.5
"""An error that a finer accuracy does not lower to this share is rounding."""
_CLEARLY_ROUNDING = 100
"""So is one that is this many times what the absolute accuracy explains, as when a reward's signs cancel."""
_SHORTEST_STRIDE, _DOUBLING, _LONGEST_STRIDE = 1.2, 2.0, 4.0
"""The factors by which a range grows. The last is taken only where it is plainly needed, or cheap."""
_CHEAP_STATES = 200
"""A chain with four times as many costs little more to integrate."""
_PLAINLY_FALLING = 1e-2
"""A loss that fell to this share as the cut-off grew shows the decay of the tail."""
_STEADY = 0.5
"""A loss that kept this share of itself may never fall."""
_PAST_A_REGIME = 16
"""Levels by which a cut-off clears one, so that the model's new form shows inside it."""


@dataclass
class Wishes:
    """What the open questions want of the next round."""

    absolute: float
    strides: dict[int, float] = field(default_factory=dict)
    """By variable: the factor by which its range is to grow."""

    def stretch(self, variable: int, stride: float) -> None:
        """Keep the longest stride that is asked for."""
        self.strides[variable] = max(self.strides.get(variable, 1.0), stride)


class Verdict:
    """Judges one question round by round."""

    def __init__(self, question: Question, tolerance: float) -> None:
        self._question = question
        self._tolerance = tolerance
        self._earlier: tuple[Cuts, Solved] | None = None
        """The last answer at lower cut-offs."""
        self._latest: tuple[Cuts, Solved] | None = None
        self._last_error = math.inf
        """At the present cut-offs, with a coarser accuracy."""
        self._best: Estimate | None = None
        self._hidden: dict[str, float] = {}

    def after(
        self, route: Route, far: FarLevels, solved: Solved, absolute: float, wishes: Wishes
    ) -> Estimate | None:
        """The final answer, or None with the wishes raised. `absolute` is the accuracy of this round."""
        if self._latest and self._latest[0] != route.cuts:
            self._earlier = self._latest
            self._last_error = math.inf
        self._latest = route.cuts, solved
        estimate = solved.estimate
        if math.isinf(estimate.value):
            return estimate
        scale = max(abs(estimate.value), self._question.compared_with)
        allowed = max(self._tolerance / 2 * scale, _LEAST_ERROR)
        blur = estimate.error
        if blur > allowed and blur > _CLEARLY_ROUNDING * absolute * self._magnification(route, far, solved):
            allowed = 2 * blur
        if solved.lost or solved.flows:
            appraisal = Appraisal(route, far, self._question, solved, self._decays(route.cuts, solved))
            stakes = self._stakes(appraisal, solved, allowed)
            if isinstance(stakes, Estimate):
                return stakes
            estimate = self._with_losses(route, solved, stakes)
            blur += _at_risk(solved, stakes, 1)
            if self._grows(route, solved, stakes, allowed, wishes):
                if estimate.error < LOOSEST * scale and not stakes.needed:
                    self._best = estimate
                return None
        # Finer chances follow a passage for longer, so a reward that grows may raise the error at first.
        is_worse = _IMPROVING * estimate.error > self._last_error
        is_rounding = _IMPROVING * self._last_error < estimate.error < math.inf and not is_worse
        self._last_error = estimate.error
        if blur <= allowed or is_rounding or absolute <= FINEST:
            if not estimate.error < math.inf:
                raise NotCovered.at(None, "the levels past the cut-offs may matter, however rare they are")
            return estimate
        is_resolved = scale > solved.estimate.error and blur < math.inf and not is_worse
        finer = absolute * _MARGIN * allowed / blur if is_resolved else absolute**2
        wishes.absolute = max(min(wishes.absolute, finer), FINEST)
        if estimate.error < LOOSEST * scale:
            self._best = estimate
        return None

    def best_so_far(self, failure: SojournError) -> Estimate | SojournError:
        """Past a limit, an answer that is nearly there is given with its larger error."""
        if self._best:
            return self._best
        if not (self._hidden and isinstance(failure, TooLarge | NotCovered)):
            return failure
        label, level = next(iter(self._hidden.items()))
        message = (
            f"{failure.diagnostics[0].message}; the model changes near `{label}` = {level:.2g}, "
            "which is rarely reached"
        )
        return SolveError.at(None, message, "bound the range, or use --method exact with more --max-states")

    def _magnification(self, route: Route, far: FarLevels, solved: Solved) -> float:
        """About the most by which the error multiplies the absolute accuracy; infinite if that is unknown."""
        question = self._question
        if question.part == "ever":
            return math.inf
        time = question.time or 0.0
        periods = 1 + (time + solved.memory) / (solved.window.end or 1.0)
        read = as_it_is_read(route, question)
        span = 1.0 if question.part in ("rate", "steady") else time
        return max(far.peak(read or question.tally) * span, 1.0) * periods

    def _stakes(self, appraisal: Appraisal, solved: Solved, allowed: float) -> Stakes | Estimate:
        question = self._question
        lost = _total(solved)
        if self._earlier is None or not lost > _STEADY * _total(self._earlier[1]) > 0:
            return appraisal.stakes()
        if question.has_horizon:
            appraisal.check_for_explosion()
        if question.part != "ever" or not appraisal.is_lost_for_good():
            return appraisal.stakes()
        if question.must_hit:
            return appraisal.drifted_away()
        # The chance of coming back from a cut-off falls with its height, so the last gain bounds the rest.
        change = abs(solved.estimate.value - self._earlier[1].estimate.value)
        is_steady = abs(lost - _total(self._earlier[1])) <= self._tolerance * lost
        stake = 2 * change / lost if is_steady else math.inf
        return Stakes(dict.fromkeys(solved.lost, stake), is_probed=True)

    def _decays(self, cuts: Cuts, solved: Solved) -> dict[int, float]:
        """By variable: the rate at which its loss fell with its cut-off, if it plainly did."""
        if self._earlier is None:
            return {}
        lower, earlier = self._earlier
        decays = {}
        for variable, cut in cuts.items():
            now, then = (_loss(each, variable) for each in (solved, earlier))
            if cut > lower[variable] and now < _PLAINLY_FALLING * then:
                decays[variable] = math.log(then / max(now, FINEST)) / (cut - lower[variable])
        return decays

    def _with_losses(self, route: Route, solved: Solved, stakes: Stakes) -> Estimate:
        estimate = solved.estimate
        declared = route.process.instance.flat.variables
        levels = ", ".join(f"{declared[v].label} at {cut:,}" for v, cut in route.cuts.items())
        return estimate._replace(
            error=estimate.error + _at_risk(solved, stakes, 0) + _at_risk(solved, stakes, 1),
            algorithm=f"{estimate.algorithm}, cutting off {levels}",
            note="; ".join(filter(None, [estimate.note, PROBED if stakes.is_probed else ""])),
        )

    def _grows(self, route: Route, solved: Solved, stakes: Stakes, allowed: float, wishes: Wishes) -> bool:
        """Whether some cut-off leaves out too much. It is aimed by the decay that the losses have shown."""
        instance = route.process.instance
        decays = self._decays(route.cuts, solved)
        strides = {}
        for variable, cut in route.cuts.items():
            height = cut - instance.low[variable]
            pairs = ((solved.lost, stakes.lost), (solved.flows, stakes.flows))
            seen = [(each[variable], stake[variable]) for each, stake in pairs if variable in each]
            amount = sum(loss.value * stake for loss, stake in seen if loss.value > loss.error)
            excess = amount * len(route.cuts) / allowed
            if variable in stakes.needed:
                strides[variable] = (
                    stakes.needed[variable] + _PAST_A_REGIME - instance.low[variable]
                ) / height
            elif excess > 1 and variable in decays and solved.estimate.value:
                stride = 1 + math.log(excess / _MARGIN) / decays[variable] / height
                strides[variable] = min(max(stride, _SHORTEST_STRIDE), _LONGEST_STRIDE)
            elif excess > 1:
                is_far_too_low = _loss(solved, variable) > _STEADY and route.process.size < _CHEAP_STATES
                strides[variable] = _LONGEST_STRIDE if is_far_too_low else _DOUBLING
        if strides and self._earlier and _total(solved) > _STEADY * _total(self._earlier[1]):
            # A loss is put down to the fullest variable, which need not be the one that passed its cut-off.
            strides = dict.fromkeys(route.cuts, _SHORTEST_STRIDE) | strides
        self._hidden = {
            instance.flat.variables[v].label: level
            for v, level in stakes.hidden.items()
            if v in strides and _loss(solved, v) < LOOSEST
        }
        for variable, stride in strides.items():
            wishes.stretch(variable, stride)
        return bool(strides)


def _loss(solved: Solved, variable: int) -> float:
    return sum(each[variable].value for each in (solved.lost, solved.flows) if variable in each)


def _total(solved: Solved) -> float:
    return sum(loss.value for each in (solved.lost, solved.flows) for loss in each.values())


def _at_risk(solved: Solved, stakes: Stakes, field: int) -> float:
    """The losses' values, or their errors, times the stakes."""
    pairs = ((solved.lost, stakes.lost), (solved.flows, stakes.flows))
    return sum(loss[field] * stake[v] for each, stake in pairs for v, loss in each.items() if loss[field])
