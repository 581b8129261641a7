"""Whether the compiled engine can serve a batch, and its model in the form that it takes."""

from __future__ import annotations

import numpy as np

from .._adapters.kalman import KalmanAdapter
from .._constraints.system import System
from .._inputs import all_finite, numbers
from .._linalg.arrays import Array, norms
from .._linalg.equalities import Equalities, direct_gain, join, project_onto
from .._linalg.roots import square
from .._linalg.scaling import balance
from .._linalg.stacks import least_variances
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
            value = np.atleast_2d(own)[None]
        if value.shape[1:] != shape or not all_finite(value.reshape(-1)):
            return None
        found[name] = np.require(value[0] if name == "B" else value, float, ["C", "W"])
    Q, R = (least_variances(found[name], 1e-12).min() for name in "QR")
    return found if R > 1e-14 and Q > -1e-12 else None


def starts(batch: Batch) -> tuple[Array, int]:
    """Where each series' F, Q, H and R begin, and a bit for each of those that is not shared."""
    found, own = np.zeros((len(batch.zs), 4), np.intp), 0
    for i, name in enumerate(MATRICES):
        if name in batch.each and (first := batch.each[name].starts) is not None:
            found[:, i], own = first, own + 2**i
    return found, own


def obstacle(batch: Batch, smooths: bool) -> str | None:
    """Why the compiled engine might not give the general one's answer, or None."""
    driver = batch.template._constrainkf
    plan = driver.plans.get()
    system, hooks, weight = plan.system, plan.choices.hooks, plan.choices.weight
    cls = type(driver.kf)
    if not isinstance(driver.adapter, KalmanAdapter) or batch.update_kwargs:
        return "it serves a linear KalmanFilter only, with no arguments to update"
    if any(getattr(cls, name, None) is not getattr(driver.stock, name, None) for name in _STEP):
        return "the filter's class overrides a step"
    if system.nonlinear or plan.shapes_output or "constraints" in batch.each:
        return "it serves linear constraints only, which do not change or link steps"
    if plan.gated and batch.decisions is None and not smooths:
        return "it cannot test a constraint that has a gate"
    if smooths:
        return "it smooths under equalities only" if system.linear_inequalities else None
    if hooks.third_party or driver.settings.plugins:
        return "a third-party plugin takes part"
    if hooks.inequalities and system.linear_inequalities:
        return f"it projects onto inequalities, which method {hooks.method!r} does not"
    if callable(weight) or driver.kf.inv is not np.linalg.inv:
        return "it cannot call a weight function, or the filter's own inv"
    if weight is not None and system.hard and direct_gain(weight, system.hard.A)[0] is None:
        return "the rows are nearly parallel under this weight"
    return None


def _condensed(soft: Equalities | None) -> Equalities | None:
    """Soft rows that say as much, and number no more than the states."""
    if soft is None or soft.noise is None or len(soft.b) <= soft.A.shape[1]:
        return soft
    white = np.column_stack((soft.A, soft.b)) / np.sqrt(soft.noise)[:, None]
    R = np.asarray(np.linalg.qr(white, "r"))
    return Equalities(R[:-1, :-1], R[:-1, -1], np.ones(len(R) - 1))


def constraints(system: System, weight: Array | None) -> dict[str, Array]:
    """``weight`` is a root of W⁻¹, or None for W = P⁻¹."""
    n, hard, polyhedron = system.n, system.hard, system.polyhedron
    A, b, noise, _ = join(_condensed(system.soft), hard) or Equalities(
        np.zeros((0, n)), np.zeros(0)
    )
    noise = np.zeros(len(b)) if noise is None else noise
    gains, constant, fixed = np.zeros(A.shape), np.zeros(len(b)), np.zeros(n)
    if hard is not None:
        if hard.may_fix:
            fixed = norms(project_onto(fixed, np.diag(balance(hard.A)), hard)[1]) == 0
        if weight is not None:
            constant = noise == 0
            gains.T[:, constant] = direct_gain(weight, hard.A)[0]
            weight = project_onto(np.zeros(n), weight, hard)[1]
    bounded = np.append(polyhedron.states, np.full(len(polyhedron.G), -1))
    columns = {"b": b, "noise": noise, "constant": constant, "fixed": fixed}
    found = {
        "A": A,
        "gains": gains,
        "inequalities": np.column_stack(
            (polyhedron.matrix(), polyhedron.lower, polyhedron.upper, bounded)
        ),
        "metric": np.zeros((0, n)) if weight is None else square(weight),
        **{name: v[:, None] for name, v in columns.items()},
    }
    return {name: np.array(value, float, order="C") for name, value in found.items()}
