"""``rts_smoother`` on a wrapped filter."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._errors import ConstraintError
from .._filters.adapter import Call
from .._inputs import numbers, require_finite
from .._math.equalities import polish
from .._math.rows import Array
from .._step.enforcer import direct
from .._step.update import NoUpdate
from .driver import Driver


def _split(Xs: Any, Ps: Any, *args: Any, **kwargs: Any) -> tuple[Any, Any, Any, Any]:
    return Xs, Ps, args, kwargs


def _read_run(Xs: Any, Ps: Any, n: int) -> tuple[Array, Array]:
    xs, Ps = require_finite(numbers(Xs, "Xs"), "Xs"), require_finite(numbers(Ps, "Ps"), "Ps")
    if xs.shape[1:] not in ((n,), (n, 1)) or Ps.shape != (len(xs), n, n):
        raise ConstraintError(
            f"Xs and Ps have shapes {xs.shape} and {Ps.shape}. Pass one mean of {n} entries and "
            "one covariance for each step, as batch_filter returns them."
        )
    return xs, Ps


def smooth(driver: Driver, wrapper: Any, call: Call) -> Any:
    """The filtered estimates hold all that the constraints know, so smoothing adds none again.

    It needs an inverse that survives singular covariances, and a projection of each result.
    """
    constraints = call[3].pop("constraints", None)
    if driver.system is None and constraints is None:
        return driver.bare(call)
    own = driver.system_for(None)
    enforcer = direct(driver.enforcer.hooks.jacobian, driver.enforcer.weight, "auto")

    def settle(k: int, x: Array, P: Array) -> tuple[Array, Array]:
        system, x = systems[k].without(systems[k].soft_constraints), x.ravel()
        if system.has_equality:
            # Smoothing subtracts from the filtered P, whose rounding is left behind.
            x, P = polish(x, P, system.hard, Ps[k], None)
        found = enforcer.run(system, x, P, NoUpdate(xs[k].copy(), Ps[k]))
        return found.x.reshape(xs[k].shape), found.P

    if not driver.is_filterpys(call):
        result = driver.bare(call)
        xs, Ps = _read_run(result[0], result[1], own.n)
        systems = driver.per_step(constraints, len(xs))
        for k in range(len(xs)):
            xs[k], Ps[k] = settle(k, xs[k], Ps[k])
        return xs, Ps, *result[2:]

    Xs, Ps, args, kwargs = _split(*call[2], **call[3])
    xs, Ps = _read_run(Xs, Ps, own.n)
    systems = driver.per_step(constraints, len(xs))
    if len(xs):
        xs[-1], Ps[-1] = settle(len(xs) - 1, xs[-1].copy(), Ps[-1].copy())
    adapter: Any = driver.adapter
    feasible = driver.settings.feasible_sigma_points
    result = adapter._smooth(driver.kf, systems, feasible, settle, xs, Ps, *args, **kwargs)
    if not np.isfinite(Ps).all() or not np.isfinite(xs).all():
        raise ConstraintError("smoothing gave NaN or infinity. Check the model and its noise.")
    return result
