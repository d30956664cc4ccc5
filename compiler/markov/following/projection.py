"""Finds what a job in a queue can ignore, without listing every pair of a site and a place.

The pairs grow as the square of the cut-off, though what is behind a job seldom affects it. So sites fall in
classes by some of their variables, and one with many jobs leads each class. If every site agrees with its
leader at all of its own places, then the pairs of a class and a place are an ordinary lumping of the pairs of
a site and a place. Sites that disagree show which variables to add.
"""

from typing import NamedTuple

import numpy as np

from sojourn.compiler.analysis.influence import variables_in
from sojourn.compiler.ir.terms import PLACE
from sojourn.compiler.markov.following.comparison import Comparison
from sojourn.compiler.markov.following.roster import View
from sojourn.compiler.markov.following.rows import numbered, telling_apart
from sojourn.compiler.markov.following.setting import Setting
from sojourn.compiler.markov.graph import groups, runs
from sojourn.compiler.markov.vanishing import Indices
from sojourn.grammar.base import cost
from sojourn.grammar.base.array_types import Flags

_MOST_ROUNDS = 9
"""Of adding variables to one queue's view, after which it is given in full."""
_LOCAL_ROUNDS = 3
"""The first ones split only the classes that disagree: a count may matter only while a server rests."""
_MOST_LISTED = 4
"""Positions for each site. A view with more is compared without looking for places where the stay is over."""
_MOST_COMPARED = 2 * 10**7
"""Positions at which `until` is evaluated to show that it can do without a count."""
_COMPARED_TOGETHER = 2**18
"""Of those, so that their arrays stay small."""
_POSITION_SECONDS = 6e-8
"""To evaluate `until` at a position and at that of its leader."""


class _Verdict(NamedTuple):
    """On one queue's view."""

    missing: list[int]
    """The columns to add. With none the view will do, and `gap` and `doubts` hold."""
    differs: Flags
    """By site, whether it disagrees with the one that stands for it."""
    gap: float = 0.0
    doubts: dict[int, Indices] | None = None


def full_views(setting: Setting) -> list[View]:
    """Each site in a class of its own, with its places unless those make no difference."""
    return [View.in_full(counts, _has_places(setting, queue)) for queue, counts in enumerate(setting.counts)]


def reduced_views(setting: Setting) -> tuple[list[View], float]:
    """The smallest views that are shown to do, and the largest relative gap between rates taken as equal."""
    full = full_views(setting)
    # Whatever `until` reads is kept, unless it is cheap to see at every place whether that is needed.
    condition = None if _can_compare_until(setting) else setting.duration.condition
    read = [setting.variables.index(variable) for variable in variables_in([condition] if condition else [])]
    kept = {q: [setting.columns[column] for column in read] for q, view in enumerate(full) if view.has_places}
    rounds = dict.fromkeys(kept, 0)
    views = [_view(setting, queue, kept[queue]) if queue in kept else view for queue, view in enumerate(full)]
    gaps: dict[int, float] = {}
    while unproven := [queue for queue in kept if queue not in gaps]:
        queue = unproven[-1]
        if rounds[queue] == _MOST_ROUNDS or views[queue].size == full[queue].size:
            del kept[queue]
            views[queue] = full[queue]
        elif (verdict := _judged(setting, views, queue)).missing:
            classes = views[queue].classes
            is_split = np.isin(classes, classes[verdict.differs]) | (rounds[queue] >= _LOCAL_ROUNDS)
            kept[queue] += [setting.columns[column] * is_split for column in verdict.missing]
            views[queue] = _view(setting, queue, kept[queue])
            rounds[queue] += 1
        else:
            views[queue] = views[queue]._replace(doubts=verdict.doubts)
            gaps[queue] = verdict.gap
            continue
        # A job carries its view of one queue into the next, so a change to one puts all in question again.
        gaps = {}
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


def _view(setting: Setting, queue: int, kept: list[Indices]) -> View:
    counts = setting.counts[queue]
    kinds = [setting.firings.vanishing, setting.firings.beyond]
    classes, _ = numbered([*kinds, *kept])
    is_whole = np.ones(setting.size, bool)
    is_whole[setting.moves.sources[setting.is_wholly_undone]] = False
    lasts = np.cumsum(np.bincount(classes)) - 1
    leaders = np.lexsort((counts, is_whole, classes))[lasts]
    tallest = np.lexsort((is_whole, counts, classes))[lasts]
    return View(classes, leaders, counts[leaders], tallest, counts[tallest])


def _judged(setting: Setting, views: list[View], queue: int) -> _Verdict:
    view, counts = views[queue], setting.counts[queue]
    goes_on = counts >= _lowest_places(setting, view)[view.classes]
    led, tallest = view.led[view.classes], view.tallest[view.classes]
    comparisons = [
        Comparison(
            setting, views, queue, view.leaders[view.classes], np.minimum(counts, led), goes_on & (led > 0)
        ),
        Comparison(setting, views, queue, tallest, counts, goes_on & (counts > led)),
    ]
    gap = 0.0
    for comparison in comparisons:
        differs, own_gap = comparison.differences()
        if differs.any():
            return _Verdict(_parting(setting, differs, comparison.partners), differs)
        gap = max(gap, own_gap)
    if _can_compare_until(setting) and (differs := _ends_elsewhere(setting, counts, tallest)).any():
        return _Verdict(_parting(setting, differs, tallest), differs)
    low, high = (comparison.doubts() for comparison in comparisons)
    doubts = {clock: np.maximum(low[clock], high[clock]) for clock in low}
    return _Verdict([], np.zeros(setting.size, bool), gap, doubts)


def _parting(setting: Setting, differs: Flags, partners: Indices) -> list[int]:
    return telling_apart(setting.columns, np.flatnonzero(differs), partners[differs])


def _lowest_places(setting: Setting, view: View) -> Indices:
    """By class, the first place at which the stay goes on. In sites with fewer jobs, it is over."""
    if setting.duration.condition is None or view.size > _MOST_LISTED * setting.size:
        return np.ones(len(view.heights), int)
    classes, ahead = runs(view.heights)
    goes_on = setting.until(view.tallest[classes], ahead + 1) != 1
    lowest: Indices = view.heights + 1
    np.minimum.at(lowest, classes[goes_on], ahead[goes_on] + 1)
    return lowest


def _ends_elsewhere(setting: Setting, counts: Indices, partners: Indices) -> Flags:
    """By site, whether `until` differs from the partner's at one of its places."""
    cost.charge(_POSITION_SECONDS * counts.sum(), "finding what a job in a queue can ignore")
    differs = np.zeros(setting.size, bool)
    for chunk in groups(np.cumsum(counts) // _COMPARED_TOGETHER):
        rows, ahead = runs(counts[chunk])
        sites = chunk[rows]
        differs[sites[setting.until(sites, ahead + 1) != setting.until(partners[sites], ahead + 1)]] = True
    differs[partners] = False
    return differs
