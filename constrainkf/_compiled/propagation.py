"""The compiled engine's expectation propagation, as in ``_gaussian/truncation.py``, for one lane.

It works on the covariance itself. Wherever rounding could tell that from stepping's work on a root,
it gives up, and the series is stepped instead.
"""

from __future__ import annotations

from collections.abc import Callable
from math import erfc, sqrt

from .._gaussian import cut_normal
from .._gaussian.cut_normal import fits, matched
from .._gaussian.truncation import PARALLEL
from .._linalg.arrays import TINY_ROOT, Array
from .._solvers.qp import CANCELLED
from .active_set import ALONG, C, X
from .cache import inner, shared

shared(cut_normal.moments, matched, fits)

# The columns of ``sites``. The first two are the origin and the unit of the others.
COLUMNS = MEAN, SIGMA, LOWER, UPPER, KEY, PRECISION, SHIFT = range(7)
# A variance, or a cavity's precision, with less than this fraction has lost too many digits.
_LOST = 1e-8
# The margin that is kept from stepping's thresholds for rows that cancel or are parallel.
_MARGIN = 0.3
# Rows whose cosine is this near to one may be parallel to stepping. Their keys are then this close.
_NEARLY_PARALLEL, _SAME_KEY = 1e-10, 1e-4
_SWEEPS = 100  # fewer than any step's budget allows


def marginal_of(n: int) -> Callable[[Array, Array], tuple[float, float, float]]:
    @inner
    def marginal(w: Array, g: Array) -> tuple[float, float, float]:
        """A row's mean and variance, and its deviation if no terms cancelled. It leaves C g."""
        mean = variance = uncancelled = 0.0
        for j in range(n):
            w[ALONG, j] = 0.0
        for i in range(n):
            if g[i]:  # a bound has one entry
                mean += g[i] * w[X, i]
                uncancelled += abs(g[i]) * sqrt(abs(w[C + i, i]))
                for j in range(n):
                    w[ALONG, j] += g[i] * w[C + i, j]
        for j in range(n):
            variance += g[j] * w[ALONG, j]
        return mean, variance, uncancelled

    return marginal


def tails_of(n: int) -> Callable[[Array, Array], tuple[float, float]]:
    marginal = marginal_of(n)

    @inner
    def tails(w: Array, row: Array) -> tuple[float, float]:
        """The probability beyond each end of a row."""
        mean, variance, uncancelled = marginal(w, row)
        if variance <= (CANCELLED * uncancelled) ** 2:
            return 0.0, 0.0
        scale = sqrt(2 * variance) + TINY_ROOT
        return erfc((mean - row[n]) / scale) / 2, erfc((row[n + 1] - mean) / scale) / 2

    return tails


def cutter(n: int) -> Callable[[Array, Array, Array], bool]:
    marginal = marginal_of(n)

    @inner
    def whiten(w: Array, rows: Array, sites: Array) -> bool:
        """Start the sites. A row that cannot move, or repeats another, gets a SIGMA of zero."""
        for i in range(len(rows)):
            site, (mean, variance, uncancelled) = sites[i], marginal(w, rows[i])
            site[SIGMA] = site[KEY] = site[PRECISION] = site[SHIFT] = 0.0
            if variance <= _MARGIN * (CANCELLED * uncancelled) ** 2:
                continue
            if variance < _LOST * uncancelled**2:
                return False
            site[MEAN], site[SIGMA] = mean, (sigma := sqrt(variance))
            site[LOWER], site[UPPER] = (rows[i, n] - mean) / sigma, (rows[i, n + 1] - mean) / sigma
            for j in range(n):  # parallel rows have the same correlations with the states
                site[KEY] += w[ALONG, j] ** 2 * (j + 1) / (variance * w[C + j, j] + TINY_ROOT**2)
            for k in range(i):
                first = sites[k]
                if first[SIGMA] and abs(first[KEY] - site[KEY]) < _SAME_KEY * n * n:
                    cosine = 0.0
                    for j in range(n):
                        cosine += rows[k, j] * w[ALONG, j] / (first[SIGMA] * sigma)
                    if abs(cosine) > 1 - _MARGIN * PARALLEL:
                        ends = cosine * site[LOWER], cosine * site[UPPER]
                        first[LOWER] = max(first[LOWER], min(ends))
                        first[UPPER] = max(min(first[UPPER], max(ends)), first[LOWER])
                        site[SIGMA] = 0.0
                        break
                    if abs(cosine) > 1 - _NEARLY_PARALLEL:
                        return False
        return True

    @inner
    def refit(w: Array, g: Array, site: Array) -> int:
        """Returns 1 if the site had to change, 0 if it fits, and −1 to give up."""
        mean, variance, _ = marginal(w, g)
        sigma = site[SIGMA]
        now, variance = (mean - site[MEAN]) / sigma, variance / sigma**2
        fraction = 1 - site[PRECISION] * variance
        m, v = (now - variance * site[SHIFT]) / fraction, variance / fraction
        goal, goal_variance = matched(m, v, site[LOWER], site[UPPER])
        if not (fraction > _LOST and variance > _LOST and goal_variance > _LOST):
            return -1
        if fits(now, variance, goal, goal_variance, abs(goal)):
            return 0
        site[PRECISION], site[SHIFT] = 1 / goal_variance - 1 / v, goal / goal_variance - m / v
        move = (goal - now) / (variance * sigma)
        change = (goal_variance - variance) / (variance * sigma) ** 2
        for i in range(n):
            w[X, i] += move * w[ALONG, i]
            for j in range(n):
                w[C + i, j] += change * (w[ALONG, i] * w[ALONG, j])
        return 1

    @inner
    def cut(w: Array, rows: Array, sites: Array) -> bool:
        """Truncate the mean and covariance in the workspace, or return False."""
        if not whiten(w, rows, sites):
            return False
        fitting = 0
        for _ in range(_SWEEPS):
            for i in range(len(rows)):
                changed = refit(w, rows[i], sites[i]) if sites[i, SIGMA] else 0
                fitting = 1 if changed else fitting + 1
                if changed < 0 or fitting == len(rows):
                    return changed >= 0
        return False

    return cut
