"""Terms back to expressions, for showing derived formulas."""

import math
from fractions import Fraction
from typing import assert_never

from sojourn.compiler.ir.model import Draw, Flat
from sojourn.compiler.ir.operators import close
from sojourn.compiler.ir.terms import Op, Term, walk
from sojourn.grammar.base.diagnostics import SolveError
from sojourn.grammar.base.source import Source, Span
from sojourn.grammar.spec import syntax as s

NOWHERE = Span(Source("", ""), 0, 0)
"""The place of a node that no one wrote."""
_INFIX: dict[Op, str] = {
    "sub": "-", "mul": "*", "div": "/", "mod": "%", "pow": "^",
    "lt": "<", "le": "<=", "eq": "==", "ne": "!=", "and": "and", "or": "or",
}  # fmt: skip
_MIRRORED: dict[Op, str] = {"lt": ">", "le": ">="}
_MOST_NODES = 5000
"""Written out, a term with shared parts can be exponentially long."""
_LARGEST_IN_PI = 1000
"""Of the numerator and the denominator of a multiple of pi. Few other numbers are one to 15 digits."""


def expression_of(term: Term, flat: Flat) -> s.Expr:
    """The term as a spec would write it. Shared parts are written out wherever they occur."""
    built: dict[Term, s.Expr] = {}
    sizes: dict[Term, int] = {}
    for part in walk([term], lambda each: each.op == "param"):
        args = () if part.op == "param" else part.args
        sizes[part] = 1 + sum(sizes[arg] for arg in args)
        if sizes[part] > _MOST_NODES:
            raise SolveError.at(term.span, "this formula is too long to write out")
        built[part] = _node(part, tuple(built[arg] for arg in args), flat)
    return built[term]


def _in_pi(value: float) -> s.Expr | None:
    """A multiple of pi such as `2 * pi / 24`, which lowering has folded to one number."""
    if not 0 < value < math.inf or value.is_integer():
        return None
    ratio = Fraction(value / math.pi).limit_denominator(_LARGEST_IN_PI)
    if not (0 < ratio.numerator <= _LARGEST_IN_PI and close(value, ratio * math.pi)):
        return None
    result: s.Expr = s.Name(NOWHERE, "pi")
    if ratio.numerator > 1:
        result = s.Chain(NOWHERE, ("*",), (s.Constant(NOWHERE, float(ratio.numerator)), result))
    if ratio.denominator > 1:
        result = s.Chain(NOWHERE, ("/",), (result, s.Constant(NOWHERE, float(ratio.denominator))))
    return result


def _node(term: Term, args: tuple[s.Expr, ...], flat: Flat) -> s.Expr:
    match term.op:
        case "const" if term.kind == "name":
            return s.Name(NOWHERE, flat.symbols[int(term.value)])
        case "const" if multiple := _in_pi(term.value):
            return multiple
        case "const":
            return s.Constant(NOWHERE, bool(term.value) if term.kind == "bool" else term.value)
        case "var":
            return s.Name(NOWHERE, flat.variables[term.value].label)
        case "param":
            return s.Name(NOWHERE, term.value)
        case "draw":
            draw: Draw = term.value
            return s.Call(NOWHERE, draw.law.name, tuple(expression_of(arg, flat) for arg in draw.args))
        case "fault":
            return s.Name(NOWHERE, "undefined")
        case "whole":
            return args[0]
        case "rest":
            return s.Chain(NOWHERE, ("-",), (s.Constant(NOWHERE, 1.0), args[0]))
        case "neg" | "not":
            return s.Unary(NOWHERE, "-" if term.op == "neg" else "not", args[0])
        case "if":
            return s.If(NOWHERE, *args)
        case "select":
            index = args[0]
            if term.value != 1:  # A list counts from 1, and a family may not.
                index = s.Chain(NOWHERE, ("+",), (index, s.Constant(NOWHERE, 1.0 - term.value)))
            return s.Index(NOWHERE, s.List(NOWHERE, args[1:]), index)
        case "add":
            signed = [
                ("-", arg.operand) if isinstance(arg, s.Unary) and arg.op == "-" else ("+", arg)
                for arg in args[1:]
            ]
            return s.Chain(NOWHERE, tuple(op for op, _ in signed), (args[0], *(arg for _, arg in signed)))
        case "lt" | "le" if term.args[0].is_constant and not term.args[1].is_constant:
            return s.Chain(NOWHERE, (_MIRRORED[term.op],), args[::-1])
        case "sub" | "mul" | "div" | "mod" | "pow" | "lt" | "le" | "eq" | "ne" | "and" | "or":
            return s.Chain(NOWHERE, (_INFIX[term.op],) * (len(args) - 1), args)
        case "abs" | "min" | "max" | "floor" | "ceil" | "sqrt" | "exp" | "log" | "factorial" | "choose":
            return s.Call(NOWHERE, term.op, args)
        case "sin" | "cos":
            return s.Call(NOWHERE, term.op, args)
        case "time":
            return s.Name(NOWHERE, "time")
        case "query" | "duration" | "place" | "unless_set":
            raise AssertionError(f"{term} belongs to a measure, and not to a formula of the state")
        case _:
            assert_never(term.op)
