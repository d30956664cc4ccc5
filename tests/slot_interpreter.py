"""Random models in discrete time, and an interpreter of one slot that works in exact fractions.

It shares nothing with the compiler: a clock holds the slots that it has left, where the compiler counts up.
"""

import functools
import random
from collections import Counter
from fractions import Fraction
from typing import NamedTuple


class Event(NamedTuple):
    guard: str
    chance: str | None
    """In tenths. With no `lengths` either, the event is instant."""
    lengths: dict[int, Fraction]
    resume: bool
    outcomes: list[tuple[Fraction, dict[str, str], int | None]]
    """Each with its chance, its updates, and the event that it restarts."""


class State(NamedTuple):
    n: int
    m: int
    on: bool
    time: int
    left: tuple[int, ...]
    """By event, the slots to go, or 0 if it has counted none."""


class Path(NamedTuple):
    state: State
    firings: tuple[tuple[int, int, int], ...] = ()
    """Each one's event, with `n` before and after it."""


@functools.cache
def compiled(text):
    return compile(text, "<spec>", "eval")


def value(text, state):
    return eval(compiled(text), {}, state._asdict())


class SlotModel:
    """`n` is a queue of up to 3 jobs, `m` is a mode, and `on` is a policy."""

    def __init__(self, seed):
        rng = random.Random(seed)
        self.period = rng.choice([None, None, 2, 3])
        self.ages = not self.period and rng.random() < 0.3
        clock = ["time == 1", "time % 2 == 0", "time >= 2"] if self.period or self.ages else []
        guards = ["n >= 0", "n >= 0", "m < 2", "m != 1", "on", "not on", "n != 2", *clock]
        chances = ["3", "5", "10", "1 + 2 * n", "9 - 4 * m", *(["2 + 3 * min(time, 2)"] if clock else [])]
        moves = [
            {"n": "min(3, n + 1)"},
            {"n": "max(0, n - 1)"},
            {"m": "(m + 1) % 3"},
            {"n": "min(3, n + 2)", "m": "0"},
            {"n": "max(0, n - m)"},
        ]
        count = rng.randint(3, 4)
        clocks = rng.sample(range(count), rng.randint(0, 2))
        self.events = []
        for i in range(count):
            shares = rng.choice([[Fraction(1)], [Fraction(1)], [Fraction(1, 4), Fraction(3, 4)]])
            updates = [moves[i], rng.choice(moves)]
            outcomes = [
                (p, each, rng.choice([None, None, *clocks])) for p, each in zip(shares, updates, strict=False)
            ]
            lengths = rng.choice([{2: Fraction(1)}, {3: Fraction(1)}, {1: Fraction(1, 4), 3: Fraction(3, 4)}])
            timing = (None, lengths) if i in clocks else (rng.choice(chances), {})
            self.events.append(Event(rng.choice(guards), *timing, rng.random() < 0.4, outcomes))
        if rng.random() < 0.5:
            outcomes = [
                (Fraction(1, 2), {"m": "0"}, None),
                (Fraction(1, 2), {"m": "1"}, rng.choice([None, *clocks])),
            ]
            guard = "m == 2 and " + rng.choice(["n < 2", *clock])
            self.events.append(Event(guard, None, {}, False, outcomes))

    def text(self, measures):
        lines = ["time discrete", "state n: 0..3", "state m: 0..2", "queue q: n"]
        lines.append("policy on: on when n >= 2, off when n == 0")
        lines += [f"period {self.period}"] if self.period else []
        for i, event in enumerate(self.events):
            timing = f"chance ({event.chance}) / 10" if event.chance else "instant"
            if event.lengths:
                chances = ", ".join(map(str, event.lengths.values()))
                timing = f"after pick({list(event.lengths)}, [{chances}])" + " resume" * event.resume
            lines.append(f"event e{i} when {event.guard} {timing}")
            for chance, updates, restarted in event.outcomes:
                written = [f"{name} = {new}" for name, new in updates.items()]
                written += [] if restarted is None else [f"restart e{restarted}"]
                lines.append(f"  -> {', '.join(written)} chance {chance}")
        return "\n".join(lines + [f"measure {name} = {each}" for name, each in measures.items()])

    def start(self):
        return State(0, 0, False, 0, (0,) * len(self.events))

    def slot(self, state):
        """The chance of each `Path` through one slot."""
        paths = {Path(state): Fraction(1)}
        for i, event in enumerate(self.events):
            if event.chance or event.lengths:
                paths = spread(paths, functools.partial(self._turn, i))
        time = (state.time + 1) % self.period if self.period else state.time + self.ages
        return spread(paths, lambda path: self._settled(path._replace(state=path.state._replace(time=time))))

    def _turn(self, i, path):
        event, state = self.events[i], path.state
        if not value(event.guard, state):
            yield path, 1
        elif event.chance:
            chance = Fraction(value(event.chance, state), 10)
            yield path, 1 - chance
            yield from ((after, chance * p) for after, p in self._fired(i, path))
        else:
            for left, chance in ({state.left[i]: 1} if state.left[i] else event.lengths).items():
                counted = path._replace(state=with_left(state, i, left - 1))
                yield from (
                    (after, chance * p)
                    for after, p in ([(counted, 1)] if left > 1 else self._fired(i, counted))
                )

    def _fired(self, i, path):
        for chance, updates, restarted in self.events[i].outcomes:
            state = path.state._replace(**{name: value(new, path.state) for name, new in updates.items()})
            state = state if restarted is None else with_left(state, restarted, 0)
            after = Path(state, (*path.firings, (i, path.state.n, state.n)))
            yield from ((settled, chance * p) for settled, p in self._settled(after))

    def _settled(self, path):
        state = path.state
        state = state._replace(on=state.n >= 2 or (state.on and state.n > 0))
        for i, event in enumerate(self.events):
            if not (event.chance or event.lengths) and value(event.guard, state):
                return self._fired(i, path._replace(state=state))
        keeps = [event.resume or value(event.guard, state) for event in self.events]
        left = tuple(each * kept for each, kept in zip(state.left, keeps, strict=True))
        return [(path._replace(state=state._replace(left=left)), 1)]


def with_left(state, i, left):
    return state._replace(left=(*state.left[:i], left, *state.left[i + 1 :]))


def spread(weights, onward):
    """Each item's weight is shared among the pairs of an item and a chance that `onward` gives for it."""
    result = Counter()
    for item, weight in weights.items():
        for after, chance in onward(item):
            if chance:
                result[after] += weight * chance
    return result
