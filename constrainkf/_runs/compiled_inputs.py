"""Whether the compiled engine can serve a batch, and its model in the form that it takes."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._adapters.kalman import KalmanAdapter
from .._adapters.noise import without_infinite
from .._inputs import all_finite, numbers
from .._linalg.arrays import Array
from .._linalg.equalities import direct_gain
from .._linalg.stacks import least_variances
from .._step.plan import Plan
from .batch import Batch
from .matrices import MATRICES

# A subclass changes a step by overriding one of these, or by making it a property.
_STEP = ("predict", "update", "__getattribute__", "__setattr__", *"xPFBQHR")


def model(batch: Batch) -> dict[str, Array] | None:
    """F, B, Q, H and R, unless one is in a form that only filterpy's own rules can read."""
    n, m = batch.x0.shape[1], batch.zs.shape[2]
    k = 0 if batch.us is None else batch.us.shape[2]
    shapes, found = {"F": (n, n), "B": (n, k), "Q": (n, n), "H": (m, n), "R": (m, m)}, {}
    for name, shape in shapes.items():
        if f"{name}s" in batch.each:
            value = batch.each[f"{name}s"].entries
        else:
            own = numbers(getattr(batch.template, name), name) if shape[1] else np.zeros(shape)
            if name in "QR" and own.size in (1, shape[0]):
                own = np.diag(np.broadcast_to(own.ravel(), shape[0]))
            value = np.atleast_2d(own)[None]
            value = without_infinite(value)[0] if name == "R" and own.shape == shape else value
        if value.shape[1:] != shape or not all_finite(value.reshape(-1)):
            return None
        found[name] = np.require(value[0] if name == "B" else value, float, ["C", "W"])
    Q, R = (least_variances(found[name], 1e-12).min() for name in "QR")
    return found if R > 1e-14 and Q > -1e-12 else None


def starts(batch: Batch) -> tuple[Array, int]:
    """Where each series' own inputs begin, and a bit for each of those that is not shared."""
    names = *MATRICES, "constraints"
    found, own = np.zeros((len(batch.zs), len(names)), np.intp), 0
    for i, name in enumerate(names):
        if name in batch.each and (first := batch.each[name].starts) is not None:
            found[:, i], own = first, own + 2**i
    return found, own


def obstacle(batch: Batch, plans: Sequence[Plan], smooths: bool) -> str | None:
    """Why the compiled engine might not give the general one's answer, or None."""
    driver = batch.template._constrainkf
    hooks, weight, cls = plans[0].choices.hooks, plans[0].choices.weight, type(driver.kf)
    if not isinstance(driver.adapter, KalmanAdapter) or batch.update_kwargs:
        return "it serves a linear KalmanFilter only, with no arguments to update"
    if any(getattr(cls, name, None) is not getattr(driver.stock, name, None) for name in _STEP):
        return "the filter's class overrides a step"
    if any(plan.system.nonlinear or plan.shapes_output or plan.system.conflict for plan in plans):
        return "it serves linear constraints only, which can be met and do not link steps"
    if smooths:
        plain = len(plans) == 1 and not plans[0].system.linear_inequalities
        return None if plain else "it smooths under unchanging equalities only"
    if batch.decisions is None and any(plan.gated for plan in plans):
        return "it cannot test a constraint that has a gate"
    if hooks.third_party or driver.settings.plugins:
        return "a third-party plugin takes part"
    if callable(weight) or driver.kf.inv is not np.linalg.inv:
        return "it cannot call a weight function, or the filter's own inv"
    if weight is not None:
        if any(plan.cuts for plan in plans):
            return "it truncates under the default weight only"
        if any((hard := p.system.hard) and direct_gain(weight, hard.A)[0] is None for p in plans):
            return "the rows are nearly parallel under this weight"
    return None
