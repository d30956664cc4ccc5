"""Finds what a job in a queue can ignore, without listing every pair of a state and a place.

The pairs grow as the square of the cut-off, though what is behind a job seldom affects it. So sites fall in
classes by some of their variables, and the one with the most jobs leads each class. A site with h jobs agrees
with its leader if the firings of both, cut down to what they do to the places 1..h, are the same in kind and
rate and lead to the same classes. If all sites agree, then the pairs of a class and a place are an ordinary
lumping of the pairs of a site and a place; and that takes one pass over the edges to show.
"""

import numpy as np

from sojourn.compiler.analysis.influence import variables_in
from sojourn.compiler.ir.terms import PLACE
from sojourn.compiler.markov.following.roster import View
from sojourn.compiler.markov.following.rows import Weighted, differences, edges_of, numbered, telling_apart
from sojourn.compiler.markov.following.setting import Setting
from sojourn.compiler.markov.graph import groups, runs
from sojourn.compiler.markov.vanishing import PHASE_CHANGE, Indices
from sojourn.grammar.base import cost
from sojourn.grammar.base.array_types import Flags

_MOST_ROUNDS = 6
"""Of adding variables to one queue's view, after which it is given in full."""
_MOST_LISTED = 4
"""Positions for each site. A view with more is compared without looking for places where the stay is over."""
_MOST_COMPARED = 2 * 10**7
"""Positions at which `until` is evaluated to show that it can do without a count."""
_COMPARED_TOGETHER = 2**18
_POSITION_SECONDS = 6e-8
"""To evaluate `until` at a position and at that of its leader."""
_EDGE_SECONDS = 6e-7
"""To compare one edge in one round."""


def full_views(setting: Setting) -> list[View]:
    """Each site in a class of its own, with its places unless those make no difference."""
    views = [View.in_full(counts) for counts in setting.counts]
    return [
        view
        if _has_places(setting, queue)
        else view._replace(heights=np.minimum(view.heights, 1), has_places=False)
        for queue, view in enumerate(views)
    ]


def reduced_views(setting: Setting) -> tuple[list[View], float]:
    """The smallest views that are shown to do, and the largest relative gap between rates taken as equal."""
    full = full_views(setting)
    # Whatever `until` reads is kept, unless it is cheap to see at every place whether that is needed.
    condition = setting.duration.condition if not _can_compare_until(setting) else None
    read = [setting.variables.index(variable) for variable in variables_in([condition] if condition else [])]
    kept = {queue: list(read) for queue, view in enumerate(full) if view.has_places}
    rounds = dict.fromkeys(kept, 0)
    views = [_view(setting, queue, kept[queue]) if queue in kept else view for queue, view in enumerate(full)]
    gaps: dict[int, float] = {}
    # A job carries its view of one queue into the next, so a change to one puts all in question again.
    while unproven := [queue for queue in kept if queue not in gaps]:
        queue = unproven[-1]
        if rounds[queue] == _MOST_ROUNDS or views[queue].size == full[queue].size:
            del kept[queue]
            views[queue] = full[queue]
            gaps = {}
            continue
        comparison = _Comparison(setting, views, queue)
        differs, gaps[queue] = comparison.differences()
        if differs.any():
            rows = np.flatnonzero(differs)
            kept[queue] += telling_apart(setting.columns, rows, comparison.partners[rows])
            views[queue] = _view(setting, queue, kept[queue])
            rounds[queue] += 1
            gaps = {}
        else:
            views[queue] = views[queue]._replace(doubts=comparison.doubts())
    return views, max(gaps.values(), default=0.0)


def _can_compare_until(setting: Setting) -> bool:
    """Whether `until` reads a variable that counts jobs, and the positions are few enough to try all."""
    condition = setting.duration.condition
    reads_a_count = condition is not None and bool(variables_in([condition]) & setting.counting)
    return reads_a_count and sum(counts.sum() for counts in setting.counts) <= _MOST_COMPARED


def _has_places(setting: Setting, queue: int) -> bool:
    """False if leavers are always drawn from the whole queue, and nothing else asks where a job is."""
    condition = setting.duration.condition
    counts, change = setting.counts[queue], setting.changes[queue]
    joiners = np.sum([each.joiners for each in setting.changes], axis=0)
    is_fair = (change.width == counts[setting.moves.sources]) & ((change.leavers == 1) | (joiners == 0))
    ranges = [pool.holders.width for pool in setting.pools.values() if pool.queue == queue]
    return bool(
        (condition and condition.uses & PLACE)
        or not is_fair[change.leavers > 0].all()
        or any(((width > 0) & (width < counts)).any() for width in ranges)
    )


def _view(setting: Setting, queue: int, kept: list[int]) -> View:
    counts = setting.counts[queue]
    kinds = [setting.firings.vanishing, setting.firings.beyond]
    classes, _ = numbered([*kinds, *(setting.columns[column] for column in kept)])
    order = np.lexsort((counts, classes))
    leaders = order[np.append(np.diff(classes[order]) != 0, True)]
    return View(classes, leaders, counts[leaders])


class _Comparison:
    """Of each site with its leader, for a job in one queue."""

    def __init__(self, setting: Setting, views: list[View], queue: int) -> None:
        cost.charge(_EDGE_SECONDS * len(setting.moves.sources), "finding what a job in a queue can ignore")
        self._setting = setting
        self._views = views
        self._queue = queue
        self._view = views[queue]
        self._counts = setting.counts[queue]
        self.partners: Indices = self._view.leaders[self._view.classes]
        self._is_compared: Flags = self._counts >= self._lowest_places()[self._view.classes]
        self._is_compared &= self.partners != np.arange(setting.size)

    def _lowest_places(self) -> Indices:
        """By class, the first place at which the stay goes on. In sites with fewer jobs, it is over."""
        view = self._view
        lowest = np.ones(len(view.heights), int)
        if self._setting.duration.condition and view.size <= _MOST_LISTED * self._setting.size:
            classes, ahead = runs(view.heights)
            goes_on = self._setting.until(view.leaders[classes], ahead + 1) != 1
            lowest = view.heights + 1
            np.minimum.at(lowest, classes[goes_on], ahead[goes_on] + 1)
        return lowest

    def differences(self) -> tuple[Flags, float]:
        """By site, whether it disagrees with its leader; and the largest relative gap that was let pass."""
        setting = self._setting
        sources = setting.moves.sources
        own = np.flatnonzero(self._is_compared[sources])
        leading = np.flatnonzero(self.partners[sources] == sources)
        # What the leader's own jobs do not feel, none in its class does; and batches make many such edges.
        leading = leading[self._felt(leading, sources[leading])[1]]
        sites = np.flatnonzero(self._is_compared)
        rows, edges = edges_of(sources[leading], self.partners[sites])
        cost.charge(_EDGE_SECONDS * len(edges), "finding what a job in a queue can ignore")
        mine, theirs = self._felt(own, sources[own])[0], self._felt(leading[edges], sites[rows])[0]
        differs, gap = differences(mine, theirs, setting.size)
        differs |= self._has_other_holders()
        if not differs.any() and _can_compare_until(setting):
            differs = self._ends_elsewhere()
        return differs, gap

    def _has_other_holders(self) -> Flags:
        """By site, whether the places with clocks of a pool differ from the leader's."""
        differs = np.zeros(self._setting.size, bool)
        for queue, held in self._setting.pools.values():
            if queue == self._queue:
                theirs = held.only(self.partners)
                last = np.minimum(theirs.last, self._counts)
                is_same = (held.first == theirs.first) & (held.last == last)
                are_empty = (held.width == 0) & (last < theirs.first)
                differs |= ~is_same & ~are_empty
        return differs & self._is_compared & self._setting.settled

    def _ends_elsewhere(self) -> Flags:
        """By site, whether `until` differs from the leader's at one of its places."""
        setting, counts = self._setting, self._counts
        cost.charge(_POSITION_SECONDS * counts.sum(), "finding what a job in a queue can ignore")
        differs = np.zeros(setting.size, bool)
        for chunk in groups(np.cumsum(counts) // _COMPARED_TOGETHER):
            rows, ahead = runs(counts[chunk])
            sites = chunk[rows]
            differs[
                sites[setting.until(sites, ahead + 1) != setting.until(self.partners[sites], ahead + 1)]
            ] = True
        differs[self._view.leaders] = False
        return differs

    def _felt(self, edges: Indices, sites: Indices) -> tuple[Weighted, Flags]:
        """What the edges do to as many places as these sites have jobs, and which of them do anything."""
        setting = self._setting
        moves, change = setting.moves.chosen(edges), setting.changes[self._queue].only(edges)
        height = self._counts[sites]
        is_timed = setting.settled[moves.sources]
        reaches = (change.width > 0) & (change.first <= height)
        width = np.minimum(change.last, height) - change.first + 1
        is_pooled = np.isin(moves.events, list(setting.pools))
        is_block = reaches & (change.leavers == change.width) & ~(is_pooled & (change.leavers > 1))
        # The state that is left behind is nothing to the jobs if they have all gone.
        takes_all = is_block & (width == height)
        targets = self._view.classes[np.where(takes_all, moves.sources, moves.targets)]
        is_quiet = is_timed & (targets == self._view.classes[sites])
        for column in moves.lost.values():
            is_quiet &= column == 0
        is_undone = is_timed & setting.firings.beyond[moves.targets] & setting.undoes_steps_past_cut_offs
        is_felt = (reaches | ~is_quiet) & ~is_undone
        # A quiet firing with one leaver is a rate for each place, and those behind the last job can go.
        is_thinned = reaches & is_quiet & (change.leavers == 1)
        is_cut = is_thinned | is_block
        kind = [
            targets,
            np.where(np.isin(moves.events, list(setting.process.written)), moves.events, PHASE_CHANGE),
            setting.ends(moves.events),
            *moves.lost.values(),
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
        """By clock and class, the most jobs in a site in which the clock does not run as in the leader."""
        setting, moves = self._setting, self._setting.moves
        doubts = {}
        for event, clock in setting.process.written.items():
            passing = (moves.events == event) & setting.firings.beyond[moves.targets]
            undone = np.bincount(moves.sources[passing], moves.weights[passing], setting.size)
            doubts[event] = self._most_jobs([clock.running, setting.speeds[event], undone])
            if event in setting.pools:
                doubts[setting.own_clock(event)] = self._most_jobs([setting.speeds[event], undone])
        return doubts

    def _most_jobs(self, columns: list[Indices]) -> Indices:
        differs = self._is_compared & np.any([column != column[self.partners] for column in columns], axis=0)
        most = np.zeros(len(self._view.leaders), int)
        np.maximum.at(most, self._view.classes[differs], self._counts[differs])
        return most
