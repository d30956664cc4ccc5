"""Random models with restarts, against lists of jobs and their phases.

A general time is then put in the place of an Erlang one that it hardly differs from, and must give the same.
"""

import random

import pytest
from followed_laws import compare_with_job_lists
from support import solve

ERLANG = "gamma(mean = 0.9, scv = 0.5)"
NEARLY_ERLANG = "gamma(mean = 0.9, scv = 0.50000001)"
PHASED = ["erlang(2, 1.3)", "hyperexponential([0.3, 0.7], [0.5, 3])"]
DURATIONS = ["stay(line)", "stay(line, ended_by = serve)", "spell(n > 1)", "spell(up)", "passage(n == 3)"]
MEASURES = [
    "mean(n)",
    "freq(serve)",
    "mean(n, seen_by = serve)",
    "time_to(n == 3)",
    "mean(n, at = 2.5)",
    "count(serve, by = 4)",
    "survive(n == 3, by = 3)",
    "mean(stay(line))",
    "var(stay(line))",
    "prob(stay(line) > 1.5)",
    "prob(spell(n > 1) > 1)",
    "var(passage(n == 3))",
]


def random_spec(seed, most_servers):
    """A queue with breakdowns, negative customers and shocks, any of which may restart a clock."""
    pick = random.Random(seed).choice

    def restarts():
        return pick(["", "", ", restart serve", ", restart mend", ", restart serve, restart mend"])

    servers = pick([1, most_servers])
    speed = pick(["", "", "speed 1 + n / 2"])
    mend = pick([*PHASED, "exponential(2)"])
    return f"""
state n: 0..3
state up: bool = true
state hit: 0..2
event arrive when n < 3 rate 0.8 -> n += 1{restarts()}
event serve when up after {ERLANG} {speed} copies min(n, {servers}) {pick(["", "resume"])}
  -> n -= 1{restarts()} chance 0.8
  -> hit = {pick([0, 1])}{restarts()} otherwise
event quit when n > 0 rate {pick([0, 0.3])} -> n -= 1{restarts()}
event fail when up rate {pick([0.1, 0.6])} -> up = false{restarts()}
event mend when not up after {mend} -> up = true{restarts()}
event shock rate {pick([0, 0.7])} -> hit = {pick([0, 1])}{restarts()}
event judge when hit == 1 instant
  -> hit = 2{restarts()} chance 0.4
  -> hit = 0{restarts()} otherwise
event clear when hit == 2 instant -> hit = 0{restarts()}
queue line: n{pick(["", f", serve takes 1..min(n, {servers})"])}{pick(["", ", quit takes n..n"])}
"""


def compare_general_with_erlang(seed):
    """Gives the number of the measures that were covered."""
    text = random_spec(seed, 1) + "".join(f"measure m{i} = {each}\n" for i, each in enumerate(MEASURES))
    phased, general = (solve(text.replace(ERLANG, time), method="exact") for time in (ERLANG, NEARLY_ERLANG))
    names = [f"m{i}" for i in range(len(MEASURES)) if general[f"m{i}"].problem is None]
    for name in names:
        assert general[name].value == pytest.approx(phased[name].value, rel=1e-6), name
    return len(names)


@pytest.mark.parametrize("seed", [0, 1, 2, 3, 4, 22])
def test_phases_agree_with_lists_of_jobs(seed):
    assert compare_with_job_lists(random_spec(seed, 2), *DURATIONS) == len(DURATIONS)


@pytest.mark.parametrize("seed", [2, 23])
def test_a_general_time_agrees_with_phases(seed):
    assert compare_general_with_erlang(seed) == len(MEASURES)
