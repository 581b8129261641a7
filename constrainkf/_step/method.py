"""The stage in which a method's hooks enforce linear rows.

The hooks are asked in this order, and the first that answers enforces the equalities:

    augment         pseudo-measurements, for the filter's own update
    solve           (x, P), in place of that update
    restrict_gain   a K in place of the filter's, and P
    project         (x, P), corrected after the update

A method that enforces inequalities too does so in ``project``, which is then always asked.
"""

from __future__ import annotations

from .._gaussian.conditioning import condition, has_slight_variance, informative
from .._gaussian.rounding import above_rounding
from .._linalg.arrays import Array, count, row_dots
from .._linalg.equalities import Equalities
from .._linalg.polyhedron import Polyhedron
from .._linalg.roots import root, well_conditioned_cholesky
from .answers import arrays, cleaned
from .context import Context, Hook, Hooks, Result
from .step import Step
from .update import NoUpdate, Update, gain_for

# Stacking loses as many digits as the measurement removes from the rows' variance. It is used
# while the rows keep this fraction of it.
_STACKABLE = 1e-6
# A gain leads to the projection if it ends this near to it, as a fraction of the way there.
_SAME_END = 1e-9


def apply_method(
    context: Context, x: Array, P: Array, rows: Equalities | None, polyhedron: Polyhedron
) -> Result:
    """Have the method enforce the equalities, and the polyhedron too if it says that it can."""
    hooks, update = context.choices.hooks, context.update
    if context.M is not None and rows is not None and (soft := rows.soft()):
        # A soft row is a measurement, so it gets the Kalman gain whatever the weight.
        (x, P), rows = condition(x, P, soft), rows.hard()
        if hooks.augment or hooks.solve:  # the filter's update no longer leads here
            update = NoUpdate(x, P)
    step = Step(context, update, x, P, rows, polyhedron)
    if rows is None and not step._has_inequalities:
        return Result(x, P)

    found = None
    if rows is not None and (hooks.augment or hooks.solve):
        found = _in_place_of_update(hooks, step, rows)
    if rows is not None and found is None and hooks.restrict_gain:
        found = _restricted_gain(hooks.restrict_gain, hooks.method, step)
    if found is None:
        found = _projected(hooks, step)
    elif step._has_inequalities:  # ``project`` goes on from there
        step.x, step.P, gain = found.x, found.P, found.gain
        found = _projected(hooks, step)
        found.gain = gain

    own = step._answer
    if own is None or found.x is not own.x or found.P is not own.P:
        estimate = cleaned((found.x, found.P), step, rows and rows.hard(), (x, P))
        found = Result(*estimate, gain=found.gain)
    found.memory, found.truncated = step._memory, step._truncated
    return found


def _in_place_of_update(hooks: Hooks, step: Step, rows: Equalities) -> Result | None:
    """Ask the hooks ``augment`` and ``solve``, with only the rows whose A P Aᵀ they can invert."""
    update, n = step._update, len(step.x)
    if (L := well_conditioned_cholesky(step.P, update.P_prior)) is None:
        P, nothing_new = above_rounding(step.P, update.P_prior, rows)
        L = root(P)
        if nothing_new or has_slight_variance(step.x, L, rows):
            return Result(*step.project())
        step.P = P
    A, b, noise, shift = informative(step.x, L, rows)  # the other rows only shift x
    found = None if len(b) else (step.x, step.P)
    step._matrices = A, b, noise
    step._update = update if update.replaceable else NoUpdate(step.x, step.P)
    if found is None and hooks.augment and (answer := hooks.augment(step)) is not None:
        q = len(answer[0]) if isinstance(answer, tuple) and answer else len(b)
        z, H, R = arrays(answer, "augment", hooks.method, (q,), (q, n), (q, q))
        found = _measure(step, update, z, H, R)
    if found is None and hooks.solve and (answer := hooks.solve(step)) is not None:
        x, P = arrays(answer, "solve", hooks.method, (n,), (n, n))
        found = x, P
    step._matrices, step._update, step._answer = None, update, None
    return found and Result(found[0] if shift is None else found[0] + shift, found[1])


def _measure(step: Step, update: Update, z: Array, H: Array, R: Array) -> tuple[Array, Array]:
    """Take in pseudo-measurements: stacked under the real ones, or else in an update after them."""
    if update.replaceable:
        prior = update.P_prior
        kept = row_dots(H.dot(step.P - _STACKABLE * prior), H) + R.diagonal()
        if not count(kept <= _STACKABLE**2 * (H * H).dot(prior.diagonal())):
            return update.stacked(z, H, R)
    from filterpy.kalman import KalmanFilter

    kf = KalmanFilter(len(step.x), len(z))
    kf.x, kf.P = step.x, step.P
    kf.update(z, R, H)
    return kf.x, kf.P


def _restricted_gain(hook: Hook, method: str, step: Step) -> Result | None:
    if (measurement := step.measurement) is None or (answer := hook(step)) is None:
        return None
    K, P = arrays(answer, "restrict_gain", method, measurement.K.shape, step.P.shape)
    move = (K - measurement.K).dot(measurement.y)
    # The projection has more digits than a gain that was made from it.
    own = step._untouched_answer()
    x = step.x + move
    if own and all(map(_is_same_end, x.tolist(), own.x.tolist(), move.tolist())):
        return Result(own.x, P, own.root, (K, own.x))
    return Result(x, P, gain=(K, x))


def _is_same_end(end: float, other: float, move: float) -> bool:
    return abs(end - other) <= _SAME_END * abs(move)


def _projected(hooks: Hooks, step: Step) -> Result:
    answer = hooks.project and hooks.project(step)
    own = step._untouched_answer()
    if (
        own
        and type(answer) is tuple
        and len(answer) == 2
        and answer[0] is own.x
        and answer[1] is own.P
    ):
        return own
    x, P = arrays(answer, "project", hooks.method, step.x.shape, step.P.shape)
    return Result(x, P)


def settle_gain(update: Update, x: Array, found: Result) -> None:
    """Leave the K for which x_prior + K y is the final estimate, inequalities and all.

    x is the estimate that the filter's own K gave.
    """
    if found.gain is not None and found.gain[1] is found.x:
        update.set_gain(found.gain[0].copy())
    elif (measurement := update.measurement()) is not None:
        K = measurement.K if found.gain is None else found.gain[0]
        rest = gain_for(found.x - x - (K - measurement.K).dot(measurement.y), measurement)
        if rest is not None:
            update.set_gain(K + rest)
