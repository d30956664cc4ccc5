"""The study `distribution`, for expressions of the state."""

import math
import pickle
import random
from fractions import Fraction
from itertools import pairwise

import pytest
from scipy import stats
from support import assert_covers, assert_right

import sojourn
from sojourn.runtime.studies.distribution.grids import linear_grid, logarithmic_grid

QUEUE = sojourn.loads("""
param load = 0.5
state n: 0..inf
event arrive rate load -> n += 1
event serve when n > 0 rate 1 -> n -= 1
measure L = mean(n)
""")


def machines(count, fail):
    """Independent machines, so that the number down is binomial."""
    return sojourn.loads(f"""
    state down: 0..{count}
    event fail rate {fail} * ({count} - down) -> down += 1
    event mend rate down -> down -= 1
    measure m = mean(down)
    """)


def test_an_unbounded_variable_is_listed_to_a_far_tail_and_adds_up():
    law = QUEUE.distribution("n")
    assert [row.value for row in law] == list(range(20)) and law.spacing == "values"
    for row in law:
        assert_right(row.probability, 0.5 ** (row.value + 1))
        assert_right(row.tail, 0.5 ** (row.value + 1))
        assert_right(row.cumulative, 1 - 0.5 ** (row.value + 1))
    assert_right(law.rest, 0.5**20)
    assert_right(law.summary["mean"], 1)
    assert_right(law.summary["sd"], math.sqrt(2))
    assert law.summary["q99"].value == 6 and law.problem is None and not law.warnings


def test_both_tails_keep_their_digits():
    chances = [
        math.comb(20, k) * Fraction(1, 1001) ** k * Fraction(1000, 1001) ** (20 - k) for k in range(21)
    ]
    model = machines(20, 0.001)
    for row in model.distribution("down"):
        assert_right(row.tail, sum(chances[row.value + 1 :]))
    for row in model.distribution("20 - down"):
        assert_right(row.cumulative, sum(chances[20 - row.value :]))


def test_at_a_time():
    law = machines(6, 1).distribution("down", at=0.25)
    assert law.at == 0.25 and len(law) == 7
    for row in law:
        assert_right(row.probability, stats.binom.pmf(row.value, 6, -math.expm1(-0.5) / 2))
    assert machines(6, 1).distribution("down", at=math.inf).at is None


def test_names_and_conditions_keep_all_their_values():
    model = sojourn.loads("""
    state s: {good, worn, lost}
    event wear when s == good rate 1 -> s = worn
    event mend when s == worn rate 3 -> s = good
    """)
    assert model.distribution("s").columns["value"] == ["good", "worn", "lost"]
    assert model.distribution("s").columns["probability"] == pytest.approx([0.75, 0.25, 0])
    law = model.distribution("s == worn")
    assert law[0].value is False and law[1].value is True and not law.summary
    assert_right(law[1].probability, 0.25)


@pytest.mark.parametrize("seed", range(6))
def test_real_expressions_list_the_values_that_they_take(seed):
    draw = random.Random(seed)
    count = draw.choice([2, 9])
    weights = [Fraction(draw.randint(-4, 4), 10) for _ in range(count)]
    model = sojourn.loads(f"""
    state up[i in 1..{count}]: 0..9
    event flip[i in 1..{count}] rate 1 -> up[i] = 1 - up[i]
    """)
    truth = {Fraction(0): Fraction(1)}
    for weight in weights:
        values = {*truth, *(value + weight for value in truth)}
        truth = {value: (truth.get(value, 0) + truth.get(value - weight, 0)) / 2 for value in values}
    law = model.distribution(" + ".join(f"{float(w)} * up[{i}]" for i, w in enumerate(weights, 1)))
    assert [row.value for row in law] == pytest.approx(sorted(map(float, truth)), rel=1e-12, abs=1e-15)
    for row, value in zip(law, sorted(truth), strict=True):
        assert_right(row.probability, truth[value])
    assert law.rest.value == 0


def test_a_wide_range_gets_a_grid_that_adds_up():
    law = QUEUE.distribution("n", load=0.999)
    assert law.spacing == "linear" and [row.value for row in law[:3]] == [0, 200, 400]
    for before, row in pairwise(law):
        assert row.probability is None
        assert_right(row.between, 0.999 ** (before.value + 1) - 0.999 ** (row.value + 1))
    assert sum(law.columns["between"]) + law.rest.value == pytest.approx(1) and law.rest.value < 1e-4


def test_a_diffusion_gets_a_grid_with_its_atoms():
    law = sojourn.loads("state x: real 0..1 drift x = 0 variance x = 1").distribution("max(x, 0.25)")
    assert [row.value for row in law if row.probability] == [0.25]
    for row in law:
        assert_right(row.cumulative, row.value if row.value >= 0.25 else 0)
        assert row.cumulative.method == "diffusion"


def test_simulated_numbers_have_intervals_and_far_tails_raise_no_warning():
    law = QUEUE.distribution("n", method="simulate", tolerance=0.05, max_events=1_000_000, jobs=1)
    assert 8 <= len(law) <= 14 and not law.warnings
    for row in law[:6]:
        assert_covers(row.probability, 0.5 ** (row.value + 1))
        assert_covers(row.cumulative, 1 - 0.5 ** (row.value + 1))
    assert sum(law.columns["probability"]) + law.rest.value == pytest.approx(1)


def test_infinite_moments_spoil_nothing_else():
    law = QUEUE.distribution("30^n", load=0.1)
    assert law.summary["mean"].value == math.inf and law[2].value == 900
    assert_right(law[2].probability, 0.009)


def test_a_model_without_a_long_run_is_refused():
    for x in ("n", "n > 0"):
        with pytest.raises(sojourn.SolveError, match="unstable"):
            QUEUE.distribution(x, load=2)


def test_it_can_be_pickled_and_shown_in_a_notebook():
    law = pickle.loads(pickle.dumps(machines(2, 1).distribution("down")))
    assert law.columns["tail"] == pytest.approx([0.75, 0.25, 0])
    assert "<svg" in law._repr_html_() and "cumulative" in law._repr_html_()


@pytest.mark.parametrize("seed", range(20))
def test_grids_are_short_round_and_cover_their_ends(seed):
    draw = random.Random(seed)
    low = 10 ** draw.uniform(-30, 30)
    high = low * (1 + 10 ** draw.uniform(-3, 3 + 5 * seed))
    for grid in (linear_grid(low, high, False), logarithmic_grid(low, high, False)):
        assert grid[0] <= low and high <= grid[-1] and len(grid) <= 66
        assert grid == sorted({float(f"{point:.7g}") for point in grid})
