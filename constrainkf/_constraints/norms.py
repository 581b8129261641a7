"""The norms of many vectors at once, each a point of the state or the difference of two."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._gaussian.inflation import Curvature
from .._linalg.arrays import TINY, Array, norms


class Norms:
    """For q norms in n states. ``points`` gives the states of each one's one or two points."""

    def __init__(self, points: Sequence[Sequence[Array]], n: int) -> None:
        self.shape = len(points), n
        sizes = [len(own[0]) for own in points]
        self.owners = np.repeat(np.arange(len(points)), sizes)  # the norm of each coordinate
        # A term is one state's part in one coordinate.
        terms = [
            (states, np.full(size, sign), start + np.arange(size))
            for own, size, start in zip(points, sizes, np.cumsum([0, *sizes]), strict=False)
            for states, sign in zip(own, (1.0, -1.0), strict=False)
        ]
        self.states, self.signs, self.coordinates = map(np.concatenate, zip(*terms, strict=True))
        self.rows = self.owners[self.coordinates]
        self.cells = self.rows * n + self.states
        # From the state to each vector's coordinates, with rows of zeros under the shorter ones.
        self.matrices = np.zeros((len(points), max(sizes), n))
        axes = np.concatenate([np.arange(size) for size in sizes])
        np.add.at(self.matrices, (self.rows, axes[self.coordinates], self.states), self.signs)

    def _measure(self, x: Array) -> tuple[Array, Array]:
        vectors = x[self.states]
        if len(vectors) > len(self.owners):  # some have a second point
            vectors = np.bincount(self.coordinates, vectors * self.signs)
        return vectors, np.sqrt(np.bincount(self.owners, vectors * vectors))

    def values(self, x: Array) -> Array:
        return self._measure(x)[1]

    def jacobian(self, x: Array) -> Array:
        """Each unit vector, or zeros if it has no length."""
        vectors, lengths = self._measure(x)
        terms = vectors[self.coordinates] * self.signs / (lengths + TINY)[self.rows]
        q, n = self.shape
        return np.bincount(self.cells, terms, q * n).reshape(q, n)

    def curvature(self, x: Array, G: Array, rows: Array, P: Array) -> Curvature:
        """A sphere curves alike in every direction that is square to its radius."""
        E = self.matrices[rows]
        vectors = E.dot(x)
        units = vectors / (norms(vectors)[:, None] + TINY)
        # One coordinate's direction follows from the others'.
        independent = np.arange(E.shape[1]) != np.abs(units).argmax(axis=1)[:, None]
        return Curvature(E - units[..., None] * G[rows, None], 1.0 * independent)

    def hessian(self, x: Array, G: Array, multipliers: Array, scale: Array) -> Array:
        """Of Σ multiplier · norm. Each norm has curvature across its vector, and none along it."""
        stiffness = multipliers / (self.values(x) + TINY)
        E, each = self.matrices.reshape(-1, len(x)), stiffness.repeat(self.matrices.shape[1])
        H: Array = (E.T * each).dot(E) - (G.T * stiffness).dot(G)
        return H
