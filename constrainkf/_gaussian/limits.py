"""Readings that are only a limit: a Gaussian vector, given an interval for each of its entries.

This is the Tobit update, by expectation propagation. Each entry has a Gaussian *site*,
exp(scale + shift t − precision t² / 2), which is fitted to the moments of the truncated *cavity*:
the prior times all the other sites. An interval of no width is an ordinary reading.

``W`` holds the covariance of the vector, and below that a row for its mean. These functions
allocate nothing, so the compiled engine runs them too, with loops in place of ``regress``.
"""

from __future__ import annotations

from math import inf, log, pi

import numpy as np
from numpy.typing import ArrayLike

from .._linalg.arrays import Array
from .cut_normal import fits, log_mass, matched

# ``sites`` has these columns, and a row for each entry. All but the first two start as zeros.
COLUMNS = LOWER, UPPER, PRECISION, SHIFT, SCALE = range(5)

# A cavity with less than this fraction of the precision is lost in rounding, so its site stays.
_LEAST_CAVITY = 1e-11
# Five to ten are usual. Sites that still move then are near enough, and stand.
_SWEEPS = 50


def start(mean: Array | float, covariance: Array, intervals: ArrayLike) -> tuple[Array, Array]:
    """``W`` and empty ``sites``, for a Gaussian and the two ends of each entry's interval."""
    size = len(covariance)
    W, sites = np.empty((size + 1, size)), np.zeros((size, len(COLUMNS)))
    W[:-1], W[-1], sites[:, : UPPER + 1] = covariance, mean, intervals
    return W, sites


def regress(W: Array, i: int, move: float, kept: float) -> None:
    """Move entry i, and keep this fraction of its variance. The others follow by regression."""
    along, variance = W[i].copy(), W.item(i, i)
    losses = W[:, i, None] * ((1 - kept) / variance)
    losses[-1, 0] = -move / variance
    W -= losses * along
    W[i] = W[:-1, i] = kept * along  # without the rounding of that difference


def log_partition(mean: float, variance: float) -> float:
    return 0.5 * (mean * mean / variance + log(variance))


def propagate(W: Array, sites: Array) -> float:
    """Condition W on the intervals, fit the sites, and return the log-likelihood of the intervals.

    That is exact for one interval beside any ordinary readings. It needs intervals with one end.
    """
    size, total, intervals = len(sites), 0.0, 0
    for i in range(size):
        if sites[i, LOWER] < sites[i, UPPER]:
            intervals += 1
        elif W[i, i] > 0:
            error = sites[i, LOWER] - W[size, i]
            total -= log_partition(error, W[i, i]) + 0.5 * log(2 * pi)
            regress(W, i, error, 0.0)
    fitting = 0  # the last so many sites
    for turn in range(_SWEEPS * size):
        if fitting == intervals:
            break
        i = turn % size
        lower, upper = float(sites[i, LOWER]), float(sites[i, UPPER])
        if lower == upper:
            continue
        now, variance, shift = float(W[size, i]), float(W[i, i]), float(sites[i, SHIFT])
        fitting, fraction = fitting + 1, 1 - float(sites[i, PRECISION]) * variance
        is_gap = lower == -inf and upper == inf
        if is_gap or not (variance > 0 and fraction > _LEAST_CAVITY):
            continue
        m, v = (now - variance * shift) / fraction, variance / fraction  # the cavity
        goal, goal_variance = matched(m, v, lower, upper)
        unit = v**0.5
        if fits(now / unit, fraction, goal / unit, goal_variance / v, abs(goal) / unit):
            continue
        mass, cavity = log_mass(m, v, lower, upper, goal), log_partition(m, v)
        total += mass - (sites[i, SCALE] + (log_partition(now, variance) - cavity))
        sites[i, SCALE] = mass - log_partition(goal, goal_variance) + cavity
        sites[i, PRECISION], sites[i, SHIFT] = (
            1 / goal_variance - 1 / v,
            goal / goal_variance - m / v,
        )
        regress(W, i, goal - now, goal_variance / variance)
        fitting = 1
    return total


def absorb(W: Array, sites: Array) -> None:
    """Condition W on the ordinary readings, and on sites that were fitted under another prior."""
    for i in range(len(sites)):
        now, variance = W[len(sites), i], W[i, i]
        if variance > 0 and sites[i, LOWER] == sites[i, UPPER]:
            regress(W, i, sites[i, LOWER] - now, 0.0)
        elif variance > 0:
            kept = 1 / (1 + sites[i, PRECISION] * variance)
            regress(W, i, (sites[i, SHIFT] - sites[i, PRECISION] * now) * variance * kept, kept)
