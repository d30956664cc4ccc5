"""What each operator means on numbers, written once for the interpreter and for machine code.

Every function is total: an undefined result is NaN, which spreads to whatever uses it. Conditions are
0.0 or 1.0. `evaluation.py` finds the operation behind a NaN and explains it. The test for NaN is
written `a != a`, which machine code does in one instruction.
"""

import math
from math import inf, nan

from sojourn.grammar.base.array_types import Floats
from sojourn.grammar.base.limits import WHOLE_NUMBER

ROUND_OFF = 1e-15
"""Reals this close, relatively, count as equal, so that `(1/49)*49` is whole and `0.1 + 0.2 == 0.3`."""
CHANCE_SLACK = 1e-11
"""How far from 1 a sum of chances may be."""
MOST_ROUND_OFF = 0.25
"""The most by which two equal reals may differ, so that whole numbers stay apart however large they are."""
LARGEST_EXPONENT = 709.78
"""`exp` overflows just past this."""
LARGEST_FACTORIAL = 170.0
"""171! overflows."""
NEAR_OVERFLOW = 1e290
"""From here on `choose` divides before it multiplies, since a factor may be as large as 2^53."""
FIFTEEN_DIGITS = 1e15
"""Below this, round-off is small enough to be removed from a result that is known to be whole."""


def close(a: float, b: float) -> bool:
    """Whether two numbers differ by no more than round-off."""
    return a == b or abs(a - b) < min(ROUND_OFF * abs(b), MOST_ROUND_OFF)


def less(a: float, b: float) -> float:
    """`a < b`, by more than round-off."""
    if a != a or b != b:
        return nan
    return 1.0 if a < b and not close(a, b) else 0.0


def at_most(a: float, b: float) -> float:
    """`a <= b`, allowing for round-off."""
    if a != a or b != b:
        return nan
    return 1.0 if a < b or close(a, b) else 0.0


def equal(a: float, b: float) -> float:
    """`a == b`, allowing for round-off."""
    if a != a or b != b:
        return nan
    return 1.0 if close(a, b) else 0.0


def unequal(a: float, b: float) -> float:
    """`a != b`, by more than round-off."""
    return 1.0 - equal(a, b)


def both(a: float, b: float) -> float:
    """`a and b`. If `a` is false, `b` may be undefined."""
    return b if a == 1.0 else a


def either(a: float, b: float) -> float:
    """`a or b`. If `a` is true, `b` may be undefined."""
    return b if a == 0.0 else a


def negation(a: float) -> float:
    """`not a`."""
    return 1.0 - a


def choice(condition: float, then: float, otherwise: float) -> float:
    """`if`. The branch that is not taken may be undefined."""
    if condition == 1.0:
        return then
    return otherwise if condition == 0.0 else nan


def smaller(a: float, b: float) -> float:
    """`min`, which unlike Python's is NaN if either argument is."""
    return a if a < b or a != a else b


def larger(a: float, b: float) -> float:
    """`max`, which unlike Python's is NaN if either argument is."""
    return a if a > b or a != a else b


def divide(a: float, b: float) -> float:
    """Undefined, and not infinite, if `b` is 0."""
    return a / b if b != 0.0 else nan


def floor(a: float) -> float:
    """Rounds down, except from just under a whole number."""
    if not abs(a) < WHOLE_NUMBER:
        return a
    below = float(math.floor(a))
    return below + 1.0 if close(a, below + 1.0) else below


def ceil(a: float) -> float:
    """Rounds up, except from just over a whole number. It never gives -0."""
    return 0.0 - floor(-a)


def whole(a: float) -> float:
    """The whole number that `a` is but for round-off; undefined if there is none below 2^53."""
    below = floor(a)
    return below if abs(a) < WHOLE_NUMBER and close(a, below) else nan


def modulo(a: float, b: float) -> float:
    """`a - b * floor(a / b)`, which has the sign of `b`."""
    if b == 0.0 or not (abs(a) < WHOLE_NUMBER and abs(b) < inf):
        return nan
    times = floor(a / b)
    return 0.0 if close(a, times * b) else a - times * b


def power(a: float, b: float) -> float:
    """Undefined if it overflows, or if a negative base has an exponent that is not whole."""
    if a != a or b != b or (a == 0.0 and b < 0.0):
        return nan
    exponent = whole(b) if a < 0.0 else b
    if exponent != exponent:
        return nan
    if 0.0 < abs(a) < inf and abs(exponent) < inf and exponent * math.log(abs(a)) > LARGEST_EXPONENT:
        return nan
    return math.pow(a, exponent)


def square_root(a: float) -> float:
    """Undefined below 0."""
    return math.sqrt(a) if a >= 0.0 else nan


def exponential(a: float) -> float:
    """Undefined if it overflows."""
    return nan if LARGEST_EXPONENT < a < inf else math.exp(a)


def logarithm(a: float) -> float:
    """The natural logarithm, which is undefined at 0 too."""
    return math.log(a) if a > 0.0 else nan


def sine(a: float) -> float:
    """Of an angle in radians; undefined at infinity."""
    return math.sin(a) if abs(a) < inf else nan


def cosine(a: float) -> float:
    """Of an angle in radians; undefined at infinity."""
    return math.cos(a) if abs(a) < inf else nan


def factorial(a: float) -> float:
    """Undefined unless `a` is a whole number from 0 up whose factorial does not overflow."""
    n = whole(a)
    if not 0.0 <= n <= LARGEST_FACTORIAL:
        return nan
    product = 1.0
    for factor in range(2, int(n) + 1):
        product *= factor
    return product


def choose(a: float, b: float) -> float:
    """The binomial coefficient, which is 0 for `b` outside `0..a`."""
    n = whole(a)
    k = whole(b)
    if not n >= 0.0 or k != k:
        return nan
    if k < 0.0 or k > n:
        return 0.0
    ways = 1.0
    for i in range(int(min(k, n - k))):
        ways = ways * (n - i) / (i + 1) if ways < NEAR_OVERFLOW else ways / (i + 1) * (n - i)
        if ways == inf:
            return nan
    return floor(ways + MOST_ROUND_OFF) if ways < FIFTEEN_DIGITS else ways


def remainder(taken: float) -> float:
    """The chance that `otherwise` stands for. Round-off in the others must not make it positive."""
    return 0.0 if -CHANCE_SLACK <= 1.0 - taken <= 0.5 * ROUND_OFF else 1.0 - taken


def is_distribution(chance: Floats, count: int) -> bool:
    """Whether the first `count` chances are 0 or more, and sum to 1."""
    total = 0.0
    for i in range(count):
        if not chance[i] >= 0.0:
            return False
        total += chance[i]
    return abs(total - 1.0) <= CHANCE_SLACK
