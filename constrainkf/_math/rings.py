"""Checking that closed rings bound an area. Each has the area on its left."""

from __future__ import annotations

import numpy as np

from .edges import Edges
from .rows import Array

_BLOCK = 128
# A place along an edge that no vertex of a neighbour is likely to touch.
_ALONG = 0.4371


def _cross(a: Array, b: Array) -> Array:
    product: Array = a[0] * b[1] - a[1] * b[0]
    return product


def anticlockwise(ring: Array) -> Array:
    a = (ring - ring[0]).T
    return ring if _cross(a[:, :-1], a[:, 1:]).sum() >= 0 else ring[::-1]


def depths(rings: list[Array]) -> list[int]:
    """Inside how many of the others each ring lies."""
    edges = [Edges.joining([ring]) for ring in rings]
    points = np.array([ring[0] + _ALONG * (ring[1] - ring[0]) for ring in rings])
    found = np.zeros(len(rings), int)
    for j, ring in enumerate(rings):
        near = ((ring.min(axis=0) <= points) & (points <= ring.max(axis=0))).all(axis=1)
        for i in np.flatnonzero(near).tolist():
            found[i] += i != j and edges[j].winding(points[i]) != 0
    return [int(depth) for depth in found]


def _straddles(a: Array, d: Array, b: Array, c: Array) -> Array:
    """Whether b and c lie on either side of the line a + t d, by more than rounding."""
    first, second = _cross(d, b - a), _cross(d, c - a)
    least = 1e-12 * np.abs(d).sum(axis=0) * (np.abs(b - a) + np.abs(c - a)).sum(axis=0)
    found: Array = (first * second < 0) & (np.minimum(np.abs(first), np.abs(second)) > least)
    return found


def flaw(edges: Edges) -> Array | None:
    """A point where two edges cross, or where an edge does not part the area from the rest."""
    origin = edges.starts[:, :1]
    starts, ends, spans = edges.starts - origin, edges.ends - origin, edges.spans
    low, high = np.minimum(starts, ends), np.maximum(starts, ends)
    order = low[0].argsort()
    for own in np.array_split(order, -(-len(order) // _BLOCK)):
        margin = 1e-6 * np.abs(spans[:, own]).max()
        near = np.flatnonzero(
            (high[0] >= low[0, own].min() - margin) & (low[0] <= high[0, own].max() + margin)
        )
        i, j = np.nonzero(
            (
                (low[:, own, None] <= high[:, None, near])
                & (high[:, own, None] >= low[:, None, near])
            ).all(axis=0)
        )
        a, b, c, d = starts[:, own[i]], ends[:, own[i]], starts[:, near[j]], ends[:, near[j]]
        for k in np.flatnonzero(_straddles(a, b - a, c, d) & _straddles(c, d - c, a, b))[:1]:
            share = _cross(c - a, d - c)[k] / _cross(b - a, d - c)[k]
            return origin[:, 0] + a[:, k] + share * (b - a)[:, k]  # type: ignore[no-any-return]
        on, left = starts[:, own] + _ALONG * spans[:, own], spans[::-1, own] * [[-1], [1]]
        for side, expected in ((1e-7, 1), (-1e-7, 0)):
            x, y = on + side * left
            i, j = np.nonzero((starts[0, near] > x[:, None]) != (ends[0, near] > x[:, None]))
            a, d = starts[:, near[j]], spans[:, near[j]]
            below = a[1] - y[i] + (x[i] - a[0]) / d[0] * d[1] < 0
            for k in np.flatnonzero(np.bincount(i, np.sign(d[0]) * below, len(own)) != expected)[
                :1
            ]:
                return origin[:, 0] + on[:, k]  # type: ignore[no-any-return]
    return None
