"""Reading measurements and model matrices, and hiding gaps from a filter."""

from __future__ import annotations

from contextlib import suppress
from math import isfinite
from typing import Any

import numpy as np
from numpy import ndarray

from .._errors import ConstraintError
from .._inputs import FLOAT, all_finite, flat, numbers, square_matrix
from .._linalg.arrays import Array
from .._linalg.dense import absolute_sum
from .protocols import Residual


def read_measurement(z: object) -> tuple[Array, Array | None]:
    """z as a float array, and a flat mask of its missing entries if it has any."""
    if type(z) is not ndarray or z.dtype is not FLOAT or z.ndim != 1:
        z = np.atleast_1d(numbers(z, "the measurement z"))
        flat(z, "the measurement z")
    if (z.size and isfinite(absolute_sum(z))) or all_finite(z):
        return z, None
    if np.isinf(z).any():
        raise ConstraintError(
            f"the measurement z = {z.ravel()} is infinite. Pass NaN for entries that are missing."
        )
    return z, np.isnan(z).ravel()


def require_size(z: Array, size: int, model: str | None = None) -> None:
    if z.size != size:
        model = model or f"its model gives {size}"
        raise ConstraintError(
            f"the measurement z has {z.size} entries, but {model}. "
            "Pass one entry (in a table, one column) per row of the model, with NaN for those that "
            "are missing."
        )


def require_columns(kf: object, columns: list[Any] | None) -> None:
    """Refuse a table whose columns are not one for each sensor of the filter's own model."""
    H, R = getattr(kf, "H", 0), getattr(kf, "R", 0)
    model = H if np.ndim(H) == 2 and hasattr(kf, "M") else R  # only a KalmanFilter's H is in use
    if columns and np.ndim(model) == 2 and len(columns) != (m := np.shape(model)[0]):
        raise ConstraintError(
            f"the measurement z has {len(columns)} entries, as zs has the columns {columns}, but "
            f"the filter measures {m}. Pass one column for each, and leave out any others."
        )


def read_matrix(H: object, z: Array, n: int, what: str) -> Array:
    """The matrix that maps n states to z."""
    if type(H) is np.ndarray and H.shape == (z.size, n):
        return H
    H = np.atleast_2d(numbers(H, what))
    if H.ndim != 2 or H.shape[1] != n:
        raise ConstraintError(f"{what} has shape {H.shape}. It needs {n} columns, one per state.")
    require_size(z, len(H), f"{what} has shape {H.shape}")
    return H


def read_noise(R: object, size: int) -> Array:
    """R as a matrix. Its variances may be infinite."""
    if type(R) is np.ndarray and R.shape == (size, size):
        return R
    if type(R) is np.ndarray and R.ndim == 2 and 1 < len(R) == R.shape[1]:
        raise ConstraintError(
            f"the measurement z has {size} entries, but the measurement noise R has shape "
            f"{R.shape}. Pass one entry (in a table, one column) per row of R, or an R that fits."
        )
    return square_matrix(R, size, "the measurement noise R", finite=False)


def weightless(R: object, size: int) -> Array:
    """A mask of the entries of z to which R gives an infinite variance."""
    with suppress(ConstraintError):  # the filter's update says what is wrong with it, if anything
        return read_noise(R, size).diagonal() == np.inf  # type: ignore[no-any-return]
    return np.zeros(size, bool)


def uncouple(R: Array, missing: Array) -> Array:
    """R with its missing entries independent of the rest. Their variance then has no effect."""
    filler = R.diagonal()[~missing].max() or 1.0
    apart: Array = np.where(missing | missing[:, None], 0.0, R) + np.diag(filler * missing)
    return apart


def blind(residual: Residual, missing: Array) -> Residual:
    """A residual that is zero where z is missing, and never shows the user's function a NaN."""

    def difference(a: Array, b: Array) -> Array:
        found = np.asarray(residual(np.where(np.isnan(a), b, a), b))
        return np.where(missing.reshape(found.shape), 0.0, found)

    return difference


def as_array(value: Any, name: str) -> Any:
    """A model matrix as an array. filterpy has its own rules for plain numbers as Q, R and B."""
    if type(value) is np.ndarray or value is None or (np.isscalar(value) and name in "QRB"):
        return value
    array = numbers(value, name)
    return np.atleast_2d(array) if name in "FH" else array


def tidy(kf: object, names: str) -> None:
    """Make arrays of the filter's matrices with these one-letter names."""
    for name in names:
        value = getattr(kf, name)
        if type(value) is not np.ndarray and (array := as_array(value, name)) is not value:
            setattr(kf, name, array)
