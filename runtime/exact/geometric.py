"""Long-run measures of chains that repeat from some level up: the matrix-geometric method (Neuts, 1981).

That the chain repeats is proved from its terms. Levels are grouped in blocks as tall as the longest jump.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from sojourn.compiler.eventual import MOST_DEGREE, Polynomials
from sojourn.compiler.flat import Event
from sojourn.compiler.markov.connectivity import classes
from sojourn.compiler.markov.graph import Graph, Numbers
from sojourn.compiler.markov.process import Process
from sojourn.compiler.native.types import Floats
from sojourn.compiler.program import enabled_copies, enabled_rate
from sojourn.compiler.terms import ZERO, Term, apply
from sojourn.grammar.diagnostics import SojournError
from sojourn.runtime.linear.stationary import long_run
from sojourn.runtime.linear.vector import EPSILON, Goal
from sojourn.runtime.requests import Estimate, Request, unstable

if TYPE_CHECKING:
    from sojourn.runtime.exact.method import Exact

_MOST_PHASES = 400
_BLOCKS = MOST_DEGREE + 2


@dataclass(frozen=True)
class _Repeating:
    below: Any
    """The nodes under the first block."""
    blocks: list[Any]
    """Each block's nodes, in matching order."""
    height: int
    degrees: dict[Request, int]
    """The requests whose rewards are polynomials there."""


def solve(exact: Exact, requests: list[Request]) -> dict[Request, Estimate | SojournError]:
    """The replies that this method can give, which may be none."""
    process = exact.rewards.process
    plain = len(exact.cuts) == 1 and not process.clocks and not np.iscomplexobj(process.graph.weights)
    shape = _find_repetition(exact, requests) if requests and plain else None
    if shape is None:
        return {}
    process = exact.rewards.process
    down, level, up = _block_rates(process.graph, shape.blocks[1], shape.blocks[:3])
    if not all(
        map(np.allclose, (down, level, up), _block_rates(process.graph, shape.blocks[2], shape.blocks[1:4]))
    ):
        return {}
    drift = _drift(process, next(iter(exact.cuts)), shape, down + level + up)
    if drift is None:
        return {}
    if drift[0] >= drift[1] * (1 - 1e-13):
        variable = exact.instance.flat.variables[next(iter(exact.cuts))]
        return dict.fromkeys(
            requests, unstable(variable, f"rises at rate {drift[0]:.6g} and falls at rate {drift[1]:.6g}")
        )
    returning = up @ _first_descent(down, level, up)
    ratio = up @ _sojourns(level + returning, down.sum(axis=1))
    all_above = np.abs(np.linalg.inv(np.eye(len(ratio)) - ratio))
    kept = np.zeros(process.graph.size, bool)
    kept[shape.below] = kept[shape.blocks[0]] = True

    def fold(reward: Numbers, degree: int) -> Numbers:
        """The first block takes over the rewards of all above it, by Newton's forward differences."""
        values, total = reward[np.array(shape.blocks[: degree + 1])], np.zeros(len(ratio))
        for order in range(degree, -1, -1):
            total = all_above @ (np.diff(values, order, axis=0)[0] + ratio @ total)
        folded = reward.astype(float)
        folded[shape.blocks[0]] = total
        return folded[kept]

    replies: dict[Request, Estimate | SojournError] = {}
    rewards = {}
    for request, degree in shape.degrees.items():
        try:
            rewards[request] = fold(exact.rewards.of(request).rate, degree)
        except SojournError as error:
            replies[request] = error
    censored = _censored(process.graph, kept, shape.blocks[0], returning)
    vector = long_run(
        censored,
        process.start[kept],
        fold(np.ones(len(kept)), 0),
        Goal(list(rewards.values()), exact.tolerance),
    )
    conditioning = EPSILON * (8 + len(ratio)) * all_above.sum(axis=1).max() + 10 * process.round_off
    for request, reward in rewards.items():
        value, error_bound = vector.dot(reward)
        size = float(vector.values @ np.abs(reward))
        replies[request] = Estimate(
            value, error_bound + conditioning * (1 + shape.degrees[request]) * size, "matrix-geometric"
        )
    return replies


def _find_repetition(exact: Exact, requests: list[Request]) -> _Repeating | None:
    (variable,) = exact.cuts
    for _ in range(3):
        process, cut = exact.rewards.process, exact.cuts[variable]
        space, graph = process.space, process.graph
        columns = np.column_stack([space.column(position) for position in range(len(exact.instance.low))])
        real = space.settled | space.vanishing
        phases = np.unique(
            np.where(np.arange(columns.shape[1]) == variable, 0, columns)[
                real & (columns[:, variable] >= cut - 12)
            ],
            axis=0,
        )
        polynomials = Polynomials(phases, variable, exact.instance.low[variable])
        if space.beyond is None or not len(phases) or not _moves_repeat(exact, polynomials, variable):
            return None
        degrees = {r: polynomials.degree(r.x.term, r.x.constants) if r.x else 0 for r in requests}
        levels = np.where(process.beyond, np.inf, columns[process.states, variable])
        origins, ends = levels[graph.sources()], levels[graph.targets]
        height = int(
            np.abs(ends - origins)[(origins >= polynomials.threshold) & (ends < np.inf)].max(initial=1)
        )
        clear = np.ceil(polynomials.threshold) + height
        base = max(clear, ends[origins < clear].max(initial=clear), levels[process.start != 0].max())
        needed = base + (_BLOCKS + 2) * height
        if height * len(phases) > _MOST_PHASES:
            return None
        if cut < needed:
            exact.recut({variable: int(min(needed, 4 * cut + 1000) + 2 * height)})
            continue
        signature = np.column_stack([columns[process.states], *process.progress.values()])
        blocks, forms = [], []
        for bottom in base + height * np.arange(_BLOCKS):
            nodes = np.flatnonzero((bottom <= levels) & (levels < bottom + height))
            form = signature[nodes] - bottom * (np.arange(signature.shape[1]) == variable)
            order = np.lexsort(form.T)
            blocks.append(nodes[order])
            forms.append(form[order])
        known = {tuple(row) for row in phases.tolist()}
        covered = all(
            (*row[:variable], 0, *row[variable + 1 :]) in known
            for row in columns[real & (columns[:, variable] >= base)].tolist()
        )
        if (
            not covered
            or not 0 < len(forms[0]) <= _MOST_PHASES
            or not all(np.array_equal(form, forms[0]) for form in forms)
        ):
            return None
        return _Repeating(
            np.flatnonzero(levels < base), blocks, height, {r: d for r, d in degrees.items() if d is not None}
        )
    return None


def _moves_repeat(exact: Exact, polynomials: Polynomials, variable: int) -> bool:
    flat = exact.instance.flat
    terms = [term for policy in flat.policies for term in (policy.on, policy.off)]
    terms += [term for event in flat.events for term in _level_free_terms(event, variable)]
    return all(polynomials.degree(term, exact.instance.constants) == 0 for term in terms)


def _level_free_terms(event: Event, variable: int) -> list[Term]:
    """What must not depend on the level, where the event is enabled. A drawn size counts as no polynomial."""
    enabled = apply("lt", ZERO, enabled_rate(event)) if event.rate else event.guard
    terms = [enabled_copies(event), *([enabled_rate(event)] if event.rate else [])]
    for outcome in event.outcomes:
        terms.append(apply("if", enabled, outcome.chance, ZERO))
        for update in outcome.updates:
            change = (
                apply("sub", update.value, Term("var", value=variable))
                if update.variable == variable
                else update.value
            )
            terms.append(apply("if", apply("and", enabled, apply("lt", ZERO, outcome.chance)), change, ZERO))
    return terms


def _block_rates(graph: Graph, block: Any, neighbours: list[Any]) -> list[Floats]:
    place = np.full(graph.size, -1)
    place[np.concatenate(neighbours)] = np.arange(3 * len(block))
    rates = np.zeros((len(block), 3 * len(block)))
    for row, node in enumerate(block):
        edges = slice(graph.offsets[node], graph.offsets[node + 1])
        np.add.at(rates[row], place[graph.targets[edges]], graph.weights[edges])
    return np.split(rates, 3, axis=1)


def _drift(
    process: Process, variable: int, shape: _Repeating, phase_rates: Floats
) -> tuple[float, float] | None:
    """The mean rates of rising and falling; None unless the phases have one closed class that moves."""
    graph, block = process.graph, shape.blocks[1]
    sources, targets = np.nonzero(phase_rates)
    phases = Graph.from_edges(len(block), sources, targets, phase_rates[sources, targets])
    levels = process.space.column(variable)[process.states]
    jumps = levels[graph.targets] - levels[graph.sources()]
    pulls = [graph.row_sums(graph.weights * np.maximum(side * jumps, 0))[block] for side in (1, -1)]
    found, ones = classes(phases), np.ones(len(block))
    rates = []
    for each in np.flatnonzero(found.closed):
        shares = long_run(
            phases, np.eye(len(block))[np.argmax(found.of_state == each)], ones, Goal([], 1e-12)
        ).values
        rates.append((float(shares @ pulls[0]), float(shares @ pulls[1])))
    # Several classes arise when the level keeps its remainder by the block's height, and then all drift
    # alike.
    return max(rates, key=lambda pair: pair[0] - pair[1]) if all(map(any, rates)) else None


def _sojourns(rates: Floats, leaving: Floats) -> Floats:
    """The expected time in each phase before leaving, by Gauss-Jordan elimination without subtraction."""
    size = len(rates)
    table = np.column_stack([rates, leaving, np.eye(size)])
    for k in range(size):
        table[k, : k + 1] = 0
        table[k] /= table[k, : size + 1].sum()
        table[:, k + 1 :] += np.outer(table[:, k], table[k, k + 1 :])
    return table[:, size + 1 :]


def _first_descent(down: Floats, level: Floats, up: Floats) -> Floats:
    """The entry phase of the block below, by logarithmic reduction (Latouche and Ramaswami, 1993)."""
    spent = _sojourns(level, (down + up).sum(axis=1))
    down, up = spent @ down, spent @ up
    descent, undecided = down, up
    while undecided.max() > 1e-40:
        spent = _sojourns(down @ up + up @ down, (down @ down + up @ up).sum(axis=1))
        down, up = spent @ down @ down, spent @ up @ up
        descent, undecided = descent + undecided @ down, undecided @ up
    result: Floats = descent / descent.sum(axis=1, keepdims=True)
    return result


def _censored(graph: Graph, kept: Any, top: Any, returning: Floats) -> Graph:
    """The chain watched only in the kept nodes: a trip above the top block returns to it at once."""
    number, sources = np.cumsum(kept) - 1, graph.sources()
    inside = kept[sources] & kept[graph.targets]
    rows, columns = np.nonzero(returning)
    ends = (np.append(sources[inside], top[rows]), np.append(graph.targets[inside], top[columns]))
    return Graph.from_edges(
        int(kept.sum()),
        number[ends[0]],
        number[ends[1]],
        np.append(graph.weights[inside], returning[rows, columns]),
    )
