"""Parity residuals: how far the measurement by itself is from meeting an equality.

They owe nothing to the prior, so under a true constraint they are white whatever F and Q are. A fit
can make R large enough to cover a mismatch, but cannot make one that lasts look like noise.
"""

from __future__ import annotations

import numpy as np

from .._linalg.arrays import Array, Estimate
from .._linalg.roots import CERTAIN, deviations, reciprocal
from .._linalg.stacks import applied, spectra, transposed

# A variance below this fraction of the prior's, or a change of it so small, may be rounding.
_RESOLVED = 1e-9
# A row counts as measured if the prior adds less than this fraction to its residual's variance.
_UNMEASURED = 0.01


def _whitening(Ps: Array, least: float) -> tuple[Array, Array]:
    """A root of each P and its inverse, but for directions with the ``least`` share of variance."""
    values, vectors = spectra(Ps, sigma := deviations(Ps))
    lengths = np.sqrt(values * (values > least))[:, None]
    inverse = reciprocal(sigma)[..., None] * vectors * reciprocal(lengths)
    return sigma[..., None] * vectors * lengths, transposed(inverse)


def measured_afresh(prior: Estimate, y: Array, H: Array, R: Array) -> tuple[Estimate, Estimate]:
    """Priors that are certain of nothing that H measures, and the estimates that y makes of them.

    The filter's own update shows nothing of a row that its prediction has met exactly. The first
    axis is the step.
    """
    information = applied(transposed(H * H), reciprocal(deviations(R) ** 2))
    x, P = prior[0], prior[1] + reciprocal(information)[..., None] * np.eye(H.shape[2])
    _, W = _whitening(H @ P @ transposed(H) + R, CERTAIN)
    gain = transposed(W @ H @ P)  # on the whitened innovation
    return (x, P), (x + applied(gain @ W, y), P - gain @ transposed(gain))


def parity_residuals(
    violation: Array, G: Array, noise: Array, prior: Estimate, updated: Estimate
) -> Array:
    """In deviations, for rows with Jacobian G and this ``violation`` at the updated estimate.

    It is NaN for a row that the measurement does not determine. In coordinates where the prior's
    covariance is I and the updated one is diagonal, each axis has a scalar gain k. Its move over k
    is then the innovation, whose noise has variance 1 / k − 1. The first axis is the step.
    """
    root, whiten = _whitening(prior[1], _RESOLVED)
    updated_variances, axes = np.linalg.eigh(whiten @ updated[1] @ transposed(whiten))
    gain, rows = 1 - updated_variances, G @ root @ axes
    move = applied(transposed(axes) @ whiten, updated[0] - prior[0])

    seen = gain > _RESOLVED
    noises = seen / np.where(seen, gain, 1.0) - seen
    variance, residual = applied(rows**2, noises) + noise, violation + applied(rows, move * noises)
    measured = applied(rows**2, 1.0 * ~seen) < _UNMEASURED * variance
    measured &= variance > _RESOLVED * applied(G**2, deviations(prior[1]) ** 2)
    standardized: Array = residual / np.sqrt(np.where(measured, variance, np.nan))
    return standardized
