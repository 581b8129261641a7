"""EnsembleKalmanFilter, whose members must each be feasible, since the model is run on them.

The method constrains x and P. The members are moved together to match, and any that is then
infeasible is projected.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from filterpy.kalman import EnsembleKalmanFilter
from numpy.typing import NDArray

from constrainkf import Adapter, ConstraintError, FilterCall, hookimpl

Array = NDArray[np.float64]


class Ensemble(Adapter):
    base = EnsembleKalmanFilter

    def check_settings(self, kf: EnsembleKalmanFilter, settings: Mapping[str, object]) -> None:
        if not settings["feedback"]:
            raise ConstraintError(
                "an EnsembleKalmanFilter goes on from its members, which are constrained, so it "
                "always feeds back. Leave feedback=False out."
            )
        if settings["gate"]:
            raise ConstraintError(
                "gate= tests a filter's y and S, and an EnsembleKalmanFilter keeps no y. Use a "
                "UKF, or leave the gate out and pass None for bad measurements."
            )

    def write(self, kf: EnsembleKalmanFilter, x: Array, P: Array, stage: str | None) -> None:
        if stage is None:  # a new start
            kf.sigmas = self._carried(kf.sigmas, kf.x, kf.P, x, P)
        super().write(kf, x, P, stage)

    def around(self, call: FilterCall) -> object:
        kf = call.kf
        result = self._predict(call) if call.name == "predict" else self._update(call)
        # filterpy's P is that of the members only on average, and can be indefinite.
        own, kf.P = kf.P, _covariance(kf.sigmas)
        (x, P), members = self.read(kf), kf.sigmas
        if call.enforce():
            carried = self._carried(members, x, P, kf.x, kf.P)
            kf.sigmas = call.project(carried, P)
            if not np.array_equal(kf.sigmas, carried):
                self._centre(call, P)
        acted = call.has_equality or not np.array_equal(kf.sigmas, members)
        if not acted and not np.array_equal(own, P):
            self.write(kf, x, own, "prior" if call.name == "predict" else "post")
        return result

    def _predict(self, call: FilterCall) -> object:
        kf = call.kf
        if np.array_equal(kf.x_prior, kf.x_post) and (kf.x != kf.sigmas.mean(axis=0)).any():
            kf.sigmas = _within_inequalities(call)  # they were just drawn
        return call.run()

    def _update(self, call: FilterCall) -> object:
        """The process noise has moved members past the inequalities, where hx may be undefined."""
        kf = call.kf
        within, hx = iter(_within_inequalities(call)), kf.hx
        kf.hx = lambda _: hx(next(within))
        result = call.run()  # an error puts all of kf back
        kf.hx = hx
        return result

    def _centre(self, call: FilterCall, P: Array) -> None:
        """x is the members' mean, unless the set is so curved that this is not feasible."""
        mean = call.kf.sigmas.mean(axis=0)
        (nearest,) = call.project(mean[None], P)
        if (np.abs(nearest - mean) <= 1e-12 * np.abs(call.kf.sigmas).max(axis=0)).all():
            call.kf.x = nearest

    def _carried(self, members: Array, x: Array, P: Array, x_new: Array, P_new: Array) -> Array:
        """The members under the affine map from (x, P) to the new pair that moves them least."""
        if np.array_equal(P, P_new):
            return members + (x_new - x)
        L, sigma = self.root(P), np.sqrt(np.maximum(P.diagonal(), 0.0))
        sigma[sigma == 0] = np.inf
        whiten = np.linalg.pinv(L / sigma[:, None]) / sigma
        L_new = self.root(P_new)
        left, _, right = np.linalg.svd(whiten.dot(L_new))
        moved: Array = x_new + (members - x).dot(whiten.T).dot(left.dot(right)).dot(L_new.T)
        return moved


def _within_inequalities(call: FilterCall) -> Array:
    members = call.kf.sigmas
    return call.project(members, _covariance(members), beyond_limits=True)


def _covariance(members: Array) -> Array:
    away = members - members.mean(axis=0)
    P: Array = away.T.dot(away) / max(len(away) - 1, 1)
    return P


@hookimpl
def constrainkf_adapter(filter_class: type) -> Adapter | None:
    return Ensemble() if issubclass(filter_class, EnsembleKalmanFilter) else None
