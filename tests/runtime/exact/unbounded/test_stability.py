"""Which refusals call a model unstable, and which are only for want of room."""

import pytest
from support import solve

from sojourn.grammar.base.diagnostics import SolveError
from sojourn.grammar.base.refusals import TooLarge, Unstable


def refusal(model, **options):
    return solve(f"{model} measure m = mean(n)", method="exact", max_states=100_000, **options)["m"].failure


def queue(arrival, service="rate 1", more=""):
    return (
        f"state n: 0..inf {more} event arrive rate {arrival} -> n += 1 "
        f"event serve when n > 0 {service} -> n -= 1 "
    )


def other_queue(arrival):
    return f"state b: 0..inf event join rate {arrival} -> b += 1 event leave when b > 0 rate 1 -> b -= 1 "


def shortest_of(count, load):
    ties = " + ".join(f"(q[{k}] == min(q))" for k in range(1, count + 1))
    return (
        f"state q[k in 1..{count}]: 0..inf let n = sum(q) "
        f"event join[k in 1..{count}] when q[k] == min(q) rate {load * count} / ({ties}) -> q[k] += 1 "
        f"event leave[k in 1..{count}] when q[k] > 0 rate 1 -> q[k] -= 1 "
    )


BREAKDOWNS = (
    "state up: bool = true event fail when up rate 0.1 -> up = false "
    "event mend when not up rate 0.4 -> up = true "
)
POLLING = """
    state q[k in 1..2]: 0..inf
    state at: 1..2
    state moving: bool
    let n = sum(q)
    event join[k in 1..2] rate 0.6 -> q[k] += 1
    event serve[k in 1..2] when at == k and not moving and q[k] > 0 rate 1 -> q[k] -= 1
    event go[k in 1..2] when at == k and not moving and q[k] == 0 instant -> moving = true
    event come when moving rate 2 -> moving = false, at = 3 - at
"""

STABLE = {
    "a wall that rounding makes": queue("2 * min(1, n + 1 - 77777 * floor((n + 1) / 77777))"),
    "a wall at each large square": queue("if floor(sqrt(n))^2 == n and n > 1e5 then 0 else 2"),
    "service that grows like a logarithm": queue(40, "rate log(1 + n)"),
    "service that grows like a root": queue(1e9, "rate sqrt(n)"),
    "a threshold past the last probe": queue("if n < 1e17 then 2 else 0.5"),
    "a threshold out of reach": queue("if n < 1e8 then 2 else 0.5"),
    "a switch that is thrown once": queue(
        2,
        "rate if fast then 3 else 1",
        "state fast: bool event throw when n == 1e7 and not fast instant -> fast = true",
    ),
    "a rare flush by another queue": queue(2) + other_queue(0.5) + "event flush when b > 1e5 rate 1 -> n = 0",
    "two queues with a far limit": queue("if n + b < 1e6 then 2 else 0.1")
    + other_queue("if n + b < 1e6 then 2 else 0.1"),
    "slow modulation": queue(
        "if hot then 2 else 0.1",
        "rate 1 + 1 / (1 + n)",
        "state hot: bool = true event cool when hot rate 1e-7 -> hot = false "
        "event heat when not hot rate 1e-8 -> hot = true",
    ),
}
UNSTABLE = {
    "a fixed service at a load of 1": queue(1, "after constant(1)"),
    "a fixed service that breakdowns restart": queue(0.9, "and up after constant(1)", BREAKDOWNS),
    "one of two queues": queue(2) + other_queue(0.5),
    "both of two queues": queue(2) + other_queue(2),
    "the shortest of three queues": shortest_of(3, 1.1),
    "polling": POLLING,
}


@pytest.mark.parametrize("name", STABLE)
def test_a_stable_model_is_not_called_unstable(name):
    failure = refusal(STABLE[name])
    assert isinstance(failure, SolveError) and not isinstance(failure, Unstable)
    assert "unstable" not in str(failure)


@pytest.mark.parametrize("name", UNSTABLE)
def test_instability_is_shown(name):
    assert isinstance(refusal(UNSTABLE[name]), Unstable)


def test_a_long_climb_is_only_too_large():
    assert isinstance(refusal(STABLE["a threshold out of reach"]), TooLarge)


@pytest.mark.parametrize(
    "model",
    [
        queue("2 + 1e9 * n^4 / (n^4 + 2e8^4)", "rate n"),
        queue(0.5, more="state dead: bool event die when n > 1e9 rate 1 -> dead = true"),
        STABLE["service that grows like a root"],
    ],
)
def test_what_runs_would_miss_is_not_left_to_simulation(model):
    failure = refusal(model)
    assert isinstance(failure, SolveError) and not isinstance(failure, TooLarge)


def test_a_rate_that_waves_with_the_level_is_not_called_unstable():
    text = """
        state n: 0..inf
        event up rate 0.9 + 0.5 * sin(n / 200 - 3) -> n += 1
        event down when n > 0 rate 1 -> n -= 1
        measure L = mean(n)"""
    assert "unstable" not in str(solve(text, method="exact")["L"].problem)
