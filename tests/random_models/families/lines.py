"""Durations in two small lines with batches, moves, instant events and every kind of clause."""

from flint import ctx

from ..case import Case, Unsuitable, log_uniform, rounded
from ..reference.lines import QUEUES, Firing, Lines, Span

_BITS = 128
"""The rates are of one order, so few digits cancel."""


def draw_events(rng, top_a, top_b):
    """With `inf` for a top, that line is unbounded."""

    def rate(low=0.3, high=3):
        return str(log_uniform(rng, low, high))

    def more(name, size):
        top = top_a if name == "a" else top_b
        return f"{name} + {size}" if top == "inf" else f"min({top}, {name} + {size})"

    def takes(name, most):
        ranges = [("1", name), ("1", f"min({name}, {most + 1})"), (f"max(1, {name} - {most})", name)]
        return rng.choice([{}, {name: rng.choice(ranges)}])

    def joins(name):
        return rng.choice([{}, {}, {name: "1"}, {name: f"min(2, {name} + 1)"}])

    batch, served = rng.choice([1, 1, 2]), rng.choice([1, 1, 2])
    passed = rng.choice(["0", "1", "2", "mode", f"min(a, {served})"])
    events = [
        Firing("arrive", "True", f"{rate(0.2, 1)} / (1 + mode)", {"a": more("a", batch)}, joins=joins("a")),
        Firing(
            "serve", "a > 0", rate(2.5, 5), {"a": f"max(0, a - {served})", "b": more("b", passed)},
            takes("a", served), joins("b"),
        ),
        Firing("leave", "b > 0", f"{rate(2, 5)} * min(b, 2)", {"b": "b - 1"}, takes("b", 1)),
    ]  # fmt: skip
    optional = [
        Firing("renege", "a > 1", f"{rate()} * (a - 1)", {"a": "a - 1"}, {"a": ("2", "a")}),
        Firing("flip", "True", rate(), {"mode": "1 - mode"}),
        Firing("enter", "mode == 0", rate(0.1, 1), {"b": more("b", 1)}, joins=joins("b")),
        Firing("back", "b > 0", rate(0.1, 0.5), {"b": "b - 1", "a": more("a", 1)}, takes("b", 1), joins("a")),
        Firing(
            "spill", "mode == 1 and a >= 2", None, {"a": "a - 1", "b": more("b", 1), "mode": "0"},
            takes("a", 1), joins("b"),
        ),
    ]  # fmt: skip
    return events + [event for event in optional if rng.random() < 0.55]


def declarations(events, top_a, top_b, timings=None):
    """`timings` replace the rates of the events that they name."""
    lines = [f"state a: 0..{top_a}", f"state b: 0..{top_b}", "state mode: 0..1"]
    for event in events:
        timing = (timings or {}).get(event.name, f"rate {event.rate}" if event.rate else "instant")
        updates = ", ".join(f"{name} = {new}" for name, new in event.updates.items())
        lines.append(f"event {event.name} when {event.guard.replace('True', 'true')} {timing} -> {updates}")
    for name in QUEUES:
        clauses = [f"{e.name} takes {'..'.join(e.takes[name])}" for e in events if name in e.takes]
        clauses += [f"{e.name} joins at {e.joins[name]}" for e in events if name in e.joins]
        lines.append(", ".join([f"queue q{name}: {name}", *clauses]))
    return "\n".join(lines)


def draw_span(rng, events):
    def some_events():
        return tuple(rng.sample([event.name for event in events], 2)) if rng.random() < 0.3 else None

    kind = rng.choice(["stay", "stay", "stay", "spell", "passage"])
    if kind == "stay":
        until = rng.choice([None, None, "place == 1", "place <= 1 + mode", "b == 0 and place <= 2"])
        return Span(kind, until, rng.choice([("a",), ("b",), QUEUES]), some_events(), some_events())
    condition = rng.choice(["a > 0", "a + b > 1", "b > 0 and mode == 0", "a >= 2"])
    return Span(kind, condition, (), some_events() if kind == "spell" else None, some_events())


def two_lines(rng):
    top_a, top_b = rng.randint(2, 4), rng.randint(1, 3)
    events = draw_events(rng, top_a, top_b)
    span = draw_span(rng, events)
    case = Case(f"{declarations(events, top_a, top_b)}\nlet T = {span}")
    try:
        with ctx.workprec(_BITS):
            truths = _truths(rng, *Lines(events).law(span))
    except ZeroDivisionError:
        raise Unsuitable from None
    for text, truth in truths.items():
        case.ask(text, truth)
    return case


def _truths(rng, start, matrix, exits, at_zero):
    """Of a phase-type law in which only one of the ways out counts."""
    kept = (-matrix).solve(exits)
    first = (-matrix).solve(kept)
    second = 2 * (-matrix).solve(first)
    positive = (start * kept)[0, 0]
    if not positive > 1e-6:
        raise Unsuitable
    weight = at_zero + positive
    mean = (start * first)[0, 0] / weight
    time = rounded(float(mean) * log_uniform(rng, 0.1, 30))
    later = start * (matrix * time).exp()
    late = (later * kept)[0, 0]
    return {
        "mean(T)": mean,
        "var(T)": (start * second)[0, 0] / weight - mean**2,
        "prob(T == 0)": at_zero / weight,
        f"prob(T > {time})": late / weight,
        f"prob(0 < T < {time})": (positive - late) / weight,
        f"density(T, at = {time})": (later * exits)[0, 0] / weight,
        f"mean(T - {time}, given = T > {time})": (later * first)[0, 0] / late,
    }
