"""What a process has done by a time, that time included, if its general clocks are all constant."""

import math
from fractions import Fraction

from flint import arb, arb_mat, ctx

from ..case import Unsuitable, give_or_take
from .matrices import (
    Usage,
    blocks,
    diagonal,
    expiry_of,
    flow,
    generator_of,
    identity,
    part,
    restarts_of,
    start_of,
)

MOST_STRETCHES = 400
MOST_TERMS = 70
MOST_COLUMNS = 130
POWER_BITS = 190
TRUNCATION = 1e-34
"""Of the Taylor series in one period."""


def usage_by(graph, time, timetable):
    if timetable:
        return _on_a_timetable(graph, Fraction(time), timetable)
    if graph.laws:
        return _by_steps(graph, Fraction(time))
    start = start_of(graph)
    power, integral = flow(generator_of(graph), time, start)
    return Usage(integral.entries(), {}, (start * power).entries())


def _ball(fraction):
    return arb(fraction.numerator) / fraction.denominator


def _usage(row, size, clocks):
    """From a row that starts with the chances, the times and each clock's expiries."""
    entries = row.entries()
    chances, time, *expiries = (entries[i * size : (i + 1) * size] for i in range(2 + len(clocks)))
    return Usage(time, dict(zip(clocks, expiries, strict=True)), chances)


def _on_a_timetable(graph, time, timetable):
    """A product of matrix exponentials and jumps, with a power for the period that all clocks share."""
    size, clocks = len(graph.nodes), list(graph.laws)
    periods = {clock: Fraction(period) for clock, (_, period) in timetable.items()}
    sizes = [size] * (2 + len(clocks))
    unit, generator = identity(size), generator_of(graph)
    kept = {(i, i): unit for i in range(len(sizes))}
    jumps, stretches = {}, {}
    for position, clock in enumerate(clocks, 2):
        runs = diagonal([int(clock in node.expiries) for node in graph.nodes])
        jump = {(0, 0): expiry_of(graph, clock) + unit - runs, (0, position): runs}
        jumps[clock] = blocks(kept | jump, sizes, sizes)

    def stretch(length):
        if length not in stretches:
            power, integral = flow(generator, _ball(length), unit)
            stretches[length] = blocks(kept | {(0, 0): power, (0, 1): integral}, sizes, sizes)
        return stretches[length]

    def advanced(rows, end):
        if sum(end // period for period in periods.values()) > MOST_STRETCHES:
            raise Unsuitable
        due = [
            (Fraction(first) + k * periods[clock], clock)
            for clock, (first, _) in timetable.items()
            for k in range(1 + (end - Fraction(first)) // periods[clock])
        ]
        now = 0
        for moment, clock in sorted(due):
            rows = rows * stretch(moment - now) * jumps[clock]
            now = moment
        return rows * stretch(end - now)

    denominator = math.lcm(*(period.denominator for period in periods.values()))
    common = Fraction(math.lcm(*(int(period * denominator) for period in periods.values())), denominator)
    row = blocks({(0, 0): start_of(graph)}, [1], sizes)
    if time >= common:
        row *= advanced(identity(sum(sizes)), common) ** (time // common)
    return _usage(advanced(row, time % common), size, clocks)


def _by_steps(graph, time):
    """One constant clock that random events start and drop: the method of steps for a delay equation."""
    equation = _DelayEquation(graph)
    cycles, rest = divmod(time / equation.period, 1)
    row = equation.start
    if cycles < 2 * row.ncols():
        for _ in range(cycles):
            row = equation.advanced(row, 1).mid()
    elif row.ncols() > MOST_COLUMNS:
        raise Unsuitable
    else:
        row = _times_power(row, equation.advanced(identity(row.ncols()), 1), cycles)
    row = equation.advanced(row, rest)
    # Each period may misplace TRUNCATION of the mass, and the totals add that up again.
    slack = TRUNCATION * (cycles + 1) ** 2 * max(1, float(equation.period))
    row = arb_mat([[give_or_take(entry, slack) for entry in row.entries()]])
    return _usage(row, len(graph.nodes), list(graph.laws))


def _times_power(row, matrix, exponent):
    """In midpoints, since balls would swell at each squaring. The rounding is far below TRUNCATION."""
    with ctx.workprec(POWER_BITS):
        for bit in reversed(f"{exponent:b}"):
            matrix = (matrix * 1).mid()
            if bit == "1":
                row = (row * matrix).mid()
            matrix *= matrix
    return row


class _DelayEquation:
    """With time in periods, p the chances, y the density of the clock's starts, and f of its expiries:

        f(t) = y(t - 1) exp(S),    p' = p Q + f (F - I),    y = p B + f G.

    S keeps the clock running, B starts it, F follows an expiry, and G is the part of F that restarts it.
    Kinks lie only at whole times, so between them y is entire and is held as a Taylor series. A row holds
    p, the times, the expiries, the chance of a start exactly at the whole time, and that series.
    """

    def __init__(self, graph):
        [(clock, law)] = graph.laws.items()
        self.period = Fraction(law.arguments[0])
        size = len(graph.nodes)
        unit = identity(size)
        runs = diagonal([int(clock in node.expiries) for node in graph.nodes])
        self.generator = generator_of(graph) * _ball(self.period)
        expiry, start = expiry_of(graph, clock), start_of(graph)
        restarted = restarts_of(graph, clock) * _ball(self.period)
        starting = ((unit - runs) * self.generator + restarted) * runs
        sources = [row for matrix in (starting, expiry * runs, start * runs) for row in matrix.tolist()]
        fresh = [j for j in range(size) if any(not row[j].is_zero() for row in sources)]
        if not fresh:
            raise Unsuitable
        into_fresh = part(unit, range(size), fresh)
        self.starting, self.restarting = starting * into_fresh, expiry * into_fresh
        self.surviving = into_fresh.transpose() * (runs * (self.generator - restarted) * runs).exp() * runs
        self.jump = expiry - runs
        self.terms = _terms_needed(2 * max(abs(float(x)) for x in (self.generator - restarted).entries()))
        self.widths = [size] * 3 + [len(fresh)] * (1 + self.terms)
        self.start = blocks({(0, 0): start, (0, 3): start * into_fresh}, [1], self.widths)

    def advanced(self, rows, length):
        """After a whole period, or a last part of one."""
        pieces, left = [], 0
        for width in self.widths:
            pieces.append(part(rows, range(rows.nrows()), range(left, left + width)))
            left += width
        chances, time, expiries, atom, *series = pieces
        term, reach, new_series = chances, _ball(Fraction(length)), []
        for order, earlier in enumerate(series, 1):
            expiring = earlier * self.surviving
            new_series.append(term * self.starting + expiring * self.restarting)
            share = reach**order / order
            time = time + term * (share * _ball(self.period))
            expiries = expiries + expiring * share
            term = (term * self.generator + expiring * self.jump) / order
            chances = chances + term * reach**order
        if length == 1:
            expiring = atom * self.surviving
            chances, expiries = chances + expiring * self.jump, expiries + expiring
            atom = expiring * self.restarting
        pieces = [chances, time, expiries, atom, *new_series]
        return blocks({(0, j): piece for j, piece in enumerate(pieces)}, [rows.nrows()], self.widths)


def _terms_needed(growth):
    """The k-th derivative of the solution is of the order of growth^k."""
    for terms in range(4, MOST_TERMS):
        if growth ** (terms - 1) / math.factorial(terms - 1) < TRUNCATION:
            return terms
    raise Unsuitable
