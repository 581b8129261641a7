"""The shortest ways between points on a network's lanes. Each point is a lane and an arc length."""

from __future__ import annotations

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from .._linalg.arrays import Array, norms, ranks
from .lanes import Lanes
from .network import components

# Two ways are the same if their lengths agree to this fraction.
_SAME = 1e-9
# Ways are sought for so many pairs of points at once, which bounds the memory.
CHUNK = 128


class Graph(NamedTuple):
    """The lengths of the links between some of a network's nodes, which are in order."""

    lengths: sparse.csr_matrix
    nodes: Array

    def near(self, nodes: Array, reach: float) -> Graph:
        """The part that can be reached from these nodes, as the map may be a whole city's."""
        sources = self.nodes.searchsorted(np.unique(nodes))
        near = np.isfinite(dijkstra(self.lengths, indices=sources, limit=reach, min_only=True))
        return Graph(self.lengths[near][:, near], self.nodes[near])


class Ways:
    def __init__(self, lanes: Lanes) -> None:
        self.lanes, size = lanes, int(max(lanes.tails.max(), lanes.heads.max())) + 1
        # The part of the network that each link is in.
        self.part = components(np.column_stack((lanes.tails, lanes.heads)), size)[lanes.nodes[0]]
        self.lengths = lanes.extents[1] - lanes.extents[0]
        nodes, ends = np.unique(lanes.nodes, return_inverse=True)
        tails, heads = ends.reshape(2, -1)
        # Of the links between the same two nodes, only the shortest counts.
        order, self._size = self.lengths.argsort(), size
        keys = (lanes.nodes[0] * size + lanes.nodes[1])[order]
        self._keys, firsts = np.unique(keys, return_index=True)
        self._links = kept = order[firsts]
        arcs = self.lengths[kept], (tails[kept], heads[kept])
        self.graph = Graph(sparse.csr_matrix(arcs, (len(nodes),) * 2), nodes)

    def between(self, graph: Graph, own: Array, s: Array, cutoff: float) -> tuple[Array, Array]:
        """The way from each of a step's points to each of the next step's, and its U-turns.

        The points are (steps, k), and the results (steps − 1, k, k). A way is negative if it runs
        backwards on one link, and infinite if it would pass the ``cutoff``.
        """
        lanes, links = self.lanes, self.lanes.link[own]
        ends = np.array([nodes[links] for nodes in lanes.nodes])
        graph = graph.near(ends, cutoff)
        columns = graph.nodes.searchsorted(ends)
        used, rows = np.unique(columns, return_inverse=True)
        table, rows = dijkstra(graph.lengths, indices=used, limit=cutoff), rows.reshape(ends.shape)

        def apart(first: int, second: int) -> Array:
            """From the earlier link's tail (0) or head (1) to that of the later link."""
            return table[rows[first, :-1, :, None], columns[second, 1:, None]]  # type: ignore[no-any-return]

        start, end = lanes.extents[:, links]
        rest, into, middle = (end - s)[:-1, :, None], (s - start)[1:, None], apart(1, 0)
        # The shortest way between the links may lead back along either, after a U-turn.
        length = np.where(lanes.opposite[own] < 0, np.inf, end - start)
        most = np.where(middle < np.inf, middle * (1 + _SAME), -1.0)
        leaves = length[:-1, :, None] + apart(0, 0) <= most
        arrives = apart(1, 1) + length[1:, None] <= most
        ways = middle + np.where(leaves, -rest, rest) + np.where(arrives, -into, into)
        turns = leaves + 1.0 * arrives

        opposite = lanes.opposite[own[:-1]]
        mirrored = lanes.marks[opposite + 1] - (s - lanes.marks[own])[:-1]
        back = np.where(opposite < 0, -1, lanes.link[opposite])[..., None] == links[1:, None]
        ways = np.where(back, np.abs(s[1:, None] - mirrored[..., None]), ways)
        ahead = s[1:, None] - s[:-1, :, None]
        stays = (links[:-1, :, None] == links[1:, None]) & (leaves | (np.abs(ahead) <= ways))
        return np.where(stays, ahead, ways), np.where(stays, 0.0, np.where(back, 1.0, turns))

    def _links_between(self, graph: Graph, hops: Array, reach: float) -> list[list[int] | None]:
        """For each pair of nodes the links of the shortest way, or None if none is in reach."""
        graph = graph.near(hops, reach)
        places = graph.nodes.searchsorted(hops)
        trees = dijkstra(graph.lengths, True, places[:, 0], True, limit=reach)[1]
        found: list[list[int] | None] = []
        for (source, target), tree in zip(places.tolist(), trees, strict=True):
            way = [target]
            while way[-1] != source and way[-1] >= 0:
                way.append(tree.item(way[-1]))
            nodes = graph.nodes[way[::-1]] if way[-1] >= 0 else graph.nodes[:0]
            links = self._links[self._keys.searchsorted(nodes[:-1] * self._size + nodes[1:])]
            found.append(links.tolist() if len(nodes) else None)
        return found

    def _joins(self, hops: Array, reach: float) -> list[list[int] | None]:
        """``_links_between``, for any number of hops. Those out of reach search the whole map."""
        found: list[list[int] | None] = [[] for _ in hops]
        (apart,) = (hops[:, 0] != hops[:, 1]).nonzero()
        local = self.graph.near(hops[apart], reach) if len(apart) else self.graph
        for own in (apart[k : k + CHUNK] for k in range(0, len(apart), CHUNK)):
            for i, links in zip(own, self._links_between(local, hops[own], reach), strict=True):
                found[i] = links or self._links_between(self.graph, hops[[i]], np.inf)[0]
        return found

    def travelled(self, own: Array, s: Array) -> Array:
        """The lanes of the way through these points, in order."""
        lanes, links = self.lanes, self.lanes.link[own]
        (starts,) = np.append(True, (np.diff(links) != 0) | lanes.laps(links, s)).nonzero()
        seen = np.minimum.reduceat(own, starts), np.maximum.reduceat(own, starts)
        links, hops = links[starts], np.diff(lanes.point(own, s), axis=0)[starts[1:] - 1]
        nodes = np.column_stack((lanes.nodes[1][links[:-1]], lanes.nodes[0][links[1:]]))
        joins = self._joins(nodes, 2 * norms(hops).max(initial=0.0))

        # A piece is a run of lanes: its first and its last, and those of them that have points.
        pieces: list[list[int]] = []
        for link, low, high, join, onward in zip(
            links, *seen, [None, *joins], [*joins, None], strict=True
        ):
            for first, last in ((lanes.first[other], lanes.last[other]) for other in join or ()):
                pieces.append([first, last, last + 1, first - 1])
            first = low if join is None else lanes.first[link]
            pieces.append([first, high if onward is None else lanes.last[link], low, high])
        for out, back in pairwise(pieces):  # a U-turn is made as early as the points allow
            if lanes.opposite[out[1]] == back[0]:
                spare = min(out[1] - out[3], back[2] - back[0], out[1] + 1 - out[0])
                out[1], back[0] = out[1] - spare, back[0] + spare
        first, last, _, _ = np.array(pieces).T
        piece, rank = ranks(np.maximum(last + 1 - first, 0))
        return first[piece] + rank  # type: ignore[no-any-return]
