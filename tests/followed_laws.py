"""Builds the followed processes of a spec, and solves them directly."""

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from job_lists import JobLists

import sojourn
from sojourn.compiler.ir.terms import walk
from sojourn.compiler.markov.exploration import explore
from sojourn.compiler.markov.following.follow import follow
from sojourn.compiler.markov.process import Process
from sojourn.grammar.base.refusals import NotCovered

MOST = 10**6


def built(text, *durations, cut=None):
    """The process of a spec, and these durations of it."""
    measures = "".join(f"\nmeasure m{i} = var({each})" for i, each in enumerate(durations))
    instance = sojourn.loads(text + measures)._checked.bind({})
    queries = [next(t.value for t in walk([m]) if t.op == "query") for m in instance.flat.measures.values()]
    space = explore(instance, MOST, dict.fromkeys(instance.unbounded, cut))
    return Process(space, MOST), [query.of_duration.duration for query in queries]


def followed_in(process, duration, undoes=True, most=MOST):
    return follow(process, duration, process.space.instance.constants, most, undoes)


def minus_generator(graph, s=0.0):
    rates = graph.matrix()
    return (scipy.sparse.diags_array(rates.sum(axis=1) + s) - rates).tocsc()


def long_run(process):
    inside = np.flatnonzero(~process.beyond)
    matrix = minus_generator(process.reflected().graph)[inside][:, inside].T.tocsc()
    chances = np.zeros(process.graph.size)
    chances[inside] = np.append(
        1, scipy.sparse.linalg.splu(matrix[1:, 1:]).solve(-matrix[1:, [0]].toarray()[:, 0])
    )
    return chances / chances.sum()


def born(process, followed):
    births = followed.births
    return followed.start + np.bincount(
        births.targets, long_run(process)[births.sources] * births.weights, followed.graph.size
    )


def transform(process, followed, s):
    ends = s * (np.arange(followed.graph.size) == followed.kept)
    return born(process, followed) @ scipy.sparse.linalg.spsolve(minus_generator(followed.graph, s), ends)


def total_time(process, followed):
    """The rate of births times the mean length, which by Little's law is the mean number under way."""
    live = followed.live
    return born(process, followed)[:live] @ scipy.sparse.linalg.spsolve(
        minus_generator(followed.graph)[:live, :live], np.ones(live)
    )


def compare_with_job_lists(text, *durations):
    """Gives the number of the durations that were covered."""
    process, lowered = built(text, *durations)
    lists = JobLists(process.space)
    expected = np.bincount([node.state for node in lists.long_run], list(lists.long_run.values()))
    states = np.arange(process.space.size)[process.states]
    assert np.bincount(states, long_run(process)) == pytest.approx(expected, abs=1e-11)
    covered = 0
    for duration in lowered:
        try:
            followed = followed_in(process, duration)
        except NotCovered:
            continue
        covered += 1
        truth = lists.transform(duration, 0.7)
        assert transform(process, followed, 0.7) == pytest.approx(truth, rel=1e-9, abs=1e-13), (
            duration.span.text
        )
    return covered
