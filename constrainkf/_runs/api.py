"""``filter_many`` and ``smooth``."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from functools import partial
from typing import Any

import numpy as np

from .._errors import silenced
from .._linalg.arrays import Array
from . import engines, gates
from .arguments import Recording, read_batch, read_measurements, template_of
from .batch import Batch
from .innovations import add_likelihood, conditioned
from .result import ManyResult


def _filtered(
    batch: Batch, run: gates.Run, unknown: dict[str, Array], quietly: gates.Run, may_wait: bool
) -> ManyResult:
    """Filter the batch, and give the result the likelihood and any innovations that ``fit`` has."""
    found = run(batch._replace(innovations=False))
    if not batch.innovations:
        add_likelihood(batch, found, quietly, may_wait)
        return found
    with silenced():
        seen = conditioned(gates.as_decided(batch, found), run)[1]
    found.y, found.S, found._expected = seen.y, seen.S, seen._expected
    found.log_likelihood, found._given = (
        seen.log_likelihood,
        batch._replace(innovations=False).stored(),
    )
    if found._censored is not None and found.y is not None:
        found.y[found._censored] = np.nan
        ends = batch.plans().ranges(batch)
        found._least, found._most = (np.broadcast_to(end, batch.zs.shape).copy() for end in ends)
    for name, mask in unknown.items():  # nothing can be predicted without a row of H or R
        assert seen.S is not None and seen._expected is not None
        np.copyto(seen.S, np.nan, where=mask[..., None] | mask[..., None, :])
        np.copyto(seen._expected, np.nan, where=mask & (name == "Hs"))
    return found


def _smoothed(batch: Batch, run: Callable[..., ManyResult], engine: str) -> ManyResult:
    from .hindsight import smoothed

    if not gates.has_gates(batch):
        return run(batch, smooths=True)
    # The smoother may compile where the filter's method does not.
    forward = partial(run, engine="stepping" if engine == "stepping" else "auto", advance=None)
    return smoothed(batch, forward, run)


def _as_given(found: ManyResult, recording: Recording) -> ManyResult:
    """The result, with the rows, the axes and the labels that the measurements were given with."""
    (steps, _, shape), labels = recording, recording.steps.labels
    if steps.rows is not None:
        found._keep_rows(steps)
    if labels.keys is None:
        vars(found).update({name: array[0] for name, array in found._arrays().items()})
        found.route = found.route and found.route[0]
    if found.gated is not None and shape and found.gated.size == np.prod(shape):
        found.gated = found.gated.reshape(shape)
    found._labelled = labels._asdict()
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
    predict: Mapping[str, Any] | None = None,
    keep_P: bool = True,
    progress: bool = False,
    executor: Executor | None = None,
    engine: str = "auto",
    innovations: bool = False,
    **update_kwargs: Any,
) -> ManyResult:
    """Run ``predict`` and ``update`` over many series, or one long one.

    Parameters
    ----------
    kf : wrapped filter
        The template for every series. It is left unchanged.
    zs : array, table, or several of them
        One series is (steps, dim_z), (steps,) or a table. Several are (series, steps, dim_z), a
        table indexed by (series, time), a groupby, a dict or a list, and may differ in length.
        NaN, None or a mask marks missing data. Dated rows are run in order of time, a missing
        date is a gap, and the result has the rows of ``zs``.
    constraints : sequence, optional
        For each step a constraint, a list of them, or None for the filter's own.
    x0, P0 : (n,) and (n, n) arrays, or one for each series, optional
        Where to start. By default, the template's own estimate. A dict goes by the series' keys.
    us : (steps, dim_u) array, optional
        Control inputs, passed as ``predict(u=...)``. These and the next inputs are shared, unless
        they have a first axis or keys for the series. pandas objects are aligned with ``zs``.
    dts : (steps,) array, optional
        Time steps, for a ``predict`` that takes a dt, as a UKF's does, and for functions of dt.
    Fs, Qs, Hs, Rs : sequences, optional
        A matrix for each step, as for filterpy's ``batch_filter``. ``Fs`` and ``Qs`` may be
        functions of dt, which comes from ``dts`` or else from the index, in seconds for dates.
    predict : dict, optional
        Keywords for every ``predict``. Mark one that has a value for each row with ``per_step``.
    keep_P : bool
        False leaves the covariances out of the result, which saves most of its memory.
    progress : bool
        Show a progress bar. It needs tqdm.
    executor : concurrent.futures.Executor, optional
        Splits the series among its workers.
    engine : {"auto", "compiled", "stepping"}
        "auto" compiles where that gives the same answer sooner. "stepping" serves everything.
    innovations : bool
        Whether the result has ``y`` and ``S``, from predictions that meet the constraints, as in
        ``fit``. That takes a second pass.
    **update_kwargs
        Passed to every ``update``, such as an EKF's ``HJacobian`` and ``Hx``. They may be
        ``per_step`` too.
    """
    options = {"x0": x0, "P0": P0, "us": us, "dts": dts, "Fs": Fs, "Qs": Qs, "Hs": Hs, "Rs": Rs}
    options |= {"constraints": constraints, "keep_P": keep_P, "predict": predict, **update_kwargs}
    recording = read_measurements(template := template_of(kf), zs, options)
    batch, unknown = read_batch(template, recording, options)
    engines.check(batch := batch._replace(innovations=innovations), False, engine)
    with engines.progress_bar(progress, batch.steps * (2 if innovations else 1)) as advance:
        run = partial(engines.run, engine=engine, advance=advance, executor=executor)
        quietly = partial(engines.run, engine=engine, advance=None, executor=executor)
        found = _filtered(batch, run, unknown, quietly, executor is None)
        return _as_given(found, recording)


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
    predict: Mapping[str, Any] | None = None,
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
    Under a gate, each measurement is judged by the later ones too.

    Parameters
    ----------
    kf : wrapped KalmanFilter, ExtendedKalmanFilter or UnscentedKalmanFilter
        Its model, its constraints, and the estimate before the first step. It is left unchanged.
    zs : array, table, or several of them
        The measurements, in any form that ``filter_many`` takes. NaN marks a gap.
    constraints : sequence, optional
        For each step a constraint, a list of them, or None for the filter's own.
    x0, P0 : arrays, optional
        The estimate before the first step, for all series or for each.
    us, dts : arrays, optional
        A control input and a time step for each step, as ``predict`` takes them.
    Fs, Qs, Hs, Rs : sequences, optional
        A matrix for each step, shared or for each series. ``Fs`` and ``Qs`` may be functions of dt.
    predict : dict, optional
        Keywords for every ``predict``, which may be ``per_step``.
    keep_P : bool
        False leaves the covariances out of the result.
    progress : bool
        Show a progress bar. It needs tqdm.
    executor : concurrent.futures.Executor, optional
        Splits the series among its workers.
    engine : {"auto", "compiled", "stepping"}
        "auto" compiles where that gives the same answer sooner. "stepping" serves everything.
    **update_kwargs
        What ``update`` takes besides z, such as an EKF's ``HJacobian`` and ``Hx``.
    """
    from . import read_model as reading

    options = {"x0": x0, "P0": P0, "us": us, "dts": dts, "Fs": Fs, "Qs": Qs, "Hs": Hs, "Rs": Rs}
    options |= {"constraints": constraints, "keep_P": keep_P, "predict": predict, **update_kwargs}
    recording = read_measurements(template := template_of(kf), zs, options)
    reading.check(template._constrainkf, update_kwargs)
    batch, _ = read_batch(template, recording, options)
    engines.check(batch, True, engine)
    with engines.progress_bar(progress, batch.steps) as advance:
        run = partial(engines.run, engine=engine, advance=advance, executor=executor)
        return _as_given(_smoothed(batch, run, engine), recording)
