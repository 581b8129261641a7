"""The compiled engine: whether it is worth loading, and running it on threads."""

from __future__ import annotations

import os
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from importlib.util import find_spec
from threading import Event, Lock
from typing import TYPE_CHECKING

import numpy as np

from .._errors import ConstraintError, NotCached, warn
from .._gating.rows import critical_value
from .._linalg.arrays import Array
from .._tables.timeline import Steps
from . import compiled_inputs as arguments
from . import doubts
from .batch import Advance, Batch, Schedule
from .compiled_systems import stacked
from .gates import has_second_strike
from .result import ManyResult

if TYPE_CHECKING:
    from .._compiled.memory import Arguments

LANES = 8
# Multiplications between looks at the progress bar and at Ctrl-C.
_SLICE = 10**9
# Seconds that loading a loop takes. Compiling it, once on a machine, takes so many times that.
_LOADING, _COMPILING = 0.5, 16
# A run of so many steps is compiled in any case, as it is no small one and seldom the last.
_LARGE = 30_000
# A thread takes at most about so many series at once, and none starts for fewer numbers of P.
_PART, _THREADED = 1024, 80_000
_SWEEPS = 10  # about so many runs of the smoother fit censored readings
_SCRATCH = 2**22  # numbers of P that a thread keeps for smoothing, if the result does not

Loop = Callable[..., None]
Variant = tuple[str, tuple[int, ...]]  # a function of ``kernel``, and its sizes
_loops: dict[Variant, Loop | str] = {}  # or why there is none
_lock = Lock()


def _load(variant: Variant, quiet: bool, compiles: bool) -> Loop | str:
    with _lock:
        if variant not in _loops:
            try:
                from .._compiled import kernel

                _loops[variant] = getattr(kernel, variant[0])(*variant[1], compiles=compiles)
            except NotCached:
                return "compiling it would take longer"
            except Exception as error:
                cause = str(error).strip().partition("\n")[0]
                reason = f"Numba failed to compile or load it ({type(error).__name__}: {cause})"
                if not quiet and reason not in _loops.values():
                    warn(f"the compiled engine is not used, so this is slower: {reason}.")
                _loops[variant] = reason
        return _loops[variant]


def _is_installed() -> bool:
    if "numba" in sys.modules:
        return sys.modules["numba"] is not None
    return find_spec("numba") is not None


def _processors() -> int:
    """The processors that this process may use, and no more than NUMBA_NUM_THREADS."""
    available = getattr(os, "sched_getaffinity", None)
    found = len(available(0)) if available else os.cpu_count() or 1
    limit = os.environ.get("NUMBA_NUM_THREADS", "").strip()
    return min(found, max(int(limit), 1)) if limit.isdecimal() else found


def _lanes(batch: Batch) -> int:
    return LANES if len(batch.zs) > 2 else 1


def _saving(batch: Batch, smooths: bool, threads: int) -> float:
    """The seconds that the compiled engine saves on a batch, roughly, as timed on one machine."""
    (series, _, m), n, lanes = batch.zs.shape, batch.x0.shape[1], _lanes(batch)
    steps = batch.steps / series
    size, groups = n + m, -(-series // lanes)
    general = 70 + 0.03 * size**2 + 1e-4 * size**3
    if smooths:
        general = 3000 / max(steps, 1) + 15 + 0.3 * size**2
    ours = (2.5e-3 if lanes > 1 else 1.2e-3) * size**3 * groups
    ours += 3e-3 * n**3 * series * smooths
    return float(1e-6 * steps * (general * series - ours / min(threads, groups)))


def warn_if_not_installed(batch: Batch, smooths: bool) -> None:
    """Warn if the lack of Numba is all that makes this batch slow."""
    if (
        not _is_installed()
        and batch.runs * _saving(batch, smooths, _processors()) > _LOADING
        and arguments.obstacle(batch, batch.plans().distinct, smooths) is None
        and arguments.model(batch) is not None
    ):
        warn(
            "Numba is not installed here, so this run takes many times as long as it could. "
            "Install the extra constrainkf[fast], or pass engine='stepping' to silence this."
        )


class Engine:
    """Runs one batch, and leaves a log-likelihood of NaN where a series must be stepped instead.

    ``doubted`` then has each series' first step in doubt, or infinity.
    """

    def __init__(self, batch: Batch, plans: Schedule, smooths: bool, threads: int | None) -> None:
        self.batch, self.plans, self.smooths = batch, plans, smooths
        self.threads, self.lanes = threads or _processors(), _lanes(batch)
        self.cuts = not smooths and any(plan.cuts for plan in plans.distinct)
        self.given: dict[str, Array] = {}
        self.soft = 0  # rows
        self.starts = np.zeros(0)
        self.loops: list[Loop] = []
        self.doubted = np.zeros(0)

    def _obstacle(self, demanded: bool) -> str | None:
        batch, plans = self.batch, self.plans.distinct
        if (saving := _saving(batch, self.smooths, self.threads)) <= 0 and not demanded:
            return "it would be slower"
        if (reason := arguments.obstacle(batch, plans, self.smooths)) is not None:
            return reason
        if (model := arguments.model(batch)) is None:
            return "F, B, Q, H and R must be finite full matrices, Q a covariance and R invertible"
        if not _is_installed():
            return "Numba cannot be imported; install the extra constrainkf[fast]"
        weight = None if self.smooths else plans[0].choices.weight
        assert not callable(weight)  # that is an obstacle
        rows, self.soft = stacked(plans, weight, self.cuts, self.smooths)
        self.batch = batch = arguments.with_repeats(batch, model)
        if self.smooths and self.plans.censors:  # each step of each series will have its own R
            batch = batch._replace(
                each=batch.each | {"Rs": Steps(range(batch.steps), batch.starts)}
            )
        places, self.starts, own = arguments.schedule(batch, model, self.plans.places)
        m, censors = batch.zs.shape[2], self.plans.censors and not self.smooths
        ranges = np.array([p.system.ranges(m) for p in plans]) if censors else np.zeros((0, 2, m))
        self.given = model | rows | {"places": places, "ranges": ranges}
        _, q, n = rows["A"].shape
        inequalities = bool(rows["inequalities"].size) + self.cuts  # none, projected or truncated
        stages = inequalities, int(bool(batch.gate) and not self.smooths), int(censors)
        changes = int(bool(rows["changes"].size))
        variants: list[Variant] = [
            ("filter_loop", (self.lanes, n, m, q, *stages, changes, own)),
            ("smoother_loop", (n,)),
        ]
        variants = variants[: 1 + self.smooths]
        runs = batch.runs * (_SWEEPS if self.smooths and self.plans.censors else 1)
        if not demanded and runs * saving < _LOADING and {*variants} - {*_loops}:
            return "loading it would take longer"
        compiles = demanded or runs * saving > _COMPILING * _LOADING or batch.steps >= _LARGE
        loops = []
        for variant in variants:
            if isinstance(loop := _load(variant, demanded, compiles), str):
                return loop
            loops.append(loop)
        self.loops = loops
        return None

    def serves(self, demanded: bool) -> bool:
        reason = self._obstacle(demanded)
        if reason is not None and demanded:
            raise ConstraintError(
                f"the compiled engine cannot run this: {reason}. Use engine='auto'."
            )
        return reason is None

    def arguments(self, result: ManyResult, start: int, stop: int) -> Arguments:
        """What the loop takes to run a range of the series from their beginning."""
        from .._compiled.memory import Arguments

        batch, smooths, part = self.batch, self.smooths, slice(start, stop)
        driver, unused = batch.template._constrainkf, np.empty((0, 0, 0, 0))
        settings, lengths = driver.settings, batch.lengths[part].astype(np.intp)
        (series, steps, m), n = batch.zs[part].shape, batch.x0.shape[1]
        us = np.zeros((series, steps, 0)) if batch.us is None else batch.us[part]
        feedback, blends = bool(settings.feedback or smooths), settings.method == "adaptive"
        # After a constrained prediction, hard rows only clear the update's rounding from x and P.
        once = self.given["b"].shape[1] if batch.likelihood_only else self.soft
        return Arguments(
            **self.given,
            fading=np.full((1, 1), driver.kf._alpha_sq, float),
            limit=np.full((1, 1), critical_value(batch.gate or 1.0)),
            innovations=batch.innovations,
            controls=us.shape[2],
            rows_once=once * feedback,
            keep_P=bool(batch.keep_P or smooths),
            feedback=feedback,
            blends=blends,
            confines=bool(settings.constrain_prediction is None and feedback),
            # Without feedback, a constrained prediction changes only the count of violations.
            early=bool(settings.constrain_prediction and (feedback or blends) and not smooths),
            order=(-lengths).argsort(kind="stable"),
            lengths=lengths,
            starts=self.starts[part],
            gated=unused if result.gated is None else np.zeros((series, steps, m, 1)),
            expected=unused if result._expected is None else result._expected[part, ..., None],
            Ss=unused if result.S is None else result.S[part],
            zs=batch.zs[part, ..., None],
            us=us[..., None],
            xs=result.x[part, ..., None],
            Ps=np.empty((series, steps * smooths, n, n)) if result.P is None else result.P[part],
            x=np.array(batch.x0[part, None, :, None], order="C"),
            P=np.array(batch.P0[part, None], order="C"),
            kept=np.zeros((series, 1, (2 + n + n * n) * self.cuts, 1)),
            scores=np.zeros((series, 1, 1, 1)),
            doubted=np.full((series, 1, 1, 1), np.inf),
        )

    def _run_part(
        self, result: ManyResult, advance: Advance | None, abandoned: Event, start: int, stop: int
    ) -> None:
        batch, given, part = self.batch, self.arguments(result, start, stop), slice(start, stop)
        (_, steps, m), n, scores = batch.zs.shape, batch.x0.shape[1], given.scores.ravel()
        stride = max(_SLICE // ((stop - start) * (n + m) ** 3), 1)
        for step in range(0, steps, stride):
            if abandoned.is_set():
                return
            end = min(step + stride, steps)
            self.loops[0](given._replace(start=step, stop=end))
            if self.smooths and end == steps:
                model = given.F, given.Q, given.B, given.places, given.starts, given.lengths
                inputs = given.us[..., 0], batch.x0[part], batch.P0[part]
                self.loops[1](*model, *inputs, result.x[part], given.Ps, scores)
            if advance is not None:
                advance(int((given.lengths.clip(step, end) - step).sum()))
        self.doubted[part] = given.doubted.ravel()
        result.log_likelihood[part] = np.where(self.doubted[part] < given.lengths, np.nan, scores)
        if result.gated is not None:
            result.gated[part] = given.gated[..., 0]

    def run_instead(self, other: Batch) -> ManyResult:
        """Run the batch with the measurements of another, which has an R for each of them."""
        self.batch = self.batch._replace(zs=other.zs, keep_P=other.keep_P)
        self.given["R"] = other.each["Rs"].entries
        return self.run(None)

    def run(self, advance: Advance | None) -> ManyResult:
        batch, abandoned = self.batch, Event()
        (series, steps, _), n = batch.zs.shape, batch.x0.shape[1]
        result = batch.empty_result("compiled")
        run_part = partial(self._run_part, result, advance, abandoned)
        self.doubted, scratch = np.empty(series), series * steps * n * n
        least = scratch // _SCRATCH if self.smooths else 0
        parts = batch.split(max(self.threads, series // _PART, least), self.lanes)
        if self.threads == 1 or len(parts) == 1 or scratch < _THREADED:
            for start, stop in parts:
                run_part(start, stop)
        else:
            with ThreadPoolExecutor(self.threads) as pool:
                try:
                    list(pool.map(run_part, *zip(*parts, strict=True)))
                finally:
                    abandoned.set()
        if not self.smooths and (self.doubted < batch.lengths).any():
            given = self.arguments(result, 0, series)
            doubts.resume(batch, self.plans, self.loops[0], given, self.doubted, result)
        result.log_likelihood[arguments.needs_stepping(batch, self.plans.distinct)] = np.nan
        if result.gated is not None:
            result.log_likelihood[has_second_strike(batch, result.gated)] = np.nan
        if result._expected is not None:
            np.subtract(batch.zs, result._expected, out=result.y)
        return result
