"""Advice on a syntax error. An edit is proposed only if the edited text parses further.

Each rule recognises one kind of mistake and offers repairs. The one that gets furthest wins, and of equals
the first.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

from sojourn.grammar.base.diagnostics import suggestion
from sojourn.grammar.base.spelling import nearest
from sojourn.grammar.spec.lexer import CLAUSES, DECLARATIONS, KEYWORDS, RESERVED
from sojourn.grammar.spec.mistakes import Edit, Mistake
from sojourn.grammar.spec.surroundings import (
    has_one_outcome,
    in_condition,
    in_measure_function,
    in_updates,
    is_name,
    recent,
)
from sojourn.grammar.spec.syntax import RELATIONS

_WHOLE_DECLARATION = math.inf
_A_FEW_WORDS = 2
"""A well-known slip need not mend the whole declaration, which may hold the same slip again."""

_SYMBOLS = {
    "&&": "and", "&": "and", "∧": "and", "||": "or", "|": "or", "∨": "or", "!": "not", "¬": "not", "~": "not",
    "²": "^2", "³": "^3", "∈": "in",
}  # fmt: skip
_PAIRS = {
    "=>": ("->", ">="), "=<": ("<=",), "<>": ("!=",), "~=": ("!=",), ":=": ("=",), "===": ("==",),
    "!==": ("!=",), "-->": ("->",), "->>": ("->",), "<-": ("=",), "<==": ("<=",), ">==": (">=",),
}  # fmt: skip
_OTHER_TOOLS = {
    "const": "param", "constant": "param", "parameter": "param", "input": "param", "var": "state",
    "variable": "state", "formula": "let", "def": "let", "define": "let", "function": "let",
    "label": "threshold", "transition": "event", "reaction": "event", "assert": "require",
    "metric": "measure", "output": "measure", "title": "model", "if": "when", "guard": "when",
    "while": "when", "where": "when", "prob": "chance", "probability": "chance", "else": "otherwise",
    "elif": "else if", "elseif": "else if", "mod": "%", "immediate": "instant", "delay": "after",
    "at": "rate", "@": "rate", "then": "->", "do": "->", "init": "=", "is": "==", "to": "..", "by": "step",
    "min": "minimize", "max": "maximize", "for": "vary",
}  # fmt: skip
_MIXED_UP = {"=": (":", "in"), ":": ("..", "=", "->"), "in": (":",), "==": ("=",)}


class Advice(NamedTuple):
    """A note on a syntax error."""

    text: str
    is_rewrite: bool = False
    """Whether it says what to write, so that the message need not list what was expected."""


def _write(what: str) -> Advice:
    return Advice(f"write {what}", is_rewrite=True)


_COMMENT = Advice("a comment starts with `#`")


class Repair(NamedTuple):
    """An edit to try, and what to tell the user if it works."""

    edit: Edit
    advice: Advice
    needs: float = _WHOLE_DECLARATION
    """How far the parser must get."""


def advice_on(mistake: Mistake) -> Advice | None:
    """What to do about the mistake; None if nothing is sure."""
    rules = (
        _separators, _pairs, _symbols, _updates, _numbers, _words, _clauses, _subjects, _missing_values,
        _products,
    )  # fmt: skip
    tried = [(mistake.progress(repair.edit), repair) for rule in rules for repair in rule(mistake)]
    working = [(progress, repair.advice) for progress, repair in tried if progress >= repair.needs]
    best = max(working, key=lambda pair: pair[0], default=(0, None))
    return _comment(mistake) or best[1] or _foreign_form(mistake)


def _separators(mistake: Mistake) -> Iterator[Repair]:
    """Updates that are joined by something other than a comma, and punctuation that is not needed."""
    found = mistake.word(0)
    if in_updates(mistake):
        advice = _write("`,` between updates")
        if found.text in (";", "&", "&&"):
            yield Repair(Edit(0, 1, ","), advice, _A_FEW_WORDS)
        if found.text in ("=", "+=", "-=") and mistake.word(-2).text == "and":
            yield Repair(Edit(-2, -1, ","), advice, 1)
        if found.kind == "NAME" and not mistake.starts_line(0) and has_one_outcome(mistake):
            yield Repair(Edit(0, 0, ","), advice)
    if found.kind != "symbol":
        return
    if found.text == ";":
        yield Repair(Edit(0, 1, ""), Advice("remove it: a declaration needs no ending"))
    before_keyword = mistake.word(1).text in CLAUSES | {"->"} or mistake.starts_line(1)
    after_keyword = mistake.word(-1).text in CLAUSES | {"then", "else"}
    if found.text in (",", ":", "=") and (before_keyword or after_keyword):
        yield Repair(Edit(0, 1, ""), Advice(f"remove this `{found.text}`"))


def _pairs(mistake: Mistake) -> Iterator[Repair]:
    """Two symbols that were meant as one operator."""
    for start in (-1, 0):
        first, second = mistake.word(start), mistake.word(start + 1)
        if first.kind != "symbol" or second.kind != "symbol":
            continue
        joined = first.text + second.text
        if mistake.touches(start + 1):
            for meant in _PAIRS.get(joined, ()):
                yield Repair(Edit(start, start + 2, meant), _write(f"`{meant}`"), _A_FEW_WORDS)
            if joined == "...":
                yield Repair(Edit(start, start + 2, ".."), Advice("a range has two dots"))
        elif joined in ("->", "+=", "-=", "..") or (joined in RELATIONS and in_condition(mistake)):
            yield Repair(Edit(start, start + 2, joined), _write(f"`{joined}`, with no space"), _A_FEW_WORDS)


def _symbols(mistake: Mistake) -> Iterator[Repair]:
    """One symbol for another."""
    found = mistake.word(0)
    if found.kind == "STRING":
        return
    if found.text == "|" and in_measure_function(mistake):
        advice = _write("`or` for either; the chance of `a` given `b` is `prob(a, given = b)`")
        yield Repair(Edit(0, 1, "or"), advice, _A_FEW_WORDS)
    elif found.text in _SYMBOLS:
        meant = _SYMBOLS[found.text]
        # A symbol of the same kind may come at once, as in `a && !b`.
        needs = 0 if mistake.word(1).text in _SYMBOLS or mistake.word(2).text in _SYMBOLS else _A_FEW_WORDS
        yield Repair(Edit(0, 1, meant), _write(f"`{meant}`"), needs)
    if found.text == "**":
        yield Repair(Edit(0, 1, "^"), _write("`^` for a power"), 1)
    if found.text == "=" and not mistake.starts_line(-1) and in_condition(mistake):
        yield Repair(Edit(0, 1, "=="), _write("`==` to compare"), 1)
    for meant in _MIXED_UP.get(found.text, ()):
        if meant == ".." and mistake.word(-1).text == "bool":
            continue
        purpose = " to give a value" if meant == "=" else ""
        yield Repair(Edit(0, 1, meant), _write(f"`{meant}`{purpose}"))


def _updates(mistake: Mistake) -> Iterator[Repair]:
    """Other languages' ways to change a variable."""
    if not mistake.can_take("+="):
        return
    found, following = mistake.word(0).text, mistake.word(1).text
    target = mistake.word(-1)
    name = target.text if target.kind == "NAME" else "..."
    if found in ("+", "-") and following == found:
        yield Repair(Edit(0, 2, f"{found}= 1"), _write(f"`{name} {found}= 1`"))
    if found in ("+", "-"):
        yield Repair(Edit(0, 1, f"{found}="), _write(f"`{name} {found}= ...`"))
    if found in ("*", "/") and following == "=":
        yield Repair(Edit(0, 2, "="), _write(f"`{name} = {name} {found} ...`"))
    if found in ("'", "’"):
        yield Repair(Edit(0, 1, ""), _write("the update with no `'`"), _A_FEW_WORDS)


def _numbers(mistake: Mistake) -> Iterator[Repair]:
    """A comma inside a number."""
    before, found, after = (mistake.word(offset) for offset in (-1, 0, 1))
    if (
        found.text == ","
        and before.kind == after.kind == "NUMBER"
        and mistake.touches(0)
        and mistake.touches(1)
    ):
        may_be_thousands = len(after.text) == 3 and before.text != "0"
        also = ", and thousands with no comma" if may_be_thousands else ""
        advice = _write(f"decimals with a point{also}")
        yield Repair(Edit(0, 2, ""), advice, 0)


def _words(mistake: Mistake) -> Iterator[Repair]:
    """A keyword that is misspelt, that is another tool's, or that is used as a name."""
    found = mistake.word(0)
    if found.kind == "STRING":
        return
    if found.text in RESERVED and mistake.can_take("NAME") and not mistake.can_take("NUMBER"):
        yield Repair(Edit(0, 1, "x"), Advice(f"`{found.text}` is a reserved word"))
    if found.kind == "NAME" and found.text not in KEYWORDS:
        for keyword in nearest(found.text, filter(mistake.can_take, KEYWORDS)):
            needs = _WHOLE_DECLARATION if is_name(mistake, 0) else _A_FEW_WORDS
            yield Repair(Edit(0, 1, keyword), Advice(suggestion(found.text, [keyword])), needs)
    meant = _OTHER_TOOLS.get(found.text.lower())
    if meant and mistake.can_take(meant) and not is_name(mistake, 0):
        yield Repair(Edit(0, 1, meant), _write(f"`{meant}`"), _A_FEW_WORDS + 1)
    kind = mistake.word(-1).text
    if mistake.word(-2).text == "param" and kind in ("int", "bool"):
        yield Repair(Edit(-1, 0, ""), _write(f"`param {found.text}: {kind}`"))
    # Where a value may stand, a misspelt `if` or `not` is read as a name, and the next word fails.
    previous = mistake.word(-1)
    if previous.kind == "NAME" and previous.text not in KEYWORDS and not is_name(mistake, -1):
        for keyword in nearest(previous.text, ["if", "not"]):
            yield Repair(Edit(-1, 0, keyword), _write(f"`{keyword}` for `{previous.text}`"))


def _clauses(mistake: Mistake) -> Iterator[Repair]:
    """Parts of a queue that are left out."""
    behind = list(recent(mistake))
    if behind[-1:] != ["queue"]:
        return
    if mistake.word(0).kind == "NAME" and {"takes", "joins"} & {word.text for word in mistake.rest_of_line()}:
        yield Repair(Edit(0, 0, ","), _write("`,` before each clause of a queue"), _A_FEW_WORDS)
    if mistake.can_take("..") and behind[1:2] == ["takes"]:
        one_place = f"for one place write `{behind[0]}..{behind[0]}`"
        yield Repair(Edit(0, 0, ".. 1"), Advice(f"`takes` needs a range; {one_place}"))
    if mistake.can_take("at"):
        yield Repair(Edit(0, 0, "at"), _write("`joins at`"))
    if len(behind) == 2:
        yield Repair(Edit(0, 0, ": n"), Advice("a queue has a name and a count, as in `queue line: n`"))


def _subjects(mistake: Mistake) -> Iterator[Repair]:
    """A `distribution` that is written like another study."""
    if list(recent(mistake))[-1:] != ["distribution"]:
        return
    if mistake.word(0).text in ("show", "for"):
        yield Repair(Edit(0, 1, "of"), _write("`of`"))
    if mistake.word(-1).text == "at":
        yield Repair(Edit(0, 0, "="), _write("`at = ...`"))


def _missing_values(mistake: Mistake) -> Iterator[Repair]:
    """A keyword that was taken for the value or the name that is missing before it."""
    previous = mistake.word(-1)
    if previous.kind == "NAME" and previous.text in DECLARATIONS | CLAUSES and not is_name(mistake, -1):
        role = "value" if mistake.can_take("*") else "name"
        advice = Advice(f"`{previous.text}` was read as a {role}: is something missing before it?")
        yield Repair(Edit(-1, -1, "x"), advice)
        if previous.text in DECLARATIONS and mistake.starts_line(-1):
            yield Repair(Edit(-1, -1, "x"), advice, 1)


def _products(mistake: Mistake) -> Iterator[Repair]:
    """Two factors side by side, where nothing but a product is likely."""
    left, right = mistake.word(-1), mistake.word(0)
    if mistake.starts_line(0) or not (right.text == "(" or is_name(mistake, 0)):
        return
    if left.text == right.text or (mistake.word(-2).text, left.text) == ("(", ")"):
        return
    if not (left.kind == "NUMBER" or left.text in (")", "]") or is_name(mistake, -1)):
        return
    is_coefficient = left.kind == "NUMBER" and mistake.touches(0)
    # In a list a comma is as likely, and in a condition a comparison or an `and`.
    is_in_list = mistake.progress(Edit(0, 0, ",")) == _WHOLE_DECLARATION
    if not is_coefficient and (is_in_list or in_condition(mistake)):
        return
    if left.kind == "NUMBER" and right.kind == "NAME":
        yield Repair(Edit(0, 0, "*"), _write(f"`{left.span.text} * {right.span.text}` to multiply"))
    else:
        yield Repair(Edit(0, 0, "*"), Advice("an operator is missing before it; a product needs `*`"))


def _comment(mistake: Mistake) -> Advice | None:
    """Another language's comment."""
    start = -1 if mistake.word(-1).text == "/" and mistake.touches(0) else 0
    opening = mistake.word(start).span
    line = mistake.rest_of_line()
    if opening.source.text.startswith("/*", opening.start):
        return _COMMENT
    if not opening.source.text.startswith(("//", "%", "--"), opening.start):
        return None
    if mistake.starts_line(start):
        return _COMMENT
    if opening.text != "/":
        return None
    is_operand = mistake.word(1).kind == "NUMBER" or mistake.word(1).text == "(" or is_name(mistake, 1)
    if is_operand and mistake.progress(Edit(start, start + 2, "/")) == _WHOLE_DECLARATION:
        return _write(f"`floor(a / b)` to divide whole numbers; {_COMMENT.text}")
    return _COMMENT if mistake.progress(Edit(start, len(line), "")) >= _A_FEW_WORDS else None


def _foreign_form(mistake: Mistake) -> Advice | None:
    """Forms that no single edit mends, known by the words around them."""
    found = mistake.word(0)
    ahead = [word.text for word in mistake.rest_of_line()[1:]]
    if found.kind == "STRING":
        return None
    if found.text in ("'", "‘") and mistake.can_take("STRING") and {"'", "’"} & set(ahead):
        return Advice("text goes in double quotes")
    behind = list(recent(mistake))
    if found.text == "when" and behind[-1:] == ["event"] and "when" not in behind and mistake.can_take("->"):
        return Advice("the guard comes before the timing, as in `event x when c rate r`")
    if found.text == ".." and "]" in ahead and behind[1:3] in (["[", ":"], ["[", "in"], ["[", "takes"]):
        return _write("the range with no brackets")
    if found.text == "at" and behind[-1:] == ["distribution"] and "with" in behind:
        return Advice("`at = ...` comes before `with`")
    if mistake.can_take("NUMBER"):
        if found.text == "if" and "then" in ahead:
            return _write("the `if ... then ... else ...` in brackets")
        if found.text == "|" and "|" in ahead:
            return _write("`abs(x)`")
    elif mistake.can_take("*"):
        is_trailing_if = found.text == "if" and "else" in ahead and "then" not in ahead
        if is_trailing_if or (found.text == "?" and ":" in ahead):
            return _write("`if c then a else b`")
        if found.text == "!" and mistake.touches(0) and mistake.progress(Edit(0, 1, "")) >= _A_FEW_WORDS:
            return _write("`factorial(n)`")
    return None
