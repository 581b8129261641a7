"""SquareRootKalmanFilter, whose own setter cannot take a singular P."""

from __future__ import annotations

from typing import Any

import numpy as np
from filterpy.kalman import SquareRootKalmanFilter
from numpy.typing import NDArray

from constrainkf import Adapter, hookimpl

Array = NDArray[np.float64]


class SquareRoot(Adapter):
    base = SquareRootKalmanFilter

    def read(self, kf: SquareRootKalmanFilter) -> tuple[Array, Array]:
        # filterpy 1.4.5 computes with L Lᵀ, but its P shows Lᵀ L.
        kf.x = np.asarray(kf.x, float)
        return kf.x, kf.P1_2.dot(kf.P1_2.T)

    def write(self, kf: SquareRootKalmanFilter, x: Array, P: Array, stage: str | None) -> None:
        state = vars(kf)
        if not np.array_equal(P, self.read(kf)[1]):
            # Rotated until it is symmetric, so that both ways of squaring it agree.
            L = self.root(P)
            left, _, right = np.linalg.svd(L)
            state["_P1_2"] = L.dot(left.dot(right).T)
        kf.x = x
        if stage is not None:
            state[f"x_{stage}"], state[f"_P1_2_{stage}"] = x.copy(), kf.P1_2.copy()

    def innovation(self, kf: SquareRootKalmanFilter) -> tuple[Any, Any, Any] | None:
        # In filterpy 1.4.5, S and K hold parts of a factorization.
        return super().innovation(kf) if hasattr(kf, "S1_2") else None


@hookimpl
def constrainkf_adapter(filter_class: type) -> Adapter | None:
    return SquareRoot() if issubclass(filter_class, SquareRootKalmanFilter) else None
