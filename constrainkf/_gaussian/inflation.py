"""Covariance inflation across a curved equality, derived in docs/mathematics.md.

A constrained P has no variance across the surface. Once the Jacobian has changed, the variance
along the surface shows up across it, and conditioning on that would invent information. So a row
whose variance p is not well above what that change explains gets more, along the conjugate
direction.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._linalg.arrays import TINY, Array, count, norms, row_dots
from .._linalg.dense import diagonal, inverse
from .._linalg.roots import CERTAIN
from .._linalg.stacks import transposed

# A row's variance is taken at its word from this many times what the change explains.
_TRUSTED = 3.0
# It counts as at least this fraction of that, which keeps the inflation from costing digits.
_FLOOR = 1e-4
# The change over an update adds no false variance to a row linearized before it. It only has to
# keep the retraction from undoing the update, and for that a third of the angle is enough.
UPDATE_FRACTION = 1 / 9
# Curvatures, as fractions of the greatest. Conjugacy to a weaker one is ill conditioned, as along
# the straight lines of a cone. One that is weaker still is within the error of differences.
_STRONG, _PRESENT = 0.03, 1e-4
# A move onto the surface of more than this many deviations says nothing about the other states.
_PLAUSIBLE = 4.0
# Unit rows with a singular value below this differ only by rounding.
_DEPENDENT = 1e-10


class Curvature(NamedTuple):
    """For each of q rows with Hessian G: tᵀG for k principal tangents t, and how strong each is."""

    directions: Array  # (q, k, n)
    strengths: Array  # (q, k), as fractions of the row's greatest

    def above(self, least: float) -> Array:
        found: Array = self.directions * (self.strengths > least)[..., None]
        return found


def joined(parts: list[Curvature]) -> Curvature:
    if len(parts) == 1:
        return parts[0]
    k = max(strengths.shape[1] for _, strengths in parts)
    directions = [np.pad(D, ((0, 0), (0, k - D.shape[1]), (0, 0))) for D, _ in parts]
    strengths = [np.pad(s, ((0, 0), (0, k - s.shape[1]))) for _, s in parts]
    return Curvature(np.concatenate(directions), np.concatenate(strengths))


def linearization_variance(P: Array, A: Array, B: Array, offset: Array) -> Array:
    """For each row, the mean square error of taking one tangent plane for another.

    A and B are the Jacobians at two points that lie ``offset`` apart.
    """
    # The Jacobian of |d| reverses at its surface, and yet nothing turns.
    D = np.concatenate((A - B, A + B))
    errors = row_dots(D.dot(P), D) + 0.25 * D.dot(offset) ** 2
    least: Array = np.minimum(errors[: len(A)], errors[len(A) :])
    return least


def cosines(C: Array, A: Array, B: Array) -> Array:
    """The correlation of each row of A with that of B, under the covariance C."""
    AC = A.dot(C)
    found: Array = row_dots(AC, B) / np.sqrt(row_dots(AC, A) * row_dots(B.dot(C), B))
    return found


def _shortfall(p: Array, change: Array) -> Array:
    return np.maximum((_TRUSTED * change) ** 2 / p - p, 0.0)


def missing_variance(P: Array, A: Array, noise: Array | float, change: Array) -> Array:
    """How much more variance each of the last rows of A needs, given all the other rows."""
    floor = CERTAIN * (A * A).dot(P.diagonal()) + (noise + TINY)
    floor[-len(change) :] += _FLOOR * change
    S = A.dot(P).dot(A.T)
    p = S[0] + floor if len(S) == 1 else 1 / inverse(S + diagonal(floor)).diagonal()[-len(change) :]
    return _shortfall(np.abs(p), change)


def inflated_root(L: Array, K: Array, A: Array, B: Array) -> Array:
    """The same rule for a root L, whose gain K for the rows A is sound, and their turn to B."""
    AL, BL = A.dot(L), B.dot(L)
    p = row_dots(AL, AL)
    change = p + row_dots(BL, BL) - 2 * np.abs(row_dots(AL, BL))
    if not count(_TRUSTED * change > p):
        return L
    return np.concatenate((L, K * np.sqrt(_shortfall(p + _FLOOR * change, change))), axis=1)


def along_surface(P: Array, A: Array, L: Array, dependent: float = _DEPENDENT) -> Array:
    """P projected onto the null space of A, for W⁻¹ = L Lᵀ. Each may be a stack, by step.

    Rows count as one where a singular value of theirs, at unit length, is below ``dependent``.
    """
    A = A / (norms(A @ L)[..., None] + TINY)
    gain = L @ np.linalg.pinv(A @ L, dependent)
    P = P - gain @ (A @ P)
    tangent: Array = P - P @ transposed(A) @ transposed(gain)
    return tangent


def principal_curvature(changes: Array, tangents: Array) -> Curvature:
    """From the ``changes`` (q, k, n) of the Jacobian along the ``tangents`` (n, k)."""
    if not changes.size:
        return Curvature(changes, np.zeros(changes.shape[:2]))
    axes, strengths, _ = np.linalg.svd(changes @ tangents)
    return Curvature(axes.swapaxes(1, 2) @ changes, strengths / (strengths[:, :1] + TINY))


def mean_square_heights(B: Array) -> Array:
    """Of each surface ½ uᵀ B u over its tangent plane, for u ~ N(0, I). B is (q, k, k)."""
    found: Array = 0.5 * (B * B).sum(axis=(1, 2)) + 0.25 * np.einsum("qii->q", B) ** 2
    return found


def _regression(C: Array, A: Array, D: Array) -> tuple[Array, Array]:
    """Under C and given D x: the state's regression on each row a, and its variance.

    That regression is also the shortest v with a v = 1 and D v = 0. D is (q, k, n).
    """
    E = np.concatenate((A[:, None], D), axis=1)
    EC = E.reshape(-1, len(C)).dot(C).reshape(E.shape)
    # C may be singular, and its rounding is that of the states' own variances.
    rounding = CERTAIN * (E * E).dot(C.diagonal())[..., None]
    S = EC @ E.swapaxes(1, 2) + np.eye(E.shape[1]) * np.where(rounding > 0, rounding, 1.0)
    weights = np.linalg.inv(S)[:, :1]
    return (weights @ EC)[:, 0], 1 / weights[:, 0, 0]


def conjugate_directions(C: Array, A: Array, curvature: Curvature) -> Array:
    """A row v for each row a, with a v = 1 and tᵀG v = 0: on a sphere, the radius.

    Where the surface is flat that leaves a choice, which the covariance C settles.
    """
    return _regression(C, A, curvature.above(_STRONG))[0]


def flat_regression(P: Array, A: Array, V: Array, curvature: Curvature, change: Array) -> Array:
    """How the states along which a row is flat, such as velocities, move with a step along its v.

    This is their regression on the row, given the curved coordinates. It fades out where P cannot
    explain a move of the turn's size, since the regression is then itself an artefact.
    """
    D = curvature.above(_PRESENT)
    regression, variance = _regression(P, A, D - (D @ V[..., None]) * A[:, None])
    # Where P is certain of a row, there is no regression on it.
    variance = np.abs(variance) * (np.abs(row_dots(A, regression) - 1) < _PRESENT)
    weights = 1 / (1 + (change / (_PLAUSIBLE**2 * variance)) ** 4)
    found: Array = weights[:, None] * (regression - V)
    return found
