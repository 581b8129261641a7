"""``rts_smoother`` on a wrapped filter."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from .._adapters.angles import turned_to, unwrapped
from .._adapters.call import Call
from .._adapters.filterpy_base import Run
from .._adapters.noise import short_forms, written_out
from .._errors import ConstraintError
from .._gating.constraints import passing
from .._inputs import numbers, require_finite
from .._linalg.arrays import Array
from .._linalg.roots import deviations
from .._tables.per_step import one_per_step
from .._tables.table import as_array, read_table
from .driver import Driver


def _split(Xs: Any, Ps: Any, *args: Any, **kwargs: Any) -> tuple[Any, Any, Any, Any]:
    return Xs, Ps, args, kwargs


def _read_run(Xs: object, Ps: object, n: int) -> tuple[Array, Array]:
    xs, Ps = require_finite(numbers(Xs, "Xs"), "Xs"), require_finite(numbers(Ps, "Ps"), "Ps")
    if xs.shape[1:] not in ((n,), (n, 1)) or Ps.shape != (len(xs), n, n):
        raise ConstraintError(
            f"Xs and Ps have shapes {xs.shape} and {Ps.shape}. Pass one mean of {n} entries and "
            "one covariance for each step, as batch_filter returns them."
        )
    return xs, Ps


def _read_inputs(us: object, steps: int) -> Array:
    rows = one_per_step(read_table(us, "us").rows, steps, "us", surplus=True)
    return require_finite(as_array(rows, "us", blank=0.0), "us").reshape(steps, -1)


def smooth(driver: Driver, call: Call) -> object:
    """filterpy's smoother, with feasible results. It also takes ``us=`` and ``constraints=``.

    It is exact for linear equalities that were fed back with the default weight. With any other
    constraint it is only feasible, and ``constrainkf.smooth`` finds the best trajectory.
    """
    constraints, plain = call.kwargs.pop("constraints", None), driver.is_filterpys(call)
    us = call.kwargs.pop("us", None) if plain else None
    bare = driver.plans.current is None and constraints is None
    if bare and us is None:
        with written_out(driver.kf, short_forms(driver.kf)):
            return call.run()
    # A subclass's own smoother runs as it is, and only its results are made feasible.
    result: Any = () if plain else call.run()
    Xs, Ps, args, kwargs = _split(*call.args, **call.kwargs) if plain else _split(*result)
    own = driver.plans.current
    xs, Ps = _read_run(Xs, Ps, own.system.n if own else np.size(driver.kf.x))
    plans = [] if bare else driver.planned().per_step(constraints, len(xs))
    plans = [passing(plan, x.ravel(), P) for plan, x, P in zip(plans, xs, Ps, strict=False)]
    plans = [turned_to(driver.kf, x.ravel(), plan) for plan, x in zip(plans, xs, strict=False)]
    from .._smoothing.feasible import Feasible  # a filter's loop never needs it

    feasible = Feasible(plans)
    # The filtered estimates may come from a filter without these constraints.
    feasible.each_step(xs.reshape(Ps.shape[:2]), Ps)
    sigma = deviations(Ps)
    if plain:
        us = None if us is None else _read_inputs(us, len(xs))
        frames = feasible.frames(xs.reshape(Ps.shape[:2]), Ps)
        run = Run(xs, Ps, us, frames, plans)
        xs, Ps, *args = driver.known._smooth(driver.kf, run, *args, **kwargs)
        if not np.isfinite(Ps).all() or not np.isfinite(xs).all():
            raise ConstraintError("smoothing gave NaN or infinity. Check the model and its noise.")
        feasible.each_step(xs.reshape(Ps.shape[:2]), Ps, sigma)
    feasible.together(xs.reshape(Ps.shape[:2]), Ps, partial(unwrapped, driver.kf))
    return xs, Ps, *args
