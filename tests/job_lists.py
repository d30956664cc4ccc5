"""Durations and clocks of jobs by brute force: every job is in a list, with the phases of its clocks.

Only the firings of the state space are taken from the product. All times must be rates or have phases.
"""

import itertools
import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from sojourn.compiler.codegen.events import enabled_copies
from sojourn.compiler.ir.distributions import Exponential

KEPT, DROPPED = "kept", "dropped"
MOST_COPIES = 2
"""Of a clock that belongs to no job."""


class Job(NamedTuple):
    is_tagged: bool = False
    clocks: tuple = ()
    """Sorted pairs of an event and a phase."""

    def with_phase(self, event, phase):
        others = [pair for pair in self.clocks if pair[0] != event]
        return self._replace(clocks=tuple(sorted(others if phase is None else [*others, (event, phase)])))


class Node(NamedTuple):
    state: int
    lines: tuple
    """The jobs of each queue, and last some that hold the clocks that are their events' own, oldest first."""

    def with_job(self, queue, index, job):
        line = (*self.lines[queue][:index], job, *self.lines[queue][index + 1 :])
        return self._replace(lines=(*self.lines[:queue], line, *self.lines[queue + 1 :]))

    def with_phases(self, queue, event, phases):
        """The event's clocks are these, from the front of the queue."""
        pairs = itertools.zip_longest(self.lines[queue], phases)
        line = tuple(job.with_phase(event, phase) for job, phase in pairs)
        return self._replace(lines=(*self.lines[:queue], line, *self.lines[queue + 1 :]))

    def tagged_place(self):
        return next((i + 1 for line in self.lines for i, job in enumerate(line) if job.is_tagged), None)


def solved(edges, nodes, right, transposed=False):
    """Solves (D - R) x = right, where D has the total rates of the nodes and R the rates among them."""
    number = {node: i for i, node in enumerate(nodes)}
    entries = [(i, i, sum(edges[node].values())) for node, i in number.items()]
    entries += [(number[a], number[b], -rate) for a in nodes for b, rate in edges[a].items() if b in number]
    rows, columns, values = zip(*entries, strict=True)
    matrix = scipy.sparse.csc_array((values, (columns, rows) if transposed else (rows, columns)))
    return scipy.sparse.linalg.splu(matrix).solve(np.array(right, float))


def closure(seeds, steps):
    edges = {}
    pending = list(seeds)
    while pending:
        node = pending.pop()
        if node not in edges and node not in (KEPT, DROPPED):
            edges[node] = defaultdict(float)
            for target, rate in steps(node):
                edges[node][target] += rate
            pending += edges[node]
    return edges


class JobLists:
    """The model must be finite, keep returning to its first node, and have no loop of instants."""

    def __init__(self, space):
        self.space = space
        self.instance = space.instance
        self.flat = flat = space.instance.flat
        self.events = space.events().tolist()
        self.laws = {
            e: law.phases for e, law in self.instance.laws.items() if not isinstance(law, Exponential)
        }
        self.owners = dict.fromkeys(self.laws, len(flat.queues))
        for number, queue in enumerate(flat.queues):
            self.owners |= {
                e: number for e, clause in queue.takes.items() if clause.owns_clocks and e in self.laws
            }
        self._values = {}
        lines = tuple((Job(),) * int(self.value(queue.count, 0)) for queue in flat.queues)
        self.start = list(self._settle(Node(0, (*lines, (Job(),) * MOST_COPIES)), frozenset(), None, False))
        self.edges = closure([node for node, _, _ in self.start], lambda n: (s[:2] for s in self.steps(n)))
        first, *others = self.edges
        visits = solved(self.edges, others, [self.edges[first].get(node, 0) for node in others], True)
        self.long_run = dict(zip(self.edges, np.append(1, visits) / (1 + visits.sum()), strict=True))

    def value(self, term, state, place=None):
        if (term, state, place) not in self._values:
            values = self.space.state(state)
            leaf = self.instance.constants.given(lambda t: place if t.op == "place" else values[t.value])
            self._values[term, state, place] = leaf(term)
        return self._values[term, state, place]

    def _running(self, event, state):
        """The indices of the jobs on which the event's clocks run."""
        copies = int(self.value(enabled_copies(self.flat.events[event]), state))
        if not copies or self.owners[event] == len(self.flat.queues):
            return range(copies)
        first = int(self.value(self.flat.queues[self.owners[event]].takes[event].first, state))
        return range(first - 1, first - 1 + copies)

    def _out(self, state):
        return range(self.space.graph.offsets[state], self.space.graph.offsets[state + 1])

    def steps(self, node, stay=None, tags=False):
        """Each step's target, rate and events. With `tags`, also a copy of it for each job that it brings."""
        for event, phases in self.laws.items():
            for index in self._running(event, node.state):
                speed = self.value(self.flat.events[event].rate, node.state)
                job = node.lines[self.owners[event]][index]
                for later, rate in enumerate(phases.moves[dict(job.clocks)[event]]):
                    if rate * speed:
                        changed = node.with_job(self.owners[event], index, job.with_phase(event, later))
                        yield changed, rate * speed, frozenset()
        for edge in self._out(node.state):
            event, weight = self.events[edge], self.space.graph.weights[edge]
            firers = [(node, None, weight)]
            if event in self.laws:
                queue, running = self.owners[event], self._running(event, node.state)
                firers = []
                for index in running:
                    job = node.lines[queue][index]
                    rate = self.laws[event].ends[dict(job.clocks)[event]] * weight / len(running)
                    held = [dict(each.clocks).get(event) for each in node.lines[queue]]
                    gap = [None] * (queue < len(self.flat.queues))
                    unfired = node.with_phases(queue, event, held[:index] + gap + held[index + 1 :])
                    firers.append((unfired, (queue, index), rate))
            for before, fired, rate in firers:
                for after, chance, events in (
                    self._fire(before, edge, fired, frozenset(), stay, tags) if rate else ()
                ):
                    yield after, rate * chance, events

    def _fire(self, node, edge, fired, events, stay, tags):
        event, target = self.events[edge], int(self.space.graph.targets[edge])
        for restarted in self.space.program.outcomes[self.space.outcomes[edge]].restarts:
            if restarted in self.laws:
                node = node.with_phases(self.owners[restarted], restarted, [])
        choices, new = [], []
        for number, queue in enumerate(self.flat.queues):
            count = len(node.lines[number])
            change = int(self.value(queue.count, target)) - count
            places = range(-change)
            if change < 0 and event in queue.takes:
                first, last = (
                    self.value(end, node.state) for end in (queue.takes[event].first, queue.takes[event].last)
                )
                places = range(int(first) - 1, int(last))
            subsets = list(itertools.combinations(places, max(-change, 0)))
            if change < 0 and fired and fired[0] == number:
                subsets = [subset for subset in subsets if fired[1] in subset]
            choices.append(subsets)
            at = (
                int(self.value(queue.joins[event].place, node.state)) - 1
                if change > 0 and event in queue.joins
                else count
            )
            new += [(number, at + i) for i in range(change)]
        for gone in itertools.product(*choices):
            lines = [
                [job for i, job in enumerate(line) if i not in out]
                for line, out in zip(node.lines, [*gone, ()], strict=True)
            ]
            for number, index in new:
                lines[number].insert(index, Job())
            after = Node(target, tuple(map(tuple, lines)))
            queues = stay.queues if stay else ()
            leavers = [node.lines[number][i] for number in queues for i in gone[number]]
            places = [pair for pair in new if pair[0] in queues]
            may_tag = (
                tags and node.tagged_place() is None and (stay.begun_by is None or event in stay.begun_by)
            )
            for moved, chance in self._moved(after, leavers, places, may_tag):
                share = chance / math.prod(map(len, choices))
                if node.tagged_place() and not moved.tagged_place():
                    yield ending(stay, {event}), share, events
                    continue
                for settled, further, all_events in self._settle(moved, events | {event}, stay, tags):
                    yield settled, share * further, all_events

    def _moved(self, node, leavers, places, may_tag):
        pairs = min(len(leavers), len(places))
        ways = list(
            itertools.product(itertools.combinations(leavers, pairs), itertools.combinations(places, pairs))
        )
        for movers, taken in ways:
            moved = node
            for job, place in zip(movers, taken, strict=True):
                moved = moved.with_job(*place, Job(job.is_tagged))
            yield moved, 1 / len(ways)
            for place in places if may_tag else ():
                if place not in taken:
                    yield moved.with_job(*place, Job(True)), 1 / len(ways)

    def _settle(self, node, events, stay, tags):
        if self.space.vanishing[node.state]:
            for edge in self._out(node.state):
                for after, chance, all_events in self._fire(node, edge, None, events, stay, tags):
                    yield after, chance * self.space.graph.weights[edge], all_events
            return
        place = node.tagged_place()
        if place and stay.condition and self.value(stay.condition, node.state, place):
            yield ending(stay, events), 1.0, events
            return
        fresh = []
        for event, queue in self.owners.items():
            running = self._running(event, node.state)
            for index, job in enumerate(node.lines[queue]):
                if index in running and event not in dict(job.clocks):
                    fresh.append(
                        [(event, index, *each) for each in enumerate(self.laws[event].start) if each[1]]
                    )
                elif index not in running and not self.flat.events[event].clock.resume:
                    node = node.with_job(queue, index, job.with_phase(event, None))
        for choice in itertools.product(*fresh):
            started = node
            for event, index, phase, _ in choice:
                queue = self.owners[event]
                started = started.with_job(queue, index, started.lines[queue][index].with_phase(event, phase))
            yield started, math.prod(each[3] for each in choice), events

    def transform(self, duration, s):
        """The rate or chance of the durations that are kept, each weighted by exp(-s T)."""
        births = defaultdict(float)

        def goes_on(node):
            return bool(self.value(duration.condition, node.state)) == (duration.kind == "spell")

        def until_it_stops(steps):
            return [
                (node if goes_on(node) else ending(duration, events), rate) for node, rate, events in steps
            ]

        def steps(node):
            if duration.kind == "stay":
                return [step[:2] for step in self.steps(node, duration)]
            return until_it_stops(self.steps(node))

        if duration.kind == "passage":
            for node, chance in until_it_stops(self.start):
                births[node] += chance
        for node, chance in self.long_run.items() if duration.is_long_run else ():
            if duration.kind == "stay":
                born = [step for step in self.steps(node, duration, True) if step[0] not in self.edges]
            else:
                born = [step for step in self.steps(node) if goes_on(step[0]) and not goes_on(node)]
                born = [
                    step for step in born if duration.begun_by is None or step[2] & set(duration.begun_by)
                ]
            for target, rate, _ in born:
                births[target] += chance * rate
        edges = closure(births, lambda node: [*steps(node), (DROPPED, s)])
        kept = solved(edges, list(edges), [edges[node].get(KEPT, 0) for node in edges]) if edges else []
        return births[KEPT] + sum(births[node] * value for node, value in zip(edges, kept, strict=True))


def ending(duration, events):
    return KEPT if duration.ended_by is None or events & set(duration.ended_by) else DROPPED
