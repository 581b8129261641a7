"""Calling a method's hooks on linear rows, and checking what they return."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from .._errors import PluginError
from .._inputs import all_finite
from .._math.equalities import condition, informative, polish
from .._math.roots import deviations, is_indefinite
from .._math.rows import Array, Equalities, Limits
from .step import Step
from .update import NoUpdate, Update

Hook = Callable[..., Any]
# Stacking loses as many digits as the measurement removes from the rows' variance.
_STACKABLE = 1e-6


class Hooks(NamedTuple):
    """The hooks that serve one method. A hook that nothing implements is None."""

    method: str
    augment: Hook | None = None
    solve: Hook | None = None
    restrict_gain: Hook | None = None
    project: Hook | None = None
    jacobian: Hook | None = None
    inequalities: bool = False  # the method enforces them itself
    third_party: bool = False


class Outcome(NamedTuple):
    x: Array
    P: Array
    iterations: int = 1
    K: Array | None = None  # from the gain hook


def _unpack(result: Any, hook: str, method: str, *shapes: tuple[int, ...]) -> list[Array]:
    try:
        arrays = [np.array(part, dtype=float) for part in result]
    except (TypeError, ValueError):
        arrays = []
    if [array.shape for array in arrays] != list(shapes) or not all(map(all_finite, arrays)):
        raise PluginError(
            f"method {method!r}: constrainkf_{hook} must return finite arrays of shapes "
            f"{shapes}, but returned {result!r}. Correct the plugin, or choose another method."
        )
    return arrays


def _verify(found: Outcome, step: Step, hard: Equalities | None) -> None:
    problem = None
    if is_indefinite(found.P + 1e-9 * np.diag(step.P.diagonal()), 1e-6):
        problem = "a covariance that is not positive semi-definite"
    elif hard is not None:
        size = np.abs(hard.A).dot(np.abs(found.x) + np.abs(step.x) + deviations(step.P))
        if (np.abs(hard.A.dot(found.x) - hard.b) > 1e-6 * size).any():
            problem = "an estimate that violates the hard equalities"
    if problem:
        raise PluginError(
            f"method {step.method!r} returned {problem}. "
            "Correct the plugin, or choose another method."
        )


def _filterpy_update(step: Step, z: Array, H: Array, R: Array) -> tuple[Array, Array]:
    """Pseudo-measurements on their own, after the real ones: the same result as stacking."""
    from filterpy.kalman import KalmanFilter

    kf = KalmanFilter(len(step.x), len(z))
    kf.x, kf.P = step.x, step.P
    kf.update(z, R, H)
    return kf.x, kf.P


def _augment(hook: Hook, step: Step, update: Update) -> tuple[Array, Array] | None:
    result = hook(step=step)
    if result is None:
        return None
    q = len(result[0]) if isinstance(result, tuple) and result else len(step.b)
    z, H, R = _unpack(result, "augment", step.method, (q,), (q, len(step.x)), (q, q))
    if update.stackable:
        after, before = ((H.dot(P) * H).sum(1) + R.diagonal() for P in (step.P, update.P_prior))
        rounding = _STACKABLE * (H * H).dot(update.P_prior.diagonal())
        if (after > _STACKABLE * (before + rounding)).all():
            return update.stacked(z, H, R)
    return _filterpy_update(step, z, H, R)


def _replace_update(hooks: Hooks, step: Step, rows: Equalities, update: Update) -> Outcome | None:
    """Ask the hooks that invert A P Aᵀ, on rows for which that is safe."""
    n = len(step.x)
    A, b, noise, shift = informative(step.x, step.P, rows)
    if not len(b):
        return Outcome(step.x + shift, step.P)
    step._shown = A, b, noise
    if not update.replaceable:
        step._update = NoUpdate(step.x, step.P)
    found = None if hooks.augment is None else _augment(hooks.augment, step, update)
    if found is None and hooks.solve is not None:
        result = hooks.solve(step=step)
        if result is not None:
            x, P = _unpack(result, "solve", step.method, (n,), (n, n))
            found = x, P
    step._shown, step._update = None, update
    return None if found is None else Outcome(found[0] + shift, found[1])


def _restrict_gain(hook: Hook, step: Step) -> Outcome | None:
    measurement = step.measurement
    result = None if measurement is None else hook(step=step)
    if measurement is None or result is None:
        return None
    K, P = _unpack(result, "restrict_gain", step.method, measurement.K.shape, step.P.shape)
    return Outcome(step.x + (K - measurement.K).dot(measurement.y), P, 1, K)


def apply(
    hooks: Hooks,
    options: Mapping[str, Any],
    x: Array,
    P: Array,
    rows: Equalities | None,
    limits: Limits | None,
    M: Array | None,
    update: Update,
) -> Outcome:
    """Have the method enforce ``rows``, and ``limits`` if given. M is a root of its W⁻¹."""
    P_before = P
    replaces = hooks.augment is not None or hooks.solve is not None
    if M is not None and rows is not None and (soft := rows.soft()) is not None:
        # A soft row is a measurement, so it gets the Kalman gain whatever the weight.
        (x, P), rows = condition(x, P, soft), rows.hard()
        update = NoUpdate(x, P) if replaces else update
    if rows is None and limits is None:
        return Outcome(x, P)
    step = Step(hooks.method, options, x, P, rows, limits, M, update)
    found = None
    if rows is not None and replaces:
        found = _replace_update(hooks, step, rows, update)
    if rows is not None and found is None and hooks.restrict_gain is not None:
        found = _restrict_gain(hooks.restrict_gain, step)
    if found is None or limits is not None:
        if found is not None:
            step.x, step.P = found.x, found.P
        result = None if hooks.project is None else hooks.project(step=step)
        if not hooks.third_party and result is not None and (limits is None or rows is None):
            return Outcome(*result)
        x, P = _unpack(result, "project", hooks.method, x.shape, P.shape)
        found = Outcome(x, P, 1, found and found.K)
    hard = rows and rows.hard()
    if hooks.third_party:
        _verify(found, step, hard)
    return Outcome(*polish(found.x, found.P, hard, P_before, M), 1, found.K)
