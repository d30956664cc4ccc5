"""Evaluates terms one value at a time, and says where and why one is undefined."""

import math
from collections.abc import Callable, Mapping

from sojourn.compiler.ir.terms import Operator, Term, compute, walk
from sojourn.grammar.base import limits
from sojourn.grammar.base.diagnostics import SpecError
from sojourn.grammar.base.recursion import deep

_SHALLOW = 25
"""Terms up to this depth take little stack. They skip the check for room, since sweeps evaluate very many."""
_MOST_DESCRIBED = 12


class MissingValue(SpecError):
    """A parameter with no default was needed, and was not given."""


class Evaluator:
    """Values of terms under given parameters; `leaf` supplies those of variables, draws and queries."""

    def __init__(self, inputs: Mapping[str, float], leaf: Callable[[Term], float] | None = None) -> None:
        self.inputs = inputs
        """Overridden parameters by label, such as `mu` or `size[2]`."""
        self._leaf = leaf
        self._known: dict[Term, float] = {}
        """Each term comes after the arguments that its value was computed from."""
        self._unaffected: dict[frozenset[str], dict[Term, float]] = {}
        """By a set of parameters: the known values that do not depend on them."""

    def __call__(self, term: Term) -> float:
        """The term's value, or a located error if it has none."""
        value = self._known.get(term)
        if value is None:
            value = self._evaluate(term) if term.depth <= _SHALLOW else deep(self._evaluate)(term)
            self._known[term] = value
        return value

    def or_nan(self, term: Term) -> float:
        """For code that computes a value before it knows whether it is needed."""
        try:
            return self(term)
        except SpecError:
            return math.nan

    def given(self, leaf: Callable[[Term], float]) -> "Evaluator":
        """The same parameters, with values for variables, draws or queries."""
        return Evaluator(self.inputs, leaf)

    def varied(self, inputs: Mapping[str, float]) -> "Evaluator":
        """Other parameters. The values that the change cannot affect are carried over, not computed again."""
        # A zero counts as changed, since it equals the zero of the other sign.
        same = {label for label, value in inputs.items() if value and value == self.inputs.get(label)}
        changed = frozenset({*inputs, *self.inputs} - same)
        if changed not in self._unaffected:
            self._unaffected[changed] = self._known_without(changed)
        evaluator = Evaluator(inputs, self._leaf)
        evaluator._known = self._unaffected[changed].copy()
        return evaluator

    def _known_without(self, labels: frozenset[str]) -> dict[Term, float]:
        affected: set[Term] = set()
        for term in self._known:
            is_named = term.op in ("param", "unless_set") and term.value in labels
            if is_named or not affected.isdisjoint(term.args):
                affected.add(term)
        return {term: value for term, value in self._known.items() if term not in affected}

    def describe(self, term: Term) -> list[str]:
        """The parameters that a term names, as `p = value`."""
        named = [part for part in walk([term], lambda part: part.op == "param") if part.op == "param"]
        return [f"{part.value} = {number_text(self.or_nan(part))}" for part in named[:_MOST_DESCRIBED]]

    def _evaluate(self, term: Term) -> float:
        """Only the arguments that are needed are evaluated, so the others may be undefined."""
        args = term.args
        match term.op:
            case "const":
                return float(term.value)
            case "param":
                return self._parameter(term)
            case "var" | "draw" | "query" | "duration" | "place" | "time":
                assert self._leaf, f"{term} is not a constant"
                return self._leaf(term)
            case "if":
                return self(args[1] if self(args[0]) else args[2])
            case "and":
                return float(all(map(self, args)))
            case "or":
                return float(any(map(self, args)))
            case "select":
                position = int(self(args[0])) - term.value
                if not 0 <= position < len(args) - 1:
                    raise SpecError.at(term.span, outside(self(args[0]), term.value, len(args) - 1))
                return self(args[position + 1])
            case "unless_set":
                return 0.0 if term.value in self.inputs else self(args[0])
            case "fault":
                raise SpecError.at(term.span, term.value)
            case _:
                return self._operate(term.op, term)

    def _parameter(self, term: Term) -> float:
        if term.value in self.inputs:
            return self.inputs[term.value]
        if not term.args:
            fix = f"give it one: --set {term.value}=..."
            raise MissingValue.at(term.span, f"`{term.value}` has no value", fix)
        return self(term.args[0])

    def _operate(self, op: Operator, term: Term) -> float:
        """An infinite result is an overflow, unless an argument was infinite."""
        values = [self(arg) for arg in term.args]
        result = compute(op, values)
        if not math.isfinite(result) and (math.isnan(result) or all(map(math.isfinite, values))):
            raise SpecError.at(term.span, _why_undefined(op, values))
        return result


def outside(index: float, first: int, size: int) -> str:
    """The message for an index that misses a list of `size` members."""
    return f"the index {number_text(index)} is outside {first}..{first + size - 1}"


def number_text(value: float) -> str:
    """A number for a message, without the digits that round-off adds."""
    return f"{value:.15g}"


def _why_undefined(op: Operator, values: list[float]) -> str:
    first, last = values[0], values[-1]
    if op in ("div", "mod") and last == 0:
        return f"division by zero ({number_text(first)} {'/' if op == 'div' else '%'} 0)"
    if op in ("whole", "mod") and limits.WHOLE_NUMBER <= abs(first) < math.inf:
        return f"{number_text(first)} is past the limit on whole numbers, 2^53"
    if op == "whole":
        return f"a whole number is needed here, but this is {first!r}"
    if op in ("sqrt", "log"):
        return f"{op}({number_text(first)}) is undefined"
    if op in ("factorial", "choose") and (first < 0 or not all(value.is_integer() for value in values)):
        return f"{op} needs whole numbers from 0 up, not {', '.join(map(number_text, values))}"
    if op == "pow" and ((first == 0 and last < 0) or (first < 0 and not last.is_integer())):
        return f"{number_text(first)} to the power {number_text(last)} is undefined"
    if not all(map(math.isfinite, values)):
        return "this arithmetic on infinity is undefined"
    return "this overflows: it is past the limit on number size, 1e308"
