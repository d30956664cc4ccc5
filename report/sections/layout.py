"""Where a diagram's states go, and which arrows join them.

As in drawings of a quasi-birth-and-death process, one variable is the level and runs from left to right, and
each combination of the others is a phase and has a row. All lengths are in inches.
"""

import textwrap
from collections.abc import Iterable
from typing import TypeVar

import numpy as np

from sojourn.compiler.formats.excerpt import Excerpt, Transition
from sojourn.compiler.formats.values import value_text
from sojourn.grammar.base.array_types import Floats
from sojourn.report.render.symbols import in_text

_T = TypeVar("_T")

ROW_HEIGHT = 0.95
LONGEST_JUMP = 2
"""In levels. Longer arrows would cross the whole drawing, so few of them are drawn."""
_CONSIDERED = 3000
"""Nodes, nearest the start first, among which levels and phases are chosen."""
_MOST_PHASES, _FEW_PHASES = 6, 3
_MOST_LEVELS, _LEVELS_OF_MANY_PHASES, _LEVELS_IF_DENSE = 13, 6, 4
_MOST_CROSSINGS = 20
"""With more crossing arrows than this and than there are states, fewer levels are drawn, further apart."""
_LEAST_WIDTH, _MOST_WIDTH = 3.5, 7.6
_WIDEST_STEP, _WIDEST_DENSE_STEP = 1.15, 1.6
_LEFT_MARGIN, _LABEL_LETTER = 0.15, 0.07
_RIGHT_MARGIN = 0.3
"""Room for the arrows that bulge out between the rows of the last level."""
_LABEL_LINES, _LABEL_LETTERS = 5, 30


class Layout:
    """`places` has the centre of each node that is shown. `is_dense` asks for fewer levels, further apart."""

    def __init__(self, excerpt: Excerpt, is_dense: bool) -> None:
        self.excerpt = excerpt
        self.is_dense = is_dense
        table = excerpt.states.table
        nodes = np.flatnonzero(~excerpt.beyond)[:_CONSIDERED].tolist()
        self.level_variable = _level_variable(excerpt, nodes)
        others = [
            i for i in range(table.shape[1]) if i != self.level_variable and np.ptp(table[nodes, i]) > 0
        ]
        level_of = {node: float(table[node, self.level_variable]) for node in nodes}
        phase_of = {node: tuple(table[node, others].tolist()) for node in nodes}

        most_levels = _most_levels(len(set(phase_of.values())), is_dense)
        levels = sorted(_first_distinct(level_of.values(), most_levels))
        nodes = [node for node in nodes if level_of[node] in levels]
        phases = sorted(_first_distinct((phase_of[node] for node in nodes), _MOST_PHASES))
        nodes = [node for node in nodes if phase_of[node] in phases]

        node_in = {phase_of[node]: node for node in nodes}
        self.row_labels = [_row_label(excerpt, node_in[phase], others) for phase in phases]
        letters = max(len(line) for label in self.row_labels for line in label.split("\n"))
        left = _LEFT_MARGIN + _LABEL_LETTER * letters
        right = _RIGHT_MARGIN if len(phases) > 1 else 0.0
        widest_step = _WIDEST_DENSE_STEP if is_dense else _WIDEST_STEP
        self.step = min(widest_step, (_MOST_WIDTH - left - right) / len(levels))
        self.width = max(_LEAST_WIDTH, left + len(levels) * self.step + right)
        self.places: dict[int, Floats] = {}
        for node in nodes:
            x = left + (levels.index(level_of[node]) + 0.5) * self.step
            self.places[node] = np.array([x, -ROW_HEIGHT * phases.index(phase_of[node])])

        transitions = self._transitions_inside()
        self.arrows = self._without_long_jumps(transitions)
        self.omits_jumps = len(self.arrows) < len(transitions)

    def crossing_arrows(self) -> int:
        """How many do not join neighbours in a row or a column."""
        steps = (np.abs(self._vector(arrow)) / (self.step, ROW_HEIGHT) for arrow in self.arrows)
        return sum(round(each.sum()) > 1 for each in steps)

    def _vector(self, arrow: Transition) -> Floats:
        return self.places[arrow.target] - self.places[arrow.source]

    def _transitions_inside(self) -> list[Transition]:
        """The shortest first, so that they get the first choice of room for a label."""
        inside = [
            each
            for each in self.excerpt.transitions(max(self.places) + 1)
            if each.source != each.target and each.source in self.places and each.target in self.places
        ]
        return sorted(inside, key=lambda each: float(np.linalg.norm(self._vector(each))))

    def _without_long_jumps(self, transitions: list[Transition]) -> list[Transition]:
        """The shortest transition of each event from each state stays, however long it is."""
        arrows = []
        seen = set()
        for each in transitions:
            levels = round(abs(self._vector(each)[0]) / self.step)
            if levels <= LONGEST_JUMP or (each.source, each.event) not in seen:
                arrows.append(each)
            seen.add((each.source, each.event))
        return arrows


def layout_of(excerpt: Excerpt) -> Layout:
    """As many levels as fit, or fewer if their arrows would be a tangle."""
    layout = Layout(excerpt, is_dense=False)
    if layout.crossing_arrows() > max(_MOST_CROSSINGS, len(layout.places)):
        return Layout(excerpt, is_dense=True)
    return layout


def _level_variable(excerpt: Excerpt, nodes: list[int]) -> int:
    """The variable with the most values. Those of a whole number count double, since they have an order."""
    scores = []
    for position, variable in enumerate(excerpt.source.flat.variables):
        values = len(set(excerpt.states.table[nodes, position].tolist()))
        scores.append(2 * values if variable.kind == "int" else values)
    return int(np.argmax(scores))


def _most_levels(phases: int, is_dense: bool) -> int:
    if is_dense:
        return _LEVELS_IF_DENSE
    return _LEVELS_OF_MANY_PHASES if phases > _FEW_PHASES else _MOST_LEVELS


def _first_distinct(values: Iterable[_T], count: int) -> list[_T]:
    return list(dict.fromkeys(values))[:count]


def _row_label(excerpt: Excerpt, node: int, variables: list[int]) -> str:
    """The values of the variables that make the node's phase: one a line, or run together if many."""
    state = excerpt.states[node]
    names = [excerpt.states.names[position] for position in variables]
    lines = [f"{in_text(name)} = {value_text(state[name])}" for name in names]
    if len(lines) > _LABEL_LINES:
        packed = ", ".join(line.replace(" ", "") for line in lines)
        lines = textwrap.wrap(packed, _LABEL_LETTERS, max_lines=_LABEL_LINES, placeholder=" …")
    return "\n".join(
        line if len(line) <= _LABEL_LETTERS else line[: _LABEL_LETTERS - 1] + "…" for line in lines
    )
