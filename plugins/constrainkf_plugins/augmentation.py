"""Augmentation: observe the equalities as further measurements, in the filter's own update.

z ← [z; b],    H ← [H; A],    R ← diag(R, noise)
"""

from __future__ import annotations

from math import log2

import numpy as np
from numpy.typing import NDArray

from constrainkf import Method, Step, hookimpl

Array = NDArray[np.float64]


@hookimpl
def constrainkf_methods() -> list[Method]:
    return [Method("augmentation")]


@hookimpl
def constrainkf_augment(step: Step) -> tuple[Array, Array, Array]:
    A, b, noise, measurement = step.A, step.b, step.noise, step.measurement
    variances = (A.dot(step.P).dot(A.T) + noise).diagonal().tolist()
    real = [1.0] if measurement is None else measurement.S.diagonal().tolist()
    usual = sum(log2(variance) for variance in real if variance > 0) / len(real)
    # filterpy inverts S as it stands, so rows far from its scale are brought near it.
    # Powers of two do that without rounding.
    powers = [8 * round((usual - log2(variance)) / 16) for variance in variances]
    if not any(powers):
        return b, A, noise
    scale = 2.0 ** np.array(powers)
    return scale * b, scale[:, None] * A, scale * noise * scale[:, None]
