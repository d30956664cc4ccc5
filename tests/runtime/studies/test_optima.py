"""Optima under steps, errors, failures and noise, against closed forms."""

import json
import math
import random
from pathlib import Path

import numpy as np
import pytest

import sojourn
from sojourn.grammar.spec import syntax
from sojourn.runtime.options import Options
from sojourn.runtime.studies.optimum.boxes import Box
from sojourn.runtime.studies.optimum.designs import Problem

PLAIN = "param x = 0 param y = 0 param k: int = 0 measure one = 1"
QUEUE = """param mu = 1 param K: int = 60 state n: 0..K
event come when n < K rate 1 -> n += 1 event go when n > 0 rate mu -> n -= 1 measure L = mean(n) """
COIN = """param k: int = 1 state up: bool = true
event fail when up rate 1 -> up = false event mend when not up rate k -> up = true measure A = prob(up) """
"""A is k / (k + 1)."""


def least(spec, objective, vary, subject_to=None, **options):
    return sojourn.loads(spec).optimize(minimize=objective, vary=vary, subject_to=subject_to, **options)


@pytest.mark.parametrize(
    ("objective", "vary", "constraints", "truth"),
    [
        ("(x - 3.7)^2 + floor(x)", "x in 0..100", None, 2.49),
        ("10 * ceil(100 / x) + x", "x in 1..1000", None, 30 + 100 / 3),
        ("x + (if x < 3e-7 then 1 else 0)", "x in 0..1000", None, 3e-7),
        ("-x", "x in 0..1e6", "floor(x / 3) == 4", -15),
        ("x", "x in 0..100", "floor(10 * x) >= 71, ceil(x * x) <= 51", 7.1),
        ("x", "x in 0..100", "not x < 60 or floor(x / 7) >= 2", 14),
        ("x + y", "x in 0..10, y in 0..10", "floor(x * y) >= 7", 2 * math.sqrt(7)),
        ("x + 1.1 * k", "x in 0..100, k in 8..17", "floor(x * k) >= 200", 200 / 13 + 14.3),
    ],
)
def test_steps_in_arithmetic(objective, vary, constraints, truth):
    best = least(PLAIN, objective, vary, constraints)
    assert best.result[best.objective].value == pytest.approx(truth, rel=1e-6) and not best.proven


@pytest.mark.parametrize(
    ("objective", "vary", "place"),
    [
        ("x + 9 / x", "x in 0.001..1e6", 3),
        ("(x - 0.3)^2", "x in 0..1e6", 0.3),
        ("abs(x - 2) + 1", "x in 0..7", 2),
        ("exp(-x)", "x in 1..5", 5),
        ("(x * x - 1)^2 + (x - 1)^2 / 100", "x in -1.5..9", 1),
        ("x^2 / 100 - cos(x)", "x in -40..23", 0),
    ],
)
def test_dips_along_one_range(objective, vary, place):
    assert least(PLAIN, objective, vary).design["x"] == pytest.approx(place, rel=1e-6, abs=1e-6)


def test_descents_into_one_dip_share_their_solves():
    assert least(PLAIN, "x + 9 / x", "x in 1..20").evaluations < 50


@pytest.mark.parametrize("seed", range(3))
def test_a_saw_at_any_scale(seed):
    pick = random.Random(seed)
    scale, teeth = 10 ** pick.uniform(-6, 6), pick.uniform(3, 200)
    best = least(PLAIN, f"x / {scale} + ceil({teeth * scale} / x)", f"x in {scale / 10}..{1000 * scale}")
    assert best.result[best.objective].value == pytest.approx(
        min(teeth / k + k for k in range(1, 99)), rel=1e-7
    )


def test_a_design_is_printed_on_its_own_side_of_a_step(cli):
    arguments = ("optimize", "m.sj", "--vary", "x in 0..9", "--minimize")
    assert "x = 2.99999." in cli(*arguments, "(x - 3.7)^2 + floor(x)", spec=PLAIN).out
    assert "x = 3.33334." in cli(*arguments, "x", "--subject-to", "floor(3 * x) >= 10").out


def test_a_far_quantile_as_a_constraint():
    best = least(QUEUE, "mu", "mu in 0..1e4", "quantile(n, 0.999999) <= 2", K=12)
    assert best.design["mu"] == pytest.approx(100, rel=1e-7) and best.binding


def test_a_quantile_as_a_cost():
    best = least(QUEUE, "mu + 0.2 * quantile(n, 0.9)", "mu in 1.3..50")
    truth = min(10 ** (1 / (k + 1)) + 0.2 * k for k in range(9))
    assert best.result[best.objective].value == pytest.approx(truth, rel=1e-7)


def test_an_optimum_against_a_requirement():
    best = least(PLAIN + " require x >= 7.3", "x", "x in 0..100")
    mixed = least(PLAIN + " require x * k >= 200", "x + 1.1 * k", "x in 0..100, k in 8..17")
    assert mixed.design == pytest.approx({"x": 200 / 13, "k": 13}, rel=1e-8)
    assert best.design["x"] == pytest.approx(7.3, rel=1e-8) and all(each.ruled_out for each in best.unsolved)


@pytest.mark.parametrize(
    "constraint",
    [
        "A >= 0.75",
        "A > 0.75",
        "0.75 <= A <= 1",
        "not A < 0.75",
        "A >= 0.75 or k > 5",
        "A != 0.75 and k > 2",
        "floor(A + 0.25) >= 1",
        "any(i in 3..4: prob(up) >= i / 4)",
        "(if A >= 0.75 then 1 else 0) == 1",
    ],
)
def test_a_constraint_is_not_met_from_inside_its_error(constraint):
    best = least(COIN, "k", "k in 1..6", constraint)
    assert (best.design, best.proven) == ({"k": 4}, False)
    assert [each.design for each in best.undecided] == [{"k": 3}] and best.undecided[0].constraints


def test_an_undecided_design_that_is_worse_anyway_leaves_the_proof():
    best = least(COIN, "k", "k in 1..6", "A <= 0.75")
    assert (best.design, best.proven, best.undecided) == ({"k": 1}, True, ())


@pytest.mark.parametrize(
    "constraint", ["0.1 * k >= 0.3", "k == 3", "2 * quantile(up, 0.3) + k >= 5", "k == 3 or A / (k - 3) > 9"]
)
def test_a_bound_that_is_met_exactly_is_met(constraint):
    best = least(COIN, "k", "k in 1..6", constraint)
    assert (best.design, best.proven, best.result.problem) == ({"k": 3}, True, None)


def test_a_constraint_must_be_a_condition():
    with pytest.raises(sojourn.SpecError, match="condition"):
        least(COIN, "k", "k in 1..2", "A")


def test_nothing_but_undecided_designs(cli):
    arguments = ("--minimize", "k", "--vary", "k in 1..3", "--subject-to", "A >= 0.75")
    ran = cli("optimize", "m.sj", *arguments, spec=COIN)
    assert ran.status == 3 and "no design is known to meet" in ran.err and "meeting it: k = 3" in ran.out


def test_objectives_within_their_errors_are_not_told_apart():
    best = least(COIN, "abs(A - 0.775)", "k in 1..6")
    assert not best.proven and {best.design["k"], best.undecided[0].design["k"]} == {3, 4}
    assert least(COIN, "abs(k - 3.5)", "k in 1..6").proven


@pytest.mark.parametrize("format", ["table", "json", "csv", "latex"])
def test_unsolved_designs_are_named(cli, format):
    arguments = ("--vary", "K in [5, 700, 10, 900]", "--max-states", "100", "--format", format)
    ran = cli("optimize", "m.sj", "--maximize", "L", *arguments, spec=QUEUE)
    assert "may be better: K = 700, 900, because the model is past the limit" in ran.out + ran.err
    if format == "json":
        found = json.loads(ran.out)["optimum"]
        assert [each["design"]["K"] for each in found["unsolved"]] == [700, 900] and not found["proven"]


def test_designs_are_named_when_none_can_be_solved():
    with pytest.raises(sojourn.SolveError, match="tried are K = 200, 300"):
        least(QUEUE, "L", "K in [300, 200]", max_states=100)


def test_a_fault_at_one_design_is_no_proof_against_it():
    best = least(COIN, "A / (k - 2)^2", "k in 1..4")
    assert not best.proven and [(each.design, each.ruled_out) for each in best.unsolved] == [
        ({"k": 2}, False)
    ]


def test_unstable_designs_are_named_and_ruled_out():
    spec = QUEUE.replace("0..K", "0..inf").replace("when n < K", "")
    best = least(spec, "L + mu", "mu in [0.5, 2, 3]")
    assert best.proven and [(each.design, each.ruled_out) for each in best.unsolved] == [({"mu": 0.5}, True)]


STUCK = """param spare: int = 0 state up: bool = true
event fail when up rate 1 -> up = false event mend when not up and spare > 0 rate 1 -> up = true
measure repairs = freq(fail) + spare optimum "Cheapest" minimize repairs vary spare in 0..2
"""


def test_a_deadlocked_optimum_carries_its_warning(cli):
    assert "absorbed" in cli("optimize", "m.sj", "--set", "spare=1", "--format", "csv", spec=STUCK).err
    assert cli("report", "m.sj", "--set", "spare=1", "-o", "m.md").status == 0
    assert Path("m.md").read_text().count("Warning for this design: this is a long-run") == 1
    assert "absorbed" in sojourn.loads(STUCK).optimize()._repr_html_()


def test_the_other_designs_warnings_name_them():
    best = sojourn.loads(STUCK).optimize(maximize="repairs")
    assert not best.result.warnings and {each.notes[0] for each in best.warnings} == {"at spare = 0"}


SAMPLED = """param x = 1 param k: int = 0 state up: bool = true
event fail when up rate x -> up = false measure R = survive(not up, by = 1) """
"""R is exp(-x)."""


@pytest.mark.parametrize("seed", [11])
@pytest.mark.parametrize(
    ("objective", "constraint", "truth"),
    [("R + x / 2", None, math.log(2)), ("-x", "R >= 0.4", -math.log(0.4))],
)
def test_a_simulated_optimum_knows_its_digits(objective, constraint, truth, seed):
    options = {"method": "simulate", "tolerance": 0.03}
    best = least(SAMPLED, objective, "x in 0.1..2", constraint, seed=seed, **options)
    x, error = best.design["x"], best.design_error["x"]
    assert abs(x - truth) <= error <= 1 and x == round(x, 2)
    assert not constraint or math.exp(-x) >= 0.4


def test_a_simulated_quantile_as_a_constraint():
    best = least(
        QUEUE,
        "mu",
        "mu in 1..9",
        "quantile(n, 0.9) <= 1",
        K=12,
        method="simulate",
        tolerance=0.1,
        max_events=300_000,
    )
    assert 0 <= best.design["mu"] - math.sqrt(10) <= best.design_error["mu"] < 1


def test_the_winner_of_a_simulated_search_is_simulated_afresh():
    options = {"method": "simulate", "tolerance": 0.05}
    spec = SAMPLED.replace("rate x", "rate x + k / 1e9")
    best = least(spec, "R", "k in 0..5", seed=3, **options)
    fresh = sojourn.loads(spec).solve(best.design, seed=4, **options)
    assert best.result["R"] == fresh["R"] and not best.proven and len(best.undecided) == 5


def test_a_simulated_constraint_inside_its_interval_is_not_met():
    best = least(COIN, "k", "k in [1, 3, 9]", "A >= 0.75", method="simulate", tolerance=0.02)
    assert best.design == {"k": 9} and [each.design for each in best.undecided] == [{"k": 3}]


@pytest.mark.parametrize("dimensions", [1, 2, 3])
def test_the_starts_leave_no_tenth_of_a_range_empty(dimensions):
    names = "xyz"[:dimensions]
    vary = ", ".join(f"{name} in 0..1" for name in names)
    model = sojourn.loads(f'{PLAIN} param z = 0 optimum "o" minimize one vary {vary}')._checked
    box = Box(Problem(model, *model.declarations(syntax.Optimum), {}, Options()), {})
    samples = np.array(box.samples(24 * dimensions))
    assert samples.shape == (24 * dimensions + 2, dimensions)
    assert all(np.histogram(shares, 10, (0, 1))[0].all() for shares in samples.T)
