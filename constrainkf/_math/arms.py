"""The lengths of many arms at once, each a point of the state or the difference of two."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .curvature import Bends
from .rows import Array


class Arms:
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
        self._bends = [dict.fromkeys(np.concatenate(points).tolist(), 1.0) for points in arms]

    def _measure(self, x: Array) -> tuple[Array, Array]:
        arms = x[self.states]
        if len(arms) > len(self.owners):  # some have a second point
            arms = np.bincount(self.coordinates, arms * self.signs)
        return arms, np.sqrt(np.bincount(self.owners, arms * arms))

    def values(self, x: Array) -> Array:
        return self._measure(x)[1]

    def slopes(self, x: Array) -> Array:
        """The unit vector of each arm, or zeros if it has no length."""
        arms, lengths = self._measure(x)
        terms = arms[self.coordinates] * self.signs / (lengths + 1e-300)[self.rows]
        q, n = self.shape
        return np.bincount(self.cells, terms, q * n).reshape(q, n)

    def bends(self, x: Array, values: Array, G: Array, sigma: Array) -> Bends:
        """Up to a factor: a sphere bends alike along all its states."""
        return self._bends

    def hessian(self, x: Array, G: Array, forces: Array, scale: Array) -> Array:
        """Of Σ force · length: an arm resists every turn, and no stretch."""
        stiffness = forces / (self.values(x) + 1e-300)
        D = np.zeros((len(self.owners), len(x)))
        np.add.at(D, (self.coordinates, self.states), self.signs)
        H: Array = (D.T * stiffness[self.owners]).dot(D) - (G.T * stiffness).dot(G)
        return H
