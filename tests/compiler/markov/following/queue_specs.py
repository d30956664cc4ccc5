"""Random small models with queues, and durations of them."""

import random

TIMES = [
    "erlang(2, 0.8)",
    "hyperexponential([0.3, 0.7], [0.5, 3])",
    "phase_type([0.6, 0.4], [[-3, 1], [0.5, -1]])",
]


def random_case(seed):
    """A spec in which all jobs can always leave, and some durations."""
    rng = random.Random(seed)
    choice = rng.choice
    top, servers = choice([2, 3, 4]), choice([1, 2, 3])
    has_second = rng.random() < 0.4

    def timing():
        return choice(["rate 1.3", "rate 0.7", f"after {choice(TIMES)}"])

    def on(size):
        return f", m = min(2, m + {choice([size, size, 1, 2])})" if has_second and rng.random() < 0.8 else ""

    batch = choice(["1", "1", "1", "2", "pick([1, 3], [0.6, 0.4])"])
    lines = [
        f"state n: 0..{top}",
        "state m: 0..2",
        "state up: 0..1 = 1",
        f"event arrive {timing()} -> n = min({top}, n + {batch})",
    ]
    clauses = [f"arrive joins at {choice(['1', 'min(n + 1, 2)'])}"] if rng.random() < 0.3 else []
    breaks = rng.random() < 0.3
    guard = "n > 0 and up == 1" if breaks else "n > 0"
    if breaks:
        lines += [
            "event fail when up == 1 and n > 0 rate 0.4 -> up = 0",
            "event mend when up == 0 rate 2 -> up = 1",
        ]
    busy = choice([f"min(n, {servers})", f"min(n, {servers})", "n"])
    size = choice(["1", "1", "1", f"min({busy}, 2)"])
    outcomes = f"-> n -= {size}{on(size)}" + choice(["", "", " chance 0.7 -> skip otherwise"])
    resume = choice(["", "", " resume"])
    speed = choice(["", "", " speed 1 / n"])
    kind = choice(["rate", "own", "owned", "owned"])
    if kind == "owned":
        lines.append(
            f"event serve when {guard} after {choice(TIMES)}{speed} copies {busy}{resume} {outcomes}"
        )
    elif kind == "own":
        lines.append(f"event serve when {guard} after {choice(TIMES)}{speed}{resume} {outcomes}")
    else:
        lines.append(f"event serve when {guard} rate {choice([busy, '1'])} {outcomes}")
    if kind == "owned" or rng.random() < 0.7:
        clauses.append(f"serve takes 1..{busy}")
    if rng.random() < 0.5:
        first = choice([1, 2, servers + 1])
        time = choice(
            [f"rate 0.3 * (n - {first - 1})", "rate 0.5", f"after {TIMES[0]} copies n - {first - 1}"]
        )
        size = choice(["1", "1", f"min(n - {first - 1}, 2)"])
        lines.append(f"event quit when n >= {first} {time} -> n -= {size}")
        clauses += [f"quit takes {first}..n"] if "copies" in time or rng.random() < 0.8 else []
    else:
        lines.append("event quit when n > 0 rate 0.1 -> n = 0")
    if has_second:
        lines.append(
            f"event finish when m > 0 {choice(['rate 1.5', 'rate m', 'after erlang(2, 0.5)'])} -> m -= 1"
        )
    instants = [
        f"event spill when n == {top} instant -> n -= 1{on(1)} chance 0.6 -> n -= 2 otherwise",
        f"event spill when m == 2 instant -> m -= 1, n = min({top}, n + 1) chance 0.5 -> m -= 2 otherwise",
    ]
    lines.append(choice([*instants, *["event spill when n < 0 instant -> n = 0"] * 3]))
    clauses += ["spill takes 1..n"] if rng.random() < 0.3 else []
    lines.append(", ".join(["queue line: n", *clauses]))
    lines.append("queue next: m" + (", finish takes 1..m" if has_second and rng.random() < 0.5 else ""))

    def kept_by(word):
        return choice(["", "", f", {word} = {choice(['arrive', 'serve', 'spill', '[serve, quit]'])}"])

    until = choice([f"place <= {servers}", "place == 1", "place == 1 and up == 1", "place == n", "m == 1"])
    durations = [
        f"stay(line{kept_by('ended_by')})",
        f"stay(line, until = {until}{kept_by('begun_by')}{kept_by('ended_by')})",
        f"stay({choice(['[line, next]', '[line, next]', 'next'])}{kept_by('begun_by')}{kept_by('ended_by')})",
        f"spell(n > {choice([0, 1])}{kept_by('begun_by')}{kept_by('ended_by')})",
        f"passage(n >= 2{kept_by('ended_by')})",
    ]
    return "\n".join(lines), durations
