"""Finding the edges near a point, by a k-d tree over points along them."""

from __future__ import annotations

import numpy as np
from scipy.spatial import cKDTree

from .._linalg.arrays import Array, norms, ranks
from .._linalg.dense import eigh
from .edges import Edges

# A ball of this radius, in half edges, holds few enough points to list them all.
_NARROW = 40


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
