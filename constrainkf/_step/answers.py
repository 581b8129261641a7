"""Checking what a method's hook returns, whoever wrote it."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._errors import PluginError
from .._gaussian.conditioning import polish, refactored
from .._inputs import all_finite
from .._linalg.arrays import Array, Estimate, count
from .._linalg.dense import cholesky, diagonal
from .._linalg.equalities import Equalities
from .._linalg.roots import deviations, is_indefinite, square, well_conditioned_cholesky
from .step import Step

# A result may be wrong by this fraction, which is far above its rounding.
_TOLERANCE = 1e-6
# It may have this much negative variance, as a fraction of what the hook was given.
_ROUNDING = 1e-9
_REMEDY = "Correct the plugin, or choose another method."


def arrays(answer: Any, hook: str, method: str, *shapes: tuple[int, ...]) -> list[Array]:
    """The answer's parts as finite float arrays of these shapes. They may be the plugin's own."""
    try:
        parts = []
        for part, shape in zip(answer, shapes, strict=True):
            parts.append(array := np.asarray(part, float))
            if array.shape != shape or not all_finite(array):
                break
        else:
            return parts
    except (TypeError, ValueError):
        pass
    raise PluginError(
        f"method {method!r}: constrainkf_{hook} must return finite arrays of shapes {shapes}, "
        f"but returned {answer!r}. {_REMEDY}"
    )


def _meets(x: Array, rows: Equalities, x_given: Array, P_given: Array) -> bool:
    terms, missed = np.abs(rows.A), np.abs(rows.A.dot(x) - rows.b) / _TOLERANCE
    return not count(missed > terms.dot(np.abs(x))) or not count(
        missed > terms.dot(np.abs(x) + np.abs(x_given) + deviations(P_given))
    )


def cleaned(found: Estimate, step: Step, hard: Equalities | None, given: Estimate) -> Estimate:
    """A plugin's own arithmetic without its rounding. It raises if there is more amiss than that.

    ``given`` is the estimate that the method started from.
    """
    (x, P), (x_given, P_given), context = found, given, step._context
    if hard is not None and not _meets(x, hard, x_given, P_given):
        raise PluginError(
            f"method {step.method!r} returned an estimate that violates the hard equalities. "
            f"{_REMEDY}"
        )
    if hard is not None and context.M is None and (sound := refactored(x, P, hard, P_given)):
        return sound
    if hard is None and (L := well_conditioned_cholesky(P, P_given)) is not None:
        return x, square(L)
    padded = P + diagonal(_ROUNDING * P_given.diagonal())
    if cholesky(padded) is None and is_indefinite(padded, _TOLERANCE):
        raise PluginError(
            f"method {step.method!r} returned a covariance that is not positive semi-definite. "
            f"{_REMEDY}"
        )
    return polish(x, P, hard, P_given if context.M is None else context.P, context.M)
