"""Models that are legal and probably not meant get a warning, ordinary ones get none, and it is seen."""

import json
import pickle
from pathlib import Path

import pytest

import sojourn
from sojourn.runtime.results import Measure, Result
from sojourn.runtime.studies import methods
from sojourn.runtime.studies.grouping import points_text
from sojourn.specs import bundled

RESTORED = """state down: bool event fail when not down rate 0.1 -> down = true
event restore when down instant -> down = false """
QUEUE = """state n: 0..inf event come rate 0.5 -> n += 1 event go when n > 0 rate 1 -> n -= 1 """
SPARES = """param S: int = 3 state up: bool = true state spares: 0..S = S
event fail when up rate 1 -> up = false
event swap when not up and spares > 0 instant -> up = true, spares -= 1
event mend when not up rate 1 -> up = true, spares = S """
AGEING = """state up: bool = true event fail when up after weibull(2, 10) -> up = false
event planned when up after constant(5) -> up = false """
ONE_UNIT = "state up: bool = true event fail when up {} -> up = false measure R = survive(not up, by = {}) "
SHIFTS = "state day: bool event shift rate 0.5 -> day = not day "
DEADLOCK = """param F: int = 2 state n: 0..4 state down: bool
policy shut: on when n >= 4, off when n <= F
event arrive when not shut rate 2 -> n += 1
event serve when n > 0 and not down rate 1 -> n -= 1
event crash when n > 0 and not down rate 0.1 -> down = true
event mend when down and n >= 2 rate 1 -> down = false
measure L = mean(n)
"""

DOUBTFUL = {
    "a target": (RESTORED + "measure m = reach(down, by = 3)", "holds only in states"),
    "an avoid": (RESTORED + QUEUE + "measure m = reach(n == 2, avoid = down, by = 3)", "`restore` leaves"),
    "an until": (RESTORED + "measure m = total(1, until = down, by = 3)", "holds only in states"),
    "a target's opposite": (RESTORED + "measure m = time_to(not down)", "fails only in states"),
    "a level that is flushed": (
        "state n: 0..inf event come rate 1 -> n += 1 event flush when n >= 3 instant -> n = 0 "
        "measure m = reach(n >= 3, by = 9)",
        "`flush` leaves",
    ),
    "an idle server in an endless queue": (
        "state n: 0..inf state busy: bool event come rate 0.5 -> n += 1 "
        "event begin when n > 0 and not busy instant -> busy = true, n -= 1 "
        "event go when busy rate 1 -> busy = false measure m = reach(n > 0 and not busy, by = 2)",
        "`begin` leaves",
    ),
    "age replacement": (
        AGEING + "event renew when not up instant -> up = true measure m = count(fail, by = 20)",
        "`planned` does not restart after `fail`",
    ),
    "a time-out": (
        "state n: 0..3 state busy: bool event come when n < 3 rate 1 -> n += 1 "
        "event begin when n > 0 and not busy instant -> busy = true, n -= 1 "
        "event go when busy rate 1 -> busy = false "
        "event abort when busy after erlang(3, 2) -> busy = false measure m = freq(abort)",
        "`abort` does not restart after `go`",
    ),
    "an event of an endless queue that is switched off": (
        QUEUE + "param r = 0 event spill when n > 3 rate r -> n = 0 measure m = mean(n, at = 1)",
        "`spill` never fires",
    ),
    "a hazard": ("param t = 2 let age = t / 5 " + ONE_UNIT.format("rate 2 * age", "t"), "rate of `fail`"),
    "a hazard through a default": (
        "param t = 2 param h = t^2 " + ONE_UNIT.format("after exponential(h)", "24 * t"),
        "`t` is both a horizon",
    ),
    "a guard on the time": ("param t = 2 " + ONE_UNIT.format("and t > 1 rate 1", "t"), "guard of `fail`"),
    "a deadlock beside a calendar": (
        DEADLOCK.replace("n >= 2 rate", "n >= 2 and not shut rate") + SHIFTS,
        "absorbed in the states with (n = 3, down = true, shut = true)",
    ),
    "no repair beside a calendar": (
        SHIFTS + "state up: bool = true event fail when up rate 1 -> up = false measure A = prob(up)",
        "absorbed in the states with (up = false)",
    ),
    "a dead server whose customers still leave": (
        "state n: 0..3 state up: bool = true state kits: 0..1 = 1 event come when n < 3 rate 1 -> n += 1 "
        "event go when n > 0 rate 0.2 * n + up -> n -= 1 event fail when up rate 1 -> up = false "
        "event mend when not up and kits > 0 rate 1 -> up = true chance 0.5 -> kits = 0 otherwise "
        "measure L = mean(n)",
        "absorbed in the states with (up = false, kits = 0)",
    ),
}
ORDINARY = {
    "a target that a spare sometimes hides": SPARES + "measure m = time_to(not up)",
    "a target behind more spares than are explored": SPARES.replace("= 3", "= 20000")
    + "measure m = reach(not up, by = 2)",
    "a job that a spare sometimes saves": SPARES
    + "event job when up after erlang(2, 1) -> skip measure m = freq(job)",
    "a clock that pauses": RESTORED + "event job when not down after constant(1) resume -> skip "
    "measure m = freq(job)",
    "a clock without memory": RESTORED + "event job when not down after gamma(1, 1) -> skip "
    "measure m = freq(job)",
    "a clock that only its own event interrupts": "state up: bool = true "
    "event fail when up after weibull(2, 10) -> up = false event renew when not up instant -> up = true "
    "measure m = freq(fail)",
    "a renewal that takes time": AGEING + "event renew when not up rate 9 -> up = true "
    "measure m = count(fail, by = 20)",
    "a horizon in mean lives": "param mu = 2 " + ONE_UNIT.format("rate mu", "3 / mu"),
    "a horizon in multiples of a life": "param life = 2 " + ONE_UNIT.format("rate 1 / life", "3 * life"),
    "a horizon that is a period": "param T = 2 " + ONE_UNIT.format("after uniform(0, 2 * T)", "T"),
    "a start-up": "state warm: bool state n: 0..3 event heat when not warm rate 1 -> warm = true "
    "event come when n < 3 rate 1 -> n += 1 event go when n > 0 rate 1 + warm -> n -= 1 measure L = mean(n)",
    "a backlog at the start": "state n: 0..9 = 9 event come when n < 3 rate 1 -> n += 1 "
    "event go when n > 0 rate 1 -> n -= 1 measure m = prob(n > 5)",
    "a backlog that drains for good": SHIFTS + "state left: 0..5 = 5 event redo when 0 < left < 5 rate 1 -> "
    "left += 1 event clear when left > 0 rate 2 -> left -= 1 measure m = prob(day)",
    "an event that waits beyond the states explored": QUEUE
    + "event spill when n == 5000 rate 1 -> n = 0 measure L = mean(n)",
    "a type that is drawn once": SHIFTS + "state kind: 0..2 "
    "event draw when kind == 0 rate 1 -> kind = 1 chance 0.5 -> kind = 2 otherwise measure m = mean(kind)",
}
ONE_OF_EACH_KIND = ["an avoid", "age replacement", "a hazard", "a deadlock beside a calendar"]
RUNS = [(title, ("check",)) for title in DOUBTFUL] + [
    (title, ("solve", "--method", method, "--tolerance", "0.2"))
    for title in ONE_OF_EACH_KIND
    for method in ("auto", "simulate")
]


@pytest.mark.parametrize(("title", "command"), RUNS)
def test_doubtful_models_get_a_warning(cli, title, command):
    spec, words = DOUBTFUL[title]
    ran = cli(*command, "m.sj", "--max-events", "1e5", spec=spec)
    assert any(words in line for line in ran.err.splitlines() if ": warning: " in line), ran.err


@pytest.mark.parametrize("title", ORDINARY)
def test_ordinary_models_get_none(cli, title):
    ran = cli("check", "m.sj", "--max-states", "2000", spec=ORDINARY[title])
    assert ran.status == 0 and "m.sj:" not in ran.err, ran.err


def test_bundled_specs_get_none(cli):
    ran = cli("check", *bundled(), "--max-states", "2000")
    assert ran.status == 0 and ".sj:" not in ran.err, ran.err


def test_an_overridden_default_does_not_carry_the_horizon():
    model = sojourn.loads("param t = 2 param h = t / 4 " + ONE_UNIT.format("rate h", "t"))
    assert model.solve().warnings and not model.solve(h=1).warnings


def test_a_horizon_in_a_drift(cli):
    spec = "param t = 1 state x: real -9..9 = 0 drift x = t - x variance x = 1 measure m = mean(x, at = t)"
    assert all("part of the drift" in cli(command, "m.sj", spec=spec).err for command in ("check", "solve"))


def test_each_point_of_a_sweep_has_the_warnings_of_its_own_solve():
    model = sojourn.loads(
        DEADLOCK.replace("n >= 2 rate", "n >= R rate") + "param R: int = 2 param k: int = 1 "
        "measure T = time_to(n == k)"
    )
    sweep = model.sweep("F in 0..2, R in 0..5, k in 1..2")
    assert [row.warnings for row in sweep] == [model.solve(row.parameters).warnings for row in sweep]
    assert any(row.warnings for row in sweep) and not all(row.warnings for row in sweep)
    assert pickle.loads(pickle.dumps(sweep.results[0])).warnings == sweep[0].warnings


def test_a_target_is_judged_at_each_point_that_shares_a_solve():
    spec = (
        DOUBTFUL["a level that is flushed"][0].replace("reach(n >= 3", "reach(n >= k") + " param k: int = 1"
    )
    (found,) = sojourn.loads(spec).sweep("k in 1..4").warnings
    assert found.notes[0] == "at k = 3"


@pytest.mark.parametrize("format", ["table", "json", "csv", "latex"])
def test_many_points_give_one_warning_that_names_them(cli, format):
    spec = DEADLOCK.replace("rate 2", "rate x") + "param x = 2"
    ran = cli("sweep", "m.sj", "--vary", "F in 0..2, x in 1..50 step 1", "--format", format, spec=spec)
    assert ran.status == 0 and ran.err.count("absorbed") == 1 and "wherever F = 0\n" in ran.err
    if format == "json":
        rows = json.loads(ran.out)
        assert ["warnings" in row for row in rows] == [row["parameters"]["F"] == 0 for row in rows]


def test_warnings_that_differ_in_their_numbers_are_one():
    sweep = sojourn.loads("param r = 1 " + ONE_UNIT.format("rate r", "1")).sweep(
        "r in 1..3 step 0.5", method="simulate", tolerance=1e-4, max_events=5000
    )
    (found,) = sweep.warnings
    assert found.notes[0] == "at every point (the numbers are those of r = 1)"


def test_points_are_named_briefly():
    assert points_text([{"K": k} for k in (1, 2, 3, 4, 7, 8)]) == "K = 1..4, 7, 8"
    assert points_text([{"x": k / 2} for k in range(1000)], 3) == "x = 0, 0.5, ..., 499.5 (1,000 in all)"
    assert (
        points_text([{"a": 1, "b": True}, {"a": 2, "b": [1, 2]}]) == "(a = 1, b = true), (a = 2, b = [1, 2])"
    )


def test_a_note_names_its_points(cli):
    spec = """param c: int = 1 state n: 0..3 event come when n < 3 rate 1 -> n += 1
        event go when n > 0 after pareto(3, 0.3) copies min(n, c) -> n -= 1 measure L = mean(n)"""
    ran = cli("sweep", "m.sj", "--vary", "c in 1..2", "--tolerance", "0.1", spec=spec)
    assert "Note, at c = 2: simulated because" in ran.out


@pytest.mark.parametrize("suffix", ["html", "md", "tex"])
def test_reports_carry_the_warnings_of_their_studies(cli, suffix):
    spec = DEADLOCK + 'table "By F" show L vary F in 0..2'
    assert cli("report", "m.sj", "-o", f"m.{suffix}", spec=spec).status == 0
    assert Path(f"m.{suffix}").read_text().count("absorbed in") == 1


def test_notebooks_carry_warnings():
    model = sojourn.loads(DEADLOCK)
    assert "absorbed" in model.solve(F=0)._repr_html_() and "absorbed" not in model.solve()._repr_html_()
    assert "at F = 0" in model.sweep("F in 0..2")._repr_html_()


@pytest.mark.parametrize(
    ("simulated", "error", "apart"),
    [(1.015, 0.01, False), (1.03, 0.01, True), (float("inf"), 0.0, True), (1 + 1e-15, 0.0, False)],
)
def test_a_simulation_disagrees_only_beyond_twice_its_interval(simulated, error, apart):
    values = {"exact": Measure(1.0, 0.0, "exact"), "simulate": Measure(simulated, error, "simulate")}
    results = {method: Result("m", {}, None, {"L": each}) for method, each in values.items()}
    assert bool(methods.MethodComparison(results, {}).disagreements) == apart


SMALL = "state n: 0..3 event come when n < 3 rate 1 -> n += 1 event go when n > 0 rate 3 -> n -= 1 "


def test_a_diffusions_gap_is_not_called_a_fault(cli):
    ran = cli("solve", "m.sj", "--compare", "--tolerance", "0.05", spec=SMALL + "measure L = mean(n)")
    assert "covers only its numerics" in ran.out.splitlines()[1] and "wrong" not in ran.out


def test_methods_that_disagree_head_the_comparison_and_the_report(cli, monkeypatch):
    monkeypatch.setattr(methods, "_HALF_WIDTHS", 0)
    ran = cli("solve", "m.sj", "--compare", "--tolerance", "0.05", spec=SMALL + "measure L = mean(n)")
    assert "disagree beyond their errors" in ran.out.splitlines()[1]
    ran = cli("solve", "m.sj", "--compare", "--tolerance", "0.05", "--format", "json")
    assert {"measure": "L", "reference": "exact", "method": "simulate"} in json.loads(ran.out)[
        "disagreements"
    ]
    assert "disagree beyond their errors" in ran.err
    cli("report", "m.sj", "-o", "m.md")
    text = Path("m.md").read_text()
    assert text.index("disagree beyond their errors") < text.index("| measure")


def test_a_template_finds_the_table_first_and_the_warnings_after_it(cli):
    Path("house").mkdir()
    Path("house/report.md").write_text(
        "{% set blocks = document.sections[0].blocks %}{{ blocks[0].rows | length }} {{ blocks[-1].text }}"
    )
    assert (
        cli("report", "m.sj", "--set", "F=0", "-o", "m.md", "--templates", "house", spec=DEADLOCK).status == 0
    )
    assert Path("m.md").read_text().startswith("1 Warning: this is a long-run measure")


def test_workers_bring_the_warnings_back():
    model = sojourn.loads(DEADLOCK)
    shared, alone = (model.sweep("F in 0..2", jobs=jobs).warnings for jobs in (2, 1))
    assert shared == alone and shared[0].notes[0] == "at F = 0"
