"""The law of a diffusion's passage, against closed forms and collocation."""

import math
import random

import mpmath
import numpy as np
import pytest
from numpy.polynomial import chebyshev
from support import assert_right, solve

LINE = "-inf..inf = 0"
QUEUE = """
state n: 0..inf = 3
event arrive rate 1 -> n += 1
event serve when n > 0 rate 1.25 * min(n, 2) -> n -= 1
queue line: n
"""


def measure(states, drift, variance, target, text):
    model = f"state x: real {states} drift x = {drift} variance x = {variance} let T = passage({target})"
    return solve(f"{model} measure m = {text}")["m"]


def moment_of(transform, order):
    """From E[exp(-s T)], by differences with digits to spare."""
    with mpmath.workdps(40 * (order + 1)):
        return mpmath.re((-1) ** order * mpmath.diff(transform, 0, order, h=mpmath.mpf(10) ** -30))


def brownian_density(drift, time):
    """Of the passage over a distance of 2, with a variance of 1."""
    return 2 / math.sqrt(2 * math.pi * time**3) * math.exp(-((2 - drift * time) ** 2) / (2 * time))


def brownian_chance(drift, time):
    root = mpmath.sqrt(time)
    mirrored = mpmath.exp(4 * drift) * mpmath.ncdf(-(drift * time + 2) / root)
    return mpmath.ncdf((drift * time - 2) / root) + mirrored


@pytest.mark.parametrize("variance", [1e4, 1, 1e-4, 1e-8])
def test_inverse_gaussian_moments(variance):
    model = (LINE, 1, variance, "x >= 2")
    assert_right(measure(*model, "mean(T^3)"), 8 + 12 * variance + 6 * variance**2)
    spread = measure(*model, "var(T)")
    assert abs(spread.value - 2 * variance) <= spread.error < 1e-12 * (4 + variance)


def test_inverse_gaussian_early_and_late():
    model = (LINE, 1, 1, "x >= 2")
    assert_right(measure(*model, "prob(T < 0.01)"), brownian_chance(1, 0.01), known_to=1e-13)
    for time in (0.01, 100):
        assert_right(measure(*model, f"density(T, at = {time})"), brownian_density(1, time), known_to=1e-13)


def test_levy_law():
    model = (LINE, 0, 1, "x >= 2")
    assert_right(measure(*model, "var(T)"), math.inf)
    assert_right(measure(*model, "density(T, at = 1e12)"), brownian_density(0, 1e12))
    assert_right(measure(*model, "quantile(T, 0.5)"), 2 / mpmath.erfinv(0.5) ** 2)


def test_a_drift_away_is_a_drift_towards_on_the_paths_that_arrive():
    model = (LINE, -1, 1, "x >= 2")
    assert_right(measure(*model, "var(T)"), math.inf)
    assert_right(measure(*model, "quantile(T, 0.5)"), math.inf)
    assert_right(measure(*model, "density(T, at = 2)"), brownian_density(-1, 2))
    assert_right(measure(*model, "var(T, given = T < inf)"), 2)
    assert_right(measure(*model, "mean(T^3, given = T < inf)"), 26)
    assert_right(measure(*model, "prob(T <= 1, given = T < inf)"), brownian_chance(1, 1))


@pytest.mark.parametrize(("states", "target"), [(LINE, "abs(x) >= 1"), ("0..inf = 0", "x >= 1")])
def test_brownian_motion_between_two_targets_or_reflected(states, target):
    model = (states, 0, 1, target)
    assert_right(measure(*model, "var(T)"), 2 / 3)
    assert_right(measure(*model, "mean(T^6)"), moment_of(lambda s: mpmath.sech(mpmath.sqrt(2 * s)), 6))
    # So late, only the slowest exponential is left.
    assert_right(measure(*model, "mean(T, given = T > 30)"), 30 + 8 / math.pi**2)


def test_a_far_quantile():
    level = 1 - 2.0**-40
    truth = 8 / math.pi**2 * math.log(4 / math.pi * 2.0**40)
    assert_right(measure(LINE, 0, 1, "abs(x) >= 1", f"quantile(T, {level!r})"), truth)


def test_a_strong_drift_between_two_targets():
    assert_right(measure(LINE, 1e6, 1, "abs(x) >= 1", "mean(T^2)"), 1e-12 + 1e-18)


@pytest.mark.parametrize("level", [1, 6])
def test_ornstein_uhlenbeck(level):
    def transform(s):
        return mpmath.pcfd(-s, 0) / mpmath.pcfd(-s, -level) * mpmath.exp(-mpmath.mpf(level**2) / 4)

    assert_right(measure(LINE, "-x", 2, f"x >= {level}", "mean(T^2)"), moment_of(transform, 2))


def test_square_root_process():
    upwards = moment_of(lambda s: mpmath.hyp1f1(s, 2, 2) / mpmath.hyp1f1(s, 2, 6), 3)
    assert_right(measure("0..inf = 1", "1 - x", "x", "x >= 3", "mean(T^3)"), upwards)
    to_zero = moment_of(lambda s: mpmath.hyperu(s, 0.5, 2) * mpmath.gamma(s + 0.5) / mpmath.gamma(0.5), 2)
    assert_right(measure("0..inf = 1", "0.25 - x", "x", "x <= 0", "mean(T^2)"), to_zero)


def test_geometric_brownian_motion():
    assert_right(measure("0..inf = 1", "x", "x^2", "x >= 3", "var(T)"), 8 * math.log(3))
    assert_right(measure("0..inf = 1", 0, "x^2", "x >= 3", "var(T, given = T < inf)"), 8 * math.log(3))


@pytest.mark.parametrize("index", [1.5, 2, 2.005, 15])
def test_a_bessel_process_has_the_moments_below_its_index(index):
    """1 / 2T has the gamma law with that shape."""
    model = ("0..inf = 1", f"(0.5 - {index}) / x", 1, "x <= 0")
    truth = 1 / (4 * (index - 1) * (index - 2)) if index > 2 else math.inf
    assert_right(measure(*model, "mean(T^2)"), truth, known_to=1e-13)


def test_time_to_fixation_of_a_neutral_allele():
    truth = -2 * 0.7 / 0.3 * math.log(0.7)
    assert_right(measure("0..1 = 0.3", 0, "x * (1 - x)", "x >= 1", "mean(T, given = T < inf)"), truth)


def test_a_start_at_an_end_that_is_slow_to_leave():
    variance = measure("1..inf = 1", "(x - 1)^0.9", "(x - 1)^1.9", "x >= 2", "var(T)")
    assert_right(variance, 2 * (2 / 1.1) ** 2 / 1.2 / 0.2, known_to=1e-13)
    assert "trend" in measure("1..inf = 1", "(x - 1)^0.9", "(x - 1)^1.9", "x >= 2", "mean(T^2)").note


def test_a_start_inside_the_target():
    for text, truth in [("var(T)", 0), ("prob(T == 0)", 1), ("prob(T < 1)", 1), ("density(T, at = 1)", 0)]:
        assert_right(measure(LINE, 1, 1, "x <= 2", text), truth)


def test_a_target_that_is_never_reached():
    model = ("0..inf = 1", "1 - x", "x", "x <= 0")
    for text, truth in [("var(T)", math.inf), ("prob(T < 5)", 0), ("density(T, at = 1)", 0)]:
        assert_right(measure(*model, text), truth)
    assert "no chance" in measure(*model, "mean(T, given = T < inf)").problem


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        ((LINE, "-x", 2, "x >= 30"), "too large for floating point"),
        (("-inf..inf = 1e-120", 0, 1, "x <= 0 or x >= 1"), "too near to an end"),
    ],
)
def test_a_moment_out_of_reach_is_refused(model, reason):
    assert reason in measure(*model, "mean(T^2)").problem


@pytest.mark.parametrize("seed", range(6))
def test_random_coefficients_against_kacs_recursion_by_collocation(seed):
    rng = random.Random(seed)
    a0, a1, a2, b1, start = (round(rng.uniform(-0.9, 0.9), 2) for _ in range(5))
    stops_below = seed % 2
    x = chebyshev.chebpts2(48)
    identity = np.eye(len(x))
    values, slopes, curvatures = (chebyshev.chebval(x, chebyshev.chebder(identity, k)).T for k in range(3))
    matrix = (2 + b1 * x)[:, None] / 2 * curvatures + (a0 + 3 * a1 * x + a2 * x**3)[:, None] * slopes
    matrix[0] = values[0] if stops_below else slopes[0]
    matrix[-1] = values[-1]
    series = identity[0]
    for order in (1, 2, 3):
        series = np.linalg.solve(matrix, np.pad(-order * (values @ series)[1:-1], 1))
    model = (f"-1..1 = {start}", f"{a0} + 3 * {a1} * x + {a2} * x^3", f"2 + {b1} * x")
    found = measure(*model, "abs(x) >= 1" if stops_below else "x >= 1", "mean(T^3)")
    assert_right(found, chebyshev.chebval(start, series), known_to=1e-11)


@pytest.mark.parametrize("continuous", ["false", "true"])
@pytest.mark.parametrize("target", ["n == 0", "n >= 8", "n == 0 or n >= 8"])
def test_the_first_cumulant_is_the_mean_time_where_the_variance_jumps(target, continuous):
    solved = solve(f"""{QUEUE}
        event rush when n > 4 rate 3 -> n -= 1
        method diffusion(continuous = {continuous})
        let T = passage({target})
        measure by_cumulant = mean(T, given = T < inf)
        measure by_green = time_to({target})""")
    assert_right(solved["by_cumulant"], solved["by_green"].value, known_to=1e-12)


@pytest.mark.parametrize(
    ("duration", "reason"),
    [
        ("stay(line)", "no single jobs"),
        ("spell(n > 0)", "no `spell`"),
        ("passage(n == 0, ended_by = serve)", "no single firings"),
    ],
)
def test_other_durations_are_refused(duration, reason):
    problem = solve(f"{QUEUE} measure m = mean({duration})", method="diffusion")["m"].problem
    assert reason in problem and "--method exact" in problem


def test_firings_until_a_target():
    text = "measure firings = count(arrive, until = n == 0) measure time = time_to(n == 0)"
    solved = solve(QUEUE.replace("rate 1 ->", "rate 1.5 ->") + text, method="diffusion")
    assert_right(solved["firings"], 1.5 * solved["time"].value, known_to=1e-13)


def test_a_state_given_a_condition():
    model = (LINE, "-x", 2, "x >= 1")
    assert_right(measure(*model, "var(x, given = x > 0)"), 1 - 2 / math.pi)
    assert_right(
        measure(*model, "mean(x, given = x > 20)"), mpmath.npdf(20) / mpmath.ncdf(-20), known_to=1e-13
    )
    assert_right(measure(*model, "quantile(x, 0.5, given = x > 0)"), mpmath.sqrt(2) * mpmath.erfinv(0.5))
    assert "no chance" in measure(*model, "mean(x, given = x == 0)").problem
