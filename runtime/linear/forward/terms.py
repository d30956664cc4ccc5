"""The kernel that sums the series of `series.py`, and the arrays that it works on."""

from typing import NamedTuple

from sojourn.grammar.base.array_types import Floats, Ints, Longs
from sojourn.runtime.linear.sums import BLOCK, plain_dot, sparse_dot

_SHORT_RUN = 8
"""Below this length, setting up a vector loop takes longer than the loop."""
_HOPELESS = 1e30
"""Terms that have grown to this norm have left no digit."""


class Rows(NamedTuple):
    """A matrix in compressed rows."""

    size: int
    offsets: Longs
    columns: Ints
    entries: Floats


class Runs(NamedTuple):
    """Run r is the outlets `offsets[r]:offsets[r + 1]`, which have one factor and consecutive nodes."""

    size: int
    offsets: Longs
    factor: Longs
    first_node: Longs
    weights: Floats
    """By outlet."""


class Layout(NamedTuple):
    """A chain as the kernel reads it."""

    runs: Runs
    inflows: Rows
    """By node, the weights of the edges from each outlet."""
    channels: Rows


class Recipe(NamedTuple):
    """The numbers of one step. Its tables have a row for each term k or factor f, of `width` powers j."""

    width: int
    degrees: Longs
    powers: Floats
    """c[f, j], times the length of the step."""
    scales: Floats
    """k (k - 1) ... (k - j + 1) / a^(j + 1)."""
    weights: Floats
    """The Poisson chances."""
    defects: Floats
    """By last term: the error for each unit of the largest norm among the last `width` terms."""
    fewest: int
    most: int
    allowed: float
    least: float
    """Smaller masses and weights count as 0."""


class Work(NamedTuple):
    """Room for one row."""

    stride: int
    ring: Floats
    """The last terms, `stride` apart."""
    places: Longs
    """By power j, where the term k - j starts in the ring."""
    mixture: Floats
    flows: Floats
    """By outlet, the mixture of terms that its weights multiply."""
    term: Floats
    change: Floats
    norms: Floats


class Sums(NamedTuple):
    """The results, by row."""

    masses: Floats
    bulks: Floats
    """The same sums of the terms' absolute values."""
    channels: Floats
    """By row, term and channel."""
    defects: Floats


def sum_series(layout: Layout, recipe: Recipe, count: int, starts: Floats, work: Work, sums: Sums) -> None:
    """A kernel: for each of so many rows, add terms until the defect is small, or they run out."""
    size = layout.inflows.size
    channels = layout.channels.size
    for row in range(count):
        for node in range(size):
            work.term[node] = starts[row * size + node]
            work.change[node] = 0.0
        for k in range(recipe.most):
            slot = k % recipe.width
            _take_term(size, recipe.least, work.change, work.term, work.ring[slot * work.stride :])
            if recipe.weights[k] > recipe.least:
                _add(size, recipe.weights[k], work.term, sums.masses[row * size :], sums.bulks[row * size :])
            _read(layout.channels, work.term, sums.channels[(row * recipe.most + k) * channels :])
            if k + recipe.width > recipe.fewest:
                work.norms[slot] = _norm(size, work.term)
            if k >= recipe.fewest:
                largest = 0.0
                for j in range(recipe.width):
                    largest = max(work.norms[j], largest)
                sums.defects[row] = largest * recipe.defects[k]
                if sums.defects[row] <= recipe.allowed or not largest < _HOPELESS:
                    break
            _flow_out(layout.runs, recipe, k, work)
            _flow_in(layout.inflows, work.flows, work.change)


def _take_term(size: int, least: float, change: Floats, term: Floats, kept: Floats) -> None:
    for node in range(size):
        mass = term[node] + change[node]
        mass = 0.0 if abs(mass) < least else mass
        term[node] = mass
        kept[node] = mass
        change[node] = 0.0


def _add(size: int, weight: float, term: Floats, masses: Floats, bulks: Floats) -> None:
    for node in range(size):
        part = weight * term[node]
        masses[node] += part
        bulks[node] += abs(part)


def _read(channels: Rows, term: Floats, means: Floats) -> None:
    for channel in range(channels.size):
        first = channels.offsets[channel]
        end = channels.offsets[channel + 1]
        means[channel] = sparse_dot(channels.entries, channels.columns, term, first, end)


def _norm(size: int, term: Floats) -> float:
    total = 0.0
    for node in range(size):
        total += abs(term[node])
    return total


def _flow_out(runs: Runs, recipe: Recipe, k: int, work: Work) -> None:
    """Mix the last terms for each outlet, and take what leaves by it from its node."""
    for j in range(min(recipe.width, k + 1)):
        work.places[j] = (k - j) % recipe.width * work.stride
    for run in range(runs.size):
        factor = runs.factor[run]
        count = min(recipe.degrees[factor], k) + 1
        for j in range(count):
            work.mixture[j] = recipe.powers[factor * recipe.width + j] * recipe.scales[k * recipe.width + j]
        first = runs.offsets[run]
        length = runs.offsets[run + 1] - first
        node = runs.first_node[run]
        if length < _SHORT_RUN:
            _mix_few(length, count, work.mixture, work.places, work.ring[node:], work.flows[first:])
        else:
            _mix_many(length, count, work.mixture, work.places, work.ring[node:], work.flows[first:])
        _subtract(length, runs.weights[first:], work.flows[first:], work.change[node:])


def _mix_few(length: int, count: int, mixture: Floats, places: Longs, ring: Floats, flows: Floats) -> None:
    for i in range(length):
        total = 0.0
        for j in range(count):
            total += mixture[j] * ring[places[j] + i]
        flows[i] = total


def _mix_many(length: int, count: int, mixture: Floats, places: Longs, ring: Floats, flows: Floats) -> None:
    """As `_mix_few`, in loops that become vector instructions. Three terms a pass spare loads and stores."""
    latest = ring[places[0] :]
    share = mixture[0]
    for i in range(length):
        flows[i] = share * latest[i]
    for j in range(1, count - 2, 3):
        u, v, w = ring[places[j] :], ring[places[j + 1] :], ring[places[j + 2] :]
        a, b, c = mixture[j], mixture[j + 1], mixture[j + 2]
        for i in range(length):
            flows[i] += a * u[i] + b * v[i] + c * w[i]
    for j in range(count - (count - 1) % 3, count):
        earlier = ring[places[j] :]
        share = mixture[j]
        for i in range(length):
            flows[i] += share * earlier[i]


def _subtract(length: int, weights: Floats, flows: Floats, change: Floats) -> None:
    for i in range(length):
        change[i] -= weights[i] * flows[i]


def _flow_in(inflows: Rows, flows: Floats, change: Floats) -> None:
    first = 0
    for node in range(inflows.size):
        end = inflows.offsets[node + 1]
        if end - first <= BLOCK:
            change[node] += plain_dot(inflows.entries, inflows.columns, flows, first, end)
        else:
            change[node] += sparse_dot(inflows.entries, inflows.columns, flows, first, end)
        first = end
