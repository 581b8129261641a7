"""The engine that serves everything: it steps a copy of the wrapper for each series."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from math import log, pi
from typing import Any

import numpy as np

from .._errors import ConstraintError
from .._linalg.arrays import Array
from .._linalg.dense import solve_positive
from .._step.plan import Plan
from .batch import Advance, Batch, Stepped
from .result import ManyResult


def _log_likelihood(kf: Any, y: Array, S: Array) -> float:
    """As filterpy's, which is slow and drops entries of S that are small beside the rest."""
    y, S = np.ravel(y), np.atleast_2d(S)
    there = S.diagonal() != 0
    if not there.all():
        y, S = y[there], S[np.ix_(there, there)]
    factor, solved, failed = solve_positive(S, y)
    if failed:
        return float(kf.log_likelihood)
    half_log_det = sum(map(log, factor.diagonal().tolist()))
    return float(-0.5 * (y.dot(solved) + len(y) * log(2 * pi)) - half_log_det)


@contextmanager
def located(where: str) -> Iterator[None]:
    """Errors from inside say where they happened."""
    try:
        yield
    except Exception as error:
        if where:
            _locate(error, where)
        raise


def _locate(error: Exception, where: str) -> None:
    if isinstance(error, ConstraintError):
        raise type(error)(f"{where}: {error}") from error
    # The user's own exception stays what it is.
    error.__notes__ = [*getattr(error, "__notes__", ()), f"in constrainkf, at {where}"]


def started(batch: Batch, series: int) -> Stepped:
    """A copy of the template, at the start of a series."""
    kf = copy.deepcopy(batch.template)
    driver = kf._constrainkf
    x = batch.x0[series].reshape(driver.adapter.read(driver.kf)[0].shape)
    driver.adapter.write(driver.kf, x.copy(), batch.P0[series].copy(), None)
    return kf


def predict(batch: Batch, kf: Stepped, series: int, step: int) -> None:
    driver = kf._constrainkf
    shape = () if batch.us is None else driver.adapter.read(driver.kf)[0].shape
    kf.predict(**batch.prediction(series, step, shape))


def run(
    batch: Batch, plans: list[Plan], which: list[int], result: ManyResult, advance: Advance | None
) -> None:
    warned = False
    for series in which:
        kf = started(batch, series)
        driver = kf._constrainkf
        driver.divergence.warned = warned  # one warning serves all the series
        with driver.plans.following(driver.plans.current, plans):
            step_series(batch, kf, series, result, advance)
        warned = driver.divergence.warned


def step_series(
    batch: Batch, kf: Stepped, series: int, result: ManyResult, advance: Advance | None
) -> None:
    driver = kf._constrainkf
    read = driver.adapter.read
    total, step = 0.0, 0
    try:
        for step, z in enumerate(batch.zs[series]):
            batch.set_matrices(kf, step)
            predict(batch, kf, series, step)
            before = getattr(kf, "S", None)
            kf.update(z.copy(), **batch.update_kwargs)
            innovation = driver.adapter.innovation(driver.kf)
            if innovation is None:
                total = np.nan
            elif innovation[1] is not before and not np.isnan(z).all():
                total += _log_likelihood(kf, *innovation[:2])
            x, P = read(driver.kf)
            result.x[series, step] = x.ravel()
            if result.P is not None:
                result.P[series, step] = P
            if advance is not None:
                advance(1)
    except Exception as error:
        _locate(error, f"series {batch.first + series}, " * batch.numbered + f"step {step}")
        raise
    result.log_likelihood[series] = total
