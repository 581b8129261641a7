"""Dense linear algebra, through whichever library is quicker at the size.

For small matrices the overhead of a call is nearly all of its cost, and SciPy's bare BLAS and
LAPACK have the least. Large ones go through NumPy, as filterpy's do: each library has a pool of
threads, and taking turns between the two made a step twenty times slower.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy.linalg.blas import dasum, ddot, dger, dnrm2
from scipy.linalg.lapack import dgels, dgeqrf, dgesv, dgetrf, dposv, dpotrf, dpstf2, dsyevd, dtrtrs

from .arrays import EPS, Array, count

# Up to this size, SciPy's routines are the quicker.
SMALL = 48
# Up to this size, LAPACK's unblocked routines start no thread.
_UNTHREADED = 160
# Nor does a solve with up to so many numbers on its right, or an inverse of up to this size.
_UNTHREADED_RIGHT, _UNTHREADED_INVERSE = 1024, 16
# Nor does an outer product of up to so many numbers.
_UNTHREADED_OUTER = 8192
# A pivot with less than this fraction of its variance leaves an inverse only half of its digits.
_LEAST_PIVOT = 1e-9
# The mean error in a correlation that still counts as rounding.
_REPRODUCED = 1e-13
_LOWER = _TRANSPOSED = 1  # LAPACK's flags


@lru_cache(maxsize=SMALL)
def identity(n: int) -> Array:
    """For small sizes only, as it is kept. Do not modify it."""
    return np.eye(n, order="F")


def eye(n: int) -> Array:
    """``np.eye``, in a quarter of the time for a small matrix."""
    return identity(n).T.copy() if n <= SMALL else np.eye(n)


@lru_cache(maxsize=16)
def _triangle(n: int) -> Array:
    return np.asfortranarray(np.tri(n))


# The Euclidean length of a vector that is not empty.
length: Callable[[Array], float] = dnrm2
# The sum of |entries| of an array that is not empty: the quickest test for NaN, which never warns.
# A matrix is copied unless it is passed transposed.
absolute_sum: Callable[[Array], float] = dasum


def diagonal(v: Array) -> Array:
    """``np.diag``, in a third of the time."""
    n = len(v)
    D = np.zeros(n * n)
    D[:: n + 1] = v
    return D.reshape(n, n)


def plus_outer(M: Array, factor: float, u: Array, v: Array) -> Array:
    """M + factor u vᵀ, in a third of NumPy's time for a small M."""
    if M.size <= _UNTHREADED_OUTER:
        return dger(factor, v, u, 1, 1, M.T).T  # type: ignore[no-any-return]
    return M + np.outer(factor * u, v)


def kronecker(A: Array, B: Array) -> Array:
    """``np.kron`` of two matrices, in a fifth of the time."""
    product: Array = A[:, None, :, None] * B[:, None]
    return product.reshape(len(A) * len(B), -1)


def frobenius(M: Array) -> float:
    """The root of the sum of the squares of a matrix that is not empty."""
    return length(M.ravel("K"))


def least_diagonal(M: Array) -> float:
    """For a few numbers, Python's ``min`` takes a fifth of the time of NumPy's."""
    least: float = min(M.diagonal().tolist())
    return least


def cholesky(M: Array) -> Array | None:
    """The lower triangular root of M, or None if M is not positive definite."""
    if len(M) <= SMALL:
        U, failed = dpotrf(M.T)  # L then has NumPy's layout, and mixing layouts is slow
        return None if failed else U.T
    try:
        return np.linalg.cholesky(M)
    except np.linalg.LinAlgError:
        return None


def whitening(S: Array) -> Array | None:
    """U with Uᵀ U = S⁻¹ for a small S, or None if it is so nearly singular that U loses digits."""
    if len(S) == 2:  # a position on a map
        (a, b), (_, c) = S.tolist()
        rest = c - b * b / a if a > 0 else 0.0
        if not rest > _LEAST_PIVOT * c > 0:
            return None
        return np.array(((a**-0.5, 0.0), (-b / a * rest**-0.5, rest**-0.5)))
    L = cholesky(S)
    if L is None or count(L.diagonal() ** 2 < _LEAST_PIVOT * S.diagonal()):
        return None
    return inverse(L)


def pivoted_cholesky(C: Array) -> Array | None:
    """A root of a correlation matrix, with as many columns as its rank.

    None if that does not reproduce C to rounding, or if C is large.
    """
    n = len(C)
    if n > _UNTHREADED:
        return None
    least = 16 * n * EPS
    packed, order, rank, _ = dpstf2(C, least, _LOWER)
    if packed.item(0) ** 2 <= least:  # LAPACK takes the first pivot, however small
        rank = 0
    L: Array = (packed * _triangle(n)).take(order.argsort(), 0)[:, :rank]
    return L if absolute_sum(C - L.dot(L.T)) < _REPRODUCED * n * n else None


def shortest_solution(B: Array, target: Array) -> Array:
    """The shortest u with B u = target, for independent rows, without squaring B."""
    q, k = B.shape
    if not q or q > SMALL or q > k:
        return np.linalg.lstsq(B, target, rcond=EPS)[0]
    padded = np.zeros(k)
    padded[:q] = target
    u: Array = dgels(B.T, padded, trans="T")[1]
    return u


def inverse(M: Array) -> Array:
    """``np.linalg.inv``, in a third of the time for a small matrix. The last digit may differ."""
    if len(M) <= _UNTHREADED_INVERSE:
        _, _, found, singular = dgesv(M.T, identity(len(M)))
        if not singular:
            return found.T  # type: ignore[no-any-return]
    return np.linalg.inv(M)


def forward_substitution(L: Array, v: Array) -> Array:
    """L⁻¹ v for a small lower triangle. Any columns beyond it are ignored."""
    return dtrtrs(L.T, v, 0, _TRANSPOSED)[0]  # type: ignore[no-any-return]


def pivot_order(M: Array) -> list[int]:
    """The rows of a small matrix, in the order in which Gaussian elimination takes them."""
    order = list(range(len(M)))
    for i, j in enumerate(dgetrf(M)[1].tolist()):
        order[i], order[j] = order[j], order[i]
    return order


def triangular_factor(M: Array) -> Array:
    """R of the QR factorization of a matrix that is no taller than it is wide."""
    k, n = M.shape
    R: Array = dgeqrf(M)[0] * _triangle(n).T[:k] if n <= SMALL else qr_triangle(M)
    return R


def qr_triangle(M: Array) -> Array:
    """R of the QR factorization of any matrix, or of each in a stack."""
    return np.asarray(np.linalg.qr(M, mode="r"))


def eigh(M: Array) -> tuple[Array, Array]:
    values, vectors = dsyevd(M)[:2] if len(M) <= SMALL else np.linalg.eigh(M)
    return values, vectors


def solve_positive(M: Array, B: Array) -> tuple[Array, Array, bool]:
    """M's triangular root, M⁻¹ B, and whether that failed because M is not positive definite."""
    if len(M) <= SMALL:
        if B.size <= _UNTHREADED_RIGHT:
            return dposv(M.T, B)  # type: ignore[no-any-return]
        factor, inverse, failed = dposv(M, identity(len(M)))
        return factor, inverse.dot(B), failed
    L = cholesky(M)
    return (M, B, True) if L is None else (L, np.linalg.solve(M, B), False)


def squared_distance(y: Array, S: Array) -> float:
    """yᵀ S⁻¹ y by one solve, or infinity if that fails. A spike overflows it without a warning."""
    _, weighted, failed = solve_positive(S, y)
    return np.inf if failed else float(ddot(y, weighted))
