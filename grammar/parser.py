"""Parses specs, and the pieces of one that the command line takes."""

import functools
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from lark import Lark, UnexpectedToken

from sojourn.grammar import limits, syntax
from sojourn.grammar.builder import Builder, Word
from sojourn.grammar.diagnostics import SpecError
from sojourn.grammar.reading import source_of
from sojourn.grammar.source import Source, Span
from sojourn.grammar.tokens import RESERVED, Lexeme, lexemes

_OPERATOR_CLASSES = dict.fromkeys(("==", "!=", "<", "<=", ">", ">="), "COMPARE") | dict.fromkeys("*/%", "TIMES")


def parse_spec(source: Source) -> syntax.Spec:
    return syntax.Spec(source, _parse(source, "spec"))


def parse_expressions(text: str, name: str) -> tuple[syntax.Expr, ...]:
    """Parse `a, b, ...`; messages call the text `name`."""
    return tuple(_parse(source_of(text, name), "exprs"))


def parse_settings(text: str, name: str) -> tuple[syntax.Setting, ...]:
    """Parse `p = v, ...`."""
    return tuple(_parse(source_of(text, name), "settings"))


def parse_ranges(text: str, name: str) -> tuple[syntax.Range, ...]:
    """Parse `p in a..b, ...`."""
    return tuple(_parse(source_of(text, name), "ranges"))


@functools.cache
def _lark() -> Lark:
    grammar = Path(__file__).with_name("sojourn.lark").read_text(encoding="utf-8")
    starts = ["spec", "exprs", "settings", "ranges"]
    return Lark(grammar, parser="lalr", lexer="basic", start=starts, transformer=Builder())


@functools.cache
def _terminal_names() -> dict[str, str]:
    return {terminal.pattern.value: terminal.name for terminal in _lark().terminals} | _OPERATOR_CLASSES


def _parse(source: Source, start: str) -> Any:
    parser = _lark().parse_interactive("", start)
    end = Lexeme("$END", "", Span(source, len(source.text.rstrip()), len(source.text)))
    for lexeme in (*lexemes(source), end):
        token = Word(_terminal(lexeme, parser.choices()), lexeme.text)
        token.span = lexeme.span
        try:
            result = parser.feed_token(token)
        except UnexpectedToken:
            found = f"`{lexeme.span.text}`" if lexeme.text else "the end of the text"
            raise SpecError.at(lexeme.span, f"did not expect {found} here") from None
    check_nesting(result)
    return result


def _terminal(lexeme: Lexeme, acceptable: Iterable[str]) -> str:
    keyword = _terminal_names().get(lexeme.text)
    if lexeme.kind == "symbol":
        return keyword or "UNKNOWN"
    if lexeme.kind == "NAME" and keyword and (keyword in acceptable or lexeme.text in RESERVED):
        return keyword
    return lexeme.kind


def allow_deep_trees() -> None:
    """Make room on the stack for trees within the nesting limits."""
    sys.setrecursionlimit(max(sys.getrecursionlimit(), 12 * limits.DEFINITION_DEPTH))


def check_nesting(roots: Iterable[syntax.Node]) -> None:
    allow_deep_trees()
    pending = [(root, 0) for root in roots]
    while pending:
        node, depth = pending.pop()
        if depth > limits.NESTING:
            raise SpecError.at(node.span, f"this is past the limit on nesting, {limits.NESTING} levels")
        pending.extend((child, depth + 1) for child in node.children())
