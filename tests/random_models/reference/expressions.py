"""Expressions are written in Python. Python evaluates them, and `printed` spells them for a spec."""

import ast
import math
from functools import cache

from flint import arb

from .curves import probed, real

_OPERATORS = {
    ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Mod: "%", ast.Pow: "^", ast.USub: "-",
    ast.Eq: "==", ast.NotEq: "!=", ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=",
    ast.And: "and", ast.Or: "or", ast.Not: "not ",
}  # fmt: skip


class Listed(tuple):
    """A list or a family: it counts from 1."""

    def __getitem__(self, index):
        return super().__getitem__(index - 1)


FUNCTIONS = {
    "real": real,
    "pi": arb(math.pi),
    "sin": lambda x: real(x).sin(),
    "cos": lambda x: real(x).cos(),
    "Listed": Listed,
    "span": lambda first, last: range(first, last + 1),
    "length": len,
    "sqrt": lambda x: real(x).sqrt(),
    "exp": lambda x: real(x).exp(),
    "log": lambda x: real(x).log(),
    "floor": lambda x: int(probed(x).floor().unique_fmpz()),
    "ceil": lambda x: int(probed(x).ceil().unique_fmpz()),
    "factorial": arb.fac_ui,
    "choose": arb.bin_uiui,
}


def evaluate(expression, scope):
    """The exact value for the doubles written in the expression. `scope` includes FUNCTIONS."""
    return eval(_compiled(str(expression)), scope)


@cache
def _compiled(text):
    tree = _InBalls().visit(ast.parse(text, mode="eval"))
    return compile(ast.fix_missing_locations(tree), text, "eval")


class _InBalls(ast.NodeTransformer):
    """Keeps Python from rounding anything to a double."""

    def visit_Constant(self, node):
        return _call("real", node) if isinstance(node.value, float) else node

    def visit_BinOp(self, node):
        self.generic_visit(node)
        if isinstance(node.op, ast.Div):
            node.left = _call("real", node.left)
        return node

    def visit_List(self, node):
        return _call("Listed", self.generic_visit(node))


def _call(name, argument):
    return ast.Call(ast.Name(name, ast.Load()), [argument], [])


def printed(expression):
    return _spelled(ast.parse(str(expression), mode="eval").body)


def _spelled(node):
    match node:
        case ast.Constant(value):
            return repr(value).lower()
        case ast.Name(name):
            return name
        case ast.List(items):
            return f"[{', '.join(map(_spelled, items))}]"
        case ast.Subscript(family, index):
            return f"{_spelled(family)}[{_spelled(index)}]"
        case ast.Call(function, arguments):
            return f"{function.id}({', '.join(map(_spelled, arguments))})"
        case ast.GeneratorExp(term, [ast.comprehension(index, ast.Call(_, [first, last]))]):
            return f"{index.id} in {_operand(first)}..{_operand(last)}: {_spelled(term)}"
        case ast.UnaryOp(operator, operand):
            return _OPERATORS[type(operator)] + _operand(operand)
        case ast.BinOp(left, operator, right):
            return f"{_operand(left)} {_OPERATORS[type(operator)]} {_operand(right)}"
        case ast.BoolOp(operator, operands):
            return f" {_OPERATORS[type(operator)]} ".join(map(_operand, operands))
        case ast.Compare(first, operators, others):
            links = [f"{_OPERATORS[type(op)]} {_operand(x)}" for op, x in zip(operators, others, strict=True)]
            return " ".join([_operand(first), *links])
        case ast.IfExp(condition, then, otherwise):
            return f"if {_spelled(condition)} then {_operand(then)} else {_operand(otherwise)}"
    raise ValueError(f"a spec has no form for {ast.unparse(node)}")


def _operand(node):
    is_compound = isinstance(node, ast.UnaryOp | ast.BinOp | ast.BoolOp | ast.Compare | ast.IfExp)
    return f"({_spelled(node)})" if is_compound else _spelled(node)
