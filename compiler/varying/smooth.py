"""Terms between two switches, where each comparison, rounding and choice keeps the outcome that it has.

What is left is analytic in `time`, and can be evaluated at the switches too, as its limit from inside.
"""

import functools
import operator
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np

from sojourn.compiler.ir.terms import ONE, TIME, Op, Term, constant, walk
from sojourn.compiler.markov.vanishing import Indices
from sojourn.compiler.varying.classes import Classes, Known
from sojourn.grammar.base.array_types import Flags, Floats

_STEPPING: frozenset[Op] = frozenset(("floor", "ceil", "whole", "factorial", "choose"))
"""Like conditions, these are constant between switches."""
_FUNCTIONS: Mapping[Op, Callable[..., Any]] = {
    "add": lambda *args: functools.reduce(np.add, args),
    "mul": lambda *args: functools.reduce(np.multiply, args),
    "sub": np.subtract, "neg": np.negative, "div": np.divide, "pow": np.power, "if": np.where,
    "sqrt": lambda a: np.sqrt(np.maximum(a, 0)), "log": lambda a: np.log(np.maximum(a, 0)),
    "exp": np.exp, "sin": np.sin, "cos": np.cos,
}  # fmt: skip
"""The operators of a smooth term. They give an infinite limit, and forgive an argument rounded to below 0."""
_ROUNDING = 4 * np.finfo(float).eps
"""Of a short sum, relative to the sizes of its parts."""


class Smooth(NamedTuple):
    """One function of time for each of some rows.

    The term is made of `time`, numbers, the operators of `_FUNCTIONS`, and variables. Variable i stands for
    `columns[i]`, which has a number for each row. The condition of an `if` is such a variable.
    """

    term: Term
    columns: Mapping[int, Floats]

    def rows(self, rows: Indices | Flags) -> "Smooth":
        """The functions of these rows."""
        return Smooth(self.term, {i: self.columns[i][rows] for i in self.variables()})

    def variables(self) -> list[int]:
        """The columns that the term reads."""
        return [part.value for part in parts_of(self.term) if part.op == "var"]

    def key(self) -> Hashable:
        """Equal for two that are written alike, with the same numbers."""
        parts = parts_of(self.term)
        place = {part: i for i, part in enumerate(parts)}
        return tuple(
            self.columns[part.value].tobytes()
            if part.op == "var"
            else (part.op, part.value, *map(place.get, part.args))
            for part in parts
        )

    def at(self, time: Floats | float) -> Any:
        """The values at times that broadcast with the columns."""
        return self._parts_at(time)[self.term]

    def with_noise(self, time: Floats | float) -> tuple[Any, Any]:
        """The values, and how far from 0 the rounding of sums that cancel could have put them."""
        values = self._parts_at(time)
        sizes: Known = {}
        with np.errstate(all="ignore"):
            for part, value in values.items():
                args = [sizes[arg] for arg in part.args]
                if part.op in ("add", "sub", "neg"):
                    sizes[part] = sum(args)
                elif part.op in ("mul", "if"):
                    sizes[part] = _FUNCTIONS[part.op](*args)
                elif part.op == "div":
                    sizes[part] = args[0] / np.abs(values[part.args[1]])
                else:
                    sizes[part] = np.abs(value)
        return values[self.term], _ROUNDING * np.nan_to_num(sizes[self.term], posinf=0)

    def varies(self) -> Any:
        """By row: whether the branches that it takes read `time`."""
        varies: Known = {}
        for part in parts_of(self.term):
            if part.op == "if":
                condition, then, otherwise = part.args
                varies[part] = np.where(self.columns[condition.value], varies[then], varies[otherwise])
            else:
                varies[part] = functools.reduce(operator.or_, map(varies.get, part.args), part.op == "time")
        return varies[self.term]

    def leaf(self, part: Term) -> Any:
        """The value of a variable or a number."""
        return self.columns[part.value] if part.op == "var" else np.float64(part.value)

    def _parts_at(self, time: Floats | float) -> Known:
        values: Known = {}
        with np.errstate(all="ignore"):
            for part in parts_of(self.term):
                if part.args:
                    values[part] = _FUNCTIONS[part.op](*[values[arg] for arg in part.args])
                else:
                    values[part] = time if part.op == "time" else self.leaf(part)
        return values


@functools.lru_cache(maxsize=256)
def parts_of(term: Term) -> list[Term]:
    """`walk`, remembered for terms that are evaluated again and again."""
    return walk([term])


def drifts(term: Term) -> bool:
    """Whether the term may change between its switches."""

    def is_steady(part: Term) -> bool:
        return not part.uses & TIME or part.kind == "bool" or part.op in _STEPPING

    return any(part.op == "time" for part in walk([term], is_steady))


def smoothed(classes: Classes, known: Known) -> Smooth:
    """The term as it is around a time that is no switch, at which its parts have the `known` values."""
    return _Smoothing(known).of(classes)


class _Smoothing:
    def __init__(self, known: Known) -> None:
        self._known = known
        self._columns: dict[int, Floats] = {}
        self._forms: dict[Term, Term] = {}

    def of(self, classes: Classes) -> Smooth:
        for part in classes.timed_parts:
            if part.op == "time":
                self._forms[part] = part
            elif part.kind != "bool" and part.op not in _STEPPING and any(map(self._moves, part.args)):
                self._forms[part] = self._resolved(part)
        return Smooth(self._form(classes.term), self._columns)

    def _moves(self, part: Term) -> bool:
        return part in self._forms and bool(self._forms[part].uses & TIME)

    def _form(self, part: Term) -> Term:
        if part not in self._forms:
            self._forms[part] = self._leaf(self._known[part])
        return self._forms[part]

    def _leaf(self, values: Any) -> Term:
        """A number if all rows agree, and otherwise a new variable."""
        first = np.ravel(values)[0]
        if np.ndim(values) == 0 or (values == first).all():
            return Term("const", value=float(first))
        self._columns[len(self._columns)] = values.astype(float)
        return Term("var", value=len(self._columns) - 1)

    def _resolved(self, part: Term) -> Term:
        """The form of a part that has an argument that moves."""
        known, args = self._known, part.args
        match part.op:
            case "if":
                return self._choice([(known[args[0]] == 1, args[1]), (known[args[0]] != 1, args[2])])
            case "select":
                return self._choice(
                    [(known[args[0]] == i, item) for i, item in enumerate(args[1:], part.value)]
                )
            case "min" | "max":
                return self._choice([(known[arg] == known[part], arg) for arg in args])
            case "abs":
                return Term("mul", (self._leaf(np.where(known[args[0]] < 0, -1, 1)), self._form(args[0])))
            case "mod":
                with np.errstate(all="ignore"):
                    times = self._leaf(np.round((known[args[0]] - known[part]) / known[args[1]]))
                return Term("sub", (self._form(args[0]), Term("mul", (times, self._form(args[1])))))
            case "rest":
                return Term("sub", (ONE, self._form(args[0])))
        forms = tuple(map(self._form, args))
        if part.op == "mul" and any(form.op == "const" and form.value == 0 for form in forms):
            return constant(0)
        return Term(part.op, forms)

    def _choice(self, branches: list[tuple[Any, Term]]) -> Term:
        """In each row, a branch whose flag is set. With none the term is undefined, and any will do."""
        *others, (_, last) = [branch for branch in branches if np.any(branch[0])] or branches[:1]
        form = self._form(last)
        for is_taken, branch in others:
            taken = self._form(branch)
            form = taken if np.all(is_taken) else Term("if", (self._leaf(is_taken), taken, form))
        return form
