"""The engine that serves everything: it steps a copy of the wrapper for each series."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace
from math import log, pi
from typing import Any

import numpy as np

from .._diagnostics.report import ConstraintReport
from .._errors import located, silenced
from .._linalg.arrays import Array, count
from .._linalg.dense import solve_positive
from .._step.plan import Plan
from .._wrapper.driver import Driver
from . import gates
from .batch import Batch, Schedule, Series, Stepped
from .result import ManyResult


def _log_likelihood(kf: Any, y: Array, S: Array) -> tuple[float, int]:
    """An innovation's log-likelihood and size. filterpy's is slow, and drops small variances."""
    y, S = np.ravel(y), np.atleast_2d(S)
    there = S.diagonal() != 0
    if not there.all():
        y, S = y[there], S[np.ix_(there, there)]
    factor, solved, failed = solve_positive(S, y)
    if failed or getattr(kf, "_log_likelihood", None) is not None:  # as where S is singular
        return float(kf.log_likelihood), len(y)
    half_log_det = sum(map(log, factor.diagonal().tolist()))
    return float(-0.5 * (y.dot(solved) + len(y) * log(2 * pi)) - half_log_det), len(y)


def run(
    batch: Batch,
    plans: Schedule,
    which: Iterable[int],
    result: ManyResult,
    after_step: Callable[[Driver], object],
) -> None:
    """Fill in the result for some series, and call ``after_step`` with the driver of each step."""
    warned = False
    for i in which:
        series = batch.series(i, plans)
        kf = series.started()
        driver = kf._constrainkf
        driver.divergence.warned = warned  # one warning serves all the series
        take_steps(series, kf, result, i, range(len(series.zs)), after_step)
        warned = driver.divergence.warned


def replayed(batch: Batch) -> list[ConstraintReport | None]:
    """The reports of a run that has given its warnings already."""
    batch, reports = batch._replace(keep_P=False), list[ConstraintReport | None]()
    with silenced():
        every, result = range(len(batch.zs)), batch.empty_result("")
        run(batch, batch.plans(), every, result, lambda driver: reports.append(driver.report()))
    return reports


def _update(kf: Stepped, z: Array, options: dict[str, Any]) -> tuple[Array, Array] | None:
    """Update the filter, and return y and S unless it skipped z or keeps none."""
    driver, before = kf._constrainkf, getattr(kf, "S", None)
    kf.update(z.copy(), **options)
    found = driver.adapter.innovation(driver.kf)
    return None if found is None or found[1] is before else found[:2]


def _note_innovation(series: Series, kf: Stepped, result: ManyResult, at: tuple[int, int]) -> None:
    """Put a step's y and S in the result, from a trial update with its gaps filled in."""
    assert result.y is not None and result.S is not None and result._expected is not None
    driver, z = kf._constrainkf, series.zs[at[1]]
    filled = np.where(np.isfinite(z), z, 0.0)
    free = driver.plans.get(())
    free = Plan(free.system, replace(free.choices, on_failure="warn"))  # a filler may be impossible
    with driver.trial(), driver.plans.following(free), silenced():
        y, S = _update(kf, filled, series.measurement(at[1])) or (np.nan, np.nan)
        result.y[at], result.S[at] = np.where(np.isfinite(z), np.ravel(y), np.nan), S
        result._expected[at] = filled - np.ravel(y)


def take_steps(
    series: Series,
    kf: Stepped,
    result: ManyResult,
    i: int,
    steps: range,
    after_step: Callable[[Driver], object] = lambda driver: None,
) -> None:
    """Take these steps of a series, and fill in place i of the result."""
    driver, zs = kf._constrainkf, series.zs[steps.start : steps.stop]
    read, total, unused, step = driver.adapter.read, 0.0, count(~np.isnan(zs)), 0
    notes = gates.Notes(result, i, series.zs)
    if result.gated is not None:
        result.gated[i, steps.start :] = False
    planned = driver.plans.following(driver.plans.current, series.plans[steps.start : steps.stop])
    with planned, located(lambda: f"{series.name}, step {step}".removeprefix(", ")):
        for step, z in enumerate(zs, steps.start):
            series.set_matrices(kf, step)
            series.predict(kf, step)
            if result.S is not None:
                _note_innovation(series, kf, result, (i, step))
            if (innovation := _update(kf, z, series.measurement(step))) and not np.isnan(z).all():
                term, entries = _log_likelihood(kf, *innovation)
                total, unused = total + term, unused - entries
            if record := driver.state.record:
                notes.note(step, record)
                if result.matched is not None and result.along is not None:
                    line, along = record.place()
                    if line is not None:
                        result.matched[i, step], result.along[i, step] = line, along
            x, P = read(driver.kf)
            result.x[i, step] = x.ravel()
            if result.P is not None:
                result.P[i, step] = P
            after_step(driver)
    has_likelihood = driver.adapter.innovation(driver.kf) is not None
    result.log_likelihood[i], result._skipped[i] = total if has_likelihood else np.nan, unused
