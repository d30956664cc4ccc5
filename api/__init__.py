"""Sojourn compiles specs of stochastic models, solves them and writes reports."""

# ruff: noqa: E402
try:
    from sojourn import _interrupts

    _interrupts.guard_start_up()
except KeyboardInterrupt:
    from sojourn import _interrupts

    if _interrupts.is_command():
        _interrupts.leave()
    raise

import gc

if _interrupts.is_command():
    # Nearly all that imports make is kept, so collecting would only cost a fifth of the start-up.
    # `cli.main` turns it on again. A program that imports Sojourn is left alone.
    gc.disable()

from sojourn import _notebook
from sojourn._model import Diffusion, Model, load, loads
from sojourn.compiler.markov.generator import Generator
from sojourn.grammar.base.diagnostics import SojournError, SolveError, SpecError
from sojourn.grammar.base.version import VERSION as __version__
from sojourn.runtime.results import Measure, Result
from sojourn.runtime.studies.distribution.table import Distribution
from sojourn.runtime.studies.optimum.best import Infeasible, Optimum
from sojourn.runtime.studies.sweep import Interrupted, Sweep

__all__ = [
    "Diffusion", "Distribution", "Generator", "Infeasible", "Interrupted", "Measure", "Model", "Optimum",
    "Result", "SojournError", "SolveError", "SpecError", "Sweep", "__version__", "load", "loads",
]  # fmt: skip

_notebook.install()
