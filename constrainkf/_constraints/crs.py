"""Refusing a map in degrees, where planar coordinates are needed."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from .._errors import ConstraintError
from .._geometry.edges import Edges
from .._linalg.arrays import Array, count

_CONVERSION = (
    "Convert it to the planar coordinates of the state. With GeoPandas, that is "
    "table.to_crs(table.estimate_utm_crs()), and for GeoJSON the table is "
    "GeoDataFrame.from_features(features, crs=4326)."
)
_LONGITUDE_AND_LATITUDE = 180, 90
# A degree is some 100,000 metres, so a state in metres is at least so many map sizes away from a
# map in degrees. It must also be the second number of its own deviations away.
_SIZES, _DEVIATIONS = 1000, 10


def _parsed(crs: Any) -> Any:
    """A ``crs`` of GeoJSON or GeoPandas as pyproj reads it, or None if it cannot."""
    if isinstance(crs, Mapping):
        stated = crs.get("properties") or crs
        crs = stated.get("name") or stated.get("code")
    with suppress(ImportError, RuntimeError):  # the second is pyproj's error for an unknown name
        from pyproj import CRS

        return CRS.from_user_input(crs)
    return None


def require_planar(given: Any, label: str, earlier: list[Any]) -> None:
    """Refuse a ``crs`` in degrees, or another than those of the ``earlier`` parts, and add it."""
    crs = given.get("crs") if isinstance(given, Mapping) else getattr(given, "crs", None)
    if not crs or (crs := _parsed(crs)) is None:
        return
    if crs.is_geographic:
        raise ConstraintError(f"{label}: the map's crs, {crs.name}, is in degrees. {_CONVERSION}")
    if earlier and not crs.equals(earlier[0], ignore_axis_order=True):
        raise ConstraintError(
            f"{label}: its parts have different crs, {earlier[0].name} and {crs.name}. Convert "
            "them to one, as with second.to_crs(first.crs)."
        )
    earlier.append(crs)


def box_in_degrees(edges: Edges) -> Array | None:
    """The corners of the map, if they could be the longitudes and latitudes of a place."""
    tips = np.concatenate((edges.starts[:2], edges.ends[:2]), axis=1)
    box: Array = np.array((tips.min(axis=1), tips.max(axis=1)))
    is_around_origin = np.abs(box).max() <= 2 * np.ptp(box, axis=0).max()  # as local plans are
    return None if is_around_origin or count(np.abs(box) > _LONGITUDE_AND_LATITUDE) else box


def refuse_degrees(box: Array, points: Array, sigma: Array, label: str) -> None:
    """Raise if positions with these deviations show that a map with those corners is in degrees."""
    if not count(beyond := np.abs(points) > _LONGITUDE_AND_LATITUDE):
        return
    far = (
        np.abs(points - box.mean(axis=0)) > _SIZES * np.ptp(box, axis=0).max() + _DEVIATIONS * sigma
    )
    if count(shown := (beyond & far).any(axis=1)):
        raise ConstraintError(
            f"{label}: the map seems to be in degrees. It lies near {box[0].round(2).tolist()}, "
            f"and the estimate is at {points[shown][0].round().tolist()}. {_CONVERSION}"
        )
