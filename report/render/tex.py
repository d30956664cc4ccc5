"""Expressions as TeX."""

import re
from typing import assert_never

from sojourn.grammar.base.recursion import deep
from sojourn.grammar.spec import syntax as s
from sojourn.grammar.spec.printer import ATOM, needs_brackets, number_literal, precedence
from sojourn.report.render import escaping
from sojourn.report.render.symbols import GREEK_NAMES, split

_OPERATORS = {
    "or": r"\;\text{or}\;", "and": r"\;\text{and}\;", "==": "=", "!=": r"\ne", "<": "<", "<=": r"\le",
    ">": ">", ">=": r"\ge", "+": "+", "-": "-", "%": r"\;\text{mod}\;",
}  # fmt: skip
WORD = re.compile(r"\\text\{([^{}]*)\}")
_FENCES = {"abs": ("|", "|"), "floor": (r"\lfloor", r"\rfloor"), "ceil": (r"\lceil", r"\rceil")}
_BIG = {
    "sum": r"\sum",
    "prod": r"\prod",
    "any": r"\bigvee",
    "all": r"\bigwedge",
    "min": r"\min",
    "max": r"\max",
}


def is_name(text: str) -> bool:
    """Whether the text is a name, or a member's label such as `n[1,2]`."""
    return bool(re.fullmatch(r"[^\W\d]\w*(\[[-\d,]+\])?", text))


def word(text: str) -> str:
    """Upright text. It stays unescaped until `for_latex`, and holds no brace, since it is a name."""
    return rf"\text{{{text.replace('{', '(').replace('}', ')')}}}"


def for_latex(formula: str) -> str:
    """The formula with its words escaped for a LaTeX document."""
    return WORD.sub(lambda match: rf"\text{{{escaping.latex(match[1])}}}", formula)


def symbol(name: str, index: str = "") -> str:
    """A name as mathematics: `mu_d` is a Greek letter with a subscript, to which `index` is added."""
    base, subscript = split(name)
    if base in GREEK_NAMES:
        letter = f"\\{GREEK_NAMES[base]} "
    elif len(base) == 1 and base.isascii() and base.isalpha():
        letter = base
    else:
        letter = word(base)
    lowered = subscript if re.fullmatch(r"[-\d,]*[A-Za-z]?", subscript) else word(subscript)
    lowered = ",".join(filter(None, [lowered, index]))
    return f"{letter}_{{{lowered}}}" if lowered else letter


def number(text: str) -> str:
    """A printed number, with any exponent as a power of ten."""
    text = re.sub(r"[eE]([-+]?\d+)", lambda match: rf"\times 10^{{{int(match[1])}}}", text)
    return text.replace("inf", r"\infty").replace("±", r"\pm").replace("%", r"\%")


def bracketed(text: str) -> str:
    """The text in round brackets, which grow if it is tall."""
    tall = r"\frac" in text or r"\begin" in text or r"\sum" in text
    return rf"\left({text}\right)" if tall else f"({text})"


@deep
def pieces(expr: s.Expr) -> list[str]:
    """The expression, cut where a line may break."""
    if not isinstance(expr, s.Chain) or expr.ops[0] not in ("+", "-", "and", "or"):
        return [expression(expr)]
    first = [_operand(expr, 0)] if needs_brackets(expr, 0) else pieces(expr.operands[0])
    return first + [f"{{}}{_OPERATORS[op]} {_operand(expr, i)}" for i, op in enumerate(expr.ops, 1)]


@deep
def expression(expr: s.Expr) -> str:
    """The expression as one formula, in which names are symbols, quotients fractions and `if`s cases."""
    match expr:
        case s.Constant():
            text = number_literal(expr.value)
            return word(text) if isinstance(expr.value, bool) else number(text)
        case s.Name():
            return symbol(expr.name)
        case s.Unary():
            return _unary(expr)
        case s.Chain():
            return _chain(expr)
        case s.If():
            return _cases(expr)
        case s.Call():
            return _call(expr)
        case s.Index():
            return _subscripted(expr)
        case s.List():
            return f"[{', '.join(map(expression, expr.items))}]"
        case s.Fold():
            return _fold(expr)
        case s.Given() | s.Foreign():
            raise AssertionError(f"a spec has no way to write {expr}")
        case _:
            assert_never(expr)


def _unary(expr: s.Unary) -> str:
    inner = precedence(expr.operand)
    # A minus sign may stand before a product, which binds one level more loosely than it does.
    is_loose = inner < (ATOM if expr.op == "not" else precedence(expr) - 1)
    operand = expression(expr.operand)
    if is_loose or isinstance(expr.operand, s.Unary):
        operand = bracketed(operand)
    return rf"\text{{not}}\;{operand}" if expr.op == "not" else f"-{operand}"


def _subscripted(expr: s.Index) -> str:
    """`x[i][j]` has the one subscript `i,j`."""
    indices = []
    base: s.Expr = expr
    while isinstance(base, s.Index):
        indices.append(expression(base.index))
        base = base.base
    index = ",".join(reversed(indices))
    if isinstance(base, s.Name):
        return symbol(base.name, index)
    return f"{bracketed(expression(base))}_{{{index}}}"


def _fold(fold: s.Fold) -> str:
    sign = _BIG.get(fold.op) or word(fold.op)
    signs = "".join(
        f"{sign}_{{{symbol(b.name)}={expression(b.low)}}}^{{{expression(b.high)}}}" for b in fold.binders
    )
    body = expression(fold.body)
    is_sum = isinstance(fold.body, s.Chain) and fold.body.ops[0] not in "*/^"
    return f"{signs} {bracketed(body) if is_sum else body}"


def _operand(chain: s.Chain, position: int) -> str:
    operand = chain.operands[position]
    text = expression(operand)
    follows_sign = position > 0 and text.startswith("-") and chain.ops[0] in "+-*/%"
    # Without brackets, the factors after a big operator would be read as part of its body.
    is_open_ended = isinstance(operand, s.Fold) and chain.ops[0] in "*/^%" and position < len(chain.ops)
    return bracketed(text) if needs_brackets(chain, position) or follows_sign or is_open_ended else text


def _chain(chain: s.Chain) -> str:
    if chain.ops[0] == "^":
        base = _operand(chain, 0)
        if "times" in base and isinstance(chain.operands[0], s.Constant):
            base = bracketed(base)
        return f"{{{base}}}^{{{expression(chain.operands[1])}}}"
    text = expression(chain.operands[0]) if chain.ops[0] == "/" else _operand(chain, 0)
    for position, op in enumerate(chain.ops, 1):
        if op == "/":
            text = rf"\frac{{{text}}}{{{expression(chain.operands[position])}}}"
        elif op == "*":
            left = bracketed(text) if "%" in chain.ops[: position - 1] else text
            factor = _operand(chain, position)
            text = left + (r"\cdot " if _needs_dot(text, factor) else r"\,") + factor
        else:
            text += f" {_OPERATORS[op]} {_operand(chain, position)}"
    return text


def _needs_dot(left: str, right: str) -> bool:
    """Side by side, two numbers or words would read as one, and a word before a bracket as a call."""
    ends_in_word = re.search(r"\\text\{[^{}]*\}$", left) is not None
    return ends_in_word or right[0].isdigit() or right.startswith((r"\text", r"\frac"))


def _cases(expr: s.If) -> str:
    rows = []
    rest: s.Expr = expr
    while isinstance(rest, s.If):
        rows.append(rf"{expression(rest.then)} & \text{{if}}\;{expression(rest.condition)}")
        rest = rest.otherwise
    rows.append(rf"{expression(rest)} & \text{{otherwise}}")
    return r"\begin{cases}" + r" \\ ".join(f"{{}}{row}" for row in rows) + r"\end{cases}"


def _named_value(value: s.Expr) -> str:
    """A comparison after `until =` would read as a chain of relations, so a condition is bracketed."""
    is_condition = isinstance(value, s.Chain) and value.ops[0] in {*s.RELATIONS, "and", "or"}
    return bracketed(expression(value)) if is_condition else expression(value)


def _call(call: s.Call) -> str:
    args = [expression(each) for each in call.arguments]
    if not call.named and len(args) == 1 and call.name in _FENCES:
        return rf"\left{_FENCES[call.name][0]} {args[0]} \right{_FENCES[call.name][1]}"
    if not call.named and len(args) == 1 and call.name == "sqrt":
        return rf"\sqrt{{{args[0]}}}"
    args += [f"{word(each.name)} = {_named_value(each.value)}" for each in call.named]
    # The distribution is a word, even though it spells a Greek letter.
    return (word if call.name == "gamma" else symbol)(call.name) + bracketed(", ".join(args))
