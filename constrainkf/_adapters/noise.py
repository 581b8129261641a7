"""Reading a filter's Q and R: numbers and diagonals, infinite variances, and negative ones."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager

import numpy as np
from numpy import ndarray

from .._errors import ConstraintError
from .._inputs import square_matrix
from .._linalg.arrays import Array

# A variance that is negative by less than this fraction of the largest is a formula's rounding.
_ROUNDING = 1e-12


def require_variances(kf: object, names: Iterable[str]) -> None:
    for name in names:
        value = vars(kf).get(name)
        is_matrix = type(value) is ndarray and value.ndim == 2 and value.dtype == float
        if is_matrix and min(value.diagonal().tolist(), default=0) >= 0:  # type: ignore[union-attr]
            continue
        try:
            array = np.asarray(value, float)
        except (TypeError, ValueError):  # its reader says what is wrong
            continue
        variances = array.diagonal() if array.ndim == 2 else array.ravel()
        if (
            negative := variances
            < -_ROUNDING * variances.max(initial=0.0, where=variances < np.inf)
        ).any():
            raise ConstraintError(
                f"{name} has the negative variance {variances[negative][0]:g}, so {name} is not "
                "symmetric and positive semi-definite. Pass a covariance."
            )


def short_forms(kf: object, size_of_z: Callable[[], int] | None = None) -> dict[str, int]:
    """Which of kf.Q and kf.R are a number or a diagonal, and the size of the matrix that is meant.

    R is looked at only if there is a function that gives the size of z, or zero if that is unknown.
    """
    found, attributes = {}, kf.__dict__
    for name in "QR" if size_of_z else "Q":
        value = attributes.get(name)
        if (type(value) is ndarray and value.ndim == 2 and len(value) > 1) or value is None:
            continue
        size = size_of_z() if size_of_z and name == "R" else np.size(attributes.get("x", ()))
        if size > 1 and np.size(value) in (1, size):
            found[name] = size
    return found


def write_out(kf: object, sizes: Mapping[str, int]) -> None:
    """Replace each named attribute, a number or a diagonal, by the matrix that it stands for."""
    for name, size in sizes.items():
        kf.__dict__[name] = square_matrix(kf.__dict__[name], size, name, finite=False)


@contextmanager
def written_out(kf: object, sizes: Mapping[str, int]) -> Iterator[None]:
    """``write_out`` for the length of a call, since filterpy would add a number to every entry.

    The short form comes back afterwards, unless the filter's own code has changed the matrix.
    """
    given = {name: kf.__dict__[name] for name in sizes}
    write_out(kf, sizes)
    matrices = {name: kf.__dict__[name].copy() for name in sizes}
    yield  # an error puts all of kf back
    for name, matrix in matrices.items():
        if np.array_equal(kf.__dict__.get(name, ()), matrix):
            kf.__dict__[name] = given[name]


def without_infinite(R: Array) -> tuple[Array, Array]:
    """R, or a stack of them, with unit noise in place of any infinite variance, and their mask."""
    infinite = np.einsum("...ii->...i", R) == np.inf
    crossed = infinite[..., None] | infinite[..., None, :]
    return np.where(crossed, np.eye(R.shape[-1]), R), infinite
