"""The values that an expression may take, from the model's text alone.

They only say where to look. Each chance is then solved for, and so is that of all other values, so a list
that is too long or too short makes no number wrong.
"""

import math
from typing import NamedTuple

import numpy as np

from sojourn.compiler.analysis.influence import variables_in
from sojourn.compiler.ir.arrays import evaluate_over, operate
from sojourn.compiler.ir.instance import Instance
from sojourn.compiler.ir.operators import MOST_ROUND_OFF, ROUND_OFF, equal
from sojourn.compiler.ir.terms import VARIADIC, Term, is_operator, walk
from sojourn.grammar.base.array_types import Floats

_MOST_COMBINATIONS = 250_000
"""Of values that are put through a term at once, which takes some milliseconds."""
_MOST_CUT_RANGES = 3
"""Up to so many variables are tried together even if their ranges must be cut: each keeps some 60 values."""
_MOST_ATOMS = 60
"""Times at which an atom of a duration is looked for."""
_DIGITS = 15
"""Rounding to so many turns 0.30000000000000004 into the 0.3 that it counts as equal to."""
_SUM_ROUND_OFF, _SUM_DIGITS = 1e-12, 13
"""Relative. Values of a sum that are this close count as one, which is named to so many digits."""


class Cluster(NamedTuple):
    """The least and the greatest float that stand for one value."""

    low: float
    high: float


class Support(NamedTuple):
    """Finite values, rising. Not all of them need be taken in a reachable state."""

    values: Floats
    is_whole: bool
    """False if a long range was cut short, so that there may be others."""


def possible_values(term: Term, instance: Instance) -> Support | None:
    """None if they fill an interval, or are too many to list.

    A part that reads few variables is evaluated at each combination of their values. Above such parts, each
    operator is applied to each combination of its arguments' values.
    """
    if term.kind == "name":
        return Support(np.array(sorted(map(instance.flat.symbols.index, term.symbols)), float), True)
    if term.kind == "bool":
        return Support(np.array([0.0, 1.0]), True)
    found: dict[Term, Support | None] = {}
    for part in walk([term], lambda each: each.kind == "bool" or _is_enumerable(each, instance)):
        if part.kind == "bool":
            found[part] = possible_values(part, instance)
        elif _is_enumerable(part, instance):
            found[part] = _enumerated(part, instance)
        else:
            found[part] = _combined(part, [found[arg] for arg in part.args])
    support = found[term]
    return support and support._replace(values=support.values[np.isfinite(support.values)])


def clustered(values: Floats) -> dict[float, Cluster]:
    """Rising values, in groups that differ only by round-off, each under the number that it stands for.

    A sum of decimals comes out a little differently for each way of reaching one total. If that total is 0,
    its round-off shows as several values that are far smaller than all the rest.
    """
    sizes = np.unique(np.abs(values))
    [gaps] = np.nonzero((sizes[:-1] > 0) & (sizes[:-1] < _SUM_ROUND_OFF * sizes[1:]))
    is_noise = np.abs(values) <= (sizes[gaps[-1]] if len(gaps) else 0.0)
    if not (is_noise.sum() > 1 and values[is_noise][0] <= 0 <= values[is_noise][-1]):
        is_noise[:] = False
    meant = np.where(is_noise, 0.0, values)
    [ends] = np.nonzero(np.diff(meant) > np.minimum(_SUM_ROUND_OFF * np.abs(meant[1:]), MOST_ROUND_OFF))
    clusters = {}
    for first, last in zip([0, *(ends + 1)], [*ends, len(values) - 1], strict=True):
        low, high = float(values[first]), float(values[last])
        name = tidied(low) if low == high else float(f"{meant[last]:.{_SUM_DIGITS}g}")
        clusters[name] = Cluster(low, high)
    return clusters


def distinct(values: Floats) -> Floats:
    """The finite values, rising, with one for each run of those that differ only by round-off."""
    kept: list[float] = []
    for value in np.unique(values[np.isfinite(values)]).tolist():
        if not (kept and equal(value, kept[-1])):
            kept.append(value)
    return np.array(kept)


def tidied(value: float) -> float:
    """The value without its last digits, if the language counts that as equal to it."""
    rounded = float(f"{value:.{_DIGITS}g}") + 0.0
    return rounded if equal(value, rounded) else value


def tidied_beside(value: float, offset: float) -> float:
    """As `tidied`, for a value that has the round-off of an offset too: 3 * 0.7 - 2.1 is 0."""
    if not (offset and math.isfinite(value + offset)):
        return value
    size = abs(value) + abs(offset)
    rounded = round(value, _SUM_DIGITS - math.ceil(math.log10(size))) + 0.0
    return rounded if abs(rounded - value) <= ROUND_OFF * size else value


def _is_enumerable(term: Term, instance: Instance) -> bool:
    if term.is_constant:
        return True
    positions = variables_in([term])
    if not positions or any(instance.flat.variables[position].kind == "real" for position in positions):
        return False
    combinations = math.prod(instance.high[each] - instance.low[each] + 1 for each in positions)
    return len(positions) <= _MOST_CUT_RANGES or combinations <= _MOST_COMBINATIONS


def _enumerated(term: Term, instance: Instance) -> Support:
    """Short ranges are taken whole, and long ones share what room is left, from near their start."""
    sizes = {each: instance.high[each] - instance.low[each] + 1 for each in variables_in([term])}
    is_whole = math.prod(sizes.values()) <= _MOST_COMBINATIONS
    ranges: dict[int, Floats] = {}
    room = float(_MOST_COMBINATIONS)
    for position in sorted(sizes, key=sizes.__getitem__):
        share = math.inf if is_whole else room ** (1 / (len(sizes) - len(ranges)))
        count = int(min(sizes[position], share))
        first = min(instance.initial[position] - count // 2, instance.high[position] - count + 1)
        ranges[position] = max(first, instance.low[position]) + np.arange(count, dtype=np.float64)
        room /= count
    columns = dict(zip(ranges, map(np.ravel, np.meshgrid(*ranges.values())), strict=True))
    size = math.prod(map(len, ranges.values()))
    return Support(np.unique(evaluate_over(term, instance.constants, columns.__getitem__, size)), is_whole)


def _combined(term: Term, args: list[Support | None]) -> Support | None:
    is_choice = term.op in ("if", "select")
    needed = args[1:] if is_choice else args
    known = [each for each in needed if each]
    if len(known) < len(needed) or not (is_choice or is_operator(term.op)):
        return None
    is_whole = all(each.is_whole for each in known)
    if is_choice:
        return Support(np.unique(np.concatenate([each.values for each in known])), is_whole)
    values = known[0].values
    # A long sum is taken two at a time, since its partial sums have far fewer values than combinations.
    for group in [[each] for each in known[1:]] if term.op in VARIADIC else [known[1:]]:
        operands = [values, *(each.values for each in group)]
        if math.prod(map(len, operands)) > _MOST_COMBINATIONS:
            return None
        with np.errstate(all="ignore"):
            values = np.unique(operate(term, list(np.meshgrid(*operands))))
    return Support(values, is_whole)


def fixed_lengths(instance: Instance, longest: float) -> list[float]:
    """Where a duration may have an atom: 0, each constant time, and their first sums up to `longest`."""
    times: set[float] = set()
    for position, law in instance.laws.items():
        speed = instance.flat.events[position].rate
        factor = instance.constants.or_nan(speed) if speed and speed.is_constant else 1.0
        if factor > 0:
            times.update(atom / factor for atom in law.atoms)
    singles = np.array([0.0, *sorted(times)[:_MOST_ATOMS]])
    sums = singles
    for _ in range(_MOST_ATOMS):
        sums = distinct(np.add.outer(sums, singles).ravel())[:_MOST_ATOMS]
    return [*singles.tolist(), *sums[sums <= longest].tolist()]
