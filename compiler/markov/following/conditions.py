"""The trail of a passage or a spell: the sites in which its condition lets it go on."""

from dataclasses import replace

import numpy as np

from sojourn.compiler.markov.following.setting import Setting
from sojourn.compiler.markov.following.trail import (
    DROPPED,
    FIRST_SITE,
    KEPT,
    LOST,
    ORIGIN,
    Trail,
    whole_steps,
)
from sojourn.compiler.markov.vanishing import PHASE_CHANGE, Moves, joined
from sojourn.grammar.base.array_types import Flags

_NOWHERE = -1
"""The target of a step that begins no spell."""


def passage_trail(setting: Setting) -> Trail:
    """It goes on until the condition holds, from the model's start."""
    goes_on = setting.settled & ~setting.holds()
    moves = _on_live_nodes(setting, goes_on)
    sites = np.flatnonzero(setting.moves.start)
    no_losses = np.zeros(len(sites), int)
    from_origin = replace(
        moves,
        sources=np.full(len(sites), ORIGIN),
        targets=FIRST_SITE + setting.size + sites,
        events=np.full(len(sites), PHASE_CHANGE),
        weights=setting.moves.start[sites],
        lost=dict.fromkeys(moves.lost, no_losses),
        restarts=dict.fromkeys(moves.restarts, no_losses > 0),
    )
    return _trail(setting, *_until_it_stops(setting, joined([from_origin, moves]), goes_on))


def spell_trail(setting: Setting) -> Trail:
    """It begins with a step into the sites where the condition holds, and goes on within them."""
    holds = setting.holds()
    lives, round_off = _until_it_stops(setting, _on_live_nodes(setting, holds), holds)
    first_live = FIRST_SITE + setting.size
    nowhere = np.full(setting.size, _NOWHERE)
    outside = setting.moves.chosen(~holds[setting.moves.sources])
    begun = np.where(holds, first_live + np.arange(setting.size), _NOWHERE)
    births, more = whole_steps(
        outside, setting.begins(outside.events), [setting.firings.vanishing], begun, nowhere
    )
    births = births.chosen(births.targets != _NOWHERE)
    births = replace(births, sources=FIRST_SITE + births.sources)
    return _trail(setting, joined([lives, births]), round_off + more)


def _on_live_nodes(setting: Setting, goes_on: Flags) -> Moves:
    """The firings that can happen during the duration, between a second copy of the sites."""
    moves = setting.moves.chosen((goes_on | setting.firings.vanishing)[setting.moves.sources])
    first_live = FIRST_SITE + setting.size
    sites = np.concatenate([np.zeros(FIRST_SITE, int), np.tile(np.arange(setting.size), 2)])
    return replace(
        moves,
        sources=first_live + moves.sources,
        targets=first_live + moves.targets,
        start=np.zeros(len(sites)),
        states=sites,
        progress={},
    )


def _until_it_stops(setting: Setting, moves: Moves, goes_on: Flags) -> tuple[Moves, float]:
    """The whole steps, of which those that leave `goes_on` lead to absorbing nodes."""
    nodes = np.arange(len(moves.states))
    is_live = nodes >= FIRST_SITE + setting.size
    stops = is_live & ~goes_on[moves.states]
    nodes[is_live & setting.firings.beyond[moves.states]] = LOST
    stops &= nodes != LOST
    unmarked = KEPT if setting.duration.ended_by is None else DROPPED
    vanishing = is_live & setting.firings.vanishing[moves.states]
    marks = setting.ends(moves.events)
    return whole_steps(
        moves, marks, [vanishing], np.where(stops, KEPT, nodes), np.where(stops, unmarked, nodes)
    )


def _trail(setting: Setting, moves: Moves, round_off: float) -> Trail:
    none = np.zeros(len(moves.states), int)
    running = {event: clock.running[moves.states] for event, clock in setting.process.written.items()}
    speeds = {event: speed[moves.states] for event, speed in setting.speeds.items()}
    return Trail(moves, FIRST_SITE + setting.size, none, none, running, speeds, {}, round_off)
