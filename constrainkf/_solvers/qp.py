"""The quadratic program under every inequality: the shortest move into a linear region."""

from __future__ import annotations

from collections.abc import Callable
from math import dist, hypot
from operator import eq

import numpy as np

from .._linalg.arrays import EXACT, TOLERANCE, Array, count, norms
from .._linalg.dense import SMALL, identity, shortest_solution
from .._linalg.polyhedron import Polyhedron
from .._linalg.scaling import plainly_independent
from .active_set import dual_active_set
from .status import SOLVED, Status

# A row whose terms cancel to this share cannot be changed by the move.
_CANCELLED = 1e-7
# Changes to the set of active rows, for each unknown.
PIVOTS = 50


def whiten(x: Array, L: Array, polyhedron: Polyhedron) -> tuple[Array, Array, Array, Array]:
    """The rows as lower ≤ B u ≤ upper for x + L u: B, lower, upper, and each row's length.

    B's rows have length one. A row that u cannot change has length zero, and is left out.
    """
    B, value = polyhedron.of(L), polyhedron.of(x)
    lower, upper, lengths = polyhedron.lower - value, polyhedron.upper - value, norms(B)
    if len(polyhedron.G):
        general = lengths[len(polyhedron.states) :]
        general *= general > _CANCELLED * np.abs(polyhedron.G).dot(norms(L))
    scale = lengths
    if count(lengths) < len(lengths):
        B, lower, upper, scale = (part[lengths > 0] for part in (B, lower, upper, lengths))
    return (B.T / scale).T, lower / scale, upper / scale, lengths


def least_move(x: Array, L: Array, polyhedron: Polyhedron) -> tuple[Status, Array, Array]:
    """A status, the shortest u that puts x + L u in the region, and forces as in ``Solution``.

    Equalities that depend on each other are met by least squares, since rows that were
    linearized away from their surface need not quite agree.
    """
    B, lower, upper, lengths = whiten(x, L, polyhedron)
    if len(B) == len(lengths):
        status, u, multipliers = _solve(
            B, lower, upper, lambda: polyhedron.size(np.abs(x)) / lengths
        )
        return status, u, multipliers / lengths
    free, size, off = lengths > 0, polyhedron.size(np.abs(x)), polyhedron.excess(x)
    multipliers = off * (~free & (np.abs(off) > TOLERANCE * size))
    if count(multipliers):
        return Status.INFEASIBLE, np.zeros(L.shape[1]), multipliers
    status, u, found = _solve(B, lower, upper, lambda: size[free] / lengths[free])
    multipliers[free] = found / lengths[free]
    return status, u, multipliers


def _solve(
    B: Array, lower: Array, upper: Array, size: Callable[[], Array]
) -> tuple[Status, Array, Array]:
    lows, highs = lower.tolist(), upper.tolist()
    if not lows or max(lows) <= 0 <= min(highs):
        return SOLVED, np.zeros(B.shape[1]), np.zeros(len(B))
    if sum(map(eq, lows, highs)) < 2 or plainly_independent(B[lower == upper]):
        found = _propose(B, lower, upper, max(max(lows), -min(highs)))
        return found or dual_active_set(B, lower, upper, EXACT * size(), PIVOTS)
    equal = lower == upper
    left, values, _ = np.linalg.svd(B[equal], full_matrices=False)
    keep = values > _CANCELLED * values[0]
    mix = left[:, keep].T / values[keep, None]

    def mixed(rows: Array, mix: Array = mix) -> Array:
        return np.concatenate((mix.dot(rows[equal]), rows[~equal]))

    status, u, pushes = _solve(
        mixed(B), mixed(lower), mixed(upper), lambda: mixed(size(), np.abs(mix))
    )
    multipliers = np.zeros(len(B))
    multipliers[equal], multipliers[~equal] = pushes[: len(mix)].dot(mix), pushes[len(mix) :]
    return status, u, multipliers


def _propose(
    B: Array, lower: Array, upper: Array, unit: float
) -> tuple[Status, Array, Array] | None:
    """DAQP's answer, if it stands up. Its verdict of infeasible is not to be trusted."""
    import daqp

    k = B.shape[1]
    # DAQP's tolerances are absolute, so ``unit``, the worst violation, should be near one.
    scale = 1.0 if 1e-3 < unit < 1e3 else unit
    rough, _, flag, info = daqp.solve(
        identity(k).T if k <= SMALL else np.eye(k),
        np.zeros(k),
        np.ascontiguousarray(B),
        upper if scale == 1 else upper / scale,
        lower if scale == 1 else lower / scale,
        np.zeros(len(B), np.intc),
        primal_tol=1e-12 * unit / scale,
        iter_limit=PIVOTS * (k + 1),
    )
    if flag != 1:
        return None
    # DAQP squares the condition number. Solving for its active rows again wins the digits back.
    multipliers = info["lam"] if scale == 1 else scale * info["lam"]
    (active,) = multipliers.nonzero()
    edges = [(upper if multipliers.item(i) > 0 else lower).item(i) for i in active.tolist()]
    u = shortest_solution(B.take(active, 0), edges)
    exact = u.tolist()
    agree = dist(exact, (rough if scale == 1 else scale * rough).tolist()) <= 1e-6 * hypot(*exact)
    return (SOLVED, u, multipliers) if agree else None
