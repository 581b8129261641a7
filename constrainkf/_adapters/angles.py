"""Differences of states that wrap around, as angles do. A filter's ``residual_x`` knows them."""

from __future__ import annotations

import numpy as np

from .._linalg.arrays import TOLERANCE, Array


def unwrapped(kf: object, earlier: Array, x: Array) -> Array:
    """``earlier``, moved by whole turns until x − earlier is the filter's own difference.

    It is the same array if there is no turn to make.
    """
    residual = getattr(kf, "residual_x", np.subtract)
    if residual is np.subtract or not callable(residual):
        return earlier
    a, b = x.flatten(), earlier.flatten()
    wraps = a - b - np.ravel(residual(a.copy(), b.copy()))
    wraps[np.abs(wraps) <= TOLERANCE * (np.abs(a) + np.abs(b))] = 0.0
    return earlier + wraps.reshape(earlier.shape) if wraps.any() else earlier
