"""What the words around a syntax error suggest about its place. With no tree to ask, they are guesses."""

from collections.abc import Iterator

from sojourn.grammar.spec.lexer import CLAUSES, DECLARATIONS, KEYWORDS, RESERVED, Lexeme
from sojourn.grammar.spec.mistakes import LOOK_BACK, Mistake
from sojourn.grammar.spec.syntax import RELATIONS


def is_name(mistake: Mistake, offset: int) -> bool:
    """Whether the word is called, or the text declares it somewhere."""
    word = mistake.word(offset)
    if word.kind != "NAME" or word.text in RESERVED:
        return False
    if mistake.word(offset + 1).text == "(" and mistake.touches(offset + 1) and word.text not in KEYWORDS:
        return True
    words = mistake.words
    return any(
        each.text == word.text and each.kind == "NAME" and _declares(before, each, after)
        for before, each, after in zip(words, words[1:], [*words[2:], word], strict=False)
    )


def _declares(before: Lexeme, name: Lexeme, after: Lexeme) -> bool:
    if before.text in DECLARATIONS:
        return before.span.line == name.span.line
    # An index, or one of a function's arguments.
    return after.text == "in" or (before.text in "(," and after.text in ",)" and name.text not in KEYWORDS)


def recent(mistake: Mistake) -> Iterator[str]:
    """The words before the error, from the last back to the one that starts the declaration."""
    for offset in range(-1, -min(LOOK_BACK, mistake.position) - 1, -1):
        word = mistake.word(offset)
        yield "" if word.kind == "STRING" else word.text
        if word.text in DECLARATIONS and mistake.starts_line(offset):
            return


def in_updates(mistake: Mistake) -> bool:
    """Whether the place is among an outcome's updates, and in no bracket."""
    depth = 0
    for text in recent(mistake):
        depth += (text in (")", "]")) - (text in ("(", "["))
        if depth < 0 or text in CLAUSES | {"->"}:
            return depth == 0 and text == "->"
    return False


def in_measure_function(mistake: Mistake) -> bool:
    """Whether a bar here may be the one of a conditional chance or mean."""
    return bool({"prob", "mean", "var"} & set(recent(mistake)))


def has_one_outcome(mistake: Mistake) -> bool:
    """Whether the line names no chance. If it does, what is missing between two updates may be an arrow."""
    return not {"chance", "otherwise"} & {word.text for word in mistake.rest_of_line()}


def in_condition(mistake: Mistake) -> bool:
    """Whether the nearest word that says what is wanted here asks for a condition."""
    asks_for_condition = {"when", "if", "and", "or", "not", "require", "threshold", "to", *RELATIONS}
    takes_condition = {
        "prob", "reach", "survive", "time_to", "passage", "spell", "until", "avoid", "given", "any", "all",
    }  # fmt: skip
    depth = 0
    for text in recent(mistake):
        depth += (text in (")", "]")) - (text in ("(", "["))
        if depth <= 0 and text in asks_for_condition | takes_condition:
            return True
        if depth <= 0 and text in KEYWORDS - {"in", "inf", "true", "false"} | {"->"}:
            return False
    return False
