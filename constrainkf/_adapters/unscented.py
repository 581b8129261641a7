"""The adapter for filterpy's UnscentedKalmanFilter."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any, ClassVar

import numpy as np
from filterpy.kalman import UnscentedKalmanFilter

from .._gaussian.conditioning import drop_unresolved
from .._inputs import numbers, square_matrix
from .._linalg.arrays import Array, count
from .._linalg.roots import deviations, drop_rounding
from .._step.plan import Plan
from .._step.update import Update
from .angles import unwrapped
from .call import Call, Function
from .filterpy_base import FilterpyAdapter, Run, inverse_within
from .filterpy_update import KnownUpdate, below, swapped
from .measurements import blind, require_size, tidy
from .protocols import Unscented
from .sigma_points import Drawn, confine, is_crossed, tolerant_points

# hx is differentiated over this fraction of a deviation, only to tell which entries are redundant.
_NUDGE = 1e-2


class UnscentedUpdate(KnownUpdate):
    kf: Unscented

    def __init__(
        self,
        kf: Unscented,
        function: Function,
        /,
        z: Any,
        R: Any = None,
        UT: Any = None,
        hx: Any = None,
        **hx_args: Any,
    ) -> None:
        self.kf, self.function, self.given, self.R = kf, function, z, R
        self.UT, self.hx, self.hx_args = UT, kf.hx if hx is None else hx, hx_args

    def _laid_out(self, v: Array) -> Array:
        return v.ravel()

    def _reported_z(self) -> object:
        return self.given if self.given is not self.z and np.isscalar(self.given) else self.z.copy()

    def _expected(self, x: Array, /, **hx_args: object) -> Array:
        value = self.hx(x, **hx_args) if hx_args else self.hx(x)
        if type(value) is not np.ndarray or value.shape != (self.z.size,):
            value = np.ravel(value)
            require_size(self.z, value.size)
        return value

    def _linearized(self) -> Array:
        x, steps = self.x_prior.ravel(), _NUDGE * deviations(self.P_prior)
        at_x = self._expected(x.copy(), **self.hx_args)
        moved = [self._expected(x + move, **self.hx_args) for move in np.diag(steps)]
        changes = np.array([self.kf.residual_z(value, at_x) for value in moved])
        H: Array = changes.T / np.where(steps > 0, steps, np.inf)
        return H

    def _measure(self) -> None:
        kf, self._residual = self.kf, self.kf.residual_z
        # With another ``state_add``, x is not x_prior + K y, as when an angle is wrapped.
        self.replaceable &= getattr(kf, "state_add", np.add) is np.add
        if self.missing is not None:
            self._residual = blind(kf.residual_z, self.missing)
        own, kf.residual_z = kf.residual_z, self._residual  # an error puts all of kf back
        self.result = self.function(
            kf, self.z.ravel(), R=self.R, UT=self.UT, hx=self._expected, **self.hx_args
        )
        kf.residual_z = own
        kf.z = self._reported_z()

    def stack(self, function: Function, z: Array, H: Array, R: Array) -> None:
        kf, m, centre = self.kf, self.z.size, self.x_prior.ravel()
        z_mean, residual = kf.z_mean, self._residual
        # The user's model was evaluated at these same points a moment ago.
        seen = {s.tobytes(): value for s, value in zip(kf.sigmas_f, kf.sigmas_h, strict=True)}

        def hx(x: Array, /, **hx_args: Any) -> Array:
            # Measured from the centre, since the transform magnifies the rounding of a mean.
            return np.concatenate([seen[x.tobytes()], H.dot(kf.residual_x(x, centre))])

        def mean(sigmas: Array, weights: Array) -> Array:
            assert z_mean is not None
            return np.append(z_mean(sigmas[:, :m], weights), weights.dot(sigmas[:, m:]))

        def difference(a: Array, b: Array) -> Array:
            return np.append(residual(a[:m], b[:m]), a[m:] - b[m:])

        kf.x = centre.copy()
        stacked = np.concatenate([self.z.ravel(), z - H.dot(centre)])
        with swapped(
            kf,
            z_mean=None if z_mean is None else mean,
            residual_z=residual if residual is np.subtract else difference,
        ):
            self.result = function(
                kf, stacked, R=below(self.R, R), UT=self.UT, hx=hx, **self.hx_args
            )


class _Prepared(swapped):
    """For one call, the filter has a flat x, tolerant sigma points, and if asked a confined fx."""

    kf: Unscented

    def __init__(self, kf: Unscented, plan: Plan) -> None:
        super().__init__(kf, points_fn=tolerant_points(kf.points_fn, plan.system.has_equality))
        self.crossings: list[bool] = []  # for each time that fx was run on the sigma points
        if plan.confines_sigma_points:
            process = partial(_process_within, kf, kf.compute_process_sigmas, plan, self.crossings)
            self.values["compute_process_sigmas"] = process
        self.shape = kf.x.shape
        kf.x, kf.sigmas_f = kf.x.ravel(), kf.sigmas_f.copy()  # filterpy fills the points in place

    def __exit__(self, error: object, *details: object) -> None:
        super().__exit__(error)
        if len(self.shape) > 1 and error is None:
            kf = self.kf
            kf.x, kf.x_prior, kf.x_post = (
                np.reshape(v, self.shape) for v in (kf.x, kf.x_prior, kf.x_post)
            )


def _process_within(
    kf: Unscented,
    process: Function,
    plan: Plan,
    crossings: list[bool],
    /,
    dt: object,
    fx: Function | None = None,
    **fx_args: object,
) -> object:
    """``compute_process_sigmas``, with fx called only within the plan's linear inequalities."""
    points = kf.points_fn
    kf.points_fn = drawn = Drawn(points, kf.x, kf.P)  # an error puts all of kf back
    crossings.append(is_crossed(plan, drawn.sigmas))
    if crossings[-1]:
        fx = confine(kf, kf.fx if fx is None else fx, kf.residual_x, drawn.sigmas, plan)
    result = process(dt, fx, **fx_args)
    kf.points_fn = points
    return result


@contextmanager
def _confined(call: Call, plan: Plan) -> Iterator[Call]:
    """The update, with hx called only within the linear inequalities, whichever way it is given."""
    kf = call.kf

    def confined(hx: object) -> object:
        return confine(kf, hx, kf.residual_z, kf.sigmas_f, plan) if callable(hx) else hx

    args = (*call.args[:3], *map(confined, call.args[3:]))
    kwargs = {key: confined(value) if key == "hx" else value for key, value in call.kwargs.items()}
    with swapped(kf, hx=confined(kf.hx)):
        yield replace(call, args=args, kwargs=kwargs)


@lru_cache(maxsize=8)
def _redraws(cls: type[UnscentedKalmanFilter]) -> bool:
    """After predicting, filterpy 1.4.5 keeps the points that it moved, and they lack Q."""
    return "sigma_points" in cls.predict.__code__.co_names


def _stale(kf: Unscented) -> bool:
    """Whether x or P has changed since ``predict`` drew the sigma points, or it never did."""
    x, P = np.asarray(kf.x_prior), np.asarray(kf.P_prior)
    return kf.x.tobytes() != x.tobytes() or kf.P.tobytes() != P.tobytes() or not count(kf.sigmas_f)


class UnscentedAdapter(FilterpyAdapter[Unscented]):
    base = stock = UnscentedKalmanFilter
    needs = ("Q", "R", "points_fn", "sigmas_f")
    has_sigma_points = True
    known: ClassVar = {"update": UnscentedUpdate}
    others: ClassVar = {"batch_filter": "batch", "rts_smoother": "smooth"}

    def write(self, kf: Unscented, x: Array, P: Array, stage: str | None) -> None:
        super().write(kf, x, P, stage)
        if stage == "prior":
            kf.sigmas_f = tolerant_points(kf.points_fn).sigma_points(x.ravel(), P)

    def _predict(self, call: Call, plan: Plan) -> object:
        kf = call.kf
        tidy(kf, "Q")
        with (prepared := _Prepared(kf, plan)):
            result = call.run()
            if plan.system.hard is not None or any(prepared.crossings):
                x, P = self.read(kf)
                cleared = drop_unresolved(x, P, plan.system.hard, kf.Wm, kf.sigmas_f)
                if cleared[1] is not P:
                    self.write(kf, *cleared, "prior")
        return result

    def _update(self, call: Call, plan: Plan, x: Array, P: Array) -> Update:
        kf, x, confines = call.kf, x.ravel(), plan.confines_sigma_points
        stock = type(kf) is self.stock
        drawn = stock and _redraws(self.stock) and kf.sigmas_f[0].tobytes() == x.tobytes()
        redraws = (plan.system.has_equality and not drawn) or (_stale(kf) and not plan.is_bare)
        crossed = confines and not redraws and is_crossed(plan, kf.sigmas_f)
        if stock and not (redraws or crossed) and kf.x.ndim == 1:
            update = super()._update(call, plan, x, P)
        else:
            with _Prepared(kf, plan):
                if redraws:
                    kf.sigmas_f = kf.points_fn.sigma_points(kf.x, kf.P)
                    crossed = confines and is_crossed(plan, kf.sigmas_f)
                with _confined(call, plan) if crossed else nullcontext(call) as own:
                    update = super()._update(own, plan, x, P)
        if kf.residual_x is not np.subtract:  # the update may have wrapped an angle
            update.x_prior = unwrapped(kf, update.x_prior, kf.x)
        # filterpy subtracts K S Kᵀ, which can leave a variance just below zero.
        P = drop_rounding(kf.P, update.P_prior)
        if P is not kf.P and not plan.is_bare:
            super().write(kf, kf.x, P, "post")
        return update

    def _batch_rows(self, kf: Unscented, rows: list[Any]) -> list[object]:
        if rows and not np.isscalar(rows[0]):
            first = np.full(kf._dim_z, np.nan) if rows[0] is None else rows[0]
            rows[0] = numbers(first, "the measurement z").ravel()
        return rows

    def _smooth(
        self,
        kf: Unscented,
        run: Run,
        /,
        Qs: Any = None,
        dts: Any = None,
        UT: Any = None,
    ) -> tuple[Array, ...]:
        xs, Ps, us, frames, plans = run
        gains = np.zeros(Ps.shape)
        flat = xs.reshape(len(xs), -1)
        points = tolerant_points(kf.points_fn)
        for k in reversed(range(len(xs) - 1)):
            dt = kf._dt if dts is None else dts if np.isscalar(dts) else dts[k]
            Q, fx = square_matrix(kf.Q if Qs is None else Qs[k], flat.shape[1], "Q"), kf.fx
            if us is not None:
                fx = partial(fx, u=us[k + 1])
            if plans and plans[k].confines_sigma_points:
                sigmas = points.sigma_points(flat[k], Ps[k])
                if is_crossed(plans[k], sigmas):
                    fx = confine(kf, fx, kf.residual_x, sigmas, plans[k])
            inv = partial(inverse_within, frames[k + 1], kf.inv)
            # filterpy's smoother ignores its Qs, and reads kf.Q.
            with swapped(kf, points_fn=points, inv=inv, Q=Q, fx=fx):
                pair = self.base.rts_smoother(
                    kf, flat[k : k + 2], Ps[k : k + 2], None, [dt, dt], UT
                )
            flat[k], Ps[k], gains[k] = (part[0] for part in pair)
        return xs, Ps, gains
