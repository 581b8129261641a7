"""What "the shortest way back" to a curved surface means when states differ in units.

Each state is measured in the length over which the surface bends along it. On a sphere that is
the ordinary distance, and it stays so after any rescaling of the states. The variances will not
do alone: they are thin across the surface, so they would send the estimate along it.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .region import Region, UndefinedError
from .rows import EPS, Array, norms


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


def has_turned(A: Array, other: Array, lengths: Array) -> bool:
    """Whether some row of a Jacobian has changed by more than half its norm."""
    return bool((norms((other - A) * lengths) > 0.5 * norms(A * lengths)).any())
