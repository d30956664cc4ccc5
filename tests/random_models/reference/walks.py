"""The true value of each measure function, from a walk along a timeline."""

from fractions import Fraction
from functools import cache

from flint import arb, arb_mat

from ..case import INFINITE, Unsuitable, give_or_take
from .expressions import evaluate
from .legs import NO_STOP, Reward, place_of
from .matrices import identity
from .measures import quantile_of

DISCOUNT = 2.0**-250
"""For each cycle. The long run is Abel's limit, which is Cesaro's, whatever the classes and their periods."""
NEGLIGIBLE = 1e-40
"""More than the discount could make of 0."""
ENDLESS = 1e300
"""Stands for a total until something that may never happen."""
ROUNDING_OF_DOUBLES, SAFETY, WIDEST = 1e-13, 10, 1e-10
"""Two rules give a truth within ROUNDING and SAFETY times their gap. It is used if that is below WIDEST."""


class TimelineOracle:
    def __init__(self, model, timeline):
        self.model, self.size = model, len(timeline.reader.found)
        self.walks = [_Walk(timeline, rule) for rule in timeline.rules]

    def truth(self, measure):
        value, *others = (
            arb(getattr(walk, measure.function)(*measure.arguments, **measure.options)).mid()
            for walk in self.walks
        )
        if all(each >= ENDLESS for each in (value, *others)):
            return INFINITE
        radius = sum(SAFETY * abs(other - value) + ROUNDING_OF_DOUBLES * abs(value) for other in others)
        if not radius <= WIDEST * abs(value) + NEGLIGIBLE:
            raise Unsuitable
        return give_or_take(value, radius + NEGLIGIBLE * (1 + abs(value)))


def _ratio(amount, weight):
    if not weight > NEGLIGIBLE**0.5:
        raise Unsuitable
    return amount / weight


class _Walk:
    """Has a method for each measure function. A `trail` lists legs, each with the mass that enters it."""

    def __init__(self, timeline, rule):
        self.timeline, self.rule, self.size = timeline, rule, len(timeline.reader.found)
        self.end = timeline.marks[-1]
        self.loop = None if timeline.loop is None else timeline.marks[timeline.loop]
        self._until, self._cycle = cache(self._until), cache(self._cycle)
        self._long_run = cache(self._long_run)

    def _local(self, time):
        """The time within the marks that this one is the same as."""
        if time < self.end:
            return time
        if self.loop is None:
            raise Unsuitable
        return self.loop + (time - self.loop) % (self.end - self.loop)

    def _along(self, row, stop, legs):
        trail = []
        for leg in legs:
            trail.append((leg, row))
            row = (row * leg.matrix(stop)).mid()
        return row, trail

    def _between(self, row, stop, begin, end):
        return self._along(row, stop, self.timeline.legs(begin, end, self.rule))

    def _cycle(self, stop):
        return self._between(identity(self.size + 2), stop, self.loop, self.end)[0]

    def _advanced(self, row, stop, begin, end):
        """The row and the trail from one time to another. An `end` of None is discounted, and has no row."""
        local = self._local(begin)
        if end is not None and local + end - begin < self.end:
            return self._between(row, stop, local, local + end - begin)
        if self.loop is None:
            return self._for_ever(row, stop, local, end)
        row, trail = self._between(row, stop, local, self.end)
        if end is None:
            system = identity(self.size + 2) - self._cycle(stop) * (1 - arb(DISCOUNT))
            visits = system.transpose().solve(row.transpose(), algorithm="approx").transpose()
            return visits * DISCOUNT, trail + self._between(visits, stop, self.loop, self.end)[1]
        cycles, rest = divmod(local + end - begin - self.end, self.end - self.loop)
        if cycles and not rest:
            cycles, rest = cycles - 1, self.end - self.loop
        if cycles:
            row, visits = _powered(row, self._cycle(stop), cycles)
            trail += self._between(visits, stop, self.loop, self.end)[1]
        row, last = self._between(row, stop, self.loop, self.loop + rest)
        return row, trail + last

    def _for_ever(self, row, stop, begin, end):
        """Without a cycle, all paths must have stopped well before the last mark."""
        row, trail = self._between(row, stop, begin, self.end / 2)
        if end is not None or sum(row.entries()[: self.size]) > NEGLIGIBLE:
            raise Unsuitable
        return row, trail

    def _until(self, stop, time):
        start = arb_mat([[1] + [0] * (self.size + 1)])
        row, opening = self._along(start, stop, self.timeline.moments[0])
        row, trail = self._advanced(row, stop, 0, None if time is None else Fraction(time))
        return row, opening + trail

    def _long_run(self):
        """The trail of one cycle, for each unit of time."""
        row = self._until(NO_STOP, None)[0] / float(self.end - self.loop)
        return self._between(row, NO_STOP, self.loop, self.end)[1]

    def _earned(self, trail, reward, stop=NO_STOP):
        return sum((row * leg.earned(stop, reward))[0, 0] for leg, row in trail)

    def _sum(self, x, at=None, seen_by=()):
        if at is None:
            return self._earned(self._long_run(), Reward(x, tuple(seen_by)))
        row, reader = self._until(NO_STOP, at)[0], self.timeline.reader_at(self._local(Fraction(at)))
        return sum(row[0, i] * evaluate(x, reader.scope_of(i)) for i in range(self.size))

    def mean(self, x, given="True", **when):
        return _ratio(self._sum(f"({x}) if {given} else 0", **when), self._sum(given, **when))

    prob = mean

    def var(self, x, **when):
        mean = self.mean(x, **when)
        shifted = f"(({x}) - {float(mean)!r})"
        return self.mean(f"{shifted} * {shifted}", **when) - self.mean(shifted, **when).mid() ** 2

    def quantile(self, x, level, **when):
        """Of a whole number below the number of nodes."""
        chances = [(arb(k), self.mean(f"({x}) == {k}", **when)) for k in range(self.size + 5)]
        low, high = (quantile_of(chances, level + gap * min(level, 1 - level)) for gap in (-1e-3, 1e-3))
        if low != high:
            raise Unsuitable
        return low

    def freq(self, events):
        return self._sum("1", seen_by=events)

    def count(self, events, by=None, until="False"):
        return self._total(Reward("1", tuple(events)), by, until)

    def total(self, x, by=None, until="False"):
        return self._total(Reward(x), by, until)

    def _total(self, reward, by, until):
        stop = (until, "False")
        row, trail = self._until(stop, by)
        if by is None and sum(row.entries()[: self.size]) > NEGLIGIBLE:
            return ENDLESS
        return self._earned(trail, reward, stop)

    def time_to(self, target):
        return self.total("1", until=target)

    def _ended(self, target, by=None, from_=None, avoid="False"):
        stop = (target, avoid)
        if from_ is None:
            return self._until(stop, by)[0].entries()
        row = self._opened(stop, from_)
        return self._advanced(row, stop, Fraction(from_), None if by is None else Fraction(by))[0].entries()

    def _opened(self, stop, time):
        """The row at the first time that the target counts. In continuous time that may not be a mark."""
        kept_clear, trail = self._until(("False", stop[1]), time)
        local = self._local(Fraction(time))
        if local in self.timeline.marks:
            leg, before = trail[-1]
            return before * leg.matrix(stop)
        row, reader = arb_mat(1, self.size + 2), self.timeline.reader_at(local)
        for i, chance in enumerate(kept_clear.entries()):
            row[0, place_of(i, reader, stop) if i < self.size else i] += chance
        return row

    def reach(self, target, **options):
        return self._ended(target, **options)[self.size]

    def survive(self, target, **options):
        chances = self._ended(target, **options)
        return sum(chances[: self.size]) + chances[-1]


def _powered(row, matrix, exponent):
    """The row times the matrix's power, and times the sum of its lower powers."""
    visits, below = row * 0, identity(matrix.nrows())
    while exponent:
        if exponent % 2:
            visits, row = (visits + row * below).mid(), (row * matrix).mid()
        exponent //= 2
        if exponent:
            below, matrix = (below + below * matrix).mid(), (matrix * matrix).mid()
    return row, visits
