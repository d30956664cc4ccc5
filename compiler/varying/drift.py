"""Chances that change within a stretch, where they reach the edges through instant events, draws or phases.

There a weight is no simple product, but it is still analytic in time. So the skeleton is explored at the
Chebyshev points of each stretch, and the weights are interpolated (Trefethen (2013)). The coefficients of an
analytic function fall geometrically, so the last ones speak for those that are left out.
"""

import functools
from collections.abc import Callable, Sequence

import numpy as np
from numpy.polynomial import chebyshev

from sojourn.compiler.markov.graph import add_up
from sojourn.compiler.markov.vanishing import Indices
from sojourn.compiler.varying.chain import Chain, Edges
from sojourn.compiler.varying.classes import distinct_rows
from sojourn.compiler.varying.schedule import Piece
from sojourn.grammar.base import cost
from sojourn.grammar.base.array_types import Flags, Floats, Ints
from sojourn.grammar.base.machine import check_memory
from sojourn.grammar.base.refusals import NotCovered

DRIFT_ERROR = 2e-13
"""Of an interpolated weight, relative to its largest value in the stretch."""
_POINTS = (9, 27, 81, 243)
"""Each set holds the one before."""
_TAIL = 4
"""The coefficients that must be within the error."""
_NEGLIGIBLE = 1e-28
"""The explorer puts the tail of a draw on one size from about here on, so smaller weights may jump."""
_SAME_DIGITS = 14
"""Functions that agree to so many decimals of their largest value share a factor."""
_SAMPLE_SECONDS, _SAMPLE_BYTES = 2e-3, 100
"""For one exploration besides its states, and for each of its edges."""


class Interpolants:
    """`Factors` given by Chebyshev series, of themselves or of their logarithms."""

    def __init__(self, piece: Piece, series: Floats, is_logarithm: Flags) -> None:
        self._piece = piece
        self._series, self._is_logarithm = series, is_logarithm
        self.count = 1 + len(is_logarithm)
        self.is_constant = self.count == 1

    def at(self, times: Floats) -> Floats:
        """See `Factors`."""
        begin, end = self._piece.begin, self._piece.end
        places = np.clip(2 * (times - begin) / (end - begin) - 1, -1, 1)
        values = (chebyshev.chebvander(places, len(self._series) - 1) @ self._series).T
        values[self._is_logarithm] = np.exp(values[self._is_logarithm])
        return np.vstack([np.ones(len(times)), np.abs(values)])


class Drift:
    """A chain with a regime for each piece, as it is at other times within the pieces."""

    def __init__(
        self, chain: Chain, pieces: Sequence[Piece], chain_at: Callable[[list[float]], Chain]
    ) -> None:
        """`chain_at` takes a time for each piece."""
        self._chain = chain
        self._pieces = pieces
        self._chain_at = chain_at
        self._samples: dict[float, Chain] = {}

    def _sample(self, share: float) -> Chain:
        if share not in self._samples:
            cost.charge(_SAMPLE_SECONDS, "following chances that change with time")
            edges = len(self._chain.process.graph.targets)
            check_memory(_SAMPLE_BYTES * edges * (len(self._samples) + 1), "the chances at several times")
            times = [
                begin + share * (end - begin) if end > begin else probe
                for begin, end, probe, _ in self._pieces
            ]
            self._samples[share] = self._chain_at(times)
            if not self._samples[share].has_nodes_of(self._chain):
                raise _too_wild()
        return self._samples[share]

    def shares(self, piece: Piece, edges: Edges) -> tuple[Floats, Ints, Interpolants]:
        """The weights of the piece's edges, as multiples of those that they have at its probe."""
        size, events = self._chain.size(piece.regime), len(self._chain.skeleton.flat.events) + 1

        def keys_of(each: Edges) -> Indices:
            return np.ravel_multi_index((each.sources, each.targets, each.events + 1), (size, size, events))

        keys, group = np.unique(keys_of(edges), return_inverse=True)

        def weights(chain: Chain) -> Floats:
            found = chain.edges(piece.regime)
            is_known = np.isin(keys_of(found), keys)
            if found.weights[~is_known].max(initial=0) > _NEGLIGIBLE:
                raise _too_wild()
            return add_up(np.searchsorted(keys, keys_of(found)[is_known]), found.weights[is_known], len(keys))

        largest, factor, factors = self.interpolated(piece, weights)
        return (largest / weights(self._chain))[group], factor[group], factors

    def interpolated(
        self, piece: Piece, read: Callable[[Chain], Floats]
    ) -> tuple[Floats, Ints, Interpolants]:
        """Numbers that are read off a chain and are not negative, as weights times factors."""
        for count in _POINTS:
            samples = np.array([read(self._sample(share)) for share in _shares(count)])
            largest = samples.max(axis=0)
            varies = (largest - samples.min(axis=0) > DRIFT_ERROR * largest / 10) & (largest > _NEGLIGIBLE)
            shapes = samples[:, varies] / largest[varies]
            first, number = distinct_rows(list(shapes.round(_SAME_DIGITS)))
            fitted = _fitted(shapes[:, first], _NEGLIGIBLE / largest[varies][first])
            if fitted:
                factor = np.zeros(len(largest), np.int32)
                factor[varies] = 1 + number
                return largest, factor, Interpolants(piece, *fitted)
        raise _too_wild()


@functools.cache
def _shares(count: int) -> list[float]:
    """The Chebyshev points of the first kind, on 0..1. Those that two sets share are equal floats."""
    stride = _POINTS[-1] // count
    return list(((1 + chebyshev.chebpts1(_POINTS[-1])) / 2)[stride // 2 :: stride].tolist())


def _fitted(samples: Floats, floor: Floats) -> tuple[Floats, Flags] | None:
    """The series of each column, if they all converge. That of the logarithm keeps small values' digits."""
    count = len(samples)
    transform = np.cos(np.outer(np.arange(count), np.arange(count, 0, -1) - 0.5) * (np.pi / count)) * (
        2 / count
    )
    transform[0] /= 2
    with np.errstate(all="ignore"):
        plain, logarithm = transform @ samples, transform @ np.log(samples)
        is_logarithm = np.abs(logarithm[-_TAIL:]).sum(axis=0) <= DRIFT_ERROR / 2
    is_plain = np.abs(plain[-_TAIL:]).sum(axis=0) <= np.maximum(DRIFT_ERROR / 2, floor)
    return (
        (np.where(is_logarithm, logarithm, plain), is_logarithm) if (is_logarithm | is_plain).all() else None
    )


def _too_wild() -> NotCovered:
    return NotCovered.at(None, "a chance or a draw changes too much between two switches to be followed")
