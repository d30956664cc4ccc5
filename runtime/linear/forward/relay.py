"""Makes the terms of a large chain on two cores, which take the sweeps in turn.

A sweep is cut into legs. It starts a leg once the sweep before has finished the next one, which puts it as
far behind as the terms within a sweep are. The sums are the same as on one core, bit for bit.
"""

import math
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from sojourn.compiler.jit.kernels import kernel
from sojourn.grammar.base.machine import cores
from sojourn.runtime.linear.forward.bands import CHUNK
from sojourn.runtime.linear.forward.layout import Layout
from sojourn.runtime.linear.forward.terms import HOPELESS, Recipe, Scratch, Sums, Terms, make_terms

_SHORTEST_LEG = 64
"""A leg makes at least so many chunks of terms, which pays for waking a thread."""
_FEWEST_LEGS = 3
"""With fewer, a sweep mostly waits for the one before."""


def pays(layout: Layout) -> bool:
    """Whether a second core is there, and would be kept busy."""
    return layout.depth > 1 and layout.size >= _FEWEST_LEGS * _leg(layout) * CHUNK and cores() > 1


def make_first_terms(layout: Layout, recipe: Recipe, terms: Terms, sums: Sums) -> int:
    """Make all but the last of the terms that one row is sure to need, and return how many they are.

    If they grow past all use, they have run out.
    """
    make = kernel(make_terms, math.inf)
    leg = _leg(layout)
    fronts = range(0, layout.size // CHUNK + 1 + layout.depth * layout.lag, leg)
    firsts = range(0, recipe.fewest, layout.depth)
    batons = [threading.Semaphore(len(fronts) + 1), *(threading.Semaphore(0) for _ in firsts)]

    def run(number: int) -> None:
        begin = firsts[number]
        end = min(begin + layout.depth, recipe.fewest)
        scratch = Scratch.of(recipe)
        try:
            batons[number].acquire()
            for front in fronts:
                batons[number].acquire()
                if np.all(sums.norms < HOPELESS):
                    make(layout, recipe, 0, begin, end, front, front + leg, terms, scratch, sums)
                batons[number + 1].release()
        finally:
            batons[number + 1].release(len(fronts) + 1)

    with ThreadPoolExecutor(2) as pool:
        list(pool.map(run, range(len(firsts))))
    return recipe.fewest if np.all(sums.norms < HOPELESS) else recipe.most


def _leg(layout: Layout) -> int:
    """In chunks."""
    return max(layout.depth * layout.lag, _SHORTEST_LEG // layout.depth)
