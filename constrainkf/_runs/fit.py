"""``fit``: maximum-likelihood estimates of Q and R, given the constraints."""

from __future__ import annotations

import copy
from concurrent.futures import Executor
from functools import partial
from typing import Any, Literal, TypeVar

import numpy as np

from .._errors import ConstraintError, silenced, warn
from .._linalg.arrays import Array
from .._solvers.variances import Maximum, maximize
from .._wrapper.constrain import unwrap
from . import engines
from .arguments import read_batch, read_measurements, template_of
from .batch import Batch
from .gates import Run, as_decided, has_gates, in_hindsight
from .innovations import conditioned
from .noise import Noise

Filter = TypeVar("Filter")
# A fit takes about so many runs of the filter for each factor.
_RUNS = 25
# Spikes inflate the noise of a first fit, and would hide in it from a gate any stricter than this.
_FIRST_GATE = 0.05
# Of fitting and gating in turn. The gaps mostly stand still after three.
_ROUNDS = 10


def _assign(noises: list[Noise], kf: object, logs: Array) -> None:
    factors = np.exp(logs)
    for noise in noises:
        own, factors = np.split(factors, [len(noise.labels)])
        noise.assign(kf, own)


def _search(batch: Batch, noises: list[Noise], run: Run) -> Maximum:
    # What the first run raises or warns of is the input's fault, so it gets out.
    trial, first = conditioned(batch, run)
    start = float(first.log_likelihood.sum())
    if not np.isfinite(start):
        raise ConstraintError(
            "the measurements are impossible under this Q and R. Start from larger ones."
        )

    def log_likelihood(logs: Array) -> float:
        try:
            with silenced(), np.errstate(all="ignore"):
                _assign(noises, unwrap(trial.template), logs)
                value = float(run(trial).log_likelihood.sum())
        except (ValueError, ArithmeticError):  # the filter breaks down under this noise
            return -np.inf
        return value if np.isfinite(value) else -np.inf

    sizes = [len(noise.labels) for noise in noises]
    return maximize(log_likelihood, start, sizes)


def _search_gated(batch: Batch, noises: list[Noise], run: Run) -> Maximum:
    """Fit and gate in turn, until the gaps stand still.

    The gaps are fixed while it searches, or it would gain by gating more. It starts with none, so
    that a poor first guess cannot gate everything.
    """
    kf, last = unwrap(batch.template), None
    gating = batch.rewrapped(gate=batch.gate and max(batch.gate, _FIRST_GATE))
    decided = batch._replace(decisions=[{} for _ in batch.zs])
    for _ in range(_ROUNDS):
        found = _search(decided, noises, run)
        _assign(noises, kf, found.logs)
        gaps = in_hindsight(gating, run)
        _assign(noises, kf, 0 * found.logs)
        now = gaps._decisions, None if gaps.gated is None else gaps.gated.tobytes()
        if now == last:
            return found
        decided, gating, last = as_decided(batch, gaps), batch, now
    warn(
        "what the gate drops kept changing with the fitted Q and R, so fit returns the last of "
        "them. Use a smaller gate, or pass NaN for the measurements that you know to be bad."
    )
    return found


def _warn_of(found: Maximum, labels: list[str]) -> None:
    if not found.converged:
        warn(
            "fit did not converge, and returns the best Q and R that it found. Check the model, "
            "fit fewer variances, or fit again from this result."
        )
    if found.vanishing:
        warn(
            f"the variance in {', '.join(labels[i] for i in found.vanishing)} runs to zero: the "
            "measurements are as likely without that noise. If there is some, intervals will be "
            "too narrow, so set it yourself and leave that matrix out of the fit."
        )
    if found.irrelevant:
        warn(
            f"the measurements say nothing of {', '.join(labels[i] for i in found.irrelevant)}, "
            "so its fitted size is arbitrary. Set it yourself if it matters."
        )


def fit(
    kf: Filter,
    zs: Any,
    Q: Literal["scale", "diagonal"] | None = "scale",
    R: Literal["scale", "diagonal"] | None = "scale",
    *,
    progress: bool = False,
    executor: Executor | None = None,
    engine: str = "auto",
    **options: Any,
) -> Filter:
    """A copy of the filter, with the Q and R under which the measurements are most likely.

    The likelihood is that of predictions which meet the constraints. With inequalities or anything
    nonlinear it is an approximation. A ``ConstraintWarning`` says if the search did not converge,
    or if a variance ran to zero. What the fitted filter's gates leave out, the fit leaves out too.

    Parameters
    ----------
    kf : wrapped filter
        Its Q and R are the first guess, which may be far off. It is left unchanged. Its method,
        weight and feedback play no part in the fit, and the copy keeps them.
    zs : array or table
        As for ``filter_many``. Several series share one fit.
    Q, R : {"scale", "diagonal", None}
        "scale" fits one factor on the whole matrix. "diagonal" fits one for each variance that is
        not zero, and keeps the correlations. None leaves the matrix alone.
    **options
        These, ``progress``, ``executor`` and ``engine`` are those of ``filter_many``.
    """
    template = template_of(kf)
    batch = read_batch(template, read_measurements(template, zs), **options)
    if np.isnan(batch.zs).all():
        raise ConstraintError("zs has no measurement to fit: it is empty, or all are missing.")
    noises = []
    for name, how, size in (("Q", Q, batch.x0.shape[1]), ("R", R, batch.zs.shape[2])):
        if how is not None:
            if f"{name}s" in batch.matrices:
                raise ConstraintError(
                    f"{name}s takes the place of the filter's {name}, which leaves none to fit. "
                    f"Pass {name}=None, or leave {name}s out."
                )
            noises.append(Noise.read(unwrap(template), name, how, size))
    labels = [label for noise in noises for label in noise.labels]
    engines.check(batch, False, engine, _RUNS * len(labels))
    fitted = copy.deepcopy(kf)
    if noises:
        with engines.progress_bar(progress, None) as advance:
            run = partial(engines.run, engine=engine, advance=advance, executor=executor)
            found = (_search_gated if has_gates(batch) else _search)(batch, noises, run)
        _assign(noises, fitted, found.logs)
        _warn_of(found, labels)
    return fitted
