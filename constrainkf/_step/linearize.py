"""The first stage for nonlinear constraints: turning them into the linear rows of a method."""

from __future__ import annotations

import numpy as np

from .._constraints.evaluation import NONE, Rows
from .._gaussian.inflation import UPDATE_FRACTION, cosines, linearization_variance
from .._linalg.arrays import Array, arbitrary, count, join, norms, row_dots
from .._linalg.roots import full_rank_root
from .._linalg.scaling import independent, plainly_independent, spread
from .._solvers.restoration import linearized
from .context import Context, Estimate, Linearization
from .failure import Unsolved, require_slopes
from .inflate import Shortfall, inflated, missing_since_anchor, reference_covariance, shortfall
from .update import NoUpdate

# A state of no variance moves this much less than the others in its rows.
_STIFF = 1e-3
# A row this near to the span of others, in radians, says nothing new.
_DEPENDENT = 1e-7
# A linearization that errs by less than this many deviations needs no second Jacobian.
_NEGLIGIBLE = 0.2
# The cosine of 37°. A row that the update turns further is linearized at the updated estimate.
_NEAR = 0.8
# The turn variance that is assumed, as a multiple of the whole. A thousandth of P's gain is left.
_UNKNOWN_TURN = 10.0
# A violation beyond this many deviations is the model's fault, and no evidence about the state.
_OUTLYING = 3.0


def state_scales(context: Context, x: Array, values: Array, J: Array) -> Array:
    """The standard deviations, but positive: even a certain state must be able to move."""
    sigma, hard = context.functions.around.sigma, context.system.hard
    if count(sigma) == len(x):
        return sigma
    A, values = J[context.functions.rows.equality], values[context.functions.rows.equality]
    own = spread(sigma, A, np.abs(A).dot(np.abs(x)) + np.abs(values), _STIFF)
    linear = own if hard is None else spread(sigma, hard.A, np.abs(hard.A).dot(np.abs(x)), _STIFF)
    return np.where(A.any(axis=0), own, linear)


def independent_rows(context: Context, J: Array, scales: Array) -> Rows:
    """The nonlinear equalities, without the hard ones that others imply."""
    rows, linear = context.functions.rows, context.system.hard
    A = J[rows.hard] if linear is None else np.concatenate((linear.A, J[rows.hard]))
    if rows.hard is NONE or (count(A) if len(A) == 1 else plainly_independent(A * scales)):
        return rows.equality
    kept = np.array(independent(A * scales, _DEPENDENT), int) - (len(A) - count(rows.is_hard))
    return np.union1d(np.flatnonzero(rows.is_hard)[kept[kept >= 0]], np.flatnonzero(rows.is_soft))


def linearize(context: Context, x: Array) -> Linearization:
    """The equalities at x, which must be within the bounds."""
    values, J = context.functions.values(x), context.functions.jacobian(x)
    scales = state_scales(context, x, values, J)
    rows = independent_rows(context, J, scales)
    return Linearization(
        x, values, J, scales, rows, context.functions.equalities(x, values, J, rows)
    )


def _after_update(
    context: Context, at: Linearization, x: Array, P: Array
) -> tuple[Linearization, Array]:
    """The linearization with the rows that have turned far taken at x, and the turn variances."""
    functions, offset, values = context.functions, x - at.x, context.functions.values(x)
    remainder = values - at.values - at.J.dot(offset)
    if not count(remainder**2 >= _NEGLIGIBLE**2 * row_dots(at.J.dot(P), at.J)):
        return at, np.zeros(len(values))
    J = functions.jacobian(x)
    moved = ~(cosines(reference_covariance(context, at.scales), at.J, J) > _NEAR)
    turn = linearization_variance(P, at.J, J, offset) * np.where(moved, 1.0, UPDATE_FRACTION)
    if not count(moved):
        return at, turn
    values = np.where(moved, values - J.dot(offset), at.values)
    J = np.where(moved[:, None], J, at.J)
    rows = independent_rows(context, J, at.scales)
    equalities = functions.equalities(at.x, values, J, rows)
    return Linearization(at.x, values, J, at.scales, rows, equalities, (x, moved)), turn


def _is_curved(context: Context, at: Linearization) -> Array:
    """Which rows have another Jacobian a deviation away, but for its sign."""
    J = context.functions.jacobian(
        context.system.polyhedron.clip(at.x + arbitrary(len(at.x)) * at.scales)
    )
    turn = np.minimum(*(norms((J + side * at.J) * at.scales) for side in (1, -1)))
    curved: Array = turn > _DEPENDENT * norms(at.J * at.scales)
    return curved


def _without_history(context: Context, x: Array, P: Array) -> Shortfall | None:
    """Linearize at x itself, since no earlier estimate on the surface is known."""
    tangent = context.linearization = linearize(context, x)
    context.rows = join(context.system.equalities, tangent.equalities)
    across, rows = row_dots(tangent.J.dot(P), tangent.J), context.functions.rows
    violations = np.where(rows.is_hard, tangent.values - rows.lower, 0.0) ** 2
    involved = np.flatnonzero(tangent.equalities.A.any(axis=0))
    if len(involved) and full_rank_root(P[np.ix_(involved, involved)]) is None:
        # P may be flat along some other tangent, so none of its variance across this one counts.
        return shortfall(context, P, _UNKNOWN_TURN * across + violations)
    if context.update.anchor is not None:
        raise Unsolved  # a filter's first estimate may be anywhere, which calls for the search
    # Without feedback, a model that steps off the surface drifts ever further from it.
    drift = np.maximum(violations / _OUTLYING**2 - across, 0.0)
    return shortfall(context, P, drift * _is_curved(context, tangent)) if count(drift) else None


def auto(context: Context, x: Array, P: Array) -> Estimate:
    """Linearize at the prediction, as the paper does, and inflate P where the normal has turned."""
    anchor, clip = context.update.anchor, context.system.polyhedron.clip
    if anchor is None or anchor.x is None:
        lack = _without_history(context, clip(x), P)
    else:
        predicted = linearize(context, clip(context.update.x_prior.ravel()))
        context.linearization, turn = _after_update(context, predicted, clip(x), P)
        context.rows = join(context.system.equalities, context.linearization.equalities)
        lack = None if context.M is not None else missing_since_anchor(context, P, predicted, turn)
    context.metric = P
    if lack is not None and context.M is None:
        x, context.metric = inflated(context, x, P, lack)
        # The filter's own update no longer leads to this estimate.
        context.stand_in, context.P = NoUpdate(x, context.metric), context.metric
    return x, context.metric


def at_prediction(context: Context, x: Array, P: Array) -> Estimate:
    """The paper's step: linearize everything once, inequalities too."""
    tangent = linearize(context, context.system.polyhedron.clip(context.update.x_prior.ravel()))
    context.rows = join(context.system.equalities, tangent.equalities)
    require_slopes(context, tangent.x, tangent.values, tangent.J)
    add_tangents(
        context, tangent.x, tangent.values, tangent.J[context.functions.rows.is_inequality]
    )
    return x, P


def add_tangents(context: Context, x: Array, values: Array, G: Array) -> None:
    """Let the Jacobian G of the nonlinear inequalities at x stand in for them."""
    rows = context.functions.rows
    lower, upper = ((limit - values)[rows.is_inequality] for limit in (rows.lower, rows.upper))
    if len(G):
        context.polyhedron = linearized(context.system.polyhedron, x, G, lower, upper)
