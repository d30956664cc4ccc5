"""Passages through a last leg that has no end, and whose rates go on changing.

The leg is integrated in windows, each half as long again as the time before it. What the paths that are left
could still add is judged from the later windows, up to 1e19 times further out. In each, the chain is frozen
at its mean rates, and its slowest rate of decay is found by inverse iteration. The mass is taken to fall at
that rate, or slower if it did so in the last window that was integrated. A term without switches is monotone
in the end (Hardy (1910)), or oscillates, so the last windows stand for all that follow.
"""

import math
from functools import cached_property

import numpy as np

from sojourn.compiler.markov.connectivity import can_reach, classes
from sojourn.compiler.markov.graph import Graph
from sojourn.grammar.base.array_types import Flags, Floats
from sojourn.grammar.base.refusals import NotCovered
from sojourn.runtime.exact.varying import late_times
from sojourn.runtime.exact.varying.questions import ALGORITHM, Rest, Window
from sojourn.runtime.exact.varying.route import Leg, Route
from sojourn.runtime.exact.varying.sweep import Amounts, Sweeper
from sojourn.runtime.exact.varying.tallies import Arrival, Presence, Tally, reward_of
from sojourn.runtime.exact.varying.timed import Outset
from sojourn.runtime.linear.forward.course import Accuracy, Masses
from sojourn.runtime.linear.stationary import time_spent
from sojourn.runtime.linear.vector import Goal

PROBED = "the rates at late times were probed, not solved"
_GROWTH = 1.5
"""From window to window. A hazard that grows exponentially is then not followed far past the end of life."""
_PROBES = 108
"""Windows ahead, which reach 1e19 times further."""
_MOST_WINDOWS = 1200
"""They reach 1e211 times the first."""
_FADING = 0.96
"""A factor whose integral falls by this from window to window has a finite one: it ends below time^-1.1."""
_CONVERGING = 0.99
"""Terms that fall by this from window to window, as time^-0.025 does, are summed within the most windows."""
_LEVEL = 1 - 1e-9
"""Terms that fall by no more than this have none."""
_KEEPS_PACE = 0.99
"""Growth that keeps this share of its lead over the hazard, from block to block, is never overtaken."""
_CLEAR_LEAD = 1.1
"""The lead that is needed where the probes end early, so that a reward's growth is measured roughly."""
_SAFETY = 8.0
"""Frozen rates give the exponent of the decay. The factor before it is near 1."""
_EXTINCT = 1500.0
"""After so many e-folds nothing is left that any reward could bring back into range."""
_ROUGH = 0.01
"""The tolerance of a rate of decay."""
_TYPICAL_WINDOWS = 50
"""The accuracy is shared among so many."""


def frozen(leg: Leg, rates: Floats) -> Graph:
    """The leg's edges at these rates, without those that are not taken."""
    graph = leg.stretch.moves.graph
    taken = rates > 0
    return Graph.from_edges(graph.size, graph.sources()[taken], graph.targets[taken], rates[taken])


class Lasting:
    """The route's last leg. `open` are its nodes in which a passage can be, with its ending undecided."""

    def __init__(self, route: Route, open_nodes: Flags) -> None:
        self._route = route
        self._leg = leg = route.opening[-1]
        self.open = open_nodes
        self._graph, self._factor, self._factors = leg.stretch.moves
        self._first_width = self._first_window()
        self._far = self._ends(leg.stretch.begin + self._first_width)
        last = late_times.means(self._factors, self._far).shape[1]
        self._late = (float(self._far[last - 1]), float(self._far[last])) if last else None
        self._trends = late_times.trends(self._factors, self._far)
        self._fades: Flags = self._trends <= _FADING
        persistent = frozen(leg, leg.mean_rates * ~self._fades[self._factor])
        self._stalling = open_nodes & ~can_reach(persistent, ~open_nodes)
        """The nodes that only rates with a finite integral lead out of the passage from."""
        self.may_stall = bool(self._stalling.any())
        self._decays: dict[bytes, float] = {}

    @cached_property
    def is_decisive(self) -> bool:
        """Whether a path that has a way out of the open nodes at persistent rates is sure to take one.

        If it can go round, it may spend ever less of its time where the way out is.
        """
        if self._factors.is_constant:
            return True
        components = classes(frozen(self._leg, self._leg.mean_rates)).of_state[self.open]
        has_no_borderline = bool((self._fades | (self._trends >= _LEVEL)).all())
        return len(np.unique(components)) == len(components) and has_no_borderline

    def sign_if_infinite(self, tally: Tally) -> float:
        """That of a total which diverges even if paths stop at the highest rate of any node; else 0."""
        if not self.open.any():
            return 0.0
        least, greatest = self._reward_ranges(tally, self._far)
        hazards = self._largest_outflows(self._far, ~self.open, np.ones(self._factors.count, bool), self.open)
        sizes = np.maximum(least, -greatest) * np.diff(self._far)[: len(least)]
        if isinstance(tally, Arrival):
            sizes = self._far[:-1] ** tally.power
        count = min(len(sizes), len(hazards))
        if count < 3 or not _outgrows(sizes[:count], hazards[:count]):
            return 0.0
        return -1.0 if greatest[count - 1] < 0 else 1.0

    def follow(self, outset: Outset, tallies: list[Tally], earlier: Amounts, accuracy: Accuracy) -> Rest:
        """Until what is left is within the accuracy, for totals that have earned `earlier` so far."""
        masses, place = outset
        assert place
        sweeper = Sweeper(self._route, self._route.opening, tallies)
        share = Accuracy(*(each / _TYPICAL_WINDOWS for each in accuracy))
        earned = np.zeros_like(earlier)
        end = place.time + max(self._first_width, (_GROWTH - 1) * place.time)
        for _ in range(_MOST_WINDOWS):
            before, later = masses, place._replace(time=end)
            masses, gained, _ = sweeper.to([later], masses, share, place, are_read=False)
            earned = earned + gained
            ends = np.append(place.time, self._ends(end))
            rests = self._rests(before, masses, tallies, ends, np.abs(earlier + earned)[0, 0], accuracy)
            if rests is not None:
                is_chance = np.array([isinstance(each, Presence) for each in tallies])
                earned[1, 0] += rests
                undecided = max(rests[is_chance], default=0.0)
                ending = masses._replace(absolute=masses.absolute + undecided)
                window = Window([self._leg], place.time, end, is_lasting=False, late=self._late)
                note = PROBED if self.may_stall or not is_chance.all() else ""
                return Rest(earned, ending, window, end, ALGORITHM, note)
            place, end = later, float(ends[2])
        raise _too_slow()

    def _first_window(self) -> float:
        """A width in which no path makes much more than one move, unless the leg begins late."""
        begin = self._leg.stretch.begin
        width = max(begin * (_GROWTH - 1), 1.0)
        while width > max(begin * _ROUGH, 1 / late_times.LARGEST):
            means = late_times.means(self._factors, np.array([begin, begin + width]))
            if means.size and (means[:, 0] * width).max() <= max(1.0, width) * _TYPICAL_WINDOWS:
                break
            width /= 2
        return width

    def _ends(self, first: float) -> Floats:
        ends: Floats = first * _GROWTH ** np.arange(_PROBES + 1)
        return ends

    def _largest_outflows(self, ends: Floats, into: Flags, factors: Flags, nodes: Flags) -> Floats:
        """By window: a bound on the integral of the rate at which any of the nodes leads into a region."""
        graph = self._graph
        sources = graph.sources()
        counted = into[graph.targets] & nodes[sources] & factors[self._factor]
        pairs, ranks = np.unique(
            np.array([self._factor[counted], sources[counted]]), axis=1, return_inverse=True
        )
        largest = np.zeros(self._factors.count)
        np.maximum.at(largest, pairs[0], np.bincount(ranks.ravel(), graph.weights[counted], pairs.shape[1]))
        means = late_times.means(self._factors, ends)
        outflows: Floats = largest @ means * np.diff(ends)[: means.shape[1]]
        return outflows

    def _reward_ranges(self, tally: Tally, ends: Floats) -> tuple[Floats, Floats]:
        """By window: bounds on the rate that an open node earns, from below and from above."""
        if isinstance(tally, Arrival):
            return np.ones(len(ends) - 1), np.ones(len(ends) - 1)
        reward = reward_of(self._route, self._leg, tally)
        values = late_times.samples(reward.factors, ends)
        least, greatest = np.zeros((2, values.shape[1]))
        for factor in np.unique(reward.factor):
            own = reward.factor == factor
            amounts = np.bincount(reward.nodes[own], reward.amounts[own], self._leg.size)[self.open]
            corners = np.multiply.outer([amounts.min(), amounts.max()], values[factor])
            least += corners.min(axis=(0, 2))
            greatest += corners.max(axis=(0, 2))
        return least, greatest

    def _rests(
        self,
        before: Masses,
        masses: Masses,
        tallies: list[Tally],
        ends: Floats,
        sizes: Floats,
        accuracy: Accuracy,
    ) -> Floats | None:
        """By tally: what is left out, if all is small or unresolved. `ends` begin with the last window."""
        (row,) = masses.rows
        left = float(row[self.open].sum())
        if not self.open.any():
            return np.zeros(len(tallies))
        rests = np.zeros(len(tallies))
        for column, tally in enumerate(tallies):
            if isinstance(tally, Presence) or (isinstance(tally, Arrival) and not tally.power):
                rest = self._undecided(row, ends[1:])
                size = row[tally.nodes(len(row))].sum() if isinstance(tally, Presence) else sizes[column]
                allowed = max(accuracy.relative * size, masses.absolute)
            else:
                allowed = accuracy.relative * sizes[column] if left > masses.absolute else math.inf
                rest = self._still_to_earn(before, masses, tally, ends, allowed)
            if rest > allowed:
                return None
            rests[column] = rest
        if not np.isfinite(rests).all():
            raise _too_slow()
        return rests

    def _undecided(self, row: Floats, ends: Floats) -> float:
        """A bound on the mass that is still to stop. What has stalled can do so only by a rate that fades."""
        moving = float(row[self.open & ~self._stalling].sum())
        if not self.may_stall:
            return moving
        hazards = self._largest_outflows(ends, ~self._stalling, self._fades, self._stalling)
        escapes = _SAFETY * (hazards.sum() + hazards[-1] / (1 - _FADING)) if len(hazards) else 1.0
        return moving + float(row[self._stalling].sum()) * min(escapes, 1.0)

    def _still_to_earn(
        self, before: Masses, masses: Masses, tally: Tally, ends: Floats, allowed: float
    ) -> float:
        """The sum of this module's docstring. It is infinite if its first term is more than is allowed."""
        left, earlier = (float(each.rows[0, self.open].sum()) + each.absolute for each in (masses, before))
        least, greatest = self._reward_ranges(tally, ends)
        means = late_times.means(self._factors, ends)
        count = min(len(least), means.shape[1])
        if count < 3:
            return math.inf
        widths = np.diff(ends)[:count]
        stakes = np.maximum(-least, greatest)[:count] * widths
        if isinstance(tally, Arrival):
            stakes = (ends[1 : count + 1] - tally.origin) ** tally.power
        if left * stakes[1] > allowed:
            return math.inf
        e_folds = self._e_folds(means[:, :count], widths)
        if left > 2 * masses.absolute:
            e_folds *= min(1.0, max(math.log(earlier / left), 0.0) / e_folds[0])
        logs = np.log(stakes[1:]) - np.cumsum(np.append(0, e_folds[1:-1]))
        ratio = math.exp(min(0.0, math.log(stakes[-1] / stakes[-2]) - e_folds[-2])) if stakes[-2] else 0.0
        if ratio > _CONVERGING:
            raise _too_slow()
        return _SAFETY * left * float(np.exp(logs).sum() + np.exp(logs[-1]) * ratio / (1 - ratio))

    def _e_folds(self, means: Floats, widths: Floats) -> Floats:
        """By window: how far the mass falls. Those after it is extinct are skipped, but for the last two."""
        e_folds = np.zeros(len(widths))
        for window, width in enumerate(widths):
            if e_folds[1:window].sum() < _EXTINCT or window >= len(widths) - 2:
                e_folds[window] = width * self._decay(means[:, window])
        return e_folds

    def _decay(self, factors: Floats) -> float:
        """The least eigenvalue of -Q on the open nodes, by two steps of inverse iteration."""
        rates = self._graph.weights * factors[self._factor] * self.open[self._graph.sources()]
        scale = float(rates.max(initial=0.0))
        if not scale:
            return 0.0
        key = (rates / scale).astype(np.float32).tobytes()
        if key not in self._decays:
            graph = frozen(self._leg, rates / scale)
            self._decays[key] = 0.0
            if can_reach(graph, ~self.open).all():
                shape = self.open / self.open.sum()
                for _ in range(2):
                    spent = time_spent(graph, shape, self.open, Goal([self.open * 1.0], _ROUGH)).values
                    shape = spent / spent.sum()
                self._decays[key] = 1 / float(spent.sum())
        return scale * self._decays[key]


def _outgrows(sizes: Floats, hazards: Floats) -> bool:
    """Whether what the windows earn grows by more than their hazards take, and will go on doing so.

    A hazard that is gaining wins in the end, however small it still is, as a Weibull one of low shape does.
    """
    block = late_times.block_of(len(sizes))
    marks = sizes[-1 - 2 * block :: block]
    if not (marks > 0).all():
        return False
    earlier_growth, growth = np.diff(np.log(marks))
    earlier_hazard, hazard = hazards[-1 - 2 * block : -1].reshape(2, block).sum(axis=1)
    lead = 1.0 if len(sizes) == _PROBES else _CLEAR_LEAD
    is_ahead = growth - lead * hazard >= block * math.log(_LEVEL)
    return bool(is_ahead and growth * earlier_hazard >= _KEEPS_PACE * earlier_growth * hazard)


def _too_slow() -> NotCovered:
    return NotCovered.at(None, "the paths stop too slowly at late times for the rest to be summed")
