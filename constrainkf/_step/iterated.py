"""The fallback for nonlinear equalities: linearizing them at the nearest feasible state."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._constraints.row_kinds import NONE
from .._gaussian.conditioning import condition
from .._linalg.arrays import Array
from .._linalg.dense import diagonal
from .._linalg.equalities import Equalities, join
from .._linalg.polyhedron import Polyhedron
from .._linalg.roots import rank_revealing_root, root
from .._solvers.multistart import Problem, search, with_noise
from .._solvers.nearest import nearest
from .._solvers.status import SOLVED, SearchResult
from . import failure
from .context import Context, Result
from .linearize import independent_rows, linearize
from .retract import tangent_covariance, within_inequalities


class Nearest(NamedTuple):
    """The nearest feasible state, and all the constraints as linearized there."""

    x: Array
    equalities: Equalities | None
    polyhedron: Polyhedron
    tangent_at: tuple[Array, Array]  # the point of linearization, and the Jacobian there
    scales: Array  # of the states
    iterations: int


def _most_probable(
    context: Context, scales: Array, x: Array, L: Array, rows: Array, plane: Equalities | None
) -> SearchResult:
    """The best state given the chosen nonlinear rows, with the Jacobian of all the rows."""
    functions, n = context.functions, len(x)
    problem = Problem(x, L, scales, plane, context.system.polyhedron, functions.surface(rows))
    problem = with_noise(problem, functions.rows.noise[rows])
    hint = np.concatenate((context.update.x_prior.ravel(), problem.x[n:]))
    found = search(problem, hint, context.budget)
    if found.status is not SOLVED:
        raise failure.of_search(context, rows, found)
    J, inequality = functions.jacobian(found.x[:n]), functions.rows.is_inequality
    J[rows & inequality] = found.G[inequality[rows], :n]  # at a corner, the search knows better
    return SearchResult(SOLVED, found.x[:n], J, found.iterations)


def nearest_feasible(context: Context, x: Array, P: Array) -> Nearest:
    functions, kinds, system = context.functions, context.functions.rows, context.system
    scales = linearize(context, x).scales
    mean, C = (x, P) if system.soft is None else condition(x, P, system.soft)
    wanted, soft, iterations = kinds.is_hard | kinds.is_soft | kinds.is_inequality, None, 0
    if context.M is not None and kinds.is_soft.any():
        # Soft rows are measurements. Another weight moves the estimate only afterwards.
        found = _most_probable(context, scales, mean, rank_revealing_root(C), kinds.is_soft, None)
        soft = functions.equalities(found.x, functions.values(found.x), found.G, kinds.is_soft)
        (mean, C), wanted = condition(mean, C, soft), wanted & ~kinds.is_soft
        iterations = found.iterations
    L = rank_revealing_root(C) if context.M is None else context.M
    if wanted.any():
        found = _most_probable(context, scales, mean, L, wanted, system.hard)
        best, iterations = found.x, iterations + found.iterations
    else:
        solution = nearest(mean, L, P, system.whole)
        if solution.status is not SOLVED:
            raise failure.of_polyhedron(context, system.whole, solution)
        best = solution.x

    at, values, J = found.x, functions.values(found.x), found.G
    own = functions.equalities(at, values, J, independent_rows(context, J, scales))
    equalities = join(system.soft, soft or own.soft(), system.hard, own.hard())
    polyhedron = functions.inequalities(at, values, J[kinds.is_inequality])
    return Nearest(best, equalities, polyhedron, (at, J), scales, iterations)


def from_inside(context: Context, best: Nearest, found: Result) -> Result:
    """A method that enforces inequalities ends inside them, and is restored from there."""
    L = diagonal(best.scales) if context.M is None else context.M
    status, end, _, iterations, _ = within_inequalities(context, found.x, L)
    found.x = end if status is SOLVED else best.x
    found.iterations += iterations - 1
    if status is SOLVED and context.functions.rows.hard is not NONE:
        J = context.functions.jacobian(end)
        found.P = tangent_covariance(context, best.scales, end, root(found.P), J, L)
        found.root, found.tangent_at = None, (end, J)
    return found
