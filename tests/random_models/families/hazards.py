"""Rates that read `time` in models with closed forms: lifetimes, infinite servers, and branching."""

import math

from flint import arb

from ..case import INFINITE, Case, horizon, log_uniform, rounded, time_unit
from ..reference.integrals import Rule

LAST_HAZARD = 200
"""An integral of the chance of survival ends where the hazard has added up to this."""


def _hazard(rng):
    """A hazard in terms of `age`, its integral from 0, its kinks, and its integral over all time."""
    a, k = log_uniform(rng, *rng.choice([(1e-9, 1), (0.1, 10)])), rng.choice([0.3, 0.5, 0.8, 1.5, 2.5, 6])
    choices = [
        (f"{a} * {k} * age ^ ({k} - 1)", lambda x: a * x**k, [], INFINITE),
        (f"{a} * (0.5 / sqrt(age) + 2 * age)", lambda x: a * (x.sqrt() + x * x), [], INFINITE),
        (f"{a} * exp(age)", lambda x: a * x.expm1(), [], INFINITE),
        (f"{a} * exp(-age)", lambda x: -a * (-x).expm1(), [], arb(a)),
        (f"{a} / (1 + age) ^ 2", lambda x: a * x / (1 + x), [], arb(a)),
        (f"{a} * max(0, 1 - age)", lambda x: a * x.min(1) * (1 - x.min(1) / 2), [1], arb(a) / 2),
        (f"if age < 2 then 0 else {a} * (age - 2)", lambda x: a * _square((x - 2).max(0)) / 2, [2], INFINITE),
        (f"if age > 1 then {a} / sqrt(age - 1) else 0", lambda x: 2 * a * _root(x - 1), [1], INFINITE),
        ("6 / (1 + age)", lambda x: 6 * x.log1p(), [], INFINITE),
    ]
    return rng.choice(choices)


def _square(x):
    return x * x


def _root(x):
    return x.sqrt() if x > 0 else arb(0)


def lifetime(rng):
    """Hazards that start infinite, that grow, and that die away so that some lives never end."""
    unit = 2.0 ** round(math.log2(time_unit(rng)))
    hazard, summed, kinks, in_all = _hazard(rng)
    case = Case(
        f"""
        state up: bool = true
        let age = time / {unit}
        event fail when up rate ({hazard}) / {unit} -> up = false
        """
    )
    cuts = [0, *kinks, 2.0**-20]
    while summed(arb(cuts[-1])) < LAST_HAZARD and cuts[-1] < 1e30:
        cuts.append(cuts[-1] * 2)
    age = rounded(min(cuts[-1], 1e4) * log_uniform(rng, 1e-4, 1), 6)

    def alive(x):
        return (-summed(x)).exp()

    case.ask(f"survive(not up, by = {age * unit})", alive(arb(age)))
    case.ask(f"count(fail, by = {age * unit})", -(-summed(arb(age))).expm1())
    case.ask(
        f"total(up, by = {age * unit})", unit * Rule([age, *(x for x in cuts if x < age)]).integral(alive)
    )
    case.ask("reach(not up)", 1 if in_all == INFINITE else -(-in_all).expm1())
    if in_all != INFINITE:
        case.ask("time_to(not up)", INFINITE)
        return case
    rule = Rule(cuts)
    mean = rule.integral(alive)
    case.ask("time_to(not up)", unit * mean)
    case.ask("var(passage(not up))", unit**2 * (rule.integral(lambda x: 2 * x * alive(x)) - mean * mean))
    return case


def _poisson_tail(mean, level):
    """P(N >= level)."""
    return mean.gamma_lower(level, regularized=True)


def infinite_servers(rng):
    """M(t)/M/inf from empty has a Poisson law, whose mean solves m' = arrivals - mu m."""
    period = rng.choice([24, 1, 0.1, rounded(7 * time_unit(rng))])
    mu = rounded(log_uniform(rng, 0.05, 300) / period)
    rate, swing = rounded(mu * log_uniform(rng, 1e-3, 60)), rng.choice([0.1, 0.5, 1])
    declared = rng.random() < 0.7
    case = Case(
        f"""
        {f"period {period}" * declared}
        state n: 0..inf
        event arrive rate {rate} * (1 + {swing} * sin(2 * pi * time / {period})) -> n += 1
        event leave rate {mu} * n -> n -= 1
        queue line: n, leave takes 1..n
        """
    )
    omega, mu, rate = 2 * arb.pi() / period, arb(mu), arb(rate)

    def cyclic(t):
        wave = (mu * (omega * t).sin() - omega * (omega * t).cos()) / (mu * mu + omega * omega)
        return rate * (1 / mu + swing * wave)

    def arrivals(t):
        return 1 + swing * (omega * t).sin()

    time = horizon(rng, period, most=1e4)
    # A double holds a late time's phase only so well.
    phase = arb(time, time * 4e-16)
    mean = cyclic(phase) - cyclic(0) * (-mu * time).exp()
    level = 1 + int(float(mean) + rng.uniform(0, 9) * (1 + math.sqrt(mean)))
    case.ask(f"{rng.choice(['mean', 'var'])}(n, at = {time})", mean)
    case.ask(f"prob(n >= {level}, at = {time})", _poisson_tail(mean, level))
    case.ask(f"count(leave, by = {time})", rate * (time + swing * (1 - (omega * time).cos()) / omega) - mean)
    if declared:
        rule = Rule([period * k / 8 for k in range(9)])
        tails = [_poisson_tail(cyclic(t), level) for t in rule.points]
        seen = (tail * arrivals(t) for t, tail in zip(rule.points, tails, strict=True))
        case.ask(f"prob(n >= {level})", rule.sum(tails) / period)
        case.ask(f"prob(n >= {level}, seen_by = arrive)", rule.sum(seen) / period)
        case.ask("var(n)", rate / mu + _square(rate * swing) / (2 * (mu * mu + omega * omega)))
    if declared and rng.random() < 0.1:
        case.ask(f"prob(stay(line) > {rounded(3 / float(mu))})", (-mu * rounded(3 / float(mu))).exp())
    return case


def branching(rng):
    """Linear births and deaths, of which one ancestor leaves a geometric number or none (Kendall, 1948)."""
    birth, death, ancestors = log_uniform(rng, 0.1, 2), log_uniform(rng, 0.3, 3), rng.randint(1, 4)
    shapes = [("exp(-time)", lambda t: -(-t).expm1()), ("1 + cos(3 * time)", lambda t: t + (3 * t).sin() / 3)]
    shapes += [("2 / (1 + time)", lambda t: 2 * t.log1p())]
    (births, born), (deaths, died) = rng.choice(shapes), rng.choice([*shapes, ("time", lambda t: t * t / 2)])
    case = Case(
        f"""
        state n: 0..inf = {ancestors}
        event split rate {birth} * n * ({births}) -> n += 1
        event die rate {death} * n * ({deaths}) -> n -= 1
        """
    )

    def mean(t):
        return (birth * born(t) - death * died(t)).exp()

    time = log_uniform(rng, 0.1, 12)
    while max(float(mean(arb(time * k / 8))) for k in range(9)) > 10:
        time = rounded(time / 2)
    rule, step = Rule([time * k / 8 for k in range(8)] + [time]), arb(2) ** -100
    spread = rule.integral(lambda t: birth * (born(t + step) - born(t)) / step / mean(t))
    grown = mean(arb(time))
    left = 1 / (1 / grown + spread)
    case.ask(f"mean(n, at = {time})", ancestors * grown)
    case.ask(f"var(n, at = {time})", ancestors * grown * (1 + 2 * spread * grown - grown))
    case.ask(f"survive(n == 0, by = {time})", 1 - (1 - left) ** ancestors)
    case.ask(f"total(n, by = {time})", ancestors * rule.integral(mean))
    return case
