"""Solves a case with Sojourn, and sets each value beside its truth."""

import math
import sys
from dataclasses import dataclass

from flint import arb

import sojourn

from .case import NO_VALUE, is_sharp

ROUNDING = 4 * sys.float_info.epsilon
"""Relative. With underflow, it is all that is allowed beyond the stated error and the truth's own radius."""
ERROR_OF_A_ZERO = 1e-9
"""A relative error means nothing where the truth is 0, so this absolute one is the most that is useful."""
VERDICTS = ("right", "refused", "coarse", "vague", "wrong")
"""A coarse value has a wide error. A vague one agrees with a truth that is wider than its error."""
SIMULATED_VERDICTS = ("covered", "missed", "wrong", "refused", "right")
"""One interval in twenty should miss. A value is wrong if it is more than MOST_HALF_WIDTHS away."""
MOST_HALF_WIDTHS = 2.5
SIMULATION = {"method": "simulate", "tolerance": 0.02, "max_events": 100_000}


@dataclass(frozen=True)
class Finding:
    measure: str
    verdict: str
    detail: str


def judge(case, simulation_seed=None):
    """One finding for each measure. A spec that Sojourn rejects is a fault, and raises."""
    is_simulated = simulation_seed is not None
    options = SIMULATION | {"seed": simulation_seed} if is_simulated else {"method": case.method}
    try:
        result = sojourn.loads(case.spec).solve(**options, jobs=1)
    except sojourn.SolveError as refusal:
        return [_refused(name, truth, refusal.reason) for name, (_, truth) in case.measures.items()]
    findings = []
    for name, (_, truth) in case.measures.items():
        found = result[name]
        if found.value is None:
            findings.append(_refused(name, truth, found.problem))
        else:
            detail = f"{found.value!r} +- {found.error:.3g} by {found.algorithm}; truth {_shown(truth)}"
            if is_simulated:
                word = coverage(found.value, found.error, truth)
            else:
                word = verdict(found.value, found.error, truth, case.useful_error)
            findings.append(Finding(name, word, detail))
    return findings


def coverage(value, half_width, truth):
    """The verdict on a simulated value. A refusal of what has no finite value still counts as right."""
    if verdict(value, half_width, truth, useful_error=1) != "wrong":
        return "covered"
    return "wrong" if verdict(value, MOST_HALF_WIDTHS * half_width, truth, 1) == "wrong" else "missed"


def verdict(value, error, truth, useful_error):
    if truth is NO_VALUE:
        return "right" if math.isinf(value) else "wrong"
    if math.isnan(value) or math.isnan(error):
        return "wrong"
    if _is_infinite(truth) or math.isinf(value):
        return "right" if value == float(truth) else "wrong"
    size, radius = abs(float(truth)), float(truth.rad())
    if abs(truth - value) > arb(error) + ROUNDING * abs(value) + sys.float_info.min:
        return "wrong"
    if not (radius <= error or is_sharp(truth)):
        return "vague"
    is_zero = size <= max(radius, sys.float_info.min / useful_error)
    return "coarse" if error > (ERROR_OF_A_ZERO if is_zero else useful_error * size) else "right"


def _refused(name, truth, reason):
    """Refusing is the right answer where there is no finite one."""
    expected = truth is NO_VALUE or _is_infinite(truth)
    return Finding(name, "right" if expected else "refused", f"{reason}; truth {_shown(truth)}")


def _is_infinite(truth):
    return math.isinf(float(truth))


def _shown(truth):
    return "does not exist" if truth is NO_VALUE else f"{float(truth)!r} +- {float(truth.rad()):.1g}"
