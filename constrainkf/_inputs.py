"""Turning what people type into float arrays, or into an error that says what is wrong."""

from __future__ import annotations

import sys
from math import isfinite
from numbers import Real
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ._errors import ConstraintError
from ._linalg.arrays import Array
from ._linalg.dense import absolute_sum, cholesky, least_diagonal
from ._linalg.roots import deviations, is_indefinite

FLOAT = np.dtype(float)
# By NumPy's code for the kind. It would convert them all without an error.
_NOT_REAL = {"c": "complex numbers", "S": "text", "U": "text", "M": "dates", "m": "durations"}


class _Sparse(Protocol):
    def toarray(self) -> ArrayLike: ...


Matrix: TypeAlias = "ArrayLike | _Sparse"


def numbers(value: Any, what: str) -> Array:
    """A fresh float array. Masked entries, and None or pandas' NA among numbers, become NaN."""
    if type(value) is np.ndarray and value.dtype is FLOAT:
        return value.copy("K")
    try:
        if hasattr(value, "toarray"):
            value = value.toarray()
        if isinstance(value, np.ma.MaskedArray):
            value = np.ma.filled(value.astype(float), np.nan)
        array = np.asarray(value)
        if array.dtype == object and (pandas := sys.modules.get("pandas")):
            array = np.where(pandas.isna(array), np.nan, array)
        if array.dtype.kind not in _NOT_REAL:
            return array.astype(float)
        reason = f"it holds {_NOT_REAL[array.dtype.kind]}"
    except (TypeError, ValueError) as error:
        reason = str(error)
    raise ConstraintError(
        f"{what} is not an array of real numbers ({reason}). "
        "Pass a number, or lists of numbers that are all of one length."
    )


def brief(x: Array) -> str:
    """A state, short enough for an error."""
    return np.array2string(x, max_line_width=200, precision=6, threshold=8)


def all_finite(array: Array) -> bool:
    if array.size and isfinite(absolute_sum(array.T)):
        return True
    return bool(np.isfinite(array).all())  # the sum may only have overflowed


def require_finite(array: Array, what: str) -> Array:
    if not all_finite(array):
        raise ConstraintError(f"{what} contains NaN or infinity. Give it finite values.")
    return array


def flat(array: Array, what: str) -> Array:
    """A scalar, a row or a column, as a 1-D array."""
    if array.ndim > 1 and array.size not in array.shape:
        raise ConstraintError(f"{what} has shape {array.shape}. Pass a number, a row or a column.")
    return array.ravel()


def vector(value: Any, what: str) -> Array:
    return require_finite(flat(numbers(value, what), what), what)


def read_gate(gate: Any, what: str) -> float:
    """Larger ones would drop most good data, and are more likely meant as a level or a distance."""
    if not (isinstance(gate, Real) and 0 < float(gate) <= 0.5):
        raise ConstraintError(
            f"{what} is {gate!r}. Pass the probability with which good data may be left out, above "
            "0 and up to 0.5: for example 1e-4, which is 3.9 deviations. For no gate, pass None."
        )
    return float(gate)


def square_matrix(value: Any, n: int, what: str, finite: bool = True) -> Array:
    """An (n, n) matrix. A number or a vector stands for a diagonal."""
    array = numbers(value, what)
    array = require_finite(array, what) if finite else array
    if array.shape == (n, n):
        return array
    if array.size == 1 or (array.size == n and n in array.shape):
        return np.diag(np.broadcast_to(array.ravel(), n))
    raise ConstraintError(
        f"{what} has shape {array.shape}, but must be {n} by {n}. "
        f"Pass such a matrix, its {n} diagonal entries, or one number."
    )


def require_symmetric(M: Array, what: str) -> None:
    if M.size and absolute_sum((M - M.T).T) <= 1e-12 * least_diagonal(M):  # plainly so
        return
    sigma = deviations(M)
    if (np.abs(M - M.T) > 1e-6 * sigma * sigma[:, None] + 1e-12 * np.abs(M).max()).any():
        raise ConstraintError(f"{what} is not symmetric. Pass a symmetric matrix.")


def estimate(x: Any, P: Any) -> tuple[Array, Array]:
    """Checked copies of a mean, made flat, and its covariance."""
    mean = vector(x, "the state x")
    covariance = square_matrix(P, len(mean), "the covariance P")
    if cholesky(covariance) is None and is_indefinite(covariance, 1e-6):
        raise ConstraintError(
            "the covariance P is not positive semi-definite. Check its signs and correlations."
        )
    return mean, covariance
