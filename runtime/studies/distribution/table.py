"""What the study `distribution` gives back."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, get_args, overload

from sojourn.grammar.base.diagnostics import Diagnostic, SojournError
from sojourn.runtime.results import Measure, Result, jsonable

Column = Literal["probability", "between", "cumulative", "tail", "density"]
COLUMNS: tuple[Column, ...] = get_args(Column)
"""The fields of `Row` that hold measures, in the order in which they are shown."""

Spacing = Literal["values", "linear", "logarithmic"]
"""Whether the rows are the values that X takes, or a grid of one kind or the other."""


@dataclass(frozen=True)
class Row:
    """The law of X at one value v. A field that does not apply is None."""

    value: bool | int | float | str
    cumulative: Measure
    """P(X <= v)."""
    tail: Measure
    """P(X > v)."""
    probability: Measure | None = None
    """P(X = v). On a grid, only the rows of atoms have it."""
    between: Measure | None = None
    """P(u < X <= v), where u is the value of the row before. Only a grid over the state has it."""
    density: Measure | None = None
    """The derivative of P(X <= v) from the right. Only a grid over a duration has it."""

    @property
    def measures(self) -> dict[str, Measure]:
        """The fields that apply, by name."""
        return {column: measure for column in COLUMNS if (measure := getattr(self, column))}


@dataclass(frozen=True, eq=False)
class Distribution(Sequence[Row]):
    """The law of an expression, as a row for each of its values or for each point of a grid, rising."""

    of: str
    """The expression."""
    at: float | None
    """The time; None for the long run, and for a duration."""
    summary: Result
    """The mean, the standard deviation and some quantiles; for a passage also the chance of no end."""
    rows: tuple[Row, ...] = field(repr=False)
    rest: Measure = field(repr=False)
    """The chance of all the values that have no row or, on a grid, of those past the last row."""
    spacing: Spacing = field(repr=False)
    _is_duration: bool = field(default=False, repr=False, kw_only=True)

    @property
    def warnings(self) -> tuple[Diagnostic, ...]:
        """About the model, and about errors that are above the tolerance."""
        return self.summary.warnings

    @property
    def problem(self) -> str | None:
        """Why the first number that is missing has no value. A density does not count."""
        return next((failure.reason for failure in failures(self)), None)

    @property
    def columns(self) -> dict[str, list[Any]]:
        """Values, chances, errors and problems, as `pandas.DataFrame` takes them."""
        found: dict[str, list[Any]] = {"value": [row.value for row in self.rows]}
        for suffix, part in (("", "value"), ("_error", "error")):
            for column in filled_columns(self.rows):
                found[column + suffix] = [getattr(getattr(row, column), part, None) for row in self.rows]
        problems = row_problems(self.rows)
        return found | ({"problem": problems} if any(problems) else {})

    def to_dict(self) -> dict[str, Any]:
        """What `--format json` prints."""
        rows = [
            {"value": jsonable(row.value)} | {name: each.to_dict() for name, each in row.measures.items()}
            for row in self.rows
        ]
        law = {
            "of": self.of,
            "at": self.at,
            "spacing": self.spacing,
            "rows": rows,
            "rest": self.rest.to_dict(),
        }
        return (
            self.summary.to_dict()
            | ({"problem": self.problem} if self.problem else {})
            | {"distribution": law}
        )

    @overload
    def __getitem__(self, index: int) -> Row: ...
    @overload
    def __getitem__(self, index: slice) -> Sequence[Row]: ...
    def __getitem__(self, index: int | slice) -> Row | Sequence[Row]:
        return self.rows[index]

    def __len__(self) -> int:
        return len(self.rows)


def is_of_duration(distribution: Distribution) -> bool:
    """Whether X is a function of a duration, rather than of the state."""
    return distribution._is_duration


def failures(distribution: Distribution) -> list[SojournError]:
    """The refusals of its numbers. Not every method gives densities, so theirs are left out."""
    chances = [row.measures.get(column) for row in distribution for column in COLUMNS if column != "density"]
    measures = [*distribution.summary.values(), *chances, distribution.rest]
    return [each.failure for each in measures if each and each.failure]


def filled_columns(rows: Sequence[Row]) -> list[Column]:
    """The columns that have a value in some row."""
    return [
        column
        for column in COLUMNS
        if any(each.value is not None for row in rows if (each := getattr(row, column)))
    ]


def row_problems(rows: Sequence[Row]) -> list[str | None]:
    """For each row, the reason for its first gap in a column that is otherwise filled."""
    columns = filled_columns(rows)
    return [
        next((each.problem for name, each in row.measures.items() if name in columns and each.failure), None)
        for row in rows
    ]
