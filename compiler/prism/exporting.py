"""A finite Markov model as a PRISM CTMC, and its measures as properties.

Events become commands where PRISM can say them. A model with instant events, drawn sizes or phases is
listed state by state instead.
"""

import numpy as np

from sojourn.compiler.flat import Event, Outcome, Query
from sojourn.compiler.instance import Instance
from sojourn.compiler.markov.generator import States, finite_markov_process
from sojourn.compiler.markov.process import Process
from sojourn.compiler.prism.expressions import Expressions, NotExpressible
from sojourn.compiler.resources import TooLarge
from sojourn.compiler.rewriting import product_of
from sojourn.compiler.terms import QUERY, Term, apply, constant, walk
from sojourn.grammar.diagnostics import SolveError

_MOST_LISTED, _MOST_LOOPS = 500_000, 100


def export_model(instance: Instance, title: str, max_states: int) -> tuple[str, str]:
    """The text of the model, and of its properties."""
    exporter = _Exporter(finite_markov_process(instance, max_states))
    variables = exporter.variables()
    try:
        commands = exporter.commands()
    except NotExpressible:
        commands = exporter.listed_commands()
    commands += exporter.waiting_commands()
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
    def __init__(self, process: Process) -> None:
        self._process, self._instance, self._states = process, process.space.instance, States(process)
        self.words = Expressions(self._instance)
        self.rewards: list[str] = []
        self._names = [self.words.name(name) for name in self._states.names]
        self._kinds = [variable.kind for variable in self._instance.flat.variables] + ["int"] * len(
            process.progress
        )
        if np.count_nonzero(process.start) > 1:
            raise SolveError.at(None, "the start is drawn at random, and a PRISM model starts in one state")

    def variables(self) -> list[str]:
        table, lines = self._states.table, []
        for position, (name, kind) in enumerate(zip(self._names, self._kinds, strict=True)):
            low, high = table[:, position].min(), table[:, position].max()
            if position < len(self._instance.low):
                low, high = (
                    self._instance.low[position],
                    min(self._instance.high[position], max(high, 2.0**31 - 1)),
                )
            domain = "bool" if kind == "bool" else f"[{int(low)}..{int(max(high, low + 1))}]"
            lines.append(
                f"{name} : {domain} init "
                f"{self.words.literal(float(table[self._process.start.argmax(), position]), kind)};"
            )
        return lines or [f"{self.words.name('no state')} : bool init false;"]

    def commands(self) -> list[str]:
        flat = self._instance.flat
        switches = {policy.variable for policy in flat.policies}
        conditions = walk(term for policy in flat.policies for term in (policy.on, policy.off))
        if (
            self._process.progress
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
            factors += [event.clock.copies, constant(self._instance.laws[position].args[0])]
        words, rate = self.words, product_of(*factors)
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
        if not rate.is_constant or not self._instance.constants.or_nan(rate) > 0:
            guard += f" & {words.text(rate, True)} > 0"
        updates = " & ".join(f"({words.variable(variable)}' = {text})" for variable, text in new.items())
        return (
            f"[{words.name(event.label, 'action')}] {guard} -> {words.text(rate, True)} : "
            f"{updates or 'true'};"
        )

    def _assignments(self, node: int, prime: str = "") -> list[str]:
        values = map(self.words.literal, self._states.table[node].tolist(), self._kinds)
        return [f"({name}{prime} = {value})" for name, value in zip(self._names, values, strict=True)]

    def _is(self, node: int) -> str:
        return " & ".join(self._assignments(node)) or "true"

    def listed_commands(self) -> list[str]:
        moves, events = self._process.moves(), self._instance.flat.events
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
        try:
            return self.words.text(term)
        except NotExpressible:
            return "(" + (" | ".join(f"({state})" for state, _ in self._by_state(term)) or "false") + ")"

    def _reward(self, name: str, query: Query) -> str:
        flat = self._instance.flat
        if query.events is None:
            assert query.x
            try:
                items = [f"true : {self.words.text(query.x, True)};"]
            except NotExpressible:
                items = [f"{state} : {value!r};" for state, value in self._by_state(query.x)]
        elif all(flat.events[event].rate for event in query.events):
            fired = set(self._process.moves().events.tolist())
            items = [
                f"[{self.words.name(flat.events[event].label, 'action')}] true : 1;"
                for event in query.events
                if event in fired
            ]
        else:
            rates = self._process.firing_reward(query.events, np.ones(self._process.space.size)).rate
            items = [f"{self._is(node)} : {float(rates[node])!r};" for node in np.flatnonzero(rates).tolist()]
        self.rewards += [f'rewards "{name}"', *(f"  {item}" for item in items or ["true : 0;"]), "endrewards"]
        return f'R{{"{name}"}}=?'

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
        time, start = (
            repr(self._instance.constants(term)) if term else None for term in (query.time, query.start)
        )
        time = None if time == "inf" else time
        target = self.condition(query.target) if query.target else None
        if query.kind in ("mean", "freq") and (query.kind == "freq" or query.events is None):
            if query.x and query.x.kind == "bool":
                return (
                    f"P=? [ F[{time},{time}] {self.condition(query.x)} ]"
                    if time
                    else f"S=? [ {self.condition(query.x)} ]"
                )
            return f"{self._reward(name, query)} [ {f'I={time}' if time else 'S'} ]"
        counts_start = query.events is not None and self._process.space.vanishing[0]
        if query.kind in ("count", "total") and not (time and target) and not counts_start:
            return f"{self._reward(name, query)} [ {f'C<={time}' if time else f'F {target}'} ]"
        if query.kind == "reach":
            bound = (
                f"[{start},{time}]"
                if start and time
                else f">={start}"
                if start
                else f"<={time}"
                if time
                else ""
            )
            return (
                f"P=? [ {f'(!{self.condition(query.avoid)})' if query.avoid else 'true'} U{bound} {target} ]"
            )
        if query.kind == "survive" and not query.avoid and not start:
            return f"P=? [ (!{target}) U[{time},{time}] (!{target}) ]" if time else f"P=? [ G (!{target}) ]"
        return None
