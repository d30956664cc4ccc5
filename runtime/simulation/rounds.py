"""Answers queries by simulation, running on until the intervals are narrow enough or the cap is reached.

This is a sequential procedure for a given relative precision (Law (2015), section 9.4): each round's
intervals say how much larger the next round has to be.
"""

import logging
from collections.abc import Callable

from sojourn.compiler.ir.instance import Instance
from sojourn.grammar.base import progress
from sojourn.runtime.measures.requests import BoundQuery
from sojourn.runtime.options import Options
from sojourn.runtime.simulation.simulator import Answers, Simulator
from sojourn.runtime.simulation.study import Study
from sojourn.runtime.simulation.unseen.moments import PowerTails

_log = logging.getLogger(__name__)


def simulate(
    instance: Instance, queries: list[BoundQuery], options: Options, shortfall: Callable[[Answers], float]
) -> Answers:
    """`shortfall` tells how many times too wide the measures' intervals are, given the queries' answers."""
    tails = PowerTails(instance, queries)
    finite = [query for query in queries if query not in tails.refusals]
    answers = _until_narrow(Simulator(instance, finite, options), shortfall)
    return {query: tails.noted(query, answer) for query, answer in answers.items()} | tails.refusals


def _until_narrow(simulator: Simulator, shortfall: Callable[[Answers], float]) -> Answers:
    def growth(study: Study) -> float:
        return study.growth(shortfall(simulator.reducible_by(study)))

    factors = dict.fromkeys(simulator.studies, 0.0)
    """For each study that is to go on: how many times more work it is to do."""
    finished: set[Study] = set()
    with progress.task("Simulating") as update:
        while factors:
            capped = _extend(simulator, factors, update)
            simulator.read()
            for study in capped:
                study.probe()
            finished |= capped
            factors = {}
            for study in simulator.studies:
                if study in finished:
                    continue
                factor = growth(study)
                if not factor:
                    # Only an answer that would otherwise be final is worth probing.
                    study.probe()
                    factor = growth(study)
                if factor:
                    factors[study] = factor
                else:
                    finished.add(study)
            _log.debug("simulated %d events; studies still to grow: %d", simulator.events, len(factors))
    return simulator.answers()


def _extend(
    simulator: Simulator, factors: dict[Study, float], update: Callable[[int, None], object]
) -> set[Study]:
    """Give each study one more round, on an equal share of the events left; returns those at the cap."""
    capped: set[Study] = set()
    for study, factor in factors.items():
        if not study.extend(factor, simulator.events_left // (len(factors) - len(capped))):
            capped.add(study)
        update(simulator.events, None)
    return capped
