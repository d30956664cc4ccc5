"""Feeds mutated and grammar-generated input to both parsers, the checker and the exact method.

    PYTHONPATH=tests python tests/acceptance/fuzzing.py FIRST_SEED COUNT

runs under caps on time and memory, and prints each input that ends in anything but a result or a refusal.
"""

import random
import re
import resource
import signal
import sys
import traceback
import warnings

from prism_example import MODEL, PROPERTIES

from sojourn import SojournError
from sojourn._tasks import check
from sojourn.compiler.formats.prism.importing import import_model
from sojourn.compiler.frontend.checked import CheckedModel
from sojourn.grammar.base.reading import source_of
from sojourn.grammar.spec import parser
from sojourn.grammar.spec.feeding import terminal_names
from sojourn.runtime.options import Options
from sojourn.runtime.planner.solver import Solver
from sojourn.specs import bundled

SPECS = [re.sub(r'"[^"]*"', '"d"', path.read_text()) for path in bundled().values()]
ODD = [
    "0", "-1", "0.5", "1e308", "1e-320", "2^60", "inf", "true", "[]", "[1, 2]", "(", ")", "[", "]", '"', "“",
    "\0", "≤", "²", "'", "mean", "geometric(0.5)", "1/0", "place", "passage(true)", "spell(false)",
    "time", "sin(time)", "restart e", "period 2",
]  # fmt: skip
NAMES = """a b n s x idle e m f bool int skip mean prob min sum time_to slope constant geometric freq reach
    by q w stay spell passage density place until given ended_by time discrete restart pi sin""".split()
PRELUDE = (
    "param a = 1 param b = [1, 2] state n: 0..3 state s: {idle, busy} let f(k) = k + n "
    "event e when n < 3 rate a -> n += 1 measure m = mean(n) "
    "event d when n > 0 rate 2 -> n -= 1 queue q: n let w = stay(q)\n"
)
DURATIONS = """param c: int = 2 param t = 0.5 state n: 0..4 state m[k in 1..2]: 0..1
event come when n < 3 rate 1 -> n += 1 chance 0.5 -> n += 2 otherwise
event serve after erlang(2, 1) copies min(n, c) -> n -= 1
event flip[k in 1..2] rate k -> m[k] = 1 - m[k]
queue line: n, serve takes 1..min(n, c), come joins at n + 1
queue side[k in 1..2]: m[k], flip[k] takes 1..1
let wait = stay(line, until = place <= c, ended_by = [come, serve])
measure a = prob(t < wait <= 2, given = wait > 0)
measure b = mean(stay(side, begun_by = flip[1])^2) + var(spell(n > 0))
measure d = quantile(passage(n >= 3), 0.9) + density(60 * wait, at = t)
measure e = count(serve, until = n == 4) + mean(n, given = n > 1)
distribution "d" of wait with c = 1"""
"""Few random derivations come near a duration that means something, so this is mutated too."""
TIMES = [
    """period 4 param c: int = 2 state n: 0..3 state open: bool
let staff = if 1 <= time < 3 then c else 1
event come when n < 3 rate 1 + sin(2 * pi * time / 4) -> n += 1 chance time / 4 -> skip otherwise
event serve after erlang(2, 1) copies min(n, staff) -> n -= 1
event clear when time == 3 and n > 0 instant -> n = 0, restart serve
measure a = mean(n * cos(time), at = 5) + prob(n >= staff, seen_by = come) + reach(n == 3, by = 2)""",
    """time discrete period 3 state n: 0..3
event come when n < 3 chance [0.2, 0.5, 0.1][time + 1] -> n += 1
event serve when n > 0 after pick([1, 3], [0.5, 0.5]) resume -> n -= 1
event jolt after geometric(0.1) -> restart serve
queue line: n
measure a = mean(n, at = 5) + freq(serve) + prob(stay(line) <= 2) + time_to(n == 3)""",
    """param T = 2 state ok: 0..2 = 2
event fail when ok > 0 after weibull(2, 3) -> ok -= 1, restart renew
event renew when ok > 0 after constant(T) -> restart fail
event mend when ok < 2 after uniform(0.5, 1) -> ok += 1
measure a = prob(ok > 0) + time_to(ok == 0)""",
]
"""Likewise for the words of time."""
OPTIONS = Options(method="exact", max_states=300)


def mutated(text, chance):
    words = re.findall(r"\w+|\s+|.", text)
    for _ in range(chance.choice([1, 1, 1, 2, 4])):
        at = chance.choice([i for i, word in enumerate(words) if word.strip()])
        kind = chance.randrange(6)
        alike = [
            word
            for word in words
            if word.strip()
            and (word[0].isalpha(), word[0].isdigit()) == (words[at][0].isalpha(), words[at][0].isdigit())
        ]
        words[at] = [
            "",
            chance.choice(ODD),
            words[at] + " " + chance.choice(words),
            chr(chance.randrange(0x2300)),
            *chance.choices(alike, k=2),
        ][kind]
    return "".join(words)


def generated(chance):
    """A random derivation in the language's own grammar."""
    lark, rules = parser._lark(), {}
    for rule in lark.rules:
        rules.setdefault(rule.origin.name, []).append(rule.expansion)
    spelled = {name: [text] for text, name in terminal_names(lark).items()}
    spelled |= {
        "NAME": NAMES,
        "NUMBER": ["0", "1", "2", "0.5"],
        "STRING": ['"t"'],
        "COMPARE": ["==", "<", ">="],
        "TIMES": list("*/%"),
    }

    def derive(name, depth):
        options = rules[name]
        short = [each for each in options if len(each) == min(map(len, options))]
        expansion = chance.choice(
            short if depth > 40 or (name != "_declaration" and chance.random() < 0.8) else options
        )
        return " ".join(
            chance.choice(spelled[each.name]) if each.is_term else derive(each.name, depth + 1)
            for each in expansion
        )

    return PRELUDE + "\n".join(derive("_declaration", 0) for _ in range(chance.choice([1, 1, 2])))


def input_for(seed):
    """The model's text, and its properties if it is a PRISM model."""
    chance = random.Random(seed)
    model = MODEL.replace("up;", "up = 1;")
    properties = PROPERTIES.replace("T;", "T = 1;")
    if seed % 5 == 0:
        return (mutated(model, chance), properties) if seed % 2 else (model, mutated(properties, chance))
    if seed % 25 == 4:
        return mutated(DURATIONS, chance), None
    if seed % 25 == 9:
        return mutated(chance.choice(TIMES), chance), None
    return generated(chance) if seed % 5 < 3 else mutated(chance.choice(SPECS), chance), None


def attempt(seed):
    """Whether the input was accepted. Anything but our own error is raised."""
    text, properties = input_for(seed)
    source = source_of(text, "fuzz")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            model = (
                CheckedModel(parser.parse_spec(source), "fuzz")
                if properties is None
                else import_model(source, source_of(properties, "props"), "fuzz", None)
            )
            check(model, {}, OPTIONS)
            Solver(model, None, OPTIONS).solve({}).to_dict()
    except SojournError as error:
        assert str(error)
        return False
    return True


def main(first, count):
    resource.setrlimit(resource.RLIMIT_AS, (4 * 2**30, 4 * 2**30))
    signal.signal(signal.SIGALRM, lambda *_: sys.exit("over the cap on time"))
    accepted = failures = 0
    for seed in range(first, first + count):
        signal.alarm(20)
        try:
            accepted += attempt(seed)
        except (Exception, SystemExit):
            failures += 1
            print(f"seed {seed}:", *traceback.format_exc().splitlines()[-4:], sep="\n")
    signal.alarm(0)
    print(f"{count} inputs, {accepted} accepted, {failures} failures")
    return bool(failures)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
