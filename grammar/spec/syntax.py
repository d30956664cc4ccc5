"""The syntax tree of a spec. Every node keeps its place in the source, and is compared by identity.

`Expr` and `Declaration` are closed unions, so mypy finds a `match` that lacks one of their classes.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Literal

from sojourn.grammar.base.source import Source
from sojourn.grammar.spec.nodes import Node as Node

RELATIONS = frozenset({"==", "!=", "<", "<=", ">", ">="})
"""The operators of a `Chain` that compares."""


@dataclass(frozen=True, eq=False, repr=False)
class Constant(Node):
    """A number, `inf`, `true` or `false`."""

    value: float | bool


@dataclass(frozen=True, eq=False, repr=False)
class Name(Node):
    """A use of a declared name, an index or an argument."""

    name: str


@dataclass(frozen=True, eq=False, repr=False)
class Unary(Node):
    """`-operand` or `not operand`."""

    op: Literal["-", "not"]
    operand: Expr


@dataclass(frozen=True, eq=False, repr=False)
class Chain(Node):
    """Operands joined by operators of one precedence: `a + b - c`, `a <= b < c`, `a and b`, `a ^ b`."""

    ops: tuple[str, ...]
    operands: tuple[Expr, ...]


@dataclass(frozen=True, eq=False, repr=False)
class Undefined(Chain):
    """`0 / 0`, which an imported model has where its own language gives an error, with that error."""

    reason: str


@dataclass(frozen=True, eq=False, repr=False)
class If(Node):
    """`if condition then ... else otherwise`."""

    condition: Expr
    then: Expr
    otherwise: Expr


@dataclass(frozen=True, eq=False, repr=False)
class Setting(Node):
    """`name = value`, as a named argument or after `with`."""

    name: str
    value: Expr


@dataclass(frozen=True, eq=False, repr=False)
class Call(Node):
    """`name(arguments, named)`, of a built-in function or of one that the spec declares."""

    name: str
    arguments: tuple[Expr, ...]
    named: tuple[Setting, ...] = ()


@dataclass(frozen=True, eq=False, repr=False)
class Index(Node):
    """`base[index]`; `x[i, j]` is read as `x[i][j]`."""

    base: Expr
    index: Expr


@dataclass(frozen=True, eq=False, repr=False)
class List(Node):
    """`[a, b, ...]`, which counts from 1."""

    items: tuple[Expr, ...]


@dataclass(frozen=True, eq=False, repr=False)
class Given(Node):
    """The values of a range that a program passed in, rather than wrote."""

    values: tuple[Any, ...]


@dataclass(frozen=True, eq=False, repr=False)
class Binder(Node):
    """`name in low..high`."""

    name: str
    low: Expr
    high: Expr


@dataclass(frozen=True, eq=False, repr=False)
class Fold(Node):
    """`sum(k in 1..K: body)`, and likewise `prod`, `any`, `all`, `min` and `max`."""

    op: str
    binders: tuple[Binder, ...]
    body: Expr


class Foreign(Node):
    """An expression of an imported language. The importer translates it before anything else sees it."""


Expr = Constant | Name | Unary | Chain | If | Call | Index | List | Fold | Given | Foreign


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Described(Node):
    """What all declarations have in common: each may end in a quoted description."""

    description: str = ""


@dataclass(frozen=True, eq=False, repr=False)
class Title(Described):
    """`model "title"`."""

    title: str


@dataclass(frozen=True, eq=False, repr=False)
class Note(Described):
    """A titled paragraph for the report; the description is its text."""

    title: str


@dataclass(frozen=True, eq=False, repr=False)
class Require(Described):
    """`require condition`; the description is the reason to give when it fails."""

    condition: Expr


@dataclass(frozen=True, eq=False, repr=False)
class Method(Described):
    """`method name(settings)`: the default method."""

    name: str
    settings: tuple[Setting, ...] = ()


@dataclass(frozen=True, eq=False, repr=False)
class Period(Described):
    """`period length`, after which `time` starts again from 0."""

    length: Expr


@dataclass(frozen=True, eq=False, repr=False)
class Slots(Described):
    """`time discrete`."""


@dataclass(frozen=True, eq=False, repr=False)
class Named(Described):
    """A declaration that introduces a name. Its span is that of the name; with binders it is a family."""

    name: str
    binders: tuple[Binder, ...]


@dataclass(frozen=True, eq=False, repr=False)
class Param(Named):
    """`param name: type = default`."""

    type: Literal["int", "real", "bool"] | None
    default: Expr | None
    """None when users must give the value."""


@dataclass(frozen=True, eq=False, repr=False)
class Let(Named):
    """`let name = value`, or with arguments a function, `let name(a, b) = value`."""

    arguments: tuple[str, ...]
    value: Expr


@dataclass(frozen=True, eq=False, repr=False)
class State(Named):
    """`state name: low..high = initial`. A named state has `symbols` instead, and a `bool` neither."""

    type: Literal["int", "real", "bool", "name"]
    low: Expr | None
    high: Expr | None
    symbols: tuple[str, ...]
    initial: Expr | None


@dataclass(frozen=True, eq=False, repr=False)
class Threshold(Named):
    """`threshold name: condition`."""

    condition: Expr


@dataclass(frozen=True, eq=False, repr=False)
class Policy(Named):
    """`policy name: on when ..., off when ...`: a condition with memory."""

    on: Expr
    off: Expr


@dataclass(frozen=True, eq=False, repr=False)
class Update(Node):
    """`target op value`, one change that an outcome makes."""

    target: Expr
    """A `Name`, or an `Index` of one."""
    op: Literal["=", "+=", "-="]
    value: Expr


@dataclass(frozen=True, eq=False, repr=False)
class Restart(Node):
    """`restart events`, which draws their clocks afresh."""

    events: Expr
    """A `Name`, or an `Index` of one."""


@dataclass(frozen=True, eq=False, repr=False)
class Outcome(Node):
    """`-> updates`, ending in `chance p` or `otherwise` if the event has several."""

    updates: tuple[Update, ...]
    chance: Expr | None = None
    otherwise: bool = False
    restarts: tuple[Restart, ...] = ()


@dataclass(frozen=True, eq=False, repr=False)
class Rate(Node):
    """`rate r`, or `rate r scv c`."""

    rate: Expr
    scv: Expr | None = None


@dataclass(frozen=True, eq=False, repr=False)
class After(Node):
    """`after time speed v copies k resume`."""

    time: Expr
    speed: Expr | None = None
    copies: Expr | None = None
    resume: bool = False


@dataclass(frozen=True, eq=False, repr=False)
class Chance(Node):
    """`chance p`, of firing in each slot."""

    chance: Expr


Timing = Rate | After | Chance


@dataclass(frozen=True, eq=False, repr=False)
class Event(Named):
    """`event name when guard`, then its timing and its outcomes."""

    guard: Expr | None
    timing: Timing | None
    """None for `instant`."""
    outcomes: tuple[Outcome, ...]


@dataclass(frozen=True, eq=False, repr=False)
class Takes(Node):
    """`events takes first..last`: the places from which these events' leavers are drawn."""

    events: Expr
    first: Expr
    last: Expr


@dataclass(frozen=True, eq=False, repr=False)
class Joins(Node):
    """`events joins at place`: where the jobs that these events bring are put."""

    events: Expr
    place: Expr


@dataclass(frozen=True, eq=False, repr=False)
class Queue(Named):
    """`queue name: count`, then its clauses."""

    count: Expr
    clauses: tuple[Takes | Joins, ...]


@dataclass(frozen=True, eq=False, repr=False)
class Measure(Named):
    """`measure name = value`."""

    value: Expr


@dataclass(frozen=True, eq=False, repr=False)
class Coefficient(Described):
    """`drift x = ...` or `variance x = ...`."""

    which: Literal["drift", "variance"]
    state: Name
    value: Expr


@dataclass(frozen=True, eq=False, repr=False)
class Range(Node):
    """`name in first` for a list, or `name in first..last [step step]`."""

    name: str
    first: Expr
    last: Expr | None
    step: Expr | None


@dataclass(frozen=True, eq=False, repr=False)
class Study(Described):
    """A section of the report. The settings are those after `with`, and hold for it alone."""

    title: str
    settings: tuple[Setting, ...]


@dataclass(frozen=True, eq=False, repr=False)
class Sweep(Study):
    """`table "title" show ... vary ranges`, and likewise `plot`."""

    form: Literal["table", "plot"]
    show: tuple[Expr, ...]
    ranges: tuple[Range, ...]


@dataclass(frozen=True, eq=False, repr=False)
class Optimum(Study):
    """`optimum "title" minimize objective vary ranges subject to constraints`."""

    maximize: bool
    objective: Expr
    ranges: tuple[Range, ...]
    constraints: tuple[Expr, ...]


@dataclass(frozen=True, eq=False, repr=False)
class Published(Study):
    """`published "title" from "file"`: printed values to compare with."""

    file: str


@dataclass(frozen=True, eq=False, repr=False)
class Distribution(Study):
    """`distribution "title" of subject at = t`: the law of an expression of the state, or of a duration."""

    subject: Expr
    at: Expr | None


Definition = Param | Let | State | Threshold | Policy
"""The declarations of values, which share one name space. Events, queues and measures each have their own."""
Declaration = (
    Definition | Event | Queue | Measure | Title | Note | Require | Method | Period | Slots | Coefficient
    | Sweep | Optimum | Published | Distribution
)  # fmt: skip


@dataclass(frozen=True, eq=False)
class Spec:
    """A whole file, with its declarations in the order written."""

    source: Source
    declarations: tuple[Declaration, ...]
    language: Literal["sojourn", "prism"] = "sojourn"
