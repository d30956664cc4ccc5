"""Sojourn compiles specs of stochastic models, solves them and writes reports."""

from sojourn import _notebook
from sojourn._model import Diffusion, Model, load, loads
from sojourn.compiler.markov.generator import Generator
from sojourn.grammar.diagnostics import SojournError, SolveError, SpecError
from sojourn.grammar.version import VERSION as __version__
from sojourn.runtime.results import Measure, Result
from sojourn.runtime.studies.optimum import Infeasible, Optimum
from sojourn.runtime.studies.sweep import Interrupted, Sweep

__all__ = [
    "Diffusion", "Generator", "Infeasible", "Interrupted", "Measure", "Model", "Optimum", "Result",
    "SojournError", "SolveError", "SpecError", "Sweep", "__version__", "load", "loads",
]  # fmt: skip

_notebook.install()
