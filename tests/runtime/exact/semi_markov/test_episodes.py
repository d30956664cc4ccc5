"""Long runs and passages where general clocks start together, against renewal-reward integrals."""

import math
import random

import mpmath as mp
import pytest
from support import assert_right, solve


def exactly(text, **parameters):
    return solve(text, parameters, method="exact")


def replacement(life, age):
    return f"""
        event fail after {life} -> restart planned
        event planned after constant({age}) -> restart fail
        state unused: bool
        measure failures = freq(fail)
        measure renewals = freq(planned)"""


def standby(life, repair):
    return f"""
        state ok: 0..2 = 2
        event fail when ok > 0 after {life} -> ok -= 1
        event mend when ok < 2 after {repair} -> ok += 1
        measure down = prob(ok == 0)
        measure MTSF = time_to(ok == 0)"""


def weibull_limited_mean(shape, scale, age):
    return scale / shape * mp.gammainc(1 / mp.mpf(shape), 0, (mp.mpf(age) / scale) ** shape)


@pytest.mark.parametrize(
    ("shape", "age"), [(2.5, 500), (0.5, 500), (0.1, 2000), (2.5, 1e-3), (2.5, 12000), (200, 990)]
)
def test_age_replacement_under_a_weibull_life(shape, age):
    result = exactly(replacement(f"weibull({shape}, 1000)", age))
    hazard = (mp.mpf(age) / 1000) ** shape
    cycle = weibull_limited_mean(shape, 1000, age)
    assert_right(result["failures"], -mp.expm1(-hazard) / cycle, 1e-11)
    assert_right(result["renewals"], mp.exp(-hazard) / cycle, 1e-11)
    assert "semi-Markov" in result["failures"].algorithm


@pytest.mark.parametrize(
    ("life", "survival", "corners"),
    [
        ("gamma(shape = 0.5, scale = 4)", lambda t: mp.erfc(mp.sqrt(t / 4)), []),
        ("lognormal(mu = 1, sigma = 0.001)", lambda t: mp.ncdf((1 - mp.log(t)) * 1000), [2.7, 2.71]),
        ("lognormal(mu = 0, sigma = 4)", lambda t: mp.ncdf(-mp.log(t) / 4), [1e-6, 1e-3]),
        ("normal(1, 2)", lambda t: mp.ncdf((1 - t) / 2) / mp.ncdf(0.5), []),
        ("uniform(1, 4)", lambda t: min(1, (4 - t) / 3), [1]),
        ("triangular(0, 1, 4)", lambda t: 1 - t * t / 4 if t < 1 else (4 - t) ** 2 / 12, [1]),
        ("pareto(0.5, 2)", lambda t: min(1, mp.sqrt(2 / t)), [2]),
        ("pick([0, 1, 5], [0.2, 0.3, 0.5])", lambda t: 0.8 if t < 1 else 0.5, [1]),
    ],
)
def test_age_replacement_under_each_time(life, survival, corners):
    age = mp.mpf(2.72)
    result = exactly(replacement(life, 2.72))
    cycle = mp.quad(survival, [0, *corners, age])
    assert_right(result["failures"], (1 - survival(age)) / cycle, known_to=1e-12)
    assert_right(result["renewals"], survival(age) / cycle, known_to=1e-12)


def test_the_early_tail_of_a_very_narrow_gamma_life():
    result = exactly(replacement("gamma(mean = 1, scv = 1e-8)", 0.9995))
    with mp.workdps(30):
        shape = mp.mpf(10) ** 8
        factor = shape * mp.log(shape) - mp.loggamma(shape)
        early = mp.quad(
            lambda t: mp.exp(factor + (shape - 1) * mp.log(t) - shape * t), [0.9985, 0.9993, 0.9995]
        )
    assert_right(result["failures"], early / 0.9995, known_to=1e-10)


@pytest.mark.parametrize("scale", [30, 1e-4])
def test_a_standby_whose_clocks_outlive_each_other(scale):
    """Weibull times of one shape race as exponential ones do."""
    result = exactly(standby("weibull(2, 100)", f"weibull(2, {scale})"))
    life, repair = 100 * mp.gamma(1.5), scale * mp.gamma(1.5)
    first = mp.gamma(1.5) / mp.sqrt(mp.mpf(100) ** -2 + mp.mpf(scale) ** -2)
    late = mp.mpf(scale) ** 2 / (mp.mpf(scale) ** 2 + 100**2)
    assert_right(result["MTSF"], life + life / late)
    excess = -repair * mp.expm1(-mp.log1p((mp.mpf(scale) / 100) ** 2) / 2)
    assert_right(result["down"], excess / (life + repair - first), known_to=1e-14)


def test_a_race_that_is_lost_only_far_in_both_tails():
    result = exactly(standby("normal(100, 5)", "lognormal(mu = 2, sigma = 0.1)"))
    with mp.workdps(25):
        late = mp.quad(lambda t: mp.npdf(t, 100, 5) * mp.ncdf((2 - mp.log(t)) * 10), mp.linspace(1, 41, 41))
    assert_right(result["MTSF"], 100 + 100 / late, known_to=1e-12)


def test_power_tails_that_race():
    result = exactly(standby("pareto(1.2, 1)", "pareto(3, 1)"))
    life, repair, first = mp.mpf(1.2) / (mp.mpf(1.2) - 1), 1.5, mp.mpf(4.2) / 3.2
    assert_right(result["MTSF"], life + life * 4.2 / 1.2, known_to=1e-14)
    assert_right(result["down"], (repair - first) / (life + repair - first), known_to=1e-14)


def test_a_tail_that_cannot_be_followed_is_declined():
    assert exactly(standby("pareto(1.01, 1)", "uniform(0, 2)"))["MTSF"].value is None


@pytest.mark.parametrize(("first", "share"), [("fail", 0.75), ("planned", 0.25)])
def test_atoms_that_tie_fire_in_the_order_of_the_file(first, share):
    events = {
        "fail": "event fail when s == 0 after pick([0.1, 0.3, 0.7], [0.25, 0.5, 0.25]) -> s = 1",
        "planned": "event planned when s == 0 after constant(0.9) speed 3 -> s = 2",
    }
    lines = [events.pop(first), *events.values(), "event other when s == 0 after uniform(1, 2) -> s = 2"]
    result = exactly("\n".join(["state s: 0..2", *lines, "measure p = reach(s == 1)"]))
    assert_right(result["p"], share)


def test_what_the_supports_forbid_is_not_held_against_a_model():
    """Were a customer to find the server busy, the two clocks would run apart."""
    queue = """
        param longest = 2
        state n: 0..inf
        event serve when n > 0 after uniform(1, longest) -> n -= 1
        event arrive after constant(2) -> n += 1
        measure L = mean(n)
        measure most = quantile(n, 1)"""
    result = exactly(queue)
    assert_right(result["L"], 0.75)
    assert result["most"].value == 1


@pytest.mark.parametrize("rate", [0.01, 3, 1e9])
def test_inspection_with_a_delay_time_and_a_fast_switch(rate):
    """A defect comes at a constant rate, whatever the switch does. The life and the inspection race on."""
    result = exactly(f"""
        state defect: bool
        state on: bool
        event flaw when not defect rate 0.5 -> defect = true
        event rise when not on rate {rate} -> on = true
        event fall when on rate 2 * {rate} -> on = false
        event wear after weibull(2, 3) -> defect = false, restart inspect
        event inspect after constant(2) -> defect = false, restart wear
        measure found = freq(inspect) * prob(defect, seen_by = inspect)
        measure both = prob(on and defect)""")
    cycle = weibull_limited_mean(2, 3, 2)
    sound = mp.quad(lambda t: mp.exp(-t / 2 - (t / 3) ** 2), [0, 2])
    assert_right(result["found"], -mp.expm1(-1) * mp.exp(-mp.mpf(4) / 9) / cycle)
    assert_right(result["both"], (1 - sound / cycle) / 3, known_to=1e-14)


def test_the_chance_of_outliving_many_moves_keeps_its_digits():
    result = exactly("""
        state s: 0..2
        event shock when s == 0 rate 100 -> s = 1
        event wear when s == 0 after weibull(2, 3) -> s = 1
        event done when s == 0 after constant(2) -> s = 2
        measure p = reach(s == 2)""")
    assert_right(result["p"], mp.exp(-200 - mp.mpf(4) / 9))


def test_a_queue_with_timeouts_follows_pollaczek_and_khinchine():
    result = exactly("""
        state n: 0..inf
        event arrive rate 0.6 -> n += 1
        event serve when n > 0 after pareto(1.5, 0.5) -> n -= 1, restart expire
        event expire when n > 0 after constant(2) -> n -= 1, restart serve
        measure L = mean(n)""")
    mean, square = (
        mp.quad(lambda t, k=k: k * t ** (k - 1) * min(1, (2 * t) ** -1.5), [0, 0.5, 2]) for k in (1, 2)
    )
    assert_right(result["L"], 0.6 * mean + 0.36 * square / (2 - 1.2 * mean))


def test_probes_do_not_judge_the_stability_of_a_race():
    result = exactly("""
        state n: 0..inf
        event arrive rate 1.5 -> n += 1
        event serve when n > 0 after pareto(1.5, 1) -> n -= 1, restart expire
        event expire when n > 0 after constant(2) -> n -= 1, restart serve
        measure L = mean(n)""")
    assert "use --method simulate" in str(result["L"].problem)


def test_many_phases_that_go_round_within_an_episode():
    """A walk on a ring forgets nothing of its start but by its own moves."""
    result = exactly("""
        state x: 0..11
        event step rate 3 -> x = (x + 1) % 12
        event wear after weibull(2, 3) -> x = 0, restart renew
        event renew after constant(4) -> x = 0, restart wear
        measure wave = mean(cos(2 * pi * x / 12))""")
    root = 3 * (mp.expjpi(mp.mpf(1) / 6) - 1)
    wave = mp.quad(lambda t: mp.exp(root * t - (t / 3) ** 2), [0, 2, 4]).real
    assert_right(result["wave"], wave / weibull_limited_mean(2, 3, 4))


@pytest.mark.parametrize("seed", range(4))
def test_parallel_parts_of_random_scales(seed):
    """The mean of the longest of Weibull times of one shape, by inclusion and exclusion."""
    draw = random.Random(seed)
    shape = 10 ** draw.uniform(-0.6, 1)
    scales = [10 ** draw.uniform(-2, 2) for _ in range(3)]
    speeds = [draw.choice([0.5, 1, 3]) for _ in scales]
    result = exactly(f"""
        param scale = {scales}
        param pace = {speeds}
        state up[i in 1..3]: bool = true
        event fail[i in 1..3] when up[i] after weibull({shape}, scale[i]) speed pace[i] -> up[i] = false
        measure T = time_to(not (up[1] or up[2] or up[3]))""")
    rates = [(speed / scale) ** shape for speed, scale in zip(speeds, scales, strict=True)]
    subsets = [[rate for i, rate in enumerate(rates) if bits >> i & 1] for bits in range(1, 8)]
    total = math.fsum(-((-1) ** len(each)) * sum(each) ** (-1 / shape) for each in subsets)
    assert_right(result["T"], total * math.gamma(1 + 1 / shape), known_to=1e-13)
