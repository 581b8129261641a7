"""Choosing an engine for a batch, and sharing out its series."""

from __future__ import annotations

from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from threading import Lock

import numpy as np

from .._adapters.angles import may_wrap, turns_to
from .._constraints.censored import sides_of
from .._errors import ConstraintError, ConstraintWarning, optional, silenced, warn
from .._linalg.arrays import Array
from . import censored, relay
from . import compiled_engine as compiled
from . import stepping_engine as stepping
from .batch import Advance, Batch, Schedule
from .result import ManyResult

ENGINES = ("auto", "compiled", "stepping")
_PLAINLY = nullcontext()


@contextmanager
def progress_bar(wanted: bool, total: int | None) -> Iterator[Advance | None]:
    if not wanted:
        yield None
        return
    tqdm = optional("tqdm.auto", "progress=True needs", "progress").tqdm
    lock = Lock()
    with tqdm(total=total, unit="step", unit_scale=True) as bar:

        def advance(steps: int) -> None:
            with lock:
                bar.update(steps)

        yield advance


def _compiled(engine: compiled.Engine, batch: Batch, advance: Advance | None) -> ManyResult:
    if not (engine.smooths and engine.plans.censors):
        return engine.run(advance)
    found = censored.smoothed(batch, engine.plans, engine.given, engine.run_instead)
    if advance is not None:
        advance(batch.steps)
    return found


def _here(
    batch: Batch,
    plans: Schedule | None,
    smooths: bool,
    engine: str,
    advance: Advance | None,
    threads: int | None,
    around_stepping: AbstractContextManager[None] = _PLAINLY,
) -> ManyResult:
    """Run a batch in this process, and choose the engine here, since only some may have Numba."""
    batch = batch.unpacked()
    plans = plans or batch.plans()
    quick, series = compiled.Engine(batch, plans, smooths, threads), range(len(batch.zs))
    if engine != "stepping" and quick.serves(demanded=engine == "compiled"):
        result, advance = _compiled(quick, batch, advance), None
        own = [bool(decided) for decided in batch.decisions] if batch.decisions else False
        left = np.flatnonzero(np.isnan(result.log_likelihood) | own).tolist()
    else:
        result, left = batch.empty_result("stepping"), list(series)
    with around_stepping:
        if smooths:
            from . import smoothing_engine as smoothing

            broken = smoothing.breaks_inequalities(batch, plans, result.x, left)
            result.log_likelihood[:] = np.nan
            smoothing.run(batch, plans, left, result, advance)
            smoothing.within_inequalities(batch, plans, broken, result)
            result.engine = "mixed" if broken else result.engine
        else:
            stepping.run(batch, plans, left, result, lambda _: advance and advance(1))
    if left:
        result.engine = "stepping" if len(left) == len(series) else "mixed"
    result._pad(batch.lengths, ("x", "P") if quick.loops else ())
    return result


def _bounds(batch: Batch, plans: Schedule) -> list[Array]:
    """The floor and the ceiling of the states, by series and step where they differ."""
    boxes = [plan.system.polyhedron for plan in plans.distinct]
    found = plans.by_step([np.array([box.floor, box.ceiling]) for box in boxes], batch.lengths)
    return list(np.moveaxis(found if len(found) > 1 else found[0], -2, 0))


def _in_worker(
    batch: Batch, smooths: bool, engine: str, caller: object
) -> tuple[ManyResult, relay.Said]:
    said: relay.Said = []
    with silenced() as ours:
        result = _here(batch, None, smooths, engine, None, 1, relay.others(said, caller))
    return result, said + [(message, ConstraintWarning) for message in ours]


def _distribute(
    batch: Batch, smooths: bool, engine: str, advance: Advance | None, executor: Executor
) -> ManyResult:
    result, engines = batch.empty_result(""), set()
    heard: relay.Said = []
    # An executor does not say how many workers it has, so make parts enough for most.
    parts = batch.split(min(max(len(batch.zs) // compiled.LANES, 16), 256))
    futures = [
        executor.submit(_in_worker, batch.part(*part), smooths, engine, relay.process())
        for part in parts
    ][::-1]
    try:
        for start, stop in parts:
            done, said = futures.pop().result()
            for warning in said:
                if warning not in heard:
                    heard.append(warning)
                    warn(*warning)
            for name, array in done._arrays().items():
                getattr(result, name)[start:stop] = array
            if done.route is not None:
                result.route = [*(result.route or ()), *done.route]
            result._decisions |= {(start + i, t): d for (i, t), d in done._decisions.items()}
            engines.add(done.engine)
            if advance is not None:
                advance(int(batch.lengths[start:stop].sum()))
    finally:
        for future in futures:
            future.cancel()
    result.engine = engines.pop() if len(engines) == 1 else "mixed"
    return result


def check(batch: Batch, smooths: bool, engine: str) -> None:
    """Raise or warn of anything that would stop or slow a batch, before its first run."""
    if engine not in ENGINES:
        raise ConstraintError(f"unknown engine {engine!r}. Use one of {', '.join(ENGINES)}.")
    with batch.room_for_result():  # before the first of several passes
        pass
    if engine == "auto" and batch.zs.size:
        compiled.warn_if_not_installed(batch, smooths)


def run(
    batch: Batch,
    engine: str,
    advance: Advance | None,
    executor: Executor | None,
    smooths: bool = False,
) -> ManyResult:
    if not batch.zs.shape[0] or not batch.zs.shape[1]:
        return batch.empty_result("stepping")
    plans = batch.plans()
    if executor is None:
        result = _here(batch, plans, smooths, engine, advance, None)
    else:
        result = _distribute(batch, smooths, engine, advance, executor)
    if not batch.likelihood_only:
        result._bounds = _bounds(batch, plans)
        if plans.censors:
            result._censored = sides_of(batch.zs, *plans.ranges(batch)) != 0
        if may_wrap(kf := batch.template._constrainkf.kf):
            x, floor, ceiling = np.broadcast_arrays(result.x, *result._bounds)
            each = zip(*(a.reshape(-1, x.shape[-1]) for a in (x, floor, ceiling)), strict=True)
            turns = np.reshape([turns_to(kf, *step) for step in each], x.shape)
            result._bounds = floor + turns, ceiling + turns
    return result
