"""The fallback for curved equalities: the method linearizes at the nearest feasible state."""

from __future__ import annotations

import numpy as np

from .._constraints.evaluation import NONE
from .._linalg.arrays import Array, join
from .._linalg.dense import diagonal
from .._linalg.equalities import condition
from .._linalg.roots import firm_root, root
from .._solvers.multistart import Problem, search, with_noise
from .._solvers.nearest import nearest
from .._solvers.status import SOLVED
from . import failure
from .context import Estimate, Work
from .linearize import add_tangents, independent_rows, linearize
from .retract import tangent_covariance, within_inequalities


def _most_probable(
    work: Work, x: Array, L: Array, rows: Array, whole: bool
) -> tuple[Array, Array, Array]:
    """The best state given the chosen rows of the curves, and all values and slopes there."""
    curves, system, n = work.curves, work.system, len(x)
    plane, hint = system.hard if whole else None, work.update.x_prior.ravel()
    problem = Problem(x, L, work.linearization.scales, plane, system.region, curves.surface(rows))
    problem = with_noise(problem, curves.rows.noise[rows])
    found = search(problem, np.concatenate((hint, problem.x[n:])), work.budget)
    if found.status is not SOLVED:
        raise failure.of_search(work, rows, found)
    work.iterations += found.iterations
    G, ranged = curves.slopes(found.x[:n]), curves.rows.is_ranged
    G[rows & ranged] = found.G[ranged[rows], :n]  # at a corner, the search knows better
    return found.x[:n], curves.values(found.x[:n]), G


def at_nearest(work: Work, x: Array, P: Array) -> Estimate:
    curves, rows, system = work.curves, work.curves.rows, work.system
    work.linearization = linearize(work, system.region.clip(x))
    mean, C = (x, P) if system.soft is None else condition(x, P, system.soft)
    wanted, soft = rows.is_hard | rows.is_soft | rows.is_ranged, None
    work.iterations = 0
    if work.M is not None and rows.is_soft.any():
        # Soft rows are measurements. Another weight moves the estimate only afterwards.
        found = _most_probable(work, mean, firm_root(C), rows.is_soft, whole=False)
        soft = curves.equalities(*found, rows.is_soft)
        (mean, C), wanted = condition(mean, C, soft), wanted & ~rows.is_soft
    L = firm_root(C) if work.M is None else work.M
    if wanted.any():
        found = _most_probable(work, mean, L, wanted, whole=True)
        work.point = found[0]
    else:
        plain = nearest(mean, L, P, system.whole)
        if plain.status is not SOLVED:
            raise failure.of_limits(work, system.whole, plain)
        work.point = plain.x
    point, values, J = found
    kept = independent_rows(work, J, work.linearization.scales)
    curved = curves.equalities(point, values, J, kept)
    work.rows = join(system.soft, soft or curved.soft(), system.hard, curved.hard())
    work.update.anchored = point, J
    add_tangents(work, point, values, J[rows.is_ranged])
    return x, P


def to_nearest(work: Work, x: Array, P: Array) -> Estimate:
    """A projection ends at the state that was found. The method has changed P, once."""
    return work.point, P


def from_inside(work: Work, x: Array, P: Array) -> Estimate:
    """A method that enforces inequalities ends inside them, and goes back from there."""
    L = diagonal(work.linearization.scales) if work.M is None else work.M
    end = within_inequalities(work, x, L)
    if end is None:
        return work.point, P
    if work.curves.rows.hard is not NONE:
        work.update.anchored = end, work.curves.slopes(end)
        P = tangent_covariance(work, end, root(P), work.update.anchored[1], L)
    return end, P
