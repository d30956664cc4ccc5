"""Runs the benchmarks and prints Markdown tables. It needs the extra `benchmarks` and an idle machine."""

import argparse
from pathlib import Path

import against_storm
import problems
import ratios
import time_of_day
import waiting_times

_PARTS = ["public", "own", "largest", "ratios", "waits", "time"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?", help="the public PRISM models and their .props files")
    parser.add_argument("--only", nargs="+", choices=_PARTS, default=_PARTS)
    parser.add_argument("--modes", nargs="+", choices=["plain", "sound"], default=["plain", "sound"])
    parser.add_argument("--limit", type=float, default=300, help="Storm's time-out, in seconds")
    given = parser.parse_args()
    if not given.folder:
        print("Without a folder, the public models are left out.")
    if given.folder and "public" in given.only:
        against_storm.compare(problems.public_suite(given.folder), given.modes, given.limit)
    if "own" in given.only:
        against_storm.compare(problems.own_suite(), given.modes, given.limit)
    if given.folder and "largest" in given.only:
        against_storm.solve_alone(problems.largest(given.folder))
    if "ratios" in given.only:
        ratios.compare()
    if "waits" in given.only:
        waiting_times.compare()
    if "time" in given.only:
        time_of_day.compare()


if __name__ == "__main__":
    main()
