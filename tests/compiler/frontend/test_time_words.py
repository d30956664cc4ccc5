"""The words of time: what they are lowered to, and that a spec's own names hide them."""

import math

import pytest
from support import assert_right, solve

from sojourn import SolveError, SpecError, loads
from sojourn.compiler.frontend.checked import CheckedModel
from sojourn.grammar.base.reading import source_of
from sojourn.grammar.spec.parser import parse_spec

FLIP = "state up: bool event flip rate 1 -> up = not up "


def flat_of(text):
    return CheckedModel(parse_spec(source_of(text, "m.sj")), "m").bind({}).flat


@pytest.mark.parametrize("word", ["time", "period", "restart", "pi", "sin", "cos", "discrete"])
def test_a_new_word_is_still_a_name(word):
    as_state = f"""state {word}: 0..1
        event {word} when {word} == 0 rate 1 -> {word} += 1
        event back when {word} == 1 rate 3 -> {word} = 0
        measure m = mean({word})  measure {word} = freq({word})"""
    assert_right(solve(as_state)["m"], 0.25)
    as_family = f"state {word}[k in 1..2]: bool event e rate 1 -> {word}[1] = not {word}[1] "
    assert_right(solve(as_family + f"measure m = prob({word}[1])")["m"], 0.5)
    assert_right(solve(f"param {word} = 2 {FLIP} measure m = count(flip, by = {word})")["m"], 2)
    assert_right(solve(f"{FLIP} measure {word} = prob(up) measure m = 2 * {word}")["m"], 1)
    assert_right(solve(f"let {word}(x) = 3 * x measure m = {word}(2)")["m"], 6)


def test_restarts_name_members_families_and_events_called_like_keywords():
    flat = flat_of(
        """event wear[k in 1..3] after weibull(2, 1) -> skip
        event period after constant(1) -> restart wear[2], restart restart
        event restart rate 1 scv 2 -> restart wear, restart period chance 0.5 -> skip otherwise"""
    )
    restarts = [outcome.restarts for event in flat.events[3:] for outcome in event.outcomes]
    assert restarts == [(1, 4), (0, 1, 2, 3), ()]


def test_a_geometric_count_is_a_chance_in_each_slot():
    flat = flat_of("time discrete event e after geometric(0.25) -> skip event f chance 1 -> restart e")
    assert (flat.events[0].clock, flat.events[0].rate.value) == (None, 0.25)
    assert flat.events[1].outcomes[0].restarts == ()


def test_sine_and_cosine_carry_errors_and_slopes():
    result = solve(
        f"param a = 0.7 {FLIP} measure m = sin(pi * prob(up) / 3) measure z = sin(pi) "
        "measure d = slope(mean(cos(a * up)) + sin(a), a)"
    )
    assert_right(result["m"], 0.5)
    assert abs(result["z"].value) <= result["z"].error < 1e-14
    assert_right(result["d"], math.cos(0.7) - math.sin(0.7) / 2)


def test_only_what_reads_time_loses_its_long_run():
    text = f"{FLIP} measure m = prob(up) measure cost = total(exp(-time) * up, by = 1)"
    assert_right(solve(text, show="m")["m"], 0.5)
    with pytest.raises(SpecError, match="no long run"):
        loads(FLIP + "param a = 1 measure m = slope(mean(a * time), a)")


@pytest.mark.parametrize(
    "events",
    [
        "time discrete event e chance 0.5 -> n = 3 - n",
        "event e rate 1 + time -> n = 3 - n",
        "event e after erlang(2, 1) -> n = 3 - n event f rate 1 -> restart e",
    ],
)
def test_a_diffusion_refuses_timetables(events):
    with pytest.raises(SolveError, match="diffusion"):
        solve(f"state n: 0..3 {events} measure m = mean(n, at = 1)", method="diffusion")


@pytest.mark.parametrize("event", ["time discrete event e chance 0.5", "event e rate 1 + time"])
def test_there_is_no_constant_generator(event):
    with pytest.raises(SolveError, match="generator"):
        loads(f"state up: bool {event} -> up = not up").generator()
