"""How far from its mean a reward could be in states that the runs did not meet."""

import functools
import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Mapping

import numpy as np

from sojourn.compiler.analysis.influence import variables_in
from sojourn.compiler.codegen.events import enabled_copies
from sojourn.compiler.ir.evaluation import Evaluator
from sojourn.compiler.ir.instance import Instance
from sojourn.compiler.ir.terms import OPERATORS, VARIADIC, WAVES, Operator, Term, compute, is_operator, walk
from sojourn.grammar.base.array_types import Floats
from sojourn.runtime.measures.requests import BoundTerm

Interval = tuple[float, float]
Box = tuple[Floats, Floats]
"""The lowest and the highest value of each variable."""
Reward = dict[BoundTerm, float]
"""A sum of terms, each with its weight."""

EXTENSIONS = (0.0, 0.5, 1.0, 2.0)
"""How far beyond the box that was seen the reward is looked at, in widths of that box."""
TAIL_DECAY = 0.75
"""Under a geometric tail, a state e widths beyond all of n samples is n^-e times as rare as the last one.
A slower decay is assumed, for safety, unless the runs show a faster one."""
MOST_DOUBLINGS = 53
"""Whole numbers end at 2^53."""
FLAT = 1e-9
"""A reward that stays within this share of its mean differs from it by rounding alone."""
_GRID_POINTS, _MOST_CORNERS = 5, 125
"""Points across the range of each operand of a sum, and in the whole grid. Five hold the ends and the middle,
where a low polynomial is at its most extreme or nearly so."""


def unseen_span(
    instance: Instance,
    reward: Reward,
    seen: Box,
    centre: float,
    samples: float,
    falloff: Callable[[int, float], float] | None = None,
    horizon: float = math.inf,
) -> float:
    """The largest distance of the reward from `centre`, over the box that was seen and, discounted, beyond.

    The discount is that of the reward's variable whose visits fall off most slowly (`Levels.falloff`).
    A reward that is flat there is followed outwards until it changes.
    """
    span = 0.0
    latest = _latest(instance, horizon)
    variables = variables_in(bound.term for bound in reward)
    for extension in EXTENSIONS:
        distance = _distance(reward, _widened(instance, seen, extension), centre, latest)
        power = TAIL_DECAY * extension
        if falloff and variables:
            power = max(power, min(falloff(variable, extension) for variable in variables))
        span = max(span, distance * max(1.0, samples) ** -power)
    for doubling in range(2, MOST_DOUBLINGS):
        if span > FLAT * abs(centre):
            break
        span = _distance(reward, _widened(instance, seen, 2.0**doubling), centre, latest)
    return span


def operands_of(reward: Reward) -> list[BoundTerm]:
    """The terms of a sum that are not built from its other terms: x alone, in a x + b x^2."""
    terms = {bound.term for bound in reward}
    if len(terms) == 1:
        return list(reward)
    return [bound for bound in reward if terms.isdisjoint(walk(bound.term.args, terms.__contains__))]


def summands_of(bound: BoundTerm) -> Reward:
    """The term as a weighted sum, without its constant part. Sums and constant multiples are opened up."""
    weights: dict[Term, float] = defaultdict(float, {bound.term: 1.0})
    # Users come before their arguments, so a term's weight is complete when it is reached.
    for term in reversed(walk([bound.term], lambda each: each.is_constant)):
        varying = [arg for arg in term.args if not arg.is_constant]
        is_multiple = len(varying) == 1 and (
            term.op == "mul" or (term.op == "div" and varying[0] is term.args[0])
        )
        if term not in weights or not (term.op == "add" or is_multiple):
            continue
        weight = weights.pop(term)
        if is_multiple:
            factors = [1.0 if arg is varying[0] else bound.constants.or_nan(arg) for arg in term.args]
            weight *= compute(term.op, factors)
        for arg in varying:
            weights[arg] += weight
    return {BoundTerm(term, bound.key, bound.constants): weight for term, weight in weights.items()}


def whole_range(instance: Instance, term: Term, constants: Evaluator) -> Interval:
    """The term's range over all states."""
    return range_of(
        term, constants, (np.array(instance.low), np.array(instance.high)), None, _latest(instance)
    )


def highest_rate(instance: Instance, events: tuple[int, ...], seen: Box, horizon: float = math.inf) -> float:
    """How fast the timed events among these could fire by the horizon, near the states that were seen."""
    latest = _latest(instance, horizon)
    box = _widened(instance, seen, 1.0)
    total = 0.0
    for position in events:
        event = instance.flat.events[position]
        mean = instance.laws[position].mean if event.clock else 1.0
        if event.rate and mean > 0:
            speed = range_of(event.rate, instance.constants, box, None, latest)[1]
            total += speed * range_of(enabled_copies(event), instance.constants, box, None, latest)[1] / mean
    return total


def range_of(
    term: Term,
    constants: Evaluator,
    box: Box,
    fixed: Mapping[Term, float] | None = None,
    latest: float = math.inf,
) -> Interval:
    """The term's range by interval arithmetic, passing over the points at which it is undefined.

    Every condition on the state may go either way, even if the box decides it: a cost that applies only
    in states that were never met is just what must be allowed for. The `fixed` terms have the values given,
    and `time` runs up to `latest`.
    """
    fixed = fixed or {}
    ends: dict[Term, list[float]] = {}
    for part in walk([term], lambda each: each.is_constant or each.kind == "bool" or each in fixed):
        if part in fixed:
            values = [fixed[part]]
        elif part.is_constant:
            values = [constants.or_nan(part)]
        elif part.kind == "bool":
            values = [0.0, 1.0]
        elif part.op == "var":
            values = [float(box[0][part.value]), float(box[1][part.value])]
        elif part.op == "time":
            values = [0.0, latest]
        elif part.op in WAVES:
            values = [-1.0, 1.0]
        elif part.op in ("if", "select"):
            values = [value for arg in part.args[1:] for value in ends[arg]]
        elif part.op == "mod":
            values = [0.0, *ends[part.args[1]]]
        else:
            assert is_operator(part.op)
            values = _results(part.op, [ends[arg] for arg in part.args])
        ends[part] = _ends(values)
    low, high = ends[term] or (0.0, 0.0)
    return low, high


def _results(op: Operator, args: list[list[float]]) -> list[float]:
    """The operator's values at the turning points of its arguments, each of which is given by its ends."""
    if len(args) == 2 or op in VARIADIC:
        return functools.reduce(functools.partial(_corners, op), args)
    return [OPERATORS[op].function(value) for value in _turning_points(args[0])]


def _corners(op: Operator, left: list[float], right: list[float]) -> list[float]:
    function = OPERATORS[op].function
    return _ends([function(a, b) for a in _turning_points(left) for b in _turning_points(right)])


def _turning_points(ends: list[float]) -> list[float]:
    """The ends, and the whole numbers about 0, where powers turn and quotients peak."""
    return [*ends, *(point for point in (-1.0, 0.0, 1.0) if ends and ends[0] < point < ends[1])]


def _ends(values: list[float]) -> list[float]:
    defined = [value for value in values if not math.isnan(value)]
    return [min(defined), max(defined)] if defined else []


def _distance(reward: Reward, box: Box, centre: float, latest: float) -> float:
    """The furthest from `centre` that the reward gets in the box."""
    ends = []
    for fixed in _grid(reward, box, latest):
        low = high = 0.0
        for bound, weight in reward.items():
            scaled = [weight * end for end in range_of(bound.term, bound.constants, box, fixed, latest)]
            low += min(scaled)
            high += max(scaled)
        ends += [low, high]
    return max((abs(end - centre) for end in ends if math.isfinite(end)), default=0.0)


def _grid(reward: Reward, box: Box, latest: float) -> list[dict[Term, float]]:
    """Values at which to fix the operands that the terms of a sum share.

    Interval arithmetic would let the two x in x^2 - 2 m x go to opposite ends, and overstate the range.
    """
    operands = operands_of(reward)
    if len(operands) == len(reward) or _GRID_POINTS ** len(operands) > _MOST_CORNERS:
        return [{}]
    axes = {}
    for bound in operands:
        low, high = range_of(bound.term, bound.constants, box, None, latest)
        if math.isfinite(high - low):
            axes[bound.term] = np.linspace(low, high, _GRID_POINTS).tolist()
    return [dict(zip(axes, point, strict=True)) for point in itertools.product(*axes.values())]


def _widened(instance: Instance, seen: Box, extension: float) -> Box:
    met = seen[0] <= seen[1]
    low, high = (np.where(met, end, instance.initial) for end in seen)
    margin = np.ceil(extension * (high - low + 1))
    return np.maximum(low - margin, instance.low), np.minimum(high + margin, instance.high)


def _latest(instance: Instance, horizon: float = math.inf) -> float:
    """The highest value of `time` up to the horizon."""
    return min(horizon, instance.period or math.inf)
