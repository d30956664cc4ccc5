"""Time-dependent and first-passage measures of a diffusion, on finer and finer grids.

The finite-volume scheme is a birth-death chain whose rates come from the exact scale and speed measures. So
it conserves mass, stays positive, and has the right stationary masses and hitting chances on any grid. It
discretises the Fokker-Planck and backward equations at once. Its h^2 error is extrapolated away.
"""

import math

import numpy as np

from sojourn.compiler.markov.graph import Graph
from sojourn.compiler.native.types import Flags, Floats, Longs
from sojourn.grammar.diagnostics import SolveError
from sojourn.runtime.diffusion.domain import Domain, FarEnd
from sojourn.runtime.diffusion.panels import resolve, subdivided
from sojourn.runtime.linear import krylov, transient
from sojourn.runtime.linear.stationary import time_spent
from sojourn.runtime.linear.timed import Ask, Reply, Timed
from sojourn.runtime.linear.vector import Goal
from sojourn.runtime.requests import Bound, Estimate, Request

_FIRST_CELLS = 24
_MOST_CELLS, _MOST_TIMED_CELLS = 400_000, 30_000
_LEVELS = 9
_LOOSEST = 1e-3


def solve(domain: Domain, requests: list[Request], tolerance: float) -> list[Estimate | SolveError]:
    """The requests share a target, an `avoid` and a `from`; all have a time, or none has."""
    first, start = requests[0], domain.model.instance.initial[0]
    marks = np.union1d(domain.marks(), [start])
    targets, barred = (_closure(domain, bound, marks) for bound in (first.target, first.avoid))
    regions = marks[targets], marks[barred]
    if not first.start and (stops := np.concatenate(regions)).size:
        marks = marks[
            (marks >= stops[stops <= start].max(initial=-math.inf))
            & (marks <= stops[stops >= start].min(initial=math.inf))
        ]
    if len(marks) == 1 or first.time == 0:
        return [_at_start(domain, request, len(marks) == 1) for request in requests]
    pieces = np.ceil(np.diff(marks) / np.ptp(marks) * _FIRST_CELLS).astype(int)
    row: list[Floats] = []
    best = np.array([np.zeros(len(requests)), np.full(len(requests), np.inf)])
    for level in range(_LEVELS):
        if level > 2 and pieces.sum() * 2**level > (_MOST_CELLS if first.time is None else _MOST_TIMED_CELLS):
            break
        values, noise = _Grid(domain, subdivided(marks, pieces * 2**level), first, regions).solve(
            requests, tolerance / 100
        )
        if np.isinf(values).all():
            return [Estimate(math.inf, 0.0, "backward equation")] * len(requests)
        new = [np.where(np.isinf(values), 0, values)]
        for order, earlier in enumerate(row[:3], 1):
            new.append(new[-1] + (new[-1] - earlier) / (4**order - 1))
        if level >= 2:
            errors = 2 * np.abs(new[-1] - row[-1]) + 2 * noise
            best = np.where(errors < best[1], [np.where(np.isinf(values), values, new[-1]), errors], best)
            if (best[1] <= np.maximum(tolerance * np.abs(best[0]), 8 * noise)).all():
                break
        row = new
    equation = "backward equation" if first.time is None else "Fokker-Planck equation"
    return [
        Estimate(value, error, f"{equation} by finite volumes")
        if error <= max(_LOOSEST, tolerance) * abs(value) + 1e-12
        else SolveError.at(
            None,
            "the diffusion's grid cannot be made fine enough for this measure",
            "use --method exact or --method simulate",
        )
        for value, error in best.T.tolist()
    ]


def _closure(domain: Domain, bound: Bound | None, nodes: Floats) -> Flags:
    """Where a condition holds or begins to: a diffusion that touches a region enters it."""
    between = domain.holds(bound, (nodes[1:] + nodes[:-1]) / 2)
    return np.asarray(np.append(between, False) | np.append(False, between) | domain.holds(bound, nodes))


def _at_start(domain: Domain, request: Request, stopped: bool) -> Estimate:
    start = np.array([[domain.model.instance.initial[0]]])
    if request.kind in ("at", "total"):
        return Estimate(
            float(domain.reward(request, start)[0, 0]) * (request.kind == "at"), 0.0, "initial state"
        )
    reached = bool(domain.holds(request.target, start)[0, 0]) or (
        stopped and not domain.holds(request.avoid, start)[0, 0]
    )
    return Estimate(float(reached == (request.kind == "reach")), 0.0, "initial state")


class _Grid:
    def __init__(
        self, domain: Domain, nodes: Floats, request: Request, regions: tuple[Floats, Floats]
    ) -> None:
        """`regions` are the marks in the target and in `avoid`, which may lie just outside the grid."""
        self._domain, model = domain, domain.model
        halves = subdivided(nodes, np.full(len(nodes) - 1, 2))
        self._panels = panels = resolve(model, halves, domain.jumps, everywhere=True)
        half_of = np.searchsorted(halves, panels.edges[:-1], "right") - 1
        self._cell, speed = (half_of + 1) // 2, panels.log_speed()
        mass = _log_sums(speed, self._cell)
        self._shares = np.exp(speed - mass[self._cell, None])
        conductance = math.log(0.5) - _log_sums(panels.log_weights() - panels.potential, half_of // 2)
        for end, inner in ((0, 1), (-1, -2)):
            if panels.unresolved[end]:
                # The variance vanishes here, so it is the drift that carries mass inwards.
                push = model.at(model.drift, panels.x[end, :1])[0] / (nodes[inner] - nodes[end])
                conductance[end] = mass[end] + math.log(push) if push > 0 else conductance[end]
        links = np.arange(len(nodes) - 1)
        rates = np.exp(np.append(conductance - mass[:-1], conductance - mass[1:]).clip(-690, 690))
        self._graph = Graph.from_edges(
            len(nodes), np.append(links, links + 1), np.append(links + 1, links), rates
        )
        self._start = (nodes == model.instance.initial[0]).astype(float)
        self._target, self._avoid = (
            _closure(domain, bound, nodes) | np.isin(nodes, marks)
            for bound, marks in zip((request.target, request.avoid), regions, strict=True)
        )

    def solve(self, requests: list[Request], tolerance: float) -> tuple[Floats, Floats]:
        start, failed, noise = self._start, 0.0, 0.0
        if begins := requests[0].start:
            start, noise = transient.distribution(self._graph.without_rows(self._avoid), start, begins)
            start, failed = np.where(self._avoid, 0, start), start[self._avoid].sum()
        solve = self._until_stopped if requests[0].time is None else self._timed
        values, errors = np.array(solve(requests, start, tolerance)).T
        return values + failed * np.array(
            [request.kind == "survive" for request in requests]
        ), errors + noise * np.abs(np.nan_to_num(values, posinf=0))

    def _reward(self, request: Request) -> Floats:
        if request.kind in ("reach", "survive"):
            return np.asarray(self._target == (request.kind == "reach"), float)
        averages = np.bincount(
            self._cell, (self._shares * self._domain.reward(request, self._panels.x)).sum(axis=1)
        )
        return np.where(self._target, 0, averages)

    def _timed(self, requests: list[Request], start: Floats, tolerance: float) -> list[tuple[float, float]]:
        rows = {
            key: row
            for row, key in enumerate(dict.fromkeys(request._replace(time=None) for request in requests))
        }
        asks = [Ask(rows[r._replace(time=None)], r.time - r.start, r.kind == "total") for r in requests]
        problem = Timed(
            self._graph.without_rows(self._target | self._avoid),
            start,
            np.array([self._reward(key) for key in rows]),
            tolerance,
        )
        replies: dict[Ask, Reply] = {}
        if len(start) > 200:
            krylov.solve(problem, [ask for ask in asks if ask.time], replies)
        rest = [ask for ask in asks if ask not in replies]
        replies.update(zip(rest, transient.solve(problem, rest), strict=True))
        return [(replies[ask].value.real, replies[ask].error) for ask in asks]

    def _until_stopped(
        self, requests: list[Request], start: Floats, tolerance: float
    ) -> list[tuple[float, float]]:
        model, stops = self._domain.model, self._target | self._avoid
        gone, slow = np.zeros(len(start), bool), False
        for end, side, limit in ((0, -1, model.instance.low[0]), (-1, 1, model.instance.high[0])):
            if math.isinf(limit) and not stops[end]:
                far = FarEnd.of(model, side)
                gone[end], slow = far.escapes, slow or not far.settles
        if not stops.any():
            return [({"reach": 0.0, "survive": 1.0}.get(request.kind, math.inf), 0.0) for request in requests]
        spent = time_spent(self._graph, start, ~(stops | gone), Goal([], tolerance))
        replies = []
        for request in requests:
            ends = self._target if request.kind == "reach" else (self._avoid & ~self._target) | gone
            value, error = spent.dot(
                self._reward(request) if request.kind == "total" else self._graph.flow_into(ends)
            )
            replies.append(
                (
                    (math.inf if slow else value.real)
                    if request.kind == "total"
                    else value.real + start[ends].sum(),
                    error,
                )
            )
        return replies


def _log_sums(logs: Floats, group: Longs) -> Floats:
    """The logarithm of the sum of exponentials, over each run of rows with one group number."""
    starts = np.flatnonzero(np.diff(group, prepend=-1))
    top = np.maximum.reduceat(logs.max(axis=1), starts)
    result: Floats = top + np.log(np.add.reduceat(np.exp(logs - top[group, None]).sum(axis=1), starts))
    return result
