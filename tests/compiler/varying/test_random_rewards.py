"""A random term, as weights times factors in each stretch, against its plain value at many times."""

import random

import numpy as np
import pytest
from test_varying_process import built

from sojourn.compiler.ir.arrays import evaluate_over

FORMS = [
    "({} + {})", "({} - {})", "({} * {})", "({} / (1 + abs({})))", "min({}, {})", "max({}, {})",
    "abs({} - {})", "(if {} < {} then {} else {})", "floor({})", "ceil({} / 3)", "({} % 1.7)",
    "sin({})", "cos({})", "sqrt(abs({}))", "exp(-({})^2)", "log(1 + ({})^2)",
    "[{}, 2, {}][floor(time / 3) % 3 + 1]",
]  # fmt: skip


def random_term(pick, depth):
    if depth == 0:
        return pick(["time", "time", "n", "0.7", "2", "(time / 3)"])
    form = pick(FORMS)
    return form.format(*(random_term(pick, pick([0, depth - 1, depth - 1])) for _ in range(form.count("{}"))))


@pytest.mark.parametrize("seed", range(15))
def test_no_switch_is_missed(seed):
    x = random_term(random.Random(seed).choice, 3)
    process, term = built("state n: 0..3\nevent up when n < 3 rate 1 -> n += 1", 8, x)
    constants = process.instance.constants
    times = np.random.default_rng(seed).uniform(0, 8, 500)
    values = np.array([process.place(time)[1] for time in times])
    for stretch in process.opening:
        inside = (stretch.begin <= values) & (values < stretch.end)
        if not inside.any():
            continue
        reward = process.reward(stretch, term, constants)
        found = np.zeros((4, inside.sum()))
        np.add.at(
            found, reward.nodes, reward.amounts[:, None] * reward.factors.at(values[inside])[reward.factor]
        )
        levels = process.column(stretch, 0)[:, None]
        expected = evaluate_over(term, constants, [levels].__getitem__, 1, times[inside])
        assert found == pytest.approx(np.broadcast_to(expected, found.shape), rel=1e-9, abs=1e-9)
