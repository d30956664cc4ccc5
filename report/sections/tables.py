"""Results as tables."""

from __future__ import annotations

from typing import TYPE_CHECKING

from sojourn.compiler.formats.values import value_text
from sojourn.report.blocks import Cell, Number, Symbol, Table
from sojourn.report.digits import error_text
from sojourn.runtime.results import Measure, Result

if TYPE_CHECKING:
    from sojourn.runtime.studies.distribution.table import Distribution
    from sojourn.runtime.studies.methods import MethodComparison
    from sojourn.runtime.studies.published import Comparison
    from sojourn.runtime.studies.sensitivity import Sensitivities
    from sojourn.runtime.studies.sweep import Sweep


def parameter_cell(value: object) -> Number:
    """A value that was given, and so has no error."""
    return Number(value_text(value), value)


def given_cell(value: object) -> Cell:
    """Text as it is, and anything else as a value without an error."""
    return value if isinstance(value, str) else parameter_cell(value)


def error_cell(measure: Measure) -> Number:
    """The error to one digit, and in full for CSV."""
    return Number(error_text(measure), measure.error)


def result_table(result: Result) -> Table:
    """A row for each measure: its value, error and method."""
    rows: list[list[Cell]] = [
        [Symbol(name), measure, error_cell(measure), measure.method] for name, measure in result.items()
    ]
    return with_problems(
        Table(["measure", "value", "error", "method"], rows), [m.problem for m in result.values()]
    )


def sweep_table(sweep: Sweep, name: str = "") -> Table:
    """For people: a row for each point, with only the digits that are right."""
    rows: list[list[Cell]] = [
        [
            *(parameter_cell(result.parameter(p)) for p in sweep.varied),
            *(result.measures.get(m, "") for m in sweep.measures),
        ]
        for result in sweep
    ]
    return with_problems(
        Table([*map(Symbol, (*sweep.varied, *sweep.measures))], rows, name),
        [result.problem for result in sweep],
    )


def columns_table(study: Sweep | Distribution, name: str = "") -> Table:
    """Every digit and every error, for programs."""
    columns = study.columns
    rows = [list(map(given_cell, row)) for row in zip(*columns.values(), strict=True)]
    return Table([*columns], rows, name)


def with_problems(table: Table, problems: list[str | None]) -> Table:
    """With one more column if any row has a problem."""
    if not any(problems):
        return table
    return Table(
        [*table.header, "problem"],
        [[*row, problem or ""] for row, problem in zip(table.rows, problems, strict=True)],
        table.name,
    )


def published_table(comparison: Comparison, name: str = "") -> Table:
    """Each printed value beside the computed one, and marked if the two differ."""
    from sojourn.runtime.studies.published import agrees

    sweep = comparison.sweep
    header: list[Cell] = [
        *map(Symbol, sweep.varied),
        *(f"{m} {side}" for m in sweep.measures for side in ("printed", "ours")),
    ]
    rows = []
    for result, printed in zip(sweep, comparison.printed, strict=True):
        row: list[Cell] = [parameter_cell(result.parameter(p)) for p in sweep.varied]
        for measure in sweep.measures:
            cell, ours = printed.get(measure), result.measures.get(measure)
            row += [Number(cell.text, cell.value, not agrees(cell, ours)) if cell else "", ours or ""]
        rows.append(row)
    return with_problems(Table(header, rows, name), [result.problem for result in sweep])


def methods_table(comparison: MethodComparison) -> Table:
    """Each method's values, and how far each later method lies from the reference, in per cent."""
    methods = list(comparison.results)
    header: list[Cell] = ["measure", *methods, *(f"{method} differs" for method in methods[1:])]
    rows: list[list[Cell]] = []
    for name in comparison.results[methods[0]]:
        gaps = [comparison.difference(method, name) for method in methods[1:]]
        differences = [Number("" if gap is None else f"{100 * gap:+.2f}%", gap) for gap in gaps]
        rows.append([Symbol(name), *(comparison.results[method][name] for method in methods), *differences])
    return Table(header, rows, "methods")


def sensitivity_table(sensitivities: Sensitivities) -> Table:
    """A row for each parameter, the largest elasticity first."""
    rows: list[list[Cell]] = [
        [Symbol(row.parameter), parameter_cell(row.value), row.slope, row.elasticity]
        for row in sensitivities.rows
    ]
    return with_problems(
        Table(["parameter", "value", "slope", "elasticity"], rows, "elasticities"),
        [row.slope.problem for row in sensitivities.rows],
    )
