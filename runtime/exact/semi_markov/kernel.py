"""The semi-Markov kernel K(da): the chance that an episode ends at the age a, by its entry and the next.

With it comes R(a): what rewards are at the age a, or have earned by then, within one episode. Here an episode
goes on through the nodes without clocks, so the entries are few.
"""

import heapq
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sojourn.compiler.markov.process import Reward
from sojourn.grammar.base import cost
from sojourn.grammar.base.array_types import Floats
from sojourn.grammar.base.machine import check_memory
from sojourn.grammar.base.refusals import NotCovered
from sojourn.runtime.exact.semi_markov.curves import Curve, closed_rule
from sojourn.runtime.exact.semi_markov.episodes import MOVE, Episodes
from sojourn.runtime.exact.semi_markov.mesh import Mesh
from sojourn.runtime.exact.semi_markov.occupation import Occupation
from sojourn.runtime.exact.semi_markov.timers import SAME_TIME

NUDGE = 4 * SAME_TIME
"""A share of a time, by which a sum or a difference of constant times may be off."""
_SMOOTHING = 0.02
"""A corner that has passed through a density counts for so much of what it did. It only guides a mesh."""
_FAINTEST_CORNER = 1e-14
"""A fainter one is lost in rounding."""
_SUM_CALLS = 2
"""Into NumPy, for each constant time that is added to a sum."""


class Column(NamedTuple):
    """One function of the time."""

    reward: Reward
    is_total: bool
    """Whether it is what the reward has earned by then, rather than its rate."""


class Kernel:
    """Up to the end of the mesh. Arrays have an axis for the entry, and then for the next or for the column.

    After the given columns comes one more, which counts the episodes that have ended.
    """

    def __init__(self, episodes: Episodes, mesh: Mesh, columns: list[Column]) -> None:
        self._episodes = episodes
        self._mesh = mesh
        ends, earned = self._gathered(columns)
        is_wide = mesh.widths > 0
        # A panel that follows a late atom may be narrower than the rounding of its age.
        is_wide[is_wide] = np.diff(np.append(mesh.starts[is_wide], mesh.end)) > 0
        edges = np.append(mesh.starts[is_wide], mesh.end)
        self.density = Curve(mesh.rule, edges, ends[is_wide] / mesh.lengths[is_wide, :, None, None])
        """The part of K that has one."""
        self.masses: Floats = np.abs(ends[is_wide].sum(axis=1))
        """Its integral over each panel."""
        self.atoms: dict[float, Floats] = {}
        """The rest of K, by age."""
        self.prizes: dict[float, Floats] = {}
        """Likewise, the jumps of the columns that are totals."""
        for panel in np.flatnonzero(mesh.widths == 0):
            age = float(mesh.starts[panel])
            for by_age, masses in ((self.atoms, ends[panel]), (self.prizes, earned[panel])):
                if masses.any():
                    by_age[age] = by_age.get(age, 0) + masses.sum(axis=0)
        values = self._closed(columns, earned)
        self.within = Curve(closed_rule(len(mesh.rule.points)), edges, values[is_wide])
        """R."""

    def renewals(self, start: Floats, least: float) -> tuple[Floats, Floats]:
        """The times at which episodes begin with a chance of their own, and by entry those chances.

        This is the atomic part of the Markov renewal measure. Paths with less than `least` are left out.
        """
        times, chances = zip(*_sums({0.0: start}, self.atoms, self._mesh.end, least), strict=True)
        return np.array(times), np.array(chances)

    def corners(self) -> tuple[Floats, Floats]:
        """The times at which a solution may jump or bend, rising, and about how much each matters."""
        episodes = self._episodes
        held = episodes.held[episodes.entries] > 0
        breaks = {0.0: np.ones(len(held))}
        for number, timer in enumerate(episodes.timers):
            for time in timer.law.breaks:
                age = time / timer.speed
                breaks[age] = np.maximum(breaks.get(age, 0.0), held[:, number])
        smoothed = _SMOOTHING * self.masses.sum(axis=0).T
        delays = {age: smoothed * entries for age, entries in breaks.items()}
        for age, chances in self.atoms.items():
            delays[age] = delays.get(age, 0) + chances.T
        sums = _sums(breaks, delays, self._mesh.end, _FAINTEST_CORNER, most=1.0)
        times, sizes = zip(*sums, strict=True)
        return np.array(times), np.max(sizes, axis=1)

    def _gathered(self, columns: list[Column]) -> tuple[Floats, Floats]:
        """By panel, point and entry: the masses of K, and each column's rate, or masses if it is a total."""
        episodes, mesh = self._episodes, self._mesh
        count = len(episodes.entries)
        what = f"following the renewals in {count:,} states"
        size = mesh.ages.size * count * (count + len(columns))
        check_memory(32 * size, what)
        cost.charge(8 * size / cost.SPARSE_FLOPS, what)
        ends = np.zeros((*mesh.ages.shape, count, count))
        earned = np.zeros((*mesh.ages.shape, count, len(columns) + 1))
        occupation = Occupation(episodes, mesh, episodes.entries)
        for node, entries, u, survival, flows in occupation:
            weights = np.zeros((*mesh.ages.shape, len(columns) + 1))
            for i, (reward, is_total) in enumerate(columns):
                weights[:, :, i] = reward.rate[node] * (survival * mesh.lengths if is_total else survival)
            for flow in flows:
                if flow.renews:
                    following = np.searchsorted(episodes.entries, flow.target)
                    ends[:, :, entries, following] += u * flow.chances[:, :, None]
                    weights[:, :, -1] += flow.chances
                for i, (reward, is_total) in enumerate(columns):
                    if is_total and flow.timer != MOVE:
                        amounts = reward.per_firing.get(episodes.timers[flow.timer].event)
                        weights[:, :, i] += 0.0 if amounts is None else amounts[node] * flow.chances
            earned[:, :, entries] += u[:, :, :, None] * weights[:, :, None]
        self.round_off = occupation.round_off
        """Relative, within one episode."""
        return ends, earned

    def _closed(self, columns: list[Column], earned: Floats) -> Floats:
        """R at the points of `closed_rule`. A panel starts with the value at which the one before ends."""
        mesh, entries = self._mesh, self._episodes.entries
        values = earned.copy()
        first = np.zeros(earned.shape[2:])
        for i, column in enumerate([*columns, None]):
            if column and not column.is_total:
                first[:, i] = column.reward.rate[entries]
                continue
            values[..., i] = (mesh.stages / mesh.rule.weights) @ earned[..., i]
            values[1:, :, :, i] += np.cumsum(values[:-1, -1, :, i], axis=0)[:, None]
        starts = np.concatenate([first[None], values[:-1, -1]])
        return np.concatenate([starts[:, None], values], axis=1)


def _sums(
    seeds: dict[float, Floats], delays: dict[float, Floats], end: float, least: float, most: float = math.inf
) -> Iterator[tuple[float, Floats]]:
    """Each seed's time plus any of the delays, rising, with its row times their matrices, held to `most`."""
    size = len(seeds[0.0])
    try:
        at_once = np.abs(np.linalg.inv(np.eye(size) - delays.get(0.0, 0.0)))
    except np.linalg.LinAlgError:
        raise NotCovered.at(None, "clocks of length 0 start each other without end") from None
    ages = sorted({*seeds, *delays})
    matrices = [(i, delays[age]) for i, age in enumerate(ages) if age and age in delays]
    # A time is held as the counts of its terms, so that no rounding builds up over many cycles.
    units = np.eye(len(ages), dtype=int)
    waiting = [(age, i, units[i], seeds[age]) for i, age in enumerate(ages) if age in seeds and age <= end]
    number = len(ages)
    while waiting:
        cost.charge(_SUM_CALLS * (len(matrices) + 1) * cost.CALL_SECONDS, "adding up constant times")
        time, _, counts, row = heapq.heappop(waiting)
        while waiting and waiting[0][0] <= time * (1 + NUDGE):
            row = row + heapq.heappop(waiting)[3]
        row = np.minimum(row @ at_once, most)
        yield time, row
        for i, matrix in matrices:
            later, onward = counts + units[i], row @ matrix
            if onward.max() > least and (then := float(later @ ages)) <= end:
                number += 1
                heapq.heappush(waiting, (then, number, later, onward))
