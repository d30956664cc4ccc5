"""Puts a small finite model together at random from all parts of the language, with measures of it."""

from ..case import Unsuitable, log_uniform, rounded, time_unit
from ..reference.syntax import INSTANT, After, Event, Let, Measure, Model, Outcome, Policy, Rate, State
from .clocks import general_law, phase_type_law

QUANTILE_LEVELS = (1e-9, 0.01, 0.3, 0.6, 0.9, 0.999, 0.999999999)


class Composer:
    """Draws a model whose events all have rates or are instant, and then gives some of them clocks."""

    def __init__(self, rng, orders):
        self.rng, self.orders, self.unit = rng, orders, time_unit(rng)
        self.model = Model()
        self.rates = []
        self.conditions, self.quantities, self.side_effects = [], [], []
        self.firing_sets = []
        self.top = rng.randint(1, 5)
        drafts = rng.choice([self._counter, self._counter, self._family])()
        for extra in rng.sample([self._switch, self._modes, self._policy], rng.randint(0, 2)):
            drafts += extra()
        for draft in drafts:
            self._add_event(*draft)
        for position in range(rng.choice([0, 0, 1, 2])):
            self._add_instant(f"shed{position + 1}")

    # Each of the next five declares some state, and returns (name, guard, update, members) for its events.

    def _counter(self):
        rng, top = self.rng, self.top
        self.model.parameters["K"] = top
        self.model.states.append(State("n", "0..K", rng.choice([0, 0, rng.randint(0, top)])))
        self._describe_load()
        self.lowering = ("n", "-=", "1")
        size = rng.choice(
            [
                f"geometric({rng.choice([0.1, 0.6, 0.999])})",
                f"poisson({log_uniform(rng, 1e-4, 5)})",
                f"binomial(K - n + 1, {log_uniform(rng, 1e-4, 0.9)})",
                "pick([0, 1, 3], [0.125, 0.5, 0.375])",
            ]
        )
        rise = rng.choice([("n < K", ("n", "+=", "1")), ("True", ("n", "=", f"min(K, n + {size})"))])
        fall = rng.choice(["n - 1", "n - 1", "floor(n / 2)", "binomial(n, 0.25)", "max(0, n - 2)"])
        return [("arrive", *rise, 0), ("serve", "n > 0", ("n", "=", fall), 0)]

    def _family(self):
        self.top = self.rng.randint(2, 3)
        self.model.parameters |= {"K": self.top, "w": [1, log_uniform(self.rng, 0.1, 10)]}
        self.model.states.append(State("q", "0..K", 0, members=2))
        self.model.lets.append(Let("n", "sum(q)"))
        self._describe_load()
        self.conditions += ["any(q[j] == K for j in span(1, 2))", "all(q[j] > 0 for j in span(1, 2))"]
        self.quantities += ["sum(w[j] * q[j] for j in span(1, length(w)))", "max(q)", "q[2]"]
        self.lowering = ("q[1 if q[1] > 0 else 2]", "-=", "1")
        self.firing_sets.append(["serve[2]"])
        return [("arrive", "n < K", ("q[k]", "+=", "1"), 2), ("serve", "q[k] > 0", ("q[k]", "-=", "1"), 2)]

    def _switch(self):
        self.model.states.append(State("up", "bool", True))
        self.conditions += ["up", "not up", "up and n > 0"]
        self.quantities.append("n * up")
        self.side_effects += [("up", "=", "not up"), ("up", "=", "n < K")]
        return [("fail", "up", ("up", "=", "False"), 0), ("mend", "not up", ("up", "=", "True"), 0)]

    def _modes(self):
        self.model.states.append(State("mode", "{idle, warm, hot}", self.rng.choice(["idle", "warm"])))
        self.conditions += ["mode == hot", "mode != idle", "mode == warm or n == 0"]
        self.quantities.append("7 if mode == hot else n")
        self.side_effects.append(("mode", "=", "idle"))
        return [
            ("heat", "mode != hot", ("mode", "=", "warm if mode == idle else hot"), 0),
            ("cool", "mode == hot", ("mode", "=", self.rng.choice(["idle", "warm"])), 0),
        ]

    def _policy(self):
        high = self.rng.randint(1, self.top)
        self.model.policies.append(Policy("rush", f"n >= {high}", f"n <= {self.rng.randrange(high)}"))
        self.conditions += ["rush", "rush", "not rush"]
        self.quantities.append("n + 2 * rush")
        return []

    def _describe_load(self):
        self.model.lets += [Let("full", "n == K", keyword="threshold"), Let("cost", "a**2 + 1", "a")]
        self.conditions += ["full", "not full", "n == 0", "n % 2 == 1", "1 <= n <= 2"]
        self.quantities += ["n", "n", "cost(n)", "sqrt(n)", "exp(3 * n)", "abs(n - 2)"]
        self.quantities += ["n - 1.5", "1000000 + n", "1e12 * full", "choose(n + 2, 2)"]

    def _rate(self, members):
        rng = self.rng
        spread = 10 ** (self.orders / 2)
        self.rates.append(rounded(log_uniform(rng, 1 / spread, spread) / self.unit))
        name = f"r{len(self.rates)}"
        self.model.parameters[name] = self.rates[-1]
        factor = rng.choice(["w[k]", "k"]) if members else self._factor()
        return name if factor == "1" else f"{name} * ({factor})"

    def _factor(self):
        """A positive function of the state."""
        by_condition = f"3 if {self.condition()} else 0.5"
        by_load = ["n + 1", "1 / (1 + n)", "0.7**n", "log(2 + n)", "factorial(n)", "ceil((n + 1) / 2)"]
        return self.rng.choice(["1", "1", by_condition, self.rng.choice(by_load)])

    def _outcomes(self, update):
        rng = self.rng
        others = [effect for effect in self.side_effects if effect[0] != update[0]]
        with_effect = [update, *rng.sample(others, min(1, len(others)))]
        chance = rng.choice(["0.3", "0.999999", "1 / (2 + n)", str(log_uniform(rng, 1e-9, 0.1))])
        return rng.choice(
            [
                [Outcome([update])],
                [Outcome([update])],
                [Outcome(with_effect, chance), Outcome([update], "otherwise")],
                [Outcome([], "0.25"), Outcome([update], "0.625"), Outcome(with_effect, "0.125")],
            ]
        )

    def _add_event(self, name, guard, update, members):
        if self.rng.random() < 0.2:
            guard = f"({guard}) and ({self.condition()})"
        self.model.events.append(
            Event(name, guard, Rate(self._rate(members)), self._outcomes(update), members)
        )
        self.firing_sets.append([name])

    def _add_instant(self, name):
        """Each firing lowers the load, so they come to an end."""
        # The last conditions are the likeliest to be about something other than the load.
        condition = self.rng.choice(self.conditions[-3:])
        guard = f"n >= {self.rng.randint(max(1, self.top - 1), self.top)} and ({condition})"
        outcomes = [Outcome([self.lowering])]
        if self.side_effects:
            both = [self.lowering, self.rng.choice(self.side_effects)]
            outcomes = [Outcome(both, "0.4"), Outcome([self.lowering], "otherwise")]
        self.model.events.append(Event(name, guard, INSTANT, outcomes))
        self.firing_sets.append([name])

    def _events_with_rates(self):
        """Each with the mean of its time."""
        timed = zip(self.model.events, self.rates, strict=False)
        return [(event, 1 / rate) for event, rate in timed if isinstance(event.timing, Rate)]

    def add_phases(self):
        rng = self.rng
        for event, mean in rng.sample(self._events_with_rates(), rng.choice([0, 1, 1, 2])):
            copies = rng.choice(["1", "1", "2", "min(n, 2)", f"1 + ({self.condition()})"])
            clock = After(phase_type_law(rng, mean), self._factor(), copies, resume=rng.random() < 0.3)
            event.timing = rng.choice([clock, clock, clock, Rate(event.timing.rate, scv=0.5)])

    def add_general_clocks(self):
        """One, or a pair of which only one runs at a time."""
        rng = self.rng
        single = [(event, mean) for event, mean in self._events_with_rates() if not event.members]
        if not single:
            raise Unsuitable
        pair = [(event, mean) for event, mean in single if event.name in ("fail", "mend")]
        for event, mean in pair if pair and rng.random() < 0.3 else [rng.choice(single)]:
            clock = After(general_law(rng, mean), self._factor(), resume=rng.random() < 0.25)
            varied = Rate(event.timing.rate, scv=rng.choice([0, 0.3, 2.5]))
            event.timing = varied if rng.random() < 0.15 else clock

    def add_restarts(self):
        """Some outcomes, of instant events too, restart a clock, a family of them or one member."""
        rng, names = self.rng, []
        for event in self.model.events:
            if isinstance(event.timing, After) or getattr(event.timing, "scv", None) is not None:
                names += [event.name] + [f"{event.name}[2]"] * bool(event.members)
        if not names:
            raise Unsuitable
        outcomes = [outcome for event in self.model.events for outcome in event.outcomes]
        for outcome in rng.sample(outcomes, min(len(outcomes), rng.randint(1, 4))):
            outcome.restarts = (rng.choice(names),)

    def condition(self):
        return self.rng.choice(self.conditions)

    def quantity(self):
        return self.rng.choice(self.quantities)

    def events(self):
        names = [event.name for event in self.model.events]
        return self.rng.choice([*self.firing_sets, self.rng.sample(names, 2)])

    def _statistics(self, **when):
        return [
            Measure("prob", self.condition(), **when),
            Measure("mean", self.quantity(), **when),
            Measure("var", self.quantity(), **when),
            Measure("quantile", self.quantity(), self.rng.choice(QUANTILE_LEVELS), **when),
        ]

    def long_run_measures(self):
        frequencies = [Measure("freq", self.events()) for _ in range(2)]
        return [*self._statistics(), *self._statistics(seen_by=self.events()), *frequencies]

    def passage_measures(self):
        target = self.rng.choice(["full", self.condition()])
        return [
            Measure("time_to", target),
            Measure("total", f"1 + abs({self.quantity()})", until=target),
            Measure("reach", target),
            Measure("reach", target, avoid=self.condition()),
        ]

    def timed_measures(self, time):
        target = self.rng.choice(["full", self.condition()])
        return [
            *self._statistics(at=time),
            Measure("count", self.events(), by=time),
            Measure("total", self.quantity(), by=time),
            Measure("total", self.quantity(), by=time, until=target),
            Measure("reach", target, by=time),
            Measure("survive", target, by=time),
            Measure(self.rng.choice(["reach", "survive"]), target, by=time, avoid=self.condition()),
        ]

    def later_measures(self, time):
        earliest = rounded(time * self.rng.uniform(0.05, 0.95))
        function = self.rng.choice(["reach", "survive"])
        return [
            Measure(function, self.condition(), by=time, from_=earliest),
            Measure(function, self.condition(), by=time, from_=earliest, avoid=self.condition()),
            Measure("reach", self.condition(), from_=earliest, avoid=self.condition()),
        ]
