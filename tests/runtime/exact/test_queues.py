"""General times, batches and unbounded queues against closed forms."""

import math

import mpmath
import numpy as np
import pytest
from scipy import optimize, stats
from support import assert_right, birth_death, solve

TIMES = {
    "exponential(1)": (1, 2), "constant(1)": (1, 1), "erlang(3, 1)": (1, 4 / 3), "gamma(1, 2.5)": (1, 3.5),
    "uniform(0.5, 1.5)": (1, 13 / 12), "weibull(2, 1)": (math.gamma(1.5), 1),
    "weibull(0.7, 0.8)": (0.8 * math.gamma(1 + 1 / 0.7), 0.64 * math.gamma(1 + 2 / 0.7)),
    "lognormal(mean = 1, scv = 2)": (1, 3), "hyperexponential([0.5, 0.5], [2, 2 / 3])": (1, 2.5),
    "phase_type([1, 0], [[-2, 1], [0, -1]])": (1, 2),
}  # fmt: skip
MM1 = (
    "param l = 0.5 state n: 0..inf = {start} event a {when} rate l -> n += 1 "
    "event s when n > 0 rate 1 -> n -= 1 "
)


@pytest.mark.parametrize("time", TIMES)
@pytest.mark.parametrize(("N", "eps"), [(1, 1), (4, 1), (1, 0.7), (4, 0.7)])
def test_pollaczek_khinchine(time, N, eps):
    first, second = TIMES[time]
    rate, load = 0.5, 0.5 * first
    spec = f"""state n: 0..inf policy working: on when n >= {N}, off when n == 0
    event a rate {rate * eps} -> n += {"1" if eps == 1 else f"geometric({eps})"}
    event s when working after {time} -> n -= 1 measure L = mean(n)"""
    plain = load + (rate**2 * second + load * 2 * (1 - eps) / eps) / (2 * (1 - load))
    while_off = eps * N * (N - 1) / 2 / (1 + eps * (N - 1))
    measure = solve(spec)["L"]
    assert measure.method == "exact"
    assert_right(measure, plain + while_off, known_to=1e-14)


def test_finite_queue_with_constant_service():
    K, rate = 6, 1.3
    arrivals = stats.poisson.pmf(range(K), rate)
    steps = np.array([np.append(np.zeros(max(i - 1, 0)), arrivals)[:K] for i in range(K)])
    steps[:, -1] = 1 - steps[:, :-1].sum(axis=1)
    empty = np.linalg.matrix_power(steps, 4096)[0, 0]
    result = solve(
        f"state n: 0..{K} event a when n < {K} rate {rate} -> n += 1 "
        f"event s when n > 0 after constant(1) -> n -= 1 measure full = prob(n == {K})"
    )
    assert_right(result["full"], 1 - 1 / (empty + rate), known_to=1e-12)


@pytest.mark.parametrize(
    ("time", "transform"),
    [
        ("constant(1.25)", lambda s: math.exp(-1.25 * s)),
        ("gamma(1.25, 1.6)", lambda s: (1 + 2 * s) ** -0.625),
    ],
)
def test_general_arrivals(time, transform):
    root = optimize.brentq(lambda z: transform(1 - z) - z, 0, 0.99, xtol=1e-16)
    result = solve(
        f"state n: 0..inf event a after {time} -> n += 1 event s when n > 0 rate 1 -> n -= 1 "
        "measure L = mean(n) measure seen = mean(n, seen_by = a)"
    )
    assert_right(result["L"], 0.8 / (1 - root), known_to=1e-13)
    assert_right(result["seen"], root / (1 - root), known_to=1e-13)


def test_finite_source_with_one_general_repairer():
    """Takács' formula."""
    count, rate, mean = 5, 0.2, 1.5

    def transform(s):
        return (math.exp(-s) - math.exp(-2 * s)) / s

    total = sum(
        math.comb(count - 1, k) * math.prod(1 / transform(i * rate) - 1 for i in range(1, k + 1))
        for k in range(count)
    )
    result = solve(
        f"state n: 0..{count} event f rate ({count} - n) * {rate} -> n += 1 "
        "event r when n > 0 after uniform(1, 2) -> n -= 1 measure idle = prob(n == 0)"
    )
    assert_right(result["idle"], 1 / (1 + count * rate * mean * total), known_to=1e-13)


def test_rare_failure_under_a_general_repair():
    spec = (
        "state n: 0..2 event f when n < 2 rate 1e-9 -> n += 1 "
        "event r when n == 1 after weibull(2, 3) -> n = 0 measure t = time_to(n == 2)"
    )
    with mpmath.workdps(40):
        caught = mpmath.quad(
            lambda t: -mpmath.expm1(-t / 10**9) * 2 * t / 9 * mpmath.exp(-t * t / 9), [0, 3, 10, 60]
        )
    assert_right(solve(spec)["t"], 1e9 * (1 + 1 / caught), known_to=1e-14)


def test_speed_gives_processor_sharing_its_insensitive_form():
    spec = (
        "state n: 0..5 event a when n < 5 rate 0.8 -> n += 1 "
        "event s after erlang(3, 1) speed 1 / n copies n -> n -= 1 measure L = mean(n)"
    )
    assert_right(
        solve(spec)["L"], np.dot(birth_death(lambda n: 0.8, lambda n: 1, 5), range(6)), known_to=1e-14
    )


@pytest.mark.parametrize("time", ["erlang(2, 1)", "constant(1)"])
def test_resume_keeps_progress_and_plain_clocks_lose_it(time):
    spec = """state paused: bool state done: bool event pause when not paused rate 0.5 -> paused = true
    event back when paused rate 2 -> paused = false
    event work when not paused and not done after {} {} -> done = true measure t = time_to(done)"""
    assert_right(solve(spec.format(time, "resume"))["t"], 1.25)
    unbroken = math.exp(-0.5) if time == "constant(1)" else 0.64
    assert_right(solve(spec.format(time, ""))["t"], (1 / unbroken - 1) * 2.5)


def test_transform_inversion_with_speeds_and_its_honest_error():
    spec = (
        "state n: 0..2 event a when n == 0 rate 1 -> n = 1 event b when n == 1 after {} speed 2 -> n = 2 "
        "measure r = reach(n == 2, by = 1.5)"
    )
    assert_right(solve(spec.format("constant(1)"))["r"], 1 - math.exp(-1), 1e-4)
    assert_right(solve(spec.format("uniform(0, 4)"))["r"], (0.5 + math.exp(-1.5)) / 2, 1e-4)


def test_a_jump_at_the_time_itself_is_counted():
    spec = "state n: 0..1 event a when n == 0 after constant(1) -> n = 1 measure r = reach(n == 1, by = 1)"
    assert_right(solve(spec, method="exact")["r"], 1)


def test_two_general_clocks_that_never_start_apart_are_solved():
    spec = (
        "state n: 0..3 event a when n < 3 after uniform(1, 2) -> n += 1 "
        "event s when n > 0 after constant(1) -> n -= 1 measure L = mean(n)"
    )
    assert_right(solve(spec)["L"], 2 / 3)


def test_matrix_geometric_measures():
    spec = MM1.format(start=0, when="") + (
        "measure L = mean(n) measure v = var(n) measure far = prob(n > 500) "
        "measure q = quantile(n, 0.99) measure f = freq(s)"
    )
    result = solve(spec, l=0.9)
    assert result["L"].algorithm == "matrix-geometric"
    for measure, truth in zip(result.values(), (9, 90, 0.9**501, 43, 0.9), strict=True):
        assert_right(measure, truth, known_to=1e-13)
    assert_right(solve(spec, l=0.99999, show="L")["L"], 99999)


def test_a_passage_ignores_the_states_behind_its_target():
    spec = """param K: int state n: 0..K event a when n < K rate 0.9 -> n += 1
    event s when n > 0 after weibull(0.7, 0.8) -> n -= 1 measure T = time_to(n == 12)"""
    assert_right(solve(spec, K=20_000, method="exact")["T"], solve(spec, K=12)["T"], known_to=1e-11)


@pytest.mark.parametrize("level", [5, 15, 20, 25, 40])
def test_inversion_of_tiny_chances_stays_within_its_error(level):
    spec = """param k: int state n: 0..40 event a when n < 40 rate 0.3 -> n += 1
    event s when n > 0 after {} -> n -= 1 measure r = reach(n == k, by = 5)"""
    inverted = solve(spec.format("gamma(1, 0.50000000001)"), k=level, method="exact")["r"]
    truth = solve(spec.format("erlang(2, 1)"), k=level)["r"].value
    assert "inversion" in inverted.algorithm
    assert abs(inverted.value - truth) <= inverted.error + 1e-9 * truth


@pytest.mark.parametrize(
    ("model", "measure"),
    [
        # The cut-off is never felt, so only the effort grows.
        ("state n: 0..inf event a rate 0.25 -> n += 1", "time_to(n == 3)"),
        # Rounding in the transform, far above that of one operation.
        ("state n: 0..15 event a rate 0.01 / (1 + n) -> n = min(15, n + 1)", "reach(n == 15, by = 3000)"),
        (
            "state n: 0..15 event a rate 0.3 / (1 + n) -> n = min(15, n + geometric(0.7))",
            "reach(n == 15, by = 3000)",
        ),
        # A long run of rare arrivals within one pause.
        (
            "state n: 0..15 event a rate 1e-5 -> n = min(15, n + 1) "
            "event f when up and n > 0 rate 0.02 -> up = false event r when not up rate 0.1 -> up = true",
            "prob(n == 15)",
        ),
    ],
)
def test_a_general_clock_against_its_phases(model, measure):
    spec = f"""{model} state up: bool = true measure m = {measure}
    event s when n > 0 and up after {{}} resume -> n -= 1"""
    general = solve(spec.format("gamma(1, 0.500000000005)"), method="exact")["m"]
    truth = solve(spec.format("erlang(2, 1)"))["m"].value
    assert "regenerative" in general.algorithm
    assert abs(general.value - truth) <= general.error + 3e-10 * truth


def test_a_quantile_does_not_chase_the_far_tail():
    result = solve(
        "state n[k in 1..2]: 0..inf event a[k in 1..2] rate 0.3 -> n[k] += 1 "
        "event s[k in 1..2] when n[k] > 0 rate 1 -> n[k] -= 1 measure q = quantile(max(n), 0.99)"
    )
    assert result["q"].value == next(n for n in range(99) if (1 - 0.3 ** (n + 1)) ** 2 >= 0.99)
    assert result.states < 60**2


def test_a_change_of_form_far_out_is_noticed():
    spec = (
        "state n: 0..inf event a rate if n < 3000 then 0.99 else 1.01 -> n += 1 "
        "event s when n > 0 rate 1 -> n -= 1 measure L = mean(n)"
    )
    assert "unstable" in solve(spec)["L"].problem


def test_a_far_peak_is_found():
    result = solve(
        "state n: 0..inf event a rate 5000 -> n += 1 event s rate n -> n -= 1 measure L = mean(n) "
        "measure e = mean(exp(-n / 5000))"
    )
    assert_right(result["L"], 5000)
    assert_right(result["e"], math.exp(5000 * math.expm1(-1 / 5000)), known_to=1e-13)


def test_a_rare_long_leap_is_not_cut_off():
    spec = (
        "state n: 0..inf event a when n == 0 rate 1e-6 -> n = 2000 event b when n > 0 rate n -> n -= 1 "
        "measure L = mean(n)"
    )
    assert_right(solve(spec)["L"], 2000 / (1e6 + sum(1 / k for k in range(1, 2001))))


@pytest.mark.parametrize("scale", ["", "* n"])
def test_drifting_away(scale):
    spec = (
        f"state n: 0..inf = 3 event a when n > 0 rate 2 {scale} -> n += 1 "
        f"event s when n > 0 rate 1 {scale} -> n -= 1 measure r = reach(n == 0) "
        "measure t = time_to(n == 0) measure L = mean(n)"
    )
    result = solve(spec)
    assert_right(result["r"], 1 / 8)
    assert result["t"].value == math.inf and "unstable" in result["L"].problem


def test_busy_period_and_a_rare_target_in_a_stable_queue():
    assert_right(solve(MM1.format(start=1, when="") + "measure t = time_to(n == 0)", l=0.95)["t"], 20)
    rare = (
        MM1.format(start=0, when="")
        + "state dead: bool event die rate 1e-25 -> dead = true measure t = time_to(dead)"
    )
    assert_right(solve(rare, l=0.8)["t"], 1e25)


@pytest.mark.parametrize("service", ["after constant(1)", "rate 1"])
def test_instability_without_repetition(service):
    spec = (
        f"state n: 0..inf event a rate 0.6 -> n += geometric(0.5) event s when n > 0 {service} -> n -= 1 "
        "measure L = mean(n)"
    )
    assert "unstable" in solve(spec)["L"].problem


def test_two_unbounded_queues():
    spec = (
        "state a: 0..inf state b: 0..inf event x rate 1 -> a += 1 "
        "event y when a > 0 rate 1.25 -> a -= 1, b += 1 event z when b > 0 rate 3 -> b -= 1 "
        "measure L = mean(a + b)"
    )
    assert_right(solve(spec)["L"], 4.5)
