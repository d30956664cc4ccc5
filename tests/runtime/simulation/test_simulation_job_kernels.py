"""The lists of jobs and the sketches, against plain Python."""

import collections
import random

import numpy as np
import pytest

from sojourn.runtime.simulation.durations.histograms import envelope_of
from sojourn.runtime.simulation.durations.roster import blank, histogram_of
from sojourn.runtime.simulation.kernel.jobs import lists, queues, sketches
from sojourn.runtime.simulation.kernel.sampling import stream


def viewed(record):
    """As the interpreter is given it, so that its numbers are Python's own."""
    return record._make(each.data if isinstance(each, np.ndarray) else each for each in record)


def longs(*numbers):
    return np.array(numbers, np.int64)


def new_list(room):
    entries = np.zeros(room * lists.FIELDS)
    return viewed(lists.Lists(longs(0), longs(room), longs(0), longs(0), np.zeros(1), entries, longs(0, 0)))


def new_queue():
    arrays = {"change": np.zeros(1), "first": np.zeros(1), "leavers": np.zeros(8), "ends": np.zeros(2)}
    return viewed(blank(queues.Queues)._replace(size=1, listed=longs(-1), room=8, **arrays))


def take(queue, source, first, last, leaving, due=-1):
    queue.change[0], queue.first[0], queue.listed[0] = -float(leaving), float(first), queues.IN_A_ROW
    queue.ends[0], queue.ends[1] = float(first), float(last)
    queues.draw_leavers(queue, source, 0, 0, due)
    return tuple(int(queues.leaver(queue, 0, number)) for number in range(leaving))


@pytest.mark.parametrize("seed", range(5))
def test_a_sparse_list_keeps_its_jobs_in_their_places(seed):
    rng, source = random.Random(seed), stream(seed).data
    kept, queue, line = new_list(256), new_queue(), []
    for job in range(1, 300):
        if len(line) < rng.randrange(3, 30):
            place = rng.choice([1, len(line) + 1, rng.randint(1, len(line) + 1)])
            line.insert(place - 1, job if rng.random() < 0.7 else None)
            queue.change[0], queue.first[0], queue.listed[0] = 1.0, float(place), queues.IN_A_ROW
            queues.keep_step(queue, kept, 0, 0)
            if line[place - 1]:
                assert lists.insert(kept, 0, lists.find(kept, 0, place), float(place), float(job), 0.0)
        else:
            first = rng.randint(1, len(line))
            last = rng.randint(first, len(line))
            for place in reversed(take(queue, source, first, last, min(rng.randint(1, 3), last - first + 1))):
                del line[place - 1]
            queues.keep_step(queue, kept, 0, 0)
        entries = [
            (lists.place_at(kept, 0, i), kept.entries[lists.entry_at(kept, 0, i) + lists.TIME])
            for i in range(kept.size[0])
        ]
        assert entries == [(place, each) for place, each in enumerate(line, 1) if each]


def test_the_ends_of_a_long_list_move_no_entries():
    kept = new_list(128)
    for place in range(1, 101):
        lists.insert(kept, 0, place - 1, float(place), 0.0, 0.0)
    lists.delete(kept, 0, 0)
    lists.shift(kept, 0, 0, -1.0)
    assert (kept.status[lists.MOVES], lists.place_at(kept, 0, 98)) == (0, 99)


def test_leavers_are_an_even_subset_with_the_job_that_is_due():
    source, queue = stream(1).data, new_queue()
    counts = collections.Counter(take(queue, source, 3, 7, 3, due=1) for _ in range(1800))
    assert len(counts) == 6 and all(4 in subset for subset in counts)
    assert 240 < min(counts.values()) <= max(counts.values()) < 360


def sketched(values, room=128):
    bins = np.zeros(2 * room * sketches.BIN_FIELDS)
    fineness = np.array([sketches.FINEST])
    sketch = viewed(sketches.Sketches(1, room, fineness, longs(0), bins))
    for value in values:
        sketches.add_value(sketch, 0, value)
    return histogram_of(bins.reshape(2, room, -1)[0], 1 / fineness[0])


def test_full_sketches_bracket_each_quantile_and_keep_atoms():
    rng = random.Random(3)
    runs = [[rng.choice([rng.gauss(0, 2), rng.gauss(0, 2), 0.0, 1.3]) for _ in range(1500)] for _ in range(3)]
    envelope = envelope_of([sketched(run) for run in runs])
    pooled = np.sort(np.concatenate(runs))
    assert envelope.size == len(pooled)
    for level in (0.01, 0.1, 0.4, 0.55, 0.75, 0.9, 0.999):
        truth = np.quantile(pooled, level, method="inverted_cdf")
        low, high = (side.crossings(level, 0, 0, (-9, 9))[1] for side in (envelope.lower, envelope.upper))
        assert low <= truth <= high <= low + 0.3 * abs(truth)
        assert low == high or truth not in (0, 1.3)
