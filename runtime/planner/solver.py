"""Solves a model at one or many points: its measures go to the planner, and come back as results."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

from sojourn.compiler.frontend.checked import CheckedModel
from sojourn.compiler.frontend.overrides import Overrides
from sojourn.compiler.ir.ageing import long_run_fault
from sojourn.compiler.ir.instance import Instance
from sojourn.compiler.ir.measures import Query, underlying
from sojourn.compiler.ir.terms import Term, constants_in
from sojourn.compiler.lint.warnings import static_warnings
from sojourn.grammar.base.diagnostics import (
    SojournError,
    SolveError,
    SpecError,
    suggestion,
)
from sojourn.grammar.base.machine import memory_capped
from sojourn.runtime.estimate import Estimate
from sojourn.runtime.measures.combine import combine, queries_in, written_queries
from sojourn.runtime.measures.functions.sums import unless_fading
from sojourn.runtime.measures.requests import bind
from sojourn.runtime.method import PointMeasures, time_kind
from sojourn.runtime.options import (
    METHOD_KINDS,
    MethodKind,
    Options,
)
from sojourn.runtime.planner.attempts import Explored
from sojourn.runtime.planner.parts import problem_alone
from sojourn.runtime.planner.planner import Outcome, Planner, first_kind
from sojourn.runtime.planner.warnings import missed_tolerances, model_warnings
from sojourn.runtime.results import Measure, Result


class Solver:
    """Solves one model for chosen measures. It keeps the last states, for the next point to reuse."""

    def __init__(
        self,
        model: CheckedModel,
        show: Sequence[str] | None,
        options: Options,
        aside: Collection[str] = (),
        is_prompt: bool = False,
    ) -> None:
        """The measures `aside` are read off what the others need: no simulation runs longer for them.

        With `is_prompt`, a method that `options` names gives up where `auto` would turn to simulation.
        """
        self.model = model
        self.show = None if show is None else tuple(show)
        self.options = replace(options, method=options.method or model.method)
        self.aside = frozenset(aside)
        self._is_prompt = is_prompt
        self._explored: list[Explored] = []
        known = [*model.names.measures, *model.refused]
        for name in self.show or ():
            if name.partition("[")[0] not in known:
                fix = suggestion(name, known) or f"the measures are {', '.join(known) or 'none'}"
                raise SpecError.at(None, f"unknown measure `{name}`", fix)

    def solve(self, overrides: Overrides) -> Result:
        """One point. A fault of the whole model is raised."""
        return self.solve_alike([self.model.bind(overrides)])[0]

    def solve_alike(self, instances: list[Instance]) -> list[Result]:
        """Points whose processes are the same, in one pass, each with its warnings."""
        points = [self._point(instance, self._shown(instance)) for instance in instances]
        outcome = self._answer(instances[0], points)
        kind = self.method_for(instances[0])
        doubts = model_warnings(instances, points[0].measures.values(), outcome, kind)
        results = []
        for instance, point, doubted in zip(instances, points, doubts, strict=True):
            measures = self._measures(point, kind)
            warnings = (*static_warnings(self.model), *doubted, *missed_tolerances(measures, self.options))
            results.append(Result(self.model.name, instance.parameters, outcome.states, measures, warnings))
        return results

    def measure(self, instance: Instance, term: Term) -> Measure:
        """Any measure at one point, whether or not the spec names it."""
        return self.measures(instance, [term])[0]

    def measures(self, instance: Instance, terms: list[Term]) -> list[Measure]:
        """As `measure`, for several in one pass."""
        point = self._point(instance, {str(i): term for i, term in enumerate(terms)})
        self._answer(instance, [point])
        measures = self._measures(point, self.method_for(instance))
        return [measures[name] for name in point.measures]

    def targets_of(self, instance: Instance) -> tuple[float, ...]:
        """Equal for two points whose passages end in the same states, and which so meet the same faults."""
        queries = underlying(
            query for term in self._shown(instance).values() for query in written_queries(term)
        )
        ends = [end for query in queries for end in (query.end, query.avoid) if end]
        return tuple(map(instance.constants.or_nan, constants_in(ends)))

    def method_for(self, instance: Instance) -> MethodKind:
        """The kind of method that is tried first."""
        return first_kind(instance, self.options)

    def keeping_to(self, method: str, tolerance: float | None) -> "Solver":
        """A solver of the same model by one kind of method, which waits no longer than this one would."""
        options = replace(self.options, method=method, tolerance=tolerance or self.options.tolerance)
        return Solver(self.model, (), options, is_prompt=self._is_prompt or self.options.method == "auto")

    @property
    def states(self) -> int | None:
        """Of the largest problem that was last explored."""
        return max((each.space.size for each in self._explored), default=None)

    def exact_slope(self, instance: Instance, call: Query, value: float, parameter: Term) -> Estimate | None:
        """By differentiating the solution itself; None where that cannot be done."""
        from sojourn.runtime.exact.slope import exact_slope

        if call.duration or not call.function.is_smooth or time_kind(instance.flat, call) != "homogeneous":
            return None
        query = bind(call, instance.constants)
        problem = problem_alone(instance, query)
        with memory_capped(self.options.max_memory):
            return exact_slope(
                problem.instance, problem.restated(query, instance.constants), value, parameter, self.options
            )

    def failed(self, parameters: dict[str, Any], failure: SojournError) -> Result:
        """The row of a sweep for a point at which nothing can be computed."""
        method = self.options.method
        missing = Measure(None, None, method if method in METHOD_KINDS else "exact", failure=failure)
        names = self.show or [name for name, each in self.model.names.measures.items() if not each.binders]
        return Result(self.model.name, parameters, None, dict.fromkeys(names, missing), failure=failure)

    def _shown(self, instance: Instance) -> dict[str, Term]:
        measures = instance.flat.measures
        if self.show is None:
            return measures
        shown = {}
        for name in self.show:
            members = (
                {name: measures[name]}
                if name in measures
                else {k: v for k, v in measures.items() if k.startswith(name + "[")}
            )
            if not members and "[" in name:
                raise SpecError.at(None, f"unknown measure `{name}`", suggestion(name, measures))
            shown.update(members)
        return shown

    def _point(self, instance: Instance, measures: dict[str, Term]) -> PointMeasures:
        """The measures' queries with this point's numbers. Slopes solve for themselves, at once."""
        point = PointMeasures(instance.constants, measures, aside=self.aside)
        for query in {query: None for term in measures.values() for query in queries_in(term)}:
            try:
                if fault := long_run_fault(instance.flat, query):
                    raise SpecError(fault)
                if query.kind == "slope":
                    from sojourn.runtime.measures.slopes import slope

                    point.answers[query] = slope(self, instance, query)
                else:
                    point.queries[query] = bind(query, instance.constants)
            except SojournError as error:
                point.answers[query] = (self.method_for(instance), error)
        return point

    def _answer(self, instance: Instance, points: list[PointMeasures]) -> Outcome:
        with memory_capped(self.options.max_memory):
            outcome = Planner(instance, points, self.options, self._explored, self._is_prompt).run()
        for point in points:
            for call in filter(lambda each: each.reads_time, point.queries):
                kind, answer = point.answers[call]
                point.answers[call] = (kind, unless_fading(call, answer))
        self._explored = outcome.explored
        return outcome

    def _measures(self, point: PointMeasures, kind: MethodKind) -> dict[str, Measure]:
        measures = {
            name: combine(term, point.constants, point.answers.__getitem__, kind)
            for name, term in point.measures.items()
        }
        for name, reason in self.model.refused.items():
            if self.show is None or name in self.show:
                measures[name] = Measure(None, None, kind, failure=SolveError(reason))
        return measures
