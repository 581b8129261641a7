"""A network as a vehicle sees it: the ways in which it may travel, and where it may turn."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from .._linalg.arrays import Array, norms, ranks, row_dots
from .edges import Edges
from .network import components

# A link ends at a bend sharper than 30°, so that a Gaussian along it is nearly one in the plane.
_STRAIGHT = np.cos(np.radians(30))
# A turn by an angle a has the odds exp(this (cos a − 1)) against going straight on.
_STRAIGHT_ON = 1.5

# The link that it leads to, its probability, and the arc lengths of that link's near and far ends.
Turn = tuple[int, float, float, float]


def _find(keys: Array, wanted: Array) -> Array:
    """Where each is among the sorted keys, or −1."""
    places = np.minimum(keys.searchsorted(wanted), len(keys) - 1)
    return np.where(keys[places] == wanted, places, -1)


def _chains(following: Array) -> tuple[Array, Array]:
    """The items in order along the chains that they form, and the chain of each."""
    size, (items,) = len(following), (following >= 0).nonzero()
    chain = components(np.column_stack((items, following[items])), size)
    is_led = np.isin(np.arange(size), following)
    by_chain = np.lexsort((is_led, chain))  # a ring starts anywhere
    firsts = by_chain[np.diff(chain[by_chain], prepend=-1) > 0]
    arcs = np.append(items, 0 * firsts + size), np.append(following[items], firsts)
    graph = sparse.csr_matrix((np.ones(len(arcs[0])), arcs), (size + 1, size + 1))
    order = breadth_first_order(graph, size, return_predecessors=False)[1:]
    order = order[chain[order].argsort(kind="stable")]
    return order, chain[order]


class Lanes:
    """A *lane* is an edge in a direction that is allowed. A *link* is a run of them with no turn.

    They are laid end to end, link by link, so that an arc length s says where a point is.
    A lane's ``code`` is twice its edge's number, plus one if it runs against the edge. Of edges in
    the same place, it has one that runs its way. Unless links may ``bend``, they end where they do.
    """

    def __init__(self, edges: Edges, one_way: Array, ends: Array, bend: bool = False) -> None:
        nodes, real = int(ends.max()) + 1, ends[0] != ends[1]
        codes = np.append(2 * np.flatnonzero(real), 2 * np.flatnonzero(real & ~one_way) + 1)
        tail, head = ends[codes % 2, codes // 2], ends[1 - codes % 2, codes // 2]
        # A street that the map has twice counts once.
        keys, kept, twins = np.unique(tail * nodes + head, return_index=True, return_inverse=True)
        code, tail, head = codes[kept], tail[kept], head[kept]
        spans = edges.spans.T[code // 2] * (1 - 2 * (code % 2))[:, None]
        units = spans / norms(spans)[:, None]

        # Where a node has two neighbours, their sum less the one is the other.
        backwards = _find(keys, head * nodes + tail)
        at, beside = np.append(tail, head[backwards < 0]), np.append(head, tail[backwards < 0])
        other = np.bincount(at, beside).astype(np.int64)[head] - tail
        following = np.where(np.bincount(at)[head] == 2, _find(keys, head * nodes + other), -1)
        following[(row_dots(units, units[following]) < _STRAIGHT) & (not bend)] = -1
        order, self.link = _chains(following)
        place = np.append(order.argsort(), -1)

        self.code, self.units, self.spans = code[order], units[order], spans[order]
        self.starts = np.stack((edges.starts.T, edges.ends.T))[self.code % 2, self.code // 2]
        self.lengths = norms(self.spans)
        self.marks = np.append(0.0, self.lengths.cumsum())
        self.first = np.flatnonzero(np.diff(self.link, prepend=-1))  # each link's first lane
        self.last = np.append(self.first[1:], len(order)) - 1
        self.extents = self.marks[np.array((self.first, self.last + 1))]  # of each link
        self.of_code = np.full(2 * len(one_way), -1)
        self.of_code[codes] = place[twins]
        self.opposite = place[backwards[order]]  # −1 on a one-way street
        self.tails, self.heads = tail[order], head[order]  # the nodes of each lane
        self.nodes = self.tails[self.first], self.heads[self.last]  # and of each link
        # For the links that begin at each node, and for those that end there.
        self._meeting = [(np.sort(own), own.argsort(kind="stable")) for own in self.nodes]
        # The lanes at whose start, and at whose end, the road stops.
        self.is_dead_end = np.array(
            [
                np.bincount(other, minlength=nodes)[own[order]] == (self.opposite >= 0)
                for own, other in ((tail, head), (head, tail))
            ]
        )
        self._turns: dict[tuple[int, bool], list[Turn]] = {}

    def turns(self, link: int, ahead: bool) -> list[Turn]:
        """At the end of a link, or else those that lead to its start. None is a U-turn."""
        if (found := self._turns.get((link, ahead))) is None:
            own, other = (self.last, self.first) if ahead else (self.first, self.last)
            node, (nodes, links) = self.nodes[ahead][link], self._meeting[not ahead]
            links = links[nodes.searchsorted(node) : nodes.searchsorted(node, "right")]
            links = links[other[links] != self.opposite[own[link]]]
            odds = np.exp(_STRAIGHT_ON * (self.units[other[links]].dot(self.units[own[link]]) - 1))
            ends = self.extents[:, links][:: 1 if ahead else -1].tolist()
            found = list(zip(links.tolist(), (odds / odds.sum()).tolist(), *ends, strict=True))
            self._turns[link, ahead] = found
        return found

    def laps(self, links: Array, s: Array) -> Array:
        """Whether each move from one point to the next passes the end of a ring.

        Most of the way back on a ring is a little way forwards.
        """
        is_ring = self.nodes[0][links[1:]] == self.nodes[1][links[1:]]
        start, end = self.extents[:, links[1:]]
        found: Array = is_ring & (np.diff(s) < -0.5 * (end - start))
        return found

    def at(self, links: Array, s: Array) -> Array:
        """The lane of each link that is nearest to each arc length."""
        lanes = self.marks.searchsorted(s) - 1
        return np.minimum(np.maximum(lanes, self.first[links]), self.last[links])  # type: ignore[no-any-return]

    def point(self, lanes: Array, s: Array) -> Array:
        t = np.clip((s - self.marks[lanes]) / self.lengths[lanes], 0.0, 1.0)[..., None]
        return self.starts[lanes] + t * self.spans[lanes]  # type: ignore[no-any-return]

    def samples(self, links: Array, spacing: float) -> tuple[Array, Array]:
        """The link and arc length of points that are at most so far apart, with both ends."""
        start, end = self.extents[:, links]
        gaps = np.maximum(np.ceil((end - start) / spacing), 1).astype(int)
        own, number = ranks(gaps + 1)
        return links[own], start[own] + (end - start)[own] * number / gaps[own]
