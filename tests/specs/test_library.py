"""Each textbook spec against a closed form or an independent answer."""

import itertools
import math

import mpmath
import numpy as np
import pytest
import scipy.integrate
from support import assert_covers, assert_right, birth_death, gain_exactly, stationary_exactly

import sojourn
from sojourn.specs import bundled


def erlang_c(p):
    load = p["lambda"] / p["mu"]
    last = load ** p["c"] / math.factorial(p["c"]) * p["c"] / (p["c"] - load)
    delayed = last / (last + sum(load**k / math.factorial(k) for k in range(p["c"])))
    decay = p["c"] * p["mu"] - p["lambda"]
    return {
        "delayed": delayed,
        "wait": delayed / decay,
        "service_level": 1 - delayed * math.exp(-decay * p["target"]),
        "percentile": math.log(delayed / 0.05) / decay,
    }


def erlang_a(p):
    chances = birth_death(
        lambda n: p["lambda"], lambda n: min(n, p["c"]) * p["mu"] + max(0, n - p["c"]) * p["theta"], 300
    )
    lost = sum(x * max(0, n - p["c"]) for n, x in enumerate(chances)) * p["theta"] / p["lambda"]

    def answered_at(t):
        """The density of the offered wait (Baccelli and Hebuterne), times the chance of holding on."""
        exponent = p["lambda"] * -mpmath.expm1(-p["theta"] * t) / p["theta"] - p["c"] * p["mu"] * t
        return p["lambda"] * chances[p["c"] - 1] * mpmath.exp(exponent - p["theta"] * t)

    return {
        "lost": lost,
        "service_level": sum(chances[: p["c"]]) + mpmath.quad(answered_at, [0, p["target"]]),
        "speed": mpmath.quad(lambda t: t * answered_at(t), [0, 1, 4, 30]) / (1 - lost),
    }


def processor_sharing(p):
    """Coffman, Muntz and Trotter's variance."""
    load, slack = p["lambda"] / p["mu"], p["mu"] - p["lambda"]
    return {"average": 1 / slack, "spread": (2 + load) / (2 - load) / slack**2}


def map_ph_1(p):
    """The long run of a dense generator, cut off far out, and Little's law."""
    shifts, arrivals, service = (np.array(p[name], float) for name in ("D0", "D1", "S"))
    shifts -= np.diag((shifts + arrivals).sum(axis=1))
    levels, same = 300, np.eye(2)
    busy = np.diag(np.arange(levels) > 0)
    rates = (
        np.kron(np.eye(levels), np.kron(shifts, same))
        + np.kron(busy, np.kron(same, service))
        + np.kron(np.eye(levels, k=1), np.kron(arrivals, same))
        + np.kron(np.eye(levels, k=-1), np.kron(same, np.outer(-service.sum(axis=1), p["start"])))
    )
    rates[:, 0] = 1
    chances = np.linalg.solve(rates.T, np.eye(4 * levels)[0]).reshape(levels, 2, 2).sum(axis=2)
    joining = chances @ arrivals.sum(axis=1)
    waiting = chances.sum(axis=1)[1:] @ np.arange(levels - 1)
    return {"wait": waiting / joining.sum(), "delayed": 1 - joining[0] / joining.sum()}


def mg1_vacations(p):
    load = p["lambda"] * p["service"]
    return {
        "wait": load * p["service"] * (1 + p["cs2"]) / (2 * (1 - load)) + p["vacation"] / 2,
        "absent": 1 - load,
    }


def working_vacations(p):
    """On vacation the queue is geometric with ratio r; at full speed it follows by crossing each level."""
    total = p["lambda"] + p["theta"] + p["mu_v"]
    r = (total - math.sqrt(total**2 - 4 * p["lambda"] * p["mu_v"])) / (2 * p["mu_v"])
    slow, fast = [r**n for n in range(400)], [0.0]
    for n in range(399):
        fast.append((p["lambda"] * (slow[n] + fast[n]) - p["mu_v"] * slow[n + 1]) / p["mu"])
    return {"L": np.dot(range(400), np.add(slow, fast)) / (sum(slow) + sum(fast))}


def f_policy(p):
    K, F = p["K"], p["F"]
    edges = (
        {(n, n + 1): p["lambda"] for n in range(K - 1)}
        | {(n, n - 1): p["mu"] for n in range(1, K)}
        | {(K - 1, -K): p["lambda"]}
    )
    edges |= {(-n, -(n - 1) if n - 1 > F else F): p["mu"] for n in range(F + 1, K + 1)}
    return {
        "blocked": sum(x for n, x in stationary_exactly(edges, [*range(K), *range(-K, -F)]).items() if n < 0)
    }


def retrial(p):
    load = p["lambda"] / p["mu"]
    return {"orbiting": load * (load + p["lambda"] / p["theta"]) / (1 - load), "utilisation": load}


def unreliable_server(p):
    repair, square = (
        (p["fastest"] + p["slowest"]) / 2,
        (p["fastest"] ** 2 + p["fastest"] * p["slowest"] + p["slowest"] ** 2) / 3,
    )
    stretch = 1 + p["alpha"] * repair
    load = p["lambda"] * p["service"] * stretch
    second = p["service"] ** 2 * (1 + p["cs2"]) * stretch**2 + p["alpha"] * p["service"] * square
    return {
        "L": load + p["lambda"] ** 2 * second / (2 * (1 - load)),
        "availability": 1 - p["lambda"] * p["service"] * p["alpha"] * repair,
    }


def imperfect_coverage(p):
    one = 2 * p["lambda"] / p["mu"]
    down = 2 * p["lambda"] * (1 - p["c"]) / p["beta"] + one * p["lambda"] / p["mu"]
    return {"unavailability": down / (1 + one + down)}


def switching_failure(p):
    S, q = p["S"], p["q"]
    edges = {
        (n, m): p["lambda"] * q ** (m - n - 1) * (1 - q if m <= S else 1)
        for n in range(S + 1)
        for m in range(n + 1, S + 2)
    }
    return {
        "MTTF": gain_exactly(
            edges | {(n, n - 1): p["mu"] for n in range(1, S + 1)}, range(S + 1), lambda _: 1
        )[0]
    }


def k_out_of_n(p):
    shares = [mu / (mu + rate) for mu, rate in zip(p["mu"], p["lambda"], strict=True)]
    working = (case for case in itertools.product((0, 1), repeat=len(shares)) if sum(case) >= p["k"])
    return {
        "availability": sum(
            math.prod(a if up else 1 - a for a, up in zip(shares, case, strict=True)) for case in working
        )
    }


def closed_network(p):
    """Mean value analysis."""
    demands, queues = np.array([1, *p["P"][0][1:]]) / p["mu"], np.zeros(3)
    for jobs in range(1, p["N"] + 1):
        throughput = jobs / (demands @ (1 + queues))
        queues = throughput * demands * (1 + queues)
    return {"throughput": throughput, "queue[2]": queues[1]}


def priorities(p):
    """Cobham's formula."""
    loads = [p["lambda1"] / p["mu1"], p["lambda2"] / p["mu2"]]
    residual = loads[0] / p["mu1"] + loads[1] / p["mu2"]
    return {"wait1": residual / (1 - loads[0]), "wait2": residual / ((1 - loads[0]) * (1 - sum(loads)))}


def repair_shop(p):
    top = p["M"] + p["S"]
    up = [
        p["M"] * p["lambda"] + (p["S"] - n) * p["alpha"] if n <= p["S"] else (top - n) * p["lambda"]
        for n in range(top)
    ]
    waiting = {((n, 0), (n + 1, int(n + 1 == p["N"]))): up[n] for n in range(p["N"])}
    edges = (
        waiting
        | {((n, 1), (n + 1, 1)): up[n] for n in range(1, top)}
        | {((n, 1), (n - 1, int(n > 1))): p["mu"] for n in range(1, top + 1)}
    )
    return {
        "failed": sum(n * x for (n, _), x in stationary_exactly(edges, sorted({a for a, _ in edges})).items())
    }


def call_centre_day(p):
    """The forward equations of the first 90 levels, by SciPy, for two days: one forgets the start."""
    n = np.arange(90)

    def change(t, y, agents):
        arrivals = p["lambda"] * (1 + p["swing"] * math.cos(2 * math.pi * (t - 14) / 24))
        waiting = np.maximum(n - agents, 0)
        chances = y[:-2]
        flow = arrivals * chances[:-1] - ((p["mu"] * (n - waiting) + p["theta"] * waiting) * chances)[1:]
        return np.concatenate(
            [-np.diff(flow, prepend=0, append=0), [arrivals * chances[agents:].sum(), waiting @ chances]]
        )

    shifts = [(0, 8, "night"), (8, 14, "day"), (14, 20, "day"), (20, 24, "night")]
    y, at_end = np.eye(92)[0], {}
    for begin, end, shift in shifts * 2:
        if begin == 0:
            y[-2:] = 0
        steps = scipy.integrate.solve_ivp(
            change, (begin, end), y, "DOP853", args=(p[shift],), rtol=1e-12, atol=1e-16
        )
        y = steps.y[:, -1]
        at_end[end] = y[p[shift] : -2].sum()
    delayed, waited = y[-2:] / (24 * p["lambda"])
    return {"delayed": delayed, "lost": p["theta"] * waited, "minutes": 60 * waited, "busy": at_end[14]}


def periodic_testing(p):
    """Matrix exponentials between the tests. A channel works, has failed or is in repair: 0, 1 or 2."""
    states = list(itertools.product(range(3), repeat=2))

    def moved(change):
        return np.array([[change(a) == b for b in states] for a in states], float)

    def step(k, old, new):
        return moved(lambda s: tuple(new if i in k and x == old else x for i, x in enumerate(s)))

    moves = p["beta"] * p["lambda"] * step([0, 1], 0, 1)
    for k in range(2):
        moves += (1 - p["beta"]) * p["lambda"] * step([k], 0, 1) + p["mu"] * step([k], 2, 0)
    unprotected = np.array([all(s) for s in states], float)
    with_integral = np.zeros((10, 10))
    with_integral[:9, :9] = moves - np.diag(moves.sum(axis=1))
    with_integral[:9, 9] = unprotected
    with mpmath.workdps(30):
        half = np.array(mpmath.expm(mpmath.matrix(with_integral) * p["interval"] / 2).tolist(), float)
    chances, exposed = np.eye(9)[0], []
    for _ in range(4):
        hours = 0
        for tested in (1, 0):
            *chances, gained = chances @ half[:9]
            chances = chances @ step([tested], 1, 2)
            hours += gained
        exposed.append(chances @ unprotected)
    return {"PFD": hours / p["interval"], "exposed": exposed[0]}


def age_replacement(p):
    """The renewal-reward theorem."""
    survives = mpmath.exp(-((p["T"] / p["scale"]) ** p["shape"]))
    cycle = mpmath.quad(lambda t: mpmath.exp(-((t / p["scale"]) ** p["shape"])), [0, p["T"]])
    cost = p["c_fail"] * (1 - survives) + p["c_plan"] * survives
    return {"cost": cost / cycle, "MTBF": cycle / (1 - survives)}


def standby_maintenance(p):
    """The chain of jobs at each change of units. With Y the job's time, the next change is by max(T, Y)."""
    age, shape, scale = p["T"], p["shape"], p["scale"]
    sigma = math.sqrt(math.log1p(p["scv"]))

    def failed(t):
        return -mpmath.expm1(-((t / scale) ** shape))

    def worked(t):
        return scale / shape * mpmath.gammainc(1 / mpmath.mpf(shape), 0, (t / scale) ** shape)

    def cycle(mean):
        """The chances of a failure, and of one during the job, and the mean times up and down."""
        mu = math.log(mean) - sigma**2 / 2
        knots = sorted([-9, -3, 0, 3, 6, 10, (math.log(age) - mu) / sigma])
        parts = (
            lambda y: failed(max(age, y)),
            failed,
            lambda y: worked(max(age, y)),
            lambda y: y - worked(y),
        )
        return [
            float(mpmath.quad(lambda z, f=f: mpmath.npdf(z) * f(mpmath.exp(mu + sigma * z)), knots))
            for f in parts
        ]

    fails, fatal, up, down = np.array([cycle(p["repairs"]), cycle(p["overhauls"])]).T
    share = np.array([fails[1], 1 - fails[0]])
    leaving = np.array([[1 - fails[0] + fatal[0], fails[0] - 1], [fatal[1] - fails[1], fails[1]]])
    onward = np.linalg.solve(leaving, up)
    return {
        "down": share @ down / (share @ (up + down)),
        "MTSF": worked(age) + failed(age) * onward[0] + (1 - failed(age)) * onward[1],
    }


def geo_g_1(p):
    """The Pollaczek-Khinchine formula in slots; the wait is a geometric sum of ladder heights."""
    service = np.bincount(np.array(p["slots"], int), p["chances"])
    k = np.arange(len(service))
    load = p["lambda"] * service @ k
    packets = load + p["lambda"] ** 2 * (service @ (k * (k - 1))) / (2 * (1 - load))
    ladder = p["lambda"] / (1 - p["lambda"]) * (1 - np.cumsum(service)) * (k > 0)
    wait = [(1 - load) / (1 - p["lambda"])]
    for slot in range(1, p["deadline"]):
        wait.append(sum(ladder[j] * wait[slot - j] for j in k[1 : slot + 1]))
    late = 1 - np.convolve(wait, service)[: p["deadline"] + 1].sum()
    return {"packets": packets, "delay": packets / p["lambda"], "late": late}


def test_fixed_patience():
    """At a load of 1 the offered wait is uniform up to the patience, and exponential beyond it."""
    result = sojourn.load("fixed_patience").solve(tolerance=0.02)
    for measure, truth in {"lost": 2 / 25, "prompt": 3 / 25, "wait": 60 / 25}.items():
        assert_covers(result[measure], truth)


LIBRARY = [name for name, path in bundled().items() if path.parent.name == "library"]
ROUGH = {"map_ph_1", "call_centre_day", "periodic_testing", "standby_maintenance"}
"""Those whose independent answers lose some digits."""


@pytest.mark.parametrize("name", [name for name in LIBRARY if name != "fixed_patience"])
def test_library_spec(name):
    result = sojourn.load(name).solve()
    for measure, truth in globals()[name](result.parameters).items():
        assert result[measure].method == "exact"
        assert_right(result[measure], truth, known_to=1e-11 if name in ROUGH else 1e-13)


@pytest.mark.parametrize("name", bundled())
def test_new_starts_from_any_spec_and_checks_clean(cli, name):
    assert cli("new", "mine.sj", "--from", name).status == 0
    ran = cli("check", "mine.sj")
    assert (ran.status, ran.err) == (0, "")
    assert cli("new", "mine.sj").status == 2
