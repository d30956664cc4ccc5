"""General clocks that start apart, in the models for which theory has an answer."""

import math

import numpy as np
from flint import arb
from scipy import special

from ..case import Case, Unsuitable, give_or_take, log_uniform, rounded, time_unit
from ..reference.laws import Law
from .clocks import wide_law

USEFUL_ERROR = 2e-3
TERMS = np.arange(1, 20_001)
ACCURACY = 1e-11
"""Of a series of SciPy's incomplete gamma and beta functions, in whose terms a few digits cancel."""


def apart(rng):
    return rng.choice([_single_server, _single_server, _fixed_servers, _loss, _repairman, _independent])(rng)


def _law(rng, mean):
    return Law("constant", (rounded(mean),)) if rng.random() < 0.25 else wide_law(rng, mean)


def _series(terms):
    """The sum of the terms over their indices, as in the identity of Spitzer (1956)."""
    total = math.fsum(terms / TERMS)
    if not abs(terms[-1]) < 1e-16 * total:
        raise Unsuitable
    return give_or_take(arb(total), ACCURACY * total)


def _excess(service, gap):
    """For each n, the chance that n services outlast n gaps, and the mean of the excess where they do."""
    work, span = TERMS * float(service.moment(1)), TERMS * float(gap.moment(1))
    if gap.name == "constant":
        a, scale = map(float, service.shape_and_scale())
        chance, biased = (special.gammaincc(TERMS * a + k, span / scale) for k in (0, 1))
        return chance, work * biased - span * chance
    b, other = map(float, gap.shape_and_scale())
    if service.name == "constant":
        chance, biased = (special.gammainc(TERMS * b + k, work / other) for k in (0, 1))
        return chance, work * chance - span * biased
    a, scale = map(float, service.shape_and_scale())

    def outlasts(more_work, more_span):
        return special.betainc(TERMS * b + more_span, TERMS * a + more_work, scale / (scale + other))

    return outlasts(0, 0), work * outlasts(1, 0) - span * outlasts(0, 1)


def _single_server(rng):
    """G/G/1 with gamma or constant times."""
    unit, load = time_unit(rng), rounded(rng.uniform(0.2, 0.92))
    shapes = rng.sample([0, 0.07, 0.3, 0.4, 0.7, 1.5, 2.5], 2)
    gap, service = (
        Law("gamma", (mean, scv)) if scv else Law("constant", (mean,))
        for mean, scv in zip([unit, rounded(unit * load)], shapes, strict=True)
    )
    case = Case(
        f"""
        state n: 0..inf
        event arrive after {gap} -> n += 1
        event serve when n > 0 after {service} -> n -= 1
        """,
        useful_error=USEFUL_ERROR,
    )
    chances, excesses = map(_series, _excess(service, gap))
    case.ask("mean(n)", (excesses + service.moment(1)) / unit)
    case.ask("mean(max(n - 1, 0))", excesses / unit)
    case.ask("prob(n > 0, seen_by = arrive)", -(-chances).expm1())
    case.ask("prob(n > 0)", service.moment(1) / unit)
    return case


def _fixed_servers(rng):
    """M/D/c, whose queue at intervals of one service is a random walk that is held at 0."""
    servers, length = rng.randint(2, 4), time_unit(rng)
    rate = rounded(servers * rng.uniform(0.2, 0.9) / length)
    case = Case(
        f"""
        state n: 0..inf
        event arrive rate {rate} -> n += 1
        event serve after constant({length}) copies min(n, {servers}) -> n -= 1
        """,
        useful_error=USEFUL_ERROR,
    )
    offered, room = TERMS * rate * length, TERMS * servers
    reached, passed = special.gammainc(room, offered), special.gammainc(room + 1, offered)
    case.ask(f"mean(max(n - {servers}, 0))", _series(offered * reached - room * passed))
    case.ask(f"prob(n >= {servers})", -(-_series(reached)).expm1())
    return case


def _ask_product_form(case, weights):
    total = sum(weights)
    case.ask("prob(n == 0)", weights[0] / total)
    case.ask(f"prob(n == {len(weights) - 1})", weights[-1] / total)
    case.ask("mean(n)", sum(n * weight for n, weight in enumerate(weights)) / total)
    return case


def _loss(rng):
    """Erlang's and Engset's loss systems depend on the mean of the holding time alone."""
    servers, law = rng.randint(2, 3), _law(rng, time_unit(rng))
    rate, sources = rounded(log_uniform(rng, 0.01, 5) / float(law.moment(1))), rng.choice([0, 5])
    declarations = f"""
        state n: 0..{servers}
        event arrive when n < {servers} rate {rate}{f" * ({sources} - n)" * bool(sources)} -> n += 1
        event leave after {law} copies n -> n -= 1
        """
    ways = [arb.bin_uiui(sources, n) if sources else 1 / arb.fac_ui(n) for n in range(servers + 1)]
    weights = [way * (rate * law.moment(1)) ** n for n, way in enumerate(ways)]
    return _ask_product_form(Case(declarations, useful_error=USEFUL_ERROR), weights)


def _repairman(rng):
    """With one exponential repair at a time, only the mean of the machines' lives matters."""
    machines, law = rng.randint(2, 3), _law(rng, time_unit(rng))
    rate = rounded(log_uniform(rng, 0.3, 100) / float(law.moment(1)))
    declarations = f"""
        state n: 0..{machines} = {machines - 1}
        event fail after {law} copies n -> n -= 1
        event mend when n < {machines} rate {rate} -> n += 1
        """
    weights = [(rate * law.moment(1)) ** n / arb.fac_ui(n) for n in range(machines + 1)]
    return _ask_product_form(Case(declarations, useful_error=USEFUL_ERROR), weights)


def _independent(rng):
    """Two alternating renewal processes."""
    unit, lines, downs, cycles = time_unit(rng), [], [], []
    for k in (1, 2):
        life = wide_law(rng, unit * log_uniform(rng, 0.3, 3))
        repair = _law(rng, unit * log_uniform(rng, 1e-3, 1))
        lines += [
            f"state down{k}: bool",
            f"event fail{k} when not down{k} after {life} -> down{k} = true",
            f"event mend{k} when down{k} after {repair} -> down{k} = false",
        ]
        cycles.append(life.moment(1) + repair.moment(1))
        downs.append(repair.moment(1) / cycles[-1])
    case = Case("\n".join(lines), useful_error=USEFUL_ERROR)
    case.ask("prob(down1 and down2)", downs[0] * downs[1])
    case.ask("prob(down2, seen_by = fail1)", downs[1])
    case.ask("freq(fail2)", 1 / cycles[1])
    return case
