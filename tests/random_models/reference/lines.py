"""Durations by brute force: every way in which a firing can reorder two lines of jobs is listed.

A state is a tuple, and an expression is text that means the same in Python and in a spec.
"""

import itertools
from collections import defaultdict
from dataclasses import dataclass, field
from functools import cache

from flint import arb, arb_mat

VARIABLES = ("a", "b", "mode")
QUEUES = ("a", "b")
"""The queue `qa` lines up `a`, and `qb` lines up `b`."""
KEPT, DROPPED = "kept", "dropped"
_compiled = cache(lambda text: compile(text, "<spec>", "eval"))


def value(text, state, **more):
    return eval(_compiled(text), {}, dict(zip(VARIABLES, state, strict=True), **more))


@dataclass
class Firing:
    name: str
    guard: str
    rate: str | None
    """None for an instant event."""
    updates: dict
    takes: dict = field(default_factory=dict)
    joins: dict = field(default_factory=dict)

    def after(self, state):
        return tuple(value(self.updates.get(name, name), state) for name in VARIABLES)


@dataclass
class Span:
    """A duration."""

    kind: str
    condition: str | None = None
    queues: tuple = ()
    begun_by: tuple | None = None
    ended_by: tuple | None = None

    def __str__(self):
        is_stay = self.kind == "stay"
        parts = [f"[{', '.join('q' + name for name in self.queues)}]" if is_stay else self.condition]
        if is_stay and self.condition:
            parts.append(f"until = {self.condition}")
        for name in ("begun_by", "ended_by"):
            if events := getattr(self, name):
                parts.append(f"{name} = [{', '.join(events)}]")
        return f"{self.kind}({', '.join(parts)})"


def shuffles(event, state, queues):
    """Each outcome of a firing: its chance, where each job that stays goes, and the new jobs' places."""
    changes = {name: new - old for name, new, old in zip(VARIABLES, event.after(state), state, strict=True)}
    slots, choices = [], []
    for queue in queues:
        count, change = value(queue, state), changes[queue]
        if change > 0:
            first = value(event.joins.get(queue, f"{count + 1}"), state)
            slots += [(queue, first + k) for k in range(change)]
        elif change < 0:
            low, high = (value(end, state) for end in event.takes.get(queue, ("1", f"{-change}")))
            choices.append(list(itertools.combinations([(queue, p) for p in range(low, high + 1)], -change)))
    outcomes = []
    for chosen in itertools.product(*choices):
        leavers = list(itertools.chain(*chosen))
        places = {}
        for queue in queues:
            staying = [(queue, p) for p in range(1, value(queue, state) + 1) if (queue, p) not in leavers]
            free = ((queue, p) for p in itertools.count(1) if (queue, p) not in slots)
            places.update(zip(staying, free, strict=False))
        moved = min(len(leavers), len(slots))
        for movers in itertools.combinations(leavers, moved):
            for taken in itertools.combinations(slots, moved):
                new = [slot for slot in slots if slot not in taken]
                outcomes.append((places | dict(zip(movers, taken, strict=True)), new))
    return [(arb(1) / len(outcomes), *each) for each in outcomes]


class Lines:
    """A finite Markov model that starts empty. With several closed classes, it raises ZeroDivisionError."""

    def __init__(self, events):
        self.events = events
        self.states = [(0, 0, 0)]
        self.steps = {}
        for state in self.states:
            self.steps[state] = list(self._steps(state))
            self.states += {end: None for _, _, end in self.steps[state] if end not in self.states}
        size = len(self.states)
        balance = arb_mat(size, size)
        for source, state in enumerate(self.states):
            for rate, _, end in self.steps[state]:
                balance[self.states.index(end), source] += rate
                balance[source, source] -= rate
            balance[0, source] = 1
        self.shares = balance.solve(column([1] + [0] * (size - 1))).entries()

    def _steps(self, state):
        """Each timed event's rate, the firings that it sets off with their states, and the settled state."""
        for event in self.events:
            if event.rate and value(event.guard, state):
                yield arb(value(event.rate, state)), *self._fired(event, state)

    def _fired(self, event, state):
        firings = []
        while event:
            firings.append((event, state))
            state = event.after(state)
            event = next((e for e in self.events if not e.rate and value(e.guard, state)), None)
        return firings, state

    def _moves(self, span, job, firings, end, fired):
        """Where the rest of a step takes a job, or a spell or passage if `job` is None."""
        if job and firings:
            (event, state), *rest = firings
            for chance, places, _ in shuffles(event, state, span.queues):
                if job in places:
                    onward = self._moves(span, places[job], rest, end, fired)
                    yield from ((chance * each, node) for each, node in onward)
                else:
                    yield chance, KEPT if _counts(span.ended_by, [event.name]) else DROPPED
        elif span.condition and value(span.condition, end, place=job and job[1]) == (span.kind != "spell"):
            yield 1, KEPT if _counts(span.ended_by, fired) else DROPPED
        else:
            yield 1, (end, job)

    def _births(self, span):
        if span.kind == "passage":
            yield from self._moves(span, None, [], self.states[0], [])
            return
        for share, state in zip(self.shares, self.states, strict=True):
            for rate, firings, end in self.steps[state] if share > 1e-30 else ():
                fired = [event.name for event, _ in firings]
                if span.kind == "spell":
                    begins = value(span.condition, end) and not value(span.condition, state)
                    if begins and _counts(span.begun_by, fired):
                        yield share * rate, (end, None)
                    continue
                for k, (event, before) in enumerate(firings):
                    for chance, _, new in shuffles(event, before, span.queues):
                        for job in new if _counts(span.begun_by, [event.name]) else ():
                            for each, node in self._moves(span, job, firings[k + 1 :], end, fired):
                                yield share * rate * chance * each, node

    def law(self, span):
        """The weights at the start, the sub-generator, the rates into `KEPT`, and the weight of length 0."""
        start = defaultdict(arb)
        for weight, node in self._births(span):
            start[node] += weight
        nodes = [node for node in start if node not in (KEPT, DROPPED)]
        rates = defaultdict(arb)
        for node in nodes:
            state, job = node
            for rate, firings, end in self.steps[state]:
                for chance, target in self._moves(span, job, firings, end, [e.name for e, _ in firings]):
                    rates[node, target] += rate * chance
                    rates[node, node] -= rate * chance
                    if target not in (*nodes, KEPT, DROPPED):
                        nodes.append(target)
        matrix = arb_mat([[rates[source, target] for target in nodes] for source in nodes])
        exits = column([rates[node, KEPT] for node in nodes])
        return column([start[node] for node in nodes]).transpose(), matrix, exits, start[KEPT]


class SlottedLines(Lines):
    """Each `rate` is a chance at the event's turn. `law` gives one slot's matrix less I."""

    def _steps(self, state):
        """Each way that a slot can go."""
        ways = [(arb(1), [], state)]
        for event in self.events:
            if event.rate:
                ways = [longer for way in ways for longer in self._turn(event, *way)]
        return ways

    def _turn(self, event, weight, firings, state):
        chance = arb(value(event.rate, state) if value(event.guard, state) else 0)
        if chance > 0:
            more, end = self._fired(event, state)
            yield weight * chance, firings + more, end
        if chance < 1:
            yield weight * (1 - chance), firings, state


def column(entries):
    return arb_mat(len(entries), 1, entries)


def _counts(events, fired):
    return events is None or bool(set(events) & set(fired))
