"""Prints functions whose code runs for each of many members, or for the one that has a given number."""

from collections.abc import Callable, Sequence

from sojourn.compiler.codegen.expressions import Block, Source
from sojourn.compiler.codegen.families import Body, Family, Member, families


class Printer:
    """The base of a class that prints a module, with one method for each of its functions."""

    def __init__(self, source: Source) -> None:
        self.source = source
        self.lines_per_state = 0
        """How many of the lines that were printed for every member run in one pass."""

    def _open(self, signature: str) -> Block:
        self.source.add(f"def {signature}:", 0)
        return Block(self.source)

    def _for_each(self, block: Block, gathered: list[Family], write: Callable[[Body], None]) -> None:
        """Print code that runs for every member."""
        for family in gathered:
            before = len(self.source.lines)
            write(family.each(block))
            self.lines_per_state += (len(self.source.lines) - before) * len(family.members)

    def _dispatch(self, on: str, count: int, members: list[Member], write: Callable[[Body], None]) -> None:
        """Print code that runs for the member, if any, whose number is `on`, which is less than `count`."""
        gathered = families(members)
        if not any(family.is_rolled for family in gathered):
            self._branch(on, sorted((each.members[0].number, each) for each in gathered), write)
            return
        cases, rows = [-1] * count, [0] * count
        for case, family in enumerate(gathered):
            for row, member in enumerate(family.members):
                cases[member.number] = case
                rows[member.number] = row
        self.source.add(f"family = int(p[{self.source.place_numbers(cases)} + {on}])")
        self.source.add(f"i = int(p[{self.source.place_numbers(rows)} + {on}])")
        self._branch("family", list(enumerate(gathered)), write)

    def _branch(
        self, on: str, cases: Sequence[tuple[int, Family]], write: Callable[[Body], None], depth: int = 1
    ) -> None:
        """Binary search, which stays quick in the interpreter too."""
        if len(cases) == 1:
            ((number, family),) = cases
            self.source.add(f"if {on} == {number}:", depth)
            write(family.one(Block(self.source, depth + 1)))
        elif cases:
            half = len(cases) // 2
            self.source.add(f"if {on} < {cases[half][0]}:", depth)
            self._branch(on, cases[:half], write, depth + 1)
            self.source.add("else:", depth)
            self._branch(on, cases[half:], write, depth + 1)


def fill(array: str, body: Body) -> None:
    """Store each of the member's values at its place in the array."""
    for place, value in zip(body.places, body.values, strict=True):
        body.block.add(f"{array}[{place}] = {value.number}")
