"""Linear constraints as plain arrays."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
EPS = float(np.finfo(float).eps)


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


class Limits(NamedTuple):
    """lower ≤ G x ≤ upper. A row with equal limits is an equality."""

    G: Array
    lower: Array
    upper: Array

    def excess(self, x: Array) -> Array:
        return excess(self.G.dot(x), self.lower, self.upper)

    def size(self, magnitude: Array) -> Array:
        """The size of each row's terms, to which its rounding error is proportional."""
        size: Array = np.abs(self.G).dot(magnitude)
        return size


def excess(values: Array, lower: Array, upper: Array) -> Array:
    """How far each value lies above (positive) or below (negative) its interval."""
    beyond: Array = values - np.minimum(np.maximum(values, lower), upper)
    return beyond


def norms(M: Array) -> Array:
    """The length of each row."""
    lengths: Array = np.sqrt((M * M).sum(axis=1))
    return lengths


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


def stack(*parts: Limits) -> Limits:
    if len(parts) == 1:
        return parts[0]
    return Limits(*(np.concatenate(field) for field in zip(*parts, strict=True)))
