"""Whether the compiled engine can serve a batch, and its model in the form that it takes."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._adapters.kalman import KalmanAdapter
from .._adapters.noise import without_infinite
from .._inputs import all_finite, numbers
from .._linalg.arrays import Array, count, ranks
from .._linalg.equalities import direct_gain
from .._linalg.stacks import least_variances
from .._step.plan import Plan
from .._tables.timeline import Steps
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


def with_repeats(batch: Batch, model: dict[str, Array]) -> Batch:
    """The batch with F = I, Q = 0 and no input in the steps that have no prediction."""
    if batch.repeats is None:
        return batch
    (series, steps), each = ranks(batch.lengths), dict(batch.each)
    n, starts = batch.x0.shape[1], batch.starts
    for name, still in ("F", np.eye(n)), ("Q", np.zeros((n, n))):
        own = each.get(f"{name}s", Steps(model[name], places=0 * steps))
        places = steps if own.starts is None else own.starts[series] + steps
        places = places if own.places is None else own.places[places]
        places = np.where(batch.repeats[series, steps], len(model[name]), places)
        model[name] = np.concatenate((model[name], still[None]))
        each[f"{name}s"] = Steps(model[name], starts, places)
    us = None if batch.us is None else batch.us * ~batch.repeats[..., None]
    return batch._replace(each=each, us=us)


def schedule(batch: Batch, model: dict[str, Array], systems: Steps) -> tuple[Array, Array, int]:
    """Each step's place among the F, Q, H, R and systems, for one of these after another.

    With that come where each series' own steps begin in it, and a bit for each of the five that
    differs between the series.
    """
    starts, places, own = np.zeros((len(batch.zs), len(MATRICES) + 1), np.intp), list[Array](), 0
    once = np.zeros(batch.zs.shape[1], np.intp)
    each = [batch.each.get(name, Steps(model[name[0]], places=once)) for name in MATRICES]
    for i, steps in enumerate([*each, Steps((), systems.starts, systems.entries)]):
        starts[:, i] = sum(map(len, places)) + (0 if steps.starts is None else steps.starts)
        places.append(np.arange(len(steps.entries)) if steps.places is None else steps.places)
        own += 2**i * (steps.starts is not None)
    return np.concatenate(places).astype(np.intp), starts, own


def needs_stepping(batch: Batch, plans: Sequence[Plan]) -> Array:
    """The series with several rows at one time, if even an empty prediction would count."""
    driver = batch.template._constrainkf
    counts = (
        any(plan.soft or plan.cuts or plan.shapes_output for plan in plans)
        or driver.kf._alpha_sq != 1
    )
    return np.flatnonzero(batch.repeats.any(axis=1) if counts and batch.repeats is not None else ())


def obstacle(batch: Batch, plans: Sequence[Plan], smooths: bool) -> str | None:
    """Why the compiled engine might not give the general one's answer, or None."""
    driver = batch.template._constrainkf
    hooks, weight, cls = plans[0].choices.hooks, plans[0].choices.weight, type(driver.kf)
    has_keywords = (
        batch.update_kwargs or batch.predict_kwargs or {*batch.each} - {*MATRICES, "constraints"}
    )
    if not isinstance(driver.adapter, KalmanAdapter) or has_keywords:
        return "it serves a linear KalmanFilter only, with no arguments to predict or update"
    if any(getattr(cls, name, None) is not getattr(driver.stock, name, None) for name in _STEP):
        return "the filter's class overrides a step"
    if any(p.system.nonlinear or p.system.geometric or p.system.conflict for p in plans):
        return "it serves linear constraints only, which can be met"
    if any(
        count(p.system.change.lower >= p.system.change.upper) for p in plans if p.system.changes
    ):
        return "it serves no bounds on change that meet"
    if any(plan.system.has_limits for plan in plans):
        return "it serves no soft inequality"
    if smooths:
        return None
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
