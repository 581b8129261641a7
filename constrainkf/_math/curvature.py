"""What "the shortest way back" to a curved surface means when states differ in units.

Each state is measured in the length over which the surface bends along it. On a sphere that is
the ordinary distance, and it stays so after any rescaling of the states. The variances will not
do alone: they are thin across the surface, so they would send the estimate along it.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .dense import solve_positive
from .region import Region, UndefinedError
from .rows import EPS, Array, Equalities, norms


def second_derivatives(
    values: Callable[[Array], Array], x: Array, A: Array, sigma: Array, region: Region
) -> Array:
    """|∂²fᵢ/∂xⱼ²| as a (q, n) array, roughly, with zero where rounding hides it."""
    above, below = region.upper - x, x - region.lower
    steps = np.minimum(1e-3 * np.maximum(np.abs(x), sigma), 0.49 * np.maximum(above, below))
    steps = np.where(above >= below, steps, -steps)
    centre = values(x)
    floor = 1e4 * EPS * (np.abs(A).dot(np.abs(x) + np.abs(steps)) + np.abs(centre))
    bends = np.zeros(A.shape)
    with np.errstate(all="ignore"):
        for j in np.flatnonzero(steps):
            near, far = x.copy(), x.copy()
            near[j] += steps[j]
            far[j] += 2 * steps[j]
            try:
                bend = np.abs(centre - 2 * values(near) + values(far))
            except UndefinedError:
                continue
            bends[:, j] = bend * (bend > floor) / steps[j] ** 2
    return bends


def natural_lengths(A: Array, bends: Array, sigma: Array) -> Array:
    """A length for each state, at least its positive deviation ``sigma``."""
    sag = (bends * sigma**2).max(axis=1)[:, None]
    bent = bends > 0
    squares = np.where(bent, sag / np.where(bent, bends, 1.0), np.inf).min(axis=0)
    straight = ~bent.any(axis=0)
    lengths: Array = np.sqrt(np.where(straight, sigma**2, squares))
    # At the vertex of y = x², only the straight state can take up the sag.
    stuck = (norms(A * lengths)[:, None] < 5 * sag) & (A != 0) & straight
    if stuck.any():
        needed = np.where(stuck, 25 * sag / np.where(stuck, np.abs(A), 1.0), 0.0)
        lengths = np.maximum(lengths, needed.max(axis=0))
    return lengths


def unexplained(x: Array, P: Array, rows: Equalities) -> Array:
    """Noise for each row that brings its violation down to three deviations, or zeros.

    Dynamics that leave a surface, as Euler steps do, violate it where P has no variance. Blaming
    that on the state's error would throw the estimate far along the surface.
    """
    residual = rows.b - rows.A.dot(x)
    _, solved, certain = solve_positive(rows.A.dot(P).dot(rows.A.T), residual)
    statistic, usual = np.inf if certain else residual.dot(solved), 9 * len(residual)
    noise: Array = residual**2 / 9 * (1 - usual / max(statistic, usual))
    return noise


def glancing(P: Array, A: Array, lengths: Array) -> Array:
    """Noise for each row that keeps its gain within about 70° of the surface's normal.

    A thin P that almost lies in the surface, as when Q is tangent at the previous estimate, would
    otherwise be taken to cross it in one exactly known point. ``lengths`` is (q, n), and zero
    for the states that a row does not involve.
    """
    pull = A.dot(P)
    sideways = norms(pull / np.where(lengths > 0, lengths, np.inf)) * norms(A * lengths)
    noise: Array = np.maximum(sideways / 3 - (pull * A).sum(axis=1), 0.0)
    return noise


def has_turned(A: Array, other: Array, lengths: Array, share: float) -> bool:
    """Whether some row of a Jacobian has changed by more than that share of its norm."""
    return bool((norms((other - A) * lengths) > share * norms(A * lengths)).any())
