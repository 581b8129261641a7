"""Reading lines and polygons from vertices, GeoJSON, or anything with ``__geo_interface__``."""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from .._errors import ConstraintError
from .._inputs import brief, numbers, require_finite
from .._math.edges import Edges
from .._math.rings import anticlockwise, depths, flaw
from .._math.rows import Array

_LINES = {"LineString": 0, "LinearRing": 0, "MultiLineString": 1}
_POLYGONS = {"Polygon": 1, "MultiPolygon": 2}


class _Part(NamedTuple):
    vertices: Array
    role: str  # "line", "shell", "hole", or "" for bare vertices


def _vertices(given: Any, label: str) -> Array:
    vertices = require_finite(numbers(given, f"{label}: the vertices"), f"{label}: a vertex")
    if vertices.ndim != 2 or vertices.shape[1] not in (2, 3):
        raise ConstraintError(
            f"{label}: the vertices have shape {vertices.shape}. Pass one row of 2 or 3 "
            "coordinates for each, a Shapely object or GeoJSON."
        )
    return vertices


def _nested(coordinates: Any, depth: int) -> Iterator[tuple[int, Any]]:
    """Each list of vertices, with its place in the list that holds it."""
    if depth < 2:
        yield from enumerate(coordinates if depth else [coordinates])
    else:
        for inner in coordinates:
            yield from _nested(inner, depth - 1)


def _is_one_vertex(item: Any) -> bool:
    listed = isinstance(item, list | tuple | np.ndarray)
    return np.isscalar(item) or (listed and len(item) > 0 and np.isscalar(item[0]))


def _parts(given: Any, label: str) -> Iterator[_Part]:
    given = getattr(given, "__geo_interface__", given)
    if isinstance(given, str) and given.lstrip().startswith("{"):
        try:
            given = json.loads(given)
        except ValueError as error:
            raise ConstraintError(f"{label}: the GeoJSON text cannot be read ({error}).") from None
    if isinstance(given, Mapping):
        kind = str(given.get("type"))
        if kind in _LINES or kind in _POLYGONS:
            for i, part in _nested(given.get("coordinates") or (), {**_LINES, **_POLYGONS}[kind]):
                role = "line" if kind in _LINES else "hole" if i else "shell"
                yield from [_Part(_vertices(part, label), role)] if len(part) else ()
        elif kind in ("Feature", "FeatureCollection", "GeometryCollection"):
            members = given.get("features") or given.get("geometries") or [given.get("geometry")]
            for member in filter(None, members):
                yield from _parts(member, label)
        else:
            raise ConstraintError(f"{label}: the geometry is a {kind}. Pass lines or polygons.")
    elif isinstance(given, list | tuple | np.ndarray) and not any(map(_is_one_vertex, given[:1])):
        for member in given:
            yield from _parts(member, label)
    else:
        yield _Part(_vertices(given, label), "")


def _without_repeats(vertices: Array) -> Array:
    found: Array = vertices[np.append(True, np.diff(vertices, axis=0).any(axis=1))]
    return found


def _closed(vertices: Array) -> Array:
    return np.concatenate((vertices, vertices[:1]))


def read_lines(given: Any, label: str, planar: bool) -> list[Array]:
    """Polylines. A polygon stands for its outline, and ``planar`` drops any heights."""
    lines = [
        _without_repeats((_closed(v) if role in ("shell", "hole") else v)[:, : 2 if planar else 3])
        for v, role in _parts(given, label)
    ]
    lines = [line for line in lines if len(line) > 1]
    if not lines:
        raise ConstraintError(f"{label}: the route is empty. Pass at least two different vertices.")
    if len({line.shape[1] for line in lines}) > 1:
        raise ConstraintError(
            f"{label}: only some parts have heights. Pass two indices, or give all."
        )
    return lines


def read_rings(given: Any, label: str) -> list[Array]:
    """Closed rings with the area on their left. Of bare rings, one inside another is a hole."""
    parts = list(_parts(given, label))
    if any(role == "line" and (v[0] != v[-1]).any() for v, role in parts):
        raise ConstraintError(
            f"{label}: an open line has no inside. Pass a polygon, or use on_path."
        )
    rings = [anticlockwise(_without_repeats(_closed(v[:, :2]))) for v, _ in parts]
    if not rings or min(map(len, rings)) < 4:
        raise ConstraintError(
            f"{label}: a polygon is empty. Pass at least three different vertices."
        )
    declared = all(role in ("shell", "hole") for _, role in parts)
    holes = [role == "hole" for _, role in parts] if declared else [d % 2 for d in depths(rings)]
    rings = [ring[::-1] if hole else ring for ring, hole in zip(rings, holes, strict=True)]
    if (point := flaw(Edges.joining(rings))) is not None:
        raise ConstraintError(
            f"{label}: the polygon crosses itself, overlaps another or is empty near "
            f"{brief(point)}. Put the vertices in their order round it, or mend it with Shapely's "
            "make_valid or union_all."
        )
    return rings
