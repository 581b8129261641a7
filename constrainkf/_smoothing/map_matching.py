"""Hidden Markov map matching, after Newson and Krumm (ACM SIGSPATIAL 2009).

A step's candidates are the points where the route comes locally nearest to its estimate, at the
cost of their squared Mahalanobis distance. Going from one to the next costs by how much the way
along the route differs from the distance between the estimates. Viterbi's algorithm chooses.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from .._geometry.network import Network
from .._linalg.arrays import Array, norms

# The route is sampled at these multiples of a usual deviation. The wide one serves gaps and strays.
_SPACINGS = 1.0, 8.0
_MOST_SAMPLES = 200_000
# For each step and spacing: the samples that are looked at, and the candidates that are kept.
_NEIGHBOURS, _CANDIDATES = 32, 4
# Moves from a sample to the foot of the estimate, each to another edge.
_SLIDES = 4
# Parts of the network that are tried, of those that are nearest at some step.
_PARTS = 6
# Steps that are handled at once, which bounds the memory.
_CHUNK = 256
# A detour of more than this many deviations is as improbable as any longer one.
_FURTHEST = 100.0
# Beyond this many deviations the cost of a detour grows linearly, as estimates do cut corners.
_HUBER = 2.0


class Positions(NamedTuple):
    """The estimates of some steps. Their covariances are (Uᵀ U)⁻¹."""

    p: Array  # (steps, d)
    U: Array  # (steps, d, d)
    sigma: Array  # (steps,): the root of the mean variance

    def of(self, steps: slice | Array) -> Positions:
        return Positions(*(part[steps] for part in self))

    def whitened(self, vectors: Array) -> Array:
        """Of shape (steps, k, d)."""
        found: Array = vectors @ self.U.swapaxes(1, 2)
        return found

    def costs(self, points: Array) -> Array:
        found: Array = np.square(self.whitened(points - self.p[:, None])).sum(axis=2)
        return found


def slide(
    network: Network, at: Positions, edges: Array, s: Array, reach: float
) -> tuple[Array, Array]:
    """From points (steps, k) to nearer ones on their links, by moves of at most ``reach``."""
    links, least = network.link[edges], at.costs(network.point(edges, s))
    for _ in range(_SLIDES):
        along = at.whitened(network.spans[edges] / network.lengths[edges, None])
        ahead = (at.whitened(at.p[:, None] - network.point(edges, s)) * along).sum(axis=2)
        goal = s + np.clip(ahead / (along * along).sum(axis=2), -reach, reach)
        # Besides the edge that the tangent leads to, its own and those on either side.
        near = [np.clip(edges + i, network.first[links], network.last[links]) for i in (0, -1, 1)]
        for other in (*near, network.edge_at(links, goal)):
            span = at.whitened(network.spans[other])
            t = (at.whitened(at.p[:, None] - network.starts[other]) * span).sum(axis=2)
            t = np.clip(t / (span * span).sum(axis=2), 0.0, 1.0)
            foot = network.marks[other] + t * network.lengths[other]
            costs = at.costs(network.point(other, foot))
            better = (costs <= least) & (np.abs(foot - s) <= 2 * reach)
            edges, s, least = (
                np.where(better, *pair) for pair in ((other, edges), (foot, s), (costs, least))
            )
    return edges, s


class _Samples:
    """Points along some links, in order."""

    def __init__(self, network: Network, links: Array, spacing: float) -> None:
        self.network, self.spacing = network, max(spacing, network.marks[-1] / _MOST_SAMPLES)
        self.links, self.s = network.samples(links, self.spacing)
        self.edges = network.edge_at(self.links, self.s)
        self.points = network.point(self.edges, self.s)
        self.tree = KDTree(self.points)

    def candidates(self, at: Positions) -> tuple[Array, Array]:
        """Their edges and arc lengths. Where there are too few, the best is repeated."""
        k = min(_NEIGHBOURS, len(self.s))
        near = self.tree.query(at.p, k)[1].reshape(-1, k)
        costs, lowest = at.costs(self.points[near]), np.ones(near.shape, bool)
        for side in (-1, 1):
            beside = np.clip(near + side, 0, len(self.s) - 1)
            lowest &= (self.links[beside] != self.links[near]) | (
                costs <= at.costs(self.points[beside])
            )
        order = np.lexsort((costs, ~lowest))[:, :_CANDIDATES]
        order = np.where(np.take_along_axis(lowest, order, 1), order, order[:, :1])
        chosen = np.take_along_axis(near, order, 1)
        return slide(self.network, at, self.edges[chosen], self.s[chosen], self.spacing)


def _transitions(network: Network, at: Positions, edges: Array, s: Array) -> tuple[Array, Array]:
    """The cost of each, and its way along the network."""
    travelled = norms(np.diff(at.p, axis=0))[:, None, None]
    sigma = np.hypot(at.sigma[1:], at.sigma[:-1])[:, None, None] / np.sqrt(2)
    ways = network.distances(edges, s, float((2 * travelled + _FURTHEST * sigma).max(initial=0.0)))
    detours = np.abs(ways - travelled) / sigma
    return np.where(detours < _HUBER, detours**2, _HUBER * (2 * detours - _HUBER)), ways


def _viterbi(network: Network, at: Positions, edges: Array, s: Array) -> tuple[float, Array]:
    """The least total cost, and each step's candidate on that path.

    On a one-way street a path also pays for being behind the furthest point that it has reached.
    """
    costs, each = at.costs(network.point(edges, s)), np.arange(s.shape[1])
    totals, previous, behind = costs[0], np.zeros(edges.shape, int), 0 * costs[0]
    for start in range(0, len(s) - 1, _CHUNK):
        steps = slice(start, start + _CHUNK + 1)
        moves = _transitions(network, at.of(steps), edges[steps], s[steps])
        for k, (move, way) in enumerate(zip(*moves, strict=True), start + 1):
            back = np.maximum(behind[:, None] - way, 0.0)
            paths = totals[:, None] + move + (back / at.sigma[k]) ** 2
            previous[k] = best = paths.argmin(axis=0)
            totals, behind = paths[best, each] + costs[k], back[best, each]
    path = [int(totals.argmin())]
    for choices in previous[:0:-1].tolist():
        path.append(choices[path[-1]])
    return float(totals.min()), np.array(path[::-1])


def _candidates(network: Network, links: Array, at: Positions) -> tuple[Array, Array]:
    usual = float(np.median(at.sigma))
    grids = [_Samples(network, links, spacing * usual) for spacing in _SPACINGS]
    chunks = [at.of(slice(k, k + _CHUNK)) for k in range(0, len(at.p), _CHUNK)]
    found = [np.concatenate([grid.candidates(own) for grid in grids], axis=2) for own in chunks]
    edges, s = np.concatenate(found, axis=1)
    return edges.astype(int), s


def match(network: Network, at: Positions) -> tuple[Array, Array, Array]:
    """Each step's edge and arc length, all on one part, and the least cost on any part."""
    steps = np.arange(len(at.p))
    edges, s = _candidates(network, np.arange(len(network.part)), at)
    costs = at.costs(network.point(edges, s))
    nearest = edges[steps, costs.argmin(axis=1)]
    if network.one_way.any():  # the nearest may run the wrong way
        nearest = np.append(nearest, edges)
    parts, counts = np.unique(network.part[network.link[nearest]], return_counts=True)
    matches = []
    for part in parts[np.argsort(-counts)[:_PARTS]]:
        if network.part.any():
            edges, s = _candidates(network, np.flatnonzero(network.part == part), at)
        total, path = _viterbi(network, at, edges, s)
        matches.append((total, edges[steps, path], s[steps, path]))
    _, edges, s = min(matches, key=lambda found: found[0])
    return edges, s, costs.min(axis=1)


def _isotonic(values: Array, weights: Array) -> Array:
    """The nearest values that never fall, by pooling adjacent violators."""
    pools: list[tuple[float, float, int]] = []
    for value, weight in zip(values.tolist(), weights.tolist(), strict=True):
        mean, total, size = value, weight, 1
        while pools and pools[-1][0] > mean:
            other, more, longer = pools.pop()
            mean += (other - mean) * more / (total + more)
            total, size = total + more, size + longer
        pools.append((mean, total, size))
    means, _, sizes = zip(*pools, strict=True)
    return np.repeat(means, sizes)


def forwards(
    network: Network, at: Positions, steps: Array, edges: Array, s: Array
) -> tuple[Array, Array]:
    """The nearest matches that never go back on a one-way link."""
    links, moves = network.link[edges], np.diff(s)
    # Most of the way back on a ring is a little way forwards.
    is_ring = network.nodes[links[1:], 0] == network.nodes[links[1:], 1]
    wraps = is_ring & (moves < -0.5 * np.diff(network.extents[links[1:]])[:, 0])
    stays = (np.diff(links) == 0) & (np.diff(steps) == 1) & network.one_way[links[1:]] & ~wraps
    if not (stays & (moves < 0)).any():
        return edges, s
    pooled = s.copy()
    for stay in np.split(np.arange(len(s)), np.flatnonzero(~stays) + 1):
        pooled[stay] = _isotonic(s[stay], at.sigma[stay] ** -2)
    return np.where(pooled == s, edges, network.edge_at(links, pooled)), pooled
