"""Augmentation: observe the equalities as further measurements, in the filter's own update.

z ← [z; b],    H ← [H; A],    R ← diag(R, noise)
"""

from __future__ import annotations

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
    # filterpy inverts S as it stands, so rows far from its scale are brought near it.
    # Powers of two do that without rounding.
    if max(variances) < 256 * min(real) and max(real) < 256 * min(variances):
        return b, A, noise
    usual = np.log2([variance for variance in real if variance > 0] or [1.0]).mean()
    scale = 2.0 ** (8 * np.round((usual - np.log2(np.abs(variances))) / 16))
    return scale * b, scale[:, None] * A, scale * noise * scale[:, None]
