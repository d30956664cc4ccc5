"""The `Follower` that keeps the jobs in step with the state."""

from sojourn.compiler.codegen.step import Step
from sojourn.grammar.base.array_types import Flags, Longs
from sojourn.runtime.simulation.kernel.clocks import DUE_COPY, Clocks, Timing
from sojourn.runtime.simulation.kernel.jobs.follower import Jobs
from sojourn.runtime.simulation.kernel.jobs.lengths import DurationCode
from sojourn.runtime.simulation.kernel.jobs.owners import adopt_clocks, deal_clocks, shelve_clocks
from sojourn.runtime.simulation.kernel.jobs.queues import (
    IN_A_ROW,
    LONG_BATCH,
    draw_leavers,
    find_changes,
    find_range,
    keep_step,
    stop,
)
from sojourn.runtime.simulation.kernel.jobs.watches import (
    STAY,
    begin_all,
    end_on_conditions,
    end_unfinished,
    move_stays,
    watch_firing,
)
from sojourn.runtime.simulation.kernel.lines import Lines


def follow_firing(
    code: DurationCode, step: Step, clocks: Clocks, jobs: Jobs, following: Flags, random: Longs, batch: int,
    event: int,
) -> bool:  # fmt: skip
    """Move the jobs from `step.state` to `step.next`; False on a fault, or if there is no room.

    A negative event is the start, or a moment at which a policy may switch. `following` is by tally,
    and `random` is the path's own stream.
    """
    queues, watches = jobs.queues, jobs.watches
    if jobs.is_fresh[0] and not _start(code, step, clocks, jobs, following, event):
        return False
    watch_firing(watches, event)
    if not code.has_queues:
        return True
    if not (
        find_changes(code, queues, step.next, event) and _find_places(code, step, clocks, jobs, random, event)
    ):
        return False
    if code.has_owners:
        for owner in range(jobs.owners.size):
            if queues.change[jobs.owners.queue[owner]] != 0.0:
                keep_step(queues, jobs.lists, owner, jobs.owners.queue[owner])
    if code.has_stays:
        for watch in range(watches.size):
            if watches.kind[watch] != STAY or not watches.is_on[watch]:
                continue
            if not move_stays(
                code, watches, queues, jobs.lists, jobs.lengths, jobs.random, clocks.time, batch, watch, event
            ):
                return False
    for queue in range(queues.size):
        queues.length[queue] += queues.change[queue]
    return True


def _start(code: DurationCode, step: Step, clocks: Clocks, jobs: Jobs, following: Flags, event: int) -> bool:
    """Make the lists for the state before a probe's first firing, or for the start with its policies."""
    queues = jobs.queues
    jobs.is_fresh[0] = False
    for which in range(jobs.watches.first_list[jobs.watches.size]):
        jobs.lists.size[which] = 0
    if code.has_queues:
        state = step.next
        if event >= 0:
            state = step.state
        for queue in range(queues.size):
            queues.length[queue] = 0.0
        if not find_changes(code, queues, state, -1):
            return False
        for queue in range(queues.size):
            queues.length[queue] = queues.change[queue]
    if code.has_owners:
        adopt_clocks(code, step, clocks, jobs.owners, queues, jobs.lists, event)
    return not code.has_watches or begin_all(jobs.watches, queues, jobs.lists, following)


def _find_places(
    code: DurationCode, step: Step, clocks: Clocks, jobs: Jobs, random: Longs, event: int
) -> bool:
    """Settle which jobs leave each queue, and where others join."""
    queues = jobs.queues
    used = 0
    for queue in range(queues.size):
        if queues.change[queue] == 0.0 or not jobs.is_followed[queue]:
            continue
        if not find_range(code, queues, step, queue, event):
            return False
        queues.first[queue] = queues.ends[0]
        queues.listed[queue] = IN_A_ROW
        if queues.change[queue] < 0.0:
            stream = jobs.random
            if jobs.has_clocks[queue]:
                stream = random
            due = clocks.due[DUE_COPY] if event >= 0 and jobs.owners.queue_of[event] == queue else -1
            used = draw_leavers(queues, stream, queue, used, due)
            if used < 0:
                return stop(queues, LONG_BATCH, queue, event)
    return True


def follow_conditions(
    code: DurationCode, step: Step, clocks: Clocks, jobs: Jobs, width: int, batch: int
) -> None:
    """Begin and end the durations as their conditions say, in a settled state."""
    queues, lists, watches = jobs.queues, jobs.lists, jobs.watches
    if code.has_watches:
        for watch in range(watches.size):
            if watches.is_on[watch]:
                end_on_conditions(
                    code, watches, lists, jobs.lengths, queues.constants, step.state, width, clocks.time,
                    batch, watch,
                )  # fmt: skip
            watches.step_begins[watch] = False
            watches.step_ends[watch] = False


def follow_settling(
    code: DurationCode, timing: Timing, step: Step, clocks: Clocks, lines: Lines, jobs: Jobs, random: Longs,
    width: int, batch: int,
) -> bool:  # fmt: skip
    """At the end of a step, read the durations' conditions and run the jobs' clocks; False as above."""
    follow_conditions(code, step, clocks, jobs, width, batch)
    if code.has_owners:
        return deal_clocks(code, timing, step, clocks, lines, jobs.owners, jobs.queues, jobs.lists, random)
    return True


def follow_stay_end(code: DurationCode, clocks: Clocks, lines: Lines, jobs: Jobs) -> None:
    """Put the clocks back with their jobs, before a firing moves those."""
    if code.has_owners:
        shelve_clocks(clocks, lines, jobs.owners, jobs.lists)


def follow_path_end(code: DurationCode, jobs: Jobs, batch: int, horizon: float) -> None:
    """Count the durations that a path or a probe leaves unfinished. The next path makes its lists anew."""
    jobs.is_fresh[0] = True
    if code.has_watches and (jobs.is_probe or not code.is_long_run):
        end_unfinished(code, jobs.watches, jobs.lists, jobs.lengths, jobs.queues.constants, batch, horizon)
