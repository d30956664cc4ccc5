"""How models and results look in Jupyter."""

from dataclasses import replace
from itertools import islice
from typing import TYPE_CHECKING, assert_never

from sojourn._model import Model
from sojourn.runtime.results import Result
from sojourn.runtime.studies.distribution.table import Distribution
from sojourn.runtime.studies.optimum.best import Optimum
from sojourn.runtime.studies.sweep import Sweep

if TYPE_CHECKING:
    from sojourn.report.blocks import Block

_MOST_ROWS, _MOST_FIGURES = 40, 4
"""Of a sweep, so that its cell stays short."""


def install() -> None:
    """The runtime may not import the report, so its classes get their display from here."""
    for kind in (Model, Result, Sweep, Optimum, Distribution):
        kind._repr_html_ = _html  # type: ignore[union-attr]


def _html(shown: Model | Result | Sweep | Optimum | Distribution) -> str:
    # The report's modules load matplotlib and Jinja, which `import sojourn` must not wait for.
    from sojourn.report.render import pages

    return pages.render("notebook.html", parts=_blocks(shown))


def _blocks(shown: Model | Result | Sweep | Optimum | Distribution) -> list["Block"]:
    from sojourn.report.blocks import Paragraph
    from sojourn.report.sections import definitions, optima, remarks, tables

    match shown:
        case Model():
            checked = shown._checked
            return [
                Paragraph(checked.title, "heading"),
                Paragraph(checked.description),
                *definitions.parameter_blocks(checked, shown.parameters),
                *definitions.model_blocks(checked),
            ]
        case Result():
            notes = map(Paragraph, remarks.notes_on([shown]))
            return [*remarks.warning_blocks(shown.warnings), tables.result_table(shown), *notes]
        case Sweep():
            return _sweep_blocks(shown)
        case Optimum():
            return list(optima.optimum_blocks(shown))
        case Distribution():
            from sojourn.report.sections.law_figures import law_blocks

            blocks = law_blocks(shown, f"Distribution of {shown.of}", "distribution", {})
            return [*remarks.warning_blocks(shown.warnings), *blocks]
        case _:
            assert_never(shown)


def _sweep_blocks(sweep: Sweep) -> list["Block"]:
    from sojourn.report.blocks import Paragraph
    from sojourn.report.sections import plots, remarks, tables

    blocks: list[Block] = []
    if len(sweep) > 1 and sweep.varied:
        blocks += islice(plots.sweep_figures(sweep, "Sweep", {}), _MOST_FIGURES)
    blocks.append(tables.sweep_table(replace(sweep, results=sweep.results[:_MOST_ROWS])))
    if len(sweep) > _MOST_ROWS:
        blocks.append(Paragraph(f"The first {_MOST_ROWS} of {len(sweep):,} rows."))
    return [*blocks, *remarks.sweep_blocks(sweep)]
