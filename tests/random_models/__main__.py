"""Judges many models, prints each wrong value with its seed and spec, and ends with a tally."""

import os

# Set before NumPy loads: the jobs already fill the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import argparse  # noqa: E402
import sys  # noqa: E402
import textwrap  # noqa: E402
import time  # noqa: E402
import traceback  # noqa: E402
from collections import Counter, defaultdict  # noqa: E402
from concurrent.futures import ProcessPoolExecutor  # noqa: E402
from functools import partial  # noqa: E402

from .families import FAMILIES, draw, family_of  # noqa: E402
from .judging import SIMULATED_VERDICTS, VERDICTS, Finding, judge  # noqa: E402
from .limits import OutOfTime, cpu_limit  # noqa: E402

FAULTS = ("wrong", "crashed")
VERDICTS_OF = {"exact": VERDICTS, "simulate": SIMULATED_VERDICTS}


def judge_within(case, seconds, simulation_seed):
    try:
        with cpu_limit(seconds):
            return judge(case, simulation_seed)
    except OutOfTime:
        return [Finding("the model", "slow", f"not solved in {seconds:g} CPU seconds")]
    except Exception:
        return [Finding("the model", "crashed", traceback.format_exc())]


def run_one(options, seed):
    """The seed's family, its row of the tally, and what to print about it."""
    family = options.family or family_of(seed)
    started = time.process_time()
    case = draw(family, seed)
    drawn = time.process_time()
    findings = judge_within(case, options.seconds, seed if options.method == "simulate" else None)
    row = Counter(finding.verdict for finding in findings)
    row.update(models=1, values=sum(row[verdict] for verdict in VERDICTS_OF[options.method]))
    row.update({"oracle s": drawn - started, "solver s": time.process_time() - drawn})
    shown = [
        f"{finding.verdict}: {family} seed {seed}: {finding.measure}: {finding.detail}"
        for finding in findings
        if finding.verdict in (*FAULTS, *options.show)
    ]
    if shown:
        shown.append(textwrap.indent(case.spec, "    "))
    return family, row, shown


def print_tally(rows, method):
    columns = ("models", "values", *VERDICTS_OF[method], "crashed", "slow", "oracle s", "solver s")
    total = sum(rows.values(), Counter())
    print(f"{'family':16}" + "".join(f"{column:>9}" for column in columns))
    for family, row in [*sorted(rows.items()), ("all", total)]:
        print(f"{family:16}" + "".join(f"{row[column]:9.0f}" for column in columns))
    if total["covered"]:
        intervals = total["covered"] + total["missed"] + total["wrong"]
        print(f"{total['covered'] / intervals:.1%} of {intervals} intervals cover the truth")


def parse_options():
    parser = argparse.ArgumentParser(prog="python -m random_models", description=__doc__)
    parser.add_argument("first_seed", type=int)
    parser.add_argument("count", type=int)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--family", choices=FAMILIES, help="draw from this family alone")
    parser.add_argument("--seconds", type=float, default=5, help="CPU time after which a model is slow")
    parser.add_argument(
        "--method", choices=VERDICTS_OF, default="exact", help="what to set beside the truths"
    )
    shown = [*VERDICTS, "missed", "slow"]
    parser.add_argument("--show", nargs="+", default=[], choices=shown, help="print these too")
    return parser.parse_args()


def main():
    options = parse_options()
    seeds = range(options.first_seed, options.first_seed + options.count)
    rows = defaultdict(Counter)
    with ProcessPoolExecutor(options.jobs) as pool:
        for family, row, shown in pool.map(partial(run_one, options), seeds):
            rows[family].update(row)
            for text in shown:
                print(text, flush=True)
    print_tally(rows, options.method)
    return int(any(row[fault] for row in rows.values() for fault in FAULTS))


if __name__ == "__main__":
    sys.exit(main())
