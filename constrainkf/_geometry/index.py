"""Finding the edges near a point, by a k-d tree over points along them."""

from __future__ import annotations

import numpy as np
from scipy.spatial import cKDTree

from .._linalg.arrays import Array, norms, ranks
from .._linalg.dense import eigh
from .edges import Edges
from .network import cells

# A ball of this radius, in half edges, holds few enough points to list them all.
_NARROW = 40
# The nearest edge is all but sure to have one of so many nearest points.
_SEVERAL = 12


class EdgeIndex:
    """Every point of an edge is within ``slack`` of one of that edge's points in the tree."""

    def __init__(self, edges: Edges) -> None:
        lengths = norms(edges.spans.T)
        pieces = np.ceil(lengths / lengths.mean()).astype(int)  # at most twice as many as edges
        self.edge, rank = ranks(pieces)
        fractions = (rank + 0.5) / pieces[self.edge]
        points = edges.starts[:, self.edge] + fractions * edges.spans[:, self.edge]
        self.tree = cKDTree(points.T, balanced_tree=False)
        self.slack = float((lengths / pieces).max()) / 2

    def around(self, p: Array, reach: float, most: int) -> Array:
        """The edges that may be within ``reach``, or else within that of being the nearest.

        A wide search gives only the ``most`` nearest. A long edge may be there several times.
        """
        radius = reach + self.slack
        points = self.tree.query_ball_point(p, radius) if radius < _NARROW * self.slack else []
        if not points:
            distances, nearest = map(np.ravel, self.tree.query(p, min(most, self.tree.n)))
            points = nearest[distances <= distances[0] + radius]
        return self.edge.take(points)

    def offsets(self, edges: Edges, points: Array) -> Array:
        """From each point to the nearest point of the edges, of those that the tree has near it."""
        near = self.edge[self.tree.query(points, [*range(1, min(_SEVERAL, self.tree.n) + 1)])[1]]
        away, spans = edges.starts.T[near] - points[:, None], edges.spans.T[near]
        away -= np.clip((away * spans).sum(2) / (spans * spans).sum(2), -1, 0)[..., None] * spans
        return away[np.arange(len(points)), (away * away).sum(2).argmin(1)]  # type: ignore[no-any-return]

    def along(self, points: Array, reaches: Array) -> Array:
        """The edges that may be within each point's reach of being the nearest to it."""
        size = float(np.median(reaches)) + self.slack
        some, cell = cells(points, size)
        radii = np.zeros(len(some))
        np.maximum.at(radii, cell, self.tree.query(points)[0] + reaches)
        found = self.tree.query_ball_point(points[some], radii + 2 * size + self.slack)
        return np.unique(self.edge[np.concatenate(found).astype(int)])

    def candidates(self, p: Array, U: Array | None, within: float) -> Array:
        """In order, the edges that may be nearest by |U (q − p)|, each widened by ``within``."""
        radius, nearest = self.tree.query(p)
        if U is not None:  # the longest half-axis of the ellipsoid through the nearest point
            away = U.dot(self.tree.data[nearest] - p)
            radius = (away.dot(away) / eigh(U.T.dot(U))[0][0]) ** 0.5
        # A nearly singular U can give NaN, and then any edge may be the nearest.
        radius = radius + within + self.slack if radius >= 0 else np.inf
        points: list[int] = self.tree.query_ball_point(p, radius, return_sorted=True)
        return self.edge.take(points)
