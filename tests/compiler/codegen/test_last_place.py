"""The bound that spares a stay's `until` from looking at every job."""

import math

import pytest

import sojourn
from sojourn.compiler.codegen.queues import last_place


@pytest.mark.parametrize(
    ("condition", "last"),
    [
        ("place <= 3", 3),
        ("n - 4 > place", 3),
        ("place - 1 == 2 or 1 + place <= 2", 3),
        ("not place > 2 and n > 0", 2),
        ("place <= 2 and n == 0", 0),
        ("place >= 2", math.inf),
        ("n - place <= 2", math.inf),
    ],
)
def test_no_place_beyond_it_ends_a_stay(condition, last):
    text = (
        f"state n: 0..9 event e rate 1 -> n = 9 - n queue q: n measure m = mean(stay(q, until = {condition}))"
    )
    instance = sojourn.loads(text)._checked.bind({})
    term = instance.flat.measures["m"].value.duration.condition

    def value(of, place):
        return instance.constants.given(lambda leaf: place if leaf.op == "place" else 7)(of)

    bound = value(last_place(term), None)
    assert last <= bound <= last + 0.5
    assert not any(value(term, place) for place in range(1, 8) if place > bound)
