"""What specs mean."""

import math
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import assert_right, birth_death, solve

import sojourn
from sojourn.compiler.codegen.expressions import Block, Source, module_of
from sojourn.compiler.codegen.faults import in_state
from sojourn.compiler.ir.arrays import values_at
from sojourn.compiler.ir.evaluation import Evaluator
from sojourn.compiler.ir.terms import OPERATORS, Term, apply, constant
from sojourn.compiler.jit.kernels import kernel
from sojourn.grammar.spec.parser import parse_expressions
from sojourn.grammar.spec.printer import expression

VALUES = {
    "-2^2": -4, "2^3^2": 512, "2^-1": 0.5, "7 / 2": 3.5, "-7 % 3": 2, "7 % -3": -2, "1 - 2 - 3": -4,
    "12 / 2 / 3": 2, "1 < 2 <= 2 != 3": 1, "3 > 2 > 2": 0, "(1 < 2) + true": 2,
    "not 1 > 2 and true or false": 1, "1 - (2 - 3)": 2, "if true then 1 else 1 / 0": 1,
    "false and 1 / 0 > 1": 0, "true or log(0) > 1": 1, "0.1 + 0.2 == 0.3": 1, "floor(0.29 * 100)": 29,
    "ceil(0.07 * 100)": 7, "factorial((1 / 49) * 49 + 2)": 6, "choose(50, 25)": 126410606437752,
    "choose(3, 5)": 0, "min(3, 1, 2) + max([4, 5])": 6, "abs(-2) * sqrt(9) * exp(log(2))": 12,
    "[[1, 2], [3, 4]][2, 1]": 3, "sum(k in 1..4: k^2)": 30, "prod(k in 1..0: k)": 1,
    "sum(i in 1..3, j in i..3: 1)": 6, "length([5, 6, 7])": 3,
    "any(k in 1..3: k > 2) + all(k in 1..3: k > 2)": 1, "max(k in 1..3: k % 3)": 2, "min(inf, 3)": 3,
    "(-2)^2": 4, " + ".join(["1"] * 3000) + " - 1": 2999,
}  # fmt: skip


@pytest.mark.parametrize("text", VALUES, ids=lambda text: text[:30])
def test_expressions(text):
    assert solve(f"measure m = {text}")["m"].value == pytest.approx(VALUES[text], rel=1e-15)
    printed = expression(parse_expressions(text, "test")[0])
    assert solve(f"measure m = {printed}")["m"].value == pytest.approx(VALUES[text], rel=1e-15)


_ARITY = {"if": 3} | dict.fromkeys(
    "neg abs not floor ceil sqrt exp log sin cos factorial whole rest".split(), 1
)
_X = Term("var", value=0)


def _applied(op, *args):
    tests = 1 if op == "if" else 2 if op in ("and", "or", "not") else 0
    return apply(
        op, *[apply("lt", _X, arg) if i < tests else arg for i, arg in enumerate(args[: _ARITY.get(op, 2)])]
    )


_TERMS = st.recursive(
    st.sampled_from([_X, _X, _X, *map(constant, (0, 1, -3, 0.5, 7))]),
    lambda inner: st.builds(_applied, st.sampled_from(sorted(OPERATORS)), inner, inner, inner),
    max_leaves=12,
)


@given(st.lists(_TERMS, min_size=8, max_size=8))
def test_all_evaluators_agree(terms):
    source, points = Source(), np.array([-2.0, -0.5, 0.0, 1.0, 2.5, 4.0])
    source.add("def evaluate(s: Floats, p: Floats, out: Floats) -> None:", 0)
    for i, term in enumerate(terms):
        source.add(f"out[{i}] = {Block(source)(term).number}")
    function = module_of(source.text()).evaluate
    native = kernel(function, math.inf)
    for x in points.tolist():
        interpreted, compiled = [0.0] * len(terms), np.zeros(len(terms))
        function([x], [], interpreted)
        native(np.array([x]), np.zeros(1), compiled)
        np.testing.assert_array_equal(compiled, interpreted)
        np.testing.assert_allclose(
            [in_state(Evaluator({}), [x]).or_nan(term) for term in terms], interpreted, rtol=1e-12
        )
        np.testing.assert_allclose(
            [values_at(term, Evaluator({}), np.array([x]))[0] for term in terms], interpreted, rtol=1e-12
        )


def test_keywords_are_legal_names():
    spec = """param rate = 2 param mean = 1 state on: 0..1 let variance = rate
    event event when on == 0 rate rate -> on = 1  event when when on == 1 rate mean -> on -= 1
    measure measure = mean(on * variance)  measure on = prob(on == 1)  measure twice = 2 * on"""
    assert [m.value for m in solve(spec).values()] == pytest.approx([4 / 3, 2 / 3, 4 / 3])


def test_defaults_follow_overrides():
    model = sojourn.loads("param b = 2 * a  param a = 1  param xs = [a, b]  measure m = sum(xs)")
    assert [
        model.solve(given)["m"].value
        for given in ({}, {"a": 2}, {"a": 2, "b": 0}, {"xs": [1, 2, 4]}, {"xs[2]": 9})
    ] == [3, 6, 2, 7, 10]


@pytest.mark.parametrize(
    "given", [{"N": 1.5}, {"N": "2"}, {"mu": [1]}, {"mu": True}, {"mu": math.nan}, {"nothing": 1}, {"N": 0}]
)
def test_bad_overrides(given):
    with pytest.raises(sojourn.SpecError):
        sojourn.load("repair_shop").solve(given)


def test_updates_read_the_old_state():
    spec = (
        "state a: 0..1 = 1 state b: 0..1 event swap rate 1 + a -> a = b, b = a measure m = mean(a + b) "
        "measure p = mean(a)"
    )
    assert [m.value for m in solve(spec).values()] == pytest.approx([1, 1 / 3])


def test_indices_and_ranges_may_depend_on_the_state():
    spec = """param K: int = 3  param speed = [1, 2, 4, 8]  state turn: 1..K  state seen[k in 1..K]: bool
    event go rate speed[turn] -> turn = turn % K + 1, seen[turn] = true
    measure t = time_to(all(k in 1..K: seen[k]))  measure h = mean(sum(k in 1..turn: 1))"""
    assert [m.value for m in solve(spec).values()] == pytest.approx([1.75, 2.75 / 1.75])
    assert_right(solve(spec, K=4)["t"], 1.875)


def test_settling_sums_loops_and_counts_instant_firings():
    spec = """state s: {toss, heads, tails} state n: 0..0
    event flip when s == toss instant -> s = heads chance 0.1 -> s = tails chance 0.3 -> skip otherwise
    event again when s != toss rate 2 -> s = toss
    measure p = prob(s == heads)  measure f = freq(flip)  measure c = count(flip, by = 1)
    measure start = prob(s == heads, at = 0)
    measure before = prob(s == toss, seen_by = flip)"""
    for measure, truth in zip(solve(spec).values(), (0.25, 5, 7.5, 0.25, 1), strict=True):
        assert_right(measure, truth)


def test_seen_by_variance_and_quantile():
    spec = """state n: 0..6 event f rate 6 - n -> n += 1  event r when n > 0 rate 4 -> n -= 1
    measure m = mean(n, seen_by = f)  measure v = var(n, seen_by = f)
    measure q = quantile(n / 2, 0.5, seen_by = f)
    measure inverse = mean(1 / n, seen_by = r)  measure far = var(1e9 + n, seen_by = f)"""
    result, seen = solve(spec), birth_death(lambda n: 5 - n, lambda n: 4, 5)
    mean = np.dot(seen, range(6))
    assert_right(result["m"], mean)
    assert_right(result["v"], np.dot(seen, (np.arange(6) - mean) ** 2))
    assert_right(result["far"], result["v"].value)
    assert_right(result["inverse"], np.dot(seen, 1 / np.arange(1, 7)))
    assert result["q"].value == np.searchsorted(np.cumsum(seen), 0.5) / 2


def test_reach_options():
    spec = """state n: 0..2 event up when n < 2 rate 1 -> n += 1
    measure tie = reach(n == 1, avoid = n >= 1)  measure barred = reach(n == 2, avoid = n == 1)
    measure window = reach(n == 1, from = 1, by = 2)  measure kept = reach(n == 1, from = 1, avoid = n == 1)
    measure rest = survive(n == 1, from = 1, avoid = n == 1)
    measure both = total(1, until = n == 1, by = 1)"""
    e = math.exp(-1)
    for measure, truth in zip(solve(spec).values(), (1, 0, 2 * e - e * e, e, 1 - e, 1 - e), strict=True):
        assert_right(measure, truth)


@pytest.mark.parametrize(
    ("draw", "mean", "variance"),
    [
        ("geometric(0.25)", 4, 12),
        ("poisson(900)", 900, 900),
        ("binomial(70, 0.3)", 21, 14.7),
        ("pick([1, 5], [0.5, 0.5])", 3, 4),
        ("poisson(2) + binomial(1, 1)", 3, 2),
    ],
)
def test_drawn_sizes(draw, mean, variance):
    spec = (
        f"state n: 0..inf state done: bool event go when not done instant -> n = {draw}, done = true "
        "measure m = mean(n, at = 0) measure v = var(n, at = 0)"
    )
    exact, simulated = solve(spec), solve(spec, method="simulate", tolerance=0.02)
    for name, truth in (("m", mean), ("v", variance)):
        assert_right(exact[name], truth, known_to=1e-13)
        assert simulated[name].value == pytest.approx(truth, abs=2 * simulated[name].error)


def test_wide_states_span_several_words():
    spec = (
        "state x[k in 1..4]: 0..2^40 = 2^40  event e[k in 1..4] rate k -> x[k] = 2^40 - x[k]  "
        "measure m = mean(x[4] + x[1])"
    )
    result = solve(spec)
    assert result.states == 16
    assert_right(result["m"], 2**40)


def test_a_failed_measure_leaves_the_others():
    result = solve(
        "state n: 0..1 event e rate 1 -> n = 1 - n measure bad = mean(1 / n) measure good = mean(n) "
        "measure lazy = if good > 0 then 1 else bad"
    )
    assert [m.value for m in result.values()] == [None, 0.5, 1]
    with pytest.raises(sojourn.SojournError, match="division by zero"):
        float(result["bad"])


def test_cancellation_shows_in_the_error():
    result = solve(
        "state n: 0..1 event f when n == 0 rate 1e-20 -> n = 1 event r when n == 1 rate 1 -> n = 0 "
        "measure u = 1 - prob(n == 0)"
    )
    assert abs(result["u"].value - 1e-20) <= result["u"].error


def test_models_are_immutable_and_pickle():
    model = sojourn.load("closed_network")
    with pytest.raises(AttributeError):
        model.name = "other"
    assert pickle.loads(pickle.dumps(model)).solve().to_dict() == model.solve().to_dict()


def test_generator():
    chain = sojourn.load("repair_shop").generator(N=1)
    assert chain.matrix.format == "csr" and chain.matrix.shape == (9, 9)
    assert chain.matrix.sum(axis=1) == pytest.approx(0, abs=1e-15)
    assert chain.states[int(chain.initial.argmax())] == {"n": 0, "repairing": False}
