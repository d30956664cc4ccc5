"""The Markov chain embedded in a process with general clocks.

The process starts afresh whenever a general clock starts. So each node where one runs gets a single step
that stands for the clock's whole life, and rewards are folded to match (German, 2000). Where
several clocks run at once, the step stands for an episode of `semi_markov`.
"""

import functools
import logging
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from sojourn.compiler.markov.connectivity import classes, reachable
from sojourn.compiler.markov.graph import Graph, Numbers
from sojourn.compiler.markov.process import GeneralClock, Process, Reward
from sojourn.compiler.markov.vanishing import Indices
from sojourn.grammar.base.diagnostics import SolveError
from sojourn.runtime.estimate import Estimate
from sojourn.runtime.exact.regenerative.effort import Effort
from sojourn.runtime.linear.vector import Vector

if TYPE_CHECKING:
    from sojourn.runtime.exact.regenerative.lives import Fold

_log = logging.getLogger(__name__)


@dataclass
class Embedded:
    """A chain with the long run and the passages of the process, once rewards are folded.

    A node where a clock runs is left at rate 1, for wherever the life that starts there ends.
    """

    graph: Graph
    folds: list["Fold"] = field(default_factory=list)
    round_off: float = 0.0
    """The relative error of the steps."""
    kind: str = "Markov regenerative process"
    """What the algorithm is called, if there are folds."""

    def fold(self, reward: Reward) -> Numbers:
        """The reward per unit of the embedded chain's time."""
        rate = reward.rate
        for fold in self.folds:
            rate = fold(rate, reward)
        return rate

    def estimate(self, value: Any, error: float, solved: Vector) -> Estimate:
        """A value that was summed from a vector over this chain."""
        if not self.folds:
            return Estimate(value, error, solved.algorithm, solved.note)
        algorithm = f"{self.kind}, {solved.algorithm}"
        return Estimate(value, error + self.round_off * abs(value), algorithm, solved.note)


def run_at_once(clocks: list[GeneralClock]) -> bool:
    """Whether several general clocks, or copies of one, run in some node."""
    if has_copies(clocks):
        return True
    return len(clocks) > 1 and bool(np.sum([clock.speed > 0 for clock in clocks], axis=0).max() > 1)


def has_copies(clocks: list[GeneralClock]) -> bool:
    """Whether several copies of one run in some node. Only `semi_markov` can follow those."""
    return any(each.copies is not None and (each.copies[each.started] > 1).any() for each in clocks)


def may_keep_a_timetable(clocks: list[GeneralClock]) -> bool:
    """Whether all are constant or picked, and single."""
    return all(clock.law.atoms for clock in clocks) and not has_copies(clocks)


def embed(process: Process, effort: Effort) -> Embedded:
    """The embedded chain, or the process's own if it has no general clocks.

    Declines clocks that overlap, unless they are nested or start together.
    """
    if not process.clocks:
        return Embedded(process.graph)
    if run_at_once(process.clocks):
        return _of_episodes(process, effort)
    # This loads SciPy, which a plain chain does not need.
    from sojourn.runtime.exact.regenerative.counts import counts_of
    from sojourn.runtime.exact.regenerative.lives import Lives

    lives = Lives(process, functools.partial(counts_of, process, effort))
    steps, folds = lives.embedded()
    graph = Graph.from_matrix(steps)
    _log.debug("embedded chain of %d nodes and %d steps, at %s", graph.size, steps.nnz, effort)
    if all(clock.law.mean for clock in process.clocks):
        _check_connections(process.reflected().steps(), np.arange(graph.size), graph, process.start)
    return Embedded(graph, folds, lives.round_off)


def embed_within(process: Process, effort: Effort, restarted: Process | None = None) -> Embedded:
    """The same for a long run. Steps past the cut-offs are undone, unless `restarted` sends them back."""
    if not (run_at_once(process.clocks) and process.space.beyond is not None):
        return embed(restarted or process.reflected(), effort)
    # A firing that is turned back would start its clock apart from the others, so the whole episode is.
    chain = _of_episodes(process, effort)
    graph = chain.graph
    back = np.flatnonzero(process.start)[0] if restarted else graph.sources()
    targets = np.where(process.beyond[graph.targets], back, graph.targets).astype(np.int32)
    return replace(chain, graph=Graph(graph.offsets, targets, graph.weights))


def _of_episodes(process: Process, effort: Effort) -> Embedded:
    from sojourn.runtime.exact.semi_markov.embedded import entry_chain

    chain = entry_chain(process, effort.level)
    if process.beyond.any():
        chain.episodes.check_cut_offs()
    _check_connections(*chain.episodes.ways(process.beyond), chain.graph, process.start)
    return Embedded(chain.graph, [chain.fold], chain.round_off, "semi-Markov process")


def _check_connections(steps: Graph, places: Indices, embedded: Graph, start: Numbers) -> None:
    """Refuses a chain that has lost a step to underflow, and would be trapped where the process is not.

    `places` has by node its number in the graph of the process's own `steps`.
    """
    # A lost step past a cut-off is no loss: it only shows how little the cut-off matters.
    chain = classes(embedded)
    whole = classes(steps)
    trapped = chain.closed[chain.of_state] & reachable(embedded, start != 0)
    traps, first = np.unique(chain.of_state[trapped], return_index=True)
    around = whole.of_state[places[trapped][first]]
    if not whole.closed[around].all() or len(np.unique(around)) < len(traps):
        raise SolveError.at(
            None, "the answer rests on a chance within a general time that is too small to hold"
        )
