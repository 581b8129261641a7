"""The boundary of a union of polygons, read off the overlay of their rings."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Mapping
from itertools import pairwise

import numpy as np

from .._linalg.arrays import Array
from .overlay import Face, Point, Segment

_Directed = tuple[Point, Point]
Holes = Mapping[int, Face]  # for each ring that is a hole, the rings that it is cut out of


def nested_holes(segments: list[Segment]) -> Holes:
    """For rings with no stated roles: one inside another is a hole, and one inside that is not."""
    around: dict[int, Face] = {}  # the rings that cover all that a ring covers
    for face in {face for segment in segments for face in (segment.left, segment.right)}:
        for ring in face:
            around[ring] = around.get(ring, face) & face
    holes: dict[int, Face] = {}
    for ring in sorted(around, key=lambda ring: len(around[ring])):
        outer = [other for other in around[ring] if ring not in around[other]]
        if outer and max(outer, key=lambda other: len(around[other])) not in holes:
            holes[ring] = Face(outer)
    return holes


def self_crossing(segments: list[Segment], gap: float) -> Point | None:
    """Where a ring crosses itself, so that it has its inside on its left and also on its right.

    A loop that is thinner than ``gap`` is put down to rounding.
    """
    loops: defaultdict[tuple[int, bool], list[_Directed]] = defaultdict(list)
    for segment in segments:
        for edge in segment.edges:
            if (edge.ring in segment.left) != (edge.ring in segment.right):
                directed = (
                    (segment.start, segment.end) if edge.forwards else (segment.end, segment.start)
                )
                loops[edge.ring, (edge.ring in segment.left) == edge.forwards].append(directed)
    for (ring, anticlockwise), one in loops.items():
        other = loops.get((ring, False))
        if anticlockwise and other and min(_width(one), _width(other)) > gap:
            return min({start for start, _ in one} & {start for start, _ in other} or one[0])
    return None


def _width(loop: list[_Directed]) -> float:
    """Twice the enclosed area, over the perimeter."""
    starts, ends = (np.array(loop) - loop[0][0]).transpose(1, 2, 0)
    twice_area = (starts[0] * ends[1] - starts[1] * ends[0]).sum()
    return float(abs(twice_area) / (np.hypot(*(ends - starts)).sum() or 1.0))


def boundary(segments: list[Segment], holes: Holes) -> Array:
    """The edges that have the area on their left alone, as a (k, 2, 2) array of starts and ends.

    Rounding leaves a crack between parts that should share an edge. Each side of it is led through
    the vertices that graze it, after which the two sides coincide and cancel.
    """

    def covered(face: Face) -> bool:
        return bool(face.difference(holes.keys() & face, *(holes.get(ring, ()) for ring in face)))

    edges: Counter[_Directed] = Counter()
    for segment in segments:
        if (on_left := covered(segment.left)) != covered(segment.right):
            welded = [point for point, between in segment.grazing if not covered(between)]
            points = [segment.start, *welded, segment.end]
            edges.update(pairwise(points if on_left else points[::-1]))
    opposite = Counter({(end, start): times for (start, end), times in edges.items()})
    return np.array(list((edges - opposite).elements())).reshape(-1, 2, 2)
