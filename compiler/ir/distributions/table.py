"""The table of the times that may follow `after`. Checks, hints, the simulator and the tests all read it."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

from sojourn.compiler.ir.distributions.base import BaseLaw, Density, InvalidArguments, Sampler, require
from sojourn.compiler.ir.distributions.constant import Constant, constant
from sojourn.compiler.ir.distributions.exponential import Exponential, exponential
from sojourn.compiler.ir.distributions.gamma import Gamma, erlang, gamma, gamma_by_shape
from sojourn.compiler.ir.distributions.lognormal import Lognormal, lognormal, lognormal_by_logs
from sojourn.compiler.ir.distributions.normal import Normal, normal
from sojourn.compiler.ir.distributions.pareto import Pareto, pareto
from sojourn.compiler.ir.distributions.phase_type import PhaseType, hyperexponential, phase_type
from sojourn.compiler.ir.distributions.pick import Pick, pick
from sojourn.compiler.ir.distributions.triangular import Triangular, triangular
from sojourn.compiler.ir.distributions.uniform import Uniform, uniform
from sojourn.compiler.ir.distributions.weibull import Weibull, weibull, weibull_by_mean
from sojourn.compiler.ir.evaluation import Evaluator
from sojourn.compiler.ir.model import Clock, leaves
from sojourn.compiler.ir.parameters import python_value
from sojourn.compiler.ir.signature import Signature
from sojourn.compiler.ir.terms import Term
from sojourn.grammar.base.diagnostics import SpecError

GeneralLaw = Constant | Pick | Density
"""The times that the exact method can follow without phases."""
Law = Exponential | PhaseType | GeneralLaw
"""A time in its simplest form, so that `gamma(mean = 1, scv = 1)` is an `Exponential`."""

Moment = Literal["rate", "mean", "scv"]
"""What an argument may stand for by itself. Only an exponential time has a rate."""

_RANKS = {float: 0, list[float]: 1, list[list[float]]: 2}


@dataclass(frozen=True, kw_only=True)
class Distribution(Signature):
    """A time as a spec writes it."""

    key: str
    """What a `Clock` knows it by: the name of `build`, which for a row of `TIMES` is that of the time."""
    ranks: tuple[int, ...]
    """For each argument: 0 for a number, 1 for a list, and 2 for a matrix."""
    build: Callable[..., Law]
    """Checks the arguments, and gives the simplest law that they make."""
    sampler: Sampler
    written: Mapping[Moment, str]
    """The arguments that are moments, by name. A moment that is not listed is a number from the `Law`."""
    examples: tuple[str, ...]
    """Arguments with which the tests hold each method against the others, one for each shape it can take."""


def _row(
    build: Callable[..., Law],
    law: type[BaseLaw],
    examples: list[str],
    written: Mapping[Moment, str] | None = None,
) -> Distribution:
    """The arguments take their names and ranks from the parameters of `build`."""
    parameters = {name: kind for name, kind in build.__annotations__.items() if name != "return"}
    ranks = tuple(_RANKS[kind] for kind in parameters.values())
    return Distribution(
        tuple(parameters),
        key=build.__name__,
        ranks=ranks,
        build=build,
        sampler=law.sampler(),
        written=written or {},
        examples=tuple(examples),
    )


TIMES = {
    "exponential": _row(exponential, Exponential, examples=["1.5"], written={"rate": "rate"}),
    "constant": _row(constant, Constant, examples=["0.7"], written={"mean": "value"}),
    "erlang": _row(erlang, Gamma, examples=["3, 0.8"]),
    "gamma": _row(
        gamma, Gamma, examples=["0.8, 1.7", "2, 0.3", "1, 9e-5"], written={"mean": "mean", "scv": "scv"}
    ),
    "uniform": _row(uniform, Uniform, examples=["0, 2", "0.9, 1.4"]),
    "weibull": _row(weibull, Weibull, examples=["0.7, 1", "2.5, 0.9"]),
    "lognormal": _row(lognormal, Lognormal, examples=["0.8, 0.7"], written={"mean": "mean", "scv": "scv"}),
    "hyperexponential": _row(hyperexponential, PhaseType, examples=["[0.3, 0.7], [0.5, 3]"]),
    "phase_type": _row(phase_type, PhaseType, examples=["[1, 0], [[-3, 2], [0.5, -2]]"]),
    "triangular": _row(triangular, Triangular, examples=["0.2, 0.5, 1.5", "0, 0, 2", "0, 1, 1"]),
    "normal": _row(normal, Normal, examples=["0.8, 0.5", "-300, 20", "2, 0.05"]),
    "pareto": _row(pareto, Pareto, examples=["3.5, 0.6"]),
    "pick": _row(pick, Pick, examples=["[0, 2, 0.5, 2], [0.1, 0.2, 0.4, 0.3]"]),
}
"""Each time, with the arguments that it takes in order or by name."""

BY_NAME = {
    "gamma": _row(gamma_by_shape, Gamma, examples=["shape = 1.5, scale = 0.6"]),
    "weibull": _row(weibull_by_mean, Weibull, examples=["mean = 0.8, shape = 1.5"], written={"mean": "mean"}),
    "lognormal": _row(lognormal_by_logs, Lognormal, examples=["mu = -0.3, sigma = 0.5"]),
}
"""The other arguments that a time may take. These go by name only."""

FORMS = {row.key: row for row in (*TIMES.values(), *BY_NAME.values())}
"""Every way to write a time."""


def written_as(clock: Clock, moment: Moment) -> Term | None:
    """The argument that is this moment of the clock's time, if one is. It keeps the parameters' names."""
    row = FORMS[clock.law]
    if moment not in row.written:
        return None
    (term,) = leaves(clock.args[row.required.index(row.written[moment])])
    return term


def law_of(clock: Clock, constants: Evaluator) -> Law:
    """The clock's time at these values of the parameters. Arguments that make no time are a `SpecError`."""
    args = [python_value(arg, constants) for arg in clock.args]
    try:
        law = FORMS[clock.law].build(*args)
        if not isinstance(law, Exponential) and law.has_moment(2):
            require(math.isfinite(law.mean * law.scv), "a finite mean and variance")
    except InvalidArguments as wanted:
        name, given = _as_written(clock.law, args)
        raise SpecError.at(clock.span, f"`{name}` needs {wanted}", f"here it is {name}({given})") from None
    except OverflowError:
        raise SpecError.at(
            clock.span, "this time's moments are past the limit on number size, 1e308"
        ) from None
    return law


def _as_written(key: str, args: Sequence[object]) -> tuple[str, str]:
    """A time's name, and its arguments as a spec would write them."""
    for name, row in BY_NAME.items():
        if row.key == key:
            return name, ", ".join(f"{each} = {arg}" for each, arg in zip(row.required, args, strict=True))
    return key, ", ".join(map(str, args))
