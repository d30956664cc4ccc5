"""A finite Markov model as a PRISM CTMC, and its measures as properties.

Events become commands where PRISM can say them. A model with instant events, drawn sizes or phases is
listed state by state instead.
"""

import numpy as np

from sojourn.compiler.formats.prism.expressions import LARGEST_INT, Expressions, NotExpressible
from sojourn.compiler.ir.distributions import Exponential
from sojourn.compiler.ir.instance import Instance
from sojourn.compiler.ir.measures import Query
from sojourn.compiler.ir.model import Event, Outcome
from sojourn.compiler.ir.simplify import product_of
from sojourn.compiler.ir.terms import QUERY, ZERO, Kind, Term, apply, constant, walk
from sojourn.compiler.markov.connectivity import classes, reachable
from sojourn.compiler.markov.generator import States, finite_markov_process
from sojourn.compiler.markov.process import Process
from sojourn.grammar.base.array_types import Flags
from sojourn.grammar.base.diagnostics import SolveError
from sojourn.grammar.base.refusals import TooLarge

_MOST_LISTED = 500_000
"""Transitions in a model that is listed state by state, with a line for each."""
_MOST_LOOPS = 100
"""With more absorbing states than this, one loop for all states stands for a loop for each."""
_WIDEST_RANGE = 2**24
"""PRISM's symbolic engines go through a variable's whole range, so a wider one is cut to what is reached."""


def _fits(low: float, high: float) -> bool:
    """Whether PRISM's ints hold both ends of a range, and the number of its values."""
    return max(-low, high, high - low + 1) <= LARGEST_INT


def export_model(instance: Instance, title: str, max_states: int) -> tuple[str, str]:
    """The text of the model, and of its properties."""
    exporter = _Exporter(finite_markov_process(instance, max_states))
    variables = exporter.variables()
    try:
        commands = exporter.commands()
    except NotExpressible:
        commands = exporter.listed_commands()
    commands += exporter.waiting_commands()
    # Measures keep their names, and the labels give way.
    for name in instance.flat.measures:
        exporter.words.name(name, "property")
    properties = [
        line for name, term in instance.flat.measures.items() for line in exporter.properties(name, term)
    ]
    labels = [
        f'label "{exporter.words.name(name, "label")}" = {exporter.condition(term)};'
        for name, term in instance.flat.thresholds.items()
    ]
    module = [
        f"module {exporter.words.name('spec model')}",
        *(f"  {line}" for line in variables),
        "",
        *(f"  {line}" for line in commands),
        "endmodule",
    ]
    parts = [
        [f"// {' '.join(title.split())}", "ctmc"],
        list(exporter.words.constants.values()),
        module,
        labels,
        exporter.rewards,
    ]
    return "\n\n".join("\n".join(part) for part in parts if part) + "\n", "\n".join(properties) + "\n"


class _Exporter:
    """Writes the parts of one model. `rewards` and `words.constants` fill up as the others are written."""

    def __init__(self, process: Process) -> None:
        self._process = process
        self._instance = process.space.instance
        self._states = States(process)
        if np.count_nonzero(process.start) > 1:
            raise SolveError.at(None, "the start is drawn at random, and a PRISM model starts in one state")
        variables = self._instance.flat.variables
        self._kinds: list[Kind] = [variable.kind for variable in variables]
        self._kinds += ["int" for _ in process.progress]
        self._table = self._states.table
        self._ranges = [self._range(position) for position in range(len(self._kinds))]
        self._ranked = [position for position, ends in enumerate(self._ranges) if not _fits(*ends)]
        """Variables past 32 bits. Each is written as the rank of its value, so no formula can name it."""
        named = {position: ends for position, ends in enumerate(self._ranges) if position not in self._ranked}
        self.words = Expressions(self._instance, self._states.table, named)
        if self._ranked:
            self._table = self._table.copy()
        for position in self._ranked:
            values, self._table[:, position] = np.unique(self._table[:, position], return_inverse=True)
            self._ranges[position] = (0, max(len(values) - 1, 1))
        self.rewards: list[str] = []
        self._names = [
            self.words.name(name, "value" if position < len(variables) else "phase")
            for position, name in enumerate(self._states.names)
        ]

    def _range(self, position: int) -> tuple[float, float]:
        """The declared range if PRISM can hold it, or else the one reached. PRISM needs two values."""
        low, high = self._table[:, position].min(), self._table[:, position].max()
        if position < len(self._instance.low):
            first, last = self._instance.low[position], self._instance.high[position]
            if last - first <= _WIDEST_RANGE and _fits(first, last):
                low, high = first, last
        return float(low), float(max(high, low + 1))

    def variables(self) -> list[str]:
        """The declarations of the variables, with one more for the phase of each clock."""
        lines = []
        first = self._table[self._process.start.argmax()].tolist()
        for position, (name, kind) in enumerate(zip(self._names, self._kinds, strict=True)):
            low, high = self._ranges[position]
            domain = "bool" if kind == "bool" else f"[{int(low)}..{int(high)}]"
            remark = " // the rank of its value, which passes 32 bits" if position in self._ranked else ""
            lines.append(f"{name} : {domain} init {self.words.literal(first[position], kind)};{remark}")
        return lines or [f"{self.words.name('no state')} : bool init false;"]

    def commands(self) -> list[str]:
        """A command for each outcome of each event, or `NotExpressible`."""
        flat = self._instance.flat
        switches = {policy.variable for policy in flat.policies}
        conditions = walk(term for policy in flat.policies for term in (policy.on, policy.off))
        if (
            self._process.progress
            or self._ranked
            or any(event.rate is None for event in flat.events)
            or any(t.op == "var" and t.value in switches for t in conditions)
        ):
            raise NotExpressible
        return [
            self._command(position, event, outcome)
            for position, event in enumerate(flat.events)
            for outcome in event.outcomes
        ]

    def _command(self, position: int, event: Event, outcome: Outcome) -> str:
        assert event.rate
        factors = [event.rate, outcome.chance]
        if event.clock:
            law = self._instance.laws[position]
            if not isinstance(law, Exponential):
                raise NotExpressible
            factors += [event.clock.copies, constant(law.rate)]
        words = self.words
        rate = product_of(*factors)
        whole = {
            u.variable: apply("whole", u.value) if self._kinds[u.variable] == "int" else u.value
            for u in outcome.updates
        }
        new = {
            variable: words.text(value, self._kinds[variable] == "int") for variable, value in whole.items()
        }
        for policy in self._instance.flat.policies:
            on, off = (
                words.text(condition, variables={v: new[v] for v in whole})
                for condition in (policy.on, policy.off)
            )
            new[policy.variable] = f"({on} | ({words.variable(policy.variable)} & !{off}))"
        guard = words.text(event.guard)
        # Each factor is read only where those before it are positive, as a chance is in a spec.
        for factor in factors:
            if not factor.is_constant or not self._instance.constants.or_nan(factor) > 0:
                guard += f" & {words.text(factor, True)} > 0"
        updates = " & ".join(f"({words.variable(variable)}' = {text})" for variable, text in new.items())
        return (
            f"[{words.name(event.label, 'action')}] {guard} -> {words.text(rate, True)} : "
            f"{updates or 'true'};"
        )

    def _assignments(self, node: int, prime: str = "") -> list[str]:
        values = map(self.words.literal, self._table[node].tolist(), self._kinds)
        return [f"({name}{prime} = {value})" for name, value in zip(self._names, values, strict=True)]

    def _is(self, node: int) -> str:
        return " & ".join(self._assignments(node)) or "true"

    def listed_commands(self) -> list[str]:
        """A command for each transition of the chain, whose guard names one state."""
        moves = self._process.moves()
        events = self._instance.flat.events
        if len(moves.sources) > _MOST_LISTED:
            raise TooLarge.at(
                None,
                "this model must be exported state by state, which is limited to "
                f"{_MOST_LISTED:,} transitions",
            )
        lines = []
        for source, target, event, rate in sorted(
            zip(
                *(x.tolist() for x in (moves.sources, moves.targets, moves.events, moves.weights)),
                strict=True,
            )
        ):
            action = self.words.name(events[event].label, "action") if event >= 0 else ""
            updates = " & ".join(self._assignments(target, "'")) or "true"
            lines.append(f"[{action}] {self._is(source)} -> {rate!r} : {updates};")
        return lines

    def waiting_commands(self) -> list[str]:
        """Storm gives no reward in a state without a command, so absorbing states get a loop."""
        absorbing = np.flatnonzero(np.diff(self._process.graph.offsets)[: self._process.size] == 0).tolist()
        guards = map(self._is, absorbing) if len(absorbing) <= _MOST_LOOPS else ["true"]
        return [f"[] {guard} -> 1 : true;" for guard in guards]

    def _by_state(self, term: Term) -> list[tuple[str, float]]:
        values = self._process.space.evaluate(term, self._instance.constants)[self._process.states]
        return [(self._is(node), float(values[node])) for node in np.flatnonzero(values).tolist()]

    def condition(self, term: Term) -> str:
        """A condition as a formula, or else as the list of the states where it holds."""
        try:
            return self.words.text(term)
        except NotExpressible:
            return "(" + (" | ".join(f"({state})" for state, _ in self._by_state(term)) or "false") + ")"

    def _reward_property(self, name: str, query: Query, path: str) -> str | None:
        """PRISM rejects negative rewards, so a reward with both signs is the difference of two."""
        if query.events is not None:
            return self._declared(name, self._firing_items(query.events), path)
        assert query.x
        # PRISM reads a reward in every state, and a spec does not where `until` holds.
        amount = query.x
        values = self.words.values(amount)
        if query.target and not (np.isfinite(values) & (values >= 0)).all():
            amount = apply("if", query.target, ZERO, amount)
            values = self.words.values(amount)
        if not np.isfinite(values).all():
            return None
        if (values >= 0).all():
            return self._declared(name, self._state_items(amount), path)
        gains, losses = apply("max", ZERO, amount), apply("max", ZERO, apply("neg", amount))
        if query.target and (values[self._before(query.target)] >= 0).all():
            return self._declared(name, self._state_items(gains), path)
        gain = self._declared(self.words.name(f"{name} gain", "property"), self._state_items(gains), path)
        loss = self._declared(self.words.name(f"{name} loss", "property"), self._state_items(losses), path)
        if query.target:
            # If the target may be missed, both parts are infinite, and the traps give the measure's sign.
            trapped = values[self._traps(query.target)]
            if (trapped > 0).any() and (trapped < 0).any():
                return None
            endless = f"-({loss})" if (trapped < 0).any() else f"({gain})"
            return f"(P>=1 [ {path} ]) ? ({gain}) - ({loss}) : {endless}"
        return f"({gain}) - ({loss})"

    def _before(self, target: Term) -> Flags:
        """The states that a path can visit until the target holds."""
        stopped = self._process.graph.without_rows(self.words.values(target) == 1)
        return reachable(stopped, self._process.start != 0)

    def _traps(self, target: Term) -> Flags:
        """The states among which a path that misses the target ends up."""
        arrived = self.words.values(target) == 1
        found = classes(self._process.graph.without_rows(arrived))
        return np.asarray(self._before(target) & found.closed[found.of_state] & ~arrived)

    def _declared(self, name: str, items: list[str], path: str) -> str:
        self.rewards += [f'rewards "{name}"', *(f"  {item}" for item in items or ["true : 0;"]), "endrewards"]
        return f'R{{"{name}"}}=? [ {path} ]'

    def _state_items(self, amount: Term) -> list[str]:
        try:
            return [f"true : {self.words.text(amount, True)};"]
        except NotExpressible:
            return [f"{state} : {value!r};" for state, value in self._by_state(amount)]

    def _firing_items(self, positions: tuple[int, ...]) -> list[str]:
        events = self._instance.flat.events
        if all(events[event].rate for event in positions):
            fired = set(self._process.moves().events.tolist())
            actions = [
                self.words.name(events[event].label, "action") for event in positions if event in fired
            ]
            return [f"[{action}] true : 1;" for action in actions]
        rates = self._process.firing_reward(positions, np.ones(self._process.space.size)).rate
        return [f"{self._is(node)} : {float(rates[node])!r};" for node in np.flatnonzero(rates).tolist()]

    def properties(self, label: str, term: Term) -> list[str]:
        """A measure that does arithmetic gets a property for each measure function in it."""
        calls = [part for part in walk([term], lambda each: not each.uses & QUERY) if part.op == "query"]
        named = [
            (label if part is term else f"{label} part {k}", part.value) for k, part in enumerate(calls, 1)
        ]
        lines = []
        for text, query in named:
            name = self.words.name(text, "property")
            formula = self._formula(name, query)
            lines.append(
                f'"{name}": {formula};'
                if formula
                else f"// {name}: PRISM has no property for {' '.join(query.span.text.split())}"
            )
        return lines

    def _formula(self, name: str, query: Query) -> str | None:
        """None for what PRISM cannot say, such as a function of a duration or a conditional law."""
        if query.of_duration or query.given:
            return None
        time, start = (
            repr(self._instance.constants(term)) if term else None for term in (query.time, query.start)
        )
        time = None if time == "inf" else time
        if start == "inf":
            return None
        target = self.condition(query.target) if query.target else None
        match query.kind:
            case "mean":
                return None if query.events is not None else self._mean(name, query, time)
            case "freq":
                return self._reward_property(name, query, "S")
            case "count" | "total":
                # PRISM takes one kind of end, and knows nothing of instant events that fire at the start.
                counts_start = query.events is not None and self._process.space.vanishing[0]
                if bool(time) == bool(target) or counts_start:
                    return None
                return self._reward_property(name, query, f"C<={time}" if time else f"F {target}")
            case "reach":
                allowed = f"(!{self.condition(query.avoid)})" if query.avoid else "true"
                return f"P=? [ {allowed} U{_time_bound(start, time)} {target} ]"
            case "survive" if not query.avoid and not start:
                return (
                    f"P=? [ (!{target}) U[{time},{time}] (!{target}) ]" if time else f"P=? [ G (!{target}) ]"
                )
        # PRISM has a property for no other function.
        return None

    def _mean(self, name: str, query: Query, time: str | None) -> str | None:
        if query.x and query.x.kind == "bool":
            holds = self.condition(query.x)
            return f"P=? [ F[{time},{time}] {holds} ]" if time else f"S=? [ {holds} ]"
        return self._reward_property(name, query, f"I={time}" if time else "S")


def _time_bound(start: str | None, end: str | None) -> str:
    if start and end:
        return f"[{start},{end}]"
    if start:
        return f">={start}"
    return f"<={end}" if end else ""
