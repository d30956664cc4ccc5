"""The studies that a spec declares, as blocks: tables, plots, optima, distributions and published values."""

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple, assert_never

from sojourn.compiler.frontend.checked import CheckedModel
from sojourn.grammar.spec import syntax as s
from sojourn.grammar.spec.printer import expression
from sojourn.report.blocks import Block, Paragraph
from sojourn.report.sections import law_figures, optima, plots, remarks, tables
from sojourn.runtime.options import Options
from sojourn.runtime.results import Result
from sojourn.runtime.studies.distribution import tabulation
from sojourn.runtime.studies.optimum.best import Infeasible
from sojourn.runtime.studies.optimum.driver import optimum
from sojourn.runtime.studies.published import compare
from sojourn.runtime.studies.ranges import Point
from sojourn.runtime.studies.sweep import Sweep, run_study

_PLOT_TOLERANCE = 1e-6
"""Far finer than a curve can show."""
_LONGEST_FILE_NAME = 60

Study = s.Sweep | s.Optimum | s.Distribution | s.Published


class Context(NamedTuple):
    """What the studies of one report share."""

    model: CheckedModel
    overrides: Point
    options: Options
    result: Result
    """At the report's own parameter values. Its warnings are on the page already."""
    meanings: Mapping[str, str]
    """The descriptions of names, for the axes of plots."""


def study_blocks(study: Study, context: Context) -> Iterator[Block]:
    """The heading comes before anything is solved, so that it stands even if the study fails."""
    yield Paragraph(study.title, "heading")
    if study.description and not isinstance(study, s.Published):
        yield Paragraph(study.description)
    if study.settings:
        settings = ", ".join(f"{each.name} = {expression(each.value)}" for each in study.settings)
        yield Paragraph(f"With {settings}.", "caption")
    match study:
        case s.Sweep():
            yield from _sweep_blocks(study, context)
        case s.Optimum():
            yield from _optimum_blocks(study, context)
        case s.Distribution():
            yield from _distribution_blocks(study, context)
        case s.Published():
            yield from _published_blocks(study, context)
        case _:
            assert_never(study)


def _file_name(study: Study) -> str:
    """For the download of its table."""
    return re.sub(r"\W+", "-", study.title.lower()).strip("-")[:_LONGEST_FILE_NAME] or "table"


def _sweep_blocks(study: s.Sweep, context: Context) -> Iterator[Block]:
    options = context.options
    match study.form:
        case "table":
            sweep = run_study(context.model, study, context.overrides, options)
            yield tables.sweep_table(sweep, _file_name(study))
        case "plot":
            is_simulated = any(measure.method == "simulate" for measure in context.result.values())
            if not options.tolerance and not is_simulated:
                options = replace(options, tolerance=_PLOT_TOLERANCE)
            sweep = run_study(context.model, study, context.overrides, options)
            yield from _plot_blocks(study, sweep, context.meanings)
        case _:
            assert_never(study.form)
    yield from remarks.sweep_blocks(sweep, context.result.warnings)


def _plot_blocks(study: s.Sweep, sweep: Sweep, meanings: Mapping[str, str]) -> Iterator[Block]:
    data = tables.columns_table(sweep, _file_name(study))
    yield from (replace(figure, data=data) for figure in plots.sweep_figures(sweep, study.title, meanings))
    problems = [result.problem for result in sweep if result.problem]
    if problems:
        text = f"{len(problems)} of {len(sweep)} points have no value. At the first, {problems[0]}."
        yield Paragraph(text, "problem")
    if any(measure.value == math.inf for result in sweep for measure in result.values()):
        yield Paragraph("Infinite values are not drawn.", "caption")


def _optimum_blocks(study: s.Optimum, context: Context) -> Iterator[Block]:
    try:
        best = optimum(context.model, study, context.overrides, context.options)
    except Infeasible as error:
        best = error.nearest
    yield from optima.optimum_blocks(best, _file_name(study))


def _distribution_blocks(study: s.Distribution, context: Context) -> Iterator[Block]:
    law = tabulation.distribution(context.model, study, context.overrides, context.options)
    yield from law_figures.law_blocks(law, study.title, _file_name(study), context.meanings)
    yield from remarks.warning_blocks(each for each in law.warnings if each not in context.result.warnings)


def _published_blocks(study: s.Published, context: Context) -> Iterator[Block]:
    """The verdict comes before the description, which may explain it."""
    comparison = compare(context.model, study, context.overrides, context.options)
    verdicts = comparison.verdicts()
    if all(verdicts):
        yield Paragraph(f"All {len(verdicts)} printed values agree with ours to their digits.", "verdict")
    else:
        yield Paragraph(
            f"{sum(verdicts) or 'None'} of the {len(verdicts)} printed values agree with ours to their "
            "digits; those marked * differ.",
            "problem",
        )
    if study.description:
        yield Paragraph(study.description)
    yield tables.published_table(comparison, _file_name(study))
    yield from remarks.sweep_blocks(comparison.sweep, context.result.warnings)
