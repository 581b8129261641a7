"""The mean and covariance of a Gaussian cut to linear limits, by expectation propagation."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .quadratic import whiten
from .region import Region
from .roots import square
from .rows import Array, arbitrary, count
from .status import SOLVED, Budget, Status

# What one sweep over the rows takes from the budget.
SWEEP = 0.25
# Past this many deviations a limit changes nothing in double precision.
_FAR = 9.0
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(64)


def moments(lower: float, upper: float) -> tuple[float, float]:
    """The mean and variance of a standard normal cut to [lower, upper].

    By quadrature about the peak, since the closed forms cancel in far tails and narrow cuts.
    """
    peak = min(max(0.0, lower), upper)
    reach = _FAR**2 / (math.hypot(peak, _FAR) + abs(peak))
    start, stop = max(lower - peak, -reach), min(upper - peak, reach)
    t = 0.5 * (start + stop) + 0.5 * (stop - start) * _NODES
    mass = _WEIGHTS * np.exp(-t * (peak + 0.5 * t))
    mass /= mass.sum()
    mean = mass.dot(t)
    return peak + float(mean), float(mass.dot((t - mean) ** 2))


def _merge_parallel(B: Array, lower: Array, upper: Array) -> tuple[Array, Array, Array]:
    """Make one row of rows that point the same way, which would otherwise count twice."""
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


def _posterior(B: Array, precision: Array, pull: Array) -> tuple[Array, Array]:
    """Mean and root of N(0, I) times the sites exp(pull t − precision t² / 2), t = B u."""
    k = B.shape[1]
    order = np.argsort(-precision)[: np.count_nonzero(precision)]  # QR wants heavy rows first
    weight = np.sqrt(precision[order])
    sites = np.column_stack([B[order] * weight[:, None], pull[order] / weight])
    R: Any = np.linalg.qr(np.concatenate([sites, np.eye(k, k + 1)]), mode="r")
    L = np.linalg.inv(R[:k, :k])
    return L.dot(R[:k, k]), L


def _propagate(B: Array, lower: Array, upper: Array, budget: Budget) -> tuple[Status, Array, Array]:
    """The mean and a root of the covariance of N(0, I) cut to lower ≤ B u ≤ upper."""
    precision, pull = np.zeros(len(B)), np.zeros(len(B))
    mean, L = np.zeros(B.shape[1]), np.eye(B.shape[1])
    pace, changes = 1.0, [np.inf] * 3
    while budget.left > 0:
        change = 0.0
        budget.left -= SWEEP
        for i, row in enumerate(B):
            own, own_pull, seen = precision.item(i), pull.item(i), row.dot(L)
            now, variance = float(row.dot(mean)), float(seen.dot(seen))
            left = 1 - own * variance
            m, v = (now - variance * own_pull) / max(left, 1e-4), variance / max(left, 1e-4)
            if left < 1e-4:  # taking out a site that holds nearly all would leave only rounding
                precision[i] = 0.0
                mean, L = _posterior(B, precision, pull)
                seen = row.dot(L)
                m, v = float(row.dot(mean)), float(seen.dot(seen))
                variance = 1 / (1 / v + own)
                now = (m / v + own_pull) * variance
            s = math.sqrt(v)
            low, high = (lower.item(i) - m) / s, (upper.item(i) - m) / s
            if low < -_FAR and high > _FAR and not own:
                continue
            shift, share = moments(low, high)
            share = min(max(share, 1e-24 / v), 1 - 1e-16)
            wanted = (1 - share) / (v * share)
            precision[i] = own = (1 - pace) * own + pace * wanted
            pull[i] = own_pull = (1 - pace) * own_pull + pace * (wanted * m + shift / (s * share))
            goal_variance = 1 / (1 / v + own)
            goal = (m / v + own_pull) * goal_variance
            off = abs(goal - now) + abs(math.sqrt(goal_variance) - math.sqrt(variance))
            change = max(change, off / (1 + abs(goal)))
            if left < 1e-4:
                now, variance = m, v
            slope = L.dot(seen / variance)
            mean = mean + slope * (goal - now)
            L = L - slope[:, None].dot(seen[None] * (1 - math.sqrt(goal_variance / variance)))
        mean, L = _posterior(B, precision, pull)
        if change < 1e-10 or len(B) == 1:
            return SOLVED, mean, L
        changes.append(change)
        if change > 0.8 * changes[-4]:  # far in the tails, full steps can go round in circles
            pace, changes = max(0.5 * pace, 0.2), [np.inf] * 3
    return Status.EXHAUSTED, mean, L


def cut(
    x: Array, P: Array, L: Array, region: Region, budget: Budget
) -> tuple[Status, Array, Array]:
    """Truncate N(x, P), where L is a thin root of P. Some x + L u must be in the region."""
    B, lower, upper, _ = whiten(x, L, region)
    if not count((lower >= -_FAR) | (upper <= _FAR)):
        return SOLVED, x, P
    status, mean, inner = _propagate(*_merge_parallel(B, lower, upper), budget)
    return status, x + L.dot(mean), square(L.dot(inner))
