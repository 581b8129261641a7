"""Hidden Markov map matching, after Newson and Krumm (ACM SIGSPATIAL 2009).

A step's candidates are the points where the lanes come locally nearest to its fix, at the cost of
their squared Mahalanobis distance. Going from one to the next costs by how much the way along the
lanes differs from the distance between the fixes. Viterbi's algorithm chooses.

The costs and fractions here and in ``fixes.py`` are not derived: they were chosen by trial, on the
drives of ``benchmarks/drives.py`` and ``routes.py``. ``_geometry/lanes.py`` defines lane and link.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from .._constraints.route import Route
from .._geometry.lanes import Lanes
from .._geometry.ways import CHUNK, Graph, Ways
from .._linalg.arrays import Array, norms, row_dots

# Lanes are sampled at these multiples of a usual deviation. The wide one serves gaps and strays.
_SPACINGS = 2.0, 16.0
_MOST_SAMPLES = 200_000
# For each step and spacing: the samples that are looked at, and the candidates that are kept.
_NEIGHBOURS, _CANDIDATES = 64, 8
# Lanes are sampled if they come within so many deviations of being the nearest to a fix.
_AROUND = 30.0
# Moves from a sample to the foot of the estimate, each to another lane.
_SLIDES = 4
# Parts of the network that are tried, of those that are nearest at some step. All but the first are
# first probed at one step in so many.
_PARTS, _PROBED = 6, 16
# Ways are sought up to so many times the distance between two fixes, plus so many deviations.
_LONGEST, _FURTHEST = 3.0, 100.0
# Where there is no way, the run goes on as if by one of so many times the longest that is sought.
_NO_WAY = 10
# Candidates are found for so many steps at once, which bounds the memory.
_STEPS_AT_ONCE = 1024
# Beyond this many deviations a cost grows linearly, as fixes have heavy tails and cut corners.
_HUBER = 2.0
# Streets wind, so the way between two fixes deviates from their distance by this fraction of it.
_WINDING = 0.1
# What a U-turn costs. So does a change of link, lest noise at either end of a run add a street.
_U_TURN, _NEW_LINK = 20.0, 4.0
# Fixes that are closer together than so many deviations share their errors, and count as one. Even
# those of a vehicle that stands keep the second fraction of their weight.
_SHARED, _LEAST_WEIGHT = 2.0, 0.05
# A covariance of positions is regularized by this fraction of its variance.
_REGULARIZATION = 1e-9


class Positions(NamedTuple):
    """The positions at some steps. Their covariances are (Uᵀ U)⁻¹."""

    p: Array  # (steps, d)
    U: Array  # (steps, d, d)
    sigma: Array  # (steps,): the root of the mean variance

    @classmethod
    def given(cls, p: Array, S: Array, rounding: float) -> Positions:
        """From covariances S, which may be singular."""
        variances = np.einsum("kii->k", S) / p.shape[1]
        variances = np.maximum(variances, _REGULARIZATION * variances.max() + rounding**2)
        S = S + _REGULARIZATION * variances[:, None, None] * np.eye(p.shape[1])
        return cls(p, np.linalg.inv(np.linalg.cholesky(S)), variances**0.5)

    def of(self, steps: slice | Array) -> Positions:
        return Positions(*(part[steps] for part in self))

    def whitened(self, vectors: Array) -> Array:
        """Of shape (steps, k, d)."""
        found: Array = vectors @ self.U.swapaxes(1, 2)
        return found

    def costs(self, points: Array) -> Array:
        away = self.whitened(points - self.p[:, None])
        return row_dots(away, away)


def slide(
    lanes: Lanes, at: Positions, own: Array, s: Array, reach: float, moves: int = _SLIDES
) -> tuple[Array, Array]:
    """From points (steps, k) to nearer ones on their links, by moves of at most ``reach``."""
    links, before = lanes.link[own], own
    away, along = at.whitened(at.p[:, None] - lanes.point(own, s)), at.whitened(lanes.units[own])
    least, goal = (
        row_dots(away, away),
        s + np.clip(row_dots(away, along) / row_dots(along, along), -reach, reach),
    )
    # Besides the lane that the tangent leads to, its own and those on either side.
    near = [np.clip(own + i, lanes.first[links], lanes.last[links]) for i in (0, -1, 1)]
    for other in (*near, lanes.at(links, goal)):
        span, away = (
            at.whitened(lanes.spans[other]),
            at.whitened(at.p[:, None] - lanes.starts[other]),
        )
        t = np.clip(row_dots(away, span) / row_dots(span, span), 0.0, 1.0)
        foot, away = lanes.marks[other] + t * lanes.lengths[other], away - t[..., None] * span
        better = ((costs := row_dots(away, away)) <= least) & (np.abs(foot - s) <= 2 * reach)
        own, s, least = (
            np.where(better, *two) for two in ((other, own), (foot, s), (costs, least))
        )
    if moves > 1 and (again := (own != before).any(axis=1)).any():
        own[again], s[again] = slide(lanes, at.of(again), own[again], s[again], reach, moves - 1)
    return own, s


class _Samples:
    """Points along some links, in order."""

    def __init__(self, lanes: Lanes, links: Array, spacing: float) -> None:
        self.lanes, self.spacing = (
            lanes,
            max(spacing, np.diff(lanes.extents[:, links], axis=0).sum() / _MOST_SAMPLES),
        )
        self.links, self.s = lanes.samples(links, self.spacing)
        self.own = lanes.at(self.links, self.s)
        self.points = lanes.point(self.own, self.s)
        self.tree = KDTree(self.points)

    def candidates(self, at: Positions) -> tuple[Array, Array]:
        """Their lanes and arc lengths. Where there are too few, the best is repeated."""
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
        return slide(self.lanes, at, self.own[chosen], self.s[chosen], self.spacing)


def _huber(deviations: Array) -> Array:
    return np.where(deviations < _HUBER, deviations**2, _HUBER * (2 * deviations - _HUBER))


def _cutoff(at: Positions) -> float:
    return float(
        (_LONGEST * norms(np.diff(at.p, axis=0)) + _FURTHEST * at.sigma[1:]).max(initial=0)
    )


def _transitions(
    ways: Ways, graph: Graph, at: Positions, own: Array, s: Array
) -> tuple[Array, Array]:
    """The cost of each, and its way along the lanes."""
    travelled = norms(np.diff(at.p, axis=0))[:, None, None]
    noise = np.hypot(at.sigma[1:], at.sigma[:-1])[:, None, None] / np.sqrt(2)
    lengths, turns = ways.between(graph, own, s, _cutoff(at))
    lengths = np.minimum(lengths, _NO_WAY * (_LONGEST * travelled + _FURTHEST * noise))
    detours = np.abs(np.abs(lengths) - travelled) / np.hypot(noise, _WINDING * travelled)
    links = ways.lanes.link[own]
    changes = links[:-1, :, None] != links[1:, None]
    return _huber(detours) + _U_TURN * turns + _NEW_LINK * changes, lengths


def _viterbi(
    ways: Ways, at: Positions, weights: Array, own: Array, s: Array
) -> tuple[float, Array]:
    """The least total cost, and each step's candidate on that path.

    A path also pays for being behind the furthest point that it has reached.
    """
    lanes, each = ways.lanes, np.arange(s.shape[1])
    costs = weights[:, None] * _huber(np.sqrt(at.costs(lanes.point(own, s))))
    graph = ways.graph.near(np.array(lanes.nodes)[:, np.unique(lanes.link[own])], _cutoff(at))
    totals, previous, behind = costs[0], np.zeros(own.shape, int), 0 * costs[0]
    stiffness = (weights / at.sigma**2).tolist()
    for start in range(0, len(s) - 1, CHUNK):
        steps = slice(start, start + CHUNK + 1)
        moves = _transitions(ways, graph, at.of(steps), own[steps], s[steps])
        for k, (move, way) in enumerate(zip(*moves, strict=True), start + 1):
            back = np.maximum(behind[:, None] - way, 0.0)
            paths = totals[:, None] + move + stiffness[k] * back * back
            previous[k] = best = paths.argmin(axis=0)
            totals, behind = paths[best, each] + costs[k], back[best, each]
    path = [int(totals.argmin())]
    for choices in previous[:0:-1].tolist():
        path.append(choices[path[-1]])
    return float(totals.min()), np.array(path[::-1])


def _candidates(lanes: Lanes, links: Array, at: Positions) -> tuple[Array, Array]:
    usual = float(np.median(at.sigma))
    grids = [_Samples(lanes, links, spacing * usual) for spacing in _SPACINGS]
    chunks = [at.of(slice(k, k + _STEPS_AT_ONCE)) for k in range(0, len(at.p), _STEPS_AT_ONCE)]
    found = [np.concatenate([grid.candidates(own) for grid in grids], axis=2) for own in chunks]
    own, s = np.concatenate(found, axis=1)
    return own.astype(int), s


def match(route: Route, at: Positions, moves: Array) -> tuple[Array, Array, Array]:
    """Each step's lane and arc length, all on one part, and the least cost on any part.

    ``moves`` has how far the vehicle goes in each step.
    """
    ways, steps = route._ways, np.arange(len(at.p))
    lanes, weights = ways.lanes, np.clip(moves / (_SHARED * at.sigma), _LEAST_WEIGHT, 1.0)
    near = lanes.of_code.reshape(-1, 2)[route._index.along(at.p, _AROUND * at.sigma)]
    links = np.unique(lanes.link[near[near >= 0]])
    own, s = _candidates(lanes, links, at)
    costs = at.costs(lanes.point(own, s))
    nearest = own[steps, costs.argmin(axis=1)]
    if route.one_way is not None:  # the nearest may run the wrong way
        nearest = np.append(nearest, own)
    parts, counts = np.unique(ways.part[lanes.link[nearest]], return_counts=True)
    is_one_part, best = not np.ptp(ways.part[lanes.link[own]]), (np.inf, own, s)
    some = at.of(slice(None, None, _PROBED))
    for part in parts[np.argsort(-counts)[:_PARTS]]:
        own_links = links[ways.part[links] == part]
        if best[0] < np.inf:  # a few steps alone may cost more here than the whole of the best
            least = some.costs(lanes.point(*_candidates(lanes, own_links, some))).min(axis=1)
            if weights[::_PROBED].dot(_huber(np.sqrt(least))) > best[0]:
                continue
        if not is_one_part:
            own, s = _candidates(lanes, own_links, at)
        total, path = _viterbi(ways, at, weights, own, s)
        best = min(best, (total, own[steps, path], s[steps, path]), key=lambda found: found[0])
    _, own, s = best
    return own, s, costs.min(axis=1)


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
    lanes: Lanes, at: Positions, steps: Array, own: Array, s: Array
) -> tuple[Array, Array]:
    """The nearest matches that never go back on a one-way link."""
    links, moves = lanes.link[own], np.diff(s)
    one_way = np.minimum(lanes.opposite[own[1:]], lanes.opposite[own[:-1]]) < 0
    stays = (np.diff(links) == 0) & (np.diff(steps) == 1) & one_way & ~lanes.laps(links, s)
    if not (stays & (moves < 0)).any():
        return own, s
    pooled = s.copy()
    for stay in np.split(np.arange(len(s)), np.flatnonzero(~stays) + 1):
        pooled[stay] = _isotonic(s[stay], at.sigma[stay] ** -2)
    return np.where(pooled == s, own, lanes.at(links, pooled)), pooled
