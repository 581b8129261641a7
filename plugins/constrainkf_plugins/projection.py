"""Projection: move the unconstrained estimate to the nearest state that meets the constraints.

x ← x + Υ (b − A x),    P ← (I − ΥA) P (I − ΥA)ᵀ,    Υ = W⁻¹Aᵀ (A W⁻¹Aᵀ)⁻¹
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from constrainkf import Method, Step, hookimpl


@hookimpl
def constrainkf_methods() -> list[Method]:
    return [Method("projection", options={"weight": "covariance"})]


@hookimpl
def constrainkf_project(step: Step) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    return step.project()
