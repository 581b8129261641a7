"""The last stage for nonlinear equalities: x goes back to their surface, and P into its tangent."""

from __future__ import annotations

import numpy as np

from .._constraints.evaluation import NONE, Rows
from .._gaussian.inflation import inflated_root, linearization_variance
from .._linalg.arrays import Array, Equalities, count, join
from .._linalg.equalities import harden, project_onto, projection_gain
from .._linalg.roots import root, square
from .._solvers.nearest import regularized_root
from .._solvers.restoration import UndefinedError, is_met, is_rounding, restore_feasibility
from .._solvers.retraction import retract
from .._solvers.status import SOLVED
from .context import Context, Estimate
from .failure import Unsolved
from .inflate import inflated, shortfall
from .linearize import independent_rows


def _along_gain(
    context: Context, x: Array, L: Array, rows: Rows, linear: Equalities
) -> Estimate | None:
    """Where the gain for W⁻¹ = L Lᵀ leads to the surface within the limits, and that gain.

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

    scales, K = context.linearization.scales, projection_gain(start, L, every)[:, -q:]
    size = np.abs(linear.A).dot(np.abs(x) + 0.01 * scales) + np.abs(target)
    end, K, left, steps = retract(start, K, residual, gain, size)
    end, K, context.iterations = end[:n], K[:n], context.iterations + steps
    if left is None or not is_rounding(
        end, left, size, scales, system.polyhedron, functions.surface(rows)
    ):
        return None
    others = q < len(functions.rows.lower) and functions.rows.not_soft is not NONE
    if others and not is_met(
        end, scales, system.polyhedron, functions.surface(functions.rows.not_soft)
    ):
        return None
    return end, K


def within_inequalities(context: Context, x: Array, L: Array) -> Array | None:
    """Gauss and Newton's way to the surface for W⁻¹ = L Lᵀ, or None if it stalls."""
    system = context.system
    if context.functions.rows.not_soft is NONE:
        return x
    free = L if system.hard is None else project_onto(x, L, system.hard)[1]
    found = restore_feasibility(
        x,
        free,
        system.polyhedron,
        context.functions.surface(context.functions.rows.not_soft),
        context.budget,
    )
    context.iterations += found.iterations - 1
    return found.x if found.status is SOLVED else None


def tangent_covariance(
    context: Context, x: Array, root_P: Array, J: Array, L: Array, soft: Equalities | None = None
) -> Array:
    """P from its root, projected for W⁻¹ = L Lᵀ onto the tangent space of the Jacobian J.

    Given the ``soft`` rows that P was conditioned on, their variance turns with them.
    """
    functions, rows = (
        context.functions.rows,
        independent_rows(context, J, context.linearization.scales),
    )
    A = J[rows] if functions.equality is functions.hard else J[rows][functions.is_hard[rows]]
    every = join(context.system.hard, Equalities(A, A.dot(x)))
    if soft is not None:
        transposed = np.concatenate((soft.A[: -count(functions.is_soft)], J[functions.is_soft]))
        every = join(every, soft._replace(A=transposed))
        root_P = np.concatenate((root_P, -soft.A.dot(root_P)))
    if every is None:
        return square(root_P)
    longer, L, every = harden(x, L, every)
    return square(project_onto(longer, root_P, every, L)[1][: len(x)])


def to_surface(context: Context, x: Array, P: Array) -> Estimate:
    functions, tangent = context.functions, context.linearization
    rows, linear = tangent.rows, tangent.equalities
    if context.M is not None and linear.noise is not None:  # soft rows know nothing of the weight
        rows = np.arange(len(tangent.J))[rows][linear.noise == 0]
        linear = functions.equalities(tangent.x, tangent.values, tangent.J, rows)
    if not len(linear.b):
        if functions.rows.hard is NONE:
            return x, P
        raise Unsolved
    L = root(context.metric) if context.M is None else context.M
    end, K = (not context.on_inequality and _along_gain(context, x, L, rows, linear)) or (
        None,
        None,
    )
    if end is None and context.M is None:  # an inequality may have turned the normal further
        turn = linearization_variance(
            context.metric, tangent.J, functions.jacobian(x), x - tangent.x
        )
        metric = inflated(context, x, context.metric, shortfall(context, context.metric, turn))[1]
        L = regularized_root(root(metric), tangent.scales)
    if end is None and (end := within_inequalities(context, x, L)) is None:
        raise Unsolved
    J = functions.jacobian(end)
    if K is not None and context.M is None:
        L = inflated_root(L, K, linear.A, J[rows])
    known = context.root if context.projected and context.projected[1] is P else None
    root_P = root(P) if known is None else known
    soft = None if linear.noise is None or context.rows is None else context.rows.soft()
    context.update.anchored = end, J
    return end, tangent_covariance(context, end, root_P, J, L, soft)
