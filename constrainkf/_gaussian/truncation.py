"""The mean and covariance of a Gaussian cut to linear limits, by expectation propagation."""

from __future__ import annotations

import math
from functools import cache
from typing import Any

import numpy as np

from .._linalg.arrays import Array, arbitrary, count, row_dots
from .._linalg.dense import cholesky, inverse
from .._linalg.polyhedron import Polyhedron
from .._linalg.roots import square
from .._solvers.qp import whiten
from .._solvers.status import SOLVED, Budget, Status

# What one sweep over the rows takes from the budget.
SWEEP = 0.25
_TURNS = 64
# Past this many deviations a limit changes nothing in double precision.
_FAR = 9.0
_BLOCK = 256  # rows whose quadrature stays in the processor's cache


@cache
def _quadrature() -> tuple[Array, Array]:
    """Its nodes, as shares of an interval's two ends, and its weights. They slow an import."""
    roots, weights = np.polynomial.legendre.leggauss(64)
    return 0.5 * np.array([1 - roots, 1 + roots]), weights


def moments(lower: Array, upper: Array) -> tuple[Array, Array]:
    """The means and variances of standard normals cut to [lower, upper].

    By quadrature about the peak, since the closed forms cancel in far tails and narrow cuts.
    """
    if len(lower) > _BLOCK:
        blocks = [slice(i, i + _BLOCK) for i in range(0, len(lower), _BLOCK)]
        means, variances = np.concatenate([moments(lower[b], upper[b]) for b in blocks], axis=1)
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
        alike = [j for j in alike if keys[i] - keys[j] < 1e-6 * B.shape[1]]
        for j in alike:
            cosine = B[i].dot(B[j])
            if abs(cosine) > 1 - 1e-13:
                low, high = (lower[i], upper[i]) if cosine > 0 else (-upper[i], -lower[i])
                lower[j], upper[j], keep[i] = max(lower[j], low), min(upper[j], high), False
                break
        else:
            alike.append(i)
    return B[keep], lower[keep], np.maximum(lower, upper)[keep]


class _Sites:
    """N(0, I) times a site exp(pull t − precision t² / 2) for each row t = B u.

    The product is kept as a mean and a root L in the space of the states.
    """

    def __init__(self, B: Array, lower: Array, upper: Array) -> None:
        self.B, self.lower, self.upper = B, lower, upper
        self.precision, self.pull = np.zeros(len(B)), np.zeros(len(B))
        self.mean, self.L = np.zeros(B.shape[1]), np.eye(B.shape[1])

    def product(self, without: int | None = None) -> tuple[Array, Array]:
        """The mean and root, computed afresh."""
        k = self.B.shape[1]
        order = (-self.precision).argsort()[: count(self.precision)]  # QR wants heavy rows first
        order = order if without is None else order[order != without]
        weight, stacked = np.sqrt(self.precision[order]), np.eye(len(order) + k, k + 1, -len(order))
        stacked[: len(order), :k] = self.B[order] * weight[:, None]
        stacked[: len(order), k] = self.pull[order] / weight
        R: Any = np.linalg.qr(stacked, mode="r")
        L = inverse(R[:k, :k])
        return L.dot(R[:k, k]), L

    def refit(self, rows: slice, pace: float, afresh: bool) -> float:
        """Fit these rows' sites, each to what the others leave. Returns the largest change."""
        B, precision, pull = self.B[rows], self.precision[rows], self.pull[rows]
        seen, now = B.dot(self.L), B.dot(self.mean)
        variance = row_dots(seen, seen)
        left = 1 - precision * variance
        m, v = (now - variance * pull) / np.maximum(left, 1e-4), variance / np.maximum(left, 1e-4)
        # Taking out a site that holds nearly all the precision would leave only rounding.
        for i in (left < 1e-4).nonzero()[0].tolist():
            mean, L = self.product(without=range(len(self.B))[rows][i])
            m[i], v[i], afresh = B[i].dot(mean), np.sum(B[i].dot(L) ** 2), True
            variance[i] = 1 / (1 / v[i] + precision[i])
            now[i] = (m[i] / v[i] + pull[i]) * variance[i]
        s = np.sqrt(v)
        shift, share = moments((self.lower[rows] - m) / s, (self.upper[rows] - m) / s)
        share = np.minimum(np.maximum(share, 1e-24 / v), 1 - 1e-16)
        wanted = (1 - share) / (v * share)
        firmer, harder = (
            pace * (wanted - precision),
            pace * (wanted * m + shift / (s * share) - pull),
        )
        precision += firmer
        pull += harder
        afresh = afresh or max(np.abs(firmer * variance).tolist()) > 1e3
        root = None if afresh else cholesky(np.eye(len(self.mean)) + (seen.T * firmer).dot(seen))
        if root is None:
            self.mean, self.L = self.product()
        else:
            self.L = self.L.dot(inverse(root).T)
            self.mean = self.mean + self.L.dot((harder - firmer * now).dot(B).dot(self.L))
        goal_variance = 1 / (1 / v + precision)
        goal = (m / v + pull) * goal_variance
        off = np.abs(goal - now) + np.abs(np.sqrt(goal_variance) - np.sqrt(variance))
        return float(max((off / (1 + np.abs(goal))).tolist()))


def _propagate(sites: _Sites, budget: Budget) -> Status:
    """Refit all the sites at once. While that does not settle, take them in ever more turns."""
    rows = len(sites.B)
    turns, pace, changes = 1, 1.0, [np.inf] * 2
    while budget.left > 0:
        budget.left -= SWEEP
        change = max(sites.refit(slice(i, None, turns), pace, i == turns - 1) for i in range(turns))
        if not math.isfinite(change + sites.mean[0]):
            return Status.STALLED
        if change < 1e-10 or rows == 1:
            return SOLVED
        changes.append(change)
        if change > 0.5 * changes[-3] and turns < min(rows, _TURNS):
            turns, changes = min(4 * turns, rows, _TURNS), [np.inf] * 2
        elif change > 0.9 * changes[-3]:  # far in the tails, full steps can go round in circles
            pace, changes = max(0.5 * pace, 0.2), [np.inf] * 4
    return Status.EXHAUSTED


def cut(
    x: Array, P: Array, L: Array, polyhedron: Polyhedron, budget: Budget
) -> tuple[Status, Array, Array]:
    """Truncate N(x, P), where L is a thin root of P. Some x + L u must be in the region."""
    B, lower, upper, _ = whiten(x, L, polyhedron)
    if not count((lower >= -_FAR) | (upper <= _FAR)):
        return SOLVED, x, P
    sites = _Sites(*_merge_parallel(B, lower, upper))
    with np.errstate(all="ignore"):  # sweeps that diverge end in a status
        status = _propagate(sites, budget)
        return status, x + L.dot(sites.mean), square(L.dot(sites.L))
