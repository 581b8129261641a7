"""Checking what a method's hook returns, whoever wrote it."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._errors import PluginError
from .._inputs import all_finite
from .._linalg.arrays import Array, count
from .._linalg.dense import cholesky, diagonal
from .._linalg.equalities import Equalities
from .._linalg.roots import deviations, is_indefinite

# A result may be wrong by this fraction, which is far above its rounding.
_TOLERANCE = 1e-6
# It may have this much negative variance, as a fraction of what the hook was given.
_ROUNDING = 1e-9
_REMEDY = "Correct the plugin, or choose another method."


def arrays(answer: Any, hook: str, method: str, *shapes: tuple[int, ...]) -> list[Array]:
    """The answer's parts as finite float arrays of these shapes. They may be the plugin's own."""
    try:
        parts = [np.asarray(part, float) for part in answer]
        if tuple([part.shape for part in parts]) == shapes and all(map(all_finite, parts)):
            return parts
    except (TypeError, ValueError):
        pass
    raise PluginError(
        f"method {method!r}: constrainkf_{hook} must return finite arrays of shapes {shapes}, "
        f"but returned {answer!r}. {_REMEDY}"
    )


def require_sound(
    x: Array, P: Array, x_given: Array, P_given: Array, hard: Equalities | None, method: str
) -> None:
    """Raise unless P is a covariance and x meets the hard equalities."""
    padded = P + diagonal(_ROUNDING * P_given.diagonal())
    if cholesky(padded) is None and is_indefinite(padded, _TOLERANCE):
        raise PluginError(
            f"method {method!r} returned a covariance that is not positive semi-definite. {_REMEDY}"
        )
    if hard is not None:
        size = np.abs(hard.A).dot(np.abs(x) + np.abs(x_given) + deviations(P_given))
        if count(np.abs(hard.A.dot(x) - hard.b) > _TOLERANCE * size):
            raise PluginError(
                f"method {method!r} returned an estimate that violates the hard equalities. "
                f"{_REMEDY}"
            )
