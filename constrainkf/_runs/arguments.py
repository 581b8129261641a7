"""Reading the arguments that ``filter_many``, ``smooth`` and ``fit`` share."""

from __future__ import annotations

import copy
import inspect
from collections.abc import Sized
from typing import Any

import numpy as np

from .._constraints.convert import gather
from .._errors import ConstraintError, warn
from .._inputs import estimate
from .._linalg.arrays import Array
from .._per_step import as_array, one_per_step, values_per_step
from .._wrapper.constrain import constrain
from .._wrapper.driver import Driver, driver_of
from .._wrapper.state import State
from .batch import Batch, Stepped
from .matrices import read_matrices


def template_of(kf: Any) -> Stepped:
    """A wrapped copy, which a run is free to change."""
    template: Stepped = copy.deepcopy(kf)
    template = template if driver_of(template) else constrain(template)
    template._constrainkf.used()
    return template


def read_measurements(template: Stepped, zs: Any) -> Array:
    """As (steps, dim_z) for one series, or (series, steps, dim_z)."""
    array = as_array(zs, "zs")
    dim_z = getattr(template, "dim_z", None) or getattr(template, "_dim_z", None)
    if array.ndim == 1:
        return array[:, None].repeat((dim_z or 1) if np.isnan(array).all() else 1, axis=1)
    labelled = isinstance(zs, list | tuple) and all(hasattr(entry, "to_numpy") for entry in zs)
    if labelled and dim_z == 1 and array.ndim == 2 and array.shape[1] > 1:
        return array[..., None]  # each Series is a whole series, being too long for one z
    columns = array.ndim > 2 and array.shape[-2:] == (dim_z, 1)
    if columns and (dim_z != 1 or array.ndim > 3):
        array = array[..., 0]
    if array.ndim not in (2, 3):
        raise ConstraintError(
            f"zs has shape {array.shape}. Pass (steps, dim_z), or (series, steps, dim_z)."
        )
    return array


def _per_series(value: Any, series: int, shape: tuple[int, ...], what: str) -> Array:
    array = as_array(value, what)
    if len(shape) == 1 and array.shape[-2:] == (*shape, 1) and array.shape != (series, *shape):
        array = array[..., 0]  # columns
    if array.shape not in (shape, (series, *shape)):
        raise ConstraintError(
            f"{what} has shape {array.shape}. "
            f"Pass {shape} for all series, or {(series, *shape)} for one each."
        )
    array = np.broadcast_to(array, (series, *shape))
    bad = np.argwhere(~np.isfinite(array if array.strides[0] else array[:1]))
    if len(bad):
        where = f"series {bad[0, 0]}" + (f", step {bad[0, 1]}" if what == "us" else "")
        raise ConstraintError(f"{where}: {what} contains NaN or infinity. Give it finite values.")
    return array


def _covariances(P0: Any, series: int, n: int) -> Array:
    Ps = _per_series(P0, series, (n, n), "P0")
    distinct = Ps if Ps.strides[0] else Ps[:1]
    values = np.linalg.eigvalsh(distinct)
    skew = np.abs(distinct - distinct.transpose(0, 2, 1)).max(axis=(1, 2))
    bad = np.flatnonzero(np.maximum(-values[:, 0], skew) > 1e-6 * values[:, -1])
    if len(bad):
        raise ConstraintError(
            f"series {bad[0]}: P0 is not symmetric and positive semi-definite. Pass a covariance."
        )
    return Ps


def _read_inputs(template: Stepped, us: Any, series: int, steps: int) -> Array:
    if getattr(template, "B", 0) is None:
        raise ConstraintError("us was given, but the filter's B is None. Set kf.B.")
    us = np.atleast_1d(as_array(us, "us", blank=0.0))
    us = us[:, None] if us.ndim == 1 else us
    if us.ndim == 3 and us.shape[::2] == (steps, 1) and us.shape[:2] != (series, steps):
        us = us[..., 0]  # a column for each step, as batch_filter takes them
    return _per_series(us, series, (steps, us.shape[-1]), "us")


def _takes_dt(driver: Driver) -> bool:
    """Whether its ``predict`` names a dt, or may pass one on to a base class's that does."""
    for cls in type(driver.kf).__mro__:
        if "predict" in vars(cls):
            parameters = inspect.signature(vars(cls)["predict"]).parameters
            if "dt" in parameters:
                return True
            if not any(p.kind is p.VAR_KEYWORD for p in parameters.values()):
                break
    return False


def _read_time_steps(driver: Driver, dts: Any, steps: int) -> list[float | None]:
    """As in filterpy, None stands for the filter's own."""
    if not _takes_dt(driver):
        raise ConstraintError(
            f"dts was given, but the predict of a {type(driver.kf).__name__} takes no dt. "
            "Pass each step's matrices as Fs and Qs instead."
        )
    dts = values_per_step(dts, steps, "dts", "time step")
    values = as_array(dts, "dts")
    if values.size != steps:
        raise ConstraintError(f"dts has shape {values.shape}. Pass one number for each step.")
    found = [None if dt is None else v for dt, v in zip(dts, values.ravel().tolist(), strict=True)]
    for step, dt in enumerate(found):
        if dt is not None and not np.isfinite(dt):
            raise ConstraintError(f"dts[{step}] is {dt}. Give every step a finite time step.")
    return found


def read_batch(
    template: Stepped,
    zs: Array,
    /,
    *,
    constraints: Any = None,
    x0: Any = None,
    P0: Any = None,
    us: Any = None,
    dts: Any = None,
    keep_P: bool = True,
    **others: Any,
) -> Batch:
    """``others`` are Fs, Qs, Hs and Rs, and the arguments of ``update``."""
    driver = template._constrainkf
    if driver.adapter.members or not hasattr(template, "update"):
        raise ConstraintError(
            f"filter_many cannot start a {type(driver.kf).__name__} from an x and a P, and step it "
            "by predict and update. Loop over copies of it instead."
        )
    x, P = estimate(*driver.resume(driver.planned().get()))  # gaps are served even if unconstrained
    driver.keep(State())  # each series is a new track
    several = zs.ndim == 3
    zs = zs if several else zs[None]
    series, steps, m = zs.shape
    us = None if us is None else _read_inputs(template, us, series, steps)
    dts = None if dts is None else _read_time_steps(driver, dts, steps)
    x0 = _per_series(x if x0 is None else x0, series, x.shape, "x0")
    P0 = _covariances(P if P0 is None else P0, series, len(x))
    given = {name: others.pop(name, None) for name in ("Fs", "Qs", "Hs", "Rs")}
    matrices = read_matrices(driver.kf, given, steps, len(x), m)
    if twice := others.keys() & {name[0] for name in matrices}:
        raise ConstraintError(f"{min(twice)} and {min(twice)}s were both given. Pass only one.")
    if constraints is not None:
        constraints = list(one_per_step(constraints, steps, "constraints="))
    return Batch(template, zs, x0, P0, us, dts, keep_P, others, matrices, constraints, several)


def for_each_step(batch: Batch, constraints: Any) -> Batch:
    """With these ``constraints=``. ``filter_many`` also takes one set of them for every step."""
    steps = batch.zs.shape[1]
    if constraints is None:
        return batch
    if isinstance(constraints, Sized) and len(constraints) == steps:
        return batch._replace(constraints=list(one_per_step(constraints, steps, "constraints=")))
    warn(
        f"constraints= needs one entry for each of the {steps} steps. These are all "
        "applied at every step, for which they belong in constrain(kf, ...)."
    )
    return batch._replace(update_kwargs={**batch.update_kwargs, "constraints": gather(constraints)})
