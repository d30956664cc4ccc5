"""Curves from sweeps, and distributions."""

import functools
import math
import textwrap
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any, Literal

import numpy as np
from matplotlib import ticker
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from sojourn.compiler.formats.values import value_text
from sojourn.grammar.base.array_types import Floats
from sojourn.report.blocks import Figure
from sojourn.report.render.drawing import COLOURS, MARKERS, line_style
from sojourn.report.render.escaping import printable
from sojourn.report.render.symbols import in_text
from sojourn.runtime.results import Result
from sojourn.runtime.studies.marginals import Marginal
from sojourn.runtime.studies.sweep import Sweep

_CURVE_SIZE, _HISTOGRAM_SIZE = (5.6, 3.3), (5.6, 2.8)
"""In inches."""
_X_LABEL_WIDTH, _Y_LABEL_WIDTH, _LEGEND_WIDTH = 64, 34, 60
_LEGEND_SAMPLE_WIDTH = 8
_TICKS_WIDTH = 50
"""In characters, as are the widths above. Names of values that need more than this are slanted."""
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_MOST_CURVES = 12
_HATCHES = ("///", "\\\\\\", "...", "xx")
_MOST_MARKED_POINTS, _MOST_SPACED_BARS = 12, 30
"""With more, markers would hide a curve, and gaps between bars would look like stripes."""
_WIDE_RATIO, _LOW_MEDIAN = 300, 0.05
"""An axis is logarithmic if its values span this factor and half of them lie in this lowest part of it."""
_WIDE_RATIO_OF_CHANCES = 1e5
"""A histogram loses its shape on a logarithmic axis, so it gets one only over this wider span."""
LOWEST_SHOWN = 1e-300
"""matplotlib cannot place ticks below about this."""


def axis_label(name: str, meanings: Mapping[str, str], width: int) -> str:
    """A name with its description, on at most two lines of `width` characters."""
    # An equation's number, as in "mean queue, (16)", does not belong on an axis.
    meaning = printable(meanings.get(name.partition("[")[0], "")).partition(", (")[0]
    return "\n".join(
        textwrap.wrap(
            f"{in_text(name)}: {meaning}" if meaning else in_text(name), width, max_lines=2, placeholder=" …"
        )
    )


def _spans_orders(values: Floats) -> bool:
    """Whether a linear axis would press most of the values flat."""
    finite = values[np.isfinite(values)]
    if not len(finite) or finite.min() <= 0:
        return False
    return bool(finite.max() > _WIDE_RATIO * finite.min() and np.median(finite) < _LOW_MEDIAN * finite.max())


def make_logarithmic(axes: Axes, which: Literal["x", "y"]) -> None:
    """Its ticks are powers of ten in plain text, since figures have no typesetting."""
    axes.set(**{f"{which}scale": "log"})
    axis = axes.xaxis if which == "x" else axes.yaxis
    axis.set_major_formatter(lambda value, _: "10" + str(round(math.log10(value))).translate(_SUPERSCRIPTS))
    axis.set_minor_locator(ticker.NullLocator())


def name_ticks(axes: Axes, places: Floats, names: list[str]) -> None:
    """Names along the x axis, slanted if they would collide."""
    is_crowded = sum(map(len, names)) > _TICKS_WIDTH
    axes.set_xticks(places, names, rotation=30 if is_crowded else 0)


def _legend(axes: Axes, handles: Mapping[str, Artist]) -> None:
    fitting = _LEGEND_WIDTH // (_LEGEND_SAMPLE_WIDTH + max(map(len, handles)))
    axes.figure.legend(
        list(handles.values()),
        list(handles),
        loc="outside upper center",
        ncols=max(1, min(len(handles), fitting)),
        handlelength=2.8,
        columnspacing=1.4,
    )


def sweep_figures(sweep: Sweep, title: str, meanings: Mapping[str, str]) -> Iterator[Figure]:
    """A figure per measure: the first varied parameter across, a curve for each choice of the rest."""
    across, *others = sweep.varied
    curves = defaultdict(list)
    for result in sweep:
        label = ", ".join(f"{in_text(name)} = {value_text(result.parameter(name))}" for name in others)
        curves[label].append(result)
    shown = dict(list(curves.items())[:_MOST_CURVES])
    remark = f" (the first {len(shown)} of {len(curves)} curves)" if len(shown) < len(curves) else ""
    for measure in sweep.measures[:_MOST_CURVES]:
        draw = functools.partial(_draw_curves, shown, across, measure, meanings, bool(others))
        yield Figure(f"{title}: {measure}{remark}", _CURVE_SIZE, draw)


def _draw_curves(
    curves: dict[str, list[Result]],
    across: str,
    measure: str,
    meanings: Mapping[str, str],
    has_legend: bool,
    axes: Axes,
) -> None:
    lines = {}
    for position, (label, results) in enumerate(curves.items()):
        x = [_abscissa(result.parameter(across)) for result in results]
        lines[label] = _draw_curve(axes, x, results, measure, position)
    if _spans_orders(np.concatenate([line.get_ydata() for line in lines.values()])):
        make_logarithmic(axes, "y")
    if not isinstance(x[0], str) and _spans_orders(np.array(x, float)):
        make_logarithmic(axes, "x")
    elif isinstance(x[0], int):
        axes.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    axes.set(
        xlabel=axis_label(across, meanings, _X_LABEL_WIDTH),
        ylabel=axis_label(measure, meanings, _Y_LABEL_WIDTH),
    )
    axes.grid(True)
    if has_legend:
        _legend(axes, lines)


def _abscissa(value: Any) -> Any:
    """A number as it is; a truth value or a list as text, which matplotlib takes for a category."""
    return value if type(value) in (int, float) else value_text(value)


def _draw_curve(axes: Axes, x: list[Any], results: list[Result], name: str, position: int) -> Line2D:
    """A line with gaps where there is no finite value, and a band for the 95% intervals of a simulation."""
    measures = [result.measures.get(name) for result in results]
    y = np.array([each.value if each else None for each in measures], float)
    error = np.array([each.error if each else None for each in measures], float)
    marker = MARKERS[position % len(MARKERS)] if len(x) <= _MOST_MARKED_POINTS else None
    (line,) = axes.plot(
        x, np.where(np.isfinite(y), y, np.nan), marker=marker, markersize=4, **line_style(position)
    )
    if any(each and each.method == "simulate" for each in measures):
        axes.fill_between(x, y - error, y + error, color=line.get_color(), alpha=0.18, linewidth=0)
    return line


def distribution_figure(marginal: Marginal, meanings: Mapping[str, str]) -> Figure:
    """A histogram, hatched where the model's thresholds on its variable hold."""
    draw = functools.partial(_draw_histogram, marginal, meanings)
    return Figure(f"Distribution of {marginal.variable}", _HISTOGRAM_SIZE, draw)


def _draw_histogram(marginal: Marginal, meanings: Mapping[str, str], axes: Axes) -> None:
    edges, chances = marginal.edges, marginal.chances
    middles = (edges[1:] + edges[:-1]) / 2
    widths = np.diff(edges)
    filled = 0.82 if len(chances) <= _MOST_SPACED_BARS else 1
    axes.bar(middles, chances / widths, widths * filled, color=COLOURS[0], zorder=2)
    positive = chances[chances > 0]
    if _spans_orders(positive) and positive.max() > _WIDE_RATIO_OF_CHANCES * positive.min():
        make_logarithmic(axes, "y")
        axes.set_ylim(bottom=max(positive.min() / 10, LOWEST_SHOWN))
    if marginal.names:
        name_ticks(axes, middles, marginal.names)
    elif marginal.whole:
        axes.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    hatches = _hatch_thresholds(axes, marginal)
    axes.set(
        xlabel=axis_label(marginal.variable, meanings, _X_LABEL_WIDTH),
        ylabel="probability" if marginal.whole else "density",
        xlim=edges[[0, -1]],
    )
    if hatches:
        _legend(axes, hatches)


def _hatch_thresholds(axes: Axes, marginal: Marginal) -> dict[str, Artist]:
    """Hatches each run of bins where a threshold holds, and returns one hatch of each for the legend."""
    hatches: dict[str, Artist] = {}
    for (name, holds), hatch, colour in zip(marginal.thresholds.items(), _HATCHES, COLOURS[1:], strict=False):
        runs = np.flatnonzero(np.diff(np.pad(holds, 1))).reshape(-1, 2)
        for low, high in marginal.edges[runs]:
            hatches[name] = axes.axvspan(
                low, high, zorder=1, facecolor="none", edgecolor=colour, hatch=hatch, linewidth=0, alpha=0.55
            )
    return hatches
