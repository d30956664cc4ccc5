"""Waiting-time distributions as whole processes: beside LINE, with many agents, and at many times."""

import json
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

from measuring import SOJOURN, SPECS, Finished, print_table, whole_process

_LINE = Path(__file__).with_name("line_process.py")
_TRIES = 7
_AGREEMENT = 1e-6


def compare() -> None:
    rows = ([what, f"{a:.3g} s", f"{b:.3g} s", f"{a / b:.1f}"] for what, a, b in _pairs())
    print_table(["A against B", "A", "B", "A / B"], rows)


def _quickest(first: Sequence[object], second: Sequence[object]) -> list[Finished]:
    """The two take turns, so that a slow spell of the machine falls on both."""
    runs = [(whole_process(first), whole_process(second)) for _ in range(_TRIES)]
    return [min(each, key=lambda run: run.seconds) for each in zip(*runs, strict=True)]


def _pairs() -> Iterator[tuple[str, float, float]]:
    spec = SPECS / "e2_h3_5.sj"
    line, ours = _quickest([sys.executable, _LINE], [*SOJOURN, "solve", spec, "--format", "json"])
    theirs, late = float((line.output or "").split()[-1]), json.loads(ours.output or "")["measures"]["late"]
    if abs(theirs - late["value"]) > _AGREEMENT:
        raise SystemExit(f"LINE gives {theirs}, and Sojourn {late['value']}")
    yield "The tail of the wait in E2/H3/5: LINE against Sojourn", line.seconds, ours.seconds

    centre = [*SOJOURN, "solve", "erlang_a", "--set"]
    for calls in (1000, 1500):
        large, small = _quickest([*centre, f"c=1000,lambda={calls}"], [*centre, f"c=10,lambda={calls / 100}"])
        yield f"`erlang_a` at load {calls / 1000}: 1,000 agents against 10", large.seconds, small.seconds

    curves = {
        "E2/H3/5": [*SOJOURN, "sweep", spec, "--vary"],
        "Erlang A with 1,000 agents": [
            *SOJOURN, "sweep", "erlang_a", "--set", "c=1000,lambda=1000", "--show", "service_level", "--vary",
        ],
    }  # fmt: skip
    for (what, command), name in zip(curves.items(), ("t", "target"), strict=True):
        many, one = _quickest([*command, f"{name} in 0.005..1 step 0.005"], [*command, f"{name} in [1]"])
        yield f"200 points of a tail against its last: {what}", many.seconds, one.seconds
