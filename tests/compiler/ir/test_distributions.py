"""Every row of the table of times, at each of its examples. A new row needs no new test.

The survival function is the reference: the moments, the sampler, the quadratures and the methods are held
against it. For the bundled families it is in turn held against SciPy's.
"""

import inspect
import math

import mpmath
import numpy as np
import pytest
from scipy import integrate, linalg, stats
from support import assert_covers, assert_right, solve

from sojourn.compiler.ir.distributions import BY_NAME, TIMES, Constant, Density
from sojourn.compiler.ir.distributions.base import BaseLaw
from sojourn.runtime.exact.regenerative.laplace.filon import DiscountedTime
from sojourn.runtime.simulation.kernel import sampling

ROWS = [*TIMES.items(), *BY_NAME.items()]
WRITTEN = [f"{name}({example})" for name, row in ROWS for example in row.examples]


def built(written):
    return eval(written, {name: row.build for name, row in (BY_NAME if "=" in written else TIMES).items()})


every_time = pytest.mark.parametrize("written", WRITTEN)
every_density = pytest.mark.parametrize("written", [w for w in WRITTEN if isinstance(built(w), Density)])


def survival(law, time):
    if isinstance(law, Density):
        return float(law.survival(np.array([time]))[0])
    if law.phases:
        generator = law.phases.moves - np.diag(law.phases.moves.sum(axis=1) + law.phases.ends)
        return float(law.phases.start @ linalg.expm(generator * time).sum(axis=1))
    return float(law.chance_beyond(np.array([time]))[0])


def against_survival(law, weight, end=math.inf):
    """The integral of weight(t) P(X > t) up to `end`, in pieces that resolve a narrow time and its breaks."""
    near = law.mean * (1 + math.sqrt(law.scv) * np.array([-8, -3, 0, 3, 8]))
    marks = sorted({0, end, *(t for t in (*near, *getattr(law, "breaks", ())) if 0 < t < end)})
    pieces = [
        integrate.quad(lambda t: weight(t) * survival(law, t), a, b, epsabs=1e-13, epsrel=1e-12)[0]
        for a, b in zip(marks, marks[1:], strict=False)
    ]
    return sum(pieces)


def test_every_row_has_an_example_of_its_own_family():
    for name, row in ROWS:
        assert row.examples
        assert all(built(f"{name}({example})").sampler() is row.sampler for example in row.examples)


def test_an_argument_that_is_listed_as_a_moment_is_that_moment():
    for name, row in ROWS:
        for example in row.examples:
            law = built(f"{name}({example})")
            given = eval(f"bind({example})", {"bind": inspect.signature(row.build).bind}).arguments
            moments = {"rate": 1 / law.mean, "mean": law.mean, "scv": law.scv}
            assert all(given[each] == pytest.approx(moments[moment]) for moment, each in row.written.items())


def test_a_family_cannot_leave_out_what_a_method_needs():
    assert {"sampler", "args", "is_heavy_tailed"} <= BaseLaw.__abstractmethods__
    with pytest.raises(TypeError, match="cdf.*kinks.*log_density.*quantile.*support.*survival"):
        Density(mean=1.0, scv=1.0)


@pytest.mark.parametrize(
    ("written", "reference"),
    [
        ("exponential(1.5)", stats.expon(scale=1 / 1.5)),
        ("erlang(3, 0.6)", stats.gamma(3, scale=0.2)),
        ("gamma(0.8, 2)", stats.gamma(0.5, scale=1.6)),
        ("uniform(0.5, 2)", stats.uniform(0.5, 1.5)),
        ("weibull(0.7, 2)", stats.weibull_min(0.7, scale=2)),
        ("lognormal(2, 3)", stats.lognorm(math.sqrt(math.log(4)))),
        ("gamma(shape = 0.5, scale = 3)", stats.gamma(0.5, scale=3)),
        ("lognormal(mu = -0.5, sigma = 2)", stats.lognorm(2, scale=math.exp(-0.5))),
        ("weibull(mean = 3, shape = 0.5)", stats.weibull_min(0.5, scale=1.5)),
        ("pareto(1.5, 0.5)", stats.pareto(1.5, scale=0.5)),
        ("triangular(0.05, 2, 8)", stats.triang(1.95 / 7.95, 0.05, 7.95)),
        ("normal(1, 2)", stats.truncnorm(-0.5, math.inf, 1, 2)),
        ("normal(-6, 2)", stats.truncnorm(3, math.inf, -6, 2)),
        ("pick([8, 0, 1], [0.5, 0.2, 0.3])", stats.rv_discrete(values=([0, 1, 8], [0.2, 0.3, 0.5]))),
        ("phase_type([1, 0], [[-2, 2], [0, -2]])", stats.gamma(2, scale=0.5)),
    ],
)
def test_arguments_mean_what_the_manual_says(written, reference):
    for time in (0.1, 1.0, 7.0):
        assert survival(built(written), time) == pytest.approx(reference.sf(time), rel=1e-12)


@pytest.mark.parametrize(
    ("written", "value"),
    [
        ("normal(2, 0)", 2),
        ("normal(-2, 0)", 0),
        ("triangular(3, 3, 3)", 3),
        ("pareto(1e300, 2)", 2),
        ("pick([4], [1])", 4),
        ("pick([4, 9, 4], [0.5, 0, 0.5])", 4),
        ("lognormal(mu = 0, sigma = 0)", 1),
    ],
)
def test_degenerate_arguments_act_as_their_limits(written, value):
    law = built(written)
    assert isinstance(law, Constant) and law.mean == value


@pytest.mark.parametrize("mean", [40, 3, -1.9, -2, -40, -1e8])
def test_a_normal_time_keeps_its_digits_however_far_the_cut(mean):
    law = built(f"normal({mean}, 1)")
    scores = np.array([-14.0, -4, 0, 3, 14])
    with mpmath.workdps(100):
        positive = mpmath.ncdf(mean)
        excess = mpmath.npdf(mean) / positive + mean
        assert [law.mean, law.scv] == pytest.approx([excess, (1 + mean * excess) / excess**2 - 1], rel=1e-13)
        above = [mpmath.ncdf(mpmath.mpf(mean) - time) / positive for time in law.time_at(scores)]
        tails = [float(min(each, 1 - each)) for each in above]
    assert tails == pytest.approx(stats.norm.sf(np.abs(scores)), rel=1e-12, abs=0)


@every_time
def test_moments(written):
    law = built(written)
    assert against_survival(law, lambda t: 1) == pytest.approx(law.mean, rel=1e-10)
    assert against_survival(law, lambda t: 2 * t) == pytest.approx(law.mean**2 * (1 + law.scv), rel=1e-10)


@every_time
def test_bounds_on_the_tails(written):
    law = built(written)
    for time in law.mean * np.array([0, 0.01, 0.5, 1, 3]):
        assert 1 - survival(law, time) - 1e-12 <= law.chance_within(time) <= 1
    times = law.mean * np.array([1, 2, 4, 5, 10])
    truth = np.array([survival(law, time) for time in times])
    assert (law.chance_beyond(times) >= truth * (1 - 1e-4)).all()
    if law.ages:
        assert not law.is_heavy_tailed
        assert truth[1] <= truth[0] ** 2 * (1 + 1e-12)


@every_density
def test_quantiles_and_density(written):
    law = built(written)
    below = np.array([1e-6, 0.01, 0.3, 0.5, 0.8, 1 - 1e-6])
    times = law.quantile(below, 1 - below)
    assert law.cdf(times) == pytest.approx(below, rel=1e-8)
    assert law.survival(times) == pytest.approx(1 - below, rel=1e-8)
    scores = np.arange(-4.0, 5.0)
    assert law.score_at(law.time_at(scores)) == pytest.approx(scores, abs=1e-8)
    assert law.cdf(np.array([0, law.support[0]])).tolist() == [0, 0]
    assert law.survival(np.array([law.support[1], math.inf])).tolist() == [0, 0]
    inner = times[1:-1]
    step = 1e-5 * inner * math.sqrt(law.scv)
    slopes = (law.cdf(inner + step) - law.cdf(inner - step)) / (2 * step)
    assert np.ptp(np.log(slopes) - law.log_density(inner)) < 1e-4


@every_density
def test_transform(written):
    """E[exp(-s X)] = 1 - s times the transform of the survival function. A kink left unlisted fails here."""
    law = built(written)
    s = complex(1, 3) / law.mean
    spending = complex(
        against_survival(law, lambda t: np.exp(-s * t).real, 40 * law.mean),
        against_survival(law, lambda t: np.exp(-s * t).imag, 40 * law.mean),
    )
    weights = DiscountedTime(law, s.real, rate=0.0).weights(np.array([s.imag]))
    assert [each.sum() for each in weights] == pytest.approx([1 - s * spending, spending], abs=1e-10)


@every_time
def test_sampler(written):
    law, draws = built(written), 2000
    stream, numbers = sampling.stream(1).data, np.array(sampling.encoded(law), float).data
    sample = np.array([sampling.draw_time(stream, numbers) for _ in range(draws)])
    for time in law.mean * (1 + math.sqrt(law.scv) * np.linspace(-0.7, 2, 10)):
        if time > 0:
            # The Dvoretzky-Kiefer-Wolfowitz bound for a chance of 1e-4.
            assert abs((sample > time).mean() - survival(law, time)) < math.sqrt(math.log(2e4) / (2 * draws))


@pytest.mark.parametrize("written", [each for each in WRITTEN if built(each).tail_index == math.inf])
def test_the_queue_of_pollaczek_and_khinchine(written):
    law, load = built(written), 0.3
    spec = f"""state n: 0..inf
    event arrive rate {load / law.mean!r} -> n += 1
    event serve when n > 0 after {written} -> n -= 1
    measure L = mean(n)"""
    truth = load + load**2 * (1 + law.scv) / (2 * (1 - load))
    assert_right(solve(spec, method="exact")["L"], truth, relative=1e-7, known_to=1e-13)


@every_time
def test_one_life_at_a_time(written):
    law = built(written)
    time = 1.004 * law.mean if law.scv < 0.01 else 0.9 * law.mean
    spec = f"""state alive: bool = true
    event die when alive after {written} -> alive = false
    measure S = prob(alive, at = {time!r})"""
    measure = solve(spec, method="exact")["S"]
    assert measure.problem is None
    assert abs(measure.value - survival(law, time)) <= measure.error + 1e-12 < 1e-6


def test_the_simulator_reaches_every_sampler():
    """The lives come one after another, each in a state of its own."""
    chosen = list({row.sampler: f"{name}({row.examples[-1]})" for name, row in TIMES.items()}.values())
    lines = [f"state s: 0..{len(chosen)}"]
    for i, written in enumerate(chosen):
        lines.append(f"event end{i} when s == {i} after {written} -> s = {(i + 1) % len(chosen)}")
        lines.append(f"measure share{i} = prob(s == {i})")
    measures = solve("\n".join(lines), method="simulate", seed=1, tolerance=0.05)
    means = [built(written).mean for written in chosen]
    for i, mean in enumerate(means):
        assert_covers(measures[f"share{i}"], mean / sum(means))
