"""Dense linear algebra, through whichever library is quicker at the size.

For small matrices the overhead of a call is nearly all of its cost, and SciPy's bare BLAS and
LAPACK have the least. Large ones go through NumPy, as filterpy's do: each library has a pool of
threads, and taking turns between the two made a step twenty times slower.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.linalg.blas import dasum, dgemm, dgemv, dnrm2
from scipy.linalg.lapack import dgels, dgeqrf, dgesv, dposv, dpotrf, dpstf2, dsyevd

from .arrays import EPS, Array

SMALL = 48
# Up to this size, LAPACK's unblocked routines start no thread.
_UNTHREADED = 160


@lru_cache(maxsize=SMALL)
def identity(n: int) -> Array:
    """For small sizes only, as it is kept. Do not modify it."""
    return np.eye(n, order="F")


@lru_cache(maxsize=16)
def _triangle(n: int) -> Array:
    return np.asfortranarray(np.tri(n))


# The root of the sum of all the squares in an array that is not empty.
length: Callable[[Array], float] = dnrm2


def diagonal(v: Array) -> Array:
    """``np.diag``, in a third of the time."""
    n = len(v)
    D = np.zeros(n * n)
    D[:: n + 1] = v
    return D.reshape(n, n)


def _gemm(
    alpha: float, A: Array, B: Array, beta: float, C: Any, turn_A: int = 0, turn_B: int = 0
) -> Array:
    product: Array = (A.T if turn_A else A).dot(B.T if turn_B else B)
    if alpha != 1:
        product *= alpha
    if beta:
        product += C if beta == 1 else beta * C
    return product


def _gemv(alpha: float, A: Array, x: Array, beta: float, y: Array, *layout: int) -> Array:
    return _gemm(alpha, A, x, beta, y, *layout[4:])


# BLAS's α A B + β C for matrices and for vectors, with its flags that transpose A and B.
# Index it by whether the sizes are past ``SMALL``.
PRODUCTS: tuple[tuple[Callable[..., Array], ...], ...] = (dgemm, dgemv), (_gemm, _gemv)


def cholesky(M: Array) -> Array | None:
    """The lower triangular root of M, or None if M is not positive definite."""
    if len(M) <= SMALL:
        L, failed = dpotrf(M, 1)
        return None if failed else L
    try:
        return np.linalg.cholesky(M)
    except np.linalg.LinAlgError:
        return None


def whitening(S: Array) -> Array | None:
    """U with Uᵀ U = S⁻¹ for a small S, or None if it is so nearly singular that U loses digits."""
    if len(S) == 2:
        (a, b), (_, c) = S.tolist()
        rest = c - b * b / a if a > 0 else 0.0
        if not rest > 1e-9 * c > 0:
            return None
        return np.array(((a**-0.5, 0.0), (-b / a * rest**-0.5, rest**-0.5)))
    L = cholesky(S)
    return None if L is None or (L.diagonal() ** 2 < 1e-9 * S.diagonal()).any() else inverse(L)


def pivoted_cholesky(C: Array) -> Array | None:
    """A root of a correlation matrix, with as many columns as its rank.

    None if that does not reproduce C to rounding, or if C is large.
    """
    n = len(C)
    if n > _UNTHREADED:
        return None
    least = 16 * n * EPS
    packed, order, rank, _ = dpstf2(C, least, 1)
    if packed.item(0) ** 2 <= least:  # LAPACK takes the first pivot, however small
        rank = 0
    L: Array = (packed * _triangle(n)).take(order.argsort(), 0)[:, :rank]
    return L if dasum((C - L.dot(L.T)).ravel()) < 1e-13 * n * n else None


def shortest_solution(B: Array, target: list[float]) -> Array:
    """The shortest u with B u = target, for independent rows, without squaring B."""
    q, k = B.shape
    if not q or q > SMALL or q > k:
        return np.linalg.lstsq(B, target, rcond=EPS)[0]
    u: Array = dgels(B.T, target + [0.0] * (k - q), "T")[1]
    return u


def inverse(M: Array) -> Array:
    """``np.linalg.inv``, in a third of the time for a small matrix. The last digit may differ."""
    if len(M) <= 16:
        _, _, found, singular = dgesv(M.T, identity(len(M)))
        if not singular:
            return found.T  # type: ignore[no-any-return]
    return np.linalg.inv(M)


def triangular_factor(M: Array) -> Array:
    """R of the QR factorization of a matrix that is no taller than it is wide."""
    k, n = M.shape
    R: Any = dgeqrf(M)[0] * _triangle(n).T[:k] if n <= SMALL else np.linalg.qr(M, mode="r")
    return R  # type: ignore[no-any-return]


def eigh(M: Array) -> tuple[Array, Array]:
    values, vectors = dsyevd(M)[:2] if len(M) <= SMALL else np.linalg.eigh(M)
    return values, vectors


def solve_positive(M: Array, B: Array) -> tuple[Array, Array, bool]:
    """M's triangular root, M⁻¹ B, and whether that failed because M is not positive definite."""
    if len(M) <= SMALL:
        if B.size <= 1024:
            return dposv(M, B)  # type: ignore[no-any-return]
        factor, inverse, failed = dposv(M, identity(len(M)))  # so many columns would start threads
        return factor, inverse.dot(B), failed
    L = cholesky(M)
    return (M, B, True) if L is None else (L, np.linalg.solve(M, B), False)
