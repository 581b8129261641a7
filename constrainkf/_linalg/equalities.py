"""Linear equalities, and the projection onto them (Gupta, arXiv:0902.1565).

With the gain Υ = W⁻¹Aᵀ(A W⁻¹Aᵀ)⁻¹, the estimate becomes x + Υ(b − A x) and its covariance
(I − ΥA) P (I − ΥA)ᵀ. That is computed on a root of P, so it is never indefinite.

Where A P Aᵀ is singular, W = P⁻¹ stands for the limit of W⁻¹ = P + ε diag(P) as ε → 0.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .arrays import EPS, TINY_ROOT, Array, count, norms, row_dots
from .dense import frobenius, least_diagonal, solve_positive
from .roots import CERTAIN
from .scaling import spread

# A state of no variance moves this much less than the others in its row.
_STIFFNESS = 2.0**-20
# One solve is good to the last digits if the pivots of A W⁻¹Aᵀ are within this ratio of its size,
_EXACT_PIVOTS = 0.02
# and if the terms of A M have not cancelled to less than this fraction.
_CANCELLED = 1e-4
# It is of no use once a row keeps less than the first of these fractions of its variance given the
# other rows, or less than the second of what it would have if the states were uncorrelated.
_DEPENDENT, _NEARLY_CERTAIN = 1e-3, 1e-9
# Rounding cannot show in a state that keeps this fraction of the total variance.
_AMPLE = 1e-8
# What two passes of a projection can leave of the deviation of a state that the rows fix.
_TWICE_ROUNDED = 1e-26


class Equalities(NamedTuple):
    """A x = b + v, where v has one independent variance a row.

    ``noise`` is None when every row is hard. Hard rows are linearly independent.
    ``may_fix`` is False when the rows are known to leave every single state some freedom.
    """

    A: Array
    b: Array
    noise: Array | None = None
    may_fix: bool = True

    def hard(self) -> Equalities | None:
        if self.noise is None:
            return self
        keep = self.noise == 0
        return Equalities(self.A[keep], self.b[keep]) if count(keep) else None

    def soft(self) -> Equalities | None:
        if self.noise is None:
            return None
        (keep,) = self.noise.nonzero()
        return Equalities(self.A.take(keep, 0), self.b[keep], self.noise[keep])


def join(*parts: Equalities | None) -> Equalities | None:
    present = [part for part in parts if part is not None and len(part.b)]
    if len(present) < 2:
        return present[0] if present else None
    noise = np.concatenate([np.zeros(len(p.b)) if p.noise is None else p.noise for p in present])
    return Equalities(
        np.concatenate([part.A for part in present]),
        np.concatenate([part.b for part in present]),
        noise if count(noise) else None,
    )


class RowInnovation(NamedTuple):
    """What one row adds to those before it: ``row @ (truth - x) = residual``."""

    row: Array
    residual: float
    variance: float  # zero when P is already certain of this row
    scale: float  # the variance it would have if the states were uncorrelated
    gain: Array


Gain = tuple[Array | None, Array, bool]


def direct_gain(M: Array, A: Array) -> Gain:
    """Υ for W⁻¹ = M Mᵀ by one solve, A M, and whether Υ is good to the last digits.

    Υ is None where that solve is ill conditioned in any units.
    """
    B = A.dot(M)
    if not B.size:
        return None, B, False
    uncancelled = frobenius(A) * frobenius(M)
    if len(A) == 1:  # as for a total or a norm, where the solve is a division
        size = frobenius(B)
        if size > _CANCELLED * uncancelled and TINY_ROOT < size < 1 / TINY_ROOT:
            return M.dot(B.T) / (size * size), B, True
    gram = B.dot(B.T)
    factor, solved, failed = solve_positive(gram, B)
    if failed:
        return None, B, False
    pivot = least_diagonal(factor)
    exact = pivot > _EXACT_PIVOTS * uncancelled or (
        pivot > _CANCELLED * uncancelled and pivot > _EXACT_PIVOTS * frobenius(B)
    )
    if not exact:
        uncorrelated = (A * A).dot((M * M).sum(axis=1))
        floor = np.maximum(_DEPENDENT * gram.diagonal(), _NEARLY_CERTAIN * uncorrelated)
        if count(factor.diagonal() ** 2 < floor):
            return None, B, False
    return M.dot(solved.T), B, exact


def project_in_turn(
    x: Array, L: Array, rows: Equalities, M: Array | None
) -> tuple[Array, Array, Array, list[RowInnovation]]:
    """Apply hard rows one by one, each along W⁻¹ = M Mᵀ or, where that is certain, its diagonal.

    Returns x, L, Υ and the innovations.
    """
    A, b = rows.A, rows.b
    weight = L if M is None else M
    n, k = weight.shape
    sigma = spread(norms(weight), A, np.abs(A).dot(np.abs(x)) + np.abs(b), _STIFFNESS)
    Z = np.column_stack([weight, np.diag(sigma), *([] if M is None else [L]), x])
    whole_gain = np.zeros((n, len(b)))
    innovations = []
    for i, a in enumerate(A):
        AZ = a.dot(Z)
        v, e = AZ[:k], AZ[k : k + n]
        variance, scale = v.dot(v), e.dot(e)
        if variance > CERTAIN * scale:
            gain = Z[:, :k].dot(v / variance)
        else:
            variance, gain = 0.0, Z[:, k : k + n].dot(e / scale)
        AZ[-1] -= b[i]
        innovations.append(RowInnovation(e / sigma, -AZ[-1], variance, scale, gain))
        Z -= gain[:, None] * AZ
        whole_gain -= gain[:, None] * a.dot(whole_gain)
        whole_gain[:, i] = gain
        # A second pass removes the first one's rounding, which could swamp a small state.
        left = A.dot(Z)
        left[:, -1] -= b
        Z -= whole_gain.dot(left)
    projected = Z[:, :k] * L.any(axis=1, keepdims=True) if M is None else Z[:, k + n : -1]
    return Z[:, -1].copy(), projected, whole_gain, innovations


def project_onto(
    x: Array, L: Array, rows: Equalities, M: Array | None = None, known: Gain | None = None
) -> tuple[Array, Array]:
    """Project x and the root L onto hard rows, with W⁻¹ = M Mᵀ (by default L Lᵀ).

    Their ``direct_gain`` may be ``known``.
    """
    A, b, _, may_fix = rows
    gain, AM, exact = known or direct_gain(L if M is None else M, A)
    if gain is None:
        x, projected, gain, _ = project_in_turn(x, L, rows, M)
    else:
        x = x + gain.dot(b - A.dot(x))
        projected = L - gain.dot(AM if M is None else A.dot(L))
        if exact and ((not may_fix and L.shape[1] == len(x)) or _leaves_variance(L, projected)):
            return x, projected
        x, projected = x + gain.dot(b - A.dot(x)), projected - gain.dot(A.dot(projected))
    # A state that the rows fix is left with rounding, which would later pass for correlation.
    left = norms(projected)
    rounding = 100 * EPS * np.abs(gain).dot(np.abs(A).dot(left)) + _TWICE_ROUNDED * norms(L)
    return x, projected * (left > rounding)[:, None]


def projection_gain(x: Array, M: Array, rows: Equalities) -> Array:
    """Υ for hard rows and W⁻¹ = M Mᵀ, however singular that is."""
    gain = direct_gain(M, rows.A)[0]
    return project_in_turn(x, M, rows, None)[2] if gain is None else gain


def _leaves_variance(L: Array, projected: Array) -> bool:
    """Whether every state plainly has too much variance left for rounding to show in it."""
    variances = row_dots(projected, projected).tolist()
    return bool(L.size and min(variances) > _AMPLE * frobenius(L) ** 2)
