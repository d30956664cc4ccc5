"""Adds up the steps of one course: the masses, what the rewards have earned, and the errors of both."""

import numpy as np

from sojourn.grammar.base.array_types import Floats
from sojourn.runtime.linear.forward.course import Course, Masses, Readings
from sojourn.runtime.linear.forward.ends import Sliver
from sojourn.runtime.linear.forward.pieces import Piece
from sojourn.runtime.linear.forward.step import Step
from sojourn.runtime.linear.forward.system import System
from sojourn.runtime.linear.vector import EPSILON

_READING_ROUNDING = 16 * EPSILON
"""Of the sums over nodes and terms that make a reading, and of a factor's value."""


class Record:
    """The rows are kept scaled so that the largest sum of absolute values is 1."""

    def __init__(self, system: System, start: Masses, times: Floats) -> None:
        self._system = system
        self.times = times
        self.read = 0
        """How many of the times have been read."""
        self._scale = float(np.abs(start.rows).sum(axis=1).max()) or 1.0
        self.rows = start.rows / self._scale
        self.is_signed = bool((start.rows < 0).any())
        self._relative = start.relative
        self._absolute = start.absolute / self._scale
        self._earned = np.zeros((2, len(start.rows), len(system.channels.factor)))
        """The integrals by row and channel, and their errors."""
        self._means = np.zeros((2, len(times), len(start.rows), system.rewards))
        self._integrals = np.zeros_like(self._means)

    def add(self, piece: Piece, step: Step) -> None:
        """Take a step that was read at the next of the times, as many as lie inside it, and at its end."""
        system, channels = self._system, self._system.channels
        self.rows = step.rows if self.is_signed else np.maximum(step.rows, 0)
        self._relative += step.error.relative
        self._absolute += step.error.absolute
        if piece.blurs[: system.moving].any():
            # A jump that is made or missed moves its mass from one node to another.
            self._absolute += 2 * piece.width * float(system.exits(piece.blurs).max())
        errors = piece.peaks[channels.factor] * self._error(step.plain, piece.width)
        errors += piece.blurs[channels.factor] * np.abs(step.plain)
        earned = self._earned[:, None] + np.array([step.integrals, errors])
        self._note(step.means[:-1], earned[:, :-1])
        self._earned = earned[:, -1]

    def add_doubts(self, sliver: Sliver) -> None:
        """Count the errors of a sliver that has been crossed."""
        system, channels = self._system, self._system.channels
        # What an endless factor has not moved on by now would have gone, though it is not known where.
        is_emptied = system.exits(sliver.is_endless.astype(float)) > 0
        left = float(np.abs(self.rows[:, is_emptied]).sum(axis=1).max())
        self._absolute += sliver.error + left
        self.rows = np.where(is_emptied, 0.0, self.rows)
        misplaced = sliver.doubts + left * np.abs(sliver.integrals)
        self._earned[1] += misplaced[channels.factor] * channels.peak
        # Any other mass that an endless factor rewards would earn without end.
        is_left = system.by_channel(self.rows) != 0
        self._earned[1, is_left & sliver.is_endless[channels.factor]] = np.inf

    def reach(self, now: float) -> None:
        """Read the times up to the present one."""
        count = int(self.times.searchsorted(now, side="right")) - self.read
        if count > 0:
            means = np.repeat(self._system.by_channel(self.rows)[None], count, axis=0)
            self._note(means, np.repeat(self._earned[:, None], count, axis=1))

    def course(self) -> Course:
        """The result, once all the times have been read."""
        scale = self._scale
        end = Masses(self.rows * scale, self._relative, self._absolute * scale)
        return Course(end, Readings(*self._means * scale), Readings(*self._integrals * scale))

    def _error(self, channels: Floats, duration: float) -> Floats:
        """Of channels that are read at the present, for a duration of 1, or integrated over the last step."""
        ceilings = np.broadcast_to(duration * self._system.channels.peak, channels.shape)
        sizes = ceilings if self.is_signed else np.abs(channels)
        return (self._relative + _READING_ROUNDING) * sizes + self._absolute * ceilings

    def _note(self, means: Floats, earned: Floats) -> None:
        system, channels = self._system, self._system.channels
        places = slice(self.read, self.read + len(means))
        self.read += len(means)
        if not means.size:
            return
        factors = system.at(self.times[places])[channels.factor].T[:, None]
        with np.errstate(invalid="ignore"):
            values = np.where(means == 0, 0.0, means * factors)
            self._means[0, places] = system.by_reward(values * channels.sign)
            self._means[1, places] = system.by_reward(self._error(means, 1.0) * np.abs(factors))
        self._integrals[0, places] = system.by_reward(earned[0] * channels.sign)
        self._integrals[1, places] = system.by_reward(earned[1])
