"""CubatureKalmanFilter, whose points need a root of P, and go stale when x or P changes."""

from __future__ import annotations

import numpy as np
from filterpy.kalman import CubatureKalmanFilter
from numpy.typing import NDArray

from constrainkf import Adapter, FilterCall, hookimpl

Array = NDArray[np.float64]


class Cubature(Adapter):
    base = CubatureKalmanFilter

    def read(self, kf: CubatureKalmanFilter) -> tuple[Array, Array]:
        x, P = super().read(kf)
        kf.x = x.reshape(-1, 1)  # as its predict leaves it, and its update needs it
        return kf.x, P

    def write(self, kf: CubatureKalmanFilter, x: Array, P: Array, stage: str | None) -> None:
        moved = not (np.array_equal(x, kf.x) and np.array_equal(P, kf.P))
        super().write(kf, x, P, stage)
        if moved and stage == "prior":
            kf.sigmas_f = self._points(kf)

    def around(self, call: FilterCall) -> object:
        kf = call.kf
        if call.name == "predict":
            return self._predict(call) if call.has_equality or _singular(kf.P) else call.run()
        drawn = np.array_equal(kf.x, kf.x_prior) and np.array_equal(kf.P, kf.P_prior)
        # The points that predict moved lack Q, so the filter would claim variance it cannot see.
        if call.has_equality or not (drawn and kf.sigmas_f.any()):
            kf.sigmas_f = self._points(kf)
        return call.run()

    def _points(self, kf: CubatureKalmanFilter) -> Array:
        offsets = np.sqrt(len(kf.P)) * self.root(kf.P).T
        points: Array = kf.x.ravel() + np.concatenate((offsets, -offsets))
        return points

    def _predict(self, call: FilterCall) -> object:
        """filterpy's own, with points that need no positive definite P in place of its own."""
        kf = call.kf
        points, fx = iter(self._points(kf)), kf.fx
        kf.P, kf.fx = np.eye(len(kf.P)), lambda _, *args: fx(next(points), *args)
        result = call.run()  # an error puts all of kf back
        # filterpy subtracts squares of the states, whose rounding would pass for variance.
        away = kf.sigmas_f - kf.x.T
        kf.fx, kf.P = fx, away.T.dot(away) / len(away) + kf.Q
        kf.P_prior = kf.P.copy()
        return result


def _singular(P: Array) -> bool:
    try:
        np.linalg.cholesky(P)
    except np.linalg.LinAlgError:
        return True
    return False


@hookimpl
def constrainkf_adapter(filter_class: type) -> Adapter | None:
    return Cubature() if issubclass(filter_class, CubatureKalmanFilter) else None
