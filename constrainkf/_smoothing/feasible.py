"""Making the estimates of a run feasible, each by the least move. The arrays change in place."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from scipy.linalg import null_space

from .._errors import located
from .._linalg.arrays import TINY, TINY_ROOT, Array, norms
from .._linalg.equalities import Equalities
from .._linalg.roots import CERTAIN, deviations
from .._linalg.stacks import all_roots, transposed
from .._step.output import settled
from .._step.plan import Plan
from .constraints import RunConstraints, grouped
from .solve import independent_steps, most_probable

# Residuals, as fractions of a row's terms: one that is only the smoother's rounding, and one that
# needs no projection.
_ROUNDING, _MET = 1e-9, 1e-14
# Added to the rows' correlations, as they may depend on each other where states are certain.
_REGULARIZATION = 1e-12


def _nearly_on(rows: Equalities, xs: Array, Ps: Array) -> Array:
    """Which estimates meet the rows, but for rounding. That is taken out of their x."""
    A, sigma = rows.A, deviations(Ps)
    scale, residual = sigma.dot(np.abs(A).T), xs.dot(A.T) - rows.b
    certain = np.abs(((A @ Ps) * A).sum(axis=2)) <= CERTAIN * scale**2
    close = np.abs(residual) <= _ROUNDING * (np.abs(xs).dot(np.abs(A).T) + scale)
    near: Array = (certain & close).all(axis=1)
    B = A * sigma[near, None]
    unit = np.sqrt((B * B).sum(axis=2)) + TINY_ROOT
    B /= unit[..., None]
    multipliers = np.linalg.solve(
        B @ transposed(B) + _REGULARIZATION * np.eye(len(A)), (residual[near] / unit)[..., None]
    )
    xs[near] -= sigma[near] * (multipliers * B).sum(axis=1)
    left = np.abs(xs.dot(A.T) - rows.b) <= _MET * (np.abs(xs).dot(np.abs(A).T) + np.abs(rows.b))
    return near & left.all(axis=1)  # type: ignore[no-any-return]


def _normals(plan: Plan, x: Array, sigma: Array) -> Array:
    system = plan.system
    normals = [] if system.hard is None else [system.hard.A]
    if system.nonlinear:
        functions = plan.functions(x, sigma)
        normals.append(functions.jacobian(x)[functions.rows.hard])
    return np.concatenate(normals)


class Feasible:
    """For the hard constraints of each step's plan."""

    def __init__(self, plans: Sequence[Plan]) -> None:
        self.groups = [(plan.projection(), steps) for plan, steps in grouped(plans)]

    def each_step(self, xs: Array, Ps: Array, before: Array | None = None) -> None:
        """``before`` holds the deviations whose rounding is left in Ps, if they were larger."""
        for plan, steps in self.groups:
            system, x, P = plan.system, xs[steps], Ps[steps]
            if system.has_equality and before is not None:
                roots = all_roots(P, np.maximum(deviations(P), before[steps]))
                P = roots @ transposed(roots)
                P = 0.5 * (P + transposed(P))
            met = np.full(len(x), not (system.nonlinear or system.geometric or system.conflict))
            if system.hard is not None:
                met &= _nearly_on(system.hard, x, P)
            met &= ~system.polyhedron.excludes(x)
            for i in np.flatnonzero(~met).tolist():
                with located(f"step {steps[i]}"):
                    x[i], P[i] = settled(plan, x[i], P[i])
            xs[steps], Ps[steps] = x, P

    def frames(self, xs: Array, Ps: Array) -> list[Array | None]:
        """For each step a basis of what its equalities left unmoved, or None under W = P⁻¹.

        With another weight, the move onto them is no news about the step before. Passed back as
        if it were, it would ruin the small states.
        """
        found: list[Array | None] = [None] * len(xs)
        for plan, steps in self.groups:
            system, weight = plan.system, plan.choices.weight
            if weight is None or not (system.hard or system.nonlinear_equalities):
                continue
            sigma, frame = deviations(Ps[steps]).mean(axis=0), None
            sigma = np.where(sigma > 0, sigma, sigma.max() or 1.0)
            for k in steps.tolist():
                if frame is None or system.nonlinear or callable(weight):
                    M = weight(Ps[k]) if callable(weight) else weight
                    moves = _normals(plan, xs[k], sigma).dot(M).dot(M.T) / sigma
                    frame = null_space(moves / (norms(moves)[:, None] + TINY)) / sigma[:, None]
                found[k] = frame
        return found

    def together(self, xs: Array, Ps: Array, unwrapped: Callable[[Array, Array], Array]) -> None:
        """Bounds on change link the steps, so the nearest trajectory is found as a whole."""
        if not any(plan.system.changes for plan, _ in self.groups):
            return
        plans = {k: plan for plan, own in self.groups for k in own.tolist()}
        constraints = RunConstraints([plans[k] for k in range(len(xs))])
        constraints.note_wraps(np.concatenate((xs[:1], xs)), unwrapped)
        xs[...] = most_probable(independent_steps(xs, Ps), constraints, False)[0]
