"""A bundle of cutting planes, as in Kelley's method for nonsmooth problems.

One Jacobian cannot describe a corner. So a search keeps earlier tangents, and meets them all.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._linalg.arrays import TINY, Array, count, norms
from .._linalg.dense import length
from .._linalg.polyhedron import Polyhedron
from .surface import ROUNDINGS, Surface, TangentRows, linearized

# Gradients that differ by less than this many times their accuracy are the same.
_PARALLEL = 100
# A corner is tested this many times further out than errors could have moved it.
_MARGIN = 10


class Iterate(NamedTuple):
    """A search's point x = origin + L u, for n states, k columns of L and q rows of a surface."""

    x: Array  # (n,)
    u: Array  # (k,)
    values: Array  # (q,)
    G: Array  # (q, n): the Jacobian
    B: Array  # (q, k): the Jacobian with respect to u, G L
    violation: Array  # (q,)
    rounding: Array  # (q,): of the values

    @classmethod
    def at(
        cls, x: Array, u: Array, values: Array, L: Array, surface: Surface, precision: Array
    ) -> Iterate:
        G = surface.jacobian(x)
        size = np.abs(G).dot(np.abs(x) + np.abs(L.dot(u))) + np.abs(values)
        return cls(x, u, values, G, G.dot(L), surface.excess(values), ROUNDINGS * precision * size)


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

    def is_corner(
        self, i: int, here: Iterate, L: Array, polyhedron: Polyhedron, accuracy: float
    ) -> bool:
        """Whether the function follows the i-th tangent here, where it leaves the present one.

        On a set that is not convex, a tangent from afar can cross the surface and fake a corner.
        """
        row, side, old = self.rows[i], self.sides[i], self.G[i]
        now, apart = here.B[row], side * old.dot(L)
        apart -= now * (apart.dot(now) / max(now.dot(now), TINY))  # along the present tangent
        if length(apart) <= accuracy * length(old.dot(L)):
            return True
        error = here.rounding[row] + abs(self.gaps(here.x, here.values)[i])
        reach = _MARGIN * max(accuracy * length(here.u), error / length(apart))
        nudge = polyhedron.clip(here.x + L.dot(apart) * (reach / length(apart))) - here.x
        rise = self.surface.values(here.x + nudge)[row] - here.values[row]
        halfway = 0.5 * (old + here.G[row]).dot(nudge)
        return bool(side * (rise - halfway) >= -here.rounding[row])


def subgradient(rows: Array, G: Array, multipliers: Array, present: Array) -> Array:
    """For each row, its tangents' gradients weighted by their multipliers, or else the present."""
    weights = (rows == np.arange(len(present))[:, None]) * np.abs(multipliers)
    total = weights.sum(axis=1, keepdims=True)
    return np.where(total > 0, weights.dot(G) / total, present)
