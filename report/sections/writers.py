"""Writes one node's equation in TeX, in pieces between which a line may break.

Whole-number variables stay symbols, so that neighbouring states share one equation.
"""

import functools
import math
from collections import defaultdict

from sojourn.compiler.codegen.faults import in_state
from sojourn.compiler.diffusion.coefficients import mean_rate
from sojourn.compiler.formats.excerpt import Excerpt, Transition
from sojourn.compiler.formats.formulas import expression_of
from sojourn.compiler.formats.values import value_text
from sojourn.compiler.ir.simplify import product_of, rewritten, sum_of, tidied
from sojourn.compiler.ir.terms import Term, apply, constant
from sojourn.compiler.views.slot_paths import Path, SlotPaths
from sojourn.report.blocks import Formula
from sojourn.report.render import tex

_MOST_INFLOWS = 5
"""Terms on the right of one equation."""
_MOST_PATHS = 4
"""A chance that is a sum over more ways through a slot is shown as a number."""
_MOST_LISTED = 3
"""States that are named beside an equation, where they do not fill a box."""
_SAME_CHANCE = 1e-12
"""Relative. A move's share of its event's rate differs from the outcome's chance only by round-off."""


class Writer:
    """What the equations of both kinds of time have in common."""

    def __init__(self, excerpt: Excerpt, transitions: list[Transition]) -> None:
        self._excerpt = excerpt
        self._instance = excerpt.source if excerpt.stretch else excerpt.space.instance
        self._time = excerpt.stretch.time if excerpt.stretch else math.nan
        self._rows = excerpt.states.table.tolist()
        own = [i for i, variable in enumerate(excerpt.source.flat.variables) if variable.kind == "int"]
        # Of what slots add, counts and times of day read best as numbers, but an endless time does not.
        self._counted = sorted({*own, *self._instance.unbounded})
        self._out: dict[int, list[Transition]] = defaultdict(list)
        self._in: dict[int, list[Transition]] = defaultdict(list)
        for each in transitions:
            self._out[each.source].append(each)
            self._in[each.target].append(each)

    def equation(self, node: int, long_run: bool) -> tuple[str, ...]:
        """The one for this node: in the long run, or for how its probability changes."""
        raise NotImplementedError

    def _weight(self, transition: Transition, seen_from: int) -> list[str]:
        """The rate or chance of a transition, in the symbols of some node."""
        raise NotImplementedError

    def _inflow(self, node: int, arrivals: list[Transition], argument: str = "") -> list[str]:
        """The sum of weight times probability over the nearest sources; empty if nothing arrives."""
        arrivals = sorted(arrivals, key=lambda each: self._order(each, node))
        terms = []
        for each in arrivals[:_MOST_INFLOWS]:
            weight = self._weight(each, node)
            factor = weight[0] if len(weight) == 1 else tex.bracketed(" ".join(weight))
            probability = self._probability(each.source, node) + argument
            terms.append([probability if factor == "1" else rf"{factor}\,{probability}"])
        if len(arrivals) > _MOST_INFLOWS:
            terms.append([r"\cdots"])
        return _sum(terms)

    def _order(self, arrival: Transition, node: int) -> tuple[float, int, list[float]]:
        """The nearest source first. Ties fall alike for all nodes, so that their equations can be grouped."""
        steps = [a - b for a, b in zip(self._rows[arrival.source], self._rows[node], strict=True)]
        return sum(map(abs, steps)), arrival.event, steps

    def where(self, nodes: list[int]) -> Formula:
        """The nodes that share an equation: as ranges if they fill a box, and otherwise the first few."""
        points = [[int(self._rows[node][i]) for i in self._counted] for node in nodes]
        ends = [(min(values), max(values)) for values in zip(*points, strict=True)]
        names = [tex.symbol(self._excerpt.states.names[i]) for i in self._counted]
        if math.prod(high - low + 1 for low, high in ends) == len(nodes):
            ranges = [
                f"{name} = {low}" if low == high else rf"{low} \le {name} \le {high}"
                for name, (low, high) in zip(names, ends, strict=True)
            ]
            return Formula((r",\;".join(ranges),) if ranges else ())
        listed = [f"({', '.join(map(str, point))})" for point in points[:_MOST_LISTED]]
        if len(nodes) > _MOST_LISTED:
            listed.append(r"\ldots")
        return Formula((f"({', '.join(names)}) = {', '.join(listed)}",))

    def _probability(self, node: int, seen_from: int) -> str:
        """Such as P_{n+1,up}: whole numbers are written relative to those of another node."""
        subscripts = []
        for i, (name, value) in enumerate(self._excerpt.states[node].items()):
            if i in self._counted:
                step = int(self._rows[node][i] - self._rows[seen_from][i])
                subscripts.append(f"{tex.symbol(name)}{step:+}" if step else tex.symbol(name))
            elif isinstance(value, int):
                subscripts.append(str(int(value)))
            else:
                subscripts.append(tex.symbol(value_text(value)))
        return f"P_{{{','.join(subscripts)}}}"

    def _shifted(self, term: Term, state: list[float], seen_from: int) -> Term:
        """A term that is read in this state, in the symbols of some node."""

        def shifted(part: Term, args: list[Term]) -> Term | None:
            if part.op == "select" and args and args[0].op == "const":
                position = int(args[0].value) - part.value
                return args[1 + position] if 0 <= position < len(args) - 1 else None
            if part.op != "var":
                return None
            if part.value not in self._counted:
                return constant(state[part.value])
            step = state[part.value] - self._rows[seen_from][part.value]
            return apply("add" if step > 0 else "sub", part, constant(abs(step))) if step else None

        return rewritten(term, shifted)

    def _resolved(self, term: Term, state: list[float]) -> Term:
        """The term with the branches that it takes in this state."""
        here = in_state(self._instance.constants, state, self._time)

        def value_here(part: Term) -> float | None:
            value = here.or_nan(part)
            return None if math.isnan(value) else value

        return tidied(term, value_here)

    def _pieces(self, term: Term) -> list[str]:
        return tex.pieces(expression_of(term, self._instance.flat))


class FlowWriter(Writer):
    """Balance equations, and Kolmogorov's forward equations."""

    def __init__(self, excerpt: Excerpt, transitions: list[Transition]) -> None:
        super().__init__(excerpt, [each for each in transitions if each.source != each.target])
        self._rate_at = functools.cache(self._rate_at_uncached)

    def equation(self, node: int, long_run: bool) -> tuple[str, ...]:
        """Outflow = inflow in the long run, and otherwise dP/dt = inflow - outflow."""
        outflow = self._outflow(node)
        inflow = self._inflow(node, self._in[node])
        if long_run:
            return (*(outflow or ["0"]), *_signed("=", inflow or ["0"]))
        change = [*inflow, *_signed("-", outflow)] or ["0"]
        return (rf"\frac{{d}}{{dt}} {self._probability(node, node)} = {{}}", *change)

    def _outflow(self, node: int) -> list[str]:
        """The sum of the events' rates, times the node's probability; empty if nothing leaves."""
        leaving: dict[int, float] = defaultdict(float)
        for each in self._out[node]:
            leaving[each.event] += each.rate or 0.0
        pieces = _sum([self._rate(node, event, leaving[event], node) for event in sorted(leaving)])
        if len(pieces) > 1:
            pieces[0] = "[" + pieces[0]
            pieces[-1] += "]"
        if pieces:
            pieces[-1] += rf"\,{self._probability(node, node)}"
        return pieces

    def _weight(self, transition: Transition, seen_from: int) -> list[str]:
        return self._rate(transition.source, transition.event, transition.rate or 0.0, seen_from)

    def _rate(self, source: int, event: int, total: float, seen_from: int) -> list[str]:
        """The rate of an event's moves from `source`, in the symbols of another node."""
        if event < 0 or event in self._excerpt.moves.progress:
            return [tex.number(f"{total:.6g}")]
        term = self._part_of_rate(source, event, total)
        return self._pieces(self._shifted(term, self._rows[source], seen_from))

    def _part_of_rate(self, node: int, event: int, total: float) -> Term:
        """The event's rate, times the chance that makes it `total`: an outcome's own, or else a number."""
        here = in_state(self._instance.constants, self._rows[node], self._time)
        rate = self._rate_at(node, event)
        share = total / here(rate)
        if abs(share - 1) <= _SAME_CHANCE:
            return rate
        chances = [
            outcome.chance
            for outcome in self._instance.flat.events[event].outcomes
            if abs(here.or_nan(outcome.chance) - share) < _SAME_CHANCE * share
        ]
        chance = (
            self._resolved(chances[0], self._rows[node])
            if len(chances) == 1
            else constant(float(f"{share:.4g}"))
        )
        return product_of(chance, rate)

    def _rate_at_uncached(self, node: int, position: int) -> Term:
        return self._resolved(mean_rate(self._instance, position), self._rows[node])


class SlotWriter(Writer):
    """Difference equations: a state's probability after a slot, from the probabilities before it."""

    def __init__(self, excerpt: Excerpt, transitions: list[Transition]) -> None:
        super().__init__(excerpt, transitions)
        self._paths_from = functools.cache(SlotPaths(excerpt.space).leaving)

    def equation(self, node: int, long_run: bool) -> tuple[str, ...]:
        """P = P p in the long run, and otherwise P(k + 1) = P(k) p."""
        after, before = ("", "") if long_run else ("(k + 1)", "(k)")
        inflow = self._inflow(node, self._in[node], before) or ["0"]
        return (f"{self._probability(node, node)}{after} = {{}}", *inflow)

    def _weight(self, transition: Transition, seen_from: int) -> list[str]:
        numbers = self._excerpt.moves.states
        ways = self._paths_from(int(numbers[transition.source]))
        paths = ways[numbers[transition.target]] if ways else []
        if not 0 < len(paths) <= _MOST_PATHS:
            return [tex.number(f"{transition.rate:.6g}")]
        return self._pieces(sum_of([self._chance_of(path, seen_from) for path in paths]))

    def _chance_of(self, path: Path, seen_from: int) -> Term:
        factors = [self._shifted(self._resolved(*each), each.state, seen_from) for each in path.factors]
        return product_of(constant(float(f"{path.rest:.4g}")), *factors)


def _sum(terms: list[list[str]]) -> list[str]:
    first, *rest = terms or [[]]
    return [*first, *(piece for term in rest for piece in _signed("+", term))]


def _signed(sign: str, pieces: list[str]) -> list[str]:
    """The empty group keeps TeX's spacing of the sign where the piece starts a line."""
    return [f"{{}}{sign} {pieces[0]}", *pieces[1:]] if pieces else []
