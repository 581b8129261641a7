"""Thin wedges: pairs of opposed inequalities that are nearly parallel.

Where they meet is ill conditioned, so a solver's verdict on them cannot be taken at its word.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._linalg.arrays import EXACT, Array, norms, ranks
from .linear import Linear

# Rows that are further from parallel than this, in radians, trouble no solver. Those that are
# closer than the second differ only by rounding.
_THIN, _SAME = 1e-5, 1e-14
# A result may lie so many deviations beyond the tip.
_OVERSHOOT = 1e-4


class Wedge(NamedTuple):
    """The rows G x ≤ h, each of which has a deviation of one."""

    G: Array
    h: Array
    angle: float
    owners: tuple[Linear, Linear]
    rows: tuple[int, int]  # within those

    def is_overshot(self, X: Array) -> Array:
        """Whether each state lies beyond the tip, though it may break the rows by very little."""
        rounding = EXACT * np.abs(X).dot(np.abs(self.G).sum(axis=0))
        beyond: Array = (X.dot(self.G.T) - self.h).sum(axis=1) - rounding > _OVERSHOOT * self.angle
        return beyond


def _sides(constraint: Linear, n: int) -> tuple[Array, Array, Array]:
    """The hard rows as G x ≤ h, and the number of each in the constraint."""
    A = constraint._matrix(n)
    lower, upper, noise, _ = layout = constraint._layout(len(A))
    signs, ends = np.array([-1.0, 1.0]), np.column_stack((lower, upper))
    rows, end = (np.isfinite(ends) & (noise == 0)[:, None]).nonzero()
    return signs[end, None] * layout.mixed(A)[rows], signs[end] * ends[rows, end], rows


def _opposed(unit: Array) -> tuple[Array, Array]:
    """The pairs of unit vectors that point nearly opposite ways, without trying every pair."""
    from scipy.spatial import KDTree  # slow to import, and seldom needed

    near = KDTree(unit).sparse_distance_matrix(KDTree(-unit), _THIN, output_type="ndarray")
    near = near[(near["i"] < near["j"]) & (near["v"] >= _SAME)]  # not the two ends of one row
    return np.column_stack((near["i"], near["j"])), near["v"]


def thinnest(constraints: Sequence[Linear], sigma: Array, x: Array | None = None) -> Wedge | None:
    """For states of those deviations, or None. Given x, only among those that it may overshoot."""
    sides = [_sides(c, len(sigma)) for c in constraints]
    if not sides:
        return None
    G, h, numbers = map(np.concatenate, zip(*sides, strict=True))
    owners = ranks(np.array([len(rows) for *_, rows in sides]))[0]
    lengths = norms(G * sigma)
    (moving,) = ((lengths > 0) & np.isfinite(lengths)).nonzero()
    if x is not None:
        slack = (h - G.dot(x))[moving] / lengths[moving]
        moving = moving[slack + slack.min(initial=0.0) <= 0]
    pairs, angles = _opposed(G[moving] * sigma / lengths[moving, None])
    if not len(angles):
        return None
    i, j = pair = moving[pairs[angles.argmin()]]
    G, h = G[pair] / lengths[pair, None], h[pair] / lengths[pair]
    named = constraints[owners[i]], constraints[owners[j]]
    return Wedge(G, h, angles.min(), named, (int(numbers[i]), int(numbers[j])))
