"""Goldfarb and Idnani's dual active-set method, for the programs that DAQP cannot settle.

It keeps the active rows as a QR factorization, so it tells rows apart that are 10⁻¹¹ rad from
parallel, where DAQP stops at 10⁻⁵. When there is no solution, it names the rows to blame.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import qr_delete, qr_insert, solve_triangular

from .._linalg.arrays import EXACT, TOLERANCE, Array, excess
from .status import SOLVED, Solution, Status

_PARALLEL = 1e-11


def dual_active_set(B: Array, lower: Array, upper: Array, slack: Array, pivots: int) -> Solution:
    """The shortest u with lower ≤ B u ≤ upper, in at most ``pivots`` for each unknown.

    B's rows have length one, and rounding has moved their limits by up to ``slack``.
    """
    k = B.shape[1]
    Q, R, u, multipliers = np.eye(k), np.zeros((k, 0)), np.zeros(k), np.zeros(len(B))
    active: list[int] = []
    excused: list[int] = []  # rows that only rounding sets against the active ones
    sides, row = np.zeros(len(B)), -1
    for _ in range(pivots * (k + 1)):
        off, blur = excess(B.dot(u), lower, upper), slack + EXACT * np.abs(B).dot(np.abs(u))
        if row < 0:
            beyond = np.abs(off) - blur
            beyond[active + excused] = 0.0
            row = int(beyond.argmax())
            if beyond[row] <= 0:
                return Solution(SOLVED, u, multipliers * sides)
            sides[row] = np.sign(off[row])
        w, gap = len(active), abs(off[row])
        parts = Q.T.dot(sides[row] * B[row])
        shares = solve_triangular(R[:w], parts[:w]) if w else parts[:0]  # of the active rows
        free, weights = np.linalg.norm(parts[w:]), np.abs(shares)
        independent = free > _PARALLEL * (1 + weights.sum())
        rounding = TOLERANCE / EXACT * (blur[row] + weights.dot(blur[active]))
        if not independent and not multipliers[row] and gap <= rounding:
            excused.append(row)
            row = -1
            continue
        # The new row's force grows until it is met, or until an active row's falls to zero.
        yielding = shares > _PARALLEL * weights.max(initial=0.0)
        room = np.where(yielding, multipliers[active] / np.where(yielding, shares, 1.0), np.inf)
        needed = gap / free**2 if independent else np.inf
        growth = min(needed, room.min(initial=np.inf))
        if growth == np.inf:
            multipliers[active], multipliers[row] = weights * (weights > 1e-9 * weights.max()), 1.0
            return Solution(Status.INFEASIBLE, u, multipliers * sides)
        multipliers[active] = np.maximum(multipliers[active] - growth * shares, 0.0)
        multipliers[row] += growth
        if independent:
            u = u - growth * Q[:, w:].dot(parts[w:])
        if growth == needed:
            Q, R = qr_insert(Q, R, sides[row] * B[row], w, "col")
            active, excused, row = [*active, row], [], -1
        else:
            leaving = int(room.argmin())
            Q, R = qr_delete(Q, R, leaving, 1, "col")
            multipliers[active.pop(leaving)] = 0.0
    return Solution(Status.STALLED, u, multipliers * sides)
