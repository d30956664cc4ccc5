"""From a model's process and a duration to the process whose lifetime is that duration."""

from dataclasses import replace
from typing import assert_never

import numpy as np

from sojourn.compiler.ir.durations import Duration
from sojourn.compiler.ir.evaluation import Evaluator
from sojourn.compiler.markov.connectivity import reachable
from sojourn.compiler.markov.following.clocks import with_phases
from sojourn.compiler.markov.following.conditions import passage_trail, spell_trail
from sojourn.compiler.markov.following.followed import Followed
from sojourn.compiler.markov.following.lumping import Lumped, lumped
from sojourn.compiler.markov.following.projection import full_views, reduced_views
from sojourn.compiler.markov.following.roster import Roster, View
from sojourn.compiler.markov.following.setting import Setting
from sojourn.compiler.markov.following.stays import ends_among_holders, stay_trail
from sojourn.compiler.markov.following.trail import LOST, ORIGIN, Trail
from sojourn.compiler.markov.process import Process
from sojourn.grammar.base.refusals import NotCovered, TooLarge

_POSITIONS_A_STATE = 2
"""Times the limit on states. More positions are refused unlisted, though they might yet be merged."""


def follow(
    process: Process,
    duration: Duration,
    constants: Evaluator,
    max_states: int,
    undoes_steps_past_cut_offs: bool,
) -> Followed:
    """The absorbing process of a duration, whose condition `constants` evaluates.

    `process` is as it was built, or reflected. A step past a cut-off begins nothing, and leads to
    `Followed.lost`. With `undoes_steps_past_cut_offs` it leaves the node as it is, as in `Process.reflected`,
    or else does to a job what it would do further from the cut-off. The caller bounds the error of either.
    """
    setting = Setting(process, duration, constants, undoes_steps_past_cut_offs)
    return with_phases(setting, trail_of(setting, max_states), max_states)


def trail_of(setting: Setting, max_states: int) -> Trail:
    """The lumped trail, in whose live nodes only the clocks that matter run."""
    match kind := setting.duration.kind:
        case "passage":
            return _simplified(setting, passage_trail(setting)).trail
        case "spell":
            return _simplified(setting, spell_trail(setting)).trail
        case "stay":
            return _stay(setting, max_states)
        case _:
            assert_never(kind)


def _stay(setting: Setting, max_states: int) -> Trail:
    views, gap = reduced_views(setting)
    result = _through(setting, views, max_states)
    if result.rests_on_doubts:
        result = _through(setting, full_views(setting), max_states)
    if result.tells_holders_apart:
        raise _order_matters(setting)
    return replace(result.trail, round_off=result.trail.round_off + gap)


def _through(setting: Setting, views: list[View], max_states: int) -> Lumped:
    if sum(view.size for view in views) > _POSITIONS_A_STATE * max_states:
        raise TooLarge.at(
            setting.duration.span,
            f"with a job's place the model is past the limit on states, {max_states:,}",
            "raise it with --max-states, or use --method simulate",
        )
    roster = Roster(views)
    if ends_among_holders(setting, roster):
        raise _order_matters(setting)
    return _simplified(setting, stay_trail(setting, roster))


def _order_matters(setting: Setting) -> NotCovered:
    """The process has only the multiset of the holders' phases, and cannot say which of them is ahead."""
    message = "this depends on the order among jobs that have clocks of their own"
    return NotCovered.at(setting.duration.span, message)


def _simplified(setting: Setting, trail: Trail) -> Lumped:
    """The trail without the nodes that no duration gets to, lumped."""
    if setting.undoes_steps_past_cut_offs:
        trail = _undone(setting, trail)
    seeds = np.arange(len(trail.places)) < trail.first_live
    for event in setting.pools:
        # The job's place among the holders is shown not to matter by comparing all of their places.
        seeds |= trail.running[setting.own_clock(event)] > 0
    return lumped(setting, trail.only(reachable(trail.moves.graph(), seeds)))


def _undone(setting: Setting, trail: Trail) -> Trail:
    """Without the steps past a cut-off, except that a general clock's firing there still ends its life."""
    moves = trail.moves
    passes = (moves.targets == LOST) & (moves.sources != ORIGIN)
    is_general = np.isin(moves.events, [clock.event for clock in setting.process.clocks])
    lost = {clock: column * ~passes for clock, column in moves.lost.items()}
    moves = replace(moves, targets=np.where(passes, moves.sources, moves.targets), lost=lost)
    return replace(trail, moves=moves.chosen(~passes | is_general))
