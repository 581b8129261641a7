"""Fusion: one least-squares problem over the prior, the measurement and the equalities.

With all three stacked as z = H x + v, where v has covariance R,

    [ R   H ]⁺   [ ·    · ]
    [ Hᵀ  0 ]  = [ G   −P ],    x = G z.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.lapack import dgesv

from constrainkf import Method, Step, hookimpl

Array = NDArray[np.float64]


@hookimpl
def constrainkf_methods() -> list[Method]:
    return [Method("fusion")]


def _stack(step: Step, x_prior: Array) -> tuple[Array, Array]:
    """z and the matrix, for the offset from the prior: large states then cost no digits."""
    A, measurement, n = step.A, step.measurement, len(x_prior)
    m = n if measurement is None else n + len(measurement.y)
    k = m + len(A)
    z, saddle = np.zeros(k + n), np.zeros((k + n, k + n))
    R, H = saddle[:k, :k], saddle[:k, k:]
    R[:n, :n], H.flat[: n * n : n + 1] = step.P_prior, 1.0
    if measurement is not None:
        z[n:m], H[n:m], R[n:m, n:m] = measurement.y, measurement.H, measurement.R
        R[:n, n:m] = cross = -measurement.M
        R[n:m, :n] = cross.T
    z[m:k], H[m:], R[m:, m:] = step.b - A.dot(x_prior), A, step.noise
    saddle[k:, :k] = H.T
    return z, saddle


@hookimpl
def constrainkf_solve(step: Step) -> tuple[Array, Array]:
    x_prior, variances = step.x_prior, np.maximum(step.P.diagonal(), 0.0)
    z, saddle = _stack(step, x_prior)
    n = len(x_prior)
    H = saddle[:-n, -n:]
    if np.count_nonzero(variances) < n:  # a state of no variance is known already, and drops out
        known = np.where(variances > 0, 0.0, step.x - x_prior)
        z[:-n], x_prior = z[:-n] - H.dot(known), x_prior + known
    # A pseudo-inverse depends on units, so each state and row is scaled to its own deviation.
    sizes = np.abs(saddle.diagonal()[:-n]) + (H * H).dot(variances)
    if np.count_nonzero(sizes) < len(sizes):
        sizes[sizes == 0] = np.inf
    scale = np.sqrt(np.concatenate((1 / sizes, variances)))[:, None]
    scales = scale.dot(scale.T)
    last = _last_rows_of_inverse(saddle * scales, n) * scales[-n:]
    return x_prior + last.dot(z), -last[:, -n:]


def _last_rows_of_inverse(M: Array, n: int) -> Array:
    """Of the pseudo-inverse, which is the inverse unless M is all but singular."""
    if len(M) <= 96:  # past that, SciPy's threads would fight with NumPy's
        unit = np.zeros((n, len(M)))
        unit.flat[len(M) - n :: len(M) + 1] = 1.0
        factors, _, columns, singular = dgesv(M.T, unit.T)
        if not singular and min(map(abs, factors.diagonal().tolist())) > 1e-8:
            return columns.T  # type: ignore[no-any-return]
    return np.linalg.pinv(M, 1e-15, hermitian=True)[-n:].astype(float)
