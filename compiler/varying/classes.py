"""The states that a term over state and time cannot tell apart, so that time is followed once for them all.

The term reads the state only through its largest parts that do not read `time`. States in which those agree
are one *class*.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from sojourn.compiler.analysis.intervals import Interval
from sojourn.compiler.ir.arrays import evaluate_over, operate
from sojourn.compiler.ir.evaluation import Evaluator
from sojourn.compiler.ir.terms import STATE, TIME, VARIADIC, Term, walk
from sojourn.compiler.markov.vanishing import Indices
from sojourn.grammar.base import cost
from sojourn.grammar.base.array_types import Floats
from sojourn.grammar.base.refusals import NotCovered

_MOST_CLASSES = 1_000_000
"""A table of so many rows is made and sorted in a few tenths of a second."""
_SORTING_SECONDS = 1e-7
"""For each entry of a table whose distinct rows are found."""

Known = dict[Term, Any]
"""The value of each part of a term: a number, or an array."""


class TooManyClasses(NotCovered):
    """The ranges of the variables leave a term more classes than can be listed."""


class Classes:
    """A term, with a value in each class for each of its parts that read the state and not `time`."""

    def __init__(self, term: Term, constants: Evaluator, table: Callable[[list[Term]], list[Floats]]) -> None:
        """`table` gives those values, as a column for each part."""
        self.term = term
        parts = walk([term], lambda part: not part.uses & TIME)
        self.timed_parts = [part for part in parts if part.uses & TIME]
        """Arguments first."""
        timeless = [part for part in parts if not part.uses & TIME]
        self._numbers = {part: np.float64(constants.or_nan(part)) for part in timeless if part.is_constant}
        stateful = [part for part in timeless if not part.is_constant]
        self._columns = dict(zip(stateful, table(stateful), strict=True))
        self.count = max(map(len, self._columns.values()), default=1)

    def known(self, time: Floats | float, rows: Indices | slice = slice(None)) -> Known:
        """All the parts, in these classes, at times that broadcast with them."""
        known: Known = self._numbers | {part: column[rows] for part, column in self._columns.items()}
        with np.errstate(all="ignore"):
            for part in self.timed_parts:
                known[part] = time if part.op == "time" else operate(part, [known[arg] for arg in part.args])
        return known

    def at(self, times: Floats) -> Floats:
        """The term, with a row for each time and a column for each class."""
        return np.broadcast_to(self.known(times[:, None])[self.term], (len(times), self.count))


def present_classes(
    term: Term, constants: Evaluator, column: Callable[[int], Floats], size: int
) -> tuple[Classes, Indices]:
    """The classes among `size` states, whose values of variable i are `column(i)`, and the class of each."""
    class_of = np.zeros(size, int)

    def table(parts: list[Term]) -> list[Floats]:
        columns = [evaluate_over(part, constants, column, size) for part in parts]
        if not columns:
            return []
        first, class_of[:] = distinct_rows(columns)
        return [each[first] for each in columns]

    return Classes(term, constants, table), class_of


def possible_classes(term: Term, constants: Evaluator, ranges: Sequence[Interval]) -> Classes:
    """Every class that the variables' ranges allow, and perhaps more. No state need have been listed."""
    return Classes(term, constants, lambda parts: _joint_values(parts, constants, ranges))


def distinct_rows(columns: Sequence[Floats]) -> tuple[Indices, Indices]:
    """One position for each distinct row of a table, and the number of each row among those."""
    cost.charge(_SORTING_SECONDS * len(columns) * len(columns[0]), "separating the state from the time")
    _, first, number = np.unique(columns[0], return_index=True, return_inverse=True)
    for column in columns[1:]:
        values, rank = np.unique(column, return_inverse=True)
        _, first, number = np.unique(number * len(values) + rank, return_index=True, return_inverse=True)
    return first, number


def _joint_values(parts: list[Term], constants: Evaluator, ranges: Sequence[Interval]) -> list[Floats]:
    """A table that holds every row of values that the parts can take together."""
    each = [_variables(part) for part in parts]
    variables = sorted(set().union(*each))
    box = math.prod(ranges[i][1] - ranges[i][0] + 1 for i in variables)
    are_tied = sum(map(len, each)) > len(variables)
    if are_tied and box <= _MOST_CLASSES:
        return _over_box(parts, variables, constants, ranges)
    return _crossed([_values(part, constants, ranges) for part in parts], parts)


def _values(part: Term, constants: Evaluator, ranges: Sequence[Interval]) -> Floats:
    """A superset of the values of a term over the state. Its arguments are taken to be independent."""
    values: dict[Term, Floats] = {}
    for each in walk([part], lambda each: each.is_constant or each.kind == "bool"):
        if each.is_constant:
            values[each] = np.array([constants.or_nan(each)])
        elif each.kind == "bool":
            values[each] = np.array([0.0, 1.0])
        elif each.op == "var":
            low, high = ranges[each.value]
            _check_count(high - low + 1, each)
            values[each] = np.arange(low, high + 1)
        elif each.op == "select":
            values[each] = np.unique(np.concatenate([values[item] for item in each.args[1:]]))
        else:
            values[each] = _results(each, [values[arg] for arg in each.args])
    return values[part]


def _results(term: Term, arguments: list[Floats]) -> Floats:
    """What the term's operator makes of any choice of these arguments."""
    if term.op in VARIADIC and len(arguments) > 2:
        result = arguments[0]
        for argument in arguments[1:]:
            result = _results(term, [result, argument])
        return result
    with np.errstate(all="ignore"):
        return np.unique(operate(term, _crossed(arguments, [term])))


def _over_box(
    parts: list[Term], variables: list[int], constants: Evaluator, ranges: Sequence[Interval]
) -> list[Floats]:
    box = _crossed([np.arange(ranges[i][0], ranges[i][1] + 1) for i in variables], parts)
    column = dict(zip(variables, box, strict=True)).__getitem__
    columns = [evaluate_over(part, constants, column, len(box[0])) for part in parts]
    first, _ = distinct_rows(columns)
    return [each[first] for each in columns]


def _crossed(sets: list[Floats], terms: list[Term]) -> list[Floats]:
    """The Cartesian product, as a column for each set."""
    if not sets:
        return []
    count = math.prod(map(len, sets))
    _check_count(count, terms[0])
    cost.charge(_SORTING_SECONDS * count, "separating the state from the time")
    columns, repeats = [], count
    for values in sets:
        repeats //= len(values)
        columns.append(np.tile(values.repeat(repeats), count // (repeats * len(values))))
    return columns


def _check_count(count: float, term: Term) -> None:
    if count > _MOST_CLASSES:
        message = f"what is set against `time` here may take more than {_MOST_CLASSES:,} values"
        raise TooManyClasses.at(term.span, message)


def _variables(term: Term) -> set[int]:
    return {part.value for part in walk([term], lambda part: not part.uses & STATE) if part.op == "var"}
