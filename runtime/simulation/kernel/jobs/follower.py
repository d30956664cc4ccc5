"""What the engine knows of jobs: their record, and the moments at which it hands that on."""

from typing import NamedTuple, Protocol

from sojourn.compiler.codegen.step import Step
from sojourn.grammar.base.array_types import Flags, Longs
from sojourn.runtime.simulation.kernel.clocks import Clocks, Timing
from sojourn.runtime.simulation.kernel.jobs.lengths import DurationCode, Lengths
from sojourn.runtime.simulation.kernel.jobs.lists import Lists
from sojourn.runtime.simulation.kernel.jobs.owners import Owners
from sojourn.runtime.simulation.kernel.jobs.queues import Queues
from sojourn.runtime.simulation.kernel.jobs.watches import Watches
from sojourn.runtime.simulation.kernel.lines import Lines


class Jobs(NamedTuple):
    """All that one run knows of its jobs and durations."""

    queues: Queues
    lists: Lists
    owners: Owners
    watches: Watches
    lengths: Lengths
    is_followed: Flags
    """By queue: whether any of its lists is kept in this run."""
    has_clocks: Flags
    """By queue: whether its jobs have clocks, so that the choice of a leaver is part of the model's path."""
    random: Longs
    """A stream for all the choices that are not, so that a measure leaves the path as it is."""
    is_fresh: Flags
    """Whether the lists have yet to be made for the present path."""
    is_probe: bool
    """A probe is short, so it counts the durations that are under way at its end as well."""


class Follower(Protocol):
    """A module of kernels: `following`, or `absent`, which leaves nothing to compile."""

    def follow_firing(
        self, code: DurationCode, step: Step, clocks: Clocks, jobs: Jobs, following: Flags, random: Longs,
        batch: int, event: int,
    ) -> bool:  # fmt: skip
        """Called between the outcome of each firing and the change of state; False if the run must stop."""

    def follow_conditions(
        self, code: DurationCode, step: Step, clocks: Clocks, jobs: Jobs, width: int, batch: int
    ) -> None:
        """Called in a settled state that the clocks do not see, since it lasts only for a moment."""

    def follow_settling(
        self, code: DurationCode, timing: Timing, step: Step, clocks: Clocks, lines: Lines, jobs: Jobs,
        random: Longs, width: int, batch: int,
    ) -> bool:  # fmt: skip
        """Called in each settled state, before its clocks are set; False if the run must stop."""

    def follow_stay_end(self, code: DurationCode, clocks: Clocks, lines: Lines, jobs: Jobs) -> None:
        """Called once the clocks have moved on to the next event."""

    def follow_path_end(self, code: DurationCode, jobs: Jobs, batch: int, horizon: float) -> None:
        """Called at the end of each path or run."""
