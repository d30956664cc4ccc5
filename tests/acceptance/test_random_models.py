"""A quick run of the generator in `random_models`, and checks of its judge and its oracles."""

import math

import mpmath
import pytest
from flint import arb, ctx
from random_models.case import INFINITE, NO_VALUE, is_sharp
from random_models.families import BITS, FAMILIES, draw
from random_models.families.renewals import availability
from random_models.judging import coverage, judge, verdict
from random_models.reference.laws import Law
from random_models.reference.measures import Oracle
from random_models.reference.renewal import Sums
from random_models.reference.syntax import INSTANT, After, Event, Measure, Model, Outcome, Rate, State
from random_models.reference.timelines import Stretches
from random_models.reference.walks import TimelineOracle


@pytest.mark.parametrize("family", FAMILIES)
def test_no_value_is_outside_its_error(family):
    _, share = FAMILIES[family]
    for seed in range(share):
        case = draw(family, seed)
        wrong = [finding for finding in judge(case) if finding.verdict == "wrong"]
        assert not wrong, f"seed {seed}:\n{case.spec}"


def test_a_seed_gives_one_model():
    assert draw("finite", 7).spec == draw("finite", 7).spec != draw("finite", 8).spec


@pytest.mark.parametrize(
    ("value", "error", "truth", "expected"),
    [
        (1 + 1e-10, 2e-10, arb(1), "right"),
        (1 + 1e-14, 0, arb(1), "wrong"),
        (0, 1e-250, arb(1e-200), "wrong"),
        (1.001, 0.01, arb(1), "coarse"),
        (1, 1e-12, arb(1, 1e-3), "vague"),
        (math.nan, 0, arb(1), "wrong"),
        (1e300, 1e300, INFINITE, "wrong"),
        (math.inf, 0, INFINITE, "right"),
        (math.inf, 0, arb(1), "wrong"),
        (2, 1, NO_VALUE, "wrong"),
    ],
)
def test_verdicts(value, error, truth, expected):
    assert verdict(value, error, truth, useful_error=1e-8) == expected


@pytest.mark.parametrize(("value", "expected"), [(1.09, "covered"), (0.8, "missed"), (1.26, "wrong")])
def test_verdicts_on_intervals(value, expected):
    assert coverage(value, 0.1, arb(1)) == expected


@pytest.fixture
def precise():
    with ctx.workprec(BITS):
        yield


def unit_with(mend, **model):
    fail = Event("fail", "up", Rate("0.75"), [Outcome([("up", "=", "False")])])
    return Oracle(Model(states=[State("up", "bool", True)], events=[fail, mend], **model), most_nodes=2)


def assert_agree(first, second):
    assert is_sharp(first) and is_sharp(second) and first.overlaps(second), (first, second)


@pytest.mark.parametrize("time", [0.01, 2.5, 41.3, 100_000.7])
def test_the_method_of_steps_agrees_with_poisson_sums(precise, time):
    oracle = unit_with(
        Event("mend", "not up", After(Law("constant", (2,))), [Outcome([("up", "=", "True")])])
    )
    assert_agree(oracle.truth(Measure("prob", "up", at=time)), availability(2, 0.75, time))


@pytest.mark.parametrize("time", [0.5, 2, 200_001.25])
def test_a_timetable_agrees_with_the_method_of_steps(precise, time):
    test = Event("test", "True", After(Law("constant", (2,))), [Outcome([("up", "=", "True")])])
    for measure in Measure("prob", "up", at=time), Measure("count", ["fail", "test"], by=time):
        assert_agree(
            unit_with(test, timetable={"test": (2, 2)}).truth(measure), unit_with(test).truth(measure)
        )


@pytest.mark.parametrize("time", [0.5, 2, 200_001.25])
def test_a_timeline_agrees_with_a_timetable(precise, time):
    mended = [Outcome([("up", "=", "True")])]
    clocked = unit_with(
        Event("test", "True", After(Law("constant", (2,))), mended), timetable={"test": (2, 2)}
    )
    fail, test = clocked.model.events[0], Event("test", "not up and time == 0", INSTANT, mended)
    model = Model(states=clocked.model.states, events=[fail, test], period=2)
    walked = TimelineOracle(model, Stretches(model, [0, 2], pace=0.25, most_nodes=2))
    for measure in Measure("prob", "up", at=time), Measure("count", ["fail"], by=time), Measure("prob", "up"):
        assert_agree(walked.truth(measure), clocked.truth(measure))


@pytest.mark.parametrize(("n", "time"), [(1, 0.97), (70, 70.5), (3000, 2996)])
def test_fourier_series_agree_with_the_gamma_distribution(precise, n, time):
    sums = Sums(Law("erlang", (500, 1)), time)
    with mpmath.workdps(40):
        truth = 1 - mpmath.gammainc(500 * n, 500 * mpmath.mpf(time), regularized=True)
        assert abs(sums.ended(n) - arb(str(truth))) < sums.slack


@pytest.mark.parametrize(
    "law", [Law("weibull", (0.6, 2)), Law("lognormal", (3, 4)), Law("gamma", (1, 4))], ids=str
)
def test_quadrature_agrees_with_the_mean_of_a_repair(precise, law):
    oracle = unit_with(Event("mend", "not up", After(law), [Outcome([("up", "=", "True")])]))
    assert abs(oracle.truth(Measure("prob", "up")) - 1 / (1 + 0.75 * law.moment(1))) < 1e-18
