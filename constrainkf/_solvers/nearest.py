"""The nearest point of a linear region, for a metric W⁻¹ = L Lᵀ that may be singular."""

from __future__ import annotations

from math import inf

import numpy as np

from .._linalg.arrays import EXACT, TOLERANCE, Array, count, excess, norms
from .._linalg.dense import solve_positive
from .._linalg.polyhedron import Polyhedron
from .._linalg.roots import deviations
from .._linalg.scaling import spread
from .qp import least_move
from .status import SOLVED, Solution, Status

REFINEMENTS = 4
# √ε, for a singular metric's stand-in W⁻¹ + ε diag(σ²).
_STIFF = 1e-5


def snap_to_bounds(x: Array, multipliers: Array, polyhedron: Polyhedron) -> Array:
    """x within the bounds, and exactly on those that push."""
    states = polyhedron.states
    for state, multiplier in zip(states.tolist(), multipliers.tolist(), strict=False):
        if multiplier:
            x[state] = (polyhedron.ceiling if multiplier > 0 else polyhedron.floor).item(state)
    return polyhedron.clip(x)


def _onto_broken_bounds(x: Array, L: Array, polyhedron: Polyhedron) -> Array | None:
    """The usual answer: x rests on just the bounds that it breaks. None unless that is optimal."""
    inside = polyhedron.clip(x)
    (broken,) = (wanted := inside - x).nonzero()
    if not 0 < len(broken) <= L.shape[1]:
        return None
    B, wanted = L.take(broken, 0), wanted.take(broken)
    gram = B.dot(B.T)
    factor, pulls, failed = solve_positive(gram, wanted)
    if failed:
        return None
    pivots, variances = factor.diagonal().tolist(), gram.diagonal().tolist()
    for pivot, variance, push in zip(pivots, variances, (pulls * wanted).tolist(), strict=True):
        # Each bound must push inwards, and be far enough from the others to keep the digits.
        if not (0 < push < inf and pivot * pivot > 1e-2 * variance):
            return None
    end: Array = x + L.dot(pulls.dot(B))
    end[broken] = inside.take(broken)
    return end if polyhedron.clip(end).tobytes() == end.tobytes() else None


def within(start: Array, L: Array, polyhedron: Polyhedron) -> Solution:
    """The nearest start + L u. Each pass after the first removes the rounding of the last."""
    x = start
    if not len(polyhedron.G) and (end := _onto_broken_bounds(x, L, polyhedron)) is not None:
        return Solution(SOLVED, end, polyhedron.of(x - polyhedron.clip(x)))
    for left in range(REFINEMENTS - 1, -1, -1):
        status, u, multipliers = least_move(x, L, polyhedron)
        if status is not SOLVED:
            return Solution(status, x, multipliers)
        x = snap_to_bounds(x + L.dot(u), multipliers, polyhedron)
        if not len(polyhedron.G):
            return Solution(SOLVED, x, multipliers)
        general = slice(len(polyhedron.states), None)
        off = excess(polyhedron.G.dot(x), polyhedron.lower[general], polyhedron.upper[general])
        size = np.abs(polyhedron.G).dot(np.abs(start) + np.abs(x))
        allowed = (EXACT if left and count(u) else TOLERANCE) * size
        if not left:  # a row of tiny states is lost in the rounding of another row's move
            allowed += EXACT * np.abs(polyhedron.G).dot(norms(L)) * np.linalg.norm(u)
        if not count(np.abs(off) > allowed):
            return Solution(SOLVED, x, multipliers)
    return Solution(Status.INFEASIBLE, x, multipliers)


def regularizing_scales(x: Array, sigma: Array, polyhedron: Polyhedron) -> Array:
    """How far each state gives way where a metric cannot reach: by its deviation ``sigma``.

    None counts as less than a ten-thousandth of what it takes to matter in its rows.
    """
    rows = polyhedron.matrix()
    sigma = spread(sigma, rows, polyhedron.size(np.abs(x)) + np.abs(polyhedron.excess(x)), 1.0)
    weights = np.abs(polyhedron.G[np.count_nonzero(polyhedron.G, axis=1) > 1])
    used = weights > 0
    matters = np.where(used, weights.dot(sigma)[:, None] / np.where(used, weights, 1.0), np.inf)
    least = 1e-4 * matters.min(axis=0, initial=np.inf)
    return np.maximum(sigma, np.where(np.isfinite(least), least, 0.0))


def regularized_root(L: Array, sigma: Array) -> Array:
    """A root of the metric that L's is the limit of: every state can move, if only stiffly."""
    return np.concatenate((L / max(1.0, (norms(L) / sigma).max()), np.diag(_STIFF * sigma)), axis=1)


def nearest(x: Array, L: Array, P: Array, polyhedron: Polyhedron) -> Solution:
    """As ``within``, but if L provably cannot reach the region, states give way by P."""
    found = within(x, L, polyhedron)
    if found.status is Status.INFEASIBLE:
        return within(
            x, regularized_root(L, regularizing_scales(x, deviations(P), polyhedron)), polyhedron
        )
    return found
