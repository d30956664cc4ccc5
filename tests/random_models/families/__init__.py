"""The families of models. A new one is a function from a `random.Random` to a `Case`, and a row below."""

import random

from flint import ctx

from ..case import Unsuitable
from . import (
    birth_death,
    composed,
    constant_clocks,
    controlled,
    diffusions,
    hazards,
    lifetimes,
    lines,
    overlaps,
    populations,
    queues,
    races,
    renewals,
    schedules,
    slotted,
)

BITS = 400
"""Enough for the cancellation that rates over 12 orders cause in a plain LU factorisation."""

# Each family's function, and its share of the seeds.
FAMILIES = {
    "finite": (composed.markov_chain, 12),
    "machines": (populations.machines, 1),
    "general": (composed.with_a_general_clock, 5),
    "timetable": (constant_clocks.timetable, 5),
    "delay": (constant_clocks.started_and_dropped, 3),
    "fixed-repair": (renewals.fixed_repair, 1),
    "shift-work": (populations.shift_work, 1),
    "lifetime": (lifetimes.wearing_out, 1),
    "narrow": (renewals.nearly_constant, 3),
    "wide": (renewals.widely_spread, 2),
    "birth-death": (birth_death.stable, 4),
    "unstable": (birth_death.unstable, 1),
    "escaping": (birth_death.escaping, 1),
    "controlled": (controlled.controlled, 2),
    "heavy-tail": (birth_death.heavy_tailed, 1),
    "batches": (queues.batches, 1),
    "mm1": (queues.single_server, 1),
    "mg1": (queues.general_service, 1),
    "gm1": (queues.general_arrivals, 1),
    "modulated": (queues.modulated, 1),
    "tandem": (queues.tandem, 1),
    "mm-inf": (populations.infinite_servers, 1),
    "branching": (populations.branching, 1),
    "diffusion": (diffusions.diffusion, 3),
    "lines": (lines.two_lines, 4),
    "restart": (composed.with_restarts, 2),
    "periodic": (schedules.periodic, 1),
    "ageing": (schedules.ageing, 1),
    "slots": (slotted.composed, 2),
    "slot-lines": (slotted.two_lines, 1),
    "geo-g1": (slotted.single_server, 1),
    "hazard": (hazards.lifetime, 1),
    "mt-m-inf": (hazards.infinite_servers, 1),
    "kendall": (hazards.branching, 1),
    "together": (races.together, 1),
    "apart": (overlaps.apart, 1),
}
ROTATION = [name for name, (_, share) in FAMILIES.items() for _ in range(share)]


def family_of(seed):
    return ROTATION[seed % len(ROTATION)]


def draw(family, seed):
    """The same case for the same family and seed, whatever other families there are."""
    rng = random.Random(f"{family} {seed}")
    with ctx.workprec(BITS):
        while True:
            try:
                case = FAMILIES[family][0](rng)
            except Unsuitable:
                continue
            case.ask_arithmetic(rng)
            return case
