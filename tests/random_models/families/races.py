"""General clocks that start together: semi-Markov processes, by integrals over the first time to end."""

import math

from flint import arb, arb_mat

from ..case import Case, Unsuitable, log_uniform, rounded, time_unit
from ..reference.integrals import Rule, cuts_of, density, survival
from ..reference.laws import Law
from ..reference.matrices import identity, part
from .clocks import wide_law


def _law(rng, mean):
    return Law("constant", (rounded(mean),)) if rng.random() < 0.3 else wide_law(rng, mean)


class _Race:
    """Times that start together. Of constants that tie, the first wins."""

    def __init__(self, laws):
        self.laws = laws
        end = min(max(cuts_of(law)) for law in laws)
        self.rule = Rule([0, *(cut for law in laws for cut in cuts_of(law) if cut <= end)])
        tails = [[survival(law, time) for law in laws] for time in self.rule.points]
        self.densities = [
            [
                density(law, time) * math.prod(tail[:k] + tail[k + 1 :])
                for time, tail in zip(self.rule.points, tails, strict=True)
            ]
            for k, law in enumerate(laws)
        ]

    def won(self, k, weight=lambda time: 1):
        """The mean of a function of the race's length, over the races that clock k wins."""
        law = self.laws[k]
        if law.name != "constant":
            return self.rule.sum(
                weight(t) * f for t, f in zip(self.rule.points, self.densities[k], strict=True)
            )
        time = arb(law.arguments[0])
        others = [each for j, each in enumerate(self.laws) if j < k or each != law]
        return weight(time) * math.prod(survival(each, time) for each in others)

    def mean(self):
        return sum(self.won(k, lambda time: time) for k in range(len(self.laws)))


def together(rng):
    return rng.choice([_competing, _competing, _standby])(rng)


def _competing(rng):
    """In each state up to three clocks race. One that leads back to its state restarts its rivals."""
    size, unit = rng.randint(2, 3), time_unit(rng)
    spread = rng.choice([2, 2, 30])
    lines, races, targets = [f"state s: 0..{size - 1}"], [], []
    for i in range(size):
        laws = [
            _law(rng, unit * log_uniform(rng, 1 / spread, spread))
            for _ in range(rng.randint(1 + (i == 0), 3))
        ]
        races.append(_Race(laws))
        targets.append([(i + 1) % size] + [rng.randrange(size) for _ in laws[1:]])
        for k, law in enumerate(laws):
            rivals = [f", restart e{i}{j}" for j in range(len(laws)) if j != k and targets[i][k] == i]
            lines.append(f"event e{i}{k} when s == {i} after {law} -> s = {targets[i][k]}{''.join(rivals)}")
        if not races[i].won(0) > 1e-15:
            raise Unsuitable

    def kernel(weight):
        matrix = arb_mat(size, size)
        for i, race in enumerate(races):
            for k, target in enumerate(targets[i]):
                matrix[i, target] += race.won(k, weight)
        return matrix

    case = Case("\n".join(lines))
    chances = kernel(lambda time: 1)
    # Each diagonal entry is what the others leave, so that rare ways out keep their digits.
    for i in range(size):
        chances[i, i] = 1 - sum(chances[i, j] for j in range(size) if j != i)
    later = range(1, size)
    visits = part(chances, [0], later) * _inverse(identity(size - 1) - part(chances, later, later))
    visits = [arb(1), *visits.entries()]
    times = [visit * race.mean() for visit, race in zip(visits, races, strict=True)]
    i = rng.randrange(size)
    k = rng.randrange(len(targets[i]))
    case.ask(f"prob(s == {i})", times[i] / sum(times))
    case.ask(f"freq(e{i}{k})", visits[i] * races[i].won(k) / sum(times))
    _ask_passage(rng, case, chances, kernel, unit)
    time = rounded(unit * log_uniform(rng, 0.1, 3), 6)
    if 0 not in targets[0]:
        case.ask(
            f"survive(s != 0, by = {time})", math.prod(survival(law, arb(time)) for law in races[0].laws)
        )
    return case


def _inverse(matrix):
    try:
        return matrix.inv()
    except ZeroDivisionError:
        raise Unsuitable from None


def _ask_passage(rng, case, chances, kernel, unit):
    """From the first state to the last."""
    last = chances.nrows() - 1
    before, everywhere = range(last), range(last + 1)
    ones = arb_mat([[1]] * (last + 1))
    visits = _inverse(identity(last) - part(chances, before, before))
    first, second = kernel(lambda time: time), kernel(lambda time: time * time)
    means = visits * part(first, before, everywhere) * ones
    squares = visits * (part(second, before, everywhere) * ones + 2 * part(first, before, before) * means)
    damped = kernel(lambda time: (-time / unit).exp())
    transforms = _inverse(identity(last) - part(damped, before, before)) * part(damped, before, [last])
    case.ask(f"time_to(s == {last})", means[0, 0])
    case.ask(f"var(passage(s == {last}))", squares[0, 0] - means[0, 0] * means[0, 0])
    if rng.random() < 0.1:
        case.ask(f"mean(exp(-passage(s == {last}) / {unit}))", transforms[0, 0])


def _standby(rng):
    """Two units, one in cold standby. A life and a repair start together at each change of unit."""
    unit = time_unit(rng)
    life, repair = wide_law(rng, unit), _law(rng, unit * log_uniform(rng, 1e-3, 2))
    race = _Race([life, repair])
    if not race.won(0) > 1e-15:
        raise Unsuitable
    case = Case(
        f"""
        state down: 0..2
        event fail when down < 2 after {life} -> down += 1
        event mend when down > 0 after {repair} -> down -= 1
        """
    )
    cycle = life.moment(1) + repair.moment(1) - race.mean()
    case.ask("time_to(down == 2)", life.moment(1) * (1 + 1 / race.won(0)))
    case.ask("prob(down == 2)", (repair.moment(1) - race.mean()) / cycle)
    case.ask("freq(fail)", 1 / cycle)
    case.ask("prob(down == 1, seen_by = fail)", race.won(0))
    case.ask("mean(spell(down == 2))", (repair.moment(1) - race.mean()) / race.won(0))
    return case
