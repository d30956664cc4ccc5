"""Solves a model with a daily cycle, and prints the seconds and the measures as JSON.

    day_process.py MODEL HOURS                     by Sojourn, from the text of the spec
    day_process.py MODEL HOURS METHOD TOLERANCE    by SciPy, from matrices whose building is not timed

The matrices are built here without Sojourn, so the two also check each other.
"""

import json
import math
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from measuring import SPECS

_DAY = 24
_TYPICAL_CHANCE = 1e-5
"""SciPy's absolute tolerance is its relative one times this, the mean chance of a state."""


class Shift(NamedTuple):
    """Up to the hour `end`, p' = (fixed + wave(t) waving) p. A last entry of p gathers the integral."""

    end: float
    fixed: Any
    waving: Any = None


class Grid:
    """The states of some bounded variables, in lexicographic order, which suits a sparse product best."""

    def __init__(self, *shape: int) -> None:
        self._shape = shape
        self.levels = np.indices(shape).reshape(len(shape), -1)

    def transposed(self, events: list[tuple[Any, Any]], integrates: bool = True) -> Any:
        """The transposed generator of events, each a change and its rates, that keep within the bounds."""
        import scipy.sparse

        size = self.levels.shape[1]
        states = np.arange(size)
        entries = [(self.levels[0], np.full(size, size), states)] if integrates else []
        for change, rate in events:
            after = self.levels + np.array(change)[:, None]
            is_inside = ((after >= 0) & (after < np.array(self._shape)[:, None])).all(axis=0)
            rates, sources = np.broadcast_to(rate, size)[is_inside], states[is_inside]
            entries.append((rates, np.ravel_multi_index(after[:, is_inside], self._shape), sources))
            entries.append((-rates, sources, sources))
        values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        places = rows.astype(np.int32), columns.astype(np.int32)
        matrix = scipy.sparse.csr_array((values.astype(float), places), (size + 1, size + 1))
        matrix.eliminate_zeros()
        return matrix


def _retrials() -> tuple[Grid, list[Shift], int]:
    grid = Grid(250, 400)
    calls, orbit = grid.levels
    fixed = [
        ((-1, 0), 0.4 * np.minimum(calls, 25)),
        ((-1, 1), 0.05 * np.maximum(calls - 25, 0)),
        ((1, -1), 0.025 * orbit),
        ((0, -1), 0.015 * orbit),
    ]
    return grid, [Shift(_DAY, grid.transposed(fixed), grid.transposed([((1, 0), 10)], False))], 25


def _repairs() -> tuple[Grid, list[Shift], int]:
    grid = Grid(47, 47, 47)
    fleets = list(zip(np.eye(3, dtype=int), grid.levels, strict=True))
    share = 30 / np.maximum(grid.levels.sum(axis=0), 30)
    mend = grid.transposed([(-unit, 0.35 * down * share) for unit, down in fleets])
    fail = grid.transposed([(unit, 0.15 * (46 - down)) for unit, down in fleets], False)
    return grid, [Shift(_DAY, mend, fail)], 25


def _shifts() -> tuple[Grid, list[Shift], int]:
    grid = Grid(18, 18, 18, 18)
    onward = np.eye(4, k=1, dtype=int) - np.eye(4, dtype=int)
    shifts = []
    for end, arrivals, staff in ((8, 3, 5), (16, 9, 8), (_DAY, 6, 5)):
        moves = [(change, np.minimum(n, staff)) for change, n in zip(onward, grid.levels, strict=True)]
        shifts.append(Shift(end, grid.transposed([((1, 0, 0, 0), arrivals), *moves])))
    return grid, shifts, 10


def _wave(hour: float) -> float:
    return 1 + 0.6 * math.sin(2 * math.pi * hour / _DAY)


def _slope(shift: Shift) -> Callable[[float, Any], Any]:
    def waving(hour: float, chances: Any) -> Any:
        slope = shift.waving @ chances
        slope *= _wave(hour)
        slope += shift.fixed @ chances
        return slope

    return (lambda hour, chances: shift.fixed @ chances) if shift.waving is None else waving


def _jacobian(shift: Shift) -> Any:
    if shift.waving is None:
        return shift.fixed
    return lambda hour, chances: shift.fixed + _wave(hour) * shift.waving


def by_scipy(model: str, hours: int, method: str, tolerance: float) -> tuple[float, dict[str, float]]:
    """Each shift is a call of its own, so that no step straddles a jump."""
    from scipy.integrate import solve_ivp

    grid, shifts, crowd = {"retrials": _retrials, "repairs": _repairs, "shifts": _shifts}[model]()
    ends = [(day + shift.end, shift) for day in range(0, hours, _DAY) for shift in shifts]
    chances = np.eye(1, grid.levels.shape[1] + 1)[0]
    hour = 0.0
    started = time.perf_counter()
    for end, shift in ends if len(shifts) > 1 else ends[-1:]:
        options = {"rtol": tolerance, "atol": tolerance * _TYPICAL_CHANCE}
        if method in ("BDF", "Radau"):
            options["jac"] = _jacobian(shift)
        chances = solve_ivp(_slope(shift), (hour, end), chances, method, [end], **options).y[:, 0]
        hour = end
    seconds = time.perf_counter() - started
    level = grid.levels[0]
    values = {
        "level": chances[:-1] @ level,
        "crowded": chances[:-1] @ (level >= crowd),
        "exposure": chances[-1],
    }
    return seconds, values


def by_sojourn(model: str, hours: int) -> tuple[float, dict[str, float]]:
    """The time includes importing Sojourn, reading the spec and exploring it."""
    started = time.perf_counter()
    import sojourn

    solution = sojourn.load(SPECS / f"day_{model}.sj").solve(hours=hours, method="exact")
    return time.perf_counter() - started, {name: float(solution[name]) for name in solution}


if __name__ == "__main__":
    model, hours, *method = sys.argv[1:]
    if method:
        print(json.dumps(by_scipy(model, int(hours), method[0], float(method[1]))))
    else:
        print(json.dumps(by_sojourn(model, int(hours))))
