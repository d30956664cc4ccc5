"""Computes a model's report, section by section. A part that fails says why, and the rest stands."""

import functools
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

from sojourn.compiler.formats.excerpt import Excerpt, excerpt_of
from sojourn.compiler.formats.values import value_text
from sojourn.compiler.frontend.checked import CheckedModel
from sojourn.grammar.base.diagnostics import SojournError, SolveError
from sojourn.grammar.base.version import VERSION
from sojourn.grammar.spec import syntax as s
from sojourn.grammar.spec.printer import expression
from sojourn.report.blocks import Block, Cell, Document, Listing, Paragraph, Role, Section, Symbol, Table
from sojourn.report.sections import definitions, equations, plots, remarks, studies, tables
from sojourn.report.sections.diagram import diagram_blocks
from sojourn.runtime.measures.combine import written_queries
from sojourn.runtime.options import Options
from sojourn.runtime.planner.solver import Solver
from sojourn.runtime.studies.marginals import marginal
from sojourn.runtime.studies.methods import MethodComparison, compare_methods
from sojourn.runtime.studies.ranges import Point
from sojourn.runtime.studies.sensitivity import sensitivities

_WRITTEN_OUT_STATES = 5000
"""Explored for the equations and the diagram, however large the model is."""
_MOST_STATES_FOR_EXTRAS = 200_000
"""Larger models get only what the spec asks for: each extra part would solve them again, several times."""
_MOST_DISTRIBUTIONS = 3
_SLOPE_TOLERANCE = 1e-4
"""Four digits are enough to rank the parameters."""
_EXTRA_EVENTS, _EXTRA_TOLERANCE = 8_000_000, 0.05
"""For simulations that the spec did not ask for."""


def document_of(model: CheckedModel, overrides: Point, options: Options) -> Document:
    """The sections that have anything to say, in order. Only a fault of the spec itself is raised."""
    parts = _Parts(model, overrides, options)
    published = [functools.partial(parts.study, each) for each in model.declarations(s.Published)]
    others = [
        functools.partial(parts.study, each)
        for each in model.declarations(s.Study)
        if isinstance(each, s.Sweep | s.Optimum | s.Distribution)
    ]
    sections = [
        _section("Results", parts.results),
        _section("Notes", parts.notes),
        _section("Parameters", lambda: definitions.parameter_blocks(model, parts.instance.parameters)),
        _section("Model", lambda: definitions.model_blocks(model)),
        _section(parts.equations_title, parts.equations),
        _section("States and transitions", parts.diagram),
        _section("Distributions", parts.distributions),
        _section("Published values", *published),
        _section("Studies", *others),
        _section("Sensitivities", parts.sensitivities),
        _section("Methods side by side", parts.methods),
        _section("How the numbers were computed", parts.provenance),
        _section("Source", lambda: [Listing(model.spec.source.text, not model.is_imported)]),
    ]
    return Document(
        model.name, model.title, model.description, [section for section in sections if section.blocks]
    )


def _section(title: str, *parts: Callable[[], Iterable[Block]]) -> Section:
    section = Section(title)
    for part in parts:
        try:
            for block in part():
                section.blocks.append(block)
        except SojournError as error:
            section.blocks.append(Paragraph(f"This part could not be computed: {error.reason}.", "problem"))
    return section


class _Parts:
    """Solves the model once. Each public method gives the blocks of one part of the report."""

    def __init__(self, model: CheckedModel, overrides: Point, options: Options) -> None:
        self._model = model
        self._overrides = overrides
        self._options = options
        self.instance = model.bind(overrides)
        solver = Solver(model, None, options)
        self.method = solver.method_for(self.instance)
        try:
            self._result = solver.solve(overrides)
        except SolveError as error:
            self._result = solver.failed(self.instance.parameters, error)
        self._queries = [
            query for term in self.instance.flat.measures.values() for query in written_queries(term)
        ]
        self._meanings = {
            each.name: each.description
            for each in model.declarations(s.Named)
            if not isinstance(each, s.Event | s.Queue)
        }
        self._rough = replace(
            options, max_events=min(options.max_events, _EXTRA_EVENTS), tolerance=_EXTRA_TOLERANCE
        )
        self._simulated = any(measure.method == "simulate" for measure in self._result.values())
        self._has_extras = not self._result.failure and (self._result.states or 0) <= _MOST_STATES_FOR_EXTRAS

    def results(self) -> Iterator[Block]:
        rows: list[list[Cell]] = [
            [Symbol(name), measure, measure.problem or self._meaning_of_measure(name)]
            for name, measure in self._result.items()
        ]
        if rows:
            yield Table(["measure", "value", "meaning"], rows, "measures")
        yield from (Paragraph(note, "caption") for note in remarks.notes_on([self._result]))
        for paragraph in (*self._disagreements(), *remarks.warning_blocks(self._result.warnings)):
            yield replace(paragraph, leads=True)

    def _meaning_of_measure(self, name: str) -> str:
        declared = self._model.names.measures.get(name.partition("[")[0])
        return declared.description if declared else ""

    def _disagreements(self) -> Iterator[Paragraph]:
        try:
            comparison = self._comparison
        except SojournError:
            return  # The section on methods gives the reason.
        if comparison:
            yield from (Paragraph(text, "problem") for text in remarks.conflicts(comparison))
            # The diffusion's gap casts no doubt on results that do not come from it.
            role: Role = "problem" if self.method == "diffusion" else "caption"
            yield from (Paragraph(text, role) for text in remarks.approximation_gaps(comparison))

    def notes(self) -> Iterator[Block]:
        for note in self._model.declarations(s.Note):
            yield from (Paragraph(note.title, "heading"), Paragraph(note.description))

    @functools.cached_property
    def _excerpt(self) -> Excerpt:
        return excerpt_of(self.instance, _WRITTEN_OUT_STATES, phases=self.method != "diffusion")

    @property
    def equations_title(self) -> str:
        if self.method == "diffusion":
            return "Drift and variance"
        if self.instance.flat.is_discrete:
            return "Difference equations"
        return "Forward equations" if self.instance.flat.reads_time else "Balance equations"

    def equations(self) -> Iterable[Block]:
        if self.method == "diffusion":
            return equations.diffusion_blocks(self.instance)
        if not self.instance.flat.variables:
            return []
        long_run = any(query.is_long_run for query in self._queries)
        if self.instance.flat.is_discrete:
            return equations.difference_blocks(self._excerpt, long_run)
        return equations.balance_blocks(self._excerpt, long_run and not self.instance.flat.reads_time)

    def diagram(self) -> Iterable[Block]:
        variables = self.instance.flat.variables
        if not variables or any(variable.kind == "real" for variable in variables):
            return []
        return diagram_blocks(self._excerpt)

    def distributions(self) -> Iterator[Block]:
        """In the long run if any measure is, and otherwise at the first time that a measure asks about."""
        times = [
            query.time
            for query in self._queries
            if query.time and not query.duration and math.isfinite(self.instance.constants.or_nan(query.time))
        ]
        ages = self.instance.flat.reads_time and not self.instance.period
        long_run = any(query.is_long_run for query in self._queries) or not (self._queries or ages)
        if not (long_run or times) or self._result.failure:
            return
        time = None if long_run else times[0]
        when = f"at time {value_text(self.instance.constants(time))}" if time else "in the long run"
        solver = Solver(self._model, None, self._rough if self._simulated else self._options)
        for position in self._charted_variables()[: _MOST_DISTRIBUTIONS if self._has_extras else 1]:
            distribution = marginal(solver, self.instance, position, time)
            yield plots.distribution_figure(distribution, self._meanings)
            yield Paragraph(f"The distribution of {distribution.variable} {when}.", "caption")

    def _charted_variables(self) -> list[int]:
        """Not the switches of policies; and a flag, with its two bars, only if there is nothing else."""
        flat = self.instance.flat
        switches = {policy.variable for policy in flat.policies}
        positions = [position for position in range(len(flat.variables)) if position not in switches]
        return [position for position in positions if flat.variables[position].kind != "bool"] or positions[
            :1
        ]

    def study(self, study: studies.Study) -> Iterator[Block]:
        context = studies.Context(self._model, self._overrides, self._options, self._result, self._meanings)
        return studies.study_blocks(study, context)

    def sensitivities(self) -> Iterator[Block]:
        """Of the first objective that has an elasticity, or else of the first such measure."""
        finite = [
            name for name, measure in self._result.items() if measure.value and math.isfinite(measure.value)
        ]
        if not finite:
            return
        if self._simulated or not self._has_extras:
            yield Paragraph(
                "Sensitivities would take long for this model. The command sojourn sensitivity computes them."
            )
            return
        objectives = [expression(each.objective) for each in self._model.declarations(s.Optimum)]
        name = next((each for each in objectives if each in finite), finite[0])
        ranking = sensitivities(
            self._model, name, self._overrides, replace(self._options, tolerance=_SLOPE_TOLERANCE)
        )
        if ranking.rows:
            yield Paragraph(
                f"The elasticity is the percentage by which {name} changes when a "
                "parameter rises by one per cent."
            )
            yield tables.sensitivity_table(ranking)

    @functools.cached_property
    def _comparison(self) -> MethodComparison | None:
        if not self._has_extras or not self._result:
            return None
        methods = {measure.method for measure in self._result.values()}
        # A result that one method gave whole need not be computed again.
        known = dict.fromkeys(methods, self._result) if len(methods) == 1 else {}
        return compare_methods(self._model, self._overrides, None, self._options, self._rough, known)

    def methods(self) -> Iterator[Block]:
        comparison = self._comparison
        if comparison and len(comparison.results) > 1:
            yield tables.methods_table(comparison)
            notes = remarks.notes_on(comparison.results.values())
            notes += [
                f"The method {method} does not apply: {reason}."
                for method, reason in comparison.refusals.items()
            ]
            yield Paragraph(" ".join(notes), "caption")

    def provenance(self) -> Iterator[Block]:
        rows: list[list[Cell]] = [
            [Symbol(name), tables.error_cell(measure), measure.method, measure.problem or measure.algorithm]
            for name, measure in self._result.items()
        ]
        if rows:
            yield Table(["measure", "error", "method", "algorithm"], rows, "errors")
        states = f" The model was solved on {self._result.states:,} states." if self._result.states else ""
        yield Paragraph(
            "The error is an estimate of the absolute numerical error or, for simulation, "
            "the half-width of the 95% interval. "
            f"Values are shown only to digits that it leaves intact.{states} Computed by Sojourn "
            f"{VERSION} with seed {self._options.seed}."
        )
