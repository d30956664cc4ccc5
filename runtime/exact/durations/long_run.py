"""The cut-offs for a stay or a spell. `trips` bounds what they leave out."""

import copy
import math
from dataclasses import dataclass

import numpy as np

from sojourn.compiler.markov.following.follow import follow
from sojourn.compiler.markov.frozen import distinct
from sojourn.compiler.markov.jobs.queues import check_queues
from sojourn.compiler.markov.process import Process
from sojourn.grammar.base import cost
from sojourn.runtime.exact.chain import Cuts, TruncatedChain
from sojourn.runtime.exact.durations import levels
from sojourn.runtime.exact.durations.levels import Ask
from sojourn.runtime.exact.durations.pace import Pace
from sojourn.runtime.exact.durations.problem import DurationProblem
from sojourn.runtime.exact.durations.profile import Profile, with_no_step_past
from sojourn.runtime.exact.durations.rounds import (
    Round,
    label_of,
)
from sojourn.runtime.exact.durations.trips import Disturbance, Trips, refuse_if_unstable
from sojourn.runtime.exact.unbounded import cuts
from sojourn.runtime.measures.requests import BoundDuration

_FIRST_SHARE = 1e-5
"""Of the time, past the first cut-offs. That round is cheap, and shows the size of most answers."""
_LEAST_SHARE = 1e-290
"""Smaller shares of the time cannot be told from 0."""
_LOWEST = 8
"""Levels above the start, below which no cut-off is put."""
_PROBE_MARGIN = 4.0
"""Probes overstate what lies past a cut-off, for safety, so their cut-offs are aimed at so much less."""
_RARE, _NEGLIGIBLE = 1e-3, 1e-60
"""Shares of the time past a threshold. The first round sees a commoner one, and a rarer one is ignored."""
_CLEARANCE = 1e-16
"""Of the time past a rare threshold, the share that may lie past the cut-off too."""
_PAIR_SECONDS = 1e-5
"""To follow a job from one place along one move of a slot, in which it may meet several fates."""
_SLACK = 1.05
"""Cut-offs that are within this factor of those that are wanted are not worth exploring again."""


@dataclass
class Groundwork:
    """What the stays and spells of one model share."""

    ask: Ask
    survey: Profile | None = None
    """The one with the highest cut-offs so far. Once there is one, the model is known to have a long run."""


class LongRunCourse:
    """A `Course`. The model's own process is cheap, so it aims the cut-offs before anything is followed."""

    def __init__(self, chain: TruncatedChain, bound: BoundDuration, shared: Groundwork) -> None:
        self._chain = chain
        self._bound = bound
        self._shared = shared
        self._pace = Pace(chain)
        self._share = 0.0
        """Of the time, past the cut-offs of the last round."""
        self._forms: list[int] = []
        """By round: how many values the bounded variables take together."""

    def next_round(self, shrink: float) -> Round:
        """See `Course`."""
        chain = self._chain
        trips = self._aim(shrink) if chain.space.beyond is not None else None
        source = self._to_follow()
        process = with_no_step_past(source)
        effort = self._pace.begin()
        duration, constants = self._bound.duration, self._bound.constants
        followed = follow(source, duration, constants, chain.options.max_states, True)
        held = effort if self._pace.climbs or effort.stand_ins else None
        problem = DurationProblem(process, followed, False, chain.tolerance, self._pace.further(effort), held)
        if trips is None or chain.space.beyond is None:
            return self._pace.record(Round(problem, None))
        self._forms.append(_bounded_values(chain))
        exposure = Disturbance(chain, self._bound, followed, trips, effort)
        return self._pace.record(Round(problem, exposure, label_of(chain)))

    def _to_follow(self) -> Process:
        """The bound of `trips` holds whatever a step past the cut-offs does in place of passing them."""
        chain, duration = self._chain, self._bound.duration
        if not (duration.in_slots and duration.queues) or chain.space.beyond is None:
            return chain.process
        from sojourn.compiler.slots.clipping import clipped

        _foresee_pairs(chain, duration.queues)
        return clipped(chain.space, chain.cuts, chain.options.max_states) or chain.process

    def shows_every_form(self) -> bool:
        """See `Course`. A counter that only a long climb fills would have taken new values."""
        is_repeated = len(self._forms) > 1 and self._forms[-1] == self._forms[-2]
        return is_repeated and levels.keeps_its_form(self._chain, self._bound)

    @property
    def _is_probed(self) -> bool:
        """Whether solving the whole model past the cut-offs would cost many times as much as up to them."""
        return len(self._chain.cuts) > 1 or bool(self._chain.process.clocks)

    def _aim(self, shrink: float) -> Trips:
        """Move the chain to the lowest cut-offs that leave out little enough, or the highest within reach."""
        chain = self._chain
        if not self._pace.rounds:
            if self._shared.survey is None:
                refuse_if_unstable(chain, self._shared.ask)
            self._check_far_counts()
            lowest = {v: int(chain.instance.initial[v]) + _LOWEST for v in chain.cuts}
            if any(clock.law.tail_index < math.inf for clock in chain.process.clocks):
                from sojourn.runtime.exact.durations.power_tails import planned

                self._pace.plan = planned(chain, self._bound)
                lowest = chain.cuts
                # A survey holds only for the stand-ins that it was made with.
                self._shared.survey = None
            return self._move(_FIRST_SHARE, lowest, None)
        share = max(shrink * self._share / len(chain.cuts), _LEAST_SHARE)
        if self._is_probed:
            share /= _PROBE_MARGIN
        floors = self._clear_of_thresholds(self._pace.next_floors())
        seen = self._forms[-1] if self._forms else 0
        while True:
            trips = self._move(share, floors, self._shared.ask)
            if chain.space.beyond is None:
                return trips
            hidden = trips.surprises(share)
            doubled = {v: int(chain.cuts[v] + chain.height(v)) for v in hidden}
            if not hidden and (values := _bounded_values(chain)) > seen:
                # A counter that a long climb fills may leave a mark too, once it is full.
                seen = values
                further = {v: int(cut + chain.height(v)) for v, cut in chain.cuts.items()}
                doubled = further if self._pace.is_cheap(further) else {}
            floors = self._pace.within_reach(chain.cuts | doubled)
            if floors == chain.cuts or any(floors[v] < cut for v, cut in chain.cuts.items()):
                return trips

    def _check_far_counts(self) -> None:
        """Raise the fault of a count that turns negative past the cut-offs, if that level is in reach."""
        if requests := levels.negative_counts(self._chain, self._bound):
            ahead = copy.copy(self._chain)
            cuts.pass_thresholds(ahead, requests)
            check_queues(ahead.space)

    def _clear_of_thresholds(self, floors: Cuts) -> Cuts:
        """These cut-offs, raised well past the rare levels at which an event changes its form, if cheap.

        Such a level may leave a mark on another variable, such as a slow repair, that lasts far longer than
        the trip. The bound of `trips` knows nothing of that.
        """
        chain, survey = self._chain, self._shared.survey
        if survey is None or len(chain.instance.low) == 1:
            return floors
        for variable in chain.cuts:
            clearance = survey.cut_for(variable, _CLEARANCE) - int(chain.instance.low[variable])
            for level in cuts.model_thresholds(chain, variable):
                raised = floors | {variable: max(floors[variable], level + clearance)}
                if _NEGLIGIBLE < survey.share_past(variable, level) < _RARE and self._pace.is_cheap(raised):
                    floors = raised
        return floors

    def _move(self, share: float, floors: Cuts, ask: Ask | None) -> Trips:
        """Go by the survey, which is raised until it shows where this share of the time lies beyond."""
        chain = self._chain
        survey = self._shared.survey or Profile(chain, self._pace.effort())
        while True:
            wanted = self._pace.within_reach({v: max(survey.cut_for(v, share), floors[v]) for v in floors})
            if all(wanted[v] <= cut for v, cut in survey.cuts.items()):
                break
            chain.recut({v: max(wanted[v], cut) for v, cut in survey.cuts.items()})
            survey = Profile(chain, self._pace.effort())
        self._shared.survey = survey
        low = chain.instance.low
        if all(cut - low[v] <= _SLACK * (wanted[v] - low[v]) for v, cut in survey.cuts.items()):
            wanted = self._pace.within_reach(survey.cuts)
        chain.recut(wanted)
        expected = {v: survey.share_past(v, cut) for v, cut in wanted.items()}
        profile = survey if survey.cuts == wanted else Profile(chain, self._pace.effort())
        self._share = sum(expected.values()) + profile.undecided
        return Trips(chain, profile, expected, ask, self._pace.effort() if self._is_probed else None)


def _foresee_pairs(chain: TruncatedChain, queues: tuple[int, ...]) -> None:
    """Where a drawn number leave from the first few places, a job feels the length of its queue.

    It is then followed through each pair of a place and a state, and a slot multiplies their moves.
    """
    flat, process = chain.instance.flat, chain.process
    for queue in (flat.queues[position] for position in queues):
        partial = [event for event, clause in queue.takes.items() if clause.last is not queue.count]
        if any(outcome.draws for event in partial for outcome in flat.events[event].outcomes):
            counts = chain.space.evaluate(queue.count, chain.instance.constants)[process.states]
            moves = float(counts @ np.diff(process.graph.offsets))
            cost.foresee(_PAIR_SECONDS * moves, "following a job through each length of its queue")


def _bounded_values(chain: TruncatedChain) -> int:
    bounded = [v for v in range(len(chain.instance.low)) if v not in chain.cuts]
    return len(distinct(np.column_stack([chain.space.column(v) for v in bounded]))) if bounded else 0
