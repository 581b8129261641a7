"""The models of an EKF and a UKF, as functions that can be called at any step and state."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, Generic

import numpy as np

from .._adapters import protocols
from .._adapters.angles import turns_to, unwrapped
from .._adapters.attributes import restore
from .._adapters.call import Function
from .._adapters.filterpy_base import Filter, Run
from .._adapters.measurements import blind, read_matrix, require_size
from .._adapters.unscented import UnscentedAdapter
from .._linalg.arrays import Array, count
from .._linalg.roots import deviations, generalized_inverse
from .._step.plan import Plan
from .model import Probing
from .periods import periods


def _tuple(args: Any) -> tuple[Any, ...]:
    return args if isinstance(args, tuple) else (args,)


class _Functions(Generic[Filter]):
    """``states`` holds the filter's attributes before each prediction, in case it keeps a clock.

    ``prediction`` gives the arguments of a step's ``predict``, for a state of some shape.
    """

    residual: Function

    def __init__(
        self,
        kf: Filter,
        zs: Array,
        prediction: Callable[[int, tuple[int, ...]], dict[str, object]],
        states: list[dict[str, object]],
        plans: list[Plan],
    ) -> None:
        self.plans = plans
        self.kf, self.zs, self.prediction, self.states = kf, zs, prediction, states
        self.shape, self.gaps = np.shape(kf.x), np.isnan(zs)

    def turns_to(self, x: Array, floor: Array, ceiling: Array) -> Array:
        return turns_to(self.kf, x, floor, ceiling)

    def _compared(self, k: int, expected: Any) -> Array:
        expected = np.array(expected, float, ndmin=1)
        require_size(self.zs[k], expected.size)
        residual = blind(self.residual, self.gaps[k])
        return -residual(self.zs[k].reshape(expected.shape).copy(), expected).ravel()


class ExtendedFunctions(_Functions[protocols.Extended]):
    def bind(
        self,
        HJacobian: Function,
        Hx: Function,
        R: Any = None,
        args: Any = (),
        hx_args: Any = (),
        residual: Function = np.subtract,
    ) -> ExtendedFunctions:
        self.HJacobian, self.Hx, self.residual = HJacobian, Hx, residual
        self.args, self.hx_args = _tuple(args), _tuple(hx_args)
        return self

    def move(self, k: int, x: Array) -> tuple[Array, Array | None, Array]:
        """From a state that is certain, a prediction leaves only its noise in P."""
        kf, n = self.kf, len(x)
        restore(vars(kf), self.states[k])
        kf.x, kf.P = x.reshape(self.shape).copy(), np.zeros((n, n))
        kf.predict(**self.prediction(k, self.shape))
        F = np.array(kf.F, float) if np.shape(kf.F) == (n, n) else None
        return np.array(kf.x, float).ravel(), F, np.array(kf.P, float)

    def revised(self, k: int, x: Array, P: Array, later: Array) -> Array:
        moved, F, Q = self.move(k, x)
        F = np.eye(len(x)) if F is None else F
        gain = P.dot(F.T).dot(generalized_inverse(F.dot(P).dot(F.T) + Q))
        return x + gain.dot(self.minus(later, moved))  # type: ignore[no-any-return]

    def measure(self, k: int, x: Array) -> Array:
        return self._compared(k, self.Hx(self._after(k, x), *self.hx_args))

    def measurement_jacobian(self, k: int, x: Array) -> Array | None:
        H = self.HJacobian(self._after(k, x), *self.args)
        H = read_matrix(H, self.zs[k], len(x), "HJacobian's result")
        return np.where(self.gaps[k, :, None], 0.0, H)

    def _after(self, k: int, x: Array) -> Array:
        restore(vars(self.kf), self.states[k + 1])
        return x.reshape(self.shape).copy()

    def find_periods(self, X: Array, around: Probing) -> None:
        k, last = len(self.zs) - 1, np.asarray(self.states[-1]["P"], float)
        sigma = deviations(last) + deviations(self.move(k, X[k])[2])
        ends = around.floor[k], around.ceiling[k]
        self.periods = periods(lambda x: self.move(k, x)[0], X, *ends, sigma)

    def unwrapped(self, earlier: Array, x: Array) -> Array:
        if not count(self.periods):
            return unwrapped(self.kf, earlier, x)
        turns = np.round((x - earlier) / np.where(self.periods > 0, self.periods, np.inf))
        nearest: Array = earlier + turns * self.periods
        return nearest

    def minus(self, a: Array, b: Array) -> Array:
        return a - self.unwrapped(b, a)

    def wrapped(self, x: Array) -> Array:
        return x


class UnscentedFunctions(_Functions[protocols.Unscented]):
    def bind(
        self, /, R: Any = None, UT: Any = None, hx: Any = None, **hx_args: Any
    ) -> UnscentedFunctions:
        self.hx, self.hx_args, self.residual = hx or self.kf.hx, hx_args, self.kf.residual_z
        return self

    def move(self, k: int, x: Array) -> tuple[Array, Array | None, Array]:
        kf = self.kf
        restore(vars(kf), self.states[k])
        fx_args = self.prediction(k, self.shape)
        dt = fx_args.pop("dt", kf._dt)
        moved = np.array(kf.fx(x.copy(), dt, **fx_args), float).ravel()
        return moved, None, np.zeros((len(x), len(x))) + kf.Q

    def revised(self, k: int, x: Array, P: Array, later: Array) -> Array:
        kf = self.kf
        restore(vars(kf), self.states[k])
        fx_args = self.prediction(k, self.shape)
        dt, kf.fx = fx_args.pop("dt", kf._dt), partial(kf.fx, **fx_args)
        pair = Run(np.array([x, later]), np.array([P, P]), None, [None] * 2, [self.plans[k]] * 2)
        return UnscentedAdapter()._smooth(kf, pair, dts=dt)[0][0]  # type: ignore[no-any-return]

    def measure(self, k: int, x: Array) -> Array:
        restore(vars(self.kf), self.states[k + 1])
        return self._compared(k, np.ravel(self.hx(x.copy(), **self.hx_args)))

    def measurement_jacobian(self, k: int, x: Array) -> Array | None:
        return None

    def find_periods(self, X: Array, around: Probing) -> None:
        """Its ``residual_x`` knows them."""

    def unwrapped(self, earlier: Array, x: Array) -> Array:
        return unwrapped(self.kf, earlier, x)

    def minus(self, a: Array, b: Array) -> Array:
        return np.array(self.kf.residual_x(a.copy(), b.copy()), float)

    def wrapped(self, x: Array) -> Array:
        return np.array(getattr(self.kf, "state_add", np.add)(x, 0 * x), float)
