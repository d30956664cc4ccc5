"""Small models from the whole language that read `time`, with a period or without."""

import math
import re

from ..case import horizon, log_uniform
from ..reference.syntax import INSTANT, After, Event, Measure, Outcome, Policy, Rate
from ..reference.timelines import Stretches
from ..reference.walks import TimelineOracle
from .composed import case_of
from .composer import QUANTILE_LEVELS, Composer

HOURS = 24
FAR = 2**22
"""In hours: the last mark of a model without a period."""


class TimedComposer(Composer):
    """Adds measures that are only worth asking where a condition may read `time`."""

    def _statistics(self, **when):
        return [
            Measure("prob", self.condition(), **when),
            Measure("mean", self.quantity(), **when),
            Measure("mean", self.quantity(), given=self.condition(), **when),
            Measure("var", self.quantity(), **when),
            Measure("quantile", "n", self.rng.choice(QUANTILE_LEVELS[:-1]), **when),
        ]

    def counts(self, time):
        return [
            Measure("count", self.events(), until=self.condition()),
            Measure("count", self.events(), by=time, until=self.condition()),
        ]

    def add_policy(self, window):
        on, off = self.rng.choice([("", ""), (" and n > 0", ""), ("", " and n == 0")])
        self.model.policies.append(Policy("shift", f"({window}){on}", f"not ({window}){off}"))
        self.conditions += ["shift", "not shift"]
        self._guard(self.rng.choice(["shift", "not shift or n > 1"]))

    def add_sweep(self, moment):
        """An instant event that waits for a time."""
        guard = f"({moment}) and n > {self.rng.randrange(self.top)}"
        outcomes = [Outcome([self.lowering])]
        if self.side_effects:
            both = [self.lowering, self.rng.choice(self.side_effects)]
            outcomes = [Outcome(both, self.timed_chance()), Outcome([self.lowering], "otherwise")]
        name = f"sweep{len(self.model.events)}"
        self.model.events.append(Event(name, guard, INSTANT, outcomes))
        self.firing_sets.append([name])

    def _timed_event(self):
        return self.rng.choice([event for event in self.model.events if event.timing != INSTANT])

    def _guard(self, condition):
        event = self._timed_event()
        event.guard = condition if event.guard == "True" else f"({event.guard}) and ({condition})"

    def vary_outcomes(self):
        event = self._timed_event()
        event.outcomes = [Outcome(event.outcomes[-1].updates, self.timed_chance()), Outcome([], "otherwise")]


class _Scheduler(TimedComposer):
    """Its hour is a power of two, so that no time that it sets is rounded."""

    def __init__(self, rng, has_period):
        super().__init__(rng, orders=rng.choice([1, 1, 3, 6, 9]))
        self.hour = 2.0 ** round(rng.uniform(-5, 1) - math.log2(rng.choice(self.rates)))
        self.day = HOURS * self.hour
        self.model.period = self.day if has_period else None
        self.marks = {0, self.day if has_period else FAR * self.hour}
        if rng.random() < 0.4:
            self.add_phases()
        changes = [self._vary_pace] * 4 + [self.vary_outcomes, self._vary_copies, self._vary_draw]
        changes += [lambda: self._guard(self._window()), lambda: self.add_policy(self._window(""))]
        changes += [lambda: self.add_sweep(self._moment())] * 2
        self._vary_pace()
        for change in rng.sample(changes, rng.randint(0, 3)):
            change()
        if rng.random() < 0.3 and any(isinstance(event.timing, After) for event in self.model.events):
            self.add_restarts()
        if rng.random() < 0.6:
            moment = self._moment()
            self.conditions += [f"n > 0 and ({moment})", f"full or ({moment})", f"n == 0 and ({moment})"]
            self.quantities += [
                f"n * ({self._smooth()})",
                f"n if {moment} else 2",
                f"time / {self.day} + n",
            ] * 2

    def _marked(self, *hours):
        self.marks |= {hour * self.hour for hour in hours}
        return hours[0] * self.hour

    def _set_time(self):
        return self._marked(self.rng.choice([6, 8, 8, 12, 17, 17 + 2**-10, 23.5]))

    def _window(self, load="n"):
        rng = self.rng
        match rng.randrange(4 if load else 3):
            case 0:
                return f"time {rng.choice(['<', '<=', '>', '>='])} {self._set_time()}"
            case 1 | 2:
                low, high = sorted([self._set_time(), self._set_time()])
                return f"{low} {rng.choice(['<', '<='])} time {rng.choice(['<', '<='])} {high}"
        step = self._marked(*(4 * k for k in range(1, self.top + 1)))
        return rng.choice([f"time > {step} * n", f"n > floor(time / {step})", f"n * {step} >= time"])

    def _moment(self):
        if self.rng.random() < 0.4:
            return f"time == {self.rng.choice([0, self._set_time(), self._set_time()])}"
        return self._window()

    def _smooth(self):
        """Positive, but for single moments."""
        angle, age = f"2 * pi * time / {self.day}", f"time / {self.day}"
        shapes = [age, f"1 / (1 + 3 * {age})", f"exp(-n * {age}) + 0.125", f"sqrt(1 + n + {age})"]
        if not self.model.period:
            return self.rng.choice([*shapes, f"2 - exp(-{age})", f"log(2 + {age})"])
        waves = [f"1 + 0.5 * sin({angle})", f"1 + cos({angle})", f"exp(2 * sin({angle} + n))"]
        return self.rng.choice([*shapes, *waves, *waves, f"({age}) ** 3"])

    def _shape(self):
        rng = self.rng
        match rng.randrange(7):
            case 0 | 1:
                return f"{rng.choice([3, 1000])} if {self._window()} else {rng.choice([0.5, 1e-6])}"
            case 2:
                knee = self._set_time()
                return rng.choice([f"min(1, time / {knee})", f"abs(time / {knee} - 1)"])
            case 3 if self.model.period:
                return f"[1, 4, 0.25][1 + floor(time / {self._marked(8, 16)})]"
        return self._smooth()

    def timed_chance(self):
        rising = f"time / (time + {self.day})"
        return self.rng.choice(["0.25", f"0.125 if {self._window()} else 1", rising, f"1e-9 * {rising}"])

    def _vary_pace(self):
        timing = self._timed_event().timing
        if isinstance(timing, Rate):
            timing.rate = f"({timing.rate}) * ({self._shape()})"
        else:
            timing.speed = f"({timing.speed}) * ({self._shape()})"

    def _vary_copies(self):
        for event in self.model.events:
            if isinstance(event.timing, After):
                event.timing.copies = f"2 if {self._window()} else {self.rng.randint(0, 1)}"

    def _vary_draw(self):
        if self.model.states[0].name == "n":
            self.model.events[1].outcomes = [
                Outcome([("n", "=", f"binomial(n, 0.5 * ({self.timed_chance()}))")])
            ]

    def horizon(self):
        """Often the very moment of a switch."""
        rng = self.rng
        if rng.random() < 0.3:
            days = round(log_uniform(rng, 0.1, 1e5)) if self.model.period else 0
            return days * self.day + rng.choice(sorted(self.marks)[:-1]) or self.day
        return horizon(rng, self.day, most=1e5 if self.model.period else 300)

    def case(self, measures):
        time = self.horizon()
        measures += self.timed_measures(time) + self.passage_measures() + self.counts(time)
        later = self.later_measures(time)
        measures += [each for each in later if each.options["from_"] % self.day not in self.marks]
        timeline = Stretches(self.model, self.marks, 2 * self.hour, most_nodes=11)
        return case_of(self.rng, TimelineOracle(self.model, timeline), measures, count=6)


def periodic(rng):
    composer = _Scheduler(rng, has_period=True)
    if rng.random() < 0.8:
        return composer.case(composer.long_run_measures())
    return _undeclared(composer.case([]), composer.day)


def _undeclared(case, period):
    """The same case, with a remainder in place of the period."""

    def wrapped(text):
        return re.sub(r"\btime\b", f"(time % {period})", text)

    case.declarations = wrapped(case.declarations.removeprefix(f"period {period}\n"))
    case.measures = {name: (wrapped(text), truth) for name, (text, truth) in case.measures.items()}
    return case


def ageing(rng):
    return _Scheduler(rng, has_period=False).case([])
