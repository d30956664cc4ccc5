"""The best design over discrete and continuous ranges, under constraints."""

import functools
import math
import pickle
from dataclasses import dataclass, replace
from typing import Any

from sojourn.compiler import progress
from sojourn.compiler.model import CheckedModel
from sojourn.compiler.names import free_names
from sojourn.grammar import syntax as s
from sojourn.grammar.diagnostics import SolveError, SpecError
from sojourn.runtime import workers
from sojourn.runtime.options import Options
from sojourn.runtime.results import Result, jsonable
from sojourn.runtime.solving import Solver
from sojourn.runtime.studies import ranges
from sojourn.runtime.studies.designs import Design, Problem
from sojourn.runtime.studies.sweep import Point, sweep

_MOST_ENUMERATED, _MOST_SEARCHED = 20_000, 400
"""Discrete combinations that are all tried: alone, and with a continuous search in each."""
_RUNNERS_UP = 4
_TIGHT = 1e-6


@dataclass(frozen=True)
class Optimum:
    """The best design or, if `feasible` is false, the nearest miss."""

    design: dict[str, Any]
    result: Result
    """All measures at that design."""
    objective: str
    maximize: bool
    feasible: bool
    proven: bool
    """True if every design was computed; otherwise this is only the best found."""
    binding: tuple[str, ...]
    """The constraints that are tight, or that alone rule out a better design."""
    violated: tuple[str, ...]
    at_edge: tuple[str, ...]
    """The parameters that sit at an end of their range."""
    runners_up: tuple[tuple[dict[str, Any], Result], ...]
    """The next best feasible choices of the discrete parameters."""
    evaluations: int

    def to_dict(self) -> dict[str, Any]:
        """What `--format json` prints."""
        own = {
            name: getattr(self, name)
            for name in ("objective", "maximize", "feasible", "proven", "evaluations")
        }
        lists = {name: list(getattr(self, name)) for name in ("binding", "violated", "at_edge")}
        others = [
            {"design": design, "value": jsonable(result[self.objective].value)}
            for design, result in self.runners_up
        ]
        return self.result.to_dict() | {
            "optimum": {"design": self.design, **own, **lists, "runners_up": others}
        }


class Infeasible(SolveError):
    nearest: Optimum


def optimum(
    model: CheckedModel, study: s.Optimum, overrides: Point, options: Options, show: list[str] | None = None
) -> Optimum:
    problem = Problem(model, study, overrides, options)
    continuous = [each for each in study.ranges if ranges.is_continuous(model, each)]
    discrete = [each for each in study.ranges if each not in continuous]
    if len({each.name for each in study.ranges}) < len(study.ranges):
        raise SpecError.at(study.ranges[-1].span, "a parameter is varied twice")
    choices = {each.name: ranges.values_of(model, each, problem.settings.base) for each in discrete}
    independent = not any(use.name in choices for each in discrete for use in free_names(each))
    enumerable = not independent or math.prod(map(len, choices.values())) <= (
        _MOST_SEARCHED if continuous else _MOST_ENUMERATED
    )
    if not enumerable:
        from sojourn.runtime.studies import searches

        designs = searches.evolve(problem, choices, continuous)
    elif continuous:
        designs = _search_each(
            problem, ranges.product(model, discrete, problem.settings.base), (model, study, overrides)
        )
    else:
        points = ranges.product(model, discrete, problem.settings.base)
        results = sweep(
            problem.model, [problem.settings.at(point) for point in points], (), problem.names, options
        )
        designs = list(map(problem.scored, points, results))
    designs.sort(key=lambda design: design.rank)
    best = designs[0]
    if best.result.problem:
        failure = best.result.failure or next(each.failure for each in best.result.values() if each.failure)
        raise SolveError(
            replace(
                failure.diagnostics[0], message=f"no design can be computed: {failure.diagnostics[0].message}"
            )
        )
    simulated = any(measure.method == "simulate" for measure in best.result.values())
    by_choice = {
        repr([design.values[name] for name in choices]): design
        for design in reversed(designs)
        if design.feasible
    }
    found = Optimum(
        {each.name: best.values[each.name] for each in study.ranges},
        _in_full(model, problem, best, show),
        problem.objective,
        study.maximize,
        best.feasible,
        enumerable and not continuous and not simulated and not any(design.undecided for design in designs),
        tuple(
            each.text
            for i, each in enumerate(problem.constraints)
            if best.feasible and _binds(i, best, designs, bool(continuous))
        ),
        tuple(each.text for each, holds in zip(problem.constraints, best.holds, strict=True) if not holds),
        tuple(each.name for each in study.ranges if _at_edge(problem, each, best.values)),
        tuple(
            (each.values, each.result)
            for each in sorted(by_choice.values(), key=lambda d: d.rank)
            if each.rank != best.rank or each.values != best.values
        )[:_RUNNERS_UP],
        len(designs),
    )
    if not found.feasible:
        values = ", ".join(f"{name} = {value}" for name, value in found.design.items())
        error = Infeasible.at(
            study.span,
            "no design meets the constraints",
            f"the nearest miss is {values}, which fails {' and '.join(found.violated)}",
        )
        error.nearest = found
        raise error
    return found


def _search_each(problem: Problem, combinations: list[Point], parts: tuple[Any, ...]) -> list[Design]:
    shared = workers.is_shared(problem.options) and len(combinations) > 1
    shipped = pickle.dumps((*parts, workers.for_worker(problem.options) if shared else problem.options))
    tasks = [(shipped, fixed, len(combinations) <= 8) for fixed in combinations]
    found: dict[int, list[Design]] = {}
    with progress.task("Searching designs") as update:
        for position, designs in workers.completed(
            _search_one, tasks, problem.options if shared else Options()
        ):
            found[position] = designs
            update(len(found), len(tasks))
    return [design for position in sorted(found) for design in found[position]]


def _search_one(shipped: bytes, fixed: Point, thorough: bool) -> list[Design]:
    from sojourn.runtime.studies import searches

    problem = _problem_of(shipped)
    return searches.search_box(
        problem, [each for each in problem.study.ranges if each.name not in fixed], fixed, thorough
    )


@functools.lru_cache(maxsize=2)
def _problem_of(shipped: bytes) -> Problem:
    return Problem(*pickle.loads(shipped))


def _in_full(model: CheckedModel, problem: Problem, best: Design, show: list[str] | None) -> Result:
    """The spec's measures at the design, with the objective and the constrained values."""
    result = Solver(model, show, problem.options).solve(problem.settings.at(best.values))
    asked = {
        name: m
        for name, m in best.result.items()
        if name in result or name == problem.objective or m.algorithm != "arithmetic"
    }
    return replace(result, measures=result.measures | asked)


def _binds(position: int, best: Design, designs: list[Design], continuous: bool) -> bool:
    if continuous and abs(best.margins[position]) <= _TIGHT:
        return True
    others_hold = (
        design for design in designs if all(holds for i, holds in enumerate(design.holds) if i != position)
    )
    return any(design.cost < best.cost - _TIGHT * abs(best.cost) for design in others_hold)


def _at_edge(problem: Problem, written: s.Range, values: Point) -> bool:
    options = ranges.values_of(problem.model, written, problem.settings.base | values, 2)
    value = values[written.name]
    if len(options) < 2 or isinstance(value, bool | list):
        return False
    return bool(min(value - min(options), max(options) - value) <= 1e-9 * (max(options) - min(options)))
