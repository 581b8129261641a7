"""Conditioning on fixed rows by direct elimination, which takes one Cholesky factorization.

The q rows of A x = b determine q states from the others, the free ones. So in the coordinates
T x = (A x, the free states) they fix the first q. With T P Tᵀ = Uᵀ U and U T⁻ᵀ = [W₁; W₂],

    x ← x + W₁ᵀ U₁₁⁻ᵀ (b − A x),    P ← W₂ᵀ W₂

It is the projection of ``equalities.py`` with W = P⁻¹, for a P that is far from singular. It is
written again here because it takes a fifth off the time of a step under the usual fixed rows.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from .arrays import Array, Estimate, norms
from .dense import eye, forward_substitution, inverse, pivot_order
from .equalities import Equalities
from .roots import well_conditioned_cholesky


class Elimination:
    """For a few hard rows that fix no single state, since that would be left with rounding."""

    def __init__(self, rows: Equalities) -> None:
        lengths, self.T, self.T_t, self.back = _coordinates(rows.A.tobytes(), rows.A.shape[1])
        self.A, self.b = self.T[: len(lengths)], rows.b / lengths

    def condition(self, x: Array, P: Array, P_prior: Array) -> Estimate | None:
        """The estimate given the rows, or None if these coordinates would cost P its digits."""
        L = well_conditioned_cholesky(self.T.dot(P).dot(self.T_t), P_prior, self.T)
        if L is None:
            return None
        W, q = L.T.dot(self.back), len(self.b)
        u, W2 = forward_substitution(L[:q], self.b - self.A.dot(x)), W[q:]
        return x + u.dot(W[:q]), W2.T.dot(W2)


@lru_cache(maxsize=16)  # from step to step, it is mostly b that changes
def _coordinates(rows: bytes, n: int) -> tuple[Array, Array, Array, Array]:
    """The rows' lengths, T with rows of length 1, Tᵀ and T⁻ᵀ."""
    A = np.frombuffer(rows).reshape(-1, n)
    lengths = norms(A)
    A = A / lengths[:, None]
    T = np.concatenate((A, eye(n).take(pivot_order(A.T)[len(A) :], 0)))
    T_t = T.T.copy()
    return lengths, T, T_t, inverse(T_t)
