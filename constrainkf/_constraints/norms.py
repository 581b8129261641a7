"""The lengths of many arms at once, each a point of the state or the difference of two."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._gaussian.inflation import Curvature
from .._linalg.arrays import Array, norms


class Norms:
    """For q arms in n states. ``arms`` gives the states of each one's one or two points."""

    def __init__(self, arms: Sequence[Sequence[Array]], n: int) -> None:
        self.shape = len(arms), n
        sizes = [len(points[0]) for points in arms]
        self.owners = np.repeat(np.arange(len(arms)), sizes)  # the arm of each coordinate
        # A term is one state's part in one coordinate.
        terms = [
            (states, np.full(size, sign), start + np.arange(size))
            for points, size, start in zip(arms, sizes, np.cumsum([0, *sizes]), strict=False)
            for states, sign in zip(points, (1.0, -1.0), strict=False)
        ]
        self.states, self.signs, self.coordinates = map(np.concatenate, zip(*terms, strict=True))
        self.rows = self.owners[self.coordinates]
        self.cells = self.rows * n + self.states
        # From the state to each arm's coordinates, with rows of zeros under the shorter arms.
        self.matrices = np.zeros((len(arms), max(sizes), n))
        axes = np.concatenate([np.arange(size) for size in sizes])
        np.add.at(self.matrices, (self.rows, axes[self.coordinates], self.states), self.signs)

    def _measure(self, x: Array) -> tuple[Array, Array]:
        arms = x[self.states]
        if len(arms) > len(self.owners):  # some have a second point
            arms = np.bincount(self.coordinates, arms * self.signs)
        return arms, np.sqrt(np.bincount(self.owners, arms * arms))

    def values(self, x: Array) -> Array:
        return self._measure(x)[1]

    def jacobian(self, x: Array) -> Array:
        """The unit vector of each arm, or zeros if it has no length."""
        arms, lengths = self._measure(x)
        terms = arms[self.coordinates] * self.signs / (lengths + 1e-300)[self.rows]
        q, n = self.shape
        return np.bincount(self.cells, terms, q * n).reshape(q, n)

    def curvature(self, x: Array, G: Array, rows: Array, P: Array) -> Curvature:
        """A sphere curves alike in every direction that is square to its radius."""
        E = self.matrices[rows]
        arms = E.dot(x)
        units = arms / (norms(arms)[:, None] + 1e-300)
        # One coordinate's direction follows from the others'.
        independent = np.arange(E.shape[1]) != np.abs(units).argmax(axis=1)[:, None]
        return Curvature(E - units[..., None] * G[rows, None], 1.0 * independent)

    def hessian(self, x: Array, G: Array, multipliers: Array, scale: Array) -> Array:
        """Of Σ force · length: an arm resists every turn, and no stretch."""
        stiffness = multipliers / (self.values(x) + 1e-300)
        E, each = self.matrices.reshape(-1, len(x)), stiffness.repeat(self.matrices.shape[1])
        H: Array = (E.T * each).dot(E) - (G.T * stiffness).dot(G)
        return H
