"""Parses PRISM models and property files."""

import functools
import re
from collections.abc import Container, Iterator
from pathlib import Path

from lark import Lark

from sojourn.grammar import syntax as s
from sojourn.grammar.diagnostics import SpecError
from sojourn.grammar.feeding import Feeder, Unexpected, check_nesting, parser_for, terminal_names
from sojourn.grammar.prism import tree
from sojourn.grammar.prism.builder import Builder
from sojourn.grammar.source import Source, Span
from sojourn.grammar.tokens import Lexeme

_LEXEME = re.compile(
    r"""(?P<blank>[\s\ufeff]+|//[^\n]*|/\*.*?\*/)
      | (?P<NUMBER>(?:[0-9]+(?:\.(?!\.)[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
      | (?P<STRING>"[^"\n]*")
      | (?P<NAME>[A-Za-z_][A-Za-z0-9_]*)
      | (?P<symbol><=>|=>|->|<=|>=|!=|\.\.|.)""",
    re.VERBOSE | re.DOTALL,
)
_CLASSES = {
    "ORDER": "< <= > >=", "TIMES": "* /", "TYPE": "int double bool", "RATE_TYPE": "rate prob",
    "MODEL_TYPE": "ctmc stochastic dtmc probabilistic mdp nondeterministic pta pomdp popta lts ma smg ctmdp",
    "FUNCTION": "min max floor ceil round pow mod log",
    "OPERATOR": "P S R Pmin Pmax Rmin Rmax", "TEMPORAL": "F G X I C S", "UNTIL": "U W R",
}  # fmt: skip
_TEMPORAL_CLASSES = ("OPERATOR", "TEMPORAL", "UNTIL")
_OPERATOR_WORDS = {"&": "and", "|": "or", "!": "not"}
_UNSUPPORTED = {
    "init": "`init ... endinit`, a set of initial states,", "system": "`system ... endsystem`",
    "clock": "`clock`", "invariant": "`invariant`", "observables": "`observables`", "player": "`player`",
    "filter": "`filter`", "multi": "`multi`", "E": "the quantifier `E`", "A": "the quantifier `A`",
}  # fmt: skip


@functools.cache
def _lark() -> Lark:
    return parser_for(Path(__file__).with_name("prism.lark"), ["model", "property"], Builder())


def _lexemes(source: Source) -> Iterator[Lexeme]:
    for match in _LEXEME.finditer(source.text):
        if match.lastgroup != "blank":
            yield Lexeme(
                match.lastgroup or "",
                match.group().strip('"') if match.lastgroup == "STRING" else match.group(),
                Span(source, *match.span()),
            )


def _feed(feeder: Feeder, lexemes: list[Lexeme], position: int, declared: Container[str] | None) -> None:
    """`declared` is None in a model, where the letters of temporal logic are plain names."""
    lexeme, acceptable = lexemes[position], feeder.acceptable()
    text, ahead = lexeme.text, [each.text for each in lexemes[position + 1 : position + 3]]
    if lexeme.kind in ("NUMBER", "STRING"):
        feeder.feed(lexeme.kind, lexeme)
        return
    options = [name for name, words in _CLASSES.items() if text in words.split()]
    if declared is None or (
        text in declared and "NAME" in acceptable and ahead != ["=", "?"] and ahead[:1] not in (["{"], ["]"])
    ):
        options = [name for name in options if name not in _TEMPORAL_CLASSES]
    if ahead[:1] == ["]"] or (text == "R" and "UNTIL" in acceptable):
        options = [name for name in options if name != "OPERATOR"]
    if ahead[:1] not in (["("], [","]):
        options = [name for name in options if name != "FUNCTION"]
    if text == "(" and ahead[1:] == ["'"]:
        options = ["UPDATE_OPEN"]
    if text == "true" and ahead[:1] in ([";"], ["+"]):
        options = ["TRUE_UPDATE"]
    options += [terminal_names(_lark()).get(text, "UNKNOWN"), "NAME" if lexeme.kind == "NAME" else "UNKNOWN"]
    terminal = next((name for name in options if name in acceptable), "UNKNOWN")
    feeder.feed(terminal, lexeme._replace(text=_OPERATOR_WORDS.get(text, text)))


def _why(error: Unexpected, earlier: list[Lexeme]) -> str:
    for lexeme in (error.lexeme, *earlier[-1:]):
        if lexeme.kind == "NAME" and lexeme.text in _UNSUPPORTED:
            return f"{_UNSUPPORTED[lexeme.text]} is not supported"
    return (
        f"did not expect `{error.lexeme.span.text}` here" if error.lexeme.text else "the text ends too early"
    )


def parse_model(source: Source) -> list[s.Node]:
    lexemes = list(_lexemes(source))
    types = [each for each in lexemes if each.kind == "NAME" and each.text in _CLASSES["MODEL_TYPE"].split()]
    if not any(each.text in ("ctmc", "stochastic") for each in types):
        span, found = (
            (types[0].span, f"`{types[0].text}`")
            if types
            else (Span(source, 0, 0), "`mdp`, which PRISM assumes when none is given,")
        )
        raise SpecError.at(span, f"the model type {found} is not supported", "Sojourn reads `ctmc` models")
    feeder, position = Feeder(_lark(), "model"), 0
    try:
        for position in range(len(lexemes)):
            _feed(feeder, lexemes, position, None)
        items = [item for item in feeder.finish(source) if isinstance(item, s.Node)]
    except Unexpected as error:
        fix = "is a `;` missing before it?" if feeder.can_take(terminal_names(_lark())[";"]) else ""
        raise SpecError.at(error.lexeme.span, _why(error, lexemes[:position]), fix) from None
    check_nesting(items)
    return items


def parse_properties(source: Source, declared: set[str]) -> list[s.Node]:
    """Each statement is parsed alone, so that one which cannot be read leaves the others standing."""
    lexemes = list(_lexemes(source))
    starts_line = [
        i == 0 or "\n" in source.text[lexemes[i - 1].span.end : each.span.start]
        for i, each in enumerate(lexemes)
    ]
    items: list[s.Node] = []
    position = 0
    while position < len(lexemes):
        feeder, first = Feeder(_lark(), "property"), position
        try:
            while position < len(lexemes) and (
                position == first or not _ends_before(feeder, lexemes, position, starts_line[position])
            ):
                _feed(feeder, lexemes, position, declared)
                position += 1
            (item,) = feeder.finish(source)
            check_nesting([item])
        except Unexpected as error:
            named = (
                lexemes[first].kind == "STRING"
                and first + 1 < len(lexemes)
                and lexemes[first + 1].text == ":"
            )
            item = tree.Property(
                error.lexeme.span, lexemes[first].text * named, None, _why(error, lexemes[first:position])
            )
            position = max(position, first + 1)
            while position < len(lexemes) and lexemes[position - 1].text != ";" and not starts_line[position]:
                position += 1
        if isinstance(item, s.Param | s.Let):
            declared = declared | {item.name}
        items.append(item)
    return items


def _ends_before(feeder: Feeder, lexemes: list[Lexeme], position: int, starts_line: bool) -> bool:
    """Semicolons between properties are optional, so a finished one also ends with its line."""
    goes_on = lexemes[position].kind == "symbol" and lexemes[position].text not in ("(", "!")
    return lexemes[position - 1].text == ";" or (starts_line and not goes_on and feeder.can_take("$END"))
