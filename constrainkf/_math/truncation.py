"""The mean and covariance of a Gaussian cut to linear limits, by expectation propagation."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .._errors import ConvergenceError
from .quadratic import whiten
from .roots import square, thin_root
from .rows import Array, Limits

SWEEPS = 500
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


def _merge_parallel(white: Limits) -> Limits:
    """Make one row of rows that point the same way, which would otherwise count twice."""
    B, lower, upper = white.G, white.lower.copy(), white.upper.copy()
    cosines = B.dot(B.T)
    first = (np.abs(cosines) > 1 - 1e-13).argmax(axis=1)
    keep = first == np.arange(len(B))
    for i in np.flatnonzero(~keep):
        j = first[i]
        low, high = (lower[i], upper[i]) if cosines[i, j] > 0 else (-upper[i], -lower[i])
        lower[j], upper[j] = max(lower[j], low), min(upper[j], high)
    return Limits(B[keep], lower[keep], np.maximum(lower, upper)[keep])


def _posterior(B: Array, precision: Array, pull: Array) -> tuple[Array, Array]:
    """Mean and root of N(0, I) times the sites exp(pull t − precision t² / 2), t = B u."""
    k = B.shape[1]
    order = np.argsort(-precision)[: np.count_nonzero(precision)]  # QR wants heavy rows first
    weight = np.sqrt(precision[order])
    sites = np.column_stack([B[order] * weight[:, None], pull[order] / weight])
    R: Any = np.linalg.qr(np.concatenate([sites, np.eye(k, k + 1)]), mode="r")
    L = np.linalg.inv(R[:k, :k])
    return L.dot(R[:k, k]), L


def _cavity(B: Array, precision: Array, pull: Array, i: int) -> tuple[float, float]:
    """Mean and variance of row i under every site but its own, computed afresh."""
    others = np.arange(len(B)) != i
    mean, L = _posterior(B[others], precision[others], pull[others])
    return float(B[i].dot(mean)), float(np.sum(B[i].dot(L) ** 2))


def _propagate(white: Limits) -> tuple[Array, Array]:
    B, lower, upper = white
    precision, pull = np.zeros(len(B)), np.zeros(len(B))
    mean, L = np.zeros(B.shape[1]), np.eye(B.shape[1])
    for sweep in range(SWEEPS):
        # Far in the tails, full steps can go round in circles.
        pace = 1.0 if sweep < 12 else 0.5 if sweep < 60 else 0.2
        centres, C = B.dot(mean), square(B.dot(L))
        change, fresh = 0.0, False
        for i in range(len(B)):
            now, variance = centres.item(i), C.item(i, i)
            left = 1 - precision.item(i) * variance
            # Subtracting a site that holds nearly all the precision would leave only rounding.
            fresh = fresh or left < 1e-4 or variance <= 0
            if fresh:
                m, v = _cavity(B, precision, pull, i)
                left = 1 / (1 + precision.item(i) * v)
                now, variance = (m + v * pull.item(i)) * left, v * left
            else:
                m, v = (now - variance * pull.item(i)) / left, variance / left
            s = math.sqrt(v)
            low, high = (lower.item(i) - m) / s, (upper.item(i) - m) / s
            if low < -_FAR and high > _FAR and not precision.item(i):
                continue
            shift, share = moments(low, high)
            share = min(max(share, 1e-24 / v), 1 - 1e-16)
            wanted = (1 - share) / (v * share)
            precision[i] = (1 - pace) * precision[i] + pace * wanted
            pull[i] = (1 - pace) * pull[i] + pace * (wanted * m + shift / (s * share))
            goal_variance = 1 / (1 / v + precision.item(i))
            goal = (m / v + pull.item(i)) * goal_variance
            off = abs(goal - now) + abs(math.sqrt(goal_variance) - math.sqrt(variance))
            change = max(change, off / (1 + abs(goal)))
            fresh = fresh or goal_variance < 1e-4 * variance
            if not fresh:
                slope = C[i] / variance
                centres = centres + slope * (goal - now)
                C = C - np.outer(slope * (variance - goal_variance), slope)
        mean, L = _posterior(B, precision, pull)
        if change < 1e-10 or len(B) == 1:
            return mean, L
    raise ConvergenceError(
        f"truncation did not settle in {SWEEPS} sweeps: the inequalities leave almost no room. "
        "State limits that meet as an equality, or use method='projection'."
    )


def cut(x: Array, P: Array, limits: Limits) -> tuple[Array, Array]:
    """Truncate N(x, P). Some point of x + range(P) must meet the limits."""
    L = thin_root(P)
    white, _ = whiten(x, L, limits)
    if ((white.lower < -_FAR) & (white.upper > _FAR)).all():
        return x, P
    mean, inner = _propagate(_merge_parallel(white))
    return x + L.dot(mean), square(L.dot(inner))
