"""A distribution on a page. Its figure has the shape and, beside it, a long tail on a logarithmic axis."""

import functools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes

from sojourn.compiler.formats.values import value_text
from sojourn.grammar.base.array_types import Floats
from sojourn.report.blocks import Block, Figure, Paragraph
from sojourn.report.render.drawing import COLOURS
from sojourn.report.sections import distributions, plots, tables
from sojourn.runtime.results import Measure, is_simulated
from sojourn.runtime.studies.distribution.table import Column, Distribution, Row, filled_columns

_ONE_PANEL, _TWO_PANELS = (5.6, 3.0), (7.4, 3.0)
"""In inches."""
_LABEL_WIDTH = 40
"""In characters."""
_LONG_TAIL, _FEWEST_IN_TAIL = 0.01, 4
"""The tail gets a panel if it falls below this chance, in so many positive values or more."""
_VISIBLE = 1e-4
"""Bars at the ends that are lower than this part of the highest are left to the tail's panel."""
_MOST_SPACED_BARS, _BAR_WIDTH = 40, 0.82
_THINNEST_BAR = 0.008
"""As a part of the axis. Uneven values may lie so close that bars of their spacing could not be seen."""
_MOST_LABELLED_ATOMS = 3
_HEADROOM = 1.3
"""A factor that keeps a line at the top of a logarithmic axis clear of the edge."""
_LINE, _ATOM = COLOURS[0], COLOURS[1]


class _Series(NamedTuple):
    """One column, with NaN where it has no finite value."""

    values: Floats
    intervals: Floats
    """The half-widths of the simulated values; NaN for the others."""


def law_blocks(
    distribution: Distribution, title: str, file_name: str, meanings: Mapping[str, str]
) -> Iterator[Block]:
    """The figure, with every row as its download; then the summary and a short table."""
    yield replace(_figure(distribution, title, meanings), data=tables.columns_table(distribution, file_name))
    yield Paragraph(f"The distribution of {distributions.subject_text(distribution)}.", "caption")
    if distribution.summary:
        yield distributions.summary_table(distribution)
    table = distributions.short_table(distribution)
    yield table
    sentences = [distributions.legend(distribution, table)]
    if len(table.rows) < len(distribution):
        sentences.append(f"The command sojourn distribution prints all {len(distribution)} rows.")
    yield Paragraph(" ".join([*sentences, *distributions.notes(distribution)]), "caption")
    for name, measure in distribution.summary.items():
        if measure.failure:
            yield Paragraph(f"There is no value for {name}, since {measure.problem}.", "problem")


def _figure(distribution: Distribution, title: str, meanings: Mapping[str, str]) -> Figure:
    """Bars for separate values. For a duration the density, or else the distribution function."""
    tail = _series(distribution, "tail").values
    tail = tail[tail > 0]
    has_tail = _is_numeric(distribution) and len(tail) >= _FEWEST_IN_TAIL and tail.min() < _LONG_TAIL
    label = plots.axis_label(distribution.of, meanings, _LABEL_WIDTH)
    draw = functools.partial(_draw, distribution, label, has_tail)
    return Figure(title, _TWO_PANELS if has_tail else _ONE_PANEL, draw)


def _is_numeric(distribution: Distribution) -> bool:
    return not isinstance(distribution[0].value, str | bool)


def _series(rows: Sequence[Row], column: Column) -> _Series:
    measures: list[Measure | None] = [row.measures.get(column) for row in rows]
    values = np.array([each and each.value for each in measures], float)
    intervals = np.array([each.error if each and is_simulated(each) else None for each in measures], float)
    return _Series(np.where(np.isfinite(values), values, np.nan), intervals)


def _places(rows: Sequence[Row]) -> Floats:
    return np.array([row.value for row in rows], float)


def _draw(distribution: Distribution, label: str, has_tail: bool, axes: Axes) -> None:
    panels = [axes]
    if has_tail:
        page = axes.figure
        axes.remove()
        panels = list(page.subplots(1, 2))
        _draw_tail(distribution, panels[1])
    _draw_shape(distribution, panels[0])
    for panel in panels:
        panel.set_xlabel(label)
        if distribution.spacing == "logarithmic":
            plots.make_logarithmic(panel, "x")
        elif _is_numeric(distribution):
            is_whole = all(isinstance(row.value, int) for row in distribution)
            panel.xaxis.set_major_locator(ticker.MaxNLocator(6, steps=[1, 2, 5, 10], integer=is_whole))


def _draw_shape(distribution: Distribution, axes: Axes) -> None:
    columns = filled_columns(distribution.rows)
    rows = _drawable(distribution)
    if distribution.spacing == "values":
        _draw_bars(distribution, axes)
    elif distribution.spacing == "linear" and "between" in columns and len(rows) > 1:
        _draw_histogram(rows, axes)
    elif distribution.spacing == "linear" and (_series(rows, "density").values > 0).any():
        _draw_line(axes, _places(rows), _series(rows, "density"))
        axes.set(ylabel="density", ylim=(0, None))
        _mark_atoms(rows, axes)
    else:
        _draw_with_jumps(rows, "cumulative", axes)
        axes.set(ylabel="chance of this or less", ylim=(0, 1.03))
        _mark_atoms(distribution.rows, axes, has_zero=distribution.spacing == "linear")


def _drawable(distribution: Distribution) -> list[Row]:
    """A logarithmic axis has no place for 0."""
    is_logarithmic = distribution.spacing == "logarithmic"
    return [row for row in distribution if row.value or not is_logarithmic]


def _draw_bars(distribution: Distribution, axes: Axes) -> None:
    heights, intervals = _series(distribution, "probability")
    if _is_numeric(distribution):
        [visible] = np.nonzero(~(heights < _VISIBLE * np.nan_to_num(heights).max()))
        shown = slice(visible[0], visible[-1] + 1)
        places, heights, intervals = _places(distribution)[shown], heights[shown], intervals[shown]
    else:
        places = np.arange(len(distribution), dtype=float)
        plots.name_ticks(axes, places, [value_text(row.value) for row in distribution])
    spacing = np.diff(places).min() if len(places) > 1 else 1.0
    width = spacing * (_BAR_WIDTH if len(places) <= _MOST_SPACED_BARS else 1)
    axes.bar(places, heights, max(width, _THINNEST_BAR * np.ptp(places)), color=_LINE, snap=False)
    _draw_intervals(axes, places, _Series(heights, intervals))
    axes.set(ylabel="probability", ylim=(0, None))


def _draw_histogram(rows: Sequence[Row], axes: Axes) -> None:
    """Each step's chance, less that of an atom at its end, over its width."""
    edges = _places(rows)
    widths = np.diff(edges)
    chances, intervals = _series(rows[1:], "between")
    atoms = np.nan_to_num(_series(rows[1:], "probability").values)
    heights = np.maximum(chances - atoms, 0) / widths
    axes.stairs(np.nan_to_num(heights), edges, fill=True, color=_LINE)
    _draw_intervals(axes, edges[1:] - widths / 2, _Series(heights, intervals / widths))
    axes.set(ylabel="probability per unit" if isinstance(rows[0].value, int) else "density", ylim=(0, None))
    _mark_atoms(rows, axes)


def _draw_intervals(axes: Axes, places: Floats, series: _Series) -> None:
    if np.isfinite(series.intervals).any():
        axes.vlines(
            places, series.values - series.intervals, series.values + series.intervals, "black", lw=0.9
        )


def _draw_line(axes: Axes, places: Floats, series: _Series) -> None:
    """With a band for the 95% intervals of a simulation."""
    values, intervals = series
    axes.plot(places, values, color=_LINE)
    if np.isfinite(intervals).any():
        axes.fill_between(places, values - intervals, values + intervals, color=_LINE, alpha=0.2, linewidth=0)
    axes.grid(True)


def _draw_with_jumps(rows: Sequence[Row], column: Column, axes: Axes) -> None:
    """The distribution function or the tail. At an atom, the line comes to its left limit first."""
    values, intervals = _series(rows, column)
    jumps = np.nan_to_num(_series(rows, "probability").values)
    before = values + jumps if column == "tail" else values - jumps
    doubled = np.column_stack([before, values]).ravel()
    _draw_line(axes, _places(rows).repeat(2), _Series(doubled, intervals.repeat(2)))


def _draw_tail(distribution: Distribution, axes: Axes) -> None:
    rows = _drawable(distribution)
    _draw_with_jumps(rows, "tail", axes)
    tail = _series(rows, "tail").values
    plots.make_logarithmic(axes, "y")
    decades = np.log10(np.maximum(tail[tail > 0], plots.LOWEST_SHOWN))
    if len(decades):
        axes.set_ylim(10 ** np.floor(decades.min()), _HEADROOM * 10 ** np.ceil(decades.max()))
    axes.set_ylabel("chance of more")


def _mark_atoms(rows: Sequence[Row], axes: Axes, has_zero: bool = True) -> None:
    """A dashed line at each. An atom has no height here, so the legend gives the largest chances."""
    chances = {float(row.value): row.probability.value or 0.0 for row in rows if row.probability}
    labelled = sorted(chances, key=chances.__getitem__)[-_MOST_LABELLED_ATOMS:]
    for place, chance in chances.items():
        label = f"chance {chance:.3g} at {value_text(place)}" if place in labelled else None
        if place > 0 or has_zero:
            axes.axvline(place, color=_ATOM, linestyle=(0, (4, 2)), linewidth=1.3, label=label)
        else:
            axes.plot([], [], linestyle="none", label=label)
    if chances:
        axes.legend(loc="best", frameon=True, edgecolor="none")
