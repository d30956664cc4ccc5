"""What is solved, and the answers that errors are measured from.

Values and intervals for the public models are those of the Quantitative Verification Benchmark Set
(qcomp.org, CC BY 4.0), unless a comment says otherwise.
"""

import itertools
import math
from pathlib import Path
from typing import NamedTuple

from measuring import SOJOURN, SPECS


class Problem(NamedTuple):
    model: Path
    constants: str
    measure: str
    reference: tuple[float, float] | None = None
    """The interval that holds the answer, where one is known independently."""

    @property
    def label(self) -> str:
        name = self.model.stem if self.props else self.model.name
        return f"{name} {self.constants}".strip() + f", `{self.measure}`"

    @property
    def props(self) -> Path | None:
        is_prism = self.model.suffix == ".prism"
        return self.model.with_name(self.model.name.split(".")[0] + ".props") if is_prism else None

    def command(self) -> list[object]:
        return [
            *(*SOJOURN, "solve", self.model, "--show", self.measure, "--format", "json"),
            *(["--set", self.constants] if self.constants else []),
            *(["--props", self.props] if self.props else []),
        ]


def public_suite(folder: Path) -> list[Problem]:
    return [
        # By sparse LU.
        Problem(folder / "tandem.prism", "c=511", "customers", (511.8289923565, 511.8289923575)),
        Problem(folder / "kanban.prism", "t=4", "throughput"),
        Problem(folder / "cluster.prism", "N=128", "premium_steady", (0.9979378910, 0.9979378912)),
        Problem(folder / "cluster.prism", "N=64,T=2000", "below_min", (0.00421944367, 0.00421944387)),
        Problem(folder / "polling.14.prism", "", "s1"),
        # By Gauss-Seidel run to 1e-13.
        Problem(folder / "fms.prism", "n=5", "productivity", (74.37348692385, 74.37348692395)),
    ]


def largest(folder: Path) -> list[Problem]:
    return [
        Problem(folder / "cluster.prism", "N=128,T=2000", "qos1", (0.001072402434, 0.001072402634)),
        Problem(folder / "kanban.prism", "t=5", "throughput", (0.30712475927, 0.30712475933)),
        Problem(folder / "kanban.prism", "t=6", "throughput"),
    ]


def own_suite() -> list[Problem]:
    waiting, level = _waiting_by_product_form(), _level_by_closed_form()
    return [
        Problem(SPECS / "tandem.sj", "", "customers"),
        Problem(SPECS / "repair_classes.sj", "", "waiting", (waiting, waiting)),
        Problem(SPECS / "birth_death.sj", "", "level", (level, level)),
    ]


def _waiting_by_product_form(machines: int = 26, repairers: int = 8) -> float:
    loads = [0.05 / 0.6, 0.08 / 0.9, 0.1 / 1.1, 0.12 / 1.5]
    weights = [1.0]
    for load in loads:
        joined = [0.0] * (len(weights) + machines)
        for (others, weight), down in itertools.product(enumerate(weights), range(machines + 1)):
            joined[others + down] += weight * math.comb(machines, down) * load**down
        weights = joined
    weights = [w * math.prod(max(1, k / repairers) for k in range(n + 1)) for n, w in enumerate(weights)]
    return math.fsum(max(0, n - repairers) * w for n, w in enumerate(weights)) / math.fsum(weights)


def _level_by_closed_form(levels: int = 1_000_000, load: float = 0.99999) -> float:
    return load / (1 - load) - levels / math.expm1(-levels * math.log(load))
