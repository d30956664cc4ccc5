"""The state-transition diagram: draws a `Layout`, and says what it leaves out. Lengths are in inches."""

import math
from collections import Counter
from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Circle, Polygon

from sojourn.compiler.formats.excerpt import Excerpt, Transition
from sojourn.compiler.formats.values import value_text
from sojourn.compiler.ir.arrays import evaluate_over
from sojourn.compiler.ir.terms import TIME
from sojourn.grammar.base.array_types import Floats
from sojourn.report.blocks import Block, Figure, Paragraph
from sojourn.report.render.drawing import line_style
from sojourn.report.render.symbols import in_text
from sojourn.report.sections.layout import LONGEST_JUMP, ROW_HEIGHT, Layout, layout_of

_MOST_NAMED_EVENTS = 12
_RADIUS = 0.15
_SHADE = "#dcdcdc"
_TOP_MARGIN, _BOTTOM_MARGIN = 0.6, 0.75
"""From the centres of the outer rows: room for the arrows that bulge out, and for the level's name."""
_LEGEND_ROW, _LEGEND_SAMPLE, _LEGEND_LETTER = 0.22, 0.75, 0.075
_NEAR_BULGE, _FAR_BULGE, _REPEAT_BULGE = 0.15, 0.36, 0.19
"""How far an arrow bows: between neighbours, past other states, and beyond another that has the same ends."""
_CURVE_POINTS = 61
_HEAD_LENGTH, _HEAD_HALF_WIDTH = 0.08, 0.03
_LETTER_WIDTH, _LETTER_HEIGHT = 0.066, 0.12
_LABEL_GAP = np.array([0.02, 0.01])
"""Kept clear around a rate, across and down."""
_LABEL_PLACES = (0.5, 0.35, 0.65, 0.22, 0.78)
"""As shares of an arrow's length, in the order in which they are tried."""


def diagram_blocks(excerpt: Excerpt) -> Iterator[Block]:
    """The diagram of the states nearest the start, and its caption."""
    diagram = _Diagram(layout_of(excerpt))
    yield Figure("State-transition diagram", diagram.size, diagram.draw, is_diagram=True)
    yield Paragraph(" ".join(diagram.caption()), "caption")


class _Diagram:
    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._excerpt = layout.excerpt
        self._events = sorted({arrow.event for arrow in layout.arrows})
        longest = max((len(self._excerpt.event_name(event)) for event in self._events), default=1)
        self._legend_columns = max(1, int(layout.width / (_LEGEND_SAMPLE + _LEGEND_LETTER * longest)))
        legend_rows = math.ceil(min(len(self._events), _MOST_NAMED_EVENTS) / self._legend_columns)
        self._top = _TOP_MARGIN + _LEGEND_ROW * legend_rows
        self.size = (layout.width, self._top + ROW_HEIGHT * (len(layout.row_labels) - 1) + _BOTTOM_MARGIN)
        self._threshold, self._shaded = _first_threshold(self._excerpt, list(layout.places))

    def caption(self) -> Iterator[str]:
        layout, excerpt = self._layout, self._excerpt
        weight = excerpt.weight_name
        if layout.is_dense:
            yield f"Each {weight} is written once, and the start has a thick rim."
        else:
            yield f"Arrows carry their {weight}s where there is room, and the start has a thick rim."
        if excerpt.stretch:
            yield f"The moves are those at time {excerpt.stretch.time:.6g}."
        if self._threshold:
            yield f"Shaded states are those where {self._threshold} holds."
        if not excerpt.is_whole or len(layout.places) < len(excerpt.states):
            total = f" of {len(excerpt.states):,}" if excerpt.is_whole else ""
            yield (
                f"This is an excerpt: the {len(layout.places)}{total} states nearest the start, "
                "with the moves between them."
            )
        if layout.omits_jumps:
            yield (
                f"Jumps of more than {LONGEST_JUMP} levels are not drawn, "
                "except the shortest of each event from each state."
            )

    def draw(self, axes: Axes) -> None:
        width, height = self.size
        bottom = self._top - height
        axes.set(xlim=(0, width), ylim=(bottom, self._top))
        axes.set_axis_off()
        level = self._excerpt.states.names[self._layout.level_variable]
        for node in self._layout.places:
            self._draw_state(axes, node, value_text(self._excerpt.states[node][level]))
        for row, label in enumerate(self._layout.row_labels):
            axes.text(0.04, -ROW_HEIGHT * row, label, va="center", fontsize=8)
        title = f"{in_text(level)}, from left to right"
        axes.text(width / 2, bottom + 0.06, title, ha="center", va="bottom", fontsize=9)
        self._draw_arrows(axes)
        if self._events:
            self._draw_legend(axes)

    def _draw_state(self, axes: Axes, node: int, text: str) -> None:
        x, y = self._layout.places[node]
        rim = 2.2 if self._excerpt.moves.start[node] else 0.9
        face = _SHADE if node in self._shaded else "white"
        axes.add_artist(Circle((x, y), _RADIUS, facecolor=face, edgecolor="black", linewidth=rim, zorder=3))
        axes.text(x, y, text, ha="center", va="center_baseline", fontsize=min(9, 26 / len(text)), zorder=4)

    def _draw_arrows(self, axes: Axes) -> None:
        labels = _RateLabels(self._layout)
        drawn: Counter[tuple[int, int]] = Counter()
        for arrow in self._layout.arrows:
            curve, normal = _arc(self._layout, arrow, drawn[arrow.source, arrow.target])
            drawn[arrow.source, arrow.target] += 1
            style = line_style(self._events.index(arrow.event))
            x, y = curve[:-1:2].T
            axes.add_artist(Line2D(x, y, linewidth=1.0, zorder=1, **style))
            axes.add_artist(Polygon(_arrowhead(curve), color=style["color"], linewidth=0, zorder=2))
            if arrow.rate is not None:
                labels.write(axes, f"{arrow.rate:.3g}", curve, normal, style["color"])

    def _draw_legend(self, axes: Axes) -> None:
        named = self._events[:_MOST_NAMED_EVENTS]
        axes.legend(
            [Line2D([], [], linewidth=1.2, **line_style(i)) for i in range(len(named))],
            list(map(self._excerpt.event_name, named)),
            loc="upper center",
            ncols=self._legend_columns,
            handlelength=2.8,
            borderaxespad=0,
            columnspacing=1.2,
        )


class _RateLabels:
    """Writes rates beside their arrows, greedily: one that finds no free place is left out."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._boxes = [(centre, np.full(2, 2 * _RADIUS)) for centre in layout.places.values()]
        self._written: set[tuple[str, str]] = set()

    def write(self, axes: Axes, text: str, curve: Floats, normal: Floats, colour: str) -> None:
        if self._layout.is_dense and (text, colour) in self._written:
            return
        size = np.array([_LETTER_WIDTH * len(text), _LETTER_HEIGHT])
        offset = normal * (_LABEL_GAP[0] + np.abs(normal) @ size / 2)
        places = (curve[int(share * len(curve))] + offset for share in _LABEL_PLACES)
        centre = next((place for place in places if self._is_free(place, size)), None)
        if centre is None:
            return
        self._boxes.append((centre, size))
        self._written.add((text, colour))
        x, y = centre
        backing = {"facecolor": "white", "edgecolor": "none", "pad": 0.3, "alpha": 0.85}
        axes.text(
            x,
            y,
            text,
            ha="center",
            va="center_baseline",
            fontsize=7.5,
            color=colour,
            zorder=2.5,
            bbox=backing,
        )

    def _is_free(self, centre: Floats, size: Floats) -> bool:
        if centre[0] + size[0] / 2 >= self._layout.width:
            return False
        centres, sizes = np.array(self._boxes).swapaxes(0, 1)
        is_apart = np.abs(centre - centres) > (size + sizes) / 2 + _LABEL_GAP
        return bool(is_apart.any(axis=1).all())


def _first_threshold(excerpt: Excerpt, nodes: list[int]) -> tuple[str, set[int]]:
    """The name of the model's first threshold on the state alone, if any, and the nodes where it holds."""
    instance = excerpt.source
    thresholds = [(name, term) for name, term in instance.flat.thresholds.items() if not term.uses & TIME]
    if not thresholds:
        return "", set()
    name, condition = thresholds[0]
    holds = evaluate_over(condition, instance.constants, lambda i: excerpt.states.table[nodes, i], len(nodes))
    return name, {node for node, truth in zip(nodes, holds, strict=True) if truth == 1}


def _arc(layout: Layout, arrow: Transition, earlier: int) -> tuple[Floats, Floats]:
    """Points of a parabola from rim to rim, and the unit vector to the side that it bows to.

    Every arrow bows to its own left, so that opposite ones part. It clears the `earlier` ones with its ends.
    """
    start, end = layout.places[arrow.source], layout.places[arrow.target]
    length = float(np.linalg.norm(end - start))
    normal = np.array([start[1] - end[1], end[0] - start[0]]) / length
    steps = np.abs(end - start) / (layout.step, ROW_HEIGHT)
    joins_neighbours = round(steps.max()) <= 1
    bulge = (_NEAR_BULGE if joins_neighbours else _FAR_BULGE) + _REPEAT_BULGE * earlier
    share = np.linspace(0, 1, _CURVE_POINTS)[:, None]
    curve = start + share * (end - start) + 4 * share * (1 - share) * bulge * normal
    # The tail starts just under the rim of its state, so that no gap shows.
    has_left = np.linalg.norm(curve - start, axis=1) > _RADIUS - 0.01
    has_arrived = np.linalg.norm(curve - end, axis=1) <= _RADIUS
    return curve[has_left & ~has_arrived], normal


def _arrowhead(curve: Floats) -> list[Floats]:
    tip = curve[-1]
    heading = (tip - curve[-4]) / np.linalg.norm(tip - curve[-4])
    base = tip - _HEAD_LENGTH * heading
    across = _HEAD_HALF_WIDTH * np.array([heading[1], -heading[0]])
    return [tip, base + across, base - across]
