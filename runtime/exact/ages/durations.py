"""What the sketch tells of one duration: its cut-offs, its jumps, and whether Little's law holds."""

import copy
import math
from functools import cached_property

import numpy as np

from sojourn.compiler.ir.model import Queue
from sojourn.compiler.ir.terms import ZERO, Term, apply, constant
from sojourn.compiler.markov.connectivity import can_reach
from sojourn.compiler.markov.following.follow import trail_of
from sojourn.compiler.markov.following.setting import Setting
from sojourn.compiler.markov.following.trail import ORIGIN, Trail
from sojourn.grammar.base.refusals import NotCovered
from sojourn.runtime.exact.ages.sketch import Sketch
from sojourn.runtime.exact.durations import levels
from sojourn.runtime.exact.unbounded.cuts import pass_thresholds
from sojourn.runtime.measures.requests import BoundDuration, BoundTerm, DurationRequest, Request


class Outline:
    """It declines a duration or a model that changes its form past any cut-off within reach."""

    def __init__(self, sketch: Sketch, bound: BoundDuration) -> None:
        self._sketch = sketch
        self._bound = bound
        # The search for the blocks of a QBD first raises the cut-off, until it holds every kind of step.
        self._repeats = sketch.shape is not None
        chain = copy.copy(sketch.chain)
        if chain.space.beyond is not None:
            pass_thresholds(chain, [levels.as_request(chain, bound)])
        if chain.space.beyond is not None and not levels.keeps_its_form(chain, bound):
            raise NotCovered.at(None, "the levels past the cut-offs may matter")
        self.cuts = chain.cuts
        """Past every level at which the duration changes its form."""
        self._setting = Setting(chain.process, bound.duration, bound.constants, bool(bound.duration.queues))

    @cached_property
    def felt(self) -> set[int]:
        """The events whose general clocks may have a say in the length, once it has begun."""
        trail, setting = self._trail, self._setting
        running = [clock for clock, copies in trail.running.items() if copies[trail.first_live :].any()]
        events = setting.events_of(np.array(running, int)).tolist()
        return {each for each in self._sketch.held if each in events or each not in setting.process.written}

    def check_jumps(self, request: DurationRequest) -> None:
        """Decline a request whose answer may jump as its time grows, since fits give the middle of a jump."""
        if request.kind == "density":
            may_jump = not request.time or any(self._sketch.length(each) < math.inf for each in self.felt)
        else:
            may_jump = request.kind != "moment" and self._may_have_atoms
        if may_jump:
            raise NotCovered.at(None, "the law of the duration can jump at the moment when a clock runs out")

    def by_littles_law(self, request: DurationRequest) -> Request | None:
        """W[1] and W[T] of a stay as measures of the state, which need no cut-off in a QBD (Little, 1961)."""
        duration = self._bound.duration
        is_plain = len(duration.queues) == 1 and duration.begun_by is None and duration.ended_by is None
        if request.kind != "moment" or request.order > 1 or not is_plain:
            return None
        queue = self._sketch.instance.flat.queues[duration.queues[0]]
        is_empty = self._setting.counts[0] == 0
        if not can_reach(self._setting.moves.graph(), is_empty)[self._setting.settled].all():
            return None
        if request.order == 0:
            return self._joining(queue)
        done = self._places_done(queue)
        if done is None:
            return None
        under_way = apply("max", ZERO, apply("sub", queue.count, constant(done)))
        return Request("steady", BoundTerm(under_way, self._bound.key, self._bound.constants))

    def _joining(self, queue: Queue) -> Request | None:
        """The frequency of the events that each bring one job, or else of those that each take one."""
        setting = self._setting
        if queue.count.op != "var" or not self._repeats:
            return None
        inside = ~setting.firings.beyond[setting.moves.targets]
        events = setting.moves.events[inside]
        for jobs in (setting.changes[0].joiners[inside], setting.changes[0].leavers[inside]):
            movers = np.unique(events[jobs > 0])
            if len(movers) and np.array_equal(jobs, np.isin(events, movers)):
                return Request("steady", None, tuple(movers.tolist()))
        return None

    def _places_done(self, queue: Queue) -> float | None:
        """K, if the jobs that are still timed are just those behind the first K places."""
        match self._bound.duration.condition:
            case None:
                return 0.0
            case Term(op=op, args=(Term(op="place"), last)) if last.is_constant and not queue.joins:
                limit = self._bound.constants(last)
                if op == "le" or (op == "eq" and limit == 1):
                    return max(float(np.floor(limit)), 0.0)
                if op == "lt":
                    return max(float(np.ceil(limit)) - 1, 0.0)
        return None

    @cached_property
    def _trail(self) -> Trail:
        return trail_of(self._setting, self._sketch.options.max_states)

    @cached_property
    def _may_have_atoms(self) -> bool:
        """Whether a sharp clock that is felt may keep a fixed offset from the birth.

        The step that begins the duration must then start that clock, or be the firing of a sharp one.
        """
        sharp = self.felt.intersection(self._sketch.sharp)
        if not sharp <= self._setting.process.written.keys():
            return True
        trail, events_of = self._trail, self._setting.events_of
        moves = trail.moves
        births = moves.chosen((moves.sources < trail.first_live) & (moves.targets >= trail.first_live))
        if sharp and np.isin(events_of(births.events), self._sketch.sharp).any():
            return True
        for clock, running in trail.running.items():
            kept = (running[births.sources] - births.lost.get(clock, 0)) * (births.sources != ORIGIN)
            if int(events_of(np.array(clock))) in sharp and (running[births.targets] > kept.clip(0)).any():
                return True
        return False
