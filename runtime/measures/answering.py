"""Runs the definitions of measure functions against a method.

All definitions advance together, so that a method sees every time and reward of a round at once.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence

from sojourn.grammar.base.diagnostics import SojournError
from sojourn.runtime.estimate import Estimate
from sojourn.runtime.measures.functions.table import definition_of
from sojourn.runtime.measures.quantities import Quantity, Steps
from sojourn.runtime.measures.requests import AnyRequest, BoundQuery, DurationRequest, Estimator, Request

Round = dict[BoundQuery, Sequence[AnyRequest]]
"""What each unfinished definition is waiting for."""
Respond = Callable[[Round], Mapping[AnyRequest, Estimate | SojournError]]


def answer(estimator: Estimator, queries: Iterable[BoundQuery]) -> dict[BoundQuery, Estimate | SojournError]:
    """The queries' values by a numerical method, each with a bound on its error."""

    def respond(waiting: Round) -> dict[AnyRequest, Estimate | SojournError]:
        distinct = {request: None for requests in waiting.values() for request in requests}
        linear = [request for request in distinct if isinstance(request, Request | DurationRequest)]
        return dict(zip(distinct, estimator.estimate(linear), strict=True))

    return {
        query: result.estimate if isinstance(result, Quantity) else result
        for query, result in derive(queries, respond, is_sampled=False).items()
    }


def derive(
    queries: Iterable[BoundQuery], respond: Respond, *, is_sampled: bool
) -> dict[BoundQuery, Quantity | SojournError]:
    """Take each query's definition to its end. A refused request is raised inside the definition."""
    results: dict[BoundQuery, Quantity | SojournError] = {}
    steps = {query: definition_of(query.query, is_sampled)(query, is_sampled) for query in queries}
    waiting: Round = {}

    def advance(query: BoundQuery, answers: Mapping[AnyRequest, Estimate | SojournError]) -> None:
        try:
            if query in waiting:
                waiting[query] = _resume(steps[query], waiting.pop(query), answers)
            else:
                waiting[query] = next(steps[query])
        except StopIteration as finished:
            results[query] = finished.value
        except SojournError as error:
            results[query] = error

    for query in steps:
        advance(query, {})
    while waiting:
        answers = respond(waiting)
        for query in list(waiting):
            advance(query, answers)
    return results


def sole_request(query: BoundQuery) -> Request | None:
    """The request whose answer is the query's value as it stands, if its definition is that simple."""
    if query.of_duration:
        return None
    steps = definition_of(query.query, False)(query, False)
    placeholder = Quantity(Estimate(1.0, 0.0, ""))
    match next(steps, None):
        case [Request() as request] if request.kind != "values":
            try:
                steps.send([placeholder])
            except StopIteration as finished:
                return request if finished.value is placeholder else None
    return None


def _resume(
    steps: Steps[Quantity], asked: Sequence[AnyRequest], answers: Mapping[AnyRequest, Estimate | SojournError]
) -> Sequence[AnyRequest]:
    """Hand a definition what it asked for, and return what it asks for next."""
    quantities = []
    for request in asked:
        answer = answers[request]
        if isinstance(answer, SojournError):
            return steps.throw(answer)
        quantities.append(Quantity(answer, ((request, 1.0),)))
    return steps.send(quantities)
