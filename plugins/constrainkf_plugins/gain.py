"""The restricted gain: the best K for which x_prior + K y meets the equalities.

K ← K + Aᵀ (A Aᵀ)⁻¹ (b − A x) (yᵀ S⁻¹ y)⁻¹ yᵀ S⁻¹
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from constrainkf import Method, Step, hookimpl

Array = NDArray[np.float64]


@hookimpl
def constrainkf_methods() -> list[Method]:
    return [Method("gain", weight="identity")]


@hookimpl
def constrainkf_restrict_gain(step: Step) -> tuple[Array, Array] | None:
    measurement = step.measurement
    assert measurement is not None
    pull = np.linalg.solve(measurement.S, measurement.y)
    surprise = measurement.y.dot(pull)
    lengths = np.linalg.norm(step.A, axis=1)
    A, b = step.A / lengths[:, None], step.b / lengths
    left, values, right = np.linalg.svd(A, full_matrices=False)
    if surprise < 1e-200 or values[-1] < 1e-4:
        return None
    move = ((b - A.dot(step.x)).dot(left) / values).dot(right)
    onto = np.eye(len(step.x)) - right.T.dot(right)
    return measurement.K + np.outer(move, pull / surprise), onto.dot(step.P).dot(onto.T)


@hookimpl
def constrainkf_project(step: Step) -> tuple[Array, Array]:
    """The gain's limit, for when there is no innovation to scale or the formula is unsafe."""
    return step.project()
