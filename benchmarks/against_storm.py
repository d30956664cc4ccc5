"""Sojourn and Storm as whole processes, one after the other."""

import json
import statistics
import sys
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from measuring import SOJOURN, Finished, print_table, whole_process
from problems import Problem

_STORM = Path(__file__).with_name("storm_process.py")


def compare(problems: Sequence[Problem], modes: Sequence[str], limit: float) -> None:
    ratios: dict[str, list[float]] = {mode: [] for mode in modes}

    def rows() -> Iterator[list[str]]:
        for problem in problems:
            with tempfile.TemporaryDirectory() as folder:
                cold, warm = (whole_process(problem.command(), cache=Path(folder)) for _ in range(2))
                arguments = _storm_arguments(problem, Path(folder))
                theirs = [whole_process([sys.executable, _STORM, mode, *arguments], limit) for mode in modes]
            states, ours = _answer(problem, warm)
            row = [problem.label, f"{states:,}", f"{cold.seconds:.1f}", f"{warm.seconds:.1f}"]
            row += [f"{warm.megabytes:.0f}", _our_error(problem, ours)]
            for mode, run in zip(modes, theirs, strict=True):
                ratios[mode].append(run.seconds / warm.seconds)
                row += _storm_cells(run, problem.reference or (ours["value"], ours["value"]))
            yield [*row, f"{ratios[modes[0]][-1]:.1f}"]

    header = ["Model", "States", "Cold s", "Warm s", "MB", "Error"]
    header += [title for mode in modes for title in (f"{mode.title()} s", "MB", "Error")]
    print_table([*header, f"{modes[0].title()} / warm"], rows())
    means = (f"{statistics.geometric_mean(ratios[mode]):.1f} ({mode})" for mode in modes)
    print(f"\nGeometric mean of Storm's time over ours: {', '.join(means)}.")


def solve_alone(problems: Sequence[Problem]) -> None:
    def rows() -> Iterator[list[str]]:
        for problem in problems:
            run = whole_process(problem.command())
            states, ours = _answer(problem, run)
            cost = [f"{run.seconds:.1f}", f"{run.megabytes:.0f}"]
            yield [problem.label, f"{states:,}", *cost, f"{ours['value']:.10g}", _our_error(problem, ours)]

    print_table(["Model", "States", "Seconds", "MB", "Value", "Error"], rows())


def _storm_arguments(problem: Problem, folder: Path) -> list[object]:
    if not problem.props:
        exported = folder / "exported.prism"
        whole_process([*SOJOURN, "compile", problem.model, "-o", exported])
        problem = problem._replace(model=exported)
    return [problem.model, problem.props, problem.measure, problem.constants]


def _answer(problem: Problem, run: Finished) -> tuple[int, dict[str, Any]]:
    result = json.loads(run.output or "")
    return result["states"], result["measures"][problem.measure]


def _our_error(problem: Problem, ours: dict[str, Any]) -> str:
    if problem.reference:
        return _distance(ours["value"], problem.reference)
    return f"{ours['error'] / ours['value']:.0e} (estimate)"


def _storm_cells(run: Finished, reference: tuple[float, float]) -> list[str]:
    if run.output is None:
        return [f"over {run.seconds:.0f}", f"{run.megabytes:.0f}", ""]
    value = float(run.output.split()[-1])
    return [f"{run.seconds:.1f}", f"{run.megabytes:.0f}", _distance(value, reference)]


def _distance(value: float, reference: tuple[float, float]) -> str:
    low, high = reference
    return "inside" if low < value < high else f"{max(low - value, value - high) / high:.0e}"
