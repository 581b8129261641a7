"""``rts_smoother`` on a wrapped filter."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._errors import ConstraintError
from .._filters.adapter import Call
from .._filters.shared import Run
from .._inputs import numbers, require_finite
from .._math.roots import deviations, square, thin_root
from .._math.rows import Array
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
    if driver.plan is None and constraints is None:
        return driver.bare(call)
    n, plain = driver.plan_for(None).system.n, driver.is_filterpys(call)
    # A subclass's own smoother runs as it is, and only its results are made feasible.
    result = () if plain else driver.bare(call)
    Xs, Ps, args, kwargs = _split(*call[2], **call[3]) if plain else _split(*result)
    xs, Ps = _read_run(Xs, Ps, n)
    steps = driver.per_step(constraints, len(xs))
    hard = {plan: plan.projection() for plan in set(steps)}
    systems = [hard[plan].system for plan in steps]

    def settle(k: int, x: Array, P: Array) -> None:
        if systems[k].has_equality:
            # Smoothing subtracts from the filtered P, whose rounding is left behind.
            P = square(thin_root(P, np.maximum(deviations(P), deviations(Ps[k]))))
        x, Ps[k], _, _ = hard[steps[k]].run(x.ravel(), P, NoUpdate(xs[k], Ps[k]))
        xs[k] = x.reshape(xs[k].shape)

    for k in range(len(xs)):  # they may come from a filter without these constraints
        settle(k, xs[k], Ps[k])
    if not plain:
        return xs, Ps, *args
    confined = driver.settings.feasible_sigma_points
    regions = [s.region if confined and s.limited else None for s in systems]
    result = driver.known._smooth(driver.kf, Run(xs, Ps, settle, regions), *args, **kwargs)
    if not np.isfinite(Ps).all() or not np.isfinite(xs).all():
        raise ConstraintError("smoothing gave NaN or infinity. Check the model and its noise.")
    return result
