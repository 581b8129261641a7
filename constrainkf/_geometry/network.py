"""Polylines as a network, whose lines are joined wherever they share a vertex."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, dijkstra
from scipy.spatial import KDTree

from .._linalg.arrays import Array, norms, ranks
from .edges import Edges


def components(pairs: Array, size: int) -> Array:
    graph = sparse.coo_matrix((np.ones(len(pairs)), tuple(pairs.T)), (size, size))
    labels: Array = connected_components(graph, directed=False)[1]
    return labels


def junctions(edges: Edges, rounding: float) -> Array:
    """The graph of a route: the node at each edge's start, and under that the one at its end."""
    tips = np.concatenate((edges.starts.T, edges.ends.T))
    shared = KDTree(tips, balanced_tree=False).query_pairs(rounding, output_type="ndarray")
    return components(shared, len(tips)).astype(np.int64).reshape(2, -1)


class Network:
    """A *link* is a run of edges between two junctions or ends, all one-way or all two-way.

    The edges are laid end to end, so an edge and an arc length s say where a point is.
    """

    def __init__(self, edges: Edges, one_way: Array, nodes: Array) -> None:
        self.starts, self.ends, self.spans = (part.T for part in edges)
        self.lengths = norms(self.spans)
        self.marks = np.append(0.0, self.lengths.cumsum())
        tail, head = nodes
        degrees = np.bincount(np.append(tail, head))
        begins = np.append(True, (tail[1:] != head[:-1]) | (degrees[tail[1:]] != 2))
        begins[1:] |= one_way[1:] != one_way[:-1]
        self.link = begins.cumsum() - 1  # of each edge
        self.first = np.flatnonzero(begins)  # and for each link its first edge, and so on
        self.last = np.append(self.first[1:], len(begins)) - 1
        self.one_way = one_way[self.first]
        self.extents = np.column_stack((self.marks[self.first], self.marks[self.last + 1]))
        nodes, ends = np.unique([tail[self.first], head[self.last]], return_inverse=True)
        self.nodes = ends.reshape(2, -1).T
        self.part = components(self.nodes, len(nodes))[self.nodes[:, 0]]
        # Of the links between the same two nodes, only the shortest counts.
        arcs = np.concatenate((self.nodes, self.nodes[~self.one_way, ::-1]))
        lengths = np.diff(self.extents)[:, 0]
        order = (lengths := np.append(lengths, lengths[~self.one_way])).argsort()
        kept = order[np.unique(arcs[order].dot([len(nodes), 1]), return_index=True)[1]]
        self.graph = sparse.csr_matrix((lengths[kept], tuple(arcs[kept].T)), (len(nodes),) * 2)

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
        own, number = ranks(gaps + 1)
        return links[own], start[own] + (end - start)[own] * number / gaps[own]

    def distances(self, edges: Array, s: Array, cutoff: float) -> Array:
        """Along the network, from each of a step's points to each of the next step's.

        The points are (steps, k), and the result (steps − 1, k, k). It is at most ``cutoff``, and
        negative if the shortest way is backwards on one one-way link.
        """
        links = self.link[edges]
        nodes, to_node = self.nodes[links], np.abs(s[..., None] - self.extents[links])
        barred = self.one_way[links, None] & (to_node > 0)
        leaving, entering = (
            np.where(barred & way, np.inf, to_node) for way in np.eye(2, dtype=bool)
        )
        # Only the nodes within reach get a column, as the map may be a whole city's.
        used, rows = np.unique(nodes, return_inverse=True)
        near = np.isfinite(dijkstra(self.graph, indices=used, limit=cutoff, min_only=True))
        place = near.cumsum() - 1
        between = dijkstra(self.graph[near][:, near], indices=place[used], limit=cutoff)
        rows, columns = rows.reshape(nodes.shape), place[nodes]
        found = np.array(cutoff)
        for i, j in np.ndindex(2, 2):
            middle = between[rows[:-1, :, None, i], columns[1:, None, :, j]]
            found = np.minimum(found, leaving[:-1, :, None, i] + middle + entering[1:, None, :, j])
        ahead = s[1:, None] - s[:-1, :, None]
        stays = (links[:-1, :, None] == links[1:, None]) & (np.abs(ahead) <= found)
        return np.where(stays, np.where(self.one_way[links[1:, None]], ahead, np.abs(ahead)), found)
