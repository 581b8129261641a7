"""Conditioning a Gaussian on linear equalities, hard or soft. It is projection with W = P⁻¹."""

from __future__ import annotations

import numpy as np

from .._linalg.arrays import EPS, TINY, Array, Estimate, count
from .._linalg.dense import (
    cholesky,
    diagonal,
    eye,
    frobenius,
    least_diagonal,
    length,
    solve_positive,
)
from .._linalg.equalities import (
    Equalities,
    RowInnovation,
    direct_gain,
    project_in_turn,
    project_onto,
)
from .._linalg.roots import CERTAIN, deviations, root, square, thin_root

# A variance below this fraction of the states' own is certain beyond doubt.
_NEGLIGIBLE = 0.01 * CERTAIN
# Where P is singular, a row needs this fraction of its states' variances to outweigh rounding.
_SLIGHT = 1e-5
# The error of a weighted sum, as a fraction of the size of its terms.
_SUM_ROUNDING = 8 * EPS


def harden(x: Array, L: Array, rows: Equalities) -> tuple[Array, Array, Equalities]:
    """Soft rows are hard rows on a longer state, which has their noise as further entries."""
    A, b, noise, _ = rows
    if noise is None:
        return x, L, rows
    (n, k), (soft,) = L.shape, noise.nonzero()
    longer, L_longer = np.zeros(n + len(soft)), np.zeros((n + len(soft), k + len(soft)))
    longer[:n], L_longer[:n, :k], L_longer[n:, k:] = x, L, diagonal(np.sqrt(noise[soft]))
    return longer, L_longer, Equalities(np.concatenate((A, eye(len(b)).take(soft, 1)), axis=1), b)


def conditioned_root(x: Array, L: Array, rows: Equalities) -> tuple[Array, Array]:
    """Project with W = P⁻¹: the mean and a root of the covariance given the rows, hard or soft."""
    if rows.noise is None:
        return project_onto(x, L, rows)
    longer, L = project_onto(*harden(x, L, rows))
    return longer[: len(x)], L[: len(x)]


def condition(x: Array, P: Array, rows: Equalities) -> tuple[Array, Array]:
    x, L = conditioned_root(x, root(P), rows)
    return x, square(L)


def innovations(x: Array, P: Array, rows: Equalities) -> list[RowInnovation]:
    """The rows, made uncorrelated. Entries past the state's belong to the soft rows' noise."""
    return project_in_turn(*harden(x, root(P), rows), None)[3]


def has_slight_variance(x: Array, L: Array, rows: Equalities) -> bool:
    """Whether some row, given the others, keeps a variance that an inverse could not resolve."""
    found = project_in_turn(*harden(x, L, rows), None)[3]
    return any(0 < row.variance < _SLIGHT * row.scale for row in found)


def informative(x: Array, L: Array, rows: Equalities) -> tuple[Array, Array, Array, Array | None]:
    """Rows (A, b, noise matrix) for which A L Lᵀ Aᵀ + noise is safely invertible, and a shift.

    Conditioning on those rows and then adding the shift is the same as ``condition``.
    """
    A, b, noise, _ = rows
    n = len(x)
    longer, L, hard = harden(x, L, rows)
    if direct_gain(L, hard.A)[0] is not None:
        return A, b, np.zeros((len(b), len(b))) if noise is None else diagonal(noise), None
    noise = np.zeros(len(b)) if noise is None else noise
    found = project_in_turn(longer, L, hard, None)[3]
    shift = sum((i.gain[:n] * i.residual for i in found if not i.variance), np.zeros(n))
    uncertain = [i for i in found if i.variance]
    mixed = np.array([i.row for i in uncertain]).reshape(len(uncertain), len(L))
    target = mixed[:, :n].dot(x) + [i.residual for i in uncertain]
    return mixed[:, :n], target, square(mixed[:, n:] * np.sqrt(noise[noise > 0])), shift


def refactored(x: Array, P: Array, rows: Equalities, P_before: Array) -> Estimate | None:
    """``polish`` for W = P⁻¹, unless P is singular or indefinite even within the plane."""
    # Variance that is put back across the plane comes off again, and lets P be factored.
    across = rows.A.dot(P_before)
    _, solved, singular = solve_positive(across.dot(rows.A.T), across)
    before, after = P_before.diagonal().tolist(), P.diagonal().tolist()
    shrinkage = min(max(new / (old + TINY) for new, old in zip(after, before, strict=True)), 1.0)
    filled = None if singular else cholesky(P + shrinkage * across.T.dot(solved))
    if filled is None:
        return None
    x, L = project_onto(x, filled, rows)
    return x, square(L)


def polish(
    x: Array, P: Array, rows: Equalities | None, P_before: Array, M: Array | None
) -> tuple[Array, Array]:
    """Remove the rounding error from an estimate that was conditioned on hard ``rows``."""
    if rows is not None and M is None and (found := refactored(x, P, rows, P_before)):
        return found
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
    x: Array, P: Array, rows: Equalities | None, weights: Array, points: Array
) -> tuple[Array, Array]:
    """Clear the variance and violation of the rows that the rounding of a weighted mean explains.

    With a small alpha, that of a UKF's mean would pass for real variance.
    """
    worst = _SUM_ROUNDING * length(weights) * frobenius(points)
    if len(x) * worst * worst < _NEGLIGIBLE * least_diagonal(P):
        return x, P
    resolution = _SUM_ROUNDING * np.abs(weights).dot(np.abs(points))
    resolved = P.diagonal() > resolution**2
    if count(resolved) < len(x):
        P = P * resolved * resolved[:, None]
    if rows is None:
        return x, P
    rounding = np.abs(rows.A).dot(resolution * resolved)
    matters = rounding * rounding > _NEGLIGIBLE * (rows.A * rows.A).dot(P.diagonal())
    if not count(matters):
        return x, P
    A, b = (
        rows.A[rounding > 0] / rounding[rounding > 0, None],
        rows.b[rounding > 0] / rounding[rounding > 0],
    )
    L = root(P)
    axes, lengths, _ = np.linalg.svd(A.dot(L))
    mix = axes[:, np.count_nonzero(lengths > 1) :].T
    if not len(mix):
        return x, P
    A, b = mix.dot(A), mix.dot(b)
    target = np.where(np.abs(A.dot(x) - b) < 1, b, A.dot(x))
    x, L = project_onto(x, L, Equalities(A, target), np.diag(resolution))
    return x, square(L * resolved[:, None])
