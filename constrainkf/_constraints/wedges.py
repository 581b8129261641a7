"""Thin wedges: pairs of opposed inequalities that are nearly parallel.

Where they meet is ill conditioned, so a solver's verdict on them cannot be taken at its word.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .._linalg.arrays import EXACT, TINY, Array, norms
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


def _sides(constraint: Linear, n: int) -> Iterator[tuple[Array, float, Linear, int]]:
    """Each hard row as a x ≤ h, with the constraint and the row's number in it."""
    A = constraint._matrix(n)
    lower, upper, noise, _ = layout = constraint._layout(len(A))
    for i, a in enumerate(layout.mixed(A)):
        for sign, end in ((-1, lower[i]), (1, upper[i])):
            if np.isfinite(end) and not noise[i]:
                yield sign * a, sign * end, constraint, i


def thinnest(constraints: Sequence[Linear], sigma: Array) -> Wedge | None:
    """For states of those deviations, and None if there is none."""
    sides = [side for c in constraints for side in _sides(c, len(sigma))]
    if not sides:
        return None
    rows, ends, owners, numbers = zip(*sides, strict=True)
    lengths = norms(np.array(rows) * sigma) + TINY
    G, h = np.array(rows) / lengths[:, None], np.array(ends) / lengths
    unit = G * sigma
    first, second = np.triu(unit.dot(unit.T) < 0.5 * _THIN**2 - 1).nonzero()
    angles = norms(unit[first] + unit[second])
    angles[angles < _SAME] = np.inf  # as the two ends of one row are
    if not np.isfinite(angles).any():
        return None
    i, j = first[angles.argmin()], second[angles.argmin()]
    return Wedge(
        G[[i, j]], h[[i, j]], angles.min(), (owners[i], owners[j]), (numbers[i], numbers[j])
    )
