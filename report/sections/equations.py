"""The equations that follow from a model: those of its states grouped by form, or drift and variance."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from sojourn.compiler.diffusion.coefficients import coefficients_of
from sojourn.compiler.formats.excerpt import Excerpt, Stretch
from sojourn.compiler.formats.formulas import expression_of
from sojourn.compiler.ir.instance import Instance
from sojourn.grammar.spec.printer import number_literal
from sojourn.report.blocks import Block, Equation, Formula, Paragraph
from sojourn.report.render import tex
from sojourn.report.sections.writers import FlowWriter, SlotWriter, Writer

_MOST_STATES, _MOST_EQUATIONS = 150, 12
"""States whose equations are worked out, and distinct equations that are shown."""
_MOST_SWITCHES = 8
"""Times that are named."""
_UNBOUNDED_LEVELS = 12
"""Of an unbounded variable: well short of the excerpt's cut-off, where inflows from above are missing."""


def diffusion_blocks(instance: Instance) -> Iterator[Block]:
    """The formula of the stationary density, and the drift and variance on each piece."""
    model = coefficients_of(instance)
    flat = instance.flat
    x = tex.symbol(flat.variables[0].label)
    pieces = model.pieces()
    joined = ", and its pieces are rescaled to join" if model.continuous else ""
    yield Paragraph(
        "The process has drift a and variance b, and is reflected at the ends of its range. "
        f"Its stationary density follows{joined}."
    )
    exponent = rf"2\int^{{{x}}} \frac{{a(y)}}{{b(y)}}\,dy"
    yield Equation(Formula((rf"p({x}) = \frac{{C}}{{b({x})}}\,\text{{exp}}\left({exponent}\right)",)))
    for low, high, drift, variance in pieces[:_MOST_EQUATIONS]:
        where = Formula((f"{tex.number(number_literal(low))} < {x} < {tex.number(number_literal(high))}",))
        for letter, term in (("a", drift), ("b", variance)):
            yield Equation(Formula((f"{letter}({x}) = {{}}", *tex.pieces(expression_of(term, flat)))), where)
    if len(pieces) > _MOST_EQUATIONS:
        yield Paragraph(f"These are the first {_MOST_EQUATIONS} of {len(pieces)} pieces.", "caption")


def balance_blocks(excerpt: Excerpt, long_run: bool) -> Iterator[Block]:
    """The global balance equations or, unless `long_run`, Kolmogorov's forward equations."""
    space = excerpt.space
    transitions = excerpt.transitions(len(excerpt.states) if space.complete else 0)
    if any(each.rate is None for each in transitions):
        yield Paragraph(
            "Some times are not exponential, so the state alone is no Markov "
            "chain and has no balance equations."
        )
    elif not space.complete:
        yield Paragraph(
            "The chain is too large to write out. With q the rates of the events above, each state s obeys:"
        )
        yield Equation(Formula((r"\frac{d}{dt} P_s = \sum_{r} q(r, s)\,P_r - P_s \sum_{r} q(s, r)",)))
    else:
        subject = (
            "In the long run, the flow out of each state equals the flow in."
            if long_run
            else "A state's probability changes by the flow in less the flow out."
        )
        yield from _written_out(excerpt, FlowWriter(excerpt, transitions), long_run, subject)
        if excerpt.stretch:
            yield from _stretch_blocks(excerpt.stretch, excerpt.source)


def _stretch_blocks(stretch: Stretch, instance: Instance) -> Iterator[Block]:
    """Says when forward equations hold, if that is not always."""
    sentences = []
    if stretch.switches:
        times = [f"{time:.6g}" for time in stretch.switches[:_MOST_SWITCHES]]
        times += ["..."] if len(stretch.switches) > _MOST_SWITCHES else []
        sentences.append(
            f"These hold while time runs from {stretch.begin:.6g} to {stretch.end:.6g}. "
            f"At {', '.join(times)} the rates may take another form, "
            "and instant events may move probability at once."
        )
    if instance.period:
        sentences.append(
            f"The long run is the solution that repeats every {instance.period:.6g}, averaged over that time."
        )
    if sentences:
        yield Paragraph(" ".join(sentences), "caption")


def difference_blocks(excerpt: Excerpt, long_run: bool) -> Iterator[Block]:
    """The equations of one slot: for the long run or, unless `long_run`, from one slot to the next."""
    if not excerpt.space.complete:
        yield Paragraph(
            "The chain is too large to write out. With p the chances of a whole slot, each state s obeys:"
        )
        yield Equation(Formula((r"P_s(k + 1) = \sum_{r} p(r, s)\,P_r(k)",)))
        return
    subject = (
        "In the long run, a slot leaves the probabilities of the states as they were."
        if long_run
        else "The probabilities after k + 1 slots follow from those after k."
    )
    if excerpt.source.laws:
        subject += " An event's count is the number of slots that it has counted so far."
    writer = SlotWriter(excerpt, excerpt.transitions(len(excerpt.states)))
    yield from _written_out(excerpt, writer, long_run, subject)


def _written_out(excerpt: Excerpt, writer: Writer, long_run: bool, subject: str) -> Iterator[Block]:
    """One equation for each group of states whose equations have the same form."""
    groups = defaultdict(list)
    for node in _nodes_near_start(excerpt):
        groups[writer.equation(node, long_run)].append(node)
    yield Paragraph(
        f"{subject} The subscripts of P are {', '.join(excerpt.states.names)}, "
        "and the ranges hold for the parameter values above."
    )
    shown = list(groups.items())[:_MOST_EQUATIONS]
    if len(shown) == len(groups):
        # A full set reads best in the order of the states' values.
        shown.sort(key=lambda group: excerpt.states.table[group[1][0]].tolist())
    yield from (Equation(Formula(pieces), writer.where(members)) for pieces, members in shown)
    covered = sum(len(members) for _, members in shown)
    if covered < len(excerpt.states):
        total = f"the {len(excerpt.states):,}" if excerpt.is_whole else "infinitely many"
        yield Paragraph(
            f"These equations cover {covered} of {total} states, those nearest the start.", "caption"
        )


def _nodes_near_start(excerpt: Excerpt) -> list[int]:
    instance = excerpt.space.instance
    near = excerpt.known
    for variable in instance.unbounded:
        near &= excerpt.states.table[:, variable] <= instance.initial[variable] + _UNBOUNDED_LEVELS
    nodes: list[int] = np.flatnonzero(near)[:_MOST_STATES].tolist()
    return nodes
