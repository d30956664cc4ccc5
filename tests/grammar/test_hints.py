"""A hint is right or absent."""

import random
import re

import pytest

import sojourn
from sojourn.grammar.base.source import Source
from sojourn.grammar.base.spelling import nearest
from sojourn.grammar.spec.lexer import DECLARATIONS, lexemes
from sojourn.specs import bundled

DECLARED = """
param lambda = 1
param mu = 2
param K: int = 5
param v = [1, 2]
state n: 0..K
state up: bool
state s: {idle, busy}
event arrive when n < K rate lambda -> n += 1
measure L = mean(n)
"""


def first_error(text):
    with pytest.raises(sojourn.SpecError) as raised:
        sojourn.loads(text)
    return raised.value.diagnostics[0]


@pytest.mark.parametrize(
    ("line", "hint", "wrong", "right"),
    [
        ("event e rate mu => n += 1", "write `->`", "=>", "->"),
        ("event e when n => 1 rate mu -> skip", "write `>=`", "=>", ">="),
        ("event e rate mu - > skip", "write `->`, with no space", "- >", "->"),
        ("event e if up rate mu -> skip", "write `when`", "if", "when"),
        ("event e when up, rate mu -> skip", "remove this `,`", ",", ""),
        ("event e when n = 1 and s = idle rate 1 -> skip", "write `==` to compare", " = ", " == "),
        ("event e when n > 0 && !up rate 1 -> skip", "write `and`", "&& !", "and not "),
        ("event e rate 1 -> n += 1; up = true", "write `,` between updates", ";", ","),
        ("event e rate 1 -> n = 1 and up = true", "write `,` between updates", " and", ","),
        ("event e rate 1 -> n++", "write `n += 1`", "++", " += 1"),
        ("event e rate 1 -> up = 1", "write `true` or `false`", "= 1", "= true"),
        ("event e rate 2mu -> skip", "write `2 * mu` to multiply", "2mu", "2 * mu"),
        ("event e rate v(1) -> skip", "for a member, write `v[...]`", "(1)", "[1]"),
        ("event e rate λ -> skip", "did you mean `lambda`?", "λ", "lambda"),
        ("event e after exp(1) -> skip", "did you mean `exponential`?", "exp", "exponential"),
        ("event e after weibul(1, 2) -> skip", "did you mean `weibull`?", "weibul", "weibull"),
        ("event e after exponential(mean = 1) -> skip", "it takes `rate`", "mean", "rate"),
        ("measure m = prob(n = 0, at = 1)", "to compare, write `==`", "n = 0", "n == 0"),
        ("measure m = prob(cond = up)", "it takes `c`, `at`, `seen_by`, `given`", "cond", "c"),
        ("measure m = prob(mu = up)", "it takes `c`, `at`, `seen_by`, `given`", "mu", "c"),
        ("measure m = freq(arive)", "did you mean `arrive`?", "arive", "arrive"),
        ("measure m = median(n)", "write `quantile(x, 0.5)`", "median(n)", "quantile(n, 0.5)"),
        ("measure m = sum(idx in 1..K: idz)", "did you mean `idx`?", "idz", "idx"),
        ("state m: 0:5", "write `..`", "0:5", "0..5"),
        ("state m = 0..5", "write `:`", " =", ":"),
        ("state m: [0..5]", "write the range with no brackets", "[0..5]", "0..5"),
        ("param int t = 1", "write `param t: int`", "int t", "t: int"),
        ("const t = 1", "write `param`", "const", "param"),
        ('table "t" show L vary mu = 1..2', "write `in`", "=", "in"),
    ],
)
def test_following_the_hint_mends_the_spec(line, hint, wrong, right):
    assert first_error(DECLARED + line).notes == (hint,)
    assert sojourn.loads(DECLARED + line.replace(wrong, right))


@pytest.mark.parametrize(
    "line",
    [
        "event e rate 1 n += 1",
        "event e rate mu n = 1",
        "event e when up mu -> skip",
        "event e when n K rate 1 -> skip",
        "event e when n > 0 up rate 1 -> skip",
        "event e rate min(n K) -> skip",
        "event e rate 1 -> n = min(n + 1 K)",
        "event e rate 1 -> n += 1 chance 0.5 n -= 1 otherwise",
        "event e rate 1 -> lamda += 1",
        "event e rate arive -> skip",
        "event e rate meen(n) -> skip",
        "event e when up and and n > 0 rate 1 -> skip",
        "measure m = freq(lamda)",
        "measure m = erf(mu)",
        "param t = upp",
        "param t = 5 hours",
        "param t = [1; 2]",
    ],
)
def test_no_hint_where_none_is_sure(line):
    assert first_error(DECLARED + line).notes == ()


def test_an_unknown_distribution_lists_the_known_ones():
    (note,) = first_error(DECLARED + "event e after gumbel(1, 2) -> skip").notes
    assert "weibull" in note and "prod" not in note


@pytest.mark.parametrize(
    ("word", "found"),
    [
        ("lamdba", ["lambda"]),
        ("MU1", ["mu1"]),
        ("mu3", []),
        ("mu", ["mu1", "mu2"]),
        ("pareto", []),
        ("x", []),
    ],
)
def test_only_a_slip_gets_a_suggestion(word, found):
    assert nearest(word, ["lambda", "mu1", "mu2", "prod", "n"]) == found


def test_a_suggested_word_mends_a_misspelt_bundled_spec():
    draw, suggested = random.Random(3), 0
    texts = [path.read_text(encoding="utf-8") for _, path in sorted(bundled().items())]
    for text in texts * 8:
        words = [each for each in lexemes(Source("", text)) if each.kind == "NAME" and len(each.text) > 3]
        word = draw.choice(words)
        # Only a later use is misspelt, so that the declaration still has the right name.
        is_declared = text[: word.span.start].split()[-1:] in ([each] for each in DECLARATIONS)
        if is_declared or word is next(each for each in words if each.text == word.text):
            continue
        place = draw.randrange(word.span.start + 1, word.span.end)
        try:
            sojourn.loads(text[:place] + text[place + 1 :])
        except sojourn.SpecError as error:
            for note in error.diagnostics[0].notes:
                if note.startswith("did you mean"):
                    suggested += 1
                    assert word.text in re.findall("`(.*?)`", note)
    assert suggested > 40
