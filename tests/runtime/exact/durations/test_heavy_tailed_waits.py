"""Waits in an unbounded queue whose times have heavy tails."""

import mpmath
import pytest
from support import assert_right, solve

LOAD = 0.25


def wait(service, *asked):
    text = f"""
    state n: 0..inf
    event arrive rate {LOAD} -> n += 1
    event serve when n > 0 after {service} -> n -= 1
    queue line: n
    let wait = stay(line, until = place == 1)
    """
    text += "".join(f"\nmeasure m{i} = {each}" for i, each in enumerate(asked))
    return list(solve(text, method="exact").measures.values())


@pytest.mark.parametrize(
    ("service", "second", "third"),
    [("lognormal(mean = 1, scv = 2)", 3, 27), ("pareto(4, 0.75)", 9 / 8, 27 / 16)],
)
def test_moments_follow_the_formula_of_takacs(service, second, third):
    mean, variance = wait(service, "mean(wait)", "var(wait)")
    right = LOAD * second / (2 * (1 - LOAD))
    assert_right(mean, right)
    assert_right(variance, right**2 + LOAD * third / (3 * (1 - LOAD)))


def test_a_tail_counts_the_jobs_that_come_past_the_cut_off():
    # Up to the shortest service, the equation of Beneš is F' = λ F.
    [late] = wait("pareto(4, 0.75)", "prob(wait > 0.5)")
    assert_right(late, 1 - (1 - LOAD) * mpmath.exp(LOAD / 2))


@pytest.mark.parametrize(("service", "asked"), [("pareto(2.5, 0.6)", "var"), ("pareto(2, 0.5)", "mean")])
def test_an_infinite_moment_gets_no_finite_answer(service, asked):
    [moment] = wait(service, f"{asked}(wait)")
    assert "no cut-off can hold" in moment.problem


def test_impatient_jobs_keep_a_long_life_within_a_low_cut_off():
    result = solve("""
    state n: 0..inf
    event arrive rate 0.25 -> n += 1
    event serve when n > 0 after lognormal(mean = 1, scv = 2) -> n -= 1
    event abandon when n > 1 rate n - 1 -> n -= 1
    queue line: n, abandon takes 2..n
    measure stayed = mean(stay(line))
    measure jobs = mean(n)
    """)
    assert result["stayed"].value == pytest.approx(result["jobs"].value / 0.25, rel=1e-9)
    assert result.states < 100
