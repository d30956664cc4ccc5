"""The total of a reward until a target that may be missed."""

import math

import numpy as np

from sojourn.compiler.markov.connectivity import classes, reachable
from sojourn.compiler.markov.process import Process, Reward
from sojourn.grammar.base.array_types import Flags
from sojourn.grammar.base.diagnostics import SojournError, SolveError
from sojourn.runtime.estimate import Estimate
from sojourn.runtime.exact.regenerative.effort import Effort
from sojourn.runtime.exact.regenerative.embedding import embed_within
from sojourn.runtime.linear.stationary import stationary
from sojourn.runtime.linear.vector import Goal

_TOLERANCE = 1e-6
"""Only the sign of a mean is wanted."""


def endless_total(process: Process, target: Flags, reward: Reward, effort: Effort) -> Estimate | SojournError:
    """Infinite, with the sign of the long-run reward in the classes that trap the process.

    If they earn nothing it is `inf`, which is PRISM's rule for the reward until a target that may be missed.
    """
    signs = {1.0}
    if any((part.real < 0).any() for part in (reward.rate, *reward.per_firing.values())):
        signs = _signs(process, target, reward, effort)
    if len(signs) > 1 or 0.0 in signs:
        return SolveError.at(
            None, "the target may be missed, and then the reward's gains and losses are both without end"
        )
    return Estimate(math.inf * (signs.pop() if signs else 1), 0.0, "graph search")


def _signs(process: Process, target: Flags, reward: Reward, effort: Effort) -> set[float]:
    """Of the mean reward in each trap that earns anything; 0 if its gains and losses balance."""
    chain = embed_within(process.stopped_at(target), effort)
    graph = chain.graph.reweighted(chain.graph.weights.real)
    rates = chain.fold(reward).real
    components = classes(graph)
    trapped = (
        components.closed[components.of_state]
        & reachable(graph, process.start != 0)
        & ~target
        & ~process.beyond
    )
    gaining = set(components.of_state[trapped & (rates > 0)].tolist())
    losing = set(components.of_state[trapped & (rates < 0)].tolist())
    signs = set()
    if gaining - losing:
        signs.add(1.0)
    if losing - gaining:
        signs.add(-1.0)
    for mixed in gaining & losing:
        members = components.of_state == mixed
        shares = stationary(graph.lumped(members, 0), Goal([rates[members]], _TOLERANCE))
        gain, error = shares.dot(rates[members])
        error += (chain.round_off + process.round_off) * shares.dot(np.abs(rates[members]))[0].real
        signs.add(math.copysign(1.0, gain.real) if abs(gain) > error else 0.0)
    return signs
