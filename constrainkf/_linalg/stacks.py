"""Covariances of all the steps at once. The first axis is the step, or has length one."""

from __future__ import annotations

import numpy as np

from .arrays import EPS, Array, count
from .roots import deviations

# Noise is singular if some direction has less than this fraction of its states' variances.
_SINGULAR = 1e-6


def transposed(Ms: Array) -> Array:
    return Ms.swapaxes(-1, -2)


def applied(Ms: Array, xs: Array) -> Array:
    """Each matrix times its step's vector."""
    found: Array = xs.dot(Ms[0].T) if len(Ms) == 1 else np.einsum("kij,kj->ki", Ms, xs)
    return found


def spectra(Ps: Array, sigma: Array) -> tuple[Array, Array]:
    """Rising eigenvalues, and eigenvectors, with each state divided by its ``sigma``."""
    unit = np.where(sigma > 0, sigma, np.inf)
    correlations = 0.5 * (Ps + transposed(Ps)) / unit[..., None, :] / unit[..., None]
    values, vectors = np.linalg.eigh(correlations)
    return values, vectors


def least_variances(Ms: Array, skew: float) -> Array:
    """The least in any direction, as a fraction of the states' own. It is -1 for no covariance.

    ``skew`` is the fraction by which a matrix may differ from its transpose.
    """
    variances = Ms.diagonal(0, 1, 2)
    if count(Ms) == count(variances):  # diagonal, as most noise is
        return np.asarray(np.sign(variances).min(axis=1))
    sigma = deviations(Ms)
    most = sigma[:, None] * sigma[..., None]
    bad = ((np.abs(Ms - transposed(Ms)) > skew * most) | (np.abs(Ms) > 1.001 * most)).any(
        axis=(1, 2)
    )
    return np.where(bad, -1.0, spectra(Ms, sigma)[0][:, 0])


def any_singular(Ns: Array) -> bool:
    """Whether one of these covariances leaves some direction all but without noise."""
    return bool(least_variances(Ns, 1.0).min() < _SINGULAR)


def all_roots(Ps: Array, sigma: Array | None = None) -> Array:
    """Roots without the variance that is only the rounding of deviations ``sigma``."""
    sigma = deviations(Ps) if sigma is None else sigma
    values, vectors = spectra(Ps, sigma)
    lengths = np.sqrt(np.where(values > 8 * Ps.shape[-1] * EPS, values, 0.0))
    roots: Array = sigma[..., None] * (vectors * lengths[..., None, :]) @ transposed(vectors)
    return roots
