"""Noticing a coordinate reference system in degrees, where planar coordinates are needed."""

from __future__ import annotations

import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from .._errors import warn

_NAMES = re.compile(r"CRS:?(84|83|27)|longlat|latlong|^GEOG|^WGS ?84$", re.IGNORECASE)
# Without pyproj: the ranges of EPSG's codes for most systems in degrees. They include WGS 84,
# ETRS89, NAD83, CGCS2000, JGD2011, GDA2020 and ITRF.
_CODES = (
    (4120, 4216), (4218, 4327), (4463, 4483), (4490, 4490), (4600, 4646), (4657, 4765),
    (4801, 4811), (4883, 5013), (6318, 6325), (6667, 6668), (7843, 7844), (7900, 7931),
    (8972, 9019), (9053, 9140),
)  # fmt: skip


def _is_geographic(crs: Any) -> bool:
    """For GeoJSON's member ``crs``: a name, a code, or an object with one among its properties."""
    if isinstance(crs, Mapping):
        stated = crs.get("properties") or crs
        crs = stated.get("name") or stated.get("code")
    if not crs:
        return False
    with suppress(ImportError, RuntimeError):  # the second is pyproj's error for an unknown name
        from pyproj import CRS

        return bool(CRS.from_user_input(crs).is_geographic)
    code = re.search(r"(\d+)\s*$", name := str(crs))
    listed = code is not None and any(first <= int(code[1]) <= last for first, last in _CODES)
    return listed or bool(_NAMES.search(name))


def warn_of_degrees(given: Any, label: str) -> None:
    if isinstance(given, Mapping):
        in_degrees = _is_geographic(given.get("crs"))
    else:
        in_degrees = getattr(getattr(given, "crs", None), "is_geographic", False)
    if in_degrees:
        warn(
            f"{label}: the geometry's crs is in degrees, but its coordinates are taken as planar "
            "and in the units of the state. Convert it first, as with to_crs."
        )
