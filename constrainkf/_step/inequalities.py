"""The stages for inequalities. They move x within the equalities' plane, and leave P alone."""

from __future__ import annotations

import numpy as np

from .._linalg.arrays import Array, count, norms
from .._linalg.roots import deviations, rank_revealing_root, thin_root
from .._solvers.multistart import Problem, search
from .._solvers.nearest import nearest
from .._solvers.restoration import SearchResult
from .._solvers.status import SOLVED
from . import failure
from .context import Context, Estimate
from .linearize import add_tangents


def linear(context: Context, x: Array, P: Array) -> Estimate:
    inside = (
        context.system.contains(x) if context.polyhedron is None else context.polyhedron.contains(x)
    )
    return (x, P) if inside else solve(context, x, P)


def solve(context: Context, x: Array, P: Array) -> Estimate:
    """With the method's projection before it, this solves the joint quadratic program."""
    polyhedron, plane = (
        context.polyhedron or context.system.polyhedron,
        context.rows and context.rows.hard(),
    )
    L = context.M
    if plane is not None:
        polyhedron = polyhedron.plus(plane.A, plane.b, plane.b)
    if L is None and plane is not None:
        # P has no variance across the plane. These columns take up what rounding left there.
        sigma = deviations(context.P)
        across = plane.A * sigma
        L = np.concatenate((thin_root(P), (across * sigma).T / (norms(across) + 1e-300)), axis=1)
    found = nearest(x, rank_revealing_root(P) if L is None else L, context.P, polyhedron)
    if found.status is not SOLVED:
        raise failure.of_limits(context, polyhedron, found)
    context.on_inequality = True
    return found.x, P


def _nearest(context: Context, x: Array, P: Array, plane_is_met: bool) -> SearchResult | None:
    """The nearest state on the plane within all the inequalities, or None if that is x."""
    functions, polyhedron, plane = (
        context.functions,
        context.system.polyhedron,
        context.rows and context.rows.hard(),
    )
    rows = functions.rows.inequality
    surface = functions.surface(rows)
    if (
        (plane_is_met or plane is None)
        and polyhedron.contains(x)
        and not count(surface.excess(surface.values(x)))
    ):
        return None
    L = rank_revealing_root(P) if context.M is None else context.M
    hint = context.update.x_prior.ravel() if context.last_resort else None
    found = search(
        Problem(x, L, functions.around.sigma, plane, polyhedron, surface), hint, context.budget
    )
    if found.status is not SOLVED:
        raise failure.of_search(context, rows, found)
    return found


def curved(context: Context, x: Array, P: Array) -> Estimate:
    found = _nearest(context, x, P, plane_is_met=True)
    if found is None:
        return x, P
    context.iterations, context.on_inequality = found.iterations, True
    return found.x, P


def tangents(context: Context, x: Array, P: Array) -> Estimate:
    """For a method that enforces inequalities: their tangents at the nearest feasible state."""
    functions, found = context.functions, _nearest(context, x, P, plane_is_met=False)
    edge, G = (
        (x, functions.jacobian(x)[functions.rows.is_inequality])
        if found is None
        else (found.x, found.G)
    )
    add_tangents(context, edge, functions.values(edge), G)
    return x, P
