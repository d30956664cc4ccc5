"""Searches with SciPy's optimisers. Each returns every design that it tried."""

import math
import warnings
from typing import Any

import numpy as np
from scipy import optimize

from sojourn.compiler.native.kernels import repeated
from sojourn.grammar import syntax as s
from sojourn.grammar.diagnostics import SpecError
from sojourn.runtime.studies import ranges
from sojourn.runtime.studies.designs import Design, Problem
from sojourn.runtime.studies.sweep import Point

_STARTS = 3
_INSIDE = 1e-11
"""Aiming just inside a constraint makes the last step land on its feasible side."""
_FAILED = 1e6
_GENERATIONS = 60


def box_of(problem: Problem, continuous: list[s.Range], fixed: Point) -> dict[str, list[float]]:
    box = {
        each.name: ranges.ends_of(problem.model, each, problem.settings.base | fixed) for each in continuous
    }
    for each in continuous:
        if box[each.name][0] > box[each.name][1]:
            raise SpecError.at(each.span, f"the range of `{each.name}` is empty")
    return box


def _within(ends: list[float], share: float) -> float:
    """A range over orders of magnitude is searched on a logarithmic scale."""
    low, high = ends
    if not 1e-12 < share < 1 - 1e-12:
        return float(low if share < 0.5 else high)
    return float(low * (high / low) ** share if 0 < 100 * low < high else low + (high - low) * share)


def _spread(count: int, dimensions: int) -> Any:
    """Evenly spread points of the unit cube, by the additive recurrence of the generalised golden ratio."""
    ratio = 2.0
    for _ in range(40):
        ratio = (1 + ratio) ** (1 / (dimensions + 1))
    return (0.5 + np.outer(np.arange(count), ratio ** -np.arange(1.0, dimensions + 1))) % 1


def search_box(problem: Problem, continuous: list[s.Range], fixed: Point, thorough: bool) -> list[Design]:
    """Sample the continuous ranges, then descend from the best samples that lie apart."""
    box = box_of(problem, continuous, fixed)
    tried: dict[tuple[float, ...], Design] = {}

    def design(shares: Any) -> Design:
        key = tuple(np.clip(np.nan_to_num(shares), 0, 1).tolist())
        if key not in tried:
            with repeated(200):
                tried[key] = problem.evaluate(
                    fixed | {name: _within(ends, x) for (name, ends), x in zip(box.items(), key, strict=True)}
                )
        return tried[key]

    samples = [*_spread((24 if thorough else 8) * len(box), len(box)), np.zeros(len(box)), np.ones(len(box))]
    starts: list[Any] = []
    for sample in sorted(samples, key=lambda shares: design(shares).rank):
        if (
            len(starts) < _STARTS * (1 + thorough)
            and math.isfinite(design(sample).cost)
            and all(np.abs(sample - start).max() > 0.12 for start in starts)
        ):
            starts.append(sample)
    for start in starts:
        scale = abs(design(start).cost) or 1.0
        noisy = any(measure.method == "simulate" for measure in design(start).result.values())
        constraints = [
            {
                "type": "eq" if each.op == "==" else "ineq",
                "fun": lambda x, i=i: design(x).margins[i] - _INSIDE,
            }
            for i, each in enumerate(problem.constraints)
        ]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            optimize.minimize(
                lambda x, scale=scale: np.clip(design(x).cost / scale, -_FAILED, _FAILED),
                start,
                method="COBYLA" if noisy else "SLSQP",
                bounds=[(0, 1)] * len(box),
                constraints=constraints,
                options={"maxiter": 25, "rhobeg": 0.2, "tol": 0.01}
                if noisy
                else {"maxiter": 100, "ftol": 1e-13, "eps": 2e-8},
            )
    return list(tried.values())


def evolve(problem: Problem, choices: dict[str, list[Any]], continuous: list[s.Range]) -> list[Design]:
    """Differential evolution, then steps to neighbouring choices, for spaces too large to enumerate."""
    box = box_of(problem, continuous, {})
    tried: dict[tuple[float, ...], Design] = {}

    def chosen(genes: Any) -> Point:
        return {
            name: values[round(gene)] for (name, values), gene in zip(choices.items(), genes, strict=False)
        }

    def design(genes: Any) -> Design:
        key = tuple(map(float, genes))
        if key not in tried:
            with repeated(1000):
                tried[key] = problem.evaluate(
                    chosen(key)
                    | {
                        name: _within(ends, x)
                        for (name, ends), x in zip(box.items(), key[len(choices) :], strict=True)
                    }
                )
        return tried[key]

    def misses(genes: Any) -> float:
        return design(genes).rank[0] + design(genes).rank[1]

    optimize.differential_evolution(
        lambda genes: np.clip(design(genes).cost, -1e300, 1e300),
        [(0, len(values) - 1) for values in choices.values()] + [(0, 1)] * len(box),
        integrality=[True] * len(choices) + [False] * len(box),
        constraints=optimize.NonlinearConstraint(misses, -np.inf, 0),
        maxiter=_GENERATIONS, tol=1e-6, polish=False, seed=problem.options.seed,
    )  # fmt: skip
    centre = tuple(round(gene) for gene in min(tried, key=lambda key: tried[key].rank)[: len(choices)])
    sizes, found = [len(values) for values in choices.values()], list(tried.values())
    ranks: dict[tuple[int, ...], Any] = {}
    while True:
        units = [np.eye(len(sizes), dtype=int)[i] * side for i in range(len(sizes)) for side in (-1, 0, 1)]
        for near in sorted({tuple((centre + a + b).tolist()) for a in units for b in units}):
            if near not in ranks and all(0 <= i < size for i, size in zip(near, sizes, strict=True)):
                designs = (
                    search_box(problem, continuous, chosen(near), False) if continuous else [design(near)]
                )
                ranks[near] = min(each.rank for each in designs)
                found += designs
        best = min(ranks, key=ranks.__getitem__)
        if ranks[best] >= ranks[centre]:
            return found
        centre = best
