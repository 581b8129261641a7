"""The stage in which a method's hooks enforce linear rows, and the checks of what they return."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._errors import PluginError
from .._gaussian.conditioning import condition, informative, polish
from .._gaussian.rounding import above_rounding
from .._inputs import all_finite
from .._linalg.arrays import Array, count, row_dots
from .._linalg.equalities import Equalities
from .._linalg.polyhedron import Polyhedron
from .._linalg.roots import deviations, is_indefinite, well_conditioned_cholesky
from .context import Context, Estimate, Hook, Hooks, Result
from .step import Step
from .update import NoUpdate, Update, gain_for

# Stacking loses as many digits as the measurement removes from the rows' variance.
_STACKABLE = 1e-6
# A plugin's result may be wrong by this fraction, which is far above its rounding, and have this
# much negative variance as a fraction of what it was given.
_PLUGIN_TOLERANCE, _PLUGIN_ROUNDING = 1e-6, 1e-9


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
    if is_indefinite(P + _PLUGIN_ROUNDING * np.diag(step.P.diagonal()), _PLUGIN_TOLERANCE):
        problem = "a covariance that is not positive semi-definite"
    elif hard is not None:
        size = np.abs(hard.A).dot(np.abs(x) + np.abs(step.x) + deviations(step.P))
        if (np.abs(hard.A.dot(x) - hard.b) > _PLUGIN_TOLERANCE * size).any():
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
        step.P = P
    n, update = len(step.x), step._update
    A, b, noise, shift = informative(step.x, step.P, rows)
    if not len(b):
        return step.x if shift is None else step.x + shift, step.P
    step._matrices = A, b, noise
    if not update.replaceable:
        step._update = NoUpdate(step.x, step.P)
    found = None if hooks.augment is None else _augment(hooks.augment, step, update)
    if found is None and hooks.solve is not None and (result := hooks.solve(step)) is not None:
        x, P = _unpack(result, "solve", step.method, (n,), (n, n))
        found = x, P
    step._matrices, step._update = None, update
    return found if found is None or shift is None else (found[0] + shift, found[1])


def _restrict_gain(hooks: Hooks, step: Step) -> Result | None:
    if hooks.restrict_gain is None or (measurement := step.measurement) is None:
        return None
    if (result := hooks.restrict_gain(step)) is None:
        return None
    K, P = _unpack(result, "restrict_gain", step.method, measurement.K.shape, step.P.shape)
    projected = step._projected
    if projected is not None and result[1] is projected.P and not hooks.third_party:
        return Result(projected.x, projected.P, projected.root, (K, projected.x))
    x = step.x + (K - measurement.K).dot(measurement.y)
    return Result(x, P, gain=(K, x))


def _project(hooks: Hooks, step: Step) -> Result:
    result = None if hooks.project is None else hooks.project(step)
    if hooks.third_party or result is None:
        result = _unpack(result, "project", hooks.method, step.x.shape, step.P.shape)
    x, P = result
    projected = step._projected
    return projected if projected and projected.x is x and projected.P is P else Result(x, P)


def _ask_in_order(hooks: Hooks, step: Step, rows: Equalities | None) -> Result:
    """The first hook that answers enforces the equalities. Its result is checked and polished."""
    context, found = step._context, None
    if rows is not None and (hooks.augment or hooks.solve):
        estimate = _replace_update(hooks, step, rows)
        found = estimate and Result(*estimate)
    P_before = context.P if context.M is not None else step.P
    if rows is not None and found is None:
        found = _restrict_gain(hooks, step)
    if found is None:
        found = _project(hooks, step)
        if not hooks.third_party and not (rows and step._has_inequalities):
            return found
    elif step._has_inequalities:
        step.x, step.P = found.x, found.P
        found = _project(hooks, step)._replace(gain=found.gain)

    hard = rows and rows.hard()
    if hooks.third_party:
        _verify(found.x, found.P, step, hard)
    if step._projected is not None and found.P is step._projected.P:
        return found
    return Result(*polish(found.x, found.P, hard, P_before, context.M), gain=found.gain)


def apply_method(
    context: Context, x: Array, P: Array, rows: Equalities | None, polyhedron: Polyhedron
) -> Result:
    """Have the method enforce the equalities, and the polyhedron too if it says that it can."""
    hooks, step = context.choices.hooks, Step(context, x, P, rows, polyhedron)
    if context.M is not None and rows is not None and (soft := rows.soft()) is not None:
        # A soft row is a measurement, so it gets the Kalman gain whatever the weight.
        step.x, step.P = x, P = condition(x, P, soft)
        step._rows = rows = rows.hard()
        if hooks.augment or hooks.solve:
            step._update = NoUpdate(x, P)
    if rows is None and not step._has_inequalities:
        return Result(x, P)
    found = _ask_in_order(hooks, step, rows)
    return found if step._memory is None else found._replace(memory=step._memory)


def settle_gain(update: Update, x: Array, found: Result) -> None:
    """Leave the K for which x_prior + K y is the final estimate, inequalities and all."""
    if found.gain is not None and found.gain[1] is found.x:
        update.set_gain(found.gain[0])
    elif (measurement := update.measurement()) is not None:
        K = measurement.K if found.gain is None else found.gain[0]
        rest = gain_for(found.x - x - (K - measurement.K).dot(measurement.y), measurement)
        if rest is not None:
            update.set_gain(K + rest)
