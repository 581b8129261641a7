"""Projection onto linear equalities.

With Υ = W⁻¹Aᵀ(A W⁻¹Aᵀ)⁻¹, the estimate becomes x + Υ(b − A x) and its covariance the long form
(I − ΥA) P (I − ΥA)ᵀ. That is computed on a root of P, so it is never indefinite.

Where A P Aᵀ is singular, W = P⁻¹ stands for the limit of W⁻¹ = P + ε diag(P) as ε → 0.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .arrays import EPS, Array, Equalities, count, norms, row_dots
from .dense import PRODUCTS, SMALL, cholesky, diagonal, length, solve_positive
from .roots import CERTAIN, deviations, root, square, thin_root
from .scaling import spread

# A state of zero variance counts as this much stiffer than the others in its row.
_STIFFNESS = 2.0**-20


class Innovation(NamedTuple):
    """What one row adds to those before it: ``row @ (truth - x) = residual``."""

    row: Array
    residual: float
    variance: float  # zero when P is already certain of this row
    scale: float  # the variance it would have if the states were uncorrelated
    gain: Array


def direct_gain(M: Array, A: Array) -> tuple[Array | None, Array, bool]:
    """Υ for W⁻¹ = M Mᵀ by one solve, A M, and whether Υ is good to the last digits.

    It is None where that solve is ill conditioned in any units.
    """
    n, k = M.shape
    if not k:
        return None, A.dot(M), False
    gemm = PRODUCTS[n > SMALL][0]
    columns = A.T
    if len(A) == 1:  # as for a total or a norm, where the solve is a division
        B = A.dot(M)
        if 1e4 * (size := length(B.T)) > length(columns) * length(M) and 1e-150 < size < 1e150:
            return gemm(1 / (size * size), M, B, 0.0, None, 0, 1), B, True
    B = gemm(1.0, columns, M, 0.0, None, 1)
    gram = gemm(1.0, B, B, 0.0, None, 0, 1)
    factor, inverse, failed = solve_positive(gram, B)
    # The least deviation that a row has left, given those before it.
    least = 0.0 if failed else min(factor.diagonal().tolist())
    most = length(columns) * length(M.ravel("K"))
    exact = 50 * least > most or (50 * least > length(B) and 1e4 * least > most)
    if not exact:
        floor = np.maximum(1e-3 * gram.diagonal(), 1e-9 * (A * A).dot((M * M).sum(axis=1)))
        if failed or count(factor.diagonal() ** 2 < floor):
            return None, B, False
    return gemm(1.0, M, inverse, 0.0, None, 0, 1), B, exact


def _sweep(
    x: Array, L: Array, rows: Equalities, M: Array | None
) -> tuple[Array, Array, Array, list[Innovation]]:
    """Apply hard rows one by one, each along W⁻¹ = M Mᵀ or, where that is certain, its diagonal.

    Returns x, L, Υ and the innovations.
    """
    A, b = rows.A, rows.b
    weight = L if M is None else M
    n, k = weight.shape
    sigma = spread(norms(weight), A, np.abs(A).dot(np.abs(x)) + np.abs(b), _STIFFNESS)
    Z = np.column_stack([weight, np.diag(sigma), *([] if M is None else [L]), x])
    inverse = np.zeros((n, len(b)))
    innovations = []
    for i, a in enumerate(A):
        seen = a.dot(Z)
        v, e = seen[:k], seen[k : k + n]
        variance, scale = v.dot(v), e.dot(e)
        if variance > CERTAIN * scale:
            gain = Z[:, :k].dot(v / variance)
        else:
            variance, gain = 0.0, Z[:, k : k + n].dot(e / scale)
        seen[-1] -= b[i]
        innovations.append(Innovation(e / sigma, -seen[-1], variance, scale, gain))
        Z -= gain[:, None] * seen
        inverse -= gain[:, None] * a.dot(inverse)
        inverse[:, i] = gain
        # A second pass removes the first one's rounding, which could swamp a small state.
        left = A.dot(Z)
        left[:, -1] -= b
        Z -= inverse.dot(left)
    flat = Z[:, :k] * L.any(axis=1, keepdims=True) if M is None else Z[:, k + n : -1]
    return Z[:, -1].copy(), flat, inverse, innovations


def project_onto(
    x: Array, L: Array, rows: Equalities, M: Array | None = None
) -> tuple[Array, Array]:
    """Project x and the root L onto hard rows, with W⁻¹ = M Mᵀ (by default L Lᵀ)."""
    A, b, _, may_fix = rows
    gain, seen, exact = direct_gain(L if M is None else M, A)
    if gain is None:
        x, flat, gain, _ = _sweep(x, L, rows, M)
    else:
        gemm, gemv = PRODUCTS[len(x) > SMALL]
        x = gemv(1.0, gain, gemv(-1.0, A.T, x, 1.0, b, 0, 1, 0, 1, 1), 1.0, x)
        flat = gemm(-1.0, gain, seen if M is None else A.dot(L), 1.0, L) if L.size else L
        if exact and ((not may_fix and L.shape[1] == len(x)) or _leaves_variance(L, flat)):
            return x, flat
        x, flat = x + gain.dot(b - A.dot(x)), flat - gain.dot(A.dot(flat))
    # A state that the rows fix is left with rounding, which would later pass for correlation.
    left = norms(flat)
    rounding = 100 * EPS * np.abs(gain).dot(np.abs(A).dot(left)) + 1e-26 * norms(L)
    return x, flat * (left > rounding)[:, None]


def projection_gain(x: Array, M: Array, rows: Equalities) -> Array:
    """Υ for hard rows and W⁻¹ = M Mᵀ, however singular that is."""
    gain = direct_gain(M, rows.A)[0]
    return _sweep(x, M, rows, None)[2] if gain is None else gain


def _leaves_variance(L: Array, flat: Array) -> bool:
    """Whether every state plainly has too much variance left for rounding to show in it."""
    return bool(L.size and min(row_dots(flat, flat).tolist()) > 1e-8 * length(L.ravel("K")) ** 2)


def harden(x: Array, L: Array, rows: Equalities) -> tuple[Array, Array, Equalities]:
    """Soft rows are hard rows on a longer state, which has their noise as further entries."""
    A, b, noise, _ = rows
    if noise is None:
        return x, L, rows
    (n, k), soft = L.shape, np.flatnonzero(noise)
    longer = np.zeros((n + len(soft), k + len(soft)))
    longer[:n, :k], longer[n:, k:] = L, np.diag(np.sqrt(noise[soft]))
    A = np.concatenate([A, np.eye(len(b))[:, soft]], axis=1)
    return np.concatenate([x, np.zeros(len(soft))]), longer, Equalities(A, b)


def conditioned_root(x: Array, L: Array, rows: Equalities) -> tuple[Array, Array]:
    """Project with W = P⁻¹: the mean and a root of the covariance given the rows, hard or soft."""
    if rows.noise is None:
        return project_onto(x, L, rows)
    longer, L = project_onto(*harden(x, L, rows))
    return longer[: len(x)], L[: len(x)]


def condition(x: Array, P: Array, rows: Equalities) -> tuple[Array, Array]:
    x, L = conditioned_root(x, root(P), rows)
    return x, square(L)


def innovations(x: Array, P: Array, rows: Equalities) -> list[Innovation]:
    """The rows, made uncorrelated. Entries past the state's belong to the soft rows' noise."""
    return _sweep(*harden(x, root(P), rows), None)[3]


def informative(x: Array, P: Array, rows: Equalities) -> tuple[Array, Array, Array, Array | None]:
    """Rows (A, b, noise matrix) for which A P Aᵀ + noise is safely invertible, and a shift.

    Conditioning on those rows and then adding the shift is the same as ``condition``.
    """
    A, b, noise, _ = rows
    n = len(x)
    _, L, hard = harden(x, root(P), rows)
    if direct_gain(L, hard.A)[0] is not None:
        return A, b, np.zeros((len(b), len(b))) if noise is None else diagonal(noise), None
    noise = np.zeros(len(b)) if noise is None else noise
    found = innovations(x, P, rows)
    shift = sum((i.gain[:n] * i.residual for i in found if not i.variance), np.zeros(n))
    live = [i for i in found if i.variance]
    mixed = np.array([i.row for i in live]).reshape(len(live), len(L))
    target = mixed[:, :n].dot(x) + [i.residual for i in live]
    return mixed[:, :n], target, square(mixed[:, n:] * np.sqrt(noise[noise > 0])), shift


def polish(
    x: Array, P: Array, rows: Equalities | None, P_before: Array, M: Array | None
) -> tuple[Array, Array]:
    """Remove the rounding error from an estimate that was conditioned on hard ``rows``."""
    if rows is not None and M is None:
        # Variance that is put back across the plane comes off again, and lets P be factored.
        across = rows.A.dot(P_before)
        _, solved, singular = solve_positive(across.dot(rows.A.T), across)
        gemm = PRODUCTS[len(x) > SMALL][0]
        share = min(max((P.diagonal() / (P_before.diagonal() + 1e-300)).tolist()), 1.0)
        filled = None if singular else cholesky(gemm(share, across.T, solved, 1.0, P))
        if filled is not None:
            x, L = project_onto(x, filled, rows)
            return x, square(L)
    sigma = deviations(P_before)
    scale = np.sqrt(np.maximum(sigma * sigma, P.diagonal()))
    certain = None if M is not None or count(sigma) == len(x) else sigma == 0
    if certain is not None:  # under W = P⁻¹, what was certain stays so
        scale[certain] = 0.0
    L = thin_root(P, scale)
    if rows is not None:
        x, L = project_onto(x, L, rows, diagonal(sigma) if M is None else M)
    if certain is not None:
        L[certain] = 0.0
    return x, square(L)


def drop_unresolved(
    x: Array, P: Array, rows: Equalities, weights: Array, points: Array
) -> tuple[Array, Array]:
    """Clear the variance and violation of the rows that the rounding of a weighted mean explains.

    With a small alpha, that of a UKF's mean would pass for real variance.
    """
    worst = 8 * EPS * length(weights) * length(points.T)
    if len(x) * worst * worst < 0.01 * CERTAIN * min(P.diagonal().tolist()):
        return x, P
    resolution = 8 * EPS * np.abs(weights).dot(np.abs(points))
    resolved = P.diagonal() > resolution**2
    if count(resolved) < len(x):
        P = P * resolved * resolved[:, None]
    blur = np.abs(rows.A).dot(resolution * resolved)
    matters = blur * blur > 0.01 * CERTAIN * (rows.A * rows.A).dot(P.diagonal())
    if not count(matters):
        return x, P
    A, b = rows.A[blur > 0] / blur[blur > 0, None], rows.b[blur > 0] / blur[blur > 0]
    L = root(P)
    axes, lengths, _ = np.linalg.svd(A.dot(L))
    mix = axes[:, np.count_nonzero(lengths > 1) :].T
    if not len(mix):
        return x, P
    A, b = mix.dot(A), mix.dot(b)
    target = np.where(np.abs(A.dot(x) - b) < 1, b, A.dot(x))
    x, L = project_onto(x, L, Equalities(A, target), np.diag(resolution))
    return x, square(L * resolved[:, None])
