"""The filter whose predictions meet the constraints, and whose innovations ``fit`` goes by."""

from __future__ import annotations

import copy
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from filterpy.kalman import KalmanFilter, MerweScaledSigmaPoints, UnscentedKalmanFilter

from .._constraints.base import Constraint
from .._constraints.convert import convert
from .._constraints.linear import Linear
from .._constraints.nonlinear import Nonlinear
from .._errors import ConstraintError, silenced
from .._linalg.arrays import Array
from .._wrapper.constrain import constrain
from .._wrapper.driver import Driver
from .batch import Batch
from .gates import Run, as_decided
from .matrices import covariance_of
from .result import ManyResult


def conditioned(batch: Batch, run: Run) -> tuple[Callable[[Batch], Batch], ManyResult]:
    """Run a batch on a filter whose predictions meet the constraints.

    Returns how to put any batch of this kind on that filter, and the result.
    Its innovations leave out the noise that the constraints forbid.
    """
    found = run(_conditioning(batch))
    if np.isnan(found.log_likelihood).any():
        return partial(_conditioning, on_twin=True), run(_conditioning(batch, on_twin=True))
    return _conditioning, found


def add_likelihood(batch: Batch, found: ManyResult, run: Run, may_wait: bool) -> None:
    """Give a run's result the likelihood that ``fit`` maximizes, if that is not its filter's own.

    That takes a second pass. If nothing in the model can change meanwhile, as the user's functions
    can, and the pass ``may_wait``, then it is made only when the likelihood is first read.
    """
    driver = batch.template._constrainkf
    stated = [convert(c) for c in batch.stated()]
    if _is_conditioned(driver, stated) and not np.isnan(found.log_likelihood).any():
        return
    decided = ManyResult(np.zeros(0), None, np.zeros(0), "", copy.copy(found.gated))
    decided._decisions = found._decisions  # and none of the arrays, which the user may change

    def likelihood() -> Array:
        try:
            with silenced():
                return conditioned(as_decided(batch, decided), run)[1].log_likelihood
        except Exception:  # fit has no likelihood for this filter either
            return np.full(len(batch.zs), np.nan)

    is_plain = type(driver.kf) is KalmanFilter and not driver.settings.plugins
    if may_wait and is_plain and not any(isinstance(c, Nonlinear) for c in stated):
        batch = batch.detached()
        vars(found)["log_likelihood"] = likelihood
    else:
        found.log_likelihood = likelihood()


def _is_conditioned(driver: Driver, constraints: list[Constraint]) -> bool:
    """Whether the filter's own predictions are those that ``fit`` goes by."""
    settings = driver.settings
    fed_back = [c for c in constraints if isinstance(c, Linear | Nonlinear)]
    if not fed_back:
        return True
    has_equality = any(c._without_equalities() is not c for c in fed_back)
    early = settings.constrain_prediction or (
        settings.constrain_prediction is None and not has_equality
    )
    by_default = settings.method == "projection" and not settings.options
    return bool(early and by_default and settings.feedback and settings.linearization == "auto")


def _conditioning(batch: Batch, on_twin: bool = False) -> Batch:
    """The batch with its predictions constrained, on its own filter or on one of the same model."""
    old = batch.template._constrainkf
    template: Any = constrain(
        _same_model(old, batch.x0.shape[1], batch.zs.shape[2]) if on_twin else old.kf,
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
            f"a {type(kf).__name__} keeps no y and S, so it has no likelihood or innovations. "
            "Use a KalmanFilter, an EKF or a UKF with the same model."
        )
    twin.x, twin.Q, twin.R = np.zeros(n), covariance_of(kf, "Q"), covariance_of(kf, "R")
    return twin
