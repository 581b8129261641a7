"""The Hessian of the Lagrangian |u|² / 2 + Σ multiplier · value, for SQP's quadratic programs.

Second derivatives are dear, so the identity stands in for it while the steps shrink quickly.
"""

from __future__ import annotations

import numpy as np

from .._linalg.arrays import TINY, Array, norms
from .._linalg.dense import cholesky, eigh, frobenius

# It is taken once a step is over this fraction of the last, and over the second fraction of u,
_SLOW, _NEGLIGIBLE_STEP = 0.2, 1e-7
# but not in so many first iterations, or up to as many more at a corner.
_FIRST_ORDER_ITERATIONS = 2
# With less curvature than this, it waits until the search has run so many times as long.
_FLAT, _FLAT_BACKOFF = 1e-2, 3
# The eigenvalue below which it is confined to the tangent space, and the least that it keeps.
_INDEFINITE, _LEAST_EIGENVALUE = 0.1, 1e-3
# Normals that are closer than this, in radians, count as one.
_DEPENDENT = 1e-7


class Hessian:
    """``H``, which is positive definite, and a root ``R`` of its inverse."""

    def __init__(self, size: int) -> None:
        self.H = self.R = self._identity = np.eye(size)
        self._due = _FIRST_ORDER_ITERATIONS

    def forget(self) -> None:
        self.H = self.R = self._identity

    def is_due(self, iteration: int, corners: int, step: float, last: float, whole: float) -> bool:
        """From the lengths of this step, the last one and the whole move."""
        slow = step > max(_SLOW * last, _NEGLIGIBLE_STEP * whole)
        return slow and iteration > self._due + min(corners, _FIRST_ORDER_ITERATIONS)

    def take(self, iteration: int, curvature: Array, normals: Array) -> None:
        """From the Hessian of Σ multiplier · value, and the gradients of the active rows."""
        eye = self._identity
        H = eye + 0.5 * (curvature + curvature.T)
        if cholesky(H - _INDEFINITE * eye) is None:  # only the reduced Hessian matters
            normals = normals / np.maximum(norms(normals), TINY)[:, None]
            across = np.linalg.pinv(normals, _DEPENDENT).dot(normals)
            H = (eye - across).dot(H).dot(eye - across) + across
        values, axes = eigh(H)
        values = np.maximum(np.abs(values), _LEAST_EIGENVALUE)
        self.H, self.R = (axes * values).dot(axes.T), axes / np.sqrt(values)
        self._due = iteration * (1 if frobenius(curvature) > _FLAT else _FLAT_BACKOFF)
