"""Dense linear algebra, through whichever library is quicker at the size.

For small matrices the overhead of a call is nearly all of its cost, and SciPy's bare BLAS and
LAPACK have the least. Large ones go through NumPy, as filterpy's do: each library has a pool of
threads, and taking turns between the two made a step twenty times slower.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg.lapack import dposv, dpotrf, dsyevd

from .rows import Array

SMALL = 48


def cholesky(M: Array) -> Array | None:
    """The lower triangular root of M, or None if M is not positive definite."""
    if len(M) <= SMALL:
        L, failed = dpotrf(M, 1)
        return None if failed else L
    try:
        return np.linalg.cholesky(M)
    except np.linalg.LinAlgError:
        return None


def eigh(M: Array) -> tuple[Array, Array]:
    values, vectors = dsyevd(M)[:2] if len(M) <= SMALL else np.linalg.eigh(M)
    return values, vectors


def solve_positive(M: Array, B: Array) -> tuple[Array, Array, bool]:
    """M's triangular root, M⁻¹ B, and whether that failed because M is not positive definite."""
    if max(B.shape) <= SMALL:
        return dposv(M, B)  # type: ignore[no-any-return]
    L = cholesky(M)
    return (M, B, True) if L is None else (L, np.linalg.solve(M, B), False)
