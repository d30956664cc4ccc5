"""The trail of a stay: one job is tagged as it joins, and its place is followed until it leaves.

The weights of its births are rates of firings, so that the job is one picked at random, and sees the model as
Palm calculus says (Baccelli and Brémaud (2003)).
"""

from dataclasses import replace

import numpy as np

from sojourn.compiler.markov.connectivity import reachable
from sojourn.compiler.markov.following import places
from sojourn.compiler.markov.following.roster import Roster
from sojourn.compiler.markov.following.rows import numbered
from sojourn.compiler.markov.following.setting import Pool, Setting
from sojourn.compiler.markov.following.trail import (
    DROPPED,
    EDGE_BYTES,
    EDGE_SECONDS,
    FIRST_SITE,
    KEPT,
    LOST,
    Trail,
    whole_steps,
)
from sojourn.compiler.markov.graph import edges_of
from sojourn.compiler.markov.vanishing import Indices, Moves, joined
from sojourn.grammar.base import cost
from sojourn.grammar.base.array_types import Flags, Floats
from sojourn.grammar.base.machine import check_memory


def stay_trail(setting: Setting, roster: Roster) -> Trail:
    """Over the positions of the roster. It is a located error if a job gets where `until` is undefined."""
    first_live = FIRST_SITE + setting.size
    sites = np.concatenate([np.zeros(FIRST_SITE, int), np.arange(setting.size), roster.sites])
    until = setting.until(roster.sites, roster.places)
    no_losses = {setting.own_clock(event): np.zeros_like(setting.moves.sources) for event in setting.pools}
    lost = setting.moves.lost | no_losses
    restarts = setting.moves.restarts
    restarts = restarts | {
        setting.own_clock(event): restarts[event] for event in setting.pools.keys() & restarts
    }
    nodes = replace(
        setting.moves, start=np.zeros(len(sites)), states=sites, progress={}, lost=lost, restarts=restarts
    )
    going_on = np.flatnonzero(until == 0)
    _pay_for(setting, roster.sites[going_on])
    parts = [_before_birth(setting, nodes)]
    for queue in range(len(roster.views)):
        parts.append(_births(setting, roster, nodes, queue))
        parts.append(_in_queue(setting, roster, nodes, queue, going_on[roster.queues[going_on] == queue]))
    moves = joined(parts)
    marks = setting.ends(setting.events_of(moves.events))

    numbers = np.arange(len(sites))
    is_over = np.concatenate([np.zeros(first_live, bool), until == 1])
    vanishing = setting.firings.vanishing[sites] & (numbers >= FIRST_SITE)
    stages = [vanishing & (numbers >= first_live), vanishing & (numbers < first_live)]
    unmarked = KEPT if setting.duration.ended_by is None else DROPPED
    moves, round_off = whole_steps(
        moves, marks, stages, np.where(is_over, KEPT, numbers), np.where(is_over, unmarked, numbers)
    )
    moves = moves.chosen((moves.sources >= first_live) | (moves.targets != LOST))
    if np.isnan(until).any():
        is_undefined = np.isnan(until) & reachable(moves.graph(), numbers < first_live)[first_live:]
        for position in np.flatnonzero(is_undefined)[:1].tolist():
            raise setting.undefined_until(int(roster.sites[position]), int(roster.places[position]))
    has_batches = any((change.width > 1).any() for change in setting.changes)
    return _with_clocks(setting, roster, moves, round_off + places.ROUND_OFF * has_batches)


def ends_among_holders(setting: Setting, roster: Roster) -> bool:
    """Whether `until` ends the stay of one holder in a pool, but not that of one between two others."""
    for pool in setting.pools.values():
        holders = np.flatnonzero(_holds(roster, pool))
        sites, where = roster.sites[holders], roster.places[holders]
        goes_on = setting.until(sites, where) == 0
        is_between = (pool.holders.first[sites] < where) & (where < pool.holders.last[sites])
        if np.isin(sites[goes_on & is_between], sites[~goes_on]).any():
            return True
    return False


def _pay_for(setting: Setting, sites: Indices) -> None:
    edges = float(np.bincount(setting.moves.sources, minlength=setting.size)[sites].sum())
    check_memory(EDGE_BYTES * edges, "following a job through its places")
    cost.charge(EDGE_SECONDS * edges, f"following a job through {len(sites):,} places and states")


def _before_birth(setting: Setting, nodes: Moves) -> Moves:
    """The firings after which an instant one may yet bring a job."""
    moves = nodes.chosen(setting.firings.vanishing[nodes.targets])
    return replace(moves, sources=FIRST_SITE + moves.sources, targets=FIRST_SITE + moves.targets)


def _births(setting: Setting, roster: Roster, nodes: Moves, queue: int) -> Moves:
    """The firings that bring a job from outside into this queue, once for each place that it may take."""
    change, view = setting.changes[queue], roster.views[queue]
    chances = places.newcomers(setting.changes)
    edges = np.flatnonzero(setting.begins(nodes.events) & (change.joiners > 0) & (chances > 0))
    moves, first, sizes = nodes.chosen(edges), change.first[edges], change.joiners[edges]
    weights = moves.weights * chances[edges]
    if not view.has_places:
        weights, sizes = weights * sizes, np.ones_like(sizes)
    kinds, lasts = numbered(
        [moves.sources, moves.events, view.classes[moves.targets], first, *moves.setbacks()]
    )
    rows, ahead, weights = places.filled(kinds, sizes, weights)
    moves = moves.chosen(lasts[rows])
    positions = roster.positions(np.full(len(rows), queue), moves.targets, first[lasts[rows]] + ahead)
    return replace(
        moves,
        sources=FIRST_SITE + moves.sources,
        targets=FIRST_SITE + setting.size + positions,
        weights=weights,
    )


def _in_queue(setting: Setting, roster: Roster, nodes: Moves, queue: int, positions: Indices) -> Moves:
    """The firings out of these positions, which are all in one queue."""
    first_live = FIRST_SITE + setting.size
    rows, edges = edges_of(nodes.sources, roster.sites[positions])
    after = places.outcomes(setting.changes, queue, edges, roster.places[positions[rows]])
    sources, edges = positions[rows[after.pairs]], edges[after.pairs]
    moves = nodes.chosen(edges)
    is_lost = setting.firings.beyond[moves.targets]
    queues = np.where(is_lost, places.GONE, after.queues)
    ends = np.where(setting.ends(moves.events), KEPT, DROPPED)
    ends[is_lost] = LOST
    targets = np.where(
        queues == places.GONE, ends, first_live + roster.positions(queues, moves.targets, after.places)
    )
    moves = replace(
        moves, sources=first_live + sources, targets=targets, weights=moves.weights * after.chances
    )
    leavers, leaves = setting.changes[queue].leavers[edges], after.leaves
    for event, pool in setting.pools.items():
        width = (
            pool.holders.width[moves.states[moves.sources]] * _holds(roster, pool)[moves.sources - first_live]
        )
        moves, copied = _apart_from_pool(moves, event, setting.own_clock(event), width, leavers, leaves)
        leavers, leaves = leavers[copied], leaves[copied]
    return moves


def _holds(roster: Roster, pool: Pool) -> Flags:
    """By position: whether the job has one of the pool's clocks."""
    held = pool.holders.only(roster.sites)
    holds: Flags = (
        (roster.queues == pool.queue) & (held.first <= roster.places) & (roster.places <= held.last)
    )
    return holds


def _apart_from_pool(
    moves: Moves, event: int, own: int, width: Indices, leavers: Indices, leaves: Flags
) -> tuple[Moves, Indices]:
    """Gives the job's share of a pool's firings and losses to its `own` clock. Also gives each edge's origin.

    `width` is the number of the pool's clocks if the job has one, and else 0. The clock that fires is that of
    any leaver with equal chance, or of any holder if no job leaves.
    """
    fires = (moves.events == event) & (width > 0)
    among = np.maximum(np.where(leavers > 0, leavers, width), 1)
    may_be_own = fires & (leaves | (leavers == 0))
    others = np.flatnonzero(~may_be_own | (among > 1))
    edges = np.concatenate([others, np.flatnonzero(may_be_own)])
    is_own = np.arange(len(edges)) >= len(others)
    shares = np.where(is_own, 1 / among[edges], ((among - may_be_own) / among)[edges])
    drops_all = moves.lost[event] == width - fires
    loses = ((width > 0) & (leaves | drops_all))[edges] & ~is_own
    moves = moves.chosen(edges)
    lost = moves.lost | {event: np.maximum(moves.lost[event] - loses, 0), own: loses.astype(int)}
    events = np.where(is_own, own, moves.events)
    return replace(moves, events=events, weights=moves.weights * shares, lost=lost), edges


def _with_clocks(setting: Setting, roster: Roster, moves: Moves, round_off: float) -> Trail:
    first_live = FIRST_SITE + setting.size

    def by_node(by_position: Indices) -> Indices:
        return np.concatenate([np.zeros(first_live, by_position.dtype), by_position])

    running = {event: clock.running[moves.states] for event, clock in setting.process.written.items()}
    speeds: dict[int, Floats] = {event: speed[moves.states] for event, speed in setting.speeds.items()}
    for event, pool in setting.pools.items():
        own = setting.own_clock(event)
        running[own] = by_node(_holds(roster, pool) & setting.settled[roster.sites]).astype(int)
        running[event] = running[event] - running[own]
        speeds[own] = speeds[event]
    speeds = {clock: speed * (running[clock] > 0) for clock, speed in speeds.items()}
    doubtful = {clock: by_node(roster.is_doubtful(clock)) for clock in running}
    return Trail(
        moves,
        first_live,
        by_node(roster.queues),
        by_node(roster.places),
        running,
        speeds,
        doubtful,
        round_off,
    )
