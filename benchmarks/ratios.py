"""Pairs of measurements, each in a process of its own, and their ratios."""

import sys
from collections.abc import Iterator
from pathlib import Path

from measuring import SOJOURN, print_table, whole_process

_WORKLOADS = Path(__file__).with_name("workloads.py")


def compare() -> None:
    rows = (
        [what, f"{first:.3g} {unit}", f"{second:.3g} {unit}", f"{first / second:.1f}"]
        for what, first, second, unit in _pairs()
    )
    print_table(["A against B", "A", "B", "A / B"], rows)


def _measured(workload: str, size: int) -> tuple[float, float]:
    run = whole_process([sys.executable, _WORKLOADS, workload, size])
    return float((run.output or "").split()[-1]), run.megabytes


def _pairs() -> Iterator[tuple[str, float, float, str]]:
    small, large, storm = (
        _measured("explore", 511),
        _measured("explore", 1618),
        _measured("explore_by_storm", 511),
    )
    yield "Exploring the tandem queue: stormpy's `build_model` against Sojourn", storm[0], small[0], "s"
    yield "Exploring ten times the states: time", large[0], small[0], "s"
    yield "Exploring ten times the states: the process's memory", large[1], small[1], "MB"

    commands = [
        [*SOJOURN, "solve", "standby_reliability"],
        [sys.executable, "-c", "import numpy, scipy.sparse.linalg"],
    ]
    solving, importing = (min(whole_process(command).seconds for _ in range(9)) for command in commands)
    yield (
        "`sojourn solve standby_reliability` against importing `scipy.sparse.linalg`",
        solving,
        importing,
        "s",
    )

    short, long, ciw = (
        _measured("simulate", 10**7),
        _measured("simulate", 10**8),
        _measured("simulate_by_ciw", 500_000),
    )
    yield "A million events of M/lognormal/3 at load 0.8, one core: Ciw against Sojourn", ciw[0], long[0], "s"
    yield "Simulating 10⁸ events against 10⁷: memory", long[1], short[1], "MB"

    for what, first, second in [
        (
            "A 1,000-point sweep of a 66-state tandem queue: stormpy against Sojourn",
            ("sweep_by_storm", 5),
            ("sweep", 5),
        ),
        ("A 200-point reliability curve against its last point", ("curve", 200), ("curve", 1)),
        (
            "`ggr_diffusion` with 100,000 machines against 10,000",
            ("diffusion", 100_000),
            ("diffusion", 10_000),
        ),
    ]:
        yield what, _measured(*first)[0], _measured(*second)[0], "s"
