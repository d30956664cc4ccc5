"""What a process does near and past its cut-offs."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING

import numpy as np

from sojourn.compiler.arrays import evaluate_over
from sojourn.compiler.eventual import last_change
from sojourn.compiler.markov.space import StateSpace, too_many_states
from sojourn.compiler.native.types import Flags, Floats
from sojourn.compiler.program import enabled_copies, enabled_rate
from sojourn.compiler.terms import apply
from sojourn.grammar.diagnostics import SolveError
from sojourn.runtime.requests import Bound, unstable

if TYPE_CHECKING:
    from sojourn.runtime.exact.method import Exact

_SAMPLES = 400
_FAR = 2.0**40


def sample_states(space: StateSpace, among: Flags | None = None) -> Floats:
    """The values of up to some hundred states, spread evenly, one to a row."""
    numbers = np.flatnonzero(space.settled | space.vanishing if among is None else among)
    numbers = (
        numbers[np.unique(np.linspace(0, len(numbers) - 1, _SAMPLES).astype(int))]
        if len(numbers)
        else numbers
    )
    return np.column_stack([space.column(variable)[numbers] for variable in range(len(space.instance.low))])


def pass_thresholds(exact: Exact, bounds: list[Bound]) -> None:
    """Move the cut-offs past every level at which an event or a measure changes its form.

    Below such a level, answers could agree between cut-offs and still be wrong.
    """
    instance = exact.instance
    groups = [
        (instance.flat.dynamic_terms(), instance.constants),
        *(([bound.term], bound.constants) for bound in dict.fromkeys(bounds)),
    ]
    # Phases that only appear past a first threshold may bring thresholds of their own.
    for _ in range(2):
        samples, cuts = sample_states(exact.space), {}
        for variable in exact.cuts:
            samples[:, variable] = np.minimum(samples[:, variable], instance.initial[variable] + 8)
        for variable, cut in exact.cuts.items():
            level = max(
                last_change(terms, constants, samples, variable, instance.low[variable])
                for terms, constants in groups
            )
            if level - instance.low[variable] > 2 * exact.options.max_states:
                raise too_many_states(exact.options.max_states)
            cuts[variable] = max(cut, int(level) + 16)
        if cuts == exact.cuts:
            return
        exact.recut(cuts)


def steps_within_cut(exact: Exact, level: int) -> float:
    """How many exponential moves a general time may span and still be followed in full."""
    process = exact.rewards.process
    steps = 256.0 * 4**level
    if process.clocks and process.space.beyond is not None:
        graph, fastest = process.graph, process.graph.exit_rates().max()
        for variable, cut in exact.cuts.items():
            levels = process.space.column(variable)[process.states]
            rises = np.maximum(levels[graph.targets] - levels[graph.sources()], 0)
            if climb := graph.row_sums(graph.weights * rises).max():
                steps = min(steps, (cut - exact.instance.low[variable]) * fastest / (24 * climb))
    return float(steps)


class Crowding:
    """How the long-run distribution `occupied`, if there is one, lies towards the cut-offs."""

    def __init__(self, exact: Exact, occupied: Floats | None) -> None:
        self._exact = exact
        process = exact.rewards.process
        self.near_cut = dict.fromkeys(exact.cuts, 0.0)
        """By variable: the share of time in the top quarter of its range."""
        self.clear = True
        """Whether the cut-offs hardly disturb the distribution."""
        self.piled: int | None = None
        """A variable whose distribution does not fall off, though nothing changes further out."""
        if occupied is None:
            return
        low_down = np.ones(len(occupied), bool)
        for variable, cut in exact.cuts.items():
            low = exact.instance.low[variable]
            levels, width = process.space.column(variable)[process.states] - low, int(cut - low) // 4
            quarters = np.bincount(np.minimum(levels // width, 3).astype(int), occupied, 4)
            self.near_cut[variable] = float(quarters[3])
            low_down &= levels < 2 * width
            if (
                quarters[3] > 0.01
                and quarters[2] >= quarters[1] * (1 - 1e-9)
                and width >= 32
                and self.as_far_out
            ):
                self.piled = variable
        graphs = [process.graph, *(clock.firing for clock in process.clocks)]
        leaping = sum(float((occupied * low_down) @ graph.flow_into(process.beyond).real) for graph in graphs)
        moving = sum(float(occupied @ graph.row_sums(graph.weights).real) for graph in graphs)
        self.clear = max(self.near_cut.values()) < max(1e-7, exact.tolerance) and leaping <= 1e-15 * moving

    @functools.cached_property
    def as_far_out(self) -> bool:
        """Whether the events share out the moves at the cut-offs as they do at any higher level."""
        exact, space = self._exact, self._exact.space
        timed = [event for event in exact.instance.flat.events if event.rate]
        terms = [
            apply("mul", enabled_rate(e), enabled_copies(e), outcome.chance)
            for e in timed
            for outcome in e.outcomes
        ]
        for variable, cut in exact.cuts.items():
            near = sample_states(space, space.settled & (space.column(variable) > cut - 4))
            far = near + _FAR * (np.arange(near.shape[1]) == variable)
            shares = []
            for states in (near, far):
                rates = np.nan_to_num(
                    [
                        evaluate_over(term, exact.instance.constants, states.T.__getitem__, len(states))
                        for term in terms
                    ]
                )
                shares.append(rates / np.maximum(rates.sum(axis=0), 1e-300))
            if np.abs(shares[0] - shares[1]).max(initial=0) > 2e-3:
                return False
        return True

    def unstable(self) -> SolveError:
        variable = self._exact.instance.flat.variables[
            next(iter(self._exact.cuts)) if self.piled is None else self.piled
        ]
        return unstable(variable, "rises at least as fast as it falls")
