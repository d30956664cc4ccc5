"""Small finite models, solved by the reference interpreter."""

from contextlib import suppress

from ..case import Case, Unsuitable, horizon, log_uniform, rounded
from ..reference.laws import Law
from ..reference.measures import Oracle
from ..reference.syntax import After
from .composer import Composer


def markov_chain(rng):
    composer = Composer(rng, orders=rng.choice([1, 3, 6, 12]))
    composer.add_phases()
    oracle = Oracle(composer.model, most_nodes=26)
    time = horizon(rng, 1 / rng.choice(composer.rates))
    measures = composer.long_run_measures() + composer.passage_measures()
    measures += composer.timed_measures(time) + composer.later_measures(time)
    return case_of(rng, oracle, measures, count=8, slopes=rng.random() < 0.4)


def with_a_general_clock(rng):
    composer = Composer(rng, orders=rng.choice([1, 1, 3, 6, 12]))
    if rng.random() < 0.3:
        composer.add_phases()
    composer.add_general_clocks()
    oracle = Oracle(composer.model, most_nodes=10)
    measures = composer.long_run_measures() + composer.passage_measures()
    return case_of(rng, oracle, measures, count=6, slopes=not oracle.by_quadrature and rng.random() < 0.3)


def with_restarts(rng):
    return rng.choice([_restarted_phases, _restarted_general, _restarted_general, _restarted_constant])(rng)


def _restarted_phases(rng):
    composer = Composer(rng, orders=rng.choice([1, 3, 6]))
    composer.add_phases()
    composer.add_restarts()
    time = horizon(rng, 1 / rng.choice(composer.rates))
    measures = composer.long_run_measures() + composer.passage_measures() + composer.timed_measures(time)
    return case_of(rng, Oracle(composer.model, most_nodes=26), measures, count=8, slopes=rng.random() < 0.3)


def _restarted_general(rng):
    composer = Composer(rng, orders=rng.choice([1, 1, 3, 6]))
    if rng.random() < 0.3:
        composer.add_phases()
    composer.add_general_clocks()
    composer.add_restarts()
    oracle = Oracle(composer.model, most_nodes=10)
    measures = composer.long_run_measures() + composer.passage_measures()
    return case_of(rng, oracle, measures, count=6, slopes=not oracle.by_quadrature and rng.random() < 0.3)


def _restarted_constant(rng):
    """A watchdog, at a time."""
    composer = Composer(rng, orders=1)
    event = rng.choice([event for event in composer.model.events if event.name in ("arrive", "serve")])
    if event.members:
        raise Unsuitable
    length = rounded(log_uniform(rng, 0.1, 2) / max(composer.rates))
    event.timing = After(Law("constant", (length,)))
    composer.add_restarts()
    measures = composer.timed_measures(horizon(rng, length, most=100))
    return case_of(rng, Oracle(composer.model, most_nodes=6), measures)


def case_of(rng, oracle, measures, count=4, slopes=False):
    """Ask for some of the measures, and for slopes by the parameter `r1`.

    Random conditions often make a value exactly 0, 1 or infinite, so most of those are passed over.
    """
    if oracle.size < 2:
        raise Unsuitable
    case = Case(str(oracle.model))
    for measure in rng.sample(measures, len(measures)):
        with suppress(Unsuitable):
            truth = oracle.truth(measure)
            is_trivial = truth.contains(0) or truth.contains(1) or not truth.is_finite()
            if is_trivial and rng.random() < 0.7:
                continue
            name = case.ask(str(measure), truth)
            if slopes and measure.function != "quantile" and truth.is_finite() and rng.random() < 0.25:
                case.ask(f"slope({name}, r1)", oracle.slope(measure, "r1"))
        if len(case.measures) >= count:
            break
    if not case.measures:
        raise Unsuitable
    return case
