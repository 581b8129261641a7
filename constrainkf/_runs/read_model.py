"""Reading a filter's model, so that a whole run can be solved at once."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._adapters.call import Function
from .._adapters.extended import ExtendedAdapter
from .._adapters.filterpy_base import control_effects
from .._adapters.kalman import KalmanAdapter
from .._adapters.measurements import read_matrix
from .._errors import ConstraintError, located, silenced
from .._linalg.arrays import Array
from .._smoothing.filter_models import ExtendedFunctions, UnscentedFunctions
from .._smoothing.model import LinearModel, NonlinearModel
from .._step.plan import Plan
from .._wrapper.constrain import constrain
from .._wrapper.driver import Driver
from .batch import Series
from .matrices import read_stack


def _refusal(kf: object, reason: str) -> ConstraintError:
    return ConstraintError(f"smooth cannot read the model of a {type(kf).__name__}: {reason}")


def _overridden(driver: Driver) -> dict[str, Function]:
    """filterpy's own methods, for those that the class has replaced and that cannot be probed."""
    names = ["update"]
    if not isinstance(driver.adapter, ExtendedAdapter):
        names += ["predict", "compute_process_sigmas", "cross_variance"]
    stock = {name: getattr(driver.stock, name, None) for name in names}
    return {n: f for n, f in stock.items() if f and getattr(type(driver.kf), n, None) is not f}


def check(driver: Driver, arguments: dict[str, Any]) -> None:
    """Refuse a filter that has no model to read, whatever the series."""
    kf = driver.kf
    if driver.stock is None:
        raise _refusal(
            kf, "it takes a KalmanFilter, an EKF or a UKF. Give one of those the same model."
        )
    if getattr(kf, "_alpha_sq", 1) != 1:
        raise _refusal(
            kf, "a fading memory is no model of how the state moves. Set alpha to 1, and raise Q."
        )
    if isinstance(driver.adapter, ExtendedAdapter) and {"HJacobian", "Hx"} - {*arguments}:
        raise _refusal(kf, "it needs the measurement's functions. Pass HJacobian= and Hx=.")
    if isinstance(driver.adapter, KalmanAdapter) and (unknown := {*arguments} - {"H", "R"}):
        raise _refusal(kf, f"filterpy's update takes no {min(unknown)}. Leave that out.")


def _filtered(
    series: Series, plans: list[Plan], methods: dict[str, Function], method: str = "truncation"
) -> tuple[Any, Array, list[dict[str, object]]]:
    """A copy of the filter with these methods, its estimates, and its attributes at each step.

    Truncation recovers best from a poor start, and so leads to the best of several optima.
    """
    old: Driver = series.started()._constrainkf
    kf, settings = old.kf, old.used().settings
    if methods:
        kf.__class__ = type(type(kf).__name__, (type(kf),), {**methods, "__slots__": ()})
    wrapper = constrain(
        kf,
        method=method,
        constrain_prediction=settings.constrain_prediction,
        feasible_sigma_points=settings.feasible_sigma_points,
        plugins=settings.plugins,
    )
    own = wrapper._constrainkf.planned()
    xs, states = [series.x0], [vars(kf).copy()]
    for step, (z, plan) in enumerate(zip(series.zs, plans, strict=True)):
        with located(f"step {step}"), silenced(), own.following(own.get(plan.system.linear)):
            series.set_matrices(kf, step)
            states[-1] = vars(kf).copy()
            series.predict(wrapper, step)
            try:
                wrapper.update(
                    z.copy(), constraints=plan.system.fed_back, **series.measurement(step)
                )
            except ConstraintError:  # it is only a first guess, which need not meet them all
                wrapper.update(z.copy(), **series.measurement(step))
        xs.append(np.array(kf.x, float).ravel())
        states.append(vars(kf).copy())
    return kf, np.array(xs), states


def _require_plain(series: Series, plans: list[Plan], driver: Driver) -> None:
    """Refuse a subclass, unless it gives the same estimates on this run without its overrides."""
    if methods := _overridden(driver):
        own = _filtered(series, plans, {})[1]
        try:
            plain = _filtered(series, plans, methods)[1]
        except (AttributeError, TypeError, ValueError):
            plain = np.full(own.shape, np.nan)
        (differ,) = (~(np.abs(own - plain) <= 1e-8 * np.abs(own).max(axis=0))).any(axis=1).nonzero()
        if len(differ):
            raise _refusal(
                driver.kf,
                f"its own {' and '.join(methods)} gave another estimate than filterpy's at step "
                f"{max(differ[0] - 1, 0)}. Use filterpy's class, with Fs, Qs, Hs and Rs for what "
                "varies, and NaN or constrain(kf, gate=...) for measurements to skip.",
            )


def matrices(series: Series, name: str, shape: tuple[int, int]) -> Array:
    if f"{name}s" in series.each:
        return np.asarray(series.each[f"{name}s"])
    value = (series.update_kwargs if name in "HR" else series.predict_kwargs).get(name)
    if value is None:
        value = getattr(series.template, name)
    return read_stack([value], shape, name)


def _control_effects(series: Series, n: int) -> Array:
    """B u at each step of a KalmanFilter."""
    steps, own, us = len(series.zs), series.predict_kwargs, series.us
    if own.get("u") is not None:
        us = np.tile(np.ravel(own["u"]), (steps, 1))
    if us is None:
        return np.zeros((steps, n))
    if (Bs := series.each.get("predict B")) is None:
        return control_effects(own.get("B", series.template._constrainkf.kf.B), us, n)
    return np.concatenate([control_effects(B, u[None], n) for B, u in zip(Bs, us, strict=True)])


def read_model(series: Series) -> LinearModel | NonlinearModel:
    series, sides = series.at_limits()
    driver, plans = series.template._constrainkf, series.plans
    x, P, zs = series.x0, series.P0, series.zs
    if np.isinf(zs).any():
        raise ConstraintError(
            f"step {np.isinf(zs).any(axis=1).argmax()}: the measurement z is infinite. "
            "Pass NaN for entries that are missing."
        )
    n, m = len(x), zs.shape[1]
    if isinstance(driver.adapter, KalmanAdapter):
        if "Hs" not in series.each:
            H = series.update_kwargs.get("H")
            read_matrix(driver.kf.H if H is None else H, zs[0], n, "H")
        F, Q, H = (
            matrices(series, *each) for each in (("F", (n, n)), ("Q", (n, n)), ("H", (m, n)))
        )
        R = matrices(series, "R", (m, m))
        _require_plain(series, [driver.plans.get(())] * len(zs), driver)
        u = _control_effects(series, n)
        if series.repeats.any():  # the state stays as it is
            stays = series.repeats[:, None, None]
            F, Q, u = np.where(stays, np.eye(n), F), np.where(stays, 0.0, Q), u * ~stays[..., 0]
        if jumps := {k: jump for k in series.decisions if (jump := series.jump(k)) is not None}:
            Q = np.broadcast_to(Q, (len(zs), n, n)).copy()
            Q[[*jumps]] += [*jumps.values()]
        return LinearModel(x, P, F, u, Q, zs, H, R, sides)
    _require_plain(series, plans, driver)
    kf, start, states = _filtered(series, plans, {})
    kind = ExtendedFunctions if isinstance(driver.adapter, ExtendedAdapter) else UnscentedFunctions
    functions = kind(kf, series, states)

    def projected() -> tuple[Array, Array]:
        _, xs, own = _filtered(series, plans, {}, "projection")
        return xs, np.array([state["P"] for state in own], float)

    return NonlinearModel(
        x, P, zs, matrices(series, "R", (m, m)), functions, start, projected, sides
    )
