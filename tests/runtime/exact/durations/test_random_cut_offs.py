"""A random unbounded queue has the durations of the same queue with a capacity that is all but never reached.

To try more: `python test_random_cut_offs.py FIRST_SEED COUNT`.
"""

import random
import sys

import pytest

import sojourn

CAPACITY = 200


def random_queue(seed):
    """A spec with `{top}` for the end of the range, whose tail falls at least like 0.7^n."""
    rng = random.Random(seed)
    choice = rng.choice
    servers, threshold = choice([1, 1, 2, 5, 18]), choice([3, 12, 40])
    batch = choice(["1", "1", "1", "2"])
    load = choice([0.02, 0.2, 0.4]) * servers / int(batch) ** 2
    arrivals = choice([f"rate {load}", f"after erlang(2, {1 / load})", f"rate {load} / (1 + slow)"])
    pace = choice(["1", "1", f"(if n > {threshold} then 3 else 1)", f"(if n > {threshold} then 0.8 else 1)"])
    sharing = choice([f"min(n, {servers})", f"min(n, {servers})", "n"])
    tiring = choice(["rate 0.1", "rate 1e-4", f"and n > {threshold} instant"])
    lines = [
        "state n: 0..{top}",
        "state slow: 0..1",
        f"event arrive {arrivals} -> n = min({{top}}, n + {batch})",
        f"event serve when n > 0 rate min(n, {servers}) * {pace} * (1 - slow / 5) -> n -= 1",
        f"event quit when n > {threshold} rate {choice(['0.1', '0.05 * n', '0'])} -> n -= 1",
        f"event flush when n > 0 rate {choice([0, 0, 0.01])} -> n = 0",
        f"event tire when slow == 0 {tiring} -> slow = 1",
        f"event rest when slow == 1 {choice(['and n < 2 rate 1', 'and n < 3 rate 30'])} -> slow = 0",
        f"queue line: n, serve takes 1..{sharing}, quit takes {threshold + 1}..n",
    ]
    duration = choice(
        [
            "stay(line)",
            f"stay(line, until = place <= {servers})",
            "stay(line, ended_by = serve)",
            f"spell(n > {choice([0, 2, threshold])})",
            "spell(n > 0 and slow == 0)",
            "passage(slow == 1 and n == 1)",
        ]
    )
    time = choice([0.01, 1, 8, 30])
    asked = [f"prob(T > {time})", f"prob(T < {time})", f"density(T, at = {time})", "mean(T)", "mean(T^3)"]
    measures = [f"measure m{i} = {each}" for i, each in enumerate(rng.sample(asked, 2))]
    return "\n".join([*lines, f"let T = {duration}", *measures])


@pytest.mark.parametrize("seed", [1, 3, 7, 9])
def test_a_distant_capacity_changes_nothing(seed):
    text = random_queue(seed)
    unbounded = text.replace("min({top}, ", "(").format(top="inf")
    cut, whole = (
        sojourn.loads(each).solve(method="exact").measures for each in (unbounded, text.format(top=CAPACITY))
    )
    for name, measure in cut.items():
        assert measure.problem == whole[name].problem is None, unbounded
        assert abs(measure.value - whole[name].value) <= measure.error + whole[name].error, unbounded
        assert measure.error <= 2e-9 * measure.value + 1e-270, unbounded


if __name__ == "__main__":
    first, count = map(int, sys.argv[1:])
    for each_seed in range(first, first + count):
        test_a_distant_capacity_changes_nothing(each_seed)
