"""The adapter for filterpy's ExtendedKalmanFilter."""

from __future__ import annotations

from typing import Any, ClassVar

import numpy as np
from filterpy.kalman import ExtendedKalmanFilter
from numpy import ndarray
from scipy.linalg import inv

from .._inputs import require_finite
from .._linalg.arrays import Array
from .._step.plan import Plan
from .call import Call, Function
from .filterpy_base import FilterpyAdapter
from .filterpy_update import KnownUpdate, below, swapped
from .measurements import blind, read_matrix, require_size, tidy
from .protocols import Extended


def as_tuple(args: Any) -> tuple[Any, ...]:
    """The arguments of ``HJacobian`` or ``Hx``, of which filterpy lets a single one stand alone."""
    return args if isinstance(args, tuple) else (args,)


class _Earlier:
    """The Jacobian that ``predict_update`` took before predicting."""

    def __init__(self, H: Any) -> None:
        self.H = H

    def __call__(self, x: Array) -> Any:
        return self.H


class ExtendedUpdate(KnownUpdate):
    kf: Extended

    def __init__(
        self,
        kf: Extended,
        function: Function,
        z: Any,
        HJacobian: Function,
        Hx: Function,
        R: Any = None,
        args: Any = (),
        hx_args: Any = (),
        residual: Function = np.subtract,
    ) -> None:
        self.kf, self.function, self.given = kf, function, z
        self.HJacobian, self.Hx, self.residual = HJacobian, Hx, residual
        self.R, self.args, self.hx_args = R, args, hx_args

    def _skip(self) -> None:
        self.result = self.function(self.kf, None, HJacobian=self.HJacobian, Hx=self.Hx)

    def _jacobian(self, x: Array, *args: object) -> Array:
        H: Array = self.HJacobian(x, *args) if args else self.HJacobian(x)
        if type(H) is not ndarray or H.shape != (self.z.size, len(x)):
            H = read_matrix(H, self.z, len(x), "HJacobian's result")
        if self.missing is not None:
            H = np.where(self.missing[:, None], 0.0, H)
        self.H = H
        return H

    def _linearized(self) -> Array:
        H = self._jacobian(self.x_prior, *as_tuple(self.args))
        return require_finite(H, "HJacobian's result")

    def _difference(self, z: Array, expected: Array) -> Array:
        """The user's residual, on two arrays of one shape, laid out like the state."""
        if type(expected) is not ndarray or expected.shape != z.shape:
            expected = np.atleast_1d(np.asarray(expected))
            require_size(z, expected.size)
            z = z.reshape(expected.shape)
        self._expected = expected
        residual = self.residual if self.missing is None else blind(self.residual, self.missing)
        y: Array = residual(z, expected)
        if type(y) is ndarray and y.ndim + self.x_prior.ndim == 2:
            return y
        return self._laid_out(np.asarray(y))

    def _measure(self) -> None:
        kf = self.kf
        z = self.z
        R = self.R
        try:
            self.result = self.function(
                kf,
                z,
                HJacobian=self._jacobian,
                Hx=self.Hx,
                R=None if R is kf.R else R,
                args=self.args,
                hx_args=self.hx_args,
                residual=self._difference,
            )
        except ValueError:
            if self.H is not None:
                require_finite(self.H, "HJacobian's result")
            raise
        if type(self.HJacobian) is _Earlier:  # here filterpy 1.4.5 sets SI too
            kf.SI = inv(kf.S)

    def stack(self, function: Function, z: Array, H: Array, R: Array) -> None:
        m = self.z.size
        rows = np.concatenate([self.H, H])

        def difference(a: Array, b: Array) -> Array:
            real = self._difference(a[:m], b[:m].reshape(self._expected.shape))
            return np.concatenate([real, a[m:] - b[m:]])

        # The user's model was evaluated at this same prior a moment ago.
        self.result = function(
            self.kf,
            self._laid_out(np.concatenate([self.z.ravel(), z])),
            HJacobian=lambda x, *args: rows,
            Hx=lambda x, *args: np.concatenate([self._laid_out(self._expected), H.dot(x)]),
            R=below(self.R, R),
            residual=difference,
        )


class ExtendedAdapter(FilterpyAdapter[Extended]):
    base = stock = ExtendedKalmanFilter
    needs = ("F", "Q", "B", "R")
    known: ClassVar = {"update": ExtendedUpdate}
    others: ClassVar = {"predict_update": "predict_update"}

    def _predict(self, call: Call, plan: Plan) -> object:
        kf = call.kf
        if type(kf.F) is not ndarray or type(kf.Q) is not ndarray or type(kf.B) is not int:
            tidy(kf, "FQB")
        return call.run()

    def _halves(
        self,
        kf: Extended,
        z: Any,
        HJacobian: Function,
        Hx: Function,
        args: Any = (),
        hx_args: Any = (),
        u: Any = 0,
    ) -> tuple[Call, Call]:
        """``predict_update`` as two calls. Like filterpy's, it takes H before predicting."""
        H = HJacobian(self.read(kf)[0], *as_tuple(args))
        update = self._call(kf, "update", z, _Earlier(H), Hx, hx_args=hx_args)
        return Call(kf, _predict_linearly, "predict", (u,), {}), update


def _predict_linearly(kf: Extended, u: object) -> None:
    """The prediction inside ``predict_update``, which ignores a subclass's ``predict_x``."""
    with swapped(kf, predict_x=lambda u: ExtendedKalmanFilter.predict_x(kf, u)):
        ExtendedKalmanFilter.predict(kf, u)
