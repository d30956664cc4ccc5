"""The true value of each measure function, read from the solutions of a graph."""

from dataclasses import replace
from functools import cache

from flint import arb

from ..case import INFINITE, Unsuitable, hull, is_sharp
from .expressions import evaluate
from .interpreter import Interpreter, Move
from .long_run import QUADRATURES, SMALLEST_BY_QUADRATURE, EmbeddedChain, needs_quadrature
from .transient import usage_by

TIE = 1e-14
"""A quantile's level this near to a step of the distribution may fall on either side of it."""
SLOPE_STEP = 2.0**-90


class Oracle:
    def __init__(self, model, most_nodes, overrides=None):
        self.model, self.most_nodes = model, most_nodes
        self.graph = Interpreter(model, overrides).graph(most_nodes)
        self.size = len(self.graph.nodes)
        self.by_quadrature = needs_quadrature(self.graph)
        rules = QUADRATURES if self.by_quadrature else [None]
        self.solutions = [_Solution(self.graph, rule, model.timetable) for rule in rules]

    def truth(self, measure):
        truth = hull(
            getattr(solution, measure.function)(*measure.arguments, **measure.options)
            for solution in self.solutions
        )
        if truth == INFINITE or truth.is_zero():
            return truth
        is_extreme = not SMALLEST_BY_QUADRATURE < abs(truth) < 1 / SMALLEST_BY_QUADRATURE
        if not is_sharp(truth) or (self.by_quadrature and is_extreme):
            raise Unsuitable
        return truth

    def slope(self, measure, parameter):
        """It lies between the two one-sided differences."""
        value = arb(self.model.parameters[parameter])
        differences = []
        for step in (value * SLOPE_STEP, -value * SLOPE_STEP):
            moved = Oracle(self.model, self.most_nodes, {parameter: value + step})
            differences.append((moved.truth(measure) - self.truth(measure)) / step)
        return hull(differences)


def quantile_of(distribution, level):
    """The least value whose distribution function reaches the level, from (value, chance) pairs."""
    below, candidates = arb(0), []
    for value, chance in sorted(distribution, key=lambda pair: float(pair[0])):
        below += chance
        if not below < arb(level) * (1 - TIE):
            candidates.append(value)
        if below > arb(level) * (1 + TIE):
            break
    return hull(candidates)


class _Solution:
    """Has a method for each measure function, with the function's own arguments."""

    def __init__(self, graph, quadrature=None, timetable=None):
        self.graph = graph
        self.chain = cache(lambda stop: EmbeddedChain(graph.stopped(stop), quadrature))
        self.usage_by = cache(lambda stop, time: usage_by(graph.stopped(stop), time, timetable))
        self.long_run = cache(lambda: self.chain("False").per_unit_time())

    def _weighted(self, x, weights):
        return [(arb(evaluate(x, node.scope)), w) for node, w in zip(self.graph.nodes, weights, strict=True)]

    def _sum(self, x, weights):
        return sum(value * weight for value, weight in self._weighted(x, weights))

    def _firings(self, events, usage):
        """The scope that each firing of these events sees, with how often it happens."""
        for i, node in enumerate(self.graph.nodes):
            sources = [(usage.time[i], node.moves)]
            sources += [(usage.expiries[clock][i], moves) for clock, moves in node.expiries.items()]
            for amount, moves in sources:
                for move in moves:
                    for name, scope in move.firings:
                        if name in events or name.partition("[")[0] in events:
                            yield scope, amount * move.weight

    def _distribution(self, x, at=None, seen_by=None):
        if at is not None:
            return self._weighted(x, self.usage_by("False", at).chances)
        if seen_by is None:
            return self._weighted(x, self.long_run().time)
        total = self.freq(seen_by)
        if len(self.chain("False").classes) > 1 or not total > 0:
            raise Unsuitable
        return [(arb(evaluate(x, scope)), w / total) for scope, w in self._firings(seen_by, self.long_run())]

    def mean(self, x, **when):
        return sum(value * chance for value, chance in self._distribution(x, **when))

    prob = mean

    def var(self, x, **when):
        mean = self.mean(x, **when)
        return sum((value - mean) * (value - mean) * p for value, p in self._distribution(x, **when))

    def quantile(self, x, level, **when):
        return quantile_of(self._distribution(x, **when), level)

    def freq(self, events):
        return sum((weight for _, weight in self._firings(events, self.long_run())), arb(0))

    def count(self, events, by):
        if any(move.firings for move in self.graph.start):
            raise Unsuitable
        return sum((weight for _, weight in self._firings(events, self.usage_by("False", by))), arb(0))

    def total(self, x, by=None, until="False"):
        """Without `by`, the reward must be positive."""
        if by is not None:
            return self._sum(f"0 if {until} else {x}", self.usage_by(until, by).time)
        chain = self.chain(until)
        if not all(self._holds(until, members[0]) for members in chain.classes):
            return INFINITE
        return self._sum(x, chain.before_closed_classes().time)

    def time_to(self, target):
        return self.total("1", until=target)

    def _holds(self, condition, node):
        return evaluate(condition, self.graph.nodes[node].scope)

    def reach(self, target, by=None, from_=None, avoid="False"):
        if from_ is not None:
            return self._reach_later(target, by, from_, avoid)
        stop = f"({target}) or ({avoid})"
        if by is not None:
            return self._sum(target, self.usage_by(stop, by).chances)
        chain = self.chain(stop)
        return sum((chain.chance_of(each) for each in chain.classes if self._holds(target, each[0])), arb(0))

    def _reach_later(self, target, by, earliest, avoid):
        """Start again from the paths that have kept clear of `avoid`. It needs a Markov chain."""
        chances = self.usage_by(avoid, earliest).chances
        start = [Move(i, chance, ()) for i, chance in enumerate(chances) if not self._holds(avoid, i)]
        later = _Solution(replace(self.graph, start=start))
        return later.reach(target, None if by is None else arb(by) - earliest, None, avoid)

    def survive(self, target, **options):
        return 1 - self.reach(target, **options)
