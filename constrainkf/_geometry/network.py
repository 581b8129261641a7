"""Polylines as a network, whose lines are joined wherever they share a vertex."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, dijkstra
from scipy.spatial import KDTree

from .._linalg.arrays import Array, norms
from .edges import Edges


def _components(pairs: Array, size: int) -> Array:
    graph = sparse.coo_matrix((np.ones(len(pairs)), tuple(pairs.T)), (size, size))
    labels: Array = connected_components(graph, directed=False)[1]
    return labels


class Network:
    """A *link* is a run of edges between two junctions or ends.

    The edges are laid end to end, so an edge and an arc length s say where a point is.
    """

    def __init__(self, edges: Edges, rounding: float) -> None:
        self.starts, self.ends, self.spans = (part.T for part in edges)
        self.lengths = norms(self.spans)
        self.marks = np.append(0.0, self.lengths.cumsum())
        tips = np.concatenate((self.starts, self.ends))
        shared = KDTree(tips).query_pairs(rounding, output_type="ndarray")
        tail, head = _components(shared, len(tips)).reshape(2, -1)
        degrees = np.bincount(np.append(tail, head))
        begins = np.append(True, (tail[1:] != head[:-1]) | (degrees[tail[1:]] != 2))
        self.link = begins.cumsum() - 1  # of each edge
        self.first = np.flatnonzero(begins)  # and for each link its first edge, and so on
        self.last = np.append(self.first[1:], len(begins)) - 1
        self.extents = np.column_stack((self.marks[self.first], self.marks[self.last + 1]))
        nodes, ends = np.unique([tail[self.first], head[self.last]], return_inverse=True)
        self.nodes = ends.reshape(2, -1).T
        self.part = _components(self.nodes, len(nodes))[self.nodes[:, 0]]
        # Of the links between the same two nodes, only the shortest counts.
        order = np.diff(self.extents)[:, 0].argsort()
        pairs, shortest = np.unique(np.sort(self.nodes[order]), axis=0, return_index=True)
        lengths = np.diff(self.extents)[order[shortest], 0]
        self.graph = sparse.csr_matrix((lengths, tuple(pairs.T)), (len(nodes), len(nodes)))

    def edge_at(self, links: Array, s: Array) -> Array:
        found: Array = np.clip(self.marks.searchsorted(s) - 1, self.first[links], self.last[links])
        return found

    def point(self, edges: Array, s: Array) -> Array:
        t = np.clip((s - self.marks[edges]) / self.lengths[edges], 0.0, 1.0)[..., None]
        return np.where(t < 1, self.starts[edges] + t * self.spans[edges], self.ends[edges])

    def samples(self, links: Array, spacing: float) -> tuple[Array, Array]:
        """The link and arc length of points that are at most so far apart, with both ends."""
        start, end = self.extents[links].T
        gaps = np.ceil((end - start) / spacing).astype(int)
        own = np.repeat(np.arange(len(links)), gaps + 1)
        number = np.arange(len(own)) - (np.cumsum(gaps + 1) - gaps - 1)[own]
        return links[own], start[own] + (end - start)[own] * number / gaps[own]

    def distances(self, edges: Array, s: Array, cutoff: float) -> Array:
        """Along the network, from each of a step's points to each of the next step's.

        The points are (steps, k), and the result (steps − 1, k, k). It is at most ``limit``.
        """
        links = self.link[edges]
        nodes, to_node = self.nodes[links], np.abs(s[..., None] - self.extents[links])
        used, rows = np.unique(nodes, return_inverse=True)
        between = dijkstra(self.graph, directed=False, indices=used, limit=cutoff)
        rows = rows.reshape(nodes.shape)
        same = links[:-1, :, None] == links[1:, None]
        found = np.where(same, np.abs(s[:-1, :, None] - s[1:, None]), cutoff)
        for i, j in np.ndindex(2, 2):
            middle = between[rows[:-1, :, None, i], nodes[1:, None, :, j]]
            found = np.minimum(found, to_node[:-1, :, None, i] + middle + to_node[1:, None, :, j])
        return np.minimum(found, cutoff)
