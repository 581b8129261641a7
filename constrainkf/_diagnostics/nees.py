"""The normalized estimation error squared, for covariances that may be singular."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._errors import ConstraintError
from .._inputs import estimate, vector
from .._linalg.roots import CERTAIN, deviations, spectrum


def nees(x: Any, P: Any, truth: Any) -> tuple[float, int]:
    """eᵀ P⁺ e for e = x − truth, and the rank of P, which is its mean if P is honest.

    Only the directions in which P has variance count. On a curved surface the error also has a
    second-order part across it, which P does not describe, and which is left out.

    Parameters
    ----------
    x : (n,) array, or a column
        The mean.
    P : (n, n) array, its diagonal, or a number
        Its covariance, which may be singular.
    truth : (n,) array
        The true state.
    """
    x, P = estimate(x, P)
    truth = vector(truth, "truth")
    if truth.shape != x.shape:
        raise ConstraintError(f"truth has {len(truth)} entries. Pass {len(x)}, one per state.")
    sigma, error = deviations(P), x - truth
    values, vectors = spectrum(P, sigma)
    keep = values > CERTAIN
    values, vectors = np.sqrt(values[keep]), vectors[:, keep]
    scaled = error / np.where(sigma > 0, sigma, np.inf)
    inside = scaled.dot(vectors)
    white = inside / values
    if np.linalg.norm(scaled - vectors.dot(inside)) > 1e-6 * np.linalg.norm(scaled):
        # Scaling by thin deviations would magnify the part across the surface, so drop it first.
        white = np.linalg.lstsq(sigma[:, None] * vectors * values, error, rcond=0)[0]
    return float(white.dot(white)), len(values)
