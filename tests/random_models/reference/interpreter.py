"""Lists the states of a model and the moves between them, by the rules of docs/language.md."""

import itertools
import math
from dataclasses import dataclass, field, replace

from flint import arb

from ..case import Unsuitable
from .curves import real
from .expressions import FUNCTIONS, Listed, evaluate
from .laws import Law
from .syntax import INSTANT, After, Rate

LARGEST_DRAW = 12
"""Larger sizes are lumped with this one. That is exact, since each drawn update is capped below it."""
MOST_INSTANT_FIRINGS = 20


@dataclass
class Move:
    target: int
    weight: arb
    """A rate; or a chance, where a general clock has run out."""
    firings: tuple
    """Each event that fires on the way, with the scope of the state that it sees."""
    restarts: frozenset = frozenset()
    """The clocks that are restarted on the way."""


@dataclass
class Node:
    scope: dict
    moves: list = field(default_factory=list)
    speeds: dict = field(default_factory=dict)
    """For each general clock that has started. It is 0 while the clock is paused."""
    expiries: dict = field(default_factory=dict)
    """For each general clock that runs, the moves that follow when it runs out."""


@dataclass
class Graph:
    nodes: list
    start: list
    """Moves, with chances."""
    laws: dict
    """Of the general clocks."""

    def stopped(self, condition):
        """The same graph, with nothing happening once the condition holds."""
        nodes = [Node(node.scope) if evaluate(condition, node.scope) else node for node in self.nodes]
        return replace(self, nodes=nodes)


class _Member:
    """One event, or one member of a family of events."""

    def __init__(self, event, index):
        self.event, self.index = event, index
        self.name = f"{event.name}[{index}]" if event.members else event.name
        self.timing = event.timing
        if isinstance(self.timing, Rate) and self.timing.scv is not None:
            law = Law("gamma", (1, self.timing.scv)) if self.timing.scv else Law("constant", (1,))
            self.timing = After(law, speed=self.timing.rate, resume=True)
        self.phases = self.timing.law.phases() if isinstance(self.timing, After) else None

    def read(self, expression, scope):
        return evaluate(expression, scope | {"k": self.index})

    def running(self, scope):
        """How many copies of the event are enabled."""
        if not self.read(self.event.guard, scope):
            return 0
        return int(self.read(self.timing.copies, scope)) if isinstance(self.timing, After) else 1


class Interpreter:
    """A state is a tuple of (name, value) pairs. A node adds each clock's phases, oldest copy first."""

    def __init__(self, model, overrides=None):
        self.model = model
        self.constants = dict(FUNCTIONS)
        for state in model.states:
            if state.domain.startswith("{"):
                self.constants |= {name: name for name in state.domain.strip("{}").split(", ")}
        for name, value in model.parameters.items():
            self.constants[name] = (overrides or {}).get(name, evaluate(value, self.constants))
        members = [_Member(event, k + 1) for event in model.events for k in range(event.members or 1)]
        self.timed = [member for member in members if member.timing != INSTANT]
        self.instants = [member for member in members if member.timing == INSTANT]
        self.rated = [member for member in members if isinstance(member.timing, Rate)]
        self.clocks = [member for member in members if isinstance(member.timing, After)]
        self.scopes, self.numbers, self.found = {}, {}, []

    def graph(self, most_nodes):
        start = self._arrivals(self._initial_state(), [()] * len(self.clocks), arb(1), ())
        nodes = []
        while len(nodes) < len(self.found):
            if len(self.found) > most_nodes:
                raise Unsuitable
            nodes.append(self._node(*self.found[len(nodes)]))
        laws = {clock.name: clock.timing.law for clock in self.clocks if not clock.phases}
        return Graph(nodes, start, laws)

    def _initial_state(self):
        values = {policy.name: False for policy in self.model.policies}
        for state in self.model.states:
            value = evaluate(state.initial, self.constants)
            values[state.name] = Listed([value] * state.members) if state.members else value
        return tuple(values.items())

    def _scope(self, state):
        if state not in self.scopes:
            scope = self.scopes[state] = self.constants | dict(state)
            for let in self.model.lets:
                value = f"lambda {let.argument}: {let.value}" if let.argument else let.value
                scope[let.name] = evaluate(value, scope)
        return self.scopes[state]

    def _node(self, state, progress):
        scope = self._scope(state)
        node = Node(scope)
        for member in self.rated:
            if member.running(scope):
                node.moves += self._fired(
                    member, state, progress, real(member.read(member.timing.rate, scope))
                )
        for position, clock in enumerate(self.clocks):
            if progress[position] and not clock.phases:
                node.speeds[clock.name] = arb(0)
            for copy in range(clock.running(scope)):
                self._run_copy(node, state, progress, position, copy)
        return node

    def _run_copy(self, node, state, progress, position, copy):
        clock, copies = self.clocks[position], progress[position]
        speed = real(clock.read(clock.timing.speed, node.scope))

        def with_copy(*phase):
            changed = (*copies[:copy], *phase, *copies[copy + 1 :])
            return (*progress[:position], changed, *progress[position + 1 :])

        if not clock.phases:
            node.speeds[clock.name] = speed
            node.expiries[clock.name] = self._fired(clock, state, with_copy(), arb(1))
            return
        row = clock.phases[1][copies[copy]]
        for phase, rate in enumerate(row):
            if rate > 0:
                node.moves.append(Move(self._number(state, with_copy(phase)), speed * rate, ()))
        node.moves += self._fired(clock, state, with_copy(), -speed * sum(row))

    def _fired(self, member, state, progress, weight, earlier=()):
        if not weight > 0:
            return []
        firings = (*earlier, (member.name, self._scope(state)))
        moves = []
        for after, chance, named in self._outcomes(member, state):
            restarts = {each.name for each in self.clocks if each.name in named or each.event.name in named}
            kept = tuple(
                () if clock.name in restarts else copies
                for clock, copies in zip(self.clocks, progress, strict=True)
            )
            for move in self._arrivals(after, kept, weight * chance, firings):
                moves.append(replace(move, restarts=move.restarts | restarts))
        return moves

    def _arrivals(self, state, progress, weight, firings):
        """The moves into the nodes in which a state can settle. Clocks see only the settled state."""
        state = self._switched(state)
        scope = self._scope(state)
        instant = next((member for member in self.instants if member.running(scope)), None)
        if instant:
            if len(firings) > MOST_INSTANT_FIRINGS:
                raise Unsuitable
            return self._fired(instant, state, progress, weight, firings)
        choices = [
            self._adjusted(clock, copies, scope) for clock, copies in zip(self.clocks, progress, strict=True)
        ]
        moves = []
        for choice in itertools.product(*choices):
            target = self._number(state, tuple(copies for copies, _ in choice))
            moves.append(Move(target, weight * math.prod(chance for _, chance in choice), firings))
        return moves

    def _switched(self, state):
        scope, values = self._scope(state), dict(state)
        for policy in self.model.policies:
            if evaluate(policy.off if values[policy.name] else policy.on, scope):
                values[policy.name] = not values[policy.name]
        after = tuple(values.items())
        return state if after == state else self._switched(after)

    def _outcomes(self, member, state):
        """Each state that the updates can give, with its chance and the events that it restarts."""
        scope, left = self._scope(state), arb(1)
        for outcome in member.event.outcomes:
            chance = left if outcome.chance in (None, "otherwise") else member.read(outcome.chance, scope)
            left = left - chance
            for size, size_chance in _sizes(member, outcome, scope).items():
                if chance * size_chance > 0:
                    drawn = scope | dict.fromkeys(_DRAWS, lambda *_, size=size: size)
                    yield _updated(member, outcome, state, drawn), chance * size_chance, outcome.restarts

    def _number(self, state, progress):
        if (state, progress) not in self.numbers:
            self.numbers[state, progress] = len(self.found)
            self.found.append((state, progress))
        return self.numbers[state, progress]

    def _adjusted(self, clock, copies, scope):
        """The youngest copies are dropped or paused, or new ones start: each result, with its chance."""
        running = clock.running(scope)
        kept = copies if clock.timing.resume else copies[:running]
        chances = clock.phases[0] if clock.phases else [arb(1)]
        first_phases = [phase for phase, chance in enumerate(chances) if chance > 0]
        return [
            ((*kept, *started), math.prod(chances[phase] for phase in started))
            for started in itertools.product(first_phases, repeat=max(0, running - len(kept)))
        ]


def _updated(member, outcome, state, scope):
    values = dict(state)
    for target, operator, expression in outcome.updates:
        if operator != "=":
            expression = f"{target} {operator[0]} ({expression})"
        value = member.read(expression, scope)
        name, _, index = target.removesuffix("]").partition("[")
        if index:
            changed = member.read(index, scope)
            value = Listed(value if k == changed else old for k, old in enumerate(values[name], 1))
        values[name] = value
    return tuple(values.items())


def _with_tail(chances):
    return chances | {LARGEST_DRAW: 1 - sum(chances.values())}


_DRAWS = {
    "geometric": lambda p: _with_tail({j: p * (1 - p) ** (j - 1) for j in range(1, LARGEST_DRAW)}),
    "poisson": lambda m: _with_tail({j: (-m).exp() * m**j / arb.fac_ui(j) for j in range(LARGEST_DRAW)}),
    "binomial": lambda n, p: {j: arb.bin_uiui(n, j) * p**j * (1 - p) ** (n - j) for j in range(n + 1)},
    "pick": lambda values, chances: dict(zip(values, chances, strict=True)),
}


def _sizes(member, outcome, scope):
    """The distribution of the outcome's draw, found by a trial evaluation that records it."""
    found = [{0: 1}]

    def recorder(distribution):
        def record(*arguments):
            found.append(distribution(*arguments))
            return 0

        return record

    trial = scope | {name: recorder(distribution) for name, distribution in _DRAWS.items()}
    for _, _, expression in outcome.updates:
        member.read(expression, trial)
    return found[-1]
