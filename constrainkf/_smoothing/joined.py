"""Several short linear runs as one program, for the sake of their inequalities alone.

On a short run, most of the solver's time goes on calls. It is only for runs that the compiled
smoother has vouched for, whose dynamics can be folded into the normal equations.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._linalg.arrays import Array
from .._linalg.stacks import any_singular, applied
from .._solvers.interior_point import minimize
from .._solvers.status import SOLVED
from .._step.plan import Plan
from . import failure
from .constraints import RunConstraints
from .model import LinearModel
from .problem import Assembly, Rows


def _whitened(rows: Rows) -> Rows:
    """The same rows with independent noise, which the band then leaves out, if they can be."""
    assert rows.N is not None
    if any_singular(rows.N):
        return rows
    W, eye = np.linalg.inv(np.linalg.cholesky(rows.N)), np.eye(rows.N.shape[1])[None]
    D = None if rows.D is None else W @ rows.D
    return rows._replace(C=W @ rows.C, b=applied(W, rows.b), N=eye, D=D)


def _joined(parts: Sequence[Rows], starts: Array) -> Rows:
    """Rows of one kind from several runs, whose priors are at these steps."""

    def stacked(name: str) -> Array | None:
        own = [getattr(rows, name) for rows in parts]
        if own[0] is None or all(len(M) == 1 and np.array_equal(M, own[0]) for M in own):
            return own[0]  # type: ignore[no-any-return]
        each = zip(own, parts, strict=True)
        return np.concatenate([np.broadcast_to(M, (len(r.b), *M.shape[1:])) for M, r in each])

    steps = np.concatenate([rows.steps + start for rows, start in zip(parts, starts, strict=False)])
    C, b = stacked("C"), np.concatenate([rows.b for rows in parts])
    assert C is not None
    return Rows(steps, C, b, stacked("N"), stacked("D"))


def solved_together(
    models: Sequence[LinearModel], plans: Sequence[list[Plan]], sigma: Array
) -> list[Array] | None:
    """Each run's states, or None if the solver fails. ``sigma`` has the states' scales."""
    starts = np.cumsum([0, *(len(model.z) + 1 for model in models)])
    prior, dynamics, measured = (
        _joined(parts, starts) for parts in zip(*(model.rows() for model in models), strict=True)
    )
    # No constraint holds at a run's prior, and no bound on change leads from that.
    free, every = plans[0][0].decided(plans[0][0].system.constraints), list[Plan]()
    for first, *later in plans:
        every += free, first.decided(tuple(first.system.changes)), *later
    constraints = RunConstraints(every[1:])
    constraints.separate_rows(sigma)
    rows = [_whitened(prior), _whitened(dynamics), measured, *constraints.linear]
    found = minimize(
        Assembly(rows, sigma).program._replace(folds=True), np.zeros(starts[-1] * len(sigma))
    )
    if found.status is not SOLVED:
        return None
    X = constraints.snap_to_bounds(found.x.reshape(-1, len(sigma)) * sigma)
    if failure.of_wedges(constraints, X, sigma):
        return None
    return [own[1:] for own in np.split(X, starts[1:-1])]
