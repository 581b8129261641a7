"""The nearest point of a polyhedron, for a metric W⁻¹ = L Lᵀ that may be singular.

It is the quadratic program of ``qp``, with iterative refinement, and with Tikhonov regularization
of a metric that cannot reach the polyhedron.
"""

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

# Each solve after the first removes the rounding of the last. Two are nearly always enough.
_REFINEMENTS = 4
# √ε, for a singular metric's stand-in W⁻¹ + ε diag(σ²).
_REGULARIZATION = 1e-5
# No σ is less than this fraction of what it takes for its state to matter in a row.
_LEAST_SCALE = 1e-4
# Normal equations keep their digits while each bound has this fraction of its variance to itself.
_DISTINCT = 1e-2


def snap_to_bounds(x: Array, multipliers: Array, polyhedron: Polyhedron) -> Array:
    """x within the bounds, and exactly on those that are active."""
    for state, multiplier in zip(polyhedron.states.tolist(), multipliers.tolist(), strict=False):
        if multiplier:
            x[state] = (polyhedron.ceiling if multiplier > 0 else polyhedron.floor)[state]
    return polyhedron.clip(x)


def _onto_violated_bounds(x: Array, L: Array, box: Polyhedron) -> Solution | None:
    """The usual answer, in which the violated bounds are the active set. None unless optimal."""
    clipped = box.clip(x)
    beyond = x - clipped
    (violated,) = beyond.nonzero()
    if not 0 < len(violated) <= L.shape[1]:
        return None
    B, excesses = L.take(violated, 0), beyond[violated]
    gram = B.dot(B.T)
    factor, multipliers, failed = solve_positive(gram, excesses)
    each = factor.diagonal(), gram.diagonal(), multipliers, excesses
    for pivot, variance, multiplier, by in zip(*map(np.ndarray.tolist, each), strict=True):
        if failed or pivot * pivot <= _DISTINCT * variance or not 0 < multiplier * by < inf:
            return None
    end: Array = x - L.dot(multipliers.dot(B))
    end[violated] = clipped[violated]
    return Solution(SOLVED, end, box.of(beyond)) if box.contains(end) else None


def within(start: Array, L: Array, polyhedron: Polyhedron) -> Solution:
    """The nearest start + L u."""
    x, G = start, polyhedron.G
    if not len(G) and (usual := _onto_violated_bounds(x, L, polyhedron)):
        return usual
    for remaining in reversed(range(_REFINEMENTS)):
        status, u, multipliers = least_move(x, L, polyhedron)
        if status is not SOLVED:
            return Solution(status, x, multipliers)
        x = snap_to_bounds(x + L.dot(u), multipliers, polyhedron)
        if not len(G):
            return Solution(SOLVED, x, multipliers)
        general = slice(len(polyhedron.states), None)
        violation = excess(G.dot(x), polyhedron.lower[general], polyhedron.upper[general])
        size = np.abs(G).dot(np.abs(start) + np.abs(x))
        allowed = (EXACT if remaining and count(u) else TOLERANCE) * size
        if not remaining:  # a row of tiny states is lost in the rounding of another row's move
            allowed += EXACT * np.abs(G).dot(norms(L)) * np.linalg.norm(u)
        if not count(np.abs(violation) > allowed):
            return Solution(SOLVED, x, multipliers)
    return Solution(Status.INFEASIBLE, x, multipliers)


def regularizing_scales(x: Array, sigma: Array, polyhedron: Polyhedron) -> Array:
    """How far each state moves where a metric cannot reach: ``sigma``, kept away from zero."""
    size = polyhedron.size(np.abs(x)) + np.abs(polyhedron.excess(x))
    sigma = spread(sigma, polyhedron.matrix(), size, 1.0)
    weights = np.abs(polyhedron.G[np.count_nonzero(polyhedron.G, axis=1) > 1])
    used = weights > 0
    matters = np.where(used, weights.dot(sigma)[:, None] / np.where(used, weights, 1.0), np.inf)
    least = _LEAST_SCALE * matters.min(axis=0, initial=np.inf)
    return np.maximum(sigma, np.where(np.isfinite(least), least, 0.0))


def regularized_root(L: Array, sigma: Array) -> Array:
    """A root of L Lᵀ + ε diag(σ²), up to a factor: every state can move, if only stiffly."""
    shrunk = L / max(1.0, (norms(L) / sigma).max())
    return np.concatenate((shrunk, np.diag(_REGULARIZATION * sigma)), axis=1)


def nearest(x: Array, L: Array, P: Array, polyhedron: Polyhedron) -> Solution:
    """As ``within``, but if L provably cannot reach the polyhedron, P's diagonal regularizes it."""
    found = within(x, L, polyhedron)
    if found.status is Status.INFEASIBLE:
        sigma = regularizing_scales(x, deviations(P), polyhedron)
        return within(x, regularized_root(L, sigma), polyhedron)
    return found
