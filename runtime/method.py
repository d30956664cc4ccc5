"""The one interface of all methods: each declines with a reason or offers with a cost, and then answers."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, Protocol

from sojourn.compiler.ir.evaluation import Evaluator
from sojourn.compiler.ir.instance import Instance
from sojourn.compiler.ir.measures import Query
from sojourn.compiler.ir.model import Flat
from sojourn.compiler.ir.terms import Term
from sojourn.compiler.markov.exploration import StateSpace
from sojourn.grammar.base.diagnostics import SojournError, SolveError
from sojourn.runtime.estimate import Estimate
from sojourn.runtime.measures.combine import Answer
from sojourn.runtime.measures.requests import BoundQuery
from sojourn.runtime.options import MethodKind, Options

Answers = dict[Query, Estimate | SojournError]


class Decline(NamedTuple):
    """Why a method cannot answer. If no other method can, this is the refusal that the user gets."""

    refusal: SolveError


class Offer(NamedTuple):
    """What a method expects an answer to cost, in the nominal seconds of `grammar.base.cost`."""

    seconds: float
    basis: str
    """What the cost was judged from, such as "the ranges allow 400 states"."""
    patience: float = math.inf
    """How much the method is worth spending before a less accurate answer is better than the wait."""


@dataclass
class PointMeasures:
    """The measures that are wanted at one set of parameter values."""

    constants: Evaluator
    measures: dict[str, Term]
    queries: dict[Query, BoundQuery] = field(default_factory=dict)
    """Those to be answered. A key is the call in `measures`; its value is over the model that is solved."""
    answers: dict[Query, Answer] = field(default_factory=dict)
    """Those known so far."""
    aside: frozenset[str] = frozenset()
    """Measures that are read off what the others need, so that no simulation runs longer for them."""


@dataclass(frozen=True)
class Task:
    """Queries on one process, from one or more points that share it."""

    instance: Instance
    points: list[PointMeasures]
    options: Options
    earlier: StateSpace | None = None
    """The states of a like process, whose analyses may be reused."""

    @property
    def queries(self) -> list[BoundQuery]:
        """Those of all the points, each once."""
        return list({query: None for point in self.points for query in point.queries.values()})

    def by_point(self, answers: Mapping[BoundQuery, Estimate | SojournError]) -> list[Answers]:
        """Hands each answer to the points that asked for it."""
        return [
            {call: answers[query] for call, query in point.queries.items() if query in answers}
            for point in self.points
        ]


class Solution(NamedTuple):
    """What a method made of a task."""

    answers: list[Answers]
    """For each of the task's points."""
    states: int | None = None
    space: StateSpace | None = None


class Method(Protocol):
    """A way to answer queries. `planner/methods.py` lists them."""

    @property
    def name(self) -> str:
        """What `--explain` calls it."""

    @property
    def kind(self) -> MethodKind:
        """The `--method` that selects it, and the word that its results carry."""

    def assess(self, instance: Instance, query: Query, options: Options) -> Decline | Offer | None:
        """Judge from the model's text and parameters alone. This must cost next to nothing.

        None if the query is of a kind that is another method's subject, so that there is nothing to explain.
        """

    def solve(self, task: Task) -> Solution:
        """Answer queries that were offered for.

        What the method turns out not to cover is a `NotCovered`, and what is past a limit a `TooLarge`,
        whether raised or given as an answer; the planner then tries another. Any other refusal is final.
        """


TimeKind = Literal["homogeneous", "varying", "discrete"]


def time_kind(flat: Flat, query: Query | None = None) -> TimeKind:
    """How time passes for this query. Each kind has exact methods of its own."""
    if flat.is_discrete:
        return "discrete"
    return "varying" if flat.reads_time or (query and query.reads_time) else "homogeneous"


def real_state_decline(instance: Instance, lacking: str) -> Decline | None:
    """For a method that needs whole-number states. `lacking` is what a real variable leaves it without."""
    for variable in instance.flat.variables:
        if variable.kind == "real":
            message = f"`{variable.label}` is real, so there are no {lacking}"
            return Decline(SolveError.at(variable.span, message, "use --method diffusion"))
    return None
