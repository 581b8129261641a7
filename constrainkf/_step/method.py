"""The stage in which a method's hooks enforce linear rows, and the checks of what they return."""

from __future__ import annotations

from typing import Any, cast

import numpy as np

from .._errors import PluginError
from .._gaussian.rounding import above_rounding
from .._inputs import all_finite
from .._linalg.arrays import Array, Equalities, count, row_dots
from .._linalg.equalities import condition, informative, polish
from .._linalg.roots import deviations, is_indefinite, well_conditioned_cholesky
from .context import Context, Estimate, Hook, Hooks
from .step import Step
from .update import NoUpdate, Update, gain_for

# Stacking loses as many digits as the measurement removes from the rows' variance.
_STACKABLE = 1e-6


def _unpack(result: Any, hook: str, method: str, *shapes: tuple[int, ...]) -> list[Array]:
    try:
        arrays = [np.array(part, float) for part in result]
        fit = tuple([array.shape for array in arrays]) == shapes and all(map(all_finite, arrays))
    except (TypeError, ValueError):
        fit = False
    if not fit:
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
    result = hook(step)
    if result is None:
        return None
    q = len(result[0]) if isinstance(result, tuple) and result else len(step.b)
    z, H, R = (
        _unpack(result, "augment", step.method, (q,), (q, len(step.x)), (q, q))
        if step._context.choices.hooks.third_party
        else result
    )
    if update.replaceable:
        prior = update.P_prior
        kept = row_dots(H.dot(step.P - _STACKABLE * prior), H) + R.diagonal()
        if not count(kept <= _STACKABLE**2 * (H * H).dot(prior.diagonal())):
            return update.stacked(z, H, R)
    return _filterpy_update(step, z, H, R)


def _replace_update(hooks: Hooks, step: Step, rows: Equalities) -> Estimate | None:
    """Ask the hooks that invert A P Aᵀ, on rows for which that is safe."""
    if well_conditioned_cholesky(step.P, step.P_prior) is None:
        P, nothing_new = above_rounding(step.P, step.P_prior, rows)
        if nothing_new:
            return step.project()
        step.P = step._context.P = P
    n, update, other = len(step.x), step._update, step._other
    A, b, noise, shift = informative(step.x, step.P, rows)
    if not len(b):
        return step.x if shift is None else step.x + shift, step.P
    step._shown = A, b, noise
    if not update.replaceable:
        step._other = NoUpdate(step.x, step.P)
    found = None if hooks.augment is None else _augment(hooks.augment, step, update)
    if found is None and hooks.solve is not None:
        result = hooks.solve(step)
        if result is not None:
            x, P = _unpack(result, "solve", step.method, (n,), (n, n))
            found = x, P
    step._shown, step._other = None, other
    return found if found is None or shift is None else (found[0] + shift, found[1])


def _restrict_gain(hook: Hook, step: Step, context: Context) -> Estimate | None:
    measurement = step.measurement
    result = None if measurement is None else hook(step)
    if measurement is None or result is None:
        return None
    K, P = _unpack(result, "restrict_gain", step.method, measurement.K.shape, step.P.shape)
    found = context.projected
    if found is None or result[1] is not found[1] or context.choices.hooks.third_party:
        found = step.x + (K - measurement.K).dot(measurement.y), P
    context.gain = K, found[0]
    return found


def project(context: Context, x: Array, P: Array) -> Estimate:
    """For a shipped method that has this hook alone, and whose result needs no polish."""
    return context.choices.hooks.project(Step(context, x, P, context.rows))  # type: ignore[misc, no-any-return]


def method(context: Context, x: Array, P: Array) -> Estimate:
    """Ask the hooks in their order. The first that answers enforces the equalities."""
    hooks, rows, step = context.choices.hooks, context.rows, Step(context, x, P, context.rows)
    replaces, cuts, found = hooks.augment or hooks.solve, step._cuts, None
    if context.M is not None and rows is not None and (soft := rows.soft()) is not None:
        # A soft row is a measurement, so it gets the Kalman gain whatever the weight.
        step.x, step.P = x, P = condition(x, P, soft)
        step._rows = rows = rows.hard()
        step._other = NoUpdate(x, P) if replaces else None
    if rows is None and not cuts:
        return x, P
    if rows is not None and replaces:
        found = _replace_update(hooks, step, rows)
    if rows is not None and found is None and hooks.restrict_gain is not None:
        found = _restrict_gain(hooks.restrict_gain, step, context)
    if found is None or cuts:
        if found is not None:
            step.x, step.P = found
        result = None if hooks.project is None else hooks.project(step)
        if hooks.third_party or result is None:
            result = tuple(_unpack(result, "project", hooks.method, x.shape, P.shape))
        found = cast(Estimate, result)
        if not (hooks.third_party or (cuts and rows)):
            return found
    hard = rows and rows.hard()
    if hooks.third_party:
        _verify(*found, step, hard)
    return found if found is context.projected else polish(*found, hard, context.P, context.M)


def settle_gain(context: Context, x: Array, x_new: Array) -> None:
    """Leave the K for which x_prior + K y is the final estimate, inequalities and all."""
    if context.gain is not None and context.gain[1] is x_new:
        return context.update.set_gain(context.gain[0])
    measurement = context.update.measurement()
    if measurement is not None:
        K = measurement.K if context.gain is None else context.gain[0]
        rest = gain_for(x_new - x - (K - measurement.K).dot(measurement.y), measurement)
        if rest is not None:
            context.update.set_gain(K + rest)
    return None
