"""The adapter for filterpy's KalmanFilter."""

from __future__ import annotations

from typing import Any, ClassVar

import numpy as np
from filterpy.kalman import KalmanFilter
from numpy import ndarray

from .._inputs import numbers, square_matrix
from .._linalg.arrays import Array
from .._step.plan import Plan
from .._tables.per_step import one_per_step
from .._tables.table import read_table
from .call import Call, Function
from .filterpy_base import FilterpyAdapter, Run, control_effects, inverse_within
from .filterpy_update import KnownUpdate, below, swapped
from .measurements import as_array, read_matrix, read_measurement, read_noise, require_size, tidy
from .opaque import from_gain
from .protocols import Kalman


class KalmanUpdate(KnownUpdate):
    kf: Kalman

    def __init__(
        self, kf: Kalman, function: Function, z: Any, R: Any = None, H: Any = None
    ) -> None:
        self.kf = kf
        self.function = function
        self.given = z
        self.R = R
        self.H = H

    def _reported_z(self) -> Array:
        return self._laid_out(self.z.copy())

    def _linearized(self) -> Array:
        return read_matrix(self.kf.H if self.H is None else self.H, self.z, len(self.x_prior), "H")

    def _measure(self) -> None:
        z, H = self.z, self._linearized()
        if self.missing is not None:
            z, H = np.where(self.missing, 0.0, z.ravel()), np.where(self.missing[:, None], 0.0, H)
        self._z = z
        self.H = H
        self._call(self.function, z, self.R, H)

    def _call(self, function: Function, z: Array, R: Array, H: Array) -> None:
        kf = self.kf
        if z.ndim + self.x_prior.ndim > 2:
            z = self._laid_out(z)
        if len(H) == kf.dim_z:
            self.result = function(kf, z, R=None if R is kf.R else R, H=H)
        else:
            own, kf.dim_z = kf.dim_z, len(H)  # an error puts all of kf back
            self.result = function(kf, z, R=R, H=H)
            kf.dim_z = own

    def stack(self, function: Function, z: Array, H: Array, R: Array) -> None:
        z = np.concatenate([self._z.ravel(), z])
        self._call(function, z, below(self.R, R), np.concatenate((self.H, H)))


class CorrelatedUpdate(KalmanUpdate):
    def _measure(self) -> None:
        kf = self.kf
        M = np.atleast_2d(numbers(kf.M, "M"))
        if not M.any():  # filterpy 1.4.5 gives the default the wrong shape
            M = np.zeros((len(self.x_prior), self.z.size))
        self.M = M if self.missing is None else np.where(self.missing, 0.0, M)
        with swapped(kf, M=self.M):
            super()._measure()

    def stack(self, function: Function, z: Array, H: Array, R: Array) -> None:
        with swapped(self.kf, M=np.pad(self.M, ((0, 0), (0, len(z))))):
            super().stack(function, z, H, R)


class SteadyUpdate(KalmanUpdate):
    steady = True

    def __init__(self, kf: Kalman, function: Function, z: Any) -> None:
        super().__init__(kf, function, z)

    def _measure(self) -> None:
        kf, z = self.kf, self.z
        tidy(kf, "HK")
        require_size(z, len(kf.H))
        if self.missing is not None:
            z = np.where(self.missing, kf.H.dot(self.x_prior).ravel(), z.ravel())
        self.function(kf, z)


class SequentialUpdate(KalmanUpdate):
    def __init__(
        self,
        kf: Kalman,
        function: Function,
        start: int,
        z_i: Any,
        R_i: Any = None,
        H_i: Any = None,
    ) -> None:
        super().__init__(kf, function, z_i, R_i, H_i)
        self.start = start

    def run(self, x: Array, P: Array) -> None:
        kf = self.kf
        self.x_prior, self.P_prior = x, P
        z = read_measurement(np.nan if self.given is None else self.given)[0]
        self.rows = rows = slice(self.start, self.start + z.size)
        if self.given is not None:
            tidy(kf, "H")
            self.H = kf.H[rows] if self.H is None else self.H
            self._read(z, read_noise(kf.R, kf.dim_z)[rows, rows] if self.R is None else self.R)
        missing = self.missing
        if self.given is None or (missing is not None and missing.all()):
            kf.x_post, kf.P_post = x.copy(), P.copy()
            return
        z, R, H = self.z.ravel(), self.R, self._linearized()
        if missing is not None:
            z, H = np.where(missing, 0.0, z), np.where(missing[:, None], 0.0, H)
        # filterpy edits these in place, and takes them for columns.
        y_shape, z_shape = np.shape(kf.y), np.shape(kf.z)
        kf.x, kf.y, kf.z = (np.array(v).reshape(-1, 1) for v in (x, kf.y, kf.z))
        kf.K = kf.K.copy()
        self.function(kf, self.start, z, R, H)
        kf.z[rows, 0] = self.z.ravel()
        self._measurement = from_gain(
            kf.y[rows].copy(), H.dot(P).dot(H.T) + R, kf.K[:, rows].copy()
        )
        self._traces = *self._measurement[:3], H, self.start
        kf.x, kf.x_post = kf.x.reshape(x.shape), kf.x_post.reshape(x.shape)
        kf.y, kf.z = kf.y.reshape(y_shape), kf.z.reshape(z_shape)

    def set_gain(self, K: Array) -> None:
        self.kf.K[:, self.rows] = K


def _prediction_arguments(
    kf: Kalman, u: Any = None, B: Any = None, F: Any = None, Q: Any = None
) -> dict[str, object]:
    """The arguments that were given, as arrays, with u laid out like the state."""
    given = {"B": as_array(B, "B"), "F": as_array(F, "F"), "Q": Q, "u": u}
    if Q is not None and (type(Q) is not ndarray or Q.shape != kf.P.shape):
        given["Q"] = square_matrix(Q, len(kf.P), "Q")
    B = kf.B if B is None else given["B"]
    if u is not None and np.ndim(B) == 2:
        u = numbers(u, "u")
        if u.size == B.shape[1] or (u.size == 1 and not u.any()):
            given["u"] = np.resize(u, (B.shape[1], *kf.x.shape[1:]))
    return {name: value for name, value in given.items() if value is not None}


class KalmanAdapter(FilterpyAdapter[Kalman]):
    base = stock = KalmanFilter
    needs = ("F", "Q", "B", "R")
    self_contained = True
    predictions = ("predict", "predict_steadystate")
    known: ClassVar = {
        "update": KalmanUpdate,
        "update_correlated": CorrelatedUpdate,
        "update_sequential": SequentialUpdate,
        "update_steadystate": SteadyUpdate,
    }
    others: ClassVar = {
        "batch_filter": "batch",
        "get_prediction": "preview_prediction",
        "get_update": "preview_update",
        "rts_smoother": "smooth",
    }

    def _predict(self, call: Call, plan: Plan) -> object:
        kf, function = call.kf, call.function
        if type(kf.F) is not ndarray or type(kf.Q) is not ndarray or kf.B is not None:
            tidy(kf, "FQB")
        if not (call.args or call.kwargs):
            return function(kf)
        if function is getattr(self.stock, call.name, None):
            return function(kf, **_prediction_arguments(kf, *call.args, **call.kwargs))
        return call.run()

    def _smooth(
        self,
        kf: Kalman,
        run: Run,
        /,
        Fs: Any = None,
        Qs: Any = None,
        inv: Function = np.linalg.inv,
    ) -> tuple[Array, ...]:
        xs, Ps, us, frames, _ = run
        later = reversed(frames)  # in the order in which filterpy asks

        def each(given: Any, name: str) -> list[Any]:
            Ms = [getattr(kf, name[0])] * len(xs) if given is None else read_table(given, name).rows
            return [as_array(M, name[0]) for M in one_per_step(Ms, len(xs), name, surplus=True)]

        Fs, Qs = each(Fs, "Fs"), each(Qs, "Qs")
        Qs = [Q if np.shape(Q) == Ps[0].shape else square_matrix(Q, len(Ps[0]), "Q") for Q in Qs]
        xs, Ps, gains, predicted = KalmanFilter.rts_smoother(
            kf, xs, Ps, Fs, Qs, lambda P: inverse_within(next(later), inv, P)
        )
        if us is not None:  # the pass is linear, so what the inputs change can be added to it
            effects, shift = control_effects(kf.B, us, xs.shape[1]), np.zeros(xs.shape[:2])
            for k in reversed(range(len(xs) - 1)):
                shift[k] = gains[k].dot(shift[k + 1] - effects[k + 1])
            xs += shift.reshape(xs.shape)
        return xs, Ps, gains, predicted
