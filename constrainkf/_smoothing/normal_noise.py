"""Process noise across a nonlinear equality, for models that step off it.

Euler's rule leaves the surface, and a Q along it has no noise to come back with. The exact optimum
would distort the whole trajectory to exploit the mismatch, where users mean "step, then normalize".
So Q is inflated by the rule that the filter applies to P, in ``_gaussian/inflation.py``.
"""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from .._constraints.evaluation import NonlinearRows
from .._constraints.row_kinds import NONE
from .._errors import ConstraintError
from .._gaussian.inflation import (
    UPDATE_FRACTION,
    along_surface,
    conjugate_directions,
    linearization_variance,
    missing_variance,
)
from .._linalg.arrays import TINY, Array, count, norms
from .._linalg.dense import diagonal
from .._linalg.roots import full_rank_root, root
from .._linalg.stacks import applied
from .constraints import RunConstraints
from .problem import Rows


def _at_step(
    functions: NonlinearRows, C: Array, Q: Array, last: Array, predicted: Array, x: Array
) -> Array:
    hard = np.flatnonzero(functions.rows.is_hard)
    J, sigma = functions.jacobian(x), functions.sigma
    A, before, after = functions.jacobian(predicted)[hard], functions.jacobian(last)[hard], J[hard]
    # X may be far off the surface, where the Jacobians differ in length and not in direction.
    before, after = (
        B * (norms(A * sigma) / (norms(B * sigma) + TINY))[:, None] for B in (before, after)
    )
    # The model is excused as much of its drift from the surface as the curvature explains.
    drift = (functions.values(predicted) - functions.values(last))[hard]
    variance = np.minimum(drift**2, linearization_variance(0 * Q, A, before, predicted - last))
    variance += linearization_variance(
        Q, A, before, 0 * x
    ) + UPDATE_FRACTION * linearization_variance(Q, A, after, 0 * x)
    # Rows that others imply have no variance given those, and get some too, which does no harm.
    missing = missing_variance(Q, A, 0.0, variance) * J[hard].any(axis=1)
    if not count(missing):
        return np.zeros(Q.shape)
    A = J[hard]
    (short,), along = missing.nonzero(), along_surface(diagonal(sigma**2), A, root(C))
    V = conjugate_directions(C, A[short], functions.curvature(x, J, hard[short], along))
    added: Array = (V.T * missing[short]).dot(V)
    return added


def normal_noise(
    prior: Rows, dynamics: Rows, constraints: RunConstraints, X: Array, sigma: Array
) -> Array | None:
    """What to add to Q at each step, judged along the trajectory X, or None if nothing."""
    assert not (prior.N is None or dynamics.N is None or dynamics.D is None)
    if not dynamics.N.any():  # a model with no noise at all is meant to be exact
        return None
    n, X = len(sigma), constraints.clip(X)
    C = diagonal(sigma**2) if full_rank_root(prior.N[0]) is None else prior.N[0]
    Qs = np.broadcast_to(dynamics.N, (len(X) - 1, n, n))
    predictions, found = dynamics.b - applied(dynamics.D, X[:-1]), None
    for plan, steps in constraints.nonlinear:
        system, functions = plan.system, plan.functions(X[steps[0]], sigma)
        for k in steps.tolist() if functions.rows.hard is not NONE else ():
            last, predicted = system.polyhedron.clip(np.array((X[k - 1], predictions[k - 1])))
            # A function need not have a derivative at the prior, or at a poor start.
            with suppress(ConstraintError), np.errstate(all="ignore"):
                if count(added := _at_step(functions, C, Qs[k - 1], last, predicted, X[k])):
                    found = np.zeros(Qs.shape) if found is None else found
                    found[k - 1] = added
    return found
