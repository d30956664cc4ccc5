"""The simulator as the definitions of measure functions see it: something that answers requests.

After each round of runs, every definition is taken through afresh on the runs' sums. That gives its value
and its gradient by the requests. The interval and the allowances are then worked out for that tangent as a
whole, not request by request, so that errors cancel where they should: in a ratio, or in a variance.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable
from dataclasses import replace

from sojourn.compiler.ir.instance import Instance
from sojourn.compiler.ir.operators import modulo
from sojourn.compiler.ir.terms import TIME, Term, constant, constants_in, substituted, walk
from sojourn.grammar.base.diagnostics import SojournError, SolveError
from sojourn.runtime.estimate import Estimate
from sojourn.runtime.measures import answering
from sojourn.runtime.measures.quantities import Quantity
from sojourn.runtime.measures.requests import (
    AnyRequest,
    BoundQuery,
    BoundTerm,
    DensityRequest,
    DurationRequest,
    LengthQuantileRequest,
    LengthRequest,
    LinearRequest,
    NeverSeen,
    QuantileRequest,
    SampledRequest,
)
from sojourn.runtime.options import Options
from sojourn.runtime.simulation.long_runs import LongRuns
from sojourn.runtime.simulation.paths import path_studies
from sojourn.runtime.simulation.study import AnyQuantile, Part, Study, Wanted
from sojourn.runtime.simulation.tallying import Tangent, is_long_run

Answers = dict[BoundQuery, Estimate | SojournError]


class Simulator:
    """Keeps the studies that the queries' requests need, and puts each query's answer together from them."""

    def __init__(self, instance: Instance, queries: list[BoundQuery], options: Options) -> None:
        self._instance = instance
        self._queries = queries
        self._options = options
        self._terms = _SharedTerms(
            instance, (term for query in queries for term in query.query.state_terms())
        )
        self.studies: list[Study] = []
        self._study_of: dict[SampledRequest, Study] = {}
        self._parts: dict[BoundQuery, list[tuple[Study, Part, float]]] = {}
        """By query: the parts of its error, each with its study and its weight."""
        self._derived = answering.derive(queries, self._set_up, is_sampled=True)

    @property
    def events(self) -> int:
        """Those simulated so far, not counting probes."""
        return sum(study.experiment.events for study in self.studies)

    @property
    def events_left(self) -> int:
        """Before the cap."""
        return self._options.max_events - self.events

    def read(self) -> None:
        """Take every definition through on the present runs, and have the studies judge the errors."""
        wanted: dict[Study, Wanted] = defaultdict(dict)
        self._derived = answering.derive(
            self._queries, lambda waiting: self._respond(waiting, wanted), is_sampled=True
        )
        self._parts = {
            query: self._split(query, result)
            for query, result in self._derived.items()
            if isinstance(result, Quantity)
        }
        for study in self.studies:
            study.cover(wanted[study])
            study.lacks_condition = any(isinstance(self._derived[query], NeverSeen) for query in study.wanted)
            study.appraise(
                [part for parts in self._parts.values() for owner, part, _ in parts if owner is study]
            )

    def answers(self) -> Answers:
        """With their whole errors."""
        return self._answers(lambda study, part: study.appraisals[part].answer)

    def reducible_by(self, chosen: Study) -> Answers:
        """The answers with only the errors that more work on this study would lower."""

        def answer_of(study: Study, part: Part) -> Estimate | SojournError:
            answer, reducible = study.appraisals[part]
            if study is chosen:
                return reducible or answer
            return answer._replace(error=0.0) if isinstance(answer, Estimate) else answer

        return self._answers(answer_of)

    def _set_up(self, waiting: answering.Round) -> dict[AnyRequest, Estimate | SojournError]:
        """Make the studies for the definitions' first requests, which are known before anything is run."""
        self._assign(self._shared(waiting))
        not_yet = SolveError.at(None, "not simulated yet")
        return {request: not_yet for requests in waiting.values() for request in requests}

    def _respond(
        self, waiting: answering.Round, wanted: dict[Study, Wanted]
    ) -> dict[AnyRequest, Estimate | SojournError]:
        """Answer one round of requests, and add them to `wanted`. Only new tallies take any simulation."""
        shared = self._shared(waiting)
        for study in self._assign(shared):
            study.extend(0.0, self.events_left // len(self.studies))
        for query, requests in shared.items():
            for request in requests:
                wanted[self._study_of[request]].setdefault(query, []).append(request)
        for study, each in wanted.items():
            study.cover(each)
        return {
            asked: self._study_of[request].estimate(query, request)
            for query, requests in shared.items()
            for asked, request in zip(waiting[query], requests, strict=True)
        }

    def _shared(self, waiting: answering.Round) -> Wanted:
        return {query: [self._terms.shared(each) for each in requests] for query, requests in waiting.items()}

    def _assign(self, wanted: Wanted) -> list[Study]:
        """Give each request a study; returns those that had to be made."""
        long_runs: Wanted = defaultdict(list)
        paths: Wanted = defaultdict(list)
        for query, requests in wanted.items():
            for request in requests:
                study = self._study_of.get(request) or self._suited_to(request)
                if study:
                    self._study_of[request] = study
                else:
                    (long_runs if is_long_run(request) else paths)[query].append(request)
        made: list[Study] = [LongRuns(self._instance, dict(long_runs), self._options)] if long_runs else []
        earlier = sum(not isinstance(study, LongRuns) for study in self.studies)
        made += path_studies(self._instance, dict(paths), self._options, earlier)
        for study in made:
            self._study_of |= {request: study for requests in study.wanted.values() for request in requests}
        self.studies += made
        return made

    def _suited_to(self, request: SampledRequest) -> Study | None:
        return next((study for study in self.studies if study.suits(request)), None)

    def _split(self, query: BoundQuery, quantity: Quantity) -> list[tuple[Study, Part, float]]:
        """One tangent for each study that the value rests on, and one part for each quantile in it."""
        gradient: dict[SampledRequest, float] = defaultdict(float)
        for request, slope in quantity.gradient:
            gradient[self._terms.shared(request)] += slope
        parts = []
        slopes: dict[Study, dict[LinearRequest, float]] = defaultdict(dict)
        biases: dict[Study, float] = defaultdict(float)
        for request, slope in gradient.items():
            study = self._study_of[request]
            if isinstance(request, AnyQuantile):
                parts.append((study, Part(query, request), abs(slope)))
            else:
                form = study.linear_form(request)
                slopes[study] |= {each: slope * factor for each, factor in form.slopes.items()}
                biases[study] += abs(slope) * form.bias
        return parts + [
            (study, Part(query, Tangent(quantity.value, each, biases[study])), 1.0)
            for study, each in slopes.items()
        ]

    def _answers(self, answer_of: Callable[[Study, Part], Estimate | SojournError]) -> Answers:
        answers: Answers = {}
        for query in self._queries:
            refusals = [study.refusals[query] for study in self.studies if query in study.refusals]
            result = refusals[0] if refusals else self._derived[query]
            if isinstance(result, Quantity):
                parts = [(answer_of(study, part), weight) for study, part, weight in self._parts[query]]
                answers[query] = _joined(result.estimate, parts)
            else:
                answers[query] = result
        return answers


def _joined(derived: Estimate, parts: list[tuple[Estimate | SojournError, float]]) -> Estimate | SojournError:
    """A definition's value with the errors of its parts, added up as if they were correlated."""
    estimates = []
    error = 0.0
    for answer, weight in parts:
        if isinstance(answer, SojournError):
            return answer
        if math.isinf(answer.value):
            return answer
        estimates.append(answer)
        error += weight * answer.error
    if not estimates:
        return derived
    note = "; ".join({each.note: None for each in (derived, *estimates) if each.note})
    spread = estimates[0].spread if len(estimates) == 1 else None
    return derived._replace(error=error, note=note, spread=spread)


class _SharedTerms:
    """Makes rewards that are built alike into one object (hash-consing).

    Terms are compared by identity, and a definition builds its rewards anew each time that it is run. They
    would otherwise look like new requests after every round.
    """

    def __init__(self, instance: Instance, given: Iterable[Term]) -> None:
        self._instance = instance
        self._known = {term: term for term in given}
        self._by_shape: dict[Hashable, Term] = {}

    def shared(self, request: AnyRequest) -> SampledRequest:
        """The same request, as it was first made. A density's is also given its window."""
        assert not isinstance(request, DurationRequest), "only a numerical method is asked one"
        if isinstance(request, LengthRequest):
            return self._of_length(request)
        if isinstance(request, LengthQuantileRequest):
            return request._replace(of=self._of_length(request.of))
        if isinstance(request, DensityRequest):
            from sojourn.runtime.simulation.durations.density import with_window

            return with_window(self._instance, request)
        if isinstance(request, QuantileRequest):
            given = request.given and self._at(request.given, request.time)
            return request._replace(x=self._at(request.x, request.time), given=given)
        x = request.x and self._at(request.x, request.time if request.kind == "at" else None)
        target, avoid = (each and self._bound(each) for each in (request.target, request.avoid))
        return request._replace(x=x, target=target, avoid=avoid)

    def _at(self, bound: BoundTerm, time: float | None) -> BoundTerm:
        """A reward that is read at one time, if any, has that very time put in for `time`."""
        if time is not None and bound.term.uses & TIME:
            phase = modulo(time, self._instance.period) if self._instance.period else time
            bound = replace(bound, term=substituted(bound.term, "time", constant(phase)))
        return self._bound(bound)

    def _of_length(self, request: LengthRequest) -> LengthRequest:
        """Each term is keyed by its own parameters alone, so that all queries that hold it share a tally."""

        def rekeyed(bound: BoundTerm) -> BoundTerm:
            term = self._bound(bound).term
            return BoundTerm(term, tuple(map(bound.constants.or_nan, constants_in([term]))), bound.constants)

        return request._replace(
            x=request.x and rekeyed(request.x), given=request.given and rekeyed(request.given)
        )

    def _bound(self, bound: BoundTerm) -> BoundTerm:
        for term in walk([bound.term], lambda each: each in self._known):
            if term not in self._known:
                shape = (term.op, term.kind, term.value, *(self._known[arg] for arg in term.args))
                self._known[term] = self._by_shape.setdefault(shape, term)
        return BoundTerm(self._known[bound.term], bound.key, bound.constants)
