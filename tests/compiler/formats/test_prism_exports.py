"""Exports load under PRISM's rules, and keep the spec's meaning there."""

import random
from pathlib import Path

import pytest
from strict_prism import StrictModel
from support import assert_right
from test_prism import AWKWARD, EXPORTED, _storm_values

import sojourn

WALK = "state n: 0..12 event up when n < 12 rate 1 -> n += 1 event down when n > 0 rate 1.25 -> n -= 1\n"
SPECS = {
    "one name for a label and a property": WALK + "threshold full: n == 12 measure full = prob(full)",
    "reserved words": """state lts: bool state init: {system, E} event S rate 1 -> lts = not lts, init = E
        threshold deadlock: lts measure min = prob(deadlock) measure R = freq(S)""",
    "a state named like a phase": """state go_phase: bool
        event go after erlang(2, 1) -> go_phase = not go_phase measure p = prob(go_phase, at = 1)""",
    "products past 32 bits": WALK + """param big: int = 3000000000 param k: int = 60000
        measure a = mean(n * k * k) measure b = prob(n * 1000000000 + 2000000000 > 2 * big)
        measure c = mean((n * k * k + 1) % 7) measure d = mean(2147483647 + n)""",
    "rounding past 32 bits": WALK + "measure a = mean(floor(n * 1e10 / 7))",
    "an update by way of a large product": """state x: 0..65536 = 1 param a: int = 65536
        event next rate 1 -> x = (a * x) % 65537 measure m = mean(x, at = 1)""",
    "a state past 32 bits": """state n: 0..9e9 event up when n < 9e9 rate 1 -> n += 3e9
        event down when n > 0 rate 2 -> n = 0 measure m = mean(n) measure p = reach(n > 5e9, by = 1)""",
    "a range with no cap": """state n: -5..inf = 0 event up when n < 3 rate 1 -> n += 1
        event down when n > 0 rate 2 -> n -= 1 measure m = mean(n)""",
    "round-off in guards": """state x: 0..9 event up when x * 0.1 <= 0.3 rate 1 -> x += 1
        event back when x * 0.1 == 0.3 rate 2 -> x = 0 measure top = mean(x) measure t = time_to(x == 4)""",
    "round-off in rounding": WALK + """param h = 0.1 measure a = mean(floor(n * 0.3 / h))
        measure b = mean(ceil(n * h * 10)) measure c = mean((n * 0.3) % h + 1)
        measure d = mean(n + floor(0.3 / h))""",
    "round-off in a policy": WALK + """policy busy: on when n * 0.7 >= 2.1, off when n * 0.1 < 0.1
        measure p = prob(busy)""",
    "round-off in chances": """state n: 0..4 event e when n < 4 rate 1 -> n = 1 chance 0.7 -> n = 2 chance 0.2
        -> n = 3 chance p -> n = 4 otherwise param p = 0.1 measure m = mean(n)""",
    "a chance that is undefined at rate 0": """state n: 0..3 = 3
        event e rate n -> n -= 1 chance 1 / n -> skip otherwise measure t = time_to(n == 0)""",
    "a reward that is undefined at its target": WALK + "measure t = total(1 / (3 - n), until = n == 3)",
}  # fmt: skip
NEGATIVE = WALK + """state stuck: bool event stick when n == 12 rate 1 -> stuck = true
    measure profit = mean(3 - n) measure early = mean(-n, at = 2) measure sum = total(2 - n, by = 9)
    measure run = total(1 - n, until = n == 5) measure never = total(-1, until = stuck and n > 12)
    measure profit_gain = mean(n)"""  # fmt: skip


def check_export(cli, text):
    """Compares the chain that PRISM would build, and the imported measures, with the spec's own."""
    assert cli("compile", "m.sj", "-o", "out.prism", spec=text).status == 0
    strict = StrictModel(Path("out.prism").read_text(), Path("out.props").read_text())
    model = sojourn.load("m.sj")
    matrix = model.generator().matrix
    assert len(strict.rates) == matrix.shape[0]
    rates = sorted(rate for row in strict.rates.values() for rate in row.values())
    assert rates == pytest.approx(sorted(matrix.data[matrix.data > 0]), rel=1e-12)
    ours, again = model.solve(), sojourn.load("out.prism", "out.props").solve()
    for original, imported in zip(ours.values(), again.values(), strict=True):
        assert_right(imported, original.value, known_to=1e-12)
    return ours


@pytest.mark.parametrize("name", SPECS)
def test_awkward_specs(cli, name):
    check_export(cli, SPECS[name])


@pytest.mark.parametrize("name", SPECS)
def test_storm_agrees_on_awkward_specs(cli, name):
    assert cli("compile", "m.sj", "-o", "out.prism", spec=SPECS[name]).status == 0
    theirs = _storm_values("out.prism", "out.props", direct=True)
    ours = [each.value for each in sojourn.load("m.sj").solve().values()]
    assert list(theirs.values()) == pytest.approx(ours, rel=1e-5)


def test_negative_rewards_are_split_by_sign(cli):
    assert list(check_export(cli, NEGATIVE)) == list(sojourn.load("out.prism", "out.props").solve())


def test_durations_and_conditional_laws_are_comments(cli):
    text = f"""{WALK}queue line: n, down takes 1..n
        measure a = mean(stay(line)) measure b = prob(passage(n == 3) < 1) measure c = mean(n, given = n > 0)
        measure d = count(up, by = 1, until = n == 3) measure e = mean(n)"""
    assert cli("compile", "m.sj", "-o", "out.prism", spec=text).status == 0
    starts = [line[:4] for line in Path("out.props").read_text().splitlines()]
    assert starts == ["// a", "// b", "// c", "// d", '"e":']


def test_a_count_up_to_a_target_is_exported(cli):
    # Every firing of `up` but three is undone by one of `down`, of which there are 1.25 + 1.25 * 2.25.
    assert_right(check_export(cli, WALK + "measure a = count(up, until = n == 3)")["a"], 7.0625)


def test_measures_without_an_end_are_comments(cli):
    text = WALK + "measure a = total(n, by = inf) measure b = reach(n > 3, from = inf)"
    assert cli("compile", "m.sj", "-o", "out.prism", spec=text).status == 0
    assert [line[:5] for line in Path("out.props").read_text().splitlines()] == ["// a:", "// b:"]


@pytest.mark.parametrize("name", EXPORTED)
def test_bundled_specs(cli, name):
    assert cli("compile", name, *EXPORTED[name], "-o", "out.prism", spec=AWKWARD).status == 0
    assert len(StrictModel(Path("out.prism").read_text(), Path("out.props").read_text()).rates) > 1


def _number(draw, depth):
    if depth == 0:
        return draw.choice(["n", "n", "n", "h", "k", "0.1", "0.3", "0.7", "3", "10", "49", "70000", "-2"])
    a, b = _number(draw, depth - 1), _number(draw, draw.randrange(depth))
    divisor = draw.choice(["h", "0.3", "49", "-3", "(n + 1)"])
    return draw.choice(
        [f"({a} {op} {b})" for op in "+-**"]
        + [f"({a} / {divisor})", f"({a} % {divisor})", f"floor({a})", f"ceil({a})", f"min({a}, {b})"]
        + [f"abs({a})", f"({a} {draw.choice(['<', '<=', '==', '!='])} {b})", f"(if n > 3 then {a} else {b})"]
    )


@pytest.mark.parametrize("seed", range(14))
def test_random_expressions(cli, seed):
    draw = random.Random(seed)
    lines = [WALK, "param h = 0.1 param k: int = 50000"]
    for i in range(4):
        lines.append(f"event e{i} when {_number(draw, 2)} <= {_number(draw, 1)} rate {i + 1} -> n = {i}")
        lines.append(f"measure m{i} = mean(abs({_number(draw, 3)}))")
    check_export(cli, "\n".join(lines))


@pytest.mark.parametrize(
    ("reward", "more", "properties"),
    [
        ("-1", "", ""),
        ("x * 60000 * 60000", "", ""),
        ("1", "const int k = 3000000000.0;", ""),
        ("1", 'label "a" = true;', '"a": S=? [ x = 1 ];'),
    ],
)
def test_the_importer_reads_what_the_strict_rules_reject(cli, reward, more, properties):
    model = f"""ctmc {more} module m x : [0..1] init 0; [] true -> 1 : (x' = 1 - x); endmodule
        rewards "r" true : {reward}; endrewards"""
    properties += '"r": R=? [ S ];'
    with pytest.raises(AssertionError):
        StrictModel(model, properties)
    Path("m.prism").write_text(model)
    Path("m.props").write_text(properties)
    assert not sojourn.load("m.prism", "m.props").solve().problem
