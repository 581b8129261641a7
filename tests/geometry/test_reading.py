"""GeoJSON that does not mean what it seems to."""

from contextlib import nullcontext

import pytest

import constrainkf as ck


def square(low, high):
    return [[low, low], [high, low], [high, high], [low, high], [low, low]]


AREA = {"type": "Polygon", "coordinates": [square(0, 10)]}


def collection(*geometries, **members):
    features = [{"type": "Feature", "geometry": geometry} for geometry in geometries]
    return {"type": "FeatureCollection", "features": features, **members}


@pytest.mark.parametrize("shape", [ck.inside, ck.outside])
def test_a_closed_line_cuts_no_hole_in_a_polygon(shape):
    line = {"type": "LineString", "coordinates": square(4, 6)}
    for given in collection(AREA, line), {"type": "GeometryCollection", "geometries": [line, AREA]}:
        with pytest.raises(ck.ConstraintError, match="closed line lies within a polygon"):
            shape(given)


@pytest.mark.parametrize(
    ("name", "in_degrees"),
    [
        *((f"EPSG:{code}", True) for code in (4326, 4258, 4269, 4283, 4490, 4674, 6668, 7844)),
        ("urn:ogc:def:crs:EPSG::4258", True),
        ("urn:ogc:def:crs:OGC:1.3:CRS83", True),
        *((f"EPSG:{code}", False) for code in (3857, 25832, 32633, 4647)),
        ("local", False),
    ],
)
def test_a_crs_in_degrees(name, in_degrees):
    pytest.importorskip("pyproj")
    with pytest.raises(ck.ConstraintError, match="in degrees") if in_degrees else nullcontext():
        ck.inside(collection(AREA, crs={"type": "name", "properties": {"name": name}}))
