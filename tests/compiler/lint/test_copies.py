"""The warning about clocks that are dropped though no queue says whose they are."""

import pytest

import sojourn

PATIENCE = """
state n: 0..8
event arrive when n < 8 rate 2 -> n += 1
event serve rate min(n, 2) -> n -= 1
event leave when n > 2 after {time} copies n - 2 {resume} -> n -= 1
measure L = mean(n)
"""
THROUGH_AN_INSTANT = """
state n: 0..3 = 3
state hit: bool
event shock when n > 0 rate 1 -> hit = true
event die when hit instant -> hit = false, n -= 1
event wear after erlang(2, 1) copies n -> skip
event renew when n == 0 rate 1 -> n = 3
measure L = mean(n)
"""
SERVERS = """
state n: 0..8
state up: bool = true
event arrive when n < 8 rate 2 -> n += 1
event flip rate 1 -> up = not up
event serve when up after erlang(2, 1) copies min(n, 3) -> n -= 1
measure L = mean(n)
"""


def messages(text):
    return [each.message for each in sojourn.loads(text).solve(tolerance=0.1).warnings]


@pytest.mark.parametrize(("resume", "verb"), [("", "drops"), ("resume", "pauses")])
def test_fixed_patience_without_a_queue(resume, verb):
    [message] = messages(PATIENCE.format(time="constant(5)", resume=resume))
    assert message.startswith(f"`serve` {verb} the youngest clock of `leave`")


def test_a_drop_at_the_end_of_instant_events():
    [message] = messages(THROUGH_AN_INSTANT)
    assert message.startswith("`shock` drops the youngest clock of `wear`")


@pytest.mark.parametrize(
    "text",
    [
        PATIENCE.format(time="exponential(0.2)", resume=""),
        PATIENCE.format(time="constant(5)", resume="")
        + "queue q: n, serve takes 1..min(n, 2), leave takes 3..n",
        SERVERS,
    ],
    ids=["no memory", "owned by jobs", "all stop together"],
)
def test_no_warning_where_age_cannot_matter(text):
    assert messages(text) == []
