"""Source text to lexemes, reading typographic characters as they were meant."""

import re
import unicodedata
from collections.abc import Iterator
from typing import NamedTuple

from sojourn.grammar.base.source import Source, Span

RESERVED = frozenset("if then else and or not in true false inf real".split())
DECLARATIONS = frozenset(
    """model note param let require state threshold policy event queue measure method drift
    variance table plot optimum published distribution period time""".split()
)
CLAUSES = frozenset(
    """when rate after instant scv speed copies resume chance otherwise on off show
    vary with step minimize maximize subject to from takes joins at of restart""".split()
)
KEYWORDS = RESERVED | DECLARATIONS | CLAUSES
"""All but the reserved ones may be names too."""

_TYPOGRAPHIC = {
    "≤": "<=", "⩽": "<=", "≥": ">=", "⩾": ">=", "≠": "!=", "×": "*", "·": "*", "⋅": "*", "∗": "*", "∙": "*",
    "÷": "/", "∕": "/", "→": "->", "⟶": "->", "∞": "inf", "…": "..", "ˆ": "^",
}  # fmt: skip
_QUOTES = frozenset('"“”„')
_DASHES = str.maketrans(dict.fromkeys("−–—‐‑‒", "-"))
_LEXEME = re.compile(
    r"""(?P<blank>[\s\u200b\u200c\u200d\u2060\ufeff\x1a]+|\#[^\n\u2028\u2029\x85]*)
      | (?P<NUMBER>(?:[0-9]+(?:\.(?!\.)[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
      | (?P<STRING>"(?:[^"]|"")*"|[“”„][^“”"]*[“”"])
      | (?P<NAME>[^\W\d²³¹⁰⁴-⁹ˆ](?:[^\W²³¹⁰⁴-⁹ˆ]|[\u0300-\u036f])*)
      | (?P<symbol>->|\+=|-=|==|!=|<=|>=|\.\.|&&|\|\||\*\*|.)""",
    re.VERBOSE | re.DOTALL,
)


class Lexeme(NamedTuple):
    """A word or symbol in its plain spelling. Whether a name is a keyword is for the parser to say."""

    kind: str
    """`NAME`, `NUMBER`, `STRING` or `symbol`."""
    text: str
    span: Span

    @property
    def is_unclosed_quote(self) -> bool:
        """Whether this is a quotation mark that starts no string, since nothing closes it."""
        return self.kind == "symbol" and self.text in _QUOTES


def normal_name(name: str) -> str:
    """One spelling for names that look alike, such as the micro sign and the letter mu."""
    return unicodedata.normalize("NFKC", name)


def lexemes(source: Source) -> Iterator[Lexeme]:
    """The text without its blanks and comments. An unknown character is a symbol, so this never fails."""
    for match in _LEXEME.finditer(source.text.translate(_DASHES)):
        kind = match.lastgroup or ""
        text = match.group()
        span = Span(source, *match.span())
        if kind == "NAME":
            yield Lexeme(kind, normal_name(text), span)
        elif kind == "STRING":
            yield Lexeme(kind, _string_value(span.text), span)
        elif kind != "blank":
            yield Lexeme(kind, _TYPOGRAPHIC.get(text, text), span)


def _string_value(quoted: str) -> str:
    return " ".join(line.strip() for line in quoted[1:-1].replace('""', '"').split("\n") if line.strip())
