"""Kernels for histograms of values that may all differ, in a fixed amount of memory.

The bins are equal steps of log |value|, in a hash table with linear probing. When it fills, the steps are
doubled, so the bins are always as narrow as the spread of the values allows. Each bin also counts one value
apart, its *pivot*, which stays once it has come twice running. An atom is so kept exactly.
"""

import math
from math import inf
from typing import NamedTuple

from sojourn.compiler.jit.intrinsics import shift_down, wrapped
from sojourn.grammar.base.array_types import Floats, Longs

KEY, OTHERS, PIVOT, HITS, BIN_FIELDS = range(5)
"""For a bin: twice its step, plus 1 if it is negative; its other values; its pivot; and the pivot's count."""
FINEST = 2.0**24
"""Bins for each factor of e, at first."""
_BEYOND = 800.0
"""Stands for the logarithm of infinity, and its negative for that of 0. No other float has one so large."""
_SAME_VALUE = 1e-12
"""Lengths that are made of the same constant times agree this closely, relatively, in any order of sums."""
_FULLEST = 0.75
"""Linear probing slows down sharply beyond this share of the bins."""
_GOLDEN, _HASH_SHIFT = -7046029254386353131, 40
"""2^64 over the golden ratio, as a signed number. The top bits of its multiples scatter neighbouring keys."""


class Sketches(NamedTuple):
    """The histograms of one run."""

    size: int
    room: int
    """The bins of each: a power of two."""
    fineness: Floats
    """By sketch: its bins for each factor of e."""
    used: Longs
    bins: Floats
    """By sketch, and then once more as room to work in."""


def add_value(sketches: Sketches, sketch: int, value: float) -> None:
    """Count one value, which may be infinite."""
    logarithm = _BEYOND if value != 0.0 else -_BEYOND
    if 0.0 < abs(value) < inf:
        logarithm = math.log(abs(value))
    key = 2 * math.floor(logarithm * sketches.fineness[sketch]) + int(value < 0.0)
    _merge(sketches, sketch, key, 0.0, value, 1.0)
    while sketches.used[sketch] > _FULLEST * sketches.room:
        _coarsen(sketches, sketch)


def _merge(sketches: Sketches, sketch: int, key: int, others: float, pivot: float, hits: float) -> None:
    """Add to a bin. Of two pivots, the one with more hits stays, or else the newer."""
    table = sketches.bins[sketch * sketches.room * BIN_FIELDS :]
    slot = shift_down(wrapped(key * _GOLDEN), _HASH_SHIFT) & (sketches.room - 1)
    while table[slot * BIN_FIELDS + HITS] > 0.0 and table[slot * BIN_FIELDS + KEY] != float(key):
        slot = (slot + 1) & (sketches.room - 1)
    row = table[slot * BIN_FIELDS :]
    if row[HITS] == 0.0:
        sketches.used[sketch] += 1
        row[KEY] = float(key)
    row[OTHERS] += others
    if pivot == row[PIVOT] or abs(pivot - row[PIVOT]) < _SAME_VALUE * abs(pivot):
        row[HITS] += hits
    elif hits >= row[HITS]:
        row[OTHERS] += row[HITS]
        row[PIVOT] = pivot
        row[HITS] = hits
    else:
        row[OTHERS] += hits


def _coarsen(sketches: Sketches, sketch: int) -> None:
    """Join the bins in pairs."""
    length = sketches.room * BIN_FIELDS
    for i in range(length):
        sketches.bins[sketches.size * length + i] = sketches.bins[sketch * length + i]
        sketches.bins[sketch * length + i] = 0.0
    sketches.used[sketch] = 0
    sketches.fineness[sketch] /= 2.0
    for slot in range(sketches.room):
        row = sketches.bins[sketches.size * length + slot * BIN_FIELDS :]
        if row[HITS] > 0.0:
            key = int(row[KEY])
            _merge(sketches, sketch, 2 * (key >> 2) + (key & 1), row[OTHERS], row[PIVOT], row[HITS])
