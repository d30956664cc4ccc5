"""The study `distribution`, for durations."""

import math

import pytest
from support import assert_covers, assert_right

import sojourn

QUEUE = sojourn.loads("""
param load = 0.5
param t = 2
state n: 0..inf
event arrive rate load -> n += 1
event serve when n > 0 rate 1 -> n -= 1
queue line: n
let wait = stay(line, until = place == 1)
measure late = prob(wait > t)
""")
FORK = sojourn.loads("""
param detour = 1
param back = 0
state s: 0..2
event finish when s == 0 rate 1 -> s = 1
event stray when s == 0 rate detour -> s = 2
event come_back when s == 2 rate back -> s = 1
measure done = reach(s == 1)
""")


@pytest.mark.parametrize(("x", "scale", "shift"), [("wait", 1, 0), ("60 * wait - 30", 60, -30)])
def test_a_wait_has_its_atom_its_tail_and_its_density(x, scale, shift):
    law = QUEUE.distribution(x)
    [atom] = [row for row in law if row.probability]
    assert atom.value == shift and law.at is None and law[-1].tail.value < 1e-4
    assert_right(atom.probability, 0.5)
    for row in law[law.index(atom) :]:
        tail = 0.5 * math.exp(-0.5 * (row.value - shift) / scale)
        assert_right(row.tail, tail)
        assert_right(row.cumulative, 1 - tail)
        assert_right(row.density, 0.5 * tail / scale)
    assert_right(law.summary["sd"], scale * math.sqrt(3))
    assert_right(law.summary["q90"], shift + scale * 2 * math.log(5))


def test_a_rare_wait_still_fills_the_table():
    law = QUEUE.distribution("wait", load=1e-9)
    assert len(law) > 20 and law[-1].tail.value < 1e-13 and law.summary["q99"].value == 0


def test_a_missing_density_is_no_problem_and_a_cap_is_an_atom():
    law = QUEUE.distribution("min(wait, 1.23)", method="exact")
    assert law.problem is None and "density" not in law.columns and law[1].density.problem
    atoms = {row.value: row.probability for row in law if row.probability}
    assert list(atoms) == [0, 1.23]
    assert_right(atoms[1.23], 0.5 * math.exp(-0.615))


def test_a_passage_that_may_never_end():
    law = FORK.distribution("passage(s == 1)", detour=3)
    assert_right(law.summary["never"], 0.75)
    assert law.summary["mean"].value == law.summary["median"].value == math.inf
    assert len(law) > 20 and 0.75 < law.rest.value < 0.7501
    for row in law:
        assert_right(row.cumulative, -math.expm1(-4 * row.value) / 4)


def test_two_time_scales_get_a_logarithmic_grid():
    law = FORK.distribution("passage(s == 1)", detour=9, back=1e-9)
    assert law.spacing == "logarithmic" and law[0].cumulative.value < 1e-3 and law[-1].tail.value < 1e-4
    assert "<svg" in law._repr_html_()


def test_sensitivities_include_the_parameters_of_a_duration():
    assert_right(QUEUE.sensitivity("late", tolerance=1e-6)["t"], -1, relative=1e-5)


def test_constant_times_make_a_lattice_of_atoms():
    model = sojourn.loads("""
    state is_done: bool
    event attempt when not is_done after constant(0.7)
      -> is_done = true chance 0.5
      -> is_done = false otherwise
    """)
    law = model.distribution("passage(is_done)")
    atoms = [row for row in law if row.probability]
    assert [row.value for row in atoms[:12]] == [round(0.7 * k, 1) for k in range(1, 13)]
    for k, row in enumerate(atoms[:12], 1):
        assert_right(row.probability, 0.5**k, relative=1e-7)


def test_a_simulated_wait_has_intervals():
    law = QUEUE.distribution("wait", method="simulate", tolerance=0.1, max_events=500_000, jobs=1)
    assert_covers(law[0].probability, 0.5)
    for row in law[:20:5]:
        assert_covers(row.tail, 0.5 * math.exp(-0.5 * row.value))


def test_a_shifted_atom_has_one_row():
    model = sojourn.loads("""state n: 0..3
    event arrive when n < 3 rate 0.5 -> n += 1
    event serve when n > 0 after constant(0.7) -> n -= 1""")
    law = model.distribution("spell(n > 0) - 2.1")
    assert [row.value for row in law if abs(row.value) < 0.01] == [0]
    assert sum(row.probability.value for row in law if row.probability) == pytest.approx(1, abs=1e-3)
