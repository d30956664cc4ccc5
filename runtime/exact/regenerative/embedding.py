"""The Markov chain embedded in a process with general clocks.

The process starts afresh whenever a general clock starts. So each node where one runs gets a single step
that stands for the clock's whole life, and rewards are folded to match (German, 2000).
"""

import functools
import logging
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from sojourn.compiler.markov.connectivity import classes, reachable
from sojourn.compiler.markov.graph import Graph, Numbers
from sojourn.compiler.markov.process import Process, Reward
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
        algorithm = f"Markov regenerative process, {solved.algorithm}"
        return Estimate(value, error + self.round_off * abs(value), algorithm, solved.note)


def embed(process: Process, effort: Effort) -> Embedded:
    """The embedded chain, or the process's own if it has no general clocks. Refuses clocks that overlap."""
    if not process.clocks:
        return Embedded(process.graph)
    # This loads SciPy, which a plain chain does not need.
    from sojourn.runtime.exact.regenerative.counts import counts_of
    from sojourn.runtime.exact.regenerative.lives import Lives

    lives = Lives(process, functools.partial(counts_of, process, effort))
    steps, folds = lives.embedded()
    graph = Graph.from_matrix(steps)
    _log.debug("embedded chain of %d nodes and %d steps, at %s", graph.size, steps.nnz, effort)
    _check_connections(process, graph)
    return Embedded(graph, folds, lives.round_off)


def _check_connections(process: Process, embedded: Graph) -> None:
    """Refuses a chain that has lost a step to underflow, and would be trapped where the process is not."""
    if not all(clock.law.mean for clock in process.clocks):
        return
    # A lost step past a cut-off is no loss: it only shows how little the cut-off matters.
    chain = classes(embedded)
    whole = classes(process.reflected().steps())
    trapped = chain.closed[chain.of_state] & reachable(embedded, process.start != 0)
    traps, first = np.unique(chain.of_state[trapped], return_index=True)
    around = whole.of_state[trapped][first]
    if not whole.closed[around].all() or len(np.unique(around)) < len(traps):
        raise SolveError.at(
            None, "the answer rests on a chance within a general time that is too small to hold"
        )
