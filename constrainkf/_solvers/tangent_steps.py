"""The usual nearest point: the rows that are broken are smooth, and are the ones that it rests on.

It is then the limit of the Gauss–Newton steps u ← Bᵀ (B Bᵀ)⁻¹ (B u − r), for x = origin + L u and
those rows' residual r and Jacobian B. That takes a fifth of the time of ``sqp``, which has every
case in which these steps do not converge, or end anywhere else.
"""

from __future__ import annotations

import numpy as np

from .._linalg.arrays import EXACT, Array, count
from .._linalg.dense import length, solve_positive
from .._linalg.polyhedron import Polyhedron
from .status import SOLVED, SearchResult
from .surface import Surface, UndefinedError

# Each step must be shorter than the last. More than so many would take as long as ``sqp``.
_STEPS = 25
# They end once one is shorter than this fraction of the whole move.
_CONVERGED = 1e-7
# A row needs this fraction of its length to itself, or the normal equations lose their digits.
_DISTINCT = 1e-2


def _by_secant(end: Array, step: Array, last_end: Array, last_step: Array) -> Array:
    """Where the step would vanish if it were linear: Anderson's acceleration, from one before."""
    change = step - last_step
    return end - (change.dot(step) / change.dot(change)) * (end - last_end)  # type: ignore[no-any-return]


def by_tangent_steps(
    origin: Array, L: Array, polyhedron: Polyhedron, surface: Surface
) -> SearchResult | None:
    """The nearest point, or None if this way does not find it."""
    x, u, is_bounded = origin, np.zeros(L.shape[1]), len(polyhedron.lower)
    if is_bounded and not polyhedron.contains(x):
        return None
    values, equal = surface.values(x), surface.lower == surface.upper
    violation = surface.excess(values)
    (rows,) = (equal | (violation != 0)).nonzero()
    if not 0 < len(rows) <= len(u):
        return None
    ends = np.where(violation > 0, surface.upper, surface.lower)[rows]
    last, last_size = None, np.inf
    for done in range(1, _STEPS + 1):
        G = surface.jacobian(x)
        B = G.take(rows, 0).dot(L)
        factor, pulls, failed = solve_positive(
            gram := B.dot(B.T), B.dot(u) - values.take(rows) + ends
        )
        if failed or (
            len(rows) > 1 and count(factor.diagonal() ** 2 < _DISTINCT**2 * gram.diagonal())
        ):
            return None
        end = pulls.dot(B)
        size = length(step := end - u)
        if not size < last_size:
            return None
        has_converged = size <= _CONVERGED * length(end)
        u = end if has_converged or done < 3 or last is None else _by_secant(end, step, *last)
        x, last, last_size = origin + L.dot(u), (end, step), size
        if is_bounded and not polyhedron.contains(x):
            return None
        try:
            values = surface.values(x)
        except UndefinedError:
            return None
        if has_converged and not count(abs(surface.excess(values)) > EXACT * abs(G).dot(abs(x))):
            holds_back = equal[rows] | (pulls * violation[rows] < 0)
            return SearchResult(SOLVED, x, G, done) if holds_back.all() else None
    return None
