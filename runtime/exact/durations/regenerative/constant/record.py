"""Some rates of arrivals over a span of time, as polynomials on panels and atoms between them.

Everything is read as an integral of these over the times that matter, and never as a difference, so a small
chance keeps its digits at either end of a law. Arrays are by watched rate, then point, then case.
"""

import bisect
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from sojourn.grammar.base.array_types import Floats
from sojourn.runtime.exact.durations.regenerative.constant.grids import Grid, grid_on


class Stretch(NamedTuple):
    """The rates between two cuts."""

    grid: Grid
    rates: Floats


class Place(NamedTuple):
    """Where a time falls in a record."""

    cuts: range
    """Those that it equals, up to rounding."""
    offset: float
    """From the last cut that is not later."""

    @property
    def stretch(self) -> int:
        """The one that begins at that cut."""
        return self.cuts.stop - 1


class Masses(NamedTuple):
    """A quadrature rule for the rates and atoms."""

    times: Floats
    masses: Floats

    def moment(self, about: float, order: int) -> Floats:
        """The integral of (u - about)^order, by watched rate and case."""
        return np.asarray(np.maximum(self.times - about, 0) ** order @ self.masses)


class Record:
    """Cut i begins stretch i. The last cut is as far as the record goes."""

    def __init__(self, begin: Fraction, nothing: Floats) -> None:
        """`nothing` is an array of zeros by watched rate and case."""
        self.cuts = [begin]
        self.atoms = [nothing]
        self.relative = [0.0]
        """By cut: the relative error that rounding has gathered."""
        self.earlier = nothing
        """All that arrived before the first cut."""
        self._nothing = nothing
        self._stretches: list[Stretch] = []
        self._firsts = [0]
        """By cut: the place of its atom in `_rule`."""
        self._rule = Masses(np.empty(0), nothing[:, None][:, :0])

    def add(self, end: Fraction, stretch: Stretch, atoms: Floats, relative: float) -> None:
        """Appends a stretch, the atoms at its end, and the relative error that it adds."""
        self.cuts.append(end)
        self.atoms.append(atoms)
        self.relative.append(self.relative[-1] + relative)
        self._stretches.append(stretch)
        self._firsts.append(self._firsts[-1] + 1 + len(stretch.grid.points))

    @property
    def total(self) -> Floats:
        """All that has arrived."""
        return np.asarray(self.earlier + self._whole().masses.sum(axis=1))

    def place(self, time: Fraction, reach: Fraction) -> Place:
        """The time equals the cuts within its reach. Past the last cut is a stretch with no arrivals."""
        first = bisect.bisect_left(self.cuts, time - reach)
        last = bisect.bisect_right(self.cuts, time + reach)
        return Place(range(first, last), 0.0 if first < last else float(time - self.cuts[last - 1]))

    def before(self, place: Place) -> Floats:
        """All that arrives strictly earlier."""
        if place.cuts:
            whole, part = self._firsts[place.cuts.start], self._nothing
        else:
            whole, part = self._firsts[place.stretch] + 1, self._part(place, later=False).masses.sum(axis=1)
        return np.asarray(self.earlier + self._whole().masses[:, :whole].sum(axis=1) + part)

    def at(self, place: Place) -> Floats:
        """The atom there."""
        return sum((self.atoms[cut] for cut in place.cuts), self._nothing)

    def after(self, place: Place, order: int) -> Floats:
        """The integral of (u - t)^order over all that arrives strictly later than the place's time t."""
        if place.stretch == len(self._stretches):
            return self._nothing
        times, masses = self._whole()
        first = self._firsts[place.stretch + 1]
        time = times[self._firsts[place.stretch]] + place.offset
        rest = Masses(times[first:], masses[:, first:]).moment(time, order)
        return rest + self._part(place, later=True).moment(place.offset, order)

    def moment(self, order: int) -> Floats:
        """The integral over the whole record of this power of the time since its first cut."""
        return self._whole().moment(0.0, order)

    def rate(self, place: Place) -> Floats:
        """The limit from the right."""
        if place.stretch == len(self._stretches):
            return self._nothing
        grid, rates = self._stretches[place.stretch]
        return np.asarray(grid.interpolation(np.array([place.offset]))[0] @ rates)

    def panel(self, place: Place) -> tuple[Floats, float, float]:
        """The rates in the panel of this place, and the panel's lengths before and after it."""
        if place.stretch == len(self._stretches):
            return self._nothing[:, None], 0.0, 0.0
        grid, rates = self._stretches[place.stretch]
        panel = _panel_of(grid, place.offset)
        inside = rates[:, panel * len(grid.rule.points) : (panel + 1) * len(grid.rule.points)]
        return inside, place.offset - grid.edges[panel], grid.edges[panel + 1] - place.offset

    def _part(self, place: Place, later: bool) -> Masses:
        """The stretch on one side of a place, in times from the stretch's beginning."""
        if place.stretch == len(self._stretches):
            return Masses(np.zeros(1), self._nothing[:, None])
        grid, rates = self._stretches[place.stretch]
        panel, order = _panel_of(grid, place.offset), len(grid.rule.points)
        whole = slice((panel + 1) * order, None) if later else slice(panel * order)
        ends = [place.offset, grid.edges[panel + 1]] if later else [grid.edges[panel], place.offset]
        split = grid_on(np.array(ends), grid.rule)
        values = np.concatenate([rates[:, whole], grid.interpolation(split.points) @ rates], axis=1)
        weights = np.append(grid.weights[whole], split.weights)
        return Masses(np.append(grid.points[whole], split.points), values * weights[:, None])

    def _whole(self) -> Masses:
        """The rule for the whole record, in times from its first cut. It is extended as the record grows."""
        times, masses = [self._rule.times], [self._rule.masses]
        for cut in range(bisect.bisect_left(self._firsts, len(self._rule.times)), len(self.cuts)):
            if cut:
                grid, rates = self._stretches[cut - 1]
                times.append(float(self.cuts[cut - 1] - self.cuts[0]) + grid.points)
                masses.append(rates * grid.weights[:, None])
            times.append(np.array([float(self.cuts[cut] - self.cuts[0])]))
            masses.append(self.atoms[cut][:, None])
        if len(times) > 1:
            self._rule = Masses(np.concatenate(times), np.concatenate(masses, axis=1))
        return self._rule


def _panel_of(grid: Grid, offset: float) -> int:
    return min(int(np.searchsorted(grid.edges, offset, side="right")), len(grid.widths)) - 1
