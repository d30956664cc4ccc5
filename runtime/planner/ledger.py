"""Which queries are still open, and the best answer that each has had so far."""

from collections.abc import Collection, Iterator
from dataclasses import replace

from sojourn.compiler.ir.measures import Query
from sojourn.grammar.base.diagnostics import SojournError, SpecError
from sojourn.grammar.base.refusals import NotCovered, TooLarge, Unstable
from sojourn.runtime.estimate import Estimate
from sojourn.runtime.measures.combine import Answer
from sojourn.runtime.measures.requests import BoundQuery
from sojourn.runtime.method import PointMeasures
from sojourn.runtime.options import SIMULATION_TOLERANCE, MethodKind
from sojourn.runtime.planner.reductions import Problem

_USEFUL_ERROR = 0.1
"""Relative. A simulated value that is worse has not even one digit."""


class Ledger:
    """Writes answers into the points. A query stays open while another method might do better."""

    def __init__(self, points: list[PointMeasures]) -> None:
        self._points = points
        self._open = [dict(point.queries) for point in points]
        self._reasons: dict[BoundQuery, str] = {}
        """Why the last method that tried left each query open."""
        self._too_large: set[BoundQuery] = set()
        """Those that were left open for want of room or time."""
        self._declines: dict[BoundQuery, Answer] = {}

    @property
    def has_open(self) -> bool:
        """Whether any query is open."""
        return any(self._open)

    @property
    def has_too_large(self) -> bool:
        """Whether some query is open because the exact method ran out of room or time."""
        return any(query in self._too_large for query in self.open_queries())

    @property
    def simulated_for_size(self) -> bool:
        """Whether some answer is simulated because the exact method ran out of room or time."""
        return bool(self._too_large) and any(
            query in self._too_large and point.answers[call][0] == "simulate"
            for point in self._points
            for call, query in point.queries.items()
        )

    def open_queries(self) -> list[BoundQuery]:
        """Each once, in the order of the measures."""
        return list({query: None for queries in self._open for query in queries.values()})

    def calls(self) -> list[Query]:
        """All the calls of measure functions, open or not."""
        return list({call: None for point in self._points for call in point.queries})

    def open_among(self, queries: list[BoundQuery]) -> list[BoundQuery]:
        """Those of the queries that are open at some point."""
        still_open = {query for queries in self._open for query in queries.values()}
        return [query for query in queries if query in still_open]

    def points_for(self, problem: Problem, chosen: Collection[BoundQuery]) -> list[PointMeasures]:
        """The points as a method sees them: with those chosen queries that are open, over the problem."""
        return [
            PointMeasures(
                point.constants,
                point.measures,
                {
                    call: problem.restated(query, point.constants)
                    for call, query in queries.items()
                    if query in chosen
                },
                point.answers,
                point.aside,
            )
            for point, queries in zip(self._points, self._open, strict=True)
        ]

    def record(
        self,
        position: int,
        call: Query,
        kind: MethodKind,
        answer: Estimate | SojournError,
        is_cut_short: bool,
    ) -> None:
        """One answer for the point at this position. `is_cut_short` if the method ran out of allowance."""
        point = self._points[position]
        query = point.queries[call]
        is_final = _is_final(answer, is_cut_short)
        if kind == "simulate":
            answer = self._with_reason(answer, query)
        elif not is_final:
            self._note_reason(query, answer)
        if call not in point.answers or _replaces(kind, answer, *point.answers[call]):
            point.answers[call] = (kind, answer)
        if is_final:
            del self._open[position][call]

    def refuse(self, chosen: Collection[BoundQuery], kind: MethodKind, refusal: SojournError) -> None:
        """One refusal for those chosen queries that are open."""
        for position, call in list(self._entries(chosen)):
            self.record(position, call, kind, refusal, is_cut_short=False)

    def decline(self, chosen: Collection[BoundQuery], kind: MethodKind, refusal: SojournError) -> None:
        """A method that does not apply leaves the queries open, and speaks only if none is tried."""
        for query in chosen:
            self._declines.setdefault(query, (kind, refusal))
            if kind == "exact":
                self._reasons.setdefault(query, refusal.diagnostics[0].message)

    def close(self) -> None:
        """Gives each query that no method tried the first decline that it got."""
        for point, queries in zip(self._points, self._open, strict=True):
            for call, query in queries.items():
                if call not in point.answers:
                    point.answers[call] = self._declines[query]

    def first_answer(self) -> Estimate | SojournError:
        """That of the first query."""
        return next(point.answers[call][1] for point in self._points for call in point.queries)

    def close_too_large(self) -> None:
        """Leaves open only the queries that no method has covered, whatever their size."""
        self._open = [
            {call: query for call, query in queries.items() if query not in self._too_large}
            for queries in self._open
        ]

    def reopen_poor(self, chosen: Collection[BoundQuery]) -> list[BoundQuery]:
        """Leaves open just those chosen queries that have no useful value, and returns them."""
        self._open = [
            {
                call: query
                for call, query in point.queries.items()
                if query in chosen and _is_poor(point.answers[call][1])
            }
            for point in self._points
        ]
        return self.open_queries()

    def _entries(self, chosen: Collection[BoundQuery]) -> Iterator[tuple[int, Query]]:
        for position, queries in enumerate(self._open):
            yield from ((position, call) for call, query in queries.items() if query in chosen)

    def _note_reason(self, query: BoundQuery, answer: Estimate | SojournError) -> None:
        if isinstance(answer, Estimate):
            self._reasons[query] = "an exact answer would take too long"
        else:
            self._reasons[query] = answer.diagnostics[0].message
        if isinstance(answer, NotCovered):
            self._too_large.discard(query)
        else:
            self._too_large.add(query)

    def _with_reason(self, answer: Estimate | SojournError, query: BoundQuery) -> Estimate | SojournError:
        """A simulated answer that says why it is not exact."""
        if query not in self._reasons:
            return answer
        reason = f"simulated because {self._reasons[query]}"
        if isinstance(answer, Estimate):
            return answer._replace(note="; ".join(filter(None, [reason, answer.note])))
        first, *others = answer.diagnostics
        return type(answer)(replace(first, notes=(*first.notes, reason)), *others)


def is_coarser(estimate: Estimate, relative_error: float) -> bool:
    """Whether the estimate misses this relative error."""
    return bool(estimate.error > relative_error * abs(estimate.value))


def _is_poor(answer: Estimate | SojournError) -> bool:
    if isinstance(answer, Estimate):
        return is_coarser(answer, _USEFUL_ERROR)
    # More time would not mend a fault of the model.
    return not isinstance(answer, Unstable | SpecError)


def _is_final(answer: Estimate | SojournError, is_cut_short: bool) -> bool:
    if isinstance(answer, Estimate):
        return not (is_cut_short and is_coarser(answer, SIMULATION_TOLERANCE))
    return not isinstance(answer, NotCovered | TooLarge)


def _replaces(
    kind: MethodKind, new: Estimate | SojournError, old_kind: str, old: Estimate | SojournError
) -> bool:
    """Whether a later answer is better than an earlier one."""
    if isinstance(new, Estimate):
        return isinstance(old, SojournError) or new.error <= old.error
    if kind == "simulate":
        return isinstance(old, SojournError)
    # What the equations show, such as that there is no long run, outweighs whatever runs seemed to show.
    return _is_final(new, is_cut_short=False) or (isinstance(old, SojournError) and old_kind != "simulate")
