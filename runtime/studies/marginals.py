"""The histogram of one state variable, which every report draws unasked.

It takes one or two solves and has no errors. `distribution/` gives a whole table, at several times the cost.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from sojourn.compiler.ir.arrays import values_at
from sojourn.compiler.ir.instance import Instance
from sojourn.compiler.ir.terms import TIME, Term, apply, constant, walk
from sojourn.grammar.base.array_types import Flags, Floats
from sojourn.runtime.planner.solver import Solver
from sojourn.runtime.studies.distribution.subject import Subject

_MOST_BINS = 60
_LEFT_OUT = 1e-3
"""The chance that is left out at each end of a range too long to show."""
_NEAR_THE_END = 0.2
"""As a part of the width shown: a histogram that would start this near its range's lower end starts there."""


@dataclass(frozen=True)
class Marginal:
    """A histogram: `chances[i]` is the probability of a value from `edges[i]` up to `edges[i + 1]`."""

    variable: str
    whole: bool
    """Whether the variable is discrete, so that the edges lie halfway between its values."""
    edges: Floats
    chances: Floats
    names: list[str]
    """For a named or bool state: each bin's value."""
    thresholds: dict[str, Flags]
    """The thresholds on this variable alone, by bin."""


def marginal(solver: Solver, instance: Instance, position: int, time: Term | None) -> Marginal:
    """The distribution of the variable at `position`: at a time or, with None, in the long run."""
    variable = instance.flat.variables[position]
    x = Term("var", kind=variable.kind, value=position)
    subject = Subject(instance, x, variable.span, time)
    whole = variable.kind != "real"
    edges = _edges(*_shown_range(solver, subject), whole)
    bins = [
        apply("and", apply("le", constant(low), x), apply("lt", x, constant(high)))
        for low, high in itertools.pairwise(edges.tolist())
    ]
    chances = list(map(float, solver.measures(instance, list(map(subject.chance, bins)))))
    middles = (edges[1:] + edges[:-1]) / 2
    thresholds = {
        name: values_at(term, instance.constants, np.floor(middles) if whole else middles) == 1
        for name, term in instance.flat.thresholds.items()
        if {part.value for part in walk([term]) if part.op == "var"} == {position} and not term.uses & TIME
    }
    names = []
    if variable.kind in ("name", "bool"):
        names = [str(instance.shown(position, value)) for value in middles.tolist()]
    return Marginal(variable.label, whole, edges, np.array(chances), names, thresholds)


def _shown_range(solver: Solver, subject: Subject) -> tuple[float, float]:
    """The variable's whole range if that is short, and otherwise the part between two far quantiles."""
    instance, position = subject.instance, subject.x.value
    low, high = instance.low[position], instance.high[position]
    if high - low <= _MOST_BINS:
        return low, high
    quantiles = [subject.quantile(level) for level in (_LEFT_OUT, 1 - _LEFT_OUT)]
    first, last = map(float, solver.measures(instance, quantiles))
    if first - low >= _NEAR_THE_END * (last - first):
        low = first
    return low, max(last, min(high, first + 1))


def _edges(low: float, high: float, whole: bool) -> Floats:
    if not whole:
        return np.linspace(low, high, _MOST_BINS + 1)
    values = high - low + 1
    width = math.ceil(values / _MOST_BINS)
    return low - 0.5 + width * np.arange(math.ceil(values / width) + 1.0)
