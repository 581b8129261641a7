"""The fallback for curved equalities: the method linearizes at the nearest feasible state."""

from __future__ import annotations

import numpy as np

from .._constraints.evaluation import NONE
from .._linalg.arrays import Array, join
from .._linalg.dense import diagonal
from .._linalg.equalities import condition
from .._linalg.roots import rank_revealing_root, root
from .._solvers.multistart import Problem, search, with_noise
from .._solvers.nearest import nearest
from .._solvers.status import SOLVED
from . import failure
from .context import Context, Estimate
from .linearize import add_tangents, independent_rows, linearize
from .retract import tangent_covariance, within_inequalities


def _most_probable(
    context: Context, x: Array, L: Array, rows: Array, whole: bool
) -> tuple[Array, Array, Array]:
    """The best state given the chosen rows of the curves, and all values and slopes there."""
    functions, system, n = context.functions, context.system, len(x)
    plane, hint = system.hard if whole else None, context.update.x_prior.ravel()
    problem = Problem(
        x, L, context.linearization.scales, plane, system.polyhedron, functions.surface(rows)
    )
    problem = with_noise(problem, functions.rows.noise[rows])
    found = search(problem, np.concatenate((hint, problem.x[n:])), context.budget)
    if found.status is not SOLVED:
        raise failure.of_search(context, rows, found)
    context.iterations += found.iterations
    G, inequality = functions.jacobian(found.x[:n]), functions.rows.is_inequality
    G[rows & inequality] = found.G[inequality[rows], :n]  # at a corner, the search knows better
    return found.x[:n], functions.values(found.x[:n]), G


def at_nearest(context: Context, x: Array, P: Array) -> Estimate:
    functions, rows, system = context.functions, context.functions.rows, context.system
    context.linearization = linearize(context, system.polyhedron.clip(x))
    mean, C = (x, P) if system.soft is None else condition(x, P, system.soft)
    wanted, soft = rows.is_hard | rows.is_soft | rows.is_inequality, None
    context.iterations = 0
    if context.M is not None and rows.is_soft.any():
        # Soft rows are measurements. Another weight moves the estimate only afterwards.
        found = _most_probable(context, mean, rank_revealing_root(C), rows.is_soft, whole=False)
        soft = functions.equalities(*found, rows.is_soft)
        (mean, C), wanted = condition(mean, C, soft), wanted & ~rows.is_soft
    L = rank_revealing_root(C) if context.M is None else context.M
    if wanted.any():
        found = _most_probable(context, mean, L, wanted, whole=True)
        context.point = found[0]
    else:
        plain = nearest(mean, L, P, system.whole)
        if plain.status is not SOLVED:
            raise failure.of_limits(context, system.whole, plain)
        context.point = plain.x
    point, values, J = found
    kept = independent_rows(context, J, context.linearization.scales)
    curved = functions.equalities(point, values, J, kept)
    context.rows = join(system.soft, soft or curved.soft(), system.hard, curved.hard())
    context.update.anchored = point, J
    add_tangents(context, point, values, J[rows.is_inequality])
    return x, P


def to_nearest(context: Context, x: Array, P: Array) -> Estimate:
    """A projection ends at the state that was found. The method has changed P, once."""
    return context.point, P


def from_inside(context: Context, x: Array, P: Array) -> Estimate:
    """A method that enforces inequalities ends inside them, and goes back from there."""
    L = diagonal(context.linearization.scales) if context.M is None else context.M
    end = within_inequalities(context, x, L)
    if end is None:
        return context.point, P
    if context.functions.rows.hard is not NONE:
        context.update.anchored = end, context.functions.jacobian(end)
        P = tangent_covariance(context, end, root(P), context.update.anchored[1], L)
    return end, P
