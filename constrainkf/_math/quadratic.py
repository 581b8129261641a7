"""The quadratic program under every inequality: the shortest move that meets linear limits."""

from __future__ import annotations

import numpy as np

from .rows import EPS, Array, Limits, norms

SOLVER_ITERATIONS = 10_000
# A row whose terms cancel to this share cannot be changed by the move.
_CANCELLED = 1e-7
# DAQP reads this as no limit.
_UNLIMITED = 1e30


def whiten(x: Array, L: Array, limits: Limits) -> tuple[Limits, Array]:
    """The limits on u in x + L u, as rows of length one, and each row's length before.

    A length of zero marks a row that u cannot change. It is left out.
    """
    B = limits.G.dot(L)
    lengths = norms(B)
    lengths[lengths <= _CANCELLED * norms(np.abs(limits.G).dot(np.abs(L)))] = 0.0
    free = lengths > 0
    value, length = limits.G.dot(x)[free], lengths[free]
    lower, upper = (limits.lower[free] - value) / length, (limits.upper[free] - value) / length
    return Limits(B[free] / length[:, None], lower, upper), lengths


def least_move(x: Array, L: Array, limits: Limits, slack: Array) -> Array | None:
    """The shortest u for which x + L u meets the limits, or None if there is none.

    Each row may be missed by its ``slack``, so that rounding cannot empty a set that is thin.
    """
    white, lengths = whiten(x, L, limits)
    fixed = lengths == 0
    if fixed.any() and (np.abs(limits.excess(x)) > slack)[fixed].any():
        return None
    B, lower, upper = white
    equal = lower == upper
    if not equal.any():
        return _solve(white, slack[~fixed] / lengths[~fixed])
    # By least squares, as rows linearized away from their surface need not quite agree.
    left, values, right = np.linalg.svd(B[equal])
    rank = int((values > _CANCELLED * values[0]).sum())
    u: Array = (lower[equal].dot(left[:, :rank]) / values[:rank]).dot(right[:rank])
    if equal.all():
        return u
    null = right[rank:].T
    others = Limits(B[~equal], lower[~equal], upper[~equal])
    rest = least_move(u, null, others, (slack[~fixed] / lengths[~fixed])[~equal])
    return None if rest is None else u + null.dot(rest)


def _solve(white: Limits, slack: Array) -> Array | None:
    import daqp

    B, lower, upper = white
    k = B.shape[1]
    if (np.maximum(lower, -upper) <= slack).all():
        return np.zeros(k)
    unit = max(lower.max(), -upper.min())  # DAQP's tolerances are absolute
    for margin in (0.0, 1.0):
        u, _, status, info = daqp.solve(
            np.eye(k),
            np.zeros(k),
            np.ascontiguousarray(B),
            np.minimum((upper + margin * slack) / unit, _UNLIMITED),
            np.maximum((lower - margin * slack) / unit, -_UNLIMITED),
            np.zeros(len(B), dtype=np.intc),
            primal_tol=1e-12,
            iter_limit=SOLVER_ITERATIONS,
        )
        if status == 1:
            break
    else:
        return None
    # DAQP squares the condition number. Solving for its active rows again wins the digits back.
    active = info["lam"] != 0
    target = np.where(info["lam"] > 0, upper, lower)[active]
    exact: Array = np.linalg.lstsq(B[active], target, rcond=EPS)[0]
    rough: Array = unit * u
    return min(exact, rough, key=lambda move: np.abs(white.excess(move)).max())
