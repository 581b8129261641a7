"""Choosing an engine for a job, and sharing out its series."""

from __future__ import annotations

from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from threading import Lock

import numpy as np

from .._errors import ConstraintError
from . import compiled_engine as compiled
from . import stepping_engine as stepping
from .batch import Advance, Job, ManyResult

ENGINES = ("auto", "compiled", "stepping")


@contextmanager
def _progress(shown: bool, total: int) -> Iterator[Advance | None]:
    if not shown:
        yield None
        return
    try:
        from tqdm.auto import tqdm
    except ImportError as error:
        raise ConstraintError(
            "progress=True needs tqdm. Install the extra constrainkf[progress]."
        ) from error
    lock = Lock()
    with tqdm(total=total, unit="step", unit_scale=True) as bar:

        def advance(steps: int) -> None:
            with lock:
                bar.update(steps)

        yield advance


def _here(
    job: Job, smooths: bool, engine: str, advance: Advance | None, threads: int | None
) -> ManyResult:
    """The choice is made where the work is done, since a worker may lack Numba or have it."""
    job = job.unpacked()
    quick, series = compiled.Engine(job, smooths, threads), range(len(job.zs))
    if engine != "stepping" and quick.serves(demanded=engine == "compiled"):
        result, advance = quick.run(advance), None
        left = np.flatnonzero(np.isnan(result.log_likelihood)).tolist()
    else:
        result, left = job.empty_result(""), list(series)
    result.engine = "stepping" if len(left) == len(series) else "mixed" if left else "compiled"
    if smooths:
        from . import smoothing_engine as smoothing

        result.log_likelihood[:] = np.nan
        smoothing.run(job, left, result, advance)
    else:
        stepping.run(job, left, result, advance)
    return result


def _distribute(
    job: Job, smooths: bool, engine: str, advance: Advance | None, executor: Executor
) -> ManyResult:
    result, engines = job.empty_result(""), set()
    # An executor does not say how many workers it has, so make parts enough for most.
    parts = job.split(min(max(len(job.zs) // compiled.LANES, 16), 256))
    futures = [executor.submit(_here, job.part(*part), smooths, engine, None, 1) for part in parts][
        ::-1
    ]
    try:
        for start, stop in parts:
            done = futures.pop().result()
            result.x[start:stop], result.log_likelihood[start:stop] = done.x, done.log_likelihood
            if result.P is not None:
                result.P[start:stop] = done.P
            engines.add(done.engine)
            if advance is not None:
                advance((stop - start) * job.zs.shape[1])
    finally:
        for future in futures:
            future.cancel()
    result.engine = engines.pop() if len(engines) == 1 else "mixed"
    return result


def run(
    job: Job, smooths: bool, engine: str, progress: bool, executor: Executor | None
) -> ManyResult:
    if engine not in ENGINES:
        raise ConstraintError(f"unknown engine {engine!r}. Use one of {', '.join(ENGINES)}.")
    if not job.zs.shape[0] or not job.zs.shape[1]:
        return job.empty_result("stepping")
    if engine == "auto":
        compiled.Engine(job, smooths, None).warn_if_not_installed()
    with _progress(progress, job.zs.shape[0] * job.zs.shape[1]) as advance:
        if executor is None:
            return _here(job, smooths, engine, advance, None)
        return _distribute(job, smooths, engine, advance, executor)
