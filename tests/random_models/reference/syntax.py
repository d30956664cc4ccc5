"""A model as a Python structure. `str` of each part is its text in a spec."""

from dataclasses import dataclass, field

from .expressions import printed


def _head(name, members):
    """A family's index is always `k`."""
    return f"{name}[k in 1..{members}]" if members else name


@dataclass
class State:
    name: str
    domain: str
    """As in a spec: `0..4`, `bool` or `{idle, busy}`."""
    initial: object
    members: int = 0

    def __str__(self):
        return f"state {_head(self.name, self.members)}: {self.domain} = {printed(self.initial)}"


@dataclass
class Let:
    name: str
    value: str
    argument: str = ""
    keyword: str = "let"

    def __str__(self):
        if self.keyword == "threshold":
            return f"threshold {self.name}: {printed(self.value)}"
        head = f"{self.name}({self.argument})" if self.argument else self.name
        return f"let {head} = {printed(self.value)}"


@dataclass
class Policy:
    name: str
    on: str
    off: str

    def __str__(self):
        return f"policy {self.name}: on when {printed(self.on)}, off when {printed(self.off)}"


@dataclass
class Outcome:
    updates: list
    """Triples such as ("n[k]", "+=", "1"). At most one of them draws a size."""
    chance: str | None = None
    restarts: tuple = ()
    """Names of events, or of members such as `serve[2]`."""

    def __str__(self):
        updates = [
            f"{printed(target)} {operator} {printed(value)}" for target, operator, value in self.updates
        ]
        updates += [f"restart {name}" for name in self.restarts]
        text = "-> " + (", ".join(updates) or "skip")
        if self.chance in (None, "otherwise"):
            return f"{text} {self.chance or ''}".rstrip()
        return f"{text} chance {printed(self.chance)}"


@dataclass
class Rate:
    rate: str
    scv: float | None = None

    def __str__(self):
        return f"rate {printed(self.rate)}" + ("" if self.scv is None else f" scv {self.scv}")


@dataclass
class Chance:
    chance: str

    def __str__(self):
        return f"chance {printed(self.chance)}"


@dataclass
class After:
    law: object
    speed: str = "1"
    copies: str = "1"
    resume: bool = False

    def __str__(self):
        options = {"speed": self.speed, "copies": self.copies}
        words = [f"{option} {printed(value)}" for option, value in options.items() if value != "1"]
        return " ".join(["after", str(self.law), *words, *["resume"] * self.resume])


INSTANT = "instant"


@dataclass
class Event:
    name: str
    guard: str
    timing: Rate | Chance | After | str
    outcomes: list
    members: int = 0

    def __str__(self):
        guard = [] if self.guard == "True" else ["when", printed(self.guard)]
        return " ".join(
            map(str, ["event", _head(self.name, self.members), *guard, self.timing, *self.outcomes])
        )


@dataclass
class Model:
    parameters: dict = field(default_factory=dict)
    states: list = field(default_factory=list)
    lets: list = field(default_factory=list)
    policies: list = field(default_factory=list)
    events: list = field(default_factory=list)
    timetable: dict = field(default_factory=dict)
    """If chance has no say in when the constant clocks run out: for each, the first time and the period."""
    period: float | None = None
    is_discrete: bool = False

    def __str__(self):
        parameters = [f"param {name} = {printed(value)}" for name, value in self.parameters.items()]
        kind = ["time discrete"] * self.is_discrete + [f"period {self.period}"] * bool(self.period)
        return "\n".join(
            map(str, [*kind, *parameters, *self.states, *self.lets, *self.policies, *self.events])
        )


class Measure:
    """One call, such as Measure("reach", "n == 3", by=2.5). Write `from` as `from_`; events go in a list."""

    def __init__(self, function, *arguments, **options):
        self.function, self.arguments, self.options = function, arguments, options

    def __str__(self):
        options = [f"{name.rstrip('_')} = {_argument(value)}" for name, value in self.options.items()]
        return f"{self.function}({', '.join([*map(_argument, self.arguments), *options])})"


def _argument(value):
    if isinstance(value, list):
        return value[0] if len(value) == 1 else f"[{', '.join(value)}]"
    return printed(value)
