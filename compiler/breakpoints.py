"""Where terms of one real variable change their form."""

from collections.abc import Iterable

import numpy as np

from sojourn.compiler.arrays import values_at
from sojourn.compiler.evaluation import Evaluator
from sojourn.compiler.native.types import Floats
from sojourn.compiler.terms import COMPARISONS, ZERO, Term, apply, walk
from sojourn.grammar.diagnostics import SolveError

FAR = 2.0**40
_SAMPLES = 1025
_MOST_BREAKPOINTS = 1_000_000


def breakpoints(
    terms: Iterable[Term], constants: Evaluator, low: float, high: float, steps: bool = True
) -> Floats:
    """Where a comparison, `min`, `max`, `abs` or, with `steps`, a rounding switches inside the range."""
    low, high = max(low, -FAR), min(high, FAR)
    ladder = 2.0 ** np.arange(-10, 40, 0.125)
    samples = np.concatenate([np.linspace(low, high, _SAMPLES), ladder, -ladder, low + ladder, high - ladder])
    found = np.empty(0)
    # Inner terms come first, so that the kinks found so far are among the samples for the outer ones.
    for term in walk(terms, lambda part: part.is_constant):
        if term.is_constant:
            continue
        labels = []
        if term.op in (*COMPARISONS, "min", "max", "abs"):
            args = term.args if len(term.args) > 1 else (term.args[0], ZERO)
            labels = [apply("sub", a, b) for i, a in enumerate(args) for b in args[i + 1 : i + 8]]
        elif steps and term.op in ("floor", "ceil", "mod"):
            labels = [apply("floor", apply("div", *term.args) if term.op == "mod" else term.args[0])]
        for label in labels:
            points = np.unique(np.concatenate([samples, found]))
            changes = _changes(label, constants, points[(low <= points) & (points <= high)], steps)
            found = np.union1d(found, changes)
    found = found[(low < found) & (found < high)]
    return found[np.diff(found, prepend=-np.inf) > 1e-11 * np.abs(found)]


def _changes(label: Term, constants: Evaluator, points: Floats, steps: bool) -> Floats:
    """Divide every interval whose ends differ, again and again."""

    def side(x: Floats) -> Floats:
        values = values_at(label, constants, x)
        return np.nan_to_num(values if label.op == "floor" else np.sign(values), nan=0.5)

    sides = side(points)
    if not steps and np.count_nonzero(np.diff(sides)) > 50:
        return np.empty(0)
    grid, sides, bits = points[None], sides[None], 0
    while True:
        rows, columns = np.nonzero(sides[:, 1:] != sides[:, :-1])
        left, right = grid[rows, columns], grid[rows, columns + 1]
        if len(left) > _MOST_BREAKPOINTS:
            raise SolveError.at(
                label.span, f"the drift and variance have more than {_MOST_BREAKPOINTS:,} pieces"
            )
        if bits >= 56 or not len(left):
            break
        # A few intervals are cut into many parts at once, since each evaluation has a fixed cost.
        step = 8 if len(left) < 16 else 1
        grid, bits = np.linspace(left, right, 2**step + 1, axis=1), bits + step
        sides = side(grid.ravel()).reshape(grid.shape)
    return np.array([round(float(f"{x:.13g}"), 14) + 0.0 for x in left.tolist()])
