"""Restates requests as questions, and sorts those into groups that share a route."""

import functools
import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import assert_never

import numpy as np

from sojourn.compiler.ir.instance import Instance
from sojourn.compiler.ir.terms import TIME, ZERO, Term, apply
from sojourn.compiler.varying.process import VaryingProcess
from sojourn.grammar.base.array_types import Floats
from sojourn.grammar.base.diagnostics import SojournError, SpecError
from sojourn.grammar.base.machine import blas_threads_for
from sojourn.grammar.base.refusals import NotCovered
from sojourn.runtime.estimate import Estimate
from sojourn.runtime.exact.varying import lengths, stays
from sojourn.runtime.exact.varying.questions import Part, Question, Stops
from sojourn.runtime.exact.varying.refinement import Answers, Extent, Refinement, first_cuts
from sojourn.runtime.exact.varying.route import HIT, Route
from sojourn.runtime.exact.varying.tallies import Earning, Presence
from sojourn.runtime.measures import little
from sojourn.runtime.measures.requests import BoundDuration, BoundTerm, DurationRequest, Request
from sojourn.runtime.options import Options

_JUST_PAST = 1 + 1e-9
"""The process is listed this far past a density's time, since that is read from the right."""
_INNER_POINTS = (0.382, 0.618)
"""Shares of a stretch at which a term that changes with the time is all but sure to differ."""

_RARE_ATOM = 1e-3
"""Of the rate of all firings. A rarer atom gets the absolute error of this one."""

_Group = tuple[Part, Stops, float | None]


class Varying:
    """Answers requests on one instance. `horizon` is the last time at which a quantile is asked for."""

    def __init__(self, instance: Instance, options: Options, horizon: float = math.inf) -> None:
        self._instance = instance
        self._options = options
        self._horizon = horizon
        self._refinements: dict[_Group, Refinement] = {}
        self._built: tuple[Extent, set[BoundTerm], VaryingProcess] | None = None
        self._marked: dict[BoundDuration, tuple[Varying, Stops]] = {}
        self.states = 0
        """The most that a stretch has had."""

    def estimate(self, requests: Sequence[Request | DurationRequest]) -> list[Estimate | SojournError]:
        """One answer for each request, in order."""
        answers: dict[Request | DurationRequest, Estimate | SojournError] = {}
        asked: defaultdict[Varying, dict[Request | DurationRequest, Question]] = defaultdict(dict)
        # An answer that overflows is refused later, in words.
        with blas_threads_for(self.states), np.errstate(all="ignore"):
            for request in requests:
                try:
                    solver, restated = self._restated(request)
                except NotCovered as error:
                    answers[request] = error
                    continue
                if isinstance(restated, Question):
                    asked[solver][request] = restated
                else:
                    answers[request] = restated
            for solver, questions in asked.items():
                solved = solver.answer(list(questions.values()))
                answers |= {request: solved[question] for request, question in questions.items()}
                self.states = max(self.states, solver.states)
        return [answers[request] for request in requests]

    def answer(self, questions: list[Question]) -> Answers:
        """A fault of one reward is that question's answer, and a fault of the model is raised."""
        groups: defaultdict[_Group, list[Question]] = defaultdict(list)
        for question in dict.fromkeys(questions):
            group: _Group = ("rate", question.stops, None)
            groups[group if question.has_horizon else (question.part, question.stops, question.time)].append(
                question
            )
        answers: Answers = {}
        for group, members in groups.items():
            try:
                answers |= self._settle(group, members)
            except SpecError as error:
                answers |= self._one_by_one(group, members, error)
        return answers

    def _settle(self, group: _Group, questions: list[Question]) -> Answers:
        has_horizon = questions[0].has_horizon
        if group not in self._refinements:
            self._refinements[group] = Refinement(self._instance, self._options, has_horizon)
        bounds = [bound for question in questions for bound in question.bounds()]
        horizon = max(map(_horizon_of, questions))
        settle = functools.partial(
            self._refinements[group].settle, build=functools.partial(self._process, bounds), horizon=horizon
        )
        if not any(question.length for question in questions):
            return settle(questions)
        # Following a duration is costly, so the cut-offs are first settled for the tallies that bound it.
        plain = {question: question._replace(length=None) for question in questions}
        first = settle(list(dict.fromkeys(plain.values())))
        answers = {question: first[each] for question, each in plain.items()}
        again = {
            question: _with_a_scale(question, bounding.value)
            for question, bounding in answers.items()
            if question.length and isinstance(bounding, Estimate)
        }
        second = settle(list(again.values()))
        return answers | {question: second[each] for question, each in again.items()}

    def _one_by_one(self, group: _Group, questions: list[Question], error: SpecError) -> Answers:
        """After a fault, which is the model's own if it shows with no terms at all."""
        self._process([], Extent(self._refinements[group].cuts, max(map(_horizon_of, questions))))
        if len(questions) == 1:
            return {questions[0]: error}
        answers: Answers = {}
        for question in questions:
            del self._refinements[group]
            answers |= self.answer([question])
        return answers

    def _process(self, bounds: list[BoundTerm], extent: Extent) -> VaryingProcess:
        timed = {bound: None for bound in bounds if bound.term.uses & TIME}
        if not (self._built and self._built[0] == extent and self._built[1] >= timed.keys()):
            self._built = None
            terms = [(bound.term, bound.constants) for bound in timed]
            process = VaryingProcess(
                self._instance, extent.cuts, terms, self._options.max_states, extent.horizon
            )
            self._built = extent, set(timed), process
            self.states = max(self.states, process.size)
        return self._built[2]

    def _highest(self, bounds: list[BoundTerm], horizon: float) -> Route:
        """A route without stops, at the highest cut-offs that any question has needed."""
        every = [first_cuts(self._instance), *(each.cuts for each in self._refinements.values())]
        cuts = {variable: max(each[variable] for each in every) for variable in every[0]}
        return Route(self._process(bounds, Extent(cuts, horizon)), cuts)

    def _restated(self, request: Request | DurationRequest) -> tuple["Varying", Question | Estimate]:
        if isinstance(request, Request):
            return self, self._question(request)
        bound = request.duration
        if bound.duration.is_long_run:
            known = little.answer(self._instance.flat, request, self.estimate, self._keeps_emptying)
            return self, known or self._on_a_stay(request)
        solver, stops = self, Stops(bound.condition)
        if bound.duration.ended_by is not None:
            if bound not in self._marked:
                instance, stops = lengths.with_a_mark(self._instance, bound)
                self._marked[bound] = Varying(instance, self._options), stops
            solver, stops = self._marked[bound]
        if request.kind in ("atom", "atoms"):
            plain = solver._highest([each for each in stops[:2] if each], request.time)
            if known := lengths.from_the_switches(request, Route(plain.process, plain.cuts, *stops[:2])):
                return solver, known
        return solver, lengths.question_of(request, stops)

    def _keeps_emptying(self, count: BoundTerm) -> bool:
        limit = self._refinements["steady", Stops(), None].long_run
        return limit is not None and limit.keeps_emptying(count)

    def _on_a_stay(self, request: DurationRequest) -> Question | Estimate:
        """Or on a spell. Each firing begins at most one, and no more are under way than there are jobs."""
        stays.check(request)
        flat, bound = self._instance.flat, request.duration
        if any(queue.owns_clocks for queue in flat.queues):
            raise NotCovered.at(
                bound.duration.span, "where rates vary, jobs with clocks of their own are simulated"
            )
        if request.kind == "below" and not request.time:
            return Estimate(0.0, 0.0, stays.ALGORITHM)
        tally = Earning(None, tuple(range(len(flat.events))))
        if request.order:
            counts = [flat.queues[queue].count for queue in bound.duration.queues]
            tally = Earning(BoundTerm(counts[0], bound.key, bound.constants) if counts else None)
        return Question(tally, "steady", compared_with=request.compared_with, length=request)

    def _question(self, request: Request) -> Question | Estimate:
        if isinstance(request.time, complex):
            raise NotCovered.at(None, "a slope by the time is not solved where rates vary")
        time, compared_with = request.time, request.compared_with
        stops = Stops(request.target, request.avoid, request.start)
        earning = Earning(request.x, request.events)
        match request.kind:
            case "values":
                return Estimate(0.0, 0.0, "", values=self._values(request))
            case "steady":
                return Question(earning, "steady", compared_with=compared_with)
            case "at":
                return Question(earning, "rate", time, compared_with=compared_with)
            case "total":
                if request.x and request.target and request.events is None:
                    earning = Earning(replace(request.x, term=_outside(request.x.term, request.target.term)))
                part: Part = "ever" if time is None else "total"
                return Question(earning, part, time, stops, compared_with, must_hit=time is None)
            case "reach" | "survive":
                presence = Presence(HIT, is_inverted=request.kind == "survive")
                return Question(presence, "ever" if time is None else "rate", time, stops, compared_with)
            case _:
                assert_never(request.kind)

    def _values(self, request: Request) -> Floats | None:
        """Those that x takes at any time up to the horizon, rising; None if they fill an interval."""
        x = request.x
        assert x
        process = self._highest([x], self._horizon).process
        stretches = dict.fromkeys([*process.opening, *process.cycle])
        if request.events is not None:
            if x.term.uses & TIME and x.term.kind == "real":
                return None
            seen = [process.seen(stretch, x.term, x.constants, request.events) for stretch in stretches]
            values = np.unique(np.concatenate(seen))
            return values if len(values) else np.zeros(1)
        found = []
        for stretch in stretches:
            width = min(stretch.end, max(self._horizon, stretch.begin), 2 * stretch.begin + 1) - stretch.begin
            nodes = process.reached(stretch) & ~process.beyond(stretch)
            first, inner, other = (
                process.values(stretch, x.term, x.constants, stretch.begin + share * width)[nodes]
                for share in (0.0, *_INNER_POINTS)
            )
            if not np.array_equal(inner, other):
                return None
            found.append(np.unique([first, inner]))
            if stretch.end == self._horizon < math.inf and not process.cycle:
                found.append(process.values(stretch, x.term, x.constants, stretch.end)[nodes])
        return np.unique(np.concatenate(found))


def _with_a_scale(question: Question, firings: float) -> Question:
    """Most atoms of a stay or a spell are 0, which no cut-off or accuracy could show to any digits."""
    assert question.length
    if question.length.kind != "atom":
        return question
    return question._replace(compared_with=max(question.compared_with, _RARE_ATOM * firings))


def _horizon_of(question: Question) -> float:
    if not question.has_horizon or question.time is None:
        return math.inf
    return question.time * _JUST_PAST if lengths.is_density(question) else question.time


@functools.lru_cache(maxsize=256)
def _outside(x: Term, target: Term) -> Term:
    """x need not be defined where the target holds. The points of a sweep share this term."""
    return apply("if", target, ZERO, x)
