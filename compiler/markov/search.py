"""Kernels for the breadth-first search of a model's states. space.py drives them."""

import math
from math import nan
from typing import NamedTuple

from sojourn.compiler.arithmetic import whole
from sojourn.compiler.native.types import Flags, Floats, Ints, Longs
from sojourn.compiler.program import BINOMIAL, GEOMETRIC, NONE_ENABLED, PICK, POISSON, UNDEFINED, Code, Tables
from sojourn.compiler.stepping import (
    GUARD_FAULT,
    UPDATE_FAULT,
    Step,
    apply_updates,
    can_draw,
    fail,
    find_chances,
    find_rates,
    take_outcome,
)

DONE, FOUND, EDGES, FULL, PAST_CUT = range(5)
"""Positions in `Store.count`."""
BEYOND = -1
"""The target of a step past the cut-off of an unbounded variable."""
_HUGE_DRAW = 1e12
_TINY_MASS = 1e-290
_DRAW_TERMS, _DRAW_TAIL = 300, 1e-30
"""A size's distribution is cut once it has this many values and what is left is this unlikely."""


class Packing(NamedTuple):
    """Variable `i` is stored as `(value - low[i]) << shift[i]`, in the word whose variables include it."""

    words: int
    first_variable: Longs
    low: Longs
    cut: Floats
    shift: Longs
    mask: Longs


class Store(NamedTuple):
    count: Longs
    keys: Longs
    """The packed states, and room for one more to look up."""
    slots: Ints
    """An open hash table of state numbers plus one."""
    slot_mask: int
    state_room: int
    edge_room: int
    vanishing: Flags
    offsets: Longs
    targets: Ints
    weights: Floats
    outcomes: Ints
    scale: Floats
    """By event: the rate of an exponential clock, otherwise 1."""
    spare: Floats


def first_slot(keys: Longs, words: int, slot_mask: int) -> int:
    mixed = 0
    for word in range(words):
        mixed = ((mixed ^ keys[word] ^ (keys[word] >> 29)) * 0x9E3779B97F4A7C15) & 0x7FFFFFFFFFFFFFFF
    return (mixed >> 31) & slot_mask


def rehash(store: Store, words: int) -> None:
    for state in range(store.count[FOUND]):
        slot = first_slot(store.keys[state * words :], words, store.slot_mask)
        while store.slots[slot] != 0:
            slot = (slot + 1) & store.slot_mask
        store.slots[slot] = state + 1


def past_cut(code: Code, packing: Packing, state: Floats) -> bool:
    past = 0
    for i in range(code.width):
        past |= int(state[i] > packing.cut[i])
    return past != 0


def number_of(packing: Packing, store: Store, state: Floats) -> int:
    """The state's number; a new state gets the next one."""
    words, found = packing.words, store.count[FOUND]
    keys = store.keys
    for word in range(words):
        key = 0
        for i in range(packing.first_variable[word], packing.first_variable[word + 1]):
            key |= (int(state[i]) - packing.low[i]) << packing.shift[i]
        keys[found * words + word] = key
    slot = first_slot(keys[found * words :], words, store.slot_mask)
    while store.slots[slot] != 0:
        other: int = store.slots[slot] - 1
        same = 0
        while same < words and keys[other * words + same] == keys[found * words + same]:
            same += 1
        if same == words:
            return other
        slot = (slot + 1) & store.slot_mask
    store.slots[slot] = found + 1
    store.count[FOUND] = found + 1
    return int(found)


def unpack(packing: Packing, keys: Longs, state: Floats) -> None:
    for word in range(packing.words):
        for i in range(packing.first_variable[word], packing.first_variable[word + 1]):
            state[i] = float(((keys[word] >> packing.shift[i]) & packing.mask[i]) + packing.low[i])


def add_edge(code: Code, packing: Packing, store: Store, step: Step, outcome: int, weight: float) -> bool:
    edge = store.count[EDGES]
    if edge == store.edge_room or store.count[FOUND] == store.state_room:
        store.count[FULL] = 1
        return False
    if not take_outcome(code, step, outcome):
        return False
    if past_cut(code, packing, step.next):
        store.count[PAST_CUT] = 1
        store.targets[edge] = BEYOND
    else:
        store.targets[edge] = number_of(packing, store, step.next)
    store.weights[edge] = weight
    store.outcomes[edge] = outcome
    store.count[EDGES] = edge + 1
    return True


def mass_ratio(law: int, argument: Floats, k: float) -> float:
    """P(k + 1) / P(k)."""
    if law == GEOMETRIC:
        return float(1.0 - argument[0])
    if law == POISSON:
        return float(argument[0] / (k + 1.0))
    return float((whole(argument[0]) - k) / (k + 1.0) * argument[1] / (1.0 - argument[1]))


def mass_from(law: int, argument: Floats, k: float, mass: float) -> float:
    """P(k or more), given `mass` = P(k)."""
    if law == GEOMETRIC:
        return float(mass / argument[0])
    total = 0.0
    while mass > 1e-20 * total:
        total += mass
        mass *= mass_ratio(law, argument, k)
        k += 1.0
    return total


def saturated(code: Code, packing: Packing, store: Store, step: Step, outcome: int, draw: int, largest: float) -> bool:
    """Whether the largest size leads where the present one does."""
    if not apply_updates(code, step, outcome, step.next):
        return False
    step.drawn[draw] = largest
    if not apply_updates(code, step, outcome, store.spare):
        return False
    for i in range(code.width):
        if step.next[i] != store.spare[i] and not min(step.next[i], store.spare[i]) > packing.cut[i]:
            return False
    return True


def spread(code: Code, tables: Tables, packing: Packing, store: Store, step: Step, outcome: int, draw: int, weight: float) -> bool:
    """Add an edge for each combination of the sizes from `draw` on."""
    if weight == 0.0:
        return True
    if draw == tables.first_draw[outcome + 1]:
        return add_edge(code, packing, store, step, outcome, weight)
    law, first = tables.draw_law[draw], tables.first_argument[draw]
    argument, count = step.argument[first:], tables.first_argument[draw + 1] - first
    if not can_draw(law, argument, count):
        step.drawn[draw] = nan
        return spread(code, tables, packing, store, step, outcome, draw + 1, weight)
    if law == PICK:
        for i in range(count // 2):
            step.drawn[draw] = argument[i]
            if not spread(code, tables, packing, store, step, outcome, draw + 1, weight * argument[count // 2 + i]):
                return False
        return True
    largest = whole(argument[0]) if law == BINOMIAL else _HUGE_DRAW
    if law == BINOMIAL and argument[1] == 1.0:
        step.drawn[draw] = largest
        return spread(code, tables, packing, store, step, outcome, draw + 1, weight)
    k, mass = 1.0, float(argument[0])
    if law != GEOMETRIC:
        # Walking down from the mode avoids the underflow of a first term such as exp(-1000).
        k, mass = float(math.floor(argument[0] * (argument[1] if law == BINOMIAL else 1.0))), 1.0
        while k > 0.0 and mass > _TINY_MASS:
            k -= 1.0
            mass /= mass_ratio(law, argument, k)
        mass /= mass_from(law, argument, k, mass)
    terms = 0
    while True:
        step.drawn[draw] = k
        if not spread(code, tables, packing, store, step, outcome, draw + 1, weight * mass):
            return False
        ratio = mass_ratio(law, argument, k)
        if ratio == 0.0:
            return True
        k, mass, terms = k + 1.0, mass * ratio, terms + 1
        negligible = ratio < 1.0 and mass < _DRAW_TAIL * (1.0 - ratio)
        last = negligible and (terms > _DRAW_TERMS or mass < _TINY_MASS)
        if last:
            step.drawn[draw] = largest
            if not apply_updates(code, step, outcome, store.spare):
                return fail(step, UPDATE_FAULT, outcome)
        if last or ((tables.monotone[draw] or negligible) and saturated(code, packing, store, step, outcome, draw, largest)):
            step.drawn[draw] = k
            return spread(code, tables, packing, store, step, outcome, draw + 1, weight * mass_from(law, argument, k, mass))


def fire(code: Code, tables: Tables, packing: Packing, store: Store, step: Step, event: int, rate: float) -> bool:
    if not find_chances(code, tables, step, event):
        return False
    for outcome in range(tables.first_outcome[event], tables.first_outcome[event + 1]):
        weight, draw = rate * step.chance[outcome], tables.first_draw[outcome]
        if draw < tables.first_draw[outcome + 1]:
            code.draw_arguments(outcome, step.state, step.constants, step.argument)
            if not spread(code, tables, packing, store, step, outcome, draw, weight):
                return False
        elif weight > 0.0 and not add_edge(code, packing, store, step, outcome, weight):
            return False
    return True


def expand(code: Code, tables: Tables, packing: Packing, store: Store, step: Step, state: int) -> bool:
    unpack(packing, store.keys[state * packing.words :], step.state)
    instant = code.instant(step.state, step.constants)
    if instant == UNDEFINED:
        return fail(step, GUARD_FAULT, 0)
    store.vanishing[state] = instant != NONE_ENABLED
    if instant != NONE_ENABLED:
        return fire(code, tables, packing, store, step, instant, 1.0)
    if not find_rates(code, step):
        return False
    for event in range(code.events):
        rate = step.rate[event] * step.copies[event] * store.scale[event]
        if rate > 0.0 and not fire(code, tables, packing, store, step, event, rate):
            return False
    return True


def search(code: Code, tables: Tables, packing: Packing, store: Store, step: Step, budget: int) -> None:
    """Expand states until all are done, a fault is met, the store is full or about `budget` edges are added."""
    if store.count[FOUND] == 0:
        if not take_outcome(code, step, -1):
            return
        number_of(packing, store, step.next)
    budget += store.count[EDGES] + store.count[DONE]
    while store.count[DONE] < store.count[FOUND] and store.count[EDGES] + store.count[DONE] < budget:
        state = store.count[DONE]
        if not expand(code, tables, packing, store, step, state):
            store.count[EDGES] = store.offsets[state]
            return
        store.offsets[state + 1] = store.count[EDGES]
        store.count[DONE] = state + 1
