"""The engine that serves everything: it steps a copy of the wrapper for each series."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from math import log, pi
from typing import Any

import numpy as np

from .._diagnostics.report import ConstraintReport
from .._errors import ConstraintError, silenced
from .._linalg.arrays import Array
from .._linalg.dense import solve_positive
from .._step.plan import Plan
from . import gates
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
    batch: Batch,
    plans: list[Plan],
    which: Iterable[int],
    result: ManyResult,
    advance: Advance | None,
    reports: list[ConstraintReport | None] | None = None,
) -> None:
    """Fill in the result for those series, and add each step's report to any list of them."""
    warned = False
    for series in which:
        kf = started(batch, series)
        driver = kf._constrainkf
        driver.divergence.warned = warned  # one warning serves all the series
        with driver.plans.following(driver.plans.current, batch.plans_of(series, plans)):
            for _ in _steps(batch, kf, series, result):
                if advance is not None:
                    advance(1)
                if reports is not None:
                    reports.append(driver.report())
        warned = driver.divergence.warned


def replayed(batch: Batch) -> list[ConstraintReport | None]:
    """The reports of a run that has given its warnings already."""
    batch, reports = batch._replace(keep_P=False), list[ConstraintReport | None]()
    with silenced():
        run(batch, batch.plans(), range(len(batch.zs)), batch.empty_result(""), None, reports)
    return reports


def _update(kf: Stepped, z: Array, options: dict[str, Any]) -> tuple[Array, Array] | None:
    """Returns y and S, unless the update skipped z or the filter keeps none."""
    driver, before = kf._constrainkf, getattr(kf, "S", None)
    kf.update(z.copy(), **options)
    found = driver.adapter.innovation(driver.kf)
    return None if found is None or found[1] is before else found[:2]


def _note_innovation(batch: Batch, kf: Stepped, result: ManyResult, at: tuple[int, int]) -> None:
    """From a trial without constraints, in which the gaps have some value, so that S is whole."""
    assert result.y is not None and result.S is not None and result._expected is not None
    driver, z = kf._constrainkf, batch.zs[at]
    filled = np.where(np.isnan(z), 0.0, z)
    options = {name: v for name, v in batch.update_kwargs.items() if name != "constraints"}
    with driver.trial(), driver.plans.following(driver.plans.get(())):
        y, S = _update(kf, filled, options) or (np.nan, np.nan)
        result.y[at], result.S[at] = np.ravel(y) + 0 * z, S
        result._expected[at] = filled - np.ravel(y)


def _steps(batch: Batch, kf: Stepped, series: int, result: ManyResult) -> Iterator[None]:
    """Yields after each step."""
    driver, decisions = kf._constrainkf, batch.decisions[series] if batch.decisions else {}
    read, total, step = driver.adapter.read, 0.0, 0
    if result.gated is not None:
        result.gated[series] = False
    try:
        for step, z in enumerate(batch.zs[series]):
            batch.set_matrices(kf, step)
            predict(batch, kf, series, step)
            if step in decisions and (widening := decisions[step].widening) is not None:
                x, P = read(driver.kf)
                driver.adapter.write(driver.kf, x, P + widening, None)
            if batch.innovations:
                _note_innovation(batch, kf, result, (series, step))
            if (innovation := _update(kf, z, batch.update_kwargs)) and not np.isnan(z).all():
                total += _log_likelihood(kf, *innovation)
            if record := driver.state.record:
                gates.note(result, series, step, record)
                if result.matched is not None and (line := record.matched()) is not None:
                    result.matched[series, step] = line
            x, P = read(driver.kf)
            result.x[series, step] = x.ravel()
            if result.P is not None:
                result.P[series, step] = P
            yield
    except Exception as error:
        _locate(error, f"series {batch.first + series}, " * batch.numbered + f"step {step}")
        raise
    has_likelihood = driver.adapter.innovation(driver.kf) is not None
    result.log_likelihood[series] = total if has_likelihood else np.nan
