"""The complements of measure functions, which keep the digits that `1 - prob(c)` would cancel.

A chance of 1 - 1e-20 is 1 in floating point, but its complement is solved to full relative accuracy. So the
solver is also asked for complements, wherever a measure's arithmetic could cancel. Only it sees them.
"""

import functools
from collections import defaultdict
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

from sojourn.compiler.ir.derivative import derivative
from sojourn.compiler.ir.measures import Query
from sojourn.compiler.ir.terms import ONE, QUERY, ZERO, Term, apply, walk

_KEEP_DIGITS = frozenset({"mul", "div", "pow", "sqrt", "exp", "min", "max", "if", "select"})
"""Operators whose result needs no more digits of an operand than the operand's own."""
_MOST_SINGLES = 16
"""In a longer sum of chances, only the sum gets a complement: it is a distribution, summed term by term."""
_HIGH_POWER = 100
"""A higher power magnifies the last digit of a base near 1 by more than two digits."""


@dataclass(frozen=True, eq=False)
class Partition:
    """The identity sum(members) + rest - overlap = whole."""

    members: tuple[Query, ...]
    whole: Term
    rest: Query
    overlap: Query | None = None
    """What the members count more than once."""

    @property
    def extras(self) -> tuple[Query, ...]:
        """The queries that the measure itself does not hold."""
        return (self.rest, self.overlap) if self.overlap else (self.rest,)


# Queries are compared by identity, so a partition must stay the same object for as long as its members live.
_made: WeakKeyDictionary[Query, dict[Hashable, tuple[Term, Query, Query | None]]] = WeakKeyDictionary()


def complement_of(query: Query) -> Partition | None:
    """The partition of a chance, or of the time spent in a condition; None for any other query."""
    if query.function.opposite or _is_share(query):
        return _partition((query,))
    return None


@functools.lru_cache(maxsize=4096)
def partitions_in(term: Term) -> tuple[Partition, ...]:
    """The partitions that could save digits of the term; those of a single query come first."""
    parts = walk([term], lambda part: not part.uses & QUERY)
    risky = [part for part in parts if part.uses & QUERY and _may_cancel(part)]
    sums = {members: None for part in _outermost_sums(risky) for members in _summed_shares(part)}
    crowded = {query for members in sums if len(members) > _MOST_SINGLES for query in members}
    exposed = [part.value for part in walk(risky, lambda part: not part.uses & QUERY) if part.op == "query"]
    singles = [complement_of(query) or _slope_by_horizon(query) for query in exposed if query not in crowded]
    shortfalls = [_shortfall(part) for part in risky]
    return (*filter(None, singles + shortfalls), *map(_partition, sums))


def _may_cancel(term: Term) -> bool:
    if term.op == "add":
        return any(_has_minus_sign(arg) for arg in term.args)
    if term.op == "pow":
        return term.args[1].op != "const" or abs(term.args[1].value) > _HIGH_POWER
    return term.op not in _KEEP_DIGITS and term.op not in ("query", "neg")


def _has_minus_sign(term: Term) -> bool:
    if term.op in ("mul", "div"):
        return any(_has_minus_sign(arg) for arg in term.args if arg.op in ("neg", "const"))
    return term.op == "neg" or (term.op == "const" and term.value < 0)


def _is_share(query: Query) -> bool:
    """Whether the query is the chance of a condition, or the time spent in one up to a horizon."""
    x = _operand(query)
    if x is None or x.kind != "bool":
        return False
    return query.function.is_linear and query.target is None


def _operand(query: Query) -> Term | None:
    return query.of_duration.x if query.of_duration else query.x


def _with_operand(query: Query, x: Term) -> Query:
    if query.of_duration:
        return replace(query, of_duration=query.of_duration._replace(x=x))
    return replace(query, x=x)


def _partition(members: tuple[Query, ...], whole: Term | None = None) -> Partition:
    made = _made.setdefault(members[0], {})
    key = (members[1:], whole and _shape(whole))
    if key not in made:
        made[key] = _whole_rest_and_overlap(members, whole)
    return Partition(members, *made[key])


def _whole_rest_and_overlap(
    members: tuple[Query, ...], whole: Term | None
) -> tuple[Term, Query, Query | None]:
    """By inclusion and exclusion: 1 = sum(c_i) + [no c_i holds] - max(sum(c_i) - 1, 0) in every state."""
    first = members[0]
    if opposite := first.function.opposite:
        return ONE, replace(first, kind=opposite), None
    counted = list(filter(None, map(_operand, members)))
    if whole:
        return whole, _with_operand(first, apply("sub", whole, counted[0])), None
    whole = first.time if first.function.looks_at == "sum" and first.time else ONE
    rest = _with_operand(first, apply("not", apply("or", *counted)))
    if len(members) == 1:
        return whole, rest, None
    surplus = apply("max", apply("sub", apply("add", *counted), ONE), ZERO)
    return whole, rest, _with_operand(first, surplus)


def _slope_by_horizon(query: Query) -> Partition | None:
    """The slopes of the times in and out of a condition add up to that of the horizon.

    Any other slope of a share sums to 0 with its complement's, so it has no leading digits to lose.
    """
    if query.kind != "slope":
        return None
    assert query.x and query.parameter
    inner = complement_of(query.x.value)
    if inner is None:
        return None
    pace = derivative(inner.whole, query.parameter)
    if pace is ZERO:
        return None
    rest = replace(query, x=Term("query", span=query.span, value=inner.rest))
    made = _made.setdefault(query, {})
    return Partition((query,), *made.setdefault(None, (pace, rest, None)))


def _shortfall(term: Term) -> Partition | None:
    """For `N - mean(n)` and `1 - mean(n) / N`: the mean of N - n, which is small if n is nearly always N."""
    if term.op != "sub" or not term.args[0].is_constant:
        return None
    whole, taken = term.args
    if taken.op == "div" and taken.args[1].is_constant:
        whole, taken = apply("mul", whole, taken.args[1]), taken.args[0]
    if taken.op == "query" and _is_mean_of_whole_numbers(taken.value):
        return _partition((taken.value,), whole)
    return None


def _is_mean_of_whole_numbers(query: Query) -> bool:
    is_mean = query.function.is_linear and query.function.looks_at == "moment"
    return is_mean and query.x is not None and query.x.kind == "int"


def _linear_operands(term: Term) -> list[tuple[Term, int]]:
    """The operands in which the term is linear, each with the sign that is written before it."""
    varying = [arg for arg in term.args if arg.uses & QUERY]
    if term.op == "add":
        return [(arg, 1) for arg in varying]
    if term.op == "sub":
        return [(arg, sign) for arg, sign in zip(term.args, (1, -1), strict=True) if arg.uses & QUERY]
    if term.op == "neg":
        return [(arg, -1) for arg in varying]
    if (term.op == "mul" and len(varying) == 1) or (term.op == "div" and varying == [term.args[0]]):
        return [(varying[0], 1)]
    return []


def _outermost_sums(risky: list[Term]) -> list[Term]:
    """The sums at or below the risky terms that are not part of a longer sum."""
    parts = walk(risky, lambda part: not part.uses & QUERY)
    inner = {operand for part in parts for operand, _ in _linear_operands(part)}
    return [part for part in parts if part not in inner and _linear_operands(part)]


def _summed_shares(term: Term) -> Iterator[tuple[Query, ...]]:
    """Each set of shares that a sum takes with one sign and from one distribution."""
    groups: dict[Hashable, list[Query]] = defaultdict(list)
    seen = set()
    pending = [(term, 1)]
    while pending:
        part, sign = pending.pop()
        if (part, sign) in seen:
            continue
        seen.add((part, sign))
        pending += [(operand, sign * written) for operand, written in _linear_operands(part)]
        if part.op == "query" and _is_share(part.value):
            groups[sign, _distribution_of(part.value)].append(part.value)
    return (tuple(members) for members in groups.values() if len(members) > 1)


def _distribution_of(query: Query) -> Hashable:
    """Equal for two queries whose operands are weighed by the same distribution."""
    given = query.of_duration.given if query.of_duration else query.given
    time = query.time and _shape(query.time)
    return query.kind, query.events, query.others, time, query.duration, given and _shape(given)


def _shape(term: Term) -> Hashable:
    """Equal for two terms that are written alike."""
    parts = walk([term], lambda part: part.op == "param")
    position = {part: index for index, part in enumerate(parts)}
    return tuple((part.op, part.value, *map(position.get, part.args)) for part in parts)
