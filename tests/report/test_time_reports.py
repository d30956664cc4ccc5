"""The equations, listings and warnings of models in slots and of models that read `time`."""

import json
import re

import pytest

import sojourn
from sojourn.compiler.frontend.checked import CheckedModel
from sojourn.grammar.base.reading import source_of
from sojourn.grammar.spec.parser import parse_spec
from sojourn.report.blocks import Equation, Paragraph
from sojourn.report.sections.document import _Parts
from sojourn.runtime.options import Options

GEO = """time discrete  param lambda = 0.3  param mu = 0.5
state n: 0..inf
event serve when n > 0 chance mu -> n -= 1
event arrive chance lambda -> n += 1
"""


def written(text, title):
    """One section's formulas without TeX's spacing, by the range for which each holds; and its sentences."""
    model = CheckedModel(parse_spec(source_of(text, "m.sj")), "m")
    parts = _Parts(model, {}, Options())
    assert parts.equations_title == title
    blocks = list(parts.equations())

    def plain(formula):
        return re.sub(r"\\[,;]|\{\}| ", "", "".join(formula.pieces))

    equations = {plain(each.remark): plain(each.formula) for each in blocks if isinstance(each, Equation)}
    return equations, " ".join(each.text for each in blocks if isinstance(each, Paragraph))


def test_difference_equations_of_late_arrivals():
    equations, _ = written(GEO + "measure L = mean(n)", "Difference equations")
    assert equations["n=0"] == r"P_{n}=(1-\lambda)P_{n}+\mu(1-\lambda)P_{n+1}"
    assert equations[r"2\len\le12"] == (
        r"P_{n}=((1-\mu)(1-\lambda)+\mu\lambda)P_{n}+(1-\mu)\lambdaP_{n-1}+\mu(1-\lambda)P_{n+1}"
    )


def test_difference_equations_step_from_slot_to_slot():
    equations, _ = written(GEO + "measure L = mean(n, at = 4)", "Difference equations")
    assert equations["n=0"] == r"P_{n}(k+1)=(1-\lambda)P_{n}(k)+\mu(1-\lambda)P_{n+1}(k)"


def test_compile_lists_the_chances_of_a_slot(cli, tmp_path):
    (tmp_path / "m.sj").write_text(GEO.replace("inf", "1").replace("arrive", "arrive when n < 1"))
    listed = json.loads(cli("compile", tmp_path / "m.sj", "--format", "json").out)
    chances = {(each["from"]["n"], each["to"]["n"]): each["chance"] for each in listed["transitions"]}
    assert chances == pytest.approx({(0, 0): 0.7, (0, 1): 0.3, (1, 0): 0.35, (1, 1): 0.65})


def test_a_duration_in_slots_is_tabulated_at_whole_numbers():
    table = sojourn.loads(GEO + "queue line: n").distribution("stay(line)")
    leaves = 0.2 / 0.7
    for k, row in enumerate(table.rows[:5], 1):
        assert (row.value, row.probability.value) == (k, pytest.approx(leaves * (1 - leaves) ** (k - 1)))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (GEO + "event never when n < 0 chance 1 -> skip", ["the event `never` never fires"]),
        (GEO + "period 4", ["nothing reads `time`"]),
        (
            GEO + "period 4 event clear when time == 4 and n > 0 instant -> n = 0",
            ["never fires", "never gets to 4"],
        ),
        (GEO + "period 4 event more when 2 <= time < 4 chance 0.1 -> n += 1", []),
        (GEO + "event more chance time / 10 -> n += 1", []),
    ],
)
def test_warnings(text, expected):
    warnings = (
        sojourn.loads(text.replace("n += 1", "n = min(3, n + 1)") + " measure L = mean(n, at = 5)")
        .solve()
        .warnings
    )
    assert len(warnings) == len(expected)
    assert all(words in each.message for words, each in zip(expected, warnings, strict=True))


def test_forward_equations_keep_the_time_and_hold_for_a_stretch():
    text = """period 24  state n: 0..inf
        event arrive rate 2 + sin(2 * pi / 24 * time) -> n += 1
        event serve rate min(n, if time < 8 then 1 else 9) -> n -= 1
        measure L = mean(n)"""
    equations, sentences = written(text, "Forward equations")
    arrivals = r"2+\text{sin}\left(\frac{\pi}{12}\cdot\text{time}\right)"
    assert equations["n=0"] == r"\frac{d}{dt}P_{n}=(n+1)P_{n+1}-[" + arrivals + "]P_{n}"
    assert "while time runs from 0 to 8. At 8 " in sentences


def test_compile_shows_states_that_only_a_set_time_leads_to(cli):
    listed = json.loads(cli("compile", "periodic_testing", "--format", "json").out)
    assert 0 < listed["time"] < 4380
    assert {"repair[1]", "common"} <= {each["event"] for each in listed["transitions"]}


@pytest.mark.parametrize(
    ("guard", "expected"),
    [
        ("22 <= time < 6", ["never holds"]),
        ("time == 8 and not up", ["for a moment only"]),
        ("time >= 22 or time < 6", []),
        ("time == 8 or not up", []),
        ("8 <= time < 8", []),
    ],
)
def test_warnings_of_guards_that_read_time(guard, expected):
    text = f"period 24 state up: bool event e when {guard} rate 1 -> up = true measure m = prob(up, at = 9)"
    warnings = sojourn.loads(text).solve().warnings
    assert len(warnings) == len(expected)
    assert all(words in each.message for words, each in zip(expected, warnings, strict=True))
