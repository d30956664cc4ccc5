"""The model under one choice of fits, solved like a Markov chain."""

from functools import cached_property
from typing import Any, NamedTuple, assert_never

import numpy as np
import scipy.sparse as sparse

from sojourn.compiler.markov.connectivity import can_reach, classes, reachable
from sojourn.compiler.markov.following.follow import follow
from sojourn.compiler.markov.graph import Graph, add_up
from sojourn.compiler.markov.process import Process, Reward
from sojourn.compiler.markov.vanishing import Indices
from sojourn.grammar.base import limits
from sojourn.grammar.base.array_types import Flags, Floats
from sojourn.grammar.base.refusals import NotCovered
from sojourn.runtime.exact.ages.convergence import Reading
from sojourn.runtime.exact.ages.elimination import time_spent
from sojourn.runtime.exact.ages.levels import Levels
from sojourn.runtime.exact.ages.lifetime import Lifetime
from sojourn.runtime.exact.ages.lives import Embedded, Steps, Usage, run
from sojourn.runtime.exact.finite.solver import Horizon, horizon_of
from sojourn.runtime.exact.rewards import Rewards
from sojourn.runtime.exact.unbounded.repetition import Repeating
from sojourn.runtime.measures.requests import BoundDuration, DurationRequest, Request


class LongRun(NamedTuple):
    """The limit from the start."""

    usage: Usage
    """For each unit of time. The rest of that is spent in the later blocks of a QBD."""
    wait: float
    """The mean time until a closed class is entered."""
    flows: Any
    """The rates of moving from state to state in the embedded chain, as a sparse matrix."""


class _Passage(NamedTuple):
    """The paths from the start until their outcome is decided."""

    usage: Usage
    ended: Floats
    """By node, the chance that it is decided there."""


class Stage:
    """Reads requests off one process. It keeps each solution, for later requests.

    With a `shape` it is a QBD, and answers only for the long run. `fastest` is the sketch's.
    """

    def __init__(self, process: Process, shape: Repeating | None, steps: Steps, fastest: float) -> None:
        self._fastest = fastest
        self.process = process
        self._rewards = Rewards(process)
        self._levels = Levels(self._rewards, shape) if shape else None
        self._steps = steps
        self._states = np.asarray(process.states)
        self._passages: dict[tuple[object, ...], _Passage] = {}
        self._evolved: dict[tuple[object, ...], tuple[Floats, Usage]] = {}
        self._lifetimes: dict[BoundDuration, Lifetime] = {}

    def read(self, request: Request | DurationRequest) -> Reading:
        """It raises `LinAlgError` if the fits make the equations singular."""
        if isinstance(request, DurationRequest):
            return self._of_a_duration(request)
        match horizon := horizon_of(request):
            case Horizon.LONG_RUN:
                return self._in_the_long_run(request)
            case Horizon.PASSAGE:
                return self._over_a_passage(request)
            case Horizon.TIME:
                return self._at_a_time(request)
            case Horizon.NONE:
                raise AssertionError("the values of a term need no solution")
            case _:
                assert_never(horizon)

    @cached_property
    def long_run(self) -> LongRun:
        """The stationary vector of each closed class, times the chance of ending there."""
        process, levels = self.process, self._levels
        chain = Embedded(process)
        kept = levels.kept if levels else ~process.beyond
        # A step past a cut-off stays where it is.
        rates = _among(chain.rates + levels.returns if levels else chain.rates, kept)
        blocks = self._states.copy()
        if levels:
            blocks[levels.first] = blocks.max() + 1
        partition = classes(Graph.from_matrix(rates))
        passing = kept & ~partition.closed[partition.of_state]
        before = _spent_in(rates, passing & _reached(rates, process.start), process.start, blocks)
        entering = (process.start + before @ rates) * ~passing
        visits = np.zeros(len(kept))
        for number in np.unique(partition.of_state[kept & (entering != 0)]):
            members = partition.of_state == number
            spent = _spent_in(rates, members, 0 * entering, blocks)
            above = levels.time_above(spent[levels.first]).sum() if levels else 0.0
            visits += spent / (chain.usage(spent).spent.sum() + above) * entering[members].sum()
        edges = rates.tocoo()
        ends = (self._states[edges.row], self._states[edges.col])
        flows = sparse.csr_array((visits[edges.row] * edges.data, ends), (process.space.size,) * 2)
        return LongRun(chain.usage(visits), float(before.sum()), flows)

    def _in_the_long_run(self, request: Request) -> Reading:
        usage, wait, _ = self.long_run
        reward = self._rewards.of(request)
        value = usage.earned(reward)
        if self._levels:
            return Reading(value + self._levels.earned_above(request, usage.spent[self._levels.first]), wait)
        return Reading(value, wait, self._at_the_rim * self._at_stake(reward))

    @cached_property
    def _at_the_rim(self) -> float:
        """The share of the long run that is spent in states with a step past a cut-off."""
        rim = np.isin(self._states, self._states[self.process.graph.flow_into(self.process.beyond) != 0])
        return float(abs(self.long_run.usage.spent[rim].sum()))

    def _of_a_duration(self, request: DurationRequest) -> Reading:
        """Each that is lost or begins near a cut-off may stand for as many again as there are levels."""
        bound = request.duration
        if bound not in self._lifetimes:
            self._lifetimes[bound] = self._lifetime(bound)
        lifetime = self._lifetimes[bound]
        value = lifetime.weigh(request)
        if request.kind == "atom" and not value:
            # No step ends it at once, and those past the cut-offs have the same form.
            return Reading(value)
        near = self._at_the_rim * self._fastest if bound.duration.is_long_run else 0.0
        stake = self._fastest if request.kind == "density" else lifetime.longest(request.order)
        return Reading(value, abs(lifetime.mean), (near + lifetime.lost) * self._height * stake)

    def _lifetime(self, bound: BoundDuration) -> Lifetime:
        """An exact clock may begin the duration, but must have no say in its length."""
        duration = bound.duration
        followed = follow(self.process, duration, bound.constants, limits.STATES, bool(duration.queues))
        births = followed.start.copy()
        if duration.is_long_run:
            spent, fired = self.long_run.usage
            paces = [fired / np.where(clock.speed > 0, clock.speed, 1) for clock in self.process.clocks]
            for each, pace in zip(
                [followed.births, *followed.births_by_firing], [spent, *paces], strict=True
            ):
                births += add_up(each.targets, pace[each.sources] * each.weights, len(births))
        return Lifetime(followed, births, self._steps)

    def _over_a_passage(self, request: Request) -> Reading:
        beyond = self.process.beyond
        target, stops = self._ends(request)
        key = (request.target, request.avoid, request.start)
        if key not in self._passages:
            self._passages[key] = self._passage(self._start(request), target, stops)
        usage, ended = self._passages[key]
        lost, wait = float(abs(ended[beyond].sum())), float(usage.spent.sum())
        if request.kind != "total":
            return Reading(float(ended[target if request.kind == "reach" else ~target].sum()), wait, lost)
        if ended[~target & ~beyond].any():
            raise NotCovered.at(None, "the target may never be met")
        reward = self._rewards.of(request, target)
        return Reading(
            usage.earned(reward) + reward.at_start.real, wait, lost * wait * self._at_stake(reward)
        )

    def _passage(self, start: Floats, target: Flags, stops: Flags) -> _Passage:
        beyond = self.process.beyond
        chain = Embedded(self.process.stopped_at(stops))
        undecided = can_reach(Graph.from_matrix(chain.rates), target | beyond) & ~stops & ~beyond
        visits = _spent_in(chain.rates, undecided & _reached(chain.rates, start), start, self._states)
        return _Passage(chain.usage(visits), (start + visits @ chain.rates) * ~undecided)

    def _at_a_time(self, request: Request) -> Reading:
        target, stops = self._ends(request)
        key = (request.target, request.avoid, request.start, request.time)
        if key not in self._evolved:
            time = request.time - request.start
            self._evolved[key] = run(self.process.stopped_at(stops), self._start(request), time, self._steps)
        reached, usage = self._evolved[key]
        reward = self._rewards.of(request, target)
        lost = float(abs(reached[self.process.beyond].sum())) * self._at_stake(reward)
        if request.kind == "total":
            return Reading(usage.earned(reward) + reward.at_start.real, lost=lost * request.time)
        value = float(reached @ reward.rate)
        if not value and request.time > request.start:
            steps = self.process.stopped_at(stops).steps()
            if reward.rate[reachable(steps, self._start(request) != 0)].any():
                raise np.linalg.LinAlgError("a chance has been rounded to 0")
        return Reading(value, lost=lost)

    def _ends(self, request: Request) -> tuple[Flags, Flags]:
        """By node: whether it is a target, and whether it ends the passage either way."""
        target = self._rewards.region(request.target)
        return target, target | self._rewards.region(request.avoid)

    def _start(self, request: Request) -> Floats:
        """Where the paths are at the request's `from` time."""
        if not request.start:
            return self.process.start
        avoid = self._rewards.region(request.avoid)
        if (avoid & self._rewards.region(request.target)).any():
            raise NotCovered.at(None, "a target is to be avoided until it counts")
        return run(self.process.stopped_at(avoid), self.process.start, request.start, self._steps)[0]

    def _at_stake(self, reward: Reward) -> float:
        """What a unit of chance at the cut-offs may stand for: as many levels again of the largest reward."""
        return self._height * (reward.largest or 1.0)

    @cached_property
    def _height(self) -> float:
        space = self.process.space
        return float(sum(np.ptp(space.column(variable)) for variable in space.instance.unbounded))


def _among(rates: Any, nodes: Flags) -> Any:
    """The sparse rates without those into or out of the other nodes."""
    chosen = sparse.diags_array(nodes.astype(float))
    return sparse.csr_array(chosen @ rates @ chosen)


def _reached(rates: Any, start: Floats) -> Flags:
    return reachable(Graph.from_matrix(rates), start != 0)


def _spent_in(rates: Any, inside: Flags, start: Floats, states: Indices) -> Floats:
    """By node, the time before leaving `inside`; a stationary vector if that is closed."""
    spent = np.zeros(len(inside))
    if inside.any():
        rows = rates[inside]
        spent[inside] = time_spent(rows[:, inside], rows @ (1.0 * ~inside), start[inside], states[inside])
    return spent
