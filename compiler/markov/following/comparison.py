"""Whether a job would fare alike in two sites, at all of the first so many places of its queue.

It would if the firings of both, cut down to what they do to those places, are the same in kind and rate and
lead to the same classes. That takes one pass over the edges to see.
"""

import numpy as np

from sojourn.compiler.markov.following.roster import View
from sojourn.compiler.markov.following.rows import SAME_RATE, Weighted, differences, numbered
from sojourn.compiler.markov.following.setting import Setting
from sojourn.compiler.markov.graph import add_up, edges_of
from sojourn.compiler.markov.vanishing import PHASE_CHANGE, Indices
from sojourn.grammar.base import cost
from sojourn.grammar.base.array_types import Flags

_EDGE_SECONDS = 3e-7
"""To compare one edge."""


class Comparison:
    """Holds each site that is `compared` against its partner, for jobs at the places 1 to its height."""

    def __init__(
        self,
        setting: Setting,
        views: list[View],
        queue: int,
        partners: Indices,
        heights: Indices,
        compared: Flags,
    ) -> None:
        self._setting = setting
        self._views = views
        self._queue = queue
        self._view = views[queue]
        self.partners = partners
        self._heights = heights
        self._is_compared: Flags = compared & (partners != np.arange(setting.size))

    def differences(self) -> tuple[Flags, float]:
        """By site, whether it disagrees with its partner; and the largest relative gap that was let pass."""
        setting = self._setting
        sources = setting.moves.sources
        sites = np.flatnonzero(self._is_compared)
        own = np.flatnonzero(self._is_compared[sources])
        leading = np.flatnonzero(np.isin(sources, self.partners[sites]))
        # An edge that does nothing to the partner's own places can be skipped, and batches make many.
        leading = leading[self._felt(leading, sources[leading])[1]]
        rows, edges = edges_of(sources[leading], self.partners[sites])
        cost.charge(_EDGE_SECONDS * (len(own) + len(edges)), "finding what a job in a queue can ignore")
        edges, sites = leading[edges], sites[rows]
        is_held_against = ~self._stand_in(edges, sites)
        mine, _ = self._felt(own, sources[own])
        theirs, _ = self._felt(edges[is_held_against], sites[is_held_against])
        differs, gap = differences(mine, theirs, setting.size)
        return differs | self._has_other_holders(), gap

    def _stand_in(self, edges: Indices, sites: Indices) -> Flags:
        """By edge of a partner: whether it can take the place of firings that the site leaves undone.

        It can if all of its event's firings are undone there, and are at least as frequent. The job then
        fares otherwise than in the whole model only once a step has passed a cut-off, as if it is undone.
        """
        moves = self._setting.moves
        undone = np.flatnonzero(self._setting.is_wholly_undone)
        kinds, lasts = numbered(
            [np.concatenate([sites, moves.sources[undone]]), moves.events[np.concatenate([edges, undone])]]
        )
        wanted = add_up(kinds[: len(edges)], moves.weights[edges], len(lasts))
        spare = add_up(kinds[len(edges) :], moves.weights[undone], len(lasts))
        can: Flags = (wanted <= spare * (1 + SAME_RATE))[kinds[: len(edges)]]
        return can

    def _has_other_holders(self) -> Flags:
        """By site, whether the places with clocks of a pool differ from the partner's."""
        differs = np.zeros(self._setting.size, bool)
        for queue, held in self._setting.pools.values():
            if queue == self._queue:
                theirs = held.only(self.partners)
                own_last, last = np.minimum(held.last, self._heights), np.minimum(theirs.last, self._heights)
                is_same = (held.first == theirs.first) & (own_last == last)
                are_empty = (own_last < held.first) & (last < theirs.first)
                differs |= ~is_same & ~are_empty
        return differs & self._is_compared & self._setting.settled

    def _felt(self, edges: Indices, sites: Indices) -> tuple[Weighted, Flags]:
        """What the edges do to as many places as these sites have jobs, and which of them do anything."""
        setting = self._setting
        moves, change = setting.moves.chosen(edges), setting.changes[self._queue].only(edges)
        height = self._heights[sites]
        is_timed = setting.settled[moves.sources]
        reaches = (change.width > 0) & (change.first <= height)
        width = np.minimum(change.last, height) - change.first + 1
        is_pooled = np.isin(moves.events, list(setting.pools))
        is_block = reaches & (change.leavers == change.width) & ~(is_pooled & (change.leavers > 1))
        # The state that is left behind is nothing to the jobs if they have all gone.
        takes_all = is_block & (width == height)
        targets = self._view.classes[np.where(takes_all, moves.sources, moves.targets)]
        is_quiet = is_timed & (targets == self._view.classes[sites])
        for column in moves.setbacks():
            is_quiet &= column == 0
        is_undone = is_timed & setting.firings.beyond[moves.targets] & setting.undoes_steps_past_cut_offs
        is_felt = (reaches | ~is_quiet) & ~is_undone
        # A firing that keeps the class and takes one job does so at a rate for each place. So its rate can
        # be scaled down to the places that are compared.
        is_thinned = reaches & is_quiet & (change.leavers == 1)
        is_cut = is_thinned | is_block
        kind = [
            targets,
            np.where(np.isin(moves.events, list(setting.process.written)), moves.events, PHASE_CHANGE),
            setting.ends(moves.events),
            *moves.setbacks(),
            change.first * reaches,
            np.where(is_cut, width, change.width) * reaches,
            np.where(is_block, width, change.leavers) * reaches,
            *self._pool_sizes(moves.sources, moves.events, change.leavers != 1),
            *self._ways_on(edges, reaches & (change.leavers > 0)),
        ]
        weights = moves.weights * np.where(is_thinned, width / np.maximum(change.width, 1), 1.0)
        return Weighted(sites[is_felt], [column[is_felt] for column in kind], weights[is_felt]), is_felt

    def _pool_sizes(self, sites: Indices, events: Indices, is_shared: Flags) -> list[Indices]:
        """Unless a firing has one leaver, the job's share in it depends on the size of the pool."""
        pools = self._setting.pools.items()
        return [pool.holders.width[sites] * (is_shared & (events == event)) for event, pool in pools]

    def _ways_on(self, edges: Indices, may_leave: Flags) -> list[Indices]:
        """All that decides where a leaver goes, if the firing fills places in other queues of the stay."""
        setting = self._setting
        if len(setting.changes) == 1:
            return []
        changes = [change.only(edges) for change in setting.changes]
        moves_jobs = may_leave & (np.sum([change.joiners for change in changes], axis=0) > 0)
        columns = []
        for view, change in zip(self._views, changes, strict=True):
            is_filled = moves_jobs & (change.joiners > 0)
            columns += [change.leavers * moves_jobs, change.joiners * is_filled]
            columns += [
                change.first * is_filled * view.has_places,
                view.classes[setting.moves.targets[edges]] * is_filled,
            ]
        return columns

    def doubts(self) -> dict[int, Indices]:
        """By clock and class, the greatest height of a site in which it runs unlike in the partner."""
        setting, moves = self._setting, self._setting.moves
        doubts = {}
        for event, clock in setting.process.written.items():
            passing = (moves.events == event) & setting.firings.beyond[moves.targets]
            undone = add_up(moves.sources[passing], moves.weights[passing], setting.size)
            is_unlike = undone != undone[self.partners]
            is_unlike[moves.sources[passing & setting.is_wholly_undone]] = False
            is_unlike |= setting.speeds[event] != setting.speeds[event][self.partners]
            doubts[event] = self._highest(is_unlike | (clock.running != clock.running[self.partners]))
            if event in setting.pools:
                doubts[setting.own_clock(event)] = self._highest(is_unlike)
        return doubts

    def _highest(self, sites: Flags) -> Indices:
        chosen = sites & self._is_compared
        highest = np.zeros(len(self._view.leaders), int)
        np.maximum.at(highest, self._view.classes[chosen], self._heights[chosen])
        return highest
