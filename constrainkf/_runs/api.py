"""``filter_many`` and ``smooth``."""

from __future__ import annotations

from concurrent.futures import Executor
from typing import Any

import numpy as np

from .._per_step import in_memory, indexes
from . import engines
from .arguments import for_each_step, read_batch, read_measurements, template_of
from .batch import Batch
from .result import ManyResult


def _run(
    batch: Batch, zs: Any, smooths: bool, engine: str, progress: bool, executor: Executor | None
) -> ManyResult:
    """``zs`` are the measurements as they were given."""
    engines.check(batch, smooths, engine)
    with engines.progress_bar(progress, batch.zs.shape[0] * batch.zs.shape[1]) as advance:
        found = engines.run(batch, smooths, engine, advance, executor)
    if not batch.numbered:
        found.x, found.log_likelihood = found.x[0], found.log_likelihood[0]
        found.P = None if found.P is None else found.P[0]
    found._indexes = indexes(zs, batch.numbered)
    return found


def filter_many(
    kf: Any,
    zs: Any,
    *,
    constraints: Any = None,
    x0: Any = None,
    P0: Any = None,
    us: Any = None,
    dts: Any = None,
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
        NaN, None or a mask marks missing data. The result's ``x`` and ``P`` have the same first
        axes. A pandas or polars table is one series, and a list of them several.
    constraints : sequence, optional
        For each step a constraint, a list of them, or None for the filter's own.
    x0, P0 : (n,) and (n, n) arrays, or one for each series, optional
        Where to start. By default, the template's own estimate.
    us : (steps, dim_u) or (series, steps, dim_u) array, optional
        Control inputs, passed as ``predict(u=...)``.
    dts : (steps,) array, optional
        Time steps, passed as ``predict(dt=...)``, which a UKF takes. All series share them.
    Fs, Qs, Hs, Rs : sequences, optional
        A matrix for each step, as for filterpy's ``batch_filter``. All series share them.
    keep_P : bool
        False leaves the covariances out of the result, which saves most of its memory.
    progress : bool
        Show a progress bar. It needs tqdm.
    executor : concurrent.futures.Executor, optional
        Splits the series among its workers.
    engine : {"auto", "compiled", "stepping"}
        "auto" compiles where that gives the same answer sooner. "stepping" serves everything.
    **update_kwargs
        Passed to every ``update``, such as an EKF's ``HJacobian`` and ``Hx``.
    """
    template, zs = template_of(kf), in_memory(zs)
    values = read_measurements(template, zs)
    options = {"x0": x0, "P0": P0, "us": us, "dts": dts, "Fs": Fs, "Qs": Qs, "Hs": Hs, "Rs": Rs}
    batch = read_batch(template, values, keep_P=keep_P, **options, **update_kwargs)
    return _run(for_each_step(batch, constraints), zs, False, engine, progress, executor)


def smooth(
    kf: Any,
    zs: Any,
    *,
    constraints: Any = None,
    x0: Any = None,
    P0: Any = None,
    us: Any = None,
    dts: Any = None,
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

    template, zs = template_of(kf), in_memory(zs)
    reading.check(template._constrainkf, update_kwargs)
    values = read_measurements(template, zs)
    if values.shape[1:] == (1, 1) and np.ndim(template._constrainkf.kf.x) > 1:
        values = values[..., 0]  # a column for each step
    options = {"x0": x0, "P0": P0, "us": us, "dts": dts, "Fs": Fs, "Qs": Qs, "Hs": Hs, "Rs": Rs}
    batch = read_batch(
        template, values, constraints=constraints, keep_P=keep_P, **options, **update_kwargs
    )
    return _run(batch, zs, True, engine, progress, executor)
