"""Times calls and whole processes, and prints Markdown tables."""

import os
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

SPECS = Path(__file__).with_name("specs")
SOJOURN = [sys.executable, "-m", "sojourn"]


class Finished(NamedTuple):
    seconds: float
    megabytes: float
    output: str | None
    """None after a time-out."""


def whole_process(command: Sequence[object], limit: float = 3600, cache: Path | None = None) -> Finished:
    """A child inherits its parent's peak memory, so the caller must be a small process."""
    environment = os.environ | ({"SOJOURN_CACHE": str(cache)} if cache else {})
    with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryFile("w+") as errors:
        started = time.perf_counter()
        child = subprocess.Popen(list(map(str, command)), stdout=output, stderr=errors, env=environment)
        alarm = threading.Timer(limit, child.kill)
        alarm.start()
        try:
            _, status, usage = os.wait4(child.pid, 0)
        finally:
            alarm.cancel()
        seconds = time.perf_counter() - started
        child.returncode = os.waitstatus_to_exitcode(status)
        megabytes = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
        if seconds >= limit:
            return Finished(limit, megabytes, None)
        output.seek(0)
        errors.seek(0)
        if child.returncode:
            raise SystemExit(f"{' '.join(map(str, command))} failed:\n{errors.read()}")
        return Finished(seconds, megabytes, output.read())


def best_time(work: Callable[[], object], repeats: int = 5) -> float:
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return min(times)


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Rows appear as they are measured."""
    print(f"\n| {' | '.join(header)} |\n{'|---' * len(header)}|", flush=True)
    for row in rows:
        print(f"| {' | '.join(row)} |", flush=True)
