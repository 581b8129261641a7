"""The restricted gain: the best K for which x_prior + K y meets the equalities.

K ← K + Aᵀ (A Aᵀ)⁻¹ (b − A x) (yᵀ S⁻¹ y)⁻¹ yᵀ S⁻¹
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.lapack import dposv

from constrainkf import Method, Step, hookimpl

Array = NDArray[np.float64]


@hookimpl
def constrainkf_methods() -> list[Method]:
    return [Method("gain", weight="identity")]


@hookimpl
def constrainkf_restrict_gain(step: Step) -> tuple[Array, Array] | None:
    measurement = step.measurement
    assert measurement is not None
    _, pull, singular = dposv(measurement.S, measurement.y)
    if singular:
        pull = np.linalg.pinv(measurement.S, hermitian=True).dot(measurement.y)
    surprise = measurement.y.dot(pull)
    if surprise < 1e-200:
        return None
    x, P = step.project()  # with this method's weight, it moves x by Aᵀ (A Aᵀ)⁻¹ (b − A x)
    return measurement.K + (x - step.x)[:, None].dot(pull[None] / surprise), P


@hookimpl
def constrainkf_project(step: Step) -> tuple[Array, Array]:
    """The gain's limit, for when there is no innovation to scale."""
    return step.project()
