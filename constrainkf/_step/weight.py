"""The weight W that says which feasible state is nearest."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg.lapack import dpotrf, dtrtri

from .._errors import ConstraintError
from .._inputs import require_symmetric, square_matrix
from .._linalg.arrays import Array

# As users state it.
WeightLike: TypeAlias = (
    "Literal['covariance', 'identity'] | ArrayLike | Callable[[Array], ArrayLike]"
)
# A root of W⁻¹, a function from P to such a root, or None for W = P⁻¹.
Weight = Array | Callable[[Array], Array] | None


def _inverse_root(W: Any, n: int, what: str) -> Array:
    W = square_matrix(W, n, what)
    require_symmetric(W, what)
    upper, failed = dpotrf(0.5 * (W + W.T))
    if failed or (upper.diagonal() ** 2 < 1e-15 * W.diagonal()).any():
        raise ConstraintError(
            f"{what} is not positive definite. Pass a positive definite matrix, or "
            "weight='covariance', which also accepts a singular P."
        )
    return dtrtri(upper)[0]  # type: ignore[no-any-return]


def read_weight(weight: Any, n: int) -> Weight:
    if isinstance(weight, str):
        if weight not in ("covariance", "identity"):
            raise ConstraintError(
                f"unknown weight {weight!r}. "
                "Use 'covariance', 'identity', a matrix W, or a function from P to W."
            )
        return None if weight == "covariance" else np.eye(n)
    if callable(weight):
        return lambda P: _inverse_root(weight(P.copy()), n, "the weight function's result")
    return _inverse_root(weight, n, "the weight")


def weight_root(weight: Weight, P: Array) -> Array | None:
    """The root of W⁻¹ for this P, or None for W = P⁻¹."""
    return weight(P) if callable(weight) else weight
