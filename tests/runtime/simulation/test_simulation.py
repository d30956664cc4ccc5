"""The simulator against the exact method."""

import math

import numpy as np
import pytest
from support import assert_covers, chain_spec, random_queue_spec, solve

import sojourn
from sojourn.specs import bundled

# Simulation cannot see what takes astronomically long, so those specs get parameters at which it can.
VISIBLE = {
    "ggr_diffusion": {"cs2": 0.5}, "time_shared_repair": {"N": 2, "mu": 12, "mu_a": 6},
    "standby_reliability": {"R": 2, "t": 10}, "imperfect_coverage": {"lambda": 0.05},
}  # fmt: skip


def assert_methods_agree(model, parameters):
    exact = model.solve(parameters, method="exact", tolerance=1e-4)
    for name, measure in model.simulate(parameters, tolerance=0.03, max_events=10**7).items():
        assert_covers(measure, float(exact[name]))


@pytest.mark.parametrize("name", [name for name in bundled() if name != "fixed_patience"])
def test_bundled_specs_by_both_methods(name):
    """Fixed patience has no exact answer, and `test_library.py` holds it against a closed form."""
    assert_methods_agree(sojourn.load(name), VISIBLE.get(name))


@pytest.mark.parametrize("seed", range(10))
def test_random_specs(seed):
    assert_methods_agree(sojourn.loads(random_queue_spec(seed)), {})


def test_intervals_cover():
    model = sojourn.loads("""state n: 0..inf event a rate 0.7 -> n += 1
    event s when n > 0 after gamma(1, 0.5) -> n -= 1
    measure L = mean(n) measure W = L / freq(s) measure t = time_to(n == 5)
    measure r = reach(n == 5, by = 10)""")
    exact = model.solve()
    runs = [model.simulate(seed=seed, tolerance=0.1, jobs=1) for seed in range(200)]
    for name, truth in exact.items():
        assert np.mean([abs(run[name].value - truth.value) <= run[name].error for run in runs]) >= 0.9


def test_one_seed_gives_one_result():
    model = sojourn.load("repair_shop")
    one, two, other = (
        model.simulate(tolerance=0.05, **options).to_dict()
        for options in ({"jobs": 1}, {"jobs": 3}, {"seed": 2})
    )
    assert one == two != other


def test_requested_precision_and_the_cap():
    model = sojourn.load("f_policy")
    assert all(m.error <= 0.004 * m.value for m in model.simulate(tolerance=0.004).values())
    capped = model.simulate(tolerance=1e-6, max_events=10**6)
    assert "--max-events" in str(capped.warnings[0])


def test_an_unseen_event_is_a_bound():
    result = solve(
        chain_spec(
            {(0, 1): 1, (1, 0): 1, (1, 2): 1e-12, (2, 0): 1},
            "p = prob(s == 2)",
            "f = freq(e2)",
            "r = reach(s == 2, by = 1)",
        ),
        method="simulate",
        max_events=10**6,
    )
    assert all(m.value == 0 and m.error > 1e-12 and "bound" in m.note for m in result.values())


def test_several_closed_classes():
    spec = chain_spec(
        {(0, 1): 4, (0, 3): 6, (1, 2): 10, (2, 1): 10, (3, 4): 10, (4, 3): 10},
        "p = prob(s == 1)",
        "t = time_to(s == 1)",
        "r = reach(s == 1)",
    )
    for measure, truth in zip(
        solve(spec, method="simulate", tolerance=0.1, max_events=3 * 10**7).values(),
        (0.2, math.inf, 0.4),
        strict=True,
    ):
        assert_covers(measure, truth)


def test_slow_warm_up_is_detected():
    spec = (
        "state n: 0..30000 = 30000 event a rate 1 -> n = min(30000, n + 1) "
        "event s when n > 0 rate 2 -> n -= 1 measure L = mean(n)"
    )
    assert_covers(solve(spec, method="simulate", tolerance=0.03)["L"], 1)


def test_unstable_queue_is_refused():
    spec = (
        "state n: 0..inf event a rate 1.1 -> n += 1 event s when n > 0 rate 1 -> n -= 1 measure L = mean(n)"
    )
    assert "unstable" in solve(spec, method="simulate", max_events=5 * 10**6)["L"].problem


def test_many_copies_quantiles_and_windows():
    spec = """state n: 0..inf event a rate 30 -> n += 1 event s after lognormal(1, 1) copies n -> n -= 1
    measure L = mean(n) measure q = quantile(n, 0.5) measure early = quantile(n, 0.5, at = 0.01)
    measure w = reach(n == 0, from = 0.02, by = 0.03)"""
    for measure, truth in zip(solve(spec, tolerance=0.02).values(), (30, 30, 0, math.exp(-0.6)), strict=True):
        assert_covers(measure, truth)


def test_the_newest_copy_is_the_one_that_goes():
    spec = """state k: 0..2 = 1 state step: 0..2 state done: bool
    event tick when step < 2 after constant(1) -> step += 1, k = 2 - step
    event work when not done after constant(5) copies k -> done = true measure t = time_to(done)"""
    assert solve(spec, max_events=10**5)["t"].value == pytest.approx(5)
