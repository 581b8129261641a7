"""``fit``: maximum-likelihood estimates of Q and R, given the constraints."""

from __future__ import annotations

import copy
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any, Literal, TypeVar

import numpy as np
from filterpy.kalman import KalmanFilter, MerweScaledSigmaPoints, UnscentedKalmanFilter

from .._errors import ConstraintError, silenced, warn
from .._linalg.arrays import Array
from .._solvers.variances import Maximum, maximize
from .._wrapper.constrain import constrain, unwrap
from .._wrapper.driver import Driver
from . import engines
from .arguments import read_batch, read_measurements, template_of
from .batch import Batch
from .noise import Noise, covariance_of

Filter = TypeVar("Filter")
# A fit takes about so many runs of the filter for each factor.
_RUNS = 25


def _conditioned(batch: Batch, kf: object) -> Batch:
    """The batch on this filter, with its predictions conditioned on the template's constraints.

    Its innovations then leave out the noise that the constraints forbid.
    """
    old = batch.template._constrainkf
    template: Any = constrain(
        kf,
        old.plans.get().system.fed_back,  # the others never reach a prediction
        constrain_prediction=True,
        feasible_sigma_points=old.settings.feasible_sigma_points,
        on_failure="warn" if old.settings.on_failure == "warn" else "raise",
        plugins=old.settings.plugins,
    )
    template._constrainkf.used().planned()  # gaps are served even without constraints
    return batch._replace(template=template, keep_P=False, likelihood_only=True)


def _same_model(driver: Driver, n: int, m: int) -> object:
    """A KF or a UKF, to stand in for a filter that keeps no innovation."""
    kf, base = driver.kf, driver.adapter.base or type(driver.kf)
    unchanged = all(
        getattr(type(kf), name) is getattr(base, name) for name in ("predict", "update")
    )
    if unchanged and hasattr(kf, "F") and hasattr(kf, "H"):
        twin = KalmanFilter(n, m)
        twin.F, twin.H, twin.B = kf.F, kf.H, getattr(kf, "B", None)
    elif unchanged and all(hasattr(kf, name) for name in ("fx", "hx", "dt")):
        # No weight is negative with these, and beta = 2 suits a Gaussian.
        points = MerweScaledSigmaPoints(n, alpha=1, beta=2, kappa=0)
        twin = UnscentedKalmanFilter(n, m, kf.dt, kf.hx, kf.fx, points)
    else:
        raise ConstraintError(
            f"a {type(kf).__name__} keeps no y and S, so it has no likelihood to maximize. "
            "Fit a KalmanFilter, an EKF or a UKF with the same model."
        )
    twin.x, twin.Q, twin.R = np.zeros(n), covariance_of(kf, "Q"), covariance_of(kf, "R")
    return twin


def _assign(noises: list[Noise], kf: object, logs: Array) -> None:
    factors = np.exp(logs)
    for noise in noises:
        own, factors = np.split(factors, [len(noise.labels)])
        noise.assign(kf, own)


def _search(batch: Batch, noises: list[Noise], score: Callable[[Batch], float]) -> Maximum:
    """``score`` runs a batch, and gives its log-likelihood."""
    driver = batch.template._constrainkf
    trial = _conditioned(batch, driver.kf)
    start = score(trial)  # what this run raises or warns of is the input's fault, so it gets out
    if np.isnan(start):
        trial = _conditioned(batch, _same_model(driver, batch.x0.shape[1], batch.zs.shape[2]))
        start = score(trial)
    if not np.isfinite(start):
        raise ConstraintError(
            "the measurements are impossible under this Q and R. Start from larger ones."
        )

    def log_likelihood(logs: Array) -> float:
        try:
            with silenced(), np.errstate(all="ignore"):
                _assign(noises, unwrap(trial.template), logs)
                value = score(trial)
        except (ValueError, ArithmeticError):  # the filter breaks down under this noise
            return -np.inf
        return value if np.isfinite(value) else -np.inf

    sizes = [len(noise.labels) for noise in noises]
    return maximize(log_likelihood, start, sizes)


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
    or if a variance ran to zero.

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

            def score(trial: Batch) -> float:
                return float(
                    engines.run(trial, False, engine, advance, executor).log_likelihood.sum()
                )

            found = _search(batch, noises, score)
        _assign(noises, fitted, found.logs)
        _warn_of(found, labels)
    return fitted
