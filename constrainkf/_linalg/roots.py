"""Square roots and inverses of covariances that may be singular."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from .._errors import ConstraintError
from .arrays import EPS, TINY_ROOT, Array, count
from .dense import cholesky, eigh, least_diagonal, pivoted_cholesky, triangular_factor

# A direction is certain when its variance is below this fraction of its states' own variances.
CERTAIN = 1e-13
# Negative variance, as a fraction of the positive, that a filter's own rounding can explain.
_ROUNDING = 1e-2
# A pivot with less than this fraction of its state's variance may be rounding.
_LEAST_PIVOT = 1e-6
# What rounding leaves of a variance from which all of it was subtracted, as a fraction.
_CANCELLED = 16 * EPS


class IndefiniteError(ConstraintError):
    """A covariance has a clearly negative variance."""


def deviations(P: Array) -> Array:
    """Of the states under a covariance, or under each of a stack of them."""
    sigma: Array = np.sqrt(np.maximum(P.diagonal(0, -2, -1), 0.0))
    return sigma


def reciprocal(sigma: Array) -> Array:
    """With zero for zero."""
    inverse: Array = 1 / (
        sigma if count(sigma) == sigma.size else np.where(sigma > 0, sigma, np.inf)
    )
    return inverse


def regularized(P: Array) -> Array:
    """With a trace of variance in every direction, so that A P Aᵀ can be inverted."""
    factors, floor = _regularization(len(P))
    widened: Array = P * factors + floor
    return widened


@lru_cache(maxsize=4)
def _regularization(n: int) -> tuple[Array, Array]:
    return 1 + CERTAIN * np.eye(n), TINY_ROOT * np.eye(n)


def spectrum(P: Array, sigma: Array) -> tuple[Array, Array]:
    """Rising eigenvalues, and eigenvectors, of P with each state divided by its ``sigma``."""
    inverse = reciprocal(sigma)
    C = P * inverse * inverse[:, None]
    # Rounding can give states of almost no variance correlations far beyond one.
    values, vectors = eigh(np.minimum(np.maximum(C + C.T, -2.0), 2.0))
    return 0.5 * values, vectors


def is_indefinite(P: Array, tolerance: float) -> bool:
    values = np.linalg.eigvalsh(P + P.T)
    return bool(values[0] < -tolerance * values[-1])


def thin_root(P: Array, sigma: Array | None = None) -> Array:
    """A root with one column for each direction that is not rounding noise.

    Pass ``sigma`` when P was computed from a larger covariance with those deviations, and so
    carries its rounding.
    """
    scale = (np.sqrt(np.abs(P.diagonal())) if sigma is None else sigma)[:, None]
    inverse = reciprocal(scale)
    L = pivoted_cholesky(P * inverse * inverse.T)
    if L is not None:
        return scale * L
    # P is too far from a covariance to be factored, so its negative part is cut off.
    own = sigma is None
    if sigma is None:
        sigma = deviations(P)
    values, vectors = spectrum(P, sigma)
    if own and values[0] < CERTAIN and is_indefinite(P, _ROUNDING):
        raise IndefiniteError(
            "the covariance P is not positive semi-definite. Check P, Q and R, and for a UKF "
            "use sigma points whose centre weight is less negative."
        )
    keep = values > 8 * len(P) * EPS
    repaired: Array = sigma[:, None] * vectors[:, keep] * np.sqrt(values[keep])
    return repaired


def root(P: Array) -> Array:
    """Any root of P, found as quickly as possible."""
    L = cholesky(P)
    return thin_root(P) if L is None else L


def well_conditioned_cholesky(P: Array, reference: Array, T: Array | None = None) -> Array | None:
    """P's triangular root, unless a pivot is so small beside the reference that it may be noise.

    P may be in other coordinates than the reference, T x, if the rows of T have length 1.
    """
    L = cholesky(P)
    if L is None:
        return None
    pivots, variances = L.diagonal(), reference.diagonal()
    each = variances.tolist()
    if min(pivots.tolist()) ** 2 > _LEAST_PIVOT * sum(each) and all(each):  # plainly so
        return L
    if T is not None:
        variances = (T * T).dot(variances)
    resolved = (pivots * pivots > _LEAST_PIVOT * variances) & (variances > 0)
    return L if count(resolved) == len(L) else None


def full_rank_root(P: Array) -> Array | None:
    """P's triangular root, unless P is certain of some direction."""
    L = cholesky(P)
    return None if L is None or count(L.diagonal() ** 2 <= 10 * CERTAIN * P.diagonal()) else L


def rank_revealing_root(P: Array) -> Array:
    """A root with no column that is rounding noise, and square if P is far from singular."""
    L = well_conditioned_cholesky(P, P)
    return thin_root(P) if L is None else L


def square(L: Array) -> Array:
    """L Lᵀ, exactly symmetric."""
    P: Array = L.dot(L.T)
    return P


def semidefinite_cholesky(P: Array) -> Array:
    """Upper triangular U with Uᵀ U = P: the limit of Cholesky's factor as P turns singular."""
    L, variances = thin_root(P), P.diagonal().tolist()
    order, rank = list(range(len(P))), L.shape[1]
    U, skipped = np.zeros(P.shape), 0
    while rank:
        R = triangular_factor(L.take(order, 0).T)
        pivots = R.diagonal().tolist()[:rank]
        # A state that follows from those before it gets no row, and is put last.
        dependent = [i for i, p in enumerate(pivots) if p * p <= CERTAIN**1.5 * variances[order[i]]]
        if not dependent:
            R = R[:rank] * np.sign(R.diagonal()[:rank, None])
            if not skipped:
                U[:rank] = R
                return U
            U[np.ix_(order[:rank], order)] = R
            return np.triu(U)
        order.append(order.pop(dependent[0]))
        skipped += 1
        rank = min(rank, len(P) - skipped)
    return U


def generalized_inverse(P: Array) -> Array:
    """The inverse of P, or where there is none a pseudo-inverse that does not depend on units."""
    if well_conditioned_cholesky(P, P) is not None:
        return np.linalg.inv(P)
    sigma = deviations(P)
    values, vectors = spectrum(P, sigma)
    if values[0] > CERTAIN:
        return np.linalg.inv(P)
    keep = values > CERTAIN
    return square(reciprocal(sigma)[:, None] * vectors[:, keep] / np.sqrt(values[keep]))


def drop_rounding(P: Array, before: Array) -> Array:
    """Zero the states whose variance is only what rounding left of their variance ``before``."""
    if least_diagonal(P) > _CANCELLED * max(before.diagonal().tolist()):
        return P
    keep = np.abs(P.diagonal()) > _CANCELLED * before.diagonal()
    return P if count(keep) == len(keep) else P * keep * keep[:, None]
