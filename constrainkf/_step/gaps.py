"""Steps without a measurement must teach nothing that was known already.

Truncation would cut the same tail again at each of them, and a curved equality would pin P to a
tangent plane that it has long outgrown.
"""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from .._constraints.system import System
from .._gaussian.inflation import (
    along_surface,
    conjugate_directions,
    mean_square_heights,
    principal_curvature,
)
from .._linalg.arrays import Array, row_dots
from .._linalg.dense import diagonal
from .._linalg.roots import deviations, root, thin_root
from .._solvers.surface import UndefinedError
from .history import Anchor, Cut
from .inflate import on_plane
from .plan import Plan


def repeats(system: System, cut: Cut | None) -> bool:
    """Whether the cut was made by all of the system's inequalities."""
    return cut is not None and all(
        c in cut.constraints or any(map(c._same, cut.constraints))
        for c in system.fed_back
        if hasattr(c, "lower") and c not in system.censors
    )


def widened(plan: Plan, x: Array, P: Array, anchor: Anchor) -> Array:
    """P, with the variance that the hard nonlinear equalities' surface has across its tangent."""
    system, sigma = plan.system, deviations(P)
    x = system.polyhedron.clip(x)
    functions = plan.functions(x, sigma)
    C = diagonal(sigma**2) if anchor.P is None else anchor.P
    same = anchor.constraints == system.nonlinear
    implied = anchor.implied if same and anchor.implied is not None else np.False_
    with suppress(UndefinedError), np.errstate(all="ignore"):
        J = functions.jacobian(x)
        (rows,) = (functions.rows.is_hard & ~implied & (row_dots(J.dot(C), J) > 0)).nonzero()
        if len(rows):
            surface, A = functions.surface(rows), J[rows]
            every = A if system.hard is None else np.concatenate((system.hard.A, A))
            tangents = thin_root(along_surface(P, every, root(C)), sigma)
            hessians = [surface.hessian(x, A, row, sigma) for row in np.eye(len(rows))]
            changes = tangents.T @ np.array(hessians)
            curvature = principal_curvature(changes, tangents)
            V = conjugate_directions(on_plane(C, system.hard), A, curvature)
            P = P + (V.T * mean_square_heights(changes @ tangents)).dot(V)
    return P
