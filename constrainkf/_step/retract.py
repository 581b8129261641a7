"""The last stage for nonlinear equalities: x goes back to their surface, and P into its tangent."""

from __future__ import annotations

import numpy as np

from .._constraints.evaluation import NONE, Rows
from .._gaussian.inflation import inflated_root, turn_variance
from .._linalg.arrays import Array, Equalities, count, join
from .._linalg.equalities import flatten, harden, projection_gain
from .._linalg.roots import root, square
from .._solvers.nearest import widened
from .._solvers.restoration import UndefinedError, enter, is_met, is_rounding
from .._solvers.retraction import retract
from .._solvers.status import SOLVED
from .context import Estimate, Work
from .failure import Unsolved
from .inflate import inflated, shortfall
from .linearize import independent_rows


def _along_gain(work: Work, x: Array, L: Array, rows: Rows, linear: Equalities) -> Estimate | None:
    """Where the gain for W⁻¹ = L Lᵀ leads to the surface within the limits, and that gain.

    A soft row is a hard one on a longer state, which has its noise as a further entry.
    """
    curves, system, n, q = work.curves, work.system, len(x), len(linear.b)
    every = join(system.equalities if work.M is None else system.hard, linear) or linear
    start, L, every = harden(x, L, every)
    target, noises = curves.rows.lower[rows], every.A[-q:, n:]
    if linear.noise is not None:
        target = target + (linear.noise > 0) * (linear.A.dot(x) - linear.b)

    def residual(state: Array) -> Array | None:
        if system.limited and not system.contains(state[:n]):
            return None
        try:
            found: Array = curves.values(state[:n])[rows] - target
        except UndefinedError:
            return None
        return found if linear.noise is None else found + noises.dot(state[n:])

    def gain(state: Array) -> Array:
        A = every.A.copy()
        A[-q:, :n] = curves.slopes(state[:n])[rows]
        return projection_gain(state, L, every._replace(A=A))[:, -q:]

    scales, K = work.linearization.scales, projection_gain(start, L, every)[:, -q:]
    size = np.abs(linear.A).dot(np.abs(x) + 0.01 * scales) + np.abs(target)
    end, K, left, steps = retract(start, K, residual, gain, size)
    end, K, work.iterations = end[:n], K[:n], work.iterations + steps
    if left is None or not is_rounding(
        end, left, size, scales, system.region, curves.surface(rows)
    ):
        return None
    others = q < len(curves.rows.lower) and curves.rows.firm is not NONE
    if others and not is_met(end, scales, system.region, curves.surface(curves.rows.firm)):
        return None
    return end, K


def within_inequalities(work: Work, x: Array, L: Array) -> Array | None:
    """Gauss and Newton's way to the surface for W⁻¹ = L Lᵀ, or None if it stalls."""
    system = work.system
    if work.curves.rows.firm is NONE:
        return x
    free = L if system.hard is None else flatten(x, L, system.hard)[1]
    found = enter(x, free, system.region, work.curves.surface(work.curves.rows.firm), work.budget)
    work.iterations += found.iterations - 1
    return found.x if found.status is SOLVED else None


def tangent_covariance(
    work: Work, x: Array, root_P: Array, J: Array, L: Array, soft: Equalities | None = None
) -> Array:
    """P from its root, projected for W⁻¹ = L Lᵀ onto the tangent space of the Jacobian J.

    Given the ``soft`` rows that P was conditioned on, their variance turns with them.
    """
    curves, rows = work.curves.rows, independent_rows(work, J, work.linearization.scales)
    A = J[rows] if curves.level is curves.hard else J[rows][curves.is_hard[rows]]
    every = join(work.system.hard, Equalities(A, A.dot(x)))
    if soft is not None:
        turned = np.concatenate((soft.A[: -count(curves.is_soft)], J[curves.is_soft]))
        every = join(every, soft._replace(A=turned))
        root_P = np.concatenate((root_P, -soft.A.dot(root_P)))
    if every is None:
        return square(root_P)
    longer, L, every = harden(x, L, every)
    return square(flatten(longer, root_P, every, L)[1][: len(x)])


def to_surface(work: Work, x: Array, P: Array) -> Estimate:
    curves, tangent = work.curves, work.linearization
    rows, linear = tangent.rows, tangent.equalities
    if work.M is not None and linear.noise is not None:  # soft rows know nothing of the weight
        rows = np.arange(len(tangent.J))[rows][linear.noise == 0]
        linear = curves.equalities(tangent.x, tangent.values, tangent.J, rows)
    if not len(linear.b):
        if curves.rows.hard is NONE:
            return x, P
        raise Unsolved
    L = root(work.metric) if work.M is None else work.M
    end, K = (not work.on_inequality and _along_gain(work, x, L, rows, linear)) or (None, None)
    if end is None and work.M is None:  # an inequality may have turned the normal further
        turn = turn_variance(work.metric, tangent.J, curves.slopes(x), x - tangent.x)
        metric = inflated(work, x, work.metric, shortfall(work, work.metric, turn))[1]
        L = widened(root(metric), tangent.scales)
    if end is None and (end := within_inequalities(work, x, L)) is None:
        raise Unsolved
    J = curves.slopes(end)
    if K is not None and work.M is None:
        L = inflated_root(L, K, linear.A, J[rows])
    known = work.root if work.projected and work.projected[1] is P else None
    root_P = root(P) if known is None else known
    soft = None if linear.noise is None or work.rows is None else work.rows.soft()
    work.update.anchored = end, J
    return end, tangent_covariance(work, end, root_P, J, L, soft)
