"""Expectation propagation over a whole run, for readings that are only a limit.

Each such reading has a site, as in ``limits.py``, which a linear smoother takes as a
pseudo-measurement. A sweep refits all the sites at once to what that smoother has found.
"""

from __future__ import annotations

import numpy as np

from .._linalg.arrays import TINY, Array, count
from .._linalg.stacks import transposed
from .cut_normal import matched

# Ten are usual. Sites that still move after so many are near enough, and stand.
SWEEPS = 100
# A site fits if it would move its reading by less than the first fraction of what it does already,
# plus the second of a deviation. Many sites may share one state, so the second is far smaller.
_FITS, _UNSEEN = 3e-3, 1e-5
# Sites that share a state overshoot together. So one that turns back cuts its steps by the first
# factor, and one that goes on regains the second.
_DAMPING, _RECOVERY = 0.5, 1.25
# A site with less than this fraction of its reading's precision is left out.
_EMPTY = 1e-12
# Sensors without noise get this fraction of the variance that they would have with their sites.
_RIDGE = 1e-13


class Sites:
    """For readings C x + v = b + t, where v has covariance N and lower ≤ t ≤ upper.

    The arrays have a row for each step. An ordinary reading has 0 for both ends, and a gap NaN.
    Censored readings start ``at_limits``, with t = 0, from where the sweeps move them outwards.
    """

    def __init__(self, lower: Array, upper: Array, N: Array, at_limits: bool) -> None:
        self.steps = steps = np.flatnonzero((lower < upper).any(axis=1))
        self.lower, self.upper = lower[steps], upper[steps]
        self.N = N[steps] if len(N) > 1 else N
        self.is_limit = self.lower < self.upper
        variances = np.einsum("kii->ki", self.N)
        self.precision = (self.is_limit & at_limits) / np.where(variances > 0, variances, np.inf)
        self.shift = np.zeros(self.lower.shape)
        self._lengths, self._moves = np.ones(count(self.is_limit)), np.zeros(count(self.is_limit))

    def pseudo(self) -> tuple[Array, Array]:
        """For the ``steps``: each reading's t, NaN if it says nothing, and the covariances."""
        variances = 1 / np.where(self.precision > 0, self.precision, np.inf)
        t = np.where((self.lower == self.upper) | (variances > 0), self.shift * variances, np.nan)
        return t, self.N + variances[..., None] * np.eye(t.shape[1])

    def _marginals(self, residuals: Array, spread: Array) -> tuple[Array, Array]:
        """The mean and variance of each t, from those of C x − b."""
        (t, noise), eye = self.pseudo(), np.eye(residuals.shape[1])
        there = ~np.isnan(t)
        both = there[:, None] & there[..., None]
        noise = np.where(both, noise, eye) * (1 + _RIDGE * eye) + TINY * eye
        # v given the pseudo-measurements is J (t − residuals), with covariance N − J N.
        J = transposed(np.linalg.solve(noise, self.N * there[..., None]))
        residuals = np.nan_to_num(residuals)
        mean = residuals + np.einsum("kij,kj->ki", J, np.where(there, t - residuals, 0.0))
        variances = ((eye - J) @ spread * (eye - J) + (eye - J) * self.N).sum(axis=2)
        return mean[self.is_limit], variances[self.is_limit]

    def refit(self, residuals: Array, spread: Array) -> bool:
        """One sweep, given C x − b and C P Cᵀ at the ``steps``. Returns whether any site moved."""
        (now, variance), at = self._marginals(residuals, spread), self.is_limit
        precision, shift = self.precision[at], self.shift[at]
        fraction = 1 - precision * variance
        usable = (variance > 0) & (fraction > _EMPTY)
        variance, fraction = np.where(usable, variance, 1.0), np.where(usable, fraction, 1.0)
        m, v = (now - variance * shift) / fraction, variance / fraction  # the cavities
        each = map(matched, *(a.tolist() for a in (m, v, self.lower[at], self.upper[at])))
        goal, goal_variance = np.array([*each]).reshape(-1, 2).T

        sigma, move = np.sqrt(goal_variance), goal - now
        change = np.abs(move) + np.abs(sigma - np.sqrt(variance))
        effect = np.abs(goal - m) + np.sqrt(v) - sigma
        moves = usable & (change > _FITS * np.minimum(effect, sigma) + _UNSEEN * sigma)
        factors = np.where(move * self._moves < 0, _DAMPING, _RECOVERY)
        self._lengths = np.where(moves, np.minimum(self._lengths * factors, 1.0), self._lengths)
        self._moves, length = np.where(moves, move, self._moves), self._lengths * moves
        precision += length * (1 / goal_variance - 1 / v - precision)
        self.shift[at] = shift + length * (goal / goal_variance - m / v - shift)
        self.precision[at] = np.where(precision * v > _EMPTY, precision, 0.0)
        return bool(count(moves))
