"""Parity residuals: how far the measurement by itself is from meeting an equality.

They owe nothing to the prior, so under a true constraint they are white whatever F and Q are. A fit
can make R large enough to cover a mismatch, but cannot make one that lasts look like noise.
"""

from __future__ import annotations

import numpy as np

from .._gating.innovation import Innovation
from .._linalg.arrays import Array, Estimate
from .._linalg.roots import deviations, generalized_inverse, spectrum

# A variance below this fraction of the prior's, or a change of it so small, may be rounding.
_RESOLVED = 1e-9
# A row counts as measured if the prior adds less than this fraction to its residual's variance.
_UNMEASURED = 0.01


def measured_afresh(prior: Estimate, seen: Innovation) -> tuple[Estimate, Estimate]:
    """A prior that is certain of nothing that H measures, and the estimate that z makes of it.

    The filter's own update shows nothing of a row that its prediction has met exactly.
    """
    x, H, R = prior[0].ravel(), seen.H, seen.R
    information = (H * H).T.dot(1 / np.where(R.diagonal() > 0, R.diagonal(), np.inf))
    P = prior[1] + np.diag(1 / np.where(information > 0, information, np.inf))
    K = P.dot(H.T).dot(generalized_inverse(H.dot(P).dot(H.T) + R))
    return (x, P), (x + K.dot(seen.y + H.dot(seen.x - x)), P - K.dot(H).dot(P))


def parity_residuals(
    violation: Array, G: Array, noise: Array, prior: Estimate, updated: Estimate
) -> Array:
    """In deviations, for rows with Jacobian G and this ``violation`` at the updated estimate.

    It is NaN for a row that the measurement does not determine. In coordinates where the prior's
    covariance is I and the updated one is diagonal, each axis has a scalar gain k. Its move over k
    is then the innovation, whose noise has variance 1 / k − 1.
    """
    sigma = deviations(prior[1])
    values, vectors = spectrum(prior[1], sigma)
    uncertain = values > _RESOLVED
    root = vectors[:, uncertain] * np.sqrt(values[uncertain])
    whiten = (root / values[uncertain]).T / np.where(sigma > 0, sigma, np.inf)
    updated_variances, axes = np.linalg.eigh(whiten @ updated[1] @ whiten.T)
    gain, rows = 1 - updated_variances, (G * sigma) @ root @ axes
    move = axes.T @ whiten @ (updated[0] - prior[0].ravel())

    seen = gain > _RESOLVED
    variance = rows[:, seen] ** 2 @ (1 / gain[seen] - 1) + noise
    residual = violation + rows[:, seen] @ (move[seen] / gain[seen] - move[seen])
    measured = (rows[:, ~seen] ** 2).sum(axis=1) < _UNMEASURED * variance
    measured &= variance > _RESOLVED * (G**2 @ sigma**2)
    standardized: Array = residual / np.sqrt(np.where(measured, variance, np.nan))
    return standardized
