"""Telling rounding from information, across equalities that the prior had met already.

All that P has across such a row is the prior's rounding, which can be large beside what a precise
measurement leaves. Conditioning on it would wipe out true variance.
"""

from __future__ import annotations

import numpy as np

from .._linalg.arrays import TINY_ROOT, Array, count, norms
from .._linalg.dense import diagonal, eigh
from .._linalg.equalities import Equalities, projection_gain
from .._linalg.roots import CERTAIN, deviations, square

# Well above the rounding of a covariance, as a fraction of its variances.
_ROUNDING = 1e-14
# Until a variance shrinks to this fraction, what that rounding can wipe out is itself rounding.
_SHRUNK = 1e-3


def _diagonal_gain(P: Array, A: Array) -> Array:
    """For W⁻¹ = diag(P), which stands in where P is certain of the rows."""
    return projection_gain(
        np.zeros(len(P)), diagonal(deviations(P)), Equalities(A, np.zeros(len(A)))
    )


def above_rounding(P: Array, P_prior: Array, rows: Equalities) -> tuple[Array, bool]:
    """P, with enough variance across those rows to drown it, and whether that is all the rows.

    What is added comes off again in the conditioning.
    """
    hard, sigma = rows.hard(), deviations(P_prior)
    if hard is None:
        return P, False
    # Combinations of the rows that would have unit variance if the states were uncorrelated.
    A = hard.A / (norms(hard.A * sigma)[:, None] + TINY_ROOT)
    lengths, mix = eigh(square(A * sigma))
    A = (mix[:, lengths > CERTAIN] / np.sqrt(lengths[lengths > CERTAIN])).T.dot(A)
    variances, mix = np.linalg.eigh(A.dot(P_prior).dot(A.T))
    known = mix[:, np.abs(variances) < _ROUNDING].T.dot(A)
    uncertain = P.diagonal() > 0  # the others stay exactly certain
    every = len(known) == len(rows.b) and count(uncertain) == len(P)
    if every or not len(known) or not count(P.diagonal() < _SHRUNK * sigma**2):
        return P, every
    return P + _ROUNDING * square(_diagonal_gain(P, known) * uncertain[:, None]), False


def without_rounding(x: Array, P: Array, rows: Equalities) -> tuple[Array, Array]:
    """Project onto rows that say nothing new, with W⁻¹ = diag(P).

    Joseph's form changes only what is across them. Factoring P would round all of it again.
    """
    A, gain = rows.A, _diagonal_gain(P, rows.A)
    for _ in range(2):  # the second pass removes the rounding of the first
        x, P = x + gain.dot(rows.b - A.dot(x)), P - gain.dot(A.dot(P))
        P = P - P.dot(A.T).dot(gain.T)
    return x, 0.5 * (P + P.T)
