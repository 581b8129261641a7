"""The first stage for nonlinear constraints: linearizing them, for a method to enforce."""

from __future__ import annotations

import numpy as np

from .._constraints.row_kinds import NONE, Rows
from .._gaussian.inflation import UPDATE_FRACTION, cosines, linearization_variance
from .._linalg.arrays import Array, arbitrary, count, norms, row_dots
from .._linalg.equalities import Equalities, join
from .._linalg.polyhedron import Polyhedron
from .._linalg.roots import full_rank_root
from .._linalg.scaling import independent, plainly_independent, spread
from .._solvers.surface import UndefinedError
from .context import Context
from .failure import Unsolved, require_gradients
from .inflate import Linearization, Shortfall, reference_covariance, shortfall

# A state of no variance moves this much less than the others in its rows.
_STIFF = 1e-3
# A row this near to the span of others, in radians, says nothing new.
DEPENDENT = 1e-7
# The cosine of 37°. A row that the update rotates further is linearized at the updated estimate.
_NEAR = 0.8
# The linearization variance that is assumed, as a multiple of the whole. 0.1% of the gain is left.
_UNKNOWN_ERROR = 10.0
# Two Jacobians of one function at one point differ by less than this fraction.
_UNCHANGED = 1e-3
# A violation beyond this many deviations is the model's fault, and no evidence about the state.
_OUTLYING = 3.0


def state_scales(context: Context, x: Array, values: Array, J: Array) -> Array:
    """The standard deviations, but positive: even a certain state must be able to move."""
    sigma, hard = context.functions.sigma, context.system.hard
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
    kept = np.array(independent(A * scales, DEPENDENT), int) - (len(A) - count(rows.is_hard))
    return np.union1d(np.flatnonzero(rows.is_hard)[kept[kept >= 0]], np.flatnonzero(rows.is_soft))


def linearize(context: Context, x: Array) -> Linearization:
    """The nonlinear constraints linearized at x, or at the nearest state within the bounds."""
    point = context.tangents.at(x)
    x, values, J = point.x, point.values, point.jacobian()
    scales = state_scales(context, x, values, J)
    own = point.equalities(rows := independent_rows(context, J, scales))
    return Linearization(x, values, J, scales, rows, own, join(context.system.equalities, own))


def at_prediction(context: Context) -> tuple[Equalities | None, Polyhedron]:
    at, functions = linearize(context, context.update.x_prior.ravel()), context.functions
    require_gradients(context, at.x, at.values, at.J)
    G = at.J[functions.rows.is_inequality]
    return at.with_linear, functions.inequalities(at.x, at.values, G)


def with_shortfall(context: Context, x: Array, P: Array) -> tuple[Linearization, Shortfall | None]:
    """Linearize at the prediction, as the paper does, and say where P cannot be trusted."""
    anchor = context.anchor
    if anchor is None or anchor.x is None:
        at = linearize(context, x)
        return at, _shortfall_without_anchor(context, at, P)
    predicted = linearize(context, context.update.x_prior.ravel())
    at, by_update = _after_update(context, predicted, x, P)
    if context.M is not None:
        return at, None
    last = context.system.polyhedron.clip(anchor.x)

    def shortfall_since(J_last: Array) -> Shortfall | None:
        by_prediction = linearization_variance(P, predicted.J, J_last, predicted.x - last)
        return shortfall(at, P, by_update + by_prediction)

    kept = anchor.J if anchor.constraints == context.system.nonlinear else None
    if kept is not None:
        lack = shortfall_since(kept)
        if lack is None or not context.system.user_functions:
            return at, lack
    # A function may change with time. Where it has not, P is flat along the Jacobian that was kept.
    try:
        J = context.functions.jacobian(last)
        if kept is not None:
            same = norms((J - kept) * at.scales) < _UNCHANGED * norms(kept * at.scales)
            J = np.where(same[:, None], kept, J)
        return at, shortfall_since(J)
    except UndefinedError:
        return at, shortfall(at, P, by_update)


def _after_update(
    context: Context, at: Linearization, x: Array, P: Array
) -> tuple[Linearization, Array]:
    """Linearize anew at x the rows whose Jacobian changed much, and give their error variances."""
    updated = context.tangents.at(x)
    if context.tangents.at(at.x).reaches(updated, P):
        return at, np.zeros(len(at.values))
    offset, J = updated.x - at.x, updated.jacobian()
    moved = ~(cosines(reference_covariance(context, at.scales), at.J, J) > _NEAR)
    variance = linearization_variance(P, at.J, J, offset) * np.where(moved, 1.0, UPDATE_FRACTION)
    if not count(moved):
        return at, variance
    values = np.where(moved, updated.values - J.dot(offset), at.values)
    J = np.where(moved[:, None], J, at.J)
    rows = independent_rows(context, J, at.scales)
    own = context.functions.equalities(at.x, values, J, rows)
    every = join(context.system.equalities, own)
    return Linearization(at.x, values, J, at.scales, rows, own, every, (updated.x, moved)), variance


def is_curved(context: Context, at: Linearization) -> Array:
    """Which rows have another Jacobian a deviation away, but for its sign."""
    probe = context.system.polyhedron.clip(at.x + arbitrary(len(at.x)) * at.scales)
    J = context.functions.jacobian(probe)
    change = np.minimum(*(norms((J + side * at.J) * at.scales) for side in (1, -1)))
    curved: Array = change > DEPENDENT * norms(at.J * at.scales)
    return curved


def _shortfall_without_anchor(context: Context, at: Linearization, P: Array) -> Shortfall | None:
    """What P lacks across the rows, when no earlier estimate on the surface is known."""
    across, rows = row_dots(at.J.dot(P), at.J), context.functions.rows
    violations = np.where(rows.is_hard, at.values - rows.lower, 0.0) ** 2
    involved = np.flatnonzero(at.equalities.A.any(axis=0))
    if len(involved) and full_rank_root(P[np.ix_(involved, involved)]) is None:
        # P may be flat along some other tangent, so none of its variance across this one counts.
        return shortfall(at, P, _UNKNOWN_ERROR * across + violations)
    if context.anchor is not None:
        raise Unsolved  # a filter's first estimate may be anywhere, which calls for the search
    # Without feedback, a model that leaves the surface drifts ever further from it.
    drift = np.maximum(violations / _OUTLYING**2 - across, 0.0)
    return shortfall(at, P, drift * is_curved(context, at)) if count(drift) else None
