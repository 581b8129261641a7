"""The quadratic program under every inequality: the shortest move into a polyhedron.

DAQP (Arnström, Bemporad and Axehill, IEEE Trans. Automatic Control 67, 2022) is asked first. Where
its answer does not stand up, ``active_set`` solves the program again.
"""

from __future__ import annotations

import numpy as np

from .._linalg.arrays import EXACT, TOLERANCE, Array, count, norms
from .._linalg.dense import length, shortest_solution
from .._linalg.polyhedron import Polyhedron
from .._linalg.scaling import plainly_independent
from .active_set import dual_active_set
from .status import SOLVED, Solution, Status

# A row whose terms cancel to this fraction cannot be changed by the move.
CANCELLED = 1e-7
# Changes to the active set, for each unknown. Only cycling takes so many.
PIVOTS = 50
# DAQP's tolerances are absolute, so the worst violation must be within this factor of one.
_DAQP_RANGE = 1e3
# The violation that DAQP may leave, as a fraction of the worst.
_DAQP_TOLERANCE = 1e-12
# Its answer stands if solving for its active rows again changes it by less than this fraction.
_AGREEMENT = 1e-6
_DAQP_OPTIMAL = 1  # its exit flag


def whiten(x: Array, L: Array, polyhedron: Polyhedron) -> tuple[Array, Array, Array, Array]:
    """The rows as lower ≤ B u ≤ upper for x + L u: B, lower, upper, and each row's length.

    B's rows have length one. A row that u cannot change has length zero, and is left out.
    """
    B, value = polyhedron.of(L), polyhedron.of(x)
    lower, upper, lengths = polyhedron.lower - value, polyhedron.upper - value, norms(B)
    if len(polyhedron.G):
        general = lengths[len(polyhedron.states) :]
        general *= general > CANCELLED * np.abs(polyhedron.G).dot(norms(L))
    scale = lengths
    if count(lengths) < len(lengths):
        B, lower, upper, scale = (part[lengths > 0] for part in (B, lower, upper, lengths))
    return B / scale[:, None], lower / scale, upper / scale, lengths


def least_move(x: Array, L: Array, polyhedron: Polyhedron) -> Solution:
    """The shortest u that puts x + L u in the polyhedron.

    Equalities that depend on each other are met by least squares, since rows that were
    linearized away from their surface need not quite agree.
    """
    B, lower, upper, lengths = whiten(x, L, polyhedron)
    movable, size = lengths > 0, polyhedron.size(np.abs(x))
    multipliers = np.zeros(len(lengths))
    if len(B) < len(lengths):
        violation = polyhedron.excess(x)
        multipliers = violation * (~movable & (np.abs(violation) > TOLERANCE * size))
        if count(multipliers):
            return Solution(Status.INFEASIBLE, np.zeros(L.shape[1]), multipliers)
        size, lengths = size[movable], lengths[movable]
    status, u, found = shortest(B, lower, upper, size / lengths)
    multipliers[movable] = found / lengths
    return Solution(status, u, multipliers)


def shortest(B: Array, lower: Array, upper: Array, size: Array) -> Solution:
    """The shortest u with lower ≤ B u ≤ upper, where ``size`` is that of each row's terms."""
    worst = np.maximum(lower, -upper).max(initial=0.0)
    if worst <= 0:
        return Solution(SOLVED, np.zeros(B.shape[1]), np.zeros(len(B)))
    equal = lower == upper
    if count(equal) < 2 or plainly_independent(B[equal]):
        found = _by_daqp(B, lower, upper, worst)
        return found or dual_active_set(B, lower, upper, EXACT * size, PIVOTS)

    # Replace the equalities by orthonormal combinations of them.
    left, values, _ = np.linalg.svd(B[equal], full_matrices=False)
    keep = values > CANCELLED * values[0]
    mix = left[:, keep].T / values[keep, None]

    def mixed(rows: Array, mix: Array = mix) -> Array:
        return np.concatenate((mix.dot(rows[equal]), rows[~equal]))

    status, u, own = shortest(mixed(B), mixed(lower), mixed(upper), mixed(size, np.abs(mix)))
    multipliers = np.zeros(len(B))
    multipliers[equal], multipliers[~equal] = own[: len(mix)].dot(mix), own[len(mix) :]
    return Solution(status, u, multipliers)


def _by_daqp(B: Array, lower: Array, upper: Array, worst: float) -> Solution | None:
    """DAQP's answer, if it stands up. Its verdict of infeasible is not to be trusted."""
    import daqp

    k = B.shape[1]
    scale = 1.0 if 1 / _DAQP_RANGE < worst < _DAQP_RANGE else worst
    rough, _, flag, info = daqp.solve(
        np.eye(k),
        np.zeros(k),
        np.ascontiguousarray(B),
        upper / scale,
        lower / scale,
        np.zeros(len(B), np.intc),
        primal_tol=_DAQP_TOLERANCE * worst / scale,
        iter_limit=PIVOTS * (k + 1),
    )
    if flag != _DAQP_OPTIMAL:
        return None
    # DAQP squares the condition number. Solving for its active rows again wins the digits back.
    multipliers = scale * info["lam"]
    active = multipliers != 0
    u = shortest_solution(B[active], np.where(multipliers > 0, upper, lower)[active])
    agrees = length(u - scale * rough) <= _AGREEMENT * length(u)
    return Solution(SOLVED, u, multipliers) if agrees else None
