"""The stages for inequalities. They move x within the equalities' plane, and leave P alone."""

from __future__ import annotations

import numpy as np

from .._linalg.arrays import Array, count, norms
from .._linalg.roots import deviations, firm_root, thin_root
from .._solvers.multistart import Problem, search
from .._solvers.nearest import nearest
from .._solvers.restoration import Arrival
from .._solvers.status import SOLVED
from . import failure
from .context import Estimate, Work
from .linearize import add_tangents


def linear(work: Work, x: Array, P: Array) -> Estimate:
    inside = work.system.contains(x) if work.region is None else work.region.contains(x)
    return (x, P) if inside else solve(work, x, P)


def solve(work: Work, x: Array, P: Array) -> Estimate:
    """With the method's projection before it, this solves the joint quadratic program."""
    region, plane = work.region or work.system.region, work.rows and work.rows.hard()
    L = work.M
    if plane is not None:
        region = region.plus(plane.A, plane.b, plane.b)
    if L is None and plane is not None:
        # P has no variance across the plane. These columns take up what rounding left there.
        sigma = deviations(work.P)
        across = plane.A * sigma
        L = np.concatenate((thin_root(P), (across * sigma).T / (norms(across) + 1e-300)), axis=1)
    found = nearest(x, firm_root(P) if L is None else L, work.P, region)
    if found.status is not SOLVED:
        raise failure.of_limits(work, region, found)
    work.on_inequality = True
    return found.x, P


def _nearest(work: Work, x: Array, P: Array, plane_is_met: bool) -> Arrival | None:
    """The nearest state on the plane within all the inequalities, or None if that is x."""
    curves, region, plane = work.curves, work.system.region, work.rows and work.rows.hard()
    rows = curves.rows.ranged
    surface = curves.surface(rows)
    if (
        (plane_is_met or plane is None)
        and region.contains(x)
        and not count(surface.excess(surface.values(x)))
    ):
        return None
    L = firm_root(P) if work.M is None else work.M
    hint = work.update.x_prior.ravel() if work.last_resort else None
    found = search(Problem(x, L, curves.around.sigma, plane, region, surface), hint, work.budget)
    if found.status is not SOLVED:
        raise failure.of_search(work, rows, found)
    return found


def curved(work: Work, x: Array, P: Array) -> Estimate:
    found = _nearest(work, x, P, plane_is_met=True)
    if found is None:
        return x, P
    work.iterations, work.on_inequality = found.iterations, True
    return found.x, P


def tangents(work: Work, x: Array, P: Array) -> Estimate:
    """For a method that enforces inequalities: their tangents at the nearest feasible state."""
    curves, found = work.curves, _nearest(work, x, P, plane_is_met=False)
    edge, G = (x, curves.slopes(x)[curves.rows.is_ranged]) if found is None else (found.x, found.G)
    add_tangents(work, edge, curves.values(edge), G)
    return x, P
