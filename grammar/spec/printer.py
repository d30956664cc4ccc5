"""Syntax trees back to the language's text."""

import itertools
from collections.abc import Iterable
from typing import assert_never

from sojourn.grammar.base.recursion import deep
from sojourn.grammar.spec import syntax as s

_WIDTH = 100
_LEVELS = [  # From the loosest to the tightest.
    ("or",),
    ("and",),
    ("not",),
    ("==", "!=", "<", "<=", ">", ">="),
    ("+", "-"),
    ("*", "/", "%"),
    ("neg",),
    ("^",),
]
_PRECEDENCE = {op: level for level, ops in enumerate(_LEVELS, 1) for op in ops}
ATOM = len(_LEVELS) + 1
"""The precedence of what never needs brackets."""
_LARGEST_IN_FULL = 1e15
"""From here on a whole number is written with an exponent."""


def precedence(expr: s.Expr) -> int:
    """How tightly an expression holds together; `if` is 0."""
    match expr:
        case s.If():
            return 0
        case s.Chain():
            return _PRECEDENCE[expr.ops[0]]
        case s.Unary():
            return _PRECEDENCE["neg" if expr.op == "-" else expr.op]
        case s.Constant():
            return _PRECEDENCE["neg"] if expr.value < 0 else ATOM
        case s.Name() | s.Call() | s.Index() | s.List() | s.Fold() | s.Given() | s.Foreign():
            return ATOM
        case _:
            assert_never(expr)


def needs_brackets(chain: s.Chain, position: int) -> bool:
    """Whether the operand at this position would be read otherwise without them."""
    own, inner = precedence(chain), precedence(chain.operands[position])
    if chain.ops[0] == "^":
        return inner <= own
    return inner < own or (inner == own and (position > 0 or own == _PRECEDENCE["<"]))


def number_literal(value: float | bool) -> str:
    """The shortest text that reads back as the value."""
    if isinstance(value, bool):
        return str(value).lower()
    if abs(value) < _LARGEST_IN_FULL and value == int(value):
        return str(int(value))
    return repr(value)


@deep
def expression(expr: s.Expr) -> str:
    """The expression on one line, with no more brackets than it needs."""
    match expr:
        case s.Constant():
            return number_literal(expr.value)
        case s.Name():
            return expr.name
        case s.Unary():
            operand = _bracketed(expr.operand, precedence(expr.operand) <= precedence(expr))
            return f"not {operand}" if expr.op == "not" else f"-{operand}"
        case s.Chain():
            first, *rest = (_bracketed(each, needs_brackets(expr, i)) for i, each in enumerate(expr.operands))
            return first + "".join(
                f"^{text}" if op == "^" else f" {op} {text}" for op, text in zip(expr.ops, rest, strict=True)
            )
        case s.If():
            test, then = (_bracketed(each, isinstance(each, s.If)) for each in (expr.condition, expr.then))
            return f"if {test} then {then} else {expression(expr.otherwise)}"
        case s.Call():
            return f"{expr.name}({', '.join([*map(expression, expr.arguments), *map(_setting, expr.named)])})"
        case s.Index():
            return f"{_bracketed(expr.base, precedence(expr.base) < ATOM)}[{expression(expr.index)}]"
        case s.List():
            return f"[{_listed(expr.items)}]"
        case s.Fold():
            return f"{expr.op}({_binders(expr.binders)}: {expression(expr.body)})"
        case s.Given() | s.Foreign():
            raise AssertionError(f"a spec has no way to write {expr}")
        case _:
            assert_never(expr)


def spec_text(declarations: Iterable[s.Declaration]) -> str:
    """A spec of the kinds of declaration that an imported model has, with a blank line between kinds."""
    lines: list[str] = []
    for _, group in itertools.groupby(declarations, type):
        if lines:
            lines.append("")
        lines += map(_described, group)
    return "\n".join(lines) + "\n"


def _described(each: s.Declaration) -> str:
    text = _wrapped(_declaration(each))
    if not each.description:
        return text
    gap = "  " if len(text) + len(each.description) < _WIDTH else "\n  "
    return text + gap + _string(each.description)


def _declaration(each: s.Declaration) -> list[str]:
    """The pieces between which a line may break."""
    match each:
        case s.Title():
            return [f"model {_string(each.title)}"]
        case s.Param():
            default = f" = {expression(each.default)}" if each.default else ""
            declared_type = f": {each.type}" if each.type else ""
            return [f"param {each.name}{declared_type}{default}"]
        case s.State():
            domain = f"{expression(each.low)}..{expression(each.high)}" if each.low and each.high else "bool"
            return [
                f"state {each.name}: {domain}" + (f" = {expression(each.initial)}" if each.initial else "")
            ]
        case s.Threshold():
            return [f"threshold {each.name}:", *_pieces(each.condition)]
        case s.Let() if each.arguments:
            return [f"let {each.name}({', '.join(each.arguments)}) =", *_pieces(each.value)]
        case s.Let():
            return [f"let {each.name} =", *_pieces(each.value)]
        case s.Measure():
            return [f"measure {each.name} =", *_pieces(each.value)]
        case s.Event():
            return _event(each)
        case s.Period() | s.Slots():
            raise AssertionError("an imported model is in continuous time, which it does not read")
        case s.Note() | s.Require() | s.Method() | s.Policy() | s.Queue() | s.Coefficient() | s.Study():
            raise AssertionError(f"an imported model has nothing like {each}")
        case _:
            assert_never(each)


def _event(each: s.Event) -> list[str]:
    assert isinstance(each.timing, s.Rate) and len(each.outcomes) == 1
    updates = [f"{expression(u.target)} {u.op} {expression(u.value)}" for u in each.outcomes[0].updates]
    guard = [f"when {expression(each.guard)}"] if each.guard else []
    return [
        f"event {each.name}",
        *guard,
        f"rate {expression(each.timing.rate)}",
        f"-> {', '.join(updates) or 'skip'}",
    ]


def _pieces(expr: s.Expr) -> list[str]:
    if not isinstance(expr, s.Chain) or expr.ops[0] not in ("+", "or"):
        return [expression(expr)]
    texts = [_bracketed(each, needs_brackets(expr, i)) for i, each in enumerate(expr.operands)]
    return [texts[0], *(f"{op} {text}" for op, text in zip(expr.ops, texts[1:], strict=True))]


def _wrapped(pieces: list[str]) -> str:
    lines = [pieces[0]]
    for piece in pieces[1:]:
        if len(lines[-1]) + len(piece) < _WIDTH:
            lines[-1] += " " + piece
        else:
            lines.append("  " + piece)
    return "\n".join(lines)


def _string(text: str) -> str:
    return '"' + text.replace('"', '""') + '"'


def _bracketed(expr: s.Expr, needed: bool) -> str:
    return f"({expression(expr)})" if needed else expression(expr)


def _listed(items: Iterable[s.Expr]) -> str:
    return ", ".join(map(expression, items))


def _setting(setting: s.Setting) -> str:
    return f"{setting.name} = {expression(setting.value)}"


def _binders(binders: Iterable[s.Binder]) -> str:
    return ", ".join(f"{each.name} in {expression(each.low)}..{expression(each.high)}" for each in binders)
