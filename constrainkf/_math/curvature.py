"""What "the shortest way back" to a curved surface means when states differ in units.

Each state is measured in the length over which the surface bends along it. On a sphere that is
the ordinary distance, and it stays so after any rescaling of the states. The variances will not
do alone: they are thin across the surface, so they would send the estimate along it.
"""

from __future__ import annotations

import numpy as np

from .dense import solve_positive
from .rows import Array, count, norms


def natural_lengths(A: Array, bends: Array, sigma: Array) -> Array:
    """A length for each state, at least its positive deviation ``sigma``.

    ``bends`` is |∂²fᵢ/∂xⱼ²| for the rows whose slopes are A.
    """
    sag = np.maximum.reduce(bends * (sigma * sigma), 1, keepdims=True, initial=1e-300)
    curvature = bends / sag
    curvature = curvature[0] if len(A) == 1 else np.maximum.reduce(curvature, 0)
    straight = curvature == 0
    lengths: Array = curvature**-0.5
    np.putmask(lengths, straight, sigma)
    if count(np.logical_and(A, straight)):
        # At the vertex of y = x², only the straight state can take up the sag.
        stuck = (norms(A * lengths)[:, None] < 5 * sag) & (A != 0) & straight
        lengths = np.maximum(lengths, np.where(stuck, 25 * sag / np.abs(A), 0.0).max(axis=0))
    return lengths


def leeway(P: Array, A: Array, residual: Array, across: Array, scales: Array) -> Array:
    """Noise for each hard row that P is too thin to meet, or zeros. It has two parts.

    Dynamics that leave a surface, as Euler steps do, violate it where P has no variance. Blaming
    that on the state's error would throw the estimate far along the surface, so the violation is
    brought down to three deviations.

    A thin P that almost lies in the surface, as when Q is tangent at the previous estimate, would
    be taken to cross it in one exactly known point, so the gain is kept within about 70° of the
    normal. For that, ``scales`` is one over the natural lengths, or zero for the states that a
    row does not involve, and ``across`` is the norm of each row in those lengths.
    """
    pull = A.dot(P)
    S = pull.dot(A.T)
    rows = zip(norms(pull * scales).tolist(), across.tolist(), S.diagonal().tolist(), strict=True)
    noise = np.array(
        [max(sideways * norm / 3 - variance, 0.0) for sideways, norm, variance in rows]
    )
    _, solved, certain = solve_positive(S, residual)
    statistic, usual = np.inf if certain else residual.dot(solved), 9 * len(residual)
    if statistic > usual:
        noise += residual**2 / 9 * (1 - usual / statistic)
    return noise
