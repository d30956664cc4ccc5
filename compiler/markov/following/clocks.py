"""Writes the phases of the clocks into a trail, and ties its births to the nodes of the model's process."""

from dataclasses import replace

import numpy as np

from sojourn.compiler.markov.connectivity import reachable
from sojourn.compiler.markov.copies import ByAge
from sojourn.compiler.markov.following.followed import Births, Followed
from sojourn.compiler.markov.following.rows import numbered
from sojourn.compiler.markov.following.setting import Setting
from sojourn.compiler.markov.following.trail import FIRST_SITE, ORIGIN, Trail
from sojourn.compiler.markov.graph import Graph, add_up
from sojourn.compiler.markov.phases import with_clock
from sojourn.compiler.markov.process import GeneralClock
from sojourn.compiler.markov.vanishing import Indices, Moves
from sojourn.grammar.base.array_types import Flags


def with_phases(setting: Setting, trail: Trail, max_states: int) -> Followed:
    """The followed process. Clocks are written as in the model's own, so a birth carries their phases."""
    process = setting.process
    sites = np.arange(setting.size)[process.sites]
    # The nodes that must be found again: those that absorb, and then those of the process.
    anchors = np.concatenate([np.arange(ORIGIN), FIRST_SITE + sites])
    is_start = trail.moves.sources == ORIGIN
    size = len(trail.places)
    start = add_up(trail.moves.targets[is_start], trail.moves.weights[is_start], size)
    moves = replace(trail.moves.chosen(~is_start), start=start, states=np.arange(size))
    moves, anchors = _pruned(moves, anchors)
    pools = {setting.own_clock(event): process.written[event].copies for event in setting.pools}
    for clock, running in trail.running.items():
        options = np.zeros(len(anchors), int)
        if clock in process.written:
            copies = process.written[clock].copies
            options[ORIGIN:] = copies.positions(process.written[clock].running[sites], process.codes[clock])
        else:
            copies = ByAge(pools[clock].phases, most=1, resume=False)
        speed = trail.speeds[clock][moves.states]
        moves, first = with_clock(
            moves, clock, copies, running[moves.states], speed, max_states + len(anchors)
        )
        moves, anchors = _pruned(moves, first[anchors] + options)
    return _followed(setting, trail, moves, anchors)


def _pruned(moves: Moves, anchors: Indices) -> tuple[Moves, Indices]:
    seeds = moves.start != 0
    seeds[anchors] = True
    kept = reachable(moves.graph(), seeds)
    return moves.only(kept), (np.cumsum(kept) - 1)[anchors]


def _followed(setting: Setting, trail: Trail, moves: Moves, anchors: Indices) -> Followed:
    process = setting.process
    is_live = moves.states >= trail.first_live
    nodes = np.concatenate([np.flatnonzero(is_live), anchors[:ORIGIN]])
    numbers = np.zeros(len(is_live), int)
    numbers[anchors[ORIGIN:]] = np.arange(len(anchors) - ORIGIN)
    numbers[nodes] = np.arange(len(nodes))
    sources, targets = numbers[moves.sources], numbers[moves.targets]
    is_birth = ~is_live[moves.sources]

    def summed(edges: Flags) -> Births:
        ranks, lasts = numbered([sources[edges], targets[edges]])
        weights = add_up(ranks, moves.weights[edges], len(lasts))
        lasts, weights = lasts[weights != 0], weights[weights != 0]
        return Births(sources[edges][lasts], targets[edges][lasts], weights)

    def graph(edges: Flags) -> Graph:
        each = summed(edges & ~is_birth)
        return Graph.from_edges(len(nodes), each.sources, each.targets, each.weights)

    clocks, births_by_firing = [], []
    for clock in process.clocks:
        colour = process.codes[clock.event][clock.started][0]
        started = moves.progress[clock.event] == colour
        fires = (moves.events == clock.event) & started[moves.sources]
        speeds = trail.speeds[clock.event][moves.states[nodes]]
        copies = None if clock.copies is None else trail.running[clock.event][moves.states[nodes]]
        clocks.append(GeneralClock.of(clock.event, clock.law, started[nodes], graph(fires), speeds, copies))
        births_by_firing.append(summed(is_birth & fires))
    is_exponential = ~np.isin(moves.events, [clock.event for clock in clocks])
    # In slots the chance of staying is needed too, and 1 less the others would have lost its digits.
    is_kept = (sources != targets) | setting.duration.in_slots
    return Followed(
        graph(is_exponential & is_kept),
        clocks,
        summed(is_birth & is_exponential),
        births_by_firing,
        moves.start[nodes],
        trail.round_off,
        moves.states[nodes],
    )
