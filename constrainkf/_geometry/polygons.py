"""The boundary of a union of polygons, read off the overlay of their rings."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Mapping
from itertools import pairwise

import numpy as np

from .._linalg.arrays import Array
from .overlay import Face, Piece, Point

Segment = tuple[Point, Point]
Holes = Mapping[int, Face]  # for each ring that is a hole, the rings that it is cut out of


def nested_holes(pieces: list[Piece]) -> Holes:
    """For rings with no stated roles: one inside another is a hole, and one inside that is not."""
    around: dict[int, Face] = {}  # the rings that cover all that a ring covers
    for face in {face for piece in pieces for face in (piece.left, piece.right)}:
        for ring in face:
            around[ring] = around.get(ring, face) & face
    holes: dict[int, Face] = {}
    for ring in sorted(around, key=lambda ring: len(around[ring])):
        outer = [other for other in around[ring] if ring not in around[other]]
        if outer and max(outer, key=lambda other: len(around[other])) not in holes:
            holes[ring] = Face(outer)
    return holes


def self_crossing(pieces: list[Piece], gap: float) -> Point | None:
    """Where a ring crosses itself, so that it has its inside on its left and also on its right.

    A loop that is thinner than ``gap`` is put down to rounding.
    """
    loops: defaultdict[tuple[int, bool], list[Segment]] = defaultdict(list)
    for piece in pieces:
        for edge in piece.edges:
            if (edge.ring in piece.left) != (edge.ring in piece.right):
                segment = (piece.start, piece.end) if edge.forwards else (piece.end, piece.start)
                loops[edge.ring, (edge.ring in piece.left) == edge.forwards].append(segment)
    for (ring, anticlockwise), one in loops.items():
        other = loops.get((ring, False))
        if anticlockwise and other and min(_width(one), _width(other)) > gap:
            return min({start for start, _ in one} & {start for start, _ in other} or one[0])
    return None


def _width(loop: list[Segment]) -> float:
    """Twice the enclosed area, over the perimeter."""
    starts, ends = (np.array(loop) - loop[0][0]).transpose(1, 2, 0)
    twice_area = (starts[0] * ends[1] - starts[1] * ends[0]).sum()
    return float(abs(twice_area) / (np.hypot(*(ends - starts)).sum() or 1.0))


def boundary(pieces: list[Piece], holes: Holes) -> Array:
    """The edges that have the area on their left alone, as a (k, 2, 2) array of starts and ends.

    Rounding leaves a crack between parts that should share an edge. Each side of it is led through
    the vertices that graze it, after which the two sides coincide and cancel.
    """

    def covered(face: Face) -> bool:
        return bool(face.difference(holes.keys() & face, *(holes.get(ring, ()) for ring in face)))

    segments: Counter[Segment] = Counter()
    for piece in pieces:
        if (on_left := covered(piece.left)) != covered(piece.right):
            welded = [point for point, between in piece.grazing if not covered(between)]
            points = [piece.start, *welded, piece.end]
            segments.update(pairwise(points if on_left else points[::-1]))
    opposite = Counter({(end, start): times for (start, end), times in segments.items()})
    return np.array(list((segments - opposite).elements())).reshape(-1, 2, 2)
