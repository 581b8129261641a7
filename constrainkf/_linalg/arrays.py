"""Linear equalities as plain arrays, and what all rows share."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
EPS = float(np.finfo(float).eps)
# Violations, as shares of the size of a row's terms: the aim, and the most that is accepted.
EXACT = 4 * EPS
TOLERANCE = 1e-11
# On a small array this takes a quarter of the time of ``any`` or ``all``.
count: Callable[[Any], int] = np.count_nonzero
# The dot product of each row of one matrix with that of another. NumPy 1 lacks the quick way.
row_dots: Callable[[Array, Array], Array] = getattr(
    np, "vecdot", lambda A, B: np.add.reduce(A * B, 1)
)


class Equalities(NamedTuple):
    """A x = b + v, where v has one independent variance a row.

    ``noise`` is None when every row is hard. Hard rows are linearly independent.
    ``may_fix`` is False when the rows are known to leave every single state some freedom.
    """

    A: Array
    b: Array
    noise: Array | None = None
    may_fix: bool = True

    def hard(self) -> Equalities | None:
        if self.noise is None:
            return self
        keep = self.noise == 0
        return Equalities(self.A[keep], self.b[keep]) if keep.any() else None

    def soft(self) -> Equalities | None:
        if self.noise is None:
            return None
        keep = self.noise > 0
        return Equalities(self.A[keep], self.b[keep], self.noise[keep])


def excess(values: Array, lower: Array, upper: Array) -> Array:
    """How far each value lies above (positive) or below (negative) its interval."""
    beyond: Array = values - np.minimum(np.maximum(values, lower), upper)
    return beyond


def norms(M: Array) -> Array:
    """The length of each row."""
    lengths: Array = np.sqrt(row_dots(M, M))
    return lengths


def arbitrary(n: int) -> Array:
    """A fixed direction that lines up with nothing. Its entries are 0.5 to 1, of either sign."""
    k = np.arange(1, n + 1)
    direction: Array = (0.5 + 0.5 * (k * 0.6180339887498949 % 1)) * np.sign(np.sin(2.0 * k))
    return direction


def join(*parts: Equalities | None) -> Equalities | None:
    present = [part for part in parts if part is not None and len(part.b)]
    if len(present) < 2:
        return present[0] if present else None
    noise = np.concatenate([np.zeros(len(p.b)) if p.noise is None else p.noise for p in present])
    return Equalities(
        np.concatenate([part.A for part in present]),
        np.concatenate([part.b for part in present]),
        noise if noise.any() else None,
    )
