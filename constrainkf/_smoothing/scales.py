"""A length for each state of a run, from a few steps of the Riccati recursion on square roots."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._linalg.arrays import TINY, Array, norms
from .._linalg.dense import qr_triangle
from .._linalg.equalities import Equalities
from .._linalg.scaling import spread
from .._linalg.stacks import all_roots
from .problem import Rows

# It takes at most so many steps, spread over the run, and so many different sets of equalities.
_SAMPLES = 12
# A deviation that falls to this fraction is only rounding, and no scale.
_CERTAIN = 1e-12
# A state with little or no deviation gets this fraction of the scale of those that share its rows.
_STIFFNESS = 1e-3


def _given(L: Array, C: Array, noise: Array) -> Array:
    """The root L, after C x is measured with noise that has this root."""
    size = np.abs(C).dot(norms(L)) + norms(noise) + TINY
    rows = np.hstack((C.dot(L), noise)) / size[:, None]
    _, lengths, axes = np.linalg.svd(rows, full_matrices=False)
    seen, L = axes[lengths > _CERTAIN], np.hstack((L, np.zeros((len(L), len(C)))))
    left = L - L.dot(seen.T).dot(seen)
    # The rounding in a state that is now certain would pass for variance in the next rows.
    left[norms(left) <= _CERTAIN * norms(L)] = 0.0
    return qr_triangle(left.T).T


def state_scales(every: Sequence[Rows], planes: Sequence[Equalities | None]) -> Array:
    """Each state's deviation, roughly: that of an estimate once the prior has worn off.

    The run's linear equalities, the ``planes``, help to wear it off.
    """
    prior, dynamics, measured, *others = every
    assert not (prior.N is None or dynamics.N is None or dynamics.D is None or measured.N is None)
    L, n = all_roots(prior.N[0]), prior.b.size
    sigma, present = np.zeros(n), [plane for plane in planes if plane is not None]
    for fraction in np.linspace(0, 1, min(n + 1, _SAMPLES)):
        F, Q, H, R = (
            M[round(fraction * (len(M) - 1))]
            for M in (dynamics.D, dynamics.N, measured.C, measured.N)
        )
        predicted = np.hstack((F.dot(L), all_roots(Q)))
        L = _given(predicted, H, all_roots(R))
        for now in norms(predicted), norms(L):
            sigma = np.where(now > _CERTAIN * sigma, now, sigma)
        for A, b, noise, _ in present[:: len(present) // _SAMPLES + 1]:
            L = _given(L, A, np.diag(0 * b if noise is None else np.sqrt(noise)))
    # A state that the equalities pin down must still count in its own row of the dynamics.
    drives = np.abs(F) * (1 - np.eye(n))
    for _ in range(n):
        sigma = np.maximum(sigma, _STIFFNESS * drives.dot(sigma))
    A = np.concatenate([np.abs(F) + np.eye(n), H, *(rows.C[0] for rows in others)])
    return spread(sigma, A, np.abs(A).dot(np.abs(prior.b[0])), _STIFFNESS)
