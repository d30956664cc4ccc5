"""The typeset model."""

import re

import pytest

from sojourn.compiler.frontend.checked import CheckedModel
from sojourn.grammar.base.reading import source_of
from sojourn.grammar.spec.parser import parse_spec
from sojourn.report.blocks import Equation
from sojourn.report.render.mathml import mathml
from sojourn.report.sections.definitions import model_blocks

BASE = "state n: 0..3  event come rate 1 -> n = 3  event go_on rate n -> n -= 1\n"


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (
            "queue line: n, go_on takes 1..n, come joins at 1",
            "line: the jobs counted by n; go_on takes from places 1 to n; come joins at place 1",
        ),
        (
            "queue line: n  measure W = mean(stay(line, until = place == 1, ended_by = [come, go_on]))",
            "W = mean(stay(line, until = (place = 1), ended_by = [come, go_on]))",
        ),
    ],
)
def test_how_queues_and_durations_read(text, words):
    model = CheckedModel(parse_spec(source_of(BASE + text, "m.sj")), "m")
    *_, last = (block for block in model_blocks(model) if isinstance(block, Equation))
    shown = re.sub(r"<[^>]*>", "", mathml(" ".join(last.formula.pieces)))
    assert shown.split() == ["".join(words.split())]
