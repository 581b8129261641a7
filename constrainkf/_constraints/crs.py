"""Noticing a coordinate reference system in degrees, where planar coordinates are needed."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from .._errors import warn


def _is_geographic(crs: Any) -> bool:
    """Whether pyproj knows a ``crs``, as GeoJSON or GeoPandas has it, to be in degrees."""
    if isinstance(crs, Mapping):
        stated = crs.get("properties") or crs
        crs = stated.get("name") or stated.get("code")
    with suppress(ImportError, RuntimeError):  # the second is pyproj's error for an unknown name
        from pyproj import CRS

        return bool(CRS.from_user_input(crs).is_geographic)
    return False


def warn_of_degrees(given: Any, label: str) -> None:
    crs = given.get("crs") if isinstance(given, Mapping) else getattr(given, "crs", None)
    if crs and _is_geographic(crs):
        warn(
            f"{label}: the geometry's crs is in degrees, but its coordinates are taken as planar "
            "and in the units of the state. Convert it first, as with to_crs."
        )
