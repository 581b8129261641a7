"""The dual active-set method of Goldfarb and Idnani (Mathematical Programming 27, 1983).

It serves the programs that DAQP cannot settle. It keeps the active rows as a QR factorization, so
it tells rows apart that are 10⁻¹¹ rad from parallel, where DAQP stops at 10⁻⁵. When there is no
solution, it names the rows to blame.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import qr_delete, qr_insert, solve_triangular

from .._linalg.arrays import EXACT, TOLERANCE, Array, excess
from .status import SOLVED, Solution, Status

# Rows that are closer than this, in radians, differ only by rounding.
_PARALLEL = 1e-11
# A row that has less than this fraction of the largest multiplier is no part of a contradiction.
_BLAMELESS = 1e-9


def dual_active_set(B: Array, lower: Array, upper: Array, slack: Array, pivots: int) -> Solution:
    """The shortest u with lower ≤ B u ≤ upper, in at most ``pivots`` for each unknown.

    B's rows have length one, and rounding has moved their ends by up to ``slack``.
    """
    k = B.shape[1]
    Q, R, u, multipliers = np.eye(k), np.zeros((k, 0)), np.zeros(k), np.zeros(len(B))
    active: list[int] = []
    excused: list[int] = []  # rows that only rounding sets against the active ones
    sides, entering = np.zeros(len(B)), -1
    for _ in range(pivots * (k + 1)):
        violation = excess(B.dot(u), lower, upper)
        rounding = slack + EXACT * np.abs(B).dot(np.abs(u))
        if entering < 0:
            beyond = np.abs(violation) - rounding
            beyond[active + excused] = 0.0
            entering = int(beyond.argmax())
            if beyond[entering] <= 0:
                return Solution(SOLVED, u, multipliers * sides)
            sides[entering] = np.sign(violation[entering])

        # The entering normal is r times the active ones, plus a part in their null space.
        w, gap = len(active), abs(violation[entering])
        normal = sides[entering] * B[entering]
        d = Q.T.dot(normal)
        r = solve_triangular(R[:w], d[:w]) if w else d[:0]
        new_part, weights = np.linalg.norm(d[w:]), np.abs(r)
        is_independent = new_part > _PARALLEL * (1 + weights.sum())
        allowed = TOLERANCE / EXACT * (rounding[entering] + weights.dot(rounding[active]))
        if not is_independent and not multipliers[entering] and gap <= allowed:
            excused.append(entering)
            entering = -1
            continue

        # Its multiplier grows until it is met (a full step), or an active row's falls to zero.
        falling = r > _PARALLEL * weights.max(initial=0.0)
        partial_steps = np.where(falling, multipliers[active] / np.where(falling, r, 1.0), np.inf)
        full_step = gap / new_part**2 if is_independent else np.inf
        step = min(full_step, partial_steps.min(initial=np.inf))
        if step == np.inf:
            multipliers[active] = weights * (weights > _BLAMELESS * weights.max())
            multipliers[entering] = 1.0
            return Solution(Status.INFEASIBLE, u, multipliers * sides)
        multipliers[active] = np.maximum(multipliers[active] - step * r, 0.0)
        multipliers[entering] += step
        if is_independent:
            u = u - step * Q[:, w:].dot(d[w:])
        if step == full_step:
            Q, R = qr_insert(Q, R, normal, w, "col")
            active, excused, entering = [*active, entering], [], -1
        else:
            leaving = int(partial_steps.argmin())
            Q, R = qr_delete(Q, R, leaving, 1, "col")
            multipliers[active.pop(leaving)] = 0.0
    return Solution(Status.STALLED, u, multipliers * sides)
