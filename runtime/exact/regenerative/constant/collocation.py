"""Solves the delay equation of constant clocks on ever finer meshes.

Time is cut into slots of which each length is a multiple. All jumps and kinks lie on the slots' ends, so
within a slot the rate of starts is smooth. It is kept as its values at collocation points and an atom at the
end. One slot is then a linear map of the history, and many slots are a power of it: the method of steps
(Bellen and Zennaro, 2003).

What is left out is detail within a panel, to which `grading` matches the mesh. The scheme conserves mass, so
a pulse that is too narrow for it is misplaced rather than lost, and shows when two meshes are compared.
"""

import math
from collections.abc import Iterator

import numpy as np

from sojourn.compiler.markov.process import Reward
from sojourn.grammar.base import cost
from sojourn.grammar.base.cost import CALL_SECONDS, DENSE_FLOPS, SPARSE_FLOPS
from sojourn.runtime.estimate import Estimate
from sojourn.runtime.exact.regenerative import flow
from sojourn.runtime.exact.regenerative.budget import prepaid
from sojourn.runtime.exact.regenerative.constant import grading
from sojourn.runtime.exact.regenerative.constant.delays import Delays
from sojourn.runtime.exact.regenerative.constant.slot import MOST_LOCAL, Mesh, Slot
from sojourn.runtime.exact.regenerative.earnings import Earnings
from sojourn.runtime.exact.regenerative.problem import Problem
from sojourn.runtime.linear.transient import squaring

ALGORITHM = "delay equations of constant clocks, by collocation"
_COUNTLESS = 1e30
"""Slots. A whole number may be too large for a float, and this many are already out of the question."""
_MOST_HISTORY = 2e7
"""Numbers in the matrices that read the history."""


def seconds(delays: Delays, problem: Problem) -> float:
    """The nominal cost of the first two meshes, which usually suffice."""
    meshes = _meshes(delays, problem.tolerance)
    return sum(min(_costs(delays, next(meshes), problem.horizon)) for _ in range(2))


def solve(delays: Delays, problem: Problem, allowed: float) -> list[Estimate]:
    """Refines the mesh until two agree, or until the next would pass the nominal seconds."""
    estimates: list[Estimate] = []
    before = None
    step = f"solving the delay equation of constant clocks on {delays.process.graph.size:,} states"
    cost.foresee(seconds(delays, problem), step)
    for mesh in _meshes(delays, problem.tolerance):
        stepping, powering = _costs(delays, mesh, problem.horizon)
        allowed -= min(stepping, powering)
        # An answer in hand is worth more than a sharper one that the caller could not pay for.
        if estimates and (allowed < 0 or min(stepping, powering) > cost.remaining()):
            break
        by_powers = powering < stepping
        with prepaid(min(stepping, powering), step):
            slot = Slot(delays, mesh, _earnings(delays, problem, by_powers))
            values, floors = slot.read(problem, by_powers)
        if before is not None:
            changes = 2 * np.abs(values - before)
            errors = changes + floors
            estimates = [
                Estimate(*pair, ALGORITHM) for pair in zip(values.tolist(), errors.tolist(), strict=True)
            ]
            if problem.is_met(values, np.where(changes > floors, changes, 0)):
                break
        before = values
    return estimates


def _earnings(delays: Delays, problem: Problem, by_powers: bool) -> Earnings:
    """The problem's rewards, and last the number of roundings, which `Slot.read` looks for there."""
    process = delays.process
    # Each move rounds once, as does each slot, unless it only shifts the history.
    roundings = process.graph.exit_rates()
    roundings[delays.free if by_powers else slice(None)] += 1 / delays.slot
    firings = {clock.event: np.ones(process.graph.size) for clock in process.clocks}
    return Earnings(process, [*problem.rewards, Reward(roundings, firings)])


def _costs(delays: Delays, mesh: Mesh, horizon: float) -> tuple[float, float]:
    """The nominal seconds of going through every slot, and of taking powers."""
    size = delays.process.graph.size
    width = delays.record_width(mesh.points)
    records = [width * len(clock.entries) for clock in delays.clocks]
    history = sum(record * clock.slots for record, clock in zip(records, delays.clocks, strict=True))
    holding = sum(r * c.slots * len(c.running) for r, c in zip(records, delays.clocks, strict=True))
    if holding > _MOST_HISTORY or size > flow.MOST_DENSE:
        return math.inf, math.inf
    inputs = size + sum(records)
    solving = mesh.points * mesh.order * 12 * delays.generator.nnz / SPARSE_FLOPS
    panels = 20 * len(mesh.edges) * CALL_SECONDS
    setup = 10 * panels + size * solving + 2 * squaring.seconds(size, delays.fastest * delays.slot)
    stride = max(clock.slots for clock in delays.clocks)
    reading = CALL_SECONDS + (3 * CALL_SECONDS + (history + holding) / SPARSE_FLOPS) / stride
    crossing = inputs**2 / SPARSE_FLOPS if inputs <= MOST_LOCAL else panels + solving
    slots = delays.lattice.moment(horizon).whole
    stepping = min(slots, _COUNTLESS) * (reading + crossing)
    states = len(delays.free) + history
    if states > 2 * flow.MOST_DENSE:
        return setup + stepping, math.inf
    powering = inputs * solving + slots.bit_length() * 2 * states**3 / DENSE_FLOPS
    return setup + stepping, setup + powering


def _meshes(delays: Delays, tolerance: float) -> Iterator[Mesh]:
    """Ever finer meshes, each with more points in a panel than the last."""
    moves = delays.fastest * delays.slot
    for level in range(grading.LEVELS):
        yield Mesh(grading.edges(moves, level) * delays.slot, grading.order(moves, level, tolerance))
