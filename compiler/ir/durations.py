"""Durations: the random lengths of time that `passage`, `spell` and `stay` stand for.

A *step* is one firing of a timed event with all the instant firings that follow it. Conditions are read
between steps, in settled states. Jobs join and leave in single firings, instant ones too.
"""

from dataclasses import dataclass
from typing import Literal, TypeGuard, get_args

from sojourn.compiler.ir.terms import Term
from sojourn.grammar.base.source import Span

DurationKind = Literal["passage", "spell", "stay"]


def is_duration_kind(name: str) -> TypeGuard[DurationKind]:
    """Whether a built-in function of this name stands for a duration."""
    return name in get_args(DurationKind)


@dataclass(frozen=True, eq=False)
class Duration:
    """One call of `passage`, `spell` or `stay`.

    An end that is a change of the condition is made by every firing of its step. One that is a job's joining
    or leaving is made by that firing alone. A job that moves between the queues neither begins nor ends.
    """

    kind: DurationKind
    span: Span
    condition: Term | None
    """A passage ends once it holds, and a spell once it fails. A stay's `until` may read `place`."""
    queues: tuple[int, ...] = ()
    """Those of a stay, as rising positions in `Flat.queues`."""
    begun_by: tuple[int, ...] | None = None
    """If given, only the durations that one of these events begins are kept. Likewise `ended_by`."""
    ended_by: tuple[int, ...] | None = None
    must_end: bool = False
    """Whether only the passages that end are kept, as under `given = T < inf`."""
    in_slots: bool = False
    """Whether each step counts as one slot of its length. The rewriting of discrete time sets this."""

    @property
    def is_long_run(self) -> bool:
        """Whether it is picked at random in the long run, rather than measured from the start."""
        return self.kind != "passage"

    @property
    def keeps_endless(self) -> bool:
        """Whether one that never ends is kept, as an infinite one."""
        return self.kind == "passage" and self.ended_by is None and not self.must_end
