"""A bundle of cutting planes, as in Kelley's method for nonsmooth problems.

One Jacobian cannot describe a corner. So a search keeps earlier tangents, and meets them all.
"""

from __future__ import annotations

import numpy as np

from .._linalg.arrays import Array, count, norms
from .._linalg.polyhedron import Polyhedron
from .surface import Surface, TangentRows, linearized

# Gradients that differ by less than this many times their accuracy are the same.
_PARALLEL = 100


class Bundle:
    """Tangents that each hold a row on one side: +1 for its upper end, −1 for its lower.

    One is kept only while the function departs from it on the infeasible side, as on a convex set.
    """

    def __init__(self, surface: Surface, n: int) -> None:
        self.surface = surface
        self.rows, self.sides, self.heights = np.zeros(0, int), np.zeros(0), np.zeros(0)
        self.G, self.points = np.zeros((0, n)), np.zeros((0, n))

    def add(self, x: Array, values: Array, G: Array, multipliers: Array) -> None:
        """Keep the tangents at x of the inequalities whose multiplier is not zero."""
        (rows,) = (multipliers * (self.surface.lower != self.surface.upper)).nonzero()
        if len(rows):
            self.rows = np.concatenate((self.rows, rows))
            self.sides = np.concatenate((self.sides, np.sign(multipliers[rows])))
            self.heights = np.concatenate((self.heights, values[rows]))
            self.G = np.concatenate((self.G, G[rows]))
            self.points = np.concatenate((self.points, np.tile(x, (len(rows), 1))))

    def keep(self, chosen: Array) -> None:
        if count(chosen) < len(chosen):
            self.rows, self.sides, self.heights, self.G, self.points = (
                part[chosen] for part in (self.rows, self.sides, self.heights, self.G, self.points)
            )

    def gaps(self, x: Array, values: Array) -> Array:
        """How far the function has departed from each tangent, at x."""
        predicted = self.heights + (self.G * (x - self.points)).sum(axis=1)
        gaps: Array = self.sides * (values[self.rows] - predicted)
        return gaps

    def prune(self, x: Array, values: Array, rounding: Array, accuracy: float) -> None:
        """Drop those that the values at x contradict, given the Jacobian's relative accuracy."""
        if len(self.rows):
            error = accuracy * np.abs(self.G * (x - self.points)).sum(axis=1)
            self.keep(self.gaps(x, values) >= -error - rounding[self.rows])

    def drop_parallel(self, G: Array, L: Array, accuracy: float) -> None:
        """Drop those that are all but the present ones: rounding would choose among them."""
        if len(self.rows):
            now = G.dot(L)[self.rows]
            self.keep(norms(self.G.dot(L) - now) > _PARALLEL * accuracy * norms(now))

    def tangents(self, G: Array) -> TangentRows:
        """The present gradients, and then the earlier ones."""
        rows = np.concatenate((np.arange(len(G)), self.rows))
        return TangentRows(rows, np.concatenate((G, self.G)))

    def model(
        self, polyhedron: Polyhedron, x: Array, values: Array, G: Array, relaxation: Array
    ) -> Polyhedron:
        """The polyhedron cut by all the tangents, with each row relaxed by so much."""
        lower, upper = (
            self.surface.lower - values + relaxation,
            self.surface.upper - values + relaxation,
        )
        polyhedron = linearized(polyhedron, x, G, lower, upper)
        if not len(self.rows):
            return polyhedron
        gaps = np.abs(self.gaps(x, values))
        lower = np.where(self.sides < 0, lower[self.rows] - gaps, -np.inf)
        upper = np.where(self.sides > 0, upper[self.rows] + gaps, np.inf)
        return linearized(polyhedron, x, self.G, lower, upper)
