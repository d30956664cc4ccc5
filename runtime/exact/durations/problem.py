"""What the solvers of a duration on one finite process are given, and what they give back."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

from sojourn.compiler.markov.following.followed import Followed
from sojourn.compiler.markov.process import Process
from sojourn.grammar.base.diagnostics import SojournError
from sojourn.runtime.estimate import Estimate
from sojourn.runtime.exact.regenerative.effort import Effort
from sojourn.runtime.measures.requests import DurationRequest


@dataclass(frozen=True)
class DurationProblem:
    """One duration on a finite process, and how hard to work on it."""

    process: Process | None
    """That in whose long run the durations begin; no step of it passes a cut-off. None for a passage."""
    followed: Followed
    keeps_endless: bool
    """Whether a duration that never ends counts, as infinite. Only a passage without `ended_by` does."""
    tolerance: float
    effort: Effort
    held: Effort | None = None
    """If long lives climb past the cut-offs: a lesser effort, at which those hold what stands in for them."""


class Cut(NamedTuple):
    """An answer in which a duration that passes a cut-off is not kept, and the weight of those."""

    estimate: Estimate
    lost: float = 0.0
    """At least W[it enters `Followed.lost`]: by the request's time if that decides the answer, else ever."""


class Law(Protocol):
    """The law of a duration on one finite process. It keeps what it has worked out, for later requests."""

    def estimate(self, requests: list[DurationRequest]) -> list[Cut | SojournError]:
        """One answer for each request. Many times should cost little more than the latest."""
