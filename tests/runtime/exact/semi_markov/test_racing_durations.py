"""Passages, spells and stays where general clocks race, against their laws in closed form."""

import mpmath as mp
from support import assert_right, solve


def exactly(text, *measures):
    return solve("\n".join([text, *(f"measure {each}" for each in measures)]), method="exact")


MISSION = """
    state s: 0..2
    event fail when s == 0 after weibull(2, 1) -> s = 1
    event done when s == 0 after constant(1.5) -> s = 2
    let T = passage(s > 0)"""


def test_a_life_that_is_cut_short():
    result = exactly(
        MISSION,
        "square = mean(T * T)",
        "atom = prob(T == 1.5)",
        "below = prob(T < 1.5)",
        "above = prob(T > 1)",
        "slope = density(T, at = 1.2)",
        "median = quantile(T, 0.5)",
        "top = quantile(T, 0.95)",
        "excess = mean(max(0, T - 1))",
        "cause = prob(passage(s > 0, ended_by = fail) > 1)",
    )
    last = mp.exp(-2.25)
    assert_right(result["square"], 1 - last)
    assert_right(result["atom"], last)
    assert_right(result["below"], 1 - last)
    assert_right(result["above"], mp.exp(-1))
    assert_right(result["slope"], 2.4 * mp.exp(-1.44))
    assert_right(result["median"], mp.sqrt(mp.log(2)))
    assert_right(result["top"], 1.5)
    assert_right(result["excess"], mp.quad(lambda t: mp.exp(-t * t), [1, 1.5]))
    assert_right(result["cause"], (mp.exp(-1) - last) / (1 - last))


STANDBY = """
    state ok: 0..2 = 2
    event fail when ok > 0 after uniform(0, 4) -> ok -= 1
    event mend when ok < 2 after constant(1) -> ok += 1"""


def test_the_life_of_a_standby():
    """It is a first life, a geometric number of lives longer than 1, and a last that is shorter."""
    result = exactly(STANDBY, "v = var(passage(ok == 0))", "f = density(passage(ok == 0), at = 1.5)")
    assert_right(result["v"], 4 / 3 + 3 * 0.75 + 12 * 2.5**2 + 1 / 12)
    assert_right(result["f"], 1 / 16 + 0.5**2 / 2 / 64)


def test_the_time_down_is_what_is_left_of_a_repair():
    result = exactly(STANDBY, "m = mean(spell(ok == 0))", "v = var(spell(ok == 0))")
    assert_right(result["m"], 1 / 2)
    assert_right(result["v"], 1 / 12)


def test_a_spell_that_begins_with_its_clocks():
    text = """
        state busy: bool
        event start when not busy rate 1 -> busy = true
        event finish when busy after lognormal(mu = 0, sigma = 1) -> busy = false
        event expire when busy after constant(3) -> busy = false"""
    result = exactly(text, "p = prob(spell(busy) > 2)", "cut = prob(spell(busy) == 3)")
    assert_right(result["p"], mp.ncdf(-mp.log(2)))
    assert_right(result["cut"], mp.ncdf(-mp.log(3)))


def test_stays_under_timeouts_follow_littles_law():
    text = """
        state n: 0..3
        event arrive when n < 3 rate 0.6 -> n += 1
        event serve when n > 0 after uniform(0, 3) -> n -= 1, restart expire
        event expire when n > 0 after constant(2) -> n -= 1, restart serve
        queue line: n"""
    result = exactly(text, "W = mean(stay(line))", "little = mean(n) / freq(arrive)")
    assert_right(result["W"], result["little"].value, known_to=1e-11)


def test_the_median_life_of_two_out_of_three_copies():
    text = "state up: 0..3 = 3 event fail after weibull(2, 10) copies up -> up -= 1"
    result = exactly(text, "median = quantile(passage(up == 1), 0.5)")
    assert_right(result["median"], 10 * mp.sqrt(mp.log(2)))
