"""The last stage for nonlinear equalities: x goes back to their surface, and P into its tangent."""

from __future__ import annotations

import numpy as np

from .._constraints.row_kinds import NONE, Rows
from .._gaussian.conditioning import harden
from .._gaussian.inflation import inflated_root, linearization_variance
from .._linalg.arrays import Array, count
from .._linalg.equalities import Equalities, join, project_onto, projection_gain
from .._linalg.roots import root, square
from .._solvers.nearest import regularized_root
from .._solvers.restoration import restore_feasibility
from .._solvers.retraction import Retraction, retract
from .._solvers.status import SOLVED, SearchResult
from .._solvers.surface import LEAST_SIZE, UndefinedError, is_met, is_rounding
from .context import Context, Result
from .failure import Unsolved
from .inflate import Linearization, inflated, shortfall
from .linearize import independent_rows


def to_surface(context: Context, at: Linearization, found: Result) -> Result:
    """Take the method's estimate from the tangent plane to the surface, and P to its tangent."""
    functions, M, x = context.functions, context.M, found.x
    rows, linear = at.rows, at.equalities
    if M is not None and linear.noise is not None:  # soft rows know nothing of the weight
        rows = np.arange(len(at.J))[rows][linear.noise == 0]
        linear = functions.equalities(at.x, at.values, at.J, rows)
    if not len(linear.b):
        if functions.rows.hard is NONE:
            return found
        raise Unsolved

    L = root(context.P) if M is None else M
    is_free = found.unbounded is None
    retracted = _along_gain(context, at.scales, x, L, rows, linear) if is_free else None
    if retracted is not None:
        end, steps = retracted.x, retracted.steps
        J = functions.jacobian(end)
        if M is None:
            L = inflated_root(L, retracted.K, linear.A, J[rows])
    else:
        if M is None:
            L = _metric_after_inequalities(context, at, x)
        restored = within_inequalities(context, x, L)
        if restored.status is not SOLVED:
            raise Unsolved
        end, steps = restored.x, restored.iterations - 1
        J = functions.jacobian(end)

    root_P = root(found.P) if found.root is None else found.root
    soft = None if linear.noise is None or at.with_linear is None else at.with_linear.soft()
    found.P = tangent_covariance(context, at.scales, end, root_P, J, L, soft)
    found.x, found.root, found.tangent_at = end, None, (end, J)
    found.iterations += steps
    return found


def _along_gain(
    context: Context, scales: Array, x: Array, L: Array, rows: Rows, linear: Equalities
) -> Retraction | None:
    """Retract x along the gain for W⁻¹ = L Lᵀ, or give None if that leads to no feasible state.

    A soft row is a hard one on a longer state, which has its noise as a further entry.
    """
    functions, system, n, q = context.functions, context.system, len(x), len(linear.b)
    every = join(system.equalities if context.M is None else system.hard, linear) or linear
    start, L, every = harden(x, L, every)
    target, noises = functions.rows.lower[rows], every.A[-q:, n:]
    if linear.noise is not None:
        target = target + (linear.noise > 0) * (linear.A.dot(x) - linear.b)

    def residual(state: Array) -> Array | None:
        if system.linear_inequalities and not system.contains(state[:n]):
            return None
        try:
            found: Array = functions.values(state[:n])[rows] - target
        except UndefinedError:
            return None
        return found if linear.noise is None else found + noises.dot(state[n:])

    def gain(state: Array) -> Array:
        A = every.A.copy()
        A[-q:, :n] = functions.jacobian(state[:n])[rows]
        return projection_gain(state, L, every._replace(A=A))[:, -q:]

    K = projection_gain(start, L, every)[:, -q:]
    size = np.abs(linear.A).dot(np.abs(x) + LEAST_SIZE * scales) + np.abs(target)
    status, end, K, left, steps = retract(start, K, residual, gain, size)
    end, polyhedron, others = end[:n], system.polyhedron, functions.rows.not_soft
    if status is not SOLVED and not is_rounding(
        end, left, size, scales, polyhedron, functions.surface(rows)
    ):
        return None
    has_others = q < len(functions.rows.lower) and others is not NONE
    if has_others and not is_met(end, scales, polyhedron, functions.surface(others)):
        return None
    return Retraction(SOLVED, end, K[:n], left, steps)


def _metric_after_inequalities(context: Context, at: Linearization, x: Array) -> Array:
    """A root of P, inflated again, since the move to x may have changed the Jacobian further."""
    P, J = context.P, context.functions.jacobian(x)
    lack = shortfall(at, P, linearization_variance(P, at.J, J, x - at.x))
    if lack is not None:
        _, P = inflated(context, at, x, P, lack)
    return regularized_root(root(P), at.scales)


def within_inequalities(context: Context, x: Array, L: Array) -> SearchResult:
    """Restore all the hard constraints together, by moves for W⁻¹ = L Lᵀ."""
    system, rows = context.system, context.functions.rows.not_soft
    if rows is NONE:
        return SearchResult(SOLVED, x, np.zeros((0, len(x))), 1)
    free = L if system.hard is None else project_onto(x, L, system.hard)[1]
    surface = context.functions.surface(rows)
    return restore_feasibility(x, free, system.polyhedron, surface, context.budget)


def tangent_covariance(
    context: Context,
    scales: Array,
    x: Array,
    root_P: Array,
    J: Array,
    L: Array,
    soft: Equalities | None = None,
) -> Array:
    """P from its root, projected for W⁻¹ = L Lᵀ onto the tangent space of the Jacobian J.

    Given the ``soft`` rows that P was conditioned on, their variance rotates with them.
    """
    kinds, rows = context.functions.rows, independent_rows(context, J, scales)
    A = J[rows] if kinds.equality is kinds.hard else J[rows].compress(kinds.is_hard[rows], 0)
    every = join(context.system.hard, Equalities(A, A.dot(x)))
    if soft is not None:
        rotated = np.concatenate((soft.A[: -count(kinds.is_soft)], J[kinds.is_soft]))
        every = join(every, Equalities(rotated, soft.b, soft.noise))
        root_P = np.concatenate((root_P, -soft.A.dot(root_P)))
    if every is None:
        return square(root_P)
    longer, L, every = harden(x, L, every)
    return square(project_onto(longer, root_P, every, L)[1][: len(x)])
