"""The interface between measures and the methods that compute them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple, Protocol

from sojourn.compiler.ir.durations import Duration
from sojourn.compiler.ir.evaluation import Evaluator, number_text
from sojourn.compiler.ir.measures import OfDuration, Query
from sojourn.compiler.ir.model import Variable
from sojourn.compiler.ir.terms import Term, constants_in
from sojourn.grammar.base.diagnostics import SojournError, SolveError, SpecError
from sojourn.grammar.base.refusals import Unstable
from sojourn.runtime.estimate import Estimate


@dataclass(frozen=True)
class BoundTerm:
    """A term over the state with its parameters' values.

    Points of a sweep that agree on those share the work.
    """

    term: Term
    key: tuple[float, ...]
    constants: Evaluator = field(compare=False)


@dataclass(frozen=True)
class BoundDuration:
    """A duration with the values of the parameters in its condition. Equal ones share their solution."""

    duration: Duration
    key: tuple[float, ...]
    constants: Evaluator = field(compare=False)

    @property
    def condition(self) -> BoundTerm | None:
        """That of the duration."""
        term = self.duration.condition
        return BoundTerm(term, self.key, self.constants) if term else None


class BoundLength(NamedTuple):
    """`OfDuration` with numbers for its parameters."""

    duration: BoundDuration
    x: BoundTerm
    given: BoundTerm | None


class BoundQuery(NamedTuple):
    """A measure function with numbers for its parameters. The fields are those of `Query`."""

    query: Query
    x: BoundTerm | None
    target: BoundTerm | None
    avoid: BoundTerm | None
    time: Any
    """A float, or None for no end; complex while a slope is taken by the time."""
    start: float
    level: float
    others: tuple[BoundTerm, ...] = ()
    given: BoundTerm | None = None
    of_duration: BoundLength | None = None

    @property
    def operand(self) -> Term:
        """The term of `x`, for a function that has one."""
        assert self.x
        return self.x.term

    @property
    def length(self) -> BoundLength:
        """`of_duration`, for a function that has one."""
        assert self.of_duration
        return self.of_duration

    def reward(self, term: Term) -> BoundTerm:
        """Bind a term that is built from the query's own terms and from literals."""
        assert self.x
        return self.x if term is self.x.term else BoundTerm(term, self.x.key, self.x.constants)


def bind(query: Query, constants: Evaluator) -> BoundQuery:
    """Put in the parameters' values, and refuse times and levels that make no sense."""
    key = tuple([constants.or_nan(term) for term in query.constants])
    x, target, avoid = [
        BoundTerm(term, key, constants) if term else None for term in (query.x, query.target, query.avoid)
    ]
    others = tuple([BoundTerm(term, key, constants) for term in query.others])
    time, start, level = [
        constants(term) if term else None for term in (query.time, query.start, query.level)
    ]
    _check_times(query, time, start)
    if level is not None and not 0 < level <= 1:
        raise SpecError.at(
            query.span, f"a quantile's probability must be above 0 and at most 1, not {number_text(level)}"
        )
    if time == math.inf:
        time = None
    given = BoundTerm(query.given, key, constants) if query.given else None
    length = _bound_length(query.of_duration, key, constants) if query.of_duration else None
    return BoundQuery(query, x, target, avoid, time, start or 0.0, level or 0.0, others, given, length)


def _bound_length(of: OfDuration, key: tuple[float, ...], constants: Evaluator) -> BoundLength:
    """The terms over the length get a key of their own, so that the points of a tail share one duration."""
    own_key = tuple(map(constants.or_nan, constants_in(filter(None, [of.x, of.given]))))
    given = BoundTerm(of.given, own_key, constants) if of.given else None
    return BoundLength(BoundDuration(of.duration, key, constants), BoundTerm(of.x, own_key, constants), given)


def _check_times(query: Query, time: float | None, start: float | None) -> None:
    for moment in (time, start):
        if moment is not None and moment < 0:
            raise SpecError.at(query.span, f"a time cannot be negative, and here it is {number_text(moment)}")
    if start == math.inf or (start and time is not None and start > time):
        raise SpecError.at(query.span, "`from` must be a finite time, no later than `by`")
    if time == math.inf and query.function.looks_at == "sum" and query.target is None:
        raise SpecError.at(query.span, f"`{query.kind}` needs a finite time")


RequestKind = Literal["steady", "at", "total", "reach", "survive", "values"]


class Request(NamedTuple):
    """Something linear in the state's distribution.

    The reward is `x` per unit time or, with `events`, `x` for each of their firings; it is 1 if `x` is None.

    - steady: the reward's long-run rate
    - at: its rate at `time`
    - total: its sum up to `time` or until `target`
    - reach: the chance of meeting `target` between `start` and `time`, before `avoid`
    - survive: 1 less that chance, computed without cancellation
    - values: the values that `x` takes
    """

    kind: RequestKind
    x: BoundTerm | None = None
    events: tuple[int, ...] | None = None
    target: BoundTerm | None = None
    avoid: BoundTerm | None = None
    time: Any = None
    """A float or None; complex while a slope is taken by the time."""
    start: float = 0.0
    compared_with: float = 0.0
    """An answer far below this needs no digits of its own, so it pushes no cut-off out.

    For `values`: those up to this one are wanted, of the endless many that there may be.
    """
    in_slots: bool = False
    """Whether `time` and `start` count the steps of the process, rather than exponential times."""

    def bounds(self) -> list[BoundTerm]:
        """Its terms over the state."""
        return [bound for bound in (self.x, self.target, self.avoid) if bound]


class QuantileRequest(NamedTuple):
    """Where the distribution of `x` crosses `level`: at `time`, seen by `events`, or in the long run.

    Only a method that samples is asked this, since it has the whole empirical distribution at hand.
    """

    x: BoundTerm
    events: tuple[int, ...] | None
    time: float | None
    level: float
    given: BoundTerm | None = None


DurationRequestKind = Literal["moment", "below", "atom", "above", "density", "atoms"]


class DurationRequest(NamedTuple):
    """Something linear in the law of a duration T. Only a numerical method is asked this.

    Write W[f] for the long-run rate at which stays or spells that are kept begin, each weighed by f(T). For a
    passage, W[f] is E[f(T); it is kept]; one that never ends has T = inf, and is kept unless `ended_by` is
    given. With t for `time` and k for `order`:

    - moment: W[T^k], so that the order 0 gives the weight by which the others are divided
    - below: W[T < t]
    - atom: W[T = t], which is 0 with no error where no atom can lie
    - above: W[(T - t)^k; T > t]
    - density: the derivative of W[T <= t] from the right
    - atoms: in `Estimate.values`, rising, the times up to t at which an atom may lie; with the order 1, some
      of those at which the density may jump or bend

    t is finite and not negative. It counts as a multiple of a constant time if it is one up to round-off.
    """

    kind: DurationRequestKind
    duration: BoundDuration
    time: float = 0.0
    order: int = 0
    compared_with: float = 0.0
    """An answer far below this needs no digits of its own."""


class LengthRequest(NamedTuple):
    """W[x^power; given], for terms over a duration's length. W is as in `DurationRequest`.

    Only a method that samples is asked this and the next two, since it can count any function of the length.
    """

    duration: BoundDuration
    x: BoundTerm | None = None
    """None stands for 1."""
    given: BoundTerm | None = None
    time: float | None = None
    """For a passage: a time beyond which all its lengths count alike, if there is one."""
    power: int = 1
    between: tuple[float, float] | None = None
    """If set, it stands in place of the terms: the lengths strictly between these two count 1 each."""


class LengthQuantileRequest(NamedTuple):
    """Where the distribution of the values that `of` would add up crosses `level`."""

    of: LengthRequest
    level: float


class DensityRequest(NamedTuple):
    """The derivative of W[T <= at] from the right."""

    duration: BoundDuration
    at: float
    window: float = 0.0
    """The widest stretch after `at` that is looked at. The simulator chooses it from the model's times."""
    step: float = 0.0
    """Likewise: a time within which the density cannot change much, but at a corner."""


LinearRequest = Request | LengthRequest
"""What a sample answers with a mean."""
SampledRequest = LinearRequest | QuantileRequest | LengthQuantileRequest | DensityRequest
"""What the simulator answers."""
AnyRequest = SampledRequest | DurationRequest


class Estimator(Protocol):
    """A numerical method, as the definitions of the measure functions see it."""

    def estimate(self, requests: Sequence[Request | DurationRequest]) -> list[Estimate | SojournError]:
        """One answer for each request. A fault of the whole model is raised."""


class NeverSeen(SolveError):
    """A value is conditional on something that a sample did not hold. A larger sample may hold it."""


def unstable(variable: Variable, behaviour: str) -> Unstable:
    """The refusal of a long run, for a model that is shown to have none."""
    message = f"the model is unstable, so it has no long run: at high levels `{variable.label}` {behaviour}"
    return Unstable.at(variable.span, message, "lower the load, bound the range, or use `at = t`")


def significant(value: Any) -> float:
    """The part of an estimate's value that is being asked for."""
    return float(value.imag if isinstance(value, complex) else value)
