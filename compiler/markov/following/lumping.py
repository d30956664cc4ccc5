"""Merges the nodes of a trail that have the same future, and drops the clocks that have no say in it.

A partition is ordinarily lumpable (Kemeny and Snell (1960)) if all nodes of a class have the same rate into
each other class. Here they must also agree on the clocks that matter, and on what each edge does to those, so
that the partition stays lumpable once phases are written in. The partitions that are tried keep some of the
variables, and each failure shows which to add.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sojourn.compiler.markov.connectivity import can_reach
from sojourn.compiler.markov.following.rows import Weighted, differences, numbered, telling_apart
from sojourn.compiler.markov.following.setting import Setting
from sojourn.compiler.markov.following.trail import ALL_COPIES, FIRST_SITE, Trail
from sojourn.compiler.markov.graph import edges_of, groups
from sojourn.compiler.markov.vanishing import PHASE_CHANGE, Indices, Moves, joined
from sojourn.grammar.base import cost
from sojourn.grammar.base.array_types import Flags

_MOST_ROUNDS = 5
"""After these, all the variables are kept at once, since a model may have hundreds."""
_EDGE_SECONDS = 3e-7
"""To compare one edge in one round."""


class Lumped(NamedTuple):
    """A trail with a node for each class, and what the search for the classes found."""

    trail: Trail
    rests_on_doubts: bool
    """Whether a clock matters in a node whose sites may differ in how that clock runs."""
    tells_holders_apart: bool
    """Whether a job's place matters while it is among the holders of a pool of clocks."""


def lumped(setting: Setting, trail: Trail) -> Lumped:
    """The coarsest lumping that is found. Nodes before `first_live` keep their numbers."""
    order = np.argsort(trail.moves.sources, kind="stable")
    trail = replace(trail, moves=trail.moves.chosen(order))
    partition = _Partition(setting, trail)
    lives = trail.moves.chosen(trail.moves.sources >= trail.first_live)
    rounds = 0
    while True:
        cost.charge(
            _EDGE_SECONDS * len(lives.sources), "merging the states that a duration cannot tell apart"
        )
        classes, leaders = partition.classes()
        matters = _where_clocks_matter(trail, lives, classes)
        differs, gap = _unlike_their_leaders(trail, _seen(lives, classes, matters), classes, leaders, matters)
        if not differs.any():
            break
        rounds += 1
        partition.refine(differs, leaders[classes], keeps_all=rounds > _MOST_ROUNDS)
    rests_on_doubts = any((doubtful & matters[clock]).any() for clock, doubtful in trail.doubtful.items())
    trail = replace(trail, round_off=trail.round_off + gap)
    merged = _merged(trail, classes, leaders, matters, keeps_loops=setting.duration.in_slots)
    return Lumped(merged, rests_on_doubts, partition.tells_holders_apart())


class _Partition:
    """Nodes fall into zones, by the job's queue and the pools that it is in. Each keeps its own columns."""

    def __init__(self, setting: Setting, trail: Trail) -> None:
        self._size = len(trail.places)
        self._first_live = trail.first_live
        self._place = len(setting.columns)
        self._columns = [column[trail.moves.states] for column in setting.columns]
        self._columns += [trail.places, _place_outside_pools(setting, trail)]
        holding = [trail.running[setting.own_clock(event)] for event in setting.pools]
        zones, _ = numbered([column[trail.first_live :] for column in (trail.queues, *holding)])
        self._zones = [trail.first_live + nodes for nodes in groups(zones)]
        self._is_in_pool = [any(column[nodes[0]] for column in holding) for nodes in self._zones]
        self._kept: list[list[int]] = [[] for _ in self._zones]

    def classes(self) -> tuple[Indices, Indices]:
        """By node its class, and by class its last node, which is called its leader."""
        classes = np.arange(self._size)
        leaders = [np.arange(self._first_live)]
        for nodes, kept in zip(self._zones, self._kept, strict=True):
            ranks, lasts = numbered([0 * nodes, *(self._columns[column][nodes] for column in kept)])
            classes[nodes] = sum(map(len, leaders)) + ranks
            leaders.append(nodes[lasts])
        return classes, np.concatenate(leaders)

    def refine(self, differs: Flags, partners: Indices, keeps_all: bool) -> None:
        """Keep enough columns to part the nodes that differ from their partners."""
        for nodes, kept, is_in_pool in zip(self._zones, self._kept, self._is_in_pool, strict=True):
            rows = nodes[differs[nodes]]
            if not len(rows):
                continue
            spare = [column for column in range(len(self._columns)) if column not in kept]
            if is_in_pool:
                spare.sort(key=lambda column: column != self._place)
            needed = telling_apart([self._columns[column] for column in spare], rows, partners[rows])
            kept += [c for i, c in enumerate(spare) if i in needed or (keeps_all and c != self._place)]

    def tells_holders_apart(self) -> bool:
        """Whether the place is kept in a zone within a pool."""
        zones = zip(self._kept, self._is_in_pool, strict=True)
        return any(is_in_pool and self._place in kept for kept, is_in_pool in zones)


def _place_outside_pools(setting: Setting, trail: Trail) -> Indices:
    """By node: the job's place, or 0 at the places where a pool ever has a clock.

    While the pool's event is disabled, this tells the waiting jobs apart without ordering its holders.
    """
    places = trail.places.copy()
    for queue, holders in setting.pools.values():
        held = holders.only(holders.width > 0)
        places[(trail.queues == queue) & (held.first.min() <= places) & (places <= held.last.max())] = 0
    return places


def _where_clocks_matter(trail: Trail, lives: Moves, classes: Indices) -> dict[int, Flags]:
    """By clock and node: whether a firing ahead changes the class, or drops a clock that matters."""
    if not trail.running:
        return {}
    graph = lives.graph()
    is_felt = classes[lives.sources] != classes[lives.targets]
    while True:
        matters = {}
        for clock in trail.running:
            felt = np.zeros(graph.size, bool)
            felt[lives.sources[is_felt & (lives.events == clock)]] = True
            is_plain = not felt.any() or felt[lives.sources].all()
            matters[clock] = felt if is_plain else can_reach(graph, felt)
        drops = [(column > 0) & matters[clock][lives.targets] for clock, column in lives.lost.items()]
        more = np.any([is_felt, *drops], axis=0)
        if np.array_equal(more, is_felt):
            return matters
        is_felt = more


def _seen(moves: Moves, classes: Indices, matters: dict[int, Flags], keeps_loops: bool = False) -> Moves:
    """The edges that make a difference, leading to classes, with only the labels that make one."""
    events = np.full(len(moves.events), PHASE_CHANGE)
    lost = {}
    for clock, flags in matters.items():
        events[(moves.events == clock) & flags[moves.sources]] = clock
        if clock in moves.lost:
            lost[clock] = moves.lost[clock] * flags[moves.targets]
    targets = classes[moves.targets]
    is_seen = np.any([targets != classes[moves.sources], events != PHASE_CHANGE, *lost.values()], axis=0)
    return replace(moves, targets=targets, events=events, lost=lost).chosen(is_seen | keeps_loops)


def _unlike_their_leaders(
    trail: Trail, seen: Moves, classes: Indices, leaders: Indices, matters: dict[int, Flags]
) -> tuple[Flags, float]:
    """Which nodes move unlike the leader of their class, and the largest gap between rates taken as equal."""
    partners = leaders[classes]
    is_led = partners != np.arange(len(classes))
    led = np.flatnonzero(is_led)
    own, theirs = seen.chosen(is_led[seen.sources]), _summed(seen.chosen(~is_led[seen.sources]))
    rows, edges = edges_of(theirs.sources, partners[led])
    theirs = theirs.chosen(edges)
    differs, gap = differences(_weighted(own, own.sources), _weighted(theirs, led[rows]), len(classes))
    for clock, flags in matters.items():
        for column in (flags, trail.running[clock] * flags, trail.speeds[clock] * flags):
            differs |= column != column[partners]
    return differs, gap


def _weighted(moves: Moves, nodes: Indices) -> Weighted:
    return Weighted(nodes, [moves.targets, moves.events, *moves.lost.values()], moves.weights)


def _summed(moves: Moves) -> Moves:
    """With edges that are alike added up, in the order of their sources."""
    ranks, lasts = numbered([moves.sources, moves.targets, moves.events, *moves.lost.values()])
    return replace(moves.chosen(lasts), weights=np.bincount(ranks, moves.weights, len(lasts)))


def _merged(
    trail: Trail, classes: Indices, leaders: Indices, matters: dict[int, Flags], keeps_loops: bool
) -> Trail:
    """The trail on the classes. A clock is dropped on the way into a node where it does not matter."""
    moves = trail.moves
    is_leader = leaders[classes] == np.arange(len(classes))
    births = moves.chosen(moves.sources < trail.first_live)
    lives = _seen(
        moves.chosen((moves.sources >= trail.first_live) & is_leader[moves.sources]),
        classes,
        matters,
        keeps_loops,
    )
    births = replace(births, targets=classes[births.targets])
    moves = _summed(joined([births, replace(lives, sources=classes[lives.sources])]))
    is_site = (leaders >= FIRST_SITE) & (leaders < trail.first_live)
    runs = {clock: flags[leaders] for clock, flags in matters.items()}
    lost = {
        clock: np.where(flags[moves.targets], moves.lost.get(clock, 0), ALL_COPIES)
        for clock, flags in runs.items()
    }
    return replace(
        trail,
        moves=replace(moves, start=moves.start[leaders], states=moves.states[leaders], lost=lost),
        queues=trail.queues[leaders],
        places=trail.places[leaders],
        running={clock: trail.running[clock][leaders] * (flags | is_site) for clock, flags in runs.items()},
        speeds={clock: trail.speeds[clock][leaders] * flags for clock, flags in runs.items()},
        doubtful={},
    )
