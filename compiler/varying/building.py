"""Explores a model's skeleton, and tells its true faults from those of paths that the model cannot take."""

import itertools
from collections.abc import Mapping, Sequence

from sojourn.compiler.codegen import faults
from sojourn.compiler.ir.evaluation import MissingValue
from sojourn.compiler.varying.chain import Chain
from sojourn.compiler.varying.schedule import Piece, Schedule, unrolled
from sojourn.compiler.varying.skeleton import Parts, Regime, Skeleton
from sojourn.grammar.base.diagnostics import SpecError
from sojourn.grammar.base.refusals import NotCovered

_MOST_UNROLLED = 4096
"""Pieces through which the first time of a fault is sought."""


class Builder:
    """The chain of a schedule, with the pieces whose regimes it has.

    Regimes that recur and rates that are active at any time make a small skeleton, but one with more paths
    than the model has. If it meets a fault, the skeleton with a regime for each piece decides: that has just
    the model's paths.
    """

    def __init__(
        self, parts: Parts, schedule: Schedule, cuts: Mapping[int, int] | None, max_states: int
    ) -> None:
        self._parts = parts
        self._schedule = schedule
        self._limits = cuts, max_states
        self._witnesses: list[list[float]] | None = schedule.witnesses()
        self.pieces, self._regimes = schedule.pieces, schedule.regimes
        if schedule.drifting:
            self.pieces, self._regimes = unrolled(schedule.pieces, schedule.repeats)
        try:
            self.chain = self._explored(self._regimes)
        except MissingValue:
            raise
        except SpecError:
            self._witnesses = None
            self._raise_first_fault()
            self.pieces, self._regimes = unrolled(schedule.pieces, schedule.repeats)
            self.chain = self._exact()

    def _explored(self, regimes: Sequence[Regime]) -> Chain:
        return Chain(Skeleton(self._parts, regimes, self._witnesses), *self._limits)

    def _exact(self) -> Chain:
        try:
            return self._explored(self._regimes)
        except SpecError:
            raise NotCovered.at(
                None, "the model has a fault in some period after those that were tried"
            ) from None

    def chain_at(self, times: list[float]) -> Chain:
        """The same, with another time for each regime."""
        try:
            return self._explored(
                [each._replace(time=time) for each, time in zip(self._regimes, times, strict=True)]
            )
        except SpecError:
            raise NotCovered.at(None, "a chance or a draw may be undefined between two switches") from None

    def _raise_first_fault(self) -> None:
        """Follow ever more pieces from time 0, and then bisect for the first that has a fault."""
        schedule = self._schedule
        passes = list(itertools.islice(schedule.passes(), _MOST_UNROLLED))
        sound, count = 0, 1
        while not (error := self._fault_within(passes[:count])):
            if count >= len(passes) or (count >= len(schedule.pieces) > sound and self._is_sound_for_ever()):
                return
            sound, count = count, min(2 * count, len(passes))
        while count - sound > 1:
            middle = (sound + count) // 2
            if earlier := self._fault_within(passes[:middle]):
                error, count = earlier, middle
            else:
                sound = middle
        offset, piece = passes[count - 1]
        raise faults.from_time(error, offset + piece.begin, offset + piece.probe)

    def _is_sound_for_ever(self) -> bool:
        return self._fault(unrolled(self._schedule.pieces, self._schedule.repeats)[1]) is None

    def _fault_within(self, passes: Sequence[tuple[float, Piece]]) -> SpecError | None:
        return self._fault(unrolled([piece for _, piece in passes], repeats=False)[1])

    def _fault(self, regimes: Sequence[Regime]) -> SpecError | None:
        try:
            self._explored(regimes)
        except SpecError as error:
            return error
        return None
