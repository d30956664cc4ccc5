"""Random models in discrete time, against an interpreter."""

import functools
from collections import Counter

import numpy as np
import pytest
from slot_interpreter import SlotModel, spread
from support import solve

SLOTS = 6


def up_to_a_time(model, slot):
    """Measures and their exact values."""

    def onward(state):
        return [(path.state, chance) for path, chance in slot(state).items()]

    now = alive = {model.start(): 1}
    total = count = waited = 0
    for k in range(SLOTS):
        total += sum(p * (state.n - state.m) for state, p in now.items())
        count += sum(
            p * sum(each[0] == 1 for each in path.firings)
            for path, p in spread(now, lambda s: slot(s).items()).items()
        )
        waited += sum(alive.values())
        now = spread(now, onward)
        alive = {state: p for state, p in spread(alive, onward).items() if state.n < 3}
        if k == 1:
            later = now
        elif k > 1:
            later = spread({state: p for state, p in later.items() if state.m != 1}, onward)
    return {
        f"mean(n + on, at = {SLOTS})": sum(p * (state.n + state.on) for state, p in now.items()),
        f"total(n - m, by = {SLOTS})": total,
        f"count(e1, by = {SLOTS})": count,
        f"survive(n == 3, by = {SLOTS})": sum(alive.values()),
        f"total(1, by = {SLOTS}, until = n == 3)": waited,
        f"mean(min(passage(n == 3), {SLOTS}))": waited,
        f"survive(m == 1, from = 2, by = {SLOTS})": sum(p for state, p in later.items() if state.m != 1),
    }


def limit(model, slot):
    """The long-run share of each state. Half a chance of staying leaves it as it is, and ends any period."""
    states = [model.start()]
    for state in states:
        states += {path.state for path in slot(state)} - set(states)
    matrix = np.eye(len(states))
    for i, state in enumerate(states):
        for path, chance in slot(state).items():
            matrix[i, states.index(path.state)] += chance
    for _ in range(40):
        matrix = matrix @ matrix
        matrix /= matrix.sum(axis=1, keepdims=True)
    return {state: share for state, share in zip(states, matrix[0], strict=True) if share}


def places_after(places, firings):
    """Of jobs in a queue, where 0 is for one that has left; and those of the jobs that join."""
    joined = []
    for _, before, after in firings:
        places, joined = (
            [max(0, each - max(0, before - after)) for each in line] for line in (places, joined)
        )
        joined += range(before + 1, after + 1)
    return places, joined


def in_the_long_run(model, slot):
    shares = limit(model, slot)
    paths = spread(shares, lambda state: slot(state).items())
    seen = [(p, before) for path, p in paths.items() for event, before, _ in path.firings if event == 0]
    truths = {
        "mean(n * m)": sum(p * s.n * s.m for s, p in shares.items()),
        "freq(e0)": sum(p for p, _ in seen),
    }
    if seen:
        truths["mean(n, seen_by = e0)"] = sum(p * n for p, n in seen) / truths["freq(e0)"]

    def job_moves(job):
        return [
            ((path.state, *places_after([job[1]], path.firings)[0]), p) for path, p in slot(job[0]).items()
        ]

    def spell_moves(spell):
        return [((path.state, path.state.on), p) for path, p in slot(spell[0]).items()]

    jobs = spread(
        paths, lambda path: [((path.state, place), 1) for place in places_after([], path.firings)[1]]
    )
    begun = spread({(state, 0): p for state, p in shares.items() if not state.on}, spell_moves)
    spells = Counter({spell: p for spell, p in begun.items() if spell[1]})
    for duration, born, moves in (("stay(q)", jobs, job_moves), ("spell(on)", spells, spell_moves)):
        if born:
            truths |= law_of(duration, born, moves)
    return truths


def law_of(duration, born, moves):
    """Each item is a state, and something that is 0 once the duration is over."""
    going = {item: p / born.total() for item, p in born.items()}
    atoms = []
    while sum(going.values()) > 1e-17 and len(atoms) < 300:
        atoms.append(sum(p for item, p in going.items() if not item[1]))
        going = spread({item: p for item, p in going.items() if item[1]}, moves)
    truths = {f"prob({duration} == 2)": sum(atoms[2:3]), f"prob({duration} < 3.5)": sum(atoms[:4])}
    if len(atoms) < 300:
        truths[f"mean({duration}^3)"] = sum(p * k**3 for k, p in enumerate(atoms))
        truths[f"mean(max({duration} - 1.5, 0)^2)"] = sum(
            p * max(k - 1.5, 0) ** 2 for k, p in enumerate(atoms)
        )
        truths[f"mean(sqrt({duration}))"] = sum(p * k**0.5 for k, p in enumerate(atoms))
    return truths


def compared(seed, **options):
    """Each measure's text, with its result and its true value."""
    model = SlotModel(seed)
    slot = functools.cache(model.slot)
    truths = up_to_a_time(model, slot)
    if not model.ages:
        truths |= in_the_long_run(model, functools.cache(lambda s: {k: float(p) for k, p in slot(s).items()}))
    result = solve(model.text({f"m{i}": text for i, text in enumerate(truths)}), **options)
    return zip(truths, result.measures.values(), map(float, truths.values()), strict=True)


@pytest.mark.parametrize("seed", [1, 2, 3, 27])
def test_exact_answers_are_those_of_the_interpreter(seed):
    for text, measure, truth in compared(seed, method="exact"):
        assert measure.value == pytest.approx(truth, rel=1e-9, abs=1e-12), text
        assert abs(measure.value - truth) <= measure.error + 1e-12 * max(1, abs(truth)), text
