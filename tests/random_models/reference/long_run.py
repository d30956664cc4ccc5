"""The long run and passages, from the chain of the moments at which no general clock has any age.

See German, "Performance Analysis of Communication Systems", 2000. The equations are solved by plain LU
factors, with enough bits to spare for the cancellation.
"""

import numpy as np
from flint import arb, arb_mat
from scipy.sparse.csgraph import breadth_first_order, connected_components

from ..case import Unsuitable
from .matrices import (
    Usage,
    blocks,
    diagonal,
    expiry_of,
    flow,
    generator_of,
    identity,
    inverse,
    part,
    restarts_of,
    start_of,
)

BRIEF = 1e-10
"""Lives this short, beside the mean life and the shortest stay, are lumped. The error is its square."""
QUADRATURES = ({"offset": 0, "negligible": 1e-45}, {"offset": 0.5, "negligible": 1e-70})
"""Two rules with no node and no end in common. A value is known as well as they agree on it."""
SMALLEST_BY_QUADRATURE = 1e-50
"""A smaller chance could come from the tails that both rules leave out."""


class EmbeddedChain:
    """`quadrature` is one of QUADRATURES, for the laws that need one."""

    def __init__(self, graph, quadrature):
        self.graph = graph
        size = len(graph.nodes)
        if any(len(node.speeds) > 1 for node in graph.nodes):
            raise Unsuitable
        generator = generator_of(graph)
        self.step, self.time = arb_mat(size, size), arb_mat(size, size)
        self.expiries = {}
        for i, node in enumerate(graph.nodes):
            if not node.speeds:
                self.time[i, i] = 1 if generator[i, i].is_zero() else -1 / generator[i, i]
                for j in set(range(size)) - {i}:
                    self.step[i, j] = generator[i, j] * self.time[i, i]
        for clock in graph.laws:
            self._add_lives(clock, generator, quadrature)
        self._classify()

    def _add_lives(self, clock, generator, quadrature):
        nodes, everywhere = self.graph.nodes, range(len(self.graph.nodes))
        running = [i for i, node in enumerate(nodes) if clock in node.expiries]
        paused = [i for i, node in enumerate(nodes) if clock in node.speeds and i not in running]
        if not running:
            return
        unit, restarting = identity(len(nodes)), restarts_of(self.graph, clock)
        generator = generator - restarting
        # The time spent in each node for one unit of the clock's progress in a running node, pauses included.
        spent = part(unit, running, everywhere)
        if paused:
            pauses = part(generator, running, paused) * inverse(-part(generator, paused, paused))
            spent += pauses * part(unit, paused, everywhere)
        spent = diagonal([1 / nodes[i].speeds[clock] for i in running]) * spent
        within = spent * part(generator, everywhere, running)
        at_end, during = _over_a_life(within, self.graph.laws[clock], quadrature)
        placed = part(unit, everywhere, running)
        time = placed * during * spent
        self.expiries[clock] = placed * at_end * placed.transpose()
        self.time += time
        self.step += time * generator * diagonal([int(clock not in node.speeds) for node in nodes])
        self.step += time * restarting
        self.step += self.expiries[clock] * expiry_of(self.graph, clock)

    def _classify(self):
        """Find the closed classes that can be reached, and the mean visits to the nodes before them."""
        size, start = len(self.graph.nodes), start_of(self.graph)
        edges = np.zeros((size + 1, size + 1))  # The last row stands for the start.
        edges[:, :size] = [[not x.is_zero() for x in row] for row in self.step.tolist() + start.tolist()]
        reached = sorted(breadth_first_order(edges, size, return_predecessors=False)[1:].tolist())
        _, labels = connected_components(edges, connection="strong")
        leaky = {labels[i] for i in reached for j in reached if edges[i][j] and labels[i] != labels[j]}
        passing = [i for i in reached if labels[i] in leaky]
        closed = sorted({labels[i] for i in reached} - leaky)
        self.classes = [[i for i in reached if labels[i] == label] for label in closed]
        self.visits = self._visits(start, passing)
        self.entries = start + self.visits * self.step

    def _visits(self, start, nodes):
        """Mean visits to each of these nodes until the chain leaves them."""
        size = start.ncols()
        if not nodes:
            return arb_mat(1, size)
        visits = part(start, [0], nodes) * inverse(identity(len(nodes)) - part(self.step, nodes, nodes))
        return visits * part(identity(size), nodes, range(size))

    def _usage(self, visits):
        expiries = {clock: (visits * matrix).entries() for clock, matrix in self.expiries.items()}
        return Usage((visits * self.time).entries(), expiries)

    def chance_of(self, members):
        """Of ending in this closed class."""
        return sum(self.entries[0, i] for i in members)

    def before_closed_classes(self):
        return self._usage(self.visits)

    def per_unit_time(self):
        everywhere = range(len(self.graph.nodes))
        visits = arb_mat(1, len(everywhere))
        for members in self.classes:
            first, *others = members
            cycle = self._visits(part(self.step, [first], everywhere), others)
            cycle[0, first] = 1
            visits += cycle * (self.chance_of(members) / sum((cycle * self.time).entries()))
        return self._usage(visits)


def needs_quadrature(graph):
    return any(law.name not in ("constant", "uniform") for law in graph.laws.values())


def _over_a_life(generator, law, quadrature):
    """The means of exp(S X) and of its integral from 0 to X, where X has the given law."""
    size = generator.nrows()
    unit = identity(size)
    if law.name == "constant":
        return flow(generator, law.arguments[0], unit)
    if law.name == "uniform":
        low, high = map(arb, law.arguments)
        at_low, until_low = flow(generator, low, unit)
        once = blocks({(0, 1): unit, (1, 1): generator}, [size, size], [size, size])
        _, integrals = flow(once, high - low, identity(2 * size))
        first, second = range(size), range(size, 2 * size)
        spread = at_low / (high - low)
        return spread * part(integrals, second, second), until_low + spread * part(integrals, first, second)
    return _by_quadrature(generator, law, quadrature)


def _by_quadrature(generator, law, quadrature):
    unit = identity(generator.nrows())
    per_doubling, rule = law.rule(**quadrature)
    fastest = max(abs(float(x)) for x in [1 / law.moment(1), *generator.entries()])
    brief = [(x, weight) for x, weight in rule if x * fastest < BRIEF]
    flows = []
    for x, _ in rule[len(brief) :]:
        if len(flows) < per_doubling:
            flows.append(flow(generator, x, unit))
        else:
            power, integral = flows[-per_doubling]
            flows.append((power * power, integral + power * integral))
    weights = [weight for _, weight in rule[len(brief) :]]
    if brief:
        weights.append(sum(weight for _, weight in brief))
        flows.append(flow(generator, sum(x * weight for x, weight in brief) / weights[-1], unit))
    at_end, during = unit * 0, unit * 0
    for (power, integral), weight in zip(flows, weights, strict=True):
        at_end += power * weight
        during += integral * weight
    return at_end, during
