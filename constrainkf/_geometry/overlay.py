"""The overlay of closed rings in the plane, by Bentley and Ottmann's sweep line.

The rings cut each other into segments, and each learns which rings cover either side of it.
That takes O((n + k) log n) time for n vertices and k crossings. The arithmetic is exact, on
integers and fractions, so shared edges and slivers need no special case.
"""

from __future__ import annotations

import heapq
from bisect import bisect_left
from collections import defaultdict
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cmp_to_key
from itertools import pairwise
from typing import NamedTuple

from .._linalg.arrays import Array

Point = tuple[float, float]
Face = frozenset[int]  # the rings that cover a part of the plane
_Exact = tuple[int | Fraction, int | Fraction]
# The sweep's direction. An edge parallel to the sweep line meets no vertex beside it, so this is a
# direction that maps do not favour.
_COS, _SIN = 1009, 389


class _Edge(NamedTuple):
    """From (x, y) to ``end``, in the order of the sweep."""

    x: int
    y: int
    dx: int
    dy: int
    end: _Exact
    ring: int
    forwards: bool  # the ring runs the same way

    def side(self, point: _Exact) -> int | Fraction:
        """The distance to the left of the edge, times its length."""
        return self.dx * (point[1] - self.y) - self.dy * (point[0] - self.x)


@dataclass(slots=True)
class Segment:
    """A stretch of one or more edges that nothing crosses."""

    start: Point
    end: Point
    right: Face
    left: Face
    edges: list[_Edge]
    # The vertices that all but touch it, in order, each with the face in the gap.
    grazing: list[tuple[Point, Face]] = field(default_factory=list)


def _orientation(a: _Edge, b: _Edge) -> int:
    """Positive if a points to the left of b."""
    return a.dy * b.dx - a.dx * b.dy


def _crossing(a: _Edge, b: _Edge) -> _Exact | None:
    """Where two edges cross, other than at an end."""
    before, after = b.side((a.x, a.y)), b.side(a.end)
    if before * after >= 0 or a.side((b.x, b.y)) * a.side(b.end) >= 0:
        return None
    along = Fraction(before, before - after)
    return a.x + along * a.dx, a.y + along * a.dy


class _Sweep:
    def __init__(self, rings: list[Array], gap: float) -> None:
        # Floats are integers over powers of two, so the largest denominator serves them all.
        self.scale = max(v.as_integer_ratio()[1] for ring in rings for v in ring.ravel().tolist())
        self.gap = int(Fraction(gap) * self.scale * _COS)
        self.starting: defaultdict[_Exact, list[_Edge]] = defaultdict(list)
        for number, ring in enumerate(rings):
            for a, b in pairwise(map(self._exact, ring.tolist())):
                if a != b:
                    (x, y), end = sorted((a, b))
                    edge = _Edge(x, y, end[0] - x, end[1] - y, end, number, a < b)
                    self.starting[x, y].append(edge)
                    self.starting.setdefault(end, [])
        self.events = sorted(self.starting)  # a heap
        self.active: list[Segment] = []  # those that the sweep line cuts, from right to left

    def _exact(self, point: Point) -> tuple[int, int]:
        x, y = (top * (self.scale // bottom) for top, bottom in map(float.as_integer_ratio, point))
        return _COS * x + _SIN * y, _COS * y - _SIN * x

    def _rounded(self, point: _Exact) -> Point:
        (u, v), scale = point, self.scale * (_COS**2 + _SIN**2)
        return float((_COS * u - _SIN * v) / scale), float((_SIN * u + _COS * v) / scale)

    def step(self) -> list[Segment]:
        """Pass the next vertex or crossing, and return the segments that end there."""
        event, active = heapq.heappop(self.events), self.active
        point = self._rounded(event)
        first = last = bisect_left(
            active, True, key=lambda segment: segment.edges[0].side(event) <= 0
        )
        while last < len(active) and active[last].edges[0].side(event) == 0:
            last += 1
        ended = active[first:last]
        for segment in ended:
            segment.end = point
        going_on = [edge for segment in ended for edge in segment.edges if edge.end != event]
        face = active[first - 1].left if first else Face()
        active[first:last] = begun = _fan(point, going_on + self.starting[event], face)
        last = first + len(begun)
        if first:
            self._note_if_grazing(active[first - 1], event, face)
        if last < len(active):
            self._note_if_grazing(active[last], event, active[last].right)
        for i in {first, last} - {0, len(active)}:  # only new neighbours can cross
            crossing = _crossing(active[i - 1].edges[0], active[i].edges[0])
            if crossing is not None and crossing not in self.starting:
                self.starting[crossing] = []
                heapq.heappush(self.events, crossing)
        return ended

    def _note_if_grazing(self, segment: Segment, event: _Exact, between: Face) -> None:
        edge = segment.edges[0]
        most = self.gap * (edge.dx + abs(edge.dy))
        if -most <= edge.side(event) <= most:
            segment.grazing.append((self._rounded(event), between))


def _fan(point: Point, edges: list[_Edge], face: Face) -> list[Segment]:
    """The segments that leave a point, from right to left. ``face`` is right of them all."""
    segments: list[Segment] = []
    for edge in sorted(edges, key=cmp_to_key(_orientation)):
        if not segments or _orientation(edge, segments[-1].edges[0]):
            segments.append(Segment(point, point, face, face, []))
        segments[-1].edges.append(edge)
        segments[-1].left = face = face ^ {edge.ring}
    return segments


def overlay(rings: list[Array], gap: float) -> list[Segment]:
    """Of closed (k, 2) rings. A vertex within about ``gap`` of a segment counts as grazing it."""
    sweep, segments = _Sweep(rings, gap), []
    while sweep.events:
        segments += sweep.step()
    return segments
