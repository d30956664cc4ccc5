"""Random specs with queues, under every kind of time: Little's law, and exact against simulated tails.

    PYTHONPATH=tests python tests/acceptance/test_random_queues.py FIRST_SEED COUNT

tries more seeds, and prints a tally.
"""

import random
import sys
from collections import Counter

import pytest
from random_models.families.lines import declarations, draw_events, draw_span
from random_models.limits import OutOfTime, cpu_limit

import sojourn

LITTLE = 1e-9
SECONDS = 5
TIMES = [
    "erlang(2, 0.3)",
    "hyperexponential([0.3, 0.7], [1.5, 8])",
    "constant(0.3)",
    "uniform(0.1, 0.5)",
    "gamma(0.3, 1.5)",
]


def random_spec(rng):
    tops = rng.choice([3, 6, "inf"]), rng.choice([1, 3])
    events = draw_events(rng, *tops)
    timings = {}
    if rng.random() < 0.7:
        timings["serve"] = f"after {rng.choice(TIMES)}"
    if rng.random() < 0.3:
        timings["arrive"] = "after erlang(3, 1.5)"
    if rng.random() < 0.3:
        leave = next(event for event in events if event.name == "leave")
        leave.takes = {"b": ("1", "min(b, 2)")}
        timings["leave"] = f"after {rng.choice(TIMES[:2])} copies min(b, 2)"
    return events, declarations(events, *tops, timings)


def rate_of_joining(events, count):
    """For each event: how often it fires, and how many jobs a firing brings on average."""
    for event in events:
        new = " + ".join(f"({event.updates.get(name, name)})" for name in count.split(" + "))
        yield f"freq({event.name})", f"mean(max(0, {new} - ({count})), seen_by = {event.name})"


def littles_law(seed):
    """L / (lambda W) - 1 for a random queue, or None if it has no jobs or no exact answer."""
    rng = random.Random(f"little {seed}")
    events, spec = random_spec(rng)
    queues, count = rng.choice([("qa", "a"), ("[qa, qb]", "a + b")])
    pairs = list(rate_of_joining(events, count))
    measures = [f"mean({count})", f"mean(stay({queues}))", *(text for pair in pairs for text in pair)]
    lines = [f"measure m{k} = {text}" for k, text in enumerate(measures)]
    result = sojourn.loads("\n".join([spec, *lines])).solve(method="exact", tolerance=1e-11)
    held, stay, *others = [each.value for each in result.measures.values()]
    if not held or stay is None:
        return None
    joining = sum(rate * size for rate, size in zip(others[::2], others[1::2], strict=True) if rate)
    return held / (joining * stay) - 1


def tails(seed):
    """The gap between an exact tail and a simulated one, in half-widths; None if either is lacking."""
    rng = random.Random(f"tails {seed}")
    events, spec = random_spec(rng)
    time = rng.choice([0.1, 0.3, 0.45, 1])
    model = sojourn.loads(f"{spec}\nmeasure late = prob({draw_span(rng, events)} > {time})")
    exact = model.solve(method="exact")["late"]
    if exact.value is None:
        return None
    simulated = model.simulate(tolerance=0.02, jobs=1, seed=seed, max_events=3_000_000)["late"]
    if simulated.value is None:
        return None
    return (simulated.value - exact.value) / (simulated.error + exact.error + 1e-15)


@pytest.mark.parametrize("seed", range(1, 8))
def test_littles_law(seed):
    assert abs(littles_law(seed)) <= LITTLE


@pytest.mark.parametrize("seed", [1, 2, 4, 5])
def test_exact_and_simulated_tails_agree(seed):
    assert abs(tails(seed)) <= 2


def verdict_of(check, seed, bounds):
    try:
        with cpu_limit(SECONDS):
            gap = check(seed)
    except OutOfTime:
        return f"not solved in {SECONDS} s"
    if gap is None:
        return "with no answer"
    for bound in bounds:
        if abs(gap) <= bound:
            return f"within {bound}"
    print(check.__name__, "seed", seed, gap, flush=True)
    return "FAILED"


def main(first, count):
    tally = Counter()
    for seed in range(first, first + count):
        for check, bounds in ((littles_law, [LITTLE]), (tails, [1, 2])):
            tally[check.__name__, verdict_of(check, seed, bounds)] += 1
    for (name, verdict), number in sorted(tally.items()):
        print(f"{name}: {number} {verdict}")


if __name__ == "__main__":
    main(int(sys.argv[1]), int(sys.argv[2]))
