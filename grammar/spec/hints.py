"""Plain words for a syntax error, and the fix where one can be shown to work."""

import unicodedata
from itertools import pairwise

from sojourn.grammar.base.diagnostics import Diagnostic
from sojourn.grammar.base.source import Span
from sojourn.grammar.spec.mistakes import Mistake
from sojourn.grammar.spec.repairs import advice_on

_STRUCTURE = """then else ) ] } -> : .. = += -= rate after instant on off when show vary
    minimize maximize from to in takes joins at of""".split()
_LONGEST_WORD = 40


def explain(mistake: Mistake) -> Diagnostic:
    """The message for a word that cannot stand where it does."""
    found, previous = mistake.word(0), mistake.word(-1)
    if found.is_unclosed_quote:
        return Diagnostic(found.span, "this quotation mark is never closed")
    wanted = _expectation(mistake)
    fix = advice_on(mistake)
    span = found.span
    if mistake.position and not fix and wanted and mistake.starts_line(0) and not mistake.can_take("param"):
        # What is missing belongs at the end of the line before, not at the start of the next declaration.
        span = Span(span.source, previous.span.end, previous.span.end)
    what = _described(mistake, has_fix=bool(fix))
    notes = (fix.text,) if fix else ()
    if wanted and not (fix and fix.is_rewrite):
        return Diagnostic(span, f"expected {wanted}, but found {what}", notes)
    return Diagnostic(span, f"did not expect {what} here", notes)


def _described(mistake: Mistake, has_fix: bool) -> str:
    found = mistake.word(0)
    if found.kind == "$END":
        return "the end of the text"
    if found.kind == "STRING":
        return "text in quotes"
    if found.kind == "symbol" and not found.text.isascii() and not has_fix:
        return f"the character {unicodedata.name(found.text[0], f'U+{ord(found.text[0]):04X}')}"
    return f"`{found.span.text[:_LONGEST_WORD]}`"


def _expectation(mistake: Mistake) -> str:
    can_take = mistake.can_take
    if can_take("NUMBER"):
        return "a value"
    if can_take("NAME"):
        return "a name"
    if can_take("param") and can_take("+") and not mistake.starts_line(0):
        return "an operator or the end of the declaration"
    if can_take("param"):
        return "a declaration such as `param`, `state`, `event` or `measure`"
    words = [f"`{word}`" for word in _STRUCTURE if can_take(word)]
    if can_take("rate") and ("time", "discrete") in pairwise(each.text for each in mistake.words):
        words[words.index("`rate`")] = "`chance`"
    if can_take(")"):
        # These would make the last name an argument's or an index, which is seldom what was meant.
        words = [word for word in words if word not in ("`=`", "`in`")]
    if can_take("STRING"):
        words.append("text in double quotes")
    if can_take(",") and (not words or not mistake.starts_line(0)):
        words.insert(0, "`,`")
    return " or ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))
