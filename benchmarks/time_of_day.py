"""A week of a daily cycle beside `scipy.integrate.solve_ivp`, and the best age for replacement.

SciPy's method and tolerance are chosen on the first day: the quickest whose measures are all within Sojourn's
default tolerance. LSODA is left out, since it takes no sparse Jacobian.
"""

import json
import math
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from measuring import SOJOURN, SPECS, print_table, whole_process

_PROCESS = Path(__file__).with_name("day_process.py")
_MODELS = {
    "retrials": "A call centre with retrials, 100,000 states, mass concentrated",
    "repairs": "Three fleets under repair, 103,823 states, mass spread out",
    "shifts": "Four stations with three shifts, 104,976 states, mass spread out",
}
_METHODS = ["RK45", "RK23", "DOP853", "BDF", "Radau"]
_TOLERANCES = [10.0**-digits for digits in range(3, 12)]
_ACCURACY = 1e-9
_DAY, _WEEK = 24, 168
_SETUP_SECONDS = 1.5
"""A trial is stopped once it has taken this much longer than the best, which allows for building matrices."""


class _Run(NamedTuple):
    seconds: float
    values: dict[str, float]

    def distance(self, other: "_Run") -> float:
        """The largest relative difference in a measure."""
        return max(abs(self.values[name] / value - 1) for name, value in other.values.items())


def compare() -> None:
    header = ["A week of", "SciPy's best", "Its error", "SciPy", "Sojourn", "SciPy / Sojourn"]
    print_table(header, map(_week, _MODELS))
    print_table(["Whole process", "Target", "Time"], _replacement())


def _run(*arguments: object, limit: float = 3600) -> _Run | None:
    output = whole_process([sys.executable, _PROCESS, *arguments], limit).output
    return _Run(*json.loads(output)) if output else None


def _ours(model: str, hours: int) -> _Run:
    run = _run(model, hours)
    assert run
    return run


def _loosest(
    model: str, hours: int, method: str, first: float, ours: _Run, limit: float
) -> tuple[float, _Run] | None:
    """The loosest tolerance from `first` on that is accurate, and its run; None if that takes too long."""
    tolerance = first
    while tolerance >= _TOLERANCES[-1]:
        run = _run(model, hours, method, tolerance, limit=limit)
        if run is None:
            return None
        if run.distance(ours) <= _ACCURACY:
            return tolerance, run
        tolerance /= 10
    return None


def _week(model: str) -> list[str]:
    day = _ours(model, _DAY)
    best_seconds, best_method, best_tolerance = math.inf, "", 0.0
    for method in _METHODS:
        found = _loosest(model, _DAY, method, _TOLERANCES[0], day, min(best_seconds + _SETUP_SECONDS, 3600))
        if found and found[1].seconds < best_seconds:
            best_seconds, best_method, best_tolerance = found[1].seconds, method, found[0]
    ours = _ours(model, _WEEK)
    found = _loosest(model, _WEEK, best_method, best_tolerance, ours, 3600) if best_method else None
    if not found:
        raise SystemExit(f"SciPy and Sojourn do not agree on {model}")
    tolerance, theirs = found
    times = [f"{theirs.seconds:.3g} s", f"{ours.seconds:.3g} s", f"{theirs.seconds / ours.seconds:.1f}"]
    return [_MODELS[model], f"{best_method}, rtol {tolerance:.0e}", f"{theirs.distance(ours):.0e}", *times]


def _replacement() -> Iterator[list[str]]:
    command = [*SOJOURN, "optimize", SPECS / "age_replacement.sj", "--minimize", "cost", "--method", "exact"]
    seconds = min(whole_process([*command, "--vary", "T in 100..2000"]).seconds for _ in range(5))
    yield ["The best age for replacement by `sojourn optimize`", "under 2 s", f"{seconds:.3g} s"]
