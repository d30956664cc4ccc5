"""The distributions of `after` times. A written time and its arguments go in; a checked `Law` comes out.

`base.py` says what the methods need of a time, each family has a module, and `table.py` lists them. To add a
family, subclass `Density` in a new module and add a row to `TIMES`.
"""

from sojourn.compiler.ir.distributions.base import Density, Phases
from sojourn.compiler.ir.distributions.constant import Constant
from sojourn.compiler.ir.distributions.exponential import Exponential
from sojourn.compiler.ir.distributions.pareto import Pareto
from sojourn.compiler.ir.distributions.pick import Pick
from sojourn.compiler.ir.distributions.table import (
    BY_NAME,
    TIMES,
    Distribution,
    GeneralLaw,
    Law,
    law_of,
    written_as,
)

__all__ = [
    "BY_NAME",
    "TIMES",
    "Constant",
    "Density",
    "Distribution",
    "Exponential",
    "GeneralLaw",
    "Law",
    "Pareto",
    "Phases",
    "Pick",
    "law_of",
    "written_as",
]
