"""Long-run rates of a periodic chain: what the fixed point of each closed class earns in a period.

Mass that passes a cut-off is put back in its own class as the period ends, and its rate is reported.
"""

import numpy as np

from sojourn.compiler.markov.graph import groups
from sojourn.compiler.markov.vanishing import Indices
from sojourn.grammar.base.array_types import Flags
from sojourn.grammar.base.refusals import NotCovered
from sojourn.runtime.estimate import Estimate
from sojourn.runtime.exact.varying.paths import Paths
from sojourn.runtime.exact.varying.period_map import ELIMINATED, Fixed, PeriodMap
from sojourn.runtime.exact.varying.questions import Loss, Question, Solved, Window
from sojourn.runtime.exact.varying.route import Route
from sojourn.runtime.exact.varying.sweep import Sweeper
from sojourn.runtime.linear.forward.course import Accuracy, Masses
from sojourn.runtime.measures.requests import BoundTerm

_LOW = 0.5
"""A node is low if no variable has more than this share of its range below it."""


class LongRun:
    """The limit at the end of a period, which is kept for the questions of later calls."""

    def __init__(self, route: Route, accuracy: Accuracy) -> None:
        if not route.cycle:
            raise NotCovered.at(None, "the rates do not repeat, so there is no period to average over")
        self.route = route
        self.accuracy = accuracy
        self._map = PeriodMap(route, accuracy)
        self._lost: dict[int, Loss] = {}
        kept, class_of = self._classes()
        self._recurrent = class_of >= 0
        self.fixed = self._limit(class_of, kept & ~self._recurrent)

    def solve(self, questions: list[Question]) -> list[Solved]:
        """One more period, from the limit, gives all the rates."""
        route = self.route
        period = route.cycle[-1].stretch.end
        tallies = list(dict.fromkeys(each.tally for each in questions))
        swept = Sweeper(route, route.cycle, tallies).through(self.fixed.masses, self.accuracy)
        losses = self._losses(swept.masses, self._recurrent)
        flows = {
            variable: Loss(value / period, error / period) for variable, (value, error) in losses.items()
        }
        rates = {
            tally: Estimate(value, error, self.fixed.algorithm)
            for tally, (value, error) in zip(tallies, (swept.earned[:, 0].T / period).tolist(), strict=True)
        }
        window = Window(route.cycle, 0.0, period)
        memory = (1 + self.fixed.memory) * period
        return [Solved(rates[each.tally], window, self._lost, flows, memory) for each in questions]

    def keeps_emptying(self, count: BoundTerm) -> bool:
        """Whether each closed class has a settled state, at some time of the period, in which this is 0."""
        route = self.route
        paths = Paths(route)
        empty = np.zeros(paths.graph.size, bool)
        for leg in route.cycle:
            counts = route.process.values(leg.source, count.term, count.constants, leg.stretch.begin)
            empty |= paths.marked(leg, np.pad(counts == 0, (0, route.sinks)))
        return bool(paths.leading_to(empty)[paths.sites(route.cycle[-1])][self._recurrent].all())

    def _classes(self) -> tuple[Flags, Indices]:
        """By node: whether it is visited and kept, and the number of its closed class or -1.

        A node with no way down from the cut-offs would be a class that only they make, so it counts as lost.
        """
        route = self.route
        last = route.cycle[-1]
        paths = Paths(route)
        low = route.live(last)
        if route.cuts:
            low[: -route.sinks] = route.fullness(last.source).max(axis=0) <= _LOW
        visited = paths.visited()
        is_cut_off = (visited & paths.sinks(*route.losses.values())).any()
        low = low if is_cut_off and (visited & paths.marked(last, low)).any() else route.live(last)
        kept = visited & paths.leading_to(paths.marked(last, low))
        sites = paths.sites(last)
        return kept[sites], paths.closed_classes(kept)[sites]

    def _limit(self, class_of: Indices, transient: Flags) -> Fixed:
        """The sum over the classes of the chance of ending in each, times its fixed point."""
        nodes = np.flatnonzero(self._recurrent)
        if not len(nodes):
            self._lost = dict.fromkeys(self.route.cuts, Loss(1.0, 0.0))
            return Fixed(Masses(np.zeros((1, len(class_of)))), 0.0, ELIMINATED)
        members = [nodes[each] for each in groups(class_of[nodes])]
        ending = Masses(self._recurrent[None] / len(nodes))
        if len(members) > 1 or (self.route.cuts and transient.any()):
            ending = self._ending(transient)
        rows = np.zeros_like(ending.rows)
        parts = []
        for each in members:
            inside = np.isin(np.arange(len(class_of)), each)
            parts.append(self._map.fixed_point(inside, self._lowest(each).astype(float)))
            rows += parts[-1].masses.rows * (ending.rows[0, each].sum() if len(members) > 1 else 1.0)
        relative = ending.relative + max(part.masses.relative for part in parts)
        absolute = ending.absolute + max(part.masses.absolute for part in parts)
        algorithm = next((part.algorithm for part in parts if part.algorithm != ELIMINATED), ELIMINATED)
        return Fixed(Masses(rows, relative, absolute), max(part.memory for part in parts), algorithm)

    def _ending(self, transient: Flags) -> Masses:
        """Where the paths are at the end of the first period after which they are in no transient node."""
        route = self.route
        masses = Sweeper(route, route.opening).through(route.start, self.accuracy).masses
        if transient.any():
            visits = self._map.visits(masses, transient).masses
            after = Sweeper(route, route.cycle).through(visits, self.accuracy).masses
            masses = after._replace(rows=(masses.rows + after.rows) * ~transient)
        self._lost = self._losses(masses, self._recurrent)
        return masses

    def _lowest(self, members: Indices) -> Flags:
        """By node: whether it is the one of a class in which lost mass is put back."""
        route = self.route
        last = route.cycle[-1]
        rank = route.fullness(last.source)[:, members].sum(axis=0).argmin() if route.cuts else 0
        chosen: Flags = np.arange(last.size) == members[rank]
        return chosen

    def _losses(self, masses: Masses, inside: Flags) -> dict[int, Loss]:
        """By variable: the mass in its sink, and all that lies outside and in no sink."""
        (row,) = masses.rows
        stray = float(row[self.route.live(self.route.cycle[-1]) & ~inside].sum())
        lost = {variable: float(row[sink]) + stray for variable, sink in self.route.losses.items()}
        return {v: Loss(mass, masses.relative * mass + masses.absolute) for v, mass in lost.items()}
