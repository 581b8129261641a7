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
    A, measurement = step.A, step.measurement
    variances = (A.dot(step.P) * A).sum(axis=1) + step.noise.diagonal()
    usual = 0.0 if measurement is None else np.log2(measurement.S.diagonal()).mean()
    # filterpy inverts S as it stands, so rows far from its scale are brought near it.
    # Powers of two do that without rounding.
    scale = 2.0 ** (8 * np.round((usual - np.log2(variances)) / 16))
    return scale * step.b, scale[:, None] * A, scale * step.noise * scale[:, None]
