"""Durations under general clocks on one finite process, against closed forms in many digits."""

import importlib
import math
import random
from dataclasses import replace

import mpmath
import numpy as np
import pytest
from mpmath import mpf

import sojourn
from sojourn.compiler.ir.terms import walk
from sojourn.compiler.markov.exploration import explore
from sojourn.compiler.markov.following.follow import follow
from sojourn.compiler.markov.process import Process
from sojourn.grammar.base import cost
from sojourn.grammar.base.refusals import NotCovered
from sojourn.runtime.exact.durations.problem import DurationProblem
from sojourn.runtime.exact.durations.regenerative.births import birth_rates
from sojourn.runtime.exact.durations.regenerative.ends import KEPT, Ends
from sojourn.runtime.exact.durations.regenerative.law import RegenerativeLaw
from sojourn.runtime.exact.durations.regenerative.marks import marked_moments
from sojourn.runtime.exact.durations.regenerative.unsteady.lumping import lumped
from sojourn.runtime.exact.regenerative.effort import Effort
from sojourn.runtime.measures.requests import DurationRequest

GAMMAS = importlib.import_module("sojourn.compiler.ir.distributions.gamma")
MOST = 10**6
WAIT = "stay(line, until = place == 1)"
GAMMA = "gamma(shape = 2.5, scale = 0.375)"


@pytest.fixture(autouse=True)
def many_digits():
    with mpmath.workdps(50):
        yield


def gamma_transform(s):
    return (1 + s * 0.375) ** -2.5


def problem_of(text, duration, cut=None):
    instance = sojourn.loads(f"{text}\nmeasure m = var({duration})")._checked.bind({})
    query = next(t.value for t in walk(list(instance.flat.measures.values())) if t.op == "query")
    lowered = query.of_duration.duration
    process = Process(explore(instance, MOST, dict.fromkeys(instance.unbounded, cut)), MOST)
    is_passage = lowered.kind == "passage"
    followed = follow(process, lowered, instance.constants, MOST, not is_passage)
    model = None if is_passage else process.reflected()
    return DurationProblem(model, followed, is_passage and "ended_by" not in duration, 1e-9, Effort(4, 400))


def law_of(text, duration, cut=None):
    return RegenerativeLaw(problem_of(text, duration, cut))


def ask(law, kind, time=0.0, order=0):
    return law.estimate([DurationRequest(kind, None, time, order)])[0]


def share(law, kind, time=0.0, order=0):
    """The answer over the weight of all durations, and its error."""
    part, whole = ask(law, kind, time, order).estimate, ask(law, "moment").estimate
    value = part.value / whole.value
    return value, (part.error + value * whole.error) / whole.value


def assert_earned(answer, truth, relative=1e-9):
    value, error = answer
    assert abs(value - truth) <= error + 1e-15 * truth
    assert error <= relative * truth


def inverted(transform, time):
    return mpmath.invertlaplace(transform, time, method="talbot")


def moment_from(transform, order):
    """The transform may be 0 / 0 at 0 itself."""
    with mpmath.workdps(250):
        return abs(mpmath.diff(transform, mpf(10) ** -30, order, h=mpf(10) ** -35))


def single_server(rate, time, room=None):
    guard = f"when n < {room} " if room else ""
    return (
        f"state n: 0..{room or 'inf'}\nevent arrive {guard}rate {rate} -> n += 1\n"
        f"event serve when n > 0 after {time} -> n -= 1\nqueue line: n"
    )


def pollaczek_khinchine(rate, mean, service):
    return lambda s: (1 - mpf(rate) * mean) * s / (s - rate + rate * service(s))


def takacs(rate, moment, order):
    waits = [mpf(1)]
    for n in range(1, order + 1):
        terms = (math.comb(n, j) * moment(j + 1) / (j + 1) * waits[n - j] for j in range(1, n + 1))
        waits.append(rate / (1 - rate * moment(1)) * sum(terms))
    return waits[order]


def test_a_wait_has_the_law_of_pollaczek_and_khinchine():
    law = law_of(single_server(0.25, "gamma(shape = 0.75, scale = 2)"), WAIT, 90)
    wait = pollaczek_khinchine(0.25, 1.5, lambda s: (1 + 2 * s) ** -0.75)
    mean = takacs(0.25, lambda j: mpmath.rf(0.75, j) * 2**j, 1)
    assert_earned(share(law, "moment", order=4), takacs(0.25, lambda j: mpmath.rf(0.75, j) * 2**j, 4))
    assert_earned(share(law, "atom"), 0.625)
    assert_earned(share(law, "density"), 0.625 * 0.25)
    assert_earned(share(law, "below", 3), inverted(lambda s: wait(s) / s, 3))
    for time in (3, 120):
        assert_earned(share(law, "above", time), inverted(lambda s: (1 - wait(s)) / s, time))
        assert_earned(share(law, "density", time), inverted(lambda s: wait(s) - 0.625, time))
        assert_earned(share(law, "above", time, 1), inverted(lambda s: (mean - (1 - wait(s)) / s) / s, time))
    assert ask(law, "atom", 3).estimate[:2] == (0, 0)
    assert ask(law, "atoms", 3).estimate.values.tolist() == [0]


def uniform_wait(rate, low, high, time, integrations):
    """The transform as a series in the delays, each term of which inverts to a confluent function."""
    total = 0
    for n in range(int(time / low) + 1):
        for i in range(n + 1):
            rest, power = mpf(time) - (n - i) * low - i * high, 2 * n + integrations
            if rest < 0:
                continue
            term = rate * mpmath.exp(rate * rest)
            if power:
                term = (
                    rest ** (power - 1) / math.factorial(power - 1) * mpmath.hyp1f1(n + 1, power, rate * rest)
                )
            total += (-mpf(rate) / (high - low)) ** n * math.comb(n, i) * (-1) ** i * term
    return (1 - rate * (low + high) / 2) * total


@pytest.mark.parametrize(("low", "high", "times"), [(0.5, 1.5, (0.8, 2)), (0.96875, 1.03125, (3.5, 12))])
def test_kinks_and_narrow_times_stay_within_the_error(low, high, times):
    law = law_of(single_server(0.25, f"uniform({low}, {high})"), WAIT, 30)
    for time in times:
        assert_earned(share(law, "above", time), 1 - uniform_wait(0.25, low, high, time, 1))
    assert_earned(share(law, "density", times[0]), uniform_wait(0.25, low, high, times[0], 0))


@pytest.mark.parametrize(
    ("time", "moment"),
    [
        ("lognormal(mu = 0, sigma = 1.5)", lambda k: mpmath.exp(1.125 * k**2)),
        ("weibull(0.5, 1)", lambda k: math.factorial(2 * k)),
        ("constant(2)", lambda k: 2**k),
        ("pick([1, 3], [0.75, 0.25])", lambda k: 0.75 + 0.25 * 3**k),
        ("pareto(6.5, 1)", lambda k: mpf(6.5) / (6.5 - k)),
    ],
)
def test_a_lone_job_stays_for_one_whole_time(time, moment):
    law = law_of(single_server(0.5, time, room=1), "stay(line)")
    for order in (5, 1):
        assert_earned(share(law, "moment", order=order), moment(order))


def test_a_density_that_begins_with_a_jump_is_read_from_the_right():
    law = law_of(single_server(0.5, "uniform(1, 3)", room=1), "stay(line)")
    assert_earned(share(law, "density", 1), 0.5, relative=1e-7)


def test_a_power_tail_has_its_infinite_moments():
    # The one who waits comes early in the life or not at all, so the wait has the time's own tail.
    law = law_of(single_server(0.5, "pareto(2.5, 1)", room=2), WAIT)
    assert ask(law, "moment", order=3).estimate.value == math.inf

    def waited(x):
        return 2.5 * x**-3.5 * (x**2 - 4 * x + 8 * (1 - mpmath.exp(-x / 2)))

    assert_earned(
        share(law, "moment", order=2), mpmath.quad(lambda u: waited(u**-2) * 2 * u**-3, [0, 0.1, 1])
    )


def test_a_power_tail_that_the_moves_cut_short_has_every_moment():
    text = """state n: 0..1
    event call when n == 0 rate 1 -> n = 1
    event end when n == 1 after pareto(1.5, 1) -> n = 0
    event hang when n == 1 rate 0.5 -> n = 0"""
    later = mpmath.quad(lambda x: 3 * x**0.5 * mpmath.exp(-x / 2), [1, 10, mpmath.inf])
    truth = mpmath.quad(lambda x: 3 * x**2 * mpmath.exp(-x / 2), [0, 1]) + later
    assert_earned(share(law_of(text, "spell(n == 1)"), "moment", order=3), truth)


@pytest.mark.parametrize("rate", [2.0**-6, 2.0**-20])
def test_a_standby_system_keeps_its_digits(rate):
    text = f"""state down: 0..2
    event fail when down < 2 rate {rate} -> down += 1
    event mend when down == 1 after {GAMMA} -> down -= 1"""
    law = law_of(text, "passage(down == 2)")

    def life(s):
        failing, mended = rate / (rate + s), gamma_transform(s + rate)
        return failing**2 * (1 - mended) / (1 - failing * mended)

    assert_earned(share(law, "moment", order=2), moment_from(life, 2))
    assert_earned(share(law, "below", 0.01), inverted(lambda s: life(s) / s, 0.01))
    assert_earned(share(law, "above", 30 / rate**2), inverted(lambda s: (1 - life(s)) / s, 30 / rate**2))


def test_general_arrivals_leave_an_exponential_stay_and_cut_busy_periods_short():
    text = """state n: 0..inf
    event arrive after uniform(1, 4) -> n += 1
    event serve when n > 0 rate 1 -> n -= 1
    queue line: n"""
    root = mpmath.findroot(lambda x: (mpmath.exp(x - 1) - mpmath.exp(4 * (x - 1))) / (3 - 3 * x) - x, 0.1)
    assert_earned(share(law_of(text, "stay(line)", 40), "above", 9), mpmath.exp(9 * (root - 1)))
    busy = law_of(text, "spell(n > 0)", 30)
    assert_earned(share(busy, "moment", order=1), 1 / (1 - root))
    assert_earned(share(busy, "above", 0.5), mpmath.exp(-0.5))
    assert_earned(share(law_of(text, "spell(n == 0)", 30), "moment", order=1), 1.5 / (1 - root))


def test_a_busy_period_has_the_density_of_takacs():
    law = law_of(single_server(0.25, GAMMA), "spell(n > 0)", 40)
    for time in (mpf(2), mpf(30)):
        poisson = (mpmath.exp(-time / 4) * (time / 4) ** (n - 1) / mpmath.factorial(n) for n in range(1, 99))
        sums = (time ** (2.5 * n - 1) / mpmath.gamma(2.5 * n) / mpf(0.375) ** (2.5 * n) for n in range(1, 99))
        assert_earned(
            share(law, "density", float(time)), mpmath.fdot(poisson, sums) * mpmath.exp(-time / 0.375)
        )


def vacations(service, vacation):
    return f"""state n: 0..inf
    state away: 0..1 = 1
    event arrive rate 0.25 -> n += 1
    event serve when away == 0 and n > 0 after {service} -> n -= 1, away = if n == 1 then 1 else 0
    event back when away == 1 after {vacation} -> away = if n > 0 then 0 else 1
    queue line: n"""


def test_vacations_add_their_rest_to_a_stay():
    law = law_of(vacations(GAMMA, "gamma(shape = 1.5, scale = 1)"), "stay(line)", 45)
    wait = pollaczek_khinchine(0.25, 0.9375, gamma_transform)

    def stay(s):
        return wait(s) * gamma_transform(s) * (1 - (1 + s) ** -1.5) / (1.5 * s)

    assert_earned(share(law, "moment", order=2), moment_from(stay, 2))
    assert_earned(share(law, "above", 4), inverted(lambda s: (1 - stay(s)) / s, 4))


def test_a_constant_time_among_varying_ones_can_leave_no_atom():
    text = vacations("constant(1)", "gamma(shape = 1.5, scale = 1)")
    # So short a stay holds the rest of a vacation and the job's own service, with nobody ahead.
    early = inverted(lambda s: 0.75 / (s - 0.25) * (1 - (1 + s) ** -1.5) / (1.5 * s), 0.5)
    assert_earned(share(law_of(text, "stay(line)", 40), "below", 1.5), early)


def test_a_constant_set_up_leaves_an_atom_in_the_wait():
    text = vacations(GAMMA, "constant(2)").replace("when away == 1", "when away == 1 and n > 0")
    law = law_of(text, "stay(line, until = place == 1 and away == 0)", 30)
    queued = pollaczek_khinchine(0.25, 0.9375, gamma_transform)

    def wait(time, integrations):
        # The set-up adds (1 - (1 - s / rate) exp(-2 s)) / (s (2 + 1 / rate)) to the transform.
        def delayed(s):
            return (queued(s) * (4 * s - 1) / (6 * s) - atom) / s**integrations

        late = inverted(delayed, time - 2) if time > 2 else 0
        return inverted(lambda s: queued(s) / (6 * s ** (1 + integrations)), time) + late

    atom = (1 - mpf(0.25) * 0.9375) * 4 / 6
    assert ask(law, "atoms", 5).estimate.values.tolist() == [0, 2]
    assert_earned(share(law, "atom", 2), atom)
    assert ask(law, "atom", 2.5).estimate[:2] == (0, 0)
    assert_earned(share(law, "below", 2), wait(2, 1))
    assert_earned(share(law, "above", 2), 1 - atom - wait(2, 1))
    assert_earned(share(law, "above", 1.5), 1 - wait(1.5, 1))
    assert_earned(share(law, "above", 1.5, 1), share(law, "moment", order=1)[0] - 1.5 + wait(1.5, 2))
    assert_earned(share(law, "below", 3), atom + wait(3, 1))
    assert_earned(share(law, "density", 3), wait(3, 0))


def breakdowns(repair):
    return f"""state n: 0..inf
    state up: 0..1 = 1
    event arrive rate 0.125 -> n += 1
    event serve when up == 1 and n > 0 after {GAMMA} resume -> n -= 1
    event fail when up == 1 and n > 0 rate 0.25 -> up = 0
    event mend when up == 0 {repair} -> up = 1
    queue line: n"""


@pytest.mark.parametrize(
    ("repair", "transform"),
    [("rate 1", lambda s: 1 / (1 + s)), ("after uniform(0, 2)", lambda s: -mpmath.expm1(-2 * s) / (2 * s))],
)
def test_a_paused_life_has_the_moments_of_its_completion_time(repair, transform):
    def completion(s):
        return gamma_transform(s + (1 - transform(s)) / 4)

    wait = pollaczek_khinchine(0.125, 0.9375 * 1.25, completion)
    law = law_of(breakdowns(repair), "stay(line)", 30)
    assert_earned(share(law, "moment", order=2), moment_from(lambda s: wait(s) * completion(s), 2))


@pytest.mark.parametrize(
    ("repair", "transform", "mean"),
    [
        ("rate 1", lambda s: 1 / (1 + s), 1),
        ("after gamma(shape = 1.5, scale = 0.5)", lambda s: (1 + s / 2) ** -1.5, 0.75),
    ],
)
def test_a_paused_life_has_the_law_of_its_completion_time(repair, transform, mean):
    def completion(s):
        return gamma_transform(s + (1 - transform(s)) / 4)

    wait = pollaczek_khinchine(0.125, 0.9375 * (1 + mean / 4), completion)
    law = law_of(breakdowns(repair), "stay(line)", 20)
    assert_earned(share(law, "density", 2), inverted(lambda s: wait(s) * completion(s), 2))
    assert_earned(share(law, "above", 3), inverted(lambda s: (1 - wait(s) * completion(s)) / s, 3))


SURROUNDINGS = """state n: 0..3
state e: 0..2
event flip rate 0.75 -> e = (e + 1) % 3
event arrive when n < 2 rate 0.5 -> n += 2
event serve when n > 0 after erlang(2, 1) speed e * n -> n -= 1
event wipe when e == 0 and n > 0 rate 0.25 -> n = 0
queue line: n"""
PRIORITY = """state high: 0..1
state low: 0..2
event urgent when high < 1 rate 0.5 -> high += 1
event arrive when low < 2 rate 0.25 -> low += 1
event first when high > 0 after erlang(3, 0.5) -> high -= 1
event serve when high == 0 and low > 0 after erlang(2, 1) resume -> low -= 1
queue line: low"""
RARE_FAILURES = """state down: 0..3
state crew: 0..1 = 1
event fail when down < 3 rate 1e-3 -> down += 1
event off when crew == 1 rate 10 -> crew = 0
event on when crew == 0 rate 30 -> crew = 1
event mend when down > 0 and crew == 1 after erlang(2, 1) resume -> down -= 1"""


@pytest.mark.parametrize(
    ("text", "duration", "time"),
    [
        (SURROUNDINGS, "stay(line, ended_by = serve)", 2),
        (SURROUNDINGS, "spell(n > 1)", 0),
        (PRIORITY, "stay(line)", 3),
        (PRIORITY, "passage(low == 2)", 5),
        (RARE_FAILURES, "passage(down == 3)", 1e9),
    ],
    ids=["speeds", "at 0", "nested", "nested passage", "stiff"],
)
def test_speeds_and_pauses_give_the_same_law_without_phases(text, duration, time, monkeypatch):
    with_phases = sojourn.loads(f"{text}\nmeasure f = density({duration}, at = {time})").solve()["f"]
    monkeypatch.setattr(GAMMAS, "MOST_ERLANG_PHASES", 0)
    law = law_of(text, duration)
    assert_earned(share(law, "density", time), with_phases.value)


def test_jobs_behind_are_merged_once_they_cannot_change_the_speed():
    problem = problem_of(single_server(1, f"{GAMMA} speed min(n, 3)", room=12), "stay(line)")
    merged = replace(problem, followed=lumped(problem.followed))
    assert (problem.followed.live, merged.followed.live) == (78, 12 + 11 + 10)
    whole, small = (
        marked_moments(each, Ends(each.followed), birth_rates(each), 2).values[:, KEPT]
        for each in (problem, merged)
    )
    assert small == pytest.approx(whole, rel=1e-12)


def test_a_constant_time_at_two_speeds_has_an_atom_for_the_first():
    text = """state s: 0..2
    event done when s < 2 after constant(1) speed 1 + s -> s = 2
    event hurry when s == 0 rate 1 -> s = 1"""
    law = law_of(text, "passage(s == 2)")
    assert_earned(share(law, "atom", 1), mpmath.exp(-1))
    assert_earned(share(law, "above", 0.75), mpmath.exp(-0.5))


def test_the_reason_for_declining_constant_times_is_their_own():
    text = """state s: 0..2
    event done when s < 2 after pick([1, 2], [0.5, 0.5]) speed 1 + s -> s = 2
    event hurry when s == 0 rate 1 -> s = 1"""
    refusal = ask(law_of(text, "passage(s == 2)"), "above", 0.75)
    assert isinstance(refusal, NotCovered)
    assert "changes its speed" in str(refusal.diagnostics[0].message)


def test_moves_that_are_far_faster_than_a_life_average_out():
    def stays(flipping, dropping):
        text = single_server(0.5, "weibull(1.5, 1)", room=2).replace("queue line: n", "")
        text += f"state e: 0..1\nevent flip rate {flipping} -> e = 1 - e\n{dropping}\nqueue line: n"
        return law_of(text, "stay(line, ended_by = serve)")

    fast = stays(1e8, "event drop when n > 0 and e == 1 rate 0.5 -> n -= 1")
    even = stays(1, "event drop when n > 0 rate 0.25 -> n -= 1")
    assert share(fast, "moment", order=2)[0] == pytest.approx(share(even, "moment", order=2)[0], rel=1e-7)


def test_a_passage_may_be_endless_or_pass_a_cut_off():
    text = f"""state s: 0..2
    event done when s == 0 after {GAMMA} -> s = 1
    event stuck when s == 0 rate 1 -> s = 2"""
    law = law_of(text, "passage(s == 1)")
    assert ask(law, "moment", order=1).estimate.value == math.inf
    assert_earned(share(law, "above", 1), 1 - inverted(lambda s: gamma_transform(s + 1) / s, 1))
    kept = law_of(text, "passage(s == 1, ended_by = done)")
    assert_earned(share(kept, "moment", order=1), 2.5 * 0.375 / mpf(1.375))
    growing = law_of(single_server(2, GAMMA).replace("0..inf", "0..inf = 1"), "passage(n == 0)", 25)
    assert ask(growing, "density", 0.25).lost < 1e-9 < 0.5 < ask(growing, "moment").lost


@pytest.mark.parametrize("seed", range(3))
def test_tables_and_marks_agree_and_keep_to_little(seed):
    rng = random.Random(seed)
    time = rng.choice(["triangular(0.2, 0.5, 2)", "normal(1, 0.7)", "weibull(3, 1)", "lognormal(1, 0.3)"])
    text = f"""state n: 0..4
    state e: 0..1
    event flip rate {rng.uniform(0.1, 3)} -> e = 1 - e
    event arrive when n < 3 rate {rng.uniform(0.2, 2)} * (1 + e) -> n += 1 + e
    event serve when n > e after {time} -> n -= 1
    event leave when n > 1 rate {rng.uniform(0.1, 1)} * (n - 1) -> n -= 1
    queue line: n, leave takes 2..n"""
    problem = problem_of(text, "stay(line)")
    law = RegenerativeLaw(problem)
    tabled = [ask(law, "moment", order=k).estimate.value for k in (3, 2, 1, 0)][::-1]
    marked = marked_moments(problem, Ends(problem.followed), birth_rates(problem), 3).values[:, KEPT]
    assert tabled == pytest.approx(marked, rel=1e-10)
    assert tabled[1] == pytest.approx(
        sojourn.loads(text + "\nmeasure L = mean(n)").solve()["L"].value, rel=1e-9
    )


def test_many_times_cost_little_more_than_one_and_all_is_charged():
    def seconds(times):
        law = law_of(single_server(0.5, GAMMA, room=8), WAIT)
        with cost.allowance() as account:
            answers = law.estimate([DurationRequest("below", None, time) for time in times])
        assert (np.diff([answer.estimate.value for answer in answers]) > 0).all()
        return account.spent

    assert seconds(np.linspace(1.5, 6, 40).tolist()) < 3 * seconds([6.0])
    with cost.allowance(0.01), pytest.raises(cost.TooCostly):
        ask(law_of(single_server(0.5, GAMMA), WAIT, 200), "above", 1)
