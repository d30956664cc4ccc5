"""Plain words for a syntax error, and the fix where there is exactly one."""

import unicodedata
from collections.abc import Callable, Sequence

from sojourn.grammar.diagnostics import Diagnostic, suggestion
from sojourn.grammar.source import Span
from sojourn.grammar.tokens import RESERVED, Lexeme

DECLARATIONS = frozenset(
    """model note param let require state threshold policy event measure method drift
    variance table plot optimum published""".split()
)
CLAUSES = frozenset(
    """when rate after instant scv speed copies resume chance otherwise on off show
    vary with step minimize maximize subject to from""".split()
)
_FOREIGN = {
    "&&": "write `and`", "&": "write `and`", "∧": "write `and`", "||": "write `or`", "|": "write `or`",
    "∨": "write `or`", "!": "write `not`", "¬": "write `not`", "**": "write `^` for a power",
    ";": "remove it: a declaration needs no ending", "?": "write `if c then a else b`", "²": "write `^2`",
    "³": "write `^3`", "∈": "write `in`",
    "'": 'text goes in double quotes, and an update is written `n += 1`', "’": "text goes in double quotes",
    "‘": "text goes in double quotes",
}  # fmt: skip
_PAIRS = {
    ("/", "/"): "a comment starts with `#`", ("/", "*"): "a comment starts with `#`",
    ("=", ">"): "write `->` or `>=`", ("=", "<"): "write `<=`", ("<", ">"): "write `!=`",
    (":", "="): "write `=`", ("-", ">"): "write `->`, with no space", ("..", "."): "a range has two dots",
    ("==", "="): "write `==`",
}  # fmt: skip
_STRUCTURE = """then else ) ] } -> : .. = += -= rate after instant on off when show vary
    minimize maximize from to in""".split()


def explain(found: Lexeme, before: Sequence[Lexeme], can_take: Callable[[str], bool]) -> Diagnostic:
    """`can_take` tells whether a keyword, a symbol, `NAME`, `NUMBER` or `STRING` could have stood here."""
    text, previous = found.text, before[-1] if before else None
    what = (
        "the end of the text"
        if found.kind == "$END"
        else "text in quotes"
        if found.kind == "STRING"
        else f"`{found.span.text[:40]}`"
    )
    if found.kind == "symbol" and text in '"“”„':
        return Diagnostic(found.span, "this quotation mark is never closed")
    if found.kind == "symbol" and not text.isascii() and text not in _FOREIGN:
        what = f"the character {unicodedata.name(text[0], 'U+' + format(ord(text[0]), '04X'))}"
    wanted = _expectation(can_take)
    fix = _fix(found, previous, can_take)
    span = found.span
    if (
        previous
        and not fix
        and wanted
        and "\n" in span.source.text[previous.span.end : span.start]
        and not can_take("param")
    ):
        # What is missing belongs at the end of the line before, not at the start of the next declaration.
        span = Span(span.source, previous.span.end, previous.span.end)
    message = (
        f"expected {wanted}, but found {what}"
        if wanted and not fix.startswith("write")
        else f"did not expect {what} here"
    )
    return Diagnostic(span, message, (fix,) if fix else ())


def _expectation(can_take: Callable[[str], bool]) -> str:
    if can_take("NUMBER"):
        return "a value"
    if can_take("NAME"):
        return "a name"
    if can_take("param"):
        return "a declaration such as `param`, `state`, `event` or `measure`"
    words = [f"`{word}`" for word in _STRUCTURE if can_take(word)] + ["text in double quotes"] * can_take(
        "STRING"
    )
    words = words or ["`,`"] * can_take(",")
    return " or ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def _fix(found: Lexeme, previous: Lexeme | None, can_take: Callable[[str], bool]) -> str:
    text, last = found.text, previous.text if previous else ""
    if found.kind == "symbol":
        if fix := _PAIRS.get((last, text)) or _FOREIGN.get(text):
            return fix
        if text == "/" and found.span.source.text.startswith(("//", "/*"), found.span.start):
            return _PAIRS["/", "/"]
        if text == "=" and can_take("=="):
            return "write `==` to compare"
        if text == "==" and can_take("="):
            return "write `=` to give a value"
        if text in ("+", "-") and can_take("+="):
            return f"write `{last} {text}= ...`"
        if (
            text == ","
            and previous
            and previous.kind == "NUMBER"
            and found.span.source.text[found.span.end :][:1].isdigit()
        ):
            return "write decimals with a point"
    if found.kind == "NAME":
        if text in RESERVED and can_take("NAME"):
            return (
                "write the `if ... then ... else ...` in brackets"
                if text == "if" and can_take("NUMBER")
                else f"`{text}` is a reserved word"
            )
        if fix := suggestion(
            text,
            [
                word
                for word in DECLARATIONS | CLAUSES | RESERVED
                if len(text) > 2 and text != word and can_take(word)
            ],
            0.75,
        ):
            return fix
    same_line = previous and "\n" not in found.span.source.text[previous.span.end : found.span.start]
    starts_value = (
        found.kind == "NUMBER"
        or text == "("
        or (found.kind == "NAME" and text not in DECLARATIONS | CLAUSES | RESERVED)
    )
    if previous and last in DECLARATIONS and previous.kind == "NAME" and can_take("*"):
        return f"`{last}` was read as a value: is something missing before it?"
    if previous and same_line and starts_value and can_take("*"):
        return f"write `{previous.span.text} * {found.span.text}` to multiply"
    return ""
