"""Where the lines of a route are joined, which is wherever they share a vertex."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from .._linalg.arrays import Array
from .edges import Edges


def components(pairs: Array, size: int) -> Array:
    graph = sparse.coo_matrix((np.ones(len(pairs)), tuple(pairs.T)), (size, size))
    labels: Array = connected_components(graph, directed=False)[1]
    return labels


def cells(points: Array, size: float) -> tuple[Array, Array]:
    """For a grid of this size: one point of each cell that has any, and each point's cell."""
    corners = np.floor(points / size)
    order = np.lexsort(corners.T)
    begins = np.append(True, np.diff(corners[order], axis=0).any(axis=1))
    found = np.empty(len(points), np.int64)
    found[order] = begins.cumsum() - 1
    return order[begins], found


def junctions(edges: Edges, rounding: float) -> Array:
    """The graph of a route: the node at each edge's start, and under that the one at its end."""
    tips = np.concatenate((edges.starts.T, edges.ends.T))
    # Thousands of tips in one place would make millions of pairs, so each cell counts once.
    distinct, cell = cells(tips, rounding / 4)
    shared = KDTree(tips[distinct], balanced_tree=False).query_pairs(
        rounding, output_type="ndarray"
    )
    return components(shared, len(distinct)).astype(np.int64)[cell].reshape(2, -1)
