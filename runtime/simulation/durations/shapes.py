"""What a `LengthRequest` counts for each length."""

import itertools
import math

from sojourn.grammar.base.diagnostics import SpecError
from sojourn.runtime.measures.functions.sampled_durations import pieces_counted
from sojourn.runtime.measures.piecewise import Piece, value_at
from sojourn.runtime.measures.requests import LengthRequest

_FAR = 2.0**20
"""A function that is no polynomial is taken to grow for ever as it does from this length to twice that."""
_STEEPEST = 8.0
"""The degree of a function that overflows there."""


def pieces(request: LengthRequest) -> list[Piece] | None:
    """Those of the function before it is raised to its power; None if it is no piecewise polynomial."""
    if request.between is None:
        return pieces_counted(request.x, request.given)
    low, high = request.between
    before = [Piece(0.0, 0.0, (0.0,))] if low else []
    return [*before, Piece(low, 0.0, (1.0,)), Piece(high, 0.0, (0.0,)), Piece(math.inf, 0.0, (0.0,))]


def marks(request: LengthRequest) -> list[float]:
    """The lengths at which the function is known to jump or turn, with 0 and infinity."""
    return [piece.start for piece in pieces(request) or ()] or [0.0, math.inf]


def is_stepped(request: LengthRequest) -> bool:
    """Whether the function is finite, and constant between its marks."""
    known = pieces(request)
    return known is not None and all(
        len(each.after) == 1 and math.isfinite(each.after[0] + each.at_start) for each in known[:-1]
    )


def weight(request: LengthRequest, length: float) -> float:
    """What one duration of this length adds; NaN if that is undefined."""
    if request.between:
        return float(request.between[0] < length < request.between[1])
    try:
        if request.given and not value_at(request.given.term, request.given.constants, length):
            return 0.0
        value = value_at(request.x.term, request.x.constants, length) if request.x else 1.0
    except SpecError:
        return math.nan
    return math.prod([value] * request.power)


def degree(request: LengthRequest) -> float:
    """The power of the length as which the function grows; 0 if it is bounded."""
    if known := pieces(request):
        return float(request.power * (len(known[-2].after) - 1))
    near, far = abs(weight(request, _FAR)), abs(weight(request, 2 * _FAR))
    if not math.isfinite(near + far):
        return _STEEPEST
    return math.log2(far / near) if far > near > 0 else 0.0


def ends(request: LengthRequest) -> tuple[float, float]:
    """Bounds on x over all lengths, which are infinite unless x is made of straight pieces."""
    known = pieces_counted(request.x, None)
    if known is None or any(len(piece.after) > 2 for piece in known):
        return -math.inf, math.inf
    values = [piece.at_start for piece in known if not math.isnan(piece.at_start)]
    for piece, following in itertools.pairwise(known):
        level, *slopes = piece.after
        values += [level + slope * at for slope in slopes for at in (piece.start, following.start)] or [level]
    return min(values), max(values)
