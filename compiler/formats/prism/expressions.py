"""Terms as PRISM expressions with the same value in every reachable state.

PRISM differs from a spec in two ways. Its ints have 32 bits, so arithmetic that could pass them is done in
doubles. It has no tolerance for round-off, so a comparison or a rounding spells out the spec's
tolerance, unless the reachable states show that it never comes into play.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple, assert_never

import numpy as np

from sojourn.compiler.formats.prism.identifiers import Identifiers
from sojourn.compiler.ir.arrays import evaluate_over
from sojourn.compiler.ir.instance import Instance
from sojourn.compiler.ir.operators import ROUND_OFF
from sojourn.compiler.ir.terms import COMPARISONS, ZERO, Kind, Op, Term, apply, walk
from sojourn.grammar.base.array_types import Flags, Floats

LARGEST_INT = 2.0**31 - 1
_INFIX: dict[Op, str] = {
    "add": "+", "sub": "-", "mul": "*", "lt": "<", "le": "<=", "eq": "=", "ne": "!=", "and": "&", "or": "|",
}  # fmt: skip
_KEEPING_WHOLE = frozenset({"add", "sub", "mul", "neg", "abs", "min", "max", "mod", "if", "select"})
_SPELLED_OUT = frozenset(
    {*_INFIX, "div", "mod", "pow", "neg", "abs", "min", "max", "not", "if", "sqrt", "exp", "rest"}
)
"""A constant with one of these operators is written as a formula of the parameters, and not as its value."""
_LONGEST = 100_000
"""Characters in one expression. Shared parts are written out each time, so it can grow exponentially."""
_NEAR = 1e-12
"""Values this far apart, relatively, compare alike with or without tolerance, and in Storm's fractions."""
_HUGE = 1e300
"""Stands for infinity, which only has to exceed the rest."""


class NotExpressible(Exception):
    """PRISM has no way to write a term, so the chain must be listed state by state."""


class _Piece(NamedTuple):
    """The text of a term."""

    text: str
    largest: float | None = None
    """A bound on the size of an int; None for a double or a condition."""


def literal(value: float) -> str:
    """A number, written as an int if PRISM has one for it."""
    # What is undefined here is never needed.
    value = 0.0 if math.isnan(value) else max(-_HUGE, min(value, _HUGE))
    text = str(int(value)) if _is_int(value) else repr(value)
    return f"({text})" if value < 0 else text


def _is_int(value: float) -> bool:
    return value.is_integer() and abs(value) <= LARGEST_INT


class Expressions:
    """Writes the terms of one model.

    `states` has a row for each reachable state. `ranges` are those of the variables that can be named.
    """

    def __init__(self, instance: Instance, states: Floats, ranges: Mapping[int, tuple[float, float]]) -> None:
        self._instance = instance
        self._states = states
        self._ranges = ranges
        self.name = Identifiers()
        self.constants: dict[str, str] = {}
        """The declarations of the parameters and named values that have been used."""

    def variable(self, position: int) -> str:
        """The identifier of a state variable."""
        return self.name(self._instance.flat.variables[position].label)

    def literal(self, value: float, kind: Kind) -> str:
        """A value of any kind; a named one is declared as a constant."""
        if kind == "bool":
            return "true" if value == 1 else "false"
        if kind == "name":
            name = self.name(self._instance.flat.symbols[int(value)])
            self.constants[name] = f"const int {name} = {int(value)};"
            return name
        return literal(value)

    def values(self, term: Term) -> Floats:
        """The term in each reachable state, NaN where it is undefined."""
        return evaluate_over(term, self._instance.constants, lambda i: self._states[:, i], len(self._states))

    def text(self, term: Term, as_number: bool = False, variables: dict[int, str] | None = None) -> str:
        """The term, with a condition as 0 or 1 if `as_number`. `variables` replaces some variables' text."""
        pieces: dict[Term, _Piece] = {}
        self._write(term, pieces, variables or {})
        return _number(term, pieces[term]).text if as_number else pieces[term].text

    def _write(self, term: Term, pieces: dict[Term, _Piece], variables: dict[int, str]) -> None:
        for part in walk([term], lambda each: each in pieces or self._is_leaf(each)):
            if part in pieces:
                continue
            if part.op == "var":
                pieces[part] = self._variable(part, variables)
            elif self._is_leaf(part):
                pieces[part] = self._leaf(part)
            elif part.op == "mod":
                spelled = self._remainder(part)
                self._write(spelled, pieces, variables)
                pieces[part] = pieces[spelled]
            else:
                pieces[part] = self._operation(part, _arguments(part, pieces))
            if len(pieces[part].text) > _LONGEST:
                raise NotExpressible

    def _variable(self, term: Term, replaced: dict[int, str]) -> _Piece:
        if term.value not in self._ranges:
            raise NotExpressible
        text = replaced.get(term.value) or self.variable(term.value)
        return _Piece(text, None if term.kind == "bool" else max(map(abs, self._ranges[term.value])))

    def _is_leaf(self, term: Term) -> bool:
        """Whether the term is written as one name or number."""
        if not term.is_constant:
            return False
        value = self._instance.constants.or_nan(term)
        if term.op in ("floor", "ceil", "whole"):
            return not abs(value) < LARGEST_INT - 1
        return term.op not in _SPELLED_OUT or not math.isfinite(value)

    def _leaf(self, term: Term) -> _Piece:
        value = self._instance.constants.or_nan(term)
        text = self.literal(value, term.kind)
        is_int = term.kind != "bool" and (math.isnan(value) or _is_int(value))
        if term.op == "param" and not math.isnan(value):
            is_int &= term.kind == "int"
            number_type = "int" if is_int else "double"
            name = self.name(term.value)
            self.constants[name] = f"const {'bool' if term.kind == 'bool' else number_type} {name} = {text};"
            text = name
        return _Piece(text, abs(np.nan_to_num(value)) if is_int else None)

    def _operation(self, term: Term, args: list[_Piece]) -> _Piece:
        texts = [arg.text for arg in args]
        match term.op:
            case "add" | "sub" | "mul":
                return _arithmetic(term.op, args)
            case "lt" | "le" | "eq" | "ne" if self._is_near(term):
                return _Piece(self._tolerant_comparison(term, *texts))
            case "lt" | "le" | "eq" | "ne" | "and" | "or":
                return _Piece("(" + f" {_INFIX[term.op]} ".join(texts) + ")")
            # The factors of 1.0 make doubles of ints.
            case "div":
                return _Piece(f"(1.0 * {texts[0]} / {texts[1]})")
            case "pow":
                return _Piece(f"pow(1.0 * {texts[0]}, 1.0 * {texts[1]})")
            case "sqrt":
                return _Piece(f"pow(1.0 * {texts[0]}, 0.5)")
            case "exp":
                return _Piece(f"pow({math.e!r}, 1.0 * {texts[0]})")
            case "floor" | "ceil" | "whole":
                return args[0] if args[0].largest is not None else self._rounded(term, texts[0])
            case "not":
                return _Piece(f"(!{texts[0]})")
            case "neg":
                return _Piece(f"(-{texts[0]})", args[0].largest)
            case "abs":
                return _Piece(_size(texts[0]), args[0].largest)
            case "min" | "max":
                return _Piece(f"{term.op}({', '.join(texts)})", _largest_of(args))
            case "if":
                return _Piece("({} ? {} : {})".format(*texts), _largest_of(args[1:]))
            case "select":
                cases = [f"({texts[0]} = {k} ? {item} : " for k, item in enumerate(texts[1:-1], term.value)]
                return _Piece("".join(cases) + texts[-1] + ")" * len(cases), _largest_of(args[1:]))
            case "rest":
                # Round-off in the other chances must not open a transition that the spec lacks.
                return _Piece(f"(1 - {texts[0]} <= {0.5 * ROUND_OFF!r} ? 0.0 : 1.0 - {texts[0]})")
            case "log" | "factorial" | "choose" | "draw" | "query" | "duration" | "place" | "unless_set":
                raise NotExpressible
            case "sin" | "cos" | "time":
                raise NotExpressible
            case "mod" | "const" | "var" | "param" | "fault":
                raise AssertionError(f"{term} is written by `_write` itself")
            case _:
                assert_never(term.op)

    def _rounded(self, term: Term, x: str) -> _Piece:
        """`floor`, `ceil` or `whole` of a double. PRISM's result is an int, so it must fit one."""
        largest = float(np.nanmax(np.abs(self.values(term)), initial=0)) + 1
        if largest > LARGEST_INT:
            raise NotExpressible
        if term.op == "whole":
            return _Piece(f"floor({x} + 0.5)", largest)
        if not self._is_near(term):
            return _Piece(f"{term.op}({x})", largest)
        values = self.values(term.args[0])
        slack, text = _slack(values, x)
        if term.op == "floor":
            self._confirm(term, np.floor(values + slack))
            return _Piece(f"floor({x} + {text})", largest)
        self._confirm(term, np.ceil(values - slack))
        return _Piece(f"ceil({x} - {text})", largest)

    def _tolerant_comparison(self, term: Term, a: str, b: str) -> str:
        first, second = map(self.values, term.args)
        slack, text = _slack(second, b)
        with np.errstate(invalid="ignore"):
            gap = first - second
        # The factor keeps a difference of ints from overflowing.
        difference = f"(1.0 * {a} - {b})"
        holds, written = {
            "le": (gap <= slack, f"({difference} <= {text})"),
            "lt": (gap < -slack, f"({difference} < -{text})"),
            "eq": (np.abs(gap) <= slack, f"({_size(difference)} <= {text})"),
            "ne": (np.abs(gap) > slack, f"({_size(difference)} > {text})"),
        }[term.op]
        self._confirm(term, holds)
        return written

    def _confirm(self, term: Term, in_prism: Floats | Flags) -> None:
        """The written tolerance is simpler than `operators.close`, so it must be seen to agree with it."""
        ours = self.values(term)
        if ((ours != in_prism) & ~np.isnan(ours)).any():
            raise NotExpressible

    def _remainder(self, term: Term) -> Term:
        """`operators.modulo` spelled out: PRISM's `mod` takes only ints, and positive divisors."""
        a, b = term.args
        multiple = apply("mul", b, apply("floor", apply("div", a, b)))
        rest = apply("sub", a, multiple)
        if self._is_whole(a) and self._is_whole(b):
            return rest
        return apply("if", apply("eq", a, multiple), ZERO, rest)

    def _is_near(self, term: Term) -> bool:
        """Whether round-off could decide a comparison, `floor` or `ceil` in some reachable state."""
        is_near = self._comes_near(term)
        if is_near and any(part.op == "exp" for part in walk([term], self._is_leaf)):
            # PRISM has no `exp`, and a power of the nearest double to e has other round-off.
            raise NotExpressible
        return is_near

    def _comes_near(self, term: Term) -> bool:
        operands = term.args
        if term.op not in COMPARISONS and operands[0].op == "div":
            operands = operands[0].args
        is_exact = all(map(self._is_whole, operands))
        if term.op in COMPARISONS and (is_exact or any(map(_is_zero, operands))):
            return False
        first = self.values(term.args[0])
        second = self.values(term.args[1]) if term.op in COMPARISONS else np.rint(first)
        with np.errstate(invalid="ignore"):
            near = np.abs(first - second) < _NEAR * np.abs(second)
        # A quotient of whole numbers that is whole is so in any arithmetic.
        return bool((near & (first != second)).any() if is_exact else near.any())

    def _is_whole(self, term: Term) -> bool:
        """Whether the term is computed from whole numbers alone, and so without round-off."""
        for part in walk([term], lambda each: each.kind != "real" or each.op == "param"):
            if part.kind != "real" or part.op in _KEEPING_WHOLE:
                continue
            if part.op not in ("param", "const") or not self._instance.constants.or_nan(part).is_integer():
                return False
        return True


def _is_zero(term: Term) -> bool:
    return term.op == "const" and term.value == 0


def _number(term: Term, piece: _Piece) -> _Piece:
    return _Piece(f"({piece.text} ? 1 : 0)", 1) if term.kind == "bool" else piece


def _arguments(term: Term, pieces: dict[Term, _Piece]) -> list[_Piece]:
    """The arguments as conditions or as numbers, whichever PRISM needs here."""
    chooses = term.op in ("if", "select")
    of_conditions = (
        term.kind == "bool"
        and term.op not in ("lt", "le")
        and all(arg.kind == "bool" or arg.op == "fault" for arg in (term.args[1:] if chooses else term.args))
    )
    arguments = []
    for position, arg in enumerate(term.args):
        is_chooser = chooses and position == 0
        is_condition = term.op == "if" if is_chooser else of_conditions
        if is_condition:
            arguments.append(_Piece("false") if arg.op == "fault" else pieces[arg])
        else:
            arguments.append(_number(arg, pieces[arg]))
    return arguments


def _largest_of(options: list[_Piece]) -> float | None:
    sizes = [each.largest for each in options if each.largest is not None]
    return max(sizes) if len(sizes) == len(options) else None


def _arithmetic(op: Op, args: list[_Piece]) -> _Piece:
    """A sum, difference or product. PRISM works from the left, in ints until it meets a double."""
    texts = [arg.text for arg in args]
    largest = args[0].largest
    for arg in args[1:]:
        if largest is None or arg.largest is None:
            largest = None
            break
        largest = largest * arg.largest if op == "mul" else largest + arg.largest
        if largest > LARGEST_INT:
            texts[0], largest = f"1.0 * {texts[0]}", None
    return _Piece("(" + f" {_INFIX[op]} ".join(texts) + ")", largest)


def _size(x: str) -> str:
    return f"max({x}, -{x})"


def _slack(values: Floats, text: str) -> tuple[Floats, str]:
    """The round-off that a spec allows for around these values, and its text."""
    return ROUND_OFF * np.abs(values), f"{ROUND_OFF!r} * {_size(text) if (values < 0).any() else text}"
