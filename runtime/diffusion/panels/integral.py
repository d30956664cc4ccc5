"""The result of a quadrature, which may be too large or too small for a float until it is asked for."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from sojourn.grammar.base.array_types import Floats
from sojourn.grammar.base.diagnostics import SolveError
from sojourn.runtime.diffusion.panels.legendre import LOG_LARGEST
from sojourn.runtime.diffusion.panels.tails import Rest

UNDERFLOW = 1e-305
"""The error of a value that may have been too small for floating point."""
EXTRAPOLATED = "the last of the way to an end of the range is taken to follow the trend before it"
RESOLVED = 1e-13
"""The share of the whole integral that one panel's error may have."""


@dataclass(frozen=True)
class Integral:
    """An integral in units of exp(log_size), which is that of the integrand's absolute value."""

    log_size: float
    share: float
    """The signed integral."""
    relative_error: float
    edges: Floats
    log_parts: Floats
    """The absolute integral over each panel."""
    rests: Sequence[Rest] = ()

    @property
    def size(self) -> float:
        """The integral of the absolute value."""
        if math.inf > self.log_size > LOG_LARGEST:
            raise SolveError.at(None, "this measure is finite, but too large for floating point")
        return math.exp(self.log_size)

    @property
    def value(self) -> float:
        """The integral itself."""
        return self.share * self.size

    @property
    def error(self) -> float:
        """Its absolute error."""
        if not -math.inf < self.log_size < math.inf:
            return 0.0
        return self.relative_error * self.size + UNDERFLOW

    @property
    def note(self) -> str:
        """What the reader must know if the value rests on a trend."""
        felt = any(rest.tail.log_size > self.log_size + math.log(RESOLVED) for rest in self.rests)
        return EXTRAPOLATED if felt or self.log_size == math.inf else ""

    @property
    def earns(self) -> bool:
        """Whether the integrand is anywhere other than 0."""
        return self.log_size > -math.inf
