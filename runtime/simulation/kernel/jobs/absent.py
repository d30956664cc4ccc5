"""The `Follower` of a model in which no duration is timed and no clock belongs to a job."""

from sojourn.compiler.codegen.step import Step
from sojourn.grammar.base.array_types import Flags, Longs
from sojourn.runtime.simulation.kernel.clocks import Clocks, Timing
from sojourn.runtime.simulation.kernel.jobs.follower import Jobs
from sojourn.runtime.simulation.kernel.jobs.lengths import DurationCode
from sojourn.runtime.simulation.kernel.lines import Lines


def follow_firing(
    code: DurationCode, step: Step, clocks: Clocks, jobs: Jobs, following: Flags, random: Longs,
    batch: int, event: int,
) -> bool:  # fmt: skip
    """No job moves."""
    return True


def follow_conditions(
    code: DurationCode, step: Step, clocks: Clocks, jobs: Jobs, width: int, batch: int
) -> None:
    """No duration has a condition."""


def follow_settling(
    code: DurationCode, timing: Timing, step: Step, clocks: Clocks, lines: Lines, jobs: Jobs,
    random: Longs, width: int, batch: int,
) -> bool:  # fmt: skip
    """No duration ends."""
    return True


def follow_stay_end(code: DurationCode, clocks: Clocks, lines: Lines, jobs: Jobs) -> None:
    """No clock belongs to a job."""


def follow_path_end(code: DurationCode, jobs: Jobs, batch: int, horizon: float) -> None:
    """Nothing is left unfinished."""
