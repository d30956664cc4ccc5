"""`sojourn distribution`, and the study in `check` and in reports."""

import csv
import html
import json
from pathlib import Path

import pytest

SPEC = """
param t = 1
param rate_up = 1
state n: 0..2
event up when n < 2 rate rate_up -> n += 1
event down when n > 0 rate 1 -> n -= 1
measure L = mean(n)
"""


def test_json_has_the_summary_and_the_rows(cli):
    ran = cli("distribution", "m.sj", "n", "--set", "rate_up=2", "--format", "json", spec=SPEC)
    data = json.loads(ran.out)
    assert ran.status == 0 and list(data["measures"]) == ["mean", "sd", "q10", "median", "q90", "q95", "q99"]
    law = data["distribution"]
    assert list(law) == ["of", "at", "spacing", "rows", "rest"] and law["at"] is None
    assert list(law["rows"][0]) == ["value", "probability", "cumulative", "tail"]
    assert [row["probability"]["value"] for row in law["rows"]] == pytest.approx([1 / 7, 2 / 7, 4 / 7])
    assert law["rows"][0]["tail"]["method"] == "exact"


def test_csv_has_every_digit_and_a_time_may_use_parameters(cli):
    ran = cli("distribution", "m.sj", "n", "--at", "100 * t", "--format", "csv", spec=SPEC)
    rows = list(csv.DictReader(ran.out.splitlines()))
    assert [float(row["tail"]) for row in rows] == pytest.approx([2 / 3, 1 / 3, 0], rel=1e-12)
    assert "tail_error" in rows[0] and not ran.err


def test_a_product_is_not_taken_for_a_pattern_of_files(cli):
    Path("2024.json").touch()
    ran = cli("distribution", "m.s?", "2*n", spec=SPEC)
    assert ran.status == 0 and "the distribution of 2 * n in the long run" in ran.out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["n + k"], "X:1:5: error: unknown name `k`"),
        (["1 / n"], "X:1:1: error: division by zero"),
        (["n, n"], "X:1:4: error: X takes only one expression"),
        (["n", "--at", "-t"], "--at:1:1: error: a time must be a number from 0 up, not -1"),
        (["passage(n == 2)", "--at", "1"], "--at:1:1: error: a duration has one distribution"),
    ],
)
def test_faults_are_located(cli, arguments, message):
    ran = cli("distribution", "m.sj", *arguments, spec=SPEC)
    assert ran.status == 2 and message in ran.err and not ran.out


@pytest.mark.parametrize("study", ["of 1 / n", "of n at = -t", "of spell(n > 0) at = t", "of L with t = 2"])
def test_check_finds_the_faults_of_a_study(cli, study):
    ran = cli("check", "m.sj", spec=f'{SPEC}distribution "d" {study}')
    assert ran.status == 2 and "m.sj:8:" in ran.err


def test_a_report_has_a_figure_and_a_short_table(cli):
    title = "a < b & $c$ 5%"
    spec = SPEC.replace("0..2", "0..50").replace("n < 2", "n < 50")
    spec += f'distribution "{title}" of n with rate_up = 0.9 distribution "Undefined" of 1 / n at = t'
    assert cli("report", "m.sj", "--method", "exact", "--max-events", "1e4", spec=spec).status == 0
    page = Path("m.html").read_text(encoding="utf-8")
    study = page[page.index(f"<h3>{html.escape(title)}") : page.index("<h3>Undefined")]
    assert study.count("<svg") == 1 and study.count("<tr>") < 28 and "prints all 51 rows" in study
    assert "could not be computed: division by zero" in page
