"""One independent run of the kernel. A job holds only text and arrays, so any worker can take it."""

import math
import threading
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from sojourn.compiler.codegen.events import Tables
from sojourn.compiler.codegen.expressions import module_of
from sojourn.compiler.codegen.step import Step
from sojourn.compiler.jit.kernels import kernel
from sojourn.grammar.base.array_types import Floats, Longs
from sojourn.grammar.base.refusals import TooLarge
from sojourn.runtime.simulation.census import Findings, Witness
from sojourn.runtime.simulation.durations.roster import Layout, Roster, Timed, no_jobs
from sojourn.runtime.simulation.kernel import engine, survey
from sojourn.runtime.simulation.kernel.clocks import NOW, Clocks, Timing
from sojourn.runtime.simulation.kernel.engine import ABSORBED, BATCHES, EVENTS, Run
from sojourn.runtime.simulation.kernel.jobs import absent, following
from sojourn.runtime.simulation.kernel.jobs.follower import Follower
from sojourn.runtime.simulation.kernel.lines import Lines
from sojourn.runtime.simulation.kernel.sampling import stream
from sojourn.runtime.simulation.kernel.survey import Survey
from sojourn.runtime.simulation.kernel.tallies import BINS, Sums, Tallies, end_never

if TYPE_CHECKING:
    from sojourn.runtime.simulation.courses import Timetable

SURVEYED_RUNS = 32
"""Later runs of a round hand back no survey, which keeps the memory flat."""
ENDLESS_HORIZON = 1e300
"""For a run that is to be ended by its number of events."""
_CHUNK_WORK = 20_000_000
"""Operations in one call of the kernel: a few hundredths of a second, so that an interrupt is prompt."""
_FIRST_ROOM, _ROOM_GROWTH, _MOST_COPIES = 8, 8, 2**18
"""Copies of each clock that a run has room for. Every step looks at all that are running."""
_WITNESS_ROOM = 2**17
"""Numbers kept for the witnesses of one run."""
_JOBS_STREAM = 2**20
"""Added to a run's key for the stream of `Jobs.random`. Those of its delays have lower numbers."""
_WIDEST_OFFSET = 0.25
"""As a share of the horizon."""


@dataclass(frozen=True)
class Job:
    """What all the runs of an experiment have in common."""

    code: str
    """The source of the model's generated module."""
    observer: str
    """The source of the module that evaluates the tallies' terms."""
    observed: int
    tables: Tables
    first_size: Longs
    """By draw: see `survey.first_sizes`."""
    timing: Timing
    clock_events: Longs
    first_restart: Longs
    restarts: Longs
    """These two are as in `Clocks`."""
    tallies: Tallies
    step: Step
    hopeless: dict[int, frozenset[bytes]]
    """By tally: the states in which it is decided without its target."""
    endless: dict[int, frozenset[bytes]]
    """By tally: those of the hopeless states from which it goes on earning for ever."""
    layout: Layout | None
    """If any queue is followed or duration timed. The tallies of lengths come after those of `tallies`."""
    keeps_phase: bool
    """Whether a clock is so regular, or a period so binding, that all runs may stay in step."""
    seed: int
    timetable: "Timetable | None"
    """If anything reads `time`."""
    delayed: tuple[frozenset[int], ...] = ()
    """Independent parts of the model, as sets of events, each of which starts after a random delay."""


class Start(NamedTuple):
    """Where a probe begins, and what it does first. A negative event, outcome or draw is not forced."""

    witness: Witness
    event: int = -1
    outcome: int = -1
    draw: int = -1
    is_tallied: bool = True


class Outcome(NamedTuple):
    """How one run ended, and what it counted."""

    status: int
    events: int
    time: float
    absorbed: bool
    is_random: bool
    """Whether any random number was drawn."""
    sums: Floats
    """By batch and tally."""
    faulty: Floats
    histograms: dict[int, Floats]
    """By tally: the values seen and their weights."""
    step: Step
    findings: Findings | None
    timed: Timed | None = None
    imprecision: float = 0.0
    """The relative error of the moments that it found, and of its integrals over `time`."""


def run_job(
    job: Job,
    key: tuple[int, ...],
    horizon: float,
    paths: int,
    most_events: int,
    stop: threading.Event | None = None,
    start: Start | None = None,
) -> Outcome:
    """One long run or, if the horizon is 0, so many paths. The key ends in the run's number."""
    room = _FIRST_ROOM
    roster = Roster(job.layout, bool(start), not start or start.is_tallied) if job.layout else None
    # The same stream gives the same path, so starting again with more room changes nothing.
    while True:
        outcome = _run(job, key, horizon, paths, most_events, room, roster, stop, start)
        if roster and roster.lacks_room:
            if roster.grow() or (not start and roster.give_up_stays()):
                continue
            # A probe that cannot time its stays has not shown its effect.
            return outcome._replace(status=engine.PAUSED if start and start.is_tallied else engine.FAULT)
        if outcome.status != engine.NEEDS_ROOM:
            return outcome
        room *= _ROOM_GROWTH
        if room > _MOST_COPIES:
            raise TooLarge.at(None, f"a clock is past the limit on simulated copies, {_MOST_COPIES:,}")


def _run(
    job: Job,
    key: tuple[int, ...],
    horizon: float,
    paths: int,
    most_events: int,
    room: int,
    roster: Roster | None,
    stop: threading.Event | None,
    start: Start | None,
) -> Outcome:
    code, observer = module_of(job.code), module_of(job.observer)
    tallies = job.tallies
    step = Step._make(array.copy() for array in job.step)
    random, aside = stream(job.seed, *key).reshape(2, -1)
    offset = _offset(aside, horizon) if job.keeps_phase and not start else 0.0
    delays = _delays(job, key, horizon) if job.delayed and not start else None
    if delays is not None:
        offset += _WIDEST_OFFSET * horizon
    run = Run(random.copy(), np.zeros(6, np.int64), offset, np.full(4, -1.0))
    clocks = _new_clocks(job, room)
    lines = _new_lines(job, room)
    sums = _new_sums(job)
    surveyed = _new_survey(job, aside, offset, horizon, keeps_first=bool(start) or key[-1] % 2 == 0)
    jobs = roster.start(stream(job.seed, *key, _JOBS_STREAM)) if roster else no_jobs()
    if start:
        _begin_at(job, start, step, run, clocks, sums, horizon)
        observer.observe(step.state.data, tallies.constants.data, sums.observed.data)
    follower: Follower = following if roster else absent
    if job.timetable:
        advance, course = job.timetable.advance(code, observer, follower, code.events, clocks.size)
    else:
        advance, course = kernel(engine.advance, np.inf, code, observer, follower), None
    chunk = 1 + _CHUNK_WORK // (
        10 + code.events + code.width + tallies.size + room + (roster.work if roster else 0)
    )
    status = engine.PAUSED
    while (
        status in (engine.PAUSED, engine.LONG_PATH)
        and run.status[EVENTS] < most_events
        and not (stop and stop.is_set())
        and not (roster and roster.is_too_slow(int(run.status[EVENTS])))
    ):
        until = min(most_events, int(run.status[EVENTS]) + chunk) if delays is None else 1
        status = advance(
            code, observer, follower, job.tables, job.timing, tallies, step, run, clocks, lines, sums,
            surveyed, jobs, horizon, paths, until, bool(job.hopeless),
        )  # fmt: skip
        if delays is not None:
            # The first step has only started the clocks.
            clocks.remaining[:] += np.repeat((delays * step.rate)[job.clock_events], room)
            delays = None
        if status == engine.LONG_PATH:
            _close_hopeless(job, step, sums)
    outcome = Outcome(
        status, int(run.status[EVENTS]), float(clocks.time[NOW]), bool(run.status[ABSORBED]),
        bool((run.random != random).any()), sums.sums.reshape(BATCHES, tallies.size),
        sums.faulty.reshape(tallies.size, sums.row + 1), _histograms(tallies, sums), step,
        _findings(surveyed, clocks, lines, sums) if key[-1] < SURVEYED_RUNS else None,
    )  # fmt: skip
    if course:
        outcome = outcome._replace(imprecision=course.imprecision())
    return _with_durations(outcome, roster, offset, horizon) if roster else outcome


def _with_durations(outcome: Outcome, roster: Roster, offset: float, horizon: float) -> Outcome:
    """Add the tallies of lengths. What an absorbed run leaves unfinished never ends, and has a rate of 0."""
    first = outcome.sums.shape[1]
    end = offset + horizon if horizon and not outcome.absorbed else 0.0
    return outcome._replace(
        sums=np.hstack([outcome.sums, roster.sums()]),
        histograms=outcome.histograms | {first + tally: each for tally, each in roster.histograms().items()},
        timed=roster.timed(end, horizon),
    )


def _histograms(tallies: Tallies, sums: Sums) -> dict[int, Floats]:
    histograms = {}
    for tally in np.flatnonzero(tallies.histogram >= 0).tolist():
        bins = slice(tallies.histogram[tally], tallies.histogram[tally] + BINS)
        table = np.array([sums.bin_values[bins], sums.bin_weights[bins]])
        histograms[tally] = table[:, table[1] > 0]
    return histograms


def _offset(random: Longs, horizon: float) -> float:
    """A random delay before the batches, so that the runs cut a cycle at independent phases.

    Otherwise all runs would share one edge effect, and their spread would not show it. The delay is
    triangular, so the phase is uniform to within (period / width)^2.
    """
    first, second = (random[:2] >> 11) / 2.0**53 + 0.5
    return float(_WIDEST_OFFSET * horizon * (first + second) / 2)


def _delays(job: Job, key: tuple[int, ...], horizon: float) -> Floats:
    """By event: the delay of its part."""
    delays = np.zeros(len(job.step.rate))
    for number, part in enumerate(job.delayed):
        delays[list(part)] = _offset(stream(job.seed, *key, number), horizon)
    return delays


def _new_lines(job: Job, room: int) -> Lines:
    copies, events = len(job.clock_events) * room, len(job.step.rate)
    return Lines(
        np.zeros(copies, np.int64), np.zeros(events, np.int64), np.zeros(1, np.int64), np.zeros(events)
    )


def _new_clocks(job: Job, room: int) -> Clocks:
    size = len(job.clock_events)
    return Clocks(
        np.zeros(4), size, job.clock_events, room, np.zeros(size, np.int64), np.zeros(size, np.int64),
        np.zeros(size * room), np.zeros(size * room), np.zeros(2, np.int64), np.zeros(len(job.step.rate)),
        job.first_restart, job.restarts, np.zeros(size, bool),
    )  # fmt: skip


def _new_sums(job: Job) -> Sums:
    size, width, row = job.tallies.size, len(job.timing.initial), len(job.step.state)
    bins = BINS * np.count_nonzero(job.tallies.histogram >= 0)
    return Sums(
        np.zeros(job.observed), np.zeros(BATCHES * size), np.ones(size, bool), row,
        np.zeros(size * (row + 1)), np.zeros(bins), np.zeros(bins),
        np.array([math.inf] * width + [-math.inf] * width),
    )  # fmt: skip


def _new_survey(job: Job, random: Longs, offset: float, horizon: float, keeps_first: bool) -> Survey:
    events, width = len(job.step.rate), len(job.timing.initial)
    cells = survey.BANDS * (events + len(job.step.chance) + int(job.first_size[-1]))
    row_length = 2 + len(job.step.state) + len(job.clock_events) + job.tallies.size
    rows = min(cells, _WITNESS_ROOM // row_length)
    # The survey's two halves share the last three quarters of a long run.
    times = [offset + share * horizon for share in (1 / 4, 5 / 8, 1)] if horizon else [0.0, math.inf, 0.0]
    levels = np.zeros((width + job.observed, survey.LEVEL_FIELDS))
    levels[:, survey.LOWEST], levels[:, survey.HIGHEST] = math.inf, -math.inf
    return Survey(
        random, np.array([0, 0, 1, 0]), np.array(times), keeps_first, np.zeros(events, np.int64),
        job.first_size, np.zeros(cells * survey.CELL_FIELDS), np.zeros(cells, np.int64), rows,
        len(job.step.state), np.zeros(rows * row_length), job.tallies.size, np.ones(job.tallies.size, bool),
        job.observed, levels.ravel(),
    )  # fmt: skip


def _begin_at(
    job: Job, start: Start, step: Step, run: Run, clocks: Clocks, sums: Sums, horizon: float
) -> None:
    """A path goes on from the witness's time, and a long run counts its time from there."""
    witness = start.witness
    run.status[engine.STAGE] = engine.AT_WITNESS
    run.forced[:] = start.event, start.outcome, start.draw, witness.size
    step.state[:] = witness.state
    if not horizon:
        width = len(job.timing.initial)
        clocks.time[NOW] = job.timetable.time_of(witness, width) if job.timetable else witness.time
    sums.open[:] = witness.following > 0
    clocks.held[:] = witness.remaining >= 0
    clocks.remaining[:: clocks.room] = witness.remaining


def _close_hopeless(job: Job, step: Step, sums: Sums) -> None:
    """End the tallies whose targets cannot be reached from the present state."""
    # Adding 0 turns -0.0 into 0.0, whose bytes differ.
    state = (step.state[: len(job.timing.initial)] + 0.0).tobytes()
    for tally, states in job.hopeless.items():
        if sums.open[tally] and state in states:
            sums.open[tally] = False
            if state in job.endless.get(tally, ()):
                with np.errstate(invalid="ignore"):
                    end_never(job.tallies, sums, tally)


def _findings(surveyed: Survey, clocks: Clocks, lines: Lines, sums: Sums) -> Findings:
    held = np.flatnonzero(np.arange(clocks.room) < clocks.held[:, np.newaxis])
    table = surveyed.cells.reshape(-1, survey.CELL_FIELDS)
    cells = table[:, survey.VISITS].nonzero()[0]
    witnesses = surveyed.witnesses.reshape(-1, 2 + sums.row + clocks.size + surveyed.tallies)
    return Findings(
        surveyed.fired, clocks.started, cells, table[cells, : survey.VISITS + 1], surveyed.row[cells] - 1,
        witnesses[: surveyed.plan[survey.WITNESSES]].copy(), surveyed.levels.reshape(-1, survey.LEVEL_FIELDS),
        sums.found_at, lines.last_fired, np.array([clocks.event[held // clocks.room], lines.of_copy[held]]).T,
    )  # fmt: skip
