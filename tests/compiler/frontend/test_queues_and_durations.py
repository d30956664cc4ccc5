"""Queues and durations, from their text to the flat model."""

import itertools
import json
import math

import pytest

import sojourn
from sojourn.compiler.frontend.checked import CheckedModel
from sojourn.compiler.ir.evaluation import Evaluator
from sojourn.compiler.ir.measures import OfDuration
from sojourn.compiler.ir.terms import PLACE, constant, substituted
from sojourn.grammar.base.reading import source_of
from sojourn.grammar.spec import parser
from sojourn.grammar.spec.feeding import terminal_names

EVENTS = """param c: int = 2  param r = 1  state n: 0..9  state m[k in 1..2]: 0..3
event arrive when n < 9 rate r -> n += 1
event serve after constant(1) copies min(n, c) -> n -= 1
event move[k in 1..2] when m[k] < 3 rate 1 -> m[k] += 1
"""
BASE = f"""{EVENTS}queue line: n, serve takes 1..min(n, c), arrive joins at n + 1
queue side[k in 1..2]: m[k], move[k] joins at k
let wait = stay(line, until = place <= c)
"""
NEW_WORDS = ["queue", "distribution", "takes", "joins", "at", "of"]


def checked(text, base=BASE):
    return CheckedModel(parser.parse_spec(source_of(base + text, "m.sj")), "m")


def query_of(expression, definitions="", **values):
    model = checked(f"{definitions}\nmeasure it = {expression}")
    assert not model.warnings
    return model.bind(values).flat.measures["it"].value


def value_at(term, **leaves):
    """A term's value, given that of each of its kinds of leaf."""
    for op, value in leaves.items():
        term = substituted(term, op, constant(value))
    return Evaluator({})(term)


def test_clauses_go_to_their_events():
    line, *sides = checked("").bind({}).flat.queues
    assert [each.label for each in (line, *sides)] == ["line", "side[1]", "side[2]"]
    assert (list(line.takes), list(line.joins)) == ([1], [0])
    assert [value_at(line.takes[1].last, var=n) for n in (1, 5)] == [1, 2]
    assert [{event: each.place.value for event, each in side.joins.items()} for side in sides] == [
        {2: 1},
        {3: 2},
    ]


def test_a_clause_covers_a_family_or_a_list():
    queue = (
        checked("queue all: n + sum(m), move takes 1..1, [arrive, move[2]] joins at 1")
        .bind({})
        .flat.queues[-1]
    )
    assert (list(queue.takes), list(queue.joins)) == ([2, 3], [0, 3])


@pytest.mark.parametrize(
    ("queue", "owns"), [("n, serve takes 1..n", True), ("n, arrive takes 1..n", False), ("n", False)]
)
def test_only_copies_with_a_takes_give_clocks_to_jobs(queue, owns):
    assert checked(f"queue q: {queue}", EVENTS).bind({}).flat.queues[0].owns_clocks is owns


@pytest.mark.parametrize(
    ("written", "positions"),
    [("line", (0,)), ("side", (1, 2)), ("side[c]", (2,)), ("[side[2], line, side[2]]", (0, 2))],
)
def test_the_queues_of_a_stay(written, positions):
    assert query_of(f"mean(stay({written}))").duration.queues == positions


def test_a_member_that_a_parameter_picks_follows_it():
    model = checked(
        "let T[k in 1..2] = stay(side[k])  measure a = mean(stay(side[c]))  measure b = var(T[c])"
    )
    for c in (1, 2, 1):
        assert [each.value.duration.queues for each in model.bind({"c": c}).flat.measures.values()] == [
            (c,)
        ] * 2


def test_a_member_out_of_range_does_no_harm_where_it_is_not_needed():
    query = query_of("mean(if c <= 2 then T[c] else wait)", "let T[k in 1..2] = stay(side[k])", c=3)
    assert query.duration.queues == (0,)


def test_a_function_of_a_duration_keeps_its_arithmetic():
    query = query_of("mean(60 * max(wait - c, 0), given = 1 < wait <= 4)")
    assert (query.x, query.given) == (None, None)
    assert value_at(query.of_duration.x, duration=2.5) == 30
    assert [value_at(query.of_duration.given, duration=t) for t in (1, 4, 5)] == [0, 1, 0]
    assert [value_at(query.duration.condition, place=p) for p in (2, 3)] == [1, 0]


def test_durations_are_one_object_exactly_if_they_are_alike():
    groups = [
        ["wait", "stay(line, until = place <= c)", "stay([line], until = c >= place)", "f(c)"],
        ["stay(line, until = place <= 2)", "f(2)"],
        ["stay(line, until = place < c)"],
        ["stay(line, ended_by = [serve, arrive])", "stay(line, ended_by = [arrive, serve])"],
        ["stay(line, begun_by = [serve, arrive])"],
        ["stay(line)"],
        ["spell(n > 0)"],
        ["spell(m[1] > 0)"],
        ["passage(n > 0)"],
    ]
    written = [(group, each) for group, members in enumerate(groups) for each in members]
    lines = [f"measure m{k} = mean({each})" for k, (_, each) in enumerate(written)]
    model = checked("\n".join(["let f(k) = stay(line, until = place <= k)", *lines]))
    found = [term.value.duration for term in model.bind({}).flat.measures.values()]
    for (a, first), (b, second) in itertools.combinations(zip(written, found, strict=True), 2):
        assert (first is second) == (a[0] == b[0]), (a, b)


@pytest.mark.parametrize(
    "text",
    [
        "measure wait = mean(wait)  measure it = mean(wait)  measure twice = 2 * wait",
        "measure line = mean(stay(line, until = place == 1))  measure it = line",
        "let line = stay(line, until = place == 1)  measure it = mean(line)",
        "let stay = stay(line, until = place == 1)  measure it = mean(stay)",
        "measure stay = 1  event stay rate 1 -> skip  measure it = mean(stay(line, until = place == 1))",
        "measure place = mean(stay(line, until = place == 1))  measure it = place",
        "event place rate 1 -> skip  measure it = mean(stay(line, until = place == 1, begun_by = place))",
        "measure serve = mean(stay(line, until = place == 1, ended_by = serve))  measure it = serve",
        "let served(k) = place <= k  measure it = mean(stay(line, until = served(c)))",
    ],
)
def test_names_of_other_kinds_hide_nothing(text):
    model = checked(text)
    assert not model.warnings
    assert model.bind({}).flat.measures["it"].value.duration.condition.uses & PLACE


def test_a_value_hides_place():
    assert not query_of("mean(wait)", "param place = 1").duration.condition.uses & PLACE


@pytest.mark.parametrize("name", [*NEW_WORDS, "stay", "spell", "passage", "density", "place", "given"])
def test_the_words_of_durations_are_free_as_names(name):
    as_state = f"state {name}: 0..1 event {name} rate 1 -> {name} = 1 - {name} measure {name} = mean({name})"
    as_function = f"let {name}(x) = x / 2\nmeasure {name} =\n{name}(1)"
    for text in (as_state, as_function):
        assert sojourn.loads(text).solve()[name].value == pytest.approx(0.5)


def test_the_words_of_queues_are_never_keywords_where_a_name_can_stand():
    grammar = parser._lark()
    terminals = {terminal_names(grammar)[word] for word in NEW_WORDS}
    states = grammar.parse_interactive("", "start").parser_state.parse_conf.states.values()
    assert [state for state in states if "NAME" in state and terminals & set(state)] == []


@pytest.mark.parametrize(
    ("arguments", "time", "has_target"),
    [("3", 3, False), ("by = 3", 3, False), ("until = n > 2", None, True), ("3, until = n > 2", 3, True)],
)
def test_the_ends_of_a_count(arguments, time, has_target):
    query = query_of(f"count(arrive, {arguments})")
    assert (query.time and query.time.value, query.target is not None) == (time, has_target)


@pytest.mark.parametrize(
    "body",
    [
        "mean(wait + n)", "mean(wait, given = n > 0)", "mean(n, given = wait > 0)", "mean(wait, at = 1)",
        "prob(wait > 1, seen_by = arrive)", "density(n, at = 1)", "density(wait, at = wait)", "prob(wait)",
        "total(wait, by = 1)", "reach(wait > 1)", "mean(place)", "spell(place > 1)", "spell(wait > 1)",
        "spell(n)", "passage(n > 1, begun_by = arrive)", "stay(n)", "stay(line[1])", "stay(side[n])",
        "stay(line, until = wait > 1)", "stay(line, ended_by = line)", "line + 1", "slope(wait, r)",
        "mean(time_to(n > 1))",
    ],
)  # fmt: skip
def test_lowering_and_inference_find_the_same_fault(body):
    with pytest.raises(sojourn.SpecError) as refusal:
        checked(f"let f(a) = {body}  let used = f(1)")
    (error,), (warning,) = refusal.value.diagnostics, checked(f"let f(a) = {body}").warnings
    assert (error.span.text, error.message) == (warning.span.text, warning.message)


@pytest.mark.parametrize("rest", ["wait", "n, n takes 1..1", "n, arrive joins at place", "m"])
def test_an_empty_family_of_queues_is_still_checked(rest):
    with pytest.raises(sojourn.SpecError) as refusal:
        checked(f"queue q[k in 1..1]: {rest}")
    (warning,) = checked(f"queue q[k in 1..0]: {rest}").warnings
    assert warning.message == refusal.value.diagnostics[0].message


def test_the_subject_of_a_distribution():
    model = checked("measure n = mean(n)")
    state, duration, mixed = parser.parse_expressions("m[2], 60 * wait, n * wait", "X")
    assert model.bind({}).flat.variables[model.subject(state, {}).value].label == "m[2]"
    assert isinstance(model.subject(duration, {}), OfDuration)
    with pytest.raises(sojourn.SpecError, match="cannot be mixed"):
        model.subject(mixed, {})


@pytest.mark.parametrize("gap", [" ", ", "])
def test_the_parts_of_a_distribution(gap):
    study = checked(f'distribution "t" of n + 1{gap}at = 2 * c with c = 3  "why"').spec.declarations[-1]
    parts = (study.subject.span.text, study.at.span.text, study.settings[0].name, study.description)
    assert parts == ("n + 1", "2 * c", "c", "why")


def test_a_duration_on_the_command_line(cli):
    spec = "param r = 2  state done: bool  event end when not done rate r -> done = true"
    shown = "mean(60 * passage(done)), slope(mean(passage(done)), r), T"
    extra = "T = prob(passage(done) > 1)"
    ran = cli("solve", "m.sj", "--show", shown, "--measure", extra, "--format", "json", spec=spec)
    values = [each["value"] for each in json.loads(ran.out)["measures"].values()]
    assert values == pytest.approx([30, -1 / 4, math.exp(-2)])
