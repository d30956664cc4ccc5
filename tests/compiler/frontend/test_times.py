"""The two sets of arguments that some times take."""

import pytest
from support import solve

from sojourn import SpecError


def life(time):
    return f"state up: bool = true event die when up after {time} -> up = false measure T = time_to(not up)"


@pytest.mark.parametrize(
    ("time", "mean"),
    [
        ("gamma(2, 3)", 2),
        ("gamma(2, scv = 3)", 2),
        ("gamma(scale = 3, shape = 2)", 6),
        ("weibull(0.5, scale = 3)", 6),
        ("weibull(shape = 0.5, scale = 3)", 6),
        ("weibull(shape = 0.5, mean = 3)", 3),
        ("lognormal(mu = log(4), sigma = 0)", 4),
    ],
)
def test_the_names_pick_the_form(time, mean):
    result = solve(life(time))
    assert result["T"].value == pytest.approx(mean, rel=1e-9)


@pytest.mark.parametrize(
    ("time", "message", "place"),
    [
        ("gamma(mean = 1, shape = 2)", "`gamma` does not take `mean` together with `shape`", "mean"),
        ("gamma(2, scale = 1)", "with `scale`, every argument of `gamma` needs its name", "2"),
        ("lognormal(mu = 1)", "with `mu`, `lognormal` needs the argument `sigma`", "lognormal(mu = 1)"),
        ("weibull(mean = 1, scale = 2)", "`weibull` does not take `scale` together with `mean`", "scale"),
        ("gamma(shape = 1, rate = 2)", "`gamma` has no argument `rate`", "rate"),
        ("gamma(shape = 1, scale = 2, shape = 3)", "`shape` is given twice", "shape"),
    ],
)
def test_mixed_and_incomplete_names(time, message, place):
    with pytest.raises(SpecError) as raised:
        solve(life(time))
    error = raised.value.diagnostics[0]
    assert (error.message, error.span.text) == (message, place)
