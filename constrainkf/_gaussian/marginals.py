"""The covariance of each state given a whole run, from a pass in each direction.

The forward pass keeps a root of the covariance given the past, and the backward one a root of the
information in the future. Neither inverts a covariance, or subtracts one from another.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg.lapack import dgeqrf

from .._linalg.arrays import Array
from .._linalg.dense import SMALL, qr_triangle
from .._linalg.stacks import transposed

# Numbers in one batch of steps, which then stays in the processor's cache.
_BATCH = 100_000
# Noise of this many deviations keeps the information of an unstable model finite.
_LEAST = 1e-13


def _riccati(F: Array, G: Array, C: Array) -> Array:
    """Uᵀ U after each step, which multiplies by F, adds noise G Gᵀ and measures C with noise I."""
    (steps, q, n), g = C.shape, G.shape[2]
    found, U, upper = np.empty((steps, n, n)), np.zeros((n, n)), np.tri(n).T
    size = max(_BATCH // ((q + n) * (q + g + n)), 1)
    for start in range(0, steps, size):
        part = slice(start, start + size)
        seen = np.concatenate((C[part], np.broadcast_to(np.eye(n), found[part].shape)), axis=1)
        arrays = np.zeros((len(seen), q + n, g + n + q))
        arrays[..., :g], arrays[:, :q, g + n :] = seen @ G[part], np.eye(q)
        for array, carried, result in zip(arrays, seen @ F[part], found[part], strict=True):
            array[:, g : g + n] = carried.dot(U.T)
            R = dgeqrf(array.T, overwrite_a=True)[0] if n <= SMALL else qr_triangle(array.T)
            U = np.multiply(R[q : q + n, q:], upper, result)
    return found


def marginals(F: Array, G: Array, C: Array) -> Array:
    """For x[k] = F[k] x[k − 1] + G[k] w, measured as C[k] x[k] + v, with white w and v.

    The states must be scaled to deviate by about one.
    """
    steps, _, n = C.shape
    G = G + _LEAST * np.eye(n)
    past, future = _riccati(F, G, C), np.zeros((steps, n, n))
    # Information goes backwards as covariance goes forwards, with noise and measurement swapped.
    back = _riccati(transposed(np.roll(F, -1, 0))[::-1], transposed(C)[::-1], transposed(G)[::-1])
    future[:-1] = back[-2::-1] @ F[1:]
    size = max(_BATCH // (n * n), 1)
    for start in range(0, steps, size):
        U, V = past[start : start + size], future[start : start + size]
        stacked = np.concatenate((V @ transposed(U), np.broadcast_to(np.eye(n), U.shape)), axis=1)
        root = np.linalg.solve(transposed(qr_triangle(stacked)), U)
        U[...] = transposed(root) @ root
    return past
