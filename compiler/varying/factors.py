"""Writes a rate or a reward, within one stretch, as weights of the state times few factors of time."""

import functools
import math
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from sojourn.compiler.ir.terms import ONE, STATE, TIME, Term
from sojourn.compiler.markov.vanishing import Indices
from sojourn.compiler.varying.classes import Classes, distinct_rows
from sojourn.compiler.varying.enclosures import enclosure
from sojourn.compiler.varying.schedule import Piece
from sojourn.compiler.varying.smooth import Smooth, parts_of, smoothed
from sojourn.compiler.varying.stretches import Factors
from sojourn.grammar.base.array_types import Flags, Floats

_MOST_LAYERS = 4
"""Each repeats the edges of its event. A sum with more parts has a factor for each class instead."""


class Layer(NamedTuple):
    """A term is the sum of its layers. In class c, one is `weights[c]` times the factor `factor[c]`."""

    weights: Floats
    factor: Indices


class Separated(NamedTuple):
    """A term within one stretch."""

    layers: list[Layer]
    is_faulty: Flags
    """By class: whether it is undefined there, or is a negative rate. Its weights are then 0."""


class _Product(NamedTuple):
    """A number, times a weight for each class or one for all, times a smooth term."""

    scale: float
    weights: Any
    shape: Term


class FactorTable:
    """The `Factors` of one stretch, which grow in number as terms are separated."""

    def __init__(self, piece: Piece, are_rates: bool, keeps_scales: bool = False) -> None:
        """With `keeps_scales` a number that depends on time alone is a factor, and is not part of a weight.

        That makes more factors, but lets more stretches share their weights.
        """
        self._piece = piece
        self._are_rates = are_rates
        self._keeps_scales = keeps_scales
        self._blocks: list[tuple[Smooth, int]] = []
        """Functions with so many rows."""
        self._firsts: dict[Hashable, int] = {}
        self.count = 1
        self.is_constant = True

    def at(self, times: Floats) -> Floats:
        """See `Factors`."""
        values = np.ones((self.count, len(times)))
        first = 1
        for smooth, count in self._blocks:
            values[first : first + count] = np.broadcast_to(smooth.at(times[:, None]), (len(times), count)).T
            first += count
        # The factor of a rate keeps its sign through the stretch, but for round-off, and the rate has none.
        return np.abs(values) if self._are_rates else values

    def separated(self, classes: Classes) -> Separated:
        """Adds the factors that the term needs."""
        known = classes.known(self._piece.probe)
        smooth = smoothed(classes, known)
        values = np.broadcast_to(known[classes.term], classes.count)
        is_faulty = ~np.isfinite(values)
        if self._are_rates and (values < 0).any():
            is_faulty |= values < -2 * smooth.with_noise(self._piece.probe)[1]
        with np.errstate(all="ignore"):
            products = _products(smooth, splits=True)
            if self._are_rates and len(products) > 1 and not self._are_positive(products, smooth, ~is_faulty):
                products = _products(smooth, splits=False)
            return Separated([self._layer(each, smooth, ~is_faulty) for each in products], is_faulty)

    def _are_positive(self, products: list[_Product], smooth: Smooth, is_sound: Flags) -> bool:
        """Whether each part of a sum could be a rate by itself."""
        for scale, weights, shape in products:
            low = enclosure(Smooth(shape, smooth.columns), self._piece.begin, self._piece.end)[0][0]
            if (is_sound & (weights != 0) & ~((scale * weights >= 0) & (low >= 0))).any():
                return False
        return True

    def _layer(self, product: _Product, smooth: Smooth, is_sound: Flags) -> Layer:
        scale, weights, shape = product
        function = Smooth(shape, smooth.columns)
        varies = function.varies() & is_sound & (self._piece.end > self._piece.begin)
        if shape is not ONE:
            weights = np.where(varies, weights, weights * function.at(self._piece.begin))
        weights = np.where(is_sound, weights, 0.0)
        factor = np.zeros(len(weights), np.int32)
        if self._keeps_scales:
            scale = scale if math.isfinite(scale) else 0.0
            # Factors are numbered by their turn, so that the stretches agree.
            factor[:] = self._added(Smooth(Term("const", value=scale), {}), 1)
            function = Smooth(Term("mul", (Term("const", value=scale), shape)), smooth.columns)
        else:
            weights *= np.where(is_sound, scale, 0.0)
        varies &= weights != 0
        if varies.any():
            factor[varies] = self._numbers(function.rows(varies))
        return Layer(np.abs(weights) if self._are_rates else weights, factor)

    def _numbers(self, function: Smooth) -> Any:
        """The factor of each row. Rows that are alike share one, as do terms that are written alike."""
        self.is_constant = False
        columns = list(function.columns.values())
        first, number = distinct_rows(columns) if columns else (np.zeros(1, int), 0)
        function = function.rows(first)
        key = function.key()
        if self._keeps_scales or key not in self._firsts:
            self._firsts[key] = self._added(function, len(first))
        return self._firsts[key] + number

    def _added(self, function: Smooth, count: int) -> int:
        self._blocks.append((function, count))
        self.count += count
        return self.count - count


def _products(smooth: Smooth, splits: bool) -> list[_Product]:
    """The term as a sum of products. It has just one unless it `splits` the sums that read the state."""
    sums: dict[Term, list[_Product]] = {}
    for part in parts_of(smooth.term):
        args = [sums[arg] for arg in part.args]
        found = None
        if part.op == "const":
            found = [_Product(part.value, 1.0, ONE)]
        elif not part.uses & TIME:
            found = [_Product(1.0, Smooth(part, smooth.columns).at(0.0), ONE)]
        elif part.op == "neg":
            found = _negated(args[0])
        elif part.op == "mul":
            found = functools.reduce(_multiplied, args)
        elif part.op == "div":
            found = _multiplied(args[0], [_inverse(args[1], part.args[1])])
        elif part.op == "if":
            found = _chosen(part.args[0], smooth.leaf(part.args[0]), args[1], args[2])
        elif splits and part.uses & STATE and part.op in ("add", "sub"):
            found = _gathered([args[0], _negated(args[1])] if part.op == "sub" else args)
        sums[part] = found if found and len(found) <= _MOST_LAYERS else [_Product(1.0, 1.0, part)]
    return sums[smooth.term]


def _negated(products: list[_Product]) -> list[_Product]:
    return [each._replace(scale=-each.scale) for each in products]


def _multiplied(left: list[_Product], right: list[_Product]) -> list[_Product]:
    def shape(a: Term, b: Term) -> Term:
        if a is ONE:
            return b
        return a if b is ONE else Term("mul", (a, b))

    products = [
        _Product(a.scale * b.scale, a.weights * b.weights, shape(a.shape, b.shape))
        for a in left
        for b in right
    ]
    return products[: _MOST_LAYERS + 1]


def _inverse(products: list[_Product], term: Term) -> _Product:
    scale, weights, shape = products[0] if len(products) == 1 else _Product(1.0, 1.0, term)
    return _Product(
        np.divide(1, scale), np.divide(1, weights), ONE if shape is ONE else Term("div", (ONE, shape))
    )


def _chosen(
    condition: Term, holds: Floats, then: list[_Product], otherwise: list[_Product]
) -> list[_Product]:
    """The branches share their layers, since no class takes both."""
    products = []
    for i in range(max(len(then), len(otherwise))):
        a, b = (side[i] if i < len(side) else _Product(0.0, 1.0, ONE) for side in (then, otherwise))
        if b.scale == 0:
            products.append(a._replace(weights=np.where(holds, a.weights, 0.0)))
        elif a.scale == 0:
            products.append(b._replace(weights=np.where(holds, 0.0, b.weights)))
        else:
            shape = a.shape if a.shape is b.shape else Term("if", (condition, a.shape, b.shape))
            products.append(_Product(1.0, np.where(holds, a.scale * a.weights, b.scale * b.weights), shape))
    return products


def _gathered(sums: Sequence[list[_Product]]) -> list[_Product]:
    """The sum of sums, with one product for each shape."""
    weights: dict[Term, Any] = {}
    for products in sums:
        for each in products:
            weights[each.shape] = weights.get(each.shape, 0.0) + each.scale * each.weights
    return [_Product(1.0, each, shape) for shape, each in weights.items()]


class Products:
    """`Factors` that are each one of the first times one of the second."""

    def __init__(self, first: Factors, second: Factors, pairs: Indices) -> None:
        self._first, self._second = first, second
        self._rows = np.divmod(pairs, second.count)
        self.count = len(pairs)
        self.is_constant = first.is_constant and second.is_constant

    def at(self, times: Floats) -> Floats:
        """See `Factors`."""
        with np.errstate(invalid="ignore"):
            return self._first.at(times)[self._rows[0]] * self._second.at(times)[self._rows[1]]


def multiplied(
    first: Factors, of_first: Indices, second: Factors, of_second: Indices
) -> tuple[Indices, Factors]:
    """The factors of entries that each have one of the first and one of the second."""
    if second.count == 1:
        return of_first, first
    pairs, factor = np.unique(
        np.append(of_first.astype(int) * second.count + of_second, 0), return_inverse=True
    )
    return factor[:-1].astype(np.int32), Products(first, second, pairs)
