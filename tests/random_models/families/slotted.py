"""Small models in discrete time: from the whole language, and two lines of jobs."""

from flint import arb, ctx

from ..case import Case, Unsuitable, log_uniform, rounded, whole_log_uniform
from ..reference.laws import Law
from ..reference.lines import SlottedLines
from ..reference.matrices import identity
from ..reference.syntax import INSTANT, After, Chance
from ..reference.timelines import Slots
from ..reference.walks import TimelineOracle
from . import lines
from .composed import case_of
from .schedules import TimedComposer

STEADY = 7
"""Nothing that is drawn without a period changes after this time."""


class _SlotComposer(TimedComposer):
    def __init__(self, rng):
        super().__init__(rng, orders=1)
        model = self.model
        model.is_discrete = True
        model.parameters = {name: x for name, x in model.parameters.items() if not name.startswith("r")}
        for event in model.events:
            if event.timing != INSTANT:
                event.timing = self._timing()
        self.steady = 0
        if rng.random() < 0.5:
            self._read_time()
        if rng.random() < 0.4 and any(isinstance(event.timing, After) for event in model.events):
            self.add_restarts()
        rng.shuffle(model.events)

    def _timing(self):
        rng = self.rng
        chance = rng.choice([log_uniform(rng, 0.05, 0.95)] * 3 + [log_uniform(rng, 1e-9, 0.1), 1 - 2**-16, 1])
        if rng.random() < 0.6:
            factor = rng.choice(["", "", " / (1 + n)", f" * (1 if {self.condition()} else 0.25)"])
            return Chance(f"{chance}{factor}")
        laws = [
            Law("constant", (rng.randint(1, 4),)),
            Law("pick", (rng.sample([1, 2, 3, 4], 2), rng.choice([[0.25, 0.75], [2**-20, 1 - 2**-20]]))),
            Law("geometric", (chance,)),
        ]
        return After(rng.choices(laws, [2, 2, 1])[0], resume=rng.random() < 0.4)

    def _read_time(self):
        rng = self.rng
        self.model.period = rng.choice([None, 1, 2, 3, 5, 7])
        self.steady = STEADY
        changes = [self._vary_chance, self._vary_chance, self.vary_outcomes]
        changes += [lambda: self._guard(self._window()), lambda: self.add_policy(self._window(""))]
        changes += [lambda: self.add_sweep(self._window())] * 2
        for change in rng.sample(changes, rng.randint(1, 3)):
            change()
        window = self._window()
        self.conditions += [f"n > 0 and ({window})", f"full or ({window})", f"n == 0 and ({window})"]
        self.quantities += ["n * min(time, 4)", f"n if {window} else 2"] * 2

    def _window(self, load="n"):
        rng = self.rng
        level = rng.choice([rng.randrange(self.model.period or 5)] * 3 + [load or 1, 1.5])
        return f"time {rng.choice(['<', '<=', '>', '>=', '==', '==', '!='])} {level}"

    def timed_chance(self):
        shapes = ["1 / (2 + min(time, 6))", f"0.125 if {self._window()} else 1", "min(1, time / 4)"]
        return self.rng.choice(shapes + ["0.5 + 0.25 * sin(time + n)"] * bool(self.model.period))

    def _vary_chance(self):
        self._timed_event().timing = Chance(self.timed_chance())


def composed(rng):
    composer = _SlotComposer(rng)
    model = composer.model
    time = rng.choice([rng.randint(0, 12), whole_log_uniform(rng, 5, 300), whole_log_uniform(rng, 5, 1e7)])
    later = composer.later_measures(time)
    for measure in later:
        measure.options["from_"] = int(measure.options["from_"])
    measures = composer.timed_measures(time) + composer.passage_measures() + composer.counts(time) + later
    if model.period or not composer.steady:
        measures += composer.long_run_measures()
    oracle = TimelineOracle(model, Slots(model, composer.steady, most_nodes=24))
    return case_of(rng, oracle, measures, count=8)


def two_lines(rng):
    top_a, top_b = rng.randint(2, 3), rng.randint(1, 2)
    events = lines.draw_events(rng, top_a, top_b)[:5]
    rng.shuffle(events)
    for event in events:
        event.rate = event.rate and f"min(1, {event.rate} / 4)"
    span = lines.draw_span(rng, events)
    timings = {event.name: f"chance {event.rate}" for event in events if event.rate}
    case = Case(f"time discrete\n{lines.declarations(events, top_a, top_b, timings)}\nlet T = {span}")
    try:
        with ctx.workprec(256):
            truths = _truths(rng, *SlottedLines(events).law(span))
    except ZeroDivisionError:
        raise Unsuitable from None
    for text, truth in truths.items():
        case.ask(text, truth)
    return case


def _truths(rng, start, matrix, exits, at_zero):
    """Of a discrete phase-type law in which only one of the ways out counts."""
    kept = (-matrix).solve(exits)
    first = (-matrix).solve(kept)
    second = 2 * (-matrix).solve(first) - first
    positive = (start * kept)[0, 0]
    if not positive > 1e-6:
        raise Unsuitable
    weight = at_zero + positive
    mean = (start * first)[0, 0] / weight
    slots = int(float(mean) * log_uniform(rng, 0.1, 30))
    later = start * (matrix + identity(matrix.nrows())) ** slots
    late = (later * kept)[0, 0]
    if not late > 1e-40:
        raise Unsuitable
    return {
        "mean(T)": mean,
        "var(T)": (start * second)[0, 0] / weight - mean**2,
        "prob(T == 0)": at_zero / weight,
        f"prob(T > {slots})": late / weight,
        f"prob(0 < T < {slots + 0.5})": (positive - late) / weight,
        f"prob(T == {slots + 1})": (later * exits)[0, 0] / weight,
        f"mean(T - {slots}, given = T > {slots})": (later * first)[0, 0] / late,
    }


def single_server(rng):
    """Geo/G/1 with late arrivals, in batches or not, by the generating function of the work."""
    values, chances = rng.sample([1, 2, 3, 5, 8, 20], 2), rng.choice([[0.5, 0.5], [0.875, 0.125], [1, 0]])
    law = Law("pick", (values, chances)) if chances[1] else Law("constant", (values[0],))
    mean, square = (
        sum(p * arb(k) ** order for k, p in zip(values, chances, strict=True)) for order in (1, 2)
    )
    size, load = (
        rng.choice([1, 1, 2, 3]),
        rng.choice([rng.uniform(0.05, 0.9), 1 - log_uniform(rng, 1e-4, 0.1)]),
    )
    chance = rounded(load / size / float(mean), 7)
    case = Case(
        f"""
        time discrete
        state n: 0..inf
        event serve when n > 0 after {law} -> n -= 1
        event arrive chance {chance} -> n += {size}
        queue line: n
        """
    )
    # The spec's decimal and its double are both fair readings, and near a load of 1 they differ.
    chance = arb(chance, chance * 2**-53)
    load = chance * size * mean
    batch_square = size * square + size * (size - 1) * mean * mean
    stay = (chance * batch_square - load) / (2 * (1 - load)) + mean * (size + 1) / 2
    case.ask("prob(n == 0)", 1 - load)
    case.ask("mean(n)", chance * size * stay)
    if load > 0.99 and rng.random() < 0.8:
        return case
    case.ask("mean(stay(line))", stay)
    case.ask("mean(spell(n > 0))", load / ((1 - load) * chance))
    if size == 1:
        slots = min(whole_log_uniform(rng, 1, 40 * float(stay)), 400)
        case.ask(
            f"prob(stay(line) > {slots})", _stay_tail(dict(zip(values, chances, strict=True)), chance, slots)
        )
    return case


def _stay_tail(service, chance, slots):
    """The wait is a geometric sum of ladder heights, each of which is k with a weight P(S > k), from 1."""
    odds = chance / (1 - chance)
    heights = {k: odds * sum(p for s, p in service.items() if s > k) for k in range(1, max(service))}
    tails = dict.fromkeys(range(-max(service), 0), arb(1))
    for n in range(slots):
        tails[n] = sum(weight * tails[n - k] for k, weight in heights.items())
    return sum(p * tails[slots - s] for s, p in service.items())
