"""Time-dependent measures under general clocks, by inverting their Laplace transforms.

The Fourier series with Euler summation (Abate and Whitt, 1995). A constant time puts kinks and jumps into a
measure, where the series converges slowly; the error then comes from the conjugate series too, which
diverges at a jump even when the series itself settles on the midpoint.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.linalg import splu

from sojourn.compiler import progress
from sojourn.compiler.markov.graph import Numbers
from sojourn.compiler.markov.process import Process, Reward
from sojourn.runtime.exact.embedding import Effort, Embedded
from sojourn.runtime.exact.lives import Lives
from sojourn.runtime.linear.timed import Ask, Reply
from sojourn.runtime.linear.vector import EPSILON

_DAMPING = 24.0
"""The series adds exp(-_DAMPING) times the value at 3t, and magnifies rounding by exp(_DAMPING / 2)."""
_TERMS = (40, 160)
_AVERAGED = 14
_FAINTEST = 1e-40
_MOST_DENSE = 800
_ALGORITHM = "Markov regenerative process, transform inversion"


def solve(
    process: Process, rewards: list[Reward], asks: list[Ask], tolerance: float, effort: Effort
) -> list[Reply]:
    """If the process has a cut-off, the last ask for each time must be the chance of having passed it."""
    replies: dict[Ask, Reply] = {}
    times = sorted({ask.time for ask in asks})
    with progress.task("Inverting transforms") as update:
        for done, time in enumerate(times):
            group = [ask for ask in asks if ask.time == time]
            replies.update(
                zip(group, _with_rare_paths(process, rewards, group, tolerance, effort), strict=True)
            )
            update(done, len(times))
    return [replies[ask] for ask in asks]


def _with_rare_paths(
    process: Process, rewards: list[Reward], asks: list[Ask], tolerance: float, effort: Effort
) -> list[Reply]:
    """Unlikely runs of moves are left out, unless an answer is small enough to be made of them."""
    time = asks[0].time
    pace = max(float(clock.speed.max()) / (clock.law.mean or math.inf) for clock in process.clocks)
    lives = time * (pace + float(process.graph.exit_rates().max()))
    stakes = [rewards[ask.reward].largest * (time if ask.accumulated else 1) * lives for ask in asks]
    wanted = len(asks) // 2 if process.beyond.any() else len(asks)
    for dropped in (effort.dropped, _FAINTEST):
        replies = _invert(process, rewards, asks, tolerance, replace(effort, dropped=dropped))
        if all(
            dropped * stake <= max(tolerance / 4 * abs(reply.value), reply.error)
            for stake, reply in zip(stakes[:wanted], replies, strict=False)
        ):
            break
    return [
        reply._replace(error=reply.error + dropped * stake)
        for stake, reply in zip(stakes, replies, strict=True)
    ]


def _invert(
    process: Process, rewards: list[Reward], asks: list[Ask], tolerance: float, effort: Effort
) -> list[Reply]:
    time = asks[0].time
    if time == 0:
        return [
            Reply(
                float(process.start @ rewards[ask.reward].rate) * (not ask.accumulated), 0.0, "initial state"
            )
            for ask in asks
        ]
    damping, slow = _DAMPING / (2 * time), 1 / (3 * time)
    sizes = [Reward(np.abs(reward.rate), reward.per_firing) for reward in rewards]
    later = 10 * slow * np.abs(_transforms(process, Lives(process, effort, slow, slow), sizes, asks, slow))
    transforms: list[Numbers] = []
    for count in _TERMS:
        points = damping + 1j * math.pi / time * np.arange(count)
        lives = Lives(process, effort, damping, abs(points[-1]))
        transforms += [
            _transforms(process, lives, rewards, asks, s) for s in points[len(transforms) :].tolist()
        ]
        if count == _TERMS[0]:
            # Over steps this small the transform is straight, so what bends it is rounding.
            near = [_transforms(process, lives, rewards, asks, damping * (1 + 3e-9 * k)) for k in range(1, 6)]
            noise = 6 * np.abs(np.diff([transforms[0], *near], 2, axis=0)).max(axis=0)
        terms = np.array(transforms) * (math.exp(_DAMPING / 2) / time) * (-1.0) ** np.arange(count)[:, None]
        terms[0] /= 2
        averaged = np.cumsum(terms, axis=0)
        for _ in range(_AVERAGED):
            averaged = (averaged[1:] + averaged[:-1]) / 2
        unsettled = 3 * np.abs(
            averaged[len(averaged) * 3 // (4 if count == _TERMS[0] else 6) :] - averaged[-1]
        ).max(axis=0)
        floor = math.exp(-_DAMPING) * later + 4 * EPSILON * np.abs(terms).sum(axis=0)
        floor += noise * math.exp(_DAMPING / 2) / time
        values = averaged[-1].real
        overflowing = process.beyond.any() and values[-1] > max(tolerance, 2 * (unsettled + floor)[-1])
        if (
            overflowing
            or (unsettled <= np.maximum(np.maximum(tolerance / 2 * np.abs(values), floor), 1e-13)).all()
        ):
            break
    return [
        Reply(value, error, _ALGORITHM)
        for value, error in zip(values.tolist(), (unsettled + floor).tolist(), strict=True)
    ]


def _transforms(process: Process, lives: Lives, rewards: list[Reward], asks: list[Ask], s: complex) -> Any:
    steps, diagonal, folds = lives.at(s)
    balance = (sparse.diags_array(diagonal) - steps).T.astype(complex)
    if len(diagonal) < _MOST_DENSE:
        visits = np.linalg.solve(balance.toarray(), process.start)
    else:
        visits = splu(balance.tocsc()).solve(process.start.astype(complex))
    chain = Embedded(process.graph, folds)
    by_reward = [visits @ chain.fold(reward) for reward in rewards]
    return np.array([by_reward[ask.reward] / (s if ask.accumulated else 1) for ask in asks])
