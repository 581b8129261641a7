"""The stages for inequalities. They move x within the equalities' plane, and leave P alone."""

from __future__ import annotations

import numpy as np

from .._constraints.wedges import thinnest
from .._linalg.arrays import EXACT, TINY, Array, count, norms
from .._linalg.equalities import Equalities
from .._linalg.polyhedron import Polyhedron
from .._linalg.roots import deviations, rank_revealing_root, thin_root
from .._solvers.multistart import Problem, search
from .._solvers.nearest import nearest
from .._solvers.status import SOLVED, SearchResult
from . import failure
from .context import Context, Result


def onto_polyhedron(
    context: Context, found: Result, equalities: Equalities | None, polyhedron: Polyhedron
) -> Result:
    """Project onto the linear inequalities. After the equalities, that solves the joint program."""
    x, P, system = found.x, found.P, context.system
    if system.contains(x) if polyhedron is system.polyhedron else polyhedron.contains(x):
        return found
    plane = equalities and equalities.hard()
    if context.M is not None:
        L = context.M
    elif plane is None:
        L = rank_revealing_root(P)
    else:
        # P has no variance across the plane. These columns take up what rounding left there.
        sigma = deviations(context.P)
        across = plane.A * sigma
        L = np.concatenate((thin_root(P), (across * sigma).T / (norms(across) + TINY)), axis=1)
    polyhedron = polyhedron.on_plane(plane)
    solution = nearest(x, L, context.P, polyhedron)
    if solution.status is not SOLVED:
        raise failure.of_polyhedron(context, polyhedron, solution)
    if len(system.polyhedron.G):
        _require_tip(context, solution.x)
    found.x, found.unbounded = solution.x, x
    return found


def _require_tip(context: Context, x: Array) -> None:
    """The solver excuses a tiny violation, which in a thin wedge can be a long way."""
    system = context.system
    if count(np.abs(system.polyhedron.excess(x)) > EXACT * system.polyhedron.size(np.abs(x))):
        wedge = thinnest(system.linear, deviations(context.P), x)
        if wedge and count(wedge.is_overshot(x[None])):
            raise failure.of_wedge(system, wedge)


def _is_feasible(context: Context, x: Array) -> bool:
    surface = context.functions.surface(context.functions.rows.inequality)
    return context.system.polyhedron.contains(x) and not count(surface.excess(surface.values(x)))


def _nearest(context: Context, x: Array, P: Array, plane: Equalities | None) -> SearchResult:
    """The nearest state on the plane within all the inequalities."""
    system, functions, rows = context.system, context.functions, context.functions.rows.inequality
    L = rank_revealing_root(P) if context.M is None else context.M
    problem = Problem(x, L, functions.sigma, plane, system.polyhedron, functions.surface(rows))
    # With nonlinear equalities there is a fallback, so further starts are left to that.
    hint = None if system.nonlinear_equalities else context.update.x_prior.ravel()
    found = search(problem, hint, context.budget)
    if found.status is not SOLVED:
        raise failure.of_search(context, rows, found)
    return found


def onto_nonlinear_set(context: Context, found: Result, equalities: Equalities | None) -> Result:
    if _is_feasible(context, found.x):
        return found
    end = _nearest(context, found.x, found.P, equalities and equalities.hard())
    found.x, found.unbounded, found.iterations = end.x, found.x, end.iterations
    return found


def linearized_at_nearest(
    context: Context, x: Array, P: Array, equalities: Equalities | None
) -> Polyhedron:
    """The inequalities as linearized at the nearest feasible state, for a method to enforce."""
    functions, plane = context.functions, equalities and equalities.hard()
    if plane is None and _is_feasible(context, x):
        G = functions.jacobian(x)[functions.rows.is_inequality]
    else:
        _, x, G, *_ = _nearest(context, x, P, plane)
    return functions.inequalities(x, functions.values(x), G)
