"""The stage in which a method's hooks enforce linear rows, and the checks of what they return."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._errors import PluginError
from .._inputs import all_finite
from .._math.equalities import condition, informative, polish
from .._math.roots import deviations, is_indefinite
from .._math.rows import Array, Equalities, count
from .step import Step
from .update import NoUpdate, Update, gain_for
from .work import Estimate, Hook, Hooks, Work

# Stacking loses as many digits as the measurement removes from the rows' variance.
_STACKABLE = 1e-6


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


def _verify(x: Array, P: Array, step: Step, hard: Equalities | None) -> None:
    problem = None
    if is_indefinite(P + 1e-9 * np.diag(step.P.diagonal()), 1e-6):
        problem = "a covariance that is not positive semi-definite"
    elif hard is not None:
        size = np.abs(hard.A).dot(np.abs(x) + np.abs(step.x) + deviations(step.P))
        if (np.abs(hard.A.dot(x) - hard.b) > 1e-6 * size).any():
            problem = "an estimate that violates the hard equalities"
    if problem:
        raise PluginError(
            f"method {step.method!r} returned {problem}. "
            "Correct the plugin, or choose another method."
        )


def _filterpy_update(step: Step, z: Array, H: Array, R: Array) -> Estimate:
    """Pseudo-measurements on their own, after the real ones: the same result as stacking."""
    from filterpy.kalman import KalmanFilter

    kf = KalmanFilter(len(step.x), len(z))
    kf.x, kf.P = step.x, step.P
    kf.update(z, R, H)
    return kf.x, kf.P


def _augment(hook: Hook, step: Step, update: Update) -> Estimate | None:
    result = hook(step=step)
    if result is None:
        return None
    q = len(result[0]) if isinstance(result, tuple) and result else len(step.b)
    z, H, R = _unpack(result, "augment", step.method, (q,), (q, len(step.x)), (q, q))
    if update.replaceable:
        prior = update.P_prior
        kept = H.dot(step.P - _STACKABLE * prior).dot(H.T).diagonal() + R.diagonal()
        if not count(kept <= _STACKABLE**2 * (H * H).dot(prior.diagonal())):
            return update.stacked(z, H, R)
    return _filterpy_update(step, z, H, R)


def _replace_update(hooks: Hooks, step: Step, rows: Equalities, update: Update) -> Estimate | None:
    """Ask the hooks that invert A P Aᵀ, on rows for which that is safe."""
    n = len(step.x)
    A, b, noise, shift = informative(step.x, step.P, rows)
    if not len(b):
        return step.x + shift, step.P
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
    return None if found is None else (found[0] + shift, found[1])


def _restrict_gain(hook: Hook, step: Step, work: Work) -> Estimate | None:
    measurement = step.measurement
    result = None if measurement is None else hook(step=step)
    if measurement is None or result is None:
        return None
    work.K, P = _unpack(result, "restrict_gain", step.method, measurement.K.shape, step.P.shape)
    return step.x + (work.K - measurement.K).dot(measurement.y), P


def method(work: Work, x: Array, P: Array) -> Estimate:
    """Ask the hooks in their order. The first that answers enforces the equalities."""
    hooks, rows, M, update = work.choices.hooks, work.rows, work.M, work.update
    replaces = hooks.augment is not None or hooks.solve is not None
    if M is not None and rows is not None and (soft := rows.soft()) is not None:
        # A soft row is a measurement, so it gets the Kalman gain whatever the weight.
        (x, P), rows = condition(x, P, soft), rows.hard()
        update = NoUpdate(x, P) if replaces else update
    cuts = hooks.inequalities and (work.system.limited or work.region is not None)
    if rows is None and not cuts:
        return x, P
    step, found = Step(work, x, P, rows, cuts, update), None
    if rows is not None and replaces:
        found = _replace_update(hooks, step, rows, update)
    if rows is not None and found is None and hooks.restrict_gain is not None:
        found = _restrict_gain(hooks.restrict_gain, step, work)
    if found is None or cuts:
        if found is not None:
            step.x, step.P = found
        result = None if hooks.project is None else hooks.project(step=step)
        if not hooks.third_party and result is not None and not (cuts and rows):
            return result  # type: ignore[no-any-return]
        x, P = _unpack(result, "project", hooks.method, x.shape, P.shape)
    else:
        x, P = found
    hard = rows and rows.hard()
    if hooks.third_party:
        _verify(x, P, step, hard)
    return polish(x, P, hard, work.P, M)


def settle_gain(work: Work, move: Array) -> None:
    """Leave the K for which x_prior + K y is the final estimate, inequalities and all."""
    measurement = work.update.measurement()
    if measurement is not None:
        K = measurement.K if work.K is None else work.K
        rest = gain_for(move - (K - measurement.K).dot(measurement.y), measurement)
        if rest is not None:
            work.update.set_gain(K + rest)
