"""Random models that switch at whole times, against a plain reading of the rules, one state at a time."""

import math
import random
import re
from collections import Counter

import numpy as np
import pytest
from scipy.linalg import expm
from test_varying_process import bound, followed

from sojourn.compiler.codegen.faults import in_state
from sojourn.grammar.base.diagnostics import SpecError

STATES = [(n, m) for n in range(4) for m in range(2)]
CONDITIONS = [
    "time > 1", "time >= 2", "time == 2", "time < 2", "time % 2 == 0", "time > n", "time == n", "time != 1",
    "floor(time) % 2 == m", "time <= 1", "m == 1", "n > 1",
]  # fmt: skip
RATES = ["1", "n", "floor(time)", "1 + m * ceil(time)", "max(0, n - floor(time))", "2 - floor(time) * m"]


def random_spec(pick):
    def guard():
        return f"({pick(CONDITIONS)} {pick(['and', 'or', 'or'])} {pick(CONDITIONS)})"

    return f"""{pick(["", "period 3"])}
        state n: 0..3
        state m: 0..1
        event up when {pick(["n < 3", "n < 3", "n <= time"])} and {guard()} rate {pick(RATES)} -> n += 1
        event down when n > 0 and {guard()} rate {pick(RATES)} -> n -= 1, m = 0
        event mark when m == 0 and n > 0 and {guard()} instant
            -> m = 1 chance 1 / (2 + floor(time))
            -> n -= 1 otherwise
        event clear when m == 1 and n > 1 and {guard()} instant -> n -= 2, m = 0"""


class Fault(Exception):
    pass


def steps(instance, state, time, instant):
    """Each event that fires, with where it leads and its rate or chance."""
    value = in_state(instance.constants, state, time)
    events = [each for each in instance.flat.events if (each.rate is None) == instant and value(each.guard)]
    for event in events[:1] if instant else events:
        rate = 1 if instant else value(event.rate)
        for outcome in event.outcomes if rate else ():
            after = dict(enumerate(state)) | {each.variable: value(each.value) for each in outcome.updates}
            if rate < 0 or tuple(after.values()) not in STATES:
                raise Fault
            yield event.name, tuple(after.values()), rate * value(outcome.chance)


def settled(instance, state, time):
    """The chances of the settled states, and under "marks" the expected firings of that event."""
    found = Counter()
    for name, after, chance in steps(instance, state, time, instant=True):
        found["marks"] += chance * (name == "mark")
        found.update({key: chance * each for key, each in settled(instance, after, time).items()})
    return found or Counter({state: 1.0})


def plainly(instance, horizon):
    """The mean of n at the horizon and the firings of `mark`, or the time of the first fault."""
    keys = [*STATES, "marks"]
    masses = Counter({STATES[0]: 1.0})
    for whole in range(horizon + 1):
        now = whole % (instance.period or math.inf)
        try:
            for time in (now, now + 0.5):
                before, masses = masses, Counter(marks=masses.pop("marks", 0))
                for state, mass in before.items():
                    masses.update({key: mass * each for key, each in settled(instance, state, time).items()})
            if whole == horizon:
                break
            rates, met = np.zeros((len(keys), len(keys))), [key for key in masses if key != "marks"]
            for state in met:
                for _, after, rate in steps(instance, state, now + 0.5, instant=False):
                    rates[keys.index(state), keys.index(state)] -= rate
                    for key, each in settled(instance, after, now + 0.5).items():
                        rates[keys.index(state), keys.index(key)] += rate * each
                        met += [key] * (key not in met and key != "marks")
        except Fault:
            return whole
        later = np.array([masses[key] for key in keys]) @ expm(rates)
        masses = Counter({key: later[keys.index(key)] for key in [*met, "marks"]})
    return sum(state[0] * masses[state] for state in STATES), masses["marks"]


@pytest.mark.parametrize("seed", range(8))
def test_the_stretches_follow_the_rules(seed):
    pick = random.Random(seed).choice
    text, horizon = random_spec(pick), pick([2, 3, 5, 7])
    expected = plainly(bound(text), horizon)
    if isinstance(expected, int):
        with pytest.raises(SpecError) as caught:
            followed(text, horizon)
        assert re.search(r"(at|from) time (\d+)", str(caught.value))[2] == str(expected)
    else:
        found = followed(text, horizon, "n")[0], followed(text, horizon, events=(2,))[1]
        assert found == pytest.approx(expected, rel=1e-8, abs=1e-11)
