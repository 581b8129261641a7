"""The mean and covariance of a Gaussian cut to a polyhedron, by expectation propagation.

See Cunningham, Hennig and Lacoste-Julien, arXiv:1111.6832. Each row has a Gaussian *site*, which is
fitted to the moments of the truncated *cavity*: the product of the prior and all the other sites.
"""

from __future__ import annotations

from itertools import pairwise
from math import isfinite, sqrt

import numpy as np
from scipy.special import ndtr

from .._linalg.arrays import TINY_ROOT, Array, Estimate, arbitrary, count, row_dots
from .._linalg.dense import eye, inverse, length, plus_outer, qr_triangle
from .._linalg.polyhedron import Polyhedron
from .._linalg.roots import deviations, square
from .._solvers.qp import CANCELLED, shortest, whiten
from .._solvers.status import SOLVED, Budget, Status
from .cut_normal import FAR, LEAST_VARIANCE, fits, matched

# What one sweep over the rows takes from the budget.
SWEEP = 0.25
# A cavity with less than this fraction of the precision cannot be found by taking its site out.
_LEAST_CAVITY = 1e-4
# Nor can the root be updated for a variance that changes by more than this factor.
_LARGEST_UPDATE = 1e6
# A site of this precision shows that the set is some 20 deviations away. Sites that start empty
# then overshoot, and may cycle.
_REMOTE = 400.0
# Rows are parallel if their cosine is this near to one. Their sorting keys are then this close.
PARALLEL, _SAME_KEY = 1e-13, 1e-6


def _merge_parallel(B: Array, lower: Array, upper: Array) -> tuple[Array, Array, Array]:
    """Make one row of rows that point the same way, which would otherwise count twice."""
    keys, near = np.abs(B.dot(arbitrary(B.shape[1]))).tolist(), _SAME_KEY * B.shape[1]
    if all(second - first >= near for first, second in pairwise(sorted(keys))):
        return B, lower, upper
    lower, upper = lower.copy(), upper.copy()
    places: dict[int, int] = {}  # of the kept rows: that of the first row that each stands for
    alike: list[int] = []  # the kept rows whose keys are close enough to this one's
    for i in np.argsort(keys).tolist():
        alike = [j for j in alike if keys[i] - keys[j] < near]
        for j in alike:
            cosine = B[i].dot(B[j])
            if abs(cosine) > 1 - PARALLEL:
                low, high = (lower[i], upper[i]) if cosine > 0 else (-upper[i], -lower[i])
                lower[j], upper[j] = max(lower[j], low), min(upper[j], high)
                places[j] = min(places[j], i)
                break
        else:
            alike.append(i)
            places[i] = i
    keep = sorted(places, key=places.__getitem__)
    return B[keep], lower[keep], np.maximum(lower, upper)[keep]


class _Sites:
    """N(0, I) times a site exp(shift t − precision t² / 2) for each row t = B u.

    The product is kept as a mean and a root L in the space of the states.
    """

    def __init__(self, B: Array, lower: Array, upper: Array) -> None:
        self.B, self.lower, self.upper = B, lower.tolist(), upper.tolist()
        self.precision, self.shift = [0.0] * len(B), [0.0] * len(B)
        self.mean, self.L = np.zeros(B.shape[1]), eye(B.shape[1])

    def start_at_mode(self) -> None:
        """Far out, the density falls exponentially off an active row, at its multiplier's rate."""
        lower, upper = np.array(self.lower), np.array(self.upper)
        size = 1 + np.abs(np.clip(0.0, lower, upper))
        status, mode, rates = shortest(self.B, lower, upper, size)
        if status is SOLVED:
            precision = np.minimum(np.abs(rates), LEAST_VARIANCE**-0.5) ** 2
            self.precision = precision.tolist()
            self.shift = (precision * self.B.dot(mode) - rates).tolist()
            self.mean, self.L = self.product()

    def product(self, without: int | None = None) -> tuple[Array, Array]:
        """The mean and root, computed afresh."""
        k, precision = self.B.shape[1], np.array(self.precision)
        order = (-precision).argsort()[: count(precision)]  # QR wants heavy rows first
        order = order if without is None else order[order != without]
        weight, stacked = np.sqrt(precision[order]), np.eye(len(order) + k, k + 1, -len(order))
        stacked[: len(order), :k] = self.B[order] * weight[:, None]
        stacked[: len(order), k] = np.take(self.shift, order) / weight
        R = qr_triangle(stacked)
        L = inverse(R[:k, :k])
        return L.dot(R[:k, k]), L

    def refit(self, i: int) -> bool:
        """Fit this row's site to what the others leave. Returns whether it had to change."""
        row = self.B[i]
        spread = row.dot(self.L)
        now, variance = float(row.dot(self.mean)), float(spread.dot(spread))
        fraction = 1 - self.precision[i] * variance
        if fraction > _LEAST_CAVITY:
            m, v = (now - variance * self.shift[i]) / fraction, variance / fraction
        else:
            mean, L = self.product(without=i)
            m, v = float(row.dot(mean)), float(np.sum(row.dot(L) ** 2))
        goal, goal_variance = matched(m, v, self.lower[i], self.upper[i])
        if fits(now, variance, goal, goal_variance, length(self.mean)):
            return False
        self.precision[i], self.shift[i] = 1 / goal_variance - 1 / v, goal / goal_variance - m / v
        ratio = goal_variance / variance
        if fraction > _LEAST_CAVITY and ratio > 1 / _LARGEST_UPDATE:
            along = self.L.dot(spread)  # Potter's update of a root
            self.mean = self.mean + along * ((goal - now) / variance)
            self.L = plus_outer(self.L, (sqrt(ratio) - 1) / variance, along, spread)
        else:
            self.mean, self.L = self.product()
        return True


def _propagate(sites: _Sites, budget: Budget) -> Status:
    """Refit the sites in turn, until all fit. One alone is exact at once."""
    rows, fitting = len(sites.B), 0  # the last so many
    remote = False
    while budget.left > 0 and isfinite(sites.mean[0]):
        budget.left -= SWEEP
        for i in range(rows):
            fitting = 1 if sites.refit(i) else fitting + 1
            if fitting == rows:
                return SOLVED
        if not remote and max(sites.precision) > _REMOTE:
            remote, fitting = True, 0
            sites.start_at_mode()
    return Status.STALLED if budget.left > 0 else Status.EXHAUSTED


def cut(
    x: Array, P: Array, L: Array, polyhedron: Polyhedron, budget: Budget
) -> tuple[Status, Array, Array]:
    """Truncate N(x, P), where L is a thin root of P. Some x + L u must be in the polyhedron."""
    B, lower, upper, _ = whiten(x, L, polyhedron)
    if not count(np.minimum(-lower, upper) <= FAR):
        return SOLVED, x, P
    sites = _Sites(*_merge_parallel(B, lower, upper))
    status = _propagate(sites, budget)
    return status, x + L.dot(sites.mean), square(L.dot(sites.L))


def _tails(polyhedron: Polyhedron, x: Array, P: Array) -> Array:
    """The probability that N(x, P) has beyond each end of each row."""
    G = polyhedron.matrix()
    sigma = np.sqrt(np.maximum(row_dots(G.dot(P), G), 0.0)) + TINY_ROOT
    moves = sigma > CANCELLED * np.abs(G).dot(deviations(P)) + TINY_ROOT  # or else it is not cut
    beyond = np.array((polyhedron.lower - G.dot(x), G.dot(x) - polyhedron.upper))
    tails: Array = ndtr(beyond / sigma) * moves
    return tails


def new_share(polyhedron: Polyhedron, x: Array, P: Array, earlier: Estimate) -> float:
    """The share of the probability outside the polyhedron that an earlier estimate lacked."""
    now, then = _tails(polyhedron, x, P), _tails(polyhedron, *earlier)
    return float(np.maximum(now - then, 0.0).sum() / (now.sum() + TINY_ROOT))
