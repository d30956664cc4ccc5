"""A function of time as its values at many points, so that one reading of a model serves a whole stretch."""

import operator

import numpy as np
from flint import arb


def _arithmetic(operation):
    """The method, and its reflection."""
    return (
        lambda self, other: Curve(operation(self.values, values_of(other))),
        lambda self, other: Curve(operation(values_of(other), self.values)),
    )


def _comparison(operation):
    return lambda self, other: operation(probed(self), probed(other))


def _function(function):
    return lambda self: Curve(function(self.values))


class Curve:
    """No comparison switches within a stretch, so the first value, the probe, decides each of them."""

    def __init__(self, values):
        self.values = values

    __add__, __radd__ = _arithmetic(operator.add)
    __sub__, __rsub__ = _arithmetic(operator.sub)
    __mul__, __rmul__ = _arithmetic(operator.mul)
    __truediv__, __rtruediv__ = _arithmetic(operator.truediv)
    __pow__, __rpow__ = _arithmetic(operator.pow)
    __lt__, __le__ = _comparison(operator.lt), _comparison(operator.le)
    __gt__, __ge__ = _comparison(operator.gt), _comparison(operator.ge)
    __eq__, __ne__ = _comparison(operator.eq), _comparison(operator.ne)
    __neg__, __abs__, sqrt = _function(np.negative), _function(np.abs), _function(np.sqrt)
    exp, log, sin, cos = _function(np.exp), _function(np.log), _function(np.sin), _function(np.cos)


def real(x):
    return x if isinstance(x, Curve) else arb(x)


def probed(x):
    return arb(x.values[0] if isinstance(x, Curve) else x)


def values_of(x):
    return x.values if isinstance(x, Curve) else float(x)
