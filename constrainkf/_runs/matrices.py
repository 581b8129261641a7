"""Model matrices that change from step to step."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._errors import ConstraintError
from .._inputs import numbers
from .._linalg.arrays import Array
from .._linalg.stacks import least_variances
from .._per_step import values_per_step


def _matrix(value: Any, shape: tuple[int, int], what: str) -> Array:
    M = numbers(value, what)
    if not M.ndim and what[0] in "QR":
        return M * np.eye(shape[0])
    if what[0] == "R" and M.shape == shape[:1]:  # its diagonal, as ``update`` reads it
        return np.diag(M)
    if np.atleast_2d(M).shape != shape:
        raise ConstraintError(
            f"{what} has shape {M.shape}, but must be {shape[0]} by {shape[1]}. Check it against "
            "the size of x and the columns of zs. Entries of z that a step lacks are NaN."
        )
    return M.reshape(shape)


def read_stack(
    given: Any, steps: int, shape: tuple[int, int], what: str, default: Any = None
) -> Array:
    """One checked matrix for each step. As in filterpy, None stands for the filter's own."""
    given = values_per_step(given, steps, what, "matrix")
    if type(given) is np.ndarray and given.dtype == float and given.shape[1:] == shape:
        Ms = given
    else:
        each = (_matrix(default if M is None else M, shape, what) for M in given)
        Ms = np.array(list(each)).reshape(steps, *shape)
    bad, fault = (
        ~np.isfinite(Ms).all(axis=(1, 2)),
        "contains NaN or infinity. Give it finite values",
    )
    if what[0] in "QR" and not bad.any():
        bad = least_variances(Ms, 1e-6) < -1e-6
        fault = "is not symmetric and positive semi-definite. Pass a covariance"
    if bad.any():
        raise ConstraintError(f"{what}{f'[{bad.argmax()}]' * what.endswith('s')} {fault}.")
    return Ms


def read_matrices(
    kf: object, given: dict[str, Any], steps: int, n: int, m: int
) -> dict[str, Array]:
    """Those of Fs, Qs, Hs and Rs that were given."""
    shapes, found = {"Fs": (n, n), "Qs": (n, n), "Hs": (m, n), "Rs": (m, m)}, {}
    for name, value in given.items():
        if value is not None:
            if not hasattr(kf, name[0]) or (name == "Hs" and hasattr(kf, "predict_x")):
                kept = f"{name[0]}_inv" if hasattr(kf, f"{name[0]}_inv") else "a function"
                raise ConstraintError(
                    f"{name} was given, but this filter has {kept} in place of {name[0]}. "
                    "Leave it out, or give a KalmanFilter the same model."
                )
            found[name] = read_stack(value, steps, shapes[name], name, getattr(kf, name[0]))
    return found
