"""Transient solutions of small chains by scaling and squaring (Moler and Van Loan, 2003).

    exp(Q t) = exp(Q h)^n exp(Q (t - n h)),    with the power taken by the binary digits of n,

so the cost grows only as the logarithm of the horizon. Over the short step h the exponential is summed by
uniformisation rather than by a Pade approximant. All terms are then non-negative, and tiny probabilities keep
their digits.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from sojourn.compiler.markov.graph import Graph, Numbers
from sojourn.grammar.base import cost
from sojourn.grammar.base.array_types import Flags
from sojourn.runtime.estimate import Estimate
from sojourn.runtime.linear.transient.timed import Estimates, RewardAt, Timed
from sojourn.runtime.linear.vector import EPSILON, NEGLIGIBLE

_JUMPS_A_STEP, _TERMS = 0.5, 18
"""With a mean of half a jump in a step, the chance of 18 or more is below 1e-21."""
_LEAST_EXPONENT = -1000
"""A step of 2 to this power is still a normal float."""
_FEW_STATES = 16
"""The loss in sums of so many terms is within `magnification`."""
_MOST_KEPT = 25_000_000
"""Entries of the powers that are kept for later times, which take 200 MB."""
_ENTRY_OPERATIONS = 4
"""Beside a product, each entry is scaled, tested or added about this often."""


@dataclass
class Memory:
    """What one chain's solution keeps for later times: the step h, and exp(Q h 2^i) from i = 0 on."""

    step: float = math.inf
    one_step: tuple[Numbers, Numbers] | None = None
    """exp(Q h), and the mean visits to each state in that step."""
    powers: list[Numbers] = field(default_factory=list)


def seconds(size: int, steps: float) -> float:
    """The nominal cost for a horizon of so many uniformisation steps, for choosing between methods."""
    return (math.log2(steps + size) + _TERMS) * size**3 / (cost.DENSE_FLOPS / 2)


def solve(problem: Timed, wanted: list[RewardAt], memory: Memory | None = None) -> Estimates:
    """An estimate for each of the wanted rewards, whose times must be positive."""
    times = sorted({each.time for each in wanted})
    row_of = {time: row for row, time in enumerate(times)}
    # Rounding is relative to the mean of a reward's absolute value, so that is found too.
    columns = np.concatenate([problem.rewards, np.abs(problem.rewards)]).T
    distributions, integrals, squarings = propagate(problem.graph, problem.start, times, columns, memory)
    at_times = (distributions @ columns).tolist()
    up_to_times = integrals.tolist()
    estimates = {}
    for each in wanted:
        row = (up_to_times if each.accumulated else at_times)[row_of[each.time]]
        size = abs(row[len(problem.rewards) + each.reward])
        error = size * error_down_to(problem.graph.size, squarings, size)
        estimates[each] = Estimate(row[each.reward], error, "matrix squaring")
    return estimates


def propagate(
    graph: Graph, start: Numbers, times: list[float], rewards: Numbers, memory: Memory | None = None
) -> tuple[Numbers, Numbers, int]:
    """The distributions at positive times, the rewards' integrals up to them, and the squarings done.

    `start` is one distribution, or a row for each time. `rewards` has a column for each reward.
    """
    size = graph.size
    kept = memory or Memory()
    cost.charge((_TERMS - 1) * _product_seconds(len(times), size), _activity(size))
    jump, rate = _uniformised(graph, idle_rate=1 / max(times))
    # Even the shortest time gets a step for each state, so no likely path needs many jumps in one step.
    longest_step = min(_JUMPS_A_STEP / rate, min(times) / size)
    step = 2.0 ** math.floor(math.log2(max(longest_step, 2.0**_LEAST_EXPONENT)))
    if kept.one_step is None or step < kept.step:
        cost.charge((_TERMS - 1) * _product_seconds(size, size), _activity(size))
        kept.step, kept.powers = step, []
        kept.one_step = _series(np.eye(size), jump, np.full((1, 1), rate * step))
    step = kept.step
    one_step, step_visits = kept.one_step
    counts = [_whole_steps(time, step) for time in times]
    remainders = np.fmod(times, step)
    starts = np.broadcast_to(start, (len(times), size))
    rows, first_visits = _series(starts, jump, rate * remainders[:, None])
    powers = memory.powers if memory else None
    rows, integrals = repeat(rows, one_step, step_visits @ rewards / rate, counts, powers=powers)
    return rows, integrals + first_visits @ rewards / rate, max(counts).bit_length()


def repeat(
    rows: Numbers,
    matrix: Numbers,
    gain: Numbers,
    counts: list[int],
    stochastic: bool = True,
    powers: list[Numbers] | None = None,
) -> tuple[Numbers, Numbers]:
    """Each row times M^n for its own count n, and times (I + M + ... + M^(n-1)) G, by binary powers.

    The rows of a stochastic matrix are scaled to sum to 1, or rounding would grow in step with n.
    `powers` holds M, M^2, M^4 and so on from earlier calls, and gains those that there is room for.
    """
    size = len(matrix)
    bits = max(counts).bit_length()
    has_bit = _binary_digits(counts, bits)
    used_bits = set(np.flatnonzero(has_bit.any(axis=1)).tolist())
    known = len(powers or ())
    squaring_seconds = max(bits - known, 0) * _product_seconds(size + gain.shape[1], size)
    cost.charge(squaring_seconds + len(used_bits) * _product_seconds(len(rows) // 2, size), _activity(size))
    rows = rows.copy()
    power = matrix.copy()
    gained = np.zeros((len(rows), gain.shape[1]), np.result_type(rows, gain))
    for bit in range(bits):
        if powers and bit < known:
            power = powers[bit]
        else:
            power = power @ power if bit else power
            if stochastic:
                power /= power.sum(axis=1, keepdims=True)
            power[np.abs(power) < NEGLIGIBLE] = 0
            if powers is not None and (bit + 1) * power.size <= _MOST_KEPT:
                powers.append(power)
        if bit in used_bits:
            chosen = has_bit[bit] if len(rows) > 1 else slice(None)
            gained[chosen] += rows[chosen] @ gain
            rows[chosen] = rows[chosen] @ power
        if bit + 1 < bits:
            gain = gain + power @ gain
    return rows, gained


def relative_error(size: int, squarings: int) -> float:
    """The rounding in each entry that `propagate` gives: a few units a product, and more for long rows."""
    return EPSILON * (squarings + _TERMS) * (4 + size / 16)


def error_down_to(states: int, squarings: int, size: float) -> float:
    """The relative error of each result that is no smaller than `size`."""
    return relative_error(states, squarings) * magnification(size) + _decay_rounding(states, size)


def magnification(size: float) -> float:
    """The factor on that error for a small result: exp(-700) magnifies any error in its exponent."""
    return 1 + _e_folds(size) / 8


def _decay_rounding(states: int, size: float) -> float:
    """The further relative error of a result that has decayed to `size`, if many states are alike.

    A product then adds equal terms, which all round the same way, so it may lose half a unit for each state.
    Later squarings double that loss along with the exponent, so it recurs in each e-fold of the decay.
    """
    return EPSILON * max(0, states - _FEW_STATES) * _e_folds(size)


def _e_folds(size: float) -> float:
    return max(0.0, -math.log(size + NEGLIGIBLE))


def _activity(size: int) -> str:
    return f"squaring a matrix of {size:,} states"


def _product_seconds(rows: int, size: int) -> float:
    """The cost of multiplying so many rows by a square matrix."""
    entries = rows * size
    arithmetic = 2 * entries * size / cost.DENSE_FLOPS + _ENTRY_OPERATIONS * entries / cost.SPARSE_FLOPS
    return arithmetic + cost.CALL_SECONDS


def _uniformised(graph: Graph, idle_rate: float) -> tuple[Numbers, float]:
    """P = I + Q / rate as a full matrix, and the rate: the largest exit rate, or `idle_rate` if that is 0."""
    jump = np.zeros((graph.size, graph.size), graph.weights.dtype)
    np.add.at(jump, (graph.sources(), graph.targets), graph.weights)
    np.fill_diagonal(jump, 0)
    exits = jump.sum(axis=1)
    rate = float(exits.real.max()) or idle_rate
    np.fill_diagonal(jump, rate - exits)
    jump /= rate
    return jump, rate


def _whole_steps(time: float, step: float) -> int:
    """The floor of time / step, exact even where the quotient would overflow."""
    time_numerator, time_denominator = time.as_integer_ratio()
    step_numerator, step_denominator = step.as_integer_ratio()
    return time_numerator * step_denominator // (time_denominator * step_numerator)


def _binary_digits(counts: list[int], bits: int) -> Flags:
    """A row for each bit, lowest first, and a column for each count. Counts may be longer than 64 bits."""
    packed = b"".join(count.to_bytes(bits // 8 + 1, "little") for count in counts)
    digits = np.unpackbits(np.frombuffer(packed, np.uint8), bitorder="little")
    return digits.reshape(len(counts), -1).T > 0


def _series(rows: Numbers, jump: Numbers, mean: Numbers) -> tuple[Numbers, Numbers]:
    """The rows after a Poisson number of jumps, and the mean visits to each state before the last jump."""
    weight = np.exp(-mean)
    after = weight * rows
    visits = np.zeros_like(rows)
    visits_so_far = rows
    for count in range(1, _TERMS):
        weight = weight * mean / count
        rows = rows @ jump
        after = after + weight * rows
        visits = visits + weight * visits_so_far
        visits_so_far = visits_so_far + rows
    return after, visits
