"""Fusion: one least-squares problem over the prior, the measurement and the equalities.

With all three stacked as z = H x + v, where v has covariance R,

    [ R   H ]⁺   [ ·    · ]
    [ Hᵀ  0 ]  = [ G   −P ],    x = G z.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from constrainkf import Method, Step, hookimpl

Array = NDArray[np.float64]


@hookimpl
def constrainkf_methods() -> list[Method]:
    return [Method("fusion")]


def _stack(step: Step) -> tuple[Array, Array, Array]:
    """z, H and R for the offset from the prior, which keeps large states from costing digits."""
    n, q, measurement = len(step.x), len(step.b), step.measurement
    m = 0 if measurement is None else len(measurement.y)
    z, H, R = np.zeros(n + m + q), np.eye(n + m + q, n), np.zeros((n + m + q, n + m + q))
    R[:n, :n] = step.P_prior
    if measurement is not None:
        real = slice(n, n + m)
        z[real], H[real], R[real, real] = measurement.y, measurement.H, measurement.R
        R[:n, real], R[real, :n] = -measurement.M, -measurement.M.T
    z[n + m :], H[n + m :], R[n + m :, n + m :] = (
        step.b - step.A.dot(step.x_prior),
        step.A,
        step.noise,
    )
    return z, H, R


@hookimpl
def constrainkf_solve(step: Step) -> tuple[Array, Array]:
    z, H, R = _stack(step)
    # A pseudo-inverse depends on units, so each state and row is scaled to its own deviation.
    # A state of no variance is known already, and drops out.
    states = np.sqrt(np.maximum(step.P.diagonal(), 0.0))
    known = np.where(states > 0, 0.0, step.x - step.x_prior)
    z, H = z - H.dot(known), H * states
    sizes = np.sqrt(np.abs(R.diagonal()) + (H * H).sum(axis=1))
    rows = 1 / np.where(sizes > 0, sizes, np.inf)
    k, n = H.shape
    saddle = np.zeros((k + n, k + n))
    saddle[:k, :k], saddle[:k, k:] = rows * R * rows[:, None], rows[:, None] * H
    saddle[k:, :k] = saddle[:k, k:].T
    inverse = np.linalg.pinv(saddle, 1e-15, hermitian=True)
    x = step.x_prior + known + states * inverse[k:, :k].dot(rows * z)
    return x, -states * inverse[k:, k:] * states[:, None]
