"""Computes a distribution from ordinary measures, so that every method serves and each number has its error.

There are up to three solves: the summary, a survey of how far the law reaches, and the table.
"""

import math
import sys
from collections.abc import Iterator
from dataclasses import replace

from sojourn.compiler.formats.values import value_text
from sojourn.compiler.frontend.checked import CheckedModel
from sojourn.compiler.ir.measures import OfDuration
from sojourn.compiler.ir.terms import Term, apply, constant
from sojourn.grammar.base.diagnostics import Diagnostic, SpecError
from sojourn.grammar.spec import syntax as s
from sojourn.grammar.spec.printer import expression
from sojourn.runtime.options import Options
from sojourn.runtime.results import Measure, Result
from sojourn.runtime.studies.distribution.asking import Asker, missed_measure
from sojourn.runtime.studies.distribution.layout import LEVELS, Layout, layout_of
from sojourn.runtime.studies.distribution.subject import Subject
from sojourn.runtime.studies.distribution.table import COLUMNS, Column, Distribution, Row
from sojourn.runtime.studies.ranges import Point

_REST, _BULK = "rest", "the chance to one side of the median"


def subject_of(model: CheckedModel, study: s.Distribution, overrides: Point) -> Subject:
    """X and its time, checked and lowered under the study's own settings."""
    x, at = study.subject, study.at
    overrides = model.settings(study.settings, overrides)
    instance = model.bind(overrides)
    lowered = model.subject(x, overrides)
    subject = Subject(instance, lowered.x if isinstance(lowered, OfDuration) else lowered, x.span)
    if at is None:
        return subject
    if subject.duration:
        message = "a duration has one distribution, not one at each time"
        raise SpecError.at(at.span, message, "`at` is for an expression of the state")
    time = model.constant(at, overrides)
    if isinstance(time, bool) or not isinstance(time, int | float) or not time >= 0:
        raise SpecError.at(at.span, f"a time must be a number from 0 up, not {value_text(time)}")
    return replace(subject, time=constant(time)) if time < math.inf else subject


def distribution(
    model: CheckedModel, study: s.Distribution, overrides: Point, options: Options
) -> Distribution:
    """The law of X. A number that is refused is marked; the refusal is raised only if no row has a chance."""
    subject = subject_of(model, study, overrides)
    name = expression(study.subject)
    asker = Asker(model, subject.instance, options)
    summary = _summary(subject, asker)
    layout = layout_of(subject, summary, asker)
    if {each.method for each in summary.values()} == {"simulate"}:
        asker = asker.keeping_to("simulate")
    cells = _Cells(subject, name, layout, summary)
    table = asker.ask(cells.measures, cells.leading)
    rows = cells.rows(table)
    if rows[0].tail.failure and all(row.cumulative.failure and row.tail.failure for row in rows):
        raise rows[0].tail.failure
    return Distribution(
        name,
        subject.time.value if subject.time else None,
        replace(summary, states=table.states, warnings=_warnings(summary, table)),
        tuple(rows),
        table[_REST],
        layout.spacing,
        _is_duration=subject.duration is not None,
    )


def _summary(subject: Subject, asker: Asker) -> Result:
    """Names and conditions have none: their few rows say it all."""
    if not subject.is_numeric:
        return Result(asker.model.name, subject.instance.parameters, None, {})
    measures = {"mean": subject.mean(), "sd": subject.deviation()}
    measures |= {name: subject.quantile(level) for name, level in LEVELS.items()}
    duration = subject.duration
    if subject.length and duration and duration.kind == "passage" and duration.ended_by is None:
        measures["never"] = subject.chance(apply("eq", subject.length, constant(math.inf)))
    summary = asker.ask(measures, leading=["mean", "never"])
    if isinstance(fault := summary["median"].failure, SpecError):
        raise fault
    return summary


def _warnings(summary: Result, table: Result) -> tuple[Diagnostic, ...]:
    """Each once. Of the table's numbers that miss the tolerance, the first speaks for all."""
    missed = [each for each in table.warnings if missed_measure(each)]
    # A warning about the model may name a cut-off, which differs from one solve to the next.
    about_model = [] if summary else [each for each in table.warnings if not missed_measure(each)]
    return tuple(dict.fromkeys([*summary.warnings, *about_model, *missed[:1]]))


class _Cells:
    """The measures of the table, under the names that warnings call them by, and the rows that they make."""

    def __init__(self, subject: Subject, name: str, layout: Layout, summary: Result) -> None:
        self._subject = subject
        self._name = name
        self._layout = layout
        self._median = summary["median"].value if "median" in summary else None
        self.measures = {
            self._label(column, value): term
            for position, value in enumerate(layout.values)
            for column, term in self._asked(position, value)
        }
        self.measures[_REST] = subject.chance(self._has_no_row())
        self.leading = self._lead()
        """Those by which a simulation is stopped."""

    def rows(self, table: Result) -> list[Row]:
        """A number that X is not found to take gets no row in a list, and is no atom of a grid."""
        rows = [self._row(table, value) for value in self._layout.values]
        if self._layout.spacing != "values":
            return [replace(row, probability=None) if _is_impossible(row) else row for row in rows]
        if not self._subject.is_numeric:
            return rows
        return [row for row in rows if not _is_impossible(row)] or rows

    def _label(self, column: Column, value: float) -> str:
        shown = self._subject.shown(value)
        return f"{column} at {self._name} = {str(shown).lower() if isinstance(shown, bool) else shown}"

    def _asked(self, position: int, value: float) -> Iterator[tuple[Column, Term]]:
        """The smaller side of a value is asked for, since the other follows with all its digits."""
        subject, layout = self._subject, self._layout
        least, greatest = layout.cluster(value)
        if layout.spacing == "values" or value in layout.atoms:
            yield "probability", subject.chance(subject.lies_within(least, greatest))
        if self._median is None or value < self._median:
            yield "cumulative", subject.chance(subject.at_most(greatest))
        if self._median is None or value >= self._median:
            yield "tail", subject.chance(subject.exceeds(greatest))
        if layout.spacing == "values":
            return
        if not subject.duration:
            inside = (
                subject.between(layout.values[position - 1], value) if position else subject.at_most(value)
            )
            yield "between", subject.chance(inside)
        elif subject.x.kind == "real":
            yield "density", subject.density(value)

    def _has_no_row(self) -> Term:
        subject, values = self._subject, self._layout.values
        above = subject.exceeds(values[-1])
        if self._layout.spacing != "values":
            return above
        if subject.x.kind != "real" and values[-1] - values[0] + 1 == len(values):
            return apply("or", above, subject.at_most(values[0] - 1))
        return apply(
            "not", apply("or", *(subject.lies_within(*self._layout.cluster(each)) for each in values))
        )

    def _lead(self) -> list[str]:
        """Each chance of a name or a condition; of a number, that of the likelier side of the median."""
        subject, values = self._subject, self._layout.values
        if not subject.is_numeric:
            return [self._label("probability", value) for value in values]
        middle = values[len(values) // 2] if self._median is None else self._median
        sides = [subject.chance(subject.is_below(middle)), subject.chance(subject.exceeds(middle))]
        self.measures[_BULK] = apply("max", *sides)
        return [_BULK]

    def _row(self, table: Result, value: float) -> Row:
        cells = {column: table.measures.get(self._label(column, value)) for column in COLUMNS}
        return Row(
            self._subject.shown(value),
            cumulative=cells["cumulative"] or _complement(table[self._label("tail", value)]),
            tail=cells["tail"] or _complement(table[self._label("cumulative", value)]),
            probability=cells["probability"],
            between=cells["between"],
            density=cells["density"],
        )


def _is_impossible(row: Row) -> bool:
    return row.probability is not None and row.probability.value == 0


def _complement(chance: Measure) -> Measure:
    """1 less a chance of about a half or less, which cancels no digits."""
    if chance.value is None or chance.error is None:
        return chance
    round_off = sys.float_info.epsilon if chance.value else 0.0
    return replace(chance, value=1 - chance.value, error=chance.error + round_off)
