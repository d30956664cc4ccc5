"""A distribution as tables and sentences. Its figure is in `law_figures.py`."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from statistics import fmean

from sojourn.compiler.formats.values import value_text
from sojourn.report.blocks import Cell, Number, Symbol, Table
from sojourn.report.digits import right_digits
from sojourn.report.sections import remarks, tables
from sojourn.runtime.results import Measure
from sojourn.runtime.studies.distribution.grids import round_step
from sojourn.runtime.studies.distribution.table import (
    Column,
    Distribution,
    Row,
    filled_columns,
    is_of_duration,
    row_problems,
)

_MOST_ROWS = 24
"""On a page, where the figure and its download have the rest."""
_BULK = 1e-3
"""A table that must be shortened first loses the rows at each end that hold less than this."""
_LONGEST_HEADING = 20
"""A longer expression would widen its column, which is then headed `value`."""
_REST_DIGITS = 6
_LARGE, _ROUND_DIGITS = 1e7, 4
_MEANINGS: dict[Column, str] = {
    "probability": "the chance of just that value",
    "between": "the chance of more than the value in the row before, up to this one",
    "cumulative": "the chance of that value or less",
    "tail": "the chance of more",
}


def subject_text(distribution: Distribution) -> str:
    """Such as "n in the long run"."""
    if is_of_duration(distribution):
        return distribution.of
    when = "in the long run" if distribution.at is None else f"at time {value_text(distribution.at)}"
    return f"{distribution.of} {when}"


def rows_table(distribution: Distribution) -> Table:
    """For people: every row, with only the digits that are right."""
    return _table(distribution, distribution.rows, filled_columns(distribution.rows))


def short_table(distribution: Distribution) -> Table:
    """As many rows as suit a page: the atoms, and evenly spaced rows from the bulk of the law."""
    rows = list(distribution.rows)
    if len(rows) <= _MOST_ROWS:
        return rows_table(distribution)
    if distribution.spacing == "values":
        rows = [row for row in rows if _is_in_bulk(row)] or rows
    stride = int(round_step(max(1, len(rows) / _MOST_ROWS)))
    start = min(range(stride), key=lambda offset: fmean(map(_digits, rows[offset::stride])))
    atoms = [] if distribution.spacing == "values" else [row for row in rows if row.probability][:_MOST_ROWS]
    kept = [row for position, row in enumerate(rows) if position % stride == start or row in atoms]
    return _table(distribution, kept, [column for column in filled_columns(kept) if column != "between"])


def _is_in_bulk(row: Row) -> bool:
    at_least = (row.tail.value or 0) + (row.probability and row.probability.value or 0)
    return min(row.cumulative.value or 0, at_least) >= _BULK


def _digits(row: Row) -> int:
    """The fewer, the rounder its value."""
    return len(value_text(row.value).partition("e")[0].replace(".", "").strip("-0"))


def _table(distribution: Distribution, rows: Sequence[Row], columns: list[Column]) -> Table:
    heading = Symbol(distribution.of) if len(distribution.of) <= _LONGEST_HEADING else "value"
    cells: list[list[Cell]] = [
        [_value_cell(row.value), *(row.measures.get(column, "") for column in columns)] for row in rows
    ]
    return tables.with_problems(Table([heading, *columns], cells), row_problems(rows))


def _value_cell(value: bool | int | float | str) -> Cell:
    """A long run of zeros is hard to count, so a large round value gets an exponent."""
    if isinstance(value, float) and abs(value) >= _LARGE and float(f"{value:.{_ROUND_DIGITS}g}") == value:
        mantissa, _, exponent = f"{value:.{_ROUND_DIGITS}e}".partition("e")
        return Number(f"{float(mantissa):g}e{int(exponent)}", value)
    return tables.given_cell(value)


def summary_table(distribution: Distribution) -> Table:
    """The mean, the deviation and the quantiles, side by side."""
    summary = distribution.summary
    return Table([*summary], [[*summary.values()]])


def legend(distribution: Distribution, table: Table) -> str:
    """What the table's columns mean, and which methods filled them."""
    meanings = [f"{column} is {text}" for column, text in _MEANINGS.items() if column in table.header]
    methods = {each.method: None for each in _numbers(distribution)}
    return f"Here {'; '.join(meanings)}. Method: {' and '.join(methods)}."


def _numbers(distribution: Distribution) -> list[Measure]:
    return [each for row in distribution for each in row.measures.values() if each.value is not None]


def notes(distribution: Distribution) -> Iterator[str]:
    """What has no row, why there is no density, and the notes of the numbers."""
    rest = distribution.rest
    if distribution.spacing == "values" and rest.value:
        chance = right_digits(rest, _REST_DIGITS)
        yield f"The values outside the {len(distribution)} rows have the chance {chance} in all."
    densities = [row.density for row in distribution if row.density]
    if densities and all(each.failure for each in densities):
        yield f"There is no density, since {densities[0].problem}."
    summary = distribution.summary
    yield from remarks.notes_on([summary, *(replace(summary, measures=row.measures) for row in distribution)])
