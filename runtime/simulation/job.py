"""One independent run of the kernel. A job holds only text and arrays, so any worker can take it."""

import threading
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sojourn.compiler.emit import module_of
from sojourn.compiler.native.kernels import kernel
from sojourn.compiler.native.types import Floats
from sojourn.compiler.program import Tables
from sojourn.compiler.resources import TooLarge
from sojourn.compiler.stepping import Step
from sojourn.runtime.simulation import engine
from sojourn.runtime.simulation.engine import ABSORBED, BATCHES, EVENTS, Run, Timing
from sojourn.runtime.simulation.sampling import stream
from sojourn.runtime.simulation.tallies import BINS, TOTAL, Sums, Tallies

_CHUNK_WORK = 20_000_000
_MOST_COPIES = 2**18


@dataclass(frozen=True)
class Job:
    code: str
    observer: str
    observed: int
    tables: Tables
    timing: Timing
    tallies: Tallies
    step: Step
    hopeless: dict[int, frozenset[bytes]]
    """By tally: the states from which its target cannot be reached."""
    seed: int


class Outcome(NamedTuple):
    status: int
    events: int
    time: float
    absorbed: bool
    sums: Floats
    """By batch and tally."""
    faulty: Floats
    histograms: dict[int, Floats]
    """By tally: the values seen and their weights."""
    step: Step


def run_job(
    job: Job,
    key: tuple[int, ...],
    horizon: float,
    paths: int,
    most_events: int,
    stop: threading.Event | None = None,
) -> Outcome:
    room = 8
    # The same stream gives the same path, so starting again with more room changes nothing.
    while (outcome := _run(job, key, horizon, paths, most_events, room, stop)).status == engine.NEEDS_ROOM:
        room *= 8
        if room > _MOST_COPIES:
            raise TooLarge.at(None, f"a clock is past the limit on simulated copies, {_MOST_COPIES:,}")
    return outcome


def _run(
    job: Job,
    key: tuple[int, ...],
    horizon: float,
    paths: int,
    most_events: int,
    room: int,
    stop: threading.Event | None,
) -> Outcome:
    code, observer, tallies, clocks = (
        module_of(job.code),
        module_of(job.observer),
        job.tallies,
        job.timing.clocks,
    )
    step = Step._make(array.copy() for array in job.step)
    run = Run(
        stream(job.seed, *key),
        np.zeros(6, np.int64),
        np.zeros(2),
        room,
        np.zeros(clocks, np.int64),
        np.zeros(clocks * room),
        np.zeros(code.events),
    )
    bins = BINS * np.count_nonzero(tallies.histogram >= 0)
    sums = Sums(
        np.zeros(job.observed),
        np.zeros(BATCHES * tallies.size),
        np.ones(tallies.size, bool),
        np.zeros(tallies.size * (code.width + 1)),
        np.zeros(bins),
        np.zeros(bins),
    )
    advance = kernel(engine.advance, np.inf, code, observer)
    chunk = 1 + _CHUNK_WORK // (10 + code.events + code.width + tallies.size + room)
    status = engine.PAUSED
    while (
        status in (engine.PAUSED, engine.LONG_PATH)
        and run.status[EVENTS] < most_events
        and not (stop and stop.is_set())
    ):
        until = min(most_events, int(run.status[EVENTS]) + chunk)
        status = advance(
            code,
            observer,
            job.tables,
            job.timing,
            tallies,
            step,
            run,
            sums,
            horizon,
            paths,
            until,
            bool(job.hopeless),
        )
        if status == engine.LONG_PATH:
            state = (step.state + 0.0).tobytes()
            for tally in (
                tally for tally, states in job.hopeless.items() if sums.open[tally] and state in states
            ):
                sums.open[tally] = False
                sums.sums[tally] += np.inf if tallies.kind[tally] == TOTAL else 0
    histograms = {}
    for tally in np.flatnonzero(tallies.histogram >= 0).tolist():
        table = np.array([sums.bin_values, sums.bin_weights])[:, tallies.histogram[tally] :][:, :BINS]
        histograms[tally] = table[:, table[1] > 0]
    return Outcome(
        status, int(run.status[EVENTS]), float(run.now[0]), bool(run.status[ABSORBED]),
        sums.sums.reshape(BATCHES, -1), sums.faulty.reshape(tallies.size, -1), histograms, step,
    )  # fmt: skip
