"""Polynomials with exact fractions for coefficients, and the floats at which they change sign.

In floating point, (T - 400)^6 would lose all its digits near 400 once it is multiplied out, and a root of
order k would keep only one k-th of its own.
"""

import itertools
import math
import struct
import sys
from collections.abc import Callable, Iterable
from fractions import Fraction

from sojourn.grammar.base import cost

Exact = tuple[Fraction, ...]
"""Coefficients from the power 0 up. The last is not 0, unless it is the only one."""

_STEP_SECONDS, _BIT_SECONDS = 2e-6, 4e-9
"""To multiply two coefficients and add the product to a third, and the same for each bit that they have."""
_HALVINGS = 64
"""So many take any range of floats down to two neighbours."""


def added(a: Exact, b: Exact) -> Exact:
    """a + b."""
    return _trimmed(x + y for x, y in itertools.zip_longest(a, b, fillvalue=Fraction(0)))


def negated(a: Exact) -> Exact:
    """-a."""
    return tuple(-each for each in a)


def multiplied(a: Exact, b: Exact) -> Exact:
    """a b."""
    _pay_for(len(a) * len(b), a + b)
    product = [Fraction(0)] * (len(a) + len(b) - 1)
    for (i, x), (j, y) in itertools.product(enumerate(a), enumerate(b)):
        product[i + j] += x * y
    return _trimmed(product)


def derivative(a: Exact) -> Exact:
    """a'."""
    return _trimmed(power * each for power, each in enumerate(a) if power)


def shifted(a: Exact, origin: float) -> Exact:
    """The same polynomial in powers of T - origin, by repeated synthetic division."""
    if not origin:
        return a
    _pay_for(len(a) ** 2, a)
    result, step = list(a), Fraction(origin)
    for finished in range(len(a) - 1):
        for power in reversed(range(finished, len(a) - 1)):
            result[power] += step * result[power + 1]
    return tuple(result)


def rounded(a: Exact) -> tuple[float, ...]:
    """The nearest floats, which are infinite for coefficients that are too large."""
    return tuple(float(each) if abs(each) <= sys.float_info.max else _sign(each) * math.inf for each in a)


def sign_at(a: Exact, point: float) -> int:
    """-1, 0 or 1, with no rounding."""
    return _sign(_value(a, point))


def value_at(a: Exact, point: float) -> float:
    """Rounded only once. At inf it is the limit."""
    if point == math.inf and len(a) > 1:
        return _sign(a[-1]) * math.inf
    return rounded((_value(a, point) if len(a) > 1 else a[0],))[0]


def _value(a: Exact, point: float) -> Fraction:
    value, at = Fraction(0), Fraction(point)
    for each in reversed(a):
        value = value * at + each
    return value


def inside(low: float, high: float) -> float:
    """A length between the two, of which the second may be infinite."""
    return low / 2 + high / 2 if high < math.inf else min(2 * low + 1, sys.float_info.max)


def crossings(a: Exact, low: float, high: float) -> list[float]:
    """Where the sign changes between low >= 0 and high, rising, each to the last bit.

    Between two crossings of the derivative there is at most one. By Descartes' rule of signs, so there is
    among all positive numbers if the coefficients change sign only once.
    """
    signs = [_sign(each) for each in a if each]
    changes = sum(x != y for x, y in itertools.pairwise(signs))
    if not changes:
        return []
    if len(a) == 2:
        return [root for root in rounded((-a[0] / a[1],)) if low < root < high]
    turns = crossings(derivative(a), low, high) if changes > 1 else []
    # A root at 0 itself would hide the sign with which the polynomial sets out.
    ends = [max(low, math.ulp(0.0)), *turns, min(high, sys.float_info.max)]
    return [_bisected(a, x, y) for x, y in itertools.pairwise(ends) if sign_at(a, x) * sign_at(a, y) < 0]


def _bisected(a: Exact, low: float, high: float) -> float:
    """The first float past `low` with another sign."""
    _pay_for(_HALVINGS * len(a), a)
    first = sign_at(a, low)
    return first_without(lambda point: sign_at(a, point) == first, low, high)


def first_without(holds: Callable[[float], bool], low: float, high: float) -> float:
    """The float at which what holds at `low` stops. Positive floats are in the order of their bits."""
    below, above = struct.unpack("2q", struct.pack("2d", low, high))
    while above - below > 1:
        middle = (below + above) // 2
        if holds(_with_bits(middle)):
            below = middle
        else:
            above = middle
    return _with_bits(above)


def _with_bits(bits: int) -> float:
    return float(struct.unpack("d", struct.pack("q", bits))[0])


def _sign(number: Fraction) -> int:
    return (number > 0) - (number < 0)


def _trimmed(coefficients: Iterable[Fraction]) -> Exact:
    kept = list(coefficients)
    while kept and not kept[-1]:
        kept.pop()
    return tuple(kept) or (Fraction(0),)


def _pay_for(steps: int, coefficients: Exact) -> None:
    bits = max(each.numerator.bit_length() + each.denominator.bit_length() for each in coefficients)
    cost.charge(steps * (_STEP_SECONDS + _BIT_SECONDS * bits), "multiplying out a function of a duration")
