"""The compiled engine: when it may run, and running it on threads."""

from __future__ import annotations

import os
from concurrent.futures import ThreadPoolExecutor
from importlib import import_module
from threading import Event
from typing import Any

import numpy as np

from .._inputs import all_finite, numbers
from .._math.dense import cholesky
from .._math.equalities import direct_gain, flatten
from .._math.roots import is_indefinite
from .._math.rows import Array, Equalities, norms
from .._math.scales import balance
from .._wrap.driver import Driver
from .job import Advance, Job, ManyResult
from .stepping import step_series

LANES = 8
# States plus measurements up to which plain loops beat stepping's BLAS.
_FASTER_UP_TO = 40
# Multiplications between looks at the progress bar and at Ctrl-C.
_SLICE = 10**9
# A subclass changes a step by overriding one of these, or by making it a property.
_STEP = ("predict", "update", "__getattribute__", "__setattr__", *"xPFBQHR")


def _model(job: Job) -> dict[str, Array] | None:
    """F, B, Q, H and R, unless one is in a form that only filterpy's own rules can read."""
    kf = job.template
    n, m = job.x0.shape[1], job.zs.shape[2]
    k = 0 if job.us is None else job.us.shape[2]
    shapes = {"F": (n, n), "B": (n, k), "Q": (n, n), "H": (m, n), "R": (m, m)}
    model = {}
    for name, shape in shapes.items():
        value = np.atleast_2d(numbers(getattr(kf, name), name)) if shape[1] else np.zeros(shape)
        if value.shape != shape or not all_finite(value):
            return None
        model[name] = np.ascontiguousarray(value)
    symmetric = all((abs(M - M.T) <= 1e-12 * abs(M)).all() for M in (model["Q"], model["R"]))
    if not symmetric or cholesky(model["R"]) is None or is_indefinite(model["Q"], 1e-12):
        return None
    return model


def obstacle(job: Job) -> str | None:
    """Why the compiled engine might not give stepping's answer, or None."""
    from .._filters.kalman import KalmanAdapter

    driver: Driver = job.template._constrainkf
    plan = driver.plan_for(None)
    system, hooks, weight = plan.system, plan.choices.hooks, plan.choices.weight
    cls = type(driver.kf)
    if not isinstance(driver.adapter, KalmanAdapter) or job.update_kwargs:
        return "it serves a linear KalmanFilter only, with no arguments to update"
    if job.matrices:
        return "it serves a model that does not change"
    if any(getattr(cls, name, None) is not getattr(driver.stock, name, None) for name in _STEP):
        return "the filter's class overrides a step"
    if hooks.third_party or driver.settings.plugins:
        return "a third-party plugin takes part"
    if system.curves or system.limited or plan.shows:
        return "it serves linear equalities only"
    if callable(weight) or driver.kf.inv is not np.linalg.inv:
        return "it cannot call a weight function, or the filter's own inv"
    if weight is not None and system.hard and direct_gain(weight, system.hard.A)[0] is None:
        return "the rows are nearly parallel under this weight"
    if _model(job) is None:
        return "F, B, Q, H and R must be finite full matrices, Q a covariance and R invertible"
    try:
        import_module("numba")
    except ImportError:
        return "Numba cannot be imported; install the extra constrainkf[fast]"
    return None


def is_faster(job: Job) -> bool:
    return bool(job.x0.shape[1] + job.zs.shape[2] <= _FASTER_UP_TO)


def _rows(driver: Driver, n: int) -> dict[str, Array]:
    plan = driver.plan_for(None)
    system, weight = plan.system, plan.choices.weight
    A, b, noise, _ = system.equalities or Equalities(np.zeros((0, n)), np.zeros(0))
    noise = np.zeros(len(b)) if noise is None else noise
    gains, constant, fixed = np.zeros(A.shape), np.zeros(len(b)), np.zeros(n)
    if system.hard is not None:
        if system.hard.may_fix:
            fixed = norms(flatten(fixed, np.diag(balance(system.hard.A)), system.hard)[1]) == 0
        if isinstance(weight, np.ndarray):
            constant = noise == 0
            gains.T[:, constant] = direct_gain(weight, system.hard.A)[0]
    columns = {"b": b, "noise": noise, "constant": constant, "fixed": fixed}
    rows = {"A": A, "gains": gains, **{name: v[:, None] for name, v in columns.items()}}
    return {name: np.array(value, float, order="C") for name, value in rows.items()}


def run(job: Job, advance: Advance | None, threads: int | None = None) -> ManyResult:
    from .kernel import Arguments, kernel

    driver: Driver = job.template._constrainkf
    (series, steps, m), n = job.zs.shape, job.x0.shape[1]
    rows, settings = _rows(driver, n), driver.settings
    lanes = LANES if series > 2 else 1
    loop = kernel(lanes, n, m, len(rows["b"]))
    result, abandoned = job.empty_result("compiled"), Event()
    us = np.zeros((series, steps, 0)) if job.us is None else job.us
    Ps = np.zeros((series, 0, 0, 0)) if result.P is None else result.P
    common = Arguments(
        **(_model(job) or {}),
        **rows,
        fading=np.full((1, 1), driver.kf._alpha_sq, float),
        controls=us.shape[2],
        soft_rows=int(np.count_nonzero(rows["noise"])),
        keep_P=bool(job.keep_P),
        feedback=bool(settings.feedback),
        # Without feedback, a constrained prediction is only shown and changes nothing.
        early=bool(settings.constrain_prediction and settings.feedback),
    )

    def work(start: int, stop: int) -> None:
        part = slice(start, stop)
        given = common._replace(
            zs=job.zs[part, ..., None],
            us=us[part, ..., None],
            xs=result.x[part, ..., None],
            Ps=Ps[part],
            x=np.array(job.x0[part, None, :, None], order="C"),
            P=np.array(job.P0[part, None], order="C"),
            scores=result.log_likelihood[part, None, None, None],
        )
        stride = max(_SLICE // ((stop - start) * (n + m) ** 3), 1)
        for step in range(0, steps, stride):
            if abandoned.is_set():
                return
            end = min(step + stride, steps)
            loop(given._replace(start=step, stop=end))
            if advance is not None:
                advance((stop - start) * (end - step))

    threads = threads or _processors()
    parts = job.split(max(threads, series // 1024), lanes)
    if threads == 1 or len(parts) == 1 or series * steps < 5000:
        for start, stop in parts:
            work(start, stop)
    else:
        with ThreadPoolExecutor(threads) as pool:
            try:
                list(pool.map(work, *zip(*parts, strict=True)))
            finally:
                abandoned.set()
    doubtful = np.flatnonzero(np.isnan(result.log_likelihood)).tolist()
    for index in doubtful:
        step_series(job, index, result, None)
    if doubtful:
        result.engine = "stepping" if len(doubtful) == series else "mixed"
    return result


def _processors() -> int:
    available: Any = getattr(os, "sched_getaffinity", None)
    return len(available(0)) if available else os.cpu_count() or 1
