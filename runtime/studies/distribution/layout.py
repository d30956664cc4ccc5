"""Chooses the rows of a distribution's table: its values if they are few, and otherwise a grid."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sojourn.compiler.ir.operators import MOST_ROUND_OFF
from sojourn.compiler.ir.terms import ZERO, Term, apply, constant
from sojourn.grammar.base.array_types import Floats
from sojourn.grammar.base.diagnostics import SolveError
from sojourn.runtime.results import Measure, Result
from sojourn.runtime.studies.distribution import grids
from sojourn.runtime.studies.distribution.asking import Asker
from sojourn.runtime.studies.distribution.subject import Subject
from sojourn.runtime.studies.distribution.support import (
    Cluster,
    Support,
    clustered,
    distinct,
    fixed_lengths,
    possible_values,
    tidied,
    tidied_beside,
)
from sojourn.runtime.studies.distribution.table import Spacing

LEVELS = {"q10": 0.1, "median": 0.5, "q90": 0.9, "q95": 0.95, "q99": 0.99}
"""The quantiles of the summary, by name."""

_MOST_ROWS, _MOST_SIMULATED_ROWS = 500, 120
"""Of a list of values. Each row is two more rewards, which a simulation evaluates at every step."""
_MOST_ROWS_TIMES_STATES, _FEWEST_ROWS = 1e8, 60
"""A large model gets fewer rows, since each reward is an array over its states."""
_PAST_A_LIST, _PAST_A_GRID, _PAST_A_SAMPLE = 1e-6, 1e-4, 1e-3
"""The chance that is left past each end. A grid that went further would have few points in the bulk."""
_ROUGH, _ROUGH_SIMULATION = 1e-3, 0.2
"""Tolerances for the ends of a grid, which are rounded anyway."""
_LONG_TAIL = 60
"""If the far quantile is this many medians, half the law would lie in one step of a linear grid."""
_EARLY_START = 0.01
"""An exponential's quantile at a small p is about p medians. This far below lies another time scale."""
_LENGTHS_TRIED = 50
"""To find the range of a function of a duration."""
_LEAD_IN = 0.01
"""In medians. A logarithmic grid starts no lower, unless the law starts early."""
_LATTICE = 3
"""So many atoms suggest a lattice of them, on which the points of the grid may lie too."""
_NEAR = 1e-11
"""Relative, and more than any round-off in a value."""
_SUMS_PAST_THE_SUMMARY = 3
"""Atoms at sums of constant times are sought up to this multiple of the summary's highest quantile."""


class Layout(NamedTuple):
    """Where the rows are."""

    spacing: Spacing
    values: list[float]
    atoms: frozenset[float] = frozenset()
    """Those of a grid's values that may have a chance of their own."""
    clusters: Mapping[float, Cluster] = {}
    """For a list, the floats that each value stands for."""

    def cluster(self, value: float) -> Cluster:
        """The floats that a row's value stands for."""
        return self.clusters.get(value, Cluster(value, value))


class _Extent(NamedTuple):
    """Two far quantiles, with the chance that lies past each, and the median."""

    low: float
    middle: float
    high: float
    past: float


def layout_of(subject: Subject, summary: Result, asker: Asker) -> Layout:
    """A short support is listed whole. For any other, one more solve finds how far the law reaches."""
    support = possible_values(subject.x, subject.instance)
    if not subject.is_numeric:
        assert support
        return Layout("values", support.values.tolist())
    method = summary["median"].method
    most = _most_rows(method, summary.states)
    if support and support.is_whole and (layout := _listed(support.values, most)):
        return layout
    past_list, past_grid = (_PAST_A_SAMPLE,) * 2 if method == "simulate" else (_PAST_A_LIST, _PAST_A_GRID)
    rough = max(_ROUGH_SIMULATION if method == "simulate" else _ROUGH, asker.options.tolerance or 0)
    asker = asker.keeping_to(method, rough)
    bulk = _finite(summary, list(LEVELS))
    if bulk and _listed_within(subject, support, min(bulk), max(bulk), most):
        survey = _survey(subject, [past_list, past_grid], {}, asker)
        extents = [_extent(subject, survey, past, summary, []) for past in (past_list, past_grid)]
        lists = (_listed_within(subject, support, each.low, each.high, most) for each in extents)
        return next(filter(None, lists), None) or _grid(subject, extents[-1], [])
    is_separate = support is not None or subject.x.kind == "int"
    candidates = {} if is_separate else _atom_candidates(subject, summary)
    survey = _survey(subject, [past_grid], candidates, asker)
    atoms = [value for name, value in candidates.items() if name in survey and survey[name].value]
    return _grid(subject, _extent(subject, survey, past_grid, summary, atoms), atoms)


def _listed(values: Floats, most: int) -> Layout | None:
    """None if they would take more than `most` rows."""
    clusters = clustered(values) if len(values) else {}
    return Layout("values", list(clusters), clusters=clusters) if 0 < len(clusters) <= most else None


def _most_rows(method: str, states: int | None) -> int:
    if method == "simulate":
        return _MOST_SIMULATED_ROWS
    return int(min(_MOST_ROWS, max(_FEWEST_ROWS, _MOST_ROWS_TIMES_STATES / (states or 1))))


def _finite(measures: Mapping[str, Measure], names: list[str]) -> list[float]:
    values = (measures[name].value for name in names if name in measures)
    return [value for value in values if value is not None and math.isfinite(value)]


def _atom_candidates(subject: Subject, summary: Result) -> dict[str, float]:
    """Values that may have a chance of their own, each under a name.

    A heavy atom is one of the summary's quantiles. X may also be flat at a constant of its own, as
    `max(x, 0)` is, or from some length on, as `min(wait, 5)` is.
    """
    instance = subject.instance
    values = _finite(summary, [name for name in LEVELS if summary[name].error == 0])
    if subject.length:
        unit = abs(subject.of_length(1) - subject.of_length(0)) or 1.0
        longest = _SUMS_PAST_THE_SUMMARY * max(map(abs, _finite(summary, list(LEVELS))), default=0.0) / unit
        values += map(subject.of_length, [*fixed_lengths(instance, longest), math.inf])
        values = [tidied_beside(value, subject.of_length(0)) for value in values]
    else:
        values += map(instance.constants.or_nan, subject.constants)
    return {f"atom at {value!r}": tidied(value) for value in distinct(np.array(values, float)).tolist()}


def _levels(past: float) -> list[float]:
    return [past, 0.5, 1 - past]


def _survey(
    subject: Subject, pasts: list[float], candidates: Mapping[str, float], asker: Asker
) -> Mapping[str, Measure]:
    """The far quantiles and the median, and the chances of the candidates for atoms.

    `pasts` are the chances to leave past each end. For a function of a duration, the quantiles are those of
    the length, given that it is positive and finite: if only one caller in a million waits, the table is
    still about how long that one does.
    """
    given: Term | None = None
    if subject.length and subject.x.kind == "real":
        given = apply(
            "and", apply("lt", ZERO, subject.length), apply("lt", subject.length, constant(math.inf))
        )
    levels = [level for past in pasts for level in _levels(past)]
    surveyed = replace(subject, x=subject.length or subject.x)
    measures = {str(level): surveyed.quantile(level, given) for level in levels}
    measures |= {name: subject.chance(subject.equals(value)) for name, value in candidates.items()}
    try:
        return asker.ask(measures, leading=[str(max(levels))])
    except SolveError:
        return {}  # The summary's quantiles then mark out the table.


def _extent(
    subject: Subject, survey: Mapping[str, Measure], past: float, summary: Result, atoms: list[float]
) -> _Extent:
    """From the survey as far as that succeeded, and otherwise from whatever is known of the law."""
    far = _finite(survey, list(map(str, _levels(past))))
    is_complete = len(far) == len(_levels(past))
    if subject.length and far:
        # X need not rise with the length, so its extremes may lie between those of the length.
        inside = np.linspace(min(far), max(far), _LENGTHS_TRIED).tolist() if is_complete else []
        values = np.array([subject.of_length(each) for each in (*far, *inside)])
        is_complete = is_complete and bool(np.isfinite(values).all())
        far = [values.min(), values[1], values.max()] if is_complete else distinct(values).tolist()
    if is_complete:
        low, middle, high = sorted(map(float, far))
        return _Extent(low, middle, high, past)
    known = sorted([*far, *_finite(summary, list(LEVELS))] or atoms)
    if known:
        return _Extent(known[0], known[len(known) // 2], known[-1], past=0.0)
    if failure := summary["median"].failure:
        raise failure
    return _Extent(0.0, 0.0, 0.0, past=0.0)


def _listed_within(
    subject: Subject, support: Support | None, low: float, high: float, most: int
) -> Layout | None:
    """The separate values of X between two quantiles, if they are known and few enough."""
    if support and len(support.values):
        values = support.values
        # A quantile may differ from the listed value by round-off, so the nearest stands for it.
        ends = values[[np.abs(values - end).argmin() for end in (low, high)]]
        if support.is_whole or np.allclose(ends, [low, high], rtol=_NEAR, atol=0):
            margins = np.minimum(_NEAR * np.abs(ends), MOST_ROUND_OFF)
            return _listed(values[(ends[0] - margins[0] <= values) & (values <= ends[1] + margins[1])], most)
    if subject.x.kind == "int" and high - low < most:
        return _listed(np.arange(math.floor(low), math.ceil(high) + 1, dtype=float), most)
    return None


def _grid(subject: Subject, extent: _Extent, atoms: list[float]) -> Layout:
    low, middle, high, past = extent
    is_whole = subject.x.kind == "int"
    starts_early = not is_whole and 0 < low < _EARLY_START * past * middle
    has_long_tail = low >= 0 and high > _LONG_TAIL * max(middle, float(is_whole)) > 0
    spacing: Spacing
    if starts_early or has_long_tail:
        start = low if starts_early else max(low, _LEAD_IN * middle, float(is_whole))
        spacing, points = "logarithmic", grids.logarithmic_grid(start, high, is_whole)
        if low == 0:
            points.append(0.0)
    else:
        spacing, points = "linear", grids.linear_grid(low, high, is_whole)
    values = distinct(np.array([*points, *atoms])).tolist()
    return Layout(spacing, values, frozenset(values if len(atoms) >= _LATTICE else atoms))
