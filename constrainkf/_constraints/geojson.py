"""Reading lines and polygons from vertices, GeoJSON, or anything with ``__geo_interface__``."""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from .._errors import ConstraintError, warn
from .._geometry.edges import Edges
from .._geometry.overlay import Face, overlay
from .._geometry.polygons import boundary, nested_holes, self_crossing
from .._inputs import brief, numbers, require_finite
from .._linalg.arrays import EPS, Array
from .crs import require_planar

# A gap below this fraction of the coordinates is what a few roundings make of a shared edge.
_CRACK = 64 * EPS


class _Part(NamedTuple):
    kind: str  # "Point", "LineString", "Polygon", or "" for bare vertices
    rings: list[Array]  # more than one only for a polygon, whose holes come after its shell


def _vertices(given: Any, label: str) -> Array:
    vertices = require_finite(numbers(given, f"{label}: the vertices"), f"{label}: a vertex")
    if vertices.ndim != 2 or vertices.shape[1] not in (2, 3):
        raise ConstraintError(
            f"{label}: the vertices have shape {vertices.shape}. Pass one row of 2 or 3 "
            "coordinates for each, a Shapely object or GeoJSON."
        )
    return vertices


def _positions(given: Any, label: str, most: int) -> Array:
    """GeoJSON's, which may differ in length, cut to the coordinates that they all have."""
    try:
        size = min(most, *map(len, given))
    except TypeError:  # they are no positions, and the error says so
        return _vertices(given, label)
    return _vertices([position[:size] for position in given], label)


def _geojson_parts(given: Mapping[str, Any], label: str, most: int) -> Iterator[_Part]:
    whole = str(given.get("type"))
    if whole in ("Feature", "GeometryCollection"):
        for member in given.get("geometries") or [given.get("geometry")]:
            yield from parts_of(member or None, label, most)
        return
    kind = whole.removeprefix("Multi").replace("LinearRing", "LineString")
    if kind not in ("Point", "LineString", "Polygon"):
        raise ConstraintError(f"{label}: the geometry is a {whole}. Pass lines or polygons.")
    coordinates = given.get("coordinates") or ()
    for part in coordinates if whole.startswith("Multi") else [coordinates]:
        if len(part):
            rings = {"Point": [], "LineString": [part], "Polygon": part}[kind]
            yield _Part(kind, [_positions(ring, label, most) for ring in rings if len(ring)])


def _is_one_vertex(item: Any) -> bool:
    if isinstance(item, list | tuple | np.ndarray):
        return len(item) > 0 and np.isscalar(item[0])
    return np.isscalar(item)


def parsed(given: Any, label: str) -> Any:
    """GeoJSON that came as text."""
    if not (isinstance(given, str) and given.lstrip().startswith("{")):
        return given
    try:
        return json.loads(given)
    except ValueError as error:
        raise ConstraintError(f"{label}: the GeoJSON text cannot be read ({error}).") from None


def members(given: Any, label: str, systems: list[Any]) -> Iterator[Any]:
    """Each geometry of a list, a table or a FeatureCollection. A row may have None.

    ``systems`` gathers the ``crs`` of those that have one.
    """
    if isinstance(given, list | tuple | np.ndarray):
        if len(given) and _is_one_vertex(given[0]):
            yield given
        else:
            for member in given:
                yield from members(member, label, systems)
        return
    require_planar(given := parsed(given, label), label, systems)
    if hasattr(given, "geometry") and hasattr(given, "to_crs"):  # a GeoSeries or GeoDataFrame
        yield from given.geometry.to_numpy()
        return
    plain = given if hasattr(given, "geom_type") else getattr(given, "__geo_interface__", given)
    is_collection = isinstance(plain, Mapping) and plain.get("type") == "FeatureCollection"
    yield from (plain.get("features") or ()) if is_collection else (given,)


def parts_of(member: Any, label: str, most: int = 3) -> Iterator[_Part]:
    """A vertex keeps at ``most`` so many coordinates."""
    if getattr(member, "has_z", True) is False:
        most = 2  # a third number is then Shapely's measure M
    member = getattr(member, "__geo_interface__", member)
    if isinstance(member, Mapping):
        yield from _geojson_parts(member, label, most)
    elif member is not None:
        yield _Part("", [_vertices(member, label)])


def usable(parts: list[_Part], strays: list[bool], refusal: str, label: str) -> list[_Part]:
    """Set operations leave stray points and lines among the parts that are meant."""
    if parts and all(strays):
        raise ConstraintError(f"{label}: {refusal}")
    if any(strays):
        kinds = " and ".join(sorted({p.kind for p, s in zip(parts, strays, strict=True) if s}))
        warn(f"{label}: the parts that are a {kinds} have no extent here, and are left out.")
    return [part for part, stray in zip(parts, strays, strict=True) if not stray]


def closed(vertices: Array) -> Array:
    return np.concatenate((vertices, vertices[:1]))


def read_area(given: Any, label: str) -> tuple[object, Edges]:
    """The area as plain data that reads the same again, and its boundary, with it on the left."""
    parts = [part for member in members(given, label, []) for part in parts_of(member, label)]
    strays = [
        kind == "Point" or (kind == "LineString" and (rings[0][0] != rings[0][-1]).any())
        for kind, rings in parts
    ]
    refusal = "a point or an open line has no inside. Pass a polygon, or use on_path."
    parts = usable(parts, strays, refusal, label)
    rings = [closed(ring[:, :2]) for part in parts for ring in part.rings]
    empty = ConstraintError(f"{label}: the area is empty. Pass at least three vertices around it.")
    if not rings:
        raise empty
    gap = _CRACK * max(float(np.abs(ring).max()) for ring in rings)
    segments = overlay(rings, gap)
    if (point := self_crossing(segments, gap)) is not None:
        raise ConstraintError(
            f"{label}: a polygon crosses itself near {brief(np.array(point))}. Put its vertices in "
            "their order round it, or mend it with Shapely's make_valid."
        )
    holes: dict[int, Face] = {}
    shell = 0
    for part in parts:
        holes |= {shell + i: Face([shell]) for i in range(1, len(part.rings))}
        shell += len(part.rings)
    kinds = [part.kind for part in parts for _ in part.rings]
    for ring, outer in nested_holes(segments).items():
        if kinds[ring] == "LineString" and any(kinds[other] == "Polygon" for other in outer):
            raise ConstraintError(
                f"{label}: a closed line lies within a polygon, near {brief(rings[ring][0])}. "
                "Leave it out or, if it is a hole, make it an inner ring of that polygon."
            )
        if kinds[ring] != "Polygon":
            holes[ring] = outer
    starts, ends = boundary(segments, holes).transpose(1, 2, 0).copy()
    if not starts.size:
        raise empty
    plain = [
        {"type": "Polygon", "coordinates": own} if kind == "Polygon" else own[0]
        for kind, own in parts
    ]
    return plain, Edges(starts, ends, ends - starts)
