"""``filter_many`` and ``smooth``, and the checks of their arguments."""

from __future__ import annotations

import copy
from collections.abc import Sized
from concurrent.futures import Executor
from typing import Any

import numpy as np

from .._constraints.convert import gather
from .._errors import ConstraintError, warn
from .._inputs import estimate
from .._linalg.arrays import Array
from .._per_step import as_array, one_per_step
from .._wrapper.constrain import constrain
from .._wrapper.driver import driver_of
from .._wrapper.state import State
from . import engines
from .batch import Batch, ManyResult, Stepped
from .matrices import read_matrices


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


def _template(kf: Any) -> Stepped:
    template: Stepped = copy.deepcopy(kf)
    return template if driver_of(template) else constrain(template)


def _read_measurements(template: Stepped, zs: Any) -> Array:
    """As (steps, dim_z) for one series, or (series, steps, dim_z)."""
    array = as_array(zs, "zs")
    dim_z = getattr(template, "dim_z", None) or getattr(template, "_dim_z", None)
    if array.ndim == 1:
        return array[:, None].repeat((dim_z or 1) if np.isnan(array).all() else 1, axis=1)
    columns = array.ndim > 2 and array.shape[-2:] == (dim_z, 1)
    if columns and (dim_z != 1 or array.ndim > 3):
        array = array[..., 0]
    if array.ndim not in (2, 3):
        raise ConstraintError(
            f"zs has shape {array.shape}. Pass (steps, dim_z), or (series, steps, dim_z)."
        )
    return array


def _read_batch(
    template: Stepped,
    zs: Array,
    constraints: Any,
    x0: Any,
    P0: Any,
    us: Any,
    matrices: Any,
    keep_P: bool,
    kwargs: Any,
) -> Batch:
    driver = template._constrainkf
    if driver.adapter.members or not hasattr(template, "update"):
        raise ConstraintError(
            f"filter_many cannot start a {type(driver.kf).__name__} from an x and a P, and step it "
            "by predict and update. Loop over copies of it instead."
        )
    driver.plan_for(None)  # gaps are served even without constraints
    x, P = estimate(*driver.resume())
    driver.state = State(counted=driver.state.counted)
    several = zs.ndim == 3
    zs = zs if several else zs[None]
    series, steps, m = zs.shape
    if us is not None:
        if getattr(template, "B", 0) is None:
            raise ConstraintError("us was given, but the filter's B is None. Set kf.B.")
        us = np.atleast_1d(as_array(us, "us", blank=0.0))
        us = us[:, None] if us.ndim == 1 else us
        if us.ndim == 3 and us.shape[::2] == (steps, 1) and us.shape[:2] != (series, steps):
            us = us[..., 0]  # a column for each step, as batch_filter takes them
        us = _per_series(us, series, (steps, us.shape[-1]), "us")
    x0 = _per_series(x if x0 is None else x0, series, x.shape, "x0")
    P0 = _covariances(P if P0 is None else P0, series, len(x))
    matrices = read_matrices(driver.kf, matrices, steps, len(x), m)
    if twice := kwargs.keys() & {name[0] for name in matrices}:
        raise ConstraintError(f"{min(twice)} and {min(twice)}s were both given. Pass only one.")
    if constraints is not None:
        constraints = list(one_per_step(constraints, steps, "constraints="))
    return Batch(template, zs, x0, P0, us, keep_P, kwargs, matrices, constraints, several)


def _run(
    batch: Batch, smooths: bool, engine: str, progress: bool, pool: Executor | None
) -> ManyResult:
    found = engines.run(batch, smooths, engine, progress, pool)
    if batch.numbered:
        return found
    P = None if found.P is None else found.P[0]
    return ManyResult(found.x[0], P, found.log_likelihood[0], found.engine)


def filter_many(
    kf: Any,
    zs: Any,
    *,
    constraints: Any = None,
    x0: Any = None,
    P0: Any = None,
    us: Any = None,
    Fs: Any = None,
    Qs: Any = None,
    Hs: Any = None,
    Rs: Any = None,
    keep_P: bool = True,
    progress: bool = False,
    executor: Executor | None = None,
    engine: str = "auto",
    **update_kwargs: Any,
) -> ManyResult:
    """Run ``predict`` and ``update`` over many series, or one long one.

    Parameters
    ----------
    kf : wrapped filter
        The template for every series. It is left unchanged.
    zs : (series, steps, dim_z) array, or for one series (steps, dim_z) or (steps,)
        NaN, None or a mask marks the gaps. The result's ``x`` and ``P`` have the same first axes.
    constraints : sequence, optional
        For each step a constraint, a list of them, or None for the filter's own.
    x0, P0 : (n,) and (n, n) arrays, or one for each series, optional
        Where to start. By default, the template's own estimate.
    us : (steps, dim_u) or (series, steps, dim_u) array, optional
        Control inputs, passed as ``predict(u=...)``.
    Fs, Qs, Hs, Rs : sequences, optional
        A matrix for each step, as for filterpy's ``batch_filter``. All series share them.
    keep_P : bool
        False leaves the covariances out of the result, which saves most of its memory.
    progress : bool
        Show a progress bar. It needs tqdm.
    executor : concurrent.futures.Executor, optional
        Splits the series among its workers.
    engine : "auto", "compiled" or "stepping"
        "auto" compiles where that gives the same answer sooner. "stepping" serves everything.
    **update_kwargs
        Passed to every ``update``, such as an EKF's ``HJacobian`` and ``Hx``.
    """
    matrices = {"Fs": Fs, "Qs": Qs, "Hs": Hs, "Rs": Rs}
    template = _template(kf)
    zs = _read_measurements(template, zs)
    if constraints is not None and not (
        isinstance(constraints, Sized) and len(constraints) == zs.shape[-2]
    ):
        warn(
            f"constraints= needs one entry for each of the {zs.shape[-2]} steps. These are all "
            "applied at every step, for which they belong in constrain(kf, ...)."
        )
        constraints, update_kwargs["constraints"] = None, gather(constraints)
    batch = _read_batch(template, zs, constraints, x0, P0, us, matrices, keep_P, update_kwargs)
    return _run(batch, False, engine, progress, executor)


def smooth(
    kf: Any,
    zs: Any,
    *,
    constraints: Any = None,
    x0: Any = None,
    P0: Any = None,
    us: Any = None,
    Fs: Any = None,
    Qs: Any = None,
    Hs: Any = None,
    Rs: Any = None,
    keep_P: bool = True,
    progress: bool = False,
    executor: Executor | None = None,
    engine: str = "auto",
    **update_kwargs: Any,
) -> ManyResult:
    """The most probable whole trajectory that meets the constraints.

    It is exact for a linear model with linear constraints, and otherwise a local optimum. The
    filter's method and weight play no part. P is the covariance given the measurements and the
    equalities: as in the filter, an inequality does not shrink it, even where it is active.
    The arguments that are not listed here are those of ``filter_many``.

    Parameters
    ----------
    kf : wrapped KalmanFilter, ExtendedKalmanFilter or UnscentedKalmanFilter
        Its model, its constraints, and the estimate before the first step. It is left unchanged.
    """
    from . import read_model as reading

    template = _template(kf)
    reading.check(template._constrainkf, update_kwargs)
    zs = _read_measurements(template, zs)
    if zs.shape[1:] == (1, 1) and np.ndim(template._constrainkf.kf.x) > 1:  # a column for each step
        zs = zs[..., 0]
    matrices = {"Fs": Fs, "Qs": Qs, "Hs": Hs, "Rs": Rs}
    batch = _read_batch(template, zs, constraints, x0, P0, us, matrices, keep_P, update_kwargs)
    return _run(batch, True, engine, progress, executor)
