"""The delay equation of a followed process whose constant clocks run one at a time.

Let y(t) be the mass in each node, and a_i(t) the rate at which lives of kind i begin. Such a life has the
length d_i, moves by T_i, and fires by Δ_i. The rate of its firings, by node, is

    f_i(t) = a_i(t - d_i) exp(T_i d_i),        and        y'(t) = y(t) Q + Σ f_i(t) (Δ_i - I).

The subtraction of f_i leaves its rounding in the nodes, and what is left would never fire, and would swamp a
far tail. So time is cut into epochs of length d_i, and the running nodes are held twice: for the lives that
began in this epoch, and for those that began in the last. All of the older ones fire within the epoch, at
whose end their nodes are emptied. Only a move that drops the clock reads y within a life, so the nodes that
cannot lead to one are held as their sum.
"""

import functools
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sparse

from sojourn.compiler.markov.connectivity import can_reach
from sojourn.compiler.markov.following.followed import Followed
from sojourn.compiler.markov.passing import Passing
from sojourn.runtime.exact.durations.regenerative.constant.lives import Life, lives_of
from sojourn.runtime.exact.regenerative import flow
from sojourn.runtime.exact.regenerative.storage import compact
from sojourn.runtime.exact.regenerative.ticks import SAME_TIME, Lattice

_WIDEST_REACH = Fraction(1, 2**10)
"""A time equals a cut only within this share of the longest life, however coarsely it is rounded."""
_KEPT_INSTANTS = 4096
"""Each grid asks for the same times again, and exact fractions are slow."""


class Instant(NamedTuple):
    """A request's time, against the clocks."""

    time: Fraction
    reach: Fraction
    """Cuts this near are the same time. It allows for the rounding of both the time and the lengths."""
    blur: float
    """How far it may lie from the time meant, as decimals are rounded to binary."""


class Delay(NamedTuple):
    """A kind of life, with its places in y. The matrices act on columns."""

    life: Life
    length: Fraction
    young: slice
    """The lives that began in this epoch."""
    old: slice
    """Those that began in the last."""
    holding: Any
    """From the life's nodes to those places."""
    firing: Any
    """From f to the rates of arriving in each followed node."""
    recurs: bool
    """Whether such lives can begin after time 0."""


class System:
    """The matrices of the equation, which act on columns. y begins with the nodes where no clock runs.

    To *arrive* in a followed node is to enter it other than by a move within a life.
    """

    def __init__(self, followed: Followed) -> None:
        self.followed = followed
        every = lives_of(followed.graph, followed.clocks)
        lives = [life for life in every if life.length]
        self.lattice = Lattice([life.length for life in lives] or [_own_time(followed)])
        started = np.any([clock.started for clock in followed.clocks], axis=0)
        self.free = np.flatnonzero(~started[: followed.live])
        """The live nodes where no clock runs."""
        self.passing = _passing(followed.graph.size, [life for life in every if not life.length])
        """From arrivals to those and the further ones that lives of length 0 bring about."""
        self.has_instants = len(lives) < len(every)
        self._assemble(lives)
        self.fastest = float(followed.graph.exit_rates().max())
        self.longest = max((delay.length for delay in self.delays), default=self.lattice.unit)
        self.instant = functools.lru_cache(_KEPT_INSTANTS)(self._instant)
        """Where a time falls."""

    def _instant(self, time: float) -> Instant:
        moment = self.lattice.moment(float(time))
        exact = Fraction(time) if moment.rest else moment.whole * self.lattice.unit
        return Instant(exact, min(2 * SAME_TIME * exact, _WIDEST_REACH * self.longest), moment.blur)

    def _assemble(self, lives: list[Life]) -> None:
        graph = self.followed.graph
        generator = flow.generator(graph)
        identity = sparse.eye_array(graph.size, format="csr")
        within = [sparse.diags_array(generator.diagonal()[self.free])]
        leaving = [(generator - sparse.diags_array(generator.diagonal()))[self.free]]
        entering = [identity[self.free]]
        holdings = []
        for life in lives:
            holding, picking = _held(life)
            rows = picking @ generator[life.inside]
            within += [rows[:, life.inside] @ holding.T] * 2
            leaving += [rows @ sparse.diags_array((~life.inside).astype(float))] * 2
            entering += [life.chance * holding @ identity[life.inside], sparse.csr_array(rows.shape)]
            holdings.append(holding)
        self.within = sparse.block_diag(within, format="csr").T
        """The part of Q that begins no life and arrives nowhere."""
        self.size = self.within.shape[0]
        self.exits = -self.within.diagonal()
        arriving = sparse.vstack(leaving).T
        firings = [life.firing.T for life in lives]
        self.entering = sparse.vstack(entering).tocsr()
        """From arrivals to y."""
        self.returning = self.entering @ self.passing @ arriving
        """The rest of Q."""
        self.moves_begin_lives = bool(self.returning[len(self.free) :].nnz)
        self.moves_keep = bool((self.passing @ arriving.sum(axis=1))[self.followed.kept])
        """Whether an exponential move can end a duration that counts."""
        self.arriving = compact(arriving)
        """From y to the rates of arriving by exponential moves."""
        reached = self.passing @ sum(matrix.sum(axis=1) for matrix in [arriving, *firings]) > 0
        self.delays: list[Delay] = []
        place = len(self.free)
        for life, multiple, holding, firing in zip(
            lives, self.lattice.multiples, holdings, firings, strict=False
        ):
            young = slice(place, place + holding.shape[0])
            old = slice(young.stop, young.stop + holding.shape[0])
            recurs = bool(reached[life.inside].any())
            length = multiple * self.lattice.unit
            self.delays.append(Delay(life, length, young, old, holding, compact(firing), recurs))
            place = old.stop


def _held(life: Life) -> tuple[Any, Any]:
    """The matrix from a life's nodes to their places in y, and its part for those that are held singly."""
    is_single = can_reach(life.moves, np.arange(life.size + 1) == life.size)[:-1]
    places = np.where(is_single, np.cumsum(is_single) - 1, is_single.sum())
    holding = sparse.csr_array((np.ones(life.size), (places, np.arange(life.size))))
    return holding, holding @ sparse.diags_array(is_single.astype(float))


def _passing(size: int, instants: list[Life]) -> Any:
    identity = sparse.eye_array(size, format="csr")
    if not instants:
        return identity
    steps = sum(life.chance * identity[:, life.inside] @ life.firing for life in instants)
    return Passing(sparse.csr_array(steps), identity).exits.T.tocsr()


def _own_time(followed: Followed) -> float:
    """A step for a process in which no life takes any time."""
    return 1 / (float(followed.graph.exit_rates().max()) or 1.0)
