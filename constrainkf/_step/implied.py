"""Finding the nonlinear equalities that the other hard equalities imply.

Where v = 0 holds, −sin h · vx + cos h · vy = 0 holds for every heading h. Linearized where v is not
quite zero, it would seem to fix h. So rows are compared by their Jacobian on the surface itself.
"""

from __future__ import annotations

import numpy as np

from .._errors import ConstraintError
from .._linalg.arrays import TOLERANCE, Array, count, norms
from .._linalg.dense import diagonal
from .._linalg.equalities import project_onto
from .._linalg.roots import deviations
from .._linalg.scaling import independent, plainly_independent
from .._solvers.nearest import within
from .._solvers.restoration import restore_feasibility
from .._solvers.status import SOLVED
from .._solvers.surface import is_met
from .context import Context
from .linearize import DEPENDENT, is_curved, linearize

# Newton's method takes a few Jacobians to reach a surface, and may spend so many.
_JACOBIANS = 12
# States that have only this fraction of their first deviation left are held by equalities. A row on
# them has no variance but rounding, which must not tie it to other states.
_HELD = 1e-14
# Such a state is still judged on this fraction of that deviation, of which it has the rounding.
_LEAST_SCALE = 1e-3


def _jacobian_on_surface(context: Context, x: Array) -> Array | None:
    """The Jacobian at a state near x that meets the hard equalities, or None if none is found."""
    system, anchor, plane = context.system, context.history.anchor, context.system.hard
    if anchor and anchor.x is not None and anchor.constraints == system.nonlinear:
        if plane is None:
            return anchor.J
        size = np.abs(plane.A).dot(np.abs(anchor.x) + context.functions.sigma)
        if not count(np.abs(plane.A.dot(anchor.x) - plane.b) > TOLERANCE * size):
            return anchor.J
    functions, budget, L = context.functions, context.budget, diagonal(linearize(context, x).scales)
    status, x, _ = within(x, L, system.whole)
    if plane is not None:
        L = project_onto(x, L, plane)[1]
    if status is SOLVED and count(functions.rows.is_hard):
        surface, reserve = functions.surface(functions.rows.hard), budget.left - _JACOBIANS
        status, x, *_ = restore_feasibility(x, L, system.polyhedron, surface, budget, None, reserve)
    return functions.jacobian(x) if status is SOLVED else None


def _first_deviations(context: Context) -> Array:
    """The deviations of the filter's first P, in which no equality held a state yet."""
    anchor = context.history.anchor
    return context.functions.sigma if anchor is None or anchor.P is None else deviations(anchor.P)


def implied_rows(context: Context, x: Array) -> Array | None:
    """A mask of the nonlinear rows that add nothing to the other hard ones, or None if all do."""
    kinds, plane, sigma = context.functions.rows, context.system.hard, context.functions.sigma
    linear = np.zeros((0, len(x))) if plane is None else plane.A
    hard = len(linear) + count(kinds.is_hard)
    if not hard or hard + count(kinds.is_soft) < 2:
        return None
    try:
        J = _jacobian_on_surface(context, x)
        if J is None:
            return None
        held = kinds.is_hard & (norms(J * sigma) < _HELD * norms(J * _first_deviations(context)))
        every = np.concatenate((linear, J[kinds.equality]))
        if not count(held) and plainly_independent(every * sigma):
            return None
        at = linearize(context, x)
        curved = is_curved(context, at)
    except ConstraintError:  # the step itself will say what is wrong
        return None

    # Of rows that imply each other, the flat ones are kept, since they linearize without error.
    basis, implied = linear * at.scales, held
    for i in np.lexsort((curved, kinds.is_soft)):
        if (kinds.is_hard[i] or kinds.is_soft[i]) and not implied[i]:
            longer = np.concatenate((basis, J[i, None] * at.scales))
            implied[i] = len(basis) not in independent(longer, DEPENDENT)
            basis = longer if kinds.is_hard[i] and not implied[i] else basis
    return implied if count(implied) else None


def still_hold(context: Context, x: Array, implied: Array) -> bool:
    """Whether x meets the ``implied`` rows, as it would not if they only touched the surface."""
    functions = context.functions
    rows = implied & functions.rows.is_hard
    if not count(rows):
        return True
    scales = np.maximum(linearize(context, x).scales, _LEAST_SCALE * _first_deviations(context))
    return is_met(x, scales, context.system.polyhedron, functions.surface(rows))
