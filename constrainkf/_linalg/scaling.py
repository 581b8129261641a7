"""Lengths for the states, and the rank of a set of rows, whatever the units."""

from __future__ import annotations

import numpy as np

from .arrays import Array, count, norms, row_dots
from .dense import cholesky, length, solve_positive

# Ruiz's equilibration halves the logarithm of an imbalance in each iteration.
_EQUILIBRATIONS = 8
# A row that keeps this fraction of its squared length, given the others, plainly adds something.
_PLAINLY_NEW = 1e-4
# One that keeps less than this fraction of its length repeats them.
REPEATED = 1e-12


def _additive_fit(table: Array, used: Array) -> tuple[Array, Array]:
    """The r and c for which rᵢ + cⱼ fits the used entries best, in time linear in the rows."""
    fraction = used / np.maximum(used.sum(1), 1)[:, None]
    normal = np.diag(used.sum(0)) - fraction.T.dot(used)
    c = np.linalg.lstsq(normal, table.sum(0) - table.sum(1).dot(fraction), rcond=1e-10)[0]
    return (fraction * (table - c)).sum(1), c


def balance(A: Array) -> Array:
    """A length for each state that makes the entries of A alike in size.

    Fitting the logarithms (Curtis and Reid's scaling) gives the same balanced matrix in any
    units. Ruiz's equilibration then undoes the pull of entries that are nearly zero.
    """
    if not len(A):
        return np.ones(A.shape[1])
    used = A != 0
    logs = -np.log(np.abs(np.where(used, A, 1.0)))
    tall = len(A) >= A.shape[1]
    fit = _additive_fit(logs, used) if tall else _additive_fit(logs.T, used.T)[::-1]
    rows, lengths = map(np.exp, fit)
    for _ in range(_EQUILIBRATIONS):
        B = np.abs(A) * rows[:, None] * lengths
        rows = rows / np.sqrt(np.where(used.any(1), B.max(1), 1.0))
        lengths = lengths / np.sqrt(np.where(used.any(0), B.max(0), 1.0))
    return lengths


def spread(sigma: Array, A: Array, size: Array, fraction: float) -> Array:
    """``sigma`` with its zeros replaced, so that even a certain state can move if it must.

    Such a state gets ``fraction`` of the length over which it matters to a row as much as the
    row's other states do, or failing those as much as the row's ``size``.
    """
    if count(sigma) == len(sigma):
        return sigma
    weight = np.abs(A)
    effect = weight.dot(sigma)
    effect = np.where(effect > 0, effect, size)
    useful = (weight > 0) & (effect > 0)[:, None]
    lengths = np.where(useful, effect[:, None] / np.where(useful, weight, 1.0), np.inf).min(0)
    if not np.isfinite(lengths[weight.any(0)]).all():
        lengths = np.where(np.isfinite(lengths), lengths, balance(A))
    return np.where(sigma > 0, sigma, fraction * np.where(np.isfinite(lengths), lengths, 1.0))


def _has_plain_pivots(factor: Array, gram: Array) -> bool:
    for pivot, whole in zip(factor.diagonal().tolist(), gram.diagonal().tolist(), strict=True):
        if not pivot * pivot > _PLAINLY_NEW * whole:
            return False
    return True


def plainly_independent(A: Array) -> bool:
    """A quick proof that the rows are independent. False proves nothing."""
    gram = A.dot(A.T)
    return (factor := cholesky(gram)) is not None and _has_plain_pivots(factor, gram)


def shares_in_span(A: Array) -> Array | None:
    """How much of each state's axis lies in the rows' span, if they are plainly independent."""
    gram = A.dot(A.T)
    factor, solved, failed = solve_positive(gram, A)
    return None if failed or not _has_plain_pivots(factor, gram) else row_dots(solved.T, A.T)


def independent(A: Array, tolerance: float) -> list[int]:
    """The rows that are not combinations of earlier rows. The columns must be alike in scale."""
    basis = np.zeros((0, A.shape[1]))
    kept = []
    for i, (row, whole) in enumerate(zip(A, norms(A), strict=True)):
        for _ in range(2):
            row = row - basis.dot(row).dot(basis)
        left = np.sqrt(row.dot(row))
        if left > tolerance * whole:
            basis = np.vstack([basis, row / left])
            kept.append(i)
    return kept


def separating(A: Array) -> Array | None:
    """M such that M A has each row that is nearly a combination of earlier ones less that.

    It is the Gram–Schmidt process, on those rows alone, and None if there are none. Rows that are
    such combinations but for rounding stay as they are.
    """
    if plainly_independent(A):
        return None
    mix, kept = np.eye(len(A)), independent(A, REPEATED)
    for k, i in enumerate(kept):
        earlier = mix[kept[:k]] / norms(mix[kept[:k]].dot(A))[:, None]
        row = mix[i].copy()
        for _ in range(2 * bool(k)):  # the second pass removes the rounding of the first
            row -= np.linalg.lstsq(earlier.dot(A).T, row.dot(A), rcond=None)[0].dot(earlier)
        if length(row.dot(A)) ** 2 < _PLAINLY_NEW * A[i].dot(A[i]):
            mix[i] = row
    return mix
