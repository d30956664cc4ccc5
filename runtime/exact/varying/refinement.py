"""Solves the questions that share a route at higher cut-offs and accuracies, until they settle."""

import logging
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from sojourn.compiler.ir.instance import Instance
from sojourn.compiler.varying.process import EndlessSwitches, VaryingProcess
from sojourn.grammar.base import cost, limits
from sojourn.grammar.base.diagnostics import SojournError
from sojourn.grammar.base.refusals import NotCovered, TooLarge
from sojourn.runtime.estimate import Estimate
from sojourn.runtime.exact.chain import Cuts
from sojourn.runtime.exact.varying import passages, timed
from sojourn.runtime.exact.varying.far_levels import FarLevels
from sojourn.runtime.exact.varying.left_out import as_it_is_read
from sojourn.runtime.exact.varying.long_run import LongRun
from sojourn.runtime.exact.varying.paths import Paths
from sojourn.runtime.exact.varying.period_map import Blurred
from sojourn.runtime.exact.varying.questions import Question, Solved
from sojourn.runtime.exact.varying.route import Route
from sojourn.runtime.exact.varying.stays import Tagged
from sojourn.runtime.exact.varying.tallies import can_earn
from sojourn.runtime.exact.varying.verdict import FINEST, Verdict, Wishes
from sojourn.runtime.linear.forward.course import Accuracy
from sojourn.runtime.measures.requests import BoundDuration, DurationRequest
from sojourn.runtime.options import Options

_log = logging.getLogger(__name__)

_FIRST_HEIGHTS = (32, 32, 16, 8, 4)
"""Levels above the start, by the number of unbounded variables from 1."""
_STRIDE_TOGETHER = 1.5
"""The most by which several ranges grow at once."""
_MOST_STATES = 2_000_000
"""Cut-offs stop growing here, unless --max-states was given."""
_MOST_ROUNDS = 60
"""A cut-off that grows this often is past any limit on states."""
_SOLVER_SHARE = 0.1
"""Of the tolerance. The rest is for the absolute error, and for the levels that are left out."""
_FIRST_ABSOLUTE = 1e-5
"""Times the tolerance."""
_FINER_IF_CUT_OFF, _FINER_WITHOUT_END = 1e-3, 1e-5
"""A loss is weighed by a large stake, and an absolute error adds up for as long as the chain remembers it."""
_BLURRED_POWER = 3
"""The absolute accuracy is raised to this where nothing says how fine it must be."""
_HORIZON_GROWTH = 4.0
"""For rates that switch for ever, which are listed only up to a horizon."""

Answers = dict[Question, Estimate | SojournError]


class Extent(NamedTuple):
    """How much of a model is listed."""

    cuts: Cuts
    horizon: float


class Refinement:
    """For the questions of one route. The cut-offs and the accuracy are kept for later calls."""

    def __init__(self, instance: Instance, options: Options, has_horizon: bool) -> None:
        self._instance = instance
        self._options = options
        self._tolerance = options.numerical_tolerance
        finer = _FINER_IF_CUT_OFF if instance.unbounded else 1.0
        self._absolute = self._tolerance * _FIRST_ABSOLUTE * (finer if has_horizon else _FINER_WITHOUT_END)
        self.cuts = first_cuts(instance)
        self._listed_to = math.inf
        """The horizon of a passage without one, if the rates switch for ever."""
        self.long_run: LongRun | None = None
        """The latest, if the questions are about it."""
        self._tagged: dict[BoundDuration, Tagged] = {}

    def settle(
        self, questions: list[Question], build: Callable[[Extent], VaryingProcess], horizon: float
    ) -> Answers:
        """An answer for each question. Once room or time runs out, the open ones get their best so far."""
        verdicts = {question: Verdict(question, self._tolerance) for question in questions}
        answers: Answers = {}
        failure: SojournError = TooLarge.at(None, "the answer does not settle as the cut-offs grow")
        try:
            for _ in range(_MOST_ROUNDS):
                pending = {question: each for question, each in verdicts.items() if question not in answers}
                if not pending:
                    break
                self._round(pending, answers, build, horizon)
        except (TooLarge, NotCovered) as error:
            failure = error
        except cost.TooCostly as error:
            failure = error.refusal()
        return {each: answers.get(each) or verdicts[each].best_so_far(failure) for each in questions}

    def _round(
        self,
        verdicts: dict[Question, Verdict],
        answers: Answers,
        build: Callable[[Extent], VaryingProcess],
        horizon: float,
    ) -> None:
        """Adds the answers that this round settles, and prepares the next for the others."""
        questions = list(verdicts)
        target, avoid, start = questions[0].stops
        _log.debug("cut-offs %s, absolute accuracy %g", self.cuts, self._absolute)
        try:
            process = build(Extent(self.cuts, min(horizon, self._listed_to)))
            route = Route(process, self.cuts, target, avoid)
            solutions = self._solve(route, questions)
        except (EndlessSwitches, passages.Unfinished):
            least = max(1.0, start, questions[0].time or 0.0)
            self._listed_to = _HORIZON_GROWTH * (least if self._listed_to == math.inf else self._listed_to)
            return
        except Blurred:
            if self._absolute <= FINEST:
                raise
            self._absolute = max(self._absolute**_BLURRED_POWER, FINEST)
            return
        bounds = list({bound: None for question in questions for bound in question.bounds()})
        bounds += [read.x for each in questions if (read := as_it_is_read(route, each)) and read.x]
        probes: dict[tuple[object, ...], FarLevels] = {}
        wishes = Wishes(self._absolute)
        for question, solved in zip(questions, _with_exact_zeros(route, questions, solutions), strict=True):
            if isinstance(solved, SojournError):
                answers[question] = solved
                continue
            far = probes.setdefault(solved.window[1:], FarLevels(route, solved.window, bounds))
            try:
                if estimate := verdicts[question].after(route, far, solved, self._absolute, wishes):
                    answers[question] = estimate
            except SojournError as error:
                answers[question] = error
        self._absolute = wishes.absolute
        self.cuts = self._grown(wishes.strides, process.size)

    def _solve(self, route: Route, questions: list[Question]) -> Sequence[Solved | SojournError]:
        accuracy = Accuracy(_SOLVER_SHARE * self._tolerance, self._absolute)
        if questions[0].has_horizon:
            return timed.solve(route, questions, accuracy)
        if questions[0].part == "ever":
            return passages.solve(route, questions, accuracy, self._listed_to)
        known = self.long_run
        if not (known and known.route.process is route.process and known.accuracy == accuracy):
            known = self.long_run = LongRun(route, accuracy)
            self._tagged.clear()
        return [
            self._followed(route, question.length, solved, accuracy) if question.length else solved
            for question, solved in zip(questions, known.solve(questions), strict=True)
        ]

    def _followed(
        self, route: Route, request: DurationRequest, bounding: Solved, accuracy: Accuracy
    ) -> Solved | SojournError:
        """The answer on a stay or a spell, with the losses of the tally that bounds it."""
        bound = request.duration
        try:
            if bound not in self._tagged:
                self._tagged[bound] = Tagged(route, bound, self._options.max_states, accuracy)
            return bounding._replace(estimate=self._tagged[bound].estimate(request))
        except Blurred:
            raise
        except NotCovered as error:
            return error

    def _grown(self, strides: dict[int, float], size: int) -> Cuts:
        """The cut-offs with these ranges stretched, unless that is past the limit on states."""
        instance = self._instance
        if len(strides) > 1:
            strides = {variable: min(stride, _STRIDE_TOGETHER) for variable, stride in strides.items()}
        most = _MOST_STATES if self._options.max_states == limits.STATES else self._options.max_states
        if strides and size * math.prod(strides.values()) > most:
            declared = instance.flat.variables
            reached = ", ".join(f"`{declared[v].label}` up to {self.cuts[v]:,}" for v in strides)
            message = f"the answer has not settled with {reached}, and more is past the limit on states"
            raise TooLarge.at(None, message, "to go further, raise --max-states")
        low = instance.low
        return {v: math.ceil(low[v] + (cut - low[v]) * strides.get(v, 1.0)) for v, cut in self.cuts.items()}


def first_cuts(instance: Instance) -> Cuts:
    """The lower, the more variables there are to cut off."""
    height = _FIRST_HEIGHTS[min(len(instance.unbounded), len(_FIRST_HEIGHTS)) - 1]
    return {variable: int(instance.initial[variable]) + height for variable in instance.unbounded}


def _with_exact_zeros(
    route: Route, questions: list[Question], solutions: Sequence[Solved | SojournError]
) -> list[Solved | SojournError]:
    """A value of 0 has no error if nothing that can happen earns, nor a loss if no path passes a cut-off."""
    paths: Paths | None = None
    exact: list[Solved | SojournError] = []
    for question, solved in zip(questions, solutions, strict=True):
        if isinstance(solved, Solved):
            losses = [*solved.lost.values(), *solved.flows.values()]
            if losses and not any(loss.value for loss in losses):
                paths = paths or Paths(route)
                if (
                    not (paths.visited() & paths.sinks(*route.losses.values())).any()
                    and not question.stops.start
                ):
                    solved = solved._replace(lost={}, flows={})
            if not solved.estimate.value and solved.estimate.error and not question.stops.start:
                paths = paths or Paths(route)
                if not can_earn(route, paths, question.tally, is_long_run=question.part == "steady"):
                    solved = solved._replace(estimate=solved.estimate._replace(error=0.0))
        exact.append(solved)
    return exact
