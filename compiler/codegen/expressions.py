"""Prints terms as straight-line kernel code.

Only positions and numbers are printed, so no name or string from a spec can reach the code. Parameters
are read from the array `p`, so that new values need no new code. The state is the array `s`.

An undefined value is NaN, and the functions of `ir/operators.py` pass it on. A value is *total* if it can
never be NaN; on total values Python's own operators mean the same, and are quicker.
"""

import functools
import math
import types
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple, assert_never

import numpy as np

from sojourn.compiler.ir import operators
from sojourn.compiler.ir.evaluation import Evaluator
from sojourn.compiler.ir.model import Draw
from sojourn.compiler.ir.terms import COMPARISONS, OPERATORS, Op, Operator, Term, is_operator, walk
from sojourn.grammar.base import limits
from sojourn.grammar.base.array_types import Floats, Longs
from sojourn.grammar.base.diagnostics import SpecError

_INFIX = {"add": "+", "sub": "-", "mul": "*", "lt": "<", "le": "<=", "eq": "==", "ne": "!="}
_KEEP_TOTAL: frozenset[Op] = COMPARISONS.union(
    ("const", "param", "add", "sub", "mul", "neg", "abs", "min", "max", "and", "or", "not", "if")
)
"""These are total wherever their arguments are. To leave one out is safe, and only slower."""


class Printed(NamedTuple):
    """A Python expression for a term's value."""

    text: str
    total: bool
    """Whether it can never be NaN."""
    is_bool: bool = False
    """Whether the text is a Python bool rather than a float."""

    @property
    def number(self) -> str:
        """The text as a float."""
        return f"float({self.text})" if self.is_bool else self.text

    @property
    def truth(self) -> str:
        """The text as a bool, which is false where the value is undefined."""
        return self.text if self.is_bool else f"{self.text} == 1.0"


class _Slot(NamedTuple):
    """A constant whose value is put into `p` once the parameters are known."""

    place: int
    term: Term
    total: bool
    binding: int


class Source:
    """A module of kernels under construction, and the constants that they read from `p`."""

    def __init__(self, reserved: int = 0) -> None:
        """The first `reserved` places in `p` are the caller's."""
        self.lines: list[str] = []
        self.binding = 0
        """Which set of parameter values the constants placed from now on belong to."""
        self._numbers = [math.nan] * reserved
        self._slots: list[_Slot] = []
        self._places: dict[tuple[int, tuple[Term, ...]], int] = {}

    def add(self, line: str, depth: int = 1) -> None:
        """Append a line, indented by so many levels."""
        self.lines.append("    " * depth + line + "\n")
        if len(self.lines) > 2 * limits.MODEL_TERMS:
            raise SpecError.at(
                None, f"the model is past the limit on its size, {limits.MODEL_TERMS:,} operations"
            )

    def place(self, *constants: Term) -> int:
        """Where these constants lie, side by side, in `p`."""
        key = (self.binding, constants)
        if key not in self._places:
            first = self._places[key] = self.place_numbers([math.nan] * len(constants))
            for place, term in enumerate(constants, first):
                self._slots.append(_Slot(place, term, is_total(term), self.binding))
        return self._places[key]

    def place_numbers(self, numbers: Iterable[float]) -> int:
        """Where these numbers, which no parameter changes, lie in `p`."""
        first = len(self._numbers)
        self._numbers += numbers
        return first

    def values(self, bindings: list[Evaluator], reserved: list[float]) -> Floats:
        """The array `p`. The code takes a total constant on trust, so an undefined one is an error here."""
        values = reserved + self._numbers[len(reserved) :]
        for place, term, total, binding in self._slots:
            values[place] = bindings[binding](term) if total else bindings[binding].or_nan(term)
        return np.array(values, float)

    def text(self) -> str:
        """The module's source, for `module_of`."""
        return "".join(self.lines)


@functools.lru_cache(maxsize=128)
def module_of(text: str) -> Any:
    """Models that print alike share one module, and so its machine code."""
    module = types.ModuleType("generated")
    vars(module).update({name: value for name, value in vars(operators).items() if not name.startswith("_")})
    vars(module).update(Floats=Floats, Longs=Longs, __lines__=text.splitlines(keepends=True))
    exec(compile(text, "<generated>", "exec"), vars(module))
    return module


def is_total(constant: Term) -> bool:
    """Whether the constant is defined whatever the parameters are."""
    parts = walk([constant], lambda part: part.op == "param")
    return all(part.op in _KEEP_TOTAL and not _multiplies_infinity(part) for part in parts)


def _multiplies_infinity(term: Term) -> bool:
    """Such a product is undefined if another factor is 0, which is an error only where it is needed."""
    return term.op == "mul" and any(arg.op == "const" and math.isinf(arg.value) for arg in term.args)


def literal(term: Term) -> float:
    """The value of a term that depends on nothing; NaN if it is undefined."""
    return float(term.value) if term.op == "const" else Evaluator({}).or_nan(term)


def is_lookup(term: Term) -> bool:
    """Whether the term picks one of a list of constants, which is printed as an index into `p`."""
    return term.op == "select" and all(item.is_constant for item in term.args[1:])


class Block:
    """Lines at one indentation. Calling it with a term prints what that needs, and gives its value.

    Each distinct value is computed once; all operations are safe to run early.
    """

    def __init__(self, source: Source, depth: int = 1, draws: Mapping[Draw, int] | None = None) -> None:
        """`draws` gives the place of each drawn size in the array `d`."""
        self.source = source
        self.depth = depth
        self._draws = draws or {}
        self._printed: dict[Term, Printed] = {}
        self._names: dict[str, str] = {}

    def add(self, line: str) -> None:
        """Append a statement."""
        self.source.add(line, self.depth)

    def __call__(self, term: Term) -> Printed:
        for part in walk([term], lambda part: part.is_constant or part in self._printed):
            if part not in self._printed:
                self._printed[part] = self._print(part)
        return self._printed[term]

    def named(self, text: str, total: bool, is_bool: bool = False) -> Printed:
        """A local variable that holds the expression."""
        if text not in self._names:
            self._names[text] = f"t{len(self.source.lines)}"
            self.add(f"{self._names[text]} = {text}")
        return Printed(self._names[text], total, is_bool)

    def _print(self, term: Term) -> Printed:
        if not term.uses:
            value = literal(term)
            return Printed(f"({value!r})" if value < 0 else repr(value), not math.isnan(value))
        if term.is_constant:
            return Printed(f"p[{self.source.place(term)}]", is_total(term))
        if term.op == "var":
            return self.named(f"s[{term.value}]", True)
        if term.op in ("place", "duration"):
            # The function that is being printed has a parameter of this name.
            return Printed(term.op, term.op == "place")
        if term.op == "draw":
            return Printed(f"d[{self._draws[term.value]}]", False)
        return self.combine(term, [self._printed[arg] for arg in term.args])

    def combine(self, term: Term, args: Sequence[Printed]) -> Printed:
        """The term's operator or selection, applied to these values in place of its own arguments."""
        op = term.op
        if op == "select":
            return self._select(term, args)
        assert is_operator(op)
        exact = all(arg.kind != "real" for arg in term.args)
        if OPERATORS[op].is_variadic:
            return functools.reduce(lambda a, b: self._operate(op, [a, b], exact), args)
        return self._operate(op, args, exact)

    def _operate(self, op: Operator, args: Sequence[Printed], exact: bool) -> Printed:
        """`exact` says that the arguments are whole, so that a comparison need allow for no round-off."""
        total = op in _KEEP_TOTAL and all(arg.total for arg in args)
        numbers = [arg.number for arg in args]
        match op:
            case "add" | "sub" | "mul":
                return self.named(f" {_INFIX[op]} ".join(numbers), total)
            case "neg":
                return self.named(f"-{numbers[0]}", total)
            case "if":
                if args[0].total:
                    return self.named(f"{numbers[1]} if {args[0].truth} else {numbers[2]}", total)
            case "lt" | "le" | "eq" | "ne":
                if total and exact:
                    return self.named(f" {_INFIX[op]} ".join(numbers), total, is_bool=True)
            case "and" | "or":
                if total:
                    return self.named(f" {op} ".join(arg.truth for arg in args), total, is_bool=True)
            case "not":
                if total:
                    return self.named(f"not {args[0].truth}", total, is_bool=True)
            case "min" | "max":
                if total:
                    return self.named(f"{op}({', '.join(numbers)})", total)
            case "div" | "mod" | "pow" | "abs" | "floor" | "ceil" | "sqrt" | "exp" | "log":
                pass
            case "sin" | "cos" | "factorial" | "choose" | "whole" | "rest":
                pass
            case _:
                assert_never(op)
        return self.named(f"{OPERATORS[op].function.__name__}({', '.join(numbers)})", total)

    def _select(self, term: Term, args: Sequence[Printed]) -> Printed:
        index = args[0].number
        first: int = term.value
        if is_lookup(term):
            items = term.args[1:]
            shift = self.source.place(*items) - first
            return self.named(
                f"p[int({index}) + {shift}] if {first} <= {index} < {first + len(items)} else nan", False
            )
        chosen = Printed("nan", False)
        for k, item in enumerate(args[1:], first):
            chosen = self.named(f"{item.number} if {index} == {k} else {chosen.text}", False)
        return chosen
