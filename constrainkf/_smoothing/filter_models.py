"""The models of an EKF and a UKF, as functions that can be called at any step and state."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, Generic, Protocol, TypeVar, cast

import numpy as np

from .._adapters import protocols
from .._adapters.angles import turns_to, unwrapped
from .._adapters.attributes import restore
from .._adapters.call import Function
from .._adapters.extended import ExtendedUpdate, as_tuple
from .._adapters.filterpy_base import Filter, Run
from .._adapters.measurements import blind, read_matrix, require_size
from .._adapters.unscented import UnscentedAdapter, UnscentedUpdate
from .._linalg.arrays import Array, count
from .._linalg.roots import deviations, generalized_inverse
from .._step.plan import Plan
from .periods import periods

Bound = TypeVar("Bound")


class Recorded(Protocol):
    """One series of a run."""

    @property
    def zs(self) -> Array: ...
    @property
    def plans(self) -> list[Plan]: ...
    @property
    def repeats(self) -> Array: ...  # a mask of the steps that have no prediction
    def jump(self, step: int) -> Array | None: ...
    def prediction(self, step: int, shape: tuple[int, ...]) -> dict[str, Any]: ...
    def measurement(self, step: int) -> dict[str, Any]: ...


class _Functions(Generic[Filter]):
    """A nonlinear model. Steps count from 0, and a Jacobian is None where the filter has none.

    ``states`` holds the filter's attributes before each prediction, in case it keeps a clock.
    """

    periods = np.zeros(0)  # with which the model wraps each state, if the filter does not say

    def __init__(self, kf: Filter, series: Recorded, states: list[dict[str, object]]) -> None:
        self.kf, self.series, self.zs, self.states = kf, series, series.zs, states
        self.shape, self.gaps = np.shape(kf.x), np.isnan(series.zs)

    def _move(self, k: int, x: Array) -> tuple[Array, Array | None, Array]:
        raise NotImplementedError

    def move(self, k: int, x: Array) -> tuple[Array, Array | None, Array]:
        """The next state, its Jacobian and its noise."""
        if self.series.repeats[k]:
            moved, F, Q = x.copy(), cast("Array | None", np.eye(len(x))), np.zeros((len(x), len(x)))
        else:
            restore(vars(self.kf), self.states[k])
            moved, F, Q = self._move(k, x)
        return moved, F, Q if (jump := self.series.jump(k)) is None else Q + jump

    def _update(self, k: int, bind: Callable[..., Bound]) -> Bound:
        """Put the filter at step k's update, and return the arguments of that."""
        restore(vars(self.kf), self.states[k + 1])
        return bind(self.kf, None, None, **self.series.measurement(k))

    def measurement_jacobian(self, k: int, x: Array) -> Array | None:
        return None

    def unwrapped(self, earlier: Array, x: Array) -> Array:
        if not count(self.periods):
            return unwrapped(self.kf, earlier, x)
        turns = np.round((x - earlier) / np.where(self.periods > 0, self.periods, np.inf))
        nearest: Array = earlier + turns * self.periods
        return nearest

    def wrapped(self, x: Array) -> Array:
        return np.array(getattr(self.kf, "state_add", np.add)(x, 0 * x), float)

    def turns_to(self, x: Array, floor: Array, ceiling: Array) -> Array:
        return turns_to(self.kf, x, floor, ceiling)

    def _compared(self, k: int, expected: Any, residual: Function) -> Array:
        """The expected measurement less the real one, with zero in the gaps."""
        expected = np.array(expected, float, ndmin=1)
        require_size(self.zs[k], expected.size)
        residual = blind(residual, self.gaps[k]) if count(self.gaps[k]) else residual
        return -np.ravel(residual(self.zs[k].reshape(expected.shape).copy(), expected))


class ExtendedFunctions(_Functions[protocols.Extended]):
    def _move(self, k: int, x: Array) -> tuple[Array, Array | None, Array]:
        """From a state that is certain, a prediction leaves only its noise in P."""
        kf, n = self.kf, len(x)
        kf.x, kf.P = x.reshape(self.shape).copy(), np.zeros((n, n))
        kf.predict(**self.series.prediction(k, self.shape))
        F = np.array(kf.F, float) if np.shape(kf.F) == (n, n) else None
        return np.array(kf.x, float).ravel(), F, np.array(kf.P, float)

    def revised(self, k: int, x: Array, P: Array, later: Array) -> Array:
        """The filtered estimate x with its P before step k, given the smoothed state after it."""
        moved, F, Q = self.move(k, x)
        F = np.eye(len(x)) if F is None else F
        gain = P.dot(F.T).dot(generalized_inverse(F.dot(P).dot(F.T) + Q))
        return x + gain.dot(self.minus(later, moved))  # type: ignore[no-any-return]

    def measure(self, k: int, x: Array) -> Array:
        update = self._update(k, ExtendedUpdate)
        expected = update.Hx(x.reshape(self.shape).copy(), *as_tuple(update.hx_args))
        return self._compared(k, expected, update.residual)

    def measurement_jacobian(self, k: int, x: Array) -> Array | None:
        update = self._update(k, ExtendedUpdate)
        H = update.HJacobian(x.reshape(self.shape).copy(), *as_tuple(update.args))
        H = read_matrix(H, self.zs[k], len(x), "HJacobian's result")
        return np.where(self.gaps[k, :, None], 0.0, H)

    def find_periods(self, X: Array, floor: Array, ceiling: Array) -> None:
        k, last = len(self.zs) - 1, np.asarray(self.states[-1]["P"], float)
        sigma = deviations(last) + deviations(self.move(k, X[k])[2])
        self.periods = periods(lambda x: self.move(k, x)[0], X, floor[k], ceiling[k], sigma)

    def minus(self, a: Array, b: Array) -> Array:
        return a - self.unwrapped(b, a)


class UnscentedFunctions(_Functions[protocols.Unscented]):
    def _fx(self, k: int) -> tuple[Function, object]:
        """Step k's function of x and dt, and its dt."""
        fx_args = self.series.prediction(k, self.shape)
        fx, dt, _ = (fx_args.pop(name, None) for name in ("fx", "dt", "UT"))
        return partial(fx or self.kf.fx, **fx_args), self.kf._dt if dt is None else dt

    def _move(self, k: int, x: Array) -> tuple[Array, Array | None, Array]:
        fx, dt = self._fx(k)
        return np.array(fx(x.copy(), dt), float).ravel(), None, np.array(self.kf.Q, float, ndmin=2)

    def revised(self, k: int, x: Array, P: Array, later: Array) -> Array:
        if self.series.repeats[k]:
            return later.copy()
        restore(vars(kf := self.kf), self.states[k])
        kf.fx, dt = self._fx(k)
        pair = Run(
            np.array([x, later]), np.array([P, P]), None, [None] * 2, [self.series.plans[k]] * 2
        )
        return UnscentedAdapter()._smooth(kf, pair, dts=dt)[0][0]  # type: ignore[no-any-return]

    def measure(self, k: int, x: Array) -> Array:
        update = self._update(k, UnscentedUpdate)
        expected = np.ravel(update.hx(x.copy(), **update.hx_args))
        return self._compared(k, expected, self.kf.residual_z)

    def find_periods(self, X: Array, floor: Array, ceiling: Array) -> None:
        """Its ``residual_x`` knows them."""

    def minus(self, a: Array, b: Array) -> Array:
        return np.array(self.kf.residual_x(a.copy(), b.copy()), float)


Functions = ExtendedFunctions | UnscentedFunctions
