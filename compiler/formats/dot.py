"""A chain as a graph in Graphviz's DOT language."""

from sojourn.compiler.formats.excerpt import Excerpt


def dot_text(excerpt: Excerpt) -> str:
    """Starting states have a double rim. Names are identifiers, so no label needs escaping."""
    lines = ["digraph states {", "  rankdir=LR;"]
    remarks = [] if excerpt.is_whole else ["an excerpt: the states nearest the start"]
    if excerpt.stretch:
        remarks.append(f"the rates at time {excerpt.stretch.time:.6g}")
    if remarks:
        lines.append(f'  label="{"; ".join(remarks)}";')
    for node, chance in enumerate(excerpt.moves.start.tolist()):
        rim = ", peripheries=2" if chance else ""
        lines.append(f'  s{node} [label="{excerpt.valuation_text(node)}"{rim}];')
    for source, target, event, rate in excerpt.transitions(len(excerpt.states)):
        label = excerpt.event_name(event)
        if rate is not None:
            label += f" {rate:.6g}"
        lines.append(f'  s{source} -> s{target} [label="{label}"];')
    return "\n".join([*lines, "}\n"])
