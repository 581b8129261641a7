"""The mean and covariance of a Gaussian cut to a polyhedron, by expectation propagation.

See Cunningham, Hennig and Lacoste-Julien, arXiv:1111.6832. Each row has a Gaussian *site*, which is
fitted to the moments of the truncated *cavity*: the product of the prior and all the other sites.
"""

from __future__ import annotations

import math
from functools import cache

import numpy as np
from scipy.special import ndtr

from .._linalg.arrays import EPS, TINY_ROOT, Array, Estimate, arbitrary, count, row_dots
from .._linalg.dense import cholesky, inverse, qr_triangle
from .._linalg.polyhedron import Polyhedron
from .._linalg.roots import square
from .._solvers.qp import whiten
from .._solvers.status import SOLVED, Budget, Status

# What one sweep over the rows takes from the budget.
SWEEP = 0.25
# The change of a site's marginal, in deviations, at which the sweeps have converged.
_CONVERGED = 1e-10
# If two sweeps leave this fraction of the change, sites are updated in more blocks, up to a limit.
_SLOW, _MOST_BLOCKS = 0.5, 64
# If they leave this much even so, they are cycling, and steps are damped, down to this length.
_CYCLING, _MOST_DAMPED = 0.9, 0.2
# A cavity with less than this fraction of the precision cannot be found by taking its site out.
_LEAST_CAVITY = 1e-4
# Nor can the root be updated for a precision that changes by more than this factor.
_LARGEST_UPDATE = 1e3
# The least variance of a truncated marginal, which keeps its site finite.
_LEAST_VARIANCE = 1e-24
# Rows are parallel if their cosine is this near to one. Their sorting keys are then this close.
_PARALLEL, _SAME_KEY = 1e-13, 1e-6
# Past this many deviations an inequality changes nothing in double precision.
_FAR = 9.0
_CHUNK = 256  # rows whose quadrature stays in the processor's cache


@cache
def _quadrature() -> tuple[Array, Array]:
    """Its nodes, as fractions of an interval's two ends, and its weights. They slow an import."""
    roots, weights = np.polynomial.legendre.leggauss(64)
    return 0.5 * np.array([1 - roots, 1 + roots]), weights


def moments(lower: Array, upper: Array) -> tuple[Array, Array]:
    """The means and variances of standard normals cut to [lower, upper].

    By quadrature about the peak, since the closed forms cancel in far tails and narrow cuts.
    """
    if len(lower) > _CHUNK:
        chunks = [slice(i, i + _CHUNK) for i in range(0, len(lower), _CHUNK)]
        means, variances = np.concatenate([moments(lower[b], upper[b]) for b in chunks], axis=1)
        return means, variances
    nodes, weights = _quadrature()
    peak = np.minimum(np.maximum(lower, 0.0), upper)
    reach = _FAR**2 / (np.hypot(peak, _FAR) + np.abs(peak))
    ends = np.array((np.maximum(lower - peak, -reach), np.minimum(upper - peak, reach)))
    t = ends.T.dot(nodes)
    mass = weights * np.exp(t * (-0.5 * t - peak[:, None]))
    total = np.add.reduce(mass, 1)
    mean = row_dots(mass, t) / total
    t -= mean[:, None]
    return peak + mean, row_dots(mass * t, t) / total


def _merge_parallel(B: Array, lower: Array, upper: Array) -> tuple[Array, Array, Array]:
    """Make one row of rows that point the same way, which would otherwise count twice."""
    if len(B) == 1:
        return B, lower, upper
    keys = np.abs(B.dot(arbitrary(B.shape[1])))
    keep, lower, upper = np.ones(len(B), bool), lower.copy(), upper.copy()
    alike: list[int] = []  # the kept rows whose keys are close enough to this one's
    for i in keys.argsort().tolist():
        alike = [j for j in alike if keys[i] - keys[j] < _SAME_KEY * B.shape[1]]
        for j in alike:
            cosine = B[i].dot(B[j])
            if abs(cosine) > 1 - _PARALLEL:
                low, high = (lower[i], upper[i]) if cosine > 0 else (-upper[i], -lower[i])
                lower[j], upper[j], keep[i] = max(lower[j], low), min(upper[j], high), False
                break
        else:
            alike.append(i)
    return B[keep], lower[keep], np.maximum(lower, upper)[keep]


class _Sites:
    """N(0, I) times a site exp(shift t − precision t² / 2) for each row t = B u.

    The product is kept as a mean and a root L in the space of the states.
    """

    def __init__(self, B: Array, lower: Array, upper: Array) -> None:
        self.B, self.lower, self.upper = B, lower, upper
        self.precision, self.shift = np.zeros(len(B)), np.zeros(len(B))
        self.mean, self.L = np.zeros(B.shape[1]), np.eye(B.shape[1])

    def product(self, without: int | None = None) -> tuple[Array, Array]:
        """The mean and root, computed afresh."""
        k = self.B.shape[1]
        order = (-self.precision).argsort()[: count(self.precision)]  # QR wants heavy rows first
        order = order if without is None else order[order != without]
        weight, stacked = np.sqrt(self.precision[order]), np.eye(len(order) + k, k + 1, -len(order))
        stacked[: len(order), :k] = self.B[order] * weight[:, None]
        stacked[: len(order), k] = self.shift[order] / weight
        R = qr_triangle(stacked)
        L = inverse(R[:k, :k])
        return L.dot(R[:k, k]), L

    def refit(self, rows: slice, damping: float, afresh: bool) -> float:
        """Fit these rows' sites, each to what the others leave. Returns the largest change."""
        B, precision, shift = self.B[rows], self.precision[rows], self.shift[rows]
        BL, now = B.dot(self.L), B.dot(self.mean)
        variance = row_dots(BL, BL)
        cavity_fraction = 1 - precision * variance
        divisor = np.maximum(cavity_fraction, _LEAST_CAVITY)
        m, v = (now - variance * shift) / divisor, variance / divisor  # of each cavity
        for i in (cavity_fraction < _LEAST_CAVITY).nonzero()[0].tolist():
            mean, L = self.product(without=range(len(self.B))[rows][i])
            m[i], v[i], afresh = B[i].dot(mean), np.sum(B[i].dot(L) ** 2), True
            variance[i] = 1 / (1 / v[i] + precision[i])
            now[i] = (m[i] / v[i] + shift[i]) * variance[i]
        s = np.sqrt(v)
        offset, shrinkage = moments((self.lower[rows] - m) / s, (self.upper[rows] - m) / s)
        shrinkage = np.minimum(np.maximum(shrinkage, _LEAST_VARIANCE / v), 1 - EPS / 2)
        wanted = (1 - shrinkage) / (v * shrinkage)
        d_precision, d_shift = (
            damping * (wanted - precision),
            damping * (wanted * m + offset / (s * shrinkage) - shift),
        )
        precision += d_precision
        shift += d_shift
        afresh = afresh or np.abs(d_precision * variance).max() > _LARGEST_UPDATE
        root = None if afresh else cholesky(np.eye(len(self.mean)) + (BL.T * d_precision).dot(BL))
        if root is None:
            self.mean, self.L = self.product()
        else:
            self.L = self.L.dot(inverse(root).T)
            self.mean = self.mean + self.L.dot((d_shift - d_precision * now).dot(B).dot(self.L))
        goal_variance = 1 / (1 / v + precision)
        goal = (m / v + shift) * goal_variance
        change = np.abs(goal - now) + np.abs(np.sqrt(goal_variance) - np.sqrt(variance))
        return float((change / (1 + np.abs(goal))).max())


def _propagate(sites: _Sites, budget: Budget) -> Status:
    """Refit all the sites at once. While that does not settle, take them in ever more blocks."""
    rows = len(sites.B)
    blocks, damping, changes = 1, 1.0, [np.inf] * 2
    while budget.left > 0:
        budget.left -= SWEEP
        change = max(
            sites.refit(slice(i, None, blocks), damping, i == blocks - 1) for i in range(blocks)
        )
        if not math.isfinite(change + sites.mean[0]):
            return Status.STALLED
        if change < _CONVERGED or rows == 1:
            return SOLVED
        changes.append(change)
        if change > _SLOW * changes[-3] and blocks < min(rows, _MOST_BLOCKS):
            blocks, changes = min(4 * blocks, rows, _MOST_BLOCKS), [np.inf] * 2
        elif change > _CYCLING * changes[-3]:
            damping, changes = max(0.5 * damping, _MOST_DAMPED), [np.inf] * 4
    return Status.EXHAUSTED


def cut(
    x: Array, P: Array, L: Array, polyhedron: Polyhedron, budget: Budget
) -> tuple[Status, Array, Array]:
    """Truncate N(x, P), where L is a thin root of P. Some x + L u must be in the polyhedron."""
    B, lower, upper, _ = whiten(x, L, polyhedron)
    if not count((lower >= -_FAR) | (upper <= _FAR)):
        return SOLVED, x, P
    sites = _Sites(*_merge_parallel(B, lower, upper))
    with np.errstate(all="ignore"):  # sweeps that diverge end in a status
        status = _propagate(sites, budget)
        return status, x + L.dot(sites.mean), square(L.dot(sites.L))


def _tails(polyhedron: Polyhedron, x: Array, P: Array) -> Array:
    """The probability that N(x, P) has beyond each end of each row."""
    G = polyhedron.matrix()
    sigma = np.sqrt(np.maximum(row_dots(G.dot(P), G), 0.0)) + TINY_ROOT
    beyond = np.array((polyhedron.lower - G.dot(x), G.dot(x) - polyhedron.upper))
    tails: Array = ndtr(beyond / sigma)
    return tails


def new_share(polyhedron: Polyhedron, x: Array, P: Array, earlier: Estimate) -> float:
    """The share of the probability outside the polyhedron that an earlier estimate lacked."""
    now, then = _tails(polyhedron, x, P), _tails(polyhedron, *earlier)
    return float(np.maximum(now - then, 0.0).sum() / (now.sum() + TINY_ROOT))
