"""A model that reads `time`, or has slots, as a sequence of legs, by the rules of "Time" in docs/language.md.

A timeline has `marks`, the times at which something may switch. Its last mark is the same as the one
at `loop`, unless that is None. The family that draws a model says what they are.
"""

import copy
import math
from fractions import Fraction
from functools import cache, partial
from itertools import pairwise

import numpy as np
from flint import arb

from ..case import Unsuitable
from .interpreter import Interpreter, Move
from .legs import PROBE, Flow, Jump
from .syntax import Chance

JUST_AFTER = 2.0**-120
"""Of the first stretch. It stands for the limit from the right."""


class _Reader(Interpreter):
    """An interpreter for one value of `time`. All those of one model number their nodes alike."""

    def __init__(self, model):
        super().__init__(model)
        self.clocks_see = True
        self._number(self._initial_state(), ((),) * len(self.clocks))

    def at(self, time, clocks_see=True):
        reader = copy.copy(self)
        reader.constants, reader.scopes, reader.clocks_see = self.constants | {"time": time}, {}, clocks_see
        return reader

    def scope_of(self, number):
        return self._scope(self.found[number][0])

    def moves_from(self, number):
        return self._node(*self.found[number]).moves

    def settled(self, number):
        return self._arrivals(*self.found[number], arb(1), ())

    def _adjusted(self, clock, copies, scope):
        return super()._adjusted(clock, copies, scope) if self.clocks_see else [(copies, 1)]


class _SlotReader(_Reader):
    """A clock's progress has one entry for each slot that it has counted."""

    def turn(self, member, number):
        state, progress = self.found[number]
        scope = self._scope(state)
        if not member.running(scope):
            return [Move(number, arb(1), ())]
        if isinstance(member.timing, Chance):
            chance, fired, counted = arb(member.read(member.timing.chance, scope)), progress, progress
        else:
            position = self.clocks.index(member)
            before, count, after = progress[:position], progress[position], progress[position + 1 :]
            chance = _hazard(member.timing.law, len(count) + 1)
            fired = (*before, (), *after)
            counted = fired if member.timing.law.name == "geometric" else (*before, (*count, 1), *after)
        moves = self._fired(member, state, fired, chance)
        if chance < 1:
            moves.append(Move(self._number(state, counted), 1 - chance, ()))
        return moves

    def _adjusted(self, clock, copies, scope):
        return [(copies if clock.timing.resume or clock.running(scope) else (), 1)]


def _hazard(law, count):
    """The chance that a time ends at this count, if it has not before."""
    if law.name == "geometric":
        return arb(law.arguments[0])
    pairs = list(zip(*law.arguments, strict=True)) if law.name == "pick" else [(law.arguments[0], 1)]
    return arb(sum(p for k, p in pairs if k == count)) / sum(p for k, p in pairs if k >= count)


class _Timeline:
    """A subclass sets `reader`, `marks`, `loop`, the legs at each mark, and the legs after it."""

    def _explore(self, most_nodes):
        seen, index, numbers = [set() for _ in self.spans], 0, {0}
        while index is not None and not numbers <= seen[index]:
            seen[index] |= numbers
            for leg in [*self.moments[index], *self.spans[index]]:
                numbers = leg.explore(numbers)
                if len(self.reader.found) > most_nodes:
                    raise Unsuitable
            index = index + 1 if index + 1 < len(self.spans) else self.loop

    def legs(self, begin, end, rule):
        """From just after `begin` up to and with `end`, which lie within the marks."""
        legs = []
        for index, (low, high) in enumerate(pairwise(self.marks)):
            if max(low, begin) < min(high, end):
                legs += self._within(index, max(low, begin), min(high, end), rule)
                if high <= end:
                    legs += self.moments[index + 1 if high < self.marks[-1] else self.loop]
        return legs


class Slots(_Timeline):
    """Without a period, nothing may change after the time `steady`."""

    rules = (None,)

    def __init__(self, model, steady, most_nodes):
        self.reader = _SlotReader(model)
        self.marks, self.loop = (range(model.period + 1), 0) if model.period else (range(steady + 2), steady)
        self.moments, self.spans = [], []
        for reader in map(self.reader_at, self.marks[:-1]):
            self.moments.append([Jump(reader, reader.settled)])
            turns = [partial(reader.turn, member) for member in reader.timed]
            self.spans.append([Jump(reader, turn, False, int(turn is turns[0])) for turn in turns])
        self._explore(most_nodes)

    def reader_at(self, time):
        return self.reader.at(int(time))

    def _within(self, index, begin, end, rule):
        return self.spans[index]


class _Stretch:
    """The nodes that a stretch can hold."""

    def __init__(self, reader, most_nodes):
        self.reader, self.most_nodes, self.moves = reader, most_nodes, {}

    def explore(self, numbers):
        while new := numbers - self.moves.keys():
            if len(self.reader.found) > self.most_nodes:
                raise Unsuitable
            self.moves |= {number: self.reader.moves_from(number) for number in new}
            numbers = {move.target for number in new for move in self.moves[number]}
        return set(self.moves)

    def fastest(self):
        return max(float(sum(move.weight for move in moves)) for moves in self.moves.values())


class Stretches(_Timeline):
    """No factor of time may change much within `pace`; or, without a period, within that plus the time."""

    rules = ((9, 0.35), (10, 0.45))
    """Stages, and the growth of the steps after each mark. A value is known as well as the two agree."""

    def __init__(self, model, marks, pace, most_nodes):
        self.reader, self.pace = _Reader(model), pace
        self.marks, self.loop = sorted(map(Fraction, marks)), 0 if model.period else None
        self.moments, self.spans = [], []
        for low, high in pairwise(map(float, self.marks)):
            exactly = self.reader.at(arb(low), clocks_see=False)
            after = self.reader.at(arb(low) + JUST_AFTER * float(self.marks[1]))
            self.moments.append([Jump(exactly, exactly.settled), Jump(after, after.settled)])
            self.spans.append([_Stretch(self.reader_at(low + PROBE * (high - low)), most_nodes)])
        self._explore(most_nodes)
        self._within = cache(self._within)

    def reader_at(self, time):
        return self.reader.at(arb(float(time)))

    def _within(self, index, begin, end, rule):
        [stretch], (stages, growth), length = self.spans[index], rule, float(end - begin)
        first = 1 / (1 / self.pace + stretch.fastest())
        longest = math.inf if self.loop is None else self.pace
        mesh = [0.0]
        while mesh[-1] < length:
            mesh.append(min(length, mesh[-1] + min(longest, max(first, growth * mesh[-1]))))
        return [Flow(self.reader, stretch.moves, float(begin), np.array(mesh), stages)]
