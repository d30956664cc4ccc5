"""One solution of a duration at some cut-offs and effort, and the interface of what chooses those."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from sojourn.compiler.ir.distributions import Density
from sojourn.compiler.markov.process import GeneralClock, Process
from sojourn.grammar.base import cost
from sojourn.grammar.base.diagnostics import SojournError, SolveError
from sojourn.runtime.estimate import Estimate
from sojourn.runtime.exact.chain import TruncatedChain
from sojourn.runtime.exact.durations.phase_type import PhaseTypeLaw
from sojourn.runtime.exact.durations.problem import Cut, DurationProblem, Law
from sojourn.runtime.measures.requests import DurationRequest


class Risk(NamedTuple):
    """How much the levels past the cut-offs could change one answer."""

    amount: float = 0.0
    direct: float = 0.0
    """The part of it that lower cut-offs could not show, since it comes from those levels themselves."""
    is_bound: bool = False
    """Whether the amount is proven, so that no other round has to confirm it."""
    note: str = ""


class Exposure(Protocol):
    """What the cut-offs of one round leave out."""

    def risk(self, request: DurationRequest, cut: Cut, typical: float) -> Risk | Estimate:
        """Or the final answer, if that is infinite. A refusal is raised.

        `typical` is the duration's root mean power of the request's order.
        """


@dataclass
class Round:
    """The law on one finite process. Each request is solved once."""

    problem: DurationProblem
    exposure: Exposure | None
    """None if nothing was cut off."""
    label: str = ""
    """The cut-offs, to be named after the algorithm."""
    answers: dict[DurationRequest, Cut | SojournError] = field(default_factory=dict)
    shows_every_form: bool | None = None
    """The answer of the `Course`, once it has been asked."""
    seconds: float = 0.0
    """The nominal cost of its dearest call of the law."""
    _law: Law | None = None

    @property
    def has_clocks(self) -> bool:
        """Whether the answers depend on the effort."""
        process = self.problem.process
        return bool(process and process.clocks) or any(c.speed.any() for c in self.problem.followed.clocks)

    @property
    def has_long_times(self) -> bool:
        """Whether the duration can wait for a clock with a heavy tail."""
        return any(clock.law.is_heavy_tailed for clock in self.problem.followed.clocks)

    def solve(self, requests: list[DurationRequest]) -> None:
        """Fill in `answers`."""
        missing = [request for request in dict.fromkeys(requests) if request not in self.answers]
        if missing:
            began = cost.spent()
            self._law = self._law or self._new_law(missing[0].duration.duration.in_slots)
            self.answers.update(zip(missing, self._law.estimate(missing), strict=True))
            self.seconds = max(self.seconds, cost.spent() - began)

    def cut(self, request: DurationRequest) -> Cut:
        """The answer to a request that has been solved. Its refusal is raised."""
        answer = self.answers[request]
        if isinstance(answer, SojournError):
            raise answer
        return answer

    def _new_law(self, in_slots: bool) -> Law:
        if in_slots:
            from sojourn.runtime.exact.durations.discrete import DiscreteLaw

            return DiscreteLaw(self.problem)
        if not self.has_clocks:
            return PhaseTypeLaw(self.problem)
        # This loads SciPy, which a plain chain does not need.
        from sojourn.runtime.exact.durations.regenerative.law import RegenerativeLaw

        return RegenerativeLaw(self.problem)


class Course(Protocol):
    """Makes the rounds for one duration."""

    def next_round(self, shrink: float) -> Round:
        """One with more effort, whose cut-offs are meant to leave out this share of what the last did."""

    def shows_every_form(self) -> bool:
        """Whether a weight that is 0 by graph search in the last two rounds is 0 at any cut-off."""


def label_of(chain: TruncatedChain) -> str:
    """The words that `Round.label` holds."""
    if chain.space.beyond is None:
        return ""
    declared = chain.instance.flat.variables
    return ", cutting off " + ", ".join(f"{declared[v].label} at {cut:,}" for v, cut in chain.cuts.items())


def has_long_times(process: Process) -> bool:
    """Whether a clock's tail is heavier than any exponential one."""
    return any(clock.law.is_heavy_tailed for clock in process.clocks)


def fastest_rate(process: Process) -> float:
    """The greatest rate at which a node is left. No density exceeds it, but under a sharp general time."""
    rates = process.graph.exit_rates()
    for clock in process.clocks:
        rates = rates + clock.speed * firing_rate(clock)
    return float(rates.max())


def firing_rate(clock: GeneralClock) -> float:
    """About how often it fires in a unit of its own time. A mean may be infinite, or 0."""
    law = clock.law
    typical = law.time_at(np.zeros(1))[0] if isinstance(law, Density) and law.mean == math.inf else law.mean
    return float(1 / typical) if typical else 0.0


def stake(request: DurationRequest, fastest: float, length: float) -> float:
    """The most that one duration of about this length adds to an answer."""
    return fastest if request.kind == "density" else float(np.float64(length) ** request.order)


def may_be_infinite(request: DurationRequest) -> SolveError:
    """The refusal of a moment whose part at high levels has no bound."""
    message = (
        f"the moment of order {request.order} of this duration may be infinite, for high levels last too long"
    )
    return SolveError.at(request.duration.duration.span, message, "bound the range, or ask for a quantile")
